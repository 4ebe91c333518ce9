"""A flow in which nothing moves faster than 1: each step is `formulate`d, and gains a constraint.

The pull is much stronger than that, so the cloud covers a distance equal to the time.
"""

from pathlib import Path

import cvxpy as cp

import cvxjko as jko


def main(small: bool = False, out: Path = Path("out")) -> dict:
    start = measure = jko.sample_shape("disk", 30 if small else 200, center=(-1, 0), radius=0.5)
    energy = jko.Entropy(0.1) + jko.QuadraticPotential(center=(20, 0), weight=0.25)
    box, tau, steps = jko.Domain.box(-2, -1, 2, 1), 0.25, 8

    for _ in range(steps):
        cells, problem = jko.formulate(jko.Step(measure, energy, box, tau))
        slow = cp.norm(cells.gradient - measure.points, 2, axis=1) <= tau
        cells.solve(cp.Problem(problem.objective, [slow]))
        measure = jko.Measure(cells.gradient.value, measure.masses)

    numbers = {"computed": float(measure.mean[0] - start.mean[0]), "known": steps * tau}

    ax = jko.plotting.particles(start, domain=box, color="silver")
    jko.plotting.particles(measure, ax, domain=box)
    out.mkdir(parents=True, exist_ok=True)
    ax.figure.savefig(out / "speed_limit.png", dpi=110)
    return numbers


if __name__ == "__main__":
    print(main())
