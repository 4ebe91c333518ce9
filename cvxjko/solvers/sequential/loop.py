"""Linearize, solve, search, recompute the cells, certify; and repeat."""

from __future__ import annotations

from cvxjko.errors import SolveError
from cvxjko.solvers.conic.loop import minimize_conic
from cvxjko.solvers.ledger import Ledger
from cvxjko.solvers.lending import lend_bound
from cvxjko.solvers.search import line_search
from cvxjko.solvers.sequential.control import SequentialControl
from cvxjko.solvers.sequential.linearization import Linearization


def minimize_sequential(ledger: Ledger) -> None:
    objective, control = ledger.objective, SequentialControl(ledger)
    here = Linearization.first(objective, ledger.best)
    while control.goes_on():
        program = here.program(objective, ledger.scale, control.model, control.least_area)
        try:
            ledger.run(program, control.accuracy)
        except SolveError as failure:
            control.solver_failed(failure)
            continue
        # Each trial point of the search has its cells recomputed exactly.
        decrease = program.decrease
        search = line_search(
            objective, here.base, program.basis_change, program.positions.value, decrease
        )
        ledger.offer(search.reached)
        if objective.rule.convex:
            ledger.certify(search.reached, program.links, program.multipliers, 1e-3 * decrease)
        else:
            ledger.cap_pressures = program.cap_pressures
        ledger.record(control.residual(program), search.length, program.links, control.model)

        if control.bound_lags(program, search):
            lend_bound(ledger)
        control.adapt(program, search)
        here = here.after(program, search)
    if objective.rule.convex and not (ledger.converged or objective.is_linearized):
        # A cell that shrinks to a point has no tangent to linearize along. Exact cones cope.
        minimize_conic(ledger)
