"""`CellVariables`: φ, G and t = area^(1/d), for any convex problem; and a step written in them."""

from __future__ import annotations

import math
from dataclasses import replace
from functools import cached_property
from typing import Any

import cvxpy as cp
import numpy as np
from numpy.typing import ArrayLike

from cvxjko import _validate as check
from cvxjko._limits import MAX_WRITTEN_PAIRS
from cvxjko._memory import require_memory
from cvxjko._validate import Floats
from cvxjko.errors import InputError, SolveError, notify
from cvxjko.geometry.cells import distinct_points, laguerre_cells
from cvxjko.geometry.domain import Domain
from cvxjko.geometry.numerics.matrices import diagonal_matrix
from cvxjko.geometry.spaces import space_of
from cvxjko.model.energies.particle_cost import named, root_of, scaled_by, second_moment
from cvxjko.model.layout import LinearizedLayout
from cvxjko.model.objective import Objective
from cvxjko.model.rules import RULES
from cvxjko.model.step import Step
from cvxjko.model.vacuum import light_ring, reaches_into_vacuum
from cvxjko.modelling import diagnosis
from cvxjko.modelling.answer import Answer, solve_model
from cvxjko.programs.cell_sets import CellSet
from cvxjko.programs.constraints import ROOT_LABELS, Affine, CellConstraints, Unknowns
from cvxjko.programs.driver import checked_solver, each_once, last_id, reserve_ids, uses
from cvxjko.programs.slopes import Pairs, SlopeConstraints
from cvxjko.programs.working_set import all_pairs
from cvxjko.solvers.state import Settings

_MOST_ROUNDS = 100
_OWNER = "_cvxjko_cells"  # an attribute of each variable, so that a copy of a problem has its cells


class CellVariables:
    """The Laguerre cells of some points, as plain cvxpy variables.

    The variables are tied together by `solve`, by `problem.solve(method="jko")`, or by
    `constraints`. A bare `problem.solve()` knows nothing of the cells, and treats them as free.

    Parameters
    ----------
    points : array_like, shape (N, d)
        On a line they are a column, such as `x[:, None]`. With a domain they must be distinct.
    domain : Domain or None
        Where the gradient lies, which the cells tile. With None any slope is allowed, as in convex
        regression, and the cells have no areas. The points may then have any dimension, and may
        repeat.
    gradient : {"free", "stencil"}, default "free"
        Whether G is any point of its cell, or a linear formula in φ for the cell's middle.
    vacuum : bool, default False
        Whether hidden light points, at no cost, hold the empty space round the points.

    Attributes
    ----------
    phi : cvxpy.Variable, shape (N,)
        The convex potential φ at the points.
    gradient : cvxpy.Variable, shape (N, d)
        Its gradient G.
    root_areas : cvxpy.Variable, shape (N,)
        t, with 0 ≤ t ≤ area^(1/d): a length on a line, and the cube root of a volume in space.
    answer : Answer or None
        What the last solve of a problem in these variables found for them.

    Examples
    --------
    >>> import cvxpy as cp
    >>> import numpy as np
    >>> import cvxjko as jko
    >>> cells = jko.CellVariables([(0, 0), (1, 0)], jko.Domain.box(0, 0, 1, 1))
    >>> cost = -np.array([1, 3]) @ cp.log(cells.root_areas)
    >>> cells.solve(cp.Problem(cp.Minimize(cost))).cells.areas.round(3)
    array([0.25, 0.75])
    """

    def __init__(
        self,
        points: ArrayLike,
        domain: Domain | None,
        gradient: str = "free",
        *,
        vacuum: bool = False,
    ) -> None:
        if isinstance(gradient, str) and gradient in RULES and not RULES[gradient].convex:
            raise InputError(f'gradient="{gradient}" is not convex: use "free" or "stencil"')
        self.rule = check.choice(gradient, "gradient", ("free", "stencil"))
        self.points: Floats = _checked_points(points, domain)
        self.domain = None if domain is None else check.instance(domain, "domain", Domain)
        self.vacuum = check.flag(vacuum, "vacuum")
        if domain is None and (vacuum or gradient == "stencil"):
            raise InputError(
                'with domain=None there are no cells for a vacuum or gradient="stencil"'
            )
        self.phi = cp.Variable(len(self.points), name="phi")
        self.gradient = cp.Variable(self.points.shape, name="G")
        self.root_areas = cp.Variable(len(self.points), name="t")
        self.answer: Answer | None = None
        self._set = CellSet(
            points=self.points,
            light_points=self._light_points(),
            domain=self.domain,
            rule_name=self.rule,
            follows_centroids=False,
            phi=self.phi,
            gradient=self.gradient,
            roots=self.root_areas,
        )
        self._handed_out: list[cp.Constraint] = []
        self._watches_vacuum = self.rule == "stencil" and not vacuum
        for variable in self._variables:
            setattr(variable, _OWNER, self)

    def _light_points(self) -> Floats:
        if not self.vacuum:
            return self.points[:0]
        space = space_of(self.domain)
        ring = light_ring(space, space.voronoi(self.points), np.ones(len(self.points)))
        return self.points[:0] if ring is None else ring.points

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_last_id": last_id()}

    def __setstate__(self, state: dict[str, Any]) -> None:
        reserve_ids(state.pop("_last_id"))
        vars(self).update(state)

    @property
    def _variables(self) -> tuple[cp.Variable, ...]:
        return self.phi, self.gradient, self.root_areas

    @property
    def _is_writable(self) -> bool:
        """Whether all pairs are few enough to write out, and there are cones for them."""
        points = np.r_[self.points, self._set.light_points]
        is_few = len(points) * (Pairs(points, self.domain).labels - 1) <= MAX_WRITTEN_PAIRS
        return is_few and (self.domain is None or self._set.has_exact_cones)

    @cached_property
    def _all_pairs(self) -> CellConstraints | SlopeConstraints:
        """In the user's own variables, followed by any of the light points."""
        phi, positions, roots = self.phi, cp.vec(self.gradient, order="C"), self.root_areas
        if self.domain is None:
            pairs, zeros = Pairs(self.points, None), np.zeros_like(self.points)
            return SlopeConstraints(
                pairs,
                Affine(phi, diagonal_matrix(phi.size), zeros[:, 0]),
                Affine(positions, diagonal_matrix(zeros.size), zeros),
                pairs.first(len(self.points)),
                slope_sizes=1 / pairs.extents,
                phi_size=1,
            )
        if (light := self._set.light_points).size:
            phi = cp.hstack([phi, cp.Variable(len(light), name="light_phi")])
            positions = cp.hstack([positions, cp.Variable(light.size, name="light_G")])
            roots = cp.hstack([roots, cp.Variable(len(light), name="light_t")])
        cells, sites = self._set.first_cells, self._set.first_cells.sites
        origins = np.tile(-sites.walls.origin, (sites.count, 1))
        unknowns = Unknowns(
            rule=self._set.rule,
            phi=Affine(phi, diagonal_matrix(sites.count), -sites.centered @ sites.walls.origin),
            positions=Affine(positions, diagonal_matrix(origins.size), origins),
            roots=roots,
            root_units=np.ones(sites.count),
        )
        return CellConstraints(unknowns, cells, all_pairs(sites), cones=True, for_print=True)

    def _written_constraints(self) -> list[cp.Constraint]:
        """All pairs; or where those are too many, stand-ins that print but cannot be solved."""
        if not self._handed_out and self._is_writable:
            self._handed_out = list((written := self._all_pairs).listed)
            if isinstance(written, CellConstraints):
                self._handed_out.append(written.unknowns.nonnegative)
        elif not self._handed_out:
            # Left out, they would let problem.solve() return the optimum of no cells at all.
            unwritten = cp.Parameter(name="what only cells.solve writes out")
            label = "G is in its cell" if self.rule == "free" else "G is the stencil of phi"
            self._handed_out = [
                (self.gradient <= unwritten).set_label(label),
                (self.root_areas <= unwritten).set_label(
                    ROOT_LABELS.get(self.points.shape[1], "no areas")
                ),
            ]
        return list(self._handed_out)

    @property
    def constraints(self) -> list[cp.Constraint]:
        """The constraints of all N² pairs, for a problem that cvxpy is to solve alone.

        Past 25,000 pairs it raises `InputError`, and so it does in space. `solve` has no such
        limits.
        """
        if self.domain is not None and not self._set.has_exact_cones:
            raise InputError(
                "volumes in space have no exact cones to write out. Leave these constraints out "
                "and call cells.solve(problem), which linearizes them"
            )
        if not self._is_writable:
            raise InputError(
                f"{len(self.points):,} points and their walls make more than the limit of "
                f"{MAX_WRITTEN_PAIRS:,} pairs to write out. Leave these constraints out and call "
                "cells.solve(problem), which finds those that it needs for every set of cells"
            )
        self._notice_empty_space()
        return self._written_constraints()

    def _notice_empty_space(self) -> None:
        if self._watches_vacuum and reaches_into_vacuum(
            space_of(self.domain), self._set.first_cells
        ):
            notify(
                'the outer cells reach far into empty space, and gradient="stencil" puts each G in '
                "the middle of its cell, so the answer depends on the domain's size. "
                "Pass vacuum=True"
            )
        self._watches_vacuum = False

    def linearized_areas(self, phi0: ArrayLike | None = None) -> cp.Expression:
        """The tangent a₀ + J (φ − φ₀) of the areas, which is affine in the variable φ.

        Parameters
        ----------
        phi0 : array_like, shape (N,), optional
            Where to linearize. By default it is at the Voronoi cells.

        Returns
        -------
        cvxpy.Expression, shape (N,)
        """
        if self.domain is None or self.vacuum:
            raise InputError(
                'linearized_areas needs a domain and no vacuum: use method="scp" instead'
            )
        if phi0 is not None:
            phi0 = check.array(phi0, "phi0", (len(self.points),))
        cells = laguerre_cells(self.points, phi0, self.domain)
        if not cells.areas.all():
            raise InputError(
                f"phi0 is not a point to linearize at: the cell of row {cells.areas.argmin()} is "
                "empty. Blend it with a phi0 whose cells are not, such as that of "
                "cells_with_areas"
            )
        change = self.phi - cp.Constant(cells.phi, "phi0")
        return cp.Constant(cells.areas, "a0") + cp.Constant(cells.jacobian(), "J") @ change

    def solve(
        self,
        problem: cp.Problem,
        tol: float = 1e-6,
        *,
        method: str = "auto",
        solver: str = "CLARABEL",
        **options: Any,
    ) -> Answer:
        """Solve a convex problem in these variables and any others, for all N² pairs.

        Every set of cells in the problem is found, and gets its `answer`. Values, duals,
        `problem.status`, `problem.value` and `problem.solver_stats` are left as by cvxpy.

        Parameters
        ----------
        problem : cvxpy.Problem
            It must follow cvxpy's convexity rules (DCP).
        tol : float, default 1e-6
            The answer holds on the exact cells to this share of a cell, and its value is within
            this share of the size of its terms from its `bound`.
        method : {"auto", "conic", "scp"}, default "auto"
            Whether the bound on t is written as exact cones, or linearized again and again. "auto"
            takes the cones wherever there are any, which is everywhere but in space.
        solver : str, default "CLARABEL"
            An installed cvxpy solver.
        **options
            Keywords of cvxpy's own `solve`, and settings of the solver.

        Returns
        -------
        Answer
            That for these cells.

        Raises
        ------
        SolveError
            If the problem is infeasible or unbounded, or cannot be solved to `tol`.
        """
        diagnosis.require_problem(problem)
        if self not in _cells_in(problem):
            raise InputError(
                "the problem has none of these cells' phi, gradient and root_areas: call solve on "
                "the CellVariables that it is written in. Copy or pickle the two together"
            )
        _solve(problem, solver, tol=tol, cells_method=method, **options)
        assert self.answer is not None
        return self.answer

    def __repr__(self) -> str:
        place = "with any slope" if self.domain is None else f"in {self.domain}"
        return f"CellVariables({len(self.points)} points {place})"


def _checked_points(points: ArrayLike, domain: Domain | None) -> Floats:
    """No flat list is taken, not even on a line: `gradient - x` would silently be N × N."""
    if domain is None:
        shape = check.shape_of(points)
        return check.point_array(points, dimension=shape[1] if len(shape) == 2 else None)
    return distinct_points(check.point_array(points), domain)


def _cells_in(problem: cp.Problem) -> list[CellVariables]:
    owners = (getattr(variable, _OWNER, None) for variable in problem.variables())
    return list({id(owner): owner for owner in owners if owner is not None}.values())


def _solve(
    problem: cp.Problem,
    solver: str | None = None,
    *,
    tol: float = 1e-6,
    cells_method: str = "auto",
    **options: Any,
) -> float:
    """What `problem.solve(method="jko")` calls."""
    tol, chosen = check.positive(tol, "tol"), checked_solver(solver or "CLARABEL", options)
    check.choice(cells_method, "method", ("auto", "conic", "scp"))
    if not (owners := _cells_in(problem)):
        raise InputError('method="jko" is for a problem in the variables of some CellVariables')
    sets = [owner._set for owner in owners]
    diagnosis.require_dcp(problem, sets)
    dimension = min(max(owner.points.shape[1] for owner in owners), 3)
    if cells_method == "conic" and any(o.domain and not o._set.has_exact_cones for o in owners):
        raise InputError(
            'method="conic" cannot take cells in space, whose volumes have no exact cones. Use '
            'method="scp"'
        )
    method = "scp" if cells_method == "scp" else "conic"
    require_memory(method, sum(len(owner.points) for owner in owners), 0, dimension)
    ours = {id(each) for owner in owners for each in owner._handed_out}
    others = [each for each in each_once(problem.constraints) if id(each) not in ours]
    own = cp.Problem(problem.objective, [each for each in others if each.size])
    for parameter in own.parameters():
        if parameter.value is None:
            raise InputError(f"the Parameter {parameter.name()} has no value: set its .value")
    for owner in owners:
        if owner.domain is None and uses(own, owner.root_areas):
            raise InputError(
                "with domain=None the cells have no areas, so root_areas cannot be used"
            )
        owner._notice_empty_space()
        owner.answer = None
    try:
        results = solve_model(
            problem, own, sets, Settings(method, tol, _MOST_ROUNDS, chosen.name, options)
        )
    except (SolveError, InputError):
        for variable in (each for owner in owners for each in owner._variables):
            variable.value = None
        raise
    for owner, (answer, held) in zip(owners, results, strict=True):
        owner.answer = answer
        if owner._handed_out and owner._is_writable:
            owner._all_pairs.take_duals(held)
    return results[0][0].value


cp.Problem.register_solve("jko", _solve)


def formulate(step: Step) -> tuple[CellVariables, cp.Problem]:
    """Write a step as a cvxpy problem in cell variables, to print or to change.

    Parameters
    ----------
    step : Step
        The JKO step.

    Returns
    -------
    cells : CellVariables
        They hold the measure's points, and then any light points.
    problem : cvxpy.Problem
        Solve it, or a changed copy, with `cells.solve`.

    Raises
    ------
    InputError
        If the step has no exact convex form: it has the "steiner" rule, a room, or a term with no
        cvxpy expression.

    Examples
    --------
    >>> import cvxjko as jko
    >>> square, pair = jko.Domain.box(0, 0, 1, 1), jko.Measure([(0.25, 0.5), (0.75, 0.5)])
    >>> step = jko.Step(pair, jko.Power(2), square, tau=0.1)
    >>> cells, problem = jko.formulate(step)
    >>> round(cells.solve(problem).value, 5)
    1.0
    """
    objective = Objective(step)
    objective.require_mccann()
    if isinstance(objective.layout, LinearizedLayout):
        raise InputError(
            f"a step in {objective.space.name} is linearized: see linearized_program(step, None)"
        )
    if (obstacle := objective.expression_obstacle()) is not None:
        raise InputError(f"a cvxpy problem cannot hold {obstacle}. solve(step) takes it")
    sites, masses = objective.sites, objective.masses
    cells = CellVariables(sites.points, sites.domain, step.gradient)
    cells._set = replace(cells._set, follows_centroids=objective.layout.follows_centroids)
    cells._watches_vacuum = False  # the step's own light points would be taken for a cloud
    objective.notice_empty_space()

    targets = named(objective.position_cost.targets + sites.walls.origin, "p")
    cost = second_moment(cells.gradient - targets, masses) / (2 * named(step.tau, "tau"))
    if objective.is_stretched:
        matrix, offset = objective.stretch_cost.as_squares()
        offset = offset - matrix @ sites.to_user(np.zeros(sites.count))
        cost += cp.sum_squares(cp.Constant(matrix, "K") @ cells.phi + named(offset, "k"))
    logarithms = np.log(masses / objective.layout.reference.volumes)
    typical_density = math.exp(np.average(logarithms, weights=masses))
    for term in (*step.energy.terms, *objective.trace_terms):
        form = term._expression(masses, cells.gradient, cells.root_areas, typical_density)
        if form is not None:
            cost += scaled_by(term.weight, form)

    constraints = cells._written_constraints()
    if objective.volume_cost.capped:
        floors = named(masses, "mu") / named(objective.volume_cost.max_density, "cap")
        least = root_of(floors, sites.dimension)
        constraints.insert(
            0, (cells.root_areas >= least).set_label("the density is at most the cap")
        )
    return cells, cp.Problem(cp.Minimize(cost), constraints)
