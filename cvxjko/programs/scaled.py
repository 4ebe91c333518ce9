"""A step in variables that a solver can work with: changes from a base point, in its cells' sizes.

The cost of the positions is written here for every program, and the whole exact cone program too.
"""

from __future__ import annotations

from typing import Any

import cvxpy as cp
import numpy as np
from scipy import sparse

from cvxjko._validate import Floats
from cvxjko.geometry.diagram import Diagram
from cvxjko.geometry.numerics.arrays import norm, root
from cvxjko.geometry.numerics.matrices import block_diagonal, components, scale_rows
from cvxjko.geometry.walls import Walls
from cvxjko.model.costs import PositionCost
from cvxjko.model.objective import Candidate, Objective
from cvxjko.programs.constraints import Affine, CellConstraints, Unknowns
from cvxjko.programs.driver import Solver, quadratic

_LEVEL = 100  # facets this many times stiffer than others bind their points into a group


def scaled_unknowns(objective: Objective, base: Candidate) -> Unknowns:
    """All zeros give the base. The variable of the roots is the stretch, t over the base's."""
    diagram, sites = base.diagram, objective.sites
    frames = diagram.frames(least=1e-2)
    matrix = sites.basis @ _phi_scaling(diagram, frames)
    change = cp.Variable(matrix.shape[1], name="dphi", value=np.zeros(matrix.shape[1]))
    return Unknowns(
        rule=objective.rule,
        phi=Affine(change, matrix, diagram.phi),
        positions=scaled_positions(base.positions, frames),
        roots=cp.Variable(sites.count, name="stretch"),
        root_units=diagram.roots,
    )


def scaled_positions(base: Floats, frames: Floats) -> Affine:
    """G, with one d × d frame for each particle to scale its move from `base`."""
    moves = cp.Variable(base.size, name="dG", value=np.zeros(base.size))
    return Affine(moves, block_diagonal(frames), base)


def _phi_scaling(diagram: Diagram, frames: Floats) -> sparse.csr_array:
    """A map from variables to changes of φ along the basis.

    A unit change of a variable moves the facets that it touches by about their cells' widths. In
    clusters and thin domains some facets are far stiffer than others, so a variable moves a whole
    group of points, and groups nest.
    """
    facets, count = diagram.facets, diagram.sites.count
    if count == 1:  # cvxpy has no empty variable, so a lone point keeps one that does nothing
        return sparse.csr_array((0, 1))
    widths = norm(np.einsum("eij,ej->ei", frames[facets.owner], facets.normal))
    stiffness, index = facets.rate / widths, np.arange(count)
    members, leaders = [index], [index]
    threshold = stiffness[stiffness > 0].min() * _LEVEL
    while (stiff := stiffness > threshold).any():
        group = components(facets.owner[stiff], facets.other[stiff], count)
        members.append(index)
        leaders.append(np.unique(group, return_index=True)[1][group])
        threshold *= _LEVEL
    pairs = np.concatenate(members), np.concatenate(leaders)
    groups = sparse.csr_array((np.ones(len(pairs[0])), pairs), (count, count)).sign()[:, 1:]
    columns = diagram.sites.coordinates @ groups
    motion = scale_rows(facets.basis_matrix, 1 / widths) @ columns
    return columns @ sparse.diags_array(
        1 / np.sqrt(np.bincount(motion.indices, motion.data**2, count - 1))
    )


def taylor_model(positions: Affine, gradient: Floats, blocks: Floats) -> Any:
    """⟨gradient, δG⟩ + ½ δGᵀ blocks δG."""
    frames = positions.matrix
    curvature = frames.T @ block_diagonal(blocks) @ frames
    return quadratic(positions.variable, frames.T @ gradient.ravel(), curvature)


def position_expression(cost: PositionCost, positions: Affine) -> Any:
    """The transport cost and every term: its own expression, or else its Taylor model."""
    base = positions.offset
    written = [t for t in cost.terms if t.has_conic_form and not t.is_separable_quadratic]
    modelled = [term for term in cost.terms if term not in written]
    model = taylor_model(positions, cost.gradient(base, modelled), cost.hessian(base, modelled)[0])
    forms = (term.weight * term.expression(positions.expression, cost.masses) for term in written)
    return cost.value(base, modelled) + model + sum(forms)


def transport_expression(objective: Objective, unknowns: Unknowns) -> Any:
    """All of the objective but the internal energy."""
    total, phi = position_expression(objective.position_cost, unknowns.positions), unknowns.phi
    if not objective.is_stretched:
        return total
    cost, scaling = objective.stretch_cost, objective.sites.coordinates @ phi.matrix
    curvature = scaling.T @ cost.hessian.assembled @ scaling
    model = quadratic(phi.variable, cost.gradient(phi.offset) @ scaling, curvature)
    return total + (cost.value(phi.offset) + model)


def conic_problem(
    objective: Objective,
    held: CellConstraints,
    taylor_volumes: Floats | None = None,
    least_volume: float = 0,
) -> cp.Problem:
    """The whole step, exact once `held` has every pair that its optimum needs.

    With `taylor_volumes`, F is replaced by its Taylor model there. No volume may fall below
    `least_volume`.
    """
    cost, stretch = objective.volume_cost, held.unknowns.roots
    units, d = held.unknowns.root_units, cost.dimension
    volumes = units**d
    least = root(np.maximum(cost.floors, np.minimum(least_volume, volumes)) / volumes, d)
    if taylor_volumes is None:
        # A base cell may be over the cap, where F is infinite. F is then scaled at a larger volume.
        roomy = np.where(volumes > cost.floors, volumes, 2 * cost.floors)
        internal = cost.expression(roomy, cp.multiply(root(volumes / roomy, d), stretch))
    else:
        t = root(taylor_volumes, d)
        first, second = cost.root_derivatives(t)
        constant = (cost.values(taylor_volumes) - t * (first - second * t / 2)).sum()
        slope = (first - second * t) * units
        internal = constant + quadratic(stretch, slope, sparse.diags_array(second * units**2))
        # The Taylor model cannot see F blow up, so it is trusted only part of the way down.
        now = t / units
        trusted = 0.9 * np.minimum(least, now) + 0.1 * now
        least = np.where(cost.pressures(taylor_volumes) > 0, trusted, least)
    total = transport_expression(objective, held.unknowns) + internal
    return cp.Problem(cp.Minimize(total), [held.coupled, stretch >= least, *held.listed[1:]])


def best_positions(cost: PositionCost, diagram: Diagram, base: Floats, scale: float) -> Floats:
    """The G that minimizes the cost in fixed cells."""
    positions, facets = scaled_positions(base, diagram.frames()), diagram.facets
    spreads = diagram.spreads(facets)
    moves = scale_rows(facets.normal_matrix @ positions.matrix, 1 / spreads)
    inside = moves @ positions.variable <= facets.slacks(diagram.phi, base) / spreads
    problem = cp.Problem(cp.Minimize(position_expression(cost, positions)), [inside])
    _solve(Solver(), problem, unit=scale / len(base))
    return positions.value


def conic_minimizer(cost: PositionCost, walls: Walls, solver: str) -> Floats:
    """As `PositionCost.minimizer`, for a cost that needs a solver."""
    count = len(cost.targets)
    frames = np.tile(walls.radius * np.eye(walls.dimension), (count, 1, 1))
    positions = scaled_positions(cost.targets, frames)
    goal = cp.Minimize(position_expression(cost, positions))
    unit = 1e-3 * cost.masses.mean() * walls.radius**2 / cost.tau
    _solve(Solver(solver), cp.Problem(goal), unit)
    if walls.beyond(positions.value).max() > 0:  # few flows need the walls, which may be many
        excess = positions.expression @ walls.normals.T - np.tile(walls.supports, (count, 1))
        problem = cp.Problem(goal, [excess / walls.radius <= 0])
        _solve(Solver(solver), problem, unit)
    return positions.value


def _solve(solver: Solver, problem: cp.Problem, unit: float) -> None:
    if (outcome := solver.solve_roughly(problem, unit, accuracy=1e-11)).value is None:
        raise solver.shortfall(outcome)
