"""How a region lies on the page: a floor as it is, a torus wrapped, space in a slice."""

from __future__ import annotations

import itertools
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import shapely
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection, PolyCollection
from matplotlib.patches import PathPatch

from cvxjko import _validate as check
from cvxjko._validate import Bools, Floats, Ints
from cvxjko.errors import InputError
from cvxjko.geometry.diagram import Diagram
from cvxjko.geometry.domain import AXES, Domain
from cvxjko.geometry.exact_cells import exact_diagram, sites_in
from cvxjko.geometry.numerics.arrays import run_starts, sum_by
from cvxjko.geometry.polygons.edges import PlanarDiagram
from cvxjko.geometry.polyhedra.diagram import PolyhedronDiagram
from cvxjko.geometry.rooms.room import Room, plan_of
from cvxjko.geometry.spaces import Region, space_of
from cvxjko.plotting import canvas

Plane = tuple[str, float]
_NUDGE = 1e-7  # of the domain: a slice must not lie in the faces of a grid's cells


class Patches(NamedTuple):
    """Convex polygons, each in one `cell`. A corner is of a `patch`, and they follow in turn.

    It is `drawn` at a place on the page, and lies at a `local` position in its cell.
    """

    cell: Ints
    patch: Ints
    drawn: Floats
    local: Floats

    def collection(self, **style: Any) -> PolyCollection:
        return PolyCollection(np.split(self.drawn, run_starts(self.patch))[1:], **style)


class View:
    """In space it shows a `plane`; by default, that of z which halves the `masses` of `points`."""

    def __init__(
        self,
        region: Region,
        plane: Any = None,
        points: Floats | None = None,
        masses: Floats | None = None,
    ) -> None:
        self.region, self._walls = region, space_of(region).walls
        self._axes, self._cut, self._level = [0, 1], -1, 0.0
        if region.dimension == 3:
            self._cut, self._level = self._checked(plane or ("z", self._middle(points, masses)))
            self._axes = [axis for axis in range(3) if axis != self._cut]
        elif plane is not None:
            raise InputError("plane is for slices of a domain in space")

    def _middle(self, points: Floats | None, masses: Floats | None) -> float:
        low, high = self.region.bounds[2::3]
        if points is None:
            return (low + high) / 2
        heights = self._walls.wrapped(points)[:, 2]
        median = np.quantile(heights, 0.5, weights=masses, method="inverted_cdf")
        digits = 2 - int(np.log10(high - low) // 1)
        return float(
            np.clip(
                round(float(median), digits), 0.95 * low + 0.05 * high, 0.05 * low + 0.95 * high
            )
        )

    def _checked(self, plane: Any) -> tuple[int, float]:
        if not isinstance(plane, tuple | list) or len(plane) != 2:
            raise InputError(
                f'plane must be an axis and a place, such as ("z", 0.5), not {plane!r}'
            )
        axis = AXES.index(check.choice(plane[0], "the plane's axis", AXES))
        level, (low, high) = (
            check.number(plane[1], "the plane's place"),
            self.region.bounds[axis::3],
        )
        if not low <= level <= high:
            raise InputError(
                f"the plane must meet the domain: {plane[0]} runs from {low:g} to {high:g}"
            )
        return axis, level

    def flat(self, points: Floats) -> Floats:
        """Users' points on the page. In space they are seen across the plane."""
        return self._walls.wrapped(points)[:, self._axes]

    def arrows(self, moves: Floats) -> Floats:
        return moves[:, self._axes]

    @cached_property
    def floor(self) -> shapely.Polygon:
        if self._cut < 0:
            return self.region.polygon()
        walled = Domain(self.region.vertices)
        whole = exact_diagram(sites_in(walled, walled.vertices[:1]))
        return shapely.Polygon(self._sliced(whole, 0).drawn)

    @property
    def corners(self) -> Floats:
        """Points that a frame must hold."""
        return self.region.vertices if self._cut < 0 else shapely.get_coordinates(self.floor)

    def floor_patch(self, **style: Any) -> PathPatch:
        return PathPatch(canvas.path_of(self.floor), **style)

    def outline(self, ax: Axes, color: str = canvas.INK, width: float = 0.9) -> None:
        """The walls, a room's exits, and dashes where a box wraps round."""
        region, periodic = self.region, self._walls.periodic[self._axes]
        if periodic.any():
            ring = shapely.get_coordinates(self.floor)
            sides = np.stack([ring[:-1], ring[1:]], axis=1)
            is_seam = periodic[np.ptp(sides, axis=1).argmin(axis=1)]
            dashes = ["--" if each else "-" for each in is_seam]
            lines = LineCollection(list(sides), color=color, lw=width, linestyles=dashes, zorder=2)
            ax.add_collection(lines, autolim=False)
        else:
            ax.add_patch(self.floor_patch(fill=False, edgecolor=color, linewidth=width, zorder=2))
        if self._cut >= 0:
            across, up, cut = (AXES[axis] for axis in (*self._axes, self._cut))
            ax.set(xlabel=f"{across}, at {cut} = {self._level + 0:.4g}", ylabel=up)
        if isinstance(region, Room):  # or a thin wall would be lost on a dark floor
            ax.add_patch(self.floor_patch(fill=False, ec="white", lw=width + 1.1, zorder=1.9))
        if isinstance(region, Room) and region.exits:
            exits = plan_of(region).exits.ends + plan_of(region).origin
            ax.add_collection(
                LineCollection(list(exits), color=canvas.GREEN, lw=3.5, zorder=2.5), False
            )

    def add(self, ax: Axes, artist: Any) -> None:
        """Draw a collection. Where cells wrap round, what lies beyond the box is hidden."""
        if artist.axes is None:
            ax.add_collection(artist, autolim=False)
        if self._walls.is_periodic:
            artist.set_clip_path(canvas.path_of(self.floor), ax.transData)

    def patches(self, diagram: Diagram, count: int) -> Patches:
        """The first `count` cells, with every image of them that shows."""
        sites = diagram.sites
        if self._cut < 0:
            assert isinstance(diagram, PlanarDiagram)
            (patch, _, local), cell = diagram.pieces
            found = Patches(cell, patch, local + self._walls.origin, local)
        else:
            found = self._sliced(diagram, self._walls.periods[self._cut])
        shown = found.cell < count
        if not self._walls.is_periodic:
            return _copies(found, [(shown, np.zeros(2))])
        wraps = self._walls.turns(sites.local)[found.cell[found.patch]][:, self._axes]
        found, bounds = (
            found._replace(drawn=found.drawn - wraps),
            np.reshape(self.floor.bounds, (2, 2)),
        )
        starts, copies = run_starts(found.patch), []
        lows, highs = np.full((2, len(shown), 2), np.nan)
        lows[found.patch[starts]] = np.minimum.reduceat(found.drawn, starts)
        highs[found.patch[starts]] = np.maximum.reduceat(found.drawn, starts)
        for move in set(itertools.product(*[(-p, 0, p) for p in self._walls.periods[self._axes]])):
            meets = ((lows + move < bounds[1]) & (highs + move > bounds[0])).all(axis=1)
            copies.append((shown & meets, np.array(move)))
        return _copies(found, copies)

    def _sliced(self, diagram: Diagram, period: float) -> Patches:
        """A cell is at most one period long, so it meets at most one image of the plane."""
        assert isinstance(diagram, PolyhedronDiagram)
        (owner, ends), cut, walls = diagram.edges(), self._cut, self._walls
        level = self._level - walls.origin[cut]
        level += _NUDGE * (walls.middle[cut] - level + walls.clear_radius / 2)
        heights = ends[:, :, cut] - level
        if period:
            heights -= period * np.round((diagram.sites.local[owner, cut, None] - level) / period)
        crossing = np.flatnonzero((heights[:, 0] < 0) != (heights[:, 1] < 0))
        (first, second), ends = heights[crossing].T, ends[crossing]
        local = ends[:, 0] + (first / (first - second))[:, None] * (ends[:, 1] - ends[:, 0])
        cell, patch = np.unique(owner[crossing], return_inverse=True)
        drawn = (local + walls.origin)[:, self._axes]
        spokes = drawn - (sum_by(patch, drawn, len(cell)) / np.bincount(patch)[:, None])[patch]
        order = np.lexsort((np.arctan2(spokes[:, 1], spokes[:, 0]), patch))
        return Patches(cell, patch[order], drawn[order], local[order])


def shadow_of(region: Region) -> Region:
    """What a domain in space covers, seen along z."""
    if region.dimension == 2:
        return region
    hull = shapely.convex_hull(shapely.multipoints(region.vertices[:, :2]))
    return Domain(hull, region.periodic[:2])


def _copies(patches: Patches, copies: list[tuple[Bools, Floats]]) -> Patches:
    """For each entry, the chosen patches, moved on the page."""
    parts, count = [], 0
    for chosen, move in copies:
        kept = chosen[patches.patch]
        numbers = count + np.cumsum(chosen)[patches.patch[kept]] - 1
        parts.append(
            (patches.cell[chosen], numbers, patches.drawn[kept] + move, patches.local[kept])
        )
        count += int(chosen.sum())
    return Patches(*map(np.concatenate, zip(*parts, strict=True)))
