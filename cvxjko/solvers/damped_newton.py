"""`method="newton"` for a rule whose G is piecewise linear in φ: the paper's damped method.

A minimizer usually sits on some of the kinks where neighbours change, and there plain Newton
stalls. So each iteration minimizes the Newton model with its convex kinks left in.
"""

from __future__ import annotations

import numpy as np
from scipy import sparse

from cvxjko._validate import Floats
from cvxjko.geometry.diagram import Diagram, Hinges
from cvxjko.geometry.numerics.linear import boundary_step, factorize, less_low_rank
from cvxjko.geometry.numerics.matrices import Gram, scale_rows
from cvxjko.solvers.line_search import line_search
from cvxjko.solvers.newton_system import tied_hessian
from cvxjko.solvers.step_state import StepState

_ENOUGH = 0.9  # of the most that could be gained


def minimize_damped(state: StepState) -> None:
    objective, base = state.objective, state.incumbent
    volume_cost, position_cost = objective.volume_cost, objective.position_cost
    cap_pressures: Floats = np.zeros(objective.sites.count)
    probes: list[Diagram] = []
    while not state.finished:
        diagram, volumes = base.diagram, base.diagram.volumes
        coupling = objective.rule.coupling(diagram)
        pressures, forces = volume_cost.pressures(volumes), position_cost.gradient(base.positions)
        gradient = forces.ravel() @ coupling.phi_matrix - pressures @ diagram.basis_jacobian
        gradient += objective.stretch_cost.gradient(diagram.phi)
        curvatures = volume_cost.root_derivatives(diagram.roots)[1]
        stiffness = objective.stretch_cost.added_to(
            diagram.root_curvature(pressures + cap_pressures, curvatures)
        )
        matrix, factor = tied_hessian(stiffness, position_cost.hessian(base.positions), coupling)
        hinges = _floor_hinges(state, diagram).plus(objective.rule.hinges(diagram, forces, probes))
        negligible = 0.1 * state.settings.tol * state.scale
        change, multipliers, decrease, most = _minimize_hinged(
            matrix.assembled, factor, gradient, hinges, negligible
        )
        state.cap_pressures = cap_pressures = multipliers[: len(volumes)] / volumes
        search = line_search(objective, base, change, base.positions, decrease)
        base, probes = search.reached, search.probes(probes)
        state.offer(base)
        state.record(state.entry(most, search.length, coupling, "damped Newton"), most)


def _floor_hinges(state: StepState, diagram: Diagram) -> Hinges:
    """Kinks too steep ever to be crossed, which keep the linearized volumes above their floors."""
    objective, volumes = state.objective, diagram.volumes
    steep = 1e3 * (state.scale + objective.masses.sum() * volumes.sum() / objective.tau)
    room = objective.volume_cost.shrinkage_limits(volumes, 0)
    return Hinges(
        np.full(len(volumes), steep), room, scale_rows(diagram.basis_jacobian, 1 / volumes)
    )


class _Model:
    """⟨g, x⟩ + ½ xᵀH x + Σ penalty · max(−margin − slopes x, 0).

    H is `matrix` − `factor` `factor`ᵀ.
    """

    def __init__(
        self, matrix: sparse.csr_array, factor: Floats, gradient: Floats, hinges: Hinges
    ) -> None:
        self.matrix, self.factor, self.gradient = matrix, factor, gradient
        self.penalties, self.margins, self.slopes = hinges
        self.solve = less_low_rank(factorize(matrix, dimension=2), factor)

    def curved(self, x: Floats) -> Floats:
        return self.matrix @ x - self.factor @ (self.factor.T @ x)

    def decrease(self, x: Floats) -> float:
        depths = np.maximum(-self.margins - self.slopes @ x, 0)
        return -float(x @ (self.gradient + self.curved(x) / 2) + self.penalties @ depths)

    def most(self, multipliers: Floats) -> float:
        """A bound on the decrease, by duality."""
        residual = self.gradient - self.slopes.T @ multipliers
        return float(residual @ self.solve(residual) / 2 + multipliers @ self.margins)


def _minimize_hinged(
    matrix: sparse.csr_array, factor: Floats, gradient: Floats, hinges: Hinges, negligible: float
) -> tuple[Floats, Floats, float, float]:
    """By an interior-point method: x, the multipliers, x's decrease, and the most there is."""
    model, (penalties, margins, slopes) = _Model(matrix, factor, gradient, hinges), hinges
    x = -model.solve(gradient)
    count, bound = len(penalties), model.most(np.zeros_like(penalties))
    if bound <= negligible or model.decrease(x) >= _ENOUGH * bound:
        return x, np.zeros(count), max(model.decrease(x), 0), bound
    # Row 0 holds the room left before each kink, and its multiplier.
    # Row 1 holds the depth beyond it, and the penalty less that multiplier.
    x, barrier = np.zeros_like(x), bound / count
    reach = np.sqrt(barrier * ((slopes * slopes) @ (1 / matrix.diagonal())))
    first = np.minimum(barrier / (margins + reach), penalties / 2)
    duals = np.stack([first, penalties - first])
    slacks = np.stack([margins + reach, np.minimum(barrier / duals[1], reach)])
    for _ in range(40):
        x, slacks, duals = _predicted_and_corrected(model, x, slacks, duals)
        bound = min(bound, model.most(duals[0]))
        if bound <= negligible or model.decrease(x) >= _ENOUGH * bound:
            break
    return x, duals[0], max(model.decrease(x), 0), bound


def _predicted_and_corrected(
    model: _Model, x: Floats, slacks: Floats, duals: Floats
) -> tuple[Floats, Floats, Floats]:
    """One iteration of Mehrotra's method."""
    margins, slopes, weights = model.margins, model.slopes, 1 / (slacks / duals).sum(axis=0)
    matrix = model.matrix + Gram(slopes, weights).assembled
    newton = less_low_rank(factorize(matrix, dimension=2), model.factor)
    stationarity = model.gradient + model.curved(x) - slopes.T @ duals[0]
    products = np.zeros_like(slacks)
    for corrector in (False, True):
        wanted = weights * (products[0] / duals[0] - products[1] / duals[1] - margins - slopes @ x)
        move = newton(slopes.T @ wanted - stationarity)
        dual_change = (wanted - weights * (slopes @ move)) * np.array([[1], [-1]])
        slack_change = (products - slacks * dual_change) / duals - slacks
        reach = boundary_step(np.r_[slacks, duals], np.r_[slack_change, dual_change])
        length = min(1, 0.99 * reach)
        if not corrector:
            now = (slacks * duals).mean()
            then = ((slacks + length * slack_change) * (duals + length * dual_change)).mean()
            products = now * min(then / now, 1) ** 3 - length * slack_change * dual_change
    return x + length * move, slacks + length * slack_change, duals + length * dual_change
