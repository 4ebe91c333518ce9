"""The start of a simulation: its particles at any count, and what those miss of its density."""

from __future__ import annotations

import itertools
from functools import cached_property
from typing import Any

import numpy as np
from scipy import fft

from cvxjko._validate import Floats
from cvxjko.geometry.numerics.arrays import dot
from cvxjko.geometry.spaces import Space
from cvxjko.model.cell_density import CellDensity
from cvxjko.model.measure import Measure
from cvxjko.model.sampling import evenly_spaced, tail_for
from cvxjko.model.survey import Samples, function_of, resolution_for, shape_of, surveyed

_TAIL = 5  # times that of a resampling, which is left out again and again
_THIN = 0.05  # of the typical density: no more is part of a tail
_ZOOMS = 8  # on the highest sample, by 4 each time
_POLE = 0.02  # a density that goes on growing as this power of the distance has a pole


class Start:
    """It is surveyed once for all the levels. Those of release 0.3 are not `is_latest`."""

    def __init__(
        self, density: Any, space: Space, mass: float | None, is_latest: bool = True
    ) -> None:
        self._function, whole = function_of(density, space)
        self._space, self._mass = space, whole if mass is None else mass
        self._is_latest, self._surveys = is_latest, dict[int, Samples]()

    def _survey(self, count: int) -> Samples:
        space = self._space
        if (key := resolution_for(count, space.dimension, is_smooth=False)) not in self._surveys:
            self._surveys[key] = surveyed(self._function, space.region, count, self._is_latest)
        return self._surveys[key]

    def particles(self, count: int) -> Measure:
        tail, samples = tail_for(count, self._space.dimension), self._survey(count)
        if self._is_latest:  # a density that is nowhere thin is covered whole, and so evenly
            weights = samples.weights
            thin = weights[weights < _THIN * (weights @ weights) / weights.sum()]
            tail = min(_TAIL * tail, thin.sum() / weights.sum())
        return evenly_spaced(self._function, self._space, samples, count, self._mass, tail)

    def misfit(self, found: CellDensity, mass: float, blur: float) -> float:
        """∫ |density − found| over the mass, once the difference has spread by the width `blur`."""
        centers, weights, pitch = self._survey(1)
        shape, d = shape_of(centers), len(pitch)
        inside = self._space.region.contains(centers).reshape(shape)
        # What is that much finer than the blur is gone, so blocks of samples will do.
        side = max(k for k in (1, 2, 4) if k == 1 or k * pitch.max() < blur / 2)
        blocks, within = (shape[0] // side, side) * d, tuple(range(1, 2 * d, 2))
        middles = centers.reshape(*blocks, d).mean(axis=within)
        shares = inside.reshape(blocks).sum(axis=within)
        difference = weights.reshape(blocks).sum(axis=within) / weights.sum()
        difference[shares > 0] -= (
            shares[shares > 0] * found(middles[shares > 0]) * pitch.prod() / mass
        )
        waves = np.indices(difference.shape).T * (np.pi * blur / (shape[0] * pitch))
        return float(
            np.abs(fft.idctn(fft.dctn(difference) * np.exp(-dot(waves, waves).T / 2))).sum()
        )

    @cached_property
    def pole(self) -> tuple[Floats, float]:
        """Where the density is highest; and if it has a pole there, about the share of the mass
        that lies too near it to be sampled.
        """
        (centers, weights, pitch), space = self._survey(1), self._space
        place, peaks = centers[weights.argmax()], [weights.max()]
        lattice = np.array(list(itertools.product(np.arange(-5, 6), repeat=len(pitch))))
        for zoom in range(1, _ZOOMS + 1):
            near = space.walls.wrapped(place + (lattice + 0.37 * (lattice != 0)) * pitch / 4**zoom)
            near = near[space.region.contains(near)]
            with np.errstate(all="ignore"):
                values = np.nan_to_num(
                    np.broadcast_to(np.ravel(self._function(near)), len(near)), posinf=0
                )
            place, peaks = near[values.argmax()], [*peaks, max(values.max(), peaks[-1])]
        power = np.log(peaks[-1] / peaks[_ZOOMS // 2]) / np.log(4) / (_ZOOMS // 2)
        if not power > _POLE:
            return place, 0.0
        tip = np.maximum(weights - weights.max() / 4**power, 0).sum() / weights.sum()
        return place, float(min(3 * tip / max(1 - power, 0.1), 1))
