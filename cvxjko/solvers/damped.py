"""The paper's damped Newton method, for a rule whose G is piecewise linear in φ.

A minimizer usually sits on some of the kinks where neighbours change, and there plain Newton
stalls. So each iteration minimizes the Newton model with its convex kinks left in.
"""

from __future__ import annotations

import numpy as np
from scipy import sparse

from cvxjko._validate import Floats
from cvxjko.geometry.matrices import scale_rows
from cvxjko.solvers.elimination import tied_hessian
from cvxjko.solvers.hinges import Hinges, minimize_hinged
from cvxjko.solvers.ledger import Ledger
from cvxjko.solvers.search import line_search


def minimize_damped(ledger: Ledger) -> None:
    objective, base = ledger.objective, ledger.best
    area_cost, position_cost = objective.area_cost, objective.position_cost
    cap_pressures: Floats = np.zeros(objective.sites.count)
    while not ledger.finished:
        diagram, scale = base.diagram, ledger.scale
        areas, links = diagram.areas, objective.rule.links(diagram)
        pressures, forces = area_cost.pressures(areas), position_cost.gradient(base.positions)
        gradient = links.phi_matrix.T @ forces.ravel() - diagram.basis_jacobian.T @ pressures
        stiffness = diagram.root_curvature(
            pressures + cap_pressures, area_cost.root_derivatives(np.sqrt(areas))[1]
        )
        matrix, factor = tied_hessian(stiffness, position_cost.hessian(base.positions), links)
        # A kink too steep ever to be crossed keeps each cell above its floor.
        room = (
            0.999 * (1 - area_cost.floors / areas) if area_cost.capped else np.full(len(areas), 1.5)
        )
        steep = np.full(
            len(areas),
            1e3
            * (scale + objective.masses.sum() * objective.step.domain.area / objective.step.tau),
        )
        hinges = Hinges(steep, room, scale_rows(diagram.basis_jacobian, 1 / areas))
        if (kinks := objective.rule.kinks(diagram)) is not None:
            prices, lengths, slopes = kinks.priced(forces)
            hinges = Hinges(
                np.r_[steep, prices],
                np.r_[room, lengths],
                sparse.vstack([hinges.slopes, slopes], format="csr"),
            )
        change, multipliers, decrease, most = minimize_hinged(
            matrix.assemble(), factor, gradient, hinges, 0.1 * ledger.settings.tol * scale
        )
        if area_cost.capped:
            cap_pressures = multipliers[: len(areas)] / areas
        search = line_search(objective, base, change, base.positions, decrease)
        base = search.reached
        ledger.offer(base)
        ledger.record(most, search.length, links, "damped Newton")
        if not search.length:
            return
