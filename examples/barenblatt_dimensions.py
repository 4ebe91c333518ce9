"""The porous medium equation on a line, in the plane and in space, against Barenblatt's."""

from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

import cvxjko as jko

DOMAINS = {
    1: jko.Domain.interval(-2, 2),
    2: jko.Domain.box(-2, -2, 2, 2),
    3: jko.Domain.cuboid((-2, -2, -2), (2, 2, 2)),
}


def main(small: bool = False, out: Path = Path("out")) -> dict:
    counts, steps = ((30, 100, 150), 4) if small else ((100, 600, 1200), 8)
    start, end = 0.1, 0.3
    figure, errors = Figure((12, 6.6), layout="constrained"), {}
    for (dimension, domain), count, (above, below) in zip(
        DOMAINS.items(), counts, figure.subplots(2, 3).T, strict=True
    ):
        exact = jko.exact.Barenblatt(m=2, dimension=dimension)
        cloud, tau = exact.measure(count, start, spacing="even"), (end - start) / steps
        run = jko.flow(cloud, exact.energy, domain, tau, steps, "stencil", "newton", order=2)
        last = run.solutions[-1]
        errors[dimension] = run.measures[-1].second_moment() / exact.second_moment(end) - 1

        if dimension == 1:
            jko.plotting.space_time(run, above)
        else:
            jko.plotting.density(last, above, sloped=True)
        above.set_title(f"d = {dimension}, {count:,} points")
        radii = np.linspace(0, 2, 200)
        ray = np.outer(radii, np.eye(dimension)[0])
        below.plot(np.linalg.norm(last.cells.centroids, axis=1), last.densities, ".", label="cells")
        below.plot(radii, exact.density(ray, end), "k", linewidth=0.9, label="Barenblatt")
        below.set(xlabel="distance from the centre", ylabel="density")
        below.legend()
    out.mkdir(parents=True, exist_ok=True)
    figure.savefig(out / "barenblatt_dimensions.png", dpi=110)
    print(numbers := {"second_moment_errors": errors})
    return numbers


if __name__ == "__main__":
    main()
