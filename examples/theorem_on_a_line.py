"""The convexity theorem on a line, where φ, its cells and the energy can all be seen at once.

The cell of a point runs between the slopes of φ on its two sides. So its length is linear in φ for
as long as no cell is empty, and the entropy, a convex function of those lengths, is convex in φ.
"""

from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

import cvxjko as jko


def main(small: bool = False, out: Path = Path("out")) -> dict:
    points, line = np.array([[-0.8], [-0.3], [0.1], [0.7]]), jko.Domain.interval(-1, 1)
    step = jko.Step(jko.Measure(points), jko.Entropy(), line, tau=0.1)
    start = jko.cells_with_areas(points, [0.1, 0.3, 1.2, 0.4], line)
    end = jko.cells_with_areas(points, [1.0, 0.6, 0.1, 0.3], line)
    shares = np.linspace(0, 1, 5 if small else 41)
    between = [jko.laguerre_cells(points, (1 - s) * start.phi + s * end.phi, line) for s in shares]
    lengths = np.array([cells.areas for cells in between])
    entropy = np.log(step.measure.masses / lengths) @ step.measure.masses
    numbers = {
        "bend_of_lengths": float(np.abs(np.diff(lengths, 2, axis=0)).max()),
        "least_bend_of_entropy": float(np.diff(entropy, 2).min()),
        "theorem_holds": jko.check_convexity(step).passed,
    }

    figure = Figure((13, 3.2), layout="constrained")
    graph, band, strips, energy = figure.subplots(1, 4)
    for cells, name in ((start, "s = 0"), (end, "s = 1")):
        graph.plot(points, cells.phi - cells.phi[1], "o-", label=name)
    graph.set(xlabel="p", ylabel="φ", title="Two convex φ")
    graph.legend()
    jko.plotting.cells(start, band).set_title("The slopes part the cells (s = 0)")
    strips.stackplot(
        shares, np.c_[-np.ones(len(shares)), lengths].T, colors=["none", *["C2", "C3", "C4", "C5"]]
    )
    strips.set(xlabel="s", ylabel="x", xlim=(0, 1), ylim=(-1, 1), title="Cells move linearly")
    energy.plot(shares, entropy)
    energy.plot([0, 1], entropy[[0, -1]], "k--", linewidth=0.8)
    energy.set(xlabel="s", ylabel="entropy", title="The energy is convex")
    out.mkdir(parents=True, exist_ok=True)
    figure.savefig(out / "theorem_on_a_line.png", dpi=110)
    print(numbers)
    return numbers


if __name__ == "__main__":
    main()
