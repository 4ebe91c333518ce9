"""A jump in a potential exerts no force. Whoever wrote one most likely meant it to, so is told."""

from __future__ import annotations

import numpy as np

from cvxjko._validate import Floats
from cvxjko.errors import notify
from cvxjko.model.formula import Formula

_MOST_SEGMENTS = 64
_HALVINGS = 60


class JumpWatch:
    """Gives one notice, once the formula's value jumps between points that it has been shown."""

    def __init__(self, formula: Formula) -> None:
        self._formula, self._is_watching = formula, formula.may_jump
        self._seen: set[int] = set()
        self._last = np.empty((0, len(formula.variables)))

    def look_between(self, points: Floats) -> None:
        """`points` has a column for each variable. Only a piece that is new costs a search."""
        if not self._is_watching:
            return
        points = np.r_[self._last, points]
        self._last, labels = points[-1:], self._formula.pieces(*points.T)
        if (present := set(np.unique(labels).tolist())) <= self._seen:
            return
        self._seen |= present
        borders = np.flatnonzero(labels[1:] != labels[:-1])
        borders = borders[:: len(borders) // _MOST_SEGMENTS + 1]
        # From both ends, since a segment may cross more than one border.
        starts, ends = np.r_[borders, borders + 1], np.r_[borders + 1, borders]
        if len(borders) and len(jumps := self._jumps(points[starts], points[ends])):
            self._is_watching = False
            place = ", ".join(
                f"{name} = {round(value, 12) + 0:.4g}"
                for name, value in zip(self._formula.variables, jumps[0].tolist(), strict=True)
            )
            notify(
                f"the formula {self._formula.text!r} jumps at {place}. A jump exerts no force, so "
                "particles cross it freely: for a wall or a step, use a steep tanh"
            )

    def _jumps(self, inside: Floats, outside: Floats) -> Floats:
        """By bisection, the first border on each segment, if the value jumps there."""
        formula = self._formula
        sizes = np.abs(formula.value(*inside.T)) + np.abs(formula.value(*outside.T))
        labels = formula.pieces(*inside.T)
        for _ in range(_HALVINGS):
            middle = (inside + outside) / 2
            stays = (formula.pieces(*middle.T) == labels)[:, None]
            inside, outside = np.where(stays, middle, inside), np.where(stays, outside, middle)
        with np.errstate(invalid="ignore"):
            heights = np.abs(formula.value(*inside.T) - formula.value(*outside.T))
        return inside[heights > 1e-4 * sizes + 1e-12]
