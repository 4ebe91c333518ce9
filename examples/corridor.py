"""A crowd walks to the tip of a converging corridor, and jams: r = max(r₀ − t, r₀/√π)."""

from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

import cvxjko as jko


def main(small: bool = False, out: Path = Path("out")) -> dict:
    wedge = jko.Domain([(0, 0), (2.2, 2.2), (-2.2, 2.2)])
    start = jko.sample_density("(x^2 + y^2 < 4) / pi", wedge, 150 if small else 1200)
    energy = jko.DistancePotential(center=(0, 0)) + jko.MaxDensity(1)
    run = jko.flow(start, energy, wedge, 0.05, 10, "stencil", "newton")
    before, after = (np.hypot(*run.measures[k].points.T) for k in (0, -1))
    known = np.maximum(before - 0.5, before / np.sqrt(np.pi))
    numbers = {"rms_error": float(np.sqrt(np.mean((after - known) ** 2)))}

    figure = Figure((10, 3.2), layout="constrained")
    left, right = figure.subplots(1, 2, width_ratios=(3, 2))
    jko.plotting.density(run.solutions[-1], left).set_title("t = 0.5")
    right.plot(before, after, ".", markersize=3, label="people")
    right.plot(np.sort(before), np.sort(known), color="black", linewidth=0.8, label="exact")
    right.set(xlabel="distance at the start", ylabel="distance at t = 0.5")
    right.legend()
    out.mkdir(parents=True, exist_ok=True)
    figure.savefig(out / "corridor.png", dpi=110)
    print(numbers)
    return numbers


if __name__ == "__main__":
    main()
