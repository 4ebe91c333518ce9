"""`cvxjko prove`: write an exact proof for a problem's first step, or for every step of a run."""

from __future__ import annotations

import argparse
import shlex
from pathlib import Path
from typing import TYPE_CHECKING, Any

from cvxjko.cli.report import Report, table
from cvxjko.errors import InputError, ProofError, SolveError

if TYPE_CHECKING:
    from cvxjko.proofs.proof import Proof
    from cvxjko.solvers.solution import Solution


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
    if Path(arguments.source).is_dir():
        return _prove_run(arguments)
    return _prove_problem(arguments)


def save_proof(proof: Proof, path: Path) -> dict[str, Any]:
    """Write a proof, and return its row of a report."""
    path.parent.mkdir(parents=True, exist_ok=True)
    proof.save(path)
    return row_of(proof, path)


def row_of(proof: Proof, path: Path | str) -> dict[str, Any]:
    return {"file": str(path), "lower": proof.lower, "upper": proof.upper, "gap": proof.gap}


def require_replaceable(path: Path) -> None:
    """A proof may replace a proof, and nothing else."""
    from cvxjko.proofs.checker import FORMAT

    if path.is_dir():
        raise InputError(f"{path} is a folder: name the proof's file, such as {path / 'step.json'}")
    if path.exists():
        with open(path, "rb") as file:
            start = file.read(200)
        if start and FORMAT.encode() not in start:
            raise InputError(f"{path} exists and is not a proof: choose another name")


def bracket_text(row: dict[str, Any]) -> str:
    return "{lower!r} <= optimum <= {upper!r} (gap {gap:.1e})".format(**row)


def _prove_problem(arguments: argparse.Namespace) -> Report:
    from cvxjko.flows.problem import scheme_of
    from cvxjko.model.objective import Objective
    from cvxjko.problems.problem_file import problem_name, read_single_step
    from cvxjko.proofs.proof import prove
    from cvxjko.proofs.witness import require_provable
    from cvxjko.solvers.solve import solve

    if arguments.step not in (None, 1):
        raise InputError("--step needs a stored run: make one with `cvxjko run`")
    problem, _ = read_single_step(arguments.source)
    step = problem.step()
    require_provable(Objective(step))
    path = Path(arguments.out or f"out/{problem_name(arguments.source)}.proof.json")
    require_replaceable(path)
    solution = solve(
        step,
        problem.method,
        problem.tol,
        max_rounds=problem.max_rounds,
        solver=problem.solver,
    )
    row = {"step": 1, **save_proof(prove(solution), path)}
    return _report([row], path, caveat=scheme_of(problem).caveat, failures=[])


def _prove_run(arguments: argparse.Namespace) -> Report:
    from tqdm.auto import tqdm

    from cvxjko.flows.problem import scheme_of
    from cvxjko.proofs.proof import prove
    from cvxjko.storage.run_folder import load

    run = load(arguments.source)
    folder = Path(arguments.out or Path(arguments.source, "proofs"))
    numbers = range(1, len(run.solutions) + 1)
    if not numbers or arguments.step not in (None, -1, *numbers):
        raise InputError(f"{arguments.source} has {len(numbers)} step(s), so that one is not there")
    if arguments.step is not None:
        chosen = numbers[-1] if arguments.step == -1 else arguments.step
        numbers = range(chosen, chosen + 1)
    rows, failures = [], []
    # The missing ones come first, so that a command that is killed again and again still gets on.
    missing_first = sorted(numbers, key=lambda number: step_file(folder, number).exists())
    for number in tqdm(missing_first, unit="proof", disable=arguments.quiet):
        path, solution = step_file(folder, number), run.solutions[number - 1]
        require_replaceable(path)
        try:
            row = _kept(path, solution) or save_proof(prove(solution), path)
            rows.append({"step": number, **row})
        except SolveError as error:
            failures.append(f"step {number}: {error}")
    rows.sort(key=lambda row: row["step"])
    return _report(rows, folder, caveat=scheme_of(run.problem).caveat, failures=failures)


def step_file(folder: Path, number: int) -> Path:
    return folder / f"{number:06d}.json"


def _kept(path: Path, solution: Solution) -> dict[str, Any] | None:
    """The row of a proof that is there already, if it holds and is of this step."""
    from cvxjko.proofs.proof import check_proof, is_about

    try:
        proof = check_proof(path)
    except (InputError, ProofError):
        return None
    return row_of(proof, path) if is_about(proof, solution.step) else None


def _report(
    rows: list[dict[str, Any]], path: Path, caveat: str | None, failures: list[str]
) -> Report:
    lines = []
    if rows:
        lines.append(["check with", f"cvxjko check {shlex.quote(str(path))}"])
    if caveat:
        lines.append(["note", caveat])
    lines += [[f"step {row['step']}", f"proved: {bracket_text(row)}"] for row in rows]
    text = table(lines[0], lines[1:]) if lines else ""
    data: dict[str, Any] = {"proofs": rows, "caveat": caveat}
    if failures:
        data["error"] = "; ".join(failures)
    return Report(text, data, exit_code=1 if failures else 0)
