"""How a table holds a grid: as a list of coordinates, between axes, or beside names of rows."""

from __future__ import annotations

import re
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from cvxjko._limits import MAX_PIXELS
from cvxjko._validate import Floats, Ints
from cvxjko.readers.rasters import Bounds
from cvxjko.tables.numerals import is_missing
from cvxjko.tables.table import Column, Table, role

_X_NAMES = re.compile(r"(?i)col(umn)?|ix|j|x[\W_].*")
_Y_NAMES = re.compile(r"(?i)row|iy|i|y[\W_].*")
_VALUE_NAMES = re.compile(r"(?i)(density|rho|ρ|values?|z)\b.*")
_SPACING_TOLERANCE = 0.02  # of a pixel: coordinates are often written to few digits
_SUSPECT_ROWS = 12  # three columns this long are more likely a list than a grid


class _Axis(NamedTuple):
    """Evenly spaced pixels from `low` to `high`, and the `pixel` of each coordinate."""

    pixel: Ints
    low: float
    high: float

    @property
    def size(self) -> int:
        return int(self.pixel.max()) + 1


def grid_in(table: Table, column: str | None) -> tuple[Floats, Bounds | None]:
    """The checked values, with row 0 at the smallest y, and where they lie if the table says."""
    if (listed := _named_list(table, column)) is not None:
        return _from_list(table, *listed)
    if column is not None:
        raise table.error("column is for a list with the columns x and y, and this has none")
    if (pivoted := _from_pivot_table(table)) is not None:
        return pivoted
    table = _without_labels(table.resolve_first_row())
    if table.width >= 3 and (order := _lattice_columns(table)) is not None:
        if table.lines is None or table.width > 3:
            table.notice(
                "it is read as pixels, though its first two columns are a lattice. A list must be "
                "text, with the names x and y"
            )
        else:
            table.notice("its first two columns are a lattice, so it is read as x, y, value")
            return _from_list(table, *order)
    elif table.width == 3 and len(table) >= _SUSPECT_ROWS:
        table.notice(
            f"it is read as {len(table):,} rows of 3 pixels. If it lists x, y and a value, name "
            "its columns so"
        )
    elif _starts_with_an_axis(table.values):
        table.notice("its first column is read as pixels, though it rises like a coordinate")
    elif not any(table.names) and _starts_with_an_axis(table.values.T):
        table.notice("its first row is read as pixels, though it steps evenly like a coordinate")
    values = _densities(table, table.columns())
    is_falling = (
        table.row_names is not None and len(table) > 1 and (np.diff(table.row_names) < 0).all()
    )
    if is_falling:
        table.notice("the names of its rows fall, so its first row is put at the top")
    return values[::-1] if is_falling else values, None


def _densities(table: Table, columns: list[Column]) -> Floats:
    values = table.numbers(columns)
    if (values < 0).any():
        row = int((values < 0).any(axis=1).argmax())
        hint = ": if it marks no data, write 0" if values[row].min() <= -99 else ""
        raise table.error(f"the density {values[row].min():g} is negative{hint}", row)
    return values


def _named_list(table: Table, name: str | None) -> tuple[Column, Column, Column] | None:
    columns = table.columns()
    x, y = (table.find(axis) if table.has_names else None for axis in "xy")
    if not (x and y):
        x = next((c for c in columns if _X_NAMES.fullmatch(c.name)), None)
        y = next((c for c in columns if _Y_NAMES.fullmatch(c.name)), None)
    if not (x and y):
        return None
    if name is not None:
        return x, y, table.named(name)
    others = [c for c in columns if c.position not in (x.position, y.position)]
    others = [c for c in others if c.has_numbers]
    others = [c for c in others if not (c.role == "index" and c.counts_rows)] or others
    chosen = [c for c in others if _VALUE_NAMES.fullmatch(c.name)] if len(others) > 1 else others
    if not others:
        raise table.error("this lists points x and y, but has no column of numbers for the density")
    if len(chosen) != 1:
        raise table.error(
            f"this lists points, and the names are {table.listed_names()}: choose the density, as "
            'in column="rho"'
        )
    if len(others) > 1:
        table.notice(f"the density is {chosen[0]}, and the other columns are ignored")
    return x, y, chosen[0]


def _even_axis(values: Floats) -> _Axis | None:
    """The evenly spaced axis that the values lie on, if there is one."""
    levels = np.unique(values)
    steps = np.diff(levels)
    steps = steps[steps > 1e-6 * np.ptp(levels)]
    if not len(steps) or np.ptp(levels) > MAX_PIXELS * steps.min():
        return None
    # Each gap is a whole number of pixels, which stays clear however long the axis is.
    single_step = np.median(steps[steps < 1.5 * steps.min()])
    spacing = np.ptp(levels) / np.round(steps / single_step).sum()
    index = (values - levels[0]) / spacing
    if np.abs(index - index.round()).max() > _SPACING_TOLERANCE:
        return None
    return _Axis(
        index.round().astype(np.intp), low=levels[0] - spacing / 2, high=levels[-1] + spacing / 2
    )


def _from_list(table: Table, x: Column, y: Column, value: Column) -> tuple[Floats, Bounds | None]:
    x_axis, y_axis = (_even_axis(axis) for axis in table.numbers([x, y]).T)
    if x_axis is None or y_axis is None or x_axis.size * y_axis.size > MAX_PIXELS:
        raise table.error(
            "this lists points that are not on an even grid of at most "
            f"{MAX_PIXELS:,} pixels. For points with masses, use read_points"
        )
    grid = np.zeros((y_axis.size, x_axis.size))
    pixel = np.ravel_multi_index((y_axis.pixel, x_axis.pixel), grid.shape)
    firsts = np.unique(pixel, return_index=True)[1]
    if len(firsts) < len(pixel):
        again = np.setdiff1d(np.arange(len(pixel)), firsts)[0]
        raise table.error("this pixel is listed twice: keep the rows of one time only", again)
    grid.flat[pixel] = _densities(table, [value])[:, 0]
    if len(pixel) < grid.size:
        table.notice(f"{grid.size - len(pixel):,} of the {grid.size:,} pixels are not listed, so 0")
    has_units = x.role == "x" or not x.name
    return grid, (x_axis.low, y_axis.low, x_axis.high, y_axis.high) if has_units else None


def _lattice_columns(table: Table) -> tuple[Column, Column, Column] | None:
    x, y, value = table.with_columns([0, 1, 2]).columns()
    pairs = np.c_[x.values, y.values]
    sizes = [len(np.unique(axis)) for axis in pairs.T]
    is_full = min(sizes) > 1 and sizes[0] * sizes[1] == len(np.unique(pairs, axis=0)) == len(table)
    if not (is_full and np.isfinite(pairs).all() and all(map(_even_axis, pairs.T))):
        return None
    return x, y, value


def _from_pivot_table(table: Table) -> tuple[Floats, Bounds] | None:
    """A pivot table: x along its first row, and y down its first column."""
    values = table.values
    if table.cell is None or table.lines is None or min(values.shape) < 3:
        return None
    corner = table.cell(table.lines[0], table.positions[0])
    is_marked = np.isnan(values[0, 0]) and not (re.search(r"\d", corner) or is_missing(corner))
    x_axis = _full_axis(values[0, 1:])
    y_axis = _full_axis(values[1:, 0])
    if x_axis is None or y_axis is None:
        # Text all down the first column only names the rows.
        if is_marked and (y_axis or (corner and np.isfinite(values[1:, 0]).any())):
            raise table.error(
                "this looks like the first row of a pivot table, but its x and its y must be "
                "evenly spaced numbers, with no totals",
                0,
            )
        return None
    if not is_marked:  # MATLAB's users write 0 in the corner, and gnuplot counts the columns there
        is_ramp = any(_full_axis(axis) for axis in (values[1, 1:], values[1:, 1]))
        if min(values.shape) < 4 or is_ramp or values[0, 0] not in (0, table.width - 1):
            return None
        table.notice("its first row and its first column step evenly, so they are read as x and y")
    inner = table.with_rows(np.arange(1, len(table))).with_columns(range(1, table.width))
    grid = _densities(inner, inner.columns())[
        np.ix_(np.argsort(y_axis.pixel), np.argsort(x_axis.pixel))
    ]
    if re.match(r"(?i)x(?![a-z])", corner):  # the corner names the rows
        return grid.T, (y_axis.low, x_axis.low, y_axis.high, x_axis.high)
    return grid, (x_axis.low, y_axis.low, x_axis.high, y_axis.high)


def _full_axis(values: Floats) -> _Axis | None:
    """As `_even_axis`, if the values are all of an even axis, each once."""
    found = _even_axis(values) if np.isfinite(values).all() else None
    return found if found and np.array_equal(np.sort(found.pixel), np.arange(len(values))) else None


def _starts_with_an_axis(values: Floats) -> bool:
    """Whether the first column steps evenly, as an index or y would, and the next does not."""
    if len(values) < 3 or values.shape[1] < 2:
        return False
    first, second = np.diff(values[:, :2], axis=0).T
    return _is_constant_step(first) and not _is_constant_step(second)


def _is_constant_step(steps: Floats) -> bool:
    return bool(steps[0] and np.allclose(steps, steps[0], rtol=_SPACING_TOLERANCE))


# The names of a grid's rows and columns, which are no pixels


def _without_labels(table: Table) -> Table:
    """Only the pixels. Numbers that named the rows are kept as `row_names`."""
    table = _without_row_names(_without_numbers_for_names(table))
    numbered = [re.fullmatch(r"(\D+)(\d{1,9})", name) for name in table.names]
    stems = {match and match[1] for match in numbered}
    numbers = [int(match[2]) for match in numbered if match]
    if len(stems) == 1 and numbers != sorted(numbers):
        table.notice(f"the columns keep their order, though they are named {table.listed_names()}")
    return table


def _without_numbers_for_names(table: Table) -> Table:
    """Where text names the rows, a header of numbers looks like one more row."""
    if table.cell is None or table.lines is None or any(table.names) or len(table) < 2:
        return table
    corner, label = (table.cell(line, 0) for line in table.lines[:2])
    if table.positions[0] == 0 or not label:
        return table
    runs_one_way = abs(np.sign(np.diff(table.values[0])).sum()) == table.width - 1
    if corner and not (runs_one_way and role(corner) in ("index", "y") and not role(label)):
        return table
    table.notice("this row is read as the names of the columns, which keep their order", 0)
    return table.with_rows(np.arange(1, len(table)))


def _without_row_names(table: Table) -> Table:
    """Without named columns of text or of row numbers, and without a first that names the rows."""
    if table.cell is None or table.lines is None or not table.has_names:
        return table
    columns = table.columns()
    kept = [
        k
        for k, column in enumerate(columns)
        if (column.has_numbers or not _is_text(table.cell(table.lines[0], column.position)))
        and not (column.role == "index" and column.counts_rows and column.name != "n")
    ]
    if len(kept) < 2 or kept[0] != 0:
        return table.with_columns(kept) if kept else table
    first, *stems = (re.sub(r"[-+.\d]", "", table.names[k]) for k in kept)
    is_odd_one = len(stems) > 1 and len(set(stems)) == 1 and first != stems[0]
    if not (is_odd_one or columns[0].role in ("index", "y")):
        return table.with_columns(kept)
    if columns[0].role == "x":
        raise table.error("its rows are named x, but a grid has a row for each y: transpose it")
    if columns[0].role not in ("index", "y") and not columns[0].counts_rows:
        table.notice(f"{columns[0]} is named unlike the others, so it is read as names of the rows")
    return replace(table.with_columns(kept[1:]), row_names=columns[0].values)


def _is_text(cell: str) -> bool:
    return bool(cell) and not is_missing(cell)
