"""Light points, which hold empty space so that no particle's cell has to.

Cells cover the domain, and a Steiner point lies in the middle of its cell, so a particle next to
a vacuum would be thrown into it. One ring of nearly massless points takes that space. They cost
next to nothing to move or to squeeze, so the front meets zero pressure, as it should. The ring
is drawn anew for each step, and never becomes part of the flow's measure.
"""

from __future__ import annotations

import numpy as np
from scipy import ndimage
from scipy.spatial import KDTree

from cvxjko._validate import Bools, Floats, Ints
from cvxjko.geometry.diagram import Diagram
from cvxjko.geometry.grid import pixels_of
from cvxjko.geometry.numerics.plane import dot, norm, ranges, rows
from cvxjko.model.grid_density import GridDensity
from cvxjko.model.measure import Measure

_LIGHTNESS = 1e-6  # a light point's mass, as a share of its neighbour's
_FAR = 1.7  # spacings: a cell that reaches further borders a vacuum
_GAP = 1.4  # true spacings: so does one that reaches this far ...
_LOPSIDED = 2.5  # ... and so many times as far as it does the other way
_DUST = 1e-7  # of the heaviest pixel


def light_ring(voronoi: Diagram, masses: Floats, finds_gaps: bool = True) -> Measure | None:
    """Light points about one spacing beyond each particle that borders a vacuum, if any does."""
    sites = voronoi.sites
    if sites.count == 1:
        return None
    nearest = min(6, sites.count - 1)
    distances, near = sites.tree.query(sites.centered, k=nearest + 1)
    # Half the neighbours are missing at a front, so there this is too large.
    rough = (distances[:, -1] * np.sqrt(np.pi / nearest))[near].mean(axis=1)
    owner = np.tile(voronoi.owner, 2)
    reach = np.r_[voronoi.start, voronoi.start + voronoi.side / 2] - rows(sites.local, owner)
    spacing, far = rough[owner], norm(reach) > _FAR * rough[owner]
    if finds_gaps:
        spacing, far = _closer_look(voronoi, owner, reach, rough, near, far)
    far = np.flatnonzero(far)
    if not len(far):
        return None
    far = far[np.argsort(-np.round(norm(reach[far]) / spacing[far], 6), kind="stable")]
    owner, reach, spacing = owner[far], reach[far], spacing[far]
    points = sites.centered[owner] + reach * (spacing / norm(reach))[:, None]
    kept = _thinned(points, 0.9 * spacing)
    return Measure(points[kept] + sites.middle, _LIGHTNESS * masses[owner[kept]])


def _closer_look(
    voronoi: Diagram, owner: Ints, reach: Floats, rough: Floats, near: Ints, far: Bools
) -> tuple[Floats, Bools]:
    """A cell that reaches much further on one side than on the other borders a narrow gap.

    Its light point goes where a neighbour would be, as far out as the one behind it is in.
    """
    inner = np.where(np.bincount(owner, far, len(rough)) > 0, np.inf, np.sqrt(voronoi.areas))
    typical = np.sort(inner[near], axis=1)[:, min(2, near.shape[1] - 1)]
    spacing = np.clip(typical, 0.3 * rough, rough)[owner]
    rays = np.flatnonzero(far | (norm(reach) > _GAP * spacing))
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
    degrees = np.bincount(voronoi.owner, minlength=voronoi.sites.count)
    counts = degrees[cells]
    edges = ranges((np.cumsum(degrees) - degrees)[cells], counts)
    slacks = np.maximum(voronoi.edges.slacks(voronoi.phi, voronoi.sites.local), 0)[edges]
    rates = dot(rows(voronoi.edges.normal, edges), np.repeat(directions, counts, axis=0))
    lengths = np.where(rates > 1e-9, slacks / np.maximum(rates, 1e-9), np.inf)
    return np.minimum.reduceat(lengths, np.cumsum(counts) - counts)


def _thinned(points: Floats, gaps: Floats) -> Bools:
    """Keep each point unless an earlier kept one is within its gap."""
    lists = KDTree(points).query_ball_point(points, gaps)
    later = np.repeat(np.arange(len(points)), [len(found) for found in lists])
    earlier = np.concatenate(lists)
    earlier, later = earlier[earlier < later], later[earlier < later]
    kept = np.ones(len(points), dtype=bool)
    while len(later):
        waiting = np.isin(earlier, later)
        kept[later[~waiting]] = False
        undecided = kept[earlier] & kept[later]
        earlier, later = earlier[undecided], later[undecided]
    return kept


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
