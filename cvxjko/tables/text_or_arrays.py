"""One Table from either kind of file: delimited text or stored arrays."""

from __future__ import annotations

import re

import numpy as np

from cvxjko._limits import MAX_POINTS, require_at_most
from cvxjko._validate import Floats
from cvxjko.errors import InputError
from cvxjko.tables.array_files import StoredArray, only_array, real, stored_arrays
from cvxjko.tables.column_roles import role
from cvxjko.tables.decoding import blaming, decode
from cvxjko.tables.delimited import MAX_CELLS, parse_table
from cvxjko.tables.table import Table

_PAIRS = {
    ("x", "y"): re.compile("(?i)points?|pts|p|x|xy|pos|positions?|coords|coordinates|vertices"),
    ("gx", "gy"): re.compile("(?i)g|grad|gradients?"),
}


def point_table(data: bytes, source: str, *roles: str, may_be_one_column: bool = False) -> Table:
    """A table with a row for each point. Of named arrays, those with the `roles` are used."""
    arrays = stored_arrays(data, source)
    if arrays is None:
        text = decode(data, source)
        return parse_table(text, source, MAX_POINTS, may_be_one_column=may_be_one_column)
    columns = _named_columns(arrays, source, roles) if len(arrays) > 1 else []
    if columns:
        return _side_by_side(columns, source)
    return array_table(only_array(arrays, source), MAX_POINTS)


def array_table(array: StoredArray, max_rows: int) -> Table:
    """One array as a table. A vector becomes a column, and keeps its name."""
    source = array.source
    if len(array.shape) > 2 or not array.size:
        raise InputError(f"{source}: an array of shape {array.shape} is not a table of numbers")
    with blaming(source):
        require_at_most(max(array.shape, default=1), max_rows, "rows")
        require_at_most(array.size, MAX_CELLS, "cells")
    stored = array.load()
    if fields := stored.dtype.names:
        numeric = [name for name in fields if stored.dtype[name].kind in "biuf"]
        if numeric:
            return _side_by_side([(n, real(stored[n], source).ravel()) for n in numeric], source)
    values = real(stored.toarray() if hasattr(stored, "toarray") else stored, source)
    if values.ndim < 2 or values.shape[1] == 1:
        return Table(source, values.reshape(-1, 1), [array.name], [0])
    width = values.shape[1]
    if len(values) == 1 and role(array.name) in ("phi", "weight"):
        return Table(source, values.T, [array.name], [0])
    return Table(source, values, [""] * width, range(width))


def _named_columns(
    arrays: dict[str, StoredArray], source: str, roles: tuple[str, ...]
) -> list[tuple[str, Floats]]:
    """The columns that the arrays' names ask for, then the other vectors as long as those."""
    columns: list[tuple[str, Floats]] = []
    others = []
    for name, array in arrays.items():
        pair = next((p for p, names in _PAIRS.items() if names.fullmatch(name)), None)
        is_vector = max(array.shape, default=1) == array.size
        is_scalar_part = role(name) in roles and is_vector
        if pair and pair[0] in roles and 2 in array.shape and not is_scalar_part:
            values = array_table(array, MAX_POINTS).values
            columns += zip(pair, values.T if values.shape[1] == 2 else values, strict=False)
            if array.size != 2 * len(columns[-1][1]):
                raise InputError(f"{source}: {name} must have shape (N, 2), not {array.shape}")
        elif role(name) in roles and not (name == "m" and array.size == 1):  # m: an exponent
            if not is_vector:
                raise InputError(f"{source}: {name} must be a vector, not of shape {array.shape}")
            columns.append((name, array.numbers(MAX_POINTS, "rows").ravel()))
        elif is_vector and array.size > 1 and not role(name):
            others.append(array)
    for array in others:
        if columns and array.size == len(columns[0][1]):
            stored = array.load()
            if isinstance(stored, np.ndarray) and stored.dtype.kind in "iuf":
                columns.append((array.name, real(stored, source).ravel()))
    return columns


def _side_by_side(columns: list[tuple[str, Floats]], source: str) -> Table:
    if len({len(values) for _, values in columns}) > 1:
        lengths = ", ".join(f"{name} has {len(values)}" for name, values in columns)
        raise InputError(f"{source}: the arrays differ in length: {lengths}")
    names, vectors = zip(*columns, strict=True)
    return Table(source, np.column_stack(vectors), names, range(len(names)))
