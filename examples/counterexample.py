"""The paper's counterexample: spreading each mass over its cell makes a potential non-convex."""

from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

import cvxjko as jko


def main(small: bool = False, out: Path = Path("out")) -> dict:
    points, domain = np.array([(2, 0), (0, 1), (0, -1)]), jko.Domain.box(-1, -1, 1, 1)
    spread, mccann = jko.find_counterexamples()

    figure = Figure(figsize=(9, 7), layout="constrained")
    (first, last), curves = figure.subplots(2, 2)
    for ax, t, phi in zip((first, last), (0, 1), spread.witness.phi, strict=True):
        cells = jko.laguerre_cells(points, phi, domain).polygons()
        for cell, point, mass in zip(cells, points, (0.8, 0.1, 0.1), strict=True):
            (patch,) = ax.fill(*cell.exterior.xy, alpha=0.5, edgecolor="black")
            ax.plot(*point, "o", color=patch.get_facecolor()[:3], markeredgecolor="black")
            ax.annotate(f"mass\n{mass}", cell.centroid.coords[0], ha="center", va="center")
        ax.set(title=f"the paper's cells at t = {t}", aspect="equal")
    jko.plotting.witness(spread, curves[0])
    jko.plotting.witness(mccann, curves[1]).set_title(mccann.note, fontsize="medium")
    out.mkdir(parents=True, exist_ok=True)
    figure.savefig(out / "counterexample.png", dpi=60 if small else 130)

    numbers = {
        "second_moments": spread.witness.values[::2].tolist(),
        "margin": spread.margin,
        "mccann_margin": mccann.margin,
    }
    print(numbers)
    return numbers


if __name__ == "__main__":
    main()
