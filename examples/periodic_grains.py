"""Grains of given volumes that tile a periodic box, as in a model of a metal's microstructure.

Each round gives the grains their volumes, and then moves each point to its grain's centroid.
"""

from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

import cvxjko as jko


def grains(domain: jko.Domain, volumes: np.ndarray, rounds: int) -> jko.Cells:
    points = np.random.default_rng(0).random((len(volumes), domain.dimension))
    for _ in range(rounds):
        cells = jko.cells_with_areas(points, volumes, domain)
        points = cells.centroids
    return cells


def main(small: bool = False, out: Path = Path("out")) -> dict:
    counts, rounds = ((30, 30), 2) if small else ((150, 400), 5)
    domains = jko.Domain.box(0, 0, 1, 1, True), jko.Domain.cuboid((0, 0, 0), (1, 1, 1), True)
    figure, errors = Figure((10, 4.8), layout="constrained"), []
    for domain, count, ax in zip(domains, counts, figure.subplots(1, 2), strict=True):
        sizes = np.where(np.arange(count) < count // 10, 8.0, 1.0)  # a tenth of them are coarse
        volumes = sizes / sizes.sum()
        cells = grains(domain, volumes, rounds)
        errors.append(float(np.abs(cells.volumes / volumes - 1).max()))
        jko.plotting.cells(cells, ax, points=False).set_title(
            f"{count} grains, d = {domain.dimension}"
        )
    out.mkdir(parents=True, exist_ok=True)
    figure.savefig(out / "periodic_grains.png", dpi=110)
    print(numbers := {"volume_error": max(errors)})
    return numbers


if __name__ == "__main__":
    main()
