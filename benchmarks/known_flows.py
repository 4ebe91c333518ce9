"""Flows whose answers are known from closed forms, or from finite volumes.

Each truth is right to 3e-4 of the mass in L¹. `TUNED` maps a name to the function that builds its
flow, so that a grid is solved only when it is asked for.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import partial

import finite_volumes as fv
import numpy as np
import shapely
from finite_volumes import Field
from scipy.integrate import solve_ivp
from scipy.stats import qmc

import cvxjko as jko

BOX = jko.Domain.box(-2, -2, 2, 2)
SQUARE = jko.Domain.box(-1, -1, 1, 1)
WIDE = jko.Domain.box(-4, -4, 4, 4)


@dataclass(frozen=True, eq=False)
class KnownFlow:
    """`final` is the density at `time`, and `evacuated` the mass that has left by given times."""

    density: str | Field | shapely.Geometry
    energy: jko.Energy
    domain: jko.Domain | jko.Room
    time: float
    mass: float | None = None
    drift: Sequence[str] | Callable[[np.ndarray, float], np.ndarray] | None = None
    final: Field = field(kw_only=True)
    evacuated: Field | None = field(default=None, kw_only=True)

    def error_of(self, run: jko.Run) -> float:
        """The final L¹ error, or the evacuation curve's worst if that is more, over the mass."""
        mass, end = run.states[0].total_mass, run.times[-1]
        if run.is_empty:
            error = 0.0  # the L¹ error is then the mass truly left, where the two curves end
        elif not np.isclose(end, self.time, rtol=1e-6, atol=0):
            raise ValueError(f"the run ends at {end:g}, but the truth is for {self.time:g}")
        elif self.domain.dimension == 2:
            error = jko.exact.l1_distance(run.solutions[-1], self.final, sloped=True)
        else:  # the domain is a box
            low, high = np.reshape(self.domain.bounds, (2, -1))
            places = low + (high - low) * qmc.Sobol(len(low), seed=0).random(2**18)
            error = self.domain.area * np.abs(run.density(places) - self.final(places)).mean()
        if run.is_empty or self.evacuated is not None:
            times = np.union1d(np.linspace(0, self.time, 4001), np.minimum(run.times, self.time))
            misses = np.interp(times, run.times, run.evacuated) - self.evacuated(times)
            error = max(error, np.abs(misses).max())
        return float(error / mass)


def gaussian(center: Sequence[float], variance: float, mass: float = 1) -> Field:
    peak = mass / (2 * np.pi * variance)
    return lambda points: peak * np.exp(-((points - center) ** 2).sum(axis=1) / (2 * variance))


def barenblatt(m: float, start: float, time: float) -> KnownFlow:
    exact = jko.exact.Barenblatt(m)
    first, final = (partial(exact.density, time=t) for t in (start, start + time))
    return KnownFlow(first, jko.Power(m), BOX, time, mass=1, final=final)


def fast_diffusion(cells: int = 64) -> KnownFlow:
    m, time, bump = 0.75, 0.1, gaussian((0.3, -0.2), 0.06)

    def start(points: np.ndarray) -> np.ndarray:
        return 0.1 + bump(points)

    def solve(cells: int) -> Field:
        return fv.evolve(fv.squares(SQUARE.bounds, cells), start, time, lambda r: r**m)

    return KnownFlow(start, jko.Power(m), SQUARE, time, final=fv.extrapolate(solve, cells))


def heat_in_a_box(time: float) -> KnownFlow:
    """The variance doubles by t = 0.005. The walls cut off only 3e-7 of the start."""
    center, variance = (0.5, -0.3), 0.01
    width = variance / 2 + time
    waves = np.pi / 2 * np.arange(1, 2 + np.sqrt(30 / width) * 2 / np.pi)  # the rest is under e⁻³⁰

    def factor(x: np.ndarray, middle: float) -> np.ndarray:
        amplitudes = np.cos(waves * (middle + 1)) * np.exp(-width * waves**2)
        return np.maximum(0.5 + np.cos(np.outer(x + 1, waves)) @ amplitudes, 0)

    def final(points: np.ndarray) -> np.ndarray:
        return factor(points[:, 0], center[0]) * factor(points[:, 1], center[1])

    return KnownFlow(gaussian(center, variance), jko.Entropy(), SQUARE, time, final=final)


def ornstein_uhlenbeck() -> KnownFlow:
    """The walls stay five standard deviations away."""
    time = 0.4
    exact = jko.exact.OrnsteinUhlenbeck((1, -0.5), [[0.3, 0.15], [0.15, 0.12]], weight=1)
    return KnownFlow(
        exact.density, exact.energy, WIDE, time, final=partial(exact.density, time=time)
    )


def rotation() -> KnownFlow:
    """Half a turn. The walls stay over four standard deviations away."""
    diffusion, variance = 0.005, 0.04
    start, final = (
        gaussian((0.8, 0), variance),
        gaussian((-0.8, 0), variance + 2 * diffusion * np.pi),
    )
    return KnownFlow(start, jko.Entropy(diffusion), BOX, np.pi, drift=("-y", "x"), final=final)


def double_well(cells: int = 2000) -> KnownFlow:
    """A blob near the ridge splits unevenly. It stays a product of functions of x and of y."""
    diffusion, time, center, variance = 0.2, 1.0, (0.15, 0.4), 0.09

    def factor(axis: int, potential: Field) -> Field:
        def start(points: np.ndarray) -> np.ndarray:
            squares = (points[:, axis] - center[axis]) ** 2
            return np.exp(-squares / (2 * variance)) / np.sqrt(2 * np.pi * variance)

        mesh = fv.line(-2, 2, cells, axis)
        return fv.evolve(mesh, start, time, lambda r: diffusion * r, potential)

    of_x, of_y = factor(0, lambda p: (p[:, 0] ** 2 - 1) ** 2), factor(1, lambda p: p[:, 1] ** 2)
    energy = jko.Entropy(diffusion) + jko.NonconvexPotential("(x^2 - 1)^2 + y^2")
    start = gaussian(center, variance)
    return KnownFlow(start, energy, BOX, time, final=lambda points: of_x(points) * of_y(points))


def keller_segel(cells: int = 3000) -> KnownFlow:
    """Three quarters of the critical mass. Too little reaches the walls to tell their shape."""
    weight, time, start = 1 / (4 * np.pi), 0.25, gaussian((0, 0), 0.25, mass=6 * np.pi)
    mesh = fv.rings(6, cells)
    final = fv.evolve(mesh, start, time, lambda r: r, pull=fv.log_attraction(mesh, weight))
    return KnownFlow(start, jko.Entropy() + jko.LogInteraction(weight), WIDE, time, final=final)


def growing_jam() -> KnownFlow:
    """Whoever starts at r is at max(r − t, r/2), so the jam's radius is t."""
    radius, time = 1.5, 0.5

    def final(points: np.ndarray) -> np.ndarray:
        r = np.hypot(*points.T)
        return np.where(r < time, 1, (r < radius - time) * (r + time) / (4 * np.maximum(r, time)))

    start, energy = f"(x^2 + y^2 < {radius}^2) / 4", jko.MaxDensity(1) + jko.DistancePotential()
    return KnownFlow(start, energy, BOX, time, mass=np.pi * radius**2 / 4, final=final)


def heat_in_an_l(cells: int = 40) -> KnownFlow:
    """Heat spreads from one arm round the corner, whose singularity errs at the order 4/3."""
    room = jko.Room([(-1, -1), (0, -1), (0, 0), (1, 0), (1, 1), (-1, 1)])
    time, bump = 0.3, gaussian((-0.5, -0.4), 0.08)

    def start(points: np.ndarray) -> np.ndarray:
        return 0.05 + bump(points)

    def solve(cells: int) -> Field:
        mesh = fv.squares(SQUARE.bounds, cells, lambda p: (p[:, 0] < 0) | (p[:, 1] > 0))
        return fv.evolve(mesh, start, time, lambda r: r)

    final = fv.extrapolate(solve, cells, orders=(4 / 3, 2))
    return KnownFlow(start, jko.Entropy(), room, time, final=final)


def corridor_outflow(door: float, back: float, level: float) -> Field:
    """The mass that has left a sector by given times, for each radian of its angle.

    The crowd starts at the density `level` between the radii `door`, the exit, and `back`. It walks
    at the speed 1, under a cap of 1. The pressure is zero at both ends of a jam that reaches to
    the radius b, so the flux is (b − door) / log(b / door).
    """
    everybody, onset = level * (back**2 - door**2) / 2, door * (1 / level - 1)
    if door + onset >= back:
        raise ValueError("the crowd is too thin to jam")

    def unhindered(time: np.ndarray) -> np.ndarray:
        return level * time * (door + time / 2)

    def flux(time: float, gone: np.ndarray) -> np.ndarray:
        # The jam holds all who started within b + t and have not left; in the end, all the rest.
        square = level * time**2 + (1 - level) * ((1 - level) * door**2 - 2 * gone)
        fed = (level * time + np.sqrt(np.maximum(square, 0))) / (1 - level)
        draining = np.sqrt(door**2 + 2 * np.maximum(everybody - gone, 0))
        length = np.maximum(np.minimum(fed, draining) - door, 1e-12)
        return length / np.log1p(length / door)

    span = onset, onset + everybody / door  # the flux of a jam is at least `door`
    jammed = solve_ivp(flux, span, [unhindered(onset)], rtol=1e-9, atol=1e-11, dense_output=True)

    def outflow(times: np.ndarray) -> np.ndarray:
        later = np.minimum(jammed.sol(np.clip(times, *span))[0], everybody)
        return np.where(times < onset, unhindered(times), later)

    return outflow


def convergent_corridor(
    door: float = 0.5, back: float = 2.5, level: float = 0.6, time: float = 3.0
) -> KnownFlow:
    """A sector whose narrow end is the exit. It jams from t = door × (1 / level − 1)."""
    chords, angle = 16, np.pi / 3
    # The chords cut off the same area as the arc, so that their errors cancel to first order.
    radius = door / np.sqrt(np.sinc(angle / chords / np.pi))
    turns = np.linspace(angle / 2, -angle / 2, chords + 1)
    arc = radius * np.c_[np.cos(turns), np.sin(turns)]
    far = (back + 0.1) * np.array([(1, -np.tan(angle / 2)), (1, np.tan(angle / 2))])
    room = jko.Room(np.r_[arc, far], exits=[shapely.LineString(arc)])
    outflow = corridor_outflow(door, back, level)
    return KnownFlow(
        f"{level} * (x^2 + y^2 < {back}^2)",
        jko.MaxDensity(1) + jko.WalkingDistance(room),
        room,
        time,
        mass=angle * level * (back**2 - door**2) / 2,
        final=lambda points: np.zeros(len(points)),
        evacuated=lambda times: angle * outflow(times),
    )


TUNED: dict[str, Callable[[], KnownFlow]] = {
    "barenblatt-2": partial(barenblatt, 2, start=0.05, time=0.4),
    "barenblatt-4": partial(barenblatt, 4, start=0.02, time=0.5),
    "fast-diffusion": fast_diffusion,
    "heat-walls": partial(heat_in_a_box, 0.1),
    "heat-long": partial(heat_in_a_box, 5.0),
    "ornstein-uhlenbeck": ornstein_uhlenbeck,
    "rotation": rotation,
    "double-well": double_well,
    "keller-segel": keller_segel,
    "growing-jam": growing_jam,
    "heat-in-an-l": heat_in_an_l,
    "convergent-corridor": convergent_corridor,
}
