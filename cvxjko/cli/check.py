"""`cvxjko check`: check proofs in exact arithmetic."""

from __future__ import annotations

import argparse
from pathlib import Path
from typing import Any

from cvxjko.cli.prove import bracket_text, row_of
from cvxjko.cli.report import Report
from cvxjko.errors import InputError, ProofError


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("files", metavar="FILE", nargs="+", help="a proof, or a folder of proofs")


def execute(arguments: argparse.Namespace) -> Report:
    rows = [_verdict(path) for name in arguments.files for path in _files(name)]
    lines = [row.get("fault") or f"{row['file']}: proved: {bracket_text(row)}" for row in rows]
    worst = max(row["exit_code"] for row in rows)
    return Report("\n".join(lines), {"proved": worst == 0, "files": rows}, worst)


def _files(name: str) -> list[str]:
    if not name or not Path(name).is_dir():
        return [name]
    folder = Path(name, "proofs") if Path(name, "proofs").is_dir() else Path(name)
    # Hidden files are what a writer that was killed has left.
    if found := sorted(map(str, folder.glob("[!.]*.json"))):
        return found
    raise InputError(f"{folder} holds no proofs: write them with `cvxjko prove`")


def _verdict(path: str) -> dict[str, Any]:
    from cvxjko.proofs.proof import check_proof

    try:
        proof = check_proof(path)
    except (ProofError, InputError) as error:
        code = 1 if isinstance(error, ProofError) else 2
        return {"file": path, "exit_code": code, "fault": str(error)}
    return row_of(proof, path) | {"exit_code": 0}
