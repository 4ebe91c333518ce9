"""`cvxjko convexity`: check the convexity theorem on a problem, or show where it stops."""

from __future__ import annotations

import argparse
import math
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

from cvxjko._durable import replacing
from cvxjko.cli.first_step import FirstStep
from cvxjko.cli.report import Report, table
from cvxjko.errors import InputError

if TYPE_CHECKING:
    from cvxjko.checks.convexity.findings import Finding

_PICTURE_FORMATS = (".png", ".pdf", ".svg")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "problem", nargs="?", metavar="PROBLEM", help="a TOML file, or a bundled name"
    )
    parser.add_argument(
        "--segments", type=int, metavar="K", help="random segments to test along (default: 8)"
    )
    parser.add_argument("--seed", type=int, metavar="S", help="their random seed (default: 0)")
    parser.add_argument("--plot", metavar="FILE", help="draw the worst cases: .png, .pdf or .svg")
    parser.add_argument(
        "--counterexamples",
        action="store_true",
        help="instead of a problem, run the checks on two cases that are not convex",
    )


def execute(arguments: argparse.Namespace) -> Report:
    given = {name: getattr(arguments, name) for name in ("segments", "seed")}
    options = {name: value for name, value in given.items() if value is not None}
    if arguments.counterexamples == (arguments.problem is not None):
        raise InputError("give either a PROBLEM or --counterexamples")
    if arguments.counterexamples and options:
        raise InputError(f"--{next(iter(options))} needs a PROBLEM: the counterexamples are fixed")
    if arguments.plot is not None and Path(arguments.plot).suffix.lower() not in _PICTURE_FORMATS:
        raise InputError(f"--plot must end in {', '.join(_PICTURE_FORMATS)}: {arguments.plot}")

    from cvxjko.checks.convexity.counterexamples import find_counterexamples
    from cvxjko.checks.convexity.theorem import check_convexity

    findings: Sequence[Finding]
    if arguments.counterexamples:
        findings = find_counterexamples()
        user_rows = None
        heading = "two cases outside the theorem"
        passed = all(finding.holds is False for finding in findings)
        ending = "both counterexamples were found" if passed else "FAILED to find a counterexample"
    else:
        first = FirstStep.read(arguments.problem)
        report = check_convexity(first.step, **options)
        findings = report.findings
        user_rows = first.user_rows
        heading = first.heading
        passed = report.passed
        ending = "passed" if passed else "FAILED"
    records = [_record(finding, user_rows) for finding in findings]
    data = {"passed": passed, "findings": records, "plot": arguments.plot}
    lines = [heading, _table(findings), *filter(None, map(_details, records))]
    if arguments.plot is not None:
        _draw([finding for finding in findings if finding.witness], Path(arguments.plot))
        lines.append(f"wrote {arguments.plot}")
    return Report("\n\n".join([*lines, ending]), data, 0 if passed else 1)


def _record(finding: Finding, user_rows: Any) -> dict[str, Any]:
    record = {**vars(finding), "witness": None}
    if finding.witness is not None:
        witness = dict(vars(finding.witness))
        if witness["cell"] is not None and user_rows is not None:
            witness["cell"] = int(user_rows[witness["cell"]])
        if finding.holds:  # the ends are long, and only a failure is worth replaying
            del witness["phi"], witness["gradient"]
        record["witness"] = witness
    return record


def _table(findings: Sequence[Finding]) -> str:
    rows = [
        [finding.name, finding.verdict]
        + ["" if value is None else f"{value:.1e}" for value in (finding.margin, finding.rounding)]
        + [("" if finding.required else "(information) ") + finding.claim]
        for finding in findings
    ]
    return table(["check", "verdict", "worst margin", "rounding", "claim"], rows)


def _details(record: dict[str, Any]) -> str:
    parts = [record["note"]] if record["note"] else []
    if record["holds"] is False and (seen := record["witness"]):
        where = "" if seen["cell"] is None else f" of row {seen['cell']}"
        values = ", ".join(f"{value:.6g}" for value in seen["values"])
        parts.append(
            f"the {seen['quantity']}{where} is worst at t = {seen['t']:g}. From t = 0 to 1:"
        )
        parts.append(values)
    return f"{record['name']}: " + "\n  ".join(parts) if parts else ""


def _draw(findings: Sequence[Finding], path: Path) -> None:
    from matplotlib.figure import Figure

    from cvxjko.plotting.witness import witness

    columns = min(len(findings), 3 if len(findings) in (5, 6, 9) else 4)
    rows = math.ceil(len(findings) / columns)
    figure = Figure(figsize=(4.2 * columns, 3.4 * rows), layout="constrained")
    for place, finding in enumerate(findings, start=1):
        witness(finding, figure.add_subplot(rows, columns, place))
    path.parent.mkdir(parents=True, exist_ok=True)
    with replacing(path) as partial:
        figure.savefig(partial, dpi=120)
