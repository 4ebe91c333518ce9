"""More flows with known answers, in other shapes and units.

`FRESH` has the form of `known_flows.TUNED`, and each truth is likewise right to 3e-4 of the mass
in L¹.
"""

from collections.abc import Callable
from functools import partial
from itertools import product

import finite_volumes as fv
import numpy as np
import shapely
from finite_volumes import Field
from known_flows import BOX, KnownFlow, gaussian
from scipy.integrate import solve_ivp
from scipy.optimize import brentq
from scipy.special import ndtr
from scipy.stats import multivariate_normal, norm

import cvxjko as jko


def mound_meets_a_wall(cells: int = 600) -> KnownFlow:
    """A ridge of groundwater. Its fronts wait, then move, and the left one reaches the wall."""
    time, aquifer = 0.15, jko.Domain.box(0, 0, 2.5, 1)

    def start(points: np.ndarray) -> np.ndarray:
        offsets = points[:, 0] - 0.7
        return (np.abs(offsets) < 0.5) * np.cos(np.pi * offsets) ** 2

    final = fv.evolve(fv.line(0, 2.5, cells), start, time, np.square, tol=1e-6)
    return KnownFlow(start, jko.Power(2), aquifer, time, mass=0.5, final=final)


def ellipse_in_a_trap(time: float = 0.5) -> KnownFlow:
    """The pressure stays quadratic, so the support stays an ellipse: only its axes need solving."""
    m, weight, center, axes = 3, 0.75, np.array([0.5, 0.3]), np.array([1.2, 0.45])

    def peak(axes: np.ndarray) -> float:
        return m / ((m - 1) * np.pi * axes.prod())

    def growth(_: float, axes: np.ndarray) -> np.ndarray:
        return 2 * m / (m - 1) * peak(axes) ** (m - 1) / axes - 2 * weight * axes

    def dome(center: np.ndarray, axes: np.ndarray, points: np.ndarray) -> np.ndarray:
        depth = np.maximum(1 - (((points - center) / axes) ** 2).sum(axis=1), 0)
        return peak(axes) * depth ** (1 / (m - 1))

    last_axes = solve_ivp(growth, (0, time), axes, rtol=1e-11, atol=1e-13).y[:, -1]
    final = partial(dome, center * np.exp(-2 * weight * time), last_axes)
    energy = jko.Power(m) + jko.QuadraticPotential(center=(0, 0), weight=weight)
    return KnownFlow(partial(dome, center, axes), energy, BOX, time, mass=1, final=final)


def fat_tails(cells: int = 60) -> KnownFlow:
    """Two unequal peaks under m = ½, the fastest diffusion that McCann's condition allows."""
    time, bounds = 0.12, (0, 0, 3, 2)

    def start(points: np.ndarray) -> np.ndarray:
        tall, low = (((points - center) ** 2).sum(axis=1) for center in ((0.9, 0.8), (2.2, 1.3)))
        return 4 / (1 + tall / 0.12) ** 2 + 1.5 / (1 + low / 0.16) ** 2

    def solve(cells: int) -> Field:
        return fv.evolve(fv.squares(bounds, cells), start, time, np.sqrt, tol=1e-6)

    final = fv.extrapolate(solve, cells)
    return KnownFlow(start, jko.Power(0.5), jko.Domain.box(*bounds), time, final=final)


def hot_patch(time: float = 0.1) -> KnownFlow:
    """A rectangle of density 1 in a vacuum. Its mirror images stand for the walls."""
    diffusion, side, patch = 0.4, 2, shapely.box(0.25, 0.5, 1.25, 1)
    deviation, shifts = np.sqrt(2 * diffusion * time), 2 * side * np.arange(-1, 2)

    def factor(x: np.ndarray, low: float, high: float) -> np.ndarray:
        images = np.c_[x[:, None] + shifts, shifts - x[:, None]]
        return (ndtr((high - images) / deviation) - ndtr((low - images) / deviation)).sum(axis=1)

    def final(points: np.ndarray) -> np.ndarray:
        return factor(points[:, 0], *patch.bounds[::2]) * factor(points[:, 1], *patch.bounds[1::2])

    plate = jko.Domain.box(0, 0, side, side)
    return KnownFlow(patch, jko.Entropy(diffusion), plate, time, mass=patch.area, final=final)


def triangular_pond(time: float = 1800) -> KnownFlow:
    """A spill, in metres and seconds on a map. The pond is equilateral, so its images tile."""
    corner, side, spill = np.array([5200, 3100]), 300, np.array([110, 65])
    diffusion, variance, mass = 0.8, 25**2, 2500
    edges = side * np.array([(1, 0), (1 / 2, np.sqrt(3) / 2)])
    # Six images round the corner, repeated on a lattice; further ones add under e⁻³⁰.
    turned = (spill @ [1, 1j]) * np.exp(2j * np.pi / 3 * np.arange(3))
    rosette = np.c_[np.tile(turned.real, 2), np.r_[turned.imag, -turned.imag]]
    lattice = np.array(list(product(range(-2, 3), repeat=2))) @ [[1, 1], [2, -1]] @ edges
    images = (rosette + lattice[:, None]).reshape(-1, 2)
    images = corner + images[np.hypot(*(images - edges.sum(axis=0) / 3).T) < 2.2 * side]

    def density(time: float, points: np.ndarray) -> np.ndarray:
        spread = variance + 2 * diffusion * time
        return sum(gaussian(image, spread, mass)(points) for image in images)

    pond = jko.Domain(corner + np.r_[[(0, 0)], edges])
    start, final = partial(density, 0), partial(density, time)
    return KnownFlow(start, jko.Entropy(diffusion), pond, time, mass=mass, final=final)


def tidal_shear(time: float = 2.2) -> KnownFlow:
    """The current turns at t = π/2. The walls stay over four standard deviations away."""
    diffusion, variance, current, shear = 0.02, 0.06, 0.6, 1.5
    # A kick across the stream at time s is sheared by sin(time) − sin(s) from then on.
    swing = np.sin(time)
    lag = time * swing + np.cos(time) - 1
    lag_squared = 2 * swing * lag - time * swing**2 + time / 2 - np.sin(2 * time) / 4
    across = variance + 2 * diffusion * time
    mixed = shear * (variance * swing + 2 * diffusion * lag)
    along = across + shear**2 * (variance * swing**2 + 2 * diffusion * lag_squared)
    final = multivariate_normal((current * swing, 0), [[along, mixed], [mixed, across]])
    return KnownFlow(
        gaussian((0, 0), variance),
        jko.Entropy(diffusion),
        jko.Domain.box(-2, -2, 3.5, 2),
        time,
        drift=(f"({current} + {shear} * y) * cos(t)", "0"),
        final=lambda points: np.atleast_1d(final.pdf(points)),
    )


def merging_swarms(time: float = 0.6) -> KnownFlow:
    """All are drawn to the fixed centre of mass, so each swarm stays a Gaussian."""
    diffusion, weight = 0.1, 0.125
    masses, variances = np.array([2, 1]), np.array([0.12, 0.04])
    centers = np.array([(-0.6, -0.2), (1.1, 0.5)])
    middle, rate = masses @ centers / masses.sum(), 4 * weight * masses.sum()

    def density(time: float, points: np.ndarray) -> np.ndarray:
        decay = np.exp(-rate * time)
        spreads = diffusion / rate + (variances - diffusion / rate) * decay**2
        swarms = map(gaussian, middle + (centers - middle) * decay, spreads, masses)
        return sum(swarm(points) for swarm in swarms)

    energy = jko.Entropy(diffusion) + jko.QuadraticInteraction(weight=weight)
    field = jko.Domain.box(-2.5, -2, 2.5, 2)
    return KnownFlow(partial(density, 0), energy, field, time, final=partial(density, time))


def swarm_forms_a_ring(time: float = 1.5, cells: int = 1000) -> KnownFlow:
    """W repels nearby and attracts from afar. Too little reaches the walls to tell their shape."""
    diffusion, start, mesh = 0.02, gaussian((0, 0), 0.06), fv.rings(2, cells)
    radii = mesh.faces / (2 * np.pi)

    def pull(values: np.ndarray) -> np.ndarray:
        # W is a polynomial, so a radial density of mass 1 acts through its second moment alone.
        moment = mesh.volumes * values @ mesh.centers[:, 0] ** 2
        return -2 * radii * (radii**2 + 2 * moment - 1)

    final = fv.evolve(mesh, start, time, lambda r: diffusion * r, pull=pull)
    energy = jko.Entropy(diffusion) + jko.NonconvexInteraction("r^4 / 4 - r^2 / 2")
    return KnownFlow(start, energy, jko.Domain.box(-1.5, -1.5, 1.5, 1.5), time, final=final)


def settling_tank() -> KnownFlow:
    """Grains sink at the speed 1 onto a packed bed, and leave clear water above."""
    packed, depth, time, bottom, slope = 0.64, 2, 0.7, 0.4, -0.12

    def start(points: np.ndarray) -> np.ndarray:
        return bottom + slope * points[:, 1]

    def below(height: float) -> float:
        return height * (bottom + slope * height / 2)

    bed = brentq(lambda height: packed * height - below(height + time), 0, depth - time)

    def final(points: np.ndarray) -> np.ndarray:
        y = points[:, 1]
        return np.where(y < bed, packed, (y < depth - time) * (bottom + slope * (y + time)))

    gravity = jko.SmoothPotential(
        value=lambda x: x[:, 1],
        gradient=lambda x: np.tile([0.0, 1.0], (len(x), 1)),
        hessian=lambda x: np.zeros((len(x), 2, 2)),
        semiconvexity=0,
    )
    energy, tank = jko.MaxDensity(packed) + gravity, jko.Domain.box(0, 0, 1, depth)
    return KnownFlow(start, energy, tank, time, mass=below(depth), final=final)


def gibbs_equilibrium() -> KnownFlow:
    """A cubic well that two walls cut off. The start's variance alone would double in t = 0.1."""
    diffusion, center, bounds = 0.25, (0.6, 0.5), (0, 0, 2.5, 2)
    mesh, bump = fv.squares(bounds, 400), gaussian((1.3, 1), 0.05)

    def boltzmann(points: np.ndarray) -> np.ndarray:
        return np.exp(-(np.hypot(*(points - center).T) ** 3) / diffusion)

    scale = bump(mesh.centers).sum() / boltzmann(mesh.centers).sum()
    energy = jko.Entropy(diffusion) + jko.DistancePotential(center, power=3)
    box = jko.Domain.box(*bounds)
    return KnownFlow(bump, energy, box, 100.0, final=lambda points: scale * boltzmann(points))


def noisy_walkers(time: float = 2.2) -> KnownFlow:
    """First passage down a corridor. A negative image keeps the density zero at the exit.

    The group starts five standard deviations from both ends, and some are left at `time`.
    """
    people, width, speed, diffusion, middle, variance = 12, 2, 1.3, 0.15, 2.5, 0.25
    room = jko.Room(shapely.box(0, 0, 5, width), exits=[[(0, 0), (0, width)]])
    steepness = speed / diffusion
    image, weight = (
        -middle - steepness * variance,
        np.exp(steepness * middle + steepness**2 * variance / 2),
    )

    def with_image(law: Callable, x: np.ndarray | float, time: np.ndarray | float) -> np.ndarray:
        walked, deviation = x + speed * time, np.sqrt(variance + 2 * diffusion * time)
        return people * (law(walked, middle, deviation) - weight * law(walked, image, deviation))

    def density(time: float, points: np.ndarray) -> np.ndarray:
        return np.maximum(with_image(norm.pdf, points[:, 0], time), 0) / width

    return KnownFlow(
        partial(density, 0),
        jko.Entropy(diffusion) + jko.WalkingDistance(room, weight=speed),
        room,
        time,
        mass=people,
        final=partial(density, time),
        evacuated=lambda times: people - with_image(norm.sf, 0, times),
    )


def gas_through_a_door(cells: int = 30) -> KnownFlow:
    """A full chamber leaks into a thin one. The door's corners err at the order 4/3."""
    time, bounds = 0.25, (0, 0, 3, 1.6)
    wall = shapely.box(1.4, 0, 1.7, 1.6) - shapely.box(0, 0.3, 3, 1)

    def start(points: np.ndarray) -> np.ndarray:
        return 0.6 - 0.4 * np.tanh((points[:, 0] - 1.1) / 0.25)

    def solve(cells: int) -> Field:
        mesh = fv.squares(bounds, cells, lambda p: ~shapely.contains_xy(wall, *p.T))
        return fv.evolve(mesh, start, time, np.square, tol=1e-6)

    final = fv.extrapolate(solve, cells, orders=(4 / 3, 2))
    return KnownFlow(start, jko.Power(2), jko.Room(shapely.box(*bounds) - wall), time, final=final)


FRESH: dict[str, Callable[[], KnownFlow]] = {
    "mound-meets-a-wall": mound_meets_a_wall,
    "ellipse-in-a-trap": ellipse_in_a_trap,
    "fat-tails": fat_tails,
    "hot-patch": hot_patch,
    "triangular-pond": triangular_pond,
    "tidal-shear": tidal_shear,
    "merging-swarms": merging_swarms,
    "swarm-forms-a-ring": swarm_forms_a_ring,
    "settling-tank": settling_tank,
    "gibbs-equilibrium": gibbs_equilibrium,
    "noisy-walkers": noisy_walkers,
    "gas-through-a-door": gas_through_a_door,
}
