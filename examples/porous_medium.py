"""The porous-medium equation against Barenblatt's exact solution."""

from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

import cvxjko as jko


def main(small: bool = False, out: Path = Path("out")) -> dict:
    count, steps = (150, 20) if small else (1500, 40)
    exact, domain = jko.exact.Barenblatt(m=2), jko.Domain.box(-2, -2, 2, 2)
    start = exact.measure(count, time=0.05)
    run = jko.flow(start, exact.energy, domain, 0.4 / steps, steps, "stencil", "newton")

    figure = Figure((10.5, 3.3), layout="constrained")
    first, second, profile = figure.subplots(1, 3)
    line = np.c_[np.linspace(0, 1.7, 200), np.zeros(200)]
    for ax, k in ((first, 1), (second, steps)):
        solution, time = run.solutions[k - 1], 0.05 + run.times[k]
        jko.plotting.density(solution, ax).set_title(f"t = {time:.2f}")
        radii = np.linalg.norm(solution.gradient, axis=1)
        profile.plot(radii, solution.densities, ".", markersize=4, label=f"cells, t = {time:.2f}")
        profile.plot(line[:, 0], exact.density(line, time), color="black", linewidth=0.8)
    profile.set(xlabel="|x|", ylabel="density", title="against Barenblatt")
    profile.legend()
    out.mkdir(parents=True, exist_ok=True)
    figure.savefig(out / "porous_medium.png", dpi=100)

    error = run.measures[-1].second_moment() / exact.second_moment(0.45) - 1
    numbers = {"second_moment_error": round(error, 4), "largest_gap": float(run.gaps.max())}
    print(numbers)
    return numbers


if __name__ == "__main__":
    main()
