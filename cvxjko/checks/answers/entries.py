"""Areas, Jacobians and Hessians in whatever form users hold them, as lists of entries."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from cvxjko import _validate as check
from cvxjko._validate import Bools, Floats, Ints
from cvxjko.errors import InputError
from cvxjko.geometry.hessian import AreaHessian

_FORMS = {
    1: "have shape (N,)",
    2: "be an N × N matrix, or rows of (p, q, value)",
    3: "be an (N, N, N) array, a list of N matrices, or rows of (p, q, r, value)",
}


@dataclass(frozen=True, eq=False)
class Entries:
    """`indices` (K, order) and `values` (K,). Repeated indices add up."""

    indices: Ints
    values: Floats

    def where(self, kept: Bools) -> Entries:
        return Entries(self.indices[kept], self.values[kept])

    def times(self, factor: Any) -> Entries:
        return Entries(self.indices, self.values * factor)


def aligned(one: Entries, other: Entries, count: int) -> tuple[Ints, Floats, Floats]:
    """The indices that either has, sorted, and the values of both there."""
    shape = (count,) * one.indices.shape[1]
    keys = np.ravel_multi_index(tuple(np.r_[one.indices, other.indices].T), shape)
    keys, slot = np.unique(keys, return_inverse=True)
    split = len(one.values)
    return (
        np.stack(np.unravel_index(keys, shape), axis=1),
        np.bincount(slot[:split], one.values, len(keys)).astype(float),
        np.bincount(slot[split:], other.values, len(keys)).astype(float),
    )


def user_entries(
    given: Any, name: str, order: int, count: int, rows: Ints | None = None
) -> tuple[Entries, bool]:
    """The entries, numbered from 0, and whether they were numbered from 1.

    `rows` has the point of each row of a points file, or −1. `given` may follow those rows.
    """
    entries, size = as_entries(given, name, order, count if rows is None else len(rows), count)
    entries = entries.where(entries.values != 0)
    needed = size if size is not None else int(entries.indices.max(initial=0)) + 1
    if rows is None or needed <= count:
        rows = np.arange(count)
    from_one = needed == len(rows) + 1 and order > 1 and entries.indices.min(initial=1) > 0
    if not from_one and (needed > len(rows) or size not in (None, len(rows))):
        found = f"the index {needed - 1}" if size is None else f"size {size}"
        raise InputError(f"{name} has {found}, but there are {len(rows):,} points")
    indices = rows[entries.indices - from_one]
    return Entries(indices, entries.values).where(indices.min(axis=1) >= 0), bool(from_one)


def as_entries(given: Any, name: str, order: int, *counts: int) -> tuple[Entries, int | None]:
    """The entries, and the length of each axis unless they came as a list of entries."""
    if isinstance(given, AreaHessian) and order == 3:
        return Entries(given.indices, given.values), given.shape[0]
    if order == 3 and isinstance(given, list | tuple) and any(map(sparse.issparse, given)):
        return _stacked(given, name), len(given)
    if sparse.issparse(given):
        stored = sparse.coo_array(given)
        if stored.shape != stored.shape[:1] * order:
            raise InputError(f"{name} must {_FORMS[order]}, not of shape {stored.shape}")
        values = check.array(stored.data, f"the stored entries of {name}", (None,))
        return Entries(np.stack(stored.coords, axis=1).astype(np.intp), values), stored.shape[0]
    try:
        shape = np.shape(given)
    except ValueError:
        raise InputError(f"{name} must {_FORMS[order]}, but its rows differ in length") from None
    is_list = order > 1 and len(shape) == 2 and shape[1] == order + 1
    if shape and shape == shape[:1] * order and (shape[0] in counts or not is_list):
        dense = check.array(given, name, shape)
        return Entries(np.argwhere(dense), dense[dense != 0]), shape[0]
    if not is_list:
        raise InputError(f"{name} must {_FORMS[order]}, not of shape {shape}")
    table = check.array(given, name, shape)
    indices = table[:, :order]
    if (bad := ((indices < 0) | (indices % 1 != 0) | (indices > 1e15)).any(axis=1)).any():
        raise InputError(
            f"{name} has an index that is not a whole number ≥ 0 in row {bad.argmax()}"
        )
    return Entries(indices.astype(np.intp), table[:, order]), None


def _stacked(matrices: Any, name: str) -> Entries:
    parts = []
    for cell, matrix in enumerate(matrices):
        part, size = as_entries(matrix, f"{name}[{cell}]", 2, len(matrices))
        if size != len(matrices):
            raise InputError(f"{name}[{cell}] must be {len(matrices)} × {len(matrices)}")
        parts.append((np.insert(part.indices, 0, cell, axis=1), part.values))
    return Entries(*map(np.concatenate, zip(*parts, strict=True)))
