"""The files that `cvxjko verify` is given, lined up with the problem's points."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
from scipy.spatial import KDTree

from cvxjko._validate import Floats, Ints
from cvxjko.errors import InputError
from cvxjko.readers.answers import Answer, read_answer
from cvxjko.readers.matrices import JACOBIAN_NAMES, PYSDOT_PARTS, read_matrix, read_numbers
from cvxjko.tables.array_files import only_array, stored_arrays
from cvxjko.tables.decoding import read_bytes


def read_submission(
    files: dict[str, str | None], points: Floats, rows: Ints | None, *, weights: bool
) -> tuple[Answer, dict[str, Any]]:
    """The answer, and those of its areas, Jacobian and Hessian that were given."""
    answer = read_answer(str(files["phi"]), len(points), rows, weights=weights, points=points)
    if answer.points is not None:
        nearest = KDTree(points).query(answer.points)[1]
        if len(wrong := np.flatnonzero(nearest != np.arange(len(points)))):
            raise InputError(
                f"{files['phi']}: its x and y are not the problem's points in their order: it has "
                f"{tuple(answer.points[wrong[0]].tolist())} for {tuple(points[wrong[0]].tolist())}"
            )
    if (path := files["gradient"]) is not None:
        answer = replace(answer, gradient=_gradient(path, len(points), rows))
    arrays: dict[str, Any] = {} if answer.areas is None else {"areas": answer.areas}
    beside = _derivatives_beside(str(files["phi"]))
    for name, read in (("areas", _areas), ("jacobian", _jacobian), ("hessian", _hessian)):
        if (path := files[name] or (files["phi"] if name in beside else files[name])) is not None:
            arrays[name] = read(path)
    return answer, arrays


def _derivatives_beside(path: str) -> set[str]:
    """Those that the answer's own archive holds, under names that can mean nothing else."""
    arrays = stored_arrays(read_bytes(path), path) or {}
    shapes = {name.lower(): array.shape for name, array in arrays.items()}
    found = {"jacobian"} if "jacobian" in shapes or set(PYSDOT_PARTS) <= shapes.keys() else set()
    # An N × N Hessian is that of some energy, and not of the areas.
    shape = shapes.get("hessian", ())
    return found | ({"hessian"} if len(shape) == 3 or shape[1:] == (4,) != shape[:1] else set())


def _gradient(path: str, count: int, rows: Ints | None) -> Floats:
    table = read_numbers(path, "gradient", "gradients", "grad", "g")
    table = table.T if table.shape[0] == 2 != table.shape[1] else table
    if table.shape == (count, 2):
        return table
    if rows is None or table.shape != (len(rows), 2):
        raise InputError(f"{path}: the gradient must be {count:,} rows of 2, not {table.shape}")
    gradient = np.empty((count, 2))
    gradient[rows[rows >= 0]] = table[rows >= 0]
    if not np.allclose(gradient[rows[rows >= 0]], table[rows >= 0], rtol=1e-12, atol=0):
        raise InputError(
            f"{path}: rows of one merged point have different gradients. Put them beside phi, as "
            "columns gx and gy, so that the row that owns the cell can be told"
        )
    return gradient


def _areas(path: str) -> Floats:
    if 1 not in (table := read_numbers(path, "areas", "area", "integrals", "a")).shape:
        raise InputError(f"{path}: the areas must be one column, not of shape {table.shape}")
    return table.ravel()


def _jacobian(path: str) -> Any:
    try:
        return read_matrix(path)
    except InputError as refusal:
        try:
            if (entries := read_numbers(path, *JACOBIAN_NAMES)).shape[1] == 3:
                return entries
        except InputError:
            pass
        raise refusal from None


def _hessian(path: str) -> Any:
    if (arrays := stored_arrays(read_bytes(path), path)) is not None:
        return only_array(arrays, path, "hessian", "h", "hess").load()
    return read_numbers(path)
