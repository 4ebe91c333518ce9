"""Turn the text of a delimited file into a Table: find its delimiter, its data and its header."""

from __future__ import annotations

import csv
import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from statistics import mode

import numpy as np

from cvxjko._limits import MAX_FILE_BYTES, require_at_most
from cvxjko._validate import Floats
from cvxjko.errors import InputError, notify
from cvxjko.tables import numerals
from cvxjko.tables.decoding import error_context
from cvxjko.tables.numerals import SPREADSHEET_ERROR, is_missing, is_number, resembles_number
from cvxjko.tables.table import Column, Table, are_numbered, role, without_units

MAX_CELLS = MAX_FILE_BYTES // 8
_CELLS_PER_BLOCK = 100_000
_SUMMARY = re.compile(r"(?i)(grand |sub)?(totals?|sum|summe|gesamt|somme|mean|average)\W*")
_DECIMAL_COMMA = re.compile(r"\s*[+-]?\d+(,\d+)?([eE][+-]?\d+)?\s*")
_QUOTED_ROW_NAME = re.compile(r'\s*"\d+"(?:[^"]|"[^\W\d][^"]*")+')
_GROUPING_SPACE = re.compile(rf"(?<![\d.,])\d{{1,3}}{numerals.HARD_SPACE}\d{{3}}(?!\d)")

# None stands for runs of blanks. The earlier delimiter wins a tie.
_DELIMITERS = ("\t", ";", "|", ",", None)
_SAMPLED_LINES = 50
_SAMPLED_CHARACTERS = 2000
_MAX_LINES_ABOVE_DATA = 500

_COMMENT = re.compile(rf"\s*(?!{SPREADSHEET_ERROR})(?:[#%!]+|//|```)")
_COMMENT_OR_EMPTY = re.compile(rf'{_COMMENT.pattern}|[\s,;|"]*$|(?=.*(?:---|===))[-=+:|\s]*$')
_END_COMMENT = re.compile(rf'\s(?:(?!{SPREADSHEET_ERROR})#[^",;\t]*|[#%!] [^\s"][^"]*)$')
_WORD = re.compile(r'"([^"]*)"|(\S+)')
_RUN_TOGETHER = re.compile(r"(?=.*\d)(?=.*[\s,;|])[-+.\deEdD\s,;|\"]+")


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
    with error_context(source):
        # The allowance is for empty lines and comments; the rows are counted exactly below.
        line_count = text.count("\n")
        if line_count > 3 * max_rows + 1000:
            require_at_most(line_count, max_rows, "rows")
        separators = max(map(text.count, ",;\t"))
        if separators > 2 * max_cells + line_count:
            require_at_most(separators, max_cells, "cells")
        lines = numerals.plain_characters(text).split("\n")
        content = _content_lines(lines)
        if not content:
            raise InputError("the file is empty, or has only comments")
        _refuse_other_formats(text)

    declared = re.fullmatch(r'(?i)"?sep=(.)"?[,;\s]*', lines[content[0]])  # Excel's first line
    if declared:
        lines[content.pop(0)] = ""
    sampled = _sample(lines, content)
    if declared:
        delimiter = declared[1].strip(' "') or None
    elif delimiter is None:
        delimiter = _find_delimiter(sampled)
    with error_context(source):
        rows = content[_find_first_row(lines, content, sampled, delimiter) :]
    if len(rows) > 1 and lines[rows[0]].strip() == str(len(rows) - 1):
        # Fortran programs often write the number of rows first.
        has_columns = len(_split(lines[rows[1]], delimiter)) > 1
        if has_columns and not (may_be_one_column and _DECIMAL_COMMA.fullmatch(lines[rows[1]])):
            lines[rows.pop(0)] = ""
    layout = _Layout(source, lines, rows, delimiter)
    if delimiter == "," and may_be_one_column and not declared and _is_one_column(layout):
        layout.delimiter = None
    if _has_numbered_header(layout):
        del rows[0]
    width = mode(len(layout.cells(k)) for k in rows[:25] + rows[-25:][::-1])
    with error_context(source):
        require_at_most(len(rows), max_rows, "rows")
        require_at_most(len(rows) * width, max_cells, "cells")
    return _table(layout, width)


def _refuse_other_formats(text: str) -> None:
    """These look like tables, but would be misread as one."""
    if text.lstrip()[:14].lower() == "%%matrixmarket":
        raise InputError("a Matrix Market file is read only as a Jacobian, and from line 1")
    if factor := re.search(r"(?m)^\s*(\d\.\d+e[+-]\d+) \*\s*$", text[:2000]):
        raise InputError(
            f"this is MATLAB's display, in which all is to be multiplied by {factor[1]}: save "
            "the array itself, as by writematrix"
        )
    if text.startswith("# Created by Octave") and text.count("\n# name: ") > 1:
        raise InputError("this Octave text file has several variables: save it with -v7")


@dataclass
class _Layout:
    """All the `lines` of a file; `rows` has the indices of those that hold data."""

    source: str
    lines: list[str]
    rows: list[int]
    delimiter: str | None

    def cells(self, index: int) -> list[str]:
        return _split(self.lines[index], self.delimiter)

    def cell(self, line_number: int, position: int) -> str:
        return "".join(self.cells(line_number - 1)[position : position + 1])

    def error(self, index: int, cause: str) -> InputError:
        return InputError(f"{self.source}, line {index + 1}: {cause}")

    def ragged_row_error(self, index: int, width: int) -> InputError:
        hint = " (if it is a title, start it with #)" if index == self.rows[0] else ""
        return self.error(
            index,
            f"{self.lines[index].strip()[:60]!r} has {len(self.cells(index))} cell(s), but other "
            f"rows have {width}{hint}",
        )


def _is_one_column(layout: _Layout) -> bool:
    """Whether the commas of a file are all decimal ones."""
    above = next((line for line in reversed(layout.lines[: layout.rows[0]]) if line.strip()), "")
    if re.fullmatch(r'[#%\s]*[\w"]*, ?[\w"]+\s*', above):
        return False
    if not all(_DECIMAL_COMMA.fullmatch(layout.lines[k]) for k in layout.rows[:1000]):
        return False
    integers = [layout.cells(k)[0] for k in layout.rows[:1000]]
    if len(integers) > 1 and not above and are_numbered(integers):
        raise layout.error(
            layout.rows[0],
            "the comma could be a decimal one or follow an index: add a header line that names "
            "the one or two columns",
        )
    return True


def _has_numbered_header(layout: _Layout) -> bool:
    """Whether the first row is the ",0,1,2" that pandas writes above an index."""
    corner, *names = layout.cells(layout.rows[0])
    is_numbering = not corner and names[:1] == ["0"] and are_numbered(names)
    if not is_numbering or len(layout.rows) == 1 or not layout.cells(layout.rows[1])[0]:
        return False
    # Below a header of its own, it is a row with an empty cell.
    return not any(layout.delimiter in line for line in _titles(layout) if layout.delimiter)


def _titles(layout: _Layout) -> list[str]:
    above = layout.lines[: layout.rows[0]]
    return [above[k] for k in _content_lines(above)]


def _parse_rows(layout: _Layout, width: int) -> tuple[Floats, list[int]]:
    """The values, and the positions of the columns that are not empty throughout."""
    blocks = []
    empty = set(range(width)) - {j for j, cell in enumerate(layout.cells(layout.rows[0])) if cell}
    shortest, shortest_row = width, 0
    step = max(_CELLS_PER_BLOCK // width, 1)
    for start in range(0, len(layout.rows), step):
        flat: list[str] = []
        for k in layout.rows[start : start + step]:
            line = layout.lines[k]
            if not layout.delimiter and not line.isascii() and _GROUPING_SPACE.search(line):
                raise layout.error(k, "a no-break space could group thousands or part two numbers")
            cells = _split(line, layout.delimiter)
            if len(cells) != width:
                if any(cells[width:]):
                    raise layout.ragged_row_error(k, width)
                if len(cells) < shortest:
                    shortest, shortest_row = len(cells), k
                cells = cells[:width] + [""] * (width - len(cells))
            flat += cells
        empty = {j for j in empty if not any(flat[j::width])}
        blocks.append("\n".join(flat))
    filled = [j for j in range(width) if j not in empty]
    if shortest <= filled[-1]:
        raise layout.ragged_row_error(shortest_row, width)
    mark = numerals.decimal_mark(blocks, layout.delimiter)
    values = np.concatenate([numerals.parse_block(block, mark) for block in blocks])
    return values.reshape(-1, width), filled


def _table(layout: _Layout, width: int) -> Table:
    values, filled = _parse_rows(layout, width)
    head = [layout.cells(k) + [""] * width for k in layout.rows[: 1 + 2000 // width]]
    labels = {
        int(j)
        for j in np.flatnonzero(np.isnan(values).all(axis=0))
        if not any(_may_be_number(cells[j]) for cells in head)
    }
    _refuse_summary_rows(layout, values)
    if 0 in labels:
        _notice_hidden_rows(layout, values)
    # R quotes its row names and nothing else that is a number.
    ends = (layout.lines[layout.rows[0]], layout.lines[layout.rows[-1]])
    has_quoted_row_names = len(filled) > 1 and all(map(_QUOTED_ROW_NAME.fullmatch, ends))
    may_have_row_names = (
        has_quoted_row_names or 0 in labels or Column("", 0, values[:, 0]).counts_rows
    )
    names = _names(layout, width, filled[-1] + 1, may_have_row_names)
    if len(names) < width:  # one name above one row
        return Table(layout.source, values[:, filled].T, names, positions=[0])

    kept = [j for j in range(width) if (names[j] or j not in labels)]
    row_names = None
    first = filled[0]
    is_unnamed_first = any(names[first + 1 :]) and not any(names[: first + 1])
    if first in kept and (is_unnamed_first or (has_quoted_row_names and not any(names))):
        kept.remove(first)
        row_names = values[:, first]
    if not kept:
        raise InputError(f"{layout.source}: no columns of numbers were found")
    first_cells = [head[0][j] for j in filled]
    numbering = [str(k) for k in range(len(filled))]
    starts_with_numbering = not any(names) and len(head) > 1 and first_cells == numbering
    has_integers = any(re.fullmatch(r"[+-]?\d+", cells[j]) for cells in head[1:] for j in filled)
    if starts_with_numbering and has_integers and layout.delimiter == ",":
        cause = "is read as data: delete it if it is the header that pandas gives unnamed columns"
        notify(f"{layout.source}, line {layout.rows[0] + 1}: this row {cause}")
    return Table(
        layout.source,
        values[:, kept],
        names=[names[j] for j in kept],
        positions=kept,
        lines=np.array(layout.rows) + 1,
        cell=layout.cell,
        row_names=row_names,
        first_row_may_be_header=starts_with_numbering and not has_integers,
    )


def _may_be_number(cell: str) -> bool:
    return is_missing(cell) or bool(re.search(r"^\W*\d|[.,]\d", cell))


def _notice_hidden_rows(layout: _Layout, values: Floats) -> None:
    """Where rows start with a label, one such as #2 or #00ff00 looks like a comment."""
    numeric = np.isfinite(values[0])
    for index in sorted(set(range(len(layout.lines))).difference(layout.rows)):
        cells = layout.lines[index].split(layout.delimiter)
        is_like = len(cells) == len(numeric) and re.match(r"[#%!]\S", layout.lines[index])
        if is_like and all(is_number(cells[j].strip()) for j in np.flatnonzero(numeric)):
            cause = "is skipped as a comment: if it is a row, put its first cell in quotes"
            notify(f"{layout.source}, line {index + 1}: {layout.lines[index][:40]!r} {cause}")
            return


def _refuse_summary_rows(layout: _Layout, values: Floats) -> None:
    for row in range(max(len(values) - 3, 1), len(values)):
        cells = layout.cells(layout.rows[row])
        for j in np.flatnonzero(np.isnan(values[row, : len(cells)])):
            if _SUMMARY.fullmatch(cells[j]):
                raise layout.error(
                    layout.rows[row], f"{cells[j]!r} marks a row of totals, not data: delete it"
                )


def _names(layout: _Layout, width: int, used: int, may_have_row_names: bool) -> list[str]:
    """A name or "" for each of the `width` columns, of which the first `used` hold anything."""

    def fit(cells: list[str]) -> list[str] | None:
        named = max((j + 1 for j, cell in enumerate(cells) if cell), default=0)
        if named <= width and len(cells) >= used and (named > 1 or used == 1):
            return (cells + [""] * width)[:width]
        if named == used - 1 and may_have_row_names and cells[0]:
            return (["", *cells] + [""] * width)[:width]
        return None

    above = layout.lines[: layout.rows[0]]
    header = _find_header(above, layout.delimiter, fit)
    if header is None:
        return [""] * width
    index, names = header
    if len(names) == 1 and len(layout.rows) == 1:
        return names
    if fit(names) != names:
        raise layout.error(
            index,
            f"the header has {sum(map(bool, names))} name(s), but the rows have {used} cell(s)",
        )
    for k in range(index + 1, len(above)):
        if not _is_note(above[k], layout.delimiter):
            raise layout.error(k, f"{above[k].strip()[:60]!r} is not a row of numbers")
    return names


# Lines and cells, the delimiter, and the search for the header


def _content_lines(lines: list[str]) -> list[int]:
    """The indices of the lines that hold more than a comment, a rule or bare delimiters."""
    return [k for k, line in enumerate(lines) if not _COMMENT_OR_EMPTY.match(line)]


def _split(line: str, delimiter: str | None) -> list[str]:
    """The cells of a line, without quotes, padding or a comment at its end."""
    if "#" in line or "%" in line or "!" in line:
        line = _END_COMMENT.sub("", line) or line
    if '"' not in line:
        cells = line.split(delimiter)
    elif delimiter is None:
        cells = [quoted or bare for quoted, bare in _WORD.findall(line)]
    else:
        try:
            cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
        except csv.Error:  # an overlong cell, which is then reported as not a number
            cells = [line]
    return [cell.strip() for cell in cells]


def _sample(lines: list[str], content: list[int]) -> list[str]:
    """The last lines that have digits, last first: titles and headers are at the other end."""
    last = (lines[k] for k in reversed(content[-_SAMPLED_LINES:]))
    return [line for line in last if re.search(r"\d", line)]


def _find_delimiter(rows: list[str]) -> str | None:
    """The delimiter that cuts most of the sampled rows cleanly into numbers."""
    starts = [row[:_SAMPLED_CHARACTERS] for row in rows]
    starts = [s if len(s) < _SAMPLED_CHARACTERS else s.rstrip("+-.,eEdD") for s in starts]
    best = max(_DELIMITERS, key=lambda d: sum(_delimiter_score(row, d) for row in starts))
    if best == "\t":
        # Tabs typed to line columns up vary in number; those of a spreadsheet do not.
        data = [row for row in rows if _delimiter_score(row[:_SAMPLED_CHARACTERS], best) == 2]
        widths_by_tabs = {len(row.strip().split("\t")) for row in data}
        widths_by_blanks = {len(row.split()) for row in data}
        if len(widths_by_tabs) > 1 and len(widths_by_blanks) == 1:
            return None
    return best


def _delimiter_score(row: str, delimiter: str | None) -> int:
    """How many numbers it cuts the row into, up to 2; or 0 if it leaves some run together."""
    cells = _split(row, delimiter)
    if delimiter and len(cells) == 1:
        return 0
    numeric = [is_number(cell) and not (delimiter == "," and " " in cell) for cell in cells]
    if any(_RUN_TOGETHER.fullmatch(c) for c, ok in zip(cells, numeric, strict=True) if not ok):
        return 0
    return min(sum(numeric), 2)


def _find_first_row(
    lines: list[str], content: list[int], rows: list[str], delimiter: str | None
) -> int:
    """Where in `content` the data starts. A line that may be damaged data counts as data."""

    def filled(line: str) -> list[str]:
        return [cell for cell in _split(line[:_SAMPLED_CHARACTERS], delimiter) if cell]

    shapes = [(len(cells), sum(map(is_number, cells))) for cells in map(filled, rows)]
    width, numeric = mode([shape for shape in shapes if shape[1]] or [(1, 1)])
    start = None
    for at, k in enumerate(content[:_MAX_LINES_ABOVE_DATA]):
        cells = filled(lines[k])
        number_like = sum(map(resembles_number, cells))
        if number_like and (
            len(cells) == width
            or 2 * number_like >= len(cells)
            or (number_like >= max(numeric, 2) and resembles_number(cells[0]))
        ):
            start = at if start is None else start
            if sum(map(is_number, cells)) >= numeric:
                break
        elif not number_like and _is_header(cells):
            start = None  # what stood above a header was details of the export
    if start is None:
        raise InputError("no rows of numbers were found")
    return start


def _find_header(
    above: list[str], delimiter: str | None, fit: Callable[[list[str]], list[str] | None]
) -> tuple[int, list[str]] | None:
    """The index of the header among the lines `above` the data, and its names.

    `fit` lines names up with the columns, or returns None. Names that are clearly a header and
    do not fit are returned as they are, for the caller to refuse.
    """
    candidates = []
    for k in range(max(len(above) - _MAX_LINES_ABOVE_DATA, 0), len(above)):
        comment = _COMMENT.match(above[k])
        line = without_units(above[k][comment.end() :] if comment else above[k])
        if comment:
            line = re.sub(r"(?i)^\s*(columns?|fields|format)\s*[:=]", "", line)
        own = _split(line, delimiter)
        # NumPy writes a header as it is given, whatever the delimiter of the numbers.
        others = [_split(line, d) for d in _DELIMITERS] + [re.split(r"\s{2,}", line.strip())]
        for cells in (own, *others):
            names = fit(cells)
            roles = _roles(cells)
            if names is None:
                is_certain = 2 * len(roles) > sum(map(bool, cells))
                accepted = is_certain or (cells is own and bool(delimiter) and _is_header(cells))
            else:
                is_certain = _is_header(cells)
                accepted = is_certain or (cells is own and not comment and any(cells))
            if accepted:
                rank = (is_certain and not comment, len(roles), names is not None, k, cells is own)
                candidates.append((rank, k, names or cells))
    return max(candidates)[1:] if candidates else None


def _is_note(line: str, delimiter: str | None) -> bool:
    """Whether a line between the header and the data is a comment or a row of units."""
    cells = _split(line, delimiter)
    return bool(_COMMENT_OR_EMPTY.match(line)) or not any(
        is_number(cell) or is_missing(cell) or re.search(r"[.,]\d", cell) for cell in cells
    )


def _roles(cells: Sequence[str]) -> set[str]:
    return {found for cell in cells[:100] if (found := role(cell))}


def _is_header(cells: Sequence[str]) -> bool:
    roles = _roles(cells)
    return {"x", "y"} <= roles or 2 * len(roles) > sum(map(bool, cells))
