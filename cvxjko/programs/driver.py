"""Handing a problem to a solver through cvxpy, measuring how well that went, and unpacking it.

This module alone touches attributes that cvxpy does not document. `tests/programs/test_driver.py`
has a test for each, so a release of cvxpy that changes one fails there first.
"""

from __future__ import annotations

import contextlib
import inspect
import math
import warnings
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass, field
from functools import cache, partial
from types import SimpleNamespace
from typing import Any, NamedTuple, TypeAlias

import cvxpy as cp
import numpy as np
from cvxpy.atoms.affine.add_expr import AddExpression
from cvxpy.atoms.affine.binary_operators import DivExpression, MulExpression, multiply
from cvxpy.atoms.affine.sum import Sum
from cvxpy.atoms.affine.unary_operators import NegExpression
from cvxpy.atoms.atom import Atom
from cvxpy.atoms.suppfunc import SuppFuncAtom
from cvxpy.lin_ops.lin_utils import ID_COUNTER
from cvxpy.reductions.solution import Solution, failure_solution
from cvxpy.reductions.solvers.conic_solvers.clarabel_conif import CLARABEL
from scipy import sparse

from cvxjko import _validate as check
from cvxjko._validate import Floats
from cvxjko.errors import InputError, SolveError
from cvxjko.programs.cones import ConeProgram, Cones

Goal: TypeAlias = cp.Minimize | cp.Maximize

_ATTEMPTS: dict[str, tuple[dict[str, Any], ...]] = {
    "CLARABEL": (
        # Cells of very different sizes make soft modes, which the usual regularization freezes.
        {
            "static_regularization_constant": 1e-12,
            "dynamic_regularization_eps": 1e-16,
            "dynamic_regularization_delta": 1e-10,
        },
        # Shorter steps keep exponential and power cones clear of their boundary, where they stall.
        {"max_step_fraction": 0.8},
    ),
}
_USELESS = 1e-3  # a solver that stalls with such a residual in a constraint has no answer
_RUNAWAY = 1e6  # where every variable should be of size 1
_MOST_ITERATIONS = 20_000  # of a solver that takes many cheap ones
_WITHOUT_SAFEGUARDS = {"iterative_refinement_enable": False, "equilibrate_enable": False}
# Keywords of cvxpy's own `solve`. Each problem here is new and is solved once, so the second lot
# has nothing to act on.
_FOR_COMPILING = ("canon_backend", "gp")
_WITHOUT_EFFECT = inspect.signature(cp.Problem._solve).parameters
_CONES = {"nonneg", "nonpos", "pos", "neg", "symmetric", "PSD", "NSD"}


class RefusedProblemError(InputError, SolveError):
    """cvxpy or the solver cannot take a problem at all."""


class _ClarabelInThreeDimensions(CLARABEL):
    """Clarabel stalls at once on a power cone of more dimensions, so cvxpy is made to split it."""

    SUPPORTED_CONSTRAINTS = [  # noqa: RUF012
        each for each in CLARABEL.SUPPORTED_CONSTRAINTS if each is not cp.PowConeND
    ]

    def name(self) -> str:
        return "CLARABEL (3D)"  # cvxpy asks for a name of its own


class _Handed(NamedTuple):
    """A problem, what cvxpy made of it for the solver, and what came back."""

    problem: cp.Problem
    unit: float
    data: dict[str, Any]
    chain: Any
    inverse: list[Any]
    raw: Any


class Outcome(NamedTuple):
    """How a solve ended. `value` is None unless the variables hold finite values.

    `error` is how far the value may be off, and `size` the sum of the sizes of its terms.
    `infeasibility` is the solver's own relative residual in the constraints.
    """

    status: str
    value: float | None = None
    error: float = math.inf
    size: float = 0.0
    infeasibility: float = math.inf
    seconds: float = 0.0
    statistics: Any = None  # cvxpy's `solver_stats`
    handed: _Handed | None = None

    def is_within(self, tol: float) -> bool:
        """Whether the solver is content, or else its answer is measured to be this accurate."""
        measured = self.error <= tol * self.size and self.infeasibility <= tol
        return self.status == cp.OPTIMAL or measured


@dataclass(frozen=True)
class Solver:
    """A cvxpy solver by `name`. The user's `options` override every setting of ours."""

    name: str = "CLARABEL"
    options: Mapping[str, Any] = field(default_factory=dict)

    @property
    def is_measured(self) -> bool:
        """Whether an outcome's error is measured, and does not just repeat the solver's status."""
        return self.name == "CLARABEL"

    def attempts(self, accuracy: float, gap: float = 0, **clarabel: Any) -> list[dict[str, Any]]:
        """Settings to try in turn, for about the relative `accuracy` or the absolute `gap`."""
        settings = self._settings(accuracy, gap) | clarabel
        return [settings | changes for changes in _ATTEMPTS.get(self.name, ({},))]

    def _settings(self, accuracy: float, gap: float) -> dict[str, Any]:
        settings: dict[str, Any] = {}
        if self.name in ("SCS", "OSQP"):
            limit = "max_iters" if self.name == "SCS" else "max_iter"
            settings = {"eps_abs": accuracy, "eps_rel": accuracy, limit: _MOST_ITERATIONS}
        elif self.name == "HIGHS":  # its active-set method for a QP can cycle for ever
            settings = {
                "qp_iteration_limit": _MOST_ITERATIONS,
                "mip_rel_gap": 0,
                "mip_abs_gap": gap,
            }
        elif self.name == "CLARABEL":
            settings = {
                "tol_gap_abs": max(gap, accuracy),
                "tol_gap_rel": accuracy,
                "tol_feas": accuracy,
                "max_iter": 150,
                "direct_solve_method": "qdldl",  # one thread, so a resumed run repeats exactly
                "accept_unknown": True,  # an answer that stalled is still judged
            }
        return settings

    def solve(self, problem: cp.Problem, unit: float, settings: Mapping[str, Any]) -> Outcome:
        """One attempt, with the objective divided by `unit` on its way to the solver.

        The outcome and the duals are in the problem's own units.
        """
        sense = sense_of(problem.objective)
        constraints = each_once(problem.constraints)
        scaled = cp.Problem(cp.Minimize(cost_of_goal(problem.objective) / unit), constraints)
        for variable in scaled.variables():  # cvxpy starts some atoms from values, and trips on it
            set_unchecked(variable, None)
        options = {**settings, **self.options}
        verbose = options.pop("verbose", False) | options.pop("solver_verbose", False)
        compiling = {key: options.pop(key) for key in _FOR_COMPILING if key in options}
        options = {key: value for key, value in options.items() if key not in _WITHOUT_EFFECT}
        options |= options.pop("highs_options", {})  # cvxpy refuses a key that is given both ways
        with warnings.catch_warnings(), np.errstate(all="ignore"):
            warnings.simplefilter("ignore", UserWarning)  # cvxpy's doubts: they are measured here
            data, chain, inverse = self._compiled(scaled, compiling, options)
            try:
                raw = chain.solve_via_data(scaled, data, False, verbose, options)
                scaled.unpack_results(raw, chain, inverse)
            except cp.SolverError:
                return Outcome(cp.SOLVER_ERROR)
            except MemoryError:
                raise
            except Exception as fault:  # solvers refuse options with all sorts, even Exception
                if self.options:
                    raise InputError(f"{self.name} refused its options: {fault}") from None
                raise RefusedProblemError(f"{self.name} refused the problem: {fault}") from None
            except BaseException as fault:
                if type(fault).__name__ != "PanicException":  # of Clarabel, which is in Rust
                    raise
                return Outcome(cp.SOLVER_ERROR)

        status, seconds = scaled.status, scaled.solver_stats.solve_time or 0.0
        values = scaled.solution.primal_vars.values()
        handed = _Handed(scaled, unit, data, chain, inverse, raw)
        if not values or not all(_is_finite(value) for value in values):
            return Outcome(status, seconds=seconds, handed=handed)
        _scale_duals(constraints, unit)
        value = float(scaled.solution.opt_val)
        if self.is_measured:
            (error, size), infeasibility = _error_and_size(data, raw), raw.r_prim
        else:
            error = infeasibility = 0 if status == cp.OPTIMAL else math.inf
            size = abs(value) or 1.0
        return Outcome(
            status=status,
            value=sense * unit * value,
            error=unit * error,
            size=unit * size,
            infeasibility=infeasibility,
            seconds=seconds,
            statistics=scaled.solver_stats,
            handed=handed,
        )

    def solve_until(
        self,
        problem: cp.Problem,
        unit: float,
        attempts: Iterable[Mapping[str, Any]],
        is_enough: Callable[[Outcome], bool],
    ) -> Outcome:
        """Try the settings in turn. Unless an outcome is enough, the last is left with no value."""
        seconds = 0.0
        for settings in attempts:
            outcome = self.solve(problem, unit, settings)
            seconds += outcome.seconds
            if outcome.value is not None and is_enough(outcome):
                return outcome._replace(seconds=seconds)
        return outcome._replace(seconds=seconds, value=None)

    def solve_roughly(
        self,
        problem: cp.Problem,
        unit: float,
        accuracy: float,
        gap: float = 0,
        quick: bool = False,
        first: int = 0,
        far_off: float = math.inf,
    ) -> Outcome:
        """For an answer that is judged afterwards, so that one which has stalled may do, unless
        its value may be `far_off`, as a share of its terms.

        The settings are tried from the `first` on. A `quick` attempt before them leaves out
        Clarabel's safeguards, which a well-scaled problem can do without, and which take half of
        its time.
        """
        if quick and self.name == "CLARABEL":
            outcome = self.solve(problem, unit, self._settings(accuracy, gap) | _WITHOUT_SAFEGUARDS)
            if outcome.value is not None:
                return outcome
        attempts = deque(self.attempts(accuracy, gap))
        attempts.rotate(-first)

        def is_of_use(at: Outcome) -> bool:
            is_close = far_off == math.inf or at.error <= far_off * at.size
            is_near = at.infeasibility <= _USELESS and is_close
            return at.status == cp.OPTIMAL or is_near or not self.is_measured

        return self.solve_until(problem, unit, attempts, is_of_use)

    def shortfall(self, outcome: Outcome) -> SolveError:
        return SolveError(f"{self.name} ended with the status {outcome.status}")

    def _compiled(
        self, problem: cp.Problem, compiling: dict[str, Any], options: dict[str, Any]
    ) -> Any:
        try:
            build = partial(problem.get_problem_data, ignore_dpp=True, solver_opts=options)
            data, chain, inverse = build(self.name, **compiling)
            if isinstance(chain.solver, CLARABEL) and data["dims"].pnd:
                return build(_ClarabelInThreeDimensions(), **compiling)
            return data, chain, inverse
        except cp.SolverError:
            kind = "its integer variables" if problem.is_mixed_integer() else "its cones"
            raise RefusedProblemError(
                f"{self.name} cannot take this problem, with {kind}. Pass a solver that can; those "
                f"installed are {', '.join(_installed_solvers())}"
            ) from None
        except (ValueError, AssertionError) as error:  # as a perspective among complex numbers
            raise RefusedProblemError(f"cvxpy refused the problem: {error!r}") from None


_installed_solvers = cache(cp.installed_solvers)  # it tries to import each one that cvxpy knows


def checked_solver(name: str, options: Mapping[str, Any]) -> Solver:
    if options.get("requires_grad"):
        raise InputError(
            "requires_grad must be False: cvxpy cannot differentiate through the cells"
        )
    return Solver(check.choice(str(name).upper(), "solver", _installed_solvers()), options)


def _is_finite(value: Any) -> bool:
    return bool(np.isfinite(value.data if sparse.issparse(value) else value).all())


def _error_and_size(data: dict[str, Any], raw: Any) -> tuple[float, float]:
    """For: minimize cᵀx + ½ xᵀP x where A x + s = b, with s in a cone and z in its dual.

    A solver judges its residuals by their norms, which a badly scaled problem can meet far from its
    optimum. Here each is weighed by the variable or the multiplier that it acts on, which no
    scaling changes.
    """
    x, s, z = np.array(raw.x), np.array(raw.s), np.array(raw.z)
    costs, matrix, form = data["c"], data["A"], data.get("P")
    curved = 0 * x if form is None else form @ x
    size = np.abs(costs) @ np.abs(x) + x @ curved
    binding = np.abs(data["b"]) < 1e20  # Clarabel drops the rows with an infinite bound
    residuals = (matrix @ x + s - data["b"])[binding]
    dual = np.abs(x) @ np.abs(curved + costs + z @ matrix)
    error = abs(s[binding] @ z[binding]) + abs(z[binding] @ residuals) + dual
    # With no objective, any feasible point is optimal.
    return float(error * (size > 0)), float(size or 1)


# What the solver saw, and what it found.


def cone_program(outcome: Outcome) -> ConeProgram | None:
    """None if the solver gave no multipliers, or gave them in an order that is not known here."""
    if outcome.handed is None or outcome.handed.problem.is_mixed_integer():
        return None
    _, unit, data, chain, inverse, raw = outcome.handed
    name, stuffed = chain.solver.name().split()[0], data.get("param_prob")
    if stuffed is None:
        return None
    dims, found = stuffed.cone_dims, chain.solver.invert(raw, inverse[-1])
    powers = [*([alpha, 1 - alpha] for alpha in dims.p3d), *dims.pnd]
    duals: list[Any] = [(found.dual_vars or {}).get(each.id) for each in stuffed.constraints]
    if name == "CLARABEL":  # older cvxpy drops its proof of infeasibility
        duals = [raw.z]
    elif any(each is None for each in duals) or (
        name != "SCS" and (dims.psd or dims.exp or powers)
    ):
        return None
    *form, costs, offset, matrix, constants = stuffed.apply_parameters(
        quad_obj=stuffed.P is not None
    )
    count, places = len(costs), stuffed.var_id_to_col
    # Equations have the other sign until cvxpy has formatted them. An infinite limit binds nothing.
    signs = np.where(stuffed.formatted | (np.arange(len(constants)) >= dims.zero), 1.0, -1.0)
    signs[np.abs(constants) >= 1e20] = 0
    limits = (stuffed.lower_bounds, -np.inf), (stuffed.upper_bounds, np.inf)
    low, high = (np.full(count, none) if own is None else np.ravel(own) for own, none in limits)
    return ConeProgram(
        unit=unit,
        offset=float(np.sum(offset)),
        costs=costs,
        form=sparse.csr_array(form[0] if form else (count, count)),
        matrix=sparse.csr_array(sparse.diags_array(signs) @ matrix),
        constants=signs * np.nan_to_num(constants),
        cones=Cones(dims.zero, dims.nonneg, dims.soc, dims.psd, dims.exp, powers, name != "SCS"),
        low=low,
        high=high,
        x=np.ravel(next(iter(found.primal_vars.values()), np.zeros(count))),
        z=np.concatenate([[], *map(np.ravel, duals)]),
        columns=lambda of: slice(at := places.get(of.id, count), at + of.size),
    )


def has_run_away(outcome: Outcome) -> bool:
    """Whether Clarabel ended so far out that its point is a ray. One that stalled is nearer."""
    x = getattr(outcome.handed and outcome.handed.raw, "x", [])
    limits = {cp.OPTIMAL_INACCURATE: _RUNAWAY, cp.OPTIMAL: _RUNAWAY**2}
    return np.abs(x).max(initial=0) > limits.get(outcome.status, math.inf)


def unpack_ray(outcome: Outcome) -> bool:
    """Give a problem's variables a ray along which it falls, if Clarabel finds one."""
    if outcome.handed is not None and not isinstance(outcome.handed.chain.solver, CLARABEL):
        with contextlib.suppress(RefusedProblemError):
            outcome = Solver().solve(outcome.handed.problem, 1, {})
    if outcome.handed is None:
        return False
    problem, _, _, chain, inverse, raw = outcome.handed
    if "DualInfeasible" not in str(getattr(raw, "status", "")) and not has_run_away(outcome):
        return False
    x = np.array(raw.x) / np.abs(raw.x).max()
    ray = SimpleNamespace(status="Solved", x=x, z=raw.z, obj_val=0, solve_time=0, iterations=0)
    with np.errstate(all="ignore"):
        values = chain.invert(ray, inverse).primal_vars
    for variable in problem.variables():  # not by `unpack`, since an atom may have no value there
        set_unchecked(variable, values[variable.id])
    return True


# Reading a problem.


def sense_of(goal: Goal) -> int:
    return 1 if isinstance(goal, cp.Minimize) else -1


def cost_of_goal(goal: Goal) -> Any:
    """The expression that the objective minimizes."""
    return goal.args[0] if isinstance(goal, cp.Minimize) else -goal.args[0]


def each_once(constraints: Iterable[cp.Constraint]) -> list[cp.Constraint]:
    """One that is listed twice would get half of its dual."""
    return list({id(each): each for each in constraints}.values())


def sides_of(constraint: cp.Constraint) -> list[Any]:
    return list(constraint.args)


def difference_of(comparison: cp.Constraint) -> Any:
    return comparison.expr


def terms_of(cost: Any, weights: Any = 1.0) -> Iterator[tuple[Any, Any]]:
    """The terms of a sum that have variables, each with the constants that weigh its entries."""
    arguments, kind = arguments_of(cost) or [], type(cost)
    varying = [each for each in arguments if each.variables()]
    constants = [each for each in arguments if not each.variables()]
    is_entrywise = kind is multiply or kind is DivExpression
    is_dot = kind is MulExpression and all(each.ndim < 2 for each in arguments)
    if kind is AddExpression:
        for each in varying:
            yield from terms_of(each, weights)
    elif (kind is NegExpression or (kind is Sum and cost.is_scalar())) and varying:
        yield from terms_of(varying[0], -weights if kind is NegExpression else weights)
    elif (is_entrywise or is_dot) and len(varying) == 1:
        factor = value_of(constants[0])
        yield from terms_of(varying[0], weights * (1 / factor if kind is DivExpression else factor))
    elif cost.variables():
        yield weights, cost


def arguments_of(expression: Any) -> list[Any] | None:
    """None for a leaf, and for an expression that cannot be rebuilt from its arguments alone."""
    is_plain = isinstance(expression, Atom) and not isinstance(
        expression, cp.perspective | SuppFuncAtom
    )
    return list(expression.args) if is_plain else None


def with_arguments(part: Any, arguments: list[Any]) -> Any:
    """The same atom or constraint, of other arguments."""
    return part.copy(arguments)


def parts_of_perspective(atom: Any) -> list[Any]:
    """The function, and its recession function if it has one. Another atom has none."""
    parts = [atom.f, atom.f_recession] if isinstance(atom, cp.perspective) else []
    return [part for part in parts if part is not None]


def domain_of(atom: Any) -> list[cp.Constraint]:
    """What an atom asks of its own arguments."""
    return [each for each in atom._domain() if each.variables()]


def evaluated(atom: Any, values: list[Any]) -> Any:
    """The value of an atom at values of its arguments. It is NaN where it has none."""
    try:
        with np.errstate(all="ignore"):
            return _shaped(atom.numeric(values), atom.shape)
    except (ValueError, np.linalg.LinAlgError):
        return np.full(atom.shape, np.nan)


def value_of(expression: Any) -> Any:
    """Its value, with any argument that is below its atom's domain taken at the domain's edge.

    So rounding makes no root NaN, and no reciprocal negative. `domain_of` tells of a real breach.
    """
    if (arguments := arguments_of(expression)) is None:
        return _shaped(_own_value(expression), expression.shape)
    if expression.is_affine():  # its constants stay sparse
        operands = [value_of(each) if each.variables() else _own_value(each) for each in arguments]
        return evaluated(expression, operands)
    values = {id(each): value_of(each) for each in arguments}
    for limit in domain_of(expression):
        least, argument = limit.args[0], limit.args[-1]
        if isinstance(limit, cp.constraints.Inequality) and id(argument) in values:
            values[id(argument)] = np.maximum(values[id(argument)], least.value)
    return evaluated(expression, [values[id(each)] for each in arguments])


def _own_value(expression: Any) -> Any:
    try:
        return expression.value
    except (AssertionError, ValueError):  # as for a perspective at 0
        return np.full(expression.shape, np.nan)


def dense(value: Any) -> Any:
    """Some variables keep sparse values."""
    return value.toarray() if sparse.issparse(value) else np.nan if value is None else value


def _shaped(value: Any, shape: tuple[int, ...]) -> Any:
    """Some atoms give their values in another shape than their own."""
    is_whole = np.size(value := dense(value)) == math.prod(shape)
    return np.reshape(value, shape, order="F") if is_whole else np.broadcast_to(value, shape)


def violation_of(constraint: cp.Constraint, size: Floats | float) -> Floats:
    """How far a constraint is broken, with its sides divided by `size`."""
    sides = [value_of(each) for each in constraint.args]
    with np.errstate(invalid="ignore"):
        if isinstance(constraint, cp.constraints.Equality):
            return np.abs(sides[0] - sides[1]) / size
        if isinstance(constraint, cp.constraints.Inequality):
            return (sides[0] - sides[1]) / size
    if not all(np.isfinite(each).all() for each in sides):
        return np.array(np.inf)
    with warnings.catch_warnings():  # cvxpy measures some cones by a solve of its own
        warnings.simplefilter("ignore", UserWarning)
        with contextlib.suppress(NotImplementedError):
            return constraint.copy([cp.Constant(each / size) for each in sides]).violation()
        moves = [cp.Variable(np.shape(each)) for each in sides]
        moved = constraint.copy([x / size + move for x, move in zip(sides, moves, strict=True)])
        distance = cp.Minimize(sum(cp.max(cp.abs(move)) for move in moves))
        return np.array(cp.Problem(distance, [moved]).solve(cp.CLARABEL))


def exponent_of(power: Any) -> float:
    return float(power.p.value)


def conic_attributes(variable: cp.Variable) -> dict[str, bool] | None:
    """Its attributes, if every positive multiple of it has them too; or else None."""
    given = {
        key: on for key, on in variable.attributes.items() if on is not None and on is not False
    }
    return given if given.keys() <= _CONES else None


def last_id() -> int:
    """cvxpy numbers its variables and constraints from a counter that each process has."""
    return ID_COUNTER.count


def reserve_ids(count: int) -> None:
    """Keep new objects from taking the numbers of ones that were pickled in another process."""
    ID_COUNTER.count = max(ID_COUNTER.count, count)


def affine_parts(problem: cp.Problem, variable: cp.Variable) -> list[Any]:
    """The largest affine subexpressions of a problem that have the variable in them."""
    pending, parts = [problem.objective.args[0]], []
    for each in problem.constraints:  # a comparison cares only for the difference of its sides
        compares = isinstance(each, cp.constraints.Inequality | cp.constraints.Equality)
        pending += [each.expr] if compares else each.args
    while pending:
        expression = pending.pop()
        if uses(expression, variable):
            if isinstance(expression, cp.Expression) and expression.is_affine():
                parts.append(expression)
            else:
                pending += expression.args
    return parts


def uses(part: Any, variable: cp.Variable) -> bool:
    """Whether a problem, a constraint or an expression has the variable in it."""
    return any(each is variable for each in part.variables())


def duals_of(constraint: cp.Constraint) -> list[Floats]:
    """The values of its dual variables. After an infeasible solve they prove the infeasibility."""
    return [dual.value for dual in constraint.dual_variables if dual.value is not None]


def quadratic(variable: cp.Variable, slope: Floats, curvature: sparse.csr_array) -> Any:
    """⟨slope, x⟩ + ½ xᵀ curvature x, for a curvature that is known to be PSD."""
    symmetric = sparse.csc_array((curvature + curvature.T) / 4)
    return slope @ variable + cp.quad_form(variable, cp.psd_wrap(symmetric))


# Leaving an outcome on a user's own problem, when a changed copy of it is what was solved.


def set_unchecked(variable: cp.Variable, value: Floats | None) -> None:
    """Give a variable a value that its attributes, such as `pos`, need not allow."""
    variable.save_value(value)


def set_dual(constraint: cp.Constraint, value: Floats | None) -> None:
    """With None, clear all its duals."""
    for dual in constraint.dual_variables:
        dual.save_value(value)


def copy_duals(source: cp.Constraint, target: cp.Constraint, factor: Floats | float) -> None:
    """Give the target the duals of a constraint of its own kind, times a factor."""
    for theirs, ours in zip(source.dual_variables, target.dual_variables, strict=True):
        ours.save_value(None if theirs.value is None else factor * theirs.value)


def _scale_duals(constraints: Iterable[cp.Constraint], factor: float) -> None:
    for constraint in constraints:
        for dual in constraint.dual_variables:
            if dual.value is not None:
                dual.save_value(factor * dual.value)


def unpack_solution(
    problem: cp.Problem, value: float | None = None, statistics: Any = None
) -> None:
    """Mark the problem as solved by the values that its variables hold."""
    problem._solver_stats = statistics
    values = {variable.id: variable.value for variable in problem.variables()}
    with np.errstate(all="ignore"):
        problem.unpack(Solution(cp.OPTIMAL, value, values, {}, {}))
    if value is not None:  # cvxpy's own is NaN where rounding has left an atom's domain
        problem._value = value


def unpack_failure(problem: cp.Problem, status: str | None) -> None:
    """Mark it as infeasible, unbounded, or else inaccurate. No value is left to be mistaken."""
    if status in (cp.INFEASIBLE, cp.UNBOUNDED):
        failure = failure_solution(status)
        failure.opt_val *= sense_of(problem.objective)
    else:
        nothing = {variable.id: None for variable in problem.variables()}
        failure = Solution(cp.OPTIMAL_INACCURATE, None, nothing, {}, {})
    for constraint in problem.constraints:
        set_dual(constraint, None)
    problem.unpack(failure)
