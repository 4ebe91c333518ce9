"""Search directions of the interior-point method: one factorization, several right sides."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from cvxjko._validate import Floats
from cvxjko.geometry.numerics.linear import boundary_step
from cvxjko.model.objective import Objective
from cvxjko.solvers.newton.elimination import newton_solver
from cvxjko.solvers.newton.iterate import Iterate
from cvxjko.solvers.newton.rounding import RoundedCost

_CORRECTORS = 3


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
        self.roots = np.sqrt(iterate.diagram.areas)
        t = iterate.slacks[:count] + objective.area_cost.root_floors
        self.slope, self.bend = objective.area_cost.root_derivatives(t)
        self.weights = iterate.multipliers / iterate.slacks
        self.mismatch = iterate.true_slacks(objective) - iterate.slacks
        pressures = (iterate.multipliers[:count] - self.slope) / (2 * self.roots)
        stiffness = iterate.diagram.root_curvature(pressures, self.bend + self.weights[:count])
        stiffness = objective.stretch_cost.added_to(stiffness)
        barrier = iterate.complementarity / len(iterate.slacks)
        self.cost = RoundedCost(objective.position_cost, iterate.positions, iterate.aims, barrier)
        self.phi_gradient = objective.stretch_cost.gradient(iterate.diagram.phi)
        self.gradient = self.cost.gradient.ravel()
        self.solve = newton_solver(
            stiffness, self.cost.hessian, iterate.links, self.weights[count:]
        )

    def direction(self, products: Floats, barrier: Floats) -> Direction:
        """The Newton step after which each slack times its multiplier is `products`."""
        iterate, count = self.iterate, len(self.roots)
        links, jacobian = iterate.links, iterate.diagram.basis_jacobian
        pushes = products / iterate.slacks - self.weights * self.mismatch
        tensions = pushes[:count] - self.slope - self.bend * self.mismatch[:count]
        for_phi = tensions / (2 * self.roots) @ jacobian - self.phi_gradient
        for_positions = -self.gradient
        if not links.are_equations:
            for_phi += pushes[count:] @ links.phi_matrix
            for_positions -= pushes[count:] @ links.position_matrix
        change, moves = self.solve(for_phi, for_positions)
        opening = jacobian @ change / (2 * self.roots)
        if not links.are_equations:
            opening = np.r_[opening, links.phi_matrix @ change - links.position_matrix @ moves]
        return Direction(
            phi=self.objective.sites.basis @ change,
            positions=moves.reshape(-1, 2),
            slacks=opening + self.mismatch,
            multipliers=pushes - iterate.multipliers - self.weights * opening,
            decrement=abs(float(for_phi @ change + for_positions @ moves)) / 2,
            barrier=barrier,
        )

    def _barriers(self, gap: float, least_gap: float) -> Floats:
        """An equal share of the gap for each slack, but no cell is driven down to its rounding."""
        iterate, count = self.iterate, len(self.roots)
        barriers = np.full(len(iterate.slacks), max(gap, least_gap) / len(iterate.slacks))
        resolved = 1e8 * iterate.multipliers[:count] * iterate.diagram.area_rounding / self.roots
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

    def reaches(self, direction: Direction) -> tuple[float, float]:
        """How far the slacks, and the multipliers, can go and stay positive."""
        return (
            boundary_step(self.iterate.slacks, direction.slacks),
            boundary_step(self.iterate.multipliers, direction.multipliers),
        )
