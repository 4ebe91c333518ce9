"""`method="conic"`: solve the exact program, add the neighbours that it lacked, and repeat."""

from __future__ import annotations

import numpy as np

from cvxjko._validate import Ints
from cvxjko.errors import SolveError
from cvxjko.geometry.diagram import Diagram
from cvxjko.geometry.openings import is_open
from cvxjko.model.step import Candidate
from cvxjko.programs.conic import ConicProgram, first_pairs
from cvxjko.solvers.interior import lend_bound
from cvxjko.solvers.ledger import Ledger
from cvxjko.solvers.matching import under_cap
from cvxjko.solvers.start import improved

_PATIENCE = 5  # rounds without progress


def minimize_conic(ledger: Ledger) -> None:
    objective, settings, base = ledger.objective, ledger.settings, ledger.best
    pairs, stalls, rounds, least_area = first_pairs(base.diagram), 0, 0, 0.0
    taylor = not objective.area_cost.has_conic_form
    while not ledger.finished and stalls < _PATIENCE:
        error, rounds = ledger.error, rounds + 1
        program = ConicProgram(objective, base, pairs, ledger.scale, taylor, least_area)
        try:
            ledger.run(program, *_accuracy(program, settings.tol, rounds))
        except SolveError:
            if taylor:
                raise
            taylor, pairs = True, base.diagram.rival_keys(1)
            continue
        missing = program._missing_pairs(program._diagram())
        reached, length = _feasible_end(ledger, program)
        ledger.offer(reached)
        ledger.certify(reached, program._links, program._multipliers)
        model = "conic, quadratic F" if taylor else "conic"
        ledger.record(abs(ledger.best.value - program._value), length, program._links, model)

        # The next round is scaled at this answer.
        gained, base = (base.value - reached.value) / ledger.scale, reached
        prune = (length == 1 and rounds < 4) or program._has_all_pairs
        pairs = _next_pairs(base.diagram, np.r_[program._pairs, missing], prune)
        least_area = ledger.least_area(
            0.1 * max(ledger.residual / ledger.scale, gained, settings.tol)
        )
        if not ledger.converged and (ledger.error > 0.5 * error or rounds > 3):
            lend_bound(ledger)
            # Exponential and power cones are where conic solvers stall. The areas stay exact.
            taylor = taylor or program._solved.status != "optimal"
        stalled = gained < 0.01 * ledger.error and (length == 1 or not len(missing))
        stalls = stalls + 1 if stalled else 0


def _accuracy(program: ConicProgram, tol: float, rounds: int) -> tuple[float, float]:
    """The solver's relative accuracy, and the gap at which it may stop, as a share of the scale."""
    if rounds == 1 and not program._has_all_pairs:
        return 3e-3, 0  # an answer that only has to reveal the neighbours needs few digits
    if rounds == 2 and len(program._pairs) > 5000:
        return 1e-2 * tol, 5e-2 * tol  # the last digits of a large program cost the most
    return max(1e-3 * tol * 0.1 ** max(rounds - 3, 0), 1e-12), 0


def _next_pairs(diagram: Diagram, pairs: Ints, prune: bool) -> Ints:
    planes = diagram.sites.from_keys(pairs)
    if prune:
        pairs = pairs[diagram.clearances(planes) < 0.3 * diagram.spreads(planes)]
    return np.r_[pairs, diagram.rival_keys(0.1)]


def _feasible_end(ledger: Ledger, program: ConicProgram) -> tuple[Candidate, float]:
    """The program's answer, drawn back towards its base as far as it takes to be feasible."""
    objective, base = ledger.objective, program._base
    change, moves = program._local_phi - base.diagram.phi, program._positions.value - base.positions
    for length in (1, 1 - 1e-6, 0.999, 0.9, 0.7, 0.5, 0.25, 0.1, 0.03):
        diagram = base.diagram.at(base.diagram.phi + length * change)
        if is_open(diagram) and (mended := under_cap(objective, diagram)) is not None:
            reached = objective.candidate(mended, base.positions + length * moves)
            if reached.value <= base.value + 0.1 * min(ledger.error, 1e-2) * ledger.scale:
                return improved(objective, reached, rounds=1), length
    return base, 0
