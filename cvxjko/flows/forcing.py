"""What a flow takes outside its convex steps: its drift, and its forces."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from cvxjko._validate import Floats
from cvxjko.errors import InputError
from cvxjko.geometry.domain import AXES
from cvxjko.geometry.numerics.arrays import norm
from cvxjko.geometry.spaces import Space
from cvxjko.model.energies.base import (
    Energy,
    ParticleEnergy,
    force_in_place_of,
    internal_terms,
    least_cap,
)
from cvxjko.model.energies.explicit import ExplicitTerm, force_of
from cvxjko.model.energies.forces import (
    FieldForce,
    Force,
    ForceCost,
    WalkingForce,
    finite_velocities,
)
from cvxjko.model.energies.pair_forces import PairForce
from cvxjko.model.formula import Formula
from cvxjko.model.measure import Measure
from cvxjko.model.periodicity import broken_axis
from cvxjko.model.pointwise import Pointwise

Drift = Callable[[Floats, float], ArrayLike] | Sequence[str]
FORCES = ("explicit", "implicit")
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
    """An energy in three parts: the `convex` terms, which each step minimizes, the `implicit`
    forces, which act at its end, and the `explicit` ones, which act before it.

    A force with a kink has no value where a step may end, so it is always explicit.
    """

    def __init__(
        self, energy: Energy, drift: Drift | None, space: Space, forces: str = "explicit"
    ) -> None:
        self._space, self._walls, self.terms = space, space.walls, energy.terms
        self.internal_terms = internal_terms(energy)
        self.has_pressure, self.cap = bool(self.internal_terms), least_cap(self.internal_terms)
        self.implicit: list[Force] = []
        self.explicit: list[Force] = []
        convex = []
        for term in energy.terms:
            force = force_of(term, self._walls) if isinstance(term, ExplicitTerm) else None
            if forces == "implicit" and isinstance(term, ParticleEnergy):
                force = force_in_place_of(term, self._walls)
            if force is not None and forces == "implicit" and force.is_smooth(self.has_pressure):
                self.implicit.append(force)
            elif force is not None and isinstance(term, ExplicitTerm):
                self.explicit.append(force)
            else:
                convex.append(term)
        self.convex = energy if len(convex) == len(energy.terms) else Energy(convex)
        self.pairs = [f for f in self.implicit + self.explicit if isinstance(f, PairForce)]
        self._pairs = [force for force in self.explicit if isinstance(force, PairForce)]
        self._fields = [force for force in self.explicit if isinstance(force, FieldForce)]
        self._walks = [force for force in self.explicit if isinstance(force, WalkingForce)]
        self.has_drift, self._drift = drift is not None, None
        if drift is not None:
            self._drift = Pointwise(_as_function(drift), "drift(points, time)", (space.dimension,))
        self.has_explicit = self.has_drift or bool(self.explicit)

    def __bool__(self) -> bool:
        return self.has_explicit or bool(self.implicit)

    @property
    def amplifies(self) -> bool:
        """Whether two flows that start alike may part. A pressure with potentials alone never
        lets their L¹ distance grow.
        """
        return bool(self.pairs) or not self.has_pressure

    @cached_property
    def has_singular_attraction(self) -> bool:
        """As log r has. Its error lies in the peaks, which need all the particles they gather."""
        near, nearer = (
            sum(pair.pull(share * self._walls.radius) for pair in self.pairs)
            for share in (1e-4, 1e-8)
        )
        return nearer > max(near / 2, 0)

    def at_the_end(self, measure: Measure) -> ForceCost | None:
        """The implicit forces, as a cost of a step of these particles."""
        if not self.implicit:
            return None
        return ForceCost(self.implicit, measure.masses, self._walls, self.amplifies)

    def energy(self, measure: Measure) -> float:
        """That of the explicit forces."""
        total = 0.0
        for force in (*self._fields, *self._walks, *self._pairs) if len(measure) else ():
            total += force.energy(measure.points, measure.masses)
            if not np.isfinite(total):
                raise InputError(f"the energy of {force.term} is not finite at the particles")
        return total

    def velocities(self, points: Floats, masses: Floats, tau: float) -> tuple[Floats, float]:
        """The explicit forces', and their stiffness: how fast they change from place to place."""
        outer, inner, rates = (
            np.zeros_like(points),
            np.zeros_like(points),
            self._field_rates(points, masses),
        )
        for field in self._fields:
            outer += finite_velocities(field.velocities(points, masses, 0, 0), field.term, points)
        # With no pressure to hold them apart particles meet, and must not overshoot as they do.
        settling = 0 if self.has_pressure else tau * len(self._pairs)
        for pair in self._pairs:
            found = pair.velocities(points, masses, tau, settling)
            inner += finite_velocities(found, pair.term, points)
        if self._pairs and len(points) > 1:
            rates += self._neighbour_rates(points, masses, inner)
        # A close pair, or one particle on a kink, does not make a whole flow stiff.
        stiffness = np.quantile(rates, 0.95, weights=masses, method="inverted_cdf")
        walking = sum(force.velocities(points, masses, tau, 0) for force in self._walks)
        return outer + inner + walking, float(stiffness)

    def steepness(self, measure: Measure) -> float:
        """The most that the explicit forces' stiffness could be, however the particles moved."""
        points, masses = measure.points, measure.masses
        rates = self._field_rates(points, masses) + sum(
            p.steepness(points, masses) for p in self._pairs
        )
        return float(np.quantile(rates, 0.95, weights=masses, method="inverted_cdf"))

    def _field_rates(self, points: Floats, masses: Floats) -> Floats:
        if not self._fields:
            return np.zeros(len(points))
        blocks = np.sum([field.curvature(points, masses).blocks for field in self._fields], axis=0)
        return np.abs(np.linalg.eigvalsh(np.nan_to_num(blocks))).max(axis=1) / masses

    def _neighbour_rates(self, points: Floats, masses: Floats, velocities: Floats) -> Floats:
        """How fast the interactions' velocities change between neighbours: as they are now, and as
        they would if neighbours moved against each other, which a cloud at rest does not show.
        """
        d, ranks = points.shape[1], range(2, min(len(points), 5) + 1)
        distances, near = self._walls.tree(points).query(points, k=ranks)
        seen = norm(velocities[near] - velocities[:, None]).sum(axis=1) / distances.sum(axis=1)
        nearest = near[:, : 2 * d]
        offsets = self._walls.nearest_image(points[nearest] - points[:, None])
        hidden = sum(pair.alternating_rates(offsets, masses[nearest]) for pair in self._pairs)
        spacings = distances[:, : 2 * d].mean(axis=1)
        densities = np.minimum(masses / spacings**d, 0.9 * self.cap)
        diffusivities = sum(
            term.weight * densities * term.second_derivative(densities)
            for term in self.internal_terms
        )
        return np.fmax(seen, hidden - 4 * diffusivities / spacings**2)  # diffusion damps that mode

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

    def drift_length(self, measure: Measure, start: float, end: float) -> float:
        """About how far the drift would carry particles that felt it where these are."""
        if self._drift is None:
            return 0.0
        points, times = measure.points, np.linspace(start, end, 21)
        speeds = [norm(self._drift_at(points, 0 * points, time)) for time in times]
        return (end - start) * float(np.median(speeds @ measure.masses)) / measure.total_mass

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
        return finite_velocities(
            self._drift(places.copy(), float(time)), "the drift", places
        ).copy()
