"""The error of the finest of three levels, from their distances and the rate at which those fall.

A level's error has two parts. The *bias* has the same sign and place at every level, as when each
runs a little slow. The *noise* lies in other places each time, as at the jagged edge of a jam. The
distance between two levels is the difference of their biases, plus the sum of their noises. So a
level's distance from the pointwise median of all three, which is half its distances from the other
two less the distance between those, is

    for the coarsest:  its noise + its bias − the middle one's bias
    for the middle:    its noise
    for the finest:    its noise + the middle one's bias − its own.

If both parts go as the spacing to one power, the *order*, that gives the order and the two parts.
But coarse levels are erratic, and may fall quickly by luck. So the error is never taken to be less
than their distances give at a cautious order.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from cvxjko._validate import Floats

_ORDERS = np.linspace(0.3, 2, 171)  # the scheme has no higher one
# The cautious order is a usual one, moved by a share of the way to that which is observed.
_USUAL_ORDER, _TRUST = 1.1, 0.4
_ALIKE = 0.6  # the share of a finer level's error that a coarser one usually has too


class Extrapolation(NamedTuple):
    """`likely` is the error at the cautious order. A far lower order is more often chance than
    not, so it counts against a claim, but should not send the next level far.
    """

    error: float
    order: float
    likely: float


def extrapolated(table: Floats, finenesses: Sequence[float]) -> Extrapolation:
    """From the 3 × 3 distances, and the levels' reciprocal spacings. The finest comes first."""
    fine, middle, coarse = np.maximum(table.sum(axis=1) - table.sum() / 4, 0)
    finer, coarser = ((finenesses[1] / finenesses[k]) ** _ORDERS for k in (0, 2))
    biases = np.maximum(fine - middle * finer, 0) / (1 - finer)
    # The order at which the coarsest would be as far off as it is.
    best = int(np.abs(middle * coarser + biases * (coarser - 1) - coarse).argmin())
    noise = min(middle * finer[best], fine)
    cautious = _USUAL_ORDER + _TRUST * (_ORDERS[best] - _USUAL_ORDER)
    falls = (np.array(finenesses[1:]) / finenesses[0]) ** cautious
    least = (table[0, 1:] * falls / (1 - _ALIKE * falls)).max()
    error = max(noise + biases[best] * finer[best], least)
    return Extrapolation(float(error), float(_ORDERS[best]), float(least))
