"""The paper's crowd figure: three congestion barriers and the hard cap, on a 50 × 50 grid."""

import time
from dataclasses import replace
from pathlib import Path

import cvxjko as jko

ROWS = {"beta1": "β = 1", "beta0.1": "β = 0.1", "beta0.01": "β = 0.01", "cap": "hard cap"}


def coarsened(problem: jko.Problem) -> jko.Problem:
    values = problem.initial.values.reshape(10, 5, 10, 5).mean(axis=(1, 3))
    return replace(problem, initial=jko.GridDensity(values, problem.domain), steps=4)


def main(small: bool = False, out: Path = Path("out")) -> dict:
    began = time.perf_counter()
    problems = [jko.read_problem(f"crowd-{name}") for name in ROWS]
    runs = [(coarsened(p) if small else p).run(progress=not small) for p in problems]

    steps = [0, 4] if small else [0, 5, 10, 20, 40, 80]
    out.mkdir(parents=True, exist_ok=True)
    figure = jko.plotting.snapshots(runs, steps=steps, labels=list(ROWS.values()), vmax=1)
    figure.savefig(out / "crowd_motion.png", dpi=130)

    masses = [[state.total_mass for state in run.states] for run in runs]
    numbers = {
        "mass_drift": max((max(row) - min(row)) / row[0] for row in masses),
        "peak_densities": [max(float(s.values.max()) for s in run.states[1:]) for run in runs],
        "final_means": [run.measures[-1].mean.round(3).tolist() for run in runs],
        "seconds": round(time.perf_counter() - began),
    }
    print(numbers)
    return numbers


if __name__ == "__main__":
    main()
