"""Abreu's equation: minimize −∫ log det D²φ + ∫ f φ, with the gradient of φ onto a square.

For f = v″, with v(x) = (1 + a cos(π(x + 1)/2)) / √(1 − a²), the answer has det D²φ = 1/v.
"""

import math
from pathlib import Path

import cvxpy as cp
import numpy as np

import cvxjko as jko


def main(small: bool = False, out: Path = Path("out")) -> dict:
    grid, a = jko.sample_shape("box", 10**2 if small else 30**2), 0.6
    p, w = grid.points, grid.masses
    wave = a * np.cos(np.pi * (p[:, 0] + 1) / 2) / math.sqrt(1 - a**2)
    v, f = 1 / math.sqrt(1 - a**2) + wave, -((np.pi / 2) ** 2) * wave

    cells = jko.CellVariables(p, jko.Domain.box(-1, -1, 1, 1))
    cost = -2 * w @ cp.log(cells.root_areas) + (w * f) @ cells.phi
    answer = cells.solve(cp.Problem(cp.Minimize(cost)))

    determinants = answer.cells.areas / (4 * w)
    numbers = {"computed": float(determinants.max()), "known": float(1 / v.min())}

    ax = jko.plotting.cells(answer, points=False)
    out.mkdir(parents=True, exist_ok=True)
    ax.figure.savefig(out / "abreu.png", dpi=110)
    return numbers


if __name__ == "__main__":
    print(main())
