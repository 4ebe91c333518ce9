"""On a line the cells are intervals, so a step is plain cvxpy. It equals the step in a strip."""

from pathlib import Path

import cvxpy as cp
import numpy as np
from matplotlib.figure import Figure

import cvxjko as jko


def main(small: bool = False, out: Path = Path("out")) -> dict:
    count, tau = 20 if small else 80, 0.02
    p, mu = np.linspace(-0.5, 0.5, count), np.full(count, 1 / count)

    phi, G = cp.Variable(count), cp.Variable(count)
    ends = cp.hstack([-1, cp.diff(phi) / np.diff(p), 1])  # of the cells in [−1, 1]: φ's slopes
    transport = mu @ cp.square(G - p) / (2 * tau)
    entropy = mu @ (np.log(mu) - cp.log(cp.diff(ends)))
    in_cells = [ends[:-1] <= G, ends[1:] >= G, phi[0] == 0]
    value = cp.Problem(cp.Minimize(transport + entropy), in_cells).solve(cp.CLARABEL)

    line, strip = jko.Measure(np.c_[p, 0 * p], mu), jko.Domain.box(-1, -0.5, 1, 0.5)
    known = jko.solve(jko.Step(line, jko.Entropy(), strip, tau), "newton", tol=1e-9).value
    numbers = {"computed": float(value), "known": known}

    ax = Figure((5.6, 4.4), layout="constrained").subplots()
    ax.stairs(mu / np.diff(ends.value), ends.value, fill=True)
    ax.set(xlabel="x", ylabel="density after the step")
    out.mkdir(parents=True, exist_ok=True)
    ax.figure.savefig(out / "one_dimension.png", dpi=110)
    return numbers


if __name__ == "__main__":
    print(main())
