"""An outside solver's φ or weights, as they were saved."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from cvxjko._validate import Floats
from cvxjko.checks.answers.certificate import Certificate, judged
from cvxjko.checks.answers.rounding import Rounding
from cvxjko.geometry.cells import phi_from_weights


@dataclass(frozen=True, eq=False)
class Saved:
    """`values` are φ at the `points`, or w = |p|² − 2φ if `is_weights`."""

    points: Floats
    values: Floats
    is_weights: bool

    @cached_property
    def phi(self) -> Floats:
        return phi_from_weights(self.points, self.values) if self.is_weights else self.values

    @cached_property
    def rounding(self) -> Rounding:
        return Rounding.of(self.values)

    @property
    def margins(self) -> Floats:
        """How far each φ may have been from `phi` before it was saved."""
        return self.rounding.margins(self.values) / (2 if self.is_weights else 1)


def before_rounding(
    phi: Floats, margins: Floats, gradient: Floats | None, missed: Certificate
) -> Certificate:
    """The verdict on the answer that is nearest to the optimum, of those that round to this one."""
    best = missed.reference
    low, high = phi - margins - best.phi, phi + margins - best.phi
    phi = best.phi + np.clip((low.max() + high.min()) / 2, low, high)
    if gradient is not None:
        margins = Rounding.of(gradient).margins(gradient)
        gradient = np.clip(best.gradient, gradient - margins, gradient + margins)
    return judged(best.step, phi, gradient, missed.tol, best)
