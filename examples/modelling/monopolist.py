"""A monopolist sells two goods to buyers whose values p for them are uniform on the unit square.

A buyer gets each good with the chances G, and keeps the surplus φ ≥ 0. Nobody may prefer another's
offer, which says that G is in its cell. The best revenue is (12 + 2√2)/27. The error on a grid is
of first order, so two grids extrapolate to it.
"""

import math
from pathlib import Path

import cvxpy as cp
from matplotlib.figure import Figure

import cvxjko as jko


def revenue(side: int) -> tuple[float, jko.CellVariables]:
    buyers = jko.sample_shape("box", side**2, bounds=(0, 0, 1, 1))
    p, w = buyers.points, buyers.masses

    cells = jko.CellVariables(p, jko.Domain.box(0, 0, 1, 1))
    prices = cp.sum(cp.multiply(p, cells.gradient), axis=1) - cells.phi
    return cells.solve(cp.Problem(cp.Maximize(w @ prices), [cells.phi >= 0])).value, cells


def main(small: bool = False, out: Path = Path("out")) -> dict:
    coarse, _ = revenue(6 if small else 15)
    fine, cells = revenue(12 if small else 30)
    numbers = {"computed": 2 * fine - coarse, "known": (12 + 2 * math.sqrt(2)) / 27}

    ax = Figure((5.6, 4.4), layout="constrained").subplots()
    prices = (cells.points * cells.gradient.value).sum(axis=1) - cells.phi.value
    dots = ax.scatter(*cells.points.T, c=prices, marker="s", s=9e4 / 1.3 / len(prices))
    ax.set(xlabel="value of the first good", ylabel="value of the second", aspect="equal")
    ax.figure.colorbar(dots, label="price paid")
    out.mkdir(parents=True, exist_ok=True)
    ax.figure.savefig(out / "monopolist.png", dpi=110)
    return numbers


if __name__ == "__main__":
    print(main())
