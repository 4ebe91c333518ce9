"""Cells in a box that wraps round along some axes.

There φ − |p|²/2 is periodic, so each image of a point has a φ that is affine in the point's own,
and the paper's theorem carries over. A cell lies around its own point, wherever that is, and may
reach past the box. It can border several images of one neighbour, and its own image too.

No cell reaches further than half a period from its point, so only the images in the adjoining boxes
matter. Image k ≥ 1 of point q has the label k N + q + the number of walls. The cells are built as
those of a *cover*: the points and enough of their images, in a larger box with walls.
"""

from __future__ import annotations

import itertools
from collections.abc import Callable
from functools import cached_property
from typing import Any, NamedTuple, Protocol, TypeVar

import numpy as np

from cvxjko._validate import Bools, Floats, Ints
from cvxjko.geometry.domain import Domain, box_of
from cvxjko.geometry.numerics.arrays import dot, norm, rows, run_starts
from cvxjko.geometry.sites import HalfSpaces, Sites

_MARGIN = 3.2  # spacings: the images this near to the box nearly always suffice
_WIDER = 2.2  # periods: the cover's box, which holds every cell with room to spare


class PeriodicSites(Sites):
    """`homes` are the local points brought into the box, less the whole periods `wraps`."""

    def __init__(self, points: Floats, domain: Domain, anchor: int = 0) -> None:
        super().__init__(points, domain, anchor)
        walls = self.walls
        self.wraps: Floats = walls.turns(self.local)
        self.homes: Floats = self.local - self.wraps
        choices = [(0, -1, 1) if wraps else (0,) for wraps in walls.periodic]
        self.shifts: Ints = np.array(list(itertools.product(*choices)))  # in periods
        self.first_image, self.labels = (
            self.labels,
            self.labels + (len(self.shifts) - 1) * self.count,
        )
        self.largest_support = float(norm(self.wraps).max()) + 5 * walls.radius

    @cached_property
    def basis_ranges(self) -> Floats:
        distances = norm(self.walls.nearest_image(self.coordinates @ self.points))
        return distances * (distances + 2 * self.walls.radius)

    def _decoded(self, label: Ints) -> tuple[Ints, Ints, Bools]:
        """Each label's point and its row of `shifts`; and the walls' labels, which have neither."""
        is_wall = (label >= self.count) & (label < self.first_image)
        among_points = np.where(label < self.count, label, label - len(self.walls.normals))
        shift, point = np.divmod(among_points * ~is_wall, self.count)
        return point, shift, is_wall

    def image_labels(self, point: Ints, shift: Ints) -> Ints:
        return shift * self.count + point + (shift > 0) * len(self.walls.normals)

    def images(self, point: Ints, shift: Ints) -> tuple[Floats, Floats]:
        """The local positions of some images, and how much higher their φ is than their points'."""
        moves = self.shifts[shift] * self.walls.periods
        total = moves - rows(self.wraps, point)
        return rows(self.homes, point) + moves, dot(total, rows(self.local, point) + total / 2)

    def half_spaces(self, owner: Ints, label: Ints) -> HalfSpaces:
        other, shift, is_wall = self._decoded(label)
        other[is_wall], wall = owner[is_wall], label[is_wall] - self.count
        (here, low), (there, high) = self.images(owner, 0 * shift), self.images(other, shift)
        normal = there - here
        normal[is_wall] = rows(self.walls.normals, wall)
        rate = 1 / norm(normal)
        normal *= rate[:, None]
        rate[is_wall] = 0
        constant = rate * (high - low) + dot(normal, rows(self.wraps, owner))
        constant[is_wall] = self.walls.supports[wall]
        return HalfSpaces(self, owner, label, other, normal, rate, constant)

    def excesses(self, phi: Floats, owners: Ints, positions: Floats) -> Floats:
        row, label = np.indices((len(owners), self.labels)).reshape(2, -1)
        used = np.flatnonzero(owners[row] != label)
        planes, excesses = self.half_spaces(owners[row[used]], label[used]), np.zeros(len(row))
        excesses[used] = dot(planes.normal, rows(positions, row[used])) - planes.supports(phi)
        return excesses.reshape(len(owners), self.labels)

    def rises(self, phi: Floats, points: Ints, owners: Ints, positions: Floats) -> Floats:
        """Those of the nearest images, as differences of power distances."""
        heights, own = phi - self.voronoi_phi(), positions - rows(self.local, owners)
        offsets = self.walls.nearest_image(positions - self.local[points, None])
        return (dot(own, own) - dot(offsets, offsets)) / 2 + heights[owners] - heights[points, None]

    def beside(self, owners: Ints, positions: Floats) -> Floats:
        return positions - self.walls.turns(positions - self.local[owners])

    def labels_beside(self, points: Ints, positions: Floats) -> Ints:
        inside = self.walls.nearest_image(positions)
        return self.labels_of(points, np.sign(self.walls.turns(inside - self.homes[points])))

    def labels_of(self, points: Ints, shifts: Floats) -> Ints:
        digits = -shifts[:, self.walls.periodic].astype(np.intp) % 3  # `shifts` count 0, −1, 1
        return self.image_labels(points, digits @ 3 ** np.arange(digits.shape[1])[::-1])

    def enclosing_keys(self) -> Ints:
        """The walls and each point's own nearest images, which bound every cell whatever φ is."""
        own = np.arange(self.count)[:, None]
        images = self.image_labels(own, np.flatnonzero(np.abs(self.shifts).sum(axis=1) == 1))
        walls = np.arange(self.count, self.first_image) + 0 * own
        return (own * self.labels + np.c_[walls, images]).ravel()

    def keys_between(self, first: Ints, second: Ints) -> Ints:
        (owner, start, is_wall), (other, end, to_wall) = map(self._decoded, (first, second))
        steps = self.shifts[end] - self.shifts[start]
        label = np.where(to_wall, second, self.labels_of(other, steps))
        is_near = to_wall | (np.abs(steps) <= 1).all(axis=1)
        return (owner * self.labels + label)[~is_wall & is_near & (owner != label)]


class Cover:
    """The points of periodic sites and the images that are `held`, as `sites` within walls.

    `held` has a row for each shift. `labels` turns a label of the cover into one of the sites.
    """

    def __init__(self, periodic: PeriodicSites, held: Bools) -> None:
        self._periodic, self.held, walls = periodic, held, periodic.walls
        shift, self._point = np.nonzero(held)
        positions, self._lifts = periodic.images(self._point, shift)
        halves = np.ptp(walls.corners, axis=0) * np.where(walls.periodic, _WIDER, 1) / 2
        self.sites = Sites(positions, box_of(np.r_[-halves, halves]))
        alike = self.sites.walls.normals @ walls.normals.T > 0.5
        of_walls = periodic.count + alike @ np.arange(len(walls.normals))
        self.labels: Ints = np.r_[periodic.image_labels(self._point, shift), of_walls]

    def phi(self, phi: Floats) -> Floats:
        return phi[self._point] + self._lifts

    def own(self, owner: Ints, label: Ints, positions: Floats) -> tuple[Ints, Ints, Floats]:
        """Of some facets and a position on each, those of the points' own cells."""
        end = np.searchsorted(owner, self._periodic.count)
        moved = positions[:end] + rows(self._periodic.wraps, owner[:end])
        return owner[:end], self.labels[label[:end]], moved


class _Shapes(Protocol):
    def corners(self) -> tuple[Ints, Floats]:
        """The vertices of the cells, sorted by their cell."""


Shapes = TypeVar("Shapes", bound=_Shapes)


class _Hint(NamedTuple):
    cover: Cover
    inner: Any


def covered(
    sites: Sites, phi: Floats, build: Callable[[Sites, Floats, Any], tuple[Shapes, Any]], hint: Any
) -> tuple[Shapes, Cover | None, Any]:
    """The shapes that `build` gives, the cover that they are of, if any, and the next hint.

    `build` takes sites within walls, their φ and a hint, and returns its shapes and the next hint.
    """
    if not isinstance(sites, PeriodicSites):
        shapes, hint = build(sites, phi, hint)
        return shapes, None, hint
    spacing = (sites.domain.area / sites.count) ** (1 / sites.dimension)
    if hint is None:
        reach = sites.walls.periods / 2 + _MARGIN * spacing
        hint = _Hint(Cover(sites, _meeting(sites, sites.homes, sites.homes, -reach, reach)), None)
    cover, inner = hint
    while True:
        shapes, inner = build(cover.sites, cover.phi(phi), inner)
        lows, highs = _extents(sites, *shapes.corners())
        if not (_needed(sites, lows, highs, 1e-9 * spacing) & ~cover.held).any():
            return shapes, cover, _Hint(cover, inner)
        cover, inner = Cover(sites, cover.held | _needed(sites, lows, highs, spacing)), None


def _extents(sites: PeriodicSites, owner: Ints, corners: Floats) -> tuple[Floats, Floats]:
    """A box around each of the points' own cells. That of an empty cell meets nothing."""
    end = np.searchsorted(owner, sites.count)
    starts = run_starts(owner[:end])
    lows, highs = np.full(sites.homes.shape, np.inf), np.full(sites.homes.shape, -np.inf)
    if end:
        lows[owner[starts]] = np.minimum.reduceat(corners[:end], starts)
        highs[owner[starts]] = np.maximum.reduceat(corners[:end], starts)
    return lows, highs


def _needed(sites: PeriodicSites, lows: Floats, highs: Floats, spare: float) -> Bools:
    """The images that could still cut a cell, given boxes around the cells so far.

    A cell that lacks a neighbour is too large, and what it has too much belongs to an image. So
    only an image whose own cell meets one of the points' cells can be missing.
    """
    halves = np.where(sites.walls.periodic, sites.walls.periods / 2, np.inf)
    least, most = sites.homes - halves, sites.homes + halves
    inner_lows, inner_highs = np.maximum(lows, least), np.minimum(highs, most)
    union = inner_lows.min(axis=0) - spare, inner_highs.max(axis=0) + spare
    needed = _meeting(sites, inner_lows, inner_highs, *union)
    # A cell that reaches past half a period is cut by its own image.
    for row in np.flatnonzero(np.abs(sites.shifts).sum(axis=1) == 1):
        shift = sites.shifts[row]
        needed[row] |= (((shift > 0) & (highs > most)) | ((shift < 0) & (lows < least))).any(axis=1)
    return needed


def _meeting(sites: PeriodicSites, lows: Floats, highs: Floats, low: Floats, high: Floats) -> Bools:
    """The points themselves, and the images whose boxes meet that from `low` to `high`."""
    moves = (sites.shifts * sites.walls.periods)[:, None]
    overlaps = (lows <= high - moves) & (highs >= low - moves)
    meeting = np.asarray(overlaps[:, :, sites.walls.periodic].all(axis=2))
    meeting[0] = True
    return meeting
