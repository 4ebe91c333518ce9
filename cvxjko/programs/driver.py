"""Handing a problem to a solver through cvxpy, measuring how well that went, and unpacking it.

This module alone touches attributes that cvxpy does not document. `tests/programs/test_driver.py`
has a test for each, so a release of cvxpy that changes one fails there first.
"""

from __future__ import annotations

import math
import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass, field
from functools import cache
from typing import Any, NamedTuple, TypeAlias

import cvxpy as cp
import numpy as np
from cvxpy.atoms.affine.add_expr import AddExpression
from cvxpy.atoms.affine.binary_operators import DivExpression, MulExpression
from cvxpy.atoms.affine.unary_operators import NegExpression
from cvxpy.atoms.atom import Atom
from cvxpy.atoms.suppfunc import SuppFuncAtom
from cvxpy.lin_ops.lin_utils import ID_COUNTER
from cvxpy.reductions.solution import Solution, failure_solution
from scipy import sparse

from cvxjko import _validate as check
from cvxjko._validate import Floats
from cvxjko.errors import InputError, SolveError

Goal: TypeAlias = cp.Minimize | cp.Maximize

_ATTEMPTS: dict[str, tuple[dict[str, Any], ...]] = {
    # Shorter steps keep exponential and power cones clear of their boundary, where they stall.
    "CLARABEL": ({}, {"max_step_fraction": 0.8, "static_regularization_constant": 1e-7}),
}
_MOST_ITERATIONS = 20_000  # of a solver that takes many cheap ones
_WITHOUT_SAFEGUARDS = {"iterative_refinement_enable": False, "equilibrate_enable": False}
# Keywords of cvxpy's own `solve`. Each problem here is new and is solved once, so the second lot
# has nothing to act on.
_FOR_COMPILING = ("canon_backend", "gp")
_WITHOUT_EFFECT = ("warm_start", "ignore_dpp", "enforce_dpp", "qcp", "bibtex")
_PRODUCTS = MulExpression, DivExpression
_CONES = {"nonneg", "nonpos", "pos", "neg", "symmetric", "PSD", "NSD"}


class RefusedProblemError(InputError):
    """cvxpy or the solver cannot take a problem at all."""


class Outcome(NamedTuple):
    """How a solve ended. `value` is None unless the variables hold finite values.

    `error` is how far the value may be off, and `size` the sum of the sizes of its terms.
    `infeasibility` is the solver's relative residual in the constraints.
    """

    status: str
    value: float | None = None
    error: float = math.inf
    size: float = 0.0
    infeasibility: float = math.inf
    seconds: float = 0.0
    statistics: Any = None  # cvxpy's `solver_stats`

    def is_within(self, tol: float) -> bool:
        """Whether the solver is content, or else its answer is measured to be this accurate."""
        if self.value is None:
            return False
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
        settings: dict[str, Any] = {}
        if self.name in ("SCS", "OSQP"):
            limit = "max_iters" if self.name == "SCS" else "max_iter"
            settings = {"eps_abs": accuracy, "eps_rel": accuracy, limit: _MOST_ITERATIONS}
        elif self.name == "HIGHS":  # its active-set method for a QP can cycle for ever
            settings = {"qp_iteration_limit": _MOST_ITERATIONS}
        elif self.name == "CLARABEL":
            settings = {
                "tol_gap_abs": max(gap, accuracy),
                "tol_gap_rel": accuracy,
                "tol_feas": accuracy,
                "max_iter": 150,
                "direct_solve_method": "qdldl",  # one thread, so a resumed run repeats exactly
                "accept_unknown": True,  # an answer that stalled is still judged
                **clarabel,
            }
        return [settings | changes for changes in _ATTEMPTS.get(self.name, ({},))]

    def solve(
        self, problem: cp.Problem, unit: float, settings: Mapping[str, Any], small: float = 0
    ) -> Outcome:
        """One attempt, with the objective divided by `unit` on its way to the solver.

        The outcome and the duals are in the problem's own units. A variable below `small` counts
        as that large in the outcome's `size` and `error`.
        """
        sense = sense_of(problem.objective)
        constraints = each_once(problem.constraints)
        scaled = cp.Problem(cp.Minimize(cost_of_goal(problem.objective) / unit), constraints)
        options = {**settings, **self.options}
        verbose = options.pop("verbose", False) | options.pop("solver_verbose", False)
        compiling = {key: options.pop(key) for key in _FOR_COMPILING if key in options}
        options = {key: value for key, value in options.items() if key not in _WITHOUT_EFFECT}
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

        status, seconds = scaled.status, scaled.solver_stats.solve_time or 0.0
        values = scaled.solution.primal_vars.values()
        if not values or not all(_is_finite(value) for value in values):
            return Outcome(status, seconds=seconds)
        _scale_duals(constraints, unit)
        value = float(scaled.solution.opt_val)
        if self.is_measured:
            (error, size), infeasibility = _error_and_size(data, raw, small), raw.r_prim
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
        )

    def solve_until(
        self,
        problem: cp.Problem,
        unit: float,
        attempts: Iterable[Mapping[str, Any]],
        is_enough: Callable[[Outcome], bool],
    ) -> Outcome:
        """Try the settings in turn. Returns the first outcome that is enough, or else the last."""
        seconds = 0.0
        for settings in attempts:
            try:
                outcome = self.solve(problem, unit, settings)
            except RefusedProblemError as error:
                raise SolveError(str(error)) from None
            seconds += outcome.seconds
            if is_enough(outcome):
                break
        return outcome._replace(seconds=seconds)

    def solve_roughly(
        self, problem: cp.Problem, unit: float, accuracy: float, gap: float = 0, quick: bool = False
    ) -> Outcome:
        """For an answer that is judged afterwards: any finite one will do, whatever its status.

        A `quick` first attempt leaves out Clarabel's safeguards, which a well-scaled problem can
        do without, and which take half of its time.
        """
        # When the steps grow short, a new round that is scaled anew beats crawling on.
        attempts = self.attempts(accuracy, gap, min_terminate_step_length=5e-3)
        if quick and self.name == "CLARABEL":
            attempts.insert(0, attempts[0] | _WITHOUT_SAFEGUARDS)
        outcome = self.solve_until(problem, unit, attempts, lambda found: found.value is not None)
        if outcome.value is None:
            raise self.shortfall(outcome)
        return outcome

    def shortfall(self, outcome: Outcome) -> SolveError:
        return SolveError(f"{self.name} ended with the status {outcome.status}")

    def _compiled(
        self, problem: cp.Problem, compiling: dict[str, Any], options: dict[str, Any]
    ) -> Any:
        try:
            return problem.get_problem_data(
                self.name, ignore_dpp=True, solver_opts=options, **compiling
            )
        except cp.SolverError:
            kind = "its integer variables" if problem.is_mixed_integer() else "its cones"
            raise RefusedProblemError(
                f"{self.name} cannot take this problem, with {kind}. Pass a solver that can; those "
                f"installed are {', '.join(_installed_solvers())}"
            ) from None
        except ValueError as error:
            raise RefusedProblemError(f"cvxpy refused the problem: {error}") from None


_installed_solvers = cache(cp.installed_solvers)  # it tries to import each one that cvxpy knows


def checked_solver(name: str, options: Mapping[str, Any]) -> Solver:
    return Solver(check.choice(str(name).upper(), "solver", _installed_solvers()), options)


def _is_finite(value: Any) -> bool:
    return bool(np.isfinite(value.data if sparse.issparse(value) else value).all())


def _error_and_size(data: dict[str, Any], raw: Any, small: float) -> tuple[float, float]:
    """Of: minimize cᵀx + ½ xᵀP x where A x + s = b, with s in a cone and z in its dual.

    A solver judges its residuals by their norms, which a badly scaled problem can meet far from its
    optimum. Here each is weighed by the variable or the multiplier that it acts on, which no
    scaling changes.
    """
    x, s, z = np.array(raw.x), np.array(raw.s), np.array(raw.z)
    costs, matrix, form = data["c"], data["A"], data.get("P")
    curved, stiffness = (0 * x, 0) if form is None else (form @ x, form.diagonal().sum())
    size = np.abs(costs) @ (np.abs(x) + small) + x @ curved + stiffness * small**2
    if size == 0:  # with no objective, any feasible point is optimal
        return 0.0, 1.0
    binding = np.abs(data["b"]) < 1e20  # Clarabel drops the rows with an infinite bound
    primal = abs(z[binding] @ (matrix @ x + s - data["b"])[binding])
    dual = (np.abs(x) + small) @ np.abs(curved + costs + z @ matrix)
    return float(abs(s[binding] @ z[binding]) + primal + dual), float(size)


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


def terms_of(cost: Any, factor: float = 1) -> Iterator[tuple[float, Any]]:
    """The terms of a sum that have variables, each with the constant that multiplies it."""
    varying = [each for each in arguments_of(cost) or () if each.variables()]
    if isinstance(cost, AddExpression):
        for each in varying:
            yield from terms_of(each, factor)
    elif isinstance(cost, NegExpression) and varying:
        yield from terms_of(varying[0], -factor)
    elif (
        isinstance(cost, _PRODUCTS)
        and len(varying) == 1
        and all(each.is_scalar() for each in cost.args)
    ):
        ones = [np.ones(each.shape) if each.variables() else each.value for each in cost.args]
        yield from terms_of(varying[0], factor * float(np.sum(cost.numeric(ones))))
    elif cost.variables():
        yield factor, cost


def arguments_of(expression: Any) -> list[Any] | None:
    """None for a leaf, and for an expression that cannot be rebuilt from its arguments alone."""
    is_plain = isinstance(expression, Atom) and not isinstance(
        expression, cp.perspective | SuppFuncAtom
    )
    return list(expression.args) if is_plain else None


def with_arguments(part: Any, arguments: list[Any]) -> Any:
    """The same atom or constraint, of other arguments."""
    return part.copy(arguments)


def evaluated(atom: Any, values: list[Any]) -> Any:
    """The value of an atom at values of its arguments."""
    return atom.numeric(values)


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


def set_unchecked(variable: cp.Variable, value: Floats) -> None:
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


def unpack_solution(problem: cp.Problem, statistics: Any = None) -> None:
    """Mark the problem as solved by the values that its variables hold."""
    problem._solver_stats = statistics
    values = {variable.id: variable.value for variable in problem.variables()}
    problem.unpack(Solution(cp.OPTIMAL, problem.objective.value, values, {}, {}))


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
