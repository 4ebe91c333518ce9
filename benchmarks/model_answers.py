"""Judging the answer to a model with nothing of the solver's: all pairs, by brute force."""

import itertools
import math

import cvxpy as cp
import numpy as np

import cvxjko as jko


def _shifts(cells: jko.CellVariables) -> np.ndarray:
    d = cells.points.shape[1]
    if cells.domain is None:
        return np.zeros((1, d))
    periods = np.ptp(cells.domain.vertices, axis=0) * cells.domain.periodic
    return np.unique(np.array(list(itertools.product((-1, 0, 1), repeat=d))) * periods, axis=0)


def written_pairs(cells: jko.CellVariables) -> list[cp.Constraint]:
    """φ_q ≥ φ_p + ⟨q − p, G_p⟩ for all points and their nearest images, and G within the walls."""
    p, phi, G = cells.points, cells.phi, cells.gradient
    i, j = np.indices((len(p), len(p))).reshape(2, -1)
    written = [
        phi[j] + (p[j] + shift / 2) @ shift
        >= phi[i] + cp.sum(cp.multiply(p[j] + shift - p[i], G[i]), axis=1)
        for shift in _shifts(cells)
    ]
    if cells.domain is not None and any(cells.domain.periodic):
        low, high = np.reshape(cells.domain.bounds, (2, -1))
        walled = np.flatnonzero(np.logical_not(cells.domain.periodic))
        written += [each for k in walled for each in (G[:, k] >= low[k], G[:, k] <= high[k])]
    elif cells.domain is not None:
        shares = cp.Variable((len(p), len(cells.domain.vertices)), nonneg=True)
        written += [shares @ cells.domain.vertices == G, cp.sum(shares, axis=1) == 1]
    return written


def breach_of_cells(cells: jko.CellVariables, slope_unit: float) -> float:
    """How far G is outside its cell, or t above the root of its area, in the unit of the slopes."""
    p, phi, G, worst = cells.points, cells.phi.value, cells.gradient.value, 0.0
    for shift in _shifts(cells) if cells.rule == "free" else ():
        offsets = p + shift - p[:, None]
        rises = np.einsum("pqi,pi->pq", offsets, G) + phi[:, None] - phi - (p + shift / 2) @ shift
        lengths = np.linalg.norm(offsets, axis=2)
        worst = max(worst, (rises / np.where(lengths > 0, lengths, np.ptp(p) or 1)).max())
    if cells.domain is not None:
        areas = jko.laguerre_cells(p, phi, cells.domain).areas
        # A volume is sure only to its rounding, and the root of that is far more.
        roots = (areas + 1e-13 * cells.domain.area) ** (1 / p.shape[1])
        worst = max(worst, (cells.root_areas.value - roots).max())
        middle = cells.domain.vertices.mean(axis=0)
        if cells.rule == "free" and not cells.domain.contains(G + 1e-6 * (middle - G)).all():
            return math.inf
    return worst / slope_unit
