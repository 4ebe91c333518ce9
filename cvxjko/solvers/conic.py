"""`method="conic"`: solve the exact program, add the neighbours that it lacked, and repeat."""

from __future__ import annotations

import math

import numpy as np

from cvxjko.errors import SolveError
from cvxjko.geometry.openings import is_open
from cvxjko.model.step import Candidate
from cvxjko.programs.conic import ConicProgram, first_pairs
from cvxjko.solvers.interior import lend_bound
from cvxjko.solvers.ledger import Ledger, O
from cvxjko.solvers.matching import under_cap
from cvxjko.solvers.start import improved


def minimize_conic(ledger: Ledger) -> None:
    objective, settings, base = ledger.objective, ledger.settings, ledger.best
    pairs, stalls, rounds = first_pairs(base.diagram), 0, 0
    # An answer that only has to reveal the neighbours needs few digits.
    accuracy = 1e-3 * settings.tol if len(pairs) >= len(objective.masses) ** 2 else O.get("ca0", 1e-4)
    taylor, least_area = not all(term.has_conic_form for term in objective.area_cost.terms), 0.0
    while not ledger.finished and stalls < 5:
        before, value, rounds = ledger.error, base.value, rounds + 1
        program = ConicProgram(objective, base, pairs, ledger.scale, taylor, least_area)
        try:
            ledger.solver_seconds += program._run(settings.solver, accuracy, settings.solver_options)
        except SolveError:
            if taylor:
                raise
            taylor, pairs = True, base.diagram.rival_keys(1)
            continue
        missing = program._missing_pairs(program._diagram())
        reached, length = _feasible_end(ledger, program)
        ledger.offer(reached)
        ledger.certify(reached, program._links, program._multipliers)
        relaxed = program._solved.solution.opt_val * program._unit
        ledger.record(abs(ledger.best.value - relaxed), length, program._links, "conic, quadratic F" if taylor else "conic")
        if O.get("v"):
            print(len(ledger.history), taylor, len(program._pairs), len(missing), length, program._solved.status, program._solved.solver_stats.num_iters, f"err {ledger.error:.1e} res {ledger.residual/ledger.scale:.1e} gain {(value-reached.value)/ledger.scale:.1e} amin {reached.diagram.areas.min():.0e} {ledger.solver_seconds:.2f}")
        # The next round is scaled at this answer. It keeps what is or was nearly a neighbour.
        base = reached
        planes = objective.sites.from_keys(np.r_[program._pairs, missing])
        near = base.diagram.clearances(planes) < O.get("cnear", 0.5) * base.diagram.spreads(planes)
        keep = near if (length == 1 and rounds < 4) or program._has_all_pairs else slice(None)
        pairs = np.r_[planes.keys[keep], base.diagram.rival_keys(O.get("criv", 0.1))]
        accuracy = max(1e-3 * settings.tol * 0.1 ** max(rounds - 2, 0), 1e-12)
        gained = (value - reached.value) / ledger.scale
        least_area = (O.get("cfl", 0.01) * min(max(ledger.residual / ledger.scale, gained, settings.tol), ledger.error, 1)) ** 2 * float(np.median(base.diagram.areas))
        if ledger.error > 0.5 * before or (rounds > 3 and not ledger.converged):
            lend_bound(ledger)
            # Exponential and power cones are where conic solvers stall. The areas stay exact.
            taylor = taylor or program._solved.status != "optimal"
        stalls = stalls + 1 if gained < 0.01 * ledger.error and (length == 1 or not len(missing)) else 0


def _feasible_end(ledger: Ledger, program: ConicProgram) -> tuple[Candidate, float]:
    """The program's answer, drawn back towards its base as far as it takes to be feasible."""
    objective, base = ledger.objective, program._base
    for length in (1, 1 - 1e-6, 0.999, 0.9, 0.7, 0.5, 0.25, 0.1, 0.03):
        diagram = base.diagram.at(
            base.diagram.phi + length * (program._local_phi - base.diagram.phi)
        )
        if is_open(diagram) and (mended := under_cap(objective, diagram)) is not None:
            wish = base.positions + length * (program._positions.value - base.positions)
            reached = objective.candidate(mended, wish)
            if reached.value <= base.value + 0.1 * min(ledger.error, 1e-2) * ledger.scale:
                return improved(objective, reached, rounds=1), length
    return base, 0
