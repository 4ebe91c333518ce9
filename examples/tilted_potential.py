"""Diffusion in a periodic potential under a constant force settles to a current that is known.

The tilt is no periodic function, so it is given as a drift. The current is Stratonovich's.
"""

from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

import cvxjko as jko

DIFFUSION, DEPTH = 0.1, 0.15


def known_current(force: float) -> float:
    """D (1 − exp(−F/D)) / ∫∫ exp((U(x + s) − U(x))/D) over a period, for U = V − F x."""
    x = (np.arange(1000) + 0.5) / 1000
    rises = (
        DEPTH * (np.cos(2 * np.pi * (x + x[:, None])) - np.cos(2 * np.pi * x)) - force * x[:, None]
    )
    return float(DIFFUSION * -np.expm1(-force / DIFFUSION) / np.exp(rises / DIFFUSION).mean())


def main(small: bool = False, out: Path = Path("out")) -> dict:
    forces, count, steps = ([1.2], 50, 80) if small else ([0.5, 1.0, 1.5], 120, 150)
    circle, tau = jko.Domain.interval(0, 1, periodic=True), (1 if small else 1.5) / steps
    start = jko.sample_density("1", circle, count)
    energy = jko.Entropy(DIFFUSION) + jko.NonconvexPotential(f"{DEPTH} * cos(2 * pi * x)")
    currents = []
    for force in forces:
        run = jko.flow(
            start, energy, circle, tau, steps, "stencil", "newton", order=2, drift=[force]
        )
        moves = (run.measures[-1].points - run.measures[-2].points + 0.5) % 1 - 0.5
        currents.append(float(start.masses @ moves[:, 0]) / tau)
    numbers = {"computed": currents, "known": [known_current(force) for force in forces]}

    figure = Figure((10, 3.8), layout="constrained")
    left, right = figure.subplots(1, 2)
    jko.plotting.space_time(run, left).set_title(f"force {forces[-1]}")
    grid = np.linspace(0, 1.8, 19)
    right.plot(grid, [known_current(force) for force in grid], "k", label="Stratonovich")
    right.plot(forces, currents, "o", label="flow")
    right.set(xlabel="force", ylabel="current")
    right.legend()
    out.mkdir(parents=True, exist_ok=True)
    figure.savefig(out / "tilted_potential.png", dpi=110)
    print(numbers)
    return numbers


if __name__ == "__main__":
    main()
