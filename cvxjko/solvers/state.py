"""The state of every solve, of a step or of a model: the incumbent, the best bound, and progress.

Methods only offer feasible points and bounds. What counts as solved is decided here.
"""

from __future__ import annotations

import math
import time
from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, Generic, Protocol, TypeVar

from cvxjko.errors import RefutedBoundError

_AIM = 0.2  # of the tolerance
_CLOSER = 0.7  # a round makes progress if it leaves less than this of the gap or of the residual,
_GAIN = 0.01  # or if the value gains this share of the gap


@dataclass(frozen=True)
class Settings:
    """How to solve; the arguments of `solve` are described there.

    A method stops at `aim` times `tol`, though a solve succeeds at `tol`.
    """

    method: str
    tol: float
    max_rounds: int
    solver: str = "CLARABEL"
    solver_options: Mapping[str, Any] = field(default_factory=dict)
    trace: bool = False
    aim: float = _AIM

    @property
    def patience(self) -> int:
        """The rounds in a row that may make no progress. Newton's are short, and cost little."""
        return 30 if self.method == "newton" else 8


class _Valued(Protocol):
    @property
    def value(self) -> float: ...


Point = TypeVar("Point", bound=_Valued)
Dual = TypeVar("Dual", bound=_Valued)


class SolverState(ABC, Generic[Point, Dual]):
    """The `incumbent` is the best feasible point so far, and the `dual` gave the best lower bound.

    The `residual` is a method's own estimate of the gap. It steers the method, and judges nothing
    that has a bound. `stalls` counts the latest rounds that made no progress.
    """

    is_convex = True

    def __init__(self, settings: Settings, start: Point) -> None:
        self.settings, self.incumbent, self.began = settings, start, time.perf_counter()
        self.dual: Dual | None = None
        self.scale, self.residual, self.solver_seconds = self._scale(), math.inf, 0.0
        self.history: list[Any] = []
        self.stalls, self._before = 0, (start.value, math.inf, math.inf)

    @abstractmethod
    def _scale(self) -> float:
        """What the tolerance is relative to, at the incumbent."""

    def _leeway(self, point: Point) -> float:
        """How far below a true bound a point may be, if it is feasible only to the tolerance."""
        return 0.0

    @property
    def seconds(self) -> float:
        return time.perf_counter() - self.began

    @property
    def bound(self) -> float:
        return -math.inf if self.dual is None else self.dual.value

    @property
    def error(self) -> float:
        """The gap, or the residual of a step that is not convex, as a share of the scale."""
        left = abs(self.incumbent.value - self.bound) if self.is_convex else self.residual
        return left / self.scale if left < math.inf else math.inf

    @property
    def status(self) -> str:
        if self.bound == math.inf:
            return "infeasible"
        if self.incumbent.value == -math.inf:
            return "unbounded"
        if self.error <= self.settings.tol:
            return "optimal" if self.is_convex else "stationary"
        return "unconverged"

    @property
    def converged(self) -> bool:
        return self.status != "unconverged"

    @property
    def finished(self) -> bool:
        settings = self.settings
        if self.converged:  # digits to spare are worth more rounds only while those make progress
            has_spare = not settings.aim * settings.tol < self.error < math.inf
            if has_spare or self.stalls or not self.is_convex:
                return True
        return self.stalls >= settings.patience or len(self.history) >= settings.max_rounds

    def offer(self, point: Point) -> None:
        """Keep a feasible point if it is the best: the lowest, or the nearest to the bound."""
        self._test_bound(point)
        new, old = (max(at.value, 2 * self.bound - at.value) for at in (point, self.incumbent))
        if new <= old:
            self.incumbent = point
            self.scale = self._scale()

    def accept(self, dual: Dual) -> None:
        """Keep a lower bound if it is the best."""
        if dual.value > self.bound:
            self.dual = dual
            self.scale = self._scale()
            self._test_bound(self.incumbent)

    def _test_bound(self, point: Point) -> None:
        if self.bound > point.value + self._leeway(point):
            self.dual = None
            raise RefutedBoundError(RefutedBoundError.cause)

    def record(self, entry: Any, residual: float, is_learning: bool = False) -> None:
        """End a round. One that `is_learning` pairs makes progress, whatever it has gained."""
        value, error, least_residual = self._before
        gained = (value - self.incumbent.value) / self.scale
        has_progressed = (
            is_learning
            or self.error < _CLOSER * error
            or gained > _GAIN * min(self.error, _GAIN)
            or _AIM * self.settings.tol * self.scale < least_residual > residual / _CLOSER
        )
        self.stalls, self.residual = 0 if has_progressed else self.stalls + 1, residual
        if has_progressed:
            self._before = self.incumbent.value, self.error, min(least_residual, residual)
        self.history.append(entry)
