"""`method="conic"`: solve the exact program, add the neighbours that it lacked, and repeat."""

from __future__ import annotations

import itertools

import numpy as np

from cvxjko._validate import Floats, Ints
from cvxjko.errors import SolveError
from cvxjko.geometry.diagram import Diagram
from cvxjko.geometry.openings import is_open
from cvxjko.model.objective import Candidate, Objective
from cvxjko.programs.conic import ConicProgram, first_pairs
from cvxjko.solvers.capping import under_cap
from cvxjko.solvers.ledger import Ledger
from cvxjko.solvers.newton.interior import lend_bound
from cvxjko.solvers.start import improved

_LARGE = 5000  # pairs: such a program is too dear to solve again for digits to spare
# Ways to write the same round, tried in turn whenever one stalls. The first entry is how much of
# the start is blended into the cells that scale the cones: scaled at a tiny cell, a solver can
# hardly move it. The second replaces F by its Taylor model, since exponential and power cones
# are where solvers stall. The areas stay exact in all of them.
_FORMS = (
    (0.0, False),
    (0.1, False),
    (0.1, True),
    (1e-3, True),
    (0.0, True),
    (1.0, False),
    (1.0, True),
)


def minimize_conic(ledger: Ledger) -> None:
    objective, tol, base = ledger.objective, ledger.settings.tol, ledger.best
    usable = [form for form in _FORMS if form[1] or objective.area_cost.has_conic_form]
    forms = itertools.cycle(usable)
    pairs, stalls, rounds, least_area = first_pairs(base.diagram), 0, 0, 0.0
    (blend, taylor), failure = next(forms), None
    while not ledger.finished and stalls <= len(usable):
        error, rounds = ledger.error, rounds + 1
        reference = (
            _blended(objective, base.diagram.phi, base.positions, ledger.start, blend) or base
        )
        program = ConicProgram(
            objective,
            reference,
            pairs,
            ledger.scale,
            base.diagram.areas if taylor else None,
            least_area,
        )
        try:
            ledger.run(program, *_accuracy(program, tol, rounds))
        except SolveError as found:
            (blend, taylor), stalls, failure = next(forms), stalls + 1, found
            pairs = base.diagram.rival_keys(1) if program._has_all_pairs else pairs
            continue
        missing, failure = program._missing_pairs(program._diagram()), None
        reached, length = _feasible_end(ledger, program, base)
        ledger.offer(reached)
        ledger.certify(reached, program._links, program._multipliers)
        model = "conic, quadratic F" if taylor else "conic"
        ledger.record(abs(ledger.best.value - program._value), length, program._links, model)

        if ledger.converged and len(program._pairs) > _LARGE:
            return
        gained, base = (base.value - reached.value) / ledger.scale, reached
        prune = (length > 0.99 and rounds < 3) or program._has_all_pairs
        pairs = _next_pairs(base.diagram, np.r_[program._pairs, missing], prune)
        least_area = ledger.least_area(0.1 * max(ledger.residual / ledger.scale, gained, tol))
        learning = len(missing) > 0 and length < 0.99
        if not ledger.converged and (ledger.error > 0.5 * error or rounds > 4):
            lend_bound(ledger)
            if gained < 0.5 * ledger.error and not learning:
                blend, taylor = next(forms)
        stalls = stalls + 1 if gained < 0.02 * ledger.error and not learning else 0
    if failure is not None and not ledger.history:
        raise failure


def _accuracy(program: ConicProgram, tol: float, rounds: int) -> tuple[float, float]:
    """The solver's relative accuracy, and the gap at which it may stop, as a share of the scale."""
    if rounds == 1 and not program._has_all_pairs:
        return 3e-3, 0  # an answer that only has to reveal the neighbours needs few digits
    if rounds == 2 and len(program._pairs) > _LARGE:
        return 1e-2 * tol, 5e-2 * tol  # the last digits of a large program cost the most
    return max(1e-3 * tol * 0.1 ** max(rounds - 3, 0), 1e-12), 0


def _next_pairs(diagram: Diagram, pairs: Ints, prune: bool) -> Ints:
    planes = diagram.sites.from_keys(pairs)
    if prune:
        pairs = pairs[diagram.clearances(planes) < 0.3 * diagram.spreads(planes)]
    return np.r_[pairs, diagram.rival_keys(0.1)]


def _blended(
    objective: Objective, phi: Floats, positions: Floats, other: Candidate, share: float
) -> Candidate | None:
    """The point that share of the way to `other`, if its cells are open and can keep the cap."""
    diagram = other.diagram.at(phi + share * (other.diagram.phi - phi))
    if not is_open(diagram) or (mended := under_cap(objective, diagram)) is None:
        return None
    return objective.candidate(mended, positions + share * (other.positions - positions))


def _feasible_end(
    ledger: Ledger, program: ConicProgram, base: Candidate
) -> tuple[Candidate, float]:
    """The program's answer, or a better point on the way back to the base or to the start.

    Missing neighbours or the solver's tolerance can leave a cell empty. As √area is concave, a
    small share of the start, whose cells are wide open, reopens it.
    """
    objective, answer = ledger.objective, (program._local_phi, program._positions.value)
    found = [(base, 1.0)]
    if (whole := _blended(objective, *answer, base, 0)) is not None:
        found.append((whole, 0.0))
    if whole is None or whole.value > program._value + 0.5 * (base.value - program._value):
        for other, shares in (
            (base, (1e-3, 0.03, 0.1, 0.3, 0.5, 0.75, 0.9)),
            (ledger.start, 10.0 ** np.arange(-9, -1)),
        ):
            last = np.inf
            for share in shares:
                if (point := _blended(objective, *answer, other, share)) is not None:
                    if point.value > last:
                        break
                    found.append((point, share))
                    last = point.value
    best, share = min(found, key=lambda entry: entry[0].value)
    # Near the optimum the values tie, and the solver's multipliers fit its own answer best.
    if whole is not None and whole.value <= best.value + 1e-3 * ledger.settings.tol * ledger.scale:
        best, share = whole, 0.0
    return improved(objective, best, rounds=1), 1 - share
