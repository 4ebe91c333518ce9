"""How a table holds a grid: as a list of coordinates, between axes, or beside names of rows."""

from __future__ import annotations

import re

import numpy as np

from cvxjko._limits import MAX_PIXELS
from cvxjko._validate import Floats, Ints
from cvxjko.readers.grids.labels import without_labels
from cvxjko.readers.grids.rasters import Bounds
from cvxjko.tables.table import Column, Table

_ACROSS, _UP = re.compile(r"(?i)col(umn)?|ix|j|x[\W_].*"), re.compile(r"(?i)row|iy|i|y[\W_].*")
_VALUES = re.compile(r"(?i)(density|rho|ρ|values?|z)\b.*")
_EVEN = 0.02  # of a pixel: coordinates are often written to few digits
_SUSPECT_ROWS = 12  # three columns this long are more likely a list than a grid


def grid_in(table: Table, column: str | None) -> tuple[Floats, Bounds | None]:
    """The checked values, with row 0 at the smallest y, and where they lie if the table says."""
    if (listed := _named_list(table, column)) is not None:
        return _from_list(table, *listed)
    if column is not None:
        raise table.error("column is for a list with the columns x and y, and this has none")
    if (between := _between_axes(table)) is not None:
        return between
    table = without_labels(table.resolve_first_row())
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
        x, y = (next((c for c in columns if p.fullmatch(c.name)), None) for p in (_ACROSS, _UP))
    if not (x and y):
        return None
    if name is not None:
        return x, y, table.named(name)
    others = [c for c in columns if c.position not in (x.position, y.position)]
    others = [c for c in others if not np.isnan(c.values).all()]
    others = [c for c in others if not (c.role == "index" and c.counts_rows)] or others
    chosen = [c for c in others if _VALUES.fullmatch(c.name)] if len(others) > 1 else others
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


def _places(values: Floats) -> tuple[Ints, float, float] | None:
    """The index of each value on an even axis, and that axis's ends; None if there is none."""
    levels = np.unique(values)
    steps = np.diff(levels)
    steps = steps[steps > 1e-6 * np.ptp(levels)]
    if not len(steps) or np.ptp(levels) > MAX_PIXELS * steps.min():
        return None
    # Each gap is a whole number of pixels, which stays clear however long the axis is.
    pitch = np.ptp(levels) / np.round(steps / np.median(steps[steps < 1.5 * steps.min()])).sum()
    index = (values - levels[0]) / pitch
    if np.abs(index - index.round()).max() > _EVEN:
        return None
    return index.round().astype(np.intp), levels[0] - pitch / 2, levels[-1] + pitch / 2


def _from_list(table: Table, x: Column, y: Column, value: Column) -> tuple[Floats, Bounds | None]:
    across, up = (_places(axis) for axis in table.numbers([x, y]).T)
    if across is None or up is None or (across[0].max() + 1) * (up[0].max() + 1) > MAX_PIXELS:
        raise table.error(
            "this lists points that are not on an even grid of at most "
            f"{MAX_PIXELS:,} pixels. For points with masses, use read_points"
        )
    grid = np.zeros((up[0].max() + 1, across[0].max() + 1))
    pixel = np.ravel_multi_index((up[0], across[0]), grid.shape)
    if len(firsts := np.unique(pixel, return_index=True)[1]) < len(pixel):
        again = np.setdiff1d(np.arange(len(pixel)), firsts)[0]
        raise table.error("this pixel is listed twice: keep the rows of one time only", again)
    grid.flat[pixel] = _densities(table, [value])[:, 0]
    if len(pixel) < grid.size:
        table.notice(f"{grid.size - len(pixel):,} of the {grid.size:,} pixels are not listed, so 0")
    has_units = x.role == "x" or not x.name
    return grid, (across[1], up[1], across[2], up[2]) if has_units else None


def _lattice_columns(table: Table) -> tuple[Column, Column, Column] | None:
    x, y, value = table.with_columns([0, 1, 2]).columns()
    pairs = np.c_[x.values, y.values]
    sizes = [len(np.unique(axis)) for axis in pairs.T]
    is_full = min(sizes) > 1 and sizes[0] * sizes[1] == len(np.unique(pairs, axis=0)) == len(table)
    if not (is_full and np.isfinite(pairs).all() and all(map(_places, pairs.T))):
        return None
    return x, y, value


def _between_axes(table: Table) -> tuple[Floats, Bounds] | None:
    """A pivot table: x along its first row, and y down its first column."""
    values = table.values
    if table.cell is None or table.lines is None or min(values.shape) < 3:
        return None
    corner = table.cell(table.lines[0], table.positions[0])
    is_marked = np.isnan(values[0, 0]) and not re.search(r"\d|(?i:^nan$)", corner)
    across, up = (_whole_axis(axis) for axis in (values[0, 1:], values[1:, 0]))
    if across is None or up is None:
        # Text all down the first column only names the rows.
        if is_marked and (up or (corner and np.isfinite(values[1:, 0]).any())):
            raise table.error(
                "this looks like the first row of a pivot table, but its x and its y must be "
                "evenly spaced numbers, with no totals",
                0,
            )
        return None
    if not is_marked:  # MATLAB's users write 0 in the corner, and gnuplot counts the columns there
        is_ramp = any(_whole_axis(axis) for axis in (values[1, 1:], values[1:, 1]))
        if min(values.shape) < 4 or is_ramp or values[0, 0] not in (0, table.width - 1):
            return None
        table.notice("its first row and its first column step evenly, so they are read as x and y")
    inner = table.with_rows(np.arange(1, len(table))).with_columns(range(1, table.width))
    grid = _densities(inner, inner.columns())[np.ix_(np.argsort(up[0]), np.argsort(across[0]))]
    if re.match(r"(?i)x(?![a-z])", corner):  # the corner names the rows
        return grid.T, (up[1], across[1], up[2], across[2])
    return grid, (across[1], up[1], across[2], up[2])


def _whole_axis(values: Floats) -> tuple[Ints, float, float] | None:
    """As `_places`, if the values are all of an even axis, each once."""
    found = _places(values) if np.isfinite(values).all() else None
    return found if found and np.array_equal(np.sort(found[0]), np.arange(len(values))) else None


def _starts_with_an_axis(values: Floats) -> bool:
    """Whether the first column steps evenly, as an index or y would, and the next does not."""
    if len(values) < 3 or values.shape[1] < 2:
        return False
    first, second = np.diff(values[:, :2], axis=0).T
    return bool(first[0] and np.allclose(first, first[0], rtol=_EVEN)) and not (
        second[0] and np.allclose(second, second[0], rtol=_EVEN)
    )
