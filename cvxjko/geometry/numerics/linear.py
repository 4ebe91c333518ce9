"""Sparse symmetric positive definite systems."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from scipy import sparse
from scipy.linalg import lapack
from scipy.sparse.csgraph import reverse_cuthill_mckee
from scipy.sparse.linalg import splu

from cvxjko._validate import Floats

LinearSolver = Callable[[Floats], Floats]
_SHIFTS = (1e-15, 1e-12, 1e-9, 1e-6, 1e-3)  # of the diagonal, for what rounding made indefinite


def factorize(matrix: sparse.csr_array, dimension: int) -> LinearSolver:
    """A function that solves with the matrix of a mesh. Raises LinAlgError if it cannot."""
    size = matrix.shape[0]
    if size == 0:
        return lambda right: right
    diagonal = np.abs(matrix.diagonal())
    if not np.isfinite(matrix.data).all() or not diagonal.any():
        raise np.linalg.LinAlgError("the Newton matrix is not finite")
    scaling = 1 / np.sqrt(np.where(diagonal > 0, diagonal, diagonal.max()))
    row, column = np.repeat(np.arange(size), np.diff(matrix.indptr)), matrix.indices
    values = matrix.data * scaling[row] * scaling[column]
    order = reverse_cuthill_mckee(matrix, symmetric_mode=True)
    place = np.empty(size, dtype=np.intp)
    place[order] = np.arange(size)
    row, column = place[row], place[column]  # neighbours in memory too, which both ways gain by
    if _band_is_quicker(int((row - column).max()), size, matrix.nnz, dimension):
        lower = np.flatnonzero(row >= column)
        solve = _banded(row[lower] - column[lower], column[lower], values[lower], size)
    else:
        solve = _general(sparse.csc_array((values, (row, column)), matrix.shape))
    return lambda right: solve((right * scaling)[order])[place] * scaling


def _band_is_quicker(width: int, size: int, entries: int, dimension: int) -> bool:
    """A band takes size × width² operations, at the full speed of dense arithmetic.

    A general factorization of a planar mesh takes (size × the entries in a row)^1.5, but each is
    about 25 times as slow. In space it fills in far more.
    """
    return size * width**2 <= max(25 * entries**1.5, 4 * entries**2 * (dimension == 3))


def _banded(depth: Floats, column: Floats, values: Floats, size: int) -> LinearSolver:
    for shift in _SHIFTS:
        band = np.zeros((depth.max() + 1, size), order="F")
        band[depth, column] = values
        band[0] += shift
        factor, failure = lapack.dpbtrf(band, lower=1, overwrite_ab=1)
        if not failure:
            return lambda right: lapack.dpbtrs(factor, right, lower=1)[0]
    raise np.linalg.LinAlgError("the Newton matrix is not positive definite")


def _general(matrix: sparse.csc_array) -> LinearSolver:
    for shift in _SHIFTS:
        shifted = matrix + shift * sparse.eye_array(matrix.shape[0], format="csc")
        try:
            options = {"SymmetricMode": True, "Equil": False}
            return splu(
                shifted,
                "MMD_AT_PLUS_A",
                diag_pivot_thresh=0,
                relax=4,
                panel_size=8,
                options=options,
            ).solve
        except RuntimeError:
            continue
    raise np.linalg.LinAlgError("the Newton matrix is singular")


def refined(solve: LinearSolver, apply: LinearSolver, accuracy: float = 1e-14) -> LinearSolver:
    """Conjugate gradients on `apply`, preconditioned by `solve`, if that proves inaccurate."""
    trusted = False

    def solve_well(right: Floats) -> Floats:
        nonlocal trusted
        x = solve(right)
        if trusted:
            return x
        residual = right - apply(x)
        direction = solve(residual)
        error, goal = residual @ direction, accuracy * abs(right @ x)
        trusted = bool(abs(error) <= goal)
        for _ in range(20):
            if not error > goal or not (curvature := direction @ (image := apply(direction))) > 0:
                break
            x, residual = x + error / curvature * direction, residual - error / curvature * image
            correction = solve(residual)
            last, error = error, residual @ correction
            direction = correction + error / last * direction
        return x

    return solve_well


def less_low_rank(solve: LinearSolver, factor: Floats) -> LinearSolver:
    """From a solver for M, one for M − U Uᵀ (Woodbury's identity)."""
    if not factor.shape[1]:
        return solve
    images = np.stack([solve(column) for column in factor.T], axis=1)
    core = np.linalg.inv(np.eye(factor.shape[1]) - factor.T @ images)
    return lambda right: solve(right) + images @ (core @ (images.T @ right))


def boundary_step(values: Floats, changes: Floats) -> float:
    """How far positive values can go along the changes and stay positive."""
    return 1 / float(np.max(-changes / values, initial=1e-9))
