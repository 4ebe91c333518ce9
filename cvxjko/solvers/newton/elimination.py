"""The Newton system in (φ, G), reduced to one sparse system in φ."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from scipy import sparse

from cvxjko._validate import Floats
from cvxjko.geometry.numerics.linear import factorize, less_low_rank, refined
from cvxjko.geometry.numerics.matrices import Gram, block_diagonal, by_cell, scale_rows
from cvxjko.geometry.numerics.plane import dot, rows, sum_by, turn_left
from cvxjko.model.rules import Links

# Takes the right sides for φ (along the basis) and for the flattened G; returns their changes.
NewtonSolver = Callable[[Floats, Floats], tuple[Floats, Floats]]
Hessian = tuple[Floats, Floats]


def _principal_axes(blocks: Floats) -> Floats:
    """The eigenvectors of symmetric 2 × 2 blocks, shape (2, N, 2)."""
    angle = np.arctan2(2 * blocks[:, 0, 1], blocks[:, 0, 0] - blocks[:, 1, 1]) / 2
    first = np.c_[np.cos(angle), np.sin(angle)]
    return np.stack([first, turn_left(first)])


def _along(blocks: Floats, axes: Floats) -> Floats:
    return dot(axes, dot(blocks, axes[:, :, None]))


def tied_hessian(stiffness: Gram, hessian: Hessian, links: Links) -> tuple[Gram, Floats]:
    """The Hessian in φ when δG = B δφ: a sparse part, less U Uᵀ."""
    (blocks, factor), tie = hessian, links.phi_matrix
    if not blocks[:, 0, 1].any():
        return stiffness.plus(tie, blocks.diagonal(axis1=1, axis2=2).ravel()), tie.T @ factor
    axes = _principal_axes(blocks)
    turned = block_diagonal(axes.transpose(1, 0, 2)) @ tie
    return stiffness.plus(turned, _along(blocks, axes).T.ravel()), tie.T @ factor


def newton_solver(stiffness: Gram, hessian: Hessian, links: Links, weights: Floats) -> NewtonSolver:
    """Minimize ½ δφᵀ stiffness δφ + ½ δGᵀ hessian δG − ⟨right sides, (δφ, δG)⟩ under the links.

    Equations hold exactly. Inequalities enter as the penalty ½ Σ weights (B δφ − A δG)².
    """
    if not links.are_equations:
        return _free_solver(stiffness, hessian, links, weights)
    matrix, factor = tied_hessian(stiffness, hessian, links)
    solve = less_low_rank(refined(factorize(matrix.assembled), matrix.apply), factor)

    def solve_tied(for_phi: Floats, for_positions: Floats) -> tuple[Floats, Floats]:
        change = solve(for_phi + for_positions @ links.phi_matrix)
        return change, links.phi_matrix @ change

    return solve_tied


def _particles(
    blocks: Floats, links: Links, weights: Floats
) -> tuple[Floats, Floats, sparse.csr_array]:
    """Each G_p's principal axes, its compliance along them, and its coupling to φ.

    Summing along the axes keeps the soft one's digits.
    """
    owner, normal, count = links.planes.owner, links.planes.normal, len(blocks)
    outer = weights[:, None, None] * normal[:, :, None] * normal[:, None, :]
    axes = _principal_axes(blocks + sum_by(owner, outer, count))
    along = np.stack([dot(rows(axis, owner), normal) for axis in axes])
    pinning = np.stack([np.bincount(owner, weights * a * a, count) for a in along])
    pulls = sparse.vstack([by_cell(owner, weights * a, count) for a in along], format="csr")
    return axes, 1 / (_along(blocks, axes) + pinning).ravel(), pulls @ links.phi_matrix


def _free_solver(stiffness: Gram, hessian: Hessian, links: Links, weights: Floats) -> NewtonSolver:
    blocks, factor = hessian
    size, supports = stiffness.factor.shape[1], links.phi_matrix
    axes, compliance, coupling = _particles(blocks, links, weights)
    solve_phi = factorize(stiffness.plus(supports, weights).plus(coupling, -compliance).assembled)
    response = scale_rows(coupling, compliance)

    def solve_joint(right: Floats) -> Floats:
        loads = dot(axes, right[size:].reshape(-1, 2)).ravel()
        change = solve_phi(right[:size] + loads @ response)
        moves = (compliance * loads + response @ change).reshape(2, -1, 1)
        return np.r_[change, (moves * axes).sum(axis=0).ravel()]

    def apply_joint(both: Floats) -> Floats:
        change, moves = both[:size], both[size:]
        forces = weights * (supports @ change - links.position_matrix @ moves)
        own = dot(blocks, moves.reshape(-1, 1, 2)).ravel()
        return np.r_[
            stiffness.apply(change) + forces @ supports, own - forces @ links.position_matrix
        ]

    padded = np.vstack([np.zeros((size, factor.shape[1])), factor])
    solve = less_low_rank(refined(solve_joint, apply_joint), padded)

    def solve_free(for_phi: Floats, for_positions: Floats) -> tuple[Floats, Floats]:
        both = solve(np.r_[for_phi, for_positions])
        return both[:size], both[size:]

    return solve_free
