"""A Cournot-Nash equilibrium: players of type p choose an action G, and dislike a crowd.

Each pays |G − p|²/2, a rent |G − centre|², and log ρ(G) for the density of the others. The
equilibrium minimizes the total, which is a JKO step with τ = 1. Gaussian types act as a Gaussian.
"""

from pathlib import Path

import cvxpy as cp
import numpy as np

import cvxjko as jko


def main(small: bool = False, out: Path = Path("out")) -> dict:
    p = jko.sample_shape("box", 16**2 if small else 36**2, bounds=(-4, -4, 4, 4)).points
    mu, center = np.exp(-(p**2).sum(axis=1) / 2), np.tile((1.0, 0.0), (len(p), 1))
    mu /= mu.sum()

    cells = jko.CellVariables(p, jko.Domain.box(-2.5, -3, 3.5, 3), "stencil")
    G, t = cells.gradient, cells.root_areas
    private = mu @ cp.sum(cp.square(G - p) / 2 + cp.square(G - center), axis=1)
    congestion = -2 * mu @ cp.log(t / np.sqrt(mu))
    answer = cells.solve(cp.Problem(cp.Minimize(private + congestion)))

    known = jko.exact.gaussian_step((0, 0), 1, tau=1, center=(1, 0), weight=1).value
    numbers = {"computed": answer.value, "known": known}

    ax = jko.plotting.density(answer, masses=mu)
    out.mkdir(parents=True, exist_ok=True)
    ax.figure.savefig(out / "cournot_nash.png", dpi=110)
    return numbers


if __name__ == "__main__":
    print(main())
