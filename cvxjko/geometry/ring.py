"""Where to put light points: about one spacing beyond each particle that borders a vacuum."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from cvxjko._validate import Bools, Floats, Ints
from cvxjko.geometry.diagram import Diagram
from cvxjko.geometry.numerics.arrays import ball_volume, dot, norm, ranges, root, rows
from cvxjko.geometry.numerics.matrices import components
from cvxjko.geometry.walls import Walls

FAR = 1.7  # spacings: a cell that reaches further borders a vacuum
_GAP = 1.4  # true spacings: so does one that reaches this far ...
_LOPSIDED = 2.5  # ... and so many times as far as it does the other way
_NEAREST = {1: 4, 2: 6, 3: 14}  # neighbours that tell a point's spacing, by dimension
# The median distance to the closest neighbour, over its 10 % quantile, is 6.6^(1/d) at random.
_REGULAR = 0.8  # under the inverse of this, a cloud counts as regular
_SCATTERED = 2.5  # the most leeway that scatter earns
_BY_CHANCE = 12  # cells: among random points, a hole that would hold fewer is no vacuum


class RingSearch(NamedTuple):
    """Spacings are held between `finest` and `coarsest`. With `finds_gaps`, narrow gaps count as
    a vacuum too. With the particles' `masses`, holes that belong to the cloud do not. In a crowd,
    `elbow_room` is the distance from which each particle is felt.
    """

    finest: float = 0
    coarsest: Floats | float = math.inf
    finds_gaps: bool = True
    masses: Floats | None = None
    elbow_room: Floats | None = None


class Ring(NamedTuple):
    """Light points at `offsets` from their `owner`s, where particles are `spacing` apart."""

    owner: Ints
    offsets: Floats
    spacing: Floats

    def where(self, chosen: Bools | Ints) -> Ring:
        return Ring(*(field[chosen] for field in self))


def ring_around(voronoi: Diagram, search: RingSearch) -> Ring:
    """One for each way in which a cell reaches far, furthest first."""
    sites, dimension = voronoi.sites, voronoi.sites.dimension
    nearest = min(_NEAREST[dimension], max(sites.count - 1, 1))
    distances, near = sites.tree.query(sites.centered, k=nearest + 1)
    near = np.minimum(near, sites.count - 1)  # a lone point has no neighbour
    # Half the neighbours are missing at a front, so there this is too large.
    own = distances[:, -1] * root(ball_volume(dimension) / nearest, dimension)
    rough = np.clip(own[near].mean(axis=1), search.finest, search.coarsest)
    # A scattered cloud has holes by chance, and a heavy particle fills a large one by right.
    scatter, leeway = 1.0, np.ones(sites.count)
    if search.masses is not None and sites.count > nearest:
        low, middle = np.quantile(distances[:, 1] / own, [0.1, 0.5])
        scatter = float(np.clip(_REGULAR * middle / low, 1, _SCATTERED))
        leeway = scatter * _leeway_by_weight(voronoi, search.masses, own, near)
        leeway = np.clip(search.coarsest / rough, 1, leeway)
    owner, outline = voronoi.outline()
    reach = outline - rows(sites.local, owner)
    excess = norm(reach) / leeway[owner]
    spacing, far = rough[owner], excess > FAR * rough[owner]
    if search.finds_gaps and sites.count > 1:
        spacing, far = _closer_look(voronoi, owner, reach, excess, rough, near, far)
    if scatter > 1 and far.any():
        spare = _spare_cells(voronoi, np.bincount(owner, far, sites.count) > 0, rough)
        far &= ((spare > _BY_CHANCE * (scatter - 1)) | (rough >= search.coarsest))[owner]
    far = np.flatnonzero(far)
    far = far[np.argsort(-np.round(norm(reach[far]) / spacing[far], 6), kind="stable")]
    reach, spacing = reach[far], spacing[far]
    return Ring(owner[far], reach * (spacing / norm(reach))[:, None], spacing)


def _leeway_by_weight(voronoi: Diagram, masses: Floats, spacing: Floats, near: Ints) -> Floats:
    """How many times further each cell may reach, if it or a neighbour is wide and heavy."""
    p, q = voronoi.facets.owner, voronoi.facets.other
    wider = spacing[q] / spacing[near].mean(axis=1)[p]
    heavier = root(masses[q] / np.median(masses[near], axis=1)[p], voronoi.sites.dimension)
    by_weight = np.ones(len(masses))
    np.maximum.at(by_weight, np.r_[p, q], np.tile(np.minimum(wider, heavier), 2))
    return by_weight


def _spare_cells(voronoi: Diagram, is_far: Bools, spacing: Floats) -> Floats:
    """For each cell that reaches far, how many more would fit in the hole that it is part of."""
    p, q = voronoi.facets.owner, voronoi.facets.other
    joined = is_far[p] & is_far[q]
    hole = components(p[joined], q[joined], len(is_far))
    return np.bincount(hole, voronoi.volumes / spacing**voronoi.sites.dimension - 1)[hole]


def _closer_look(
    voronoi: Diagram,
    owner: Ints,
    reach: Floats,
    excess: Floats,
    rough: Floats,
    near: Ints,
    far: Bools,
) -> tuple[Floats, Bools]:
    """A convex cell that reaches much further on one side than on the other borders a narrow gap.

    Its light point goes where a neighbour would be, as far out as the one behind it is in.
    """
    inner = np.where(np.bincount(owner, far, len(rough)) > 0, np.inf, voronoi.roots)
    typical = np.sort(inner[near], axis=1)[:, min(2, near.shape[1] - 1)]
    spacing = np.clip(typical, 0.3 * rough, rough)[owner]
    rays = np.flatnonzero((far | (excess > _GAP * spacing)) & voronoi.is_convex[owner])
    depths = _depths(voronoi, owner[rays], -reach[rays] / norm(reach[rays])[:, None])
    far = far.copy()
    far[rays] |= norm(reach[rays]) > _LOPSIDED * depths
    widest = np.minimum(1.5 * spacing[rays], 0.8 * norm(reach[rays]))
    spacing[rays] = np.clip(2 * depths, 0.7 * spacing[rays], widest)
    return spacing, far


def _depths(voronoi: Diagram, cells: Ints, directions: Floats) -> Floats:
    """How far each cell's point can go in a direction before it leaves the cell."""
    if not len(cells):
        return np.empty(0)
    degrees = np.bincount(voronoi.facets.owner, minlength=voronoi.sites.count)
    counts = degrees[cells]
    edges = ranges((np.cumsum(degrees) - degrees)[cells], counts)
    slacks = np.maximum(voronoi.facets.slacks(voronoi.phi, voronoi.sites.local), 0)[edges]
    rates = dot(rows(voronoi.facets.normal, edges), np.repeat(directions, counts, axis=0))
    lengths = np.where(rates > 1e-9, slacks / np.maximum(rates, 1e-9), np.inf)
    return np.minimum.reduceat(lengths, np.cumsum(counts) - counts)


def thinned(
    points: Floats,
    spacing: Floats,
    walls: Walls,
    sees: Callable[[Floats, Floats], Bools] | None = None,
) -> Bools:
    """Keep each point unless an earlier kept one, which it sees, is closer than their spacing."""
    if not len(points):
        return np.zeros(0, dtype=bool)
    lists = walls.tree(points).query_ball_point(points, 0.9 * spacing)
    later = np.repeat(np.arange(len(points)), [len(found) for found in lists])
    earlier = np.concatenate(lists)
    earlier, later = earlier[earlier < later], later[earlier < later]
    if sees is not None:
        visible = sees(rows(points, earlier), rows(points, later))
        earlier, later = earlier[visible], later[visible]
    kept = np.ones(len(points), dtype=bool)
    while len(later):
        waiting = np.isin(earlier, later)
        kept[later[~waiting]] = False
        undecided = kept[earlier] & kept[later]
        earlier, later = earlier[undecided], later[undecided]
    return kept
