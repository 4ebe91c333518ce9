"""`method="scp"`: solve the linearized program, search along its step, recompute the cells."""

from __future__ import annotations

import numpy as np

from cvxjko._validate import Floats
from cvxjko.errors import SolveError
from cvxjko.programs.linearized import RIVAL_REACH, LinearizedProgram, default_model
from cvxjko.solvers.conic import minimize_conic
from cvxjko.solvers.interior import lend_bound
from cvxjko.solvers.ledger import Ledger, O
from cvxjko.solvers.search import line_search

_TAYLOR_RANGE = 1e-2  # of the scale: this near the optimum, F's Taylor model is as good as F


def minimize_sequential(ledger: Ledger) -> None:
    objective, settings, base = ledger.objective, ledger.settings, ledger.best
    pairs = base.diagram.rival_keys(RIVAL_REACH)
    model, stalls, crawls, progress = default_model(objective), 0, 0, 1.0
    cap_pressures: Floats | float = 0.0
    while not ledger.finished and stalls < 4:
        before, scale = ledger.error, ledger.scale
        links = objective.rule.links(base.diagram, pairs)
        least_area = (O.get("fl", 0.1) * progress) ** 2 * float(np.median(base.diagram.areas))
        program = LinearizedProgram(objective, base, links, scale, model, cap_pressures, least_area)
        # Far from the optimum the model is rough anyway, and the solver may stop early.
        accuracy = float(
            np.clip(
                O.get("sa", 1e-3) * progress**1.5,
                max(1e-3 * settings.tol * 0.1**stalls, 1e-13),
                1e-4,
            )
        )
        try:
            ledger.solver_seconds += program._run(
                settings.solver, accuracy, settings.solver_options
            )
        except SolveError:
            if model == "quadratic" and not objective.rule.convex:
                raise
            stalls += 4 * (model == "quadratic")
            model = "quadratic"
            continue
        decrease = float(
            np.clip(base.value - program._solved.solution.opt_val * program._unit, 0, 1e300)
        )
        search = line_search(
            objective, base, program._basis_change, program._positions.value, decrease
        )
        gained, base = base.value - search.reached.value, search.reached
        ledger.offer(base)
        if objective.rule.convex:
            ledger.certify(base, links, program._multipliers, 1e-3 * decrease)
        ledger.record(decrease, search.length, links, model)
        if O.get("v"):
            print(
                len(ledger.history),
                model,
                len(links.planes),
                search.length,
                program._solved.status,
                program._solved.solver_stats.num_iters,
                f"err {ledger.error:.1e} dec {decrease / scale:.1e} gain {gained / scale:.1e} {ledger.solver_seconds:.2f} {ledger.history[-1].seconds:.2f}",
            )

        progress = min(decrease / scale, ledger.error, 1)
        stalled = ledger.error > 0.7 * before and gained < 1e-3 * min(ledger.error, 1e-3) * scale
        stalls = stalls + 1 if stalled else 0
        crawls += search.length < 0.5
        if stalled or (decrease < 0.01 * settings.tol * scale and not ledger.converged):
            lend_bound(ledger)
        if objective.rule.convex and (crawls >= 3 or stalls >= 2 or len(ledger.history) >= 25):
            break
        cap_pressures = program.cap_pressures
        model = (
            "quadratic"
            if progress < O.get("tr", _TAYLOR_RANGE) or (stalled and model != "quadratic")
            else default_model(objective)
        )
        planes = objective.sites.from_keys(np.r_[links.planes.keys, search.met])
        near = planes.slacks(base.diagram.phi, base.positions) < O.get(
            "snear", 2
        ) * base.diagram.spreads(planes)
        pairs = np.r_[planes.keys[near | (search.length < 1)], base.diagram.rival_keys(RIVAL_REACH)]
    if objective.rule.convex and not ledger.converged:
        # Cells that shrink to a point have no tangent to linearize along. The exact cones cope.
        minimize_conic(ledger)
