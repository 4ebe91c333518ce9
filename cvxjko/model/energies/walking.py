"""The distance to an exit or a target, by the shortest way round the walls."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from cvxjko import _validate as check
from cvxjko._validate import Floats
from cvxjko.errors import InputError
from cvxjko.geometry.domain import Domain
from cvxjko.geometry.notations import place
from cvxjko.geometry.rooms.paths import Paths
from cvxjko.geometry.rooms.room import Room, listed_shapes, plan_of, require_inside
from cvxjko.geometry.walls import PolygonWalls, Walls
from cvxjko.model.energies.explicit import ExplicitTerm
from cvxjko.model.energies.forces import Force, WalkingForce

_DOORPOST = 0.01  # of an exit: whoever aimed at its very end could graze it, to and fro, for ever


@dataclass(frozen=True, eq=False)
class _Routes:
    """The ways to some `targets` in a `room`. With no targets, they lead to its exits."""

    room: Room
    targets: tuple[Any, ...] | None

    def goals(self) -> list[Any]:
        plan = plan_of(self.room)
        if self.targets is None:
            return plan.exit_shapes
        return [part for each in self.targets for part in plan.reachable(each, "the target")]

    @cached_property
    def paths(self) -> Paths:
        return Paths(plan_of(self.room), self.goals())


def _checked_routes(room: Room | Domain, targets: Any) -> _Routes:
    routes = _Routes(
        Room(room) if isinstance(room, Domain) else check.instance(room, "room", Room),
        None if targets is None else tuple(listed_shapes(targets, "targets")),
    )
    if not routes.goals():
        raise InputError(
            "there is nowhere to walk to: give the room exits, or give WalkingDistance targets"
        )
    return routes


class WalkingDistance(ExplicitTerm):
    """The potential D(x): the length of the shortest path in a room to the nearest exit.

    People walk down it. It is not convex, so only a flow takes it.

    Parameters
    ----------
    room : Room or Domain
        The floor plan.
    targets : sequence, optional
        Points, or lines and polygons as in `Room`, to walk to in place of the exits. Nobody leaves
        there.
    weight : float, default 1
        The walking speed.

    Raises
    ------
    InputError
        If there is nowhere to walk to, or if a target is not in the room.

    Examples
    --------
    >>> import cvxjko as jko
    >>> room = jko.Room([(0, 0), (6, 0), (6, 4), (3, 4), (3, 8), (0, 8)])
    >>> jko.WalkingDistance(room, targets=[(0, 8)]).value([(6, 0), (6, 4)])
    array([10.,  8.])
    """

    def __init__(self, room: Room | Domain, targets: Any = None, weight: float = 1) -> None:
        super().__init__(weight)
        self._routes = _checked_routes(room, targets)

    @property
    def room(self) -> Room:
        """The room whose walls the paths go round."""
        return self._routes.room

    @room.setter
    def room(self, room: Room | Domain) -> None:
        self._routes = _checked_routes(room, self.targets)

    @property
    def targets(self) -> tuple[Any, ...] | None:
        """The shapes to which the paths lead, or None for the room's exits."""
        return self._routes.targets

    @targets.setter
    def targets(self, targets: Any) -> None:
        self._routes = _checked_routes(self.room, targets)

    def _walk(self, points: ArrayLike, margin: float = 0) -> tuple[Floats, Floats]:
        points = check.array(points, "points", (None, 2))
        require_inside(self.room, points)
        local = points - plan_of(self.room).origin
        lengths, directions = self._routes.paths.from_points(local, margin)
        if not np.isfinite(lengths).all():
            raise InputError(
                f"no way is wide enough to walk from {place(points[lengths.argmax()])}"
            )
        return lengths, directions

    def value(self, points: ArrayLike) -> Floats:
        """The distance D, without the weight.

        Parameters
        ----------
        points : array_like, shape (K, 2)
            They must lie in the room.

        Returns
        -------
        ndarray, shape (K,)
        """
        return self._walk(points)[0]

    def gradient(self, points: ArrayLike) -> Floats:
        """∇D, which is a unit vector against the way to go, or zero where D is.

        Parameters
        ----------
        points : array_like, shape (K, 2)
            They must lie in the room.

        Returns
        -------
        ndarray, shape (K, 2)
        """
        return -self._walk(points)[1]

    def _velocities(self, points: Floats, tau: float) -> Floats:
        if self.targets is None:
            return self.weight * self._walk(points, _DOORPOST)[1]
        lengths, directions = self._walk(points)  # one walks through an exit, but stops at a target
        return np.minimum(self.weight, lengths / tau)[:, None] * directions

    def _force(self, walls: Walls) -> Force:
        if not isinstance(walls, PolygonWalls):
            raise InputError("WalkingDistance is for a room or a polygon with walls")
        return WalkingForce(self, self.value, self._velocities)

    def __repr__(self) -> str:
        goals = "the exits" if self.targets is None else f"{len(self.targets)} target(s)"
        return f"WalkingDistance(to {goals}, weight={self.weight!r})"
