"""The discretization that the paper rejects: the potential of each mass spread over its cell."""

from __future__ import annotations

import numpy as np

from cvxjko._validate import Floats
from cvxjko.checks.convexity.findings import Finding, Tally
from cvxjko.checks.convexity.segments import EPSILON, Segment
from cvxjko.geometry.diagram import Diagram
from cvxjko.geometry.numerics.arrays import cross, rows
from cvxjko.model.energies.base import cost_of
from cvxjko.model.energies.smooth import QuadraticPotential
from cvxjko.model.objective import Objective

# Two rules on a triangle, both exact for quadratics. Their difference shows the error otherwise.
_RULES = (1 - np.eye(3)) / 2, 1 / 6 + np.eye(3) / 2


class SpreadPotential:
    """∫ V dρ for the absolutely continuous push-forward ρ. With no V, its second moment."""

    def __init__(self, objective: Objective) -> None:
        self.objective = objective
        self.terms = [term for term in objective.position_cost.terms if not term.pairwise]
        self.quantity = "potential energy" if self.terms else "second moment"
        self.terms = self.terms or [cost_of(QuadraticPotential())]
        self.with_transport = sum(term.weight * term.convexity for term in self.terms) < 0
        self.quantity += " + transport cost" * self.with_transport + " of the density"
        claim = f"the {self.quantity} is convex on these segments"
        self.tally = Tally("spread_potential", claim, "it is infinite at the ends", required=False)

    def visit(self, segment: Segment) -> None:
        both = np.array([[self._value(d, rule) for d in segment.diagrams] for rule in _RULES])
        finite = both[:, np.isfinite(both).all(axis=0)]
        domain, masses = self.objective.space.region, self.objective.masses
        blur = segment.area_rounding.max(axis=0) @ masses / masses.sum()
        blur += 64 * EPSILON * np.abs(domain.vertices).max() / self.objective.sites.walls.radius
        error = 4 * np.abs(finite[0] - finite[1]) + blur * np.abs(finite[1])
        self.tally.convex(segment, self.quantity, both[1], error.max(initial=0))

    def findings(self) -> list[Finding]:
        return [self.tally.finding()]

    def _value(self, cells: Diagram, rule: Floats) -> float:
        (owner, triangles), cost = cells.simplices(), self.objective.position_cost
        nodes, (a, b, c) = rule @ triangles, triangles.transpose(1, 0, 2)
        density = (cost.masses / np.maximum(cells.volumes, 1e-300))[owner]
        weights = np.maximum(cross(b - a, c - a), 0) * density / 6
        flat = nodes.reshape(-1, 2), weights.repeat(3)
        value = sum(term.weight * term.value(*flat) for term in self.terms)
        if self.with_transport:
            moves = nodes - rows(cost.targets, owner)[:, None]
            value += weights @ (moves**2).sum(axis=(1, 2)) / (2 * cost.tau)
        return float(value)
