"""Row-wise operations on (K, d) arrays, and on ragged lists stored flat."""

from __future__ import annotations

import math
from typing import TypeVar

import numpy as np

from cvxjko._validate import Floats, Ints

_Sizes = TypeVar("_Sizes", float, Floats)


def dot(a: Floats, b: Floats) -> Floats:
    total = a[..., 0] * b[..., 0]
    for axis in range(1, a.shape[-1]):
        total += a[..., axis] * b[..., axis]
    return total


def cross(a: Floats, b: Floats) -> Floats:
    return a[..., 0] * b[..., 1] - a[..., 1] * b[..., 0]


def norm(a: Floats) -> Floats:
    return np.sqrt(dot(a, a))


def root(volumes: _Sizes, dimension: int) -> _Sizes:
    """The side of a cube of each volume."""
    if dimension == 1:
        return 1.0 * volumes
    return np.sqrt(volumes) if dimension == 2 else np.cbrt(volumes)


def ball_volume(dimension: int) -> float:
    """Of the ball of radius 1."""
    return (2, math.pi, 4 * math.pi / 3)[dimension - 1]


def quadratic_rule(dimension: int) -> Floats:
    """Barycentric nodes of equal weight, which are exact for quadratics on a simplex."""
    middle = 1 / (dimension + 1)
    return middle + (np.eye(dimension + 1) - middle) / math.sqrt(dimension + 2)


def simplex_volumes(corners: Floats) -> Floats:
    """From (K, d + 1, d) corners."""
    sides = corners[:, 1:] - corners[:, :1]
    return np.abs(np.linalg.det(sides)) / math.factorial(corners.shape[-1])


def turn_left(a: Floats) -> Floats:
    return np.stack([-a[..., 1], a[..., 0]], axis=-1)


def rows(a: Floats, index: Ints) -> Floats:
    """a[index], several times faster."""
    return a.take(index, axis=0)


def sum_by(group: Ints, values: Floats, count: int) -> Floats:
    """The sum of the rows of `values` in each of `count` groups."""
    if values.ndim == 1:
        return np.bincount(group, values, count).astype(float, copy=False)
    columns = values.reshape(len(values), int(np.prod(values.shape[1:]))).T
    sums = np.stack([np.bincount(group, column, count) for column in columns], axis=-1)
    return sums.reshape(count, *values.shape[1:]).astype(float, copy=False)


def run_starts(group: Ints) -> Ints:
    """Where each run of equal values begins."""
    fresh = np.ones(len(group), dtype=bool)
    np.not_equal(group[1:], group[:-1], out=fresh[1:])
    return fresh.nonzero()[0]


def cyclic_next(group: Ints) -> Ints:
    """The next row in each run of equal values; the last row leads back to the first."""
    following = np.arange(1, len(group) + 1)
    if len(group):
        starts = run_starts(group)
        following[np.append(starts[1:], len(group)) - 1] = starts
    return following


def ranges(starts: Ints, counts: Ints) -> Ints:
    """The concatenation of arange(start, start + count)."""
    return np.repeat(starts - np.cumsum(counts) + counts, counts) + np.arange(counts.sum())


def least_by(group: Ints, values: Floats) -> Ints:
    """The row of the least value in each run of `group`."""
    starts = run_starts(group)
    least = np.repeat(np.minimum.reduceat(values, starts), np.diff(starts, append=len(group)))
    ties = np.flatnonzero(values == least)
    return ties[run_starts(group[ties])]


def distinct(keys: Ints) -> Ints:
    """np.unique, but quick on keys that are nearly sorted."""
    keys = np.sort(keys)
    return keys[np.diff(keys, prepend=-1) > 0]


def greatest_eigenvalues(blocks: Floats) -> Floats:
    """Of symmetric d × d blocks. In the plane a closed form is many times quicker."""
    if blocks.shape[1] != 2:
        return np.linalg.eigvalsh(blocks)[:, -1]
    spread = np.hypot((blocks[:, 0, 0] - blocks[:, 1, 1]) / 2, blocks[:, 0, 1])
    return (blocks[:, 0, 0] + blocks[:, 1, 1]) / 2 + spread


def principal_axes(blocks: Floats) -> Floats:
    """Their eigenvectors, shape (d, N, d)."""
    if blocks.shape[1] != 2:
        return np.linalg.eigh(blocks)[1].transpose(2, 0, 1)
    angle = np.arctan2(2 * blocks[:, 0, 1], blocks[:, 0, 0] - blocks[:, 1, 1]) / 2
    first = np.c_[np.cos(angle), np.sin(angle)]
    return np.stack([first, turn_left(first)])
