"""With no transport term, one solve gives the steady state: Gibbs's density exp(−V)/Z.

Its free energy is −log Z. Here V = 2|x|², in a square.
"""

import math
from pathlib import Path

import cvxpy as cp
import numpy as np

import cvxjko as jko


def main(small: bool = False, out: Path = Path("out")) -> dict:
    measure = jko.sample_shape("box", 12**2 if small else 30**2)
    mu = measure.masses

    cells = jko.CellVariables(measure.points, jko.Domain.box(-1, -1, 1, 1), "stencil")
    potential = 2 * mu @ cp.sum(cp.square(cells.gradient), axis=1)
    entropy = -2 * mu @ cp.log(cells.root_areas / np.sqrt(mu))
    answer = cells.solve(cp.Problem(cp.Minimize(potential + entropy)))

    partition = math.pi / 2 * math.erf(math.sqrt(2)) ** 2
    numbers = {"computed": answer.value, "known": -math.log(partition)}

    ax = jko.plotting.density(answer, masses=mu)
    out.mkdir(parents=True, exist_ok=True)
    ax.figure.savefig(out / "steady_state.png", dpi=110)
    return numbers


if __name__ == "__main__":
    print(main())
