"""t ≤ √area of a polygon with given normals, exactly, as one second-order cone.

The area is a quadratic form σᵀMσ in the support numbers, with one positive eigenvalue. For a
reference polygon σ₀ and ℓ = M σ₀ / √(σ₀ᵀM σ₀), ℓℓᵀ − M = RᵀR is PSD, and t ≤ √area(s) if and only
if ‖(t, R σ)‖ ≤ ℓᵀσ for some σ ≤ s. The slack σ keeps this exact when half-planes are redundant.

That R is dense. So a polygon of many sides is written as one of a few, less the triangles that its
other sides cut off. The area of each is the square of a row with three entries.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import sparse

from cvxjko._validate import Floats, Ints
from cvxjko.geometry.convex import ConvexDiagram, half_tangents
from cvxjko.geometry.diagram import SparseRows, VolumeCones
from cvxjko.geometry.numerics.arrays import cyclic_next, norm, ranges, rows, run_starts
from cvxjko.geometry.numerics.matrices import by_cell
from cvxjko.geometry.polygons.edges import turns
from cvxjko.geometry.sites import HalfSpaces

_PARALLEL = 1e-8  # normals that differ by less share one support number
_FEW_SIDES = 12  # with more, some two turns in a row make less than a right angle


class _Sides(NamedTuple):
    """The distinct sides of the reference cells in turn, each cell round and of area 1."""

    owner: Ints
    normals: Floats
    heights: Floats

    def matrix(self, entries: Floats, columns: Ints) -> sparse.csr_array:
        """Rows of equally many entries, on the support numbers of these sides."""
        starts = np.arange(len(entries) + 1) * entries.shape[1]
        shape = len(entries), len(self.owner)
        return sparse.csr_array((entries.ravel(), columns.ravel(), starts), shape)


def area_cones(reference: ConvexDiagram, half_planes: HalfSpaces) -> VolumeCones:
    frames = reference.frames()
    frames *= np.sqrt(reference.volumes / np.linalg.det(frames))[:, None, None]
    normals = np.einsum("eij,ej->ei", rows(frames, half_planes.owner), half_planes.normal)
    scales = 1 / norm(normals)
    normals *= scales[:, None]
    clearances = reference.clearances(half_planes)
    heights = scales * (half_planes.slacks(reference.phi, reference.centroids) - clearances)
    side, leaders = _distinct_sides(half_planes.owner, normals)
    sides = _Sides(half_planes.owner[leaders], normals[leaders], heights[leaders])

    kept, bodies = np.arange(len(leaders)), []
    areas = np.ones(reference.sites.count)
    while (fewer := _without_corners(sides, kept)) is not None:
        kept, triangles = fewer
        areas += np.bincount(triangles.owner, triangles.offset**2, len(areas))
        bodies.append(triangles)
    top, dense = _dense_rows(sides, kept, np.sqrt(areas))
    bodies += dense

    owner = np.concatenate([part.owner for part in bodies])
    order = np.argsort(owner, kind="stable")
    body = SparseRows(
        owner=owner[order],
        offset=np.concatenate([part.offset for part in bodies])[order],
        matrix=sparse.vstack([part.matrix for part in bodies], format="csr")[order],
    )
    return VolumeCones(side=side, slack=scales * clearances, scales=scales, top=top, body=body)


def _without_corners(sides: _Sides, kept: Ints) -> tuple[Ints, SparseRows] | None:
    """Drop every other side of the cells that have many, and give the triangles so gained."""
    owner, normals = sides.owner[kept], sides.normals[kept]
    after, degrees = cyclic_next(owner), np.bincount(owner)
    before = np.argsort(after)
    turn = np.arctan2(*turns(normals, rows(normals, after)))
    odd = ranges(0 * degrees, degrees) % 2 == 1
    cut = np.flatnonzero(odd & (degrees[owner] > _FEW_SIDES) & (turn + turn[before] < np.pi / 2))
    if not len(cut):
        return None
    first, second = turn[before[cut]], turn[cut]
    sines = np.sin(np.c_[second, -(first + second), first])
    entries = sines / np.sqrt(-2 * sines.prod(axis=1, keepdims=True))
    columns = kept[np.c_[before[cut], cut, after[cut]]]
    matrix = sides.matrix(entries, columns)
    return np.delete(kept, cut), SparseRows(owner[cut], matrix @ sides.heights, matrix)


def _dense_rows(sides: _Sides, kept: Ints, roots: Floats) -> tuple[SparseRows, list[SparseRows]]:
    """ℓ and R of the polygons that the sides `kept` bound, whose areas are `roots`²."""
    owner, normals = sides.owner[kept], sides.normals[kept]
    sine, cosine = turns(normals, rows(normals, cyclic_next(owner)))
    half, heights = half_tangents(sine, cosine), sides.heights[kept] / roots[owner]
    starts, degrees = run_starts(owner), np.bincount(owner)
    linear, bodies = np.zeros(len(sides.owner)), []
    for degree in np.unique(degrees):
        cells = np.flatnonzero(degrees == degree)
        own = starts[cells, None] + np.arange(degree)
        linear[kept[own]], root = _lorentz_form(sine[own], half[own], heights[own])
        columns = np.repeat(kept[own], degree - 3, axis=0)
        matrix = sides.matrix(root.reshape(-1, degree), columns)
        bodies.append(SparseRows(np.repeat(cells, degree - 3), np.zeros(len(columns)), matrix))
    top = by_cell(sides.owner, linear, len(roots))
    return SparseRows(np.arange(len(roots)), roots, top), bodies


def _distinct_sides(owner: Ints, normals: Floats) -> tuple[Ints, Ints]:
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
    root = vectors[:, :, 3:] * np.sqrt(np.maximum(values[:, None, 3:], 0))
    return linear, root.transpose(0, 2, 1)
