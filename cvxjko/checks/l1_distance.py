"""The L¹ distance from a solution's density to a function, by adaptive quadrature on the cells."""

from __future__ import annotations

import itertools

import numpy as np

from cvxjko import _validate as check
from cvxjko._validate import Floats, Ints
from cvxjko.errors import InputError
from cvxjko.geometry.numerics.arrays import norm, simplex_volumes
from cvxjko.model.grid_density import DensityFunction, as_function, evaluate_density
from cvxjko.solvers.solution import Solution, density_of

_ACCURACY = 1e-3  # of the distance, summed over simplices whose errors then mostly cancel
_MAX_REFINED = 200_000
# The weights of each corner and of the middle of each face; the rest is the centroid's. These rules
# are of degree 3, and their nodes on the boundary see a front that barely enters a simplex.
_WEIGHTS = {1: (1 / 6, 0, 2 / 3), 2: (1 / 20, 2 / 15, 9 / 20), 3: (1 / 40, 9 / 40, 0)}


def l1_distance(solution: Solution, density: DensityFunction | str, sloped: bool = False) -> float:
    """The integral of |a solution's density − another density| over the whole domain.

    Empty space counts too. The result has about four correct digits, and two or three in space.

    Parameters
    ----------
    solution : Solution
        A solved step.
    density : callable or str
        A function of (K, d) points, or a formula.
    sloped : bool, default False
        Whether the density is affine on each cell, with the same mass, in place of constant.

    Returns
    -------
    float

    Examples
    --------
    >>> import cvxjko as jko
    >>> square, pair = jko.Domain.box(0, 0, 1, 1), jko.Measure([(0.25, 0.5), (0.75, 0.5)])
    >>> step = jko.Step(pair, jko.Power(2), square, tau=0.1)
    >>> round(jko.exact.l1_distance(jko.solve(step, "newton"), "2 * x"), 3)
    0.5
    """
    ours = density_of(check.instance(solution, "solution", Solution), sloped)
    walls = ours.diagram.sites.walls
    d, parts = walls.dimension, _subdivision(walls.dimension)
    if (function := as_function(density, d)) is None:
        raise InputError(f"density must be a function of (K, {d}) points, not {density!r}")
    corners, middle = np.eye(d + 1), np.full((1, d + 1), 1 / (d + 1))
    rule = middle + (np.r_[corners, (1 - corners) / d, middle] - middle) * (1 - 1e-9)
    weights = np.repeat(_WEIGHTS[d], (d + 1, d + 1, 1))

    def integrals(simplices: Floats, cells: Ints) -> Floats:
        nodes = rule @ simplices
        theirs = evaluate_density(function, walls.wrapped(nodes.reshape(-1, d) + walls.origin))
        errors = np.abs(theirs.reshape(len(cells), -1) - ours.at(cells[:, None], nodes))
        return errors @ weights * simplex_volumes(simplices)

    cells, simplices = ours.diagram.simplices()
    coarse, settled = integrals(simplices, cells), 0.0
    allowed = (_ACCURACY * coarse.sum() + 1e-13 * solution.step.measure.total_mass) / max(
        len(coarse), 20_000
    )
    for _ in range(16):
        if not 0 < len(coarse) * len(parts) <= 4 * _MAX_REFINED:
            break
        wide = norm(np.ptp(simplices, axis=1)) > walls.radius / 16
        simplices = (parts @ simplices[:, None]).reshape(-1, d + 1, d)
        fine = integrals(simplices, cells := cells.repeat(len(parts)))
        changes = np.abs(fine.reshape(-1, len(parts)).sum(axis=1) - coarse)
        unsettled = (wide | (changes > allowed)).repeat(len(parts))
        settled += fine[~unsettled].sum()
        simplices, cells, coarse = simplices[unsettled], cells[unsettled], fine[unsettled]
    return float(settled + coarse.sum())


def _subdivision(dimension: int) -> Floats:
    """The 2^d simplices of half the size that fill one, by their corners' barycentric coordinates.

    A corner is the middle of corners i ≤ j, and each simplex is a path on which i or j rises.
    """
    identity, parts = np.eye(dimension + 1), []
    for rises in itertools.product((0, 1), repeat=dimension):
        first = np.r_[0, np.cumsum(rises)]
        second = first[-1] + np.arange(dimension + 1) - first
        parts.append((identity[first] + identity[second]) / 2)
    return np.array(parts)
