"""One JKO step of the heat equation, typed, against the certified value of Newton's method."""

from pathlib import Path

import cvxpy as cp
import numpy as np

import cvxjko as jko


def main(small: bool = False, out: Path = Path("out")) -> dict:
    measure, tau = jko.sample_shape("annulus", 60 if small else 600), 0.05
    box = jko.Domain.box(-1.5, -1.5, 1.5, 1.5)
    p, mu = measure.points, measure.masses

    cells = jko.CellVariables(p, box)
    G, t = cells.gradient, cells.root_areas
    transport = mu @ cp.sum(cp.square(G - p), axis=1) / (2 * tau)
    entropy = mu @ (np.log(mu) - 2 * cp.log(t))
    answer = cells.solve(cp.Problem(cp.Minimize(transport + entropy)))

    known = jko.solve(jko.Step(measure, jko.Entropy(), box, tau), "newton", tol=1e-9).value
    numbers = {"computed": answer.value, "known": known}

    ax = jko.plotting.density(answer, masses=mu)
    out.mkdir(parents=True, exist_ok=True)
    ax.figure.savefig(out / "jko_step.png", dpi=110)
    return numbers


if __name__ == "__main__":
    print(main())
