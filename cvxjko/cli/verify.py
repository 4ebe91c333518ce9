"""`cvxjko verify`: solve a step by every method, or judge another solver's answer to it."""

from __future__ import annotations

import argparse
from typing import TYPE_CHECKING, Any

from cvxjko.cli.first_step import FirstStep
from cvxjko.cli.report import Report, table
from cvxjko.errors import InputError

if TYPE_CHECKING:
    from cvxjko._validate import Floats
    from cvxjko.readers.answers import Answer

_FILES = {
    "gradient": "your G: two columns (default: the best G that your phi allows)",
    "areas": "your cells' areas, to compare with ours",
    "jacobian": "your N x N derivative of the areas in phi, dense or sparse",
    "hessian": "your second derivatives, as rows of p, q, r, value",
}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("problem", metavar="PROBLEM", help="a TOML file, or a bundled name")
    parser.add_argument("--phi", metavar="FILE", help="your answer to the first step, to judge")
    parser.add_argument(
        "--weights", action="store_true", help="that file holds power weights w = |p|^2 - 2 phi"
    )
    for name, meaning in _FILES.items():
        parser.add_argument(f"--{name}", metavar="FILE", help=meaning)
    parser.add_argument(
        "--tol", type=float, default=1e-6, metavar="T", help="relative tolerance (default: 1e-6)"
    )


def execute(arguments: argparse.Namespace) -> Report:
    for name in ("weights", *_FILES):
        if arguments.phi is None and getattr(arguments, name) not in (None, False):
            raise InputError(f"--{name} needs --phi, the answer that it belongs to")
    first = FirstStep.read(arguments.problem)
    lines, data = (_compare if arguments.phi is None else _judge)(first, arguments)
    text = "\n\n".join([first.heading, *lines, "passed" if data["passed"] else "FAILED"])
    return Report(text, data, 0 if data["passed"] else 1)


def _shown(value: float | None, form: str = ".2e") -> str:
    return "none" if value is None else format(value, form)


def _compare(first: FirstStep, arguments: argparse.Namespace) -> tuple[list[str], dict[str, Any]]:
    from cvxjko.checks.comparison import compare_methods

    found = compare_methods(first.step, arguments.tol)
    header = ["method", "status", "value", "lower bound", "gap", "iterations", "seconds"]
    rows = [
        [
            row["method"],
            row["status"],
            f"{row['value']:.12g}",
            _shown(row["lower_bound"], ".12g"),
            _shown(row["gap"]),
            str(row["iterations"]),
            f"{row['seconds']:.2f}",
        ]
        for row in found.table
    ]
    lines = [table(header, rows)]
    if differences := found.differences:
        rows = [
            [f"{row['first']}, {row['second']}"]
            + [_shown(row[name]) for name in ("value", "phi", "gradient", "areas")]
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


def _judge(first: FirstStep, arguments: argparse.Namespace) -> tuple[list[str], dict[str, Any]]:
    from cvxjko.checks.answers.certificate import certify
    from cvxjko.checks.answers.slips import passing_reading
    from cvxjko.geometry.cells import laguerre_cells, phi_from_weights
    from cvxjko.readers.submission import read_submission

    step, points = first.step, first.step.measure.points
    files = {name: getattr(arguments, name) for name in ("phi", *_FILES)}
    answer, arrays = read_submission(files, points, first.rows, weights=arguments.weights)
    phi = phi_from_weights(points, answer.values) if answer.is_weights else answer.values
    derivative_lines, derivatives = _derivatives(first, phi, arrays, arguments.tol)
    found = certify(step, phi, answer.gradient, tol=arguments.tol)
    names = ("feasible", "value", "lower_bound", "gap", "residual", "tol", "distance", "rigorous")
    data: dict[str, Any] = {
        "passed": found.passed and all(check["passed"] for check in derivatives.values()),
        **{name: getattr(found, name) for name in names},
        "fault": found.fault and first.renumbered(found.fault),
        "worst_cells": [],
        "slip": None,
        "derivatives": derivatives,
    }
    if not found.passed:
        areas = laguerre_cells(points, phi, step.domain).areas
        data["worst_cells"] = [
            {
                "row": int(first.names[cell]),
                "point": points[cell],
                "blame": found.blame[cell],
                "area": areas[cell],
                "reference_area": found.reference.cells.areas[cell],
            }
            for cell in found.worst_cells()
        ]
        data["slip"] = passing_reading(step, answer.values, phi, answer.gradient is not None, found)
    return [*_verdict(data, answer), *derivative_lines], data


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
    lines = [table(["read as", read_as], facts)]
    if data["worst_cells"]:
        rows = [
            [
                str(cell["row"]),
                "({:.6g}, {:.6g})".format(*cell["point"]),
                _shown(cell["blame"]),
                f"{cell['area']:.6g}",
                f"{cell['reference_area']:.6g}",
            ]
            for cell in data["worst_cells"]
        ]
        header = ["row", "point", "blame", "your area", "our area"]
        lines.append("cells most at fault (rows count from 0):\n" + table(header, rows))
    if data["slip"]:
        lines.append(f"The answer passes if {data['slip']}.")
    return lines


def _derivatives(
    first: FirstStep, phi: Floats, arrays: dict[str, Any], tol: float
) -> tuple[list[str], dict[str, Any]]:
    from cvxjko.checks.answers.derivatives import check_by_rows

    lines, data, step = [], {}, first.step
    report = check_by_rows(step.measure.points, phi, step.domain, arrays, tol, first.rows)
    for name in arrays:
        found = getattr(report, name)
        worst = [
            {"index": first.names[list(index)].tolist(), "yours": yours, "ours": ours}
            for index, yours, ours in found.worst
        ]
        data[name] = {**vars(found), "worst": worst}
        rows = [[str(row["index"]), f"{row['yours']:.9g}", f"{row['ours']:.9g}"] for row in worst]
        lines.append(f"{name}: {found}")
        if rows:
            lines[-1] += "\n" + table(["entry", "yours", "ours"], rows)
    return lines, data
