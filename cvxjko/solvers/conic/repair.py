"""From a cone program's answer, which holds only to a tolerance, to a feasible one."""

from __future__ import annotations

import numpy as np

from cvxjko._validate import Floats
from cvxjko.geometry.openings import is_open
from cvxjko.model.objective import Candidate, Objective
from cvxjko.programs.conic import ConicProgram
from cvxjko.solvers.capping import under_cap
from cvxjko.solvers.ledger import Ledger
from cvxjko.solvers.start import improved


def blended(
    objective: Objective, phi: Floats, positions: Floats, other: Candidate, share: float
) -> Candidate | None:
    """The point that share of the way to `other`, if its cells are open and can keep the cap."""
    diagram = other.diagram.at(phi + share * (other.diagram.phi - phi))
    if not is_open(diagram) or (mended := under_cap(objective, diagram)) is None:
        return None
    return objective.candidate(mended, positions + share * (other.positions - positions))


def feasible_end(ledger: Ledger, program: ConicProgram, base: Candidate) -> tuple[Candidate, float]:
    """The program's answer, or a better point on the way back to the base or to the start.

    Missing neighbours or the solver's tolerance can leave a cell empty. As √area is concave, a
    small share of the start, whose cells are wide open, reopens it.
    """
    objective, answer = ledger.objective, (program.local_phi, program.positions.value)
    found = [(base, 1.0)]
    if (whole := blended(objective, *answer, base, 0)) is not None:
        found.append((whole, 0.0))
    if whole is None or whole.value > program.value + 0.5 * (base.value - program.value):
        for other, shares in (
            (base, (1e-3, 0.03, 0.1, 0.3, 0.5, 0.75, 0.9)),
            (ledger.start, 10.0 ** np.arange(-9, -1)),
        ):
            last = np.inf
            for share in shares:
                if (point := blended(objective, *answer, other, share)) is not None:
                    if point.value > last:
                        break
                    found.append((point, share))
                    last = point.value
    best, share = min(found, key=lambda entry: entry[0].value)
    # Near the optimum the values tie, and the solver's multipliers fit its own answer best.
    if whole is not None and whole.value <= best.value + 1e-3 * ledger.settings.tol * ledger.scale:
        best, share = whole, 0.0
    return improved(objective, best, rounds=1), 1 - share
