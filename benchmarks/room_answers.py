"""Flows in rooms against answers that are known, or that finite volumes give."""

import numpy as np
import shapely
from scipy import sparse
from scipy.sparse.linalg import splu

import cvxjko as jko

L_RATE = 1.4756218  # the least positive Neumann eigenvalue of [−1, 1]² less a quadrant
L_SHAPE = [(-1, -1), (0, -1), (0, 0), (1, 0), (1, 1), (-1, 1)]


def heat(room: jko.Room | jko.Domain, density: str, count: int, tau: float, time: float) -> jko.Run:
    start = jko.sample_density(density, room, count)
    return jko.flow(start, jko.Entropy(), room, tau, round(time / tau), "stencil", "newton")


def l_shape_rate(count: int, tau: float) -> float:
    """The mean of x + y is odd about the L's axis, so it holds the slowest mode and no constant."""
    run = heat(jko.Room(L_SHAPE), "1 + 0.4 * (x + y)", count, tau, 1.2)
    means = np.array([state.mean.sum() for state in run.states])
    late = run.times >= 0.4
    return -np.polyfit(run.times[late], np.log(means[late]), 1)[0]


def two_rooms(wall: float, door: float) -> jko.Room:
    half = shapely.box(-wall / 2, door / 2, wall / 2, 1)
    return jko.Room(
        shapely.box(-1, -0.5, 1, 0.5) - half - shapely.affinity.scale(half, 1, -1, origin=(0, 0))
    )


def door_factor(wall: float, door: float, count: int, tau: float, time: float) -> float:
    """The factor by which the mean of x falls, from the density 1 + x/2."""
    run = heat(two_rooms(wall, door), "1 + x / 2", count, tau, time)
    return run.states[-1].mean[0] / run.states[0].mean[0]


def door_factor_by_volumes(wall: float, door: float, pitch: float, time: float) -> float:
    """The same on squares of side `pitch`, which must fit the wall, with 400 BDF2 steps."""
    x, y = np.meshgrid(np.arange(-1 + pitch / 2, 1, pitch), np.arange(-0.5 + pitch / 2, 0.5, pitch))
    free = (np.abs(x) > wall / 2) | (np.abs(y) < door / 2)
    index = np.cumsum(free).reshape(free.shape) - 1
    across, up = free[:, :-1] & free[:, 1:], free[:-1] & free[1:]
    pairs = np.r_[index[:, :-1][across], index[:-1][up]], np.r_[index[:, 1:][across], index[1:][up]]
    links = sparse.coo_array((np.ones(len(pairs[0])), pairs), (free.sum(),) * 2)
    step = time / 400 * sparse.csgraph.laplacian(links + links.T) / pitch**2
    identity, start = sparse.eye_array(free.sum()), x[free] / 2
    before, now = start, splu(sparse.csc_array(identity + step)).solve(start)
    solve = splu(sparse.csc_array(1.5 * identity + step)).solve
    for _ in range(399):
        before, now = now, solve(2 * now - before / 2)
    return float(now @ x[free] / (start @ x[free]))


def distance_from_exact_cells(count: int, tau: float, nudge: float = 0) -> float:
    """Between the particles of a heat flow in a square room and of that in the same domain.

    With a `nudge`, both are in the domain, and one starts from points that are about so far off.
    """
    square = jko.Domain.box(0, 0, 1, 1)
    start = jko.sample_density("1 + 0.8 * cos(pi * x) * cos(pi * y)", square, count)
    noise = nudge * np.random.default_rng(0).normal(size=(count, 2))
    other = jko.Measure(start.points + noise, start.masses), square if nudge else jko.Room(square)
    ends = [
        jko.flow(cloud, jko.Entropy(), region, tau, round(0.04 / tau), "stencil", "newton")
        for cloud, region in ((start, square), other)
    ]
    offsets = ends[0].states[-1].points - ends[1].states[-1].points
    return float(np.sqrt((offsets**2).sum(axis=1).mean()))


def corridor_error(count: int, tau: float, walking: bool = False) -> float:
    """In a wedge with a cap of 1, whoever starts at r₀ is at max(r₀ − t, r₀/√π). At t = 0.5."""
    room = jko.Room([(0, 0), (2.2, 2.2), (-2.2, 2.2)])
    start = jko.sample_density("(x^2 + y^2 < 4) / pi", room, count, mass=1)
    potential = jko.WalkingDistance(room, targets=[(0, 0)]) if walking else jko.DistancePotential()
    run = jko.flow(
        start, potential + jko.MaxDensity(1), room, tau, round(0.5 / tau), "stencil", "newton"
    )
    first, last = (np.hypot(*run.states[k].points.T) for k in (0, -1))
    return float(np.sqrt(np.mean((last - np.maximum(first - 0.5, first / np.sqrt(np.pi))) ** 2)))
