"""The least entropy under the cap ρ ≤ 1/(x + ½)², which varies in space.

The density is the lesser of the cap and a level that the mass decides. A cap can be written if
its power −½ is convex: μ/t² ≤ cap(G) is then t ≥ √μ / √cap(G).
"""

import math
from pathlib import Path

import cvxpy as cp
import numpy as np

import cvxjko as jko


def main(small: bool = False, out: Path = Path("out")) -> dict:
    measure = jko.sample_shape("box", 12**2 if small else 30**2, bounds=(0, 0, 1, 1))
    mu = measure.masses

    cells = jko.CellVariables(measure.points, jko.Domain.box(0, 0, 1, 1), "stencil")
    x, t = cells.gradient[:, 0], cells.root_areas
    entropy = -2 * mu @ cp.log(t / np.sqrt(mu))
    under_cap = t >= cp.multiply(np.sqrt(mu), x + 0.5)
    answer = cells.solve(cp.Problem(cp.Minimize(entropy), [under_cap]))

    level = float((mu / answer.cells.areas).max())
    numbers = {"computed": level, "known": (10 / (6 + math.sqrt(6))) ** 2}

    ax = jko.plotting.density(answer, masses=mu)
    out.mkdir(parents=True, exist_ok=True)
    ax.figure.savefig(out / "varying_cap.png", dpi=110)
    return numbers


if __name__ == "__main__":
    print(main())
