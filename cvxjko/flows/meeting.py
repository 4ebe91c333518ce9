"""Particles that have met. With no pressure to part them they go on together, as one point."""

from __future__ import annotations

import numpy as np

from cvxjko._validate import Floats, Ints, first_occurrences
from cvxjko.geometry.numerics.arrays import sum_by
from cvxjko.geometry.numerics.matrices import components
from cvxjko.geometry.walls import Walls


class Groups:
    """Particles whose `places` a chain of links under `reach` joins. `of` is each point's group."""

    def __init__(self, masses: Floats, places: Floats, reach: float, walls: Walls) -> None:
        self._shares, self.of, self._walls = masses, _components(places, reach, walls), walls
        self.count = int(self.of.max()) + 1
        self.masses: Floats = np.bincount(self.of, masses)
        self._leaders = np.unique(self.of, return_index=True)[1]
        self._offsets = walls.nearest_image(places - self.centers(places)[self.of])

    def means(self, values: Floats) -> Floats:
        """Over each group, by mass. That of a lone point is its own value, to the last bit."""
        first = values[self._leaders]
        moments = sum_by(self.of, self._shares[:, None] * (values - first[self.of]), self.count)
        return first + moments / self.masses[:, None]

    def centers(self, places: Floats, points: Floats | None = None) -> Floats:
        """The same for places, of groups whose `points` may lie on both sides of a seam."""
        points = places if points is None else points
        return self.means(places - self._walls.turns(points - points[self._leaders[self.of]]))

    def members_about(self, centers: Floats) -> Floats:
        """Each point where its group has gone, and half as far from it as before."""
        points, walls = centers[self.of], self._walls
        return parted(walls.wrapped(points + walls.confined(points, self._offsets / 2)), walls)


def parted(points: Floats, walls: Walls) -> Floats:
    """The points, with any that coincide a few bits apart: measures and forces need that."""
    points, hair = points.copy(), 4 * np.spacing(np.abs(walls.origin).max() + walls.radius)
    while len(twins := np.flatnonzero(first_occurrences(points) != np.arange(len(points)))):
        points[twins, 0] += hair * (1 + np.arange(len(twins)))
    return points


def _components(points: Floats, reach: float, walls: Walls) -> Ints:
    """In the order of their first points. Points that share a tile of that size join at once."""
    if not reach:
        return np.arange(len(points))
    tile = first_occurrences(np.floor((points - points[0]) / reach))
    heads = np.flatnonzero(tile == np.arange(len(points)))
    near = heads[walls.tree(points[heads]).query_pairs(reach, output_type="ndarray")]
    if len(heads) == len(points) and not len(near):
        return heads
    links = np.r_[np.arange(len(points)), near[:, 0]], np.r_[tile, near[:, 1]]
    return components(*links, len(points))
