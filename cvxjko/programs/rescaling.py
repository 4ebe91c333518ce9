"""A copy of a modeller's problem whose variables, atoms and constraints are all of size 1.

A solver's tolerances are absolute, and cvxpy writes a square or a logarithm as a cone with the
constant 1 in it. So prices in dollars, or lengths in millimetres, would be solved wrongly. Each
part is evaluated at two *probes*, which are typical values of the variables, and divided by its
size there.
"""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np
from scipy import sparse

from cvxjko._validate import Floats
from cvxjko.programs import driver

_SAMPLE, _MATRIX = cp.Variable(2), cp.Variable((2, 2))
_POWER, _LOG, _ENTROPY = type(cp.square(_SAMPLE)), type(cp.log(_SAMPLE)), type(cp.entr(_SAMPLE))
_HUBER, _RATIO = type(cp.huber(_SAMPLE)), type(cp.quad_over_lin(_SAMPLE, 1))
_FORM = type(cp.quad_form(_SAMPLE, np.eye(2)))
# The atoms for which f(k x) = k f(x), in all their arguments at once.
_HOMOGENEOUS = tuple(
    map(
        type,
        [
            *(atom(_SAMPLE) for atom in (cp.abs, cp.norm1, cp.norm_inf, cp.pnorm, cp.geo_mean)),
            *(atom(_SAMPLE) for atom in (cp.max, cp.min, cp.cummax)),
            *(atom(_SAMPLE, _SAMPLE) for atom in (cp.maximum, cp.minimum, cp.rel_entr, cp.kl_div)),
            *(atom(_MATRIX) for atom in (cp.lambda_max, cp.sigma_max, cp.normNuc)),
            cp.sum_largest(_SAMPLE, 1),
        ],
    )
)
_COMPARISONS = cp.constraints.Inequality, cp.constraints.Equality
_CONES = cp.SOC, cp.PSD, cp.ExpCone, cp.PowCone3D, cp.NonNeg, cp.Zero


class Probed(NamedTuple):
    """An `expression`, and its values at the two probes. They are None where they are unknown."""

    expression: Any
    first: Any = None
    second: Any = None

    @property
    def sizes(self) -> Floats:
        """The greater magnitude of each entry. Any that is not finite counts as 0."""
        if self.first is None or self.second is None:
            return np.zeros(self.expression.shape)
        both = [each.toarray() if sparse.issparse(each) else each for each in self[1:]]
        sizes = np.maximum(*(np.nan_to_num(np.abs(each), posinf=0) for each in both))
        return np.asarray(sizes, dtype=float).reshape(self.expression.shape)


def typical_size(*values: Floats) -> float:
    """The greatest root mean square among the arrays, or 1 if that is 0."""
    return max(math.sqrt(np.square(each).sum() / max(np.size(each), 1)) for each in values) or 1.0


class Rescaled:
    """The `cost` that a problem minimizes, and its `constraints`, in other variables.

    `substitutes` has, by the `id` of a variable, what takes its place. The cost keeps its units,
    and `span` is how much its terms differ between the probes.
    """

    def __init__(self, problem: cp.Problem, substitutes: Mapping[int, Probed]) -> None:
        self._known, self._substitutes = dict(substitutes), substitutes
        self._links: dict[int, cp.Constraint] = {}
        self._goal = driver.cost_of_goal(problem.objective)
        self.cost = self._rewritten(self._goal).expression
        self._terms = list(driver.terms_of(self._goal))
        self._spans = [abs(factor) * _span(self._rewritten(term)) for factor, term in self._terms]
        self.span = sum(self._spans) or 1.0
        self._originals = list(problem.constraints)
        self._copies = [self._constraint(each) for each in self._originals]

    @property
    def constraints(self) -> list[cp.Constraint]:
        return [*(copy for copy, _ in self._copies), *self._links.values()]

    def size_of_terms(self, least_share: float) -> float:
        """The sum of the magnitudes of the cost's terms, at the values of the user's variables.

        Should all vanish, a share of the least span of any term is left. That of the greatest would
        let a huge penalty which is zero at the answer hide the errors of the other terms.
        """
        with np.errstate(all="ignore"):
            sizes = [abs(factor) * np.abs(term.value).sum() for factor, term in self._terms]
        return float(np.nansum(sizes)) + least_share * min(
            filter(None, self._spans), default=math.inf
        )

    def give_duals(self) -> None:
        """Leave those of the last solve on the problem's own constraints."""
        for original, (copy, size) in zip(self._originals, self._copies, strict=True):
            driver.copy_duals(copy, original, 1 / size)

    def violation(self) -> float:
        """The most that a constraint is broken by, as a share of how much its sides may differ."""
        with np.errstate(all="ignore"):
            found = [np.nan_to_num(each.violation()).max() for each in self.constraints]
        return float(max(found, default=0))

    def loosened(self, slack: cp.Variable) -> list[tuple[int | None, cp.Constraint]]:
        """The comparisons, and the domain of the cost, each allowed to fail by `slack` of its size.

        With each comes the place of its original in the problem, if it has one.
        """
        domain = [self._constraint(each)[0] for each in self._goal.domain if each.size]
        places = [*range(len(self._copies)), *[None] * (len(self._links) + len(domain))]
        loose = []
        for place, each in zip(places, [*self.constraints, *domain], strict=True):
            if isinstance(each, _COMPARISONS):
                left, right = driver.sides_of(each)
                is_equation = isinstance(each, cp.constraints.Equality)
                each = cp.abs(left - right) <= slack if is_equation else left <= right + slack
            loose.append((place, each))
        return loose

    def _constraint(self, constraint: cp.Constraint) -> tuple[cp.Constraint, Floats | float]:
        """Its copy, and what that was divided by."""
        sides = [self._rewritten(side) for side in driver.sides_of(constraint)]
        size: Floats | float = 1.0
        if isinstance(constraint, _COMPARISONS):
            # By how much the sides differ, which a shift of the origin does not change.
            sizes = self._rewritten(driver.difference_of(constraint)).sizes
            size = np.maximum(sizes, 1e-2 * typical_size(np.median(sizes) or sizes))
            left, right = (cp.multiply(1 / size, side.expression) for side in sides)
            return type(constraint)(left, right), size
        if isinstance(constraint, _CONES):
            size = typical_size(*(side.sizes for side in sides))
            return driver.with_arguments(
                constraint, [side.expression / size for side in sides]
            ), size
        return driver.with_arguments(constraint, [side.expression for side in sides]), size

    def _rewritten(self, expression: Any) -> Probed:
        if id(expression) not in self._known:
            self._known[id(expression)] = self._rewritten_once(expression)
            self._known[-id(expression)] = Probed(expression)  # so that its id is not used again
        return self._known[id(expression)]

    def _rewritten_once(self, expression: Any) -> Probed:
        if not expression.variables():
            return Probed(expression, expression.value, expression.value)
        if (arguments := driver.arguments_of(expression)) is None:
            # It keeps its own variables, which are then tied to their substitutes.
            for variable in expression.variables():
                if id(variable) in self._substitutes and id(variable) not in self._links:
                    self._links[id(variable)] = (
                        variable == self._substitutes[id(variable)].expression
                    )
            return Probed(expression)
        parts = [self._rewritten(each) for each in arguments]
        probes = (_value(expression, [part[index] for part in parts]) for index in (1, 2))
        return Probed(_normalized(expression, parts), *probes)


def _span(scalar: Probed) -> float:
    """How much it differs between the probes; or else its magnitude, or else 0."""
    ends = [math.nan if each is None else float(np.sum(each)) for each in scalar[1:]]
    return next((each for each in (abs(ends[1] - ends[0]), abs(ends[0])) if 0 < each < math.inf), 0)


def _value(atom: Any, arguments: list[Any]) -> Any:
    if any(each is None for each in arguments):
        return None
    try:
        with np.errstate(all="ignore"):
            return driver.evaluated(atom, arguments)
    except (ValueError, np.linalg.LinAlgError):  # a probe is outside the atom's domain
        return None


def _normalized(atom: Any, parts: list[Probed]) -> Any:
    """The same function of the parts, with arguments of size 1 where an identity allows it."""
    arguments = [part.expression for part in parts]
    if isinstance(atom, _HOMOGENEOUS):
        size = typical_size(*(part.sizes for part in parts))
        return size * driver.with_arguments(atom, [each / size for each in arguments])
    if not isinstance(atom, (_POWER, _LOG, _ENTROPY, _HUBER, _RATIO, _FORM)):
        return driver.with_arguments(atom, arguments)

    size, argument = typical_size(parts[0].sizes), arguments[0]
    if isinstance(atom, _HUBER):
        return size**2 * cp.huber(argument / size, atom.M.value / size)
    if isinstance(atom, _FORM):
        return size**2 * driver.with_arguments(atom, [argument / size, arguments[1]])
    if isinstance(atom, _RATIO):
        divisor = typical_size(parts[1].sizes)
        scaled = driver.with_arguments(atom, [argument / size, arguments[1] / divisor])
        return size**2 / divisor * scaled

    # The rest act on each entry alone. Where it must be positive, each has its own size.
    exponent, first = driver.exponent_of(atom) if isinstance(atom, _POWER) else 0, parts[0].first
    is_positive = exponent < 1 and first is not None and np.all(first > 0)
    sizes = np.reshape(first, argument.shape) if is_positive else np.full(argument.shape, size)
    if not isinstance(atom, _POWER):
        sizes = math.e * sizes  # a logarithm of 0 would have no size to judge its error by
    scaled = driver.with_arguments(atom, [cp.multiply(1 / sizes, argument)])
    if isinstance(atom, _POWER):
        return cp.multiply(sizes**exponent, scaled)
    if isinstance(atom, _LOG):
        return scaled + np.log(sizes)
    return cp.multiply(sizes, scaled) - cp.multiply(np.log(sizes), argument)


def size_from_data(problem: cp.Problem, variable: cp.Variable) -> float | None:
    """How large a variable must be to match what it is added to or compared with, if anything.

    The other variables count with the values that they hold.
    """
    parts = driver.affine_parts(problem, variable)
    for each in problem.constraints:
        if isinstance(each, _COMPARISONS) and driver.uses(each, variable):
            left, right = driver.sides_of(each)
            parts += [] if left.is_affine() and right.is_affine() else [left - right]
    readings = []
    for values in (0, np.random.default_rng(0).uniform(0.5, 1.5, variable.shape)):
        driver.set_unchecked(variable, values * np.ones(variable.shape))
        with np.errstate(all="ignore"):
            readings.append([part.value for part in parts])
    ratios = [
        np.linalg.norm(rest) / change
        for rest, moved in zip(*readings, strict=True)
        if not sparse.issparse(rest) and (change := np.linalg.norm(moved - rest)) > 0
    ]
    ratios = [ratio for ratio in ratios if 0 < ratio < math.inf]
    return float(np.exp(np.median(np.log(ratios)))) if ratios else None
