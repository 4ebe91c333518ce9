"""Potentials and interactions given as convex cvxpy expressions."""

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
from cvxjko.model.energies.base import ParticleEnergy
from cvxjko.model.energies.internal import is_simple
from cvxjko.model.energies.particle_cost import ParticleCost
from cvxjko.model.energies.radial import RadialCost


class _ExpressionEnergy(ParticleEnergy):
    def __init__(self, f: Callable[[Any], Any], weight: float = 1) -> None:
        super().__init__(weight)
        if isinstance(f, str):
            kind = "Interaction" if isinstance(self, Interaction) else "Potential"
            raise InputError(f"f must be a function. For a formula, use Nonconvex{kind} in a flow")
        self.f = f
        self._apply(cp.Variable((3, 2)), 1.0)

    def _values(self, arguments: Any, length: float) -> Any:
        """f at arguments of about that `length`."""
        return self.f(arguments)

    def _apply(self, arguments: Any, length: float) -> Any:
        """f, checked to be one convex value for each row of its argument and of nothing else."""
        name, count = f"the f of {type(self).__name__}", arguments.shape[0]
        try:
            values = self._values(arguments, length)
        except Exception as error:
            raise InputError(
                f"{name} failed on a ({count}, 2) cvxpy expression: {error}"
            ) from error
        if not isinstance(values, cp.Expression) or values.shape != (count,):
            found = values.shape if isinstance(values, cp.Expression) else type(values).__name__
            raise InputError(
                f"{name} must map shape (K, 2) to a cvxpy (K,); K = {count} gave {found}"
            )
        if not values.is_convex():
            raise InputError(
                f"{name} is not convex by cvxpy's rules: its curvature is {values.curvature}. "
                "Use SmoothPotential, or in a flow NonconvexPotential or NonconvexInteraction"
            )
        if {v.id for v in values.variables()} - {v.id for v in arguments.variables()}:
            raise InputError(f"{name} must not bring cvxpy variables of its own")
        if any(parameter.value is None for parameter in values.parameters()):
            raise InputError(f"{name} has a cvxpy Parameter with no value")
        return values

    def _layout(self, masses: Floats) -> tuple[sparse.csr_array, Floats]:
        """The matrix that makes f's arguments of the positions, and the weight of each."""
        raise NotImplementedError

    def _expression(
        self, positions: Any, masses: Floats, shift: ArrayLike = (0, 0), length: float = 1
    ) -> Any:
        matrix, weights = self._layout(masses)
        arguments = matrix @ positions + np.tile(shift, (len(weights), 1))
        return weights @ self._apply(arguments, length)

    def _slopes(self, positions: Floats, masses: Floats, shift: Floats, length: float) -> Floats:
        """By central differences, since not every atom knows its own derivative."""
        matrix, weights = self._layout(masses)
        arguments, step = matrix @ positions + shift, 1e-7 * length + 1e-12 * np.abs(shift).max()
        with np.errstate(all="ignore"):
            ahead, behind = (
                np.stack([self._apply(cp.Constant(arguments + h), length).value for h in way], 1)
                for way in (step * np.eye(2), -step * np.eye(2))
            )
            slopes = (ahead - behind) / (2 * step)
        return matrix.T @ (weights[:, None] * np.where(np.isfinite(slopes), slopes, 0))

    def _cost_at(self, shift: Floats, length: float) -> ParticleCost:
        frame: dict[str, Any] = {"shift": shift, "length": length}
        return _ExpressionCost(
            self, partial(self._expression, **frame), partial(self._slopes, **frame)
        )


class _ExpressionCost(ParticleCost):
    """A cost that is known as a cvxpy expression."""

    smooth = False

    def __init__(
        self, term: _ExpressionEnergy, form: Callable[..., Any], slopes: Callable[..., Floats]
    ) -> None:
        super().__init__(term)
        self._form, self._slopes, self.pairwise = form, slopes, isinstance(term, Interaction)

    def expression(self, positions: Any, masses: Floats) -> Any:
        return self._form(positions, masses)

    def gradient(self, positions: Floats, masses: Floats) -> Floats:
        return self._slopes(positions, masses)

    def value(self, positions: Floats, masses: Floats) -> float:
        total = self.expression(cp.Constant(positions), masses)
        with np.errstate(all="ignore"):
            # An atom such as 1/x evaluates outside its domain too, where cvxpy means +∞.
            inside = all(np.max(limit.violation()) <= 0 for limit in total.domain)
            value = float(total.value)
        return value if inside and math.isfinite(value) else math.inf

    def check(self, samples: Floats, count: int) -> None:
        if self.pairwise:
            require_at_most(count, MAX_INTERACTING_POINTS, "points in an all-pairs Interaction")


class Potential(_ExpressionEnergy):
    """Σ μ_p V(G_p), where V = weight · f, and f maps a (K, 2) cvxpy expression to a convex (K,).

    For example `Potential(lambda x: cp.norm(x, 2, axis=1))`.
    """

    def _layout(self, masses: Floats) -> tuple[sparse.csr_array, Floats]:
        return sparse.eye_array(len(masses), format="csr"), masses

    def _cost(self, origin: Floats, spread: float) -> ParticleCost:
        return self._cost_at(origin, spread)


class Interaction(_ExpressionEnergy):
    """Σ_p Σ_q μ_p μ_q W(G_p − G_q), where W = weight · f as in `Potential`. It costs O(N²)."""

    def _layout(self, masses: Floats) -> tuple[sparse.csr_array, Floats]:
        return _pair_differences(self, masses)

    def _expression(
        self, positions: Any, masses: Floats, shift: ArrayLike = (0, 0), length: float = 1
    ) -> Any:
        return pair_sum(self, partial(self._apply, length=length), positions, masses)

    def _slopes(self, positions: Floats, masses: Floats, shift: Floats, length: float) -> Floats:
        alone = len(masses) == 1
        return 0 * positions if alone else super()._slopes(positions, masses, shift, length)

    def _cost(self, origin: Floats, spread: float) -> ParticleCost:
        return self._cost_at(np.zeros(2), spread)


def pair_sum(term: Interaction, f: Callable[[Any], Any], positions: Any, masses: Floats) -> Any:
    """Σ_p Σ_q μ_p μ_q f(G_p − G_q), as a cvxpy expression."""
    # The terms p = q are a constant. As a cone that is held at its tip, they would cost digits.
    own = float(masses @ masses) * f(cp.Constant(np.zeros((3, 2)), "zeros"))[0]
    if len(masses) == 1:
        return own
    matrix, weights = _pair_differences(term, masses)
    pairs = cp.Constant(weights, "mu_mu") @ f(cp.Constant(matrix, "differences") @ positions)
    return pairs if isinstance(term, DistanceInteraction) else pairs + own


def _pair_differences(term: Interaction, masses: Floats) -> tuple[sparse.csr_array, Floats]:
    """The matrix whose rows give each G_p − G_q for p ≠ q, and the weights μ_p μ_q.

    An even W needs each pair only once.
    """
    first, second = np.triu_indices(len(masses), 1)
    even = isinstance(term, DistanceInteraction)
    if not even:
        first, second = np.r_[first, second], np.r_[second, first]
    weights = (2 if even else 1) * masses[first] * masses[second]
    places = np.tile(np.arange(len(weights)), 2), np.r_[first, second]
    signs = np.repeat([1.0, -1.0], len(first))
    return sparse.csr_array((signs, places), (len(weights), len(masses))), weights


def _norm_power(power: float, length: float, vectors: Any) -> Any:
    """|z|^power, written in units of `length` so that the cones stay of size 1."""
    sizes = cp.norm(vectors / length, 2, axis=1)
    return length**power * (
        sizes if power == 1 else cp.power(sizes, power, approx=is_simple(power))
    )


def _convex_power(power: float) -> float:
    if check.number(power, "power") < 1:
        raise InputError(f"power must be at least 1 for the term to be convex, not {power}")
    return float(power)


class DistancePotential(Potential):
    """V(x) = weight · |x − center|^power, for power ≥ 1."""

    _parameters = ("center", "power", "weight")

    def __init__(self, center: ArrayLike = (0, 0), power: float = 1, weight: float = 1) -> None:
        self.center, self.power = check.array(center, "center", (2,)), _convex_power(power)
        super().__init__(partial(_norm_power, self.power, 1.0), weight)

    def _values(self, arguments: Any, length: float) -> Any:
        return _norm_power(self.power, length, arguments)

    def _cost(self, origin: Floats, spread: float) -> ParticleCost:
        shift = origin - self.center
        length = spread + float(np.hypot(*shift))
        return RadialCost(self, -shift, partial(self._expression, shift=shift, length=length))


class DistanceInteraction(Interaction):
    """W(z) = weight · |z|^power, for power ≥ 1."""

    _parameters = ("power", "weight")

    def __init__(self, power: float = 1, weight: float = 1) -> None:
        self.power = _convex_power(power)
        super().__init__(partial(_norm_power, self.power, 1.0), weight)

    def _values(self, arguments: Any, length: float) -> Any:
        return _norm_power(self.power, length, arguments)
