"""Many convex polygons at once, cut by half-planes."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from cvxjko._validate import Bools, Floats, Ints
from cvxjko.geometry.numerics.plane import cyclic_next, dot, least_by, rows, run_starts
from cvxjko.geometry.sites import Sites

ROUNDING = 2e-14  # of the domain's radius: a vertex this near a line is on it
_WALL_ROUNDS = 6


class Polygons(NamedTuple):
    """Edges, grouped by `owner` and counter-clockwise in each group. `start` is the first end."""

    owner: Ints
    label: Ints
    start: Floats

    def take(self, index: Ints) -> Polygons:
        return Polygons(self.owner[index], self.label[index], rows(self.start, index))

    def split(self, chosen: Bools) -> tuple[Polygons, Polygons]:
        """The polygons whose owner is chosen, and the others."""
        mask = chosen[self.owner]
        return self.take(np.flatnonzero(mask)), self.take(np.flatnonzero(~mask))


def joined(parts: list[Polygons]) -> Polygons:
    whole = Polygons(*(np.concatenate(field) for field in zip(*parts, strict=True)))
    return whole.take(np.argsort(whole.owner, kind="stable"))


def copies(owners: Ints, corners: Floats, labels: Ints) -> Polygons:
    """The same polygon for each owner."""
    times = len(owners)
    return Polygons(
        np.repeat(owners, len(labels)), np.tile(labels, times), np.tile(corners, (times, 1))
    )


def cut(polygons: Polygons, excess: Floats, label: Ints, tolerance: Floats | float) -> Polygons:
    """Cut each polygon by one line, given how far past it each vertex is (Sutherland-Hodgman)."""
    following = cyclic_next(polygons.owner)
    inside = excess <= tolerance
    crossing = inside != inside[following]
    source, is_new = np.nonzero(np.stack([inside, crossing], axis=1))
    result = polygons.take(source)
    new = np.flatnonzero(is_new)
    edge = source[new]
    share = np.clip(excess[edge] / (excess[edge] - excess[following[edge]]), 0, 1)
    result.start[new] += share[:, None] * (
        rows(polygons.start, following[edge]) - result.start[new]
    )
    result.label[new] = np.where(inside[edge], label[edge], polygons.label[edge])
    return result


def _cut_by_labels(polygons: Polygons, labels: Ints, sites: Sites, phi: Floats) -> Polygons:
    planes = sites.half_planes(polygons.owner, labels[polygons.owner])
    excess = dot(planes.normal, polygons.start) - planes.supports(phi)
    return cut(polygons, excess, planes.label, ROUNDING * sites.walls.radius)


def cut_by_pairs(
    polygons: Polygons, owner: Ints, label: Ints, sites: Sites, phi: Floats
) -> Polygons:
    """Cut each polygon by every half-plane listed for it. `owner` is sorted."""
    degree = np.bincount(owner, minlength=sites.count)
    first = np.cumsum(degree) - degree
    finished = []
    for turn in range(degree.max()):
        polygons, done = polygons.split(degree > turn)
        finished.append(done)
        labels = label[np.minimum(first + turn, len(label) - 1)]
        polygons = _cut_by_labels(polygons, labels, sites, phi)
    return joined([*finished, polygons])


def cut_by_walls(polygons: Polygons, sites: Sites, phi: Floats) -> Polygons:
    """Cut each polygon down to the domain."""
    walls = sites.walls
    finished: list[Polygons] = []
    for _ in range(_WALL_ROUNDS):
        # Most vertices are well inside, and need not be asked which wall they face.
        offsets = polygons.start - walls.middle
        far = np.flatnonzero(dot(offsets, offsets) > walls.clear_radius**2)
        wall, excess = walls.facing(rows(polygons.start, far))
        outside = np.flatnonzero(excess > ROUNDING * walls.radius)
        if not len(outside):
            return joined([*finished, polygons])
        owners = polygons.owner[far]
        worst = outside[least_by(owners[outside], -excess[outside])]
        labels = np.zeros(sites.count, dtype=np.intp)
        labels[owners[worst]] = sites.count + wall[worst]
        polygons, done = polygons.split(labels > 0)
        finished.append(done)
        polygons = _cut_by_labels(polygons, labels, sites, phi)
    # These cells meet many walls. It is quicker to cut the domain by their few neighbours.
    owners = polygons.owner[run_starts(polygons.owner)]
    whole = copies(owners, walls.corners, np.arange(sites.count, sites.labels))
    real = polygons.take(np.flatnonzero(polygons.label < sites.count))
    return joined([*finished, cut_by_pairs(whole, real.owner, real.label, sites, phi)])
