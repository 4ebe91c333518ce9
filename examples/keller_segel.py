"""Keller-Segel on both sides of the critical mass 8π: one cloud spreads, and one blows up."""

from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

import cvxjko as jko


def main(small: bool = False, out: Path = Path("out")) -> dict:
    count, tau = (150, 0.008) if small else (800, 0.002)
    energy = jko.Entropy() + jko.LogInteraction(1 / (4 * np.pi))
    box, steps = jko.Domain.box(-3, -3, 3, 3), round(0.24 / tau)

    figure, numbers = Figure((12, 3.4), layout="constrained"), {}
    *axes, last = figure.subplots(1, 3)
    for ax, turns in zip(axes, (4, 12), strict=True):
        mass = turns * np.pi
        start = jko.sample_shape("gaussian", count, mass, sigma=0.5)
        try:
            run = jko.flow(start, energy, box, tau, steps, "stencil", "newton", order=2)
        except jko.FlowError as error:  # it names blow-up, and keeps the steps before it
            print(error)
            run = error.run
        variances = np.array([measure.second_moment() for measure in run.measures]) / mass
        known = 4 * (1 - mass / (8 * np.pi))
        computed = float(np.polyfit(run.times, variances, 1)[0])
        numbers[turns] = {"computed": computed, "known": known, "end": float(run.times[-1])}

        jko.plotting.density(run.solutions[-1], ax, log=True, sloped=True)
        ax.set_title(f"M = {turns}π, t = {run.times[-1]:.3g}")
        last.plot(run.times, variances, ".", label=f"M = {turns}π")
        last.plot(run.times, variances[0] + known * run.times, color="black", linewidth=0.8)
    last.set(xlabel="t", ylabel="variance", title="against the exact rate")
    last.legend()
    out.mkdir(parents=True, exist_ok=True)
    figure.savefig(out / "keller_segel.png", dpi=110)
    print(numbers)
    return numbers


if __name__ == "__main__":
    main()
