"""`simulate` on flows with known answers, at three errors; and what many short steps do to `flow`.

The levels of a flow do not depend on the error that is asked for. So each is run once, and a row
gives the level at which `simulate` would stop, with the time that it would have taken.
"""

import multiprocessing
import os
import sys
import time
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from typing import NamedTuple

import numpy as np
from fresh_flows import FRESH
from known_flows import TUNED

import cvxjko as jko
from cvxjko.flows.simulation import levels

ERRORS = (0.03, 0.01, 0.003)
FLOWS = TUNED | FRESH


class Result(NamedTuple):
    true: float
    estimate: float
    seconds: float


def results(name: str) -> tuple[list[Result], str]:
    """Those of each level that has an estimate, and why they ended early, if they did."""
    known, found, seconds = FLOWS[name](), [], 0.0
    simulation = jko.Simulation(
        known.density, known.energy, known.domain, known.time, mass=known.mass, drift=known.drift
    )
    began = time.perf_counter()
    try:
        for _, run in levels(simulation, lambda _, problem: problem.run()):
            seconds += time.perf_counter() - began
            if run.error is not None:
                found.append(Result(known.error_of(run), run.error, seconds))
                if run.error <= min(ERRORS):
                    break
            began = time.perf_counter()
    except jko.FlowError as error:
        return found, "budget" if "budget" in str(error) else f"FAILED: {error}"
    return found, ""


def stated_errors(names: list[str]) -> None:
    print("| Flow | " + " | ".join(map(str, ERRORS)) + " |\n|---|---|---|---|")
    claims, stops, ratios = [], 0, []
    with ProcessPoolExecutor(2, multiprocessing.get_context("spawn")) as pool:
        for name, (found, ending) in zip(names, pool.map(results, names), strict=True):
            cells = []
            for error in ERRORS:
                met = [each for each in found if each.estimate <= error]
                if not found:
                    cells.append(ending)
                    continue
                true, estimate, seconds = met[0] if met else found[-1]
                text = f"{true:.2g} / {estimate:.2g}, {seconds:.0f} s"
                cells.append(text if met else f"{ending}: {text}")
                claims += [true <= error] if met else []
                stops += not met
                ratios.append(true / estimate)
            print(f"| `{name}` | {' | '.join(cells)} |", flush=True)
    print(
        f"\n{sum(claims)} of {len(claims)} claims hold, and {stops} runs stopped. True error over "
        f"estimate: median {np.median(ratios):.2f}, worst {max(ratios):.2f}\n"
    )


def _density_error(exact, domain, start, times, steps: int) -> float:
    tau = (times[1] - times[0]) / steps
    run = jko.flow(start, exact.energy, domain, tau, steps, "stencil", "newton", order=2)
    return jko.exact.l1_distance(run.solutions[-1], partial(exact.density, time=times[1]), True)


def _walkers_error(steps: int) -> float:
    """Forty people, at least 0.6 m apart, who walk 2.6 m toward an open wall."""
    room = jko.Room(jko.Domain.box(0, 0, 30, 10), exits=[[(30, 0), (30, 10)]])
    rng, places = np.random.default_rng(5), []
    while len(places) < 40:
        place = rng.uniform([0.3, 0.3], [12, 9.7])
        places += [place] if all(np.hypot(*(place - other)) > 0.6 for other in places) else []
    energy = jko.MaxDensity(5) + jko.WalkingDistance(room, weight=1.3)
    start = jko.Measure(places, np.ones(40))
    run = jko.flow(start, energy, room, 2 / steps, steps, "stencil", "newton")
    misses = run.measures[-1].points - start.points - [2.6, 0]
    return float(np.sqrt((misses**2).sum(axis=1).mean()))


def short_steps() -> None:
    heat, barenblatt = jko.exact.HeatMode(), jko.exact.Barenblatt(2)
    box, counts = jko.Domain.box(-2, -2, 2, 2), (8, 16, 32, 240, 480)
    blob = jko.sample_density(partial(barenblatt.density, time=0.05), box, 600, spacing="even")
    errors = {
        "Heat mode, N = 300: L¹": partial(
            _density_error, heat, heat.domain, heat.measure(300), (0, 0.3)
        ),
        "Barenblatt, N = 600: L¹": partial(_density_error, barenblatt, box, blob, (0.05, 0.45)),
        "40 free walkers: rms, in m": _walkers_error,
    }
    print("| Steps | " + " | ".join(map(str, counts)) + " |\n|" + "---|" * (len(counts) + 1))
    for name, error in errors.items():
        print(f"| {name} | {' | '.join(f'{error(k):.2g}' for k in counts)} |", flush=True)


if __name__ == "__main__":
    os.environ.update(OMP_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1")
    stated_errors(sys.argv[1:] or list(FLOWS))
    short_steps()
