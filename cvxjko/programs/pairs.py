"""Which of the N² pairs a program holds. A pair is the key of a half-plane of some cell."""

from __future__ import annotations

import numpy as np

from cvxjko._validate import Floats, Ints
from cvxjko.geometry.diagram import Diagram
from cvxjko.geometry.locating import locate
from cvxjko.geometry.numerics.plane import dot, rows
from cvxjko.geometry.sites import Sites

_FEW = 80_000  # of points × half-planes²: up to 40 points in a box, all pairs cost little
_RIVAL_REACH = 0.3
_WORST = 3  # of the pairs that a point breaks, so many are added in a round
_BATCH = 2**21


def has_few_pairs(sites: Sites) -> bool:
    return sites.count * sites.labels**2 <= _FEW


def first_pairs(diagram: Diagram) -> Ints:
    """All pairs if there are few, or else the neighbours and the likeliest next ones."""
    sites = diagram.sites
    return all_pairs(sites) if has_few_pairs(sites) else diagram.rival_keys(_RIVAL_REACH)


def all_pairs(sites: Sites) -> Ints:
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


def next_pairs(diagram: Diagram, pairs: Ints, prune: bool, reach: float = 0.1) -> Ints:
    """`pairs` and the likeliest next ones. With `prune`, only those that pass near their cell."""
    if prune:
        planes = diagram.sites.from_keys(pairs)
        pairs = pairs[diagram.clearances(planes) < 0.3 * diagram.spreads(planes)]
    return np.r_[pairs, diagram.rival_keys(reach)]


def broken_pairs(found: Diagram, positions: Floats) -> tuple[Ints, Floats]:
    """Of all N² pairs and all walls, those that each position is furthest beyond; and how far."""
    sites, index = found.sites, np.arange(found.sites.count)
    # A position inside the edges of a cell that has an area is inside every half-plane.
    beyond = found.total(found.edges.slacks(found.phi, positions) < 0)
    doubtful = index[(beyond > 0) | (found.areas == 0)]
    keys, depths = [np.empty(0, dtype=np.intp)], np.zeros(sites.count)
    x, y = sites.points.T
    for batch in np.array_split(doubtful, 1 + len(doubtful) * sites.labels // _BATCH):
        across, up = x - x[batch, None], y - y[batch, None]
        rise = across * positions[batch, :1] + up * positions[batch, 1:]
        excess = (rise - (found.phi - found.phi[batch, None])) / np.sqrt(across**2 + up**2 + 1e-300)
        excess = np.c_[excess, positions[batch] @ sites.walls.normals.T - sites.walls.supports]
        worst = np.argpartition(-excess, _WORST, axis=1)[:, :_WORST]
        excess = np.take_along_axis(excess, worst, axis=1)
        keys.append((batch[:, None] * sites.labels + worst)[excess > 0])
        depths[batch] = excess.max(axis=1, initial=0)
    return np.concatenate(keys), depths


def nearest_to_opening(found: Diagram) -> Floats:
    """A point of each cell. An empty cell gets the vertex at which it would first appear."""
    sites, places = found.sites, found.centroids.copy()
    conjugate = dot(rows(sites.centered, found.owner), found.start) - found.phi[found.owner]
    empty = np.flatnonzero(found.areas == 0)
    for batch in np.array_split(empty, 1 + len(empty) * len(conjugate) // _BATCH):
        places[batch] = found.start[(sites.centered[batch] @ found.start.T - conjugate).argmax(1)]
    return places


def judged_pairs(
    pairs: Ints, reference: Diagram, found: Diagram, positions: Floats | None, areas: Floats | None
) -> tuple[Ints, float]:
    """The pairs that an answer shows to be missing, and by what share of a cell it is wrong.

    It claims that each of `positions` is in its cell, or else only that no cell is empty, and
    that the cells have at least these `areas`.
    """
    positions = nearest_to_opening(found) if positions is None else positions
    broken, depths = broken_pairs(found, positions)
    sizes = np.maximum(reference.areas, found.areas)
    missing, excess = np.setdiff1d(broken, pairs), depths / np.sqrt(sizes)
    if areas is not None:
        missing = np.union1d(missing, missing_pairs(pairs, found, positions, reference))
        excess = np.maximum(excess, (areas - found.areas) / sizes)
    return missing, float(excess.max())
