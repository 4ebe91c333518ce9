"""Read a domain or a room from WKT, GeoJSON or a table of vertices."""

from __future__ import annotations

from typing import Any

import shapely

from cvxjko._limits import MAX_SIDES, require_at_most
from cvxjko.errors import InputError
from cvxjko.geometry.domain import Domain
from cvxjko.geometry.notations import Feature, notice_degrees, seems_in_degrees, simple_parts
from cvxjko.geometry.rooms.room import Room
from cvxjko.readers.plans import is_vertex_list, room_of
from cvxjko.readers.points import point_columns, with_points_in_rows
from cvxjko.tables.array_files import stored_arrays
from cvxjko.tables.decoding import FilePath, content_of, decode, error_context
from cvxjko.tables.geometry_text import Shapes, shapes_in
from cvxjko.tables.table import is_longitude
from cvxjko.tables.text_or_arrays import point_table

# Room for the most sides allowed, at full precision and indented, many times over.
_MAX_CHARACTERS = 1000 * MAX_SIDES


def read_domain(path: FilePath, *, array: str | None = None) -> Domain:
    """Read a convex polygon from WKT, GeoJSON, or a table of its vertices in order.

    Coordinates are used as they are: nothing is projected, and heights are dropped.

    Parameters
    ----------
    path : str or os.PathLike
        The file. It must hold one polygon, perhaps inside collections.
    array : str, optional
        Which array of a .npz or .mat file to read.

    Returns
    -------
    Domain

    Raises
    ------
    InputError
        If the file cannot be read, or its polygon is not convex. For a floor plan, use `read_room`.

    Examples
    --------
    >>> from pathlib import Path
    >>> import cvxjko as jko
    >>> _ = Path("domain.wkt").write_text("POLYGON ((0 0, 2 0, 0 1, 0 0))")
    >>> jko.read_domain("domain.wkt").area
    1.0
    """
    with content_of(path) as data:
        shapes = _shapes(data, str(path), array)
    with error_context(str(path)):
        domain = _domain_of(shapes.features)
    notice_degrees(domain.vertices, str(path), shapes.declares_degrees)
    return domain


def read_room(path: FilePath, exits: Any = (), *, array: str | None = None) -> Room:
    """Read a floor plan from WKT, GeoJSON, or a table.

    A shape whose `kind` is "exit" is one, and a polygon whose `kind` is "obstacle" or "wall" is cut
    out. The other polygons are joined as floor. A line along a wall is an exit.

    Parameters
    ----------
    path : str or os.PathLike
        The file.
    exits : sequence, default ()
        Further exits, as in `Room`.
    array : str, optional
        Which array of a .npz or .mat file to read.

    Returns
    -------
    Room

    Raises
    ------
    InputError
        If the file cannot be read, or its shapes make no connected floor.

    Examples
    --------
    >>> from pathlib import Path
    >>> import cvxjko as jko
    >>> _ = Path("hall.wkt").write_text("POLYGON ((0 0, 4 0, 4 3, 0 3, 0 0))")
    >>> jko.read_room("hall.wkt", exits=[[(4, 1), (4, 2)]])
    Room(4 vertices, 0 holes, 1 exits, area 12, bounds (0, 0, 4, 3))
    """
    with content_of(path) as data:
        shapes = _shapes(data, str(path), array)
    with error_context(str(path)):
        room = room_of(shapes.features, exits)
    if shapes.declares_degrees and not seems_in_degrees(room.vertices):  # else the room has told
        notice_degrees(room.vertices, str(path), is_declared=True)
    return room


def domain_from_wkt(text: str) -> Domain:
    return _domain_of(wkt_features(text))


def wkt_features(text: str) -> list[Feature]:
    if not isinstance(text, str) or (shapes := shapes_in(text, "wkt")) is None:
        raise InputError(f"WKT must be like 'POLYGON ((0 0, 1 0, 0 1, 0 0))', not {text!r:.60}")
    return shapes.features


def _shapes(data: bytes, source: str, array: str | None) -> Shapes:
    """A list of vertices comes as one MultiPoint."""
    if array is None and stored_arrays(data, source) is None:
        text = decode(data, source)
        with error_context(source):
            require_at_most(len(text), _MAX_CHARACTERS, "characters in a domain")
        if (shapes := shapes_in(text, source)) is not None:
            return shapes
    table = point_table(data, source, "x", "y", array=array).resolve_first_row()
    table, columns = point_columns(with_points_in_rows(table), with_mass=False)
    vertices = Feature(shapely.multipoints(table.numbers(columns)), {})
    return Shapes([vertices], declares_degrees=is_longitude(columns[0].name))


def _domain_of(features: list[Feature]) -> Domain:
    if is_vertex_list(features):
        return Domain(shapely.get_coordinates(features[0].geometry))
    parts = [part for feature in features for part in simple_parts(feature.geometry)]
    if len(parts) > 1:
        what = f"{len(features)} features" if len(features) > 1 else f"{len(parts)} parts"
        raise InputError(
            f"the domain must be one convex polygon, but there are {what}. A floor plan is a Room: "
            "use read_room, or [room] in a problem file"
        )
    return Domain(parts[0] if parts else shapely.Polygon())
