"""Terms that need not be convex, and the forces by which a flow takes them explicitly."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from cvxjko import _validate as check
from cvxjko._validate import Bools, Floats
from cvxjko.errors import InputError
from cvxjko.geometry.domain import AXES
from cvxjko.geometry.numerics.arrays import dot
from cvxjko.geometry.walls import Walls
from cvxjko.model.energies.base import Energy, Term, scaled
from cvxjko.model.formula import Formula
from cvxjko.model.jumps import JumpWatch
from cvxjko.model.periodicity import require_periodic_kernel, require_periodic_potential
from cvxjko.model.pointwise import Pointwise

Field = Callable[[Floats], ArrayLike]
Function = Callable[[Floats], Floats]
_BLOCK = 2**15  # pairs at a time: few enough to stay in the cache, so that memory is O(N)
_WATCHED = 500  # of them, between which jumps are looked for


class ExplicitTerm(Term):
    """Its weight may have either sign."""

    def __init__(self, weight: float = 1) -> None:
        self.weight = check.number(weight, "weight")

    def _force(self, walls: Walls) -> Force:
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


def force_of(term: ExplicitTerm, walls: Walls) -> Force:
    """The term in a domain. One that does not suit its dimension or its periods is refused."""
    return term._force(walls)


class _GivenTerm(ExplicitTerm):
    """A function of the user's: a formula, or NumPy code with or without its gradient."""

    _variables: tuple[str, ...]

    def __init__(
        self, value: str | Field, gradient: Field | None = None, weight: float = 1
    ) -> None:
        super().__init__(weight)
        self.value, self.gradient = value, gradient
        if isinstance(value, str):
            Formula(value, self._variables)
            if gradient is not None:
                raise InputError("a formula gives its own gradient: leave gradient out")
        elif not callable(value):
            raise InputError(
                f"value must be a formula or a function of (K, d) points, not {value!r}"
            )
        elif not (gradient is None or callable(gradient)):
            raise InputError(f"gradient must be a function of (K, d) points, not {gradient!r}")

    @property
    def _parameters(self) -> tuple[str, ...]:  # type: ignore[override]
        return ("value", "weight") if isinstance(self.value, str) else ("weight",)

    def _functions(self, walls: Walls) -> tuple[Callable[[Floats], Floats], ...]:
        """The user's code, checked; with central differences for a gradient that is not given."""
        assert callable(self.value)
        value = Pointwise(self.value, f"the value of {self}")
        if self.gradient is not None:
            return value, Pointwise(self.gradient, f"the gradient of {self}", (walls.dimension,))

        def gradient(points: Floats) -> Floats:
            step, axes = 3e-6 * walls.radius, np.eye(walls.dimension)
            ahead = [value(points + move) for move in step * axes]
            if check.is_single_precision(ahead[0][:1000]):
                raise InputError(
                    f"the value of {self} is computed in single precision, which is too coarse to "
                    "take differences of: make it compute in float64, or give its gradient"
                )
            behind = [value(points - move) for move in step * axes]
            return np.subtract(ahead, behind).T / (2 * step)

        return value, gradient


class NonconvexPotential(_GivenTerm):
    """Any potential V. Only a flow takes it, and does so explicitly, outside the certificate.

    Parameters
    ----------
    value : str or callable
        A formula in `x`, `y` and `z`, or a NumPy function of (K, d) points that returns shape (K,).
    gradient : callable, optional
        The function's ∇V, which returns shape (K, d). By default it is found by central
        differences. A formula's gradient is exact.
    weight : float, default 1
        A factor of either sign.

    Raises
    ------
    InputError
        If the formula cannot be parsed. The message gives the position.

    Examples
    --------
    >>> import cvxjko as jko
    >>> point, line = jko.Measure([[1.0]]), jko.Domain.interval(-2, 2)
    >>> run = jko.flow(point, jko.NonconvexPotential("-x^2 / 2"), line, 0.1, 1, method="newton")
    >>> run.states[-1].points.round(3)
    array([[1.1]])
    """

    _variables = AXES

    def _force(self, walls: Walls) -> Force:
        if not isinstance(self.value, str):
            return FieldForce(self, *self._functions(walls), walls=walls)
        formula = Formula(self.value, AXES[: walls.dimension])
        watch = JumpWatch(formula)

        def gradient(points: Floats) -> Floats:
            watch.look_between(points)
            return np.stack([formula.slope(axis, *points.T) for axis in formula.variables], axis=1)

        return FieldForce(self, lambda points: formula.value(*points.T), gradient, walls=walls)


class NonconvexInteraction(_GivenTerm):
    """Any interaction W. Only a flow takes it, and does so explicitly, outside the certificate.

    It adds Σ_p Σ_q μ_p μ_q W(x_p − x_q). No particle pushes itself, and its energy with itself
    counts only if W(0) is finite.

    Parameters
    ----------
    value : str or callable
        A formula in the distance `r`, or a NumPy function of (K, d) differences that returns shape
        (K,).
    gradient : callable, optional
        The function's ∇W, which returns shape (K, d). By default it is found by central
        differences.
    weight : float, default 1
        A factor of either sign.

    Raises
    ------
    InputError
        If the formula cannot be parsed. The message gives the position.

    Examples
    --------
    >>> import cvxjko as jko
    >>> pair, line = jko.Measure([[-1.0], [1.0]]), jko.Domain.interval(-2, 2)
    >>> run = jko.flow(pair, jko.NonconvexInteraction("-r"), line, 0.1, 1, method="newton")
    >>> run.states[-1].points.ravel().round(2)
    array([-1.1,  1.1])
    """

    _variables = ("r",)

    def _force(self, walls: Walls) -> Force:
        if not isinstance(self.value, str):
            return PairForce(self, VectorKernel(*self._functions(walls)), walls)
        formula = Formula(self.value, self._variables)
        watch = JumpWatch(formula)

        def rate(squares: Floats) -> Floats:
            r = np.sqrt(squares)
            watch.look_between(r.reshape(-1, 1)[:: r.size // _WATCHED + 1])
            return formula.slope("r", r) / r

        kernel = RadialKernel(lambda squares: formula.value(np.sqrt(squares)), rate)
        return PairForce(self, kernel, walls)


class LogInteraction(ExplicitTerm):
    """The interaction W(z) = log |z| of the Keller-Segel model. Only a flow takes it.

    No particle acts on itself.

    Parameters
    ----------
    weight : float, default 1
        A positive factor attracts, and a negative one repels.

    Examples
    --------
    >>> import cvxjko as jko
    >>> pair, box = jko.Measure([(-1, 0), (1, 0)]), jko.Domain.box(-2, -2, 2, 2)
    >>> run = jko.flow(pair, jko.LogInteraction(-1), box, 0.1, 1, method="newton")
    >>> run.states[-1].points[:, 0].round(2)
    array([-1.05,  1.05])
    """

    def _force(self, walls: Walls) -> Force:
        kernel = RadialKernel(lambda squares: np.log(squares) / 2, np.reciprocal)
        return PairForce(self, kernel, walls)


class Force:
    """Its methods take users' (N, d) points, and include the term's weight."""

    def __init__(self, term: Any) -> None:
        self.term = term

    def energy(self, points: Floats, masses: Floats) -> float:
        raise NotImplementedError

    def velocities(self, points: Floats, masses: Floats, tau: float, settling: float) -> Floats:
        """For a step of `tau`. Within `settling`, none is drawn past another."""
        raise NotImplementedError


class FieldForce(Force):
    def __init__(self, term: Any, value: Function, gradient: Function, *, walls: Walls) -> None:
        super().__init__(term)
        self._value, self._gradient, self._walls = value, gradient, walls
        require_periodic_potential(term, value, walls)

    def energy(self, points: Floats, masses: Floats) -> float:
        return self.term.weight * float(masses @ self._value(self._walls.wrapped(points)))

    def velocities(self, points: Floats, masses: Floats, tau: float, settling: float) -> Floats:
        return -self.term.weight * self._gradient(self._walls.wrapped(points))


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
    """W, and W′(r)/r, as functions of r². Differences z come with their axis first: (d, …)."""

    value: Function
    rate: Function

    def both_ways(self, z: Floats) -> Floats:
        """W(z) + W(−z)."""
        return 2 * self.value(_products(z, z))

    def forces(self, z: Floats, most: float) -> Floats:
        """The gradient of that, but at `most` times |z|."""
        return np.clip(2 * self.rate(_products(z, z)), -most, most) * z


class VectorKernel(NamedTuple):
    """W and its gradient, as functions of (K, d) differences. It need not be even."""

    value: Function
    gradient: Function

    def both_ways(self, z: Floats) -> Floats:
        listed = z.reshape(len(z), -1).T.copy()
        return (self.value(listed) + self.value(-listed)).reshape(z.shape[1:])

    def forces(self, z: Floats, most: float) -> Floats:
        listed = z.reshape(len(z), -1).T.copy()
        forces = (self.gradient(listed) - self.gradient(-listed)).T.reshape(z.shape)
        return forces / np.maximum(np.sqrt(_products(forces, forces) / _products(z, z)) / most, 1)


def _products(a: Floats, b: Floats) -> Floats:
    return dot(np.moveaxis(a, 0, -1), np.moveaxis(b, 0, -1))


class PairForce(Force):
    """A sum over all pairs, each taken once; in a periodic box, to the nearest image."""

    def __init__(self, term: Any, kernel: RadialKernel | VectorKernel, walls: Walls) -> None:
        super().__init__(term)
        self._kernel, self._walls = kernel, walls
        require_periodic_kernel(term, lambda z: kernel.both_ways(z.T), walls)

    def energy(self, points: Floats, masses: Floats) -> float:
        with np.errstate(all="ignore"):
            alone = self._kernel.both_ways(np.zeros((points.shape[1], 1)))[0] / 2
            total = alone * (masses @ masses) if np.isfinite(alone) else 0.0
            for own, others, z, counted in _blocks(points, self._walls):
                values = _masked(self._kernel.both_ways(z), counted)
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
            velocities = np.zeros(points.shape[::-1])
            for own, others, z, counted in _blocks(points, self._walls):
                for axis, forces in zip(velocities, self._kernel.forces(z, most), strict=True):
                    forces = _masked(forces, counted)
                    if brakes is not None:  # the same on both, which keeps the centre of mass
                        forces /= np.maximum(brakes[own, None], brakes[others])
                    axis[own] -= forces @ masses[others]
                    axis[others] += masses[own] @ forces
        return self.term.weight * velocities.T

    def _attraction(self, points: Floats, masses: Floats, most: float) -> Floats:
        """The rate at which each particle nears the weighted mean of those that attract it."""
        totals = np.zeros(len(points))
        for own, others, z, counted in _blocks(points, self._walls):
            rates = self.term.weight * _products(self._kernel.forces(z, most), z) / _products(z, z)
            rates = _masked(np.maximum(rates, 0), counted)
            totals[own] += rates @ masses[others]
            totals[others] += masses[own] @ rates
        return totals


def _blocks(points: Floats, walls: Walls) -> Iterator[tuple[slice, slice, Floats, Bools]]:
    """Some rows, the rows from the first of them on, the (d, …) differences, and which of the pairs
    in the leading square count.
    """
    x, count, first = np.ascontiguousarray(points.T), len(points), 0
    while first < count:
        size = min(max(_BLOCK // (count - first), 1), count - first)
        own, others = slice(first, first + size), slice(first, None)
        z = x[:, own, None] - x[:, None, others]
        if count > 1:  # a user's function is never shown a particle's distance from itself
            z[:, np.arange(size), np.arange(size)] = x[:, :1] - x[:, 1:2]
        for axis in np.flatnonzero(walls.periodic):
            z[axis] -= walls.periods[axis] * np.round(z[axis] / walls.periods[axis])
        yield own, others, z, ~np.tri(size, dtype=bool)
        first += size


def _masked(values: Floats, counted: Bools) -> Floats:
    values[:, : len(counted)][~counted] = 0
    return values
