"""Three routes to one optimum: the certified gap against the iteration, for each method."""

from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

import cvxjko as jko


def main(small: bool = False, out: Path = Path("out")) -> dict:
    points = np.random.default_rng(0).uniform(-0.6, 0.6, (30 if small else 100, 2))
    step = jko.Step(jko.Measure(points), jko.Power(2), jko.Domain.box(-1, -1, 1, 1), tau=0.05)
    solutions = {
        method: jko.solve(step, method, tol=1e-11, trace=True)
        for method in ("scp", "conic", "newton")
    }

    figure = Figure((6, 4.2), layout="constrained")
    ax = figure.subplots()
    for method, solution in solutions.items():
        jko.plotting.gap_history(solution, ax, label=method)
    out.mkdir(parents=True, exist_ok=True)
    figure.savefig(out / "three_methods.png", dpi=130)

    gaps = np.array([past.gap for past in solutions["newton"].history])
    numbers = {
        "spread_of_values": float(np.ptp([solution.value for solution in solutions.values()])),
        "newton_gap_ratios": [float(f"{ratio:.1g}") for ratio in gaps[1:] / gaps[:-1]],
    }
    print(numbers)
    return numbers


if __name__ == "__main__":
    main()
