"""A copy of a modeller's problem whose variables, atoms and constraints are all of size 1.

A solver's tolerances are absolute, and cvxpy writes a square or a logarithm as a cone with the
constant 1 in it. So prices in dollars, or lengths in millimetres, would be solved wrongly. Each
part is evaluated at two *probes*, which are typical values of the variables, and divided by its
size there.

The copy is only an aid. An atom is rewritten if its very class has an identity here, and if that
is seen to hold at the probes and at the answer. Answers are judged on the problem as it was typed.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np

from cvxjko._validate import Floats
from cvxjko.programs import driver

_X, _M = cp.Variable(2), cp.Variable((2, 2), symmetric=True)
_POWERS = {type(cp.power(_X, 3, approx=each)) for each in (True, False)}
_LOG, _ENTROPY, _HUBER, _LOG_DET = map(
    type, (cp.log(_X), cp.entr(_X), cp.huber(_X), cp.log_det(_M))
)
# The atoms for which f(k x) = k f(x), in all their arguments at once.
_HOMOGENEOUS = {
    *(type(atom(_X)) for atom in (cp.abs, cp.norm1, cp.norm_inf, cp.max, cp.min, cp.cummax)),
    *(type(f(_X, approx=each)) for f in (cp.pnorm, cp.geo_mean) for each in (True, False)),
    *(type(atom(_X, _X)) for atom in (cp.maximum, cp.minimum, cp.rel_entr, cp.kl_div)),
    *(type(atom(_M)) for atom in (cp.lambda_max, cp.sigma_max, cp.normNuc)),
    *map(type, (cp.sum_largest(_X, 1), cp.lambda_sum_largest(_M, 1))),
}
# Those that are homogeneous in each argument alone, and of which degree. None leaves one as it is.
_DEGREES: dict[type, tuple[int | None, ...]] = {
    type(cp.quad_form(_X, np.eye(2))): (2, None),
    type(cp.quad_over_lin(_X, 1)): (2, -1),
    type(cp.matrix_frac(_X, _M)): (2, -1),
    type(cp.tr_inv(_M)): (-1,),
    type(cp.dotsort(_X, np.ones(2))): (1, None),
}
_COMPARISONS = cp.constraints.Inequality, cp.constraints.Equality
_CONES = cp.SOC, cp.PSD, cp.ExpCone, cp.PowCone3D, cp.PowConeND, cp.NonNeg, cp.Zero
_SAME = 1e-9  # of its size: an atom and its rewriting may differ by rounding
_SMALL = 1e-2  # of the typical: the least size of a constraint's entry, or of an objective
_CONSTANT = 100  # a term that is so many times its changes is mostly a constant


class Probed(NamedTuple):
    """An `expression`, and its values at the two probes. They are NaN where they are unknown."""

    expression: Any
    first: Any
    second: Any

    @property
    def sizes(self) -> Floats:
        """The greater magnitude of each entry. Any that is not finite counts as 0."""
        return np.maximum(_magnitudes(self.first), _magnitudes(self.second))


def _magnitudes(values: Any) -> Floats:
    return np.nan_to_num(np.abs(values), posinf=0).astype(float)


def typical_size(*values: Floats) -> float:
    """The greatest root mean square among the arrays, or 1 if that is 0."""
    return max(math.sqrt(np.square(each).sum() / max(np.size(each), 1)) for each in values) or 1.0


class Rescaled:
    """The `cost` that a problem minimizes, and its `constraints`, in other variables.

    `substitutes` has, by the `id` of a variable, what takes its place. The atoms whose `id` is in
    `distrusted` are left as they are. The cost keeps its units, and `span` is how much its terms
    differ between the probes. Should all its terms vanish, it is measured against `least_size`.
    """

    def __init__(
        self, problem: cp.Problem, substitutes: Mapping[int, Probed], distrusted: set[int]
    ) -> None:
        self._substitutes, self._distrusted = substitutes, distrusted
        # With each copy is its original, so that the id of that is not used again.
        self._known = {key: (copy, None) for key, copy in substitutes.items()}
        self._links: dict[int, cp.Constraint] = {}
        self._rewritings: list[tuple[Any, list[Probed], Probed]] = []
        self._domains: list[cp.Constraint] = []
        self._goal = driver.cost_of_goal(problem.objective)
        self.cost = self._copy(self._goal).expression
        self._domain_of_cost = list(self._domains)
        self._terms = list(driver.terms_of(self._goal))
        self._spans = [_span(weights, self._copy(term)) for weights, term in self._terms]
        firsts = [
            _magnitudes(weights * self._copy(term).first).sum() for weights, term in self._terms
        ]
        self.span = (
            float(np.minimum(self._spans, np.add(firsts, _SMALL * np.array(self._spans))).sum())
            or 1.0
        )
        # A share of the greatest span would let a huge penalty, zero at the answer, hide errors.
        self.least_size = _SMALL * min(filter(None, self._spans), default=1 / _SMALL)
        self._originals = list(problem.constraints)
        self._sizes = [self._size(each) for each in self._originals]
        self._copies = list(map(self._divided, self._originals, self._sizes))

    @property
    def constraints(self) -> list[cp.Constraint]:
        return [*self._copies, *self._links.values()]

    def is_faithful(self) -> bool:
        """Whether each rewriting holds at the answer. The atoms of any others become distrusted."""
        before = len(self._distrusted)
        for atom, parts, copy in self._rewritings:
            original = driver.evaluated(atom, [driver.value_of(each.expression) for each in parts])
            if not _agree(original, driver.value_of(copy.expression), copy):
                self._distrusted.add(id(atom))
        return len(self._distrusted) == before

    def duals(self) -> list[float]:
        """Leave those of this copy on the problem's own constraints. Returns the weight of each."""
        for copy, original, size in zip(self._copies, self._originals, self._sizes, strict=True):
            driver.copy_duals(copy, original, 1 / size)
        return [sum(np.abs(dual).sum() for dual in driver.duals_of(each)) for each in self._copies]

    # The rest is about the problem as it was typed, at the values of the user's own variables.

    def value(self) -> float:
        return float(np.sum(driver.value_of(self._goal)))

    def size_of_terms(self) -> float:
        """The sum of the magnitudes of the cost's terms. A logarithm is 0 only by its unit."""
        sizes = [
            _magnitudes(weights * np.maximum(abs(driver.value_of(term)), type(term) is _LOG)).sum()
            for weights, term in self._terms
        ]
        total = np.minimum(sizes, _CONSTANT * np.array([span or np.inf for span in self._spans]))
        return float(total.sum())

    def breaches(self) -> Floats:
        """How far each entry of a constraint, or of an atom's domain, is broken, over its size."""
        limits = [*self._originals, *self._domains]
        sizes = [*self._sizes, *map(self._size, limits[len(self._sizes) :])]
        found = map(np.ravel, map(driver.violation_of, limits, sizes))
        return np.nan_to_num(np.concatenate([[0], *found]), nan=np.inf)

    def violation(self) -> float:
        return float(self.breaches().max())

    def loosened(self, breach: cp.Variable) -> list[cp.Constraint]:
        """The constraints, and then the domain of the cost, each allowed to fail by so much of its
        size. Other cones than comparisons stay as they are.
        """
        loose = []
        for each in [*self._originals, *(d for d in self._domain_of_cost if d.is_dcp())]:
            if isinstance(each, _COMPARISONS):
                excess = cp.multiply(1 / self._size(each), driver.difference_of(each))
                each = (cp.abs(excess) if isinstance(each, _COMPARISONS[1]) else excess) <= breach
            loose.append(each)
        return loose

    # Making the copy.

    def _size(self, constraint: cp.Constraint) -> Floats | float:
        if isinstance(constraint, _COMPARISONS):
            # By how much the sides differ, which a shift of the origin does not change.
            sizes = self._copy(driver.difference_of(constraint)).sizes
            return np.maximum(sizes, _SMALL * typical_size(np.median(sizes) or sizes))
        if type(constraint) in _CONES:
            return typical_size(*(self._copy(side).sizes for side in driver.sides_of(constraint)))
        return 1.0

    def _divided(self, constraint: cp.Constraint, size: Floats | float) -> cp.Constraint:
        sides = [self._copy(side).expression for side in driver.sides_of(constraint)]
        if isinstance(constraint, _COMPARISONS):
            return type(constraint)(*(cp.multiply(1 / size, side) for side in sides))
        return driver.with_arguments(constraint, sides if size == 1 else [s / size for s in sides])

    def _copy(self, expression: Any) -> Probed:
        if id(expression) not in self._known:
            self._known[id(expression)] = self._copied_once(expression), expression
        return self._known[id(expression)][0]

    def _tied(self, atom: Any) -> Any:
        """An atom that takes variables and no expressions, with those tied to their substitutes.

        A perspective's function may be given multiples of new variables, and so be rescaled.
        """
        parts, inner = driver.parts_of_perspective(atom), {}
        scale = driver.sides_of(atom)[0] if parts else None
        for variable in atom.variables():
            substitute = self._substitutes[id(variable)]
            size, own = typical_size(substitute.sizes), variable
            attributes = driver.conic_attributes(variable)
            if parts and variable is not scale and attributes is not None:
                own = size * cp.Variable(variable.shape, **attributes)
            inner[id(variable)] = substitute._replace(expression=own)
            if own is not substitute.expression:
                self._links[id(own)] = own / size == substitute.expression / size
        if not parts:
            return atom
        function, *recession = (_rescaled(part, inner, self._distrusted) for part in parts)
        return cp.perspective(function, scale, *recession)

    def _copied_once(self, expression: Any) -> Probed:
        if not expression.variables():
            return Probed(expression, *[driver.value_of(expression)] * 2)
        if (arguments := driver.arguments_of(expression)) is None:
            return Probed(self._tied(expression), *[np.full(expression.shape, np.nan)] * 2)
        parts = [self._copy(each) for each in arguments]
        self._domains += driver.domain_of(expression)
        probes = [[part.first for part in parts], [part.second for part in parts]]
        values = [driver.evaluated(expression, each) for each in probes]
        arguments = [part.expression for part in parts]
        plain = Probed(driver.with_arguments(expression, arguments), *values)
        if id(expression) in self._distrusted or (rewrite := _identity(expression, parts)) is None:
            return plain
        for probe, value in zip(probes, values, strict=True):
            constants = [cp.Constant(np.nan_to_num(each, posinf=0, neginf=0)) for each in probe]
            if not _agree(value, driver.value_of(rewrite(constants)), plain):
                return plain
        self._rewritings.append((expression, parts, Probed(rewrite(arguments), *values)))
        return self._rewritings[-1][2]


def _rescaled(function: Any, substitutes: Mapping[int, Probed], distrusted: set[int]) -> Any:
    return Rescaled(cp.Problem(cp.Minimize(function)), substitutes, distrusted).cost


def _agree(original: Floats, rewritten: Floats, probed: Probed) -> bool:
    """Wherever the original is finite."""
    allowed = _SAME * (np.abs(original) + typical_size(probed.sizes))
    with np.errstate(invalid="ignore"):
        return bool(np.all((np.abs(original - rewritten) <= allowed) | ~np.isfinite(original)))


def _span(weights: Floats | float, term: Probed) -> float:
    """How much its entries differ between the probes; or else their magnitude, or else 0."""
    with np.errstate(invalid="ignore"):
        changes = _magnitudes(weights * (term.second - term.first)).sum()
    return float(changes or _magnitudes(weights * term.first).sum())


def _identity(atom: Any, parts: list[Probed]) -> Callable[[list[Any]], Any] | None:
    """The same function of the parts, with arguments of size 1; if an identity is known for it."""
    kind, sizes = type(atom), [typical_size(part.sizes) for part in parts]

    def divided(arguments: list[Any], divisors: list[Any]) -> Any:
        pairs = zip(arguments, divisors, strict=True)
        return driver.with_arguments(atom, [x if by is None else x / by for x, by in pairs])

    if kind in _HOMOGENEOUS:
        size = typical_size(*(part.sizes for part in parts))
        return lambda arguments: size * divided(arguments, [size] * len(parts))
    if kind is cp.quantum_rel_entr and all(part.expression.is_real() for part in parts):
        size = typical_size(*(part.sizes for part in parts))  # a quotient is not known as symmetric
        return lambda x: (
            size * driver.with_arguments(atom, [cp.symmetric_wrap(a / size) for a in x])
        )
    if kind in _DEGREES:
        divisors = [degree and size for degree, size in zip(_DEGREES[kind], sizes, strict=True)]
        factor = math.prod(
            by**k for by, k in zip(divisors, _DEGREES[kind], strict=True) if by and k
        )
        return lambda arguments: factor * divided(arguments, divisors)
    size, first = sizes[0], parts[0].first
    if kind is _HUBER:
        return lambda x: size**2 * cp.huber(x[0] / size, atom.M.value / size)
    if kind is _LOG_DET:
        return lambda x: divided(x, [size]) + len(first) * math.log(size)
    if kind not in (*_POWERS, _LOG, _ENTROPY):
        return None

    # The rest act on each entry alone. Where it must be positive, each has its own size.
    exponent = driver.exponent_of(atom) if kind in _POWERS else 0
    each = first if exponent < 1 and np.all(first > 0) else np.full(first.shape, size)
    if kind in _POWERS:
        return lambda x: cp.multiply(each**exponent, divided(x, [each]))
    if kind is _LOG:
        return lambda x: divided(x, [each]) + np.log(each)
    return lambda x: cp.multiply(each, divided(x, [each])) - cp.multiply(np.log(each), x[0])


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
        readings.append([driver.value_of(part) for part in parts])
    with np.errstate(all="ignore"):
        ratios = [
            np.linalg.norm(rest) / np.linalg.norm(moved - rest)
            for rest, moved in zip(*readings, strict=True)
        ]
    ratios = [ratio for ratio in ratios if 0 < ratio < math.inf]
    return float(np.exp(np.median(np.log(ratios)))) if ratios else None
