"""Terms that need not be convex. A flow takes them explicitly, as forces; a `Step` refuses them."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from cvxjko import _validate as check
from cvxjko._validate import Floats
from cvxjko.errors import InputError
from cvxjko.model.energies.base import Energy, Term, scaled
from cvxjko.model.energies.forces import FieldForce, Force, PairForce, RadialKernel, VectorKernel
from cvxjko.model.formula import Formula

Field = Callable[[Floats], ArrayLike]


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

        def value(points: Floats) -> Floats:
            return called(self.value, f"the value of {self}", points, shape=(len(points),))

        def gradient(points: Floats) -> Floats:
            if self.gradient is not None:
                return called(self.gradient, f"the gradient of {self}", points, shape=points.shape)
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


def called(function: Any, name: str, *arguments: Any, shape: tuple[int, ...]) -> Floats:
    """What a user's function returns, as an array that may still hold NaN."""
    try:
        with np.errstate(all="ignore"):
            found = np.asarray(function(*arguments))
    except InputError:
        raise
    except Exception as error:
        raise InputError(f"{name} failed on {shape[0]} points: {error!r}") from error
    if found.dtype.kind not in "biuf" or found.shape not in (shape, shape[1:]):
        raise InputError(
            f"{name} must give real numbers of shape {shape} for {shape[0]} points, not "
            f"{found.dtype} of shape {found.shape}"
        )
    return np.broadcast_to(found.astype(float, copy=False), shape)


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
        return FieldForce(
            self,
            lambda points: formula.value(*points.T),
            lambda points: np.stack([formula.slope(axis, *points.T) for axis in "xy"], axis=1),
        )


class NonconvexInteraction(_GivenTerm):
    """Σ_p Σ_q μ_p μ_q W(x_p − x_q) for any W: a formula in `r` = |z|, or functions of (K, 2) z.

    No particle pushes itself, and its energy with itself counts only if W(0) is finite.
    """

    _variables = ("r",)

    def _force(self, length: float) -> Force:
        if not isinstance(self.value, str):
            return PairForce(self, VectorKernel(*self._functions(length)))
        formula = Formula(self.value, self._variables)
        kernel = RadialKernel(
            lambda squares: formula.value(np.sqrt(squares)),
            lambda squares: formula.slope("r", r := np.sqrt(squares)) / r,
        )
        return PairForce(self, kernel)


class LogInteraction(ExplicitTerm):
    """W(z) = weight · log |z|, which attracts for a positive weight. No particle acts on itself."""

    def _force(self, length: float) -> Force:
        return PairForce(self, RadialKernel(lambda squares: np.log(squares) / 2, np.reciprocal))
