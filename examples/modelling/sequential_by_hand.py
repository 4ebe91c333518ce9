"""The sequential convex program: replace the areas by their tangent, solve, and repeat."""

from pathlib import Path

import cvxpy as cp
import numpy as np
from matplotlib.figure import Figure

import cvxjko as jko


def main(small: bool = False, out: Path = Path("out")) -> dict:
    measure, tau = jko.sample_shape("disk", 20 if small else 100, radius=0.8), 0.02
    box = jko.Domain.box(-1, -1, 1, 1)
    p, mu = measure.points, measure.masses

    cells, values = jko.CellVariables(p, box), []
    transport = mu @ cp.sum(cp.square(cells.gradient - p), axis=1) / (2 * tau)
    phi, G = jko.laguerre_cells(p, None, box).phi, p
    for _ in range(25):
        entropy = mu @ (np.log(mu) - cp.log(cells.linearized_areas(phi)))
        cells.solve(cp.Problem(cp.Minimize(transport + entropy)))
        # The tangent ignores the areas' curvature, so a whole step would overshoot.
        phi, G = (phi + cells.phi.value) / 2, (G + cells.gradient.value) / 2
        areas = jko.laguerre_cells(p, phi, box).areas
        values.append(mu @ (((G - p) ** 2).sum(axis=1) / (2 * tau) + np.log(mu / areas)))

    known = jko.solve(jko.Step(measure, jko.Entropy(), box, tau), "newton", tol=1e-11).value
    numbers = {"computed": float(values[-1]), "known": known}

    ax = Figure((5.6, 4.4), layout="constrained").subplots()
    ax.semilogy(np.arange(1, 26), np.abs(np.array(values) - known), ".-")
    ax.set(xlabel="round", ylabel="distance from the optimal value")
    out.mkdir(parents=True, exist_ok=True)
    ax.figure.savefig(out / "sequential_by_hand.png", dpi=110)
    return numbers


if __name__ == "__main__":
    print(main())
