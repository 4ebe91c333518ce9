"""Potentials and interactions that have derivatives."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from cvxjko import _validate as check
from cvxjko._validate import Floats
from cvxjko.errors import InputError
from cvxjko.geometry.numerics.arrays import dot
from cvxjko.model.energies.base import ParticleEnergy
from cvxjko.model.energies.particle_cost import (
    ParticleCost,
    local_center,
    named,
    scaled_by,
    second_moment,
)
from cvxjko.model.pointwise import Pointwise

Field = Callable[[Floats], ArrayLike]
_ORDERS = ("value", "gradient", "hessian")


class QuadraticPotential(ParticleEnergy):
    """The potential V(x) = |x − center|².

    Parameters
    ----------
    center : array_like, shape (d,), optional
        By default the origin, in any dimension.
    weight : float, default 1
        A positive factor.

    Examples
    --------
    >>> import cvxjko as jko
    >>> point, line = jko.Measure([[1.0]]), jko.Domain.interval(-2, 2)
    >>> jko.solve(jko.Step(point, jko.QuadraticPotential(), line, 0.5)).gradient.round(3)
    array([[0.5]])
    """

    _parameters = ("center", "weight")

    def __init__(self, center: ArrayLike = (0, 0), weight: float = 1) -> None:
        super().__init__(weight)
        self.center = check.position(center, "center")

    def _cost(self, origin: Floats, spread: float | None) -> ParticleCost:
        return _QuadraticCost(self, origin)


class _QuadraticCost(ParticleCost):
    convexity = 2.0
    is_separable_quadratic = True

    def __init__(self, term: QuadraticPotential, origin: Floats) -> None:
        super().__init__(term)
        self.center = local_center(term, origin)

    def value(self, positions: Floats, masses: Floats) -> float:
        return float(masses @ dot(positions - self.center, positions - self.center))

    def gradient(self, positions: Floats, masses: Floats) -> Floats:
        return 2 * masses[:, None] * (positions - self.center)

    def hessian(self, positions: Floats, masses: Floats) -> tuple[Floats, None]:
        return 2 * masses[:, None, None] * np.eye(len(self.center)), None

    def expression(self, positions: Any, masses: Floats) -> Any:
        centers = named(np.tile(self.center, (len(masses), 1)), "center")
        return second_moment(positions - centers, masses)


class GaussianPotential(ParticleEnergy):
    """The potential V(x) = exp(−|x − center|² / (2 width²)): a hill, such as an obstacle.

    It is not convex. A step is convex all the same, as long as τ ≤ width² / weight.

    Parameters
    ----------
    center : array_like, shape (d,), optional
        By default the origin, in any dimension.
    width : float, default 1
        The hill's standard deviation.
    weight : float, default 1
        A positive factor.

    Examples
    --------
    >>> import cvxjko as jko
    >>> point, line = jko.Measure([[0.0]]), jko.Domain.interval(-2, 2)
    >>> round(jko.solve(jko.Step(point, jko.GaussianPotential(), line, 0.5)).value, 5)
    1.0
    """

    _parameters = ("center", "width", "weight")

    def __init__(self, center: ArrayLike = (0, 0), width: float = 1, weight: float = 1) -> None:
        super().__init__(weight)
        self.center = check.position(center, "center")
        self.width = check.positive(width, "width")

    def _cost(self, origin: Floats, spread: float | None) -> ParticleCost:
        return _GaussianCost(self, origin)


class _GaussianCost(ParticleCost):
    def __init__(self, term: GaussianPotential, origin: Floats) -> None:
        super().__init__(term)
        self.center, self.width = local_center(term, origin), term.width
        self.convexity = -1 / term.width**2

    def _hill(self, positions: Floats, masses: Floats) -> tuple[Floats, Floats]:
        offset = (positions - self.center) / self.width
        return offset, masses * np.exp(-dot(offset, offset) / 2)

    def value(self, positions: Floats, masses: Floats) -> float:
        return float(self._hill(positions, masses)[1].sum())

    def gradient(self, positions: Floats, masses: Floats) -> Floats:
        offset, height = self._hill(positions, masses)
        return -offset * height[:, None] / self.width

    def hessian(self, positions: Floats, masses: Floats) -> tuple[Floats, None]:
        offset, height = self._hill(positions, masses)
        shape = offset[:, :, None] * offset[:, None, :] - np.eye(len(self.center))
        return shape * height[:, None, None] / self.width**2, None


class SmoothPotential(ParticleEnergy):
    """A potential V that is given by NumPy functions of (K, d) points.

    The derivatives and the semi-convexity are tested at sample points. Elsewhere the certificate
    trusts them.

    Parameters
    ----------
    value : callable
        V, which returns shape (K,).
    gradient : callable
        ∇V, which returns shape (K, d).
    hessian : callable
        D²V, which returns shape (K, d, d).
    semiconvexity : float, default 0
        A number Λ for which V + (Λ/2) |x|² is convex. A step is then convex for τ ≤ 1 / (weight Λ),
        and a longer one is refused.
    weight : float, default 1
        A positive factor.

    Examples
    --------
    >>> import numpy as np
    >>> import cvxjko as jko
    >>> ripples = jko.SmoothPotential(
    ...     lambda x: np.cos(x[:, 0]), lambda x: -np.sin(x), lambda x: -np.cos(x)[:, None], 1
    ... )
    >>> step = jko.Step(jko.Measure([[0.0]]), ripples, jko.Domain.interval(-2, 2), 0.5)
    >>> round(jko.solve(step).value, 5)
    1.0
    """

    _parameters = ("semiconvexity", "weight")

    def __init__(
        self,
        value: Field,
        gradient: Field,
        hessian: Field,
        semiconvexity: float = 0,
        weight: float = 1,
    ) -> None:
        super().__init__(weight)
        self.value, self.gradient, self.hessian = value, gradient, hessian
        for name in _ORDERS:
            if not callable(field := getattr(self, name)):
                raise InputError(f"{name} must be a function of (K, d) points, not {field!r}")
        self.semiconvexity = check.number(semiconvexity, "semiconvexity")

    def _cost(self, origin: Floats, spread: float | None) -> ParticleCost:
        return _SmoothCost(self, origin)


class _SmoothCost(ParticleCost):
    def __init__(self, term: SmoothPotential, origin: Floats) -> None:
        super().__init__(term)
        self.origin, self.convexity = origin, -term.semiconvexity
        self._functions = {
            name: Pointwise(getattr(term, name), f"the potential's {name}", origin.shape * order)
            for order, name in enumerate(_ORDERS)
        }

    def _call(self, name: str, positions: Floats) -> Floats:
        found = self._functions[name](positions + self.origin)
        return check.array(found, f"the potential's {name}", found.shape)

    def value(self, positions: Floats, masses: Floats) -> float:
        return float(masses @ self._call("value", positions))

    def gradient(self, positions: Floats, masses: Floats) -> Floats:
        return masses[:, None] * self._call("gradient", positions)

    def hessian(self, positions: Floats, masses: Floats) -> tuple[Floats, None]:
        blocks = self._call("hessian", positions)
        lowest = np.linalg.eigvalsh(blocks)[:, 0]
        if lowest.min() < self.convexity - 1e-9 * np.abs(blocks).max():
            place = tuple((positions[lowest.argmin()] + self.origin).tolist())
            raise InputError(
                f"semiconvexity = {self.term.semiconvexity:g} is too small: the potential's "
                f"Hessian has the eigenvalue {lowest.min():.6g} at {place}"
            )
        return masses[:, None, None] * blocks, None

    def check(self, samples: Floats, count: int) -> None:
        self.hessian(samples, np.ones(len(samples)))
        step = max(1e-6 * np.ptp(samples, axis=0).min(), 1e-12 * np.abs(self.origin).max())
        for lower, name in (("value", "gradient"), ("gradient", "hessian")):
            differences = [
                self._call(lower, samples + shift) - self._call(lower, samples - shift)
                for shift in step * np.eye(samples.shape[1])
            ]
            given, found = self._call(name, samples), np.stack(differences, axis=-1) / (2 * step)
            rounding = 1e-14 * np.abs(self._call(lower, samples)).max() / step
            wrong = np.abs(given - found) > 1e-3 * np.abs(found).max() + rounding
            # A few samples may straddle a jump of the Hessian.
            if wrong.reshape(len(samples), -1).any(axis=1).sum() > 3:
                if check.is_single_precision(self._call(lower, samples)):
                    raise check.single_precision_error(f"the potential's {lower}")
                raise InputError(f"the potential's {name} is not the derivative of its {lower}")


class QuadraticInteraction(ParticleEnergy):
    """The interaction W(z) = |z|², which draws the mass towards its own centre.

    Its sum over all ordered pairs is twice the total mass times Σ μ_p |G_p − mean|². So it costs
    only O(N).

    Parameters
    ----------
    weight : float, default 1
        A positive factor.

    Examples
    --------
    >>> import cvxjko as jko
    >>> pair, line = jko.Measure([[-1.0], [1.0]]), jko.Domain.interval(-2, 2)
    >>> step = jko.Step(pair, jko.QuadraticInteraction(), line, 0.25)
    >>> jko.solve(step).gradient.ravel().round(2)
    array([-0.5,  0.5])
    """

    def _cost(self, origin: Floats, spread: float | None) -> ParticleCost:
        return _VarianceCost(self, spread or 1)


class _VarianceCost(ParticleCost):
    pairwise = True

    def __init__(self, term: QuadraticInteraction, length: float) -> None:
        super().__init__(term)
        self._length = length

    def value(self, positions: Floats, masses: Floats) -> float:
        offsets = positions - masses @ positions / masses.sum()
        return float(2 * masses.sum() * masses @ dot(offsets, offsets))

    def gradient(self, positions: Floats, masses: Floats) -> Floats:
        return 4 * masses[:, None] * (masses.sum() * positions - masses @ positions)

    def hessian(self, positions: Floats, masses: Floats) -> tuple[Floats, Floats]:
        identity = np.eye(positions.shape[1])
        blocks = 4 * masses.sum() * masses[:, None, None] * identity
        return blocks, np.kron(2 * masses[:, None], identity)

    def expression(self, positions: Any, masses: Floats) -> Any:
        import cvxpy as cp

        # The mean is the best centre, so a free centre keeps the program sparse.
        mean = cp.Variable((1, positions.shape[1]), name="mean")
        ones = cp.Constant(sparse.csr_array(np.ones((len(masses), 1))), "ones")
        offsets = scaled_by(1 / self._length, positions) - ones @ mean
        moment = scaled_by(self._length**2, second_moment(offsets, masses))
        return 2 * cp.sum(named(masses, "mu")) * moment
