"""A domain as the package works with it: about its own middle, and as half-planes."""

from __future__ import annotations

from functools import cached_property

import numpy as np

from cvxjko._validate import Floats, Ints


class Walls:
    """The sides of a convex ring: wall k is ⟨normals[k], y⟩ ≤ supports[k].

    Everything but `origin` is local, that is, measured from `origin`, so that a far-away domain
    loses no digits. No wall is nearer to `middle` than `clear_radius`.
    """

    def __init__(self, vertices: Floats) -> None:
        self.origin: Floats = (vertices.min(axis=0) + vertices.max(axis=0)) / 2
        self.corners: Floats = vertices - self.origin
        sides = np.roll(self.corners, -1, axis=0) - self.corners
        self.normals: Floats = sides[:, ::-1] * (1, -1) / np.hypot(*sides.T)[:, None]
        self.supports: Floats = np.einsum("ij,ij->i", self.normals, self.corners)
        self.radius = float(np.hypot(*self.corners.T).max())
        self.middle: Floats = self.corners.mean(axis=0)
        self.clear_radius = float((self.supports - self.normals @ self.middle).min())
        spokes = self.corners - self.middle
        angles = np.arctan2(spokes[:, 1], spokes[:, 0])
        self._order = np.argsort(angles)
        self._angles = angles[self._order]

    @cached_property
    def samples(self) -> Floats:
        """A thousand local points scattered over the domain, on which to test users' functions."""
        rng = np.random.default_rng(0)
        side = rng.integers(len(self.corners), size=1000)
        (along, outward) = rng.random((2, 1000, 1))
        rim = along * self.corners[side] + (1 - along) * self.corners[side - 1]
        return self.middle + np.sqrt(outward) * (rim - self.middle)

    def facing(self, local: Floats) -> tuple[Ints, Floats]:
        """The wall met on the way from the middle to each point, and how far past it that is."""
        rays = local - self.middle
        wall = self._order[np.searchsorted(self._angles, np.arctan2(rays[:, 1], rays[:, 0])) - 1]
        normals = self.normals.take(wall, axis=0)
        return wall, np.einsum("ij,ij->i", normals, local) - self.supports[wall]
