"""Keeping a stencil flow's cells even: a little in every step, and at times by drawing them anew.

A step takes each particle's Voronoi cell for the place of its mass, which is true only while the
particles are near the centroids of their cells. So each step moves them part of the way there, as
Lloyd's method does. That moves mass too. The part is therefore in proportion to the step's length:
were it fixed, many short steps would spoil a flow that a few long ones get right.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy.spatial import KDTree

from cvxjko._validate import Floats
from cvxjko.geometry.numerics.arrays import norm
from cvxjko.model.measure import Measure
from cvxjko.model.sampling import evenly_sampled, tail_for
from cvxjko.model.step import Step, objective_of
from cvxjko.solvers.solution import Solution, answer_of, density_of

# A step evens its cells in full once it reaches any of these shares:
_DIFFUSED = 0.1  # of the time that diffusion takes to cross a cell
_PUSHED = 0.25  # of the spacing, by which forces push a jam
_STRAINED = 0.5  # of the distance between neighbours, by which the step's own forces change it

_SMOOTHING = 0.05  # where forces act: less lets chequers through, and more slows an uneven cloud
_UNDER_DIFFUSION = 0.1  # of that is enough, since a pressure damps chequers itself
_LEAST_SMOOTHING = 1e-3  # of that

_UNEVEN = 4  # the 90 % quantile of the cells' volumes, over the 10 % quantile
_ELONGATED = 3  # the median of the cells' lengths over their widths
_FEWEST = 20  # particles: fewer tell no density to draw from


def evened(step: Step, length: float, pushes: Floats, is_inside: bool) -> Step:
    """The step with its `evening` and `smoothing`, for a time `length` and explicit moves `pushes`.

    Particles that move alike, and are neither pressed nor jammed, are left where they are.
    """
    objective, points, masses = objective_of(step), step.measure.points, step.measure.masses
    count, dimension = points.shape
    if not is_inside or count == 1:
        return replace(step, evening=1, smoothing=_SMOOTHING)
    distances, near = KDTree(points).query(
        points, k=range(2, min(count, max(2 * dimension, 3)) + 1)
    )
    spacings, cost, moving = distances.mean(axis=1), objective.volume_cost, objective.position_cost
    densities = np.minimum(masses / spacings**dimension, 0.9 * cost.max_density)
    crossing_rate = np.average(cost.diffusivity_at(densities) / spacings**2, weights=masses)
    diffused = min(length * crossing_rate / _DIFFUSED, 1)

    # The step's own forces act at the centroids, so a particle off its centroid falls behind.
    pulls = -length * moving.subgradient(moving.targets)[:count] / masses[:, None]
    strained = norm(pulls[near] - pulls[:, None]).mean(axis=1) / (_STRAINED * spacings)
    pushed = norm(pushes + pulls) / (_PUSHED * spacings)
    crowded = np.clip(4 * densities / cost.max_density - 2, 0, 1)

    evening = np.minimum(diffused + strained + crowded * pushed, 1)
    smoothed = _UNDER_DIFFUSION * diffused + float(np.average(pushed, weights=masses))
    smoothing = _SMOOTHING * float(np.clip(smoothed, _LEAST_SMOOTHING, 1))
    return replace(step, evening=evening, smoothing=smoothing)


def is_uneven(solution: Solution) -> bool:
    """Whether the cells that a step leaves differ much in size, or are long and thin."""
    present = np.flatnonzero(~solution.leaving)
    if len(present) < _FEWEST:
        return False
    diagram = answer_of(solution).diagram
    small, large = np.quantile(diagram.volumes[present], [0.1, 0.9])
    variances = np.linalg.eigvalsh(diagram.covariances[present])
    elongation = np.sqrt(np.median(variances[:, -1] / variances[:, 0]))
    return bool(large > _UNEVEN * small or elongation > _ELONGATED)


def resampled(solution: Solution) -> Measure:
    """As many particles, evenly spaced, with the masses that the step's sloped density gives."""
    masses = solution.step.measure.masses[~solution.leaving]
    density, space = density_of(solution, sloped=True), answer_of(solution).space
    return evenly_sampled(density, space, len(masses), float(masses.sum()), tail_for(len(masses)))
