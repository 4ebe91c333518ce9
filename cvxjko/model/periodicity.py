"""Whether the explicit forces of a flow wrap round with its periodic box."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from cvxjko._validate import Floats
from cvxjko.errors import InputError, notify
from cvxjko.geometry.domain import AXES
from cvxjko.geometry.walls import Walls

_LAYER = 0.01  # of a period: how far from the seam a function is compared with itself
_MISMATCH = 1e-3  # of its variation over the box


def broken_axis(
    function: Callable[[Floats], Floats], walls: Walls, center: Floats, layer: float = 0
) -> str | None:
    """An axis along which a function does not join up, in the box about `center`.

    It need not be periodic itself, if it is alike on the two faces, and within a `layer` of so
    much of a period about them.
    """
    samples = walls.samples
    with np.errstate(all="ignore"):
        values = function(samples + center)
        values = values[np.isfinite(values)]
        variation = np.abs(values - np.median(values)).mean() if len(values) else 0
        allowed = _MISMATCH * variation + 1e-12 * np.abs(values).max(initial=0)
        for axis in np.flatnonzero(walls.periodic):
            low, high, period = samples.copy(), samples.copy(), walls.periods[axis]
            low[:, axis] = 2 * layer * samples[:, axis] - period / 2
            high[:, axis] = low[:, axis] + period
            if not layer:  # just inside the two faces
                low[:, axis], high[:, axis] = period * np.array([-1, 1]) * (0.5 - 1e-9)
            if not np.abs(function(low + center) - function(high + center)).mean() <= allowed:
                return AXES[axis]
    return None


def require_periodic_potential(
    term: object, value: Callable[[Floats], Floats], walls: Walls
) -> None:
    if walls.is_periodic and (axis := broken_axis(value, walls, walls.origin)):
        raise InputError(
            f"{term} does not join up where the box wraps round in {axis}, so it is no potential "
            "there. Make it periodic, and give a constant force, such as a tilt, as the drift"
        )
    if walls.is_periodic and (axis := broken_axis(value, walls, walls.origin, _LAYER)):
        notify(
            f"{term} has a kink where the box wraps round in {axis}: it is taken as it is inside "
            "the box. Unless you mean that, make it periodic"
        )


def require_periodic_kernel(term: object, value: Callable[[Floats], Floats], walls: Walls) -> None:
    """Only the nearest image of each particle acts, so a kernel must not reach the next one."""
    if walls.is_periodic and (axis := broken_axis(value, walls, 0 * walls.origin, _LAYER)):
        half = walls.periods[AXES.index(axis)] / 2
        raise InputError(
            f"{term} still acts at half a period in {axis}, and only a particle's nearest image "
            f"counts. Use a kernel that has died away at the distance {half:g}, or one that is "
            "periodic, or a larger box"
        )
