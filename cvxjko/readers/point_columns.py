"""Which columns of a table are x, y and mass."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from cvxjko import _validate as check
from cvxjko.errors import InputError
from cvxjko.tables.table import Column, Table, are_numbered, role

Columns = Sequence[str] | Mapping[str, str]
_ROLES = ("x", "y", "mass", "frame", "id")
_BY_NAME = 'choose among them, as in columns={"x": "east", "y": "north"}'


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
        return table, [x, y, *masses]
    most = 2 if mass or not spare else 2 + with_mass + spare[0].counts_rows
    if x or y or not 2 <= len(spare) <= most:
        missing = "y" if x else "x"
        advice = f": {_BY_NAME}" if with_mass else ": name two of them x and y"
        raise table.error(
            f"no column is named {missing}; the names are {table.listed_names()}{advice}"
        )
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
            + (_naming_advice(table, with_mass) if len(columns) > most else ""),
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


def _naming_advice(table: Table, with_mass: bool) -> str:
    if any(table.names):
        return f". Their names are {table.listed_names()}: " + (
            _BY_NAME if with_mass else "name two of them x and y"
        )
    trajectory = with_mass and table.width in (4, 5)
    return ": name the columns in a header line" + trajectory * (
        ", or if they are id, frame, x, y, choose a frame"
    )


def with_points_in_rows(table: Table) -> Table:
    """The table, transposed if it is its rows that are labelled x and y."""
    if table.cell is None or table.lines is None or len(table) > 12:
        return table
    labels = [table.cell(line, 0) for line in table.lines]
    if not {"x", "y"} <= set(map(role, labels)):
        return table
    values = table.values[:, np.array(table.positions) > 0].T
    return Table(table.source, values, labels, range(len(labels)))


def renamed(table: Table, columns: Columns) -> Table:
    """A list names every column in order. A dict says which column has each role."""
    texts = list(columns.values()) if isinstance(columns, Mapping) else columns
    if not isinstance(texts, list | tuple) or not all(isinstance(name, str) for name in texts):
        raise InputError(
            f'columns must be a list of names such as ["x", "y"], or a dict such as '
            f'{{"mass": "rho"}}, not {columns!r}'
        )
    if not isinstance(columns, Mapping):
        has_them = 2 <= len(texts) <= 3 and set(texts) <= set(table.names)
        if len(texts) == table.width and not (has_them and table.has_names and _no_roles(texts)):
            return replace(table, names=texts)
        if not has_them:
            raise table.error(
                f"columns has {len(texts)} names, for {table.width} columns of numbers"
                + (f". Theirs are {table.listed_names()}: {_BY_NAME}" if any(table.names) else "")
            )
        columns = dict(zip(_ROLES, texts, strict=False))
    chosen = {
        table.named(name).position: check.choice(key, "a key of columns", _ROLES)
        for key, name in columns.items()
    }
    if len(chosen) < len(columns):
        raise table.error("columns gives one column two roles")
    # A column that has lost its role to another keeps its name, but for a word that hides it.
    names = [
        chosen.get(c.position, f"other {c.name}" if c.role in columns else c.name)
        for c in table.columns()
    ]
    return replace(table, names=names)


def _no_roles(names: Sequence[str]) -> bool:
    return not any(role(name) for name in names)


def notice_ignored(table: Table, used: Sequence[Column], has_mass: bool) -> None:
    """Name each numeric column that is not used, but for a plain count of the rows."""
    positions = {column.position for column in used}
    ignored = [
        str(column)
        for column in table.columns()
        if column.position not in positions
        and not np.isnan(column.values).all()
        and not _is_row_number(column)
    ]
    if ignored:
        listed = ", ".join(ignored[:12]) + (" is" if len(ignored) == 1 else " are")
        masses = 'the masses are equal. To take them from a column, use columns={"mass": "..."}'
        masses = f"masses come from {used[2]}" if has_mass else masses
        table.notice(f"{listed} ignored: {masses}")


def _is_row_number(column: Column) -> bool:
    is_index = column.role == "index" and column.name.strip().casefold() != "n"  # n: a count
    return column.counts_rows and (is_index or not column.name.strip("# "))
