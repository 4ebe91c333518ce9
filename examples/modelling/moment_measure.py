"""A moment measure: find the density exp(−u) that ∇u carries to the uniform law μ on [−1, 1]².

It minimizes the entropy plus the greatest correlation with μ. The answer is the density
sech²(x/2) sech²(y/2) / 16, whose entropy is −4.
"""

from pathlib import Path

import cvxpy as cp
import numpy as np

import cvxjko as jko


def main(small: bool = False, out: Path = Path("out")) -> dict:
    cuts = np.cos(np.linspace(np.pi, 0, 17 if small else 37))  # finer where the tails come from
    middles, widths = (cuts[1:] + cuts[:-1]) / 2, np.diff(cuts)
    p = np.stack(np.meshgrid(middles, middles), axis=-1).reshape(-1, 2)
    mu = np.outer(widths, widths).ravel() / 4

    cells = jko.CellVariables(p, jko.Domain.box(-8, -8, 8, 8), "stencil", vacuum=True)
    correlation = mu @ cp.sum(cp.multiply(p, cells.gradient), axis=1)
    entropy = -2 * mu @ cp.log(cells.root_areas / np.sqrt(mu))
    answer = cells.solve(cp.Problem(cp.Minimize(correlation + entropy)))

    numbers = {"computed": float(entropy.value), "known": -4.0}

    ax = jko.plotting.density(answer, masses=mu)
    out.mkdir(parents=True, exist_ok=True)
    ax.figure.savefig(out / "moment_measure.png", dpi=110)
    return numbers


if __name__ == "__main__":
    print(main())
