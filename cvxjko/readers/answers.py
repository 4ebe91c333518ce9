"""Read the answer of a user's own solver: potentials or weights, and what came with them."""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import dataclass

import numpy as np
from scipy.spatial import KDTree

from cvxjko._validate import Floats, Ints
from cvxjko.tables.decoding import FilePath, read_bytes
from cvxjko.tables.table import Column, Table
from cvxjko.tables.text_or_arrays import point_table

_ROLES = ("phi", "weight", "gx", "gy", "x", "y", "area")


@dataclass(frozen=True)
class Answer:
    """One row for each point of the measure. `values` is φ, or w = |p|² − 2φ if `is_weights`."""

    values: Floats
    is_weights: bool
    gradient: Floats | None = None
    points: Floats | None = None
    areas: Floats | None = None


def read_answer(
    path: FilePath,
    count: int,
    rows: Ints | None = None,
    *,
    weights: bool = False,
    points: Floats | None = None,
) -> Answer:
    """The answer in a file, for a measure of `count` points.

    With the `rows` of `read_point_rows`, the file may instead have a row for each row of the
    points file. Of duplicates, the row that owns the cell is kept: that of the smallest φ.
    With the measure's `points`, columns that have no names but repeat them are x and y.
    """
    lengths = {count} if rows is None else {count, len(rows)}
    table = point_table(read_bytes(path), str(path), *_ROLES, may_be_one_column=True)
    table = _upright(table, lengths).resolve_first_row(lengths)
    if rows is not None and _is_blank_where_dropped(table, rows):
        rows = rows[rows >= 0]
    elif len(table) not in lengths:
        merged = f" (from {max(lengths):,} rows of the points file)" if len(lengths) > 1 else ""
        raise table.error(f"it has {len(table):,} row(s), for {count:,} points{merged}")
    value, extras = _by_name(table, weights) if table.has_names else _by_position(table, points)
    _notice_shuffled_index(table)
    is_weights = weights or value.role == "weight"

    owners = np.arange(count) if rows is None or len(table) == count else rows
    needed = owners >= 0
    values = table.numbers([value], needed)[:, 0]
    found = {name: table.numbers(columns, needed) for name, columns in extras.items()}
    # Where duplicates tie, a solver gives the cell to one of them and nothing to the others.
    tie_break = -found["areas"][:, 0] if "areas" in found else np.zeros(len(table))
    order = np.lexsort((tie_break, -values if is_weights else values, owners))
    chosen = order[np.searchsorted(owners[order], np.arange(count))]
    found = {name: array[chosen] for name, array in found.items()}
    areas = found["areas"][:, 0] if "areas" in found else None
    return Answer(values[chosen], is_weights, found.get("gradient"), found.get("points"), areas)


def _upright(table: Table, lengths: Collection[int]) -> Table:
    """The table transposed, if it has a column for each point and not a row."""
    if table.has_names or len(table) in lengths or len(table) not in (1, 3):
        return table
    if table.width not in lengths or (table.first_row_may_be_header and len(table) - 1 in lengths):
        return table
    return Table(table.source, table.values.T, [""] * len(table), range(len(table)))


def _is_blank_where_dropped(table: Table, rows: Ints) -> bool:
    """Whether the file has empty rows, as pandas writes NaN, just where points were dropped."""
    kept = np.flatnonzero(rows >= 0)
    return table.lines is not None and np.array_equal(np.diff(table.lines), np.diff(kept))


def _are_points(columns: list[Column], points: Floats) -> bool:
    """Whether most rows are points, to six digits. The others may have been dropped."""
    pairs = np.column_stack([column.values for column in columns])
    pairs = pairs[(np.abs(pairs) < 1e100).all(axis=1)]
    near = KDTree(points).query(pairs)[0] <= 1e-5 * np.abs(points).max()
    return bool(2 * near.sum() > len(pairs))


def _by_position(table: Table, points: Floats | None) -> tuple[Column, dict[str, list[Column]]]:
    columns = table.columns()
    rest = columns[1:] if len(columns) > 3 and columns[0].counts_rows else columns
    if len(rest) >= 3 and points is not None and _are_points(rest[:2], points):
        if len(rest) > 3:
            raise table.error(
                f"after x and y there are {len(rest) - 2} columns: name them in a header line, as "
                "in x y w area",
                0,
            )
        return rest[2], {"points": rest[:2]}
    if len(columns) in (2, 4) and columns[0].counts_rows:
        del columns[0]
    if len(columns) not in (1, 3):
        raise table.error(
            f"there are {len(columns)} columns, where phi or phi, gx, gy are expected: name the "
            "columns in a header line",
            0,
        )
    return columns[0], {"gradient": columns[1:]} if columns[1:] else {}


def _by_name(table: Table, weights: bool) -> tuple[Column, dict[str, list[Column]]]:
    phi, weight, x, y, gx, gy, area = map(
        table.find, ("phi", "weight", "x", "y", "gx", "gy", "area")
    )
    if weights and phi and not weight:
        raise table.error(f"weights were asked for, but the file calls its values {phi.name!r}")
    value = weight if weights else phi or weight
    if value is None and x and table.width == 1:  # R's name for any bare vector
        return x, {}
    if value is None:
        spare = [c for c in table.columns() if not c.role and not np.isnan(c.values).all()]
        if len(spare) != 1:
            raise table.error(
                f"no column is named phi or weight; the names are {table.listed_names()}"
            )
        value = spare[0]
        if not weights:
            table.notice(f"{value} is read as phi, the convex potential, and not as weights")
    if bool(gx) != bool(gy):
        raise table.error(f"{gx or gy} is half of a gradient: both gx and gy are needed")
    extras = {"areas": [area]} if area else {}
    if gx and gy:
        extras["gradient"] = [gx, gy]
    if x and y:
        extras["points"] = [x, y]
    return value, extras


def _notice_shuffled_index(table: Table) -> None:
    indices = [column.values for column in table.columns() if column.role == "index"]
    if table.row_names is not None:
        indices.append(table.row_names)
    if any((index[1:] < index[:-1]).any() for index in indices):
        table.notice("the index is out of order; rows are matched to points in the file's order")
