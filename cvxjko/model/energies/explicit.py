"""Terms that need not be convex. A flow takes them as forces."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike

from cvxjko import _validate as check
from cvxjko._validate import Floats
from cvxjko.errors import InputError
from cvxjko.geometry.domain import AXES
from cvxjko.geometry.walls import Walls
from cvxjko.model.energies.base import Energy, Term, scaled
from cvxjko.model.energies.forces import FieldForce, Force
from cvxjko.model.energies.pair_forces import PairForce, RadialKernel, VectorKernel
from cvxjko.model.formula import Formula
from cvxjko.model.jumps import JumpWatch
from cvxjko.model.pointwise import Pointwise

Field = Callable[[Floats], ArrayLike]
_WATCHED = 500  # pairs of a block, between which jumps are looked for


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
    """Any potential V. Only a flow takes it, as a force, outside the certificate.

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
    """Any interaction W. Only a flow takes it, as a force, outside the certificate.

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
