"""The built-in internal energies, and McCann's condition, which any must meet for a certificate."""

from __future__ import annotations

from fractions import Fraction
from itertools import pairwise
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from cvxjko import _validate as check
from cvxjko._validate import Floats
from cvxjko.errors import InputError
from cvxjko.model.energies.base import InternalEnergy
from cvxjko.model.energies.particle_cost import named
from cvxjko.model.pointwise import OfDensities

_METHODS = ("value", "derivative", "second_derivative")


class _InAnyDimension(InternalEnergy):
    """Its `_form` serves every dimension, unless a subclass brings a `conic` of its own."""

    def _form(self, density: Floats, stretch: Any, dimension: int) -> Any:
        raise NotImplementedError

    def conic(self, density: Floats, stretch: Any) -> Any:
        if not self.has_conic_form:
            return super().conic(density, stretch)
        return self._form(density, stretch, 2)

    @property
    def _is_own_form(self) -> bool:
        return type(self).conic is _InAnyDimension.conic

    def _conic(self, density: Floats, stretch: Any, dimension: int) -> Any:
        write = self._form if self._is_own_form else super()._conic
        return write(density, stretch, dimension)

    def _has_conic_form(self, dimension: int) -> bool:
        return self.has_conic_form if self._is_own_form else super()._has_conic_form(dimension)


class Power(_InAnyDimension):
    """The internal energy U(r) = r^m / (m − 1), whose flow is ∂ρ/∂t = Δρ^m.

    Parameters
    ----------
    m : float
        The exponent; m = 1 gives the entropy. A step needs m ≥ 1 − 1/d, which is McCann's
        condition: m > 0 on a line, m ≥ ½ in the plane, and m ≥ ⅔ in space.
    weight : float, default 1
        A positive factor.

    Examples
    --------
    >>> import numpy as np
    >>> import cvxjko as jko
    >>> jko.Power(3).pressure(np.array([2.0]))
    array([8.])
    """

    _parameters: tuple[str, ...] = ("m", "weight")

    def __init__(self, m: float, weight: float = 1) -> None:
        super().__init__(weight)
        self.m = check.number(m, "m")
        if self.m <= 0:
            raise InputError(
                f"m must be positive, and at least 1/2 in the plane (McCann's condition), not {m}"
            )

    def _require_dimension(self, dimension: int) -> None:
        if self.m < 1 - 1 / dimension - 1e-15:
            least, where = ("1/2", "the plane") if dimension == 2 else ("2/3", "space")
            raise InputError(
                f"m must be at least {least} (McCann's condition in {where}), not {self.m:g}"
            )

    def value(self, density: Floats) -> Floats:
        return density * np.log(density) if self.m == 1 else density**self.m / (self.m - 1)

    def derivative(self, density: Floats) -> Floats:
        return np.log(density) + 1 if self.m == 1 else self.m * self.value(density) / density

    def second_derivative(self, density: Floats) -> Floats:
        return self.m * density ** (self.m - 2)

    def pressure(self, density: Floats) -> Floats:
        return density**self.m

    def _form(self, density: Floats, stretch: Any, dimension: int) -> Any:
        import cvxpy as cp

        if self.m == 1:
            return _affine(self.value(density), -dimension * density, cp.log(stretch))
        exponent = min(dimension - dimension * self.m, 1)
        power = cp.power(stretch, exponent, approx=is_simple(exponent))
        return _affine(0, self.value(density), power)

    def _unit_density(self, typical: float) -> float:
        return 1 if self.m == 1 else super()._unit_density(typical)  # a logarithm has no scale


def _affine(offsets: ArrayLike, factors: Floats, expression: Any) -> Any:
    """offsets + factors × a cvxpy expression, which prints no offset of 0 and no factor of ±1."""
    import cvxpy as cp

    if np.all(factors == -1):
        expression = -expression
    elif np.any(factors != 1):
        expression = cp.multiply(named(factors), expression)
    return named(offsets) + expression if np.any(offsets) else expression


def is_simple(exponent: float) -> bool:
    """A simple fraction is exactly a few second-order cones, which solve more reliably."""
    return abs(Fraction(exponent).limit_denominator(16) - exponent) < 1e-14


class Entropy(Power):
    """The internal energy U(r) = r log r, whose flow is the heat equation.

    Parameters
    ----------
    weight : float, default 1
        A positive factor, which is the diffusion coefficient.

    Examples
    --------
    >>> import numpy as np
    >>> import cvxjko as jko
    >>> jko.Entropy().pressure(np.array([1.0, 2.0]))  # that of an ideal gas
    array([1., 2.])
    """

    _parameters = ("weight",)

    def __init__(self, weight: float = 1) -> None:
        super().__init__(1, weight)


class Congestion(_InAnyDimension):
    """The internal energy U(r) = −r^α log(1 − √r), a barrier that keeps the density below 1.

    Parameters
    ----------
    alpha : float, default 1
        The exponent α, at least ½. `method="conic"` takes only α = 1.
    weight : float, default 1
        A positive factor.

    Examples
    --------
    >>> import numpy as np
    >>> import cvxjko as jko
    >>> jko.Congestion().value(np.array([0.25])).round(4)  # log(2) / 4
    array([0.1733])
    """

    max_density = 1.0
    _parameters = ("alpha", "weight")

    def __init__(self, alpha: float = 1, weight: float = 1) -> None:
        super().__init__(weight)
        self.alpha = check.number(alpha, "alpha")
        if self.alpha < 0.5:
            raise InputError(f"alpha must be at least 1/2 (McCann's condition), not {alpha}")

    def value(self, density: Floats) -> Floats:
        return -(density**self.alpha) * np.log1p(-np.sqrt(density))

    def derivative(self, density: Floats) -> Floats:
        root = np.sqrt(density)
        return density ** (self.alpha - 1) * (root / (2 - 2 * root) - self.alpha * np.log1p(-root))

    def second_derivative(self, density: Floats) -> Floats:
        root, alpha = np.sqrt(density), self.alpha
        odds = root / (1 - root)
        bracket = odds**2 / 4 + (alpha - 0.25) * odds - alpha * (alpha - 1) * np.log1p(-root)
        return density ** (alpha - 2) * bracket

    @property
    def has_conic_form(self) -> bool:
        return self.alpha == 1

    def _form(self, density: Floats, stretch: Any, dimension: int) -> Any:
        import cvxpy as cp

        root = np.sqrt(density)
        # Divided by this, the logarithm's argument is 1 at u = 1, however nearly full the cell is.
        at_rest = np.where(root < 1, 1 - root, 1)
        free_share = _affine(1 / at_rest, -root / at_rest, cp.power(stretch, -dimension / 2))
        return _affine(-density * np.log(at_rest), -density, cp.log(free_share))

    def _unit_density(self, typical: float) -> float:
        return 1 if self._is_own_form else super()._unit_density(typical)


class MaxDensity(_InAnyDimension):
    """A hard cap on the density: U is zero up to the cap, and infinite beyond it.

    Parameters
    ----------
    bound : float, default 1
        The cap. The total mass must be at most this times the domain's area.

    Examples
    --------
    >>> import cvxjko as jko
    >>> pair = jko.Measure([(0.1, 0.5), (0.2, 0.5)])
    >>> step = jko.Step(pair, jko.MaxDensity(1.25), jko.Domain.box(0, 0, 1, 1), 0.1)
    >>> jko.solve(step, "newton").cells.areas.round(3)
    array([0.4, 0.6])
    """

    _parameters = ("bound",)

    def __init__(self, bound: float = 1) -> None:
        super().__init__()
        self.bound = check.positive(bound, "bound")

    @property
    def max_density(self) -> float:
        """Another name for `bound`."""
        return self.bound

    @max_density.setter
    def max_density(self, bound: float) -> None:
        self.bound = bound

    def value(self, density: Floats) -> Floats:
        return np.zeros_like(density)

    derivative = second_derivative = value

    def _form(self, density: Floats, stretch: Any, dimension: int) -> Any:
        return np.zeros_like(density)


def require_mccann(term: InternalEnergy, densities: Floats, dimension: int) -> None:
    """Test the term's derivatives, and McCann's condition, on a range of densities."""
    if type(term) in (Power, Entropy):  # whose exponent decides, and has been tested
        return
    name, step = type(term).__name__, 1e-6
    table = [
        [method(densities * (1 + shift)) for shift in (-step, 0, step)]
        for method in (OfDensities(getattr(term, each), f"{name}.{each}") for each in _METHODS)
    ]
    pressure = OfDensities(term.pressure, f"{name}.pressure")(densities)
    if np.isnan(table[0][1][0]):
        raise InputError(f"{name}.value is NaN at density {densities[0]:.6g}")
    sizes = np.abs(table).max(axis=(0, 1))
    usable = (sizes < 1e200) & (np.abs(table[0][1]) > 1e-200)  # clear of overflow and underflow
    samples: Floats = np.array(table)[:, :, usable]
    densities = densities[usable]
    pressure = pressure[usable]
    for order, (lower, method) in enumerate(pairwise(_METHODS)):
        (below, value, above), given = samples[order], densities * samples[order + 1, 1]
        wrong = np.abs((above - below) / (2 * step) - given) > 1e-3 * np.abs(given) + 1e-7 * np.abs(
            value
        )
        if wrong.sum() > 2:  # one or two samples may straddle a kink
            if check.is_single_precision(value):
                raise check.single_precision_error(f"{name}.{lower}")
            raise InputError(
                f"{name}.{method} disagrees with finite differences at density "
                f"{densities[wrong][0]:.6g}"
            )
    value, slope, curvature = samples[:, 1] * [np.ones_like(densities), densities, densities**2]
    rounding = 1e-9 * (np.abs(value) + np.abs(slope))
    power = ("t", "t²", "t³")[dimension - 1]
    for wrong, fault in (
        (np.abs(slope - value - pressure) > rounding, "has a pressure that is not r U′ − U"),
        (pressure < -rounding, "breaks McCann's condition: its pressure r U′ − U is negative"),
        (
            dimension * curvature < (dimension - 1) * pressure - rounding,
            f"breaks McCann's condition: {power} U(1/{power}) is not convex",
        ),
    ):
        if wrong.any():
            raise InputError(f"{name} {fault} at density {densities[wrong][0]:.6g}")
