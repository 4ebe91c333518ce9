"""TOML text as tables whose keys and types are checked as they are read."""

from __future__ import annotations

import os
import re
import tomllib
from collections.abc import Collection, Iterable
from dataclasses import dataclass, fields
from pathlib import Path
from typing import Any

from cvxjko import _validate as check
from cvxjko.errors import InputError
from cvxjko.flows.problem import Problem

_NO_SETTINGS = ("initial", "energy", "domain", "times")
SETTINGS = tuple(f.name for f in fields(Problem) if f.name not in _NO_SETTINGS)

# What people type for what TOML wants, tried in order on the line that the parser refused.
_HINTS = {
    r"[“”„‘’«»]": 'Use straight quotes, as in "free"',
    r'"[^"]*\\': "Write a path with forward slashes, or in single quotes",
    r"=\s*[-+]?\d+,\d": "Write numbers with a decimal point and no separators, as in 0.01",
    r"[-=\[,\s]\.\d|\d\.(?!\d)": "A decimal point needs a digit on each side, as in 0.5",
    r"=\s*(True|False|TRUE|FALSE)\b": "Write true and false in lower case",
    r"=\s*[-+\d.]+\s*[*/^]": "Write the number itself: it is not evaluated. Quote a formula",
    r"=\s*\(": "Write a list in square brackets, or a formula in quotes",
    r"=\s*[A-Za-z]": 'Put text in quotes, as in "free"',
    r"^\s*\[(energy|initial)\]": "For several of these, write each header in double brackets",
}


_FENCED = re.compile(r"(?s)(\s*)```\w*(\n.*\n)```\s*")
# Strings and comments are matched only to be stepped over.
_ODD_SPACE = re.compile(
    r"""(?s)(\"{3}.*?\"{3}|'{3}.*?'{3}|"(?:\\.|[^"\\\n])*"|'[^'\n]*'|#[^\n]*)|[^\S \t\n]|\u200b"""
)


def parse_toml(text: str) -> dict[str, Any]:
    """The tables in TOML text, which may have been pasted with its fence or no-break spaces."""
    if fenced := _FENCED.fullmatch(text):
        text = fenced[1] + fenced[2]
    if not text.strip():
        raise InputError("the file is empty. `cvxjko example porous-medium` prints one to edit")
    if not text.isascii():
        text = _ODD_SPACE.sub(lambda found: found[1] or " ", text)
    try:
        return tomllib.loads(text)
    except RecursionError:
        raise InputError("the TOML is nested too deeply") from None
    except tomllib.TOMLDecodeError as error:
        message = f"this is not valid TOML: {error}"
        if place := re.search(r"at line (\d+)", message):
            line = text.split("\n")[int(place[1]) - 1]
            message += f": {line.strip()!r:.80}"
            hints = [hint for pattern, hint in _HINTS.items() if re.search(pattern, line)]
            if hints:
                message += f". {hints[0]}"
        raise InputError(message) from None


@dataclass(frozen=True)
class Section:
    """One table of a problem file. Its paths are relative to `folder`."""

    entries: dict[str, Any]
    folder: Path

    def __contains__(self, key: str) -> bool:
        return key in self.entries

    def __getitem__(self, key: str) -> Any:
        if key not in self:
            raise InputError(f"the key {key} is missing")
        return self.entries[key]

    def allow(self, keys: Collection[str]) -> None:
        """Refuse any other key, and suggest the nearest."""
        for key in self.entries:
            if key in SETTINGS and key not in keys:
                raise InputError(f"{key} is a top-level key: move it above the first [table]")
            if key in ("exits", "holes") and key not in keys:
                raise InputError(f"{key} belongs in a [room] table, in place of [domain]")
            check.choice(key, "a key", keys)

    def one_of(self, keys: Collection[str]) -> str:
        """Which of several keys that exclude each other is there."""
        found = [key for key in keys if key in self]
        if len(found) != 1:
            has = " and ".join(found) or "none"
            raise InputError(f"exactly one of {', '.join(keys)} is needed, but there is {has}")
        return found[0]

    def table(self, key: str) -> Section:
        if not isinstance(self.entries.get(key), dict):
            raise InputError(f"one [{key}] table is needed{self._instead(key)}")
        return Section(self[key], self.folder)

    def tables(self, key: str) -> dict[str, Section]:
        """The one [key] or the several [[key]], each under the name that messages give it."""
        found = self.entries.get(key)
        found = [found] if isinstance(found, dict) else found
        if not (found and isinstance(found, list) and all(isinstance(t, dict) for t in found)):
            raise InputError(
                f"a [{key}] table, or several [[{key}]], is needed{self._instead(key)}"
            )
        return {
            f"[{key}]" if len(found) == 1 else f"[[{key}]] {number}": Section(table, self.folder)
            for number, table in enumerate(found, 1)
        }

    def text(self, key: str) -> str:
        if not isinstance(self[key], str):
            raise InputError(f"{key} must be text in quotes, not {self[key]!r:.60}")
        return self[key]

    def word(self, key: str) -> str:
        """The name of an option, in any case, and with hyphens for underscores."""
        return self.text(key).strip().lower().replace("-", "_")

    def flag(self, key: str) -> bool:
        """A switch that is off unless it is given."""
        value = self.entries.get(key, False)
        if not isinstance(value, bool):
            raise InputError(f"{key} must be true or false, not {value!r:.60}")
        return value

    def numeric(self, key: str) -> Any:
        """A number or nested lists of numbers. NumPy alone would take "1" and true for 1."""
        pending = [self[key]]
        while pending:
            item = pending.pop()
            if isinstance(item, list):
                pending += item
            elif type(item) not in (int, float):
                hint = ": write numbers without quotes" if isinstance(item, str) else ""
                raise InputError(f"{key} must be numeric, not {item!r:.60}{hint}")
        return self[key]

    def shapes(self, key: str) -> Any:
        """WKT, or a list in which each shape is WKT or numbers."""
        listed = self[key] if isinstance(self[key], list) else [self[key]]
        numbers = [each for each in listed if not isinstance(each, str)]
        Section({key: numbers}, self.folder).numeric(key)
        return self[key]

    def numerics(self, keys: Iterable[str]) -> dict[str, Any]:
        """Those of `keys` that are given."""
        return {key: self.numeric(key) for key in keys if key in self}

    def integer(self, key: str) -> Any:
        """A count, which may be written as 1e3 or 20.0. What takes it checks the rest."""
        value = self.numeric(key)
        return int(value) if isinstance(value, float) and value.is_integer() else value

    def path(self, key: str) -> Path:
        name = self.text(key)
        if not name or re.search(r"[\0-\x1f]", name):
            raise InputError(
                f"{key} must name a file, not {name!r}. Between double quotes a backslash is an "
                "escape: write forward slashes"
            )
        path = self.folder / os.path.expanduser(name)
        written_on_windows = "\\" in name and not os.path.exists(path)
        return self.folder / name.replace("\\", "/") if written_on_windows else path

    def _instead(self, key: str) -> str:
        return f", not {key} = {self[key]!r:.60}" if key in self else ""
