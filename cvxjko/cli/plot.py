"""`cvxjko plot`: draw pictures of a stored run."""

from __future__ import annotations

import argparse
from pathlib import Path

from cvxjko.cli.report import Report
from cvxjko.errors import InputError


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("folder", metavar="DIR", type=Path, help="a stored run")
    parser.add_argument(
        "--pictures",
        metavar="NAMES",
        help="among overview,density,particles,energy,gap,evacuation,space_time,cells,"
        "displacements,dual (default: all that fit the run)",
    )
    parser.add_argument("--steps", metavar="LIST", help="such as 0,5,last; step 0 is the start")
    parser.add_argument("--gif", action="store_true", help="also animate the whole run")
    parser.add_argument("--log", action="store_true", help="colour densities on a log scale")
    parser.add_argument("--sloped", action="store_true", help="draw a plane on each cell")
    parser.add_argument("--vmax", type=float, help="the density at the top of the colour scale")
    parser.add_argument("--format", choices=("png", "pdf", "svg"), default="png")
    parser.add_argument("--out", metavar="DIR", type=Path, help="default: pictures/ in the run")


def _items(text: str) -> list[str]:
    return [item.strip().lower() for item in text.split(",")]


def _steps(text: str) -> list[int]:
    try:
        return [-1 if item == "last" else int(item) for item in _items(text)]
    except ValueError:
        raise InputError(f"--steps must be a list such as 0,5,last, not {text!r}") from None


def execute(arguments: argparse.Namespace) -> Report:
    from cvxjko.plotting.figures import save_pictures
    from cvxjko.plotting.series import animate
    from cvxjko.storage.run_folder import load

    steps = None if arguments.steps is None else _steps(arguments.steps)
    pictures = None if arguments.pictures is None else _items(arguments.pictures)
    run = load(arguments.folder)
    out = arguments.out or arguments.folder / "pictures"
    colors = {"log": arguments.log, "vmax": arguments.vmax, "sloped": arguments.sloped}
    try:
        files = save_pictures(run, out, pictures, steps, arguments.format, **colors)
    except (FileExistsError, NotADirectoryError, PermissionError) as error:
        raise InputError(f"cannot write in {out}: {error.strerror}. Choose another --out") from None
    if arguments.gif:
        files.append(animate(run, out / "animation.gif", **colors))
    done = len(run.solutions)
    end = ", which empty the room" if run.is_empty else ""
    heading = f"Pictures of a run with {done} of {run.problem.steps} steps done{end}:"
    return Report(
        "\n".join([heading, *(f"  {path}" for path in files)]),
        {"steps_done": done, "files": [str(path) for path in files]},
    )
