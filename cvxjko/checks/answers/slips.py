"""The usual mix-ups between φ, its multiples and power weights."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from cvxjko._validate import Floats
from cvxjko.checks.answers.certificate import Certificate, certify
from cvxjko.geometry.cells import phi_from_weights
from cvxjko.model.step import Step

_CHANGES = {
    1: "",
    -1: "negated and ",
    2: "doubled and ",
    0.5: "halved and ",
    -2: "doubled, negated and ",
    -0.5: "halved, negated and ",
}


def misreadings(points: Floats, values: Floats) -> Iterator[tuple[str, Floats]]:
    """Each φ that these values may have been meant as, after how they are read to get it."""
    for factor, change in _CHANGES.items():
        yield f"the values are {change}read as φ", factor * values
        yield (
            f"the values are {change}read as power weights",
            phi_from_weights(points, factor * values),
        )


def passing_reading(
    step: Step, values: Floats, phi: Floats, has_gradient: bool, missed: Certificate
) -> str | None:
    """How `values` could be read so as to pass, given that as `phi` they `missed`.

    Only the reading nearest to the reference solution is judged, so this costs one solve at most.
    """

    def distance(reading: Floats) -> float:
        return float(np.ptp(reading - missed.reference.phi))

    slip, nearest = min(misreadings(step.measure.points, values), key=lambda r: distance(r[1]))
    if distance(nearest) >= distance(phi) / 2:
        if not has_gradient:
            return None
        slip, nearest = "G is left out: φ is right", phi
    return slip if certify(step, nearest, tol=missed.tol).passed else None
