"""Second-order stencil flows against closed forms. `make accuracy` prints them; tests run them too.

Each function returns an error.
"""

from functools import partial

import numpy as np

import cvxjko as jko

BOX = jko.Domain.box(-2, -2, 2, 2)
accurate = partial(jko.flow, gradient="stencil", method="newton", order=2)


def rms(differences: np.ndarray) -> float:
    return float(np.sqrt((differences**2).reshape(len(differences), -1).sum(axis=1).mean()))


def barenblatt(count: int, spacing: str, steps: int = 20) -> float:
    exact = jko.exact.Barenblatt(2)
    start = exact.measure(count, 0.05)
    if spacing == "even":
        start = jko.sample_density(partial(exact.density, time=0.05), BOX, count, spacing=spacing)
    last = accurate(start, exact.energy, BOX, 0.4 / steps, steps).solutions[-1]
    return jko.exact.l1_distance(last, partial(exact.density, time=0.45), sloped=True)


def heat_mode(count: int = 300, steps: int = 20) -> float:
    exact = jko.exact.HeatMode()
    last = accurate(exact.measure(count), exact.energy, exact.domain, 0.3 / steps, steps).solutions[
        -1
    ]
    return jko.exact.l1_distance(last, partial(exact.density, time=0.3), sloped=True)


def keller_segel(mass: float, count: int = 400) -> float:
    """The share by which the second moment misses its rate, 4M (1 − M/8π)."""
    start = jko.sample_shape("gaussian", count, mass, sigma=0.5)
    energy = jko.Entropy() + jko.LogInteraction(1 / (4 * np.pi))
    run = accurate(start, energy, jko.Domain.box(-5, -5, 5, 5), 0.002, 20)
    rate = np.polyfit(run.times[1:], [m.second_moment() for m in run.measures[1:]], 1)[0]
    return rate / (4 * mass * (1 - mass / (8 * np.pi))) - 1


def swarm(count: int = 600, steps: int = 200) -> float:
    """The largest share by which a disk misses R² = 1 + (R₀² − 1) e^(−2t), up to t = 2."""
    start = jko.sample_shape("disk", count, radius=0.5)
    run = accurate(start, jko.NonconvexInteraction("r^2/4 - log(r)/2"), BOX, 0.01, steps)
    squares = np.array([2 * measure.second_moment() for measure in run.measures])
    return float(np.abs(np.sqrt(squares / (1 - 0.75 * np.exp(-2 * run.times))) - 1).max())


def rotation(count: int = 400) -> float:
    """Half a turn in 40 steps, at a spacing of 0.044."""
    start = jko.sample_shape("disk", count, center=(0.8, 0), radius=0.5)
    run = accurate(start, jko.Energy(), BOX, np.pi / 40, 40, drift=["-y", "x"])
    return rms(run.measures[-1].points + start.points)


def corridor(count: int = 400, steps: int = 10, order: int = 2) -> float:
    """A crowd walks to the tip of a wedge, and jams: r = max(r₀ − t, r₀/√π) at t = 0.5."""
    wedge = jko.Domain([(0, 0), (2.5, 2.5), (-2.5, 2.5)])
    start = jko.sample_density("(x^2 + y^2 < 4) / pi", wedge, count)
    energy = jko.MaxDensity(1) + jko.DistancePotential()
    last = accurate(start, energy, wedge, 0.5 / steps, steps, order=order).measures[-1]
    before, after = (np.hypot(*measure.points.T) for measure in (start, last))
    return rms(after - np.maximum(before - 0.5, before / np.sqrt(np.pi)))


def tilted_heat(count: int = 400, steps: int = 20, as_drift: bool = False) -> float:
    """The entropy and V = −x in the unit square, up to t = 0.1."""

    def density(points: np.ndarray, time: float) -> np.ndarray:
        x = points[:, 0]
        wave = np.pi * np.cos(np.pi * x) + np.sin(np.pi * x) / 2
        return np.exp(-(np.pi**2 + 0.25) * time + x / 2) * wave + np.pi * np.exp(x - 0.5)

    square = jko.Domain.box(0, 0, 1, 1)
    start = jko.sample_density(
        lambda x: np.maximum(density(x, 0), 0), square, count, spacing="even"
    )
    energy = jko.Entropy() if as_drift else jko.Entropy() + jko.NonconvexPotential("-x")
    run = accurate(start, energy, square, 0.1 / steps, steps, drift=[1, 0] if as_drift else None)
    error = jko.exact.l1_distance(run.solutions[-1], partial(density, time=0.1), sloped=True)
    return error / start.total_mass


def order_in_tau(exact: object, count: int = 1600) -> float:
    options = {"order": 2, "tol": 1e-9}
    return jko.convergence_study(exact, [count], [8, 16, 32, 64], "stencil", **options).order_tau


def rows() -> list[tuple[str, str]]:
    return [
        ("Barenblatt, N = 600, evenly spaced: L¹", f"{barenblatt(600, 'even'):.4f}"),
        ("Barenblatt, N = 1,200, evenly spaced: L¹", f"{barenblatt(1200, 'even'):.4f}"),
        ("Barenblatt, N = 1,200, equal masses: L¹", f"{barenblatt(1200, 'mass'):.4f}"),
        ("Heat mode, N = 300: L¹", f"{heat_mode():.5f}"),
        ("Entropy and V = −x, N = 400: L¹ over the mass", f"{tilted_heat():.5f}"),
        ("Keller-Segel, M = 4π, N = 400: second moment's rate", f"{keller_segel(4 * np.pi):+.2%}"),
        ("Keller-Segel, M = 12π, N = 400: the same", f"{keller_segel(12 * np.pi):+.2%}"),
        ("Swarm, N = 600: radius", f"{swarm():.2%}"),
        ("Half a turn, N = 400: rms distance", f"{rotation():.4f}"),
        ("Corridor, N = 400: rms distance", f"{corridor():.4f}"),
        ("Order in τ, heat mode", f"{order_in_tau(jko.exact.HeatMode()):.2f}"),
        ("Order in τ, Barenblatt", f"{order_in_tau(jko.exact.Barenblatt()):.2f}"),
    ]
