"""The force of an interaction: sums over all pairs, in blocks."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from cvxjko._validate import Bools, Floats
from cvxjko.geometry.numerics.arrays import ball_volume, dot
from cvxjko.geometry.walls import Walls
from cvxjko.model.energies.forces import Curvature, Force, Function, has_kink
from cvxjko.model.periodicity import require_periodic_kernel

_BLOCK = 2**15  # pairs at a time: few enough to stay in the cache, so that memory is O(N)
_KEPT = 2**26  # entries of a Hessian that are kept. A larger one is found again for each product
_NUDGE = 1e-6  # of a distance, to take differences over


class RadialKernel(NamedTuple):
    """W, and W′(r)/r, as functions of r². Differences z come with their axis first: (d, …)."""

    value: Function
    rate: Function

    def both_ways(self, z: Floats) -> Floats:
        """W(z) + W(−z)."""
        return 2 * self.value(_products(z, z))

    def forces(self, z: Floats, most: float) -> Floats:
        """The gradient of that, but at `most` times |z|."""
        rates = 2 * self.rate(_products(z, z))
        return (rates if most == np.inf else np.clip(rates, -most, most)) * z

    def curvatures(self, z: Floats) -> Floats:
        """Its Hessian, of shape (d, d, …)."""
        squares = _products(z, z)
        rates = 2 * self.rate(squares)
        bends = (2 * self.rate(squares * (1 + 2 * _NUDGE)) - rates) / (_NUDGE * squares)
        found = (bends * z)[:, None] * z
        for axis in range(len(z)):
            found[axis, axis] += rates
        return found


class VectorKernel(NamedTuple):
    """W and its gradient, as functions of (K, d) differences. It need not be even."""

    value: Function
    gradient: Function

    def both_ways(self, z: Floats) -> Floats:
        listed = z.reshape(len(z), -1).T.copy()
        return (self.value(listed) + self.value(-listed)).reshape(z.shape[1:])

    def forces(self, z: Floats, most: float) -> Floats:
        listed = z.reshape(len(z), -1).T.copy()
        forces = (self.gradient(listed) - self.gradient(-listed)).T.reshape(z.shape)
        if most == np.inf:
            return forces
        return forces / np.maximum(np.sqrt(_products(forces, forces) / _products(z, z)) / most, 1)

    def curvatures(self, z: Floats) -> Floats:
        here, steps = self.forces(z, np.inf), 100 * _NUDGE * np.sqrt(_products(z, z))
        moved = (z + np.multiply.outer(axis, steps) for axis in np.eye(len(z)))
        found = np.stack([self.forces(each, np.inf) - here for each in moved]) / steps
        return (found + found.swapaxes(0, 1)) / 2


def _products(a: Floats, b: Floats) -> Floats:
    return dot(np.moveaxis(a, 0, -1), np.moveaxis(b, 0, -1))


class PairForce(Force):
    """A sum over all pairs, each taken once; in a periodic box, to the nearest image."""

    def __init__(self, term: Any, kernel: RadialKernel | VectorKernel, walls: Walls) -> None:
        super().__init__(term)
        self._kernel, self._walls = kernel, walls
        require_periodic_kernel(term, lambda z: kernel.both_ways(z.T), walls)

    def energy(self, points: Floats, masses: Floats) -> float:
        with np.errstate(all="ignore"):
            alone = self._kernel.both_ways(np.zeros((points.shape[1], 1)))[0] / 2
            total = alone * (masses @ masses) if np.isfinite(alone) else 0.0
            for own, others, z, counted in _blocks(points, self._walls):
                values = _masked(self._kernel.both_ways(z), counted)
                total += masses[own] @ values @ masses[others]
        return self.term.weight * float(total)

    def velocities(self, points: Floats, masses: Floats, tau: float, settling: float) -> Floats:
        # A pair that is nearly at a singularity of W moves by twice its distance at most.
        most = 1 / (tau * masses.max() * abs(self.term.weight) + 1e-300) if tau else np.inf
        with np.errstate(all="ignore"):
            excess = (
                2 * settling * self._attraction(points, masses, most) if settling else np.zeros(1)
            )
            brakes = np.maximum(excess, 1) if excess.max() > 1 else None
            velocities = np.zeros(points.shape[::-1])
            for own, others, z, counted in _blocks(points, self._walls):
                for axis, forces in zip(velocities, self._kernel.forces(z, most), strict=True):
                    forces = _masked(forces, counted)
                    if brakes is not None:  # the same on both, which keeps the centre of mass
                        forces /= np.maximum(brakes[own, None], brakes[others])
                    axis[own] -= forces @ masses[others]
                    axis[others] += masses[own] @ forces
        return self.term.weight * velocities.T

    def pull(self, distance: float) -> float:
        """How much the energy of two unit masses gains as their distance grows by the factor e.

        For the kernel w log r, it is 2w at any distance.
        """
        z = np.outer(np.eye(self._walls.dimension)[0], [distance, np.e * distance])
        with np.errstate(all="ignore"):
            return self.term.weight * float(np.diff(self._kernel.both_ways(z))[0])

    def is_smooth(self, has_pressure: bool) -> bool:
        """At distance 0 it need not be, if a pressure or a repulsion keeps particles apart."""
        walls = self._walls
        halves = np.ptp(walls.corners, axis=0) * np.where(walls.periodic, 0.5, 1)

        def slopes(z: Floats) -> Floats:
            return self._kernel.forces(z.T, np.inf).T

        if has_kink(slopes, 0 * halves, halves, hole=0.02 * walls.radius):
            return False
        near, nearer = (self.pull(share * walls.radius) for share in (1e-3, 1e-4))
        return has_pressure or not nearer > max(near / 80, 0)  # where smooth, it goes as r²

    def curvature(self, points: Floats, masses: Floats) -> Curvature:
        weight, d = self.term.weight, points.shape[1]

        def tables() -> Iterator[tuple[slice, slice, Floats]]:
            for own, others, z, counted in _blocks(points, self._walls):
                with np.errstate(all="ignore"):
                    found = self._kernel.curvatures(z)
                found[..., : len(counted)] *= counted
                yield own, others, found

        kept = list(tables()) if points.size**2 <= 2 * _KEPT else None
        blocks = np.zeros((d, d, len(points)))
        for own, others, table in kept or tables():
            blocks[:, :, own] += table @ masses[others]
            blocks[:, :, others] += masses[own] @ table

        def coupling(moves: Floats) -> Floats:
            loads, total = np.ascontiguousarray(masses * moves.T), np.zeros((d, len(points)))
            for own, others, table in kept or tables():
                total[:, own] += (table @ loads[:, others, None]).sum(axis=1)[..., 0]
                total[:, others] += (loads[:, None, own] @ table).sum(axis=1)[:, 0]
            return (-weight * masses * total).T

        return Curvature((weight * masses * blocks).T, coupling)

    def steepness(self, points: Floats, masses: Floats) -> Floats:
        """The most by which each particle's velocity can change as the others move by a unit."""
        totals = np.zeros(len(points))
        for own, others, z, counted in _blocks(points, self._walls):
            with np.errstate(all="ignore"):
                sizes = _masked(
                    np.sqrt((self._kernel.curvatures(z) ** 2).sum(axis=(0, 1))), counted
                )
            totals[own] += sizes @ masses[others]
            totals[others] += masses[own] @ sizes
        return abs(self.term.weight) * totals

    def core(self, radius: float) -> float:
        """∫ |W − its value at a `radius`| within that. Particles that are further apart miss it."""
        d, shares = self._walls.dimension, np.geomspace(1e-6, 1, 200)
        with np.errstate(all="ignore"):
            values = self._kernel.both_ways(np.outer(np.eye(d)[0], radius * shares))
        shells = d * ball_volume(d) * (radius * shares) ** d * np.log(shares[1] / shares[0])
        return abs(self.term.weight) * float(np.nansum(np.abs(values - values[-1]) * shells))

    def alternating_rates(self, offsets: Floats, masses: Floats) -> Floats:
        """How fast each particle is driven back if it moves against its neighbours.

        Those are at (N, K, d) `offsets`, and have (N, K) `masses`.
        """
        with np.errstate(all="ignore"):
            found = self._kernel.curvatures(np.moveaxis(offsets, 2, 0)) * masses
        blocks = np.nan_to_num(found, posinf=0, neginf=0).sum(axis=3).T
        return 2 * np.abs(self.term.weight * np.linalg.eigvalsh(blocks)).max(axis=1)

    def _attraction(self, points: Floats, masses: Floats, most: float) -> Floats:
        """The rate at which each particle nears the weighted mean of those that attract it."""
        totals = np.zeros(len(points))
        for own, others, z, counted in _blocks(points, self._walls):
            rates = self.term.weight * _products(self._kernel.forces(z, most), z) / _products(z, z)
            rates = _masked(np.maximum(rates, 0), counted)
            totals[own] += rates @ masses[others]
            totals[others] += masses[own] @ rates
        return totals


def _blocks(points: Floats, walls: Walls) -> Iterator[tuple[slice, slice, Floats, Bools]]:
    """Some rows, the rows from the first of them on, the (d, …) differences, and which of the pairs
    in the leading square count.
    """
    x, count, first = np.ascontiguousarray(points.T), len(points), 0
    while first < count:
        size = min(max(_BLOCK // (count - first), 1), count - first)
        own, others = slice(first, first + size), slice(first, None)
        z = x[:, own, None] - x[:, None, others]
        if count > 1:  # a user's function is never shown a particle's distance from itself
            z[:, np.arange(size), np.arange(size)] = x[:, :1] - x[:, 1:2]
        for axis in np.flatnonzero(walls.periodic):
            z[axis] -= walls.periods[axis] * np.round(z[axis] / walls.periods[axis])
        yield own, others, z, ~np.tri(size, dtype=bool)
        first += size


def _masked(values: Floats, counted: Bools) -> Floats:
    values[:, : len(counted)][~counted] = 0
    return values
