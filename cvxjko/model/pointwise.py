"""Users' functions, which are called on many points at once and must treat each on its own.

Code that was written for one point often runs on many, and mixes them. It is found out by calling
it again on single points, from among those that it was given.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from cvxjko._validate import Floats
from cvxjko.errors import InputError, notify

_UNAMBIGUOUS = 3  # with fewer points, their axis can pass for that of the coordinates
_GOLDEN = (5**0.5 - 1) / 2  # its multiples keep out of step with any grid

_ADVICE = (
    "It is given all the points at once, as the rows of one (K, d) array, and must treat each row "
    "on its own: write v[:, 0] for v[0], x, y = v.T for x, y = v, axis=1 in a sum or a norm (with "
    "keepdims=True to divide by it), np.exp for math.exp, and np.where for if. Or wrap a function "
    "f of one point: lambda points, *rest: np.array([f(v, *rest) for v in points])"
)


class Pointwise:
    """A function whose result has the shape `each` for every point. It may hold NaN.

    A function that has passed the test is tested again only on more points than before.
    """

    noun, nouns, advice = "point", "points", _ADVICE
    takes_constants = True

    def __init__(self, function: Callable[..., Any], name: str, each: tuple[int, ...] = ()) -> None:
        self._function, self._name, self._each = function, name, each
        self._tested_count, self._is_known_to_mix = 0, False

    def __call__(self, points: Floats, *rest: Any) -> Floats:
        count = len(points)
        # A test needs the points as they were, and the function may write to them.
        is_due = count > self._tested_count and not self._is_known_to_mix
        found = self._result(points.copy("K") if is_due else points, rest)
        if is_due:
            found = found.copy("K")  # it may also reuse the array that it returned
            if count >= _UNAMBIGUOUS:
                self._test(points, rest, found)
            else:
                repeated = points[np.arange(_UNAMBIGUOUS) % count]
                self._test(repeated, rest, self._result(repeated.copy(), rest).copy())
            if found.shape != self._each:
                self._tested_count = count
        return np.broadcast_to(found, (count, *self._each))

    def _result(self, points: Floats, rest: tuple[Any, ...]) -> Floats:
        """With or without the points' axis."""
        shape = (len(points), *self._each)
        given = f"{len(points)} {self.noun if len(points) == 1 else self.nouns}"
        try:
            with np.errstate(all="ignore"):
                found = _as_array(self._function(points, *rest))
        except (InputError, MemoryError):
            raise
        except Exception as error:
            raise InputError(f"{self._name} failed on {given}: {error!r}. {self.advice}") from error
        if points.shape[1:] == (1,) and found.ndim and found.shape[0] == found.size == shape[0]:
            found = found.reshape(shape)  # on a line, x² is as good as x[:, 0]²
        shapes = (shape, self._each) if self.takes_constants else (shape,)
        if found.dtype.kind not in "biuf" or found.shape not in shapes:
            raise InputError(
                f"{self._name} must give real numbers of shape {shape} for {given}, not "
                f"{found.dtype} of shape {found.shape}. {self.advice}"
            )
        return found.astype(float, copy=False)

    def _test(self, points: Floats, rest: tuple[Any, ...], found: Floats) -> None:
        is_broadcast = found.shape == self._each
        find = self._variation if is_broadcast else self._mixing
        if (fault := find(points, rest, found)) is None:
            return
        # A function that draws random numbers differs from call to call in any case.
        if not np.array_equal(self._result(points.copy("K"), rest), found, equal_nan=True):
            return
        if is_broadcast:
            raise InputError(f"{self._name} {fault}. {self.advice}")
        # Mixing may be meant, as in a drift toward the mean of the particles.
        notify(f"{self._name} {fault}. Unless you mean that, mend it. {self.advice}")
        self._is_known_to_mix = True

    def _variation(self, points: Floats, rest: tuple[Any, ...], found: Floats) -> str | None:
        """What shows that one result for all the points is no constant."""
        for row in {_innermost(points), *_spread(len(points), max(64, len(points) // 128))}:
            alone = self._alone(points[row], rest)
            if alone is None or not _same(alone, found):
                return (
                    f"gives one result for all the {self.nouns}, not an array of shape (K"
                    f"{''.join(f', {size}' for size in self._each) or ','}), and is not a constant"
                )
        return None

    def _mixing(self, points: Floats, rest: tuple[Any, ...], found: Floats) -> str | None:
        """What shows that the result at one point depends on the others."""
        sizes = np.abs(np.where(np.isfinite(found), found, 0))
        largest = int(np.unravel_index(sizes.argmax(), sizes.shape)[0])
        for row in {_innermost(points), largest, *_spread(len(points), 1)}:
            point, among = points[row], found[row]
            alone = self._alone(point, rest)
            if alone is None or _same(alone, among):
                continue
            slack = 1e-3 * (sizes[row].max() + np.median(sizes)) + 1e-9 * sizes.max()
            if np.isclose(alone, among, rtol=0, atol=slack, equal_nan=True).all():
                continue
            # Rounding varies with an array's length, and can tip a point over a jump. The result
            # is then like those of other points, and comes back in an array of the same length.
            margin = slack + 1e-12 * (1 + np.abs(point).max())
            low, high = np.fmin.reduce(found) - margin, np.fmax.reduce(found) + margin
            if not ((alone < low) | (alone > high)).any():
                again = self._among_copies(point, rest, len(points), row)
                if again is None or np.allclose(again, among, rtol=0, atol=slack, equal_nan=True):
                    continue
            return (
                f"mixes the {self.nouns}: at {_shown(point)} it gives {_shown(alone)} alone, but "
                f"{_shown(among)} among others"
            )
        return None

    def _alone(self, point: Floats, rest: tuple[Any, ...]) -> Floats | None:
        alone = self._among_copies(point, rest, 1, 0)
        return self._among_copies(point, rest, _UNAMBIGUOUS, 0) if alone is None else alone

    def _among_copies(
        self, point: Floats, rest: tuple[Any, ...], count: int, row: int
    ) -> Floats | None:
        """None if the function fails, as sound code may on an array of another length."""
        try:
            found = self._result(np.repeat(point[None], count, axis=0), rest)
        except InputError:
            return None
        return found.copy() if found.shape == self._each else found[row].copy()


class OfDensities(Pointwise):
    """A method of an internal energy, whose result is used as it comes."""

    noun, nouns = "density", "densities"
    advice = (
        "It must return one value for each density in its argument, which is an array: write "
        "np.log for math.log, np.where for if, and np.full_like(density, c) for a constant c"
    )
    takes_constants = False


def _as_array(result: Any) -> Floats:
    if isinstance(result, np.ma.MaskedArray):
        return np.where(np.ma.getmaskarray(result), np.nan, result.data)
    found = np.asarray(result)
    return found.astype(float) if found.dtype == object and result is not None else found


def _same(first: Floats, second: Floats) -> bool:
    return first.tobytes() == second.tobytes() or np.array_equal(first, second, equal_nan=True)


def _innermost(points: Floats) -> int:
    """The row nearest to the origin, where a function of the norm is least likely to be flat."""
    coordinates = points.reshape(len(points), -1)
    return int(np.einsum("ij,ij->i", coordinates, coordinates).argmin())


def _spread(count: int, wanted: int) -> list[int]:
    if count <= wanted:
        return list(range(count))
    return (np.arange(1, wanted + 1) * _GOLDEN % 1 * count).astype(int).tolist()


def _shown(numbers: Floats) -> str:
    text = ", ".join(f"{number:.6g}" for number in np.ravel(numbers))
    return f"({text})" if np.ndim(numbers) else text
