"""Where cells live. Programs, bounds, solvers and flows know a domain or a room only as a `Space`.

A space builds the `Diagram`s of its points, moves particles within its walls, and says what it can
do. Code outside `geometry/` asks for such a capability, and never which kind of space it has.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import shapely

from cvxjko._validate import Bools, Floats, Ints
from cvxjko.errors import InputError
from cvxjko.geometry.cells import Cells
from cvxjko.geometry.diagram import Diagram
from cvxjko.geometry.domain import Domain, kind_of, walls_of
from cvxjko.geometry.exact_cells import exact_diagram, require_cells, require_dimension, sites_in
from cvxjko.geometry.ring import RingSearch, ring_around, thinned
from cvxjko.geometry.rooms.diagram import RoomCells, RoomDiagram
from cvxjko.geometry.rooms.moves import walked
from cvxjko.geometry.rooms.ring import ring_in_room
from cvxjko.geometry.rooms.room import Room, plan_of, require_inside
from cvxjko.geometry.sites import Sites
from cvxjko.geometry.walls import PolygonWalls, Walls

Region = Domain | Room


class Space(ABC):
    """`walls` are those of the convex domain itself, or of a box around the space.

    Local positions are measured from `walls.origin`. Points are in the user's coordinates, unless
    a method says otherwise.
    """

    name: str  # for messages
    rules: tuple[str, ...]  # the subgradient selections that its steps may have
    is_convex: bool
    has_exact_cones: bool  # whether its cells are a `ConicDiagram`
    has_pixels: bool  # whether a `Grid` can cover it
    has_proofs: bool  # whether the exact checker takes its steps
    has_exits = False

    def __init__(self, region: Region, walls: Walls) -> None:
        self.region, self.walls, self.volume = region, walls, region.area
        self.dimension = walls.dimension

    @abstractmethod
    def diagrams(self, points: Floats, anchor: int) -> tuple[Sites, Callable[[Floats], Diagram]]:
        """The sites of a step, and the function from a local φ to its cells.

        The sites are these points, and after them any massless ones that the step needs. The cells
        of a φ depend on no earlier ones.
        """

    @abstractmethod
    def voronoi(self, points: Floats, present: Bools | None = None) -> Diagram:
        """The Voronoi cells. In a space with exits, a point that is not `present` has none."""

    @abstractmethod
    def public_cells(self, diagram: Diagram, count: int) -> Cells:
        """The first `count` cells, as users see them."""

    @abstractmethod
    def vacuum_ring(self, voronoi: Diagram, search: RingSearch) -> tuple[Ints, Floats]:
        """Points one spacing beyond the particles that border empty space, and the row of each
        one's particle.
        """

    @abstractmethod
    def advected(self, points: Floats, moves: Floats) -> Floats:
        """Where explicit moves take the points. None of them reaches a wall or an exit."""

    def stopped(self, points: Floats, moves: Floats) -> Floats:
        """The same, but a move that ends inside the space is left whole, however near a wall."""
        return self.advected(points, moves)

    def walked(self, starts: Floats, goals: Floats, exits: bool = True) -> tuple[Floats, Bools]:
        """Where straight moves between local points of the space end, and which end at an exit."""
        return goals, np.zeros(len(goals), dtype=bool)

    def gaps_narrower_than(self, width: float) -> tuple[Floats, Floats]:
        """The middles and the widths of such passages and exits, from the narrowest on."""
        return np.empty((0, self.dimension)), np.empty(0)

    @abstractmethod
    def require_fit(self, points: Floats, name: str) -> None:
        """Refuse points that can have no cell. Those outside a convex space can."""

    def out_of_walls(self, points: Floats) -> Floats:
        """Sampled points, with any that fell into a thin wall moved out of it."""
        return points


class ConvexSpace(Space):
    """A `Domain` of any dimension, whose cells are exact."""

    is_convex = True

    def __init__(self, domain: Domain) -> None:
        super().__init__(domain, walls_of(domain))
        self._domain, self.name = domain, kind_of(domain)
        self.has_pixels = self.has_proofs = isinstance(self.walls, PolygonWalls)
        self.rules = ("free", "stencil", "steiner") if self.has_pixels else ("free", "stencil")
        self.has_exact_cones = domain.dimension < 3  # a volume in space is cubic in φ

    def diagrams(self, points: Floats, anchor: int) -> tuple[Sites, Callable[[Floats], Diagram]]:
        sites = sites_in(self._domain, points, anchor)
        return sites, partial(exact_diagram, sites)

    def voronoi(self, points: Floats, present: Bools | None = None) -> Diagram:
        return exact_diagram(sites_in(self._domain, points))

    def public_cells(self, diagram: Diagram, count: int) -> Cells:
        return Cells(diagram, count)

    def vacuum_ring(self, voronoi: Diagram, search: RingSearch) -> tuple[Ints, Floats]:
        ring, sites = ring_around(voronoi, search), voronoi.sites
        points = sites.centered[ring.owner] + ring.offsets
        kept = thinned(points, ring.spacing, self.walls)
        return ring.owner[kept], points[kept] + sites.middle

    def advected(self, points: Floats, moves: Floats) -> Floats:
        return points + self.walls.confined(points, moves)

    def stopped(self, points: Floats, moves: Floats) -> Floats:
        return self.walls.nearest(points + moves - self.walls.origin) + self.walls.origin

    def require_fit(self, points: Floats, name: str) -> None:
        require_cells(self._domain, points, name)


class RoomSpace(Space):
    """A step's volumes are linear in φ, and its sites end with ghost points beyond the exits."""

    name = "a room"
    rules = ("stencil",)
    is_convex = has_exact_cones = has_pixels = has_proofs = False

    def __init__(self, room: Room) -> None:
        self._room, self._plan = room, plan_of(room)
        super().__init__(room, walls_of(self._plan.box))
        self.has_exits = bool(room.exits)

    def diagrams(self, points: Floats, anchor: int) -> tuple[Sites, Callable[[Floats], Diagram]]:
        # How many ghost points there are is known only once the cells are.
        at_rest = RoomDiagram(self._plan, points, anchor, ghosts=True)
        return at_rest.sites, at_rest.at

    def voronoi(self, points: Floats, present: Bools | None = None) -> Diagram:
        if present is not None and not present.any():  # one more point takes the empty room
            points = np.r_[points, self._plan.triangles[:1].mean(axis=1) + self._plan.origin]
            present = np.r_[present, True]
        return RoomDiagram(self._plan, points, present=present)

    def public_cells(self, diagram: Diagram, count: int) -> Cells:
        assert isinstance(diagram, RoomDiagram)
        return RoomCells(self._room, diagram, count)

    def vacuum_ring(self, voronoi: Diagram, search: RingSearch) -> tuple[Ints, Floats]:
        assert isinstance(voronoi, RoomDiagram)
        ring = ring_in_room(voronoi, search)
        return ring.owner, voronoi.sites.points[ring.owner] + ring.offsets

    def advected(self, points: Floats, moves: Floats) -> Floats:
        local = points - self._plan.origin
        moved, arrived = walked(self._plan, local, local + moves)
        # They stop just short of an exit, where they still have cells. The step takes them out.
        moved[arrived] += 1e-3 * (local - moved)[arrived]
        return moved + self._plan.origin

    def walked(self, starts: Floats, goals: Floats, exits: bool = True) -> tuple[Floats, Bools]:
        return walked(self._plan, starts, goals, exits)

    def gaps_narrower_than(self, width: float) -> tuple[Floats, Floats]:
        passages, exits = self._plan.passages + self._plan.origin, list(self._room.exits)
        middles = np.r_[passages.mean(axis=1), shapely.get_coordinates(shapely.centroid(exits))]
        widths = np.r_[np.hypot(*(passages[:, 1] - passages[:, 0]).T), shapely.length(exits)]
        narrow = np.argsort(widths)[: np.count_nonzero(widths < width)]
        return middles[narrow], widths[narrow]

    def require_fit(self, points: Floats, name: str) -> None:
        require_dimension(points, name, 2, self.name)
        require_inside(self._room, points, name)

    def out_of_walls(self, points: Floats) -> Floats:
        """Each goes as far out as it was in."""
        room, points = self._room, points.copy()
        walled = np.flatnonzero(~room.contains(points))
        ways = shapely.shortest_line(shapely.points(points[walled]), room.polygon())
        inside, face = shapely.get_coordinates(ways).reshape(-1, 2, 2).transpose(1, 0, 2)
        mirrored = 2 * face - inside
        points[walled] = np.where(room.contains(mirrored)[:, None], mirrored, face)
        return points


def space_of(region: Any) -> Space:
    """The space of a user's domain or room."""
    if isinstance(region, Domain):
        return ConvexSpace(region)
    if isinstance(region, Room):
        return RoomSpace(region)
    raise InputError(f"domain must be a cvxjko.Domain or a Room, not {type(region).__name__}")
