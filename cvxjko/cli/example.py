"""`cvxjko example`: list the bundled problems, or print one to edit."""

from __future__ import annotations

import argparse
import tomllib

from cvxjko.cli.report import Report, table


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("name", nargs="?", metavar="NAME", help="the problem to print")


def execute(arguments: argparse.Namespace) -> Report:
    from cvxjko.problems.catalogue import bundled_names, bundled_text

    if arguments.name is not None:
        text = bundled_text(arguments.name)
        return Report(text.rstrip("\n"), {"name": arguments.name, "toml": text})
    found = {name: tomllib.loads(bundled_text(name))["description"] for name in bundled_names()}
    advice = "Run one: cvxjko run NAME\nEdit one: cvxjko example NAME > problem.toml"
    listing = table(("name", "description"), list(found.items()))
    return Report(f"{listing}\n\n{advice}", {"problems": found})
