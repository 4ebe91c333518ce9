"""Hard flows with known answers, kept apart as a blind test of the error estimate.

Choose no setting by how it does on these. `BLIND` has the form of `known_flows.TUNED`, and each
truth is likewise right to 3e-4 of the mass in L¹.
"""

from collections.abc import Callable
from functools import partial

import finite_volumes as fv
import numpy as np
import shapely
from finite_volumes import Field
from known_flows import KnownFlow, convergent_corridor, gaussian
from scipy.integrate import solve_ivp
from scipy.special import erf

import cvxjko as jko


def _fourier(length: float, start: Field, time: float, pressure: Field, kernel: Field) -> Field:
    """A smooth periodic density that depends on x alone. `kernel` is W, integrated across."""
    count, fine = 128, 8192
    x, waves = np.arange(count) * length / count, 2j * np.pi / length * np.arange(count // 2 + 1)
    pull = -2 * waves * np.fft.rfft(kernel(np.minimum(x, length - x))) * length / count

    def rate(_: float, values: np.ndarray) -> np.ndarray:
        flux = values * np.fft.irfft(pull * np.fft.rfft(values))
        return np.fft.irfft(waves**2 * np.fft.rfft(pressure(values)) - waves * np.fft.rfft(flux))

    end = solve_ivp(rate, (0, time), start(x[:, None]), "LSODA", rtol=1e-10, atol=1e-13).y[:, -1]
    values = np.fft.irfft(np.fft.rfft(end), fine) * fine / count
    return lambda p: np.interp(p[:, 0], np.arange(fine) * length / fine, values, period=length)


# Instabilities from small seeds. Each ends while its mode still grows, when a delay shows most.


def oscillators_lock() -> KnownFlow:
    """Kuramoto's, from a seed of 3e-4 that grows at the rate 0.45."""
    diffusion, time = 0.3, 17

    def start(points: np.ndarray) -> np.ndarray:
        return (1 + 3e-4 * np.sin(points[:, 0] + 0.4)) / (2 * np.pi)

    final = _fourier(2 * np.pi, start, time, lambda r: diffusion * r, lambda r: -0.75 * np.cos(r))
    energy = jko.Entropy(diffusion) + jko.NonconvexInteraction("-cos(r)", weight=0.75)
    circle = jko.Domain.interval(0, 2 * np.pi, periodic=True)
    return KnownFlow(start, energy, circle, time, final=final)


def three_clusters() -> KnownFlow:
    """The kernel feeds the third mode alone, whose seed is a hundredth of the first."""
    time = 0.3

    def start(points: np.ndarray) -> np.ndarray:
        turn = 2 * np.pi * points[:, 0]
        return 1 + 0.2 * np.cos(turn) + 2e-3 * np.cos(3 * turn - 1)

    final = _fourier(1, start, time, lambda r: 0.05 * r, lambda r: -0.1 * np.cos(6 * np.pi * r))
    energy = jko.Entropy(0.05) + jko.NonconvexInteraction("-cos(6 * pi * r)", weight=0.1)
    return KnownFlow(start, energy, jko.Domain.interval(0, 1, periodic=True), time, final=final)


def stripe_on_a_torus() -> KnownFlow:
    """Only the longest wave along the torus is unstable. Its seed is 0.02."""
    spread, width, weight, time = 0.02, 1.0, 18.8, 1.1

    def start(points: np.ndarray) -> np.ndarray:
        return 1 + 0.02 * np.cos(np.pi * points[:, 0] - 2)

    across = weight * np.sqrt(np.pi * spread) * erf(width / 2 / np.sqrt(spread))
    final = _fourier(2, start, time, np.square, lambda r: -across * np.exp(-r * r / spread))
    energy = jko.Power(2) + jko.NonconvexInteraction(f"-exp(-r^2 / {spread})", weight=weight)
    torus = jko.Domain.box(0, 0, 2, width, periodic=True)
    return KnownFlow(start, energy, torus, time, final=final)


# Singular kernels.


def dyson_gas() -> KnownFlow:
    """A narrow semicircle of eigenvalues spreads in a trap, and stays a semicircle."""
    trap, time, first, center = 0.3, 0.8, 0.5, 0.7

    def density(time: float, points: np.ndarray) -> np.ndarray:
        square = 1 / trap + (first**2 - 1 / trap) * np.exp(-4 * trap * time)
        offsets = points[:, 0] - center * np.exp(-2 * trap * time)
        return 2 / (np.pi * square) * np.sqrt(np.maximum(square - offsets**2, 0))

    energy = jko.QuadraticPotential(center=[0], weight=trap) + jko.LogInteraction(-0.5)
    line = jko.Domain.interval(-2.5, 3)
    return KnownFlow(partial(density, 0), energy, line, time, mass=1, final=partial(density, time))


def charged_sheets() -> KnownFlow:
    """W = −|z| pushes each sheet with the charge behind it, less that ahead."""
    time, x = 0.4, np.linspace(-1, 1, 20_001)

    def start(points: np.ndarray) -> np.ndarray:
        return 0.75 * np.maximum(1 - points[:, 0] ** 2, 0) * (1 + 0.8 * points[:, 0])

    behind = 0.5 + 0.75 * (x - x**3 / 3) - 0.15 * (1 - x**2) ** 2
    ends, first = x + 2 * time * (2 * behind - 1), start(x[:, None])
    return KnownFlow(
        start,
        jko.NonconvexInteraction("-r"),
        jko.Domain.interval(-2, 2),
        time,
        mass=1,
        final=lambda points: np.interp(points[:, 0], ends, first / (1 + 4 * time * first)),
    )


def collapse_on_a_line(time: float = 0.09, cells: int = 1600) -> KnownFlow:
    """Keller-Segel with 1.5 times the critical mass. It blows up between t = 0.1 and 0.12."""
    weight, mesh = 1.5, fv.line(-3, 3, cells)
    faces = (mesh.centers[:-1, :1] + mesh.centers[1:, :1]) / 2
    pulls = -2 * weight * mesh.volumes / (faces - mesh.centers[:, 0])

    def start(points: np.ndarray) -> np.ndarray:
        return np.exp(-2 * points[:, 0] ** 2) / np.sqrt(np.pi / 2)

    final = fv.evolve(mesh, start, time, lambda r: r, pull=lambda values: pulls @ values)
    energy = jko.Entropy() + jko.LogInteraction(weight)
    return KnownFlow(start, energy, jko.Domain.interval(-3, 3), time, final=final)


def collapse_in_the_plane(time: float = 0.08, cells: int = 3000) -> KnownFlow:
    """Likewise. Too little reaches the walls to tell their shape."""
    weight, start, mesh = 1 / (4 * np.pi), gaussian((0, 0), 0.25, 12 * np.pi), fv.rings(4, cells)
    final = fv.evolve(mesh, start, time, lambda r: r, pull=fv.log_attraction(mesh, weight))
    energy = jko.Entropy() + jko.LogInteraction(weight)
    return KnownFlow(start, energy, jko.Domain.box(-3, -3, 3, 3), time, final=final)


# Long runs in several wells.


def _on_a_line(
    start: Field, time: float, pressure: Field, potential: Field, axis: int = 0
) -> Field:
    def of_points(function: Field) -> Field:
        return lambda points: function(points[:, axis])

    return fv.evolve(
        fv.line(-2, 2, 4000, axis), of_points(start), time, pressure, of_points(potential)
    )


def leaking_wells() -> KnownFlow:
    """All start in the highest of three wells, and a good part has crossed by the end."""
    diffusion, time = 0.25, 400

    def start(x: np.ndarray) -> np.ndarray:
        return np.exp(-((x - 1.3) ** 2) / 0.1)

    final = _on_a_line(
        start, time, lambda r: diffusion * r, lambda x: 0.2 * x - 0.8 * np.cos(1.5 * np.pi * x)
    )
    energy = jko.Entropy(diffusion) + jko.NonconvexPotential("0.2 * x - 0.8 * cos(1.5 * pi * x)")
    line = jko.Domain.interval(-2, 2)
    return KnownFlow(lambda p: start(p[:, 0]), energy, line, time, final=final)


def puddles() -> KnownFlow:
    """A film drains into four hollows, each of which then keeps what it has caught."""
    time = 5000

    def start(x: np.ndarray) -> np.ndarray:
        return 0.3 + 0.1 * x

    final = _on_a_line(start, time, lambda r: 0.2 * r * r, lambda x: np.cos(2 * np.pi * x) / 2)
    energy = jko.Power(2, weight=0.2) + jko.NonconvexPotential("cos(2 * pi * x) / 2")
    line = jko.Domain.interval(-2, 2)
    return KnownFlow(lambda p: start(p[:, 0]), energy, line, time, final=final)


def tilted_wells() -> KnownFlow:
    """Two wells in the plane, long at rest. The density is a product of functions of x and of y."""
    diffusion, time = 0.3, 3000

    def start(x: np.ndarray) -> np.ndarray:
        return np.exp(-((x - 0.3) ** 2) / 0.3)

    potentials = (lambda x: (x * x - 1) ** 2 / 2 + 0.15 * x), np.square
    of_x, of_y = (
        _on_a_line(start, time, lambda r: diffusion * r, potential, axis)
        for axis, potential in enumerate(potentials)
    )
    return KnownFlow(
        lambda points: start(points).prod(axis=1),
        jko.Entropy(diffusion) + jko.NonconvexPotential("(x^2 - 1)^2 / 2 + 0.15 * x + y^2"),
        jko.Domain.box(-2, -2, 2, 2),
        time,
        final=lambda points: of_x(points) * of_y(points),
    )


# Evacuations that finish.


def platform_empties() -> KnownFlow:
    """Everybody walks to the nearer end of a platform, and nobody is in the way."""
    length, width, speed = 12, 3, 1.4
    ends = [[(x, 0), (x, width)] for x in (0, length)]
    room = jko.Room(shapely.box(0, 0, length, width), exits=ends)

    def west_of(x: np.ndarray) -> np.ndarray:
        x = np.clip(x, 2, 9)
        return width * (x - 2 + (x * x - 4) / 10)

    def evacuated(times: np.ndarray) -> np.ndarray:
        walked = np.minimum(speed * times, length / 2)
        return west_of(walked) + west_of(length) - west_of(length - walked)

    return KnownFlow(
        "(1 + x / 5) * (x > 2) * (x < 9)",
        jko.MaxDensity(4) + jko.WalkingDistance(room, weight=speed),
        room,
        60,
        mass=west_of(length),
        final=lambda points: np.zeros(len(points)),
        evacuated=evacuated,
    )


BLIND: dict[str, Callable[[], KnownFlow]] = {
    "oscillators-lock": oscillators_lock,
    "three-clusters": three_clusters,
    "stripe-on-a-torus": stripe_on_a_torus,
    "dyson-gas": dyson_gas,
    "charged-sheets": charged_sheets,
    "collapse-on-a-line": collapse_on_a_line,
    "collapse-in-the-plane": collapse_in_the_plane,
    "leaking-wells": leaking_wells,
    "puddles": puddles,
    "tilted-wells": tilted_wells,
    "platform-empties": platform_empties,
    "funnel-empties": partial(convergent_corridor, door=0.8, back=2.2, level=0.75, time=25),
}
