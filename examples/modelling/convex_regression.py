"""Convex regression: the convex function that is nearest to noisy samples, with no bound on slopes.

The known answer is the same fit with all N² tangent inequalities, by cvxpy alone.
"""

from pathlib import Path

import cvxpy as cp
import matplotlib.pyplot as plt
import numpy as np

import cvxjko as jko


def main(small: bool = False, out: Path = Path("out")) -> dict:
    rng, count = np.random.default_rng(0), 50 if small else 120
    x = rng.uniform(-1, 1, (count, 2))
    y = (x**2).sum(axis=1) + 0.2 * rng.normal(size=count)

    fit = jko.CellVariables(x, None)
    residual = cp.Problem(cp.Minimize(cp.sum_squares(fit.phi - y))).solve(method="jko")

    f, g = cp.Variable(count), cp.Variable((count, 2))
    i, j = np.nonzero(~np.eye(count, dtype=bool))
    tangents = f[j] >= f[i] + cp.sum(cp.multiply(g[i], x[j] - x[i]), axis=1)
    known = cp.Problem(cp.Minimize(cp.sum_squares(f - y)), [tangents]).solve(cp.CLARABEL)

    figure, ax = plt.subplots(subplot_kw={"projection": "3d"}, layout="constrained")
    ax.plot_trisurf(*x.T, fit.phi.value, cmap="viridis", alpha=0.8)
    ax.scatter(*x.T, y, color="black", s=6)
    ax.set(xticks=[-1, 0, 1], yticks=[-1, 0, 1])
    out.mkdir(parents=True, exist_ok=True)
    figure.savefig(out / "convex_regression.png", dpi=110)
    return {"computed": residual, "known": float(known)}


if __name__ == "__main__":
    print(main())
