"""Barenblatt's solution by particles and by FiPy's finite volumes, under the same treatment.

Both take second-order steps from t = 0.05 to 0.45 in [−2, 2]², and start from exact masses on
their cells. Both errors are those of a density that is sloped on each cell, by the same code.
FiPy takes three sweeps in a step, and cvxjko certifies each to the `tol` that its row gives.
Making the start is timed on neither side, except that `simulate` makes its own.
"""

import time
from collections.abc import Callable
from functools import partial

import fipy
import numpy as np

import cvxjko as jko
from cvxjko.geometry.cells import diagram_of
from cvxjko.model.cell_density import CellDensity

BOX = jko.Domain.box(-2, -2, 2, 2)
SAMPLES = jko.Grid(BOX, 768).centers.reshape(-1, 2)
Work = Callable[[], Callable[[np.ndarray], np.ndarray]]  # runs, and returns the final density


def particles(m: float, count: int, steps: int, tol: float) -> Work:
    exact = jko.exact.Barenblatt(m)
    start = jko.sample_density(partial(exact.density, time=0.05), BOX, count, spacing="even")

    def work() -> Callable[[np.ndarray], np.ndarray]:
        settings = "stencil", "newton", tol
        run = jko.flow(start, exact.energy, BOX, 0.4 / steps, steps, *settings, order=2)
        return partial(run.solutions[-1].density, sloped=True)

    return work


def simulated(m: float, error: float) -> Work:
    exact = jko.exact.Barenblatt(m)
    start = partial(exact.density, time=0.05)
    return lambda: jko.simulate(start, exact.energy, BOX, 0.4, error, progress=False).density


def finite_volumes(m: float, side: int, steps: int) -> Work:
    start = jko.GridDensity(partial(jko.exact.Barenblatt(m).density, time=0.05), BOX, side)
    mesh = fipy.Grid2D(nx=side, ny=side, dx=4 / side, dy=4 / side)

    def work() -> Callable[[np.ndarray], np.ndarray]:
        rho = fipy.CellVariable(mesh=mesh, value=start.values.ravel().copy(), hasOld=True)
        flux = fipy.DiffusionTerm(coeff=(m * rho ** (m - 1)).faceValue)
        equation, before = fipy.TransientTerm() == flux, rho.value.copy()
        for step in range(steps):
            now = rho.value.copy()
            rho.old.value = (4 * now - before) / 3
            rho.value = np.maximum(2 * now - before, 0)
            for _ in range(3):
                equation.sweep(var=rho, dt=0.4 / steps * (2 / 3 if step else 1))
            before = now
        return partial(_sloped, start.grid, np.maximum(rho.value, 0))

    return work


def _sloped(grid: jko.Grid, means: np.ndarray, points: np.ndarray) -> np.ndarray:
    pixels = diagram_of(jko.laguerre_cells(grid.centers.reshape(-1, 2), None, BOX))
    return CellDensity(pixels, means, sloped=True).at(pixels.locate(points), points)


def rows() -> None:
    """Prints a row of the table for each run. They take turns, so all meet the same machine."""
    for m in (2, 5):
        grids, clouds = [(64, 20), (32, 20)], [(600, 8, 5), (1450, 14, 5), (1450, 14, 3)]
        works = {f"FiPy {n}², {k} steps": finite_volumes(m, n, k) for n, k in grids}
        works |= {
            f"`flow`, N = {n:,}, {k} steps, tol 1e-{digits}": particles(m, n, k, 10.0**-digits)
            for n, k, digits in clouds
        }
        works["`simulate`, error 0.01"] = simulated(m, 0.01)
        seconds, densities = dict.fromkeys(works, np.inf), {}
        for _ in range(5 if m == 2 else 2):
            for name, work in works.items():
                began = time.perf_counter()
                densities[name] = work()
                seconds[name] = min(seconds[name], time.perf_counter() - began)
        truth = jko.exact.Barenblatt(m).density(SAMPLES, 0.45)
        for name, density in densities.items():
            error = BOX.area * np.abs(density(SAMPLES) - truth).mean()
            share = seconds[name] / seconds["FiPy 64², 20 steps"]
            print(
                f"| Barenblatt, m = {m}, {name} | L¹ {error:.4f}, {share:.2f} of the first "
                f"({seconds[name]:.2f} s) |",
                flush=True,
            )


if __name__ == "__main__":
    rows()
