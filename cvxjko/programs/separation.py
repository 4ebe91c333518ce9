"""Separation: testing an answer against all N² pairs, of which its program held only some."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from cvxjko._validate import Floats, Ints
from cvxjko.geometry.convex import as_convex
from cvxjko.geometry.diagram import Diagram
from cvxjko.geometry.numerics.arrays import rows
from cvxjko.programs.constraints import CellConstraints

_WORST = 3  # of the pairs that a point breaks, so many are added in a round
_BATCH = 2**21


class Separation(NamedTuple):
    """The pairs that an answer lacks, and the share of a cell by which a point is outside its own.

    `cells` are the exact cells of its φ, unless the constraints are written without any.
    """

    cells: Diagram | None
    missing: Ints
    violation: float


def separate(held: CellConstraints, least_width: Floats | float = 0) -> Separation:
    """The unknowns claim that each G is in its cell; or where the rule fixes G, that no cell is
    empty.
    """
    reference, phi = held.reference, held.unknowns.phi.value
    cells = reference.at(phi - np.median(phi - reference.phi))  # a huge constant would drown them
    positions = _first_points(cells) if held.in_cells is None else held.in_cells.value
    missing, depths = _broken_pairs(cells, positions)
    if held.has_cones:
        missing = np.r_[missing, _bounding_pairs(cells, positions, reference)]
    widths = np.maximum(np.maximum(reference.roots, cells.roots), least_width)
    violation = (depths / np.minimum(widths, held.widest)).max()
    return Separation(cells, np.setdiff1d(missing, held.pairs), float(violation))


def _bounding_pairs(cells: Diagram, positions: Floats, reference: Diagram) -> Ints:
    """The half-spaces that cut the cells."""
    keys = [cells.facets.keys]
    if len(empty := np.flatnonzero(cells.volumes == 0)):
        # An empty cell has no facets to learn from. Ask who took its place.
        taker = cells.locate(places := rows(positions, empty))
        ends = cells.sites.labels_beside(empty, places), cells.sites.labels_beside(taker, places)
        keys.append(cells.sites.keys_between(np.r_[ends], np.r_[ends[::-1]]))
        for share in (0.9, 0.6, 0.3):
            partway = reference.at(share * cells.phi + (1 - share) * reference.phi).facets
            keys.append(partway.keys[np.isin(partway.owner, empty)])
    return np.concatenate(keys)


def _broken_pairs(cells: Diagram, positions: Floats) -> tuple[Ints, Floats]:
    """Of all N² pairs and all walls, those that each position is furthest beyond; and how far."""
    sites, phi = cells.sites, cells.phi
    # A position inside the facets of a cell that has a volume is inside every half-space.
    beyond = cells.total(cells.facets.slacks(phi, positions) < 0)
    doubtful = np.flatnonzero((beyond > 0) | (cells.volumes == 0))
    keys, depths = [np.empty(0, dtype=np.intp)], np.zeros(sites.count)
    for batch in np.array_split(doubtful, 1 + len(doubtful) * sites.labels // _BATCH):
        excess = sites.excesses(phi, batch, positions[batch])
        most = min(_WORST, sites.labels - 1)
        worst = np.argpartition(-excess, most, axis=1)[:, :most]
        excess = np.take_along_axis(excess, worst, axis=1)
        keys.append((batch[:, None] * sites.labels + worst)[excess > 0])
        depths[batch] = excess.max(axis=1, initial=0)
    return np.concatenate(keys), depths


def _first_points(cells: Diagram) -> Floats:
    """A point of each cell. An empty cell gets the vertex at which it would first appear."""
    places, empty = cells.centroids.copy(), np.flatnonzero(cells.volumes == 0)
    places[empty] = as_convex(cells).nearest_claims(empty)[0]
    return places
