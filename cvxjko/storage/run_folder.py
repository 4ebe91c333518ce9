"""The folder of a stored run: its header, its start and its steps. See docs/run-format.md."""

from __future__ import annotations

import json
import os
import platform
from importlib import metadata
from pathlib import Path
from typing import Any

from cvxjko import __version__
from cvxjko._durable import remove_partial_files, replacing
from cvxjko.errors import InputError
from cvxjko.flows.problem import Problem, Run
from cvxjko.storage import stored_problem
from cvxjko.storage.stored_steps import OnDemand, StepFiles, read_arrays, reading, write_arrays
from cvxjko.tables.decoding import FilePath

FORMAT, VERSION = "cvxjko-run", 6  # the latest; a run is written in the earliest that holds it
HEADER, START, STEPS = "run.json", "start.npz", "steps"
SUMMARY, PICTURE = "summary.json", "density.png"  # left by `cvxjko run`
# A simulation's next level is written in NEXT. Finished, that becomes READY, and its files move up.
NEXT, READY = ".cvxjko-next", ".cvxjko-ready"
ELSEWHERE = "choose another folder (--out)"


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
    folder = checked_folder(folder)
    if not os.path.exists(folder / HEADER):
        cause = f"it has no {HEADER}" if os.path.isdir(folder) else "there is no such folder"
        raise InputError(f"{folder} is not a stored run: {cause}")
    header = read_header(_holder(folder, HEADER))
    description = header["problem"]
    arrays = _read_start(_holder(folder, START), description)
    with reading(folder / HEADER):
        problem = stored_problem.rebuild(description, arrays)
    files = step_files(_holder(folder, STEPS), problem, description)
    run = as_run(files, files.count())
    if len(run.solutions) == problem.steps or run.is_empty:
        with reading(folder / HEADER):
            estimate = header.get("estimate", {})
            run.error, run.distance = estimate.get("error"), estimate.get("distance")
    return run


def _holder(folder: Path, name: str) -> Path:
    """While a finished level moves up, each of its files is still there or already here."""
    return folder / READY if os.path.exists(folder / READY / name) else folder


def already_taken(folder: Path) -> InputError:
    return InputError(
        f"{folder} already holds a run. Go on with it (--resume, or resume=True), or {ELSEWHERE}"
    )


def start_header(folder: Path, description: dict[str, Any], **more: Any) -> None:
    version = stored_problem.version_of(description)
    stamp = {"format": FORMAT, "version": version, "libraries": _libraries()}
    write_header(folder, stamp | more | {"problem": description})


def checked_folder(folder: FilePath) -> Path:
    if not isinstance(folder, str | os.PathLike) or not os.fspath(folder):
        raise InputError(f"folder must be the name of a folder, not {folder!r:.60}")
    return Path(folder)


def step_files(folder: Path, problem: Problem, description: dict[str, Any]) -> StepFiles:
    # Absolute, because steps are read later, perhaps from another working directory.
    return StepFiles(folder.absolute() / STEPS, problem, stored_problem.identity(description))


def as_run(files: StepFiles, done: int) -> Run:
    states = OnDemand(files.state, range(done + 1))
    run = Run(files.problem, states, OnDemand(files.solution, range(1, done + 1)))
    run._transitions = OnDemand(files.transition, range(1, done + 1))
    return run


def refuse_others_files(folder: Path) -> None:
    # A run writes its header first, so looking for it last is safe while another one starts.
    taken = [name for name in (START, STEPS, SUMMARY, PICTURE) if os.path.lexists(folder / name)]
    if os.path.lexists(folder / HEADER):
        read_header(folder)
    elif taken:
        raise InputError(
            f"{folder} holds no run, but has {', '.join(taken)}, which a run would write over: "
            f"{ELSEWHERE}"
        )


def prepare(folder: Path, problem: Problem, description: dict[str, Any], resume: bool) -> StepFiles:
    """Start a run in a locked folder, or check that the one in it may go on."""
    if not (folder / HEADER).exists():
        start_header(folder, description)
    else:
        header = read_header(folder)
        if not resume:
            raise already_taken(folder)
        with reading(folder / HEADER):
            changes = stored_problem.changes(header["problem"], description)
        if changes:
            raise InputError(
                f"cannot resume {folder}, because the problem has changed: {'; '.join(changes)}. "
                f"Only more steps are allowed: undo the change, or {ELSEWHERE}"
            )
        description = header["problem"] | {"steps": description["steps"]}
        updated = header | {"problem": description}
        if (libraries := _libraries()) != header.get("libraries"):
            updated["resumed_with"] = libraries
        if updated != header:
            write_header(folder, updated)
    if (folder / START).exists():
        _read_start(folder, description)
    else:
        write_arrays(folder / START, stored_problem.start_arrays(problem.initial))
    (folder / STEPS).mkdir(exist_ok=True)
    remove_partial_files(folder)
    remove_partial_files(folder / STEPS)
    return step_files(folder, problem, description)


def read_header(folder: Path) -> dict[str, Any]:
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


def write_header(folder: Path, header: dict[str, Any]) -> None:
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
