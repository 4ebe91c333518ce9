"""The Newton system in (φ, G), reduced to one sparse system in φ."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from scipy import sparse

from cvxjko._validate import Floats
from cvxjko.geometry.diagram import block_diagonal, by_cell, gram, scale_rows
from cvxjko.geometry.plane import dot, rows, sum_by, turn_left
from cvxjko.model.rules import Links
from cvxjko.solvers.linear import factorize, less_low_rank

# Takes the right sides for φ (along the basis) and for the flattened G; returns their changes.
NewtonSolver = Callable[[Floats, Floats], tuple[Floats, Floats]]
Hessian = tuple[Floats, Floats]


def tied_matrix(
    stiffness: sparse.csr_array, hessian: Hessian, links: Links
) -> tuple[sparse.csr_array, Floats]:
    """The Hessian in φ when δG = B δφ, as a sparse matrix less U Uᵀ."""
    (blocks, factor), tie = hessian, links.phi_matrix
    return stiffness + tie.T.tocsr() @ (block_diagonal(blocks) @ tie), tie.T @ factor


def newton_solver(
    stiffness: sparse.csr_array, hessian: Hessian, links: Links, weights: Floats
) -> NewtonSolver:
    """Minimize ½ δφᵀ stiffness δφ + ½ δGᵀ hessian δG − ⟨right sides, (δφ, δG)⟩ under the links.

    Equations hold exactly. Inequalities enter as the penalty ½ Σ weights (B δφ − A δG)².
    """
    if not links.are_equations:
        return _free_solver(stiffness, hessian, links, weights)
    matrix, factor = tied_matrix(stiffness, hessian, links)
    solve = less_low_rank(factorize(matrix), factor)

    def solve_tied(for_phi: Floats, for_positions: Floats) -> tuple[Floats, Floats]:
        change = solve(for_phi + links.phi_matrix.T @ for_positions)
        return change, links.phi_matrix @ change

    return solve_tied


def _free_solver(
    stiffness: sparse.csr_array, hessian: Hessian, links: Links, weights: Floats
) -> NewtonSolver:
    blocks, factor = hessian
    planes, count, size = links.planes, len(blocks), stiffness.shape[0]
    owner, normal = planes.owner, planes.normal
    # Diagonalize each G_p's 2 × 2 block. Summing along its axes keeps the soft one's digits.
    pinned = blocks + sum_by(
        owner, weights[:, None, None] * normal[:, :, None] * normal[:, None, :], count
    )
    angle = np.arctan2(2 * pinned[:, 0, 1], pinned[:, 0, 0] - pinned[:, 1, 1]) / 2
    axes = np.c_[np.cos(angle), np.sin(angle)]
    axes = np.stack([axes, turn_left(axes)])
    along = np.stack([dot(rows(axis, owner), normal) for axis in axes])
    own = np.einsum("api,pij,apj->ap", axes, blocks, axes)
    compliance = (
        1 / (own + np.stack([np.bincount(owner, weights * a * a, count) for a in along])).ravel()
    )
    coupling = (
        sparse.vstack([by_cell(owner, weights * a, count) for a in along], format="csr")
        @ links.phi_matrix
    )
    stacked = sparse.vstack([links.phi_matrix, coupling], format="csr")
    solve_phi = factorize(stiffness + gram(stacked, np.r_[weights, -compliance]))
    response = scale_rows(coupling, compliance)

    def solve_joint(right: Floats) -> Floats:
        loads = dot(axes, right[size:].reshape(-1, 2)).ravel()
        change = solve_phi(right[:size] + response.T @ loads)
        moves = (compliance * loads + response @ change).reshape(2, -1, 1)
        return np.r_[change, (moves * axes).sum(axis=0).ravel()]

    solve = less_low_rank(solve_joint, np.vstack([np.zeros((size, factor.shape[1])), factor]))

    def solve_free(for_phi: Floats, for_positions: Floats) -> tuple[Floats, Floats]:
        both = solve(np.r_[for_phi, for_positions])
        return both[:size], both[size:]

    return solve_free
