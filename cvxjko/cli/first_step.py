"""The step that `verify` and `convexity` look at, and the user's numbers for its points."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING

from cvxjko.errors import InputError, RowMessage

if TYPE_CHECKING:
    from cvxjko._validate import Ints
    from cvxjko.geometry.domain import Domain
    from cvxjko.model.step import Step


@dataclass(frozen=True)
class FirstStep:
    """`rows` has the point of each of the user's rows, or −1. `user_rows` has each point's row."""

    step: Step
    domain: Domain
    rows: Ints | None
    user_rows: Ints

    @classmethod
    def read(cls, source: str) -> FirstStep:
        """The first step with the user's own points only: no ghost particles hold the vacuum."""
        import numpy as np

        from cvxjko.flows.problem import scheme_of
        from cvxjko.flows.transition import measure_of
        from cvxjko.geometry.rooms.room import Room
        from cvxjko.model.step import Step
        from cvxjko.problems.problem_file import read_single_step

        problem, rows = read_single_step(source)
        if isinstance(problem.domain, Room):
            raise InputError(
                "this is for the convex cells of a [domain]. In a [room] each step is linearized, "
                "and `cvxjko run` gives its certified gap"
            )
        if scheme_of(problem).caveat:
            raise InputError(
                "this problem has a drift or a term that is not convex, so it is no single convex "
                "step. Leave those out here; `cvxjko run` takes them, as a flow"
            )
        measure = measure_of(problem.initial)
        step = Step(measure, problem.energy, problem.domain, problem.tau, problem.gradient)
        if rows is None:
            user_rows = np.arange(len(measure))
        else:
            _, first_rows = np.unique(rows, return_index=True)
            user_rows = first_rows[-len(measure) :]  # without that of −1
        return cls(step=step, domain=problem.domain, rows=rows, user_rows=user_rows)

    def renumbered(self, message: str) -> str:
        """A message of the library, with its rows numbered as the user's."""
        if not isinstance(message, RowMessage):
            return message
        before, row, after = message.parts
        return RowMessage(before, int(self.user_rows[row]), after)

    @property
    def heading(self) -> str:
        step = self.step
        return (
            f"{len(step.measure):,} points, tau = {step.tau:g}, gradient = {step.gradient}, "
            f"{step.energy}"
        )
