"""`cvxjko verify`: solve a step by every method, or judge another solver's answer to it."""

from __future__ import annotations

import argparse
from typing import Any

from cvxjko.cli.first_step import FirstStep
from cvxjko.cli.report import Report, shown, table
from cvxjko.cli.verdict import judge
from cvxjko.errors import InputError

_FILES = {
    "gradient": "your G: two columns (default: the best G that your phi allows)",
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
    lines, data = (_compare if arguments.phi is None else judge)(first, arguments)
    text = "\n\n".join([first.heading, *lines, "passed" if data["passed"] else "FAILED"])
    return Report(text, data, 0 if data["passed"] else 1)


def _compare(first: FirstStep, arguments: argparse.Namespace) -> tuple[list[str], dict[str, Any]]:
    from cvxjko.checks.comparison import compare_methods

    found = compare_methods(first.step, arguments.tol)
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
