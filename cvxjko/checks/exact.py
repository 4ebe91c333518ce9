"""Flows and steps that are known in closed form, to measure a solver against.

Each flow has the `energy` that it solves, its `density(points, time)`, and a cloud
`measure(count, time)` to start from.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from cvxjko import _validate as check
from cvxjko._validate import Floats
from cvxjko.checks.l1_distance import l1_distance
from cvxjko.errors import InputError
from cvxjko.geometry.domain import Domain
from cvxjko.geometry.numerics.arrays import dot
from cvxjko.model.energies.base import Energy
from cvxjko.model.energies.internal import Entropy, Power
from cvxjko.model.energies.smooth import QuadraticPotential
from cvxjko.model.measure import Measure
from cvxjko.model.sampling import SPACINGS
from cvxjko.model.shapes import even_sunflower, sample_shape, sunflower

__all__ = [
    "Barenblatt",
    "GaussianStep",
    "HeatMode",
    "OrnsteinUhlenbeck",
    "gaussian_step",
    "l1_distance",
]


class HeatMode:
    """ρ ∝ 1 + amplitude · exp(−rate · t) cos(kπx) cos(lπy), with x and y scaled to [0, 1].

    It solves `Entropy()`, the heat equation with no flux through the walls, on the box `domain`
    of `bounds` = (xmin, ymin, xmax, ymax). `mode` is (k, l).

    >>> round(HeatMode().decay(0.3, tau=0.005), 4)
    0.4792
    """

    def __init__(
        self,
        mode: tuple[int, int] = (1, 0),
        amplitude: float = 0.8,
        bounds: ArrayLike = (-1, -1, 1, 1),
        mass: float = 1,
    ) -> None:
        waves = check.array(mode, "mode", (2,))
        if (waves < 0).any() or (waves % 1).any() or not waves.any():
            raise InputError(f"mode must be two whole numbers (k, l) ≥ 0, not both 0, not {mode}")
        self.mode = int(waves[0]), int(waves[1])
        self.amplitude = check.number(amplitude, "amplitude")
        if not 0 < abs(self.amplitude) <= 1:
            raise InputError(f"amplitude must be between −1 and 1, and not 0, not {amplitude}")
        self.domain = Domain.box(*check.array(bounds, "bounds", (4,)))
        self.mass = check.positive(mass, "mass")
        self.energy: Energy = Entropy()
        self._low, high = np.reshape(self.domain.bounds, (2, 2))
        self._size = high - self._low
        self._frequencies = np.pi * waves / self._size
        self.rate = float(self._frequencies @ self._frequencies)

    def decay(self, time: float, tau: float | None = None) -> float:
        """The factor by which the amplitude falls; with `tau`, that of backward Euler."""
        exponent = self.rate * _not_negative(time, "time")
        if tau is not None:
            per_step = self.rate * check.positive(tau, "tau")
            exponent *= math.log1p(per_step) / per_step
        return math.exp(-exponent)

    def density(self, points: ArrayLike, time: float = 0) -> Floats:
        """ρ at (K, 2) points."""
        points = check.array(points, "points", (None, 2))
        shape = 1 + self.amplitude * self.decay(time) * self._cosines(points)
        return np.where(self.domain.contains(points), shape * self.mass / self.domain.area, 0)

    def measure(self, count: int, time: float = 0) -> Measure:
        """A nearly square lattice of `count` points, with masses that follow the density."""
        points = sample_shape("box", count, bounds=self.domain.bounds).points
        masses = np.maximum(self.density(points, time), 1e-12 * self.mass / self.domain.area)
        return Measure(points, masses * (self.mass / masses.sum()))

    def measured_amplitude(self, measure: Measure) -> float:
        """The amplitude of this mode in a cloud, from its mean of the cosines."""
        check.instance(measure, "measure", Measure)
        mean = measure.masses @ self._cosines(measure.points) / measure.total_mass
        return float(mean * 2 ** np.count_nonzero(self.mode))

    def _cosines(self, points: Floats) -> Floats:
        return np.cos(self._frequencies * (points - self._low)).prod(axis=1)

    def __repr__(self) -> str:
        return (
            f"HeatMode(mode={self.mode}, amplitude={self.amplitude:g}, "
            f"bounds={self.domain.bounds}, mass={self.mass:g})"
        )


class Barenblatt:
    """The spreading of a point mass at the origin under `Power(m)`: ∂ρ/∂t = Δρ^m, for m > 1.

    It holds in any domain that contains the disk of `radius(time)`.

    >>> round(Barenblatt(2).radius(0.45), 3)
    1.463
    """

    def __init__(self, m: float = 2, mass: float = 1) -> None:
        self.m, self.mass = check.number(m, "m"), check.positive(mass, "mass")
        if self.m <= 1:
            raise InputError(f"m must be above 1, not {m}. For m = 1, use OrnsteinUhlenbeck")
        self.energy: Energy = Power(self.m)
        self._power = self.m / (self.m - 1)  # the mass beyond r is mass (1 − r²/R²) ** this

    def radius(self, time: float) -> float:
        """The radius of the support."""
        m, time = self.m, check.positive(time, "time")
        height = (self.mass / (4 * math.pi * m)) ** (1 / self._power)
        return math.sqrt(4 * m * self._power * height * time ** (1 / m))

    def density(self, points: ArrayLike, time: float) -> Floats:
        """ρ at (K, 2) points."""
        points, radius = check.array(points, "points", (None, 2)), self.radius(time)
        peak = self.mass * self._power / (math.pi * radius**2)
        return peak * np.maximum(1 - dot(points, points) / radius**2, 0) ** (1 / (self.m - 1))

    def second_moment(self, time: float) -> float:
        """∫ |x|² ρ."""
        return self.mass * self.radius(time) ** 2 / (self._power + 1)

    def measure(self, count: int, time: float, spacing: str = "mass") -> Measure:
        """`count` points on a sunflower spiral. `spacing` is as in `sample_density`."""
        radius, power = self.radius(time), self._power
        if check.choice(spacing, "spacing", SPACINGS) == "even":
            return even_sunflower(
                count, (0, 0), radius, self.mass, lambda r: 1 - (1 - (r / radius) ** 2) ** power
            )
        points = sunflower(
            count, (0, 0), lambda share: radius * np.sqrt(-np.expm1(np.log1p(-share) / self._power))
        )
        return Measure(points, np.full(count, self.mass / count))

    def jko_time(self, time: float, tau: float, steps: int = 1) -> float:
        """Exact JKO steps from the profile at `time` end on the profile at this time.

        A step is a dilation by 1 + s, where s (1 + s)^(2m − 1) = τ / (2 m t).
        """
        from scipy.optimize import brentq

        m, time, tau = self.m, check.positive(time, "time"), check.positive(tau, "tau")

        def excess(log_growth: float, log_push: float) -> float:
            return log_growth + (2 * m - 1) * math.log1p(math.exp(log_growth)) - log_push

        for _ in range(check.integer(steps, "steps", least=0)):
            push = math.log(tau / (2 * m * time))
            growth = math.exp(brentq(excess, min(push, 0) - 2 * m, push, (push,), xtol=1e-15))
            time *= (1 + growth) ** (2 * m)
        return time

    def __repr__(self) -> str:
        return f"Barenblatt(m={self.m:g}, mass={self.mass:g})"


class OrnsteinUhlenbeck:
    """A Gaussian under `Entropy() + QuadraticPotential(center, weight)`, in the whole plane.

    `mean` and `covariance`, a 2 × 2 matrix or one variance, are those at time 0. With `weight=0`
    it is the heat kernel. A domain must be wide enough for its walls not to matter.
    """

    def __init__(
        self,
        mean: ArrayLike = (0, 0),
        covariance: ArrayLike = 1,
        center: ArrayLike = (0, 0),
        weight: float = 0.5,
        mass: float = 1,
    ) -> None:
        self._mean, self._covariance = check.array(mean, "mean", (2,)), _covariance(covariance)
        self.center = check.array(center, "center", (2,))
        self.weight, self.mass = _not_negative(weight, "weight"), check.positive(mass, "mass")
        self.energy: Energy = (
            Entropy() + QuadraticPotential(center, weight) if self.weight else Entropy()
        )

    def mean(self, time: float) -> Floats:
        """The centre of mass."""
        fading = math.exp(-2 * self.weight * _not_negative(time, "time"))
        return self.center + fading * (self._mean - self.center)

    def covariance(self, time: float) -> Floats:
        """The 2 × 2 covariance, per unit mass."""
        exponent = 4 * self.weight * _not_negative(time, "time")
        gained = -math.expm1(-exponent) / (2 * self.weight) if self.weight else 2 * time
        return math.exp(-exponent) * self._covariance + gained * np.eye(2)

    def second_moment(self, time: float) -> float:
        """∫ |x − center|² ρ."""
        offset = self.mean(time) - self.center
        return self.mass * float(offset @ offset + np.trace(self.covariance(time)))

    def density(self, points: ArrayLike, time: float = 0) -> Floats:
        """ρ at (K, 2) points."""
        variances, axes = np.linalg.eigh(self.covariance(time))
        offsets = (check.array(points, "points", (None, 2)) - self.mean(time)) @ axes
        peak = self.mass / (2 * math.pi * math.sqrt(variances.prod()))
        return peak * np.exp(-dot(offsets, offsets / variances) / 2)

    def measure(self, count: int, time: float = 0) -> Measure:
        """`count` equal masses on a stretched sunflower spiral."""
        variances, axes = np.linalg.eigh(self.covariance(time))
        standard = sample_shape("gaussian", count, self.mass)
        root = axes * np.sqrt(variances) @ axes.T
        return Measure(self.mean(time) + standard.points @ root, standard.masses)

    def __repr__(self) -> str:
        return (
            f"OrnsteinUhlenbeck(mean={self._mean.tolist()}, "
            f"covariance={self._covariance.tolist()}, center={self.center.tolist()}, "
            f"weight={self.weight:g}, mass={self.mass:g})"
        )


@dataclass(frozen=True, eq=False)
class GaussianStep:
    """The Gaussian that a step ends on, and the optimal value, comparable to `Solution.value`."""

    mean: Floats
    covariance: Floats
    value: float


def gaussian_step(
    mean: ArrayLike,
    covariance: ArrayLike,
    tau: float,
    center: ArrayLike = (0, 0),
    weight: float = 0,
    mass: float = 1,
) -> GaussianStep:
    """The exact JKO step of a Gaussian under `Entropy() + QuadraticPotential(center, weight)`.

    The arguments are as in `OrnsteinUhlenbeck`; `weight=0` leaves the entropy alone.
    """
    start = OrnsteinUhlenbeck(mean, covariance, center, weight, mass)
    tau, weight, mass = check.positive(tau, "tau"), start.weight, start.mass
    variances, axes = np.linalg.eigh(start.covariance(0))
    # The optimal map is affine, and stretches each principal axis on its own.
    contraction, before = 1 + 2 * weight * tau, np.sqrt(variances)
    after = (before + np.sqrt(variances + 4 * tau * contraction)) / (2 * contraction)
    offset = (start.mean(0) - start.center) / contraction
    moved = (contraction - 1) ** 2 * offset @ offset + (after - before) @ (after - before)
    potential = weight * (offset @ offset + after @ after)
    entropy = math.log(mass / (2 * math.pi * math.e * after.prod()))
    value = mass * float(moved / (2 * tau) + potential + entropy)
    return GaussianStep(start.center + offset, axes * after**2 @ axes.T, value)


def _not_negative(value: float, name: str) -> float:
    if check.number(value, name) < 0:
        raise InputError(f"{name} must not be negative, not {value}")
    return float(value)


def _covariance(value: ArrayLike) -> Floats:
    if np.isscalar(value):
        return check.positive(value, "covariance") * np.eye(2)
    matrix = check.array(value, "covariance", (2, 2))
    lopsided = abs(matrix[0, 1] - matrix[1, 0]) > 1e-12 * np.abs(matrix).max()
    if lopsided or np.linalg.eigvalsh(matrix)[0] <= 0:
        raise InputError(f"covariance must be symmetric and positive definite: {matrix.tolist()}")
    return matrix
