"""Laguerre cells in a polygon, beside their abstract dual triangulation, walls included."""

from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

import cvxjko as jko


def main(small: bool = False, out: Path = Path("out")) -> dict:
    domain = jko.Domain([(-1.1, -0.7), (0.4, -1), (1.2, -0.1), (0.6, 0.9), (-0.8, 0.8)])
    rng = np.random.default_rng(3)
    count = 8 if small else 24
    points = jko.sample_shape("disk", count, radius=0.8).points + rng.normal(0, 0.04, (count, 2))
    phi = jko.phi_from_weights(points, rng.uniform(0, 0.04, count))
    cells = jko.laguerre_cells(points, phi, domain)
    dual = cells.dual_triangulation()

    figure = Figure((10, 4.6), layout="constrained")
    left, right = figure.subplots(1, 2, sharex=True, sharey=True)
    jko.plotting.cells(cells, left).set_title("Laguerre cells in a convex polygon")
    jko.plotting.dual_triangulation(cells, right).set_title("A node for each cell and each wall")
    left.set_axis_off()
    right.set_axis_off()
    out.mkdir(parents=True, exist_ok=True)
    figure.savefig(out / "cells_and_dual.png", dpi=150)

    numbers = {
        "nodes": int((cells.areas > 0).sum()) + len(domain.vertices),
        "edges": len(dual.edges),
        "triangles": len(dual.triangles),
    }
    print(numbers)
    return numbers


if __name__ == "__main__":
    main()
