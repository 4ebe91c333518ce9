"""Turn the text of a delimited file into a Table."""

from __future__ import annotations

import re
from dataclasses import dataclass
from statistics import mode

import numpy as np

from cvxjko._limits import MAX_FILE_BYTES, require_at_most
from cvxjko._validate import Floats
from cvxjko.errors import InputError, notify
from cvxjko.tables import header_search, numerals
from cvxjko.tables.column_roles import are_numbered
from cvxjko.tables.decoding import blaming
from cvxjko.tables.table import Column, Table

MAX_CELLS = MAX_FILE_BYTES // 8
_CELLS_PER_BLOCK = 100_000
_SUMMARY = re.compile(r"(?i)(grand |sub)?(totals?|sum|summe|gesamt|somme|mean|average)\W*")
_DECIMAL_COMMA = re.compile(r"\s*[+-]?\d+(,\d+)?([eE][+-]?\d+)?\s*")
_QUOTED_ROW_NAME = re.compile(r'\s*"\d+"(?:[^"]|"[^\W\d][^"]*")+')
_GROUPING_SPACE = re.compile(rf"(?<![\d.,])\d{{1,3}}{numerals.HARD_SPACE}\d{{3}}(?!\d)")


def parse_table(
    text: str,
    source: str,
    max_rows: int,
    *,
    max_cells: int = MAX_CELLS,
    may_be_one_column: bool = False,
    delimiter: str | None = None,
) -> Table:
    """The table in `text`. With `may_be_one_column`, lines like 0,5 hold one number, not two."""
    with blaming(source):
        # The allowance is for empty lines and comments; the rows are counted exactly below.
        if (line_count := text.count("\n")) > 3 * max_rows + 1000:
            require_at_most(line_count, max_rows, "rows")
        if (separators := max(map(text.count, ",;\t"))) > 2 * max_cells + line_count:
            require_at_most(separators, max_cells, "cells")
        lines = numerals.plain_characters(text).split("\n")
        content = header_search.content_lines(lines)
        if not content:
            raise InputError("the file is empty, or has only comments")
        if text.lstrip()[:14].lower() == "%%matrixmarket":
            raise InputError("a Matrix Market file is read only as a Jacobian, and from line 1")
        if factor := re.search(r"(?m)^\s*(\d\.\d+e[+-]\d+) \*\s*$", text[:2000]):
            raise InputError(
                f"this is MATLAB's display, in which all is to be multiplied by {factor[1]}: save "
                "the array itself, as by writematrix"
            )
        if text.startswith("# Created by Octave") and text.count("\n# name: ") > 1:
            raise InputError("this Octave text file has several variables: save it with -v7")

    if declared := re.fullmatch(r'(?i)"?sep=(.)"?[,;\s]*', lines[content[0]]):
        lines[content.pop(0)] = ""
    sampled = header_search.sample(lines, content)
    if declared:
        delimiter = declared[1].strip(' "') or None
    elif delimiter is None:
        delimiter = header_search.find_delimiter(sampled)
    with blaming(source):
        rows = content[header_search.find_first_row(lines, content, sampled, delimiter) :]
    if len(rows) > 1 and lines[rows[0]].strip() == str(len(rows) - 1):
        # Fortran programs often write the number of rows first.
        has_columns = len(header_search.split(lines[rows[1]], delimiter)) > 1
        if has_columns and not (may_be_one_column and _DECIMAL_COMMA.fullmatch(lines[rows[1]])):
            lines[rows.pop(0)] = ""
    grid = _Grid(source, lines, rows, delimiter)
    if delimiter == "," and may_be_one_column and not declared and _is_one_column(grid):
        grid.delimiter = None
    if _has_numbered_header(grid):
        del rows[0]
    width = mode(len(grid.cells(k)) for k in rows[:25] + rows[-25:][::-1])
    with blaming(source):
        require_at_most(len(rows), max_rows, "rows")
        require_at_most(len(rows) * width, max_cells, "cells")
    return _table(grid, width)


@dataclass
class _Grid:
    """All the `lines` of a file; `rows` has the indices of those that hold data."""

    source: str
    lines: list[str]
    rows: list[int]
    delimiter: str | None

    def cells(self, index: int) -> list[str]:
        return header_search.split(self.lines[index], self.delimiter)

    def cell(self, line_number: int, position: int) -> str:
        return "".join(self.cells(line_number - 1)[position : position + 1])

    def error(self, index: int, cause: str) -> InputError:
        return InputError(f"{self.source}, line {index + 1}: {cause}")

    def ragged(self, index: int, width: int) -> InputError:
        hint = " (if it is a title, start it with #)" if index == self.rows[0] else ""
        return self.error(
            index,
            f"{self.lines[index].strip()[:60]!r} has {len(self.cells(index))} cell(s), but other "
            f"rows have {width}{hint}",
        )


def _is_one_column(grid: _Grid) -> bool:
    """Whether the commas of a file are all decimal ones."""
    above = next((line for line in reversed(grid.lines[: grid.rows[0]]) if line.strip()), "")
    if re.fullmatch(r'[#%\s]*[\w"]*, ?[\w"]+\s*', above):
        return False
    if not all(_DECIMAL_COMMA.fullmatch(grid.lines[k]) for k in grid.rows[:1000]):
        return False
    wholes = [grid.cells(k)[0] for k in grid.rows[:1000]]
    if len(wholes) > 1 and not above and are_numbered(wholes):
        raise grid.error(
            grid.rows[0],
            "the comma could be a decimal one or follow an index: add a header line that names "
            "the one or two columns",
        )
    return True


def _has_numbered_header(grid: _Grid) -> bool:
    """Whether the first row is the ",0,1,2" that pandas writes above an index."""
    corner, *names = grid.cells(grid.rows[0])
    is_numbering = not corner and names[:1] == ["0"] and are_numbered(names)
    if not is_numbering or len(grid.rows) == 1 or not grid.cells(grid.rows[1])[0]:
        return False
    # Below a header of its own, it is a row with an empty cell.
    return not any(grid.delimiter in line for line in _titles(grid) if grid.delimiter)


def _titles(grid: _Grid) -> list[str]:
    above = grid.lines[: grid.rows[0]]
    return [above[k] for k in header_search.content_lines(above)]


def _parse_rows(grid: _Grid, width: int) -> tuple[Floats, list[int]]:
    """The values, and the positions of the columns that are not empty throughout."""
    blocks = []
    empty = set(range(width)) - {j for j, cell in enumerate(grid.cells(grid.rows[0])) if cell}
    shortest, shortest_row = width, 0
    step = max(_CELLS_PER_BLOCK // width, 1)
    for start in range(0, len(grid.rows), step):
        flat: list[str] = []
        for k in grid.rows[start : start + step]:
            line = grid.lines[k]
            if not grid.delimiter and not line.isascii() and _GROUPING_SPACE.search(line):
                raise grid.error(k, "a no-break space could group thousands or part two numbers")
            cells = header_search.split(line, grid.delimiter)
            if len(cells) != width:
                if any(cells[width:]):
                    raise grid.ragged(k, width)
                if len(cells) < shortest:
                    shortest, shortest_row = len(cells), k
                cells = cells[:width] + [""] * (width - len(cells))
            flat += cells
        empty = {j for j in empty if not any(flat[j::width])}
        blocks.append("\n".join(flat))
    filled = [j for j in range(width) if j not in empty]
    if shortest <= filled[-1]:
        raise grid.ragged(shortest_row, width)
    mark = numerals.decimal_mark(blocks, grid.delimiter)
    values = np.concatenate([numerals.parse_block(block, mark) for block in blocks])
    return values.reshape(-1, width), filled


def _table(grid: _Grid, width: int) -> Table:
    values, filled = _parse_rows(grid, width)
    head = [grid.cells(k) + [""] * width for k in grid.rows[: 1 + 2000 // width]]
    labels = {
        int(j)
        for j in np.flatnonzero(np.isnan(values).all(axis=0))
        if not any(_may_be_number(cells[j]) for cells in head)
    }
    _refuse_summary_rows(grid, values)
    if 0 in labels:
        _notice_hidden_rows(grid, values)
    # R quotes its row names and nothing else that is a number.
    ends = (grid.lines[grid.rows[0]], grid.lines[grid.rows[-1]])
    quoted_first = len(filled) > 1 and all(map(_QUOTED_ROW_NAME.fullmatch, ends))
    may_have_row_names = quoted_first or 0 in labels or Column("", 0, values[:, 0]).counts_rows
    names = _names(grid, width, filled[-1] + 1, may_have_row_names)
    if len(names) < width:  # one name above one row
        return Table(grid.source, values[:, filled].T, names, [0])

    kept = [j for j in range(width) if (names[j] or j not in labels)]
    row_names = None
    first = filled[0]
    is_unnamed_first = any(names[first + 1 :]) and not any(names[: first + 1])
    if first in kept and (is_unnamed_first or (quoted_first and not any(names))):
        kept.remove(first)
        row_names = values[:, first]
    if not kept:
        raise InputError(f"{grid.source}: no columns of numbers were found")
    first_cells = [head[0][j] for j in filled]
    counts = not any(names) and len(head) > 1 and first_cells == list(map(str, range(len(filled))))
    wholes = any(re.fullmatch(r"[+-]?\d+", cells[j]) for cells in head[1:] for j in filled)
    if counts and wholes and grid.delimiter == ",":
        cause = "is read as data: delete it if it is the header that pandas gives unnamed columns"
        notify(f"{grid.source}, line {grid.rows[0] + 1}: this row {cause}")
    return Table(
        grid.source,
        values[:, kept],
        [names[j] for j in kept],
        kept,
        np.array(grid.rows) + 1,
        grid.cell,
        row_names,
        counts and not wholes,
    )


def _may_be_number(cell: str) -> bool:
    return numerals.is_missing(cell) or bool(re.search(r"^\W*\d|[.,]\d", cell))


def _notice_hidden_rows(grid: _Grid, values: Floats) -> None:
    """Where rows start with a label, one such as #2 or #00ff00 looks like a comment."""
    numeric = np.isfinite(values[0])
    for index in sorted(set(range(len(grid.lines))).difference(grid.rows)):
        cells = grid.lines[index].split(grid.delimiter)
        is_like = len(cells) == len(numeric) and re.match(r"[#%!]\S", grid.lines[index])
        if is_like and all(numerals.is_number(cells[j].strip()) for j in np.flatnonzero(numeric)):
            cause = "is skipped as a comment: if it is a row, put its first cell in quotes"
            notify(f"{grid.source}, line {index + 1}: {grid.lines[index][:40]!r} {cause}")
            return


def _refuse_summary_rows(grid: _Grid, values: Floats) -> None:
    for row in range(max(len(values) - 3, 1), len(values)):
        cells = grid.cells(grid.rows[row])
        for j in np.flatnonzero(np.isnan(values[row, : len(cells)])):
            if _SUMMARY.fullmatch(cells[j]):
                raise grid.error(
                    grid.rows[row], f"{cells[j]!r} marks a row of totals, not data: delete it"
                )


def _names(grid: _Grid, width: int, used: int, may_have_row_names: bool) -> list[str]:
    """A name or "" for each of the `width` columns, of which the first `used` hold anything."""

    def fit(cells: list[str]) -> list[str] | None:
        named = max((j + 1 for j, cell in enumerate(cells) if cell), default=0)
        if named <= width and len(cells) >= used and (named > 1 or used == 1):
            return (cells + [""] * width)[:width]
        if named == used - 1 and may_have_row_names and cells[0]:
            return (["", *cells] + [""] * width)[:width]
        return None

    above = grid.lines[: grid.rows[0]]
    header = header_search.find_header(above, grid.delimiter, fit)
    if header is None:
        return [""] * width
    index, names = header
    if len(names) == 1 and len(grid.rows) == 1:
        return names
    if fit(names) != names:
        raise grid.error(
            index,
            f"the header has {sum(map(bool, names))} name(s), but the rows have {used} cell(s)",
        )
    for k in range(index + 1, len(above)):
        if not header_search.is_note(above[k], grid.delimiter):
            raise grid.error(k, f"{above[k].strip()[:60]!r} is not a row of numbers")
    return names
