"""t ≤ √area of a polygon with given normals, exactly, as one second-order cone.

The area is a quadratic form σᵀMσ in the support numbers, with one positive eigenvalue. For a
reference polygon σ₀ and ℓ = M σ₀ / √(σ₀ᵀM σ₀), ℓℓᵀ − M = RᵀR is PSD, and t ≤ √area(s) if and only
if ‖(t, R σ)‖ ≤ ℓᵀσ for some σ ≤ s. The slack σ keeps this exact when half-planes are redundant.

That R is dense. So a polygon of many sides is written as one of a few, less the triangles that its
other sides cut off. The area of each is the square of a row with three entries.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np
from scipy import sparse

from cvxjko._validate import Floats, Ints
from cvxjko.geometry.diagram import Diagram, half_tangents, turns
from cvxjko.geometry.numerics.matrices import by_cell
from cvxjko.geometry.numerics.plane import cyclic_next, norm, ranges, rows, run_starts
from cvxjko.geometry.sites import HalfPlanes

_PARALLEL = 1e-8  # normals that differ by less share one support number
_FEW_SIDES = 12  # with more, some two turns in a row make less than a right angle


class _Rows(NamedTuple):
    """Rows of the cones' bodies, `rest` + `matrix` @ (σ − σ₀), and the cell of each."""

    owner: Ints
    rest: Floats
    matrix: sparse.csr_array


class AreaCones:
    """The cones of all cells, each in a frame where its reference cell is round and of area 1.

    `slack` is s − σ₀ at the reference's φ, and `scales` turns a change of s into that frame.
    """

    def __init__(self, reference: Diagram, planes: HalfPlanes) -> None:
        frames = reference.frames()
        frames *= np.sqrt(reference.areas / np.linalg.det(frames))[:, None, None]
        normals = np.einsum("eij,ej->ei", rows(frames, planes.owner), planes.normal)
        self.scales: Floats = 1 / norm(normals)
        normals *= self.scales[:, None]
        clearances = reference.clearances(planes)
        self.slack: Floats = self.scales * clearances
        heights = self.scales * (planes.slacks(reference.phi, reference.centroids) - clearances)
        self._side, leaders = _sides(planes.owner, normals)
        self._owner = planes.owner[leaders]
        self._normals = normals[leaders]
        self._heights = heights[leaders]
        self._areas = reference.areas
        self._supports = cp.Variable(len(leaders), name="sigma")  # σ − σ₀
        self._cones: list[tuple[Ints, Any, cp.Constraint]] = []

    def constraints(
        self, supports: Any, roots: cp.Variable, units: Floats, shown: bool = False
    ) -> list[cp.Constraint]:
        """roots_p / units_p ≤ √(area / the reference's), for `supports` = s − σ₀ in the frames.

        Cells with equally many sides share one cvxpy constraint, which prints well if `shown`.
        """
        sigma, degrees = self._supports, np.bincount(self._owner)
        top, body = self._rows()
        starts = np.cumsum(degrees - 3) - (degrees - 3)
        stretches = sparse.diags_array(1 / units, format="csr")
        for degree in np.unique(degrees):
            cells = np.flatnonzero(degrees == degree)
            parts = [cp.Constant(stretches[cells], "T") @ roots]
            if degree > 3:
                chosen = (starts[cells] + np.arange(degree - 3)[:, None]).ravel()
                spread = cp.Constant(body.matrix[chosen], "R") @ sigma
                rest = body.rest[chosen]
                parts.append(spread + cp.Constant(rest, "r") if rest.any() else spread)
            columns = cp.reshape(cp.hstack(parts), (len(cells), int(degree) - 2), order="F")
            limit = cp.Constant(top.matrix[cells], "L") @ sigma + cp.Constant(top.rest[cells], "l")
            # cvxpy prints no label on a cone, but a norm costs the solver a variable more.
            cone = cp.norm(columns, 2, axis=1) <= limit if shown else cp.SOC(limit, columns, axis=1)
            self._cones.append((cells, limit, cone.set_label(f"t <= sqrt(area), {degree} sides")))
        sides = sparse.eye_array(sigma.size, format="csr")[self._side]
        within = cp.Constant(sides, "E") @ sigma <= supports
        return [within.set_label("sides of the cells"), *(cone for *_, cone in self._cones)]

    def pressures(self) -> Floats:
        """What the solved problem's value would gain from a unit of area more in each cell."""
        pressures = np.zeros(len(self._areas))
        for cells, limit, cone in self._cones:
            tops, prices = limit.value, np.ravel(cone.dual_variables[0].value)
            pressures[cells] = np.maximum(prices, 0) / (2 * np.maximum(tops, 1e-12))
        return pressures / self._areas

    def _rows(self) -> tuple[_Rows, _Rows]:
        """The one top row of each cell, and the rows of the bodies in the order of their cells."""
        kept, parts = np.arange(len(self._owner)), []
        areas = np.ones(len(self._areas))
        while (fewer := self._without_corners(kept)) is not None:
            kept, triangles = fewer
            areas += np.bincount(triangles.owner, triangles.rest**2, len(areas))
            parts.append(triangles)
        top, dense = self._dense_rows(kept, np.sqrt(areas))
        owners, rests, matrices = zip(*parts, *dense, strict=True)
        order = np.argsort(owner := np.concatenate(owners), kind="stable")
        matrix = sparse.vstack(matrices, format="csr")[order]
        return top, _Rows(owner[order], np.concatenate(rests)[order], matrix)

    def _without_corners(self, kept: Ints) -> tuple[Ints, _Rows] | None:
        """Drop every other side of the cells that have many, and give the triangles so gained."""
        owner, normals = self._owner[kept], self._normals[kept]
        after, degrees = cyclic_next(owner), np.bincount(owner)
        before = np.argsort(after)
        turn = np.arctan2(*turns(normals, rows(normals, after)))
        odd = ranges(0 * degrees, degrees) % 2 == 1
        cut = np.flatnonzero(
            odd & (degrees[owner] > _FEW_SIDES) & (turn + turn[before] < np.pi / 2)
        )
        if not len(cut):
            return None
        first, second = turn[before[cut]], turn[cut]
        sines = np.sin(np.c_[second, -(first + second), first])
        entries = sines / np.sqrt(-2 * sines.prod(axis=1, keepdims=True))
        columns = kept[np.c_[before[cut], cut, after[cut]]]
        matrix = self._matrix(entries, columns)
        return np.delete(kept, cut), _Rows(owner[cut], matrix @ self._heights, matrix)

    def _dense_rows(self, kept: Ints, roots: Floats) -> tuple[_Rows, list[_Rows]]:
        """ℓ and R of the polygons that the sides `kept` bound, whose areas are `roots`²."""
        owner, normals = self._owner[kept], self._normals[kept]
        sine, cosine = turns(normals, rows(normals, cyclic_next(owner)))
        half, heights = half_tangents(sine, cosine), self._heights[kept] / roots[owner]
        starts, degrees = run_starts(owner), np.bincount(owner)
        linear, bodies = np.zeros(len(self._owner)), []
        for degree in np.unique(degrees):
            cells = np.flatnonzero(degrees == degree)
            sides = starts[cells, None] + np.arange(degree)
            linear[kept[sides]], root = _lorentz_form(sine[sides], half[sides], heights[sides])
            columns = np.repeat(kept[sides], degree - 3, axis=0)
            matrix = self._matrix(root.reshape(-1, degree), columns)
            bodies.append(_Rows(np.repeat(cells, degree - 3), np.zeros(len(columns)), matrix))
        top = by_cell(self._owner, linear, len(roots))
        return _Rows(np.arange(len(roots)), roots, top), bodies

    def _matrix(self, entries: Floats, columns: Ints) -> sparse.csr_array:
        starts = np.arange(len(entries) + 1) * entries.shape[1]
        shape = len(entries), len(self._owner)
        return sparse.csr_array((entries.ravel(), columns.ravel(), starts), shape)


def _sides(owner: Ints, normals: Floats) -> tuple[Ints, Ints]:
    """Number the distinct normals of each cell in turn. Also returns one row for each."""
    angles = np.arctan2(normals[:, 1], normals[:, 0])
    order = np.lexsort((angles, owner))
    following = cyclic_next(owner[order])
    last = following <= np.arange(len(order))
    ends = angles[order][following] - angles[order] + 2 * np.pi * last > _PARALLEL
    # A run of parallel normals is named after its last member; a run may wrap around at ±π.
    number = np.cumsum(ends) - ends
    first = np.repeat(number[run_starts(owner[order])], np.bincount(owner))
    total = np.bincount(owner[order], ends).astype(np.intp)[owner[order]]
    side = np.empty_like(order)
    side[order] = first + (number - first) % total
    return side, order[ends]


def _lorentz_form(sine: Floats, half: Floats, heights: Floats) -> tuple[Floats, Floats]:
    """ℓ and R for a batch of polygons of area 1. R has no row for translations or scaling."""
    count, degree = sine.shape
    this, after = np.arange(degree), np.roll(np.arange(degree), -1)
    form = np.zeros((count, degree, degree))
    diagonal = (half - 1 / sine) / 2
    form[:, this, this] = diagonal + np.roll(diagonal, 1, axis=1)
    form[:, this, after] = form[:, after, this] = 0.5 / sine
    linear = np.maximum(np.einsum("cij,cj->ci", form, heights), 0)
    values, vectors = np.linalg.eigh(linear[:, :, None] * linear[:, None, :] - form)
    return linear, (vectors[:, :, 3:] * np.sqrt(np.maximum(values[:, None, 3:], 0))).transpose(
        0, 2, 1
    )
