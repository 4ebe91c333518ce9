"""`cvxjko verify`: solve a step by every method, or judge another solver's answer to it."""

from __future__ import annotations

import argparse
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

from cvxjko.cli import prove
from cvxjko.cli.first_step import FirstStep
from cvxjko.cli.report import Report, shown, table
from cvxjko.errors import InputError, ProofError

if TYPE_CHECKING:
    from cvxjko.checks.answers.certificate import Certificate
    from cvxjko.checks.answers.saved import Saved
    from cvxjko.readers.answers import Answer

# Paragraphs of text, and the same as data for --json.
Findings = tuple[list[str], dict[str, Any]]

_FILES = {
    "gradient": "your G: a column for each axis (default: the best G that your phi allows)",
    "areas": "your cells' areas, to compare with ours",
    "jacobian": "your N x N derivative of the areas, dense or sparse",
    "hessian": "your second derivatives, as rows of p, q, r, value",
}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("problem", metavar="PROBLEM", help="a TOML file, or a bundled name")
    parser.add_argument("--phi", metavar="FILE", help="your answer to the first step, to judge")
    parser.add_argument(
        "--weights",
        action="store_true",
        help="that file holds power weights w = |p|^2 - 2 phi, and derivatives are in those",
    )
    for name, meaning in _FILES.items():
        parser.add_argument(f"--{name}", metavar="FILE", help=meaning)
    mode = parser.add_mutually_exclusive_group()
    mode.add_argument(
        "--derivatives-only",
        action="store_true",
        help="judge just the areas and their derivatives, at any phi",
    )
    mode.add_argument("--proof", metavar="FILE", help="write an exact proof about your phi there")
    parser.add_argument(
        "--tol", type=float, default=1e-6, metavar="T", help="relative tolerance (default: 1e-6)"
    )


def execute(arguments: argparse.Namespace) -> Report:
    for name in ("weights", "derivatives_only", "proof", *_FILES):
        if arguments.phi is None and getattr(arguments, name) not in (None, False):
            flag = name.replace("_", "-")
            raise InputError(f"--{flag} needs --phi, the answer that it belongs to")
    first = FirstStep.read(arguments.problem)
    if arguments.phi is None:
        lines, data = _compare_methods(first, arguments.tol)
    else:
        lines, data = _judge(first, arguments)
    text = "\n\n".join([first.heading, *lines, "passed" if data["passed"] else "FAILED"])
    return Report(text, data, 0 if data["passed"] else 1)


def _compare_methods(first: FirstStep, tol: float) -> Findings:
    from cvxjko.checks.comparison import compare_methods

    found = compare_methods(first.step, tol)
    header = ["method", "status", "value", "lower bound", "gap", "iterations", "seconds"]
    rows = [
        [
            row["method"],
            row["status"],
            f"{row['value']:.12g}",
            shown(row["lower_bound"], ".12g"),
            shown(row["gap"]),
            str(row["iterations"]),
            f"{row['seconds']:.2f}",
        ]
        for row in found.table
    ]
    lines = [table(header, rows)]
    if differences := found.differences:
        rows = [
            [f"{row['first']}, {row['second']}"]
            + [shown(row[name]) for name in ("value", "phi", "gradient", "areas")]
            for row in differences
        ]
        lines.append(table(["largest difference", "value", "phi", "G", "areas"], rows))
    if remarks := [*found.notes, *map(first.renumbered, found.faults)]:
        lines.append("\n".join(remarks))
    return lines, {
        "passed": found.passed,
        "methods": found.table,
        "differences": differences,
        "faults": [first.renumbered(fault) for fault in found.faults],
        "notes": found.notes,
    }


# With --phi: another solver's answer


def _judge(first: FirstStep, arguments: argparse.Namespace) -> Findings:
    from cvxjko.checks.answers.saved import Saved
    from cvxjko.model.objective import Objective
    from cvxjko.proofs.witness import require_provable
    from cvxjko.readers.answers import read_submission

    points = first.step.measure.points
    if arguments.proof is not None:
        require_provable(Objective(first.step))
        prove.require_replaceable(Path(arguments.proof))
    answer, arrays = read_submission(
        points,
        first.rows,
        phi=arguments.phi,
        weights=arguments.weights,
        gradient=arguments.gradient,
        areas=arguments.areas,
        jacobian=arguments.jacobian,
        hessian=arguments.hessian,
    )
    saved = Saved(points, answer.values, answer.is_weights)
    lines, derivatives = _derivatives(first, saved, arrays, arguments.tol)
    agree = all(check["passed"] for check in derivatives.values())
    if arguments.derivatives_only:
        if not arrays:
            raise InputError("--derivatives-only needs --areas, --jacobian or --hessian")
        read_as = "power weights" if answer.is_weights else "phi"
        heading = f"read as {read_as}; whether it is optimal is not judged"
        return [heading, *lines], {"passed": agree, "derivatives": derivatives}
    data = _optimality(first, saved, answer, arguments)
    data |= {"passed": data["passed"] and agree, "derivatives": derivatives}
    return [*_verdict(data, answer), *lines], data


def _optimality(
    first: FirstStep, saved: Saved, answer: Answer, arguments: argparse.Namespace
) -> dict[str, Any]:
    from cvxjko.checks.answers.certificate import certify
    from cvxjko.checks.answers.saved import before_rounding, passing_reading

    found = certify(first.step, saved.phi, answer.gradient, tol=arguments.tol)
    names = ("feasible", "value", "lower_bound", "gap", "residual", "tol", "distance", "rigorous")
    data: dict[str, Any] = {
        "passed": found.passed,
        **{name: getattr(found, name) for name in names},
        "fault": found.fault and first.renumbered(found.fault),
        "worst_cells": [],
        "slip": None,
        "rounded_to": None,
        "mended": found.mended,
        "proof": None,
    }
    if not found.passed and saved.rounding:
        unrounded = before_rounding(saved.phi, saved.margins, answer.gradient, found)
        if unrounded.passed or unrounded.residual < found.residual / 2:
            data |= {"passed": unrounded.passed, "rounded_to": str(saved.rounding)}
    if not data["passed"]:
        data["worst_cells"] = _worst_cells(first, saved, found)
        data["slip"] = passing_reading(saved, answer.gradient is not None, found)
    if arguments.proof is not None:
        data["proof"] = _proof(found, Path(arguments.proof))
        data["passed"] &= "file" in data["proof"]
    return data


def _proof(found: Certificate, path: Path) -> dict[str, Any]:
    try:
        return prove.save_proof(found.prove(), path)
    except ProofError as error:
        return {"fault": str(error)}


def _worst_cells(first: FirstStep, saved: Saved, found: Certificate) -> list[dict[str, Any]]:
    from cvxjko.geometry.cells import laguerre_cells

    areas = laguerre_cells(saved.points, saved.phi, first.domain).areas
    return [
        {
            "row": int(first.user_rows[cell]),
            "point": saved.points[cell],
            "blame": found.blame[cell],
            "area": areas[cell],
            "reference_area": found.reference.cells.areas[cell],
        }
        for cell in found.worst_cells()
    ]


def _verdict(data: dict[str, Any], answer: Answer) -> list[str]:
    read_as = "power weights" if answer.is_weights else "phi"
    read_as += ", with the best G" if answer.gradient is None else ", with your G"
    facts = [["feasible", "yes" if data["feasible"] else f"no: {data['fault']}"]]
    if data["feasible"]:
        facts.append(["value", f"{data['value']:.12g}"])
    if data["lower_bound"] is not None:
        basis = "" if data["rigorous"] else " (rests on the conic solver's tolerance)"
        facts.append(["lower bound", f"{data['lower_bound']:.12g}{basis}"])
    if data["feasible"]:
        share = f"{data['residual']:.1e} of the scale, for tol = {data['tol']:g}"
        if data["gap"] is None:
            facts.append(["residual", f"{share} (the step is not convex, so it has no bound)"])
        else:
            facts.append(["certified gap", f"{data['gap']:.2e}: {share}"])
    if data["distance"] is not None:
        facts.append(["distance", f"G is within {data['distance']:.2e} of the optimal G (rms)"])
    if data["mended"]:
        facts.append(["mended", "phi broke the cap by a hair, and was moved to keep it"])
    if proof := data["proof"]:
        facts.append(
            ["proof", proof.get("fault") or f"{proof['file']}: {prove.bracket_text(proof)}"]
        )
    lines = [table(["read as", read_as], facts)]
    if data["rounded_to"] and not data["slip"]:
        outcome = "an answer that rounds to them passes" if data["passed"] else "that is one cause"
        lines.append(
            f"The values miss as they stand, but they are rounded to {data['rounded_to']}, and "
            f"{outcome}. Save 17 digits to have your own answer judged."
        )
    if data["worst_cells"]:
        rows = [
            [
                str(cell["row"]),
                "(" + ", ".join(f"{value:.6g}" for value in cell["point"]) + ")",
                shown(cell["blame"]),
                f"{cell['area']:.6g}",
                f"{cell['reference_area']:.6g}",
            ]
            for cell in data["worst_cells"]
        ]
        header = ["row", "point", "blame", "area at your phi", "area at the optimum"]
        lines.append("cells most at fault (rows count from 0):\n" + table(header, rows))
    if data["slip"]:
        lines.append(f"The answer passes if {data['slip']}.")
    return lines


def _derivatives(first: FirstStep, saved: Saved, arrays: dict[str, Any], tol: float) -> Findings:
    from cvxjko.checks.answers.derivatives import check_by_rows

    def checked(name: str, in_weights: bool) -> Any:
        given = {name: arrays[name]}
        checks = check_by_rows(saved, first.domain, given, tol, first.rows, in_weights)
        return getattr(checks, name)

    lines, data = [], {}
    for name in arrays:
        found = checked(name, saved.is_weights)
        # Version 0.1 took weights with derivatives in φ, and such commands must go on passing.
        if saved.is_weights and not found.passed and (in_phi := checked(name, False)).passed:
            factor = "-1/2" if name == "jacobian" else "1/4"
            note = f"as a derivative in phi: in your weights it would be {factor} of this"
            found = replace(in_phi, note=note)
        worst = [
            {"index": first.user_rows[list(index)].tolist(), "yours": yours, "ours": ours}
            for index, yours, ours in found.worst
        ]
        data[name] = {**vars(found), "worst": worst}
        rows = [[str(row["index"]), f"{row['yours']:.9g}", f"{row['ours']:.9g}"] for row in worst]
        lines.append(f"{name}: {found}")
        if rows:
            lines[-1] += "\n" + table(["entry", "yours", "ours, at your phi"], rows)
    return lines, data
