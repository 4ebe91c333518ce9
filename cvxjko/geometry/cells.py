"""Laguerre cells as users see them."""

from __future__ import annotations

from functools import cached_property

import numpy as np
import shapely
from numpy.typing import ArrayLike
from scipy import sparse

from cvxjko import _validate as check
from cvxjko._display import html_table
from cvxjko._validate import Floats
from cvxjko.errors import InputError, SolveError
from cvxjko.geometry.convex import ConvexDiagram, as_convex
from cvxjko.geometry.diagram import Diagram
from cvxjko.geometry.domain import Domain, kind_of, require_polygon
from cvxjko.geometry.exact_cells import exact_diagram, require_cells, sites_in
from cvxjko.geometry.hessian import AreaHessian, area_hessian
from cvxjko.geometry.numerics.arrays import dot
from cvxjko.geometry.polygons.dual import DualTriangulation, dual_triangulation
from cvxjko.geometry.polygons.edges import PlanarDiagram
from cvxjko.geometry.transport import nonempty_cells, transported


def distinct_points(points: ArrayLike, domain: Domain) -> Floats:
    """Points that can each have a cell in the domain."""
    dimension = check.instance(domain, "domain", Domain).dimension
    checked = check.point_array(points, dimension=dimension)
    first = check.first_occurrences(checked)
    if len(repeats := np.flatnonzero(first != np.arange(len(checked)))):
        raise InputError(
            f"points has duplicates: rows {first[repeats[0]]} and {repeats[0]} are equal. "
            "Measure(points, masses, merge=True) merges them"
        )
    require_cells(domain, checked)
    return checked


def laguerre_cells(points: ArrayLike, phi: ArrayLike | None, domain: Domain) -> Cells:
    """The Laguerre cells of a potential φ that is given at some points.

    The cell of p is the set of y in the domain with φ_q ≥ φ_p + ⟨q − p, y⟩ for all q. Its area is
    the discrete Monge-Ampère operator, which stands for det D²φ. In a periodic box φ − |p|²/2 is
    periodic, and each cell lies around its own point, so it may reach past the box.

    Parameters
    ----------
    points : array_like, shape (N, d)
        They must be distinct.
    phi : array_like, shape (N,), or None
        None gives the Voronoi cells. They are those of φ = |p|²/2, but far from the origin that φ
        has too few digits to describe them.
    domain : Domain
        The convex region that the cells tile.

    Returns
    -------
    Cells

    Raises
    ------
    InputError
        If two points are equal, or if the shapes do not fit.
    SolveError
        If cells in space cannot be trusted in double precision.

    Examples
    --------
    >>> import cvxjko as jko
    >>> jko.laguerre_cells([(0, 0), (1, 0)], [0, 0.25], jko.Domain.box(0, 0, 1, 1)).areas
    array([0.25, 0.75])
    """
    sites = sites_in(domain, distinct_points(points, domain))
    if phi is None:
        return Cells(exact_diagram(sites))
    phi = check.array(phi, "phi", (sites.count,))
    return Cells(exact_diagram(sites, sites.to_local(phi)), phi=phi)


def cells_with_areas(
    points: ArrayLike, areas: ArrayLike, domain: Domain, *, tol: float = 1e-9
) -> Cells:
    """The Laguerre cells that have given areas.

    This is semi-discrete optimal transport from the uniform density on the domain. It needs no
    cvxpy.

    Parameters
    ----------
    points : array_like, shape (N, d)
        They must be distinct.
    areas : array_like, shape (N,)
        They must be positive, and add up to the domain's area.
    domain : Domain
        The convex region that the cells tile.
    tol : float, default 1e-9
        Each area is met to this share of itself.

    Returns
    -------
    Cells
        Their `phi` is the potential that gives them.

    Raises
    ------
    InputError
        If the areas do not add up to the domain's.
    SolveError
        If they cannot be met to `tol`.

    Examples
    --------
    >>> import cvxjko as jko
    >>> square = jko.Domain.box(0, 0, 1, 1)
    >>> jko.cells_with_areas([(0, 0), (1, 0)], [0.25, 0.75], square).centroids[:, 0]
    array([0.125, 0.625])
    """
    voronoi, tol = diagram_of(laguerre_cells(points, None, domain)), check.positive(tol, "tol")
    areas = check.array(areas, "areas", (voronoi.sites.count,))
    if areas.min() <= 0:
        raise InputError(f"areas must be positive, but row {areas.argmin()} has {areas.min():g}")
    if abs(areas.sum() / domain.area - 1) > tol / 2:
        raise InputError(
            f"the areas add up to {areas.sum():.12g}, but the cells fill the domain, whose area "
            f"is {domain.area:.12g}. For shares of it, pass areas * domain.area / areas.sum(), "
            "with areas in float64"
        )
    found = transported(nonempty_cells(voronoi), areas * (domain.area / areas.sum()), tol / 2)
    errors = np.abs(found.volumes / areas - 1)
    if errors.max() > tol:
        raise SolveError(
            f"the area of row {errors.argmax()} is off by {errors.max():.1e} of itself: rounding "
            "allows no better for points so close or cells so small. Merge such points, or pass "
            f"tol={10 ** np.ceil(np.log10(4 * errors.max())):g}"
        )
    return Cells(found)


def phi_from_weights(points: ArrayLike, weights: ArrayLike) -> Floats:
    """Convert the weights of a power diagram, as pysdot and Voro++ have them, to φ.

    Parameters
    ----------
    points : array_like, shape (N, d)
        The points p.
    weights : array_like, shape (N,)
        The weights w. The cell of p is where |y − p|² − w_p is least.

    Returns
    -------
    ndarray, shape (N,)
        φ_p = (|p|² − w_p) / 2, up to a constant.

    Examples
    --------
    >>> import cvxjko as jko
    >>> phi = jko.phi_from_weights([(0, 0), (1, 0)], [0, 0.5])
    >>> float(phi[1] - phi[0])
    0.25
    """
    points = check.point_array(points)
    middle = points.mean(axis=0)
    centered = points - middle
    return (
        dot(centered, centered / 2 + middle) - check.array(weights, "weights", (len(points),)) / 2
    )


class Cells:
    """The Laguerre cells of N points, as `laguerre_cells` and solutions give them.

    An empty cell keeps its index. Its area is 0, and its own point stands in for its centroid and
    its Steiner point. `len(cells)` is N.

    Attributes
    ----------
    points : ndarray, shape (N, d)
        The points p.
    phi : ndarray, shape (N,)
        A potential φ that gives these cells.
    domain : Domain or Room
        What they tile.
    areas : ndarray, shape (N,)
        Their areas. On a line these are lengths, and in space volumes.

    Examples
    --------
    >>> import cvxjko as jko
    >>> cells = jko.laguerre_cells([(0, 0), (1, 0)], None, jko.Domain.box(0, 0, 1, 1))
    >>> cells.jacobian().toarray()
    array([[-1.,  1.],
           [ 1., -1.]])
    """

    def __init__(
        self, diagram: Diagram, count: int | None = None, phi: Floats | None = None
    ) -> None:
        # Points past `count` are a step's vacuum points, whose cells users see as empty space.
        self._diagram, self._origin = diagram, diagram.sites.walls.origin
        self._count = diagram.sites.count if count is None else count
        self.domain: Domain = diagram.sites.domain
        self.points: Floats = self._shown(diagram.sites.points)
        self.areas: Floats = self._shown(diagram.volumes)
        self.phi: Floats = self._shown(
            diagram.sites.to_user(diagram.phi) if phi is None else phi.copy()
        )

    def _shown(self, values: Floats) -> Floats:
        return check.frozen(values[: self._count])

    def _planar(self, what: str) -> PlanarDiagram:
        if not isinstance(self._diagram, PlanarDiagram):
            raise InputError(f"{what} is for cells in the plane, not in {kind_of(self.domain)}")
        return self._diagram

    @property
    def volumes(self) -> Floats:
        """`areas`, by the name that suits any dimension."""
        return self.areas

    @cached_property
    def centroids(self) -> Floats:
        """The (N, d) centres of the cells."""
        return self._shown(self._diagram.centroids + self._origin)

    @cached_property
    def steiner_points(self) -> Floats:
        """The (N, 2) means of the vertices, weighted by their exterior angles."""
        return self._shown(self._planar("steiner_points").steiner_points + self._origin)

    def second_moments(self, center: ArrayLike = (0, 0)) -> Floats:
        """The integral of |y − center|² over each cell.

        Parameters
        ----------
        center : array_like, shape (d,) or (N, d), optional
            One centre, or one for each cell. By default it is the origin.

        Returns
        -------
        ndarray, shape (N,)
        """
        if np.ndim(center) < 2:
            local = check.position(center, "center", len(self._origin)) - self._origin
        else:
            local = check.array(center, "center", self.points.shape) - self._origin
        offset = self._shown(self._diagram.centroids) - local
        variance = np.trace(self._shown(self._diagram.covariances), axis1=1, axis2=2)
        return self.areas * (variance + dot(offset, offset))

    def polygons(self) -> list[shapely.Polygon]:
        """One shapely polygon for each point; that of an empty cell is empty."""
        diagram, origin = self._planar("polygons()"), self._origin
        shapes = np.full(diagram.sites.count, shapely.Polygon())
        # The hull, since rounding can tangle the ends of an edge of length zero.
        present, group = np.unique(diagram.owner, return_inverse=True)
        hulls = shapely.convex_hull(shapely.multipoints(diagram.start + origin, indices=group))
        solid = (shapely.get_dimensions(hulls) == 2) & (diagram.volumes[present] > 0)
        shapes[present[solid]] = shapely.reverse(hulls[solid])
        return list(shapes[: self._count])

    def jacobian(self) -> sparse.csr_array:
        """The derivative of the areas in φ, which the paper calls JMA.

        Returns
        -------
        scipy.sparse.csr_array, shape (N, N)
            Entry (p, q) is the size of the facet between the two cells, over |q − p|. Each row adds
            up to zero.
        """
        jacobian = self._diagram.volume_derivative(self._diagram.facets.phi_matrix)
        if self._count < jacobian.shape[0]:
            jacobian = jacobian[: self._count, : self._count]
        jacobian.sort_indices()
        return jacobian

    def hessian(self) -> AreaHessian:
        """The second derivative of the areas in φ, which the paper calls HMA.

        Returns
        -------
        AreaHessian
        """
        assert isinstance(self._diagram, ConvexDiagram)
        return area_hessian(self._diagram, self._count)

    def dual_triangulation(self) -> DualTriangulation:
        """The abstract triangulation of the points and the walls that is dual to the cells."""
        require_polygon(self.domain, "the dual triangulation")
        return dual_triangulation(self._planar("it"), self._count)

    def is_interpolate(self) -> bool:
        """Whether every cell meets the domain, if only in a point.

        The paper then calls φ a K_Y-interpolate: it extends to a convex function whose slopes lie
        in the domain.
        """
        diagram, sites = self._diagram, self._diagram.sites
        falls = as_convex(diagram).nearest_claims(np.flatnonzero(diagram.volumes == 0))[1]
        return bool((falls <= 1e-13 * sites.radius * sites.largest_support).all())

    def __len__(self) -> int:
        return self._count

    def _repr_html_(self) -> str:
        size = ("length", "area", "volume")[self.domain.dimension - 1]
        return html_table(
            f"{len(self)} cells in {self.domain}",
            ("row", "point", "φ", size, "centroid"),
            len(self),
            lambda k: (k, self.points[k], self.phi[k], self.areas[k], self.centroids[k]),
        )

    def __repr__(self) -> str:
        return (
            f"Cells({len(self)} points, {int((self.areas == 0).sum())} empty, "
            f"areas {self.areas.min():.3g} to {self.areas.max():.3g})"
        )


def diagram_of(cells: Cells) -> Diagram:
    return cells._diagram
