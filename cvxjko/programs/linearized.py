"""One round of the sequential convex program: the Monge-Ampère operator linearized inside F."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import cvxpy as cp
import numpy as np

from cvxjko._validate import Floats, Ints
from cvxjko.geometry.diagram import Diagram
from cvxjko.geometry.numerics.matrices import scale_rows
from cvxjko.model.objective import Candidate, Objective
from cvxjko.model.rules import Links
from cvxjko.programs.positions import quadratic
from cvxjko.programs.scaled import ScaledProgram

MODELS = ("barrier", "quadratic", "plain")
_RIVAL_REACH = 0.25


def rival_pairs(objective: Objective, diagram: Diagram) -> Ints:
    """The likeliest next neighbours, for a rule that holds G in its cell."""
    if not objective.rule.leaves_choice:
        return np.empty(0, dtype=np.intp)
    return diagram.rival_keys(_RIVAL_REACH)


def default_model(objective: Objective) -> str:
    if not objective.area_cost.has_conic_form:
        return "quadratic"
    return "plain" if objective.is_linearized else "barrier"


class LinearizedProgram(ScaledProgram):
    """`cap_pressures` are the last round's multipliers of the cap, which bend the model too."""

    def __init__(
        self,
        objective: Objective,
        base: Candidate,
        links: Links,
        scale: float,
        model: str,
        cap_pressures: Floats | float = 0.0,
        least_area: float = 0.0,
        probes: Sequence[Diagram] = (),
    ) -> None:
        super().__init__(objective, base, links, scale)
        diagram, cost = base.diagram, objective.area_cost
        areas = diagram.areas
        growth = self._linear(scale_rows(diagram.basis_jacobian, 1 / areas))  # J δφ / a
        pressures = cost.pressures(areas)
        if model == "plain":
            internal = cost.expression(areas, cp.sqrt(1 + growth))
        elif model == "barrier":
            internal = cost.expression(areas, 1 + growth / 2)
            internal += self._quadratic(0 * areas, pressures + cap_pressures, 0 * areas)
        else:
            bends = cost.root_derivatives(np.sqrt(areas))[1]
            internal = cost.values(areas).sum() + self._quadratic(
                -pressures, pressures + cap_pressures, bends
            )
        limits = cost.shrinkage_limits(areas, least_area)
        if objective.is_linearized and model == "plain":  # this is the step itself
            limits = 1 - cost.floors / areas
        self._shrinkage = growth >= -limits
        self.problem = cp.Problem(
            cp.Minimize(self._position_cost + internal + self._kink_cost(probes)),
            [self._link_constraint(), self._shrinkage],
        )

    def _quadratic(self, slopes: Floats, pressures: Floats, bends: Floats) -> Any:
        diagram, scaling = self.base.diagram, self._scaling
        curvature = scaling.T @ diagram.root_curvature(pressures, bends).assembled @ scaling
        return quadratic(self._change, scaling.T @ (diagram.basis_jacobian.T @ slopes), curvature)

    def _kink_cost(self, probes: Sequence[Diagram]) -> Any:
        if self.objective.rule.convex:
            return 0.0
        forces = self.objective.position_cost.subgradient(self.base.positions)
        prices, lengths, slopes = self.objective.rule.hinges(self.base.diagram, forces, probes)
        if not len(prices):
            return 0.0
        sizes = np.sqrt(((slopes @ self._scaling) ** 2).sum(axis=1))
        return (prices * sizes) @ cp.neg(
            lengths / sizes + self._linear(scale_rows(slopes, 1 / sizes))
        )

    @property
    def decrease(self) -> float:
        """What the model gains from its base, once it is solved."""
        return float(np.clip(self.base.value - self.value, 0, 1e300))

    @property
    def cap_pressures(self) -> Floats:
        return np.maximum(self._shrinkage.dual_value, 0) / self.base.diagram.areas
