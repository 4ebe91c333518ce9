"""The cells' constraints as they stand in a user's problem."""

from __future__ import annotations

from functools import cached_property

import cvxpy as cp

from cvxjko._limits import MAX_WRITTEN_PAIRS
from cvxjko.programs.pairs import all_pairs
from cvxjko.programs.publishing import scale_duals
from cvxjko.programs.typed.constraints import CellConstraints, Unknowns


class WrittenConstraints:
    """All pairs; or where those are too many, stand-ins that print, and that cvxpy cannot solve."""

    def __init__(self, unknowns: Unknowns) -> None:
        self._unknowns, sites = unknowns, unknowns.cells.sites
        self.is_possible = sites.count * (sites.labels - 1) <= MAX_WRITTEN_PAIRS
        self._given: list[cp.Constraint] = []

    @cached_property
    def whole(self) -> CellConstraints:
        cells = self._unknowns.cells
        return CellConstraints(
            self._unknowns, cells, all_pairs(cells.sites), cones=True, shown=True
        )

    def listed(self) -> list[cp.Constraint]:
        if not self._given:
            self._given = self.whole.listed if self.is_possible else self._stand_ins()
        return list(self._given)

    def _stand_ins(self) -> list[cp.Constraint]:
        # Left out, they would let problem.solve() return the optimum of no cells at all.
        unknowns, unwritten = self._unknowns, cp.Parameter(name="what only cells.solve writes out")
        link = "G is in its cell" if unknowns.rule.leaves_choice else "G is the stencil of phi"
        return [
            (unknowns.gradient <= unwritten).set_label(link),
            (unknowns.roots <= unwritten).set_label("t <= sqrt(area)"),
        ]

    def are_in(self, problem: cp.Problem) -> bool:
        held = {each.id for each in problem.constraints}
        return self.is_possible and bool(self._given) and all(c.id in held for c in self._given)

    def others_in(self, problem: cp.Problem) -> list[cp.Constraint]:
        """The user's own constraints."""
        ours = {each.id for each in self._given}
        return list({c.id: c for c in problem.constraints if c.id not in ours}.values())

    def learn_from(self, solved: CellConstraints) -> None:
        """If fewer pairs were solved in their place, only the links' duals carry over."""
        if self._given and self.is_possible and solved is not self.whole:
            cones = [each for each in self._given if each not in solved.listed]
            scale_duals(cones, None)
            for variable in {v for each in cones for v in each.variables()}:
                if variable.name() == "sigma":
                    variable.value = None
            self.whole.take_duals(solved)
