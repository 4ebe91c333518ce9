"""From φ to the polygons of the cells."""

from __future__ import annotations

import numpy as np
from scipy.spatial import ConvexHull, KDTree

from cvxjko._validate import Floats, Ints
from cvxjko.geometry.construction.clipping import (
    ROUNDING,
    Polygons,
    copies,
    cut_by_pairs,
    cut_by_walls,
)
from cvxjko.geometry.construction.triangulation import Lifting, Triangulation, ahead, behind
from cvxjko.geometry.numerics.plane import dot, rows
from cvxjko.geometry.sites import Sites

_GHOST = -1  # the label of an edge that lies outside the domain and is always cut away


def cell_polygons(
    sites: Sites, phi: Floats, hint: Triangulation | None = None
) -> tuple[Polygons, Triangulation | None]:
    """The cells, and a triangulation to start from next time (None if a point is hidden)."""
    lifting = Lifting(sites, phi)
    triangulation = lifting.triangulate(hint)
    if triangulation is None:
        return _by_clipping(lifting, phi), None
    complete = len(triangulation.origin) == 3 * (2 * sites.count + 1)
    polygons = _in_domain(_dual_polygons(lifting, triangulation), sites, phi)
    return polygons, triangulation if complete else None


def _in_domain(polygons: Polygons, sites: Sites, phi: Floats) -> Polygons:
    # A ghost's edge is given to a wall, so that every label names a true half-plane.
    polygons.label[polygons.label == _GHOST] = sites.count
    return cut_by_walls(polygons, sites, phi)


def _dual_polygons(lifting: Lifting, triangulation: Triangulation) -> Polygons:
    origin, twin, count = triangulation.origin, triangulation.twin, lifting.sites.count
    edges = np.arange(len(origin))
    order = _around_points(origin, twin[behind(edges)], count)
    neighbour = origin[ahead(order)]
    start = rows(lifting.vertices(triangulation), twin[order] // 3)
    return Polygons(origin[order], np.where(neighbour < count, neighbour, _GHOST), start)


def _around_points(origin: Ints, following: Ints, count: int) -> Ints:
    """The half-edges of the real points, in order around each: list ranking by pointer jumping."""
    edges = np.arange(len(origin))
    degree = np.bincount(origin, minlength=count + 3)
    last = np.zeros(count + 3, dtype=np.intp)
    last[origin] = edges
    stops = (last[origin] == edges) | (origin >= count)
    jump, remaining = np.where(stops, edges, following), (~stops).astype(np.intp)
    for _ in range(int(degree[:count].max()).bit_length()):
        remaining += remaining[jump]
        jump = jump[jump]
    order = np.empty_like(edges)
    order[np.cumsum(degree)[origin] - 1 - remaining] = edges
    return order[: degree[:count].sum()]


def _by_clipping(lifting: Lifting, phi: Floats) -> Polygons:
    """The slow way, for input so degenerate that no triangulation passes its test.

    Cutting by guessed neighbours gives polygons that contain the cells. Whoever owns a vertex
    of such a polygon, if not its own point, is a missing neighbour.
    """
    sites, lifted = lifting.sites, lifting.scaled()
    count, radius = sites.count, sites.walls.radius
    triangles = ConvexHull(lifted, qhull_options="QJ").simplices.astype(np.intp)
    owner, other = triangles.ravel(), np.roll(triangles, 1, axis=1).ravel()
    box = 2 * radius * np.array([(-1.0, -1.0), (1, -1), (1, 1), (-1, 1)])
    polygons = copies(np.arange(count), box, np.full(4, _GHOST))
    # Maximizing ⟨p, y⟩ − φ_p is a nearest-neighbour search one dimension up.
    weights = dot(lifted[:count], lifted[:count]) - 2 * lifted[:count, 2]
    tree = KDTree(np.c_[lifted[:count, :2], np.sqrt(weights.max() - weights)])
    candidates, used = min(count, 8), np.empty(0, dtype=np.intp)
    while True:
        real = (owner < count) & (other < count)
        keys = np.setdiff1d(
            np.r_[owner * count + other, other * count + owner][np.tile(real, 2)], used
        )
        if len(used) and not len(keys):
            return polygons
        used = np.union1d(used, np.r_[keys, 0])
        polygons = _in_domain(
            cut_by_pairs(polygons, *np.divmod(keys, count), sites, phi), sites, phi
        )
        places = np.c_[polygons.start / radius, np.zeros(len(polygons.start))]
        near = tree.query(places, k=list(range(1, candidates + 1)))[1]
        vertex, rank = np.nonzero(near != polygons.owner[:, None])
        planes = sites.half_planes(polygons.owner[vertex], near[vertex, rank])
        excess = dot(planes.normal, rows(polygons.start, vertex)) - planes.supports(phi)
        owner = planes.owner[excess > ROUNDING * radius]
        other = planes.label[excess > ROUNDING * radius]
