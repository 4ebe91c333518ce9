"""A parsed formula: its values on arrays, and its exact derivatives by the chain rule."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from cvxjko._validate import Floats
from cvxjko.model.formulas.operations import OPERATIONS
from cvxjko.model.formulas.parsing import parse


class Formula:
    """Outside its domain a formula is NaN or infinite; whoever uses it says so."""

    def __init__(self, text: str, variables: Sequence[str], comparisons: bool = False) -> None:
        self.text, self._variables = text, tuple(variables)
        self._steps = parse(text, variables, comparisons)

    def value(self, *arguments: Any) -> Floats:
        return self._worked_out(arguments, None)[0]

    def slope(self, variable: str, *arguments: Any) -> Floats:
        return self._worked_out(arguments, variable)[1]

    def _worked_out(self, arguments: Sequence[Any], along: str | None) -> tuple[Floats, Floats]:
        """A slope of None is one that is zero everywhere, which spares most of the work."""
        known = dict(zip(self._variables, arguments, strict=True))
        stack: list[tuple[Any, Any]] = []
        with np.errstate(all="ignore"):
            for step in self._steps:
                if not isinstance(step, str):
                    stack.append((np.float64(step), None))
                elif step in known:
                    stack.append((known[step], 1.0 if step == along else None))
                else:
                    count = len(OPERATIONS[step].slopes)
                    stack[-count:] = [_applied(step, *zip(*stack[-count:], strict=True))]
        ((value, slope),) = stack
        shape = np.shape(arguments[0])
        slope = 0.0 if slope is None else slope
        return np.broadcast_to(value, shape), np.broadcast_to(slope, shape)


def _applied(name: str, values: tuple[Any, ...], slopes: tuple[Any, ...]) -> tuple[Any, Any]:
    operation, total = OPERATIONS[name], None
    value = operation.value(*values)
    for partial, slope in zip(operation.slopes, slopes, strict=True):
        if slope is not None:
            part = partial(value, *values) * slope
            if np.isnan(part).any():  # ∞ × 0, as at the tip of sqrt(x^2 + y^2), is no slope
                part = np.where((slope == 0) & np.isfinite(value), 0.0, part)
            total = part if total is None else total + part
    return value, total
