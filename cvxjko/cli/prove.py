"""`cvxjko prove`: write an exact proof for a problem's first step, or for every step of a run."""

from __future__ import annotations

import argparse
import shlex
from pathlib import Path
from typing import TYPE_CHECKING, Any

from cvxjko.cli.report import Report, table
from cvxjko.errors import InputError, SolveError

if TYPE_CHECKING:
    from cvxjko.proofs.proof import Proof


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("source", metavar="PROBLEM_OR_RUN", help="a TOML file, a bundled name, or a run's folder")
    add(
        "--out",
        metavar="PATH",
        help="a problem's file (default: out/<name>.proof.json), or a run's folder of proofs "
        "(default: proofs, in the run)",
    )
    add("--step", type=int, metavar="K", help="only this step of a run, from 1; -1 is the last")
    add("--quiet", action="store_true", help="draw no progress bar")


def execute(arguments: argparse.Namespace) -> Report:
    if arguments.out == "":
        raise InputError("--out must name a file or a folder")
    return (_of_run if Path(arguments.source).is_dir() else _of_problem)(arguments)


def saved(proof: Proof, path: Path) -> dict[str, Any]:
    """Write a proof, and return its row of a report."""
    path.parent.mkdir(parents=True, exist_ok=True)
    proof.save(path)
    return row_of(proof, path)


def row_of(proof: Proof, path: Path | str) -> dict[str, Any]:
    return {"file": str(path), "lower": proof.lower, "upper": proof.upper, "gap": proof.gap}


def require_free(path: Path) -> None:
    """A proof may replace a proof, and nothing else."""
    from cvxjko.proofs.checker import FORMAT

    if path.is_dir():
        raise InputError(f"{path} is a folder: name the proof's file, such as {path / 'step.json'}")
    if path.exists():
        with open(path, "rb") as file:
            if FORMAT.encode() not in (start := file.read(200)) and start:
                raise InputError(f"{path} exists and is not a proof: choose another name")


def bracket(row: dict[str, Any]) -> str:
    return "{lower!r} <= optimum <= {upper!r} (gap {gap:.1e})".format(**row)


def _of_problem(arguments: argparse.Namespace) -> Report:
    from cvxjko.flows.definition import caveat_of
    from cvxjko.problems.problem_file import problem_name, read_problem
    from cvxjko.proofs.proof import prove
    from cvxjko.proofs.statement import require_provable
    from cvxjko.solvers.solve import solve

    if arguments.step not in (None, 1):
        raise InputError("--step needs a stored run: make one with `cvxjko run`")
    problem = read_problem(arguments.source)
    require_provable(step := problem.step())
    require_free(path := Path(arguments.out or f"out/{problem_name(arguments.source)}.proof.json"))
    options: dict[str, Any] = {"max_rounds": problem.max_rounds, "solver": problem.solver}
    proof = prove(solve(step, problem.method, problem.tol, **options))
    return _report([{"step": 1, **saved(proof, path)}], path, caveat_of(problem), [])


def _of_run(arguments: argparse.Namespace) -> Report:
    from tqdm.auto import tqdm

    from cvxjko.flows.definition import caveat_of
    from cvxjko.proofs.proof import prove
    from cvxjko.storage.run_folder import load

    run, rows, failures = load(arguments.source), [], []
    folder = Path(arguments.out or Path(arguments.source, "proofs"))
    numbers = range(1, len(run.solutions) + 1)
    if not numbers or arguments.step not in (None, -1, *numbers):
        raise InputError(f"{arguments.source} has {len(numbers)} step(s), so that one is not there")
    if arguments.step is not None:
        numbers = numbers[-1:] if arguments.step == -1 else numbers[arguments.step - 1 :][:1]
    for number in tqdm(numbers, unit="proof", disable=arguments.quiet):
        require_free(path := folder / f"{number:06d}.json")
        try:
            rows.append({"step": number, **saved(prove(run.solutions[number - 1]), path)})
        except SolveError as error:
            failures.append(f"step {number}: {error}")
    return _report(rows, folder, caveat_of(run.problem), failures)


def _report(rows: list[dict[str, Any]], to: Path, caveat: str | None, failed: list[str]) -> Report:
    lines = [["check with", f"cvxjko check {shlex.quote(str(to))}"]] if rows else []
    lines += [["note", caveat]] if caveat else []
    lines += [[f"step {row['step']}", f"proved: {bracket(row)}"] for row in rows]
    data = {"proofs": rows, "caveat": caveat} | ({"error": "; ".join(failed)} if failed else {})
    return Report(table(lines[0], lines[1:]) if lines else "", data, int(bool(failed)))
