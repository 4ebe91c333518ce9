"""Find WKT or GeoJSON in the text of a file: alone, a shape a line, or as a column of a table."""

from __future__ import annotations

import json
import re
from dataclasses import dataclass
from typing import Any

import numpy as np

from cvxjko._limits import MAX_POINTS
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
_PLACEHOLDER = 7_700_000_000  # a shape stands in its table as this number plus its own
_ANY_PLACEHOLDER = re.compile(rf"{_PLACEHOLDER // 10**7}\d{{7}}")


@dataclass(frozen=True)
class Shapes:
    """The `features` of a file. If they are a column, `table` holds its other numbers."""

    features: list[Feature]
    table: Table | None = None


def shapes_in(text: str, source: str) -> Shapes | None:
    """None if the text has no geometry. A bare JSON list of positions is a MultiPoint."""
    if not any(sign in text for sign in ("(", "[", "{", "EMPTY")):  # most tables, and quickly
        return None
    bare = _COMMENT_LINE.sub("", text)
    with error_context(source):
        if re.match(r"\s*(\{|\[\s*[\[{])", bare):
            return Shapes(_from_json(bare))
        marked, found = _with_placeholders(plain_characters(bare))
        if not found:
            return None
        geometries = from_wkt(found)
    if not re.sub(r'[\s,;"]', "", _ANY_PLACEHOLDER.sub("", marked)):
        return Shapes([Feature(geometry, {}) for geometry in geometries])
    beside = re.search(rf'([,;|\t]) *"?{_PLACEHOLDER}|{_PLACEHOLDER}"? *([,;|\t])', marked)
    try:
        table = parse_table(
            marked, source, MAX_POINTS, delimiter=beside and (beside[1] or beside[2])
        )
    except InputError as error:
        raise InputError(_ANY_PLACEHOLDER.sub("<WKT>", str(error))) from None
    wkt_columns = np.flatnonzero((table.values // 10**7 == _PLACEHOLDER // 10**7).any(axis=0))
    if len(wkt_columns) != 1 or table.lines is None:
        raise table.error("WKT must stand alone, or fill one column of a table")
    index = table.values[:, wkt_columns[0]] - _PLACEHOLDER
    is_shape = (index >= 0) & (index < len(found))
    if not is_shape.all():
        raise table.error("this row has no WKT, where the others have", int(is_shape.argmin()))
    lines = marked.split("\n")
    features = [
        Feature(geometries[int(k)], {"row": lines[line - 1]})
        for k, line in zip(index, table.lines, strict=True)
    ]
    return Shapes(
        features, table.with_columns([k for k in range(table.width) if k != wkt_columns[0]])
    )


def _with_placeholders(text: str) -> tuple[str, list[str]]:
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
        rest += [text[done : start.start()], str(_PLACEHOLDER + len(found))]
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
