"""Aggregation with diffusion: two patches attract each other and settle into one known bump."""

from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

import cvxjko as jko

PEAK = (2 / np.pi) ** 0.5  # the steady density of mass 1 is (PEAK − |x|²)₊


def main(small: bool = False, out: Path = Path("out")) -> dict:
    count, tau, steps = (60, 0.1, 20) if small else (800, 0.025, 80)
    patches = [jko.sample_shape("disk", count, center=(x, 0.4 * x), radius=0.5) for x in (-1, 1)]
    start = jko.Measure(np.vstack([patch.points for patch in patches]))
    energy = jko.Power(2) + jko.QuadraticInteraction()
    run = jko.flow(start, energy, jko.Domain.box(-2, -2, 2, 2), tau, steps, "stencil", "newton")

    figure = Figure((13, 3.2), layout="constrained")
    *axes, last = figure.subplots(1, 4)
    for ax, k in zip(axes, (1, steps // 10, steps), strict=True):
        jko.plotting.density(run.solutions[k - 1], ax, vmin=0, vmax=0.8, colorbar=k == steps)
        ax.set_title(f"t = {run.times[k]:.3g}")
    radii, line = np.linalg.norm(run.measures[-1].points, axis=1), np.linspace(0, 1.1, 100)
    last.plot(radii, run.solutions[-1].densities, ".", markersize=3, label="cells")
    last.plot(line, np.maximum(PEAK - line**2, 0), label="steady state")
    last.set(xlabel="|x|", ylabel="density")
    last.legend()
    out.mkdir(parents=True, exist_ok=True)
    figure.savefig(out / "aggregation.png", dpi=130)

    numbers = {"second_moment_ratio": round(3 * run.measures[-1].second_moment() / PEAK, 4)}
    print(numbers)
    return numbers


if __name__ == "__main__":
    main()
