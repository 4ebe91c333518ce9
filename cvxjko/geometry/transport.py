"""Finding a φ: one that leaves no cell empty, and one whose cells have given volumes.

The second is semi-discrete optimal transport, which a damped Newton method solves from the first.
"""

from __future__ import annotations

import itertools
from collections.abc import Iterator

import numpy as np

from cvxjko._validate import Floats, Ints
from cvxjko.errors import InputError
from cvxjko.geometry.diagram import Diagram
from cvxjko.geometry.exact_cells import exact_diagram, sites_in
from cvxjko.geometry.numerics.arrays import dot, norm
from cvxjko.geometry.numerics.linear import LinearSolver, factorize
from cvxjko.geometry.sites import Sites

_MOST_GROWTH = 20


def nonempty_cells(voronoi: Diagram) -> Diagram:
    """The Voronoi cells if none is empty, or else cells that are made not to be."""
    base, sites = voronoi, voronoi.sites
    if not base.has_no_empty_cell() and not sites.domain.contains(sites.points).all():
        base = voronoi.at(fitted_phi(sites))
    diagram, empty = base, np.zeros(sites.count, dtype=bool)
    for _ in range(6):
        if diagram.has_no_empty_cell():
            return diagram
        empty |= diagram.volumes <= 1e4 * diagram.volume_rounding
        diagram = base.at(0.9 * base.phi + 0.1 * cone_phi(sites, np.flatnonzero(empty)))
    row = int((diagram.volumes - 100 * diagram.volume_rounding).argmin())
    distances = norm(sites.walls.nearest_image(sites.points - sites.points[row]))
    distances[row] = np.inf
    first, second = sorted((row, int(distances.argmin())))
    raise InputError(
        f"rows {first} and {second} of points are {distances.min():.3g} apart, too "
        "close for φ to tell their cells apart in double precision: merge them"
    )


def _inner_ellipse(sites: Sites) -> tuple[Floats, Floats]:
    """The centre of an ellipsoid inside the domain, and the symmetric map from the unit ball."""
    whole = exact_diagram(sites_in(sites.domain, sites.walls.origin[None]), np.zeros(1))
    # A convex body holds its own ellipsoid of inertia, of radius √(1 + 2/d).
    return whole.centroids[0], (1.7, 1.4, 1.2)[sites.dimension - 1] * whole.frames()[0]


def fitted_phi(sites: Sites) -> Floats:
    """A quadratic φ whose gradient maps the cloud onto the middle of the domain.

    Along a periodic axis the gradient is the point itself.
    """
    (center, shape), periodic = _inner_ellipse(sites), sites.walls.periodic
    across, along = sites.centered * ~periodic, sites.local * periodic
    return dot(across, across @ shape / (2 * sites.radius) + center) + dot(along, along) / 2


def collapsed_phi(sites: Sites, apex: int | Ints, center: Floats) -> Floats:
    """The φ whose gradient is one place: `center`, or along a periodic axis the nearest image of
    the point `apex`. For several of those it has a row for each.
    """
    phi = sites.centered @ center
    if not sites.walls.is_periodic:
        return phi
    turns = sites.walls.turns(sites.local - sites.local[apex, None])
    images = (sites.local[apex, None] + turns) * sites.walls.periodic
    return phi + dot(images, sites.local - images / 2)


def cone_phi(sites: Sites, apexes: Ints) -> Floats:
    """The mean of cones at some points. Each opens its point's cell, however crowded that is."""
    (center, shape), total = _inner_ellipse(sites), np.zeros(sites.count)
    for chunk in np.array_split(apexes, min(1 + sites.count * len(apexes) // 2**18, len(apexes))):
        offsets = sites.walls.nearest_image(sites.centered - sites.centered[chunk, None])
        total += (norm(offsets @ shape) + collapsed_phi(sites, chunk, center)).sum(axis=0)
    return total / len(apexes)


def laplace_solver(diagram: Diagram) -> LinearSolver:
    """A function that takes r, along the basis, to the π with Jᵀπ = r."""
    basis = diagram.sites.basis
    solve = factorize(-(basis.T.tocsr() @ diagram.basis_jacobian), diagram.sites.dimension)
    return lambda right: -(basis @ solve(right))


def match_volumes(
    diagram: Diagram, targets: Floats, slack: Floats, iterations: int = 200
) -> Diagram | None:
    """Cells whose areas are within `slack` of `targets`, which sum to the domain's. Or None."""
    iterates = _newton_iterates(diagram, targets, slack, halvings=max(iterations // 8, 5))
    for found in itertools.islice(iterates, iterations):
        if (np.abs(targets - found.volumes) <= slack).all():
            return found
    return None


def transported(start: Diagram, targets: Floats, tol: float) -> Diagram:
    """Cells within `tol` of each target, or else the nearest that rounding allows."""
    start = spread_out(start, targets)[0]
    best, least, stalls = start, np.inf, 0
    for found in itertools.islice(_newton_iterates(start, targets, tol * targets, 40), 2000):
        misses = np.abs(targets - found.volumes)
        if (error := (misses / targets).max()) < least:
            best, least = found, error
        stalls += bool((misses <= np.maximum(tol * targets, 100 * found.volume_rounding)).all())
        if least <= tol or stalls == 5:
            break
    return best


def spread_out(diagram: Diagram, targets: Floats) -> list[Diagram]:
    """Starts for reaching the targets, the less crowded first.

    Cones at points from the most crowded on open tight clusters all at once.
    """
    if (diagram.volumes >= 1e-2 * targets).all():
        return [diagram]
    apexes = np.argsort(diagram.volumes / targets)[:: 1 + diagram.sites.count // 500]
    spread = diagram.at(0.1 * diagram.phi + 0.9 * cone_phi(diagram.sites, apexes))
    return sorted([diagram, spread], key=lambda option: -(option.volumes / targets).min())


def _newton_iterates(
    diagram: Diagram, targets: Floats, slack: Floats, halvings: int
) -> Iterator[Diagram]:
    """The start, and then each damped step, until one makes no progress."""
    least = min(diagram.volumes.min(), targets.min()) / 10
    while True:
        yield diagram
        shortfall = targets - diagram.volumes
        # A tiny cell's area is linear in φ only for a short way, so it grows in stages.
        staged = (shortfall > _MOST_GROWTH * diagram.volumes).any()
        shortfall = np.minimum(shortfall, _MOST_GROWTH * diagram.volumes)
        # The stages, and rounding, leave the sum off zero. Cells with room to spare absorb that.
        share = np.maximum(-shortfall, 0) if staged else slack
        shortfall -= shortfall.sum() * share / share.sum()
        stage = diagram.volumes + shortfall
        change = laplace_solver(diagram)(shortfall @ diagram.sites.basis)
        error, noise = np.abs(shortfall).sum(), 2 * diagram.volume_rounding.sum()
        for length in 0.5 ** np.arange(halvings):
            trial = diagram.at(diagram.phi + length * change)
            kept = (
                trial.volumes > np.maximum(least, 0.3 * np.minimum(diagram.volumes, targets))
            ).all()
            if kept and np.abs(stage - trial.volumes).sum() <= (1 - length / 4) * error + noise:
                break
        else:
            return
        diagram = trial
