"""The value and the slope of an expression in postfix order, by dual numbers.

Floats do nearly all the work. The points at which they may have failed are done again in numbers
of unlimited range. A slope that is still not finite, such as 0 × ∞, is taken from beside the point.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from cvxjko._validate import Floats
from cvxjko.model.wide import Wide, widened

_HUGE = 1e150  # its square is about to overflow
_TINY = 1e-290  # it may have lost digits to underflow
_NEARNESS = 2.0**20  # "beside a point" is 2 to the minus this away


class Operation(NamedTuple):
    """`slopes` has the derivative in each argument. It takes the value, then the arguments."""

    value: Callable[..., Any]
    slopes: tuple[Callable[..., Any], ...]
    # Where an argument has underflowed, and the result may be of ordinary size all the same.
    magnifies: Callable[..., Any] | None = None
    # Which piece the arguments lie in, if the value can jump. A derivative of zero then means that
    # the argument does not matter, even if it is NaN.
    piece: Callable[..., Any] | None = None
    has_kink: bool = False


# Each item is a number, a variable, or an operation on the latest results.
Postfix = Sequence[float | str | Operation]
Variables = Mapping[str, Any]


class Dual(NamedTuple):
    """A dual number. A slope of None is zero everywhere, which spares most of the work."""

    value: Any
    slope: Any


def is_tiny(values: Any) -> Any:
    return np.abs(values) < _TINY


def evaluate(postfix: Postfix, variables: Variables, along: str | None) -> Floats:
    """The value, or the slope `along` a variable, in the shape of the first variable."""
    shape, floats = np.shape(next(iter(variables.values()))), _InFloats()
    with np.errstate(all="ignore", over="call", under="call", call=floats.note_range_error):
        value, slope = floats.run(postfix, variables, along)
    found = value if along is None else _slope_if_defined(value, slope)
    is_sure = np.isfinite(found)
    if floats.doubtful is not None:
        is_sure = is_sure & ~floats.doubtful
    if is_sure.all():
        return np.broadcast_to(found, shape)
    found, again = np.array(np.broadcast_to(found, shape)), np.broadcast_to(~is_sure, shape)
    with np.errstate(all="ignore"):
        first, second = found[again], _carefully(postfix, _at(variables, again), along)
        # What floats had right stays the same to the last bit.
        stands = np.isclose(first, second, rtol=1e-12, atol=_TINY) | np.isnan(second)
    found[again] = np.where(stands, first, second)
    return found


def pieces(postfix: Postfix, variables: Variables) -> Floats:
    """A label for each point, which changes wherever the value may jump."""
    labelling = _Labelling()
    with np.errstate(all="ignore"):
        labelling.run(postfix, variables, None)
    return np.broadcast_to(labelling.labels, np.shape(next(iter(variables.values()))))


def _slope_if_defined(value: Any, slope: Any) -> Any:
    slope = 0.0 if slope is None else slope
    undefined = np.isnan(value)
    return np.where(undefined, np.nan, slope) if undefined.any() else slope


def _at(variables: Variables, chosen: Any) -> Variables:
    return {name: np.broadcast_to(each, chosen.shape)[chosen] for name, each in variables.items()}


def _carefully(postfix: Postfix, variables: Variables, along: str | None) -> Floats:
    value, slope = _InWideNumbers().floats(postfix, variables, along)
    if along is None:
        return value
    if (is_singular := np.isfinite(value) & ~np.isfinite(slope)).any():
        singular = _at(variables, is_singular)
        slope[is_singular] = _limit_of_slope(postfix, singular, along, value[is_singular])
    return slope


def _limit_of_slope(postfix: Postfix, variables: Variables, along: str, value: Floats) -> Floats:
    """The mean of the limits from the two sides, or the limit from the side that has a value."""
    values, slopes = np.empty((2, 2, len(value)))
    for row, side in enumerate((-1, 1)):
        near = _Beside(side, _NEARNESS).floats(postfix, variables, along)
        nearer = _Beside(side, 2 * _NEARNESS).floats(postfix, variables, along)
        # A logarithm is still of modest size there, but it has not stopped growing.
        grows = np.abs(nearer.slope) > (1 + 1e-6) * np.abs(near.slope) + _TINY
        values[row], slopes[row] = nearer.value, nearer.slope * np.where(grows, np.inf, 1)
    is_joined = np.isclose(values, value, rtol=1e-6, atol=1e-12)
    counts = np.where(is_joined.any(axis=0), is_joined, ~np.isnan(values))
    # At a cusp this is NaN, so the slope that floats gave to its tip stands.
    return np.where(counts, slopes, 0).sum(axis=0) / counts.sum(axis=0)


class _Pass:
    """One way through the expression, in forward mode."""

    def run(self, postfix: Postfix, variables: Variables, along: str | None) -> Dual:
        stack: list[Dual] = []
        for item in postfix:
            if isinstance(item, Operation):
                arity = len(item.slopes)
                stack[-arity:] = [self._apply(item, stack[-arity:])]
            elif isinstance(item, str):
                stack.append(self._leaf(variables[item], 1.0 if item == along else None))
            else:
                stack.append(self._leaf(np.float64(item), None))
        (result,) = stack
        return result

    def _leaf(self, value: Any, slope: float | None) -> Dual:
        return Dual(value, slope)

    def _apply(self, operation: Operation, operands: list[Dual]) -> Dual:
        values = [operand.value for operand in operands]
        value, slope = operation.value(*values), None
        for derivative, operand in zip(operation.slopes, operands, strict=True):
            if operand.slope is None:
                continue
            outer = derivative(value, *values)
            part = outer * operand.slope
            if operation.piece is not None:
                part = np.where(outer == 0, 0.0, part)
            if np.isnan(part).any():
                part = np.where(self._vanishes(value, outer, operand.slope), 0.0, part)
            slope = part if slope is None else slope + part
        return Dual(value, slope)

    def _vanishes(self, value: Any, outer: Any, inner: Any) -> Any:
        """Where the chain rule's product is zero, though one factor is not finite."""
        return False


class _InFloats(_Pass):
    """It notes the points at which even a finite result is `doubtful`."""

    def __init__(self) -> None:
        self.doubtful: Any = None
        self._left_range = self._has_flat_parts = False

    def note_range_error(self, kind: str, flags: int) -> None:
        self._left_range = True

    def _apply(self, operation: Operation, operands: list[Dual]) -> Dual:
        result = super()._apply(operation, operands)
        self._has_flat_parts |= operation.has_kink or operation.piece is not None
        if self._left_range:
            values = [operand.value for operand in operands]
            for value in values:
                self._doubt(np.abs(value) > _HUGE)
            if operation.magnifies is not None:
                self._doubt(operation.magnifies(*values))
        return result

    def _vanishes(self, value: Any, outer: Any, inner: Any) -> Any:
        vanishes = (inner == 0) & np.isfinite(value)
        # sqrt(max(x, 0)) is flat over a whole region, where limits would be slow and needless.
        if not self._has_flat_parts:
            self._doubt(vanishes & ~np.isfinite(outer))
        return vanishes

    def _doubt(self, where: Any) -> None:
        if where.any():
            self.doubtful = where if self.doubtful is None else self.doubtful | where


class _InWideNumbers(_Pass):
    def floats(self, postfix: Postfix, variables: Variables, along: str | None) -> Dual:
        value, slope = self.run(postfix, variables, along)
        shape = np.shape(next(iter(variables.values())))
        parts = (widened(each).floats() for each in (value, _slope_if_defined(value, slope)))
        return Dual(*(np.array(np.broadcast_to(part, shape)) for part in parts))

    def _leaf(self, value: Any, slope: float | None) -> Dual:
        return Dual(Wide(value), None if slope is None else Wide(slope))

    def _apply(self, operation: Operation, operands: list[Dual]) -> Dual:
        value, slope = super()._apply(operation, operands)
        return Dual(widened(value), slope)


class _Beside(_InWideNumbers):
    """With the variable moved to one `side` by 2^−`nearness`, which only zeros can feel."""

    def __init__(self, side: int, nearness: float) -> None:
        self._move, self._nearness = Wide(side, -nearness), nearness

    def _leaf(self, value: Any, slope: float | None) -> Dual:
        return self._moved(super()._leaf(value, slope))

    def _apply(self, operation: Operation, operands: list[Dual]) -> Dual:
        return self._moved(super()._apply(operation, operands))

    def _moved(self, number: Dual) -> Dual:
        value, slope = number
        if slope is None:
            return number
        # A zero of order p, as of 1 − cos(x), has a slope of the size move^(p − 1).
        order = np.round(1 - slope.twos / self._nearness, 3)
        rise = slope * self._move / np.maximum(order, 1e-3)
        return Dual(np.where((value == 0) & slope.is_regular, rise, value), slope)

    def _vanishes(self, value: Any, outer: Any, inner: Any) -> Any:
        return (outer == 0) | (inner == 0)  # what is zero even here is zero throughout


class _Labelling(_Pass):
    def __init__(self) -> None:
        self.labels: Any = np.uint64(0)

    def _apply(self, operation: Operation, operands: list[Dual]) -> Dual:
        if operation.piece is not None:
            piece = np.nan_to_num(operation.piece(*(each.value for each in operands)), nan=2)
            self.labels = 5 * self.labels + (piece + 1).astype(np.uint64)  # it may wrap round
        return super()._apply(operation, operands)
