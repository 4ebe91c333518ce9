"""Read points and their masses from a file."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from cvxjko import _validate as check
from cvxjko._validate import Floats, Ints
from cvxjko.model.measure import Measure
from cvxjko.readers.point_columns import (
    Columns,
    notice_ignored,
    point_columns,
    renamed,
    with_points_in_rows,
)
from cvxjko.readers.point_shapes import table_of_points
from cvxjko.readers.trajectories import notice_frames, one_frame
from cvxjko.tables.array_files import stored_arrays
from cvxjko.tables.decoding import FilePath, content_of, decode, error_context
from cvxjko.tables.geometry_text import shapes_in
from cvxjko.tables.table import Table
from cvxjko.tables.text_or_arrays import point_table


@dataclass(frozen=True)
class PointRows:
    """For each data row of a file, `rows` has the index of its point in `measure`, or −1."""

    measure: Measure
    rows: Ints


def read_points(
    path: FilePath,
    *,
    columns: Columns | None = None,
    frame: float | None = None,
    array: str | None = None,
) -> Measure:
    """The measure in a text table, in WKT or GeoJSON, or in a .npy, .npz or .mat file.

    The columns are x, y and optionally mass: by name, or in that order if they have no names.
    Without masses, each of the N rows has 1/N. Rows of zero mass are dropped, equal points merged
    and other numeric columns ignored, each with an `InputNotice`.

    `columns` names the columns of a file that does not, as in `["index", "x", "y"]`, or chooses
    among its names, as in `{"mass": "rho"}`. `frame` picks one frame of a trajectory table (id,
    frame, x, y), and `array` one array of a .npz or .mat file.
    """
    return read_point_rows(path, columns=columns, frame=frame, array=array).measure


def _table(data: bytes, source: str, columns: Columns | None, array: str | None) -> Table:
    is_text = array is None and stored_arrays(data, source) is None
    if is_text and (shapes := shapes_in(decode(data, source), source)) is not None:
        return table_of_points(shapes, source)
    named = list(columns.values()) if isinstance(columns, Mapping) else columns
    named = (
        [name for name in named if isinstance(name, str)] if isinstance(named, list | tuple) else []
    )
    roles = "x", "y", "mass", "weight"
    table = point_table(data, source, *roles, array=array, named=named)
    return with_points_in_rows(table.resolve_first_row())


def read_point_rows(
    path: FilePath,
    *,
    columns: Columns | None = None,
    frame: float | None = None,
    array: str | None = None,
) -> PointRows:
    """The measure of `read_points`, and what became of each row of the file, or of its frame."""
    with content_of(path) as data:
        table = _table(data, str(path), columns, array)
        if columns is not None:
            table = renamed(table, columns)
        return _point_rows(table if frame is None else one_frame(table, frame))


def _point_rows(table: Table) -> PointRows:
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
    with error_context(table.source):
        measure = Measure(points[kept], masses[kept], merge=True)
        check.number(float(measure.masses.max()), "each mass")

    notice_frames(table)
    notice_ignored(table, found, len(found) == 3)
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
