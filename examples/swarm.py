"""A swarm, repelling nearby and attracting from afar, spreads as a uniform disk of known radius."""

from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

import cvxjko as jko


def main(small: bool = False, out: Path = Path("out")) -> dict:
    count, tau, steps = (150, 0.05, 20) if small else (600, 0.01, 200)
    start, box = jko.sample_shape("disk", count, radius=0.5), jko.Domain.box(-1.5, -1.5, 1.5, 1.5)
    energy = jko.NonconvexInteraction("r^2 / 4 - log(r) / 2")
    run = jko.flow(start, energy, box, tau, steps, "stencil", "newton", order=2)
    radii = np.sqrt([2 * measure.second_moment() for measure in run.measures])
    known = np.sqrt(1 - 0.75 * np.exp(-2 * run.times))
    numbers = {"computed": float(radii[-1]), "known": float(known[-1])}

    figure = Figure((8.5, 3.6), layout="constrained")
    left, right = figure.subplots(1, 2)
    jko.plotting.density(run.solutions[-1], left).set_title(f"t = {run.times[-1]:g}")
    right.plot(run.times[::4], radii[::4], ".", label="particles")
    right.plot(run.times, known, color="black", linewidth=0.8, label="exact")
    right.set(xlabel="t", ylabel="radius")
    right.legend()
    out.mkdir(parents=True, exist_ok=True)
    figure.savefig(out / "swarm.png", dpi=110)
    print(numbers)
    return numbers


if __name__ == "__main__":
    main()
