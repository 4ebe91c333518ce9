"""Read the answer of a user's own solver: potentials or weights, and what came with them."""

from __future__ import annotations

import io
import re
from collections.abc import Collection
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import scipy.io
import scipy.sparse
from scipy.spatial import KDTree

from cvxjko._limits import MAX_POINTS, require_at_most
from cvxjko._validate import Floats, Ints
from cvxjko.errors import InputError
from cvxjko.geometry.domain import AXES
from cvxjko.tables.array_files import (
    StoredArray,
    only_array,
    parsing,
    real,
    stored_arrays,
    well_formed,
)
from cvxjko.tables.decoding import FilePath, decode, read_bytes
from cvxjko.tables.delimited import MAX_CELLS, parse_table
from cvxjko.tables.table import Column, Table, role
from cvxjko.tables.text_or_arrays import array_table, point_table

_SLOPES = ("gx", "gy", "gz")
_MAX_ROWS = MAX_CELLS // 4
_JACOBIAN_NAMES = ("jacobian", "j", "jac")
_PYSDOT_PARTS = ("m_values", "m_columns", "m_offsets")  # of its der_integrals_wrt_weights()
_ENTRY_NAMES = ("p", "q", "r", "value")


@dataclass(frozen=True)
class Answer:
    """One row for each point of the measure. `values` is φ, or w = |p|² − 2φ if `is_weights`."""

    values: Floats
    is_weights: bool
    gradient: Floats | None = None
    points: Floats | None = None
    areas: Floats | None = None


def read_submission(
    points: Floats,
    rows: Ints | None,
    *,
    phi: str,
    weights: bool,
    gradient: str | None,
    areas: str | None,
    jacobian: str | None,
    hessian: str | None,
) -> tuple[Answer, dict[str, Any]]:
    """The files that `cvxjko verify` is given, lined up with the problem's points.

    Returns the answer, and those of its areas, Jacobian and Hessian that were given.
    """
    answer = read_answer(phi, len(points), rows, weights=weights, points=points)
    if answer.points is not None:
        nearest = KDTree(points).query(answer.points)[1]
        wrong = np.flatnonzero(nearest != np.arange(len(points)))
        if len(wrong):
            raise InputError(
                f"{phi}: its x and y are not the problem's points in their order: it has "
                f"{tuple(answer.points[wrong[0]].tolist())} for {tuple(points[wrong[0]].tolist())}"
            )
    if gradient is not None:
        answer = replace(answer, gradient=_read_gradient(gradient, points.shape, rows))

    beside = _derivatives_beside(phi)
    if not jacobian and "jacobian" in beside:
        jacobian = phi
    if not hessian and "hessian" in beside:
        hessian = phi
    arrays: dict[str, Any] = {}
    if areas is not None:
        arrays["areas"] = _read_areas(areas)
    elif answer.areas is not None:
        arrays["areas"] = answer.areas
    if jacobian is not None:
        arrays["jacobian"] = _read_jacobian(jacobian)
    if hessian is not None:
        arrays["hessian"] = _read_hessian(hessian)
    return answer, arrays


def _derivatives_beside(path: str) -> set[str]:
    """Those that the answer's own archive holds, under names that can mean nothing else."""
    arrays = stored_arrays(read_bytes(path), path) or {}
    shapes = {name.lower(): array.shape for name, array in arrays.items()}
    found = set()
    if "jacobian" in shapes or set(_PYSDOT_PARTS) <= shapes.keys():
        found.add("jacobian")
    # An N × N Hessian is that of some energy, and not of the areas.
    shape = shapes.get("hessian", ())
    is_list_of_entries = len(shape) == 2 and shape[1] == 4 and shape[0] != 4
    if len(shape) == 3 or is_list_of_entries:
        found.add("hessian")
    return found


def _read_gradient(path: str, shape: tuple[int, ...], rows: Ints | None) -> Floats:
    count, d = shape
    table = read_numbers(path, "gradient", "gradients", "grad", "g")
    if table.shape[0] == d and table.shape[1] != d:
        table = table.T
    if table.shape == (count, d):
        return table
    if rows is None or table.shape != (len(rows), d):
        raise InputError(f"{path}: the gradient must be {count:,} rows of {d}, not {table.shape}")
    gradient = np.empty((count, d))
    gradient[rows[rows >= 0]] = table[rows >= 0]
    if not np.allclose(gradient[rows[rows >= 0]], table[rows >= 0], rtol=1e-12, atol=0):
        raise InputError(
            f"{path}: rows of one merged point have different gradients. Put them beside phi, as "
            f"columns {' and '.join(_SLOPES[:d])}, so that the row that owns the cell can be told"
        )
    return gradient


def _read_areas(path: str) -> Floats:
    table = read_numbers(path, "areas", "area", "integrals", "a")
    if 1 not in table.shape:
        raise InputError(f"{path}: the areas must be one column, not of shape {table.shape}")
    return table.ravel()


def _read_jacobian(path: str) -> Any:
    """A square matrix, or else a list of entries: row, column, value."""
    try:
        return read_matrix(path)
    except InputError as refusal:
        with suppress(InputError):
            entries = read_numbers(path, *_JACOBIAN_NAMES)
            if entries.shape[1] == 3:
                return entries
        raise refusal from None


def _read_hessian(path: str) -> Any:
    if (arrays := stored_arrays(read_bytes(path), path)) is not None:
        return only_array(arrays, path, "hessian", "h", "hess").load()
    return read_numbers(path)


# The potentials, and the columns beside them


def read_answer(
    path: FilePath,
    count: int,
    rows: Ints | None = None,
    *,
    weights: bool = False,
    points: Floats | None = None,
) -> Answer:
    """The answer in a file, for a measure of `count` points.

    With the `rows` of `read_point_rows`, the file may instead have a row for each row of the
    points file. Of duplicates, the row that owns the cell is kept: that of the smallest φ.
    With the measure's `points`, columns that have no names but repeat them are x and y.
    """
    lengths = {count} if rows is None else {count, len(rows)}
    d = 2 if points is None else points.shape[1]
    roles = "phi", "weight", "area", "volume", *_SLOPES[:d], *AXES[:d]
    table = point_table(read_bytes(path), str(path), *roles, may_be_one_column=True)
    table = _with_row_per_point(table, lengths, d).resolve_first_row(lengths)
    if rows is not None and _is_blank_where_dropped(table, rows):
        rows = rows[rows >= 0]
    elif len(table) not in lengths:
        merged = f" (from {max(lengths):,} rows of the points file)" if len(lengths) > 1 else ""
        raise table.error(f"it has {len(table):,} row(s), for {count:,} points{merged}")
    value, extras = (
        _by_name(table, weights, d) if table.has_names else _by_position(table, points, d)
    )
    _notice_shuffled_index(table)
    is_weights = weights or value.role == "weight"

    owners = np.arange(count) if rows is None or len(table) == count else rows
    needed = owners >= 0
    values = table.numbers([value], needed)[:, 0]
    found = {name: table.numbers(columns, needed) for name, columns in extras.items()}
    # Where duplicates tie, a solver gives the cell to one of them and nothing to the others.
    tie_break = -found["areas"][:, 0] if "areas" in found else np.zeros(len(table))
    order = np.lexsort((tie_break, -values if is_weights else values, owners))
    chosen = order[np.searchsorted(owners[order], np.arange(count))]
    found = {name: array[chosen] for name, array in found.items()}
    return Answer(
        values=values[chosen],
        is_weights=is_weights,
        gradient=found.get("gradient"),
        points=found.get("points"),
        areas=found["areas"][:, 0] if "areas" in found else None,
    )


def _with_row_per_point(table: Table, lengths: Collection[int], d: int) -> Table:
    """The table transposed, if it has a column for each point and not a row."""
    if table.has_names or len(table) in lengths or len(table) not in (1, 1 + d):
        return table
    if table.width not in lengths or (table.first_row_may_be_header and len(table) - 1 in lengths):
        return table
    return Table.unnamed(table.source, table.values.T)


def _is_blank_where_dropped(table: Table, rows: Ints) -> bool:
    """Whether the file has empty rows, as pandas writes NaN, just where points were dropped."""
    kept = np.flatnonzero(rows >= 0)
    return table.lines is not None and np.array_equal(np.diff(table.lines), np.diff(kept))


def _are_points(columns: list[Column], points: Floats) -> bool:
    """Whether most rows are points, to six digits. The others may have been dropped."""
    pairs = np.column_stack([column.values for column in columns])
    pairs = pairs[(np.abs(pairs) < 1e100).all(axis=1)]
    near = KDTree(points).query(pairs)[0] <= 1e-5 * np.abs(points).max()
    return bool(2 * near.sum() > len(pairs))


def _by_position(
    table: Table, points: Floats | None, d: int
) -> tuple[Column, dict[str, list[Column]]]:
    columns = table.columns()
    rest = columns[1:] if len(columns) > 1 + d and columns[0].counts_rows else columns
    if len(rest) > d and points is not None and _are_points(rest[:d], points):
        if len(rest) > 1 + d:
            raise table.error(
                f"after {' and '.join(AXES[:d])} there are {len(rest) - d} columns: name them in a "
                f"header line, as in {' '.join(AXES[:d])} w area",
                0,
            )
        return rest[d], {"points": rest[:d]}
    if len(columns) in (2, 2 + d) and columns[0].counts_rows:
        del columns[0]
    if len(columns) not in (1, 1 + d):
        raise table.error(
            f"there are {len(columns)} columns, where phi or phi, {', '.join(_SLOPES[:d])} are "
            "expected: name the columns in a header line",
            0,
        )
    return columns[0], {"gradient": columns[1:]} if columns[1:] else {}


def _by_name(table: Table, weights: bool, d: int) -> tuple[Column, dict[str, list[Column]]]:
    phi, weight = table.find("phi"), table.find("weight")
    axes, slopes = ([*filter(None, map(table.find, names[:d]))] for names in (AXES, _SLOPES))
    area = table.find("area") or (table.find("volume") if d == 3 else None)
    if weights and phi and not weight:
        raise table.error(f"weights were asked for, but the file calls its values {phi.name!r}")
    value = weight if weights else phi or weight
    if value is None and table.width == 1 and (x := table.find("x")):  # R's name for a bare vector
        return x, {}
    if value is None:
        unassigned = [c for c in table.columns() if not role(c.name, d) and c.has_numbers]
        if len(unassigned) != 1:
            raise table.error(
                f"no column is named phi or weight; the names are {table.listed_names()}"
            )
        value = unassigned[0]
        if not weights:
            table.notice(f"{value} is read as phi, the convex potential, and not as weights")
    if 0 < len(slopes) < d:
        part, whole = ("half", "both gx and gy") if d == 2 else ("part", "gx, gy and gz")
        raise table.error(f"{slopes[0]} is {part} of a gradient: {whole} are needed")
    extras = {"areas": [area]} if area else {}
    if slopes:
        extras["gradient"] = slopes
    if len(axes) == d:
        extras["points"] = axes
    return value, extras


def _notice_shuffled_index(table: Table) -> None:
    indices = [column.values for column in table.columns() if column.role == "index"]
    if table.row_names is not None:
        indices.append(table.row_names)
    if any((index[1:] < index[:-1]).any() for index in indices):
        table.notice("the index is out of order; rows are matched to points in the file's order")


# Plain tables of numbers, and square matrices that are dense or sparse


def read_numbers(path: FilePath, *array_names: str) -> Floats:
    """A table of finite numbers as a 2-D array, without its header and its row names.

    Of several arrays in one file, it is the one with one of the `array_names`.
    """
    data, source = read_bytes(path), str(path)
    if (arrays := stored_arrays(data, source)) is not None:
        return array_table(only_array(arrays, source, *array_names), _MAX_ROWS).all_numbers()
    table = parse_table(decode(data, source), source, _MAX_ROWS, may_be_one_column=True)
    table = _without_labels(table.resolve_first_row())
    names = [name.lower() for name in table.names]
    if sorted(names) == sorted(_ENTRY_NAMES):
        return table.all_numbers()[:, [names.index(name) for name in _ENTRY_NAMES]]
    return table.all_numbers()


def read_matrix(path: FilePath) -> Any:
    """A square matrix: a SciPy CSR array if it was stored sparse, else a NumPy array."""
    data, source = read_bytes(path), str(path)
    if (arrays := stored_arrays(data, source)) is not None:
        matrix = _stored_matrix(arrays, data, source)
    elif (text := decode(data, source)).startswith("%%MatrixMarket"):
        matrix = _matrix_market(text, source)
    else:
        table = _without_labels(parse_table(text, source, MAX_POINTS))
        matrix = table.resolve_first_row([table.width]).all_numbers()
    if matrix.ndim != 2 or matrix.shape[0] != matrix.shape[1]:
        raise InputError(f"{source}: the matrix must be square, not of shape {matrix.shape}")
    matrix = real(matrix, source)
    if not np.isfinite(matrix.data if scipy.sparse.issparse(matrix) else matrix).all():
        raise InputError(f"{source}: the matrix has an entry that is NaN or infinite")
    return matrix


def _without_labels(table: Table) -> Table:
    # Not every name of an index: in a list of entries, i and row are data.
    if table.width > 1 and table.names[0].lower() in ("index", "id", "name", "label"):
        return table.with_columns(range(1, table.width))
    return table


def _stored_matrix(arrays: dict[str, StoredArray], data: bytes, source: str) -> Any:
    if {"format", "shape", "data"} <= arrays.keys():
        for array in arrays.values():
            array.load()  # checks each header against the limit before SciPy trusts it
        with parsing(source, "a SciPy sparse matrix"):
            return _as_csr(scipy.sparse.load_npz(io.BytesIO(data)))
    if set(_PYSDOT_PARTS) <= arrays.keys():
        values, columns, offsets = (arrays[name].load().ravel() for name in _PYSDOT_PARTS)
        with parsing(source, "a matrix in compressed rows"):
            shape = (len(offsets) - 1,) * 2
            return _as_csr(scipy.sparse.csr_array((values, columns, offsets), shape))
    stored = only_array(arrays, source, *_JACOBIAN_NAMES).load()
    with parsing(source, "a matrix"):
        return _as_csr(stored)


def _matrix_market(text: str, source: str) -> Any:
    lines = text.split("\n", 1)
    body = re.sub(r"(?m)^[ \t]*%.*", "", "".join(lines[1:]))
    # SciPy would read 1,5 and 1.5D3 up to the first strange character, and say nothing.
    body = body.replace("D", "e").replace("d", "e")
    if strange := re.search(r"[^-+.0-9eE\s]", body):
        line = body.count("\n", 0, strange.start()) + 2
        raise InputError(f"{source}, line {line}: an entry is not a finite number")
    content = f"{lines[0]}\n{body.strip()}\n".encode()
    with parsing(source, "a Matrix Market file"):
        height, width, entries, *_ = scipy.io.mminfo(io.BytesIO(content))
        require_at_most(max(height, width), MAX_POINTS, "rows")
        require_at_most(entries, MAX_CELLS, "entries")
        if height != width or not height:
            raise InputError(f"the matrix must be square, not of shape {(height, width)}")
        return _as_csr(scipy.io.mmread(io.BytesIO(content)))


def _as_csr(matrix: Any) -> Any:
    if not scipy.sparse.issparse(matrix):
        return matrix
    require_at_most(max(matrix.shape), MAX_POINTS, "rows")
    return scipy.sparse.csr_array(well_formed(matrix))
