"""What a flow takes explicitly: its drift, and the terms that are not convex."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.spatial import KDTree

from cvxjko._validate import Floats
from cvxjko.errors import InputError
from cvxjko.geometry.domain import AXES
from cvxjko.geometry.numerics.arrays import norm
from cvxjko.geometry.spaces import Space
from cvxjko.model.energies.base import Energy, internal_terms, least_cap
from cvxjko.model.energies.explicit import (
    ExplicitTerm,
    FieldForce,
    PairForce,
    WalkingForce,
    force_of,
)
from cvxjko.model.formula import Formula
from cvxjko.model.measure import Measure
from cvxjko.model.periodicity import broken_axis
from cvxjko.model.pointwise import Pointwise

Drift = Callable[[Floats, float], ArrayLike] | Sequence[str]
_DRIFT_ERROR = 1e-5  # of a step's moves
_MOST_HALVINGS = 8
_LOOKS = 1000  # at the drift, over the whole time of a simulation


def checked_drift(drift: Any, dimension: int) -> Drift | None:
    """A function, or a formula for each axis, in which a number stands for itself."""
    if drift is None or callable(drift):
        return drift
    is_list = isinstance(drift, list | tuple | np.ndarray) and np.iterable(drift)
    parts = list(drift) if is_list else [drift] * (dimension == 1)
    texts = [str(part) for part in parts if isinstance(part, str | int | float | np.number)]
    if len(parts) != dimension or len(texts) != dimension:
        wanted = (
            'one formula in x and t such as ["-x"]',
            'two formulas in x, y and t such as ["-y", "x"]',
            'three formulas in x, y, z and t such as ["-y", "x", "0"]',
        )[dimension - 1]
        raise InputError(
            f"drift must be a function of (points, time), or {wanted}, not {drift!r:.60}"
        )
    _as_function(texts)
    return tuple(texts)


def _as_function(drift: Drift) -> Callable[[Floats, float], ArrayLike]:
    if callable(drift):
        return drift
    formulas = [Formula(text, (*AXES[: len(drift)], "t"), comparisons=True) for text in drift]
    return lambda points, time: np.stack([each.value(*points.T, time) for each in formulas], axis=1)


class Forcing:
    """`convex` is the rest of the energy, which each step minimizes."""

    def __init__(self, energy: Energy, drift: Drift | None, space: Space) -> None:
        self._space, self._walls, terms = space, space.walls, energy.terms
        explicit = [term for term in terms if isinstance(term, ExplicitTerm)]
        self.convex = Energy(t for t in terms if t not in explicit) if explicit else energy
        self.internal_terms = internal_terms(energy)
        self.has_pressure = bool(self.internal_terms)
        self.cap = least_cap(self.internal_terms)
        forces = [force_of(term, self._walls) for term in explicit]
        self._pairs = [force for force in forces if isinstance(force, PairForce)]
        self._fields = [force for force in forces if isinstance(force, FieldForce)]
        self._walks = [force for force in forces if isinstance(force, WalkingForce)]
        self.terms, self.has_drift = terms, drift is not None
        self._drift = None
        if drift is not None:
            self._drift = Pointwise(_as_function(drift), "drift(points, time)", (space.dimension,))

    def __bool__(self) -> bool:
        return bool(self._pairs or self._fields or self._walks or self._drift)

    def energy(self, measure: Measure) -> float:
        total = 0.0
        for force in (*self._fields, *self._walks, *self._pairs) if len(measure) else ():
            total += force.energy(measure.points, measure.masses)
            if not np.isfinite(total):
                raise InputError(f"the energy of {force.term} is not finite at the particles")
        return total

    def velocities(self, points: Floats, masses: Floats, tau: float) -> tuple[Floats, float]:
        """Those of the terms, and their stiffness: how fast they change from place to place."""
        outer, inner = self._outer(points, masses), np.zeros_like(points)
        # With no pressure to hold them apart particles meet, and must not overshoot as they do.
        settling = 0 if self.has_pressure else tau * len(self._pairs)
        for force in self._pairs:
            inner += _finite(force.velocities(points, masses, tau, settling), force.term, points)
        rates = self._outer_rates(points, masses, outer) + _neighbour_rates(points, inner)
        # A close pair, or one particle on a kink, does not make a whole flow stiff.
        stiffness = np.quantile(rates, 0.95, weights=masses, method="inverted_cdf")
        walking = sum(force.velocities(points, masses, tau, 0) for force in self._walks)
        return outer + inner + walking, float(stiffness)

    def drifted(self, points: Floats, start: float, end: float) -> Floats:
        """The moves that the drift alone makes between two times, as if there were no walls.

        It is the classical Runge-Kutta method, with its substeps halved until they agree. A drift
        that is not smooth converges slowly, so less is asked of each halving.
        """
        if self._drift is None:
            return np.zeros_like(points)
        moves = self._runge_kutta(points, start, end, 1)
        for count in (2**halvings for halvings in range(1, _MOST_HALVINGS + 1)):
            coarse, moves = moves, self._runge_kutta(points, start, end, count)
            if np.linalg.norm(moves - coarse) <= _DRIFT_ERROR * count**2 * np.linalg.norm(moves):
                break
        return moves

    def turning_times(self, points: Floats, end: float) -> Floats:
        """Times up to `end` between which the drift at some points changes by under half its most.

        A step that spans a brief pulse would not see it at all.
        """
        times = np.linspace(0, end, _LOOKS + 1)
        if self._drift is None:
            return times[:0]
        velocities = np.array([self._drift_at(points, 0 * points, time) for time in times])
        fastest = np.linalg.norm(velocities, axis=(1, 2)).max()
        changes = 2 * np.linalg.norm(np.diff(velocities, axis=0), axis=(1, 2)) / (fastest or 1)
        passes = np.diff(np.floor(np.r_[0, np.cumsum(changes)])) > 0
        return np.union1d(times[1:][passes], times[:-1][changes > 0.5])

    def seam_of_drift(self, time: float) -> str | None:
        """An axis along which the box wraps round, and the drift then jumps."""
        if (drift := self._drift) is None or not self._walls.is_periodic:
            return None
        mixture = np.sqrt([1, 2, 3][: self._walls.dimension])  # so that no components cancel
        return broken_axis(
            lambda points: drift(points, time) @ mixture, self._walls, self._walls.origin
        )

    def _runge_kutta(self, points: Floats, start: float, end: float, count: int) -> Floats:
        moves, length = np.zeros_like(points), (end - start) / count
        for time in start + length * np.arange(count):
            first = self._drift_at(points, moves, time)
            second = self._drift_at(points, moves + length / 2 * first, time + length / 2)
            third = self._drift_at(points, moves + length / 2 * second, time + length / 2)
            fourth = self._drift_at(points, moves + length * third, time + length)
            moves = moves + length / 6 * (first + 2 * second + 2 * third + fourth)
        return moves

    def _drift_at(self, points: Floats, moves: Floats, time: float) -> Floats:
        """The drift need not be defined beyond the walls, so it is asked where the moves stop."""
        assert self._drift is not None
        places = self._space.stopped(points, moves) if moves.any() else points
        places = self._walls.wrapped(places)
        return _finite(self._drift(places.copy(), float(time)), "the drift", places).copy()

    def _outer(self, points: Floats, masses: Floats) -> Floats:
        total = np.zeros_like(points)
        for force in self._fields:
            total += _finite(force.velocities(points, masses, 0, 0), force.term, points)
        return total

    def _outer_rates(self, points: Floats, masses: Floats, here: Floats) -> Floats:
        """The norm of the velocity's Jacobian, by differences toward the middle of the domain."""
        if not self._fields:
            return np.zeros(len(points))
        steps = np.copysign(1e-6 * self._walls.radius, self._walls.origin - points)
        columns = [
            self._outer(points + steps * axis, masses) - here for axis in np.eye(points.shape[1])
        ]
        return np.linalg.norm(np.stack(columns, axis=2) / steps[:, None], 2, axis=(1, 2))


def _neighbour_rates(points: Floats, velocities: Floats) -> Floats:
    if len(points) == 1 or not velocities.any():
        return np.zeros(len(points))
    distances, near = KDTree(points).query(points, k=range(2, min(len(points), 5) + 1))
    return norm(velocities[near] - velocities[:, None]).sum(axis=1) / distances.sum(axis=1)


def _finite(velocities: Floats, source: object, points: Floats) -> Floats:
    if not (finite := np.isfinite(velocities).all(axis=1)).all():
        place = tuple(points[finite.argmin()].tolist())
        raise InputError(f"{source} gives a velocity that is not finite at {place}")
    return velocities
