"""Points in WKT or GeoJSON, as a table with their other numbers beside them."""

from __future__ import annotations

import math
import numbers
from dataclasses import replace
from typing import Any

import numpy as np
import shapely

from cvxjko._limits import MAX_POINTS, require_at_most
from cvxjko.errors import InputError
from cvxjko.geometry.construction.notations import simple_parts
from cvxjko.tables.decoding import error_context
from cvxjko.tables.geometry_text import Shapes
from cvxjko.tables.numerals import is_number, parse_block
from cvxjko.tables.table import Table


def table_of_points(shapes: Shapes, source: str) -> Table:
    """The points of a MultiPoint each get the numbers of its row, or its Feature."""
    table = shapes.table or _properties(shapes, source)
    if table.find("x") and table.find("y") and shapes.table is not None:
        table.notice("the points are its columns x and y, and its WKT is ignored")
        return table
    parts = [simple_parts(feature.geometry) for feature in shapes.features]
    points = [point for row in parts for point in row]
    with error_context(source):
        require_at_most(len(points), MAX_POINTS, "points")
        if other := next((each for each in points if each.geom_type != "Point"), None):
            raise InputError(
                f"its WKT or GeoJSON has a {other.geom_type}, where points are expected. To fill a "
                "shape with points, use sample_density"
            )
    if empty := [row for row, own in enumerate(parts) if not own]:
        raise table.error("the WKT or GeoJSON here is empty", empty[0])
    if not points:
        raise table.error("its GeoJSON has no points")
    table = table.with_rows(np.repeat(np.arange(len(parts)), [len(row) for row in parts]))
    places = shapely.get_coordinates(points, include_z=True)
    names = [f"other {c.name}" if c.role in ("x", "y") else c.name for c in table.columns()]
    positions = [-3, -2, -1, *table.positions]
    values = np.c_[places, table.values]
    return replace(table, values=values, names=["x", "y", "z", *names], positions=positions)


def _properties(shapes: Shapes, source: str) -> Table:
    rows = [feature.properties for feature in shapes.features]
    names = list(dict.fromkeys(name for row in rows for name in row))
    values = np.array([[_number(row.get(name)) for name in names] for row in rows])
    return Table(source, values.reshape(len(rows), len(names)), names, range(len(names)))


def _number(value: Any) -> float:
    if isinstance(value, str) and is_number(value.strip()):
        return float(parse_block(value.strip(), ".")[0])
    is_real = isinstance(value, numbers.Real) and not isinstance(value, bool)
    return float(value) if is_real and abs(value) < 1e300 else math.nan
