"""Line segments, and the first of them that each of many moves meets."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import shapely

from cvxjko._validate import Floats, Ints
from cvxjko.geometry.numerics.plane import cross, dot, least_by, norm, rows

_BATCH = 2**21


class Segments:
    """From (K, 2, 2) `ends`. A segment of length zero is a point."""

    def __init__(self, ends: Floats) -> None:
        self.ends, self.start, self.side = ends, ends[:, 0], ends[:, 1] - ends[:, 0]
        self.lengths: Floats = norm(self.side)
        self.along: Floats = self.side / np.maximum(self.lengths, 1e-300)[:, None]
        self.right: Floats = self.along[:, ::-1] * (1, -1)
        self.tree = shapely.STRtree(shapely.linestrings(ends))

    @classmethod
    def of(cls, parts: Sequence[shapely.Geometry]) -> Segments:
        """Points, the pieces of lines, and the sides of polygons."""
        lines = [
            line
            for part in parts
            for line in (shapely.get_rings(part) if part.geom_type == "Polygon" else [part])
        ]
        chains = [shapely.get_coordinates(line) for line in lines]
        chains = [np.tile(chain, (2, 1)) if len(chain) == 1 else chain for chain in chains]
        pairs = [np.stack([chain[:-1], chain[1:]], axis=1) for chain in chains]
        return cls(np.concatenate([np.empty((0, 2, 2)), *pairs]))

    def __len__(self) -> int:
        return len(self.ends)

    def shares_nearest(self, points: Floats) -> Floats:
        """(P, K): how far along each segment its nearest point to each of the points is."""
        reach = dot(points[:, None] - self.start, self.along)
        return np.clip(reach / np.maximum(self.lengths, 1e-300), 0, 1)

    def first_met(self, points: Floats, moves: Floats) -> tuple[Floats, Ints]:
        """The share of each move that is made before it meets a segment, or inf; and which."""
        shares, met = np.full(len(points), np.inf), np.zeros(len(points), dtype=np.intp)
        for batch in np.array_split(np.arange(len(points)), 1 + len(points) * len(self) // _BATCH):
            paths = np.stack([points[batch], points[batch] + moves[batch]], axis=1)
            path, segment = self.tree.query(shapely.linestrings(paths))
            path = batch[path]
            move, point = rows(moves, path), rows(points, path)
            first, last = (rows(self.ends[:, k], segment) - point for k in (0, 1))
            # Two segments judge their shared end by the same number, so nothing slips between.
            before, after = cross(move, first), cross(move, last)
            crossed = np.flatnonzero(np.sign(before) != np.sign(after))
            share = cross(first, last)[crossed] / (after - before)[crossed]
            within = (share >= 0) & (share <= 1)
            crossed, share = crossed[within], share[within]
            if len(crossed):
                least = least_by(path[crossed], share)
                shares[path[crossed[least]]] = share[least]
                met[path[crossed[least]]] = segment[crossed[least]]
        return shares, met
