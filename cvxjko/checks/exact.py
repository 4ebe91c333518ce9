"""Flows and steps that are known in closed form, to measure a solver against.

Each flow has the `energy` that it solves, its `density(points, time)`, and a cloud
`measure(count, time)` to start from.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike
from scipy import special

from cvxjko import _validate as check
from cvxjko._validate import Floats
from cvxjko.checks.l1_distance import l1_distance
from cvxjko.errors import InputError
from cvxjko.geometry.domain import Flags, box_of
from cvxjko.geometry.numerics.arrays import ball_volume, dot
from cvxjko.model.energies.base import Energy
from cvxjko.model.energies.internal import Entropy, Power
from cvxjko.model.energies.smooth import QuadraticPotential
from cvxjko.model.measure import Measure
from cvxjko.model.sampling import SPACINGS
from cvxjko.model.shapes import ball, even_ball, sample_shape

__all__ = [
    "Barenblatt",
    "GaussianStep",
    "HeatMode",
    "OrnsteinUhlenbeck",
    "gaussian_step",
    "l1_distance",
]
_SQUARE = (-1, -1, 1, 1)


class HeatMode:
    """A cosine that decays under the heat equation in a box.

    The density is proportional to 1 + amplitude · exp(−rate · t) cos(kπx) cos(lπy) …, with each
    axis scaled to [0, 1].

    Parameters
    ----------
    mode : tuple of int, default (1, 0)
        (k,), (k, l) or (k, l, n). Its length sets the dimension. Along a periodic axis it must be
        even.
    amplitude : float, default 0.8
        The amplitude at time 0.
    bounds : array_like, optional
        The box's least coordinates, and then its greatest. By default they are −1 and 1.
    mass : float, default 1
        The total mass.
    periodic : bool or sequence of bool, default False
        As in `Domain`.

    Attributes
    ----------
    energy : Entropy
        The energy whose flow it is.
    domain : Domain
        The box.
    rate : float
        The rate at which the amplitude decays.

    Examples
    --------
    >>> import cvxjko as jko
    >>> round(jko.exact.HeatMode().decay(0.3, tau=0.005), 4)
    0.4792
    """

    def __init__(
        self,
        mode: tuple[int, ...] = (1, 0),
        amplitude: float = 0.8,
        bounds: ArrayLike = _SQUARE,
        mass: float = 1,
        periodic: Flags = False,
    ) -> None:
        waves = check.position(mode, "mode")
        if (waves < 0).any() or (waves % 1).any() or not waves.any():
            raise InputError(
                f"mode must be a whole number ≥ 0 for each axis, not all 0, not {mode}"
            )
        self.mode, self.dimension = tuple(waves.astype(int).tolist()), len(waves)
        self.amplitude = check.number(amplitude, "amplitude")
        if not 0 < abs(self.amplitude) <= 1:
            raise InputError(f"amplitude must be between −1 and 1, and not 0, not {amplitude}")
        bounds = np.repeat([-1, 1], self.dimension) if bounds is _SQUARE else bounds
        self.domain = box_of(check.array(bounds, "bounds", (2 * self.dimension,)), periodic)
        if (waves % 2)[np.array(self.domain.periodic)].any():
            raise InputError(
                f"mode counts half waves, so along a periodic axis it must be even, not {mode}"
            )
        self.mass = check.positive(mass, "mass")
        self.energy: Energy = Entropy()
        self._low, high = np.reshape(self.domain.bounds, (2, -1))
        self._size = high - self._low
        self._frequencies = np.pi * waves / self._size
        self.rate = float(self._frequencies @ self._frequencies)

    def decay(self, time: float, tau: float | None = None) -> float:
        """The factor by which the amplitude has fallen.

        Parameters
        ----------
        time : float
            The time t.
        tau : float, optional
            With it, the factor is that of backward Euler steps of this length.

        Returns
        -------
        float
        """
        exponent = self.rate * _not_negative(time, "time")
        if tau is not None:
            per_step = self.rate * check.positive(tau, "tau")
            exponent *= math.log1p(per_step) / per_step
        return math.exp(-exponent)

    def density(self, points: ArrayLike, time: float = 0) -> Floats:
        """The density ρ.

        Parameters
        ----------
        points : array_like, shape (K, d)
            Where to evaluate.
        time : float, default 0
            The time t.

        Returns
        -------
        ndarray, shape (K,)
        """
        points = check.places(points, "points", self.dimension)
        shape = 1 + self.amplitude * self.decay(time) * self._cosines(points)
        return np.where(self.domain.contains(points), shape * self.mass / self.domain.area, 0)

    def measure(self, count: int, time: float = 0) -> Measure:
        """A nearly square lattice of particles, whose masses follow the density.

        Parameters
        ----------
        count : int
            The number of particles.
        time : float, default 0
            The time t.

        Returns
        -------
        Measure
        """
        points = sample_shape("box", count, bounds=self.domain.bounds).points
        masses = np.maximum(self.density(points, time), 1e-12 * self.mass / self.domain.area)
        return Measure(points, masses * (self.mass / masses.sum()))

    def measured_amplitude(self, measure: Measure) -> float:
        """The amplitude of this mode in a cloud, from its mean of the cosines.

        Parameters
        ----------
        measure : Measure
            The cloud.

        Returns
        -------
        float
        """
        check.instance(measure, "measure", Measure)
        mean = measure.masses @ self._cosines(measure.points) / measure.total_mass
        return float(mean * 2 ** np.count_nonzero(self.mode))

    def _cosines(self, points: Floats) -> Floats:
        return np.cos(self._frequencies * (points - self._low)).prod(axis=1)

    def __repr__(self) -> str:
        return (
            f"HeatMode(mode={self.mode}, amplitude={self.amplitude:g}, "
            f"bounds={self.domain.bounds}, mass={self.mass:g}"
            + (f", periodic={self.domain.periodic})" if any(self.domain.periodic) else ")")
        )


class Barenblatt:
    """The spreading of a point mass at the origin under `Power(m)`, for m > 1.

    It solves ∂ρ/∂t = Δρ^m in any domain that contains the ball of `radius(time)`.

    Parameters
    ----------
    m : float, default 2
        The exponent.
    mass : float, default 1
        The total mass.
    dimension : {1, 2, 3}, default 2
        The dimension of the space.

    Attributes
    ----------
    energy : Power
        The energy whose flow it is.

    Examples
    --------
    >>> import cvxjko as jko
    >>> round(jko.exact.Barenblatt(2).radius(0.45), 3)
    1.463
    """

    def __init__(self, m: float = 2, mass: float = 1, dimension: int = 2) -> None:
        self.dimension = check.dimension(dimension)
        self.m, self.mass = check.number(m, "m"), check.positive(mass, "mass")
        if self.m <= 1:
            raise InputError(f"m must be above 1, not {m}. For m = 1, use OrnsteinUhlenbeck")
        self.energy: Energy = Power(self.m)
        self._power = self.m / (self.m - 1)  # the density is (1 − r²/R²) ** (this − 1)
        self._slowness = dimension * (self.m - 1) + 2  # the radius grows as time ** (1 / this)
        # The integral of that density, for R = 1:
        self._volume = (
            ball_volume(dimension) * dimension / 2 * special.beta(dimension / 2, self._power)
        )

    def radius(self, time: float) -> float:
        """The radius of the support.

        Parameters
        ----------
        time : float
            The time t.

        Returns
        -------
        float
        """
        m, time = self.m, check.positive(time, "time")
        if self.dimension == 2:  # a stored run resumes only from a start that has the same bits
            height = (self.mass / (4 * math.pi * m)) ** (1 / self._power)
            return math.sqrt(4 * m * self._power * height * time ** (1 / m))
        pace, slowness = 2 * self._power * self._slowness * time, self._slowness
        return float(pace ** (1 / slowness) * (self.mass / self._volume) ** ((m - 1) / slowness))

    def density(self, points: ArrayLike, time: float) -> Floats:
        """The density ρ.

        Parameters
        ----------
        points : array_like, shape (K, d)
            Where to evaluate.
        time : float
            The time t.

        Returns
        -------
        ndarray, shape (K,)
        """
        points, radius = check.places(points, "points", self.dimension), self.radius(time)
        peak = self.mass / (self._volume * radius**self.dimension)
        return peak * np.maximum(1 - dot(points, points) / radius**2, 0) ** (1 / (self.m - 1))

    def second_moment(self, time: float) -> float:
        """The second moment, ∫ |x|² ρ.

        Parameters
        ----------
        time : float
            The time t.

        Returns
        -------
        float
        """
        return self.mass * self.radius(time) ** 2 / (2 * self._power / self.dimension + 1)

    def measure(self, count: int, time: float, spacing: str = "mass") -> Measure:
        """Particles that follow the density.

        Parameters
        ----------
        count : int
            The number of particles.
        time : float
            The time t.
        spacing : {"mass", "even"}, default "mass"
            Whether the particles have equal masses, or are evenly spaced. Even spacing resolves
            fronts and thin tails far better.

        Returns
        -------
        Measure
        """
        radius, power, d = self.radius(time), self._power, self.dimension

        def within(radii: Floats) -> Floats:
            squares = (radii / radius) ** 2
            return 1 - (1 - squares) ** power if d == 2 else special.betainc(d / 2, power, squares)

        def radius_of(shares: Floats) -> Floats:
            if d == 2:
                return radius * np.sqrt(-np.expm1(np.log1p(-shares) / power))
            return radius * np.sqrt(special.betaincinv(d / 2, power, shares))

        if check.choice(spacing, "spacing", SPACINGS) == "even":
            return even_ball(count, np.zeros(d), radius, self.mass, within)
        return Measure(ball(count, np.zeros(d), radius_of), np.full(count, self.mass / count))

    def jko_time(self, time: float, tau: float, steps: int = 1) -> float:
        """The time of the profile on which exact JKO steps end.

        A step is a dilation by 1 + s, where s (1 + s)^(k − 1) = τ / (k t) and k = d (m − 1) + 2.

        Parameters
        ----------
        time : float
            The time of the profile from which they start.
        tau : float
            The length τ of a step.
        steps : int, default 1
            The number of steps.

        Returns
        -------
        float
        """
        from scipy.optimize import brentq

        k, time, tau = self._slowness, check.positive(time, "time"), check.positive(tau, "tau")

        def excess(log_growth: float, log_push: float) -> float:
            return log_growth + (k - 1) * math.log1p(math.exp(log_growth)) - log_push

        for _ in range(check.integer(steps, "steps", least=0)):
            push = math.log(tau / (k * time))
            growth = math.exp(brentq(excess, min(push, 0) - k, push, (push,), xtol=1e-15))
            time *= (1 + growth) ** k
        return time

    def __repr__(self) -> str:
        dimension = "" if self.dimension == 2 else f", dimension={self.dimension}"
        return f"Barenblatt(m={self.m:g}, mass={self.mass:g}{dimension})"


class OrnsteinUhlenbeck:
    """A Gaussian under `Entropy() + QuadraticPotential(center, weight)`, with no walls.

    A flow's domain must be so wide that its walls do not matter.

    Parameters
    ----------
    mean : array_like, shape (d,), default (0, 0)
        The centre of mass at time 0. Its length sets the dimension.
    covariance : array_like, shape (d, d), or float, default 1
        The covariance at time 0. One number is the variance along every axis.
    center : array_like, shape (d,), optional
        By default the origin, in any dimension.
    weight : float, default 0.5
        The potential's weight. With 0, this is the heat kernel.
    mass : float, default 1
        The total mass.

    Attributes
    ----------
    energy : Energy
        The energy whose flow it is.

    Examples
    --------
    >>> import cvxjko as jko
    >>> jko.exact.OrnsteinUhlenbeck(mean=(1, 0)).mean(1).round(4)  # 1 / e
    array([0.3679, 0.    ])
    """

    def __init__(
        self,
        mean: ArrayLike = (0, 0),
        covariance: ArrayLike = 1,
        center: ArrayLike = (0, 0),
        weight: float = 0.5,
        mass: float = 1,
    ) -> None:
        self._mean = check.position(mean, "mean")
        self.dimension = len(self._mean)
        self._covariance = _covariance(covariance, self.dimension)
        self.center = check.position(center, "center", self.dimension)
        self.weight, self.mass = _not_negative(weight, "weight"), check.positive(mass, "mass")
        self.energy: Energy = (
            Entropy() + QuadraticPotential(center, weight) if self.weight else Entropy()
        )

    def mean(self, time: float) -> Floats:
        """The centre of mass.

        Parameters
        ----------
        time : float
            The time t.

        Returns
        -------
        ndarray, shape (d,)
        """
        fading = math.exp(-2 * self.weight * _not_negative(time, "time"))
        return self.center + fading * (self._mean - self.center)

    def covariance(self, time: float) -> Floats:
        """The covariance, per unit of mass.

        Parameters
        ----------
        time : float
            The time t.

        Returns
        -------
        ndarray, shape (d, d)
        """
        exponent = 4 * self.weight * _not_negative(time, "time")
        gained = -math.expm1(-exponent) / (2 * self.weight) if self.weight else 2 * time
        return math.exp(-exponent) * self._covariance + gained * np.eye(self.dimension)

    def second_moment(self, time: float) -> float:
        """The second moment, ∫ |x − center|² ρ.

        Parameters
        ----------
        time : float
            The time t.

        Returns
        -------
        float
        """
        offset = self.mean(time) - self.center
        return self.mass * float(offset @ offset + np.trace(self.covariance(time)))

    def density(self, points: ArrayLike, time: float = 0) -> Floats:
        """The density ρ.

        Parameters
        ----------
        points : array_like, shape (K, d)
            Where to evaluate.
        time : float, default 0
            The time t.

        Returns
        -------
        ndarray, shape (K,)
        """
        variances, axes = np.linalg.eigh(self.covariance(time))
        offsets = (check.places(points, "points", self.dimension) - self.mean(time)) @ axes
        peak = self.mass / math.sqrt((2 * math.pi * variances).prod())
        return peak * np.exp(-dot(offsets, offsets / variances) / 2)

    def measure(self, count: int, time: float = 0) -> Measure:
        """Particles of equal masses that follow the density.

        Parameters
        ----------
        count : int
            The number of particles.
        time : float, default 0
            The time t.

        Returns
        -------
        Measure
        """
        variances, axes = np.linalg.eigh(self.covariance(time))
        standard = sample_shape("gaussian", count, self.mass, center=0 * self._mean)
        stretch = axes * np.sqrt(variances) @ axes.T
        return Measure(self.mean(time) + standard.points @ stretch, standard.masses)

    def __repr__(self) -> str:
        return (
            f"OrnsteinUhlenbeck(mean={self._mean.tolist()}, "
            f"covariance={self._covariance.tolist()}, center={self.center.tolist()}, "
            f"weight={self.weight:g}, mass={self.mass:g})"
        )


@dataclass(frozen=True, eq=False)
class GaussianStep:
    """The Gaussian on which an exact JKO step ends, from `gaussian_step`.

    Attributes
    ----------
    mean : ndarray, shape (d,)
        Its centre of mass.
    covariance : ndarray, shape (d, d)
        Its covariance.
    value : float
        The step's optimal value, which is comparable to `Solution.value`.

    Examples
    --------
    >>> import cvxjko as jko
    >>> jko.exact.gaussian_step([3], 1, tau=1, weight=1).mean.round(9)  # 3 / (1 + 2τ)
    array([1.])
    """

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

    Parameters
    ----------
    mean : array_like, shape (d,)
        The centre of mass before the step.
    covariance : array_like, shape (d, d), or float
        The covariance before the step. One number is the variance along every axis.
    tau : float
        The length τ of a step.
    center : array_like, shape (d,), optional
        By default the origin, in any dimension.
    weight : float, default 0
        The potential's weight. With 0 there is only the entropy.
    mass : float, default 1
        The total mass.

    Returns
    -------
    GaussianStep

    Examples
    --------
    >>> import cvxjko as jko
    >>> jko.exact.gaussian_step([0], 1, tau=2).covariance.round(9)  # σ (σ − 1) = τ
    array([[4.]])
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
    entropy = math.log(mass / (math.sqrt(2 * math.pi * math.e) * after).prod())
    value = mass * float(moved / (2 * tau) + potential + entropy)
    return GaussianStep(start.center + offset, axes * after**2 @ axes.T, value)


def _not_negative(value: float, name: str) -> float:
    if check.number(value, name) < 0:
        raise InputError(f"{name} must not be negative, not {value}")
    return float(value)


def _covariance(value: ArrayLike, dimension: int) -> Floats:
    if np.isscalar(value):
        return check.positive(value, "covariance") * np.eye(dimension)
    matrix = check.array(value, "covariance", (dimension, dimension))
    lopsided = np.abs(matrix - matrix.T).max() > 1e-12 * np.abs(matrix).max()
    if lopsided or np.linalg.eigvalsh(matrix)[0] <= 0:
        raise InputError(f"covariance must be symmetric and positive definite: {matrix.tolist()}")
    return matrix
