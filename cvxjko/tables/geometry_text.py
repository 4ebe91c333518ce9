"""Find WKT or GeoJSON in the text of a file: alone, a shape a line, or as a column of a table."""

from __future__ import annotations

import json
import re
from dataclasses import dataclass
from typing import Any

import numpy as np

from cvxjko._limits import MAX_POINTS, MAX_SIDES, require_at_most
from cvxjko.errors import InputError
from cvxjko.geometry.notations import Feature, from_geojson, from_wkt
from cvxjko.tables.decoding import error_context
from cvxjko.tables.delimited import parse_table
from cvxjko.tables.numerals import plain_characters
from cvxjko.tables.table import Table

_KIND = (
    r"(?:SRID=\d+;\s*)?\b(?:(?:MULTI)?(?:POLYGON|POINT|LINESTRING)|LINEARRING|GEOMETRYCOLLECTION)"
    r"\s*[ZM]*\s*"
)
_START = re.compile(rf"(?i){_KIND}(?:\(\s*(?:[-+.\d(]|nan|inf|{_KIND})|EMPTY\b)")
_BRACKETS = re.compile(r"[()]")
_COMMENT_LINE = re.compile(r"(?m)^[ \t]*(?:#|//|```).*")
_POINT = re.compile(r"(?i)POINT\s*[ZM]*\s*\(")
_COORDINATES = re.compile(r'(?:"coordinates"\s*:|\A)\s*\[[-+\[\]\d\s,.eE]*')
_POSITION = re.compile(r"\[\s*[-\d]")
_GEOGRAPHIC = re.compile(r"(?i)(?:SRID=|EPSG[:/0]+)(?:4326|4258|4269|4979)\b|\bCRS:?84\b")
_OFFSET = 7_000_000_000  # so that a column of placeholders does not seem to count the rows


@dataclass(frozen=True)
class Shapes:
    """The `features` of a file. If they are a column, `table` holds its other numbers."""

    features: list[Feature]
    table: Table | None = None
    declares_degrees: bool = False


def shapes_in(text: str, source: str) -> Shapes | None:
    """None if the text has no geometry. A bare JSON list of positions is a MultiPoint."""
    if not any(sign in text for sign in ("(", "[", "{", "EMPTY")):  # most tables, and quickly
        return None
    bare = _COMMENT_LINE.sub("", text)
    # A CRS stands at the start of a file, or at its end.
    is_geographic = bool(_GEOGRAPHIC.search(f"{bare[:5000]} {bare[-5000:]}"))
    with error_context(source):
        if re.match(r"\s*(\{|\[\s*[\[{])", bare):
            if bare.count("[") > MAX_POINTS:
                positions = _POSITION.findall("".join(_COORDINATES.findall(bare)))
                require_at_most(len(positions), MAX_POINTS, "points")
            return Shapes(_from_json(bare), None, is_geographic)
        bare = plain_characters(bare)
        if bare.count("(") > MAX_POINTS:
            require_at_most(len(_POINT.findall(bare)), MAX_POINTS, "points")
        # A shape stands in its table as a number. Its leading zeros are more than any user's.
        zeros = "0" * 12
        while zeros in bare:
            zeros *= 2
        marked, found = _with_placeholders(bare, zeros)
        if not found:
            return None
        further = sum(wkt.count(",") for wkt in found if "MULTIPOINT" in wkt[:40].upper())
        require_at_most(len(found) + further, MAX_POINTS, "points")
        placeholder = re.compile(rf"0{{{len(zeros)}}}7\d{{9}}")
        if not re.sub(r'[\s,;"]', "", placeholder.sub("", marked)):
            return Shapes([Feature(each, {}) for each in from_wkt(found)], None, is_geographic)
    return Shapes(*_column_of_shapes(marked, found, placeholder, source), is_geographic)


def _column_of_shapes(
    marked: str, found: list[str], placeholder: re.Pattern[str], source: str
) -> tuple[list[Feature], Table]:
    """The features of a table, each with the text in its row; and the other columns."""
    with error_context(source):
        from_wkt(found[-1:])  # one that is cut short has swallowed the rest of the table
    beside = re.search(
        rf'([,;|\t]) *"?{placeholder.pattern}|{placeholder.pattern}"? *([,;|\t])', marked
    )
    try:
        table = parse_table(
            marked, source, MAX_POINTS, delimiter=beside and (beside[1] or beside[2])
        )
    except InputError as error:
        raise InputError(re.sub(r"0{12,}7?\d{0,9}", "<WKT>", str(error))) from None
    if table.lines is None or table.cell is None:
        raise table.error("WKT must stand alone, or fill one column of a table")
    lines, cell = marked.split("\n"), table.cell
    counts = np.array([len(placeholder.findall(lines[line - 1])) for line in table.lines])
    first = table.lines[counts.argmax()]
    columns = [k for k, at in enumerate(table.positions) if placeholder.fullmatch(cell(first, at))]
    if len(columns) != 1 or counts.max() > 1:
        raise table.error("WKT must stand alone, or fill one column of a table")
    index = table.values[:, columns[0]] - _OFFSET
    if not (is_shape := (counts == 1) & (index >= 0) & (index < len(found))).all():
        raise table.error("this row has no WKT, where the others have", int(is_shape.argmin()))
    with error_context(source):
        geometries = from_wkt(found)
    texts = [column for column in table.columns() if column.name and np.isnan(column.values).any()]

    def labels(line: int) -> dict[str, str]:
        if not texts or len(found) > MAX_SIDES:  # so many shapes are no plan, and need no labels
            return {"row": lines[line - 1]}
        return {column.name: cell(line, column.position) for column in texts}

    features = [
        Feature(geometries[int(k)], labels(line))
        for k, line in zip(index, table.lines, strict=True)
    ]
    return features, table.with_columns([k for k in range(table.width) if k != columns[0]])


def _with_placeholders(text: str, zeros: str) -> tuple[str, list[str]]:
    """The text with a placeholder in place of each shape, and the shapes."""
    found: list[str] = []
    rest, done = [], 0
    while start := _START.search(text, done):
        end, depth = start.end(), 0
        if "(" in start[0]:
            end = len(text)  # if it is cut short, the parser says so
            for bracket in _BRACKETS.finditer(text, start.start()):
                depth += 1 if bracket[0] == "(" else -1
                if depth == 0:
                    end = bracket.end()
                    break
        rest += [text[done : start.start()], f"{zeros}{_OFFSET + len(found)}"]
        found.append(text[start.start() : end])
        done = end
    return "".join([*rest, text[done:]]), found


def _from_json(text: str) -> list[Feature]:
    """One document, or one a line, as GeoJSON sequences have them."""
    nodes: list[Any] = []
    decoder, at = json.JSONDecoder(), 0
    try:
        while start := re.compile(r"[^\s\x1e]").search(text, at):
            node, at = decoder.raw_decode(text, start.start())
            nodes.append(node)
    except RecursionError:
        raise InputError("the JSON is nested too deeply") from None
    except json.JSONDecodeError as error:
        raise InputError(f"line {error.lineno} is not valid JSON: {error.msg}") from None
    if len(nodes) == 1 and isinstance(nodes[0], list):
        listed = nodes[0]
        is_bare = isinstance(listed[0], list)
        nodes = [{"type": "MultiPoint", "coordinates": listed}] if is_bare else listed
    return [feature for node in nodes for feature in from_geojson(node)]
