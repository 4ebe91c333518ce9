"""What an explicit term becomes in a flow: an energy of the particles, and their velocities."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np

from cvxjko._validate import Bools, Floats

Function = Callable[[Floats], Floats]
_BLOCK = 2**15  # pairs at a time: few enough to stay in the cache, so that memory is O(N)


class Force:
    """Its methods take users' (N, 2) points, and include the term's weight."""

    def __init__(self, term: Any) -> None:
        self.term = term

    def energy(self, points: Floats, masses: Floats) -> float:
        raise NotImplementedError

    def velocities(self, points: Floats, masses: Floats, tau: float, settling: float) -> Floats:
        """For a step of `tau`. Within `settling`, none is drawn past another."""
        raise NotImplementedError


class FieldForce(Force):
    def __init__(self, term: Any, value: Function, gradient: Function) -> None:
        super().__init__(term)
        self._value, self._gradient = value, gradient

    def energy(self, points: Floats, masses: Floats) -> float:
        return self.term.weight * float(masses @ self._value(points))

    def velocities(self, points: Floats, masses: Floats, tau: float, settling: float) -> Floats:
        return -self.term.weight * self._gradient(points)


class WalkingForce(Force):
    """Its speed is bounded, so no step is too long for it. It turns sharply at every corner."""

    def __init__(self, term: Any, value: Function, walk: Callable[[Floats, float], Floats]) -> None:
        super().__init__(term)
        self._value, self._walk = value, walk

    def energy(self, points: Floats, masses: Floats) -> float:
        return self.term.weight * float(masses @ self._value(points))

    def velocities(self, points: Floats, masses: Floats, tau: float, settling: float) -> Floats:
        return self._walk(points, tau)


class RadialKernel(NamedTuple):
    """W, and W′(r)/r, as functions of r²."""

    value: Function
    rate: Function

    def both_ways(self, x: Floats, y: Floats) -> Floats:
        """W(z) + W(−z)."""
        return 2 * self.value(x * x + y * y)

    def pulls(self, x: Floats, y: Floats, most: float) -> tuple[Floats, Floats]:
        """The gradient of that, but at `most` times |z|."""
        rates = np.clip(2 * self.rate(x * x + y * y), -most, most)
        return rates * x, rates * y


class VectorKernel(NamedTuple):
    """W and its gradient, as functions of (K, 2) differences. It need not be even."""

    value: Function
    gradient: Function

    def both_ways(self, x: Floats, y: Floats) -> Floats:
        z = np.stack([x.ravel(), y.ravel()], axis=1)
        return (self.value(z) + self.value(-z)).reshape(x.shape)

    def pulls(self, x: Floats, y: Floats, most: float) -> tuple[Floats, Floats]:
        z = np.stack([x.ravel(), y.ravel()], axis=1)
        across, up = (self.gradient(z) - self.gradient(-z)).T.reshape(2, *x.shape)
        excess = np.maximum(np.sqrt((across * across + up * up) / (x * x + y * y)) / most, 1)
        return across / excess, up / excess


class PairForce(Force):
    """A sum over all pairs, each taken once."""

    def __init__(self, term: Any, kernel: RadialKernel | VectorKernel) -> None:
        super().__init__(term)
        self._kernel = kernel

    def energy(self, points: Floats, masses: Floats) -> float:
        with np.errstate(all="ignore"):
            alone = self._kernel.both_ways(np.zeros(1), np.zeros(1))[0] / 2
            total = alone * (masses @ masses) if np.isfinite(alone) else 0.0
            for own, others, x, y, counted in _blocks(points):
                values = _masked(self._kernel.both_ways(x, y), counted)
                total += masses[own] @ values @ masses[others]
        return self.term.weight * float(total)

    def velocities(self, points: Floats, masses: Floats, tau: float, settling: float) -> Floats:
        # A pair that is nearly at a singularity of W moves by twice its distance at most.
        most = 1 / (tau * masses.max() * abs(self.term.weight) + 1e-300)
        with np.errstate(all="ignore"):
            excess = (
                2 * settling * self._attraction(points, masses, most) if settling else np.zeros(1)
            )
            brakes = np.maximum(excess, 1) if excess.max() > 1 else None
            velocities = np.zeros((2, len(points)))
            for own, others, x, y, counted in _blocks(points):
                for axis, pulls in zip(velocities, self._kernel.pulls(x, y, most), strict=True):
                    pulls = _masked(pulls, counted)
                    if brakes is not None:  # the same on both, which keeps the centre of mass
                        pulls /= np.maximum(brakes[own, None], brakes[others])
                    axis[own] -= pulls @ masses[others]
                    axis[others] += masses[own] @ pulls
        return self.term.weight * velocities.T

    def _attraction(self, points: Floats, masses: Floats, most: float) -> Floats:
        """The rate at which each particle nears the weighted mean of those that attract it."""
        totals = np.zeros(len(points))
        for own, others, x, y, counted in _blocks(points):
            across, up = self._kernel.pulls(x, y, most)
            rates = self.term.weight * (across * x + up * y) / (x * x + y * y)
            rates = _masked(np.maximum(rates, 0), counted)
            totals[own] += rates @ masses[others]
            totals[others] += masses[own] @ rates
        return totals


def _blocks(points: Floats) -> Iterator[tuple[slice, slice, Floats, Floats, Bools]]:
    """Some rows, the rows from the first of them on, the differences, and which of the pairs in
    the leading square count.
    """
    (x, y), first = np.ascontiguousarray(points.T), 0
    while first < len(x):
        size = min(max(_BLOCK // (len(x) - first), 1), len(x) - first)
        own, others = slice(first, first + size), slice(first, None)
        across, up = x[own, None] - x[others], y[own, None] - y[others]
        counted = ~np.tri(size, dtype=bool)
        if len(x) > 1:  # a user's function is never shown a particle's distance from itself
            index = np.arange(size)
            across[index, index], up[index, index] = x[0] - x[1], y[0] - y[1]
        yield own, others, across, up, counted
        first += size


def _masked(values: Floats, counted: Bools) -> Floats:
    values[:, : len(counted)][~counted] = 0
    return values
