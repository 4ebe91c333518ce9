"""Small HTML tables, which notebooks show in place of an object's repr."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from html import escape
from typing import Any

import numpy as np

_AT_EACH_END = 4  # rows


def html_table(caption: str, names: Sequence[str], count: int, row: Callable[[int], Any]) -> str:
    """The first and the last of `count` rows. No other is asked for, since it may lie on disk."""
    if count <= 2 * _AT_EACH_END + 1:
        rows = [row(k) for k in range(count)]
    else:
        first, last = range(_AT_EACH_END), range(count - _AT_EACH_END, count)
        rows = [*map(row, first), ["…"] * len(names), *map(row, last)]
    head = "".join(f"<th>{escape(name)}</th>" for name in names)
    body = "".join(
        "<tr>" + "".join(f"<td>{escape(_text(value))}</td>" for value in each) + "</tr>"
        for each in rows
    )
    return (
        f"<div><p>{escape(caption)}</p>"
        f"<table><thead><tr>{head}</tr></thead><tbody>{body}</tbody></table></div>"
    )


def _text(value: Any) -> str:
    if isinstance(value, np.ndarray):
        listed = ", ".join(map(_text, value.tolist()))
        return f"({listed})" if len(value) > 1 else listed
    return "" if value is None else f"{value + 0:.4g}" if isinstance(value, float) else str(value)
