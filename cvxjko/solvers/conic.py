"""`method="conic"`: solve the exact program, add the neighbours that it lacked, and repeat."""

from __future__ import annotations

import math

import numpy as np

from cvxjko.errors import SolveError
from cvxjko.geometry.openings import is_open
from cvxjko.model.step import Candidate
from cvxjko.programs.conic import ConicProgram, first_pairs
from cvxjko.solvers.ledger import Ledger, O
from cvxjko.solvers.matching import under_cap
from cvxjko.solvers.start import improved


def minimize_conic(ledger: Ledger) -> None:
    objective, settings, base = ledger.objective, ledger.settings, ledger.best
    pairs, stalls = first_pairs(base.diagram), 0
    # An answer that only has to reveal the neighbours needs few digits.
    accuracy = (
        1e-3 * settings.tol if len(pairs) >= len(objective.masses) ** 2 else O.get("ca0", 1e-4)
    )
    while not ledger.finished and stalls < 3:
        before = ledger.error
        program = ConicProgram(objective, base, pairs, ledger.scale)
        try:
            ledger.solver_seconds += program._run(
                settings.solver, accuracy, settings.solver_options
            )
        except SolveError:
            if not program._has_all_pairs:
                raise
            pairs = base.diagram.rival_keys(1)  # far pairs make cones that are hard to solve
            continue
        diagram = program._diagram()
        missing = program._missing_pairs(diagram)
        reached, length = _feasible_end(ledger, program)
        ledger.offer(reached)
        ledger.certify(reached, program._links, program._multipliers)
        relaxed = program._solved.solution.opt_val * program._unit
        ledger.record(abs(ledger.best.value - relaxed), length, program._links, "conic")
        if O.get("v"):
            print(
                len(ledger.history),
                len(program._pairs),
                len(missing),
                length,
                program._solved.status,
                program._solved.solver_stats.num_iters,
                f"{ledger.error:.1e} {ledger.residual / ledger.scale:.1e} {ledger.solver_seconds:.2f}",
            )
        # The next round is scaled at this answer. It keeps what is or was nearly a neighbour.
        base = reached if math.isfinite(reached.value) else base
        planes = objective.sites.from_keys(np.r_[program._pairs, missing])
        near = base.diagram.clearances(planes) < O.get("cnear", 0.5) * base.diagram.spreads(planes)
        keep = near if length == 1 and len(ledger.history) < 4 else slice(None)
        pairs = np.r_[planes.keys[keep], base.diagram.rival_keys(O.get("criv", 0.1))]
        stalls = (
            stalls + 1 if ledger.error > 0.7 * before and (length == 1 or not len(missing)) else 0
        )
        accuracy = max(1e-3 * settings.tol * 0.1 ** max(len(ledger.history) - 2, 0), 1e-13)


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
            if reached.value <= base.value + 1e-3 * ledger.scale:
                return improved(objective, reached, rounds=1), length
    return base, 0
