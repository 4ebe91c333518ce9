"""Points that share a sampled mass equally."""

from __future__ import annotations

import itertools
import math

import numpy as np
import shapely
from scipy import ndimage
from scipy.spatial import KDTree

from cvxjko._validate import Floats, Ints
from cvxjko.geometry.rooms.room import Region, Room


def on_support(
    centers: Floats, weights: Floats, pitch: Floats, count: int, domain: Region
) -> Floats:
    """Equal shares of a square array of samples, with no point in a hole or between two pieces."""
    side, support = math.isqrt(len(centers)), weights > 0
    piece = ndimage.label(support.reshape(side, side), np.ones((3, 3)))[0].ravel()[support]
    held, masses = centers[support], weights[support]
    counts = np.diff(np.round(np.cumsum(np.bincount(piece, masses)) * count / masses.sum()))
    points = np.concatenate(
        [
            in_strips(held[own], masses[own], pitch, int(counts[label]))
            for label in np.flatnonzero(counts)
            for own in [piece == label + 1]
        ]
    )
    if len(lost := astray(points, centers, weights, pitch)):
        nearest = held[KDTree(held).query(points[lost])[1]]
        # A part of the way is left, so that no two share a sample.
        offsets = points[lost] - nearest
        points[lost] = nearest + 0.3 * pitch * offsets / np.abs(offsets).max(axis=1, keepdims=True)
    return _out_of_walls(points, domain) if isinstance(domain, Room) else points


def _out_of_walls(points: Floats, room: Room) -> Floats:
    """A wall may be too thin for the samples. A point in one goes as far out as it was in."""
    walled = np.flatnonzero(~room.contains(points))
    ways = shapely.shortest_line(shapely.points(points[walled]), room.polygon())
    inside, face = shapely.get_coordinates(ways).reshape(-1, 2, 2).transpose(1, 0, 2)
    points[walled] = np.where(room.contains(2 * face - inside)[:, None], 2 * face - inside, face)
    return points


def astray(points: Floats, centers: Floats, weights: Floats, pitch: Floats) -> Ints:
    """The points that lie where the samples have no mass."""
    side = math.isqrt(len(centers))
    column, row = np.clip(np.round((points - centers[0]) / pitch).astype(int), 0, side - 1).T
    return np.flatnonzero(weights[column * side + row] == 0)


def in_strips(centers: Floats, weights: Floats, pitch: Floats, count: int) -> Floats:
    """Cut the mass into strips of whole particles, then into particles, at their centroids."""
    origin = centers[0]
    centers, weights = centers - origin, weights * count / weights.sum()
    # Samples come sorted by x. A strip is as wide as its particles are tall.
    columns, column = np.unique(centers[:, 0], return_inverse=True)
    masses = np.bincount(column, weights)
    widths = np.sqrt(np.bincount(column, weights**2) / masses * pitch[0] / pitch[1])  # in strips
    ends, reach = np.r_[0, np.cumsum(masses)], np.r_[0, np.cumsum(widths)]
    strips = int(np.clip(round(reach[-1]), 1, count))
    cuts = np.unique(np.round(np.interp(np.linspace(0, reach[-1], strips + 1), reach, ends)))
    levels, row = np.unique(centers[:, 1], return_inverse=True)
    table = np.zeros((len(columns), len(levels)))
    table[column, row] = weights
    points = []
    for first, last in itertools.pairwise(cuts):
        left, right = (
            (np.clip(cut, ends[:-1], ends[1:]) - ends[:-1]) / np.maximum(np.diff(ends), 1e-300)
            for cut in (first, last)
        )
        x = columns + ((left + right) / 2 - 0.5) * pitch[0]
        shares = right - left
        strip = shares @ table, (shares * x) @ table
        points.append(_stacked(*strip, levels, pitch[1], round(last - first)))
    return origin + np.vstack(points)


def _stacked(
    masses: Floats, x_moments: Floats, levels: Floats, height: float, count: int
) -> Floats:
    """The centroids of `count` equal parts of a strip, given its mass in each row of samples."""
    used = masses > 1e-14 * masses.sum()
    masses, x_moments, levels = masses[used], x_moments[used], levels[used]
    ends = np.r_[0, np.cumsum(masses)]
    cuts = np.linspace(0, ends[-1], count + 1)
    row = np.clip(np.searchsorted(ends, cuts) - 1, 0, len(masses) - 1)
    share = np.clip((cuts - ends[row]) / masses[row], 0, 1)
    x = np.r_[0, np.cumsum(x_moments)][row] + share * x_moments[row]
    y = np.r_[0, np.cumsum(masses * levels)][row] + share * masses[row] * (
        levels[row] + (share - 1) * height / 2
    )
    return np.diff(np.c_[x, y], axis=0) / (ends[-1] / count)
