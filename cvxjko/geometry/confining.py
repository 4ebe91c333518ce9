"""Moves that stay inside a convex domain."""

from __future__ import annotations

import numpy as np

from cvxjko._validate import Floats
from cvxjko.geometry.numerics.plane import dot
from cvxjko.geometry.walls import Walls


def confined(walls: Walls, points: Floats, moves: Floats) -> Floats:
    """The moves from users' points, less what would take them over half way to a wall.

    Only the part across that wall is cut, and smoothly, so that points keep their order.
    """
    local, moves = points - walls.origin, moves.copy()
    rows = np.flatnonzero(walls.facing(local + 2 * moves)[1] > 0)
    for batch in np.array_split(rows, 1 + len(rows) * len(walls.normals) // 2**21):
        gaps = np.maximum(walls.supports - local[batch] @ walls.normals.T, 0)
        own, index = moves[batch], np.arange(len(batch))
        free = np.ones(gaps.shape, dtype=bool)
        for _ in range(2):  # a corner has two walls
            wall = (free * (own @ walls.normals.T) / (gaps + 1e-200)).argmax(axis=1)
            gap, toward = gaps[index, wall], dot(own, walls.normals[wall])
            allowed = np.where(toward > gap / 2, gap - gap**2 / (4 * toward + 1e-200), toward)
            own -= (toward - allowed)[:, None] * walls.normals[wall]
            free[index, wall] = False
        # Along a rounded rim, further walls may still be in the way.
        overshoot = ((own @ walls.normals.T) / (gaps + 1e-14 * walls.radius)).max(axis=1, initial=0)
        moves[batch] = own / np.where(overshoot < 1, 1, 2 * overshoot)[:, None]
    return moves
