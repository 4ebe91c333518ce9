"""`cvxjko run`: run a flow, and write its steps, a summary and a picture."""

from __future__ import annotations

import argparse
import dataclasses
from pathlib import Path
from typing import TYPE_CHECKING, Any

from cvxjko.cli.report import Report
from cvxjko.errors import BudgetError, FlowError, InputError

if TYPE_CHECKING:
    from cvxjko.flows.problem import Run


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("problem", metavar="PROBLEM", help="a TOML file, or a name from `cvxjko example`")
    add("--out", metavar="DIR", help="the run's folder (default: out/<problem name>)")
    add("--resume", action="store_true", help="go on with the run in the folder, if there is one")
    add("--steps", type=int, metavar="N", help="the number of steps in all, in place of the file's")
    add("--method", metavar="M", help="scp, conic or newton, in place of the file's")
    add("--tol", type=float, metavar="T", help="the tolerance, in place of the file's")
    add("--estimate", action="store_true", help="estimate the flow's error, by finer runs")
    add("--quiet", action="store_true", help="draw no progress bar")


def execute(arguments: argparse.Namespace) -> Report:
    from cvxjko.flows.simulation import Simulation
    from cvxjko.problems.problem_file import problem_name, read_problem
    from cvxjko.storage.recording import record

    given = {name: getattr(arguments, name) for name in ("steps", "method", "tol")}
    overrides = {name: value for name, value in given.items() if value is not None}
    problem = read_problem(arguments.problem)
    is_level = isinstance(problem, Simulation)
    if is_level and "steps" in overrides:
        raise InputError("--steps cannot go with time and error, which choose the steps themselves")
    problem = dataclasses.replace(problem, **overrides)
    if arguments.out == "":
        raise InputError("--out must name a folder")
    folder = Path(arguments.out or Path("out", problem_name(arguments.problem)))
    go_on = f"The finished steps are kept in {folder}; to go on, repeat the command with --resume"
    try:
        try:
            run = record(problem, folder, resume=arguments.resume, progress=not arguments.quiet)
        except FlowError as error:
            if error.run is None:
                return Report.failure(str(error), 1)
            report = _finish(error.run, folder, is_level)
            message = f"{error}. Other settings need another folder (--out)"
            if isinstance(error, BudgetError):
                message = f"{error}. Change that in the file, and repeat the command with --resume"
            return Report(report.text, report.data | {"error": message}, 1)
        report = _finish(run, folder, is_level)
        if arguments.estimate and run.error is None:
            return _with_estimate(report, run, progress=not arguments.quiet)
        return report
    except KeyboardInterrupt:
        return Report.failure(f"interrupted. {go_on}", 130)
    except OSError as error:
        return Report.failure(f"{error}. {go_on}", 1)


def _finish(run: Run, folder: Path, is_level: bool) -> Report:
    from cvxjko.plotting.figures import save_overview
    from cvxjko.storage.run_folder import PICTURE, SUMMARY
    from cvxjko.storage.summary import write_summary

    totals = write_summary(run, folder / SUMMARY, is_level)
    places = {"folder": str(folder), "summary": str(folder / SUMMARY)}
    if run.solutions:
        save_overview(run, folder / PICTURE)
        places["picture"] = str(folder / PICTURE)
    return _report(totals | places)


def _with_estimate(report: Report, run: Run, progress: bool) -> Report:
    from cvxjko.flows.estimate import estimate_error

    try:
        estimate = estimate_error(run, progress=progress)
    except (FlowError, InputError) as error:
        return Report(report.text, report.data | {"error": str(error)}, 1)
    return _report(report.data | {"estimate": dataclasses.asdict(estimate)})


def _report(data: dict[str, Any]) -> Report:
    lines = _results(data) | {
        key: data[key] for key in ("folder", "summary", "picture") if key in data
    }
    return Report("\n".join(f"{name:<15}{text}" for name, text in lines.items()), data)


def _results(totals: dict[str, Any]) -> dict[str, str]:
    steps = "{steps_done} of {steps_planned}, to t = {final_time:g} ({gradient}, {method}"
    lines = {"steps": steps + (", order {order})" if "order" in totals else ")")}
    if totals["max_gap"] is not None:
        lines["certified gap"] = (
            "{max_gap:.2e} at most in any step ({max_relative_gap:.1e} of the scale, tol {tol:g})"
            + ("" if totals["rigorous"] else "; rests on the conic solver's tolerance")
        )
    if totals["max_residual"] is not None:
        lines["residual"] = "{max_residual:.2e} at most in any step (not convex, so no bound)"
    if "estimate" in totals:
        lines["flow's error"] = (
            "{estimate[total]:.2g} estimated ({estimate[distance]}): {estimate[space]:.2g} from "
            "the points, {estimate[time]:.2g} from tau"
        )
        lines["advice"] = "{estimate[advice]}"
    elif "estimated_error" in totals:
        lines["flow's error"] = (
            "{estimated_error:.2g} estimated ({distance}), with {points:,} points"
        )
    elif totals["steps_done"] and "points" not in totals:
        lines["flow's error"] = (
            "unknown: the gap is not the flow's error, which tau and the points set; see --estimate"
        )
    if "evacuated" in totals:
        end = "; the room is empty" if totals["is_empty"] else ""
        lines["evacuated"] = "{evacuated:.6g} of {total_mass:.6g}" + end
    if "caveat" in totals:
        lines["note"] = "{caveat}"
    if totals["steps_done"]:
        lines |= {"final energy": "{final_energy:.9g}", "solve time": "{seconds:.2f} s"}
    return {name: line.format(**totals) for name, line in lines.items()}
