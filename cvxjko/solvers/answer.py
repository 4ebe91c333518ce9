"""φ and G as solvers hold them, and where they take the masses."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property

import numpy as np

from cvxjko._validate import Bools, Floats, Ints, frozen
from cvxjko.geometry.cells import Cells
from cvxjko.geometry.diagram import Diagram
from cvxjko.geometry.locating import locate, locate_among
from cvxjko.geometry.openings import kept_apart
from cvxjko.geometry.rooms.cells import RoomCells
from cvxjko.geometry.rooms.linear_cells import LinearCells
from cvxjko.geometry.rooms.moves import walked
from cvxjko.geometry.rooms.room import Room, frame_of, plan_of
from cvxjko.geometry.sites import Sites
from cvxjko.model.measure import Measure
from cvxjko.model.step import Step, objective_of
from cvxjko.model.vacuum import light_ring_in


class LocalAnswer:
    """Light points are included, and all is local, so that no digit is lost.

    A stored answer has to compute its pressures again. A fresh one has the solver's `own` cells.
    """

    def __init__(
        self,
        step: Step,
        phi: Floats,
        positions: Floats,
        find_pressures: Callable[[], Floats],
        own: Diagram | None = None,
    ) -> None:
        self.step, self.phi, self.positions = step, phi, positions
        self.find_pressures, self.origin = find_pressures, frame_of(step.domain).origin
        if own is not None:
            self._keep(own)

    def _keep(self, own: Diagram) -> None:
        self.arrival = self._arrival(own)

    @property
    def sites(self) -> Sites:
        return objective_of(self.step).sites

    @property
    def user_phi(self) -> Floats:
        return self.sites.to_user(self.phi)

    @cached_property
    def diagram(self) -> Diagram:
        # Built afresh, not taken from the solver, so that a stored answer gives the same bits.
        return Diagram(self.sites, self.phi)

    @cached_property
    def arrival(self) -> tuple[Floats, Bools]:
        """The users' points to which the masses go, and which of those are exits."""
        return self._arrival(None)

    def _arrival(self, own: Diagram | None) -> tuple[Floats, Bools]:
        count = len(self.step.measure)
        points = kept_apart(own or self.diagram, self.positions)[:count] + self.origin
        return points, np.zeros(count, dtype=bool)

    @cached_property
    def linearized_areas(self) -> Floats | None:
        return None

    def cells_holding(self, local: Floats) -> Ints:
        return locate(self.diagram, local)

    def cells(self) -> Cells:
        return Cells(self.diagram, len(self.step.measure))


class RoomAnswer(LocalAnswer):
    """The program's areas belong to no polygons. Its cells are those of the points that moved."""

    @property
    def _room(self) -> Room:
        assert isinstance(self.step.domain, Room)
        return self.step.domain

    def _arrival(self, own: Diagram | None) -> tuple[Floats, Bools]:
        starts = self.step.measure.points - self.origin
        ends, leaving = walked(plan_of(self._room), starts, self.positions[: len(starts)])
        return ends + self.origin, leaving

    def _keep(self, own: Diagram) -> None:
        self.linearized_areas = frozen(own.areas[: len(self.step.measure)].copy())

    @cached_property
    def linearized_areas(self) -> Floats:
        return frozen(objective_of(self.step).cells_at(self.phi).areas[: len(self.step.measure)])

    @cached_property
    def diagram(self) -> LinearCells:
        (points, leaving), step, plan = self.arrival, self.step, plan_of(self._room)
        light = np.empty((0, 2))
        if leaving.all():
            light = plan.triangles[:1].mean(axis=1) + self.origin
        elif step.light_points is not None:
            staying = Measure(points[~leaving], step.measure.masses[~leaving])
            ring = light_ring_in(self._room, staying, step.energy, step.targets is not None)
            light = light if ring is None else ring.points
        present = np.r_[~leaving, np.ones(len(light), dtype=bool)]
        return LinearCells(plan, np.r_[points, light], present=present)

    def cells_holding(self, local: Floats) -> Ints:
        return locate_among(self.diagram.pieces, local)

    def cells(self) -> Cells:
        return RoomCells(self._room, self.diagram, len(self.step.measure))


def answer_to(
    step: Step,
    phi: Floats,
    positions: Floats,
    find_pressures: Callable[[], Floats],
    own: Diagram | None = None,
) -> LocalAnswer:
    kind = RoomAnswer if isinstance(step.domain, Room) else LocalAnswer
    return kind(step, phi, positions, find_pressures, own)
