"""Read points and their masses from a file."""

from __future__ import annotations

import json
import math
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
import shapely

from cvxjko import _validate as check
from cvxjko._limits import MAX_POINTS, require_at_most
from cvxjko._validate import Floats, Ints
from cvxjko.errors import InputError
from cvxjko.geometry.domain import AXES
from cvxjko.geometry.notations import notice_degrees, simple_parts
from cvxjko.model.measure import Measure
from cvxjko.tables.array_files import stored_arrays
from cvxjko.tables.decoding import FilePath, content_of, decode, error_context
from cvxjko.tables.geometry_text import Shapes, shapes_in
from cvxjko.tables.numerals import (
    ambiguity_of,
    decimal_mark,
    is_number,
    parse_block,
    plain_characters,
)
from cvxjko.tables.table import Column, Table, are_numbered, is_longitude, role, without_units
from cvxjko.tables.text_or_arrays import point_table

Axes = tuple[str, ...]
Columns = Sequence[str] | Mapping[str, str]
_OTHER_ROLES = ("mass", "frame", "id")
# The earlier kind of name wins.
_FRAME_NAMES = ("fr|frames?(id|no|nr|number|index)?", "(time)?step", "t|time(s|stamp)?")
_PERSON_NAMES = ("id|(pers|person|ped|pedestrian|agent|track|particle)(id)?",)


@dataclass(frozen=True)
class PointRows:
    """For each data row of a file, `rows` has the index of its point in `measure`, or −1."""

    measure: Measure
    rows: Ints


def read_points(
    path: FilePath,
    *,
    columns: Columns | None = None,
    frame: float | None = None,
    array: str | None = None,
    dimension: int = 2,
) -> Measure:
    """Read points and masses from a text table, WKT, GeoJSON, or a .npy, .npz or .mat file.

    The columns are x, y and optionally mass: by name, or in that order if they have no names.
    Without masses, each of the N rows has 1/N. Rows of zero mass are dropped, equal points are
    merged, and other numeric columns are ignored, each with an `InputNotice`.

    Parameters
    ----------
    path : str or os.PathLike
        The file.
    columns : list or dict, optional
        A list names every column, as in `["index", "x", "y"]`. A dict chooses among the file's
        names, as in `{"mass": "rho"}`.
    frame : float, optional
        Which frame of a trajectory table to read.
    array : str, optional
        Which array of a .npz or .mat file to read.
    dimension : {1, 2, 3}, default 2
        On a line there is no y, and in space z follows it.

    Returns
    -------
    Measure

    Raises
    ------
    InputError
        If the file cannot be read, or is ambiguous. The message names the line and the cause.

    Examples
    --------
    >>> from pathlib import Path
    >>> import cvxjko as jko
    >>> _ = Path("points.csv").write_text("x,y,mass\\n0,0,1\\n1,0,3\\n")
    >>> jko.read_points("points.csv").mean
    array([0.75, 0.  ])
    """
    return read_point_rows(
        path, columns=columns, frame=frame, array=array, dimension=dimension
    ).measure


def read_point_rows(
    path: FilePath,
    *,
    columns: Columns | None = None,
    frame: float | None = None,
    array: str | None = None,
    dimension: int = 2,
) -> PointRows:
    """The measure of `read_points`, and what became of each row of the file, or of its frame."""
    axes = AXES[: check.dimension(dimension)]
    with content_of(path) as data:
        table = _table(data, str(path), columns, array, axes)
        if columns is not None:
            table = _renamed(table, columns, axes)
        return _point_rows(table if frame is None else _one_frame(table, frame, axes), axes)


def _table(
    data: bytes, source: str, columns: Columns | None, array: str | None, axes: Axes
) -> Table:
    if array is None and stored_arrays(data, source) is None:
        shapes = shapes_in(decode(data, source), source)
        if shapes is not None:
            return _table_of_shapes(shapes, source, axes)
    # `columns` is checked later, against the table.
    asked = list(columns.values()) if isinstance(columns, Mapping) else columns
    named = []
    if isinstance(asked, list | tuple):
        named = [name for name in asked if isinstance(name, str)]
    table = point_table(
        data,
        source,
        *axes,
        "mass",
        "weight",
        may_be_one_column=len(axes) == 1,
        array=array,
        named=named,
    )
    return with_points_in_rows(table.resolve_first_row())


def _point_rows(table: Table, axes: Axes) -> PointRows:
    table, found = point_columns(table, with_mass=True, axes=axes)
    if has_masses := len(found) > len(axes):
        masses = table.numbers(found[-1:])[:, 0]
    else:
        masses = np.full(len(table), 1 / len(table))
    if (masses < 0).any():
        row = int(np.argmax(masses < 0))
        raise table.error(f"the mass {masses[row]:g} is negative", row)
    points = table.numbers(found[: len(axes)])
    _refuse_totals(table, np.column_stack([column.values for column in found]))
    kept = np.flatnonzero(masses)
    if not len(kept):
        raise table.error("every mass is zero")
    with error_context(table.source):
        measure = Measure(points[kept], masses[kept], merge=True)
        check.number(float(measure.masses.max()), "each mass")

    _notice_frames(table)
    notice_degrees(measure.points, table.source, is_longitude(found[0].name))
    _notice_ignored(table, found, has_masses)
    if dropped := len(table) - len(kept):
        first_dropped = table.place(int(masses.argmin()))
        table.notice(f"dropped {dropped:,} row(s) of zero mass, the first at {first_dropped}")
    rows = np.full(len(table), -1, dtype=np.intp)
    rows[kept] = np.arange(len(kept))
    if merged := len(kept) - len(measure):
        first = check.first_occurrences(points[kept])
        is_new = first == np.arange(len(kept))
        rows[kept] = (np.cumsum(is_new) - 1)[first]
        repeat = is_new.argmin()
        table.notice(
            f"merged {merged:,} duplicate row(s) and added up their masses; the first, "
            f"{table.place(kept[repeat])}, repeats {table.place(kept[first[repeat]])}"
        )
    return PointRows(measure, check.frozen(rows))


def _refuse_totals(table: Table, values: Floats) -> None:
    """Refuse a last row that sums up the others, unless so few numbers may do that by chance."""
    if table.lines is None or values.size < 12 or not values[-1].all():
        return
    with np.errstate(all="ignore"):
        is_sum = np.allclose(values[:-1].sum(axis=0), values[-1], rtol=1e-3, atol=0)
    if is_sum:
        raise table.error(
            "this row is the sum of those above it: delete it if it is a row of totals, or move "
            "it up if it is a point",
            len(table) - 1,
        )


# Which columns are x, y and mass


def point_columns(
    table: Table, *, with_mass: bool, axes: Axes = AXES[:2]
) -> tuple[Table, list[Column]]:
    """The columns of the `axes` and perhaps mass, and their table, perhaps transposed."""
    d = len(axes)
    if not table.has_names:
        heights = (d, d + 1) if with_mass else (d,)
        if table.lines is None and len(table) in heights and table.width > max(3, d + 1):
            # An array with a point in each column, as is usual in MATLAB.
            table = Table.unnamed(table.source, table.values.T)
        return table, _by_position(table, table.columns(), with_mass, axes)

    named = [table.find(axis) for axis in axes]
    mass = (table.find("mass") or table.find("weight")) if with_mass else None
    masses = [mass] if mass else []
    unassigned = [
        column
        for column in table.columns()
        if column.role in (None, "weight")
        and not (mass and column.position == mass.position)
        and column.has_numbers
    ]
    if all(named):
        return table, [*filter(None, named), *masses]
    most = d
    if unassigned and not mass:  # there may be a mass too, and an index in front
        most += int(with_mass) + int(unassigned[0].counts_rows)
    if any(named) or not d <= len(unassigned) <= most:
        missing = axes[named.index(None)]
        advice = f": {_by_name(axes)}" if with_mass else ": name two of them x and y"
        raise table.error(
            f"no column is named {missing}; the names are {table.listed_names()}{advice}"
        )
    found = _by_position(table, unassigned, with_mass, axes) + masses
    if not are_numbered([column.name for column in unassigned]):
        meanings = zip(found, (*axes, "mass"), strict=False)
        read_as = ", ".join(f"{column} as {meaning}" for column, meaning in meanings)
        table.notice(
            f"no columns are named {_listed(axes)}, so by their order this reads {read_as}"
        )
    return table, found


def _listed(names: Sequence[str]) -> str:
    return " and ".join(filter(None, (", ".join(names[:-1]), names[-1])))


def _by_name(axes: Axes) -> str:
    example = json.dumps(dict(zip(axes, ("east", "north", "height"), strict=False)))
    return f"choose among them, as in columns={example}"


def _by_position(table: Table, columns: list[Column], with_mass: bool, axes: Axes) -> list[Column]:
    most = len(axes) + with_mass
    if len(columns) == most + 1 and columns[0].counts_rows:
        return columns[1:]
    if not len(axes) <= len(columns) <= most:
        expected = _listed([*axes, "optionally mass"] if with_mass else axes)
        raise table.error(
            f"there are {len(columns)} column(s) of numbers, where {expected} are expected"
            + (_naming_advice(table, with_mass, axes) if len(columns) > most else ""),
            0,
        )
    has_index = table.row_names is not None or "index" in (c.role for c in table.columns())
    if len(columns) > len(axes) and len(table) > 1 and columns[0].counts_rows and not has_index:
        names = ",".join(axes)
        raise table.error(
            "the first column counts the rows, so it could be an index or x: add the header "
            f'line "index,{names}" or "{names},mass", or pass these names to read_points as '
            "columns=[...]",
            0,
        )
    return columns


def _naming_advice(table: Table, with_mass: bool, axes: Axes) -> str:
    if any(table.names):
        advice = _by_name(axes) if with_mass else "name two of them x and y"
        return f". Their names are {table.listed_names()}: {advice}"
    advice = ": name the columns in a header line"
    if with_mass and table.width - len(axes) in (2, 3):
        advice += f", or if they are id, frame, {', '.join(axes)}, choose a frame"
    if with_mass and len(axes) == 2 and table.width == 4:
        advice += ". For x, y, z and mass, pass dimension=3"
    return advice


def with_points_in_rows(table: Table) -> Table:
    """The table, transposed if it is its rows that are labelled x and y."""
    if table.cell is None or table.lines is None or len(table) > 12:
        return table
    labels = [table.cell(line, 0) for line in table.lines]
    if not {"x", "y"} <= set(map(role, labels)):
        return table
    values = table.values[:, np.array(table.positions) > 0].T
    return Table(table.source, values, labels, range(len(labels)))


def _renamed(table: Table, columns: Columns, axes: Axes) -> Table:
    """A list names every column in order. A dict says which column has each role."""
    roles, d = (*axes, *_OTHER_ROLES), len(axes)
    texts = list(columns.values()) if isinstance(columns, Mapping) else columns
    if not isinstance(texts, list | tuple) or not all(isinstance(name, str) for name in texts):
        raise InputError(
            f'columns must be a list of names such as ["x", "y"], or a dict such as '
            f'{{"mass": "rho"}}, not {columns!r}'
        )
    if not isinstance(columns, Mapping):
        are_in_table = d <= len(texts) <= d + 1 and set(texts) <= set(table.names)
        is_choice = are_in_table and table.has_names and not any(map(role, texts))
        if len(texts) == table.width and not is_choice:
            return replace(table, names=texts)
        if not are_in_table:
            raise table.error(
                f"columns has {len(texts)} names, for {table.width} columns of numbers"
                + (
                    f". Theirs are {table.listed_names()}: {_by_name(axes)}"
                    if any(table.names)
                    else ""
                )
            )
        columns = dict(zip(roles, texts, strict=False))
    chosen = {
        table.named(name).position: check.choice(key, "a key of columns", roles)
        for key, name in columns.items()
    }
    if len(chosen) < len(columns):
        raise table.error("columns gives one column two roles")
    # A column that has lost its role to another keeps its name, but for a word that hides it.
    names = [
        chosen.get(c.position, f"other {c.name}" if role(c.name, d) in columns else c.name)
        for c in table.columns()
    ]
    return replace(table, names=names)


def _notice_ignored(table: Table, used: Sequence[Column], has_masses: bool) -> None:
    """Name each numeric column that is not used, but for a plain count of the rows."""
    positions = {column.position for column in used}
    ignored = [
        str(column)
        for column in table.columns()
        if column.position not in positions and column.has_numbers and not _is_row_number(column)
    ]
    if ignored:
        listed = ", ".join(ignored[:12]) + (" is" if len(ignored) == 1 else " are")
        if has_masses:
            masses = f"masses come from {used[-1]}"
        else:
            masses = 'the masses are equal. To take them from a column, use columns={"mass": "..."}'
        table.notice(f"{listed} ignored: {masses}")


def _is_row_number(column: Column) -> bool:
    is_index = column.role == "index" and column.name.strip().casefold() != "n"  # n: a count
    return column.counts_rows and (is_index or not column.name.strip("# "))


# Trajectories, which have a row for each person at each time


def _column_matching(table: Table, patterns: tuple[str, ...]) -> Column | None:
    names = [re.sub(r"[\W_]", "", without_units(name)).casefold() for name in table.names]
    for pattern in patterns:
        for name, column in zip(names, table.columns(), strict=True):
            if re.fullmatch(pattern, name):
                return column
    return None


def _notice_frames(table: Table) -> None:
    column = _column_matching(table, _FRAME_NAMES[:2])
    if column is None:
        return
    frames = np.unique(column.values)
    if len(frames) > 1:
        table.notice(f"all {len(frames):,} frames of {column} are read as one: choose a frame")


def _one_frame(table: Table, frame: float, axes: Axes) -> Table:
    """Its rows, without the columns of the frame and the person."""
    frame = check.number(frame, "frame")
    if not table.has_names:
        names = ["id", "frame", *axes]
        if table.width < len(names):
            raise table.error(f"a trajectory has {_listed(names)}, not {table.width} columns")
        table = replace(table, names=[*names, *table.names[len(names) :]])
        table.notice(
            f"the columns have no names, and are read as {', '.join(names)}. If that is not their "
            "order, name them all with columns"
        )
    column = _column_matching(table, _FRAME_NAMES)
    if column is None:
        raise table.error(
            f"no column is named frame; the names are {table.listed_names()}: choose one, as in "
            'columns={"frame": "clock"}'
        )
    frames = table.numbers([column])[:, 0]
    rows = np.flatnonzero(np.isclose(frames, frame, rtol=1e-13, atol=0))
    if not len(rows):
        nearest = frames[np.abs(frames - frame).argmin()]
        raise table.error(
            f"there is no frame {frame:.15g}: {column} runs from {frames.min():.15g} to "
            f"{frames.max():.15g}, and the nearest is {nearest:.15g}"
        )
    table = table.with_rows(rows)
    person = _column_matching(table, _PERSON_NAMES)
    if person is not None:
        order = np.argsort(person.values, kind="stable")
        twice = order[1:][np.diff(person.values[order]) == 0]
        if len(twice):
            who = f"{person.values[twice[0]]:.15g}"
            raise table.error(f"{person} has {who} twice in frame {frame:.15g}", int(twice[0]))
    used = {column.position, None if person is None else person.position}
    return table.with_columns([k for k, at in enumerate(table.positions) if at not in used])


# Points in WKT or GeoJSON, with their other numbers beside them


def _table_of_shapes(shapes: Shapes, source: str, axes: Axes) -> Table:
    """The points of a MultiPoint each get the numbers of its row, or its Feature."""
    table = shapes.table or _properties(shapes, source)
    if all(map(table.find, axes)) and shapes.table is not None:
        table.notice(f"the points are its columns {_listed(axes)}, and its WKT is ignored")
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
    names = [f"other {c.name}" if role(c.name, 3) in axes else c.name for c in table.columns()]
    positions = [-3, -2, -1, *table.positions]
    values = np.c_[places, table.values]
    x = "longitude" if shapes.declares_degrees else "x"
    return replace(table, values=values, names=[x, "y", "z", *names], positions=positions)


def _properties(shapes: Shapes, source: str) -> Table:
    """Numbers that are written as text are read as the cells of a table are."""
    rows = [feature.properties for feature in shapes.features]
    names = list(dict.fromkeys(name for row in rows for name in row))
    cells = [row.get(name) for row in rows for name in names]
    texts = [plain_characters(cell).strip() if isinstance(cell, str) else "" for cell in cells]
    block = "\n".join(text if is_number(text) else "" for text in texts)
    values = parse_block(block, decimal_mark([block], None))[: len(cells)]
    for k, cell in enumerate(cells):
        if isinstance(cell, int | float) and not isinstance(cell, bool):
            values[k] = math.inf if abs(cell) >= 1e300 else cell
    for k in np.flatnonzero(np.isnan(values)).tolist():
        name, cause = names[k % len(names)], ambiguity_of(texts[k])
        if cause and role(name) in ("mass", "weight"):
            raise InputError(f"{source}: the property {name!r} is {texts[k]!r}, {cause}")
    return Table(source, values.reshape(len(rows), len(names)), names, range(len(names)))
