"""Two things that the theorem does not cover, put through the checks that the theorem passes."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from cvxjko._validate import Floats
from cvxjko.checks.convexity.findings import Finding
from cvxjko.checks.convexity.segments import Segment
from cvxjko.checks.convexity.theorem import check_convexity, examine
from cvxjko.geometry.domain import Domain
from cvxjko.model.energies.base import InternalEnergy
from cvxjko.model.energies.smooth import QuadraticPotential
from cvxjko.model.measure import Measure
from cvxjko.model.objective import Objective
from cvxjko.model.shapes import sample_shape
from cvxjko.model.step import Step


class _FourthRoot(InternalEnergy):
    """U(r) = −r^¼. It is convex in r, but McCann's condition needs a power of at least ½."""

    def value(self, density: Floats) -> Floats:
        return -(density**0.25)

    def derivative(self, density: Floats) -> Floats:
        return -(density**-0.75) / 4

    def second_derivative(self, density: Floats) -> Floats:
        return 3 * density**-1.75 / 16


def find_counterexamples() -> tuple[Finding, Finding]:
    """Two failures of convexity, which show that the checks can fail.

    Returns
    -------
    spread : Finding
        The paper's example: the second moment of the density on the cells is not convex in φ.
    mccann : Finding
        An internal energy that breaks McCann's condition. Both are as in `check_convexity`.

    Examples
    --------
    >>> import cvxjko as jko
    >>> [finding.holds for finding in jko.find_counterexamples()]
    [False, False]
    """
    return _spread_second_moment(), _broken_mccann()


def _spread_second_moment() -> Finding:
    measure = Measure([(2, 0), (0, 1), (0, -1)], [0.8, 0.1, 0.1])
    objective = Objective(Step(measure, QuadraticPotential(), Domain.box(-1, -1, 1, 1), tau=1))
    start, end = (objective.layout.cells_at(objective.layout.local_phi([q, 0, 0])) for q in (1, 0))
    rng = np.random.default_rng(0)
    found = examine(objective, [Segment(start, end, rng)], rng)["spread_potential"]
    return replace(found, note="the paper's three points, with V = |x|²")


def _broken_mccann() -> Finding:
    # The light points around the heavy one give way at no cost, so even the sum is not convex.
    measure = Measure(sample_shape("box", 9).points, np.where(np.arange(9) == 4, 1, 1e-8))
    found = check_convexity(Step(measure, _FourthRoot(), Domain.box(-1, -1, 1, 1), tau=1))
    return replace(found["internal"], note="U(r) = −r^(1/4), which breaks McCann's condition")
