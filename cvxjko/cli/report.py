"""What a subcommand has to say, as text and as JSON."""

from __future__ import annotations

import json
import math
import sys
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any


@dataclass(frozen=True)
class Report:
    """`text` or `data` goes to standard output, and `data["error"]` to standard error."""

    text: str
    data: dict[str, Any]
    exit_code: int = 0

    @classmethod
    def failure(cls, message: str, exit_code: int) -> Report:
        return cls("", {"error": message}, exit_code)

    def print(self, as_json: bool) -> None:
        if as_json:
            print(json.dumps(_plain(self.data), allow_nan=False), flush=True)
        elif self.text:
            print(self.text, flush=True)
        if "error" in self.data:
            print(f"error: {self.data['error']}", file=sys.stderr)


def _plain(value: Any) -> Any:
    """The value in JSON's types, which have no infinity: that becomes null."""
    if hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, dict):
        return {key: _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def shown(value: float | None, form: str = ".2e") -> str:
    return "none" if value is None else format(value, form)


def table(header: Sequence[str], rows: Sequence[Sequence[str]]) -> str:
    """Aligned columns."""
    widths = [max(map(len, column)) for column in zip(header, *rows, strict=True)]
    return "\n".join("  ".join(map(str.ljust, row, widths)).rstrip() for row in (header, *rows))
