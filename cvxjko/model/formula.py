"""Formulas in text, such as "(x^2 - 1)^2 + y^2". They are parsed, and never run as code.

A formula is kept in postfix order, for `evaluation.py`. The parser is not Python's, whose grammar
differs (x², 007) and whose errors point at other places than a user's mistake.
"""

from __future__ import annotations

import difflib
import math
import re
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, NoReturn

import numpy as np
from scipy import special

from cvxjko._limits import MAX_FORMULA_DEPTH, MAX_FORMULA_LENGTH, require_at_most
from cvxjko._validate import Floats
from cvxjko.errors import InputError
from cvxjko.model.evaluation import Operation, Postfix, evaluate, is_tiny, pieces


class Formula:
    """Outside its domain a formula is NaN or infinite; whoever uses it says so."""

    def __init__(self, text: str, variables: Sequence[str], comparisons: bool = False) -> None:
        require_at_most(len(text), MAX_FORMULA_LENGTH, "characters in a formula")
        self.text = text
        self.variables = tuple(variables)
        self._postfix = _Parser(text, variables, comparisons).parse()
        self.may_jump = any(isinstance(item, Operation) and item.piece for item in self._postfix)

    def value(self, *arguments: Any) -> Floats:
        return evaluate(self._postfix, self._named(arguments), along=None)

    def slope(self, variable: str, *arguments: Any) -> Floats:
        """The partial derivative in `variable`. A jump adds nothing to it."""
        return evaluate(self._postfix, self._named(arguments), along=variable)

    def pieces(self, *arguments: Any) -> Floats:
        """A label for each point. The value does not jump between neighbours that share one."""
        return pieces(self._postfix, self._named(arguments))

    def _named(self, arguments: Sequence[Any]) -> dict[str, Any]:
        return dict(zip(self.variables, arguments, strict=True))


# All that a formula can do


def _comparison(holds: Callable[..., Any]) -> Operation:
    def value(a: Any, b: Any) -> Any:
        # Of a NaN nothing is known, so it must not pass for false.
        return np.where(np.isnan(a) | np.isnan(b), np.nan, holds(a, b))

    return Operation(value, (_zero, _zero), piece=value)


def _zero(*_: Any) -> float:
    return 0.0


def _slope_of_step(value: Any, a: Any, *_: Any) -> Any:
    # On the step only limits can tell: sign(x) * abs(x) has the slope 1 there.
    return np.where(a == 0, np.nan, 0.0)


def _where(condition: Any, a: Any, b: Any) -> Any:
    return np.where(np.isnan(condition), np.nan, np.where(condition != 0, a, b))


CONSTANTS = {"pi": np.pi, "e": np.e}
# NumPy's functions here must be among those that `wide.py` knows.
FUNCTIONS = {
    "sqrt": Operation(np.sqrt, (lambda v, a: 0.5 / v,), magnifies=is_tiny),
    "exp": Operation(np.exp, (lambda v, a: v,)),
    "log": Operation(np.log, (lambda v, a: 1 / a,), magnifies=is_tiny),
    "abs": Operation(np.abs, (lambda v, a: np.sign(a),), has_kink=True),
    "sin": Operation(np.sin, (lambda v, a: np.cos(a),)),
    "cos": Operation(np.cos, (lambda v, a: -np.sin(a),)),
    "tan": Operation(np.tan, (lambda v, a: 1 + v * v,)),
    "sinh": Operation(np.sinh, (lambda v, a: np.cosh(a),)),
    "cosh": Operation(np.cosh, (lambda v, a: np.sinh(a),)),
    "tanh": Operation(np.tanh, (lambda v, a: 1 - v * v,)),
    "atan": Operation(np.arctan, (lambda v, a: 1 / (1 + a * a),)),
    "erf": Operation(special.erf, (lambda v, a: 2 / np.sqrt(np.pi) * np.exp(-a * a),)),
    "atan2": Operation(
        np.arctan2,
        (lambda v, a, b: b / (a * a + b * b), lambda v, a, b: -a / (a * a + b * b)),
        magnifies=lambda a, b: is_tiny(a * a + b * b),
    ),
    "hypot": Operation(
        np.hypot, (lambda v, a, b: a / (v + (v == 0)), lambda v, a, b: b / (v + (v == 0)))
    ),
    "min": Operation(
        np.minimum, (lambda v, a, b: 1.0 * (a <= b), lambda v, a, b: 1.0 * (a > b)), has_kink=True
    ),
    "max": Operation(
        np.maximum, (lambda v, a, b: 1.0 * (a >= b), lambda v, a, b: 1.0 * (a < b)), has_kink=True
    ),
    "sign": Operation(np.sign, (_slope_of_step,), piece=np.sign),
    "heaviside": Operation(
        np.heaviside,
        (_slope_of_step, lambda v, a, b: 1.0 * (a == 0)),
        piece=lambda a, b: np.sign(a),
    ),
    "where": Operation(
        _where,
        (_zero, lambda v, c, a, b: 1.0 * (c != 0), lambda v, c, a, b: 1.0 * (c == 0)),
        piece=lambda c, a, b: 1.0 * (c != 0),
    ),
}
_LAST_ARGUMENTS = {"heaviside": 0.5}  # which may be left out
COMPARISONS = {
    "<": _comparison(np.less),
    "<=": _comparison(np.less_equal),
    ">": _comparison(np.greater),
    ">=": _comparison(np.greater_equal),
    "==": _comparison(np.equal),
    "!=": _comparison(np.not_equal),
}
OPERATORS = {
    "+": Operation(np.add, (lambda v, a, b: 1.0, lambda v, a, b: 1.0)),
    "-": Operation(np.subtract, (lambda v, a, b: 1.0, lambda v, a, b: -1.0)),
    "*": Operation(np.multiply, (lambda v, a, b: b, lambda v, a, b: a)),
    "/": Operation(
        np.divide,
        (lambda v, a, b: 1 / b, lambda v, a, b: -v / b),
        magnifies=lambda a, b: is_tiny(b),
    ),
    "^": Operation(
        lambda a, b: a**b,
        (lambda v, a, b: b * a ** (b - 1 + (b == 0)), lambda v, a, b: special.xlogy(v, a)),
        magnifies=lambda a, b: is_tiny(a) & (b < 1),
    ),
    "negative": Operation(np.negative, (lambda v, a: -1.0,)),
}


# Parsing

_TOKEN = re.compile(
    r"(?P<number>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?)"
    r"|(?P<name>[A-Za-z_][A-Za-z_0-9]*|π)|(?P<sign>\*\*|[<>=!]=|\S)"
)
# As people paste them from papers, and as NumPy names them.
_SPELLINGS = {
    **{"**": "^", "−": "-", "–": "-", "×": "*", "·": "*", "≤": "<=", "≥": ">=", "π": "pi"},
    **{"ln": "log", "arctan": "atan", "arctan2": "atan2", "minimum": "min", "maximum": "max"},
}
_SUPERSCRIPTS = {"²": 2.0, "³": 3.0, "⁴": 4.0}
_HINTS = {
    "|": "write abs(x) for |x|",
    "=": "give only the right side, or compare with ==",
    "&": "multiply conditions to join them",
    **dict.fromkeys("[]{}", "use round brackets"),
    ",": "write numbers with a decimal point",
}


class _Token(NamedTuple):
    kind: str
    text: str
    place: int


class _Parser:
    """By recursive descent: comparisons, of sums, of products, of signed powers, of atoms."""

    def __init__(self, text: str, variables: Sequence[str], comparisons: bool) -> None:
        self._text = text
        self._variables = variables
        self._allows_comparisons = comparisons
        tokens = [
            _Token(str(found.lastgroup), _SPELLINGS.get(found[0], found[0]), found.start())
            for found in _TOKEN.finditer(text)
        ]
        self._pending = [_Token("end", "", len(text)), *reversed(tokens)]
        self._postfix: list[float | str | Operation] = []
        self._depth = 0

    def parse(self) -> Postfix:
        self._comparison()
        self._expect("")
        return self._postfix

    def _accept(self, *texts: str) -> str | None:
        return self._pending.pop().text if self._pending[-1].text in texts else None

    def _comparison(self) -> None:
        self._sum()
        token = self._pending[-1]
        if sign := self._accept(*COMPARISONS):
            if not self._allows_comparisons:
                self._refuse(
                    token,
                    "a comparison jumps, and so has no derivative: use min or max, or make it the "
                    "condition of where(condition, a, b)",
                )
            self._sum()
            self._postfix.append(COMPARISONS[sign])
            if self._pending[-1].text in COMPARISONS:
                self._refuse(self._pending[-1], "write a < x < b as (a < x) * (x < b)")

    def _sum(self) -> None:
        self._product()
        while sign := self._accept("+", "-"):
            self._product()
            self._postfix.append(OPERATORS[sign])

    def _product(self) -> None:
        self._signed()
        while sign := self._accept("*", "/"):
            self._signed()
            self._postfix.append(OPERATORS[sign])

    def _signed(self) -> None:
        self._depth += 1
        if self._depth > MAX_FORMULA_DEPTH:
            self._refuse(self._pending[-1], f"it is nested more than {MAX_FORMULA_DEPTH} deep")
        if sign := self._accept("+", "-"):
            self._signed()
            if sign == "-":
                self._postfix.append(OPERATORS["negative"])
        else:
            self._atom()
            if superscript := self._accept(*_SUPERSCRIPTS):
                self._postfix += [_SUPERSCRIPTS[superscript], OPERATORS["^"]]
            elif self._accept("^"):
                self._signed()
                self._postfix.append(OPERATORS["^"])
        self._depth -= 1

    def _atom(self) -> None:
        token = self._pending[-1]
        if self._accept("("):
            self._comparison()
            self._expect(")")
        elif token.kind == "number":
            number = float(self._pending.pop().text)
            if not math.isfinite(number):
                self._refuse(token, f"{token.text} is too large")
            self._postfix.append(number)
        elif token.kind == "name":
            self._name(self._pending.pop())
        else:
            self._unexpected(token, "a number, a name or '('")

    def _name(self, token: _Token) -> None:
        name = token.text
        if name in self._variables:
            self._postfix.append(name)
        elif name in CONSTANTS:
            self._postfix.append(CONSTANTS[name])
        elif name in FUNCTIONS:
            self._arguments(name)
            self._postfix.append(FUNCTIONS[name])
        elif name in ("y", "z") and "x" in self._variables:
            axes = " and ".join(each for each in self._variables if each != "t")
            self._refuse(token, f"{name!r} is not known in a domain that has only {axes}")
        elif self._pending[-1].text == ".":
            self._refuse(token, f"write the function without {name + '.'!r}")
        else:
            known = [*self._variables, *CONSTANTS, *FUNCTIONS]
            nearest = difflib.get_close_matches(name.lower(), known, n=1, cutoff=0.6)
            hint = f"Did you mean {nearest[0]!r}? " if nearest else ""
            self._refuse(token, f"{name!r} is not known. {hint}The names are {', '.join(known)}")

    def _arguments(self, name: str) -> None:
        self._expect("(")
        allowed = self._allows_comparisons
        self._allows_comparisons = allowed or name == "where"
        self._comparison()
        self._allows_comparisons = allowed
        for _ in FUNCTIONS[name].slopes[1:]:
            if name in _LAST_ARGUMENTS and self._pending[-1].text == ")":
                self._postfix.append(_LAST_ARGUMENTS[name])
            else:
                self._expect(",")
                self._comparison()
        self._expect(")")

    def _expect(self, text: str) -> None:
        if self._accept(text) is None:
            token = self._pending[-1]
            if token.text in ("and", "or"):
                self._refuse(token, "join conditions by multiplying them, or with max(a, b) for or")
            if text != "(" and (token.kind in ("number", "name") or token.text == "("):
                self._refuse(token, f"an operator is missing before {token.text!r}, such as *")
            self._unexpected(token, repr(text) if text else "an operator or the end")

    def _unexpected(self, token: _Token, wanted: str) -> NoReturn:
        found = repr(token.text) if token.text else "the end"
        hint = f": {_HINTS[token.text]}" if token.text in _HINTS else ""
        self._refuse(token, f"{wanted} is needed, but there is {found}{hint}")

    def _refuse(self, token: _Token, fault: str) -> NoReturn:
        first = max(token.place - 40, 0)
        shown = self._text[first : first + 80]
        if first > 0:
            shown = "…" + shown
        if first + 80 < len(self._text):
            shown += "…"
        raise InputError(f"in the formula {shown!r}, at character {token.place + 1}: {fault}")
