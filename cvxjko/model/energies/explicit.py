"""Terms that need not be convex, and the forces by which a flow takes them explicitly."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from cvxjko import _validate as check
from cvxjko._validate import Bools, Floats
from cvxjko.errors import InputError
from cvxjko.model.energies.base import Energy, Term, scaled
from cvxjko.model.formula import Formula
from cvxjko.model.jumps import JumpWatch
from cvxjko.model.pointwise import Pointwise

Field = Callable[[Floats], ArrayLike]
Function = Callable[[Floats], Floats]
_BLOCK = 2**15  # pairs at a time: few enough to stay in the cache, so that memory is O(N)
_WATCHED = 500  # of them, between which jumps are looked for


class ExplicitTerm(Term):
    """Its weight may have either sign."""

    def __init__(self, weight: float = 1) -> None:
        self.weight = check.number(weight, "weight")

    def _force(self, length: float) -> Force:
        raise NotImplementedError

    def __mul__(self, factor: float) -> Energy:
        return scaled(self, check.number(factor, "an energy's factor"))

    __rmul__ = __mul__

    def __neg__(self) -> Energy:
        return self * -1

    def __rsub__(self, other: Energy) -> Energy:
        return other + self * -1

    def __sub__(self, other: ExplicitTerm) -> Energy:
        if not isinstance(other, ExplicitTerm):
            return NotImplemented
        return self + other * -1


def force_of(term: ExplicitTerm, length: float) -> Force:
    """`length` is the size of the region in which the term is used."""
    return term._force(length)


class _GivenTerm(ExplicitTerm):
    """A function of the user's: a formula, or NumPy code with or without its gradient."""

    _variables: tuple[str, ...]

    def __init__(
        self, value: str | Field, gradient: Field | None = None, weight: float = 1
    ) -> None:
        super().__init__(weight)
        self.value, self.gradient = value, gradient
        self._parameters = ("value", "weight") if isinstance(value, str) else ("weight",)
        if isinstance(value, str):
            Formula(value, self._variables)
            if gradient is not None:
                raise InputError("a formula gives its own gradient: leave gradient out")
        elif not callable(value):
            raise InputError(
                f"value must be a formula or a function of (K, 2) points, not {value!r}"
            )
        elif not (gradient is None or callable(gradient)):
            raise InputError(f"gradient must be a function of (K, 2) points, not {gradient!r}")

    def _functions(self, length: float) -> tuple[Callable[[Floats], Floats], ...]:
        """The user's code, checked; with central differences for a gradient that is not given."""
        assert callable(self.value)
        value = Pointwise(self.value, f"the value of {self}")
        if self.gradient is not None:
            return value, Pointwise(self.gradient, f"the gradient of {self}", (2,))

        def gradient(points: Floats) -> Floats:
            step = 3e-6 * length
            ahead = [value(points + move) for move in step * np.eye(2)]
            if check.is_single_precision(ahead[0][:1000]):
                raise InputError(
                    f"the value of {self} is computed in single precision, which is too coarse to "
                    "take differences of: make it compute in float64, or give its gradient"
                )
            behind = [value(points - move) for move in step * np.eye(2)]
            return np.subtract(ahead, behind).T / (2 * step)

        return value, gradient


class NonconvexPotential(_GivenTerm):
    """Σ μ_p V(x_p) for any V: a formula in `x` and `y`, or NumPy functions of (K, 2) points.

    `value` returns shape (K,) and `gradient` (K, 2). Without `gradient`, differences are taken.

    >>> NonconvexPotential("(x^2 - 1)^2 + y^2")
    NonconvexPotential(value='(x^2 - 1)^2 + y^2', weight=1.0)
    """

    _variables = ("x", "y")

    def _force(self, length: float) -> Force:
        if not isinstance(self.value, str):
            return FieldForce(self, *self._functions(length))
        formula = Formula(self.value, self._variables)
        watch = JumpWatch(formula)

        def gradient(points: Floats) -> Floats:
            watch.look_between(points)
            return np.stack([formula.slope(axis, *points.T) for axis in "xy"], axis=1)

        return FieldForce(self, lambda points: formula.value(*points.T), gradient)


class NonconvexInteraction(_GivenTerm):
    """Σ_p Σ_q μ_p μ_q W(x_p − x_q) for any W: a formula in `r` = |z|, or functions of (K, 2) z.

    No particle pushes itself, and its energy with itself counts only if W(0) is finite.
    """

    _variables = ("r",)

    def _force(self, length: float) -> Force:
        if not isinstance(self.value, str):
            return PairForce(self, VectorKernel(*self._functions(length)))
        formula = Formula(self.value, self._variables)
        watch = JumpWatch(formula)

        def rate(squares: Floats) -> Floats:
            r = np.sqrt(squares)
            watch.look_between(r.reshape(-1, 1)[:: r.size // _WATCHED + 1])
            return formula.slope("r", r) / r

        kernel = RadialKernel(lambda squares: formula.value(np.sqrt(squares)), rate)
        return PairForce(self, kernel)


class LogInteraction(ExplicitTerm):
    """W(z) = weight · log |z|, which attracts for a positive weight. No particle acts on itself."""

    def _force(self, length: float) -> Force:
        return PairForce(self, RadialKernel(lambda squares: np.log(squares) / 2, np.reciprocal))


class Force:
    """Its methods take users' (N, 2) points, and include the term's weight."""

    def __init__(self, term: Any) -> None:
        self.term = term

    def energy(self, points: Floats, masses: Floats) -> float:
        raise NotImplementedError

    def velocities(self, points: Floats, masses: Floats, tau: float, settling: float) -> Floats:
        """For a step of `tau`. Within `settling`, none is drawn past another."""
        raise NotImplementedError


class FieldForce(Force):
    def __init__(self, term: Any, value: Function, gradient: Function) -> None:
        super().__init__(term)
        self._value, self._gradient = value, gradient

    def energy(self, points: Floats, masses: Floats) -> float:
        return self.term.weight * float(masses @ self._value(points))

    def velocities(self, points: Floats, masses: Floats, tau: float, settling: float) -> Floats:
        return -self.term.weight * self._gradient(points)


class WalkingForce(Force):
    """Its speed is bounded, so no step is too long for it. It turns sharply at every corner."""

    def __init__(self, term: Any, value: Function, walk: Callable[[Floats, float], Floats]) -> None:
        super().__init__(term)
        self._value, self._walk = value, walk

    def energy(self, points: Floats, masses: Floats) -> float:
        return self.term.weight * float(masses @ self._value(points))

    def velocities(self, points: Floats, masses: Floats, tau: float, settling: float) -> Floats:
        return self._walk(points, tau)


class RadialKernel(NamedTuple):
    """W, and W′(r)/r, as functions of r²."""

    value: Function
    rate: Function

    def both_ways(self, x: Floats, y: Floats) -> Floats:
        """W(z) + W(−z)."""
        return 2 * self.value(x * x + y * y)

    def forces(self, x: Floats, y: Floats, most: float) -> tuple[Floats, Floats]:
        """The gradient of that, but at `most` times |z|."""
        rates = np.clip(2 * self.rate(x * x + y * y), -most, most)
        return rates * x, rates * y


class VectorKernel(NamedTuple):
    """W and its gradient, as functions of (K, 2) differences. It need not be even."""

    value: Function
    gradient: Function

    def both_ways(self, x: Floats, y: Floats) -> Floats:
        z = np.stack([x.ravel(), y.ravel()], axis=1)
        return (self.value(z) + self.value(-z)).reshape(x.shape)

    def forces(self, x: Floats, y: Floats, most: float) -> tuple[Floats, Floats]:
        z = np.stack([x.ravel(), y.ravel()], axis=1)
        across, up = (self.gradient(z) - self.gradient(-z)).T.reshape(2, *x.shape)
        excess = np.maximum(np.sqrt((across * across + up * up) / (x * x + y * y)) / most, 1)
        return across / excess, up / excess


class PairForce(Force):
    """A sum over all pairs, each taken once."""

    def __init__(self, term: Any, kernel: RadialKernel | VectorKernel) -> None:
        super().__init__(term)
        self._kernel = kernel

    def energy(self, points: Floats, masses: Floats) -> float:
        with np.errstate(all="ignore"):
            alone = self._kernel.both_ways(np.zeros(1), np.zeros(1))[0] / 2
            total = alone * (masses @ masses) if np.isfinite(alone) else 0.0
            for own, others, x, y, counted in _blocks(points):
                values = _masked(self._kernel.both_ways(x, y), counted)
                total += masses[own] @ values @ masses[others]
        return self.term.weight * float(total)

    def velocities(self, points: Floats, masses: Floats, tau: float, settling: float) -> Floats:
        # A pair that is nearly at a singularity of W moves by twice its distance at most.
        most = 1 / (tau * masses.max() * abs(self.term.weight) + 1e-300)
        with np.errstate(all="ignore"):
            excess = (
                2 * settling * self._attraction(points, masses, most) if settling else np.zeros(1)
            )
            brakes = np.maximum(excess, 1) if excess.max() > 1 else None
            velocities = np.zeros((2, len(points)))
            for own, others, x, y, counted in _blocks(points):
                for axis, forces in zip(velocities, self._kernel.forces(x, y, most), strict=True):
                    forces = _masked(forces, counted)
                    if brakes is not None:  # the same on both, which keeps the centre of mass
                        forces /= np.maximum(brakes[own, None], brakes[others])
                    axis[own] -= forces @ masses[others]
                    axis[others] += masses[own] @ forces
        return self.term.weight * velocities.T

    def _attraction(self, points: Floats, masses: Floats, most: float) -> Floats:
        """The rate at which each particle nears the weighted mean of those that attract it."""
        totals = np.zeros(len(points))
        for own, others, x, y, counted in _blocks(points):
            across, up = self._kernel.forces(x, y, most)
            rates = self.term.weight * (across * x + up * y) / (x * x + y * y)
            rates = _masked(np.maximum(rates, 0), counted)
            totals[own] += rates @ masses[others]
            totals[others] += masses[own] @ rates
        return totals


def _blocks(points: Floats) -> Iterator[tuple[slice, slice, Floats, Floats, Bools]]:
    """Some rows, the rows from the first of them on, the differences, and which of the pairs in
    the leading square count.
    """
    (x, y), first = np.ascontiguousarray(points.T), 0
    while first < len(x):
        size = min(max(_BLOCK // (len(x) - first), 1), len(x) - first)
        own, others = slice(first, first + size), slice(first, None)
        across, up = x[own, None] - x[others], y[own, None] - y[others]
        counted = ~np.tri(size, dtype=bool)
        if len(x) > 1:  # a user's function is never shown a particle's distance from itself
            index = np.arange(size)
            across[index, index], up[index, index] = x[0] - x[1], y[0] - y[1]
        yield own, others, across, up, counted
        first += size


def _masked(values: Floats, counted: Bools) -> Floats:
    values[:, : len(counted)][~counted] = 0
    return values
