"""`simulate` on flows with known answers, at three errors; and what many short steps do to `flow`.

python benchmarks/stated_accuracy.py [NAME ...] [--against COMMIT]

With `--against`, an earlier release runs the same flows in the same pool, and the times of the
claims that both make are compared. Its levels did not depend on the error that was asked for, so
each of its flows is run once, and timed up to the level at which it would have stopped.
"""

import argparse
import io
import json
import os
import subprocess
import sys
import tarfile
import tempfile
import time
import warnings
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np
from blind_flows import BLIND
from dimensions import IN_SPACE
from fresh_flows import FRESH
from known_flows import TUNED, KnownFlow

import cvxjko as jko

ERRORS = (0.03, 0.01, 0.003)
FLOWS = TUNED | FRESH | BLIND | IN_SPACE


class Result(NamedTuple):
    """`ending` says why no error is claimed. The true error is then that of the best run."""

    true: float | None
    estimate: float | None
    seconds: float
    ending: str = ""


def _simulation(known: KnownFlow, error: float) -> jko.Simulation:
    flow = known.density, known.energy, known.domain, known.time, error
    return jko.Simulation(*flow, mass=known.mass, drift=known.drift)


def _errors_of(name: str) -> tuple[float, ...]:
    return ERRORS[:1] if name in IN_SPACE else ERRORS


def results(name: str) -> list[Result]:
    known, found = FLOWS[name](), []
    for error in _errors_of(name):
        began, ending = time.process_time(), ""
        try:
            run = _simulation(known, error).run()
        except jko.FlowError as stop:
            run, ending = stop.run, "budget" if "budget" in str(stop) else f"REFUSED ({stop})"
        seconds, has_error = time.process_time() - began, run is not None and run.error is not None
        found.append(
            Result(
                *(known.error_of(run), run.error) if has_error else (None, None), seconds, ending
            )
        )
    return found


def results_of_release(name: str, errors: list[float]) -> list[Result]:
    from cvxjko.flows.simulation import levels

    known, found, began = FLOWS[name](), [], time.process_time()
    try:
        for _, run in levels(_simulation(known, 0.01), lambda _, problem: problem.run()):
            while (
                run.error is not None and errors[len(found) :] and run.error <= errors[len(found)]
            ):
                found.append(Result(None, run.error, time.process_time() - began))
            if len(found) == len(errors):
                break
    except (jko.FlowError, ZeroDivisionError):
        pass
    return found


def _measured(name: str, release: str | None) -> tuple[list[Result], list[Result]]:
    """Ours and the release's, each in a process of its own."""

    def child(errors: list[float], **more: str) -> list[Result]:
        words = [sys.executable, __file__, name, "--child", json.dumps(errors)]
        threads = {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}
        printed = subprocess.check_output(words, env=os.environ | threads | more)
        return [Result(*each) for each in json.loads(printed.splitlines()[-1])]

    ours = child([])
    claimed = [error for error, each in zip(ERRORS, ours, strict=False) if not each.ending]
    is_compared = release and claimed and name not in BLIND  # it claims some of those falsely
    return ours, child(claimed, PYTHONPATH=release) if is_compared else []


def stated_errors(names: list[str], release: str | None) -> None:
    print("| Flow | " + " | ".join(map(str, ERRORS)) + " |\n|---|---|---|---|")
    shares, ratios, stops = [], [], 0
    times = {"the plane": np.zeros(2), "space": np.zeros(2)}
    with ThreadPoolExecutor(2) as pool:
        measured = pool.map(partial(_measured, release=release), names)
        for name, (ours, theirs) in zip(names, measured, strict=True):
            cells = []
            for error, (true, estimate, seconds, ending) in zip(ERRORS, ours, strict=False):
                text = f"{true:.2g} / {estimate:.2g}, " if true is not None else ""
                cells.append(f"{ending}: " * bool(ending) + f"{text}{seconds:.0f} s")
                stops += bool(ending)
                shares += [] if ending else [true / error]
                ratios += [] if ending else [true / estimate]
            for new, old in zip(ours, theirs, strict=False):
                times["space" if name in IN_SPACE else "the plane"] += new.seconds, old.seconds
            before = f" before: {[round(each.seconds) for each in theirs]}" * bool(theirs)
            print(f"| `{name}` | {' | '.join(cells)} |{before}", flush=True)
    print(
        f"\n{sum(np.less_equal(shares, 1))} of {len(shares)} claims hold, the worst at "
        f"{max(shares):.2f} of its error, and {stops} runs stopped. True error over estimate: "
        f"median {np.median(ratios):.2f}, worst {max(ratios):.2f}\n"
    )
    for where, (new, old) in times.items() if release else ():
        print(f"In {where}, the claims that both make take {new:.0f} s against {old:.0f} s")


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


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", default=list(FLOWS))
    parser.add_argument("--against", metavar="COMMIT")
    parser.add_argument("--child", type=json.loads, help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    if (errors := arguments.child) is not None:
        warnings.simplefilter("ignore", jko.InputNotice)
        (name,) = arguments.names
        print(json.dumps(results_of_release(name, errors) if errors else results(name)))
        return
    with tempfile.TemporaryDirectory() as release:
        if arguments.against:
            words = ["git", "-C", Path(__file__).parents[1], "archive", arguments.against, "cvxjko"]
            with tarfile.open(fileobj=io.BytesIO(subprocess.check_output(words))) as archive:
                archive.extractall(release, filter="data")
        stated_errors(arguments.names, arguments.against and release)
    if arguments.names == list(FLOWS):
        short_steps()


if __name__ == "__main__":
    main()
