"""Turn users' arguments into checked numbers and arrays, or say what is wrong with them."""

from __future__ import annotations

import difflib
import math
import numbers
from collections.abc import Iterable
from typing import Any, TypeVar, cast

import numpy as np
from numpy.typing import NDArray

from cvxjko._limits import MAX_POINTS, require_at_most
from cvxjko.errors import InputError

Floats = NDArray[Any]  # of float64; NumPy's stubs disagree on what arithmetic returns
Ints = NDArray[np.intp]
Bools = NDArray[np.bool_]
_T = TypeVar("_T")


def number(value: Any, name: str) -> float:
    """A finite real number."""
    if isinstance(value, np.ndarray) and value.ndim == 0:
        value = value.item()
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise InputError(f"{name} must be a number, not {value!r}")
    if not -1e100 < cast(float, value) < 1e100:
        raise InputError(f"{name} must be finite, and within ±1e100, not {value!r}")
    return float(value)


def positive(value: Any, name: str) -> float:
    """A finite number above zero."""
    if number(value, name) <= 0:
        raise InputError(f"{name} must be positive, not {value}")
    if value < 1e-100:
        raise InputError(f"{name} must be at least 1e-100, not {value}")
    return float(value)


def integer(value: Any, name: str, least: int = 1) -> int:
    """A whole number, no smaller than `least`."""
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < least:
        raise InputError(f"{name} must be a whole number, at least {least}, not {value!r}")
    return int(value)


def dimension(value: Any) -> int:
    """1, 2 or 3."""
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or value not in (1, 2, 3):
        raise InputError(f"dimension must be 1, 2 or 3, not {value!r}")
    return int(value)


def flag(value: Any, name: str) -> bool:
    """Anything that has one truth value."""
    if isinstance(value, np.ndarray) and value.size != 1:
        raise InputError(f"{name} must be true or false, not an array")
    return bool(value)


def choice(value: Any, name: str, options: Iterable[str]) -> str:
    """One of `options`; the refusal suggests the nearest."""
    known = list(options)
    if isinstance(value, str) and value in known:
        return value
    nearest = difflib.get_close_matches(str(value).lower(), known, n=1)
    hint = f" Did you mean {nearest[0]!r}?" if nearest else ""
    raise InputError(f"{name} must be one of {', '.join(known)}, not {value!r}.{hint}")


def instance(value: Any, name: str, kind: type[_T]) -> _T:
    """An object of the class `kind`."""
    if not isinstance(value, kind):
        raise InputError(f"{name} must be a cvxjko.{kind.__name__}, not {type(value).__name__}")
    return value


def array(value: Any, name: str, shape: tuple[int | None, ...]) -> Floats:
    """A finite, read-only copy of the given shape, in which None stands for any length."""
    if value is None or type(value).__module__.startswith("cvxjko."):
        kind = "None" if value is None else f"this {type(value).__name__}: pass one of its arrays"
        raise InputError(f"{name} must be an array of real numbers, not {kind}")
    try:
        if np.iscomplexobj(value) or np.ma.is_masked(value):
            raise TypeError("it has complex or masked entries")
        result = np.array(value, dtype=float, order="C")
    except (TypeError, ValueError, OverflowError) as error:
        raise InputError(f"{name} must be an array of real numbers: {error}") from None
    if result.ndim != len(shape) or any(
        wanted not in (None, size) for wanted, size in zip(shape, result.shape, strict=True)
    ):
        expected = str(shape).replace("None", "N", 1).replace("None", "M", 1).replace("None", "K")
        raise InputError(f"{name} must have shape {expected}, not {result.shape}")
    if not np.isfinite(result).all():
        bad = np.argwhere(~np.isfinite(result))
        found = result[tuple(bad[0])]
        kind = "NaN" if math.isnan(found) else "infinite"
        raise InputError(f"{name} must be finite, but row {bad[0][0]} is {kind}")
    return frozen(result)


def point_array(value: Any, name: str = "points", dimension: int | None = None) -> Floats:
    """At least one point, and no more than the limit. By default they may have any dimension."""
    if hasattr(value, "__len__") and getattr(value, "ndim", None) != 0:
        require_at_most(len(value), MAX_POINTS, name)
        if not len(value):
            raise InputError(f"{name} is empty: at least one point is needed")
    points = places(value, name, dimension)
    if np.abs(points).max() > 1e50:
        raise InputError(f"{name} has coordinates beyond 1e50: choose larger units")
    return points


def places(value: Any, name: str, dimension: int | None) -> Floats:
    """A (K, d) array. Where the `dimension` is known to be 1, a flat list will do."""
    found = shape_of(value)
    if dimension == 1 and len(found) == 1:
        return array(value, name, (None,))[:, None]
    if dimension is None and found and not (len(found) == 2 and 1 <= found[1] <= 3):
        hint = ". For points on a line, pass x[:, None]" * (len(found) == 1)
        raise InputError(f"{name} must have shape (N, 1), (N, 2) or (N, 3), not {found}{hint}")
    return array(value, name, (None, dimension or (found[1] if found else 2)))


def position(value: Any, name: str, dimension: int | None = None) -> Floats:
    """One point. On a line a number will do, and zeros are the origin in any `dimension`."""
    given = [value] if isinstance(value, numbers.Real) else value
    found = shape_of(given)
    point = array(given, name, found if found in ((1,), (2,), (3,)) else (dimension or 2,))
    if dimension in (None, len(point)):
        return point
    if point.any():
        raise InputError(
            f"{name} must have {dimension} coordinate{'s' * (dimension != 1)} here, not "
            f"{len(point)}: it is {tuple(point.tolist())}"
        )
    return frozen(np.zeros(dimension or 2))


def shape_of(value: Any) -> tuple[int, ...]:
    """Nothing, for what is no array. `array` then says what is wrong with it."""
    try:
        return () if type(value).__module__.startswith("cvxjko.") else np.shape(value)
    except (TypeError, ValueError):
        return ()


def first_occurrences(points: Floats) -> Ints:
    """For each row, the first row that holds the same point."""
    order = np.lexsort(points.T)
    fresh = np.r_[True, np.diff(points[order], axis=0).any(axis=1)]
    first = np.empty(len(points), dtype=np.intp)
    first[order] = order[fresh][np.cumsum(fresh) - 1]
    return first


def is_single_precision(values: Any) -> bool:
    """Whether a function's results have only the digits of float32, in whatever type they come."""
    values = np.asarray(values, dtype=float)
    values = np.unique(values[np.isfinite(values) & (np.abs(values) < 1e38)])
    return len(values) > 8 and np.array_equal(values.astype(np.float32), values)


def single_precision_error(name: str) -> InputError:
    return InputError(
        f"{name} is computed in single precision, which has too few digits for a certified step: "
        "make it compute in float64"
    )


def frozen(values: NDArray[Any]) -> NDArray[Any]:
    """The same array, made read-only."""
    values.setflags(write=False)
    return values
