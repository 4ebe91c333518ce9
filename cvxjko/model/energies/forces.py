"""The forces by which a flow takes a term: explicitly as velocities, or implicitly as a cost."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from cvxjko._validate import Floats
from cvxjko.errors import InputError
from cvxjko.geometry.numerics.arrays import dot, norm
from cvxjko.geometry.walls import Walls
from cvxjko.model.energies.particle_cost import ParticleCost
from cvxjko.model.periodicity import require_periodic_potential

Function = Callable[[Floats], Floats]
_SURVEYED = 4096  # places at which a kink is first sought
_SUSPECTS, _ZOOMS = 8, 6  # the most bent of them are magnified so many times, by 4 each time
_KINK = 1e-3  # of the typical slope: a bend that magnifying leaves so large is a jump


class Curvature(NamedTuple):
    """A Hessian: (N, d, d) diagonal `blocks`, and the product of the rest with (N, d) moves."""

    blocks: Floats
    coupling: Function | None = None


class Force:
    """Its methods take users' (N, d) points, and include the term's weight."""

    def __init__(self, term: Any) -> None:
        self.term = term

    def energy(self, points: Floats, masses: Floats) -> float:
        raise NotImplementedError

    def velocities(self, points: Floats, masses: Floats, tau: float, settling: float) -> Floats:
        """For a step of `tau`, which may be 0. Within `settling`, none is drawn past another."""
        raise NotImplementedError

    def is_smooth(self, has_pressure: bool) -> bool:
        """Whether it has a value wherever a step may end. Then it has a `curvature` too."""
        return False

    def curvature(self, points: Floats, masses: Floats) -> Curvature:
        raise NotImplementedError


class FieldForce(Force):
    def __init__(self, term: Any, value: Function, gradient: Function, *, walls: Walls) -> None:
        super().__init__(term)
        self._value, self._gradient, self._walls = value, gradient, walls
        require_periodic_potential(term, value, walls)

    def _slopes(self, points: Floats) -> Floats:
        return self.term.weight * self._gradient(self._walls.wrapped(points))

    def energy(self, points: Floats, masses: Floats) -> float:
        return self.term.weight * float(masses @ self._value(self._walls.wrapped(points)))

    def velocities(self, points: Floats, masses: Floats, tau: float, settling: float) -> Floats:
        return -self._slopes(points)

    def is_smooth(self, has_pressure: bool) -> bool:
        walls = self._walls
        halves = np.ptp(walls.corners, axis=0) * np.where(walls.periodic, 0.7, 0.499)
        return not has_kink(self._slopes, walls.origin, halves)

    def curvature(self, points: Floats, masses: Floats) -> Curvature:
        """By differences toward the middle of the domain."""
        steps = np.copysign(1e-5 * self._walls.radius, self._walls.origin - points)
        here, axes = self._slopes(points), np.eye(points.shape[1])
        columns = [self._slopes(points + steps * axis) - here for axis in axes]
        blocks = np.stack(columns, axis=2) / steps[:, None]
        return Curvature(masses[:, None, None] * (blocks + blocks.swapaxes(1, 2)) / 2)


class SemiconvexForce(Force):
    """That of a step's own smooth `cost`, which is a sum over the particles."""

    def __init__(self, cost: ParticleCost, walls: Walls) -> None:
        super().__init__(cost.term)
        self._cost, self._origin = cost, walls.origin

    def energy(self, points: Floats, masses: Floats) -> float:
        return self._cost.weight * self._cost.value(points - self._origin, masses)

    def velocities(self, points: Floats, masses: Floats, tau: float, settling: float) -> Floats:
        gradient = self._cost.gradient(points - self._origin, masses)
        return -self._cost.weight * gradient / masses[:, None]

    def is_smooth(self, has_pressure: bool) -> bool:
        return True

    def curvature(self, points: Floats, masses: Floats) -> Curvature:
        return Curvature(self._cost.weight * self._cost.hessian(points - self._origin, masses)[0])


class WalkingForce(Force):
    """Its speed is bounded, so no step is too long for it. It turns sharply at every corner."""

    def __init__(self, term: Any, value: Function, walk: Callable[[Floats, float], Floats]) -> None:
        super().__init__(term)
        self._value, self._walk = value, walk

    def energy(self, points: Floats, masses: Floats) -> float:
        return self.term.weight * float(masses @ self._value(points))

    def velocities(self, points: Floats, masses: Floats, tau: float, settling: float) -> Floats:
        return self._walk(points, tau)


def finite_velocities(velocities: Floats, source: object, points: Floats) -> Floats:
    if not (finite := np.isfinite(velocities).all(axis=1)).all():
        place = tuple(points[finite.argmin()].tolist())
        raise InputError(f"{source} gives a velocity that is not finite at {place}")
    return velocities


def has_kink(slopes: Function, middle: Floats, halves: Floats, hole: float = 0) -> bool:
    """Whether the slopes jump in a box, outside a `hole` of that radius about its middle.

    A smooth function looks straight when it is magnified, and a kink does not.
    """
    d = len(middle)

    def bends(centers: Floats, pitch: Floats, side: int) -> tuple[Floats, Floats, Floats]:
        """On a lattice about each centre: the places, the second differences, and the slopes."""
        lattice = np.array(list(itertools.product(np.arange(side) - (side - 1.1) / 2, repeat=d)))
        places = np.clip(centers[:, None] + lattice * pitch, pitch - halves, halves - pitch)
        shifts = np.r_[np.zeros((1, d)), np.diag(pitch), -np.diag(pitch)]
        with np.errstate(all="ignore"):
            found = slopes((middle + places[:, :, None] + shifts).reshape(-1, d))
            found = found.reshape(*places.shape[:2], -1, d)
            sizes = norm(found[:, :, 1 : d + 1] + found[:, :, d + 1 :] - 2 * found[:, :, :1])
        sizes = np.nan_to_num(sizes.max(axis=2), posinf=0) * (
            norm(places) > (hole and max(hole, 1.5 * norm(pitch)))
        )
        return places, sizes, np.nan_to_num(norm(found[:, :, 0]), posinf=0)

    side = round(_SURVEYED ** (1 / d))
    pitch = 2 * halves / side
    places, sizes, steepness = bends(np.zeros((1, d)), pitch, side)
    centers = places[
        0, np.argsort(-sizes[0] / (steepness[0] + steepness.mean() + 1e-300))[:_SUSPECTS]
    ]
    for _ in range(_ZOOMS if d > 1 else _ZOOMS // 2):
        places, sizes, nearby = bends(centers, pitch := pitch / 4, 9)
        centers = places[np.arange(len(places)), sizes.argmax(axis=1)]
    return bool((sizes.max(axis=1) > _KINK * (steepness.mean() + nearby.max(axis=1))).any())


class ForceCost(ParticleCost):
    """Smooth forces as a cost of a step's first particles, which have these `masses`.

    It need not be convex. `hessian` has the part that is, and `remainder` the rest. With
    `is_watched`, a mode that it makes grow matters, however small its seed.
    """

    def __init__(
        self, forces: Sequence[Force], masses: Floats, walls: Walls, is_watched: bool
    ) -> None:
        self.term, self.weight, self.is_watched = [force.term for force in forces], 1.0, is_watched
        self._forces, self._masses, self._walls = forces, masses, walls
        self._latest: dict[str, tuple[Floats, Any]] = {}

    def _at(self, positions: Floats, name: str, find: Callable[[Floats], Any]) -> Any:
        """Sums over pairs are dear, and a solver asks for each several times at one place."""
        own = positions[: len(self._masses)]
        if name not in self._latest or not _is_near(own, self._latest[name][0], self._walls):
            self._latest.pop(name, None)  # a curvature is large
            self._latest[name] = own.copy(), find(own + self._walls.origin)
        return self._latest[name][1]

    def value(self, positions: Floats, masses: Floats) -> float:
        def energy(points: Floats) -> float:
            total = sum(force.energy(points, self._masses) for force in self._forces)
            return total if np.isfinite(total) else np.inf

        return self._at(positions, "value", energy)

    def velocities(self, positions: Floats) -> Floats:
        def total(points: Floats) -> Any:
            return sum(
                finite_velocities(force.velocities(points, self._masses, 0, 0), force.term, points)
                for force in self._forces
            )

        return self._at(positions, "velocities", total)

    def gradient(self, positions: Floats, masses: Floats) -> Floats:
        return _padded(-self._masses[:, None] * self.velocities(positions), len(positions))

    def _split(self, points: Floats) -> tuple[Floats, Floats, list[Function]]:
        """The blocks' convex and concave parts, and the couplings."""
        parts = [force.curvature(points, self._masses) for force in self._forces]
        blocks = np.nan_to_num(np.sum([part.blocks for part in parts], axis=0), posinf=0, neginf=0)
        values, axes = np.linalg.eigh(blocks)
        convex = (axes * np.maximum(values, 0)[:, None]) @ axes.swapaxes(1, 2)
        return convex, blocks - convex, [part.coupling for part in parts if part.coupling]

    def hessian(self, positions: Floats, masses: Floats) -> tuple[Floats, None]:
        return _padded(self._at(positions, "curvature", self._split)[0], len(positions)), None

    def remainder(self, positions: Floats) -> Function:
        """The product of what `hessian` leaves out with flattened moves."""
        _, concave, couplings = self._at(positions, "curvature", self._split)

        def product(moves: Floats) -> Floats:
            own = moves.reshape(positions.shape)[: len(concave)]
            total = sum((each(own) for each in couplings), start=dot(concave, own[:, None]))
            return _padded(total, len(positions)).ravel()

        return product


def _padded(values: Floats, count: int) -> Floats:
    padded = np.zeros((count, *values.shape[1:]))
    padded[: len(values)] = values
    return padded


def _is_near(positions: Floats, others: Floats, walls: Walls) -> bool:
    return bool(np.abs(positions - others).max() <= 1e-14 * walls.radius)
