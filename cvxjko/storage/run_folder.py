"""Run a flow into a folder, step by step, and open such a folder. See docs/run-format.md."""

from __future__ import annotations

import json
import os
import platform
from collections import deque
from importlib import metadata
from pathlib import Path
from typing import Any

import numpy as np

from cvxjko import __version__
from cvxjko import _validate as check
from cvxjko._durable import remove_partial_files, replacing, sole_writer
from cvxjko.errors import FlowError, InputError, notify
from cvxjko.flows.problem import Problem, Run, first_objective, remaining_steps
from cvxjko.flows.simulation import Simulation, levels, problem_at, require_runnable, stops_of
from cvxjko.solvers.solve import require_solvable
from cvxjko.storage import stored_problem
from cvxjko.storage.stored_steps import OnDemand, StepFiles, read_arrays, reading, write_arrays
from cvxjko.tables.decoding import FilePath

FORMAT, VERSION = "cvxjko-run", 5  # the latest; a run is written in the earliest that holds it
HEADER, START, STEPS = "run.json", "start.npz", "steps"
SUMMARY, PICTURE = "summary.json", "density.png"  # left by `cvxjko run`
_ELSEWHERE = "choose another folder (--out)"


def load(folder: FilePath) -> Run:
    """Open a stored run, even one that was stopped or is still going.

    Parameters
    ----------
    folder : str or os.PathLike
        What `record` or `cvxjko run` wrote.

    Returns
    -------
    Run
        Its `states` and `solutions` read each step from its file when it is asked for.

    Raises
    ------
    InputError
        If the folder holds no run, is damaged, or is of a newer format.

    Examples
    --------
    >>> import cvxjko as jko
    >>> square, pair = jko.Domain.box(0, 0, 1, 1), jko.Measure([(0.25, 0.5), (0.75, 0.5)])
    >>> _ = jko.record(jko.Problem(pair, jko.Entropy(), square, 0.1, method="newton"), "stored")
    >>> jko.load("stored").times
    array([0. , 0.1])
    """
    folder = _folder(folder)
    if not os.path.exists(folder / HEADER):
        cause = f"it has no {HEADER}" if os.path.isdir(folder) else "there is no such folder"
        raise InputError(f"{folder} is not a stored run: {cause}")
    header = _read_header(folder)
    description = header["problem"]
    arrays = _read_start(folder, description)
    with reading(folder / HEADER):
        problem = stored_problem.rebuild(description, arrays)
    files = _step_files(folder, problem, description)
    run = _as_run(files, files.count())
    if len(run.solutions) == problem.steps or run.is_empty:
        with reading(folder / HEADER):
            estimate = header.get("estimate", {})
            run.error, run.distance = estimate.get("error"), estimate.get("distance")
    return run


def record(
    problem: Problem | Simulation, folder: FilePath, *, resume: bool = False, progress: bool = False
) -> Run:
    """Run a flow, and write each step to a folder as it finishes.

    Parameters
    ----------
    problem : Problem or Simulation
        Of a `Simulation`, the folder holds the finest run so far.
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
        return _record_simulation(problem, _folder(folder), resume, progress)
    check.instance(problem, "problem", Problem)
    folder = _folder(folder)
    # What can be refused is refused before anything is written.
    require_solvable(first_objective(problem), problem.method)
    _refuse_others_files(folder)
    if resume and (folder / HEADER).exists():
        stored = _read_header(folder)["problem"]
        with reading(folder / HEADER):
            problem = stored_problem.as_begun(problem, stored)
    description = stored_problem.describe(problem)
    with sole_writer(folder):
        return _finished(_prepare(folder, problem, description, resume), progress)


def _finished(files: StepFiles, progress: bool) -> Run:
    """Take the steps that a locked folder lacks."""
    problem, done = files.problem, files.count()
    # Reading every step finds any damage now. The last two warm up the next one.
    past = list(deque((files.solution(number) for number in range(1, done + 1)), maxlen=2))
    states = [files.state(number) for number in range(max(done - 1, 0), done + 1)]
    if 0 < done < problem.steps and files.is_corrected_after(done):
        notify(
            f"steps 1 to {done} are an earlier release's, and stay as they are. Those that follow "
            "use the corrected scheme, so they differ from what that release would have given"
        )
    try:
        for solution, state in remaining_steps(problem, states, past, done, progress):
            files.write(done + 1, solution, state)
            done += 1
    except FlowError as error:
        error.run = _as_run(files, done)
        raise
    return _as_run(files, done)


def _record_simulation(simulation: Simulation, folder: Path, resume: bool, progress: bool) -> Run:
    """Each level replaces the last. Resuming runs those before the stored one again, in memory."""
    require_runnable(simulation)
    _refuse_others_files(folder)
    asked = stops_of(simulation).tolist()
    with sole_writer(folder):
        stored_level, stored = -1, None
        if (folder / HEADER).exists():
            stored_level, stored = _stored_level(simulation, folder, resume)
            done = load(folder)
            if done.error is not None and done.error <= simulation.error:
                return done

        def run_level(level: int, problem: Problem) -> Run:
            if level < stored_level:
                return problem.run(progress)
            if level == stored_level and stored is not None:
                return _finished(stored, progress)
            description = stored_problem.describe(problem)
            _clear(folder, problem)
            _start_header(folder, description, simulation={"times": asked, "level": level})
            return _finished(_prepare(folder, problem, description, resume=True), progress)

        try:
            for level, run in levels(simulation, run_level):
                if level >= stored_level and run.error is not None:
                    estimate = {"error": run.error, "distance": run.distance}
                    _write_header(folder, _read_header(folder) | {"estimate": estimate})
                    if run.error <= simulation.error:
                        break
        except FlowError as error:
            error.run = load(folder) if (folder / HEADER).exists() else None
            raise
    return run


def _stored_level(simulation: Simulation, folder: Path, resume: bool) -> tuple[int, StepFiles]:
    """The level that a folder holds, once it is known to be of this simulation."""
    header = _read_header(folder)
    if not resume:
        raise _already_taken(folder)
    with reading(folder / HEADER):
        stored = header.get("simulation", {"times": None})
        is_same = stored["times"] == stops_of(simulation).tolist()
    if not is_same:
        raise InputError(
            f"cannot resume {folder}, because its run was not made for this time and these times: "
            f"undo the change, or {_ELSEWHERE}"
        )
    with reading(folder / HEADER):
        level, times = int(stored["level"]), np.array(header["problem"]["times"], dtype=float)
    problem = problem_at(simulation, level, times)
    return level, _prepare(folder, problem, stored_problem.describe(problem), resume=True)


def _clear(folder: Path, problem: Problem) -> None:
    """Make way for another level. The header that is left lets a kill here be resumed."""
    StepFiles(folder / STEPS, problem, "").remove()
    for name in (SUMMARY, PICTURE, START):
        (folder / name).unlink(missing_ok=True)


def _already_taken(folder: Path) -> InputError:
    return InputError(
        f"{folder} already holds a run. Go on with it (--resume, or resume=True), or {_ELSEWHERE}"
    )


def _start_header(folder: Path, description: dict[str, Any], **more: Any) -> None:
    version = stored_problem.version_of(description)
    stamp = {"format": FORMAT, "version": version, "libraries": _libraries()}
    _write_header(folder, stamp | more | {"problem": description})


def _folder(folder: FilePath) -> Path:
    if not isinstance(folder, str | os.PathLike) or not os.fspath(folder):
        raise InputError(f"folder must be the name of a folder, not {folder!r:.60}")
    return Path(folder)


def _step_files(folder: Path, problem: Problem, description: dict[str, Any]) -> StepFiles:
    # Absolute, because steps are read later, perhaps from another working directory.
    return StepFiles(folder.absolute() / STEPS, problem, stored_problem.identity(description))


def _as_run(files: StepFiles, done: int) -> Run:
    states = OnDemand(files.state, range(done + 1))
    return Run(files.problem, states, OnDemand(files.solution, range(1, done + 1)))


def _refuse_others_files(folder: Path) -> None:
    # A run writes its header first, so looking for it last is safe while another one starts.
    taken = [name for name in (START, STEPS, SUMMARY, PICTURE) if os.path.lexists(folder / name)]
    if os.path.lexists(folder / HEADER):
        _read_header(folder)
    elif taken:
        raise InputError(
            f"{folder} holds no run, but has {', '.join(taken)}, which a run would write over: "
            f"{_ELSEWHERE}"
        )


def _prepare(
    folder: Path, problem: Problem, description: dict[str, Any], resume: bool
) -> StepFiles:
    """Start a run in a locked folder, or check that the one in it may go on."""
    if not (folder / HEADER).exists():
        _start_header(folder, description)
    else:
        header = _read_header(folder)
        if not resume:
            raise _already_taken(folder)
        with reading(folder / HEADER):
            changes = stored_problem.changes(header["problem"], description)
        if changes:
            raise InputError(
                f"cannot resume {folder}, because the problem has changed: {'; '.join(changes)}. "
                f"Only more steps are allowed: undo the change, or {_ELSEWHERE}"
            )
        description = header["problem"] | {"steps": description["steps"]}
        updated = header | {"problem": description}
        if (libraries := _libraries()) != header.get("libraries"):
            updated["resumed_with"] = libraries
        if updated != header:
            _write_header(folder, updated)
    if (folder / START).exists():
        _read_start(folder, description)
    else:
        write_arrays(folder / START, stored_problem.start_arrays(problem.initial))
    (folder / STEPS).mkdir(exist_ok=True)
    remove_partial_files(folder)
    remove_partial_files(folder / STEPS)
    return _step_files(folder, problem, description)


def _read_header(folder: Path) -> dict[str, Any]:
    path = folder / HEADER
    with reading(path):
        header = json.loads(path.read_bytes())
    if not isinstance(header, dict) or header.get("format") != FORMAT:
        raise InputError(f"{path} was not written by cvxjko: choose another folder")
    version = header.get("version")
    if isinstance(version, int) and version > VERSION:
        raise InputError(
            f"{path} has format version {version}, and cvxjko {__version__} reads up to "
            f"{VERSION}: upgrade cvxjko"
        )
    if version not in range(1, VERSION + 1) or not isinstance(header.get("problem"), dict):
        raise InputError(f"{path} is damaged (it lacks its version or its problem)")
    return header


def _write_header(folder: Path, header: dict[str, Any]) -> None:
    with replacing(folder / HEADER) as partial:
        partial.write_text(json.dumps(header, indent=1, allow_nan=False) + "\n", encoding="utf-8")


def _read_start(folder: Path, description: dict[str, Any]) -> dict[str, Any]:
    with reading(folder / HEADER):
        expected = description["start"]["checksum"]
    with reading(folder / START, ". Resuming the same problem without this file writes it again"):
        arrays = read_arrays(folder / START)
        if stored_problem.checksum(arrays) != expected:
            raise ValueError(f"it does not match the checksum in {HEADER}")
    return arrays


def _libraries() -> dict[str, str | None]:
    versions: dict[str, str | None] = {"cvxjko": __version__, "python": platform.python_version()}
    for name in ("numpy", "scipy", "shapely", "cvxpy", "clarabel"):
        try:
            versions[name] = metadata.version(name)
        except metadata.PackageNotFoundError:
            versions[name] = None
    return versions
