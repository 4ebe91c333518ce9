"""The porous-medium equation against Barenblatt's exact solution, with the accurate settings."""

from dataclasses import replace
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

import cvxjko as jko


def main(small: bool = False, out: Path = Path("out")) -> dict:
    problem, exact = jko.read_problem("barenblatt"), jko.exact.Barenblatt(m=2)
    run, steps = replace(problem, method="newton" if small else "scp").run(), problem.steps

    figure = Figure((10.5, 3.3), layout="constrained")
    first, second, profile = figure.subplots(1, 3)
    line = np.c_[np.linspace(0, 1.7, 200), np.zeros(200)]
    for ax, k in ((first, 1), (second, steps)):
        solution, time = run.solutions[k - 1], 0.05 + run.times[k]
        jko.plotting.density(solution, ax, sloped=True).set_title(f"t = {time:.2f}")
        radii = np.linalg.norm(solution.gradient, axis=1)
        profile.plot(radii, solution.densities, ".", markersize=4, label=f"cells, t = {time:.2f}")
        profile.plot(line[:, 0], exact.density(line, time), color="black", linewidth=0.8)
    profile.set(xlabel="|x|", ylabel="density", title="against Barenblatt")
    profile.legend()
    out.mkdir(parents=True, exist_ok=True)
    figure.savefig(out / "porous_medium.png", dpi=100)

    error = run.measures[-1].second_moment() / exact.second_moment(0.45) - 1
    l1 = jko.exact.l1_distance(run.solutions[-1], lambda x: exact.density(x, 0.45), sloped=True)
    numbers = {"second_moment_error": error, "l1": l1, "largest_gap": float(run.gaps.max())}
    print(numbers)
    return numbers


if __name__ == "__main__":
    main()
