"""Which of the N² pairs a program holds. A pair is the key of a half-plane of some cell."""

from __future__ import annotations

import numpy as np

from cvxjko._validate import Floats, Ints
from cvxjko.geometry.diagram import Diagram
from cvxjko.geometry.locating import locate
from cvxjko.geometry.numerics.plane import rows

_ALL_PAIRS_ENTRIES = 80_000  # in the cones' dense blocks: 40 points in a box
_RIVAL_REACH = 0.3


def first_pairs(diagram: Diagram) -> Ints:
    """All pairs if there are few, or else the neighbours and the likeliest next ones."""
    sites = diagram.sites
    if sites.count * sites.labels**2 > _ALL_PAIRS_ENTRIES:
        return diagram.rival_keys(_RIVAL_REACH)
    owner, label = np.indices((sites.count, sites.labels))
    return np.flatnonzero(owner != label)


def missing_pairs(pairs: Ints, found: Diagram, positions: Floats, reference: Diagram) -> Ints:
    """The half-planes that cut the cells `found`, and that `pairs` lacks."""
    labels, keys = found.sites.labels, [found.edges.keys]
    if len(empty := np.flatnonzero(found.areas == 0)):
        # An empty cell has no edges to learn from. Ask who took its place.
        taker = locate(found, rows(positions, empty))
        keys += [(a * labels + b)[a != b] for a, b in ((empty, taker), (taker, empty))]
        for share in (0.9, 0.6, 0.3):
            partway = reference.at(share * found.phi + (1 - share) * reference.phi)
            keys.append(partway.edges.keys[np.isin(partway.owner, empty)])
    return np.setdiff1d(np.concatenate(keys), pairs)


def next_pairs(diagram: Diagram, pairs: Ints, prune: bool) -> Ints:
    """`pairs` and the likeliest next ones. With `prune`, only those that pass near their cell."""
    if prune:
        planes = diagram.sites.from_keys(pairs)
        pairs = pairs[diagram.clearances(planes) < 0.3 * diagram.spreads(planes)]
    return np.r_[pairs, diagram.rival_keys(0.1)]
