"""t ≤ √area of a polygon with given normals, exactly, as one second-order cone.

The area is a quadratic form σᵀMσ in the support numbers, with one positive eigenvalue. For a
reference polygon σ₀ and ℓ = M σ₀ / √(σ₀ᵀM σ₀), ℓℓᵀ − M = RᵀR is PSD, and t ≤ √area(s) if and only
if ‖(t, R σ)‖ ≤ ℓᵀσ for some σ ≤ s. The slack σ keeps this exact when half-planes are redundant.
"""

from __future__ import annotations

from typing import Any

import cvxpy as cp
import numpy as np

from cvxjko._validate import Floats, Ints
from cvxjko.geometry.diagram import Diagram, half_tangents, turns
from cvxjko.geometry.numerics.matrices import block_diagonal, by_cell
from cvxjko.geometry.numerics.plane import cyclic_next, norm, rows, run_starts
from cvxjko.geometry.sites import HalfPlanes

_PARALLEL = 1e-8  # normals that differ by less share one support number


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
        self.side, leaders = _sides(planes.owner, normals)
        self._owner = planes.owner[leaders]
        self._normals = normals[leaders]
        self._heights = heights[leaders]
        self.supports = cp.Variable(len(leaders), name="dsigma")  # σ − σ₀

    def constraints(self, stretch: Any) -> list[cp.Constraint]:
        """stretch_p ≤ √area_p(σ). Cells with equally many sides share one cvxpy constraint."""
        owner, following = self._owner, cyclic_next(self._owner)
        sine, cosine = turns(self._normals, rows(self._normals, following))
        half = half_tangents(sine, cosine)
        starts, degrees = run_starts(owner), np.bincount(owner)
        cones = []
        for degree in np.unique(degrees):
            cells = np.flatnonzero(degrees == degree)
            sides = starts[cells, None] + np.arange(degree)
            linear, root = _lorentz_form(sine[sides], half[sides], self._heights[sides])
            local = self.supports[sides.ravel()]
            top = (
                1
                + by_cell(np.repeat(np.arange(len(cells)), degree), linear.ravel(), len(cells))
                @ local
            )
            body = cp.reshape(stretch[cells], (len(cells), 1), order="C")
            if degree > 3:
                spread = block_diagonal(root) @ local
                body = cp.hstack([body, cp.reshape(spread, (len(cells), degree - 3), order="C")])
            cones.append(cp.SOC(top, body, axis=1))
        return cones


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
