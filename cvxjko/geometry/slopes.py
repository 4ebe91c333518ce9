"""A density that is a plane on each cell."""

from __future__ import annotations

import numpy as np

from cvxjko._validate import Floats
from cvxjko.geometry.diagram import Diagram
from cvxjko.geometry.numerics.plane import dot, rows, sum_by


def limited_slopes(diagram: Diagram, means: Floats, cap: float) -> Floats:
    """The (N, 2) slopes of planes through each cell's centroid and mean, which keep its mass.

    `means` are those of the first cells; the others are empty space, with no slope. Each slope is
    fitted to the neighbours, then flattened until the plane stays between zero and the cap.
    """
    edges, count, centroids = diagram.edges, diagram.sites.count, diagram.centroids
    shared = np.flatnonzero((edges.rate > 0) & (np.maximum(edges.owner, edges.other) < len(means)))
    p, q = edges.owner[shared], edges.other[shared]
    offsets = rows(centroids, q) - rows(centroids, p)
    weighted = offsets * (diagram.lengths[shared] / (dot(offsets, offsets) + 1e-300))[:, None]
    spans = sum_by(p, weighted[:, :, None] * offsets[:, None, :], count)
    rises = sum_by(p, weighted * (means[q] - means[p])[:, None], count)
    # Neighbours that are nearly in line tell nothing of the slope across that line.
    slopes = dot(np.linalg.pinv(spans, 1e-2, hermitian=True), rises[:, None, :])

    (piece, _, corners), cell = diagram.pieces
    owner = cell[piece]
    level = np.pad(means, (0, count - len(means)))[owner]
    changes = dot(rows(slopes, owner), corners - rows(centroids, owner))
    room = np.maximum(np.where(changes < 0, level, cap - level), 0)
    shares = np.ones(count)
    over = np.flatnonzero(np.abs(changes) > room)
    np.minimum.at(shares, owner[over], room[over] / np.abs(changes[over]))
    return slopes * shares[:, None]
