"""The text rasters of GIS programs, ESRI's and GRASS's, whose first row is the northern one."""

from __future__ import annotations

import re

import numpy as np

from cvxjko._limits import MAX_PIXELS, require_at_most
from cvxjko._validate import Bools, Floats
from cvxjko.errors import InputError
from cvxjko.tables.numerals import (
    ambiguity_of,
    decimal_mark,
    is_missing,
    parse_block,
    plain_characters,
)

Bounds = tuple[float, float, float, float]

FILL = 1e30  # programs mark missing pixels with numbers beyond this
_KEYS = (
    "ncols|nrows|[xy]ll(?:corner|cent(?:er|re))|cellsize|dx|dy|nodata(?:_value)?"
    "|north|south|east|west|rows|cols|null|multiplier|type"
)
# A header that was turned into comments still says which way up the rows are.
_HEADER_LINE = re.compile(rf'(?im)^[#%" \t]*({_KEYS})["\s:=;,]+([^\s;"]+?)[;,"\t ]*$')
_COMMENT = re.compile(r"(?m)^\s*(?:#|%|//|```).*$")


def read_raster(text: str) -> tuple[Floats, Bounds | None, list[str]] | None:
    """The density with row 0 in the south, where it lies, and notes. None if it is no raster."""
    text = plain_characters(text)
    if text.lstrip().startswith("DSAA"):
        raise InputError("a Surfer grid is not read: save it as an ESRI raster, or as x, y, value")
    found = list(_HEADER_LINE.finditer(text, 0, 5000))
    header = {line[1].lower(): line[2] for line in found}
    is_esri = {"ncols", "nrows"} <= header.keys()
    if not (is_esri or {"rows", "cols", "north"} <= header.keys()):
        return None
    body, head = _COMMENT.sub("", text[found[-1].end() :]), "\n".join(header.values())
    number = _numbers(header, _mark(head, "\n".join(body[:10_000].split())))
    columns, rows = (number[key] for key in (("ncols", "nrows") if is_esri else ("cols", "rows")))
    if min(rows, columns) < 1 or rows % 1 or columns % 1:
        raise InputError(f"the raster's size, {rows:g} by {columns:g}, is not one of whole rows")
    require_at_most(int(rows * columns), MAX_PIXELS, "pixels")
    cells = re.sub(r'[;"]', " ", body).split()
    if len(cells) != rows * columns:  # then its commas may be delimiters, and not decimal marks
        between_commas = re.sub('[,;"]', " ", body).split()
        if len(between_commas) == rows * columns:
            cells = between_commas
    if len(cells) != rows * columns:
        raise InputError(f"the raster has {len(cells):,} values, for {rows:g} rows of {columns:g}")
    block = "\n".join(cells)
    values = parse_block(block, mark := _mark(block, head, ";" if ";" in body else None))
    marker = header.get("nodata_value", header.get("nodata", header.get("null")))
    marker = marker or ("-9999" if is_esri else "*")
    missing = (np.array(cells) == marker) | (
        is_marked(values, parse_block(marker, mark)[0]) & ~np.isnan(values)
    )
    missing |= np.isnan(values) & is_missing(marker) & np.array([*map(is_missing, cells)])
    bad = ~missing & ~((values >= 0) & (values < FILL))
    if bad.any():
        row, column = divmod(int(bad.argmax()), int(columns))
        cell = cells[bad.argmax()]
        cause = (
            ambiguity_of(cell) or f"which is neither a density nor its mark for no data, {marker}"
        )
        raise InputError(
            f"row {row + 1}, column {column + 1} of the raster has {cell[:40]!r}, {cause}"
        )
    values = np.where(missing, 0, values) * number.get("multiplier", 1)
    notes = []
    if missing.any():
        notes.append(f"{missing.sum():,} cell(s) of no data, {marker}, are taken as 0")
    return values.reshape(int(rows), -1)[::-1], _bounds(number, rows, columns), notes


def _mark(block: str, other: str, delimiter: str | None = None) -> str:
    """The decimal mark of the header or the body. The other tells it if its own cells do not."""
    own = decimal_mark([block], delimiter)
    return decimal_mark([other], None) if own == "." and "." not in block else own


def _numbers(header: dict[str, str], mark: str) -> dict[str, float]:
    values = parse_block("\n".join(header.values()), mark)
    for (key, text), value in zip(header.items(), values, strict=True):
        is_needed = key.endswith(("rows", "cols", "multiplier")) or ambiguity_of(text)
        if is_needed and not np.isfinite(value):
            cause = f", {ambiguity_of(text)}" if ambiguity_of(text) else ""
            raise InputError(f"the raster's {key} must be a number, not {text[:40]!r}{cause}")
    return {key.replace("centre", "center"): x for key, x in zip(header, values, strict=True)}


def _bounds(number: dict[str, float], rows: float, columns: float) -> Bounds | None:
    if "north" in number:
        bounds = [number.get(side, np.nan) for side in ("west", "south", "east", "north")]
    else:
        size = np.array([number.get("cellsize", number.get(f"d{a}", np.nan)) for a in "xy"])
        middles = np.array([number.get(f"{a}llcenter", np.nan) for a in "xy"]) - size / 2
        low = np.array([number.get(f"{a}llcorner", m) for a, m in zip("xy", middles, strict=True)])
        bounds = [*low, *(low + size * (columns, rows))]
    xmin, ymin, xmax, ymax = map(float, bounds)
    return (xmin, ymin, xmax, ymax) if np.isfinite(bounds).all() else None


def is_marked(values: Floats, mark: float) -> Bools:
    """Which values are the mark for no data. A huge one is written to few digits."""
    is_exact = abs(mark) < 2**32 and mark % 1 == 0
    return np.isclose(values, mark, rtol=0 if is_exact else 1e-5, atol=0, equal_nan=True)
