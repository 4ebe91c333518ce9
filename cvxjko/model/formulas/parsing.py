"""From the text of a formula to its steps, in the order in which they are worked out."""

from __future__ import annotations

import difflib
import math
import re
from collections.abc import Sequence
from typing import NamedTuple, NoReturn

from cvxjko._limits import MAX_FORMULA_DEPTH, MAX_FORMULA_LENGTH, require_at_most
from cvxjko.errors import InputError
from cvxjko.model.formulas.operations import COMPARISONS, CONSTANTS, FUNCTIONS

# A number, a variable, or an operation on the latest results.
Steps = list[float | str]

_TOKEN = re.compile(
    r"(?P<number>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?)"
    r"|(?P<name>[A-Za-z_][A-Za-z_0-9]*|π)|(?P<sign>\*\*|<=|>=|\S)"
)
# As people paste them from papers, and as NumPy names them.
_SPELLINGS = {
    **{"**": "^", "−": "-", "–": "-", "×": "*", "·": "*", "≤": "<=", "≥": ">=", "π": "pi"},
    **{"ln": "log", "arctan": "atan", "arctan2": "atan2", "minimum": "min", "maximum": "max"},
}
_RAISED = {"²": 2.0, "³": 3.0, "⁴": 4.0}
_HINTS = {
    "|": "write abs(x) for |x|",
    "=": "give only the right side",
    "&": "multiply conditions to join them",
    **dict.fromkeys("[]{}", "use round brackets"),
    ",": "write numbers with a decimal point",
}


class _Token(NamedTuple):
    kind: str
    text: str
    place: int


def parse(text: str, variables: Sequence[str], comparisons: bool) -> Steps:
    require_at_most(len(text), MAX_FORMULA_LENGTH, "characters in a formula")
    return _Parser(text, variables, comparisons).whole()


class _Parser:
    """By recursive descent: comparisons, of sums, of products, of signed powers, of atoms."""

    def __init__(self, text: str, variables: Sequence[str], comparisons: bool) -> None:
        self._text, self._variables, self._comparisons = text, variables, comparisons
        tokens = [
            _Token(str(found.lastgroup), _SPELLINGS.get(found[0], found[0]), found.start())
            for found in _TOKEN.finditer(text)
        ]
        self._pending = [_Token("end", "", len(text)), *reversed(tokens)]
        self._steps: Steps = []
        self._depth = 0

    def whole(self) -> Steps:
        self._comparison()
        self._expect("")
        return self._steps

    def _taken(self, *texts: str) -> str | None:
        return self._pending.pop().text if self._pending[-1].text in texts else None

    def _comparison(self) -> None:
        self._sum()
        token = self._pending[-1]
        if sign := self._taken(*COMPARISONS):
            if not self._comparisons:
                self._refuse(token, "a comparison jumps, and so has no derivative: use min or max")
            self._sum()
            self._steps.append(sign)
            if self._pending[-1].text in COMPARISONS:
                self._refuse(self._pending[-1], "write a < x < b as (a < x) * (x < b)")

    def _sum(self) -> None:
        self._product()
        while sign := self._taken("+", "-"):
            self._product()
            self._steps.append(sign)

    def _product(self) -> None:
        self._signed()
        while sign := self._taken("*", "/"):
            self._signed()
            self._steps.append(sign)

    def _signed(self) -> None:
        self._depth += 1
        if self._depth > MAX_FORMULA_DEPTH:
            self._refuse(self._pending[-1], f"it is nested more than {MAX_FORMULA_DEPTH} deep")
        if sign := self._taken("+", "-"):
            self._signed()
            self._steps += ["negative"] * (sign == "-")
        else:
            self._atom()
            if raised := self._taken(*_RAISED):
                self._steps += [_RAISED[raised], "^"]
            elif self._taken("^"):
                self._signed()
                self._steps.append("^")
        self._depth -= 1

    def _atom(self) -> None:
        token = self._pending[-1]
        if self._taken("("):
            self._comparison()
            self._expect(")")
        elif token.kind == "number":
            if not math.isfinite(number := float(self._pending.pop().text)):
                self._refuse(token, f"{token.text} is too large")
            self._steps.append(number)
        elif token.kind == "name":
            self._name(self._pending.pop())
        else:
            self._unexpected(token, "a number, a name or '('")

    def _name(self, token: _Token) -> None:
        name = token.text
        if name in self._variables or name in CONSTANTS:
            self._steps.append(name if name in self._variables else CONSTANTS[name])
        elif name in FUNCTIONS:
            self._expect("(")
            for index in range(len(FUNCTIONS[name].slopes)):
                if index:
                    self._expect(",")
                self._comparison()
            self._expect(")")
            self._steps.append(name)
        elif self._pending[-1].text == ".":
            self._refuse(token, f"write the function without {name + '.'!r}")
        else:
            known = [*self._variables, *CONSTANTS, *FUNCTIONS]
            nearest = difflib.get_close_matches(name.lower(), known, n=1, cutoff=0.6)
            hint = f"Did you mean {nearest[0]!r}? " if nearest else ""
            self._refuse(token, f"{name!r} is not known. {hint}The names are {', '.join(known)}")

    def _expect(self, text: str) -> None:
        if self._taken(text) is None:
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
        shown = "…" * bool(first) + self._text[first : first + 80]
        shown += "…" * (first + 80 < len(self._text))
        raise InputError(f"in the formula {shown!r}, at character {token.place + 1}: {fault}")
