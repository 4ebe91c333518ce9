"""The built-in internal energies. They use only what `InternalEnergy` offers to any user."""

from __future__ import annotations

from fractions import Fraction
from typing import Any

import numpy as np

from cvxjko import _validate as check
from cvxjko._validate import Floats
from cvxjko.errors import InputError
from cvxjko.model.energies.base import InternalEnergy


class Power(InternalEnergy):
    """U(r) = r^m / (m − 1), whose flow is ∂ρ/∂t = Δρ^m. m ≥ ½, and m = 1 is the entropy."""

    _parameters: tuple[str, ...] = ("m", "weight")

    def __init__(self, m: float, weight: float = 1) -> None:
        super().__init__(weight)
        self.m = check.number(m, "m")
        if self.m < 0.5:
            raise InputError(f"m must be at least 1/2 (McCann's condition in the plane), not {m}")

    def value(self, density: Floats) -> Floats:
        return density * np.log(density) if self.m == 1 else density**self.m / (self.m - 1)

    def derivative(self, density: Floats) -> Floats:
        return np.log(density) + 1 if self.m == 1 else self.m * self.value(density) / density

    def second_derivative(self, density: Floats) -> Floats:
        return self.m * density ** (self.m - 2)

    def pressure(self, density: Floats) -> Floats:
        return density**self.m

    def conic(self, density: Floats, stretch: Any) -> Any:
        import cvxpy as cp

        if self.m == 1:
            return self.value(density) - cp.multiply(2 * density, cp.log(stretch))
        return cp.multiply(self.value(density), root_power(stretch, self.m))


def root_power(stretch: Any, m: float) -> Any:
    """stretch^(2 − 2m), in cvxpy."""
    import cvxpy as cp

    return cp.power(stretch, 2 - 2 * m, approx=is_simple(2 - 2 * m))


def is_simple(exponent: float) -> bool:
    """A simple fraction is exactly a few second-order cones, which solve more reliably."""
    return abs(Fraction(exponent).limit_denominator(16) - exponent) < 1e-14


class Entropy(Power):
    """U(r) = r log r, whose flow is the heat equation."""

    _parameters = ("weight",)

    def __init__(self, weight: float = 1) -> None:
        super().__init__(1, weight)


class Congestion(InternalEnergy):
    """U(r) = −r^α log(1 − √r), a barrier that keeps the density below 1. α ≥ ½."""

    max_density = 1.0
    _parameters = ("alpha", "weight")

    def __init__(self, alpha: float = 1, weight: float = 1) -> None:
        super().__init__(weight)
        self.alpha = check.number(alpha, "alpha")
        if self.alpha < 0.5:
            raise InputError(
                f"alpha must be at least 1/2 (McCann's condition in the plane), not {alpha}"
            )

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

    def conic(self, density: Floats, stretch: Any) -> Any:
        if not self.has_conic_form:
            return super().conic(density, stretch)
        import cvxpy as cp

        root = np.sqrt(density)
        # (1 − √r/u) / (1 − √r): the argument is 1 at u = 1, however near the cell is to full.
        room = cp.multiply(1 / (1 - root), 1 - cp.multiply(root, cp.inv_pos(stretch)))
        return self.value(density) - cp.multiply(density, cp.log(room))


class MaxDensity(InternalEnergy):
    """The hard cap ρ ≤ bound: U is zero up to the bound and infinite beyond."""

    _parameters = ("bound",)

    def __init__(self, bound: float = 1) -> None:
        super().__init__()
        self.bound = self.max_density = check.positive(bound, "bound")

    def value(self, density: Floats) -> Floats:
        return np.zeros_like(density)

    derivative = second_derivative = value

    def conic(self, density: Floats, stretch: Any) -> Any:
        return np.zeros_like(density)
