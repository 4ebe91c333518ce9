"""Run a flow into a folder, step by step."""

from __future__ import annotations

import os
import shutil
from pathlib import Path
from typing import Any

import numpy as np

from cvxjko import _validate as check
from cvxjko._durable import sole_writer
from cvxjko.errors import FlowError, InputError, notify
from cvxjko.flows.problem import (
    Problem,
    Run,
    first_objective,
    remaining_steps,
    run_in_memory,
    transition_of,
)
from cvxjko.flows.refinement import Refinement
from cvxjko.flows.simulation import Simulation, levels_of
from cvxjko.flows.transition import Past, measure_of
from cvxjko.solvers.solve import require_solvable
from cvxjko.storage import stored_problem
from cvxjko.storage.run_folder import (
    ELSEWHERE,
    HEADER,
    NEXT,
    PICTURE,
    READY,
    START,
    STEPS,
    SUMMARY,
    already_taken,
    as_run,
    checked_folder,
    load,
    prepare,
    read_header,
    refuse_others_files,
    start_header,
    write_header,
)
from cvxjko.storage.stored_steps import StepFiles, reading
from cvxjko.tables.decoding import FilePath

_CHOSEN = 2  # how the levels are chosen. Release 0.3 doubled them, and wrote no such number


def record(
    problem: Problem | Simulation, folder: FilePath, *, resume: bool = False, progress: bool = False
) -> Run:
    """Run a flow, and write each step to a folder as it finishes.

    Parameters
    ----------
    problem : Problem or Simulation
        Of a `Simulation`, the folder holds the finest run that is finished.
    folder : str or os.PathLike
        Where to write. It is made if need be.
    resume : bool, default False
        Whether to go on with a run that is there. It then ends where an unbroken one would. Its
        problem must be the same, except for more steps, or for a simulation's `error` and `budget`.
    progress : bool, default False
        Whether to draw a progress bar on standard error.

    Returns
    -------
    Run
        The stored run, as `load` gives it.

    Raises
    ------
    InputError
        If the folder holds a run that is not to be resumed, or is being written by another process.
    FlowError
        If a step fails. The finished steps stay.
    OSError
        If the disk is full. The finished steps stay.

    Examples
    --------
    >>> import cvxjko as jko
    >>> square, pair = jko.Domain.box(0, 0, 1, 1), jko.Measure([(0.25, 0.5), (0.75, 0.5)])
    >>> problem = jko.Problem(pair, jko.Entropy(), square, 0.1, steps=2, method="newton")
    >>> len(jko.record(problem, "two-steps").solutions)
    2
    """
    if isinstance(problem, Simulation):
        return _StoredSimulation(problem, checked_folder(folder), progress).recorded(resume)
    check.instance(problem, "problem", Problem)
    folder = checked_folder(folder)
    # What can be refused is refused before anything is written.
    require_solvable(first_objective(problem), problem.method)
    refuse_others_files(folder)
    if resume and (folder / HEADER).exists():
        stored = read_header(folder)["problem"]
        with reading(folder / HEADER):
            problem = stored_problem.as_begun(problem, stored)
    description = stored_problem.describe(problem)
    with sole_writer(folder):
        return _finished(prepare(folder, problem, description, resume), progress)


def _finished(files: StepFiles, progress: bool, is_level: bool = False) -> Run:
    """Take the steps that a locked folder lacks."""
    problem, past = files.problem, Past(files.problem.initial)
    for number in range(1, files.count() + 1):  # reading every step finds any damage now
        past = past.after(files.transition(number))
    if 0 < (done := past.done) < problem.steps and files.is_corrected_after(done):
        notify(
            f"steps 1 to {done} are an earlier release's, and stay as they are. Those that follow "
            "use the corrected scheme, so they differ from what that release would have given"
        )
    try:
        for transition in remaining_steps(problem, past, progress, is_level):
            files.write(done + 1, transition)
            done += 1
    except FlowError as error:
        error.run = as_run(files, done)
        raise
    return as_run(files, done)


class _StoredSimulation:
    """The folder holds the best level so far, which stays whole until a better one is finished.

    Resuming runs the coarser levels again, in memory.
    """

    def __init__(self, simulation: Simulation, folder: Path, progress: bool) -> None:
        self._simulation, self._folder, self._progress = simulation, folder, progress
        self._levels, self._level = levels_of(simulation), 0
        self._kept_count = 0  # the particles of a finished level that was there before
        self._has_kept = False
        self._places: dict[Problem, Path] = {}

    def recorded(self, resume: bool) -> Run:
        simulation, folder = self._simulation, self._folder
        self._levels.adaptive(1)  # what can be refused is refused before anything is written
        refuse_others_files(folder)
        with sole_writer(folder):
            if (folder / HEADER).exists() and (stored := self._resumed(resume)) is not None:
                return stored
            refinement = Refinement(self._levels, simulation.error, simulation.budget, self._run)
            try:
                for self._level, run in enumerate(refinement.runs(), 1):
                    is_enough = run.error is not None and run.error <= simulation.error
                    is_finer = len(measure_of(run.problem.initial)) >= self._kept_count
                    if is_enough or (run is refinement.best and is_finer):
                        self._keep(run)
                    if is_enough:
                        break
            except FlowError as error:
                is_kept = error.run is refinement.best and self._has_kept
                if error.run is not None and not (is_kept or self._holds_an_estimate()):
                    self._keep(error.run)
                error.run = load(folder) if (folder / HEADER).exists() else None
                raise
            shutil.rmtree(folder / NEXT, ignore_errors=True)
            return load(folder)

    def _holds_an_estimate(self) -> bool:
        return (self._folder / HEADER).exists() and "estimate" in read_header(self._folder)

    def _resumed(self, resume: bool) -> Run | None:
        """Check that the folder is this simulation's, and whole. Returns its run if it will do."""
        folder, levels = self._folder, self._levels
        if not resume:
            raise already_taken(folder)
        self._move_up()
        header = read_header(folder)
        with reading(folder / HEADER):
            stored, described = header.get("simulation", {"times": None}), header["problem"]
            is_same = stored["times"] == levels.stops.tolist()
        if not is_same:
            raise InputError(
                f"cannot resume {folder}, because its run was not made for this time and these "
                f"times: undo the change, or {ELSEWHERE}"
            )
        with reading(folder / HEADER):
            times, is_old = np.array(described["times"], dtype=float), "chosen" not in stored
            doubled = 100 * 2 ** (int(stored["level"]) * levels.space.dimension)
            count = doubled if is_old else int(stored["points"])
        levels = levels_of(self._simulation, is_latest=False) if is_old else levels
        problem = levels.problem(count, times, described.get("forces", "explicit"))
        files = prepare(folder, problem, stored_problem.describe(problem), resume=True)
        for number in range(1, files.count() + 1):
            files.transition(number)  # which finds any damage
        if (run := load(folder)).error is not None:
            if run.error <= self._simulation.error:
                return run
            self._kept_count = count
        if is_old:
            notify(
                "the stored run is an earlier release's, and stays until a new one replaces it. "
                "Those use the corrected scheme, so they differ from what that release would give"
            )
        return None

    def _run(self, problem: Problem) -> Run:
        if len(measure_of(problem.initial)) < self._kept_count:
            return run_in_memory(problem, self._progress, is_level=True)
        return _finished(self._files_for(problem), self._progress, is_level=True)

    def _files_for(self, problem: Problem) -> StepFiles:
        """Those that hold a part of this level already, or else new ones beside the stored run."""
        folder, description = self._folder, stored_problem.describe(problem)
        place = next((at for at in (folder, folder / NEXT) if _holds(at, description)), None)
        if place is None:
            place = folder / NEXT if (folder / HEADER).exists() else folder
            shutil.rmtree(folder / NEXT, ignore_errors=True)
            place.mkdir(exist_ok=True)
            count, times = len(measure_of(problem.initial)), self._levels.stops.tolist()
            about = {"times": times, "level": self._level, "points": count, "chosen": _CHOSEN}
            start_header(place, description, simulation=about)
        self._places = {problem: place}
        return prepare(place, problem, description, resume=True)

    def _keep(self, run: Run) -> None:
        """Make it the folder's run. One that was run in memory is written first."""
        if run.problem not in self._places:
            files = self._files_for(run.problem)
            for number in range(files.count() + 1, len(run.solutions) + 1):
                files.write(number, transition_of(run, number))
        place = self._places[run.problem]
        if run.error is not None:
            estimate = {"error": run.error, "distance": run.distance}
            write_header(place, read_header(place) | {"estimate": estimate})
        if place != self._folder:
            os.replace(place, self._folder / READY)
            self._move_up()
        self._places, self._has_kept = {run.problem: self._folder}, True

    def _move_up(self) -> None:
        """The header goes last. A kill at any point leaves a run that loads, and this to finish."""
        folder, ready = self._folder, self._folder / READY
        if not ready.exists():
            return
        for name in (SUMMARY, PICTURE):
            (folder / name).unlink(missing_ok=True)
        if (ready / STEPS).exists():
            shutil.rmtree(folder / STEPS, ignore_errors=True)
        for name in (STEPS, START, HEADER):
            if (ready / name).exists():
                os.replace(ready / name, folder / name)
        shutil.rmtree(ready)


def _holds(folder: Path, description: dict[str, Any]) -> bool:
    if not (folder / HEADER).exists():
        return False
    stored = read_header(folder)["problem"]
    with reading(folder / HEADER):
        return not stored_problem.changes(stored, description)
