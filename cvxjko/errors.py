"""The errors and the warning that cvxjko raises."""

from __future__ import annotations

from typing import Any


class InputError(ValueError):
    """Bad input. The message names the argument, key or row at fault."""


class InputNotice(UserWarning):
    """Input was accepted after a change that the user should know of, such as merged rows."""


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
