"""The interior-point method's search directions: the Newton system in (φ, G), reduced to one sparse
system in φ, which is factorized once and solved for several right sides.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from cvxjko._validate import Floats
from cvxjko.geometry.diagram import Diagram
from cvxjko.geometry.numerics.arrays import dot, principal_axes, rows, sum_by
from cvxjko.geometry.numerics.linear import (
    LinearSolver,
    boundary_step,
    factorize,
    less_low_rank,
    refined,
)
from cvxjko.geometry.numerics.matrices import Gram, block_diagonal, by_cell, scale_rows
from cvxjko.model.costs import SmoothedCost
from cvxjko.model.objective import Objective
from cvxjko.model.rules import Coupling

_CORRECTORS = 3
_CG_ERROR, _MOST_PRODUCTS = 1e-8, 300  # of a direction's decrement; and for one direction
# Takes the right sides for φ (along the basis) and for the flattened G; returns their changes.
NewtonSolver = Callable[[Floats, Floats], tuple[Floats, Floats]]
Hessian = tuple[Floats, Floats]


@dataclass(frozen=True, eq=False)
class Iterate:
    """`slacks` and `multipliers` hold the cells' t − floor first, and then the pairs.

    `kink_duals` belong to the `SmoothedCost`.
    """

    diagram: Diagram
    positions: Floats
    coupling: Coupling
    slacks: Floats
    multipliers: Floats
    kink_duals: list[Floats]

    @property
    def complementarity(self) -> float:
        return float(self.slacks @ self.multipliers)

    def true_slacks(self, objective: Objective) -> Floats:
        """What `slacks` would be if the iterate were feasible."""
        cells = self.diagram.roots - objective.volume_cost.root_floors
        if self.coupling.is_equality:
            return cells
        return np.r_[cells, self.coupling.slacks(self.diagram.phi, self.positions)]


@dataclass(frozen=True, eq=False)
class Direction:
    """Changes to an iterate that aim at `barrier`. `decrement` is the model's decrease."""

    phi: Floats
    positions: Floats
    slacks: Floats
    multipliers: Floats
    decrement: float
    barrier: Floats


class NewtonSystem:
    """The optimality conditions, linearized at an iterate with the exact Hessian."""

    def __init__(self, objective: Objective, iterate: Iterate, spare_gap: float) -> None:
        self.spare_gap = spare_gap  # what keeping cells above their rounding may cost
        self.objective, self.iterate, count = objective, iterate, objective.sites.count
        self.rates = iterate.diagram.root_rates
        t = iterate.slacks[:count] + objective.volume_cost.root_floors
        self.slope, self.curvature = objective.volume_cost.root_derivatives(t)
        self.weights = iterate.multipliers / iterate.slacks
        self.mismatch = iterate.true_slacks(objective) - iterate.slacks
        pressures = (iterate.multipliers[:count] - self.slope) / self.rates
        stiffness = iterate.diagram.root_curvature(pressures, self.curvature + self.weights[:count])
        stiffness = objective.stretch_cost.added_to(stiffness)
        barrier = iterate.complementarity / len(iterate.slacks)
        self.cost = SmoothedCost(
            objective.position_cost, iterate.positions, iterate.kink_duals, barrier
        )
        self.phi_gradient = objective.stretch_cost.gradient(iterate.diagram.phi)
        self.gradient = self.cost.gradient.ravel()
        self.solve = self.solve_convex = _newton_solver(
            stiffness, self.cost.hessian, iterate.coupling, self.weights[count:]
        )
        if objective.forces is not None:
            remainder = objective.forces.remainder(iterate.positions)
            self.solve = _with_remainder(self.solve_convex, remainder)

    def direction(self, products: Floats, barrier: Floats) -> Direction:
        """The Newton step after which each slack times its multiplier is `products`."""
        iterate, count = self.iterate, len(self.rates)
        coupling, jacobian = iterate.coupling, iterate.diagram.basis_jacobian
        pushes = products / iterate.slacks - self.weights * self.mismatch
        tensions = pushes[:count] - self.slope - self.curvature * self.mismatch[:count]
        for_phi = tensions / self.rates @ jacobian - self.phi_gradient
        for_positions = -self.gradient
        if not coupling.is_equality:
            for_phi += pushes[count:] @ coupling.phi_matrix
            for_positions -= pushes[count:] @ coupling.position_matrix
        change, moves = self.solve(for_phi, for_positions)
        growth = jacobian @ change / self.rates
        if not coupling.is_equality:
            growth = np.r_[growth, coupling.phi_matrix @ change - coupling.position_matrix @ moves]
        return Direction(
            phi=self.objective.sites.basis @ change,
            positions=moves.reshape(iterate.positions.shape),
            slacks=growth + self.mismatch,
            multipliers=pushes - iterate.multipliers - self.weights * growth,
            decrement=abs(float(for_phi @ change + for_positions @ moves)) / 2,
            barrier=barrier,
        )

    def _barriers(self, gap: float, least_gap: float) -> Floats:
        """An equal share of the gap for each slack, but no cell is driven down to its rounding."""
        iterate, count = self.iterate, len(self.rates)
        barriers = np.full(len(iterate.slacks), max(gap, least_gap) / len(iterate.slacks))
        resolved = 2e8 * iterate.multipliers[:count] * iterate.diagram.volume_rounding / self.rates
        barriers[:count] = np.maximum(
            barriers[:count], resolved * min(1, self.spare_gap / resolved.sum())
        )
        return barriers

    def centering(self, least_gap: float) -> Direction:
        """Keep the barrier as it is, and push cells off their floors if they jam. This descends."""
        barriers = self._barriers(self.iterate.complementarity, least_gap)
        if (direction := self.direction(barriers, barriers)).decrement > barriers.sum():
            barriers *= 2
            direction = self.direction(barriers, barriers)
        return direction

    def mehrotra(self, least_gap: float) -> Direction:
        """Predict with no barrier, then aim at a barrier as small as the prediction got far."""
        slacks = self.iterate.slacks
        multipliers = self.iterate.multipliers
        now = self.iterate.complementarity
        guess = self.direction(0 * slacks, 0 * slacks)
        primal, dual = (min(1, reach) for reach in self.reaches(guess))
        then = (slacks + primal * guess.slacks) @ (multipliers + dual * guess.multipliers)
        barrier = self._barriers(now * min(float(then) / now, 1) ** 3, least_gap)
        products = barrier - guess.slacks * guess.multipliers * np.sqrt(primal * dual)
        best = self.direction(products, barrier)
        for _ in range(_CORRECTORS):
            # Gondzio's correctors: re-centre the few products that would block a longer step.
            if (reach := min(self.reaches(best))) >= 0.9:
                break
            aim = min(1.5 * reach + 0.2, 1)
            trial = (slacks + aim * best.slacks) * (multipliers + aim * best.multipliers)
            products += np.maximum(
                np.clip(trial, 0.1 * barrier, 10 * barrier) - trial, -10 * barrier
            )
            other = self.direction(products, barrier)
            if min(self.reaches(other)) < 1.05 * reach:
                break
            best = other
        return best

    def balanced_forces(self, iterate: Iterate) -> Floats:
        """The multipliers of a stencil that give the best bound at the next iterate.

        The cost's own slopes would leave what is out of balance to the pressures. A light cell has
        next to none, so it would charge that in full. Here particles and cells share it by their
        stiffness, and the bound is then of second order in it.
        """
        objective, diagram, tie = self.objective, iterate.diagram, iterate.coupling.phi_matrix
        cost, jacobian, rates = objective.position_cost, diagram.basis_jacobian, diagram.root_rates
        slope, curvature = objective.volume_cost.root_derivatives(diagram.roots)
        forces, moduli = (
            -cost.gradient(iterate.positions).ravel(),
            cost.moduli.repeat(len(iterate.positions.T)),
        )
        excess = (
            forces @ tie - slope / rates @ jacobian - objective.stretch_cost.gradient(diagram.phi)
        )
        stiffness = Gram(jacobian, curvature / rates**2).plus(tie, moduli)
        solve = refined(
            lambda right: self.solve_convex(right, 0 * forces)[0], stiffness.apply, 1e-6
        )
        return forces - moduli * (tie @ solve(excess))

    def reaches(self, direction: Direction) -> tuple[float, float]:
        """How far the slacks, and the multipliers, can go and stay positive."""
        return (
            boundary_step(self.iterate.slacks, direction.slacks),
            boundary_step(self.iterate.multipliers, direction.multipliers),
        )


def _with_remainder(solve: NewtonSolver, remainder: LinearSolver) -> NewtonSolver:
    """From a solver for the convex part of the Hessian, one for the whole.

    The `remainder` acts on G alone. It is dense, so it is only applied, in conjugate gradients.
    """

    def solve_whole(for_phi: Floats, for_positions: Floats) -> tuple[Floats, Floats]:
        size, residual = len(for_phi), np.concatenate([for_phi, for_positions])
        direction = np.concatenate(solve(for_phi, for_positions))
        x, image, error = 0 * direction, residual, residual @ direction  # under the convex part
        goal = _CG_ERROR * error
        for _ in range(_MOST_PRODUCTS if error > 0 else 0):
            whole = image.copy()
            whole[size:] += remainder(direction[size:])
            if not (curvature := direction @ whole) > 1e-12 * (convex := direction @ image):
                x += error / convex * direction  # the step is not convex here, and this descends
                break
            x, residual = x + error / curvature * direction, residual - error / curvature * whole
            correction = np.concatenate(solve(residual[:size], residual[size:]))
            last, error = error, residual @ correction
            if not error > goal:
                break
            direction, image = (
                correction + error / last * direction,
                residual + error / last * image,
            )
        return x[:size], x[size:]

    return solve_whole


def _along(blocks: Floats, axes: Floats) -> Floats:
    return dot(axes, dot(blocks, axes[:, :, None]))


def tied_hessian(stiffness: Gram, hessian: Hessian, coupling: Coupling) -> tuple[Gram, Floats]:
    """The Hessian in φ when δG = B δφ: a sparse part, less U Uᵀ."""
    (blocks, factor), tie = hessian, coupling.phi_matrix
    if not np.triu(blocks, 1).any():
        return stiffness.plus(tie, blocks.diagonal(axis1=1, axis2=2).ravel()), tie.T @ factor
    axes = principal_axes(blocks)
    turned = block_diagonal(axes.transpose(1, 0, 2)) @ tie
    return stiffness.plus(turned, _along(blocks, axes).T.ravel()), tie.T @ factor


def _newton_solver(
    stiffness: Gram, hessian: Hessian, coupling: Coupling, weights: Floats
) -> NewtonSolver:
    """Minimize ½ δφᵀ stiffness δφ + ½ δGᵀ hessian δG − ⟨right sides, (δφ, δG)⟩ under the coupling
    constraints.

    Equations hold exactly. Inequalities enter as the penalty ½ Σ weights (B δφ − A δG)².
    """
    if not coupling.is_equality:
        return _free_solver(stiffness, hessian, coupling, weights)
    matrix, factor = tied_hessian(stiffness, hessian, coupling)
    solve = less_low_rank(
        refined(factorize(matrix.assembled, hessian[0].shape[1]), matrix.apply), factor
    )

    def solve_tied(for_phi: Floats, for_positions: Floats) -> tuple[Floats, Floats]:
        change = solve(for_phi + for_positions @ coupling.phi_matrix)
        return change, coupling.phi_matrix @ change

    return solve_tied


def _particles(
    blocks: Floats, coupling: Coupling, weights: Floats
) -> tuple[Floats, Floats, sparse.csr_array]:
    """Each G_p's principal axes, its compliance along them, and its cross terms with φ.

    Summing along the axes keeps the soft one's digits.
    """
    owner, normal, count = coupling.half_spaces.owner, coupling.half_spaces.normal, len(blocks)
    outer = weights[:, None, None] * normal[:, :, None] * normal[:, None, :]
    axes = principal_axes(blocks + sum_by(owner, outer, count))
    along = np.stack([dot(rows(axis, owner), normal) for axis in axes])
    pinning = np.stack([np.bincount(owner, weights * a * a, count) for a in along])
    sums = sparse.vstack([by_cell(owner, weights * a, count) for a in along], format="csr")
    return axes, 1 / (_along(blocks, axes) + pinning).ravel(), sums @ coupling.phi_matrix


def _free_solver(
    stiffness: Gram, hessian: Hessian, coupling: Coupling, weights: Floats
) -> NewtonSolver:
    blocks, factor = hessian
    dimension = blocks.shape[1]
    size, supports = stiffness.factor.shape[1], coupling.phi_matrix
    axes, compliance, cross_terms = _particles(blocks, coupling, weights)
    solve_phi = factorize(
        stiffness.plus(supports, weights).plus(cross_terms, -compliance).assembled, dimension
    )
    response = scale_rows(cross_terms, compliance)

    def solve_joint(right: Floats) -> Floats:
        loads = dot(axes, right[size:].reshape(-1, dimension)).ravel()
        change = solve_phi(right[:size] + loads @ response)
        moves = (compliance * loads + response @ change).reshape(dimension, -1, 1)
        return np.r_[change, (moves * axes).sum(axis=0).ravel()]

    def apply_joint(both: Floats) -> Floats:
        change, moves = both[:size], both[size:]
        forces = weights * (supports @ change - coupling.position_matrix @ moves)
        own = dot(blocks, moves.reshape(-1, 1, dimension)).ravel()
        return np.r_[
            stiffness.apply(change) + forces @ supports, own - forces @ coupling.position_matrix
        ]

    padded = np.vstack([np.zeros((size, factor.shape[1])), factor])
    solve = less_low_rank(refined(solve_joint, apply_joint), padded)

    def solve_free(for_phi: Floats, for_positions: Floats) -> tuple[Floats, Floats]:
        both = solve(np.r_[for_phi, for_positions])
        return both[:size], both[size:]

    return solve_free
