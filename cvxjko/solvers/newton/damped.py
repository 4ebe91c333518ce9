"""The paper's damped Newton method, for a rule whose G is piecewise linear in φ.

A minimizer usually sits on some of the kinks where neighbours change, and there plain Newton
stalls. So each iteration minimizes the Newton model with its convex kinks left in.
"""

from __future__ import annotations

import numpy as np

from cvxjko._validate import Floats
from cvxjko.geometry.diagram import Diagram
from cvxjko.geometry.numerics.matrices import scale_rows
from cvxjko.geometry.steiner import Hinges
from cvxjko.solvers.ledger import Ledger
from cvxjko.solvers.newton.elimination import tied_hessian
from cvxjko.solvers.newton.hinges import minimize_hinged
from cvxjko.solvers.search import line_search

_PATIENCE = 10  # iterations in which no step is possible


def minimize_damped(ledger: Ledger) -> None:
    objective, base, stalls = ledger.objective, ledger.best, 0
    area_cost, position_cost = objective.area_cost, objective.position_cost
    cap_pressures: Floats = np.zeros(objective.sites.count)
    probes: list[Diagram] = []
    while not ledger.finished and stalls < _PATIENCE:
        diagram, areas = base.diagram, base.diagram.areas
        links = objective.rule.links(diagram)
        pressures, forces = area_cost.pressures(areas), position_cost.gradient(base.positions)
        gradient = forces.ravel() @ links.phi_matrix - pressures @ diagram.basis_jacobian
        gradient += objective.stretch_cost.gradient(diagram.phi)
        bends = area_cost.root_derivatives(np.sqrt(areas))[1]
        stiffness = objective.stretch_cost.added_to(
            diagram.root_curvature(pressures + cap_pressures, bends)
        )
        matrix, factor = tied_hessian(stiffness, position_cost.hessian(base.positions), links)
        hinges = _floor_hinges(ledger, diagram).plus(objective.rule.hinges(diagram, forces, probes))
        negligible = 0.1 * ledger.settings.tol * ledger.scale
        change, multipliers, decrease, most = minimize_hinged(
            matrix.assembled, factor, gradient, hinges, negligible
        )
        ledger.cap_pressures = cap_pressures = multipliers[: len(areas)] / areas
        search = line_search(objective, base, change, base.positions, decrease)
        base, probes = search.reached, search.probes(probes)
        stalls = 0 if search.length else stalls + 1
        ledger.offer(base)
        ledger.record(most, search.length, links, "damped Newton")


def _floor_hinges(ledger: Ledger, diagram: Diagram) -> Hinges:
    """Kinks too steep ever to be crossed, which keep the linearized areas above their floors."""
    objective, areas = ledger.objective, diagram.areas
    steep = 1e3 * (ledger.scale + objective.masses.sum() * areas.sum() / objective.tau)
    room = objective.area_cost.shrinkage_limits(areas, 0)
    return Hinges(np.full(len(areas), steep), room, scale_rows(diagram.basis_jacobian, 1 / areas))
