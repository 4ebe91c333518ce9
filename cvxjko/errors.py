"""The errors and the warning that cvxjko raises."""

from __future__ import annotations

import sys
import warnings
from typing import Any


class InputError(ValueError):
    """Bad input. The message names the argument, key or row at fault."""


class InputNotice(UserWarning):
    """Something that the user should know of, such as merged rows or a flow that is poor."""


class SolveError(RuntimeError):
    """A solve fell short of its tolerance. `solution` is its best `Solution`, if it had one."""

    def __init__(self, message: str, solution: Any = None) -> None:
        super().__init__(message)
        self.solution = solution


class FlowError(SolveError):
    """A step of a flow failed. `run` is the `Run` of the steps that were done."""

    def __init__(self, message: str, solution: Any = None, run: Any = None) -> None:
        super().__init__(message, solution)
        self.run = run


class BudgetError(FlowError):
    """`simulate` used up its budget before it met its error. `run` is the finest that it made."""


class RefutedBoundError(SolveError):
    """A feasible answer lies below what was taken for a lower bound."""

    cause = (
        "a feasible answer lies below its lower bound, so an energy term is not what it claims "
        "to be, or is too badly scaled for the conic solver"
    )


class ProofError(SolveError):
    """The exact checker does not accept a claim. The message says which premise or step fails."""


class RowMessage(str):
    """A message that names a row, and can be said again to a user who numbers rows otherwise."""

    parts: tuple[str, int, str]

    def __new__(cls, before: str, row: int, after: str) -> RowMessage:
        message = super().__new__(cls, f"{before} row {row} {after}")
        message.parts = before, row, after
        return message

    def __getnewargs__(self) -> tuple[Any, ...]:
        return self.parts


def prefixed(prefix: str, message: str) -> str:
    """`prefix: message`, which still knows its row if the message did."""
    if isinstance(message, RowMessage):
        before, row, after = message.parts
        return RowMessage(f"{prefix}: {before}", row, after)
    return f"{prefix}: {message}"


def notify(message: str) -> None:
    """Give an `InputNotice`, as coming from the user's own line."""
    level, frame = 1, sys._getframe()
    while frame.f_back and frame.f_globals.get("__name__", "").startswith("cvxjko."):
        level, frame = level + 1, frame.f_back
    warnings.warn(message, InputNotice, stacklevel=level)
