"""One Table from either kind of file: delimited text or stored arrays."""

from __future__ import annotations

import re
from collections.abc import Sequence

import numpy as np

from cvxjko._limits import MAX_POINTS, require_at_most
from cvxjko._validate import Floats
from cvxjko.errors import InputError, notify
from cvxjko.geometry.domain import AXES
from cvxjko.tables.array_files import StoredArray, chosen_array, only_array, real, stored_arrays
from cvxjko.tables.decoding import decode, error_context
from cvxjko.tables.delimited import MAX_CELLS, parse_table
from cvxjko.tables.table import Table, role

_VECTORS = {
    ("x", "y", "z"): re.compile(
        "(?i)points?|pts|p|x|xyz?|pos|positions?|coords|coordinates|vertices"
    ),
    ("gx", "gy", "gz"): re.compile("(?i)g|grad|gradients?"),
}


def point_table(
    data: bytes,
    source: str,
    *roles: str,
    may_be_one_column: bool = False,
    array: str | None = None,
    named: Sequence[str] = (),
) -> Table:
    """A table with a row for each point.

    Of several arrays, the `array` is used, or else those with the `roles`; and any vectors as long
    as those, or that are `named`. The axes among the roles tell the dimension.
    """
    arrays, d = stored_arrays(data, source), _dimension(roles)
    if array is not None:
        table = array_table(chosen_array(arrays, source, array), MAX_POINTS)
        if d == table.width == 1:  # whatever the vector is called
            table = Table.unnamed(source, table.values)
        if table.has_names or d not in table.values.shape or arrays is None:
            return table
        length = max(table.values.shape)
        vectors = {
            name: other
            for name, other in arrays.items()
            if _is_vector(other)
            and role(name, d) not in AXES[:d]
            and name != array
            and (other.size == length or name in named)
        }
        coordinates = table.values.T if table.width == d else table.values
        given = list(zip(AXES[:d], coordinates, strict=True))
        return _side_by_side(_named_columns(vectors, source, roles, named, given), source)
    if arrays is None:
        text = decode(data, source)
        return parse_table(text, source, MAX_POINTS, may_be_one_column=may_be_one_column)
    columns = _named_columns(arrays, source, roles, named, []) if len(arrays) > 1 else []
    if columns:
        return _side_by_side(columns, source)
    names = ("points", "vertices") if roles[:1] == ("x",) else ()
    return array_table(only_array(arrays, source, *names, can_choose=bool(names)), MAX_POINTS)


def _dimension(roles: tuple[str, ...]) -> int:
    return len(set(AXES) & set(roles))


def _is_vector(array: StoredArray) -> bool:
    return max(array.shape, default=1) == array.size


def array_table(array: StoredArray, max_rows: int) -> Table:
    """One array as a table. A vector becomes a column, and keeps its name."""
    source = array.source
    if len(array.shape) > 2 or not array.size:
        raise InputError(f"{source}: an array of shape {array.shape} is not a table of numbers")
    with error_context(source):
        require_at_most(max(array.shape, default=1), max_rows, "rows")
        require_at_most(array.size, MAX_CELLS, "cells")
    stored = array.load()
    if fields := stored.dtype.names:
        numeric = [name for name in fields if stored.dtype[name].kind in "biuf"]
        if numeric:
            return _side_by_side([(n, real(stored[n], source).ravel()) for n in numeric], source)
    values = real(stored.toarray() if hasattr(stored, "toarray") else stored, source)
    if values.ndim < 2 or values.shape[1] == 1:
        return Table(source, values.reshape(-1, 1), names=[array.name], positions=[0])
    if len(values) == 1 and role(array.name) in ("phi", "weight"):
        return Table(source, values.T, names=[array.name], positions=[0])
    return Table.unnamed(source, values)


def _named_columns(
    arrays: dict[str, StoredArray],
    source: str,
    roles: tuple[str, ...],
    named: Sequence[str],
    columns: list[tuple[str, Floats]],
) -> list[tuple[str, Floats]]:
    """The columns that the arrays' names ask for, then the other vectors as long as those."""
    others, d = [], _dimension(roles)
    for name, array in arrays.items():
        pair = next((axes[:d] for axes, names in _VECTORS.items() if names.fullmatch(name)), None)
        is_vector = _is_vector(array)
        is_scalar_part = role(name, d) in roles and is_vector
        if (
            pair
            and pair[0] in roles
            and (d in array.shape or (d == 1 and is_vector))
            and not is_scalar_part
        ):
            values = array_table(array, MAX_POINTS).values
            columns += zip(pair, values.T if values.shape[1] == d else values, strict=False)
            if array.size != d * len(columns[-1][1]):
                raise InputError(f"{source}: {name} must have shape (N, {d}), not {array.shape}")
        elif (role(name, d) in roles and not _is_parameter(array, arrays)) or name in named:
            if not is_vector:
                raise InputError(f"{source}: {name} must be a vector, not of shape {array.shape}")
            columns.append((name, array.numbers(MAX_POINTS, "rows").ravel()))
        elif role(name) == "mass" and "mass" in roles and name != "m":
            notify(f"{source}: {name} is ignored, since it is one number for all the points")
        elif is_vector and array.size > 1 and ("mass" in roles or not role(name)):
            others.append(array)
    for array in others:
        if columns and array.size == len(columns[0][1]):
            stored = array.load()
            if isinstance(stored, np.ndarray) and stored.dtype.kind in "iuf":
                columns.append((array.name, real(stored, source).ravel()))
    return columns


def _is_parameter(array: StoredArray, arrays: dict[str, StoredArray]) -> bool:
    """One number, such as an exponent m or a total mass, among arrays of several points."""
    several = any(other.size > 2 for other in arrays.values())
    return array.size == 1 and (array.name == "m" or several)


def _side_by_side(columns: list[tuple[str, Floats]], source: str) -> Table:
    if len({len(values) for _, values in columns}) > 1:
        lengths = ", ".join(f"{name} has {len(values)}" for name, values in columns)
        raise InputError(f"{source}: the arrays differ in length: {lengths}")
    names, vectors = zip(*columns, strict=True)
    return Table(source, np.column_stack(vectors), names, range(len(names)))
