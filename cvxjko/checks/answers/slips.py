"""The usual mix-ups between φ, its multiples and power weights."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from cvxjko._validate import Floats
from cvxjko.checks.answers.certificate import Certificate
from cvxjko.checks.answers.saved import Saved, before_rounding
from cvxjko.geometry.cells import phi_from_weights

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


def passing_reading(saved: Saved, has_gradient: bool, missed: Certificate) -> str | None:
    """How the values could be read so as to pass, given that they `missed` as they were read.

    Only the reading nearest to the reference solution is judged.
    """

    def distance(phi: Floats) -> float:
        return float(np.ptp(phi - missed.reference.phi))

    points, values = saved.points, saved.values
    slip, nearest = min(misreadings(points, values), key=lambda reading: distance(reading[1]))
    margins = np.abs(
        dict(misreadings(points, values + saved.rounding.margins(values)))[slip] - nearest
    )
    if distance(nearest) >= distance(saved.phi) / 2:
        if not has_gradient:
            return None
        slip, nearest, margins = "G is left out: φ is right", saved.phi, saved.margins
    return slip if before_rounding(nearest, margins, None, missed).passed else None
