"""What a step of a flow did, and what the next one needs to know of those before it."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

from cvxjko._validate import Ints
from cvxjko.model.grid_density import GridDensity
from cvxjko.model.measure import Measure, part_of
from cvxjko.solvers.solution import Solution

State = Measure | GridDensity


@dataclass(frozen=True, eq=False)
class Transition:
    """A step's `solution`, and the `state` from which the next step leaves.

    `parents` has, for each particle that `arrived`, its row in the solution's arrays. Pixels have
    none. If the state `is_redrawn`, its particles are new ones, and not those that arrived.

    `stiffness` is how fast the explicit forces changed from place to place, and `growth_rate` how
    fast the quickest mode grew that the implicit ones made unstable.
    """

    solution: Solution
    state: State
    parents: Ints | None = None
    is_redrawn: bool = False
    stiffness: float = 0.0
    growth_rate: float = 0.0

    @property
    def arrived(self) -> State:
        """The state before any resampling."""
        if not self.is_redrawn:
            return self.state
        return part_of(self.solution.pushforward(), ~self.solution.leaving)


class Past(NamedTuple):
    """The `start`, the number of steps that are `done`, and the `last` two of them at most.

    A step depends on this alone, so a resumed flow ends where an unbroken one does.
    """

    start: State
    done: int = 0
    last: tuple[Transition, ...] = ()

    @property
    def state(self) -> State:
        return self.last[-1].state if self.last else self.start

    @property
    def earlier(self) -> State:
        """The state before the last step."""
        return self.last[-2].state if len(self.last) > 1 else self.start

    @property
    def has_ended(self) -> bool:
        """Whether everybody has left the room."""
        return isinstance(self.state, Measure) and not len(self.state)

    def after(self, transition: Transition) -> Past:
        return Past(self.start, self.done + 1, (*self.last[-1:], transition))


def measure_of(state: State) -> Measure:
    return state if isinstance(state, Measure) else state.measure()
