"""Find the delimiter, the header and the first row of data among the lines of a text table."""

from __future__ import annotations

import csv
import re
from collections.abc import Callable, Sequence
from statistics import mode

from cvxjko.errors import InputError
from cvxjko.tables.column_roles import role, without_units
from cvxjko.tables.numerals import SPREADSHEET_ERROR, is_missing, is_number, resembles_number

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


def content_lines(lines: list[str]) -> list[int]:
    """The indices of the lines that hold more than a comment, a rule or bare delimiters."""
    return [k for k, line in enumerate(lines) if not _COMMENT_OR_EMPTY.match(line)]


def split(line: str, delimiter: str | None) -> list[str]:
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


def sample(lines: list[str], content: list[int]) -> list[str]:
    """The last lines that have digits, last first: titles and headers are at the other end."""
    last = (lines[k] for k in reversed(content[-_SAMPLED_LINES:]))
    return [line for line in last if re.search(r"\d", line)]


def find_delimiter(rows: list[str]) -> str | None:
    """The delimiter that cuts most of the sampled rows cleanly into numbers."""
    starts = [row[:_SAMPLED_CHARACTERS] for row in rows]
    starts = [s if len(s) < _SAMPLED_CHARACTERS else s.rstrip("+-.,eEdD") for s in starts]
    best = max(_DELIMITERS, key=lambda d: sum(_cleanness(row, d) for row in starts))
    if best == "\t":
        # Tabs typed to line columns up vary in number; those of a spreadsheet do not.
        data = [row for row in rows if _cleanness(row[:_SAMPLED_CHARACTERS], best) == 2]
        by_tabs, by_blanks = ({len(row.strip().split(d)) for row in data} for d in (best, None))
        if len(by_tabs) > len(by_blanks) == 1:
            return None
    return best


def _cleanness(row: str, delimiter: str | None) -> int:
    cells = split(row, delimiter)
    if delimiter and len(cells) == 1:
        return 0
    numeric = [is_number(cell) and not (delimiter == "," and " " in cell) for cell in cells]
    if any(_RUN_TOGETHER.fullmatch(c) for c, ok in zip(cells, numeric, strict=True) if not ok):
        return 0
    return min(sum(numeric), 2)


def find_first_row(
    lines: list[str], content: list[int], rows: list[str], delimiter: str | None
) -> int:
    """Where in `content` the data starts. A line that may be damaged data counts as data."""

    def filled(line: str) -> list[str]:
        return [cell for cell in split(line[:_SAMPLED_CHARACTERS], delimiter) if cell]

    shapes = [(len(cells), sum(map(is_number, cells))) for cells in map(filled, rows)]
    width, numeric = mode([shape for shape in shapes if shape[1]] or [(1, 1)])
    start = None
    for at, k in enumerate(content[:_MAX_LINES_ABOVE_DATA]):
        cells = filled(lines[k])
        alike = sum(map(resembles_number, cells))
        if alike and (
            len(cells) == width
            or 2 * alike >= len(cells)
            or (alike >= max(numeric, 2) and resembles_number(cells[0]))
        ):
            start = at if start is None else start
            if sum(map(is_number, cells)) >= numeric:
                break
        elif not alike and _is_header(cells):
            start = None  # what stood above a header was details of the export
    if start is None:
        raise InputError("no rows of numbers were found")
    return start


def find_header(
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
        own = split(line, delimiter)
        # NumPy writes a header as it is given, whatever the delimiter of the numbers.
        others = [split(line, d) for d in _DELIMITERS] + [re.split(r"\s{2,}", line.strip())]
        for cells in (own, *others):
            names, roles = fit(cells), _roles(cells)
            if names is None:
                sure = 2 * len(roles) > sum(map(bool, cells))
                accepted = sure or (cells is own and bool(delimiter) and _is_header(cells))
            else:
                sure = _is_header(cells)
                accepted = sure or (cells is own and not comment and any(cells))
            if accepted:
                rank = (sure and not comment, len(roles), names is not None, k, cells is own)
                candidates.append((rank, k, names or cells))
    return max(candidates)[1:] if candidates else None


def is_note(line: str, delimiter: str | None) -> bool:
    """Whether a line between the header and the data is a comment or a row of units."""
    cells = split(line, delimiter)
    return bool(_COMMENT_OR_EMPTY.match(line)) or not any(
        is_number(cell) or is_missing(cell) or re.search(r"[.,]\d", cell) for cell in cells
    )


def _roles(cells: Sequence[str]) -> set[str]:
    return {found for cell in cells[:100] if (found := role(cell))}


def _is_header(cells: Sequence[str]) -> bool:
    roles = _roles(cells)
    return {"x", "y"} <= roles or 2 * len(roles) > sum(map(bool, cells))
