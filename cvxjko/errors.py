"""The errors and the warning that cvxjko raises."""

from __future__ import annotations

import sys
import warnings
from typing import Any


class InputError(ValueError):
    """A `ValueError` for bad input. The message names the argument, key or row at fault.

    Examples
    --------
    >>> import cvxjko as jko
    >>> jko.Measure([(0, 0)], [-1])
    Traceback (most recent call last):
    cvxjko.errors.InputError: ...
    """


class InputNotice(UserWarning):
    """A `UserWarning`: input was accepted after a change, or a result deserves doubt.

    Merged rows, a flow that is too coarse, and a gap in a room's wall all give one.

    Examples
    --------
    >>> import cvxjko as jko
    >>> import warnings
    >>> with warnings.catch_warnings(action="error", category=jko.InputNotice):
    ...     jko.Room(jko.Domain.box(8.4, 49, 8.401, 49.001))
    Traceback (most recent call last):
    cvxjko.errors.InputNotice: the room seems to be in degrees of longitude and latitude...
    """


class SolveError(RuntimeError):
    """A `RuntimeError`: a solve fell short of its tolerance.

    Attributes
    ----------
    solution : Solution or None
        The best feasible answer, with the status "unconverged", if there was one.

    Examples
    --------
    >>> import cvxjko as jko
    >>> disk, box = jko.sample_shape("disk", 20), jko.Domain.box(-2, -2, 2, 2)
    >>> try:
    ...     jko.solve(jko.Step(disk, jko.Entropy(), box, 0.1), "newton", max_rounds=1)
    ... except jko.SolveError as error:
    ...     print(error.solution.status)
    unconverged
    """

    def __init__(self, message: str, solution: Any = None) -> None:
        super().__init__(message)
        self.solution = solution


class FlowError(SolveError):
    """A `SolveError` in a flow: a step failed, the flow blew up, or the budget ended.

    Attributes
    ----------
    run : Run or None
        The steps that were done.
    solution : Solution or None
        The best answer to the step that failed.

    Examples
    --------
    >>> import cvxjko as jko
    >>> disk, box = jko.sample_shape("disk", 20), jko.Domain.box(-2, -2, 2, 2)
    >>> try:
    ...     jko.flow(disk, jko.Entropy(), box, 0.1, 5, method="newton", max_rounds=1)
    ... except jko.FlowError as error:
    ...     print(len(error.run.solutions))
    0
    """

    def __init__(self, message: str, solution: Any = None, run: Any = None) -> None:
        super().__init__(message, solution)
        self.run = run


class BudgetError(FlowError):
    """`simulate` cannot meet its error within its budget. `run` is the finest that it made."""


class BlowUpError(FlowError):
    """The mass of a flow gathers at a point. `run` ends there."""


class MemoryRefusal(InputError):
    """A solve would need more memory than the process can have."""


class RefutedBoundError(SolveError):
    """A feasible answer lies below what was taken for a lower bound."""

    cause = (
        "a feasible answer lies below its lower bound, so an energy term is not what it claims "
        "to be, or is too badly scaled for the conic solver"
    )


class ProofError(SolveError):
    """A `SolveError`: the exact checker does not accept a claim. The message says which part fails.

    Examples
    --------
    >>> import cvxjko as jko
    >>> square, pair = jko.Domain.box(0, 0, 1, 1), jko.Measure([(0.25, 0.5), (0.75, 0.5)])
    >>> step = jko.Step(pair, jko.Power(2), square, tau=0.1)
    >>> proof = jko.prove(jko.solve(step, "newton"))
    >>> proof.content["claim"]["lower"] = 2.0  # the optimum is 1
    >>> proof.save("forged.json")
    >>> jko.check_proof("forged.json")
    Traceback (most recent call last):
    cvxjko.errors.ProofError: forged.json is not proved...
    """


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
