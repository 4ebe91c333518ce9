"""The `cvxjko` command: parse the arguments, run one subcommand, and turn errors into exit codes.

Each subcommand is a module with `add_arguments(parser)` and `execute(arguments) -> Report`. They
import the library only inside `execute`, so that `--help` answers at once.
"""

from __future__ import annotations

import argparse
import importlib
import os
import sys
import warnings
from collections.abc import Sequence
from typing import Any

from cvxjko import __version__
from cvxjko.cli.report import Report
from cvxjko.errors import InputError, InputNotice, SolveError

_COMMANDS = {
    "run": "run a flow, and write its steps, a summary and a picture",
    "verify": "solve a step by every method, or judge another solver's answer",
    "prove": "write an exact proof for a problem's first step, or for each step of a run",
    "check": "check proofs",
    "convexity": "check the convexity theorem on a problem",
    "example": "list the bundled problems, or print one to edit",
    "plot": "draw pictures of a stored run",
    "export": "write a stored run as CSV, GeoJSON or VTK",
}


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="cvxjko",
        description="Certified JKO steps and Wasserstein gradient flows in the plane.",
        epilog="Exit codes: 0 done; 1 a solve or a check failed; 2 bad input; 130 interrupted.",
    )
    parser.add_argument("--version", action="version", version=f"cvxjko {__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")
    for name, summary in _COMMANDS.items():
        command = commands.add_parser(name, help=summary, description=summary, allow_abbrev=False)
        module = importlib.import_module(f"cvxjko.cli.{name}")
        module.add_arguments(command)
        command.add_argument("--json", action="store_true", help="print one JSON object, not text")
        command.set_defaults(execute=module.execute)
    return parser


def _execute(arguments: argparse.Namespace) -> Report:
    try:
        return arguments.execute(arguments)
    except InputError as error:
        return Report.failure(str(error), 2)
    except (SolveError, OSError) as error:
        return Report.failure(str(error), 1)
    except MemoryError:
        return Report.failure("out of memory: use fewer points", 1)
    except KeyboardInterrupt:
        return Report.failure("interrupted", 130)


def _show_warning(message: Warning | str, category: type[Warning], *_: Any, **__: Any) -> None:
    print(f"{'notice' if category is InputNotice else 'warning'}: {message}", file=sys.stderr)


def main(argv: Sequence[str] | None = None) -> int:
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):  # a console in a legacy code page lacks φ and τ
            stream.reconfigure(errors="backslashreplace")
    arguments = _parser().parse_args(argv)
    with warnings.catch_warnings():
        warnings.showwarning = _show_warning
        report = _execute(arguments)
    try:
        report.print(as_json=arguments.json)
    except OSError as error:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())  # or exiting fails again
        if not isinstance(error, BrokenPipeError):  # as after `| head`
            print(f"error: the output could not be written: {error.strerror}", file=sys.stderr)
            return 1
    return report.exit_code
