"""Which sites and which cells a convex domain has."""

from __future__ import annotations

import numpy as np

from cvxjko._validate import Floats
from cvxjko.errors import InputError
from cvxjko.geometry.convex import ConvexDiagram
from cvxjko.geometry.domain import Domain, kind_of, walls_of
from cvxjko.geometry.intervals import IntervalDiagram
from cvxjko.geometry.periodic import PeriodicSites
from cvxjko.geometry.polygons.diagram import PolygonDiagram
from cvxjko.geometry.polyhedra.diagram import PolyhedronDiagram
from cvxjko.geometry.sites import Sites


def sites_in(domain: Domain, points: Floats, anchor: int = 0) -> Sites:
    kind = PeriodicSites if any(domain.periodic) else Sites
    return kind(points, domain, anchor)


def exact_diagram(sites: Sites, phi: Floats | None = None) -> ConvexDiagram:
    """The cells of a local φ; by default, the Voronoi cells."""
    kind = (IntervalDiagram, PolygonDiagram, PolyhedronDiagram)[sites.dimension - 1]
    return kind(sites, sites.voronoi_phi() if phi is None else phi)


def require_dimension(points: Floats, name: str, dimension: int, space: str) -> None:
    if (own := points.shape[1]) != dimension:
        raise InputError(
            f"{name} must have shape (N, {dimension}) in {space}, not (N, {own}): the points and "
            "the domain differ in dimension"
        )


def require_cells(domain: Domain, points: Floats, name: str = "points") -> None:
    """Refuse distinct points that cannot each have a cell in this domain."""
    require_dimension(points, name, domain.dimension, kind_of(domain))
    if not (walls := walls_of(domain)).is_periodic:
        return
    rounding = 4 * np.spacing(max(np.abs(points).max(), np.abs(domain.vertices).max()))
    pairs = walls.tree(points - walls.origin).query_pairs(rounding, output_type="ndarray")
    images = pairs[walls.turns(points[pairs[:, 0]] - points[pairs[:, 1]]).any(axis=1)]
    if len(images):
        first, second = min(images.tolist())
        raise InputError(
            f"rows {first} and {second} of {name} are whole periods apart, so they are one point "
            f"of {kind_of(domain)}: leave one out, as np.linspace does with endpoint=False"
        )
