"""`cvxjko check`: check proofs in exact arithmetic."""

from __future__ import annotations

import argparse
from pathlib import Path
from typing import TYPE_CHECKING, Any

from cvxjko.cli.prove import bracket_text, row_of
from cvxjko.cli.report import Report
from cvxjko.errors import InputError, ProofError

if TYPE_CHECKING:
    from cvxjko.flows.problem import Run
    from cvxjko.proofs.proof import Proof


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("files", metavar="FILE", nargs="+", help="a proof, or a folder of proofs")


def execute(arguments: argparse.Namespace) -> Report:
    rows, runs = [], []
    for name in arguments.files:
        run, covered = _run_in(name), set()
        for path in _files(name, run):
            row, proof = _verdict(path)
            rows.append(row)
            if run is not None and proof is not None:
                row["step"] = _step_proved(run, path, proof)
                covered.add(row["step"])
        if run is not None:
            unproved = [k for k in range(1, len(run.solutions) + 1) if k not in covered]
            runs.append({"folder": name, "steps": len(run.solutions), "unproved": unproved})
    lines = [row.get("fault") or _success(row) for row in rows]
    worst = max(row["exit_code"] for row in rows)
    data = {"proved": worst == 0, "files": rows} | ({"runs": runs} if runs else {})
    return Report("\n".join([*lines, *map(_coverage, runs)]), data, worst)


def _run_in(name: str) -> Run | None:
    """The stored run that is this folder, or whose own folder of proofs it is."""
    folder = Path(name).parent if Path(name).name == "proofs" else Path(name)
    if not name or not (folder / "run.json").is_file():
        return None
    from cvxjko.storage.run_folder import load

    return load(folder)


def _files(name: str, run: Run | None) -> list[str]:
    if not name or not Path(name).is_dir():
        return [name]
    has_own = Path(name, "proofs").is_dir() or Path(name, "run.json").is_file()
    folder = Path(name, "proofs") if has_own else Path(name)
    # Hidden files are what a writer that was killed has left.
    if found := sorted(map(str, folder.glob("[!.]*.json"))):
        return found
    steps = "" if run is None else f" for any of the run's {len(run.solutions)} step(s)"
    raise InputError(f"{folder} holds no proofs{steps}: write them with `cvxjko prove`")


def _verdict(path: str) -> tuple[dict[str, Any], Proof | None]:
    from cvxjko.proofs.proof import check_proof

    try:
        proof = check_proof(path)
    except (ProofError, InputError) as error:
        code = 1 if isinstance(error, ProofError) else 2
        return {"file": path, "exit_code": code, "fault": str(error)}, None
    return row_of(proof, path) | {"exit_code": 0}, proof


def _step_proved(run: Run, path: str, proof: Proof) -> int | None:
    """The step that a file is named for, if its proof is of that step."""
    from cvxjko.proofs.proof import is_about

    number = int(stem) if (stem := Path(path).stem).isdecimal() else 0
    is_step = 1 <= number <= len(run.solutions)
    return number if is_step and is_about(proof, run.solutions[number - 1].step) else None


def _success(row: dict[str, Any]) -> str:
    is_foreign = row.get("step", 0) is None
    doubt = ", but not for the step of this run that the file is named for" * is_foreign
    return f"{row['file']}: proved{doubt}: {bracket_text(row)}"


def _coverage(run: dict[str, Any]) -> str:
    folder, steps, unproved = run["folder"], run["steps"], run["unproved"]
    if not unproved:
        return f"{folder}: all {steps} step(s) are proved"
    return (
        f"{folder}: {len(unproved)} of {steps} steps have no proof, first step {unproved[0]}. "
        "`cvxjko prove` writes the missing ones"
    )
