"""What a convexity check finds: its worst margin, and where."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from cvxjko._validate import Floats
from cvxjko.checks.convexity.segments import TIMES, Segment
from cvxjko.errors import InputError

_TRIPLES = np.array(list(itertools.combinations(range(len(TIMES)), 3))).T


@dataclass(frozen=True, eq=False)
class Witness:
    """A `quantity` along the segment (1 − t) `phi[0]` + t `phi[1]`, with G moving likewise.

    `values` are its values at `times`: those of one `cell`, or of the whole step if that is None.
    The margin is how far the value at `t` is on the right side of `line`, two points (t, value).
    """

    quantity: str
    phi: Floats
    gradient: Floats
    times: Floats
    values: Floats
    t: float
    cell: int | None
    line: Floats


@dataclass(frozen=True, eq=False, repr=False)
class Finding:
    """The verdict on one `claim`. `holds` is None if it does not apply, and `note` says why.

    `margin` is the worst seen, in the units of the witness's quantity. A negative one breaks the
    claim once it is beyond `rounding`. A claim that is not `required` is only information.
    """

    name: str
    claim: str
    holds: bool | None
    margin: float | None = None
    rounding: float | None = None
    witness: Witness | None = None
    note: str = ""
    required: bool = True

    @property
    def verdict(self) -> str:
        if self.holds is None:
            return "not applicable"
        return "holds" if self.holds else "FAILS" if self.required else "does not hold"

    def __repr__(self) -> str:
        margin = "" if self.margin is None else f", worst margin {self.margin:.3g}"
        note = f" ({self.note})" if self.note else ""
        return f"{self.name}: {self.verdict}{margin}{note}"


@dataclass(frozen=True, eq=False, repr=False)
class ConvexityReport:
    """The `findings` of `check_convexity`. `report["inclusion"]` is the one of that name."""

    findings: tuple[Finding, ...]

    @property
    def passed(self) -> bool:
        """Whether no claim of the theorem fails."""
        return not any(found.required and found.holds is False for found in self.findings)

    def __getitem__(self, name: str) -> Finding:
        named = {found.name: found for found in self.findings}
        if name not in named:
            raise InputError(f"name must be one of {', '.join(named)}, not {name!r}")
        return named[name]

    def __iter__(self) -> Iterator[Finding]:
        return iter(self.findings)

    def __repr__(self) -> str:
        head = f"ConvexityReport({'passed' if self.passed else 'failed'})"
        return "\n  ".join([head, *map(repr, self.findings)])


class Tally:
    """Keeps the case nearest to failing. Values have shape (T,) for a step, or (T, N) for cells."""

    def __init__(self, name: str, claim: str, unless: str = "", required: bool = True) -> None:
        self._worst = Finding(name, claim, None, note=unless, required=required)
        self._room = math.inf

    def finding(self) -> Finding:
        return self._worst

    def convex(
        self, segment: Segment, quantity: str, values: Floats, rounding: Any, sign: int = 1
    ) -> None:
        """Every sample must lie below every chord across it; above, if `sign` is −1."""
        first, middle, last = _TRIPLES
        table = values.reshape(len(TIMES), -1)
        share = ((middle - first) / (last - first))[:, None]
        ends = np.isfinite(table[first]) & np.isfinite(table[last])
        finite = np.where(np.isfinite(table), table, 0)
        chords = (1 - share) * finite[first] + share * finite[last]
        margins = np.where(ends, sign * (chords - table[middle]), np.inf)
        row, cell = np.unravel_index((margins + rounding).argmin(), margins.shape)
        span = [first[row], last[row]]
        place = int(middle[row]), int(cell), np.c_[TIMES[span], table[span, cell]]
        self._keep(segment, quantity, values, margins[row, cell], rounding, place)

    def strictly_convex(
        self, segment: Segment, quantity: str, values: Floats, rounding: float
    ) -> None:
        """The middle must lie below the chord by more than rounding could explain."""
        middle = len(TIMES) // 2
        margin = (values[0] + values[-1]) / 2 - values[middle]
        line = np.c_[[0, 1], values[[0, -1]]]
        self._keep(segment, quantity, values, margin, -rounding, (middle, 0, line))

    def not_negative(self, segment: Segment, quantity: str, values: Floats, rounding: Any) -> None:
        """No sample between the ends may be below zero."""
        inner = values.reshape(len(TIMES), -1)[1:-1]
        row, cell = np.unravel_index((inner + rounding).argmin(), inner.shape)
        place = int(row) + 1, int(cell), np.array([[0.0, 0], [1, 0]])
        self._keep(segment, quantity, values, inner[row, cell], rounding, place)

    def _keep(
        self,
        segment: Segment,
        quantity: str,
        values: Floats,
        margin: Any,
        rounding: Any,
        place: tuple[int, int, Floats],
    ) -> None:
        sample, cell, line = place
        by_cell = values.ndim == 2
        allowed = float(rounding[cell] if by_cell else rounding)
        if not (room := margin + allowed) < self._room:
            return
        witness = Witness(
            quantity,
            *segment.user_ends(),
            times=TIMES,
            values=values[:, cell].copy() if by_cell else values,
            t=float(TIMES[sample]),
            cell=cell if by_cell else None,
            line=line,
        )
        old, self._room = self._worst, room
        self._worst = Finding(
            old.name,
            old.claim,
            bool(room >= 0),
            float(margin) + 0.0,
            abs(allowed),
            witness,
            required=old.required,
        )
