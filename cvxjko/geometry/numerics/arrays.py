"""Row-wise operations on (K, 2) arrays, and on ragged lists stored flat."""

from __future__ import annotations

import numpy as np

from cvxjko._validate import Floats, Ints


def dot(a: Floats, b: Floats) -> Floats:
    return a[..., 0] * b[..., 0] + a[..., 1] * b[..., 1]


def cross(a: Floats, b: Floats) -> Floats:
    return a[..., 0] * b[..., 1] - a[..., 1] * b[..., 0]


def norm(a: Floats) -> Floats:
    return np.sqrt(dot(a, a))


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
    """Of symmetric 2 × 2 blocks."""
    spread = np.hypot((blocks[:, 0, 0] - blocks[:, 1, 1]) / 2, blocks[:, 0, 1])
    return (blocks[:, 0, 0] + blocks[:, 1, 1]) / 2 + spread


def principal_axes(blocks: Floats) -> Floats:
    """The eigenvectors of symmetric 2 × 2 blocks, shape (2, N, 2)."""
    angle = np.arctan2(2 * blocks[:, 0, 1], blocks[:, 0, 0] - blocks[:, 1, 1]) / 2
    first = np.c_[np.cos(angle), np.sin(angle)]
    return np.stack([first, turn_left(first)])
