"""Numbers as programs and people spell them in the cells of a table."""

from __future__ import annotations

import math
import re
from contextlib import suppress

import numpy as np

from cvxjko._validate import Floats

# No-break, thin and figure spaces all become this one, which may group thousands.
HARD_SPACE = "\u00a0"
_LOOKALIKES = {
    **dict.fromkeys("\u2212\u2010\u2011\u2012\u2013", "-"),
    **dict.fromkeys("\u2007\u2009\u202f", HARD_SPACE),
    **dict.fromkeys("\u200b\u200e\u200f", ""),
    **dict.fromkeys("\u201c\u201d", '"'),
    **{chr(code + 0xFEE0): chr(code) for code in range(0x21, 0x7F)},  # full-width forms
}
_LOOKALIKE = re.compile(f"[{''.join(_LOOKALIKES)}]")

_EXPONENT = r"(?:[eEdD][+-]?\d+)?"
_PLAIN = re.compile(rf"[+-]?(?:\d+(?:\.\d*)?|\d*[.,]\d+){_EXPONENT}")
# Fortran drops the letter to make room for a third digit.
_BARE_EXPONENT = re.compile(r"([+-]?\d*\.\d+)([+-]\d{3})")
_GROUPED = re.compile(
    r"([+-]?[1-9]\d{0,2}([., '\u00a0\u2019])\d{3}(?:\2\d{3})*)(?:(?!\2)[.,](\d+))?"
)
_TWO_READINGS = re.compile(r"[+-]?[1-9]\d{0,2}([.,])\d{3}")
# For each mark, a number in which it can only be the decimal one.
_ONLY_DECIMAL = {
    mark: re.compile(
        rf"^[+-]?(?![1-9]\d{{0,2}}[{mark}]\d{{3}}$)[\d{other} \u00a0]*[{mark}]\d+{_EXPONENT}$",
        re.MULTILINE,
    )
    for mark, other in (".,", ",.")
}
SPREADSHEET_ERROR = r"#(?:N/A|NV|N/D|[A-Z/0]{3,}[!?]|##+(?=[,;\t]))"
_MISSING = re.compile(rf"(?i:[+-]?(?:nan|inf|infinity)|n/?a|null|none)|\*+|{SPREADSHEET_ERROR}")
_DATE_OR_TIME = re.compile(r"\d+([-/.])\d\d?\1\d+|\d:\d\d")


def plain_characters(text: str) -> str:
    """The text with ASCII in place of typographic signs, quotes and digits."""
    return text if text.isascii() else _LOOKALIKE.sub(lambda sign: _LOOKALIKES[sign[0]], text)


def is_number(cell: str) -> bool:
    """Whether the cell is a number under one convention or another."""
    return any(form.fullmatch(cell) for form in (_PLAIN, _BARE_EXPONENT, _GROUPED))


def has_two_readings(cell: str) -> bool:
    """Whether the cell is like 1,234, whose mark may be a decimal one or group thousands."""
    return bool(_TWO_READINGS.fullmatch(cell))


def ambiguity_of(cell: str) -> str | None:
    """For a message: the two readings of such a cell, and how to write each."""
    if not has_two_readings(cell):
        return None
    whole = re.sub("[.,]", "", cell)
    return f"which could be a decimal or {whole}: write {cell}0 or {whole}"


def is_missing(cell: str) -> bool:
    """Whether the cell is one of the ways to write that there is no number."""
    return bool(_MISSING.fullmatch(cell))


def resembles_number(cell: str) -> bool:
    """Whether the cell is a number, or could be a mistyped or missing one."""
    if is_number(cell) or is_missing(cell):
        return True
    is_prose = re.search(r"[^\W\d_]{3}|^\W?1/[^\W\d]", cell) or _DATE_OR_TIME.search(cell)
    return not is_prose and bool(re.search(r"^\W*\d|[.,]\d", cell))


def decimal_mark(blocks: list[str], delimiter: str | None) -> str:
    """The mark that a table's cells, given one a line, show to be the decimal one."""
    if not any("," in block for block in blocks):
        return "."
    for mark, pattern in _ONLY_DECIMAL.items():
        if any(mark in block and pattern.search(block) for block in blocks):
            return mark
    return "," if delimiter == ";" else "."


def parse_block(block: str, mark: str) -> Floats:
    """The values of cells given one a line, with NaN for those that are not clearly numbers."""
    if mark == ",":
        if "." in block:
            return np.array([_parse_spelling(cell, mark) for cell in block.split("\n")])
        block = block.replace(",", ".")
    cells = block.replace("D+", "e+").replace("D-", "e-").split("\n")
    if "_" not in block:  # Python would take 1_0 for ten
        with suppress(ValueError):
            return np.array(cells, dtype=float)
    return np.array([_parse_cell(cell) for cell in cells])


def _parse_cell(cell: str) -> float:
    if not cell or cell[0].isalpha() or "_" in cell:
        return math.nan
    try:
        return float(cell)
    except ValueError:
        return _parse_spelling(cell, ".")


def _parse_spelling(cell: str, mark: str) -> float:
    if (doubtful := _TWO_READINGS.fullmatch(cell)) and doubtful[1] != mark:
        return math.nan
    if _PLAIN.fullmatch(cell):
        return float(cell.lower().replace("d", "e").replace(",", "."))
    if fortran := _BARE_EXPONENT.fullmatch(cell):
        return float(f"{fortran[1]}e{fortran[2]}")
    if grouped := _GROUPED.fullmatch(cell):
        return float(f"{grouped[1].replace(grouped[2], '')}.{grouped[3] or 0}")
    return math.nan
