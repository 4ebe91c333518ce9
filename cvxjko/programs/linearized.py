"""One round of the sequential convex program: the Monge-Ampère operator linearized inside F."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import cvxpy as cp
import numpy as np

from cvxjko._validate import Floats, Ints
from cvxjko.geometry.diagram import Diagram, Hinges
from cvxjko.geometry.numerics.matrices import scale_rows
from cvxjko.model.objective import Candidate, Objective
from cvxjko.programs.constraints import CellConstraints
from cvxjko.programs.driver import quadratic
from cvxjko.programs.scaled import scaled_unknowns, transport_expression

MODELS = ("barrier", "quadratic", "plain")
_REACH = 0.25  # of a cell: a narrower facet may well vanish, so what follows it is held


def candidate_neighbours(objective: Objective, diagram: Diagram) -> Ints:
    """The pairs to hold beside the facets. Only a rule that holds G in its cell has any."""
    if not objective.rule.leaves_choice:
        return np.empty(0, dtype=np.intp)
    return diagram.candidate_pairs(_REACH)


def default_model(objective: Objective) -> str:
    if not objective.volume_cost.has_conic_form:
        return "quadratic"
    return "plain" if objective.space.is_linearized else "barrier"


class LinearizedProgram:
    """The cvxpy `problem` of a round that starts at `base`. See `linearized_program` for `model`.

    `cap_pressures` are the last round's multipliers of the cap, which curve the model too.
    `probes` are nearby cells that show the kinks of a rule that is not convex.
    """

    def __init__(
        self,
        objective: Objective,
        base: Candidate,
        pairs: Ints,
        model: str,
        *,
        cap_pressures: Floats | float = 0.0,
        least_volume: float = 0.0,
        probes: Sequence[Diagram] = (),
    ) -> None:
        diagram, cost, volumes = base.diagram, objective.volume_cost, base.diagram.volumes
        self.unknowns = scaled_unknowns(objective, base)
        self.held = CellConstraints(self.unknowns, diagram, pairs, cones=False)
        change = self.unknowns.phi.variable
        self._scaling = scaling = objective.sites.coordinates @ self.unknowns.phi.matrix
        jacobian = diagram.basis_jacobian @ scaling
        growth = scale_rows(jacobian, 1 / volumes) @ change  # J δφ / a

        if model == "plain":
            internal = cost.expression(volumes, cp.sqrt(1 + growth))
        else:
            pressures = cost.pressures(volumes)
            if model == "barrier":  # F is kept whole, so the quadratic is only for the root
                internal = cost.expression(volumes, 1 + growth / 2)
                slope, second = np.zeros(change.size), np.zeros_like(volumes)
            else:
                internal = cost.values(volumes).sum()
                slope, second = -pressures @ jacobian, cost.root_derivatives(np.sqrt(volumes))[1]
            curvature = diagram.root_curvature(pressures + cap_pressures, second).assembled
            internal += quadratic(change, slope, scaling.T @ curvature @ scaling)

        total = transport_expression(objective, self.unknowns) + internal
        if not objective.rule.convex:
            forces = objective.position_cost.subgradient(base.positions)
            total += self._hinge_cost(objective.rule.hinges(diagram, forces, probes))

        limits = cost.shrinkage_limits(volumes, least_volume)
        if objective.space.is_linearized and model == "plain":  # this is the step itself
            limits = 1 - cost.floors / volumes
        self._shrinkage = growth >= -limits
        self.problem = cp.Problem(cp.Minimize(total), [self.held.coupled, self._shrinkage])

    def _hinge_cost(self, hinges: Hinges) -> Any:
        if not len(hinges.weights):
            return 0.0
        slopes = hinges.slopes @ self._scaling
        sizes = np.sqrt((slopes**2).sum(axis=1))
        margins = (
            hinges.margins / sizes + scale_rows(slopes, 1 / sizes) @ self.unknowns.phi.variable
        )
        return (hinges.weights * sizes) @ cp.neg(margins)

    def phi_change(self) -> Floats:
        """The answer's change of φ, along `Sites.basis`."""
        return self._scaling @ self.unknowns.phi.variable.value

    def cap_pressures(self) -> Floats:
        return np.maximum(self._shrinkage.dual_value, 0) / self.held.reference.volumes
