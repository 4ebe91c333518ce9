"""The L¹ distance from a solution's density to a function, by adaptive quadrature on the cells."""

from __future__ import annotations

import numpy as np

from cvxjko import _validate as check
from cvxjko._validate import Floats, Ints
from cvxjko.errors import InputError
from cvxjko.geometry.numerics.arrays import cross, norm
from cvxjko.model.grid_density import DensityFunction, as_function, evaluate_density
from cvxjko.solvers.solution import Solution, density_of

_CORNERS = np.eye(3)
_MIDPOINTS = (1 - _CORNERS) / 2
# A rule of degree 3. Its nodes on the boundary see a front that barely enters a triangle.
_NODES = 1 / 3 + (np.r_[_CORNERS, _MIDPOINTS, np.full((1, 3), 1 / 3)] - 1 / 3) * (1 - 1e-9)
_WEIGHTS = np.array([3, 3, 3, 8, 8, 8, 27]) / 60
_QUARTERS = np.r_[(_CORNERS[:, None] + _CORNERS) / 2, _MIDPOINTS[None]]
_ACCURACY = 1e-3  # of the distance, summed over triangles whose errors then mostly cancel
_MAX_REFINED = 200_000


def l1_distance(solution: Solution, density: DensityFunction | str, sloped: bool = False) -> float:
    """∫ |solution.density − density| over the whole domain, empty space included.

    `density` is a function of (K, 2) points, or a formula. `sloped` is as in `Solution.density`.
    The result has about four correct digits.
    """
    ours = density_of(check.instance(solution, "solution", Solution), sloped)
    if (function := as_function(density)) is None:
        raise InputError(f"density must be a function of (K, 2) points, not {density!r}")
    walls = ours.diagram.sites.walls

    def integrals(triangles: Floats, cells: Ints) -> Floats:
        nodes = _NODES @ triangles
        theirs = evaluate_density(function, nodes.reshape(-1, 2) + walls.origin)
        errors = np.abs(theirs.reshape(len(cells), -1) - ours.at(cells[:, None], nodes))
        a, b, c = triangles.transpose(1, 0, 2)
        return errors @ _WEIGHTS * np.abs(cross(b - a, c - a)) / 2

    cells, triangles = ours.diagram.simplices()
    coarse, settled = integrals(triangles, cells), 0.0
    allowed = (_ACCURACY * coarse.sum() + 1e-13 * solution.step.measure.total_mass) / max(
        len(coarse), 20_000
    )
    for _ in range(16):
        wide = norm(np.ptp(triangles, axis=1)) > walls.radius / 16
        triangles, cells = (_QUARTERS @ triangles[:, None]).reshape(-1, 3, 2), cells.repeat(4)
        fine = integrals(triangles, cells)
        unsettled = (wide | (np.abs(fine.reshape(-1, 4).sum(axis=1) - coarse) > allowed)).repeat(4)
        settled += fine[~unsettled].sum()
        triangles, cells, coarse = triangles[unsettled], cells[unsettled], fine[unsettled]
        if not 0 < len(coarse) <= _MAX_REFINED:
            break
    return float(settled + coarse.sum())
