"""Convex regression by generated pairs, beside cvxpy alone with all pairs. Both use Clarabel.

python benchmarks/convex_regression.py [sizes with all pairs]
"""

import sys
import time

import cvxpy as cp
import numpy as np

import cvxjko as jko


def samples(count: int) -> tuple[np.ndarray, np.ndarray]:
    rng = np.random.default_rng(count)
    x = rng.uniform(-1, 1, (count, 2))
    return x, (x**2).sum(axis=1) + 0.1 * rng.normal(size=count)


def generated(x: np.ndarray, y: np.ndarray) -> float:
    fit = jko.CellVariables(x, None)
    return fit.solve(cp.Problem(cp.Minimize(cp.sum_squares(fit.phi - y)))).value


def all_pairs(x: np.ndarray, y: np.ndarray) -> float:
    f, g = cp.Variable(len(x)), cp.Variable(x.shape)
    i, j = np.nonzero(~np.eye(len(x), dtype=bool))
    tangents = f[j] >= f[i] + cp.sum(cp.multiply(g[i], x[j] - x[i]), axis=1)
    return cp.Problem(cp.Minimize(cp.sum_squares(f - y)), [tangents]).solve(cp.CLARABEL)


if __name__ == "__main__":
    sizes = [int(size) for size in sys.argv[1:]] or [350]
    runs = [(solve, count) for count in sizes for solve in (generated, all_pairs)]
    for solve, count in [*runs, (generated, 2000)]:
        began = time.perf_counter()
        value = solve(*samples(count))
        print(
            f"{solve.__name__}, N = {count}: {value:.8f}, {time.perf_counter() - began:.1f} s",
            flush=True,
        )
