"""The pixels of a density that a step holds: those with mass, and a light ring around them."""

from __future__ import annotations

import numpy as np
from scipy import ndimage

from cvxjko._validate import Bools, Floats
from cvxjko.geometry.grid import pixels_of
from cvxjko.model.grid_density import GridDensity
from cvxjko.model.measure import Measure

_DUST = 1e-7  # of the heaviest pixel


def occupied_pixels(density: GridDensity, points: Floats) -> tuple[Bools, Measure, Measure | None]:
    """The pixels that hold mass, as their `points`, and as light points the empty ones beside them.

    Exact sharing leaves dust down to 1e-22 in emptied pixels. It is swept into the nearest
    pixel that is occupied, so no mass is lost.
    """
    masses, grid = density.masses, pixels_of(density.grid)
    occupied = masses > _DUST * masses.max()
    nearest = ndimage.distance_transform_edt(
        ~occupied, grid.pitch[::-1], return_distances=False, return_indices=True
    )
    swept = np.bincount(
        np.ravel_multi_index(tuple(nearest), grid.shape).ravel(), masses.ravel(), masses.size
    ).reshape(grid.shape)
    ring = ndimage.binary_dilation(occupied) & ~occupied & (grid.areas > 0)
    light = np.full(ring.sum(), _DUST * masses.max())
    measure = Measure(points[occupied], swept[occupied])
    return occupied, measure, Measure(points[ring], light) if ring.any() else None
