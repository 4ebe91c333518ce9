"""`cvxjko export`: write a stored run as CSV, GeoJSON or VTK."""

from __future__ import annotations

import argparse
import importlib.util
from pathlib import Path

from cvxjko.cli.report import Report


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("folder", metavar="DIR", type=Path, help="a stored run")
    parser.add_argument(
        "--format",
        action="append",
        metavar="NAMES",
        help="among csv,geojson,vtk (default: all that fit; vtk if meshio is installed)",
    )
    parser.add_argument("--out", metavar="DIR", type=Path, help="default: export/ in the run")
    parser.add_argument("--overwrite", action="store_true", help="replace an earlier export")


def execute(arguments: argparse.Namespace) -> Report:
    from cvxjko.exports.export import export_run
    from cvxjko.storage.run_folder import load

    run = load(arguments.folder)
    out = arguments.out or arguments.folder / "export"
    formats = ["csv", "geojson"] if run.problem.domain.dimension == 2 else ["csv"]
    notes = []
    if arguments.format:
        formats = [name.strip().lower() for name in ",".join(arguments.format).split(",")]
    elif importlib.util.find_spec("meshio"):
        formats.append("vtk")
    else:
        notes.append("No VTK files were written: they need meshio (pip install meshio).")
    files = export_run(run, out, formats, overwrite=arguments.overwrite)
    done = len(run.solutions)
    end = ", which empty the room" if run.is_empty else ""
    places = dict.fromkeys(str(path if path.parent == out else path.parent) for path in files)
    steps = f"{done} of {run.problem.steps} steps{end}"
    heading = f"Wrote {len(files)} files, for the start and {steps}:"
    return Report(
        "\n".join([heading, *(f"  {place}" for place in places), *notes]),
        {"steps_done": done, "formats": formats, "files": [str(path) for path in files]},
    )
