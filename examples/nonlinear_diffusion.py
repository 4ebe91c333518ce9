"""The paper's diffusion figure: 2,900 points under four exponents, with the Steiner rule."""

import time
from dataclasses import replace
from pathlib import Path

import numpy as np

import cvxjko as jko

EXPONENTS = ("0.6", "1", "2", "3")


def thinned(problem: jko.Problem) -> jko.Problem:
    """A patch and a background like the bundled ones, with few points and steps."""
    patch = jko.sample_shape("box", 64, bounds=(-0.5, -0.5, 0.5, 0.5))
    background = jko.sample_shape("box", 16, bounds=(-2, -2, 2, 2))
    start = jko.Measure(np.r_[patch.points, 0.99 * background.points])
    return replace(problem, initial=start, steps=5)


def main(small: bool = False, out: Path = Path("out")) -> dict:
    began = time.perf_counter()
    problems = [jko.read_problem(f"diffusion-m{m}") for m in EXPONENTS]
    runs = [(thinned(p) if small else p).run(progress=not small) for p in problems]

    steps, labels = [0, 5] if small else [5, 10, 20, 40, 80], [f"m = {m}" for m in EXPONENTS]
    out.mkdir(parents=True, exist_ok=True)
    figure = jko.plotting.snapshots(runs, steps=steps, labels=labels, style="particles")
    figure.savefig(out / "nonlinear_diffusion.png", dpi=130)

    # Under the heat equation the second moment grows at the rate 4, until the walls are felt.
    growth = [run.measures[5].second_moment() - run.measures[1].second_moment() for run in runs]
    numbers = {
        "growth_rates": [round(change / 0.04, 3) for change in growth],
        "statuses": {solution.status for run in runs for solution in run.solutions},
        "seconds": round(time.perf_counter() - began),
    }
    print(numbers)
    return numbers


if __name__ == "__main__":
    main()
