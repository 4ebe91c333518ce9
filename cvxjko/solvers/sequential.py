"""`method="scp"`: solve the linearized program, search along its step, recompute the cells."""

from __future__ import annotations

import numpy as np

from cvxjko._validate import Floats, Ints
from cvxjko.errors import SolveError
from cvxjko.geometry.diagram import Diagram
from cvxjko.programs.linearized import RIVAL_REACH, LinearizedProgram, default_model
from cvxjko.solvers.conic import minimize_conic
from cvxjko.solvers.ledger import Ledger
from cvxjko.solvers.newton.interior import lend_bound
from cvxjko.solvers.search import Search, line_search

_TAYLOR_RANGE = 1e-2  # of the scale: this near the optimum, F's Taylor model is as good as F
_MOST_CONVEX_ROUNDS = 25


def minimize_sequential(ledger: Ledger) -> None:
    _linearized_rounds(ledger)
    if ledger.objective.rule.convex and not ledger.converged:
        # A cell that shrinks to a point has no tangent to linearize along. Exact cones cope.
        minimize_conic(ledger)


def _linearized_rounds(ledger: Ledger) -> None:
    objective, tol, base = ledger.objective, ledger.settings.tol, ledger.best
    convex, pairs = objective.rule.convex, base.diagram.rival_keys(RIVAL_REACH)
    model, stalls, short_steps, progress = default_model(objective), 0, 0, 1.0
    cap_pressures: Floats | float = 0.0
    probes: list[Diagram] = []
    while not ledger.finished and stalls < (2 if convex else 8):
        error, scale = ledger.error, ledger.scale
        links = objective.rule.links(base.diagram, pairs)
        least_area = ledger.least_area(progress)
        program = LinearizedProgram(
            objective, base, links, scale, model, cap_pressures, least_area, probes
        )
        # Far from the optimum the model is rough anyway, and the solver may stop early.
        accuracy = min(max(1e-3 * progress**1.5, 1e-3 * tol * 0.1**stalls, 1e-13), 1e-4)
        try:
            ledger.run(program, accuracy)
        except SolveError:
            if model != "quadratic":
                model = "quadratic"
                continue
            if convex:
                return
            raise
        decrease = float(np.clip(base.value - program._value, 0, 1e300))
        search = line_search(
            objective, base, program._basis_change, program._positions.value, decrease
        )
        gained, base = (base.value - search.reached.value) / scale, search.reached
        ledger.offer(base)
        if convex:
            ledger.certify(base, links, program._multipliers, 1e-3 * decrease)
        # The model's decrease is what "stationary" rests on, so the solver's own error counts.
        doubt = accuracy if program._solved.status == "optimal" else 1e-4
        ledger.record(decrease + (0 if convex else doubt * scale), search.length, links, model)

        stalled = ledger.error > 0.7 * error and gained < 1e-3 * min(ledger.error, 1e-3)
        if not ledger.converged and (
            stalled or (decrease < 0.01 * tol * scale and accuracy <= 0.1 * tol)
        ):
            lend_bound(ledger)
        stalls, short_steps = stalls + 1 if stalled else 0, short_steps + (search.length < 0.5)
        if convex and (short_steps == 3 or len(ledger.history) >= _MOST_CONVEX_ROUNDS):
            return
        progress = min(decrease / scale, ledger.error, 1)
        near = progress < _TAYLOR_RANGE or (stalled and model != "quadratic")
        model = "quadratic" if near else default_model(objective)
        probes = search.probes(probes)
        cap_pressures, pairs = program.cap_pressures, _next_pairs(links.planes.keys, search)


def _next_pairs(pairs: Ints, search: Search) -> Ints:
    """The pairs so far and those just met. After a full step, only the ones that G is near."""
    diagram, pairs = search.reached.diagram, np.r_[pairs, search.met]
    if search.length == 1:
        planes = diagram.sites.from_keys(pairs)
        slacks = planes.slacks(diagram.phi, search.reached.positions)
        pairs = pairs[slacks < 2 * diagram.spreads(planes)]
    return np.r_[pairs, diagram.rival_keys(RIVAL_REACH)]
