"""Points of equal mass, from a density's samples: cut it into slabs, those into strips, and those
into particles, each of which sits at the centroid of its part.
"""

from __future__ import annotations

import itertools

import numpy as np

from cvxjko._validate import Floats
from cvxjko.geometry.numerics.arrays import root


def in_strips(centers: Floats, weights: Floats, pitch: Floats, count: int) -> Floats:
    """`count` points, for the `weights` of some samples of a lattice with this `pitch`."""
    origin = centers[0]
    centers, weights = centers - origin, weights * count / weights.sum()
    levels, places = zip(*(np.unique(axis, return_inverse=True) for axis in centers.T), strict=True)
    table = np.zeros([len(each) for each in levels])
    table[places] = weights
    return origin + _centroids(table, [], list(levels), pitch, count)


def _centroids(
    table: Floats, moments: list[Floats], levels: list[Floats], pitch: Floats, count: int
) -> Floats:
    """Cut a `table` of masses along its first axis. Its `moments` are in the axes already cut."""
    if table.ndim == 1:
        return _stacked(table, moments, levels[0], pitch[0], count)
    layer = np.arange(len(table)).repeat(table[0].size)
    masses, squares = (np.bincount(layer, each.ravel()) for each in (table, table**2))
    # In slabs, each of which is as thick as its particles are wide.
    densest = squares / np.maximum(masses, 1e-300)
    widths = root(densest * pitch[0] ** (table.ndim - 1) / pitch[1:].prod(), table.ndim)
    if table.ndim == 3:  # a sheet that is thinner than that holds one layer of wider particles
        extents = [(table.sum(axis=3 - k) ** 2).sum(axis=1) / pitch[k] for k in (1, 2)]
        widths = np.minimum(
            widths, np.sqrt(pitch[0] * np.minimum(*extents) / np.maximum(masses, 1e-300))
        )
    ends, reach = np.r_[0, np.cumsum(masses)], np.r_[0, np.cumsum(widths)]
    slabs = int(np.clip(round(reach[-1]), 1, count))
    cuts = np.unique(np.round(np.interp(np.linspace(0, reach[-1], slabs + 1), reach, ends)))

    def summed(factors: Floats, values: Floats) -> Floats:
        return (factors @ values.reshape(len(table), -1)).reshape(table.shape[1:])

    points = []
    for first, last in itertools.pairwise(cuts):
        left, right = (
            (np.clip(cut, ends[:-1], ends[1:]) - ends[:-1]) / np.maximum(np.diff(ends), 1e-300)
            for cut in (first, last)
        )
        shares, x = right - left, levels[0] + ((left + right) / 2 - 0.5) * pitch[0]
        own = [*(summed(shares, each) for each in moments), summed(shares * x, table)]
        points.append(
            _centroids(summed(shares, table), own, levels[1:], pitch[1:], round(last - first))
        )
    return np.vstack(points)


def _stacked(
    masses: Floats, moments: list[Floats], levels: Floats, height: float, count: int
) -> Floats:
    """The centroids of `count` equal parts of a strip, given its mass in each row of samples."""
    used = masses > 1e-14 * masses.sum()
    masses, levels = masses[used], levels[used]
    ends = np.r_[0, np.cumsum(masses)]
    cuts = np.linspace(0, ends[-1], count + 1)
    row = np.clip(np.searchsorted(ends, cuts) - 1, 0, len(masses) - 1)
    share = np.clip((cuts - ends[row]) / masses[row], 0, 1)
    across = [np.r_[0, np.cumsum(each[used])][row] + share * each[used][row] for each in moments]
    along = np.r_[0, np.cumsum(masses * levels)][row] + share * masses[row] * (
        levels[row] + (share - 1) * height / 2
    )
    return np.diff(np.stack([*across, along], axis=1), axis=0) / (ends[-1] / count)
