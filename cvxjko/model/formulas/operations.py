"""All that a formula can do: each operation's value, and its derivative in each argument."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy import special


class Operation(NamedTuple):
    """Each of `slopes` takes the value, and then the arguments."""

    value: Callable[..., Any]
    slopes: tuple[Callable[..., Any], ...]


def _comparison(holds: Callable[..., Any]) -> Operation:
    # Of a NaN nothing is known, so it must not pass for false.
    return Operation(lambda a, b: np.where(np.isnan(a + b), np.nan, holds(a, b)), (_flat, _flat))


def _flat(*_: Any) -> float:
    return 0.0


CONSTANTS = {"pi": np.pi, "e": np.e}
FUNCTIONS = {
    "sqrt": Operation(np.sqrt, (lambda v, a: 0.5 / v,)),
    "exp": Operation(np.exp, (lambda v, a: v,)),
    "log": Operation(np.log, (lambda v, a: 1 / a,)),
    "abs": Operation(np.abs, (lambda v, a: np.sign(a),)),
    "sin": Operation(np.sin, (lambda v, a: np.cos(a),)),
    "cos": Operation(np.cos, (lambda v, a: -np.sin(a),)),
    "tan": Operation(np.tan, (lambda v, a: 1 + v * v,)),
    "sinh": Operation(np.sinh, (lambda v, a: np.cosh(a),)),
    "cosh": Operation(np.cosh, (lambda v, a: np.sinh(a),)),
    "tanh": Operation(np.tanh, (lambda v, a: 1 - v * v,)),
    "atan": Operation(np.arctan, (lambda v, a: 1 / (1 + a * a),)),
    "erf": Operation(special.erf, (lambda v, a: 2 / np.sqrt(np.pi) * np.exp(-a * a),)),
    "atan2": Operation(
        np.arctan2, (lambda v, a, b: b / (a * a + b * b), lambda v, a, b: -a / (a * a + b * b))
    ),
    "hypot": Operation(
        np.hypot, (lambda v, a, b: a / (v + (v == 0)), lambda v, a, b: b / (v + (v == 0)))
    ),
    "min": Operation(np.minimum, (lambda v, a, b: 1.0 * (a <= b), lambda v, a, b: 1.0 * (a > b))),
    "max": Operation(np.maximum, (lambda v, a, b: 1.0 * (a >= b), lambda v, a, b: 1.0 * (a < b))),
}
COMPARISONS = {
    "<": _comparison(np.less),
    "<=": _comparison(np.less_equal),
    ">": _comparison(np.greater),
    ">=": _comparison(np.greater_equal),
}
OPERATORS = {
    "+": Operation(np.add, (lambda v, a, b: 1.0, lambda v, a, b: 1.0)),
    "-": Operation(np.subtract, (lambda v, a, b: 1.0, lambda v, a, b: -1.0)),
    "*": Operation(np.multiply, (lambda v, a, b: b, lambda v, a, b: a)),
    "/": Operation(np.divide, (lambda v, a, b: 1 / b, lambda v, a, b: -v / b)),
    "^": Operation(
        lambda a, b: a**b,
        (lambda v, a, b: b * a ** (b - 1 + (b == 0)), lambda v, a, b: special.xlogy(v, a)),
    ),
    "negative": Operation(np.negative, (lambda v, a: -1.0,)),
}
OPERATIONS = FUNCTIONS | COMPARISONS | OPERATORS
