"""Speed and memory, as ratios measured in one run on one thread. `make bench` runs it.

D is the time of scipy.spatial.Delaunay on the same points. Most times are the best of several, and
so is what they are divided by.
"""

import itertools
import multiprocessing
import sys
import tempfile
import time
import tracemalloc
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace
from pathlib import Path

import numpy as np
from scipy.spatial import Delaunay

import cvxjko as jko
from cvxjko.flows.forcing import Forcing
from cvxjko.geometry.spaces import space_of

BOX = jko.Domain.box(-2, -2, 2, 2)


def best_time(work: Callable[[], object], repeats: int) -> float:
    times = []
    for _ in range(repeats):
        began = time.perf_counter()
        work()
        times.append(time.perf_counter() - began)
    return min(times)


def report(work: str, measured: str) -> None:
    print(f"| {work} | {measured} |", flush=True)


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
        report(f"Cells and Jacobian, N = 10,000, {name}", f"{seconds / unit:.2f} D")


def circle() -> None:
    for count in (16_000, 64_000):
        turns, scattered = np.random.default_rng(0).random((2, count)) * 2 * np.pi
        clouds = np.c_[np.cos(turns), np.sin(turns)], np.c_[np.cos(turns), np.cos(scattered)]
        ring, cloud = (best_time(lambda x=x: jko.laguerre_cells(x, None, BOX), 3) for x in clouds)
        measured = f"{ring / cloud:.1f} × the time for scattered points"
        report(f"Cells of {count:,} points on a circle", measured)


def cold_steps() -> None:
    methods = "newton", "conic", "scp"
    for method in methods:
        jko.solve(patch_step(100, 1), method)  # the imports are not part of a step
    for m in (0.6, 1, 2, 3):
        step, values = patch_step(2900, m), []
        for method in methods:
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
            report(f"Cold step, m = {m}, {method}", measured)
            values.append(solution.value)
        report(f"Cold step, m = {m}, spread of the three values", f"{np.ptp(values):.0e}")


def modelled_steps() -> None:
    for m in (1, 2):
        step, answers = patch_step(2900, m), []

        def modelled(step: jko.Step = step, answers: list = answers) -> None:
            cells, problem = jko.formulate(step)
            answers.append(cells.solve(problem))

        ours = best_time(modelled, 2)
        conic = best_time(lambda m=m: jko.solve(patch_step(2900, m), "conic"), 2)
        difference = abs(answers[0].value - jko.solve(step, "newton", tol=1e-9).value)
        measured = f"{ours / conic:.2f} × conic's time; the value is {difference:.0e} from Newton's"
        report(f"Cold step, m = {m}, in cell variables", measured)


def proofs() -> None:
    for rule in ("free", "stencil"):
        times = []
        for _ in range(3):
            solution = jko.solve(replace(patch_step(2900, 2), gradient=rule), "newton")
            with tempfile.TemporaryDirectory() as folder:
                began, path = time.perf_counter(), Path(folder, "proof.json")
                jko.prove(solution).save(path)
                proof = jko.check_proof(path)
                times.append((solution.seconds, time.perf_counter() - began))
                megabytes = path.stat().st_size / 1e6
        solving, proving = np.min(times, axis=0)
        measured = (
            f"{proving / solving:.1f} × Newton's time ({proving:.1f} s), {megabytes:.1f} MB; "
            f"the bracket is {proof.gap / solution.gap:.2f} × the floating-point gap"
        )
        report(f"Proving and checking that step, m = 2, {rule}", measured)


def given_areas() -> None:
    rng = np.random.default_rng(0)
    points, areas = rng.uniform(-2, 2, (10_000, 2)), 10 ** rng.uniform(0, 2, 10_000)
    areas *= BOX.area / areas.sum()
    unit = best_time(lambda: Delaunay(points), 15)
    seconds = best_time(lambda: jko.cells_with_areas(points, areas, BOX), 2)
    error = np.abs(jko.cells_with_areas(points, areas, BOX).areas / areas - 1).max()
    measured = f"{seconds / unit:.0f} D, {seconds:.1f} s, areas to {error:.0e}"
    report("Given areas over two decades, N = 10,000", measured)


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
            f"{later / seconds[0]:.2f} × the time of step 1, "
            f"{later / np.median(again):.2f} × that of the same steps cold"
        )
        report(f"Steps 11 to 20 of a flow, m = {m}, newton", measured)


def flow_steps() -> None:
    """Barenblatt's flow, with the accurate settings."""
    exact, seconds = jko.exact.Barenblatt(2), {}
    starts = [exact.measure(count, 0.05, spacing="even") for count in (600, 2400, 9600)]
    for start in starts * 3:  # they take turns, so all meet the same machine
        began = time.perf_counter()
        jko.flow(start, exact.energy, BOX, 0.02, 10, "stencil", "newton", 1e-5, order=2)
        spent = (time.perf_counter() - began) / 10
        seconds[len(start)] = min(seconds.get(len(start), np.inf), spent)
    for small, large in itertools.pairwise(seconds):
        measured = f"time × {seconds[large] / seconds[small]:.1f} ({seconds[large]:.2f} s)"
        report(f"A step of a flow, N = {small:,} to {large:,}, newton", measured)


def forces() -> None:
    start = jko.sample_shape("disk", 2000)
    step = jko.flow(start, jko.Entropy(), BOX, 0.002, 4, "stencil", "newton").seconds.min()
    for term in (jko.LogInteraction(), jko.NonconvexInteraction("r^2/4 - log(r)/2")):
        forcing = Forcing(jko.Entropy() + term, None, space_of(BOX))

        def work(forcing: Forcing = forcing) -> None:
            forcing.velocities(start.points, start.masses, 0.002)
            forcing.energy(start)

        seconds = best_time(work, 5)
        tracemalloc.start()
        work()
        megabytes = tracemalloc.get_traced_memory()[1] / 2**20
        tracemalloc.stop()
        measured = f"{seconds / step:.2f} × the time of a Newton step, {megabytes:.0f} MB"
        report(f"Force and energy of {type(term).__name__}, N = 2,000", measured)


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
        report(f"N = 2,900 to 29,000, m = {m}, newton", measured)
    for method in ("scp", "conic"):
        peak = max(in_new_process(2900, m, method)[2] for m in (0.6, 3))
        report(f"Peak memory of the process, N = 2,900, {method}", f"{peak:.0f} MB")


if __name__ == "__main__":
    print("| Work | Measured |\n|---|---|")
    for part in (
        cells,
        circle,
        given_areas,
        cold_steps,
        modelled_steps,
        proofs,
        warm_steps,
        flow_steps,
        forces,
    ):
        part()
    import against_fipy  # not at the top, where the processes of `growth` would load FiPy

    against_fipy.rows()
    if sys.platform == "linux":
        growth()
