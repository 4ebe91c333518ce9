"""What the same arguments gave as a start, when runs were stored in format version 1.

Two ways to make a start have been corrected since. A stored run is resumed only from the start
that it has, so a corrected start remembers the other.
"""

from __future__ import annotations

from typing import TypeVar

_Start = TypeVar("_Start")


def with_first_form(start: _Start, first: _Start) -> _Start:
    vars(start)["_first_form"] = first
    return start


def first_form(start: _Start) -> _Start:
    return vars(start).get("_first_form", start)
