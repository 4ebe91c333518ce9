"""Speed and memory, as ratios measured in one run on one thread. `make bench` runs it.

D is the time of scipy.spatial.Delaunay on the same points. Each time that has a target is the
best of several, and so is what it is divided by.
"""

import multiprocessing
import sys
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor

import numpy as np
from scipy.spatial import Delaunay

import cvxjko as jko

BOX = jko.Domain.box(-2, -2, 2, 2)


def best_time(work: Callable[[], object], repeats: int) -> float:
    times = []
    for _ in range(repeats):
        began = time.perf_counter()
        work()
        times.append(time.perf_counter() - began)
    return min(times)


def report(work: str, measured: str, target: str = "") -> None:
    print(f"| {work} | {measured} | {target} |", flush=True)


def patch_step(count: int, m: float) -> jko.Step:
    """Six points in seven are uniform on [−½, ½]², and the rest on [−2, 2]²."""
    rng, dense = np.random.default_rng(0), count * 6 // 7
    points = np.r_[rng.uniform(-0.5, 0.5, (dense, 2)), rng.uniform(-2, 2, (count - dense, 2))]
    return jko.Step(jko.Measure(points), jko.Power(m), BOX, tau=0.01)


def cells() -> None:
    points = np.random.default_rng(0).uniform(-2, 2, (10_000, 2))
    voronoi = (points**2).sum(axis=1) / 2
    smooth = voronoi + 0.1 * np.sin(1.5 * points[:, 0]) * np.cos(points[:, 1])
    unit = best_time(lambda: Delaunay(points), 15)
    for name, phi in (("Voronoi", voronoi), ("smooth weights", smooth)):
        seconds = best_time(lambda phi=phi: jko.laguerre_cells(points, phi, BOX).jacobian(), 15)
        report(f"Cells and Jacobian, N = 10,000, {name}", f"{seconds / unit:.2f} D", "2 D")


def cold_steps() -> None:
    targets = {"newton": "150 D", "conic": "700 D", "scp": "1,000 D, 20 % outside"}
    for method in targets:
        jko.solve(patch_step(100, 1), method)  # the imports are not part of a step
    for m in (0.6, 1, 2, 3):
        step, values = patch_step(2900, m), []
        for method, target in targets.items():
            units, runs = [], []
            for _ in range(3 if m in (1, 2) else 1):
                units.append(best_time(lambda step=step: Delaunay(step.measure.points), 15))
                runs.append(jko.solve(step, method))
            unit, solution = min(units), min(runs, key=lambda found: found.seconds)
            measured = (
                f"{solution.seconds / unit:.0f} D, {solution.seconds:.1f} s, "
                f"{len(solution.history)} rounds"
            )
            if method == "scp":
                outside = 1 - solution.history[-1].solver_seconds / solution.seconds
                measured += f", {100 * outside:.0f} % outside Clarabel"
            report(f"Cold step, m = {m}, {method}", measured, target if m in (1, 2) else "")
            values.append(solution.value)
        report(f"Cold step, m = {m}, spread of the three values", f"{np.ptp(values):.0e}", "1e-6")


def typed_steps() -> None:
    for m in (1, 2):
        step, answers = patch_step(2900, m), []

        def typed(step: jko.Step = step, answers: list = answers) -> None:
            cells, problem = jko.formulate(step)
            answers.append(cells.solve(problem))

        ours = best_time(typed, 2)
        conic = best_time(lambda m=m: jko.solve(patch_step(2900, m), "conic"), 2)
        difference = abs(answers[0].value - jko.solve(step, "newton", tol=1e-9).value)
        measured = f"{ours / conic:.2f} of conic ({ours:.1f} s), {difference:.0e} from Newton"
        report(f"Cold step, m = {m}, typed", measured, "1.5, 1e-6")


def given_areas() -> None:
    rng = np.random.default_rng(0)
    points, areas = rng.uniform(-2, 2, (10_000, 2)), 10 ** rng.uniform(0, 2, 10_000)
    areas *= BOX.area / areas.sum()
    unit = best_time(lambda: Delaunay(points), 15)
    seconds = best_time(lambda: jko.cells_with_areas(points, areas, BOX), 2)
    error = np.abs(jko.cells_with_areas(points, areas, BOX).areas / areas - 1).max()
    measured = f"{seconds / unit:.0f} D, {seconds:.1f} s, areas to {error:.0e}"
    report("Given areas over two decades, N = 10,000", measured, "1e-9")


def warm_steps() -> None:
    for m in (1, 2):
        step = patch_step(2900, m)
        flows = [
            jko.flow(step.measure, step.energy, BOX, step.tau, 20, method="newton")
            for _ in range(2)
        ]
        seconds = np.min([run.seconds for run in flows], axis=0)
        later = np.median(seconds[10:])
        again = [jko.solve(solution.step, "newton").seconds for solution in flows[0].solutions[10:]]
        measured = (
            f"{later / seconds[0]:.2f} of step 1, "
            f"{later / np.median(again):.2f} of the same steps cold"
        )
        report(f"Steps 11 to 20 of a flow, m = {m}, newton", measured, "0.5")


def against_fipy() -> None:
    import fipy

    exact = jko.exact.Barenblatt(2)
    mesh = fipy.Grid2D(nx=64, ny=64, dx=4 / 64, dy=4 / 64) + np.array([[-2], [-2]])
    centers, runs = np.array(mesh.cellCenters).T, []
    density = fipy.CellVariable(mesh=mesh, hasOld=True)

    def finite_volumes() -> None:
        density.value = exact.density(centers, 0.05)
        equation = fipy.TransientTerm() == fipy.DiffusionTerm(coeff=2 * density.faceValue)
        for _ in range(40):
            density.updateOld()
            for _ in range(3):
                equation.sweep(var=density, dt=0.01)

    def particles() -> None:
        runs.append(
            jko.flow(exact.measure(2400, 0.05), exact.energy, BOX, 0.01, 40, "stencil", "newton")
        )

    theirs, ours = best_time(finite_volumes, 3), best_time(particles, 2)
    fine = np.kron(np.reshape(density.value, (64, 64)), np.ones((16, 16))).ravel()
    truth = exact.density(jko.Grid(BOX, 1024).centers.reshape(-1, 2), 0.45)
    error = jko.exact.l1_distance(runs[0].solutions[-1], lambda x: exact.density(x, 0.45))
    measured = (
        f"{ours / theirs:.1f} times ({ours:.1f} s), L¹ {error:.4f}; "
        f"FiPy's L¹ {16 * np.abs(fine - truth).mean():.4f}"
    )
    report("Barenblatt, stencil, N = 2,400, against FiPy", measured, "5 times, L¹ 0.033")


def _resident_megabytes(field: str) -> float:
    with open("/proc/self/status", encoding="ascii") as status:
        return next(int(line.split()[1]) for line in status if line.startswith(field)) / 1024


def _footprint(count: int, m: float, method: str) -> tuple[float, float, float]:
    """Seconds, megabytes added by the solve, and megabytes in all."""
    jko.solve(patch_step(100, m), method)
    step, before = patch_step(count, m), _resident_megabytes("VmRSS")
    seconds = jko.solve(step, method).seconds
    return seconds, _resident_megabytes("VmHWM") - before, _resident_megabytes("VmHWM")


def in_new_process(*arguments: object) -> tuple[float, float, float]:
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(_footprint, *arguments).result()


def growth() -> None:
    """Reads /proc, so it needs Linux."""
    for m in (1, 2):
        runs = [[in_new_process(count, m, "newton") for count in (2900, 29_000)] for _ in range(3)]
        small, large = np.min(runs, axis=0)
        measured = (
            f"time × {large[0] / small[0]:.1f} ({large[0]:.0f} s), "
            f"added memory × {large[1] / small[1]:.1f} ({large[1]:.0f} MB)"
        )
        report(f"N = 2,900 to 29,000, m = {m}, newton", measured, "× 25, × 12")
    for method in ("scp", "conic"):
        peak = max(in_new_process(2900, m, method)[2] for m in (0.6, 3))
        report(f"Peak memory of the process, N = 2,900, {method}", f"{peak:.0f} MB", "1 GB")


if __name__ == "__main__":
    print("| Work | Measured | Target |\n|---|---|---|")
    for part in (cells, given_areas, cold_steps, typed_steps, warm_steps, against_fipy):
        part()
    if sys.platform == "linux":
        growth()
