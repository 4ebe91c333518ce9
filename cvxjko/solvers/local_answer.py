"""The answer behind a `Solution`: φ and G, where the masses arrive, and the cells that hold them.

Light points are included, and all is local, so that no digit is lost.
"""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import cached_property

import numpy as np

from cvxjko._validate import Bools, Floats, frozen
from cvxjko.geometry.convex import as_convex
from cvxjko.geometry.diagram import Diagram
from cvxjko.geometry.exact_cells import exact_diagram
from cvxjko.geometry.numerics.arrays import norm
from cvxjko.geometry.ring import RingSearch
from cvxjko.geometry.sites import Sites
from cvxjko.geometry.spaces import RoomSpace, space_of
from cvxjko.model.energies.base import internal_terms, least_cap
from cvxjko.model.layout import layout_in
from cvxjko.model.measure import Measure
from cvxjko.model.step import Step, layout_of

_HAIR = 1e-5  # of a cell


class LocalAnswer(ABC):
    """A stored answer has to compute its pressures again. `cap` is what its true cells keep."""

    cap = math.inf
    linearized_volumes: Floats | None = None

    def __init__(
        self, step: Step, phi: Floats, positions: Floats, find_pressures: Callable[[], Floats]
    ) -> None:
        self.step, self.phi, self.positions = step, phi, positions
        self.find_pressures, self.space = find_pressures, space_of(step.domain)
        self.origin, self._shown = self.space.walls.origin, len(step.measure)

    @abstractmethod
    def take_from(self, solved: Diagram) -> None:
        """What is taken now saves building the solver's cells again, and keeping them."""

    @cached_property
    @abstractmethod
    def arrival(self) -> tuple[Floats, Bools]:
        """The users' points to which the masses go, and which of those are exits."""

    @cached_property
    @abstractmethod
    def diagram(self) -> Diagram:
        """The cells that hold the masses after the step."""

    @cached_property
    def sites(self) -> Sites:
        return layout_of(self.step).sites

    @cached_property
    def solved(self) -> Diagram:
        """The same cells but for rounding. Those of a flow's latest steps are still at hand."""
        return self.diagram

    @property
    def user_phi(self) -> Floats:
        return self.sites.to_user(self.phi)

    def _goals(self) -> Floats:
        goals = self.positions.copy()
        if self.step.offsets is not None:
            goals[: self._shown] -= self.step.offsets
        return goals


class ExactAnswer(LocalAnswer):
    @property
    def cap(self) -> float:  # type: ignore[override]
        return least_cap(internal_terms(self.step.energy))

    def take_from(self, solved: Diagram) -> None:
        self.sites, self.arrival = solved.sites, self._arrival_in(solved)
        if self.step.offsets is not None:
            self.solved = solved

    @cached_property
    def arrival(self) -> tuple[Floats, Bools]:
        return self._arrival_in(self.diagram)

    def _arrival_in(self, cells: Diagram) -> tuple[Floats, Bools]:
        """Each in its exact cell. Those that meet on a shared facet are drawn a hair inwards."""
        positions, walls = as_convex(cells).project(self._goals()), self.space.walls
        inwards = cells.centroids - positions
        distances = np.maximum(norm(inwards), 1e-300)
        hairs = _HAIR * np.minimum(distances, np.median(cells.roots))
        crowded = walls.tree(positions).query(positions, k=2)[0][:, 1] < hairs
        positions += (crowded * hairs / distances)[:, None] * inwards
        return walls.wrapped(positions[: self._shown] + self.origin), np.zeros(self._shown, bool)

    @cached_property
    def diagram(self) -> Diagram:
        # Built afresh, not taken from the solver, so that a stored answer gives the same bits.
        return exact_diagram(self.sites, self.phi)


class LinearizedAnswer(LocalAnswer):
    """Its volumes belong to no cells. The true ones are the Voronoi cells of the arrivals."""

    def take_from(self, solved: Diagram) -> None:
        self.sites = solved.sites
        self.linearized_volumes = frozen(solved.volumes[: self._shown].copy())

    @cached_property
    def linearized_volumes(self) -> Floats:  # type: ignore[override]
        return frozen(layout_of(self.step).cells_at(self.phi).volumes[: self._shown])

    @cached_property
    def arrival(self) -> tuple[Floats, Bools]:
        starts = self.step.measure.points - self.origin
        ends, exited = self.space.walked(starts, self._goals()[: self._shown])
        return ends + self.origin, exited

    @cached_property
    def diagram(self) -> Diagram:
        (points, exited), step = self.arrival, self.step
        present = ~exited
        if step.light_points is not None and present.any():
            layout = layout_in(self.space, Measure(points[present], step.measure.masses[present]))
            at_rest = step.measure.points + (0 if step.offsets is None else step.offsets)
            is_pushed = step.targets is not None and not np.array_equal(step.targets, at_rest)
            light = layout.ghosts(self.searched(layout.ring_search(step.energy, is_pushed)))
            if light is not None:
                points = np.r_[points, light.points]
                present = np.r_[present, np.ones(len(light), dtype=bool)]
        return self.space.voronoi(points, present)

    def searched(self, search: RingSearch) -> RingSearch:
        """A stored step has the search of the release that wrote it."""
        return search


def local_answer(
    step: Step,
    phi: Floats,
    positions: Floats,
    find_pressures: Callable[[], Floats],
    solved: Diagram | None = None,
) -> LocalAnswer:
    """A fresh answer has the `solved` cells at hand."""
    kind = LinearizedAnswer if isinstance(space_of(step.domain), RoomSpace) else ExactAnswer
    answer = kind(step, phi, positions, find_pressures)
    if solved is not None:
        answer.take_from(solved)
    return answer
