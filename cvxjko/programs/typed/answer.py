"""What `CellVariables.solve` returns."""

from __future__ import annotations

from dataclasses import dataclass

import cvxpy as cp
import numpy as np

from cvxjko._validate import Bools, Floats
from cvxjko.geometry.cells import Cells
from cvxjko.programs.publishing import sense
from cvxjko.programs.typed.generation import PairRound


@dataclass(frozen=True, eq=False, repr=False)
class Answer:
    """The optimal `value`, the exact `cells` of φ, and the `history` of the solves.

    `pressures` (N,) is what the value would gain from a unit of area more in each cell. `slack`
    (N,) marks the cells whose t is below √area, because the problem does not push it up.
    """

    value: float
    cells: Cells
    pressures: Floats
    slack: Bools
    history: tuple[PairRound, ...]

    def __repr__(self) -> str:
        last, slack = self.history[-1], f", t slack in {self.slack.sum()}" * bool(self.slack.any())
        return (
            f"Answer(value {self.value:.9g}, {len(self.cells)} cells{slack}, {last.pairs} pairs, "
            f"{len(self.history)} rounds, {last.seconds:.2f} s)"
        )


def tighten(
    roots: cp.Variable, exact: Floats, problem: cp.Problem, tol: float, size: float
) -> Bools:
    """Set t to the `exact` √area if that serves the problem as well. Returns the slack cells."""
    objective = problem.objective
    found = np.clip(roots.value, 0, exact)
    watching = [each for each in problem.constraints if any(v is roots for v in each.variables())]

    def measure(values: Floats) -> tuple[float, list[Floats]]:
        roots.value = values
        with np.errstate(all="ignore"):
            return sense(objective) * objective.value, [each.violation() for each in watching]

    # What moving t by the tolerance does to a constraint is no violation of it.
    nudge = 10 * tol * exact
    allowed = [measure(values)[1] for values in (found + nudge, np.maximum(found - nudge, 0))]
    before, (after, violations) = measure(found)[0], measure(exact)
    kept = all(
        np.all(now <= np.maximum(up, down))
        for now, up, down in zip(violations, *allowed, strict=True)
    )
    if kept and after <= before + tol * size:
        return np.zeros(len(exact), dtype=bool)
    roots.value = found
    return found < (1 - np.sqrt(tol)) * exact
