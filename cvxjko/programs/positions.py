"""The cost of the particles' positions, in cvxpy."""

from __future__ import annotations

from typing import Any

import cvxpy as cp
import numpy as np
from scipy import sparse

from cvxjko._validate import Floats
from cvxjko.geometry.diagram import Diagram
from cvxjko.geometry.numerics.matrices import block_diagonal
from cvxjko.geometry.walls import Walls
from cvxjko.model.costs import PositionCost
from cvxjko.programs.running import run


def quadratic(variable: cp.Variable, slope: Floats, curvature: sparse.csr_array) -> Any:
    """⟨slope, x⟩ + ½ xᵀ curvature x, for a curvature that is known to be PSD."""
    symmetric = sparse.csc_array((curvature + curvature.T) / 4)
    return slope @ variable + cp.quad_form(variable, cp.psd_wrap(symmetric))


class Positions:
    """G = base + frames @ variable, with one 2 × 2 frame for each particle to scale its move."""

    def __init__(self, base: Floats, frames: Floats) -> None:
        self.base, self.frames = base, block_diagonal(frames)
        self.variable = cp.Variable(base.size, name="dG")
        self.variable.value = np.zeros(base.size)
        self.expression = base + cp.reshape(self.frames @ self.variable, base.shape, order="C")

    @property
    def value(self) -> Floats:
        return self.base + (self.frames @ self.variable.value).reshape(-1, 2)

    def taylor(self, gradient: Floats, blocks: Floats) -> Any:
        curvature = self.frames.T @ block_diagonal(blocks) @ self.frames
        return quadratic(self.variable, self.frames.T @ gradient.ravel(), curvature)

    def cost(self, cost: PositionCost) -> Any:
        """The transport cost and every term: written out, or else by its Taylor model at `base`."""
        forms = [(term, term.expression(self.expression, cost.masses)) for term in cost.terms]
        modelled = [term for term, form in forms if form is None]
        model = self.taylor(
            cost.gradient(self.base, modelled), cost.hessian(self.base, modelled)[0]
        )
        written = sum(term.weight * form for term, form in forms if form is not None)
        return cost.value(self.base, modelled) + model + written


def best_positions(cost: PositionCost, diagram: Diagram, base: Floats, scale: float) -> Floats:
    """The G that minimizes the cost in fixed cells."""
    positions, edges = Positions(base, diagram.frames()), diagram.edges
    spreads = diagram.spreads(edges)
    rows = sparse.diags_array(1 / spreads) @ edges.normal_matrix @ positions.frames
    inside = rows @ positions.variable <= edges.slacks(diagram.phi, base) / spreads
    run(
        cp.Problem(cp.Minimize(positions.cost(cost) * (len(base) / scale)), [inside]),
        "CLARABEL",
        1e-11,
        {},
    )
    return positions.value


def destinations(cost: PositionCost, walls: Walls) -> Floats:
    """The G that minimizes the cost in the domain, with no regard for cells."""
    lengths = np.tile(walls.radius * np.eye(2), (len(cost.points), 1, 1))
    positions = Positions(cost.points, lengths)
    unit = cost.masses.mean() * walls.radius**2 / cost.tau
    objective = cp.Minimize(positions.cost(cost) / (1e-3 * unit))
    limits: list[cp.Constraint] = []
    for _ in range(2):  # few flows need the walls, which may be many
        run(cp.Problem(objective, limits), "CLARABEL", 1e-11, {})
        if walls.facing(positions.value)[1].max() <= 0:
            break
        supports = np.tile(walls.supports, (len(lengths), 1))
        limits = [(positions.expression @ walls.normals.T - supports) / walls.radius <= 0]
    return positions.value
