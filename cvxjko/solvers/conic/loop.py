"""Solve the exact program, add the neighbours that it lacked, and repeat."""

from __future__ import annotations

import numpy as np

from cvxjko.errors import SolveError
from cvxjko.programs.pairs import first_pairs, next_pairs
from cvxjko.solvers.conic.control import ConicControl
from cvxjko.solvers.conic.repair import feasible_end
from cvxjko.solvers.ledger import Ledger
from cvxjko.solvers.lending import lend_bound


def minimize_conic(ledger: Ledger) -> None:
    control, base, failure = ConicControl(ledger), ledger.best, None
    pairs = first_pairs(base.diagram)
    while control.goes_on():
        program = control.program(base, pairs)
        try:
            ledger.run(program, *control.accuracy(program))
        except SolveError as error:
            control.solver_failed()
            pairs, failure = base.diagram.rival_keys(1) if program.has_all_pairs else pairs, error
            continue
        missing, failure = program.missing_pairs(program.diagram()), None
        reached, length = feasible_end(ledger, program, base)
        ledger.offer(reached)
        ledger.certify(reached, program.links, program.multipliers)
        ledger.record(abs(ledger.best.value - program.value), length, program.links, control.model)
        if control.is_enough(program):
            return

        gained, base = (base.value - reached.value) / ledger.scale, reached
        prune = control.may_prune(program, length)
        pairs = next_pairs(base.diagram, np.r_[program.pairs, missing], prune)
        control.note_gain(gained)
        if slow := control.is_slow():
            lend_bound(ledger)
        control.adapt(gained, slow, learning=len(missing) > 0 and length < control.FULL_STEP)
    if failure is not None and not ledger.history:
        raise failure
