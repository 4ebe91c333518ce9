"""The names of a grid's rows and columns, which are no pixels."""

from __future__ import annotations

import re
from dataclasses import replace

import numpy as np

from cvxjko.tables.numerals import is_missing
from cvxjko.tables.table import Table, role


def without_labels(table: Table) -> Table:
    """Only the pixels. Numbers that named the rows are kept as `row_names`."""
    table = _without_row_names(_without_numbers_for_names(table))
    numbered = [re.fullmatch(r"(\D+)(\d{1,9})", name) for name in table.names]
    stems, numbers = {n and n[1] for n in numbered}, [int(n[2]) for n in numbered if n]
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
    cell, line, columns = table.cell, table.lines[0], table.columns()
    kept = [
        k
        for k, column in enumerate(columns)
        if not (np.isnan(column.values).all() and _is_text(cell(line, column.position)))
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
