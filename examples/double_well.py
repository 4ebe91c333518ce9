"""Diffusion in a double well, which is not convex, ends at Gibbs's density exp(−V/D)."""

from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

import cvxjko as jko


def main(small: bool = False, out: Path = Path("out")) -> dict:
    count, tau, steps = (200, 0.04, 130) if small else (900, 0.025, 240)
    well, box = "(x^2 - 1)^2 / 2 + y^2", jko.Domain.box(-1.8, -1.8, 1.8, 1.8)
    start = jko.sample_density("exp(-3 * (x + 0.8)^2 - 2 * y^2)", box, count, mass=1)
    energy = jko.Entropy(0.5) + jko.NonconvexPotential(well)
    run = jko.flow(start, energy, box, tau, steps, "stencil", "newton", order=2)
    least = -0.5 * np.log(jko.GridDensity(f"exp(-2 * ({well}))", box, 100).total_mass)
    numbers = {"computed": float(run.energies[-1]), "known": float(least)}

    figure = Figure((13, 3), layout="constrained")
    *axes, last = figure.subplots(1, 4)
    jko.plotting.snapshots(run, axes, steps=[1, steps // 6, steps], sloped=True)
    jko.plotting.energy_history(run, last).axhline(least, color="black", linewidth=0.8)
    out.mkdir(parents=True, exist_ok=True)
    figure.savefig(out / "double_well.png", dpi=110)
    print(numbers)
    return numbers


if __name__ == "__main__":
    main()
