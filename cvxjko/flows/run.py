"""The record of a flow."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property
from typing import Generic, TypeVar

import numpy as np

from cvxjko._validate import Floats
from cvxjko.flows.definition import Definition
from cvxjko.flows.departure import State
from cvxjko.geometry.rooms.room import has_exits
from cvxjko.model.grid_density import GridDensity
from cvxjko.model.measure import Measure
from cvxjko.solvers.solution import Solution

_Problem = TypeVar("_Problem", bound=Definition)


class Run(Generic[_Problem]):
    """The steps of a flow that are done. `solutions[k]` leads from `states[k]` to `states[k + 1]`.

    A state is a `Measure`, or a `GridDensity` in a flow on a grid.
    """

    def __init__(
        self, problem: _Problem, states: Sequence[State], solutions: Sequence[Solution]
    ) -> None:
        self.problem, self.states, self.solutions = problem, states, solutions

    @property
    def times(self) -> Floats:
        """0, τ, 2τ, …: one for each state."""
        return self.problem.tau * np.arange(len(self.states))

    @cached_property
    def measures(self) -> Sequence[Measure]:
        """Each state as points and masses. On a grid, those are the pixels that hold mass."""
        if isinstance(self.problem.initial, Measure):
            return self.states  # type: ignore[return-value]
        return [state.measure() for state in self.states if isinstance(state, GridDensity)]

    @property
    def evacuated(self) -> Floats:
        """The mass that has left through a room's exits, at each of `times`."""
        if not has_exits(self.problem.domain):
            return np.zeros(len(self.states))
        return self.problem.initial.total_mass - np.array([s.total_mass for s in self.states])

    @property
    def is_empty(self) -> bool:
        """Whether everybody has left the room, which ends the flow."""
        return isinstance(last := self.states[-1], Measure) and not len(last)

    @property
    def energies(self) -> Floats:
        """The energy after each step, its explicit terms included."""
        return np.array([solution.energy for solution in self.solutions])

    @property
    def transport_costs(self) -> Floats:
        """Σ μ_p |G_p − p|² / (2τ) of each step."""
        return np.array([solution.transport_cost for solution in self.solutions])

    @property
    def gaps(self) -> Floats | None:
        """The certified gap of each step, or None if the steps are not convex."""
        gaps = [solution.gap for solution in self.solutions]
        return None if None in gaps else np.array(gaps)

    @property
    def seconds(self) -> Floats:
        """The time that each step took to solve."""
        return np.array([solution.seconds for solution in self.solutions])

    def __repr__(self) -> str:
        problem, done = self.problem, len(self.solutions)
        lines = [
            f"Run({done} of {problem.steps} steps, tau={problem.tau:g}, "
            f"gradient={problem.gradient!r}, method={problem.method!r}"
            + (", order=2)" if problem.order == 2 else ")"),
            f"  start    {problem.initial}",
            f"  energy   {problem.energy}",
        ]
        if done:
            first, last = self.solutions[0].energy, self.solutions[-1].energy
            lines[-1] += f", from {first:.6g} after the first step to {last:.6g}"
            gaps = self.gaps
            lines.append(
                "  stationary steps, with no bound"
                if gaps is None
                else f"  largest certified gap {gaps.max():.2e}"
            )
            if has_exits(problem.domain):
                left = problem.initial.total_mass - self.states[-1].total_mass
                lines.append(f"  evacuated {left:.6g}" + ", which is everybody" * self.is_empty)
            lines += [f"  {caveat}" for caveat in [self.solutions[-1].caveat] if caveat]
        return "\n".join(lines)
