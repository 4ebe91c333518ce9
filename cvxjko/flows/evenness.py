"""Keeping a stencil flow's cells even: a little in every step, and at times by drawing them anew.

A step takes each particle's Voronoi cell for the place of its mass, which is true only while the
particles are near the centroids of their cells. So each step moves them part of the way there, as
Lloyd's method does. That moves mass too. The part is therefore in proportion to the step's length:
were it fixed, many short steps would spoil a flow that a few long ones get right.
"""

from __future__ import annotations

import numpy as np

from cvxjko._validate import Floats
from cvxjko.geometry.diagram import Diagram
from cvxjko.geometry.numerics.arrays import norm
from cvxjko.model.costs import PositionCost, VolumeCost
from cvxjko.model.energies.base import Energy, internal_terms
from cvxjko.model.layout import Layout
from cvxjko.model.measure import Measure
from cvxjko.model.pointwise import OfDensities
from cvxjko.model.sampling import evenly_sampled, tail_for
from cvxjko.solvers.solution import Solution, answer_of, density_of

# A step evens its cells in full once it reaches any of these shares:
_DIFFUSED = 0.1  # of the time that diffusion takes to cross a cell
_PUSHED = 0.25  # of the spacing, by which forces push a jam
_STRAINED = 0.5  # of the distance between neighbours, by which the step's own forces change it

_NEAR_ENOUGH = 0.03  # of the spacing: short steps leave a particle this far from its centroid
_SMOOTHING = 0.05  # at most: less lets chequers through, and more slows an uneven cloud
_LEAST_PUSH = 2e-4  # a cloud at rest with no pressure is smoothed as if so pushed

_UNEVEN = 4  # the 90 % quantile of the cells' volumes, over the 10 % quantile
_ELONGATED = 3  # the median of the cells' lengths over their widths
_FEWEST = 20  # particles: fewer tell no density to draw from


def evening(
    layout: Layout,
    energy: Energy,
    moving: PositionCost,
    voronoi: Diagram,
    length: float,
    pushes: Floats,
) -> tuple[Floats, float]:
    """The offsets and the smoothing of a step, for a time `length` and explicit moves `pushes`.

    G starts at each cell's centroid. The part of the way there that a particle is not to go is its
    offset, which is added to its target and taken off its G. Particles that move alike, and are
    neither pressed nor jammed, are left where they are. `voronoi` has no light points.
    """
    local, sites, masses = layout.sites.local, voronoi.sites, layout.measure.masses
    to_centroids = (layout.rule.place(layout.reference, local) - local)[: len(masses)]
    count, dimension = len(masses), sites.dimension
    if count == 1 or not voronoi.volumes.all():  # some are outside the domain, and must jump in
        return 0 * to_centroids, _SMOOTHING
    ranks = range(2, min(count, max(2 * dimension, 3)) + 1)
    distances, near = sites.tree.query(sites.centered, k=ranks)
    spacings = distances.mean(axis=1)
    cost, ways = VolumeCost(internal_terms(energy), layout), norm(to_centroids)
    densities = np.minimum(masses / spacings**dimension, 0.9 * cost.max_density)
    diffusivities = OfDensities(cost.diffusivity_at, f"the second_derivative of {energy}")
    rates = np.fmax(diffusivities(densities), 0) / spacings**2
    diffused = length * np.average(rates, weights=masses)

    # The step's own forces act at the centroids, so a particle off its centroid falls behind.
    pulls = -length * moving.subgradient(moving.targets)[:count] / masses[:, None]
    strained = norm(pulls[near] - pulls[:, None]).mean(axis=1) / spacings
    pushed = norm(pushes + pulls) / spacings
    crowded = np.clip(4 * densities / cost.max_density - 2, 0, 1)
    dose = diffused / _DIFFUSED + strained / _STRAINED + crowded * pushed / _PUSHED

    # Over many steps, chasing the last bit of the way would turn a square lattice into a hexagonal
    # one, and stir the mass as it did.
    near_enough = _NEAR_ENOUGH * spacings * np.maximum(1 - dose * _DIFFUSED, 0)
    shares = np.minimum(dose, 1) * (1 - near_enough / np.maximum(ways, near_enough + 1e-300))

    # A pressure damps chequers itself, so only what forces do beyond diffusion needs smoothing.
    undamped = max(np.average(pushed, weights=masses), _LEAST_PUSH) - diffused
    smoothing = _SMOOTHING * float(np.clip(undamped / _PUSHED, 0, 1))
    return (1 - shares[:, None]) * to_centroids, smoothing


def is_uneven(solution: Solution, keeps_peaks: bool) -> bool:
    """Whether the cells that a step leaves differ much in size, or are long and thin.

    If it `keeps_peaks`, sizes do not count while the small cells are the heavy ones.
    """
    present = np.flatnonzero(~solution.leaving)
    if len(present) < _FEWEST:
        return False
    diagram = answer_of(solution).solved
    volumes, masses = diagram.volumes[present], solution.step.measure.masses[present]
    small, large = np.quantile(volumes, [0.1, 0.9])
    is_peaked = keeps_peaks and np.average(volumes, weights=masses) < volumes.mean()
    variances = np.linalg.eigvalsh(diagram.covariances[present])
    elongation = np.sqrt(np.median(variances[:, -1] / variances[:, 0]))
    return bool((large > _UNEVEN * small and not is_peaked) or elongation > _ELONGATED)


def resampled(solution: Solution) -> Measure:
    """As many particles, evenly spaced, with the masses that the step's sloped density gives."""
    masses = solution.step.measure.masses[~solution.leaving]
    density, space = density_of(solution, sloped=True), answer_of(solution).space
    tail = tail_for(len(masses), space.dimension)
    return evenly_sampled(density, space, len(masses), float(masses.sum()), tail)
