"""Potentials and interactions that are convex cvxpy expressions, and may have kinks."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import cvxpy as cp
import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from cvxjko import _validate as check
from cvxjko._limits import MAX_INTERACTING_POINTS, require_at_most
from cvxjko._validate import Floats
from cvxjko.errors import InputError
from cvxjko.geometry.numerics.arrays import dot, norm
from cvxjko.geometry.walls import Walls
from cvxjko.model.energies.base import ParticleEnergy
from cvxjko.model.energies.forces import Force
from cvxjko.model.energies.internal import is_simple
from cvxjko.model.energies.pair_forces import PairForce, RadialKernel, VectorKernel
from cvxjko.model.energies.particle_cost import (
    ParticleCost,
    ProximalCost,
    Smoothing,
    local_center,
    named,
    scaled_by,
)

_Function = Callable[..., Any]  # from one or two (K, d) cvxpy expressions to a convex (K,)


class _ExpressionEnergy(ParticleEnergy):
    _arity = 1  # of f

    def __init__(self, f: _Function, weight: float = 1) -> None:
        super().__init__(weight)
        if isinstance(f, str):
            kind = "Interaction" if isinstance(self, Interaction) else "Potential"
            raise InputError(f"f must be a function. For a formula, use Nonconvex{kind} in a flow")
        self.f = f
        faults = []
        for dimension in (2, 3, 1):  # the domain is not known yet, so any will do
            try:
                shape = 3 if dimension < 3 else 4, dimension
                self._checked_f(*(cp.Variable(shape) for _ in range(self._arity)))
                return
            except InputError as fault:
                faults.append(fault)
        raise faults[0]

    def _checked_f(self, *arguments: Any) -> Any:
        """f, checked to be one convex value for each row of its arguments and of nothing else."""
        name, (count, dimension) = f"the f of {type(self).__name__}", arguments[0].shape
        try:
            values = self.f(*arguments)
        except Exception as error:
            given = ("a {} cvxpy expression", "two {} cvxpy expressions")[self._arity - 1]
            message = f"{name} failed on {given.format((count, dimension))}: {error}"
            if isinstance(self, Interaction) and isinstance(error, TypeError):
                message += '. It takes z, or with of="pairs", x and y'
            raise InputError(message) from error
        if not isinstance(values, cp.Expression) or values.shape != (count,):
            found = values.shape if isinstance(values, cp.Expression) else type(values).__name__
            raise InputError(
                f"{name} must map shape (K, {dimension}) to a cvxpy (K,); K = {count} gave {found}"
            )
        if not values.is_convex():
            raise InputError(
                f"{name} is not convex by cvxpy's rules: its curvature is {values.curvature}. "
                "Use SmoothPotential, or in a flow NonconvexPotential or NonconvexInteraction"
            )
        given_variables = {id(variable) for each in arguments for variable in each.variables()}
        if set(map(id, values.variables())) - given_variables:
            raise InputError(f"{name} must not bring cvxpy variables of its own")
        if any(parameter.value is None for parameter in values.parameters()):
            raise InputError(f"{name} has a cvxpy Parameter with no value")
        return values


class Potential(_ExpressionEnergy):
    """A convex potential V that is given as a cvxpy expression. It may have kinks.

    `method="newton"` does not take it.

    Parameters
    ----------
    f : callable
        It maps a cvxpy expression of shape (K, d) to a convex one of shape (K,).
    weight : float, default 1
        A positive factor.

    Examples
    --------
    >>> import cvxpy as cp
    >>> import cvxjko as jko
    >>> ramp = jko.Potential(lambda x: cp.pos(x[:, 0]))
    >>> step = jko.Step(jko.Measure([[1.0]]), ramp, jko.Domain.interval(-2, 2), 0.3)
    >>> jko.solve(step).gradient.round(2)
    array([[0.7]])
    """

    def _cost(self, origin: Floats, spread: float | None) -> ParticleCost:
        return _PotentialCost(self, self._checked_f, origin, spread or 1)


class Interaction(_ExpressionEnergy):
    """A convex interaction W that is given as a cvxpy expression.

    It adds Σ_p Σ_q μ_p μ_q W(G_p − G_q), or the paper's more general Σ_p Σ_q μ_p μ_q W(G_p, G_q).
    There is no factor ½, and p = q counts too. Every pair is written out, so a step may have at
    most 1,000 points. `method="newton"` does not take it.

    Parameters
    ----------
    f : callable
        It maps a cvxpy expression of K differences, of shape (K, d), to a convex one of shape (K,).
        With `of="pairs"` it takes two such expressions, x and y, and is convex in both at once.
    weight : float, default 1
        A positive factor.
    of : {"differences", "pairs"}, default "differences"
        Whether W is a function of x − y, or of x and y. It need not be symmetric.

    Examples
    --------
    >>> import cvxpy as cp
    >>> import cvxjko as jko
    >>> pair, line = jko.Measure([[-1.0], [1.0]]), jko.Domain.interval(-2, 2)
    >>> cohesion = jko.Interaction(lambda z: cp.norm(z, 1, axis=1))
    >>> jko.solve(jko.Step(pair, cohesion, line, 0.25)).gradient.ravel().round(2)
    array([-0.75,  0.75])
    >>> rightmost = jko.Interaction(lambda x, y: cp.maximum(x[:, 0], y[:, 0]), of="pairs")
    >>> jko.solve(jko.Step(pair, rightmost, line, 0.2)).gradient.ravel().round(2)
    array([-1.1,  0.7])
    """

    of = "differences"

    def __init__(self, f: _Function, weight: float = 1, *, of: str = "differences") -> None:
        self.of = check.choice(of, "of", ("differences", "pairs"))
        super().__init__(f, weight)

    @property
    def _arity(self) -> int:  # type: ignore[override]
        return 2 if self.of == "pairs" else 1

    @property
    def _parameters(self) -> tuple[str, ...]:  # type: ignore[override]
        return ("weight", "of") if self.of == "pairs" else ("weight",)

    def _cost(self, origin: Floats, spread: float | None) -> ParticleCost:
        if self.of == "pairs":
            return _PairCost(self, origin, spread or 1)
        return _InteractionCost(self, self._checked_f, spread or 1, is_distance=False)

    def _as_force(self, walls: Walls) -> Force | None:
        """A sum in NumPy is far cheaper than a cone for each pair, where W has no limits."""
        if self.of == "pairs":
            return None
        cost = _InteractionCost(self, self._checked_f, 100 * walls.radius, is_distance=False)
        if not math.isfinite(cost.value(walls.corners, np.ones(len(walls.corners)))):
            return None
        cost.require_periodic(walls)
        kernel = VectorKernel(lambda z: self.f(cp.Constant(z)).value, partial(cost._slopes, self.f))
        return PairForce(self, kernel, walls)


class DistancePotential(Potential):
    """The potential V(x) = |x − center|^power.

    Parameters
    ----------
    center : array_like, shape (d,), optional
        By default the origin, in any dimension.
    power : float, default 1
        The exponent, at least 1.
    weight : float, default 1
        A positive factor.

    Examples
    --------
    >>> import cvxjko as jko
    >>> point, line = jko.Measure([[1.0]]), jko.Domain.interval(-2, 2)
    >>> jko.solve(jko.Step(point, jko.DistancePotential(), line, 0.3)).gradient.round(2)
    array([[0.7]])
    """

    _parameters = ("center", "power", "weight")

    def __init__(self, center: ArrayLike = (0, 0), power: float = 1, weight: float = 1) -> None:
        self.center, self.power = check.position(center, "center"), _convex_power(power)
        ParticleEnergy.__init__(self, weight)

    @property
    def f(self) -> _Function:  # type: ignore[override]
        """The power of the length of x − center, as a function of a cvxpy expression."""
        return partial(_norm_power, self.power, 1.0)

    def _cost(self, origin: Floats, spread: float | None) -> ParticleCost:
        center = local_center(self, origin)
        return _DistanceCost(self, center, 1 if spread is None else spread + float(norm(center)))


class DistanceInteraction(Interaction):
    """The interaction W(z) = |z|^power. It is an `Interaction`, so it costs O(N²).

    Parameters
    ----------
    power : float, default 1
        The exponent, at least 1.
    weight : float, default 1
        A positive factor.

    Examples
    --------
    >>> import cvxjko as jko
    >>> pair, line = jko.Measure([[-1.0], [1.0]]), jko.Domain.interval(-2, 2)
    >>> step = jko.Step(pair, jko.DistanceInteraction(), line, 0.25)
    >>> jko.solve(step).gradient.ravel().round(2)
    array([-0.75,  0.75])
    """

    _parameters = ("power", "weight")

    def __init__(self, power: float = 1, weight: float = 1) -> None:
        self.power = _convex_power(power)
        ParticleEnergy.__init__(self, weight)

    @property
    def f(self) -> _Function:  # type: ignore[override]
        """W, as a function of a cvxpy expression."""
        return partial(_norm_power, self.power, 1.0)

    def _cost(self, origin: Floats, spread: float | None) -> ParticleCost:
        f = partial(_norm_power, self.power, spread or 1)
        return _InteractionCost(self, f, spread or 1, is_distance=True)

    def _as_force(self, walls: Walls) -> Force | None:
        half = self.power / 2
        kernel = RadialKernel(lambda s: s**half, lambda s: self.power * s ** (half - 1))
        return PairForce(self, kernel, walls)


def _norm_power(power: float, length: float, vectors: Any) -> Any:
    """|z|^power, written in units of `length` so that the cones stay of size 1."""
    sizes = cp.norm(scaled_by(1 / length, vectors), 2, axis=1)
    powers = sizes if power == 1 else cp.power(sizes, power, approx=is_simple(power))
    return scaled_by(length**power, powers)


def _convex_power(power: float) -> float:
    if check.number(power, "power") < 1:
        raise InputError(f"power must be at least 1 for the term to be convex, not {power}")
    return float(power)


class _ExpressionCost(ParticleCost):
    """A cost that is known only as a cvxpy expression in f."""

    smooth = False

    def __init__(self, term: _ExpressionEnergy, f: _Function, step: float) -> None:
        super().__init__(term)
        self._f, self._step = f, step

    def value(self, positions: Floats, masses: Floats) -> float:
        total = self.expression(cp.Constant(positions), masses)
        with np.errstate(all="ignore"):
            # An atom such as 1/x evaluates outside its domain too, where cvxpy means +∞.
            inside = all(np.max(limit.violation()) <= 0 for limit in total.domain)
            value = float(total.value)
        return value if inside and math.isfinite(value) else math.inf

    def check(self, samples: Floats, count: int) -> None:
        self._f(*(cp.Variable((4, samples.shape[1])) for _ in range(self.term._arity)))
        if self.pairwise:
            require_at_most(count, MAX_INTERACTING_POINTS, "points in an all-pairs Interaction")

    def _slopes(self, f: _Function, arguments: Floats) -> Floats:
        """By central differences, since not every atom knows its own derivative."""
        with np.errstate(all="ignore"):
            differences = [
                f(cp.Constant(arguments + move)).value - f(cp.Constant(arguments - move)).value
                for move in self._step * np.eye(arguments.shape[1])
            ]
            slopes = np.stack(differences, axis=1) / (2 * self._step)
        return np.where(np.isfinite(slopes), slopes, 0)


class _PotentialCost(_ExpressionCost):
    def __init__(self, term: Potential, f: _Function, origin: Floats, length: float) -> None:
        super().__init__(term, f, step=1e-7 * length + 1e-12 * np.abs(origin).max())
        self._origin = origin

    def expression(self, positions: Any, masses: Floats) -> Any:
        if self._origin.any():
            positions = positions + np.tile(self._origin, (len(masses), 1))
        return named(masses, "mu") @ self._f(positions)

    def gradient(self, positions: Floats, masses: Floats) -> Floats:
        return masses[:, None] * self._slopes(self._f, positions + self._origin)


class _InteractionCost(_ExpressionCost):
    """A power of the distance is even, so it needs each pair only once, and is zero for p = q."""

    pairwise = True

    def __init__(self, term: Interaction, f: _Function, length: float, is_distance: bool) -> None:
        super().__init__(term, f, step=1e-7 * length)
        self._is_distance = is_distance

    def _pairs(self, masses: Floats) -> tuple[sparse.csr_array, Floats]:
        """The matrix whose rows give each G_p − G_q for p ≠ q, and the weights μ_p μ_q."""
        first, second = np.triu_indices(len(masses), 1)
        if not self._is_distance:
            first, second = np.r_[first, second], np.r_[second, first]
        weights = (2 if self._is_distance else 1) * masses[first] * masses[second]
        places = np.tile(np.arange(len(weights)), 2), np.r_[first, second]
        signs = np.repeat([1.0, -1.0], len(first))
        return sparse.csr_array((signs, places), (len(weights), len(masses))), weights

    def expression(self, positions: Any, masses: Floats) -> Any:
        # The terms p = q are a constant. As a cone that is held at its tip, they would cost digits.
        zeros = named(np.zeros((3, positions.shape[1])), "zeros")
        own = float(masses @ masses) * self._f(zeros)[0]
        if len(masses) == 1:
            return own
        matrix, weights = self._pairs(masses)
        pairs = named(weights, "mu_mu") @ self._f(cp.Constant(matrix, "differences") @ positions)
        return pairs if self._is_distance else pairs + own

    def gradient(self, positions: Floats, masses: Floats) -> Floats:
        if len(masses) == 1:
            return np.zeros_like(positions)
        matrix, weights = self._pairs(masses)
        return matrix.T @ (weights[:, None] * self._slopes(self._f, matrix @ positions))


class _PairCost(_ExpressionCost):
    """W(x, y), on all ordered pairs. It sees the user's own coordinates."""

    pairwise = True

    def __init__(self, term: Interaction, origin: Floats, length: float) -> None:
        super().__init__(term, term._checked_f, step=1e-7 * length + 1e-12 * np.abs(origin).max())
        self._origin = origin

    def expression(self, positions: Any, masses: Floats) -> Any:
        if self._origin.any():
            positions = positions + np.tile(self._origin, (len(masses), 1))
        first, second = _ends_of_pairs(len(masses))
        ends = cp.Constant(first, "firsts") @ positions, cp.Constant(second, "seconds") @ positions
        return named(np.outer(masses, masses).ravel(), "mu_mu") @ self._f(*ends)

    def gradient(self, positions: Floats, masses: Floats) -> Floats:
        (first, second), d = _ends_of_pairs(len(masses)), positions.shape[1]
        both = np.c_[first @ positions + self._origin, second @ positions + self._origin]
        slopes = self._slopes(lambda ends: self._f(ends[:, :d], ends[:, d:]), both)
        slopes *= np.outer(masses, masses).reshape(-1, 1)
        return first.T @ slopes[:, :d] + second.T @ slopes[:, d:]


def _ends_of_pairs(count: int) -> list[sparse.csr_array]:
    """The two matrices whose rows pick G_p and G_q, for every p and q."""
    identity = sparse.eye_array(count, format="csr")
    return [identity[index] for index in np.divmod(np.arange(count**2), count)]


class _DistanceCost(ProximalCost):
    def __init__(self, term: DistancePotential, center: Floats, length: float) -> None:
        super().__init__(term)
        self.center, self.power, self._length = center, float(term.power), length

    def expression(self, positions: Any, masses: Floats) -> Any:
        offsets = positions - named(np.tile(self.center, (len(masses), 1)), "center")
        return named(masses, "mu") @ _norm_power(self.power, self._length, offsets)

    def value(self, positions: Floats, masses: Floats) -> float:
        return float(masses @ norm(positions - self.center) ** self.power)

    def gradient(self, positions: Floats, masses: Floats) -> Floats:
        offsets = positions - self.center
        distances = np.maximum(norm(offsets), 1e-150)
        return (masses * self.power * distances ** (self.power - 2))[:, None] * offsets

    def proximal_subgradient(self, targets: Floats, reach: Floats) -> Floats:
        offsets, power = targets - self.center, self.power
        distances = np.maximum(norm(offsets), 1e-300)
        if power == 1:
            return offsets / np.maximum(distances, reach)[:, None]
        # Solve r + reach · power · r^(power − 1) = distance. In log r that is convex, so Newton
        # descends to it from either bound.
        logs = np.minimum(np.log(distances), np.log(distances / (reach * power)) / (power - 1))
        for _ in range(40):
            r, pushed = np.exp(logs), reach * power * np.exp((power - 1) * logs)
            logs -= (r + pushed - distances) / (r + (power - 1) * pushed)
        return offsets * (power * np.exp((power - 1) * logs) / distances)[:, None]

    def tangent(self, positions: Floats, subgradients: Floats) -> tuple[Floats, Floats]:
        """By Fenchel's inequality."""
        sizes, power = norm(subgradients) * (1 + 1e-15), self.power
        if power == 1:
            subgradients = subgradients / np.maximum(sizes, 1)[:, None]
            return subgradients, dot(subgradients, positions - self.center)
        conjugate = (power - 1) * (sizes / power) ** (power / (power - 1))
        return subgradients, dot(subgradients, positions - self.center) - conjugate

    def smoothed(self, positions: Floats, masses: Floats, dual: Floats, excess: float) -> Smoothing:
        return _SmoothedDistance(self, positions, self.weight * masses, dual, excess)


class _SmoothedDistance:
    """|z| becomes n = √(|z|² + ε²).

    Newton's method on that crawls once ε is small, unless the direction z/n is an unknown of its
    own: the `dual` of Chan, Golub and Mulet's method for total variation.
    """

    def __init__(
        self, cost: _DistanceCost, positions: Floats, weights: Floats, dual: Floats, excess: float
    ) -> None:
        self._center, self._power, self._weights, self._dual = (
            cost.center,
            cost.power,
            weights,
            dual,
        )
        power, offsets, shares = cost.power, positions - cost.center, excess / weights
        # Far from the kink a power above 1 gains ε² n^(power − 2), so there ε must be no larger.
        spans = np.maximum(norm(offsets), 1e-150) ** (power - 1)
        self._widths = np.minimum(shares ** (1 / power), shares / spans)
        self._lengths = self._smooth_norm(offsets)
        self._units = units = offsets / self._lengths[:, None]
        slopes = weights * power * self._lengths ** (power - 1)
        self.gradient = slopes[:, None] * units
        mixed = dual[:, :, None] * units[:, None, :]
        shape = np.eye(offsets.shape[1]) - (mixed + mixed.swapaxes(1, 2)) / 2
        shape += (power - 1) * units[:, :, None] * units[:, None, :]
        self.blocks = (slopes / self._lengths)[:, None, None] * shape

    def _smooth_norm(self, offsets: Floats) -> Floats:
        return np.sqrt(dot(offsets, offsets) + self._widths**2)

    def value(self, positions: Floats) -> float:
        return float(self._weights @ self._smooth_norm(positions - self._center) ** self._power)

    def dual_after(self, moves: Floats) -> Floats:
        """Newton's step for n · dual = z, held inside the unit ball."""
        along = dot(self._units, moves)[:, None]
        dual = self._units + (moves - self._dual * along) / self._lengths[:, None]
        return dual / np.maximum(norm(dual), 1)[:, None]
