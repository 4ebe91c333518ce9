"""Read points and their masses from a file."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from cvxjko import _validate as check
from cvxjko._validate import Floats, Ints
from cvxjko.errors import InputError
from cvxjko.model.measure import Measure
from cvxjko.tables.column_roles import are_numbered
from cvxjko.tables.decoding import FilePath, blaming, read_bytes
from cvxjko.tables.table import Column, Table
from cvxjko.tables.text_or_arrays import point_table


@dataclass(frozen=True)
class PointRows:
    """For each data row of a file, `rows` has the index of its point in `measure`, or −1."""

    measure: Measure
    rows: Ints


def read_points(path: FilePath, *, columns: Sequence[str] | None = None) -> Measure:
    """The measure in a text table or a .npy, .npz or .mat file.

    The columns are x, y and optionally mass: by name, or in that order if they have no names.
    Without masses, each of the N rows has 1/N. Rows of zero mass are dropped and equal points
    merged, each with an `InputNotice`.

    `columns` names the columns of a file that does not, as in `["index", "x", "y"]`.
    """
    return read_point_rows(path, columns=columns).measure


def read_point_rows(path: FilePath, *, columns: Sequence[str] | None = None) -> PointRows:
    """The measure of `read_points`, and what became of each row of the file."""
    table = point_table(read_bytes(path), str(path), "x", "y", "mass", "weight").settle_first_row()
    if columns is not None:
        table = _renamed(table, columns)
    table, found = point_columns(table, with_mass=True)
    if len(found) == 3:
        masses = table.numbers(found[2:])[:, 0]
    else:
        masses = np.full(len(table), 1 / len(table))
    if (masses < 0).any():
        row = int(np.argmax(masses < 0))
        raise table.error(f"the mass {masses[row]:g} is negative", row)
    points = table.numbers(found[:2])
    _refuse_totals(table, np.column_stack([column.values for column in found]))
    kept = np.flatnonzero(masses)
    if not len(kept):
        raise table.error("every mass is zero")
    with blaming(table.source):
        measure = Measure(points[kept], masses[kept], merge=True)
        check.number(float(measure.masses.max()), "each mass")

    if dropped := len(table) - len(kept):
        first_dropped = table.place(int(masses.argmin()))
        table.notice(f"dropped {dropped:,} row(s) of zero mass, the first at {first_dropped}")
    rows = np.full(len(table), -1, dtype=np.intp)
    rows[kept] = np.arange(len(kept))
    if merged := len(kept) - len(measure):
        first = check.first_occurrences(points[kept])
        is_new = first == np.arange(len(kept))
        rows[kept] = (np.cumsum(is_new) - 1)[first]
        repeat = is_new.argmin()
        table.notice(
            f"merged {merged:,} duplicate row(s) and added up their masses; the first, "
            f"{table.place(kept[repeat])}, repeats {table.place(kept[first[repeat]])}"
        )
    return PointRows(measure, check.frozen(rows))


def point_columns(table: Table, *, with_mass: bool) -> tuple[Table, list[Column]]:
    """The columns x, y and perhaps mass, and their table, which may have been transposed."""
    if not table.has_names:
        if table.lines is None and len(table) in (2, 2 + with_mass) and table.width > 3:
            # An array with a point in each column, as is usual in MATLAB.
            table = Table(table.source, table.values.T, [""] * len(table), range(len(table)))
        return table, _by_position(table, table.columns(), with_mass)

    x, y = table.find("x"), table.find("y")
    mass = (table.find("mass") or table.find("weight")) if with_mass else None
    masses = [mass] if mass else []
    spare = [
        column
        for column in table.columns()
        if column.role in (None, "weight")
        and not (mass and column.position == mass.position)
        and not np.isnan(column.values).all()
    ]
    if x and y:
        doubtful = [column for column in spare if not mass or column.role == "weight"]
        if with_mass and doubtful:
            used = f"masses come from {mass}" if mass else "no column is named mass, so each is 1/N"
            table.notice(f"{doubtful[0]} is ignored: {used}")
        return table, [x, y, *masses]
    if x or y or len(spare) < 2 or (mass and len(spare) > 2):
        missing = "y" if x else "x"
        raise table.error(f"no column is named {missing}; the names are {table.listed_names()}")
    found = _by_position(table, spare, with_mass) + masses
    if not are_numbered([column.name for column in spare]):
        meanings = zip(found, ("x", "y", "mass"), strict=False)
        read_as = ", ".join(f"{column} as {meaning}" for column, meaning in meanings)
        table.notice(f"no columns are named x and y, so by their order this reads {read_as}")
    return table, found


def _by_position(table: Table, columns: list[Column], with_mass: bool) -> list[Column]:
    most = 2 + with_mass
    if len(columns) == most + 1 and columns[0].counts_rows:
        return columns[1:]
    if not 2 <= len(columns) <= most:
        expected = "x, y and optionally mass" if with_mass else "x and y"
        raise table.error(
            f"there are {len(columns)} column(s) of numbers, where {expected} are expected"
            + (": name the columns in a header line" if len(columns) > most else ""),
            0,
        )
    has_index = table.row_names is not None or "index" in (c.role for c in table.columns())
    if len(columns) == 3 and len(table) > 1 and columns[0].counts_rows and not has_index:
        raise table.error(
            "the first column counts the rows, so it could be an index or x: add the header "
            'line "index,x,y" or "x,y,mass", or pass these names to read_points as columns=[...]',
            0,
        )
    return columns


def _renamed(table: Table, names: Sequence[str]) -> Table:
    if not isinstance(names, list | tuple) or not all(isinstance(name, str) for name in names):
        raise InputError(f'columns must be a list of names such as ["x", "y"], not {names!r}')
    if len(names) != table.width:
        raise table.error(f"columns has {len(names)} names, for {table.width} columns of numbers")
    return replace(table, names=names)


def _refuse_totals(table: Table, values: Floats) -> None:
    """Refuse a last row that sums up the others, unless so few numbers may do that by chance."""
    if table.lines is None or values.size < 12 or not values[-1].all():
        return
    with np.errstate(all="ignore"):
        is_sum = np.allclose(values[:-1].sum(axis=0), values[-1], rtol=1e-3, atol=0)
    if is_sum:
        raise table.error(
            "this row is the sum of those above it: delete it if it is a row of totals, or move "
            "it up if it is a point",
            len(table) - 1,
        )
