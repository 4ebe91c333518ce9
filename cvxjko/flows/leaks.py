"""Diffusion over a barrier that is so high that no particle lies on it.

Every level may then come to rest in the well where it began, and all agree. But by Kramers's law
the true flow leaks at a rate of about V″ exp(−barrier / D), until it has Gibbs's density.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components, dijkstra

from cvxjko._validate import Floats
from cvxjko.geometry.numerics.arrays import dot
from cvxjko.geometry.spaces import Space
from cvxjko.model.measure import Measure

_NODES = 2**15
_RIM = 6  # of a well, in units of D above its bottom. Particles cover what is lower
_MOST_WELLS = 8
_FOLLOWED = 0.02  # of a leak: a run that shows so much of it is judged by its levels


class Landscape:
    """A potential on a grid, from its `slopes`, in units of the `diffusion` D."""

    def __init__(self, space: Space, slopes: Callable[[Floats], Floats], diffusion: float) -> None:
        self._walls, self._diffusion, d = space.walls, diffusion, space.dimension
        (low, high), side = np.reshape(space.region.bounds, (2, -1)), round(_NODES ** (1 / d))
        pitch, places = (high - low) / side, np.indices([side] * d).reshape(d, -1).T
        inside = space.region.contains(low + (places + 0.5) * pitch)
        self._nodes = low + (places[inside] + 0.5) * pitch
        numbers = np.where(inside, np.cumsum(inside) - 1, -1).reshape([side] * d)
        edges = []
        for axis, move in enumerate(np.diag(pitch)):
            nexts = np.roll(numbers, -1, axis).ravel()[inside]
            wraps = self._walls.periodic[axis]
            starts = np.flatnonzero((nexts >= 0) & (wraps | (places[inside, axis] < side - 1)))
            edges += [(starts, nexts[starts], slopes(self._nodes[starts] + move / 2) @ move)]
        starts, ends, rises = map(np.concatenate, zip(*edges, strict=True))
        climbs = np.maximum(np.r_[rises, -rises] / diffusion, 1e-12)  # a zero would be no edge
        self._climbs = sparse.csr_array(
            (climbs, (np.r_[starts, ends], np.r_[ends, starts])), shape=(len(self._nodes),) * 2
        )

    def missed(self, halfway: Measure, end: Measure, time: float) -> float:
        """The L¹ distance, over the mass, by which wells that seem at rest should have leaked."""
        tree, count = self._walls.tree(self._nodes), len(self._nodes)
        before, masses = (
            np.bincount(tree.query(each.points)[1], each.masses, count) / each.total_mass
            for each in (halfway, end)
        )
        unvisited, total = masses.copy(), 0.0
        for _ in range(_MOST_WELLS):
            if unvisited.sum() < 0.01:
                break
            bottom = int(unvisited.argmax())
            climbs = dijkstra(self._climbs, indices=bottom)
            with np.errstate(invalid="ignore"):  # where no path leads
                heights = climbs - dijkstra(self._climbs.T, indices=bottom)
            low = np.flatnonzero(heights < _RIM)
            wells = connected_components(self._climbs[low][:, low])[1]
            own = wells[np.searchsorted(low, bottom)]
            gibbs = np.exp(np.maximum(heights[low].min() - heights[low], -600))
            rooms, held = np.bincount(wells, gibbs), np.bincount(wells, masses[low])
            barriers = np.full(len(rooms), np.inf)
            np.minimum.at(barriers, wells, climbs[low])

            inner = low[wells == own]
            offsets = self._walls.nearest_image(self._nodes[inner] - self._nodes[bottom])
            variance = np.average(dot(offsets, offsets), weights=gibbs[wells == own])
            exposure = time * self._diffusion / max(variance, 1e-300) * np.exp(-barriers)
            excess = np.maximum(held[own] - held * rooms[own] / rooms, 0)
            leak = excess @ np.minimum(exposure, rooms / (rooms + rooms[own]))
            total += leak * (abs(before[inner].sum() - held[own]) < _FOLLOWED * leak)
            unvisited[inner] = 0
        return float(2 * min(total, 1))
