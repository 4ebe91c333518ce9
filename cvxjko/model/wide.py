"""Arrays of numbers that have the digits of float64, but neither overflow nor underflow.

NumPy's functions accept them, so code that is written for floats runs on them as it is.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin
from scipy import special

from cvxjko._validate import Bools, Floats

_LOG_2 = np.log(2)
_HIGHEST_LEVEL = 1e280  # a level beyond this keeps its order among others, but not its value


class Wide(NDArrayOperatorsMixin):
    """digits × 2^twos × e^level.

    The level is kept apart, since in exp(1e20) it would absorb the twos of any factor.
    """

    def __init__(self, digits: Any, twos: Any = 0.0, level: Any = 0.0) -> None:
        self.digits, carried = np.frexp(np.asarray(digits, dtype=float))
        self.is_regular = np.isfinite(self.digits) & (self.digits != 0)
        self.twos = np.where(self.is_regular, twos + carried, 0.0)
        self.level = np.where(self.is_regular, level, 0.0)

    def floats(self) -> Floats:
        return _floats(self.digits, self.twos, self.level)

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any, **options: Any) -> Any:
        if method != "__call__" or options or ufunc not in _UFUNCS:
            return NotImplemented
        return _UFUNCS[ufunc](*map(widened, inputs))

    def __array_function__(self, function: Any, types: Any, inputs: Any, options: Any) -> Any:
        return _where(*inputs) if function is np.where else NotImplemented


def widened(number: Any) -> Wide:
    return number if isinstance(number, Wide) else Wide(number)


def _floats(digits: Floats, twos: Floats, level: Floats) -> Floats:
    if level.any():
        whole = np.rint(level / _LOG_2)
        digits, twos = digits * np.exp(np.clip(level - whole * _LOG_2, -1, 1)), twos + whole
    return np.ldexp(digits, np.clip(twos, -5000, 5000).astype(np.intc))


def _where(condition: Bools, a: Any, b: Any) -> Wide:
    a, b = widened(a), widened(b)
    return Wide(
        np.where(condition, a.digits, b.digits),
        np.where(condition, a.twos, b.twos),
        np.where(condition, a.level, b.level),
    )


def _add(a: Wide, b: Wide) -> Wide:
    is_larger = (a.twos - b.twos) * _LOG_2 + (a.level - b.level) >= 0
    leads = a.is_regular & (is_larger | ~b.is_regular)
    twos, level = np.where(leads, a.twos, b.twos), np.where(leads, a.level, b.level)
    first, second = (_floats(each.digits, each.twos - twos, each.level - level) for each in (a, b))
    return Wide(first + second, twos, level)


def _compare(holds: np.ufunc, a: Wide, b: Wide) -> Bools:
    # Against zero, infinity or NaN the digits decide.
    if not (are_regular := a.is_regular & b.is_regular).any():
        return holds(a.digits, b.digits)
    return np.where(are_regular, holds((a - b).digits, 0), holds(a.digits, b.digits))


def _exp(a: Wide) -> Wide:
    level = a.floats()
    if (is_beyond := a.is_regular & (np.abs(level) > _HIGHEST_LEVEL)).any():
        rank = np.minimum(_log(abs(a)).floats(), 1e20)
        level = np.where(is_beyond, np.sign(level) * _HIGHEST_LEVEL * rank, level)
    is_far = a.is_regular & (np.abs(level) > 700)
    return Wide(np.exp(np.where(is_far, 0, level)), 0.0, np.where(is_far, level, 0))


def _log(a: Wide) -> Wide:
    level = np.where(np.abs(a.level) > _HIGHEST_LEVEL, a.level * np.inf, a.level)
    near = a.floats()  # near 1 the three terms would cancel
    far = np.log(a.digits) + a.twos * _LOG_2 + level
    return Wide(np.where((near > 1e-300) & (near < 1e300), np.log(near), far))


def _power(a: Wide, b: Wide) -> Wide:
    exponent = b.floats()
    twos = np.floor(a.twos * exponent)
    digits = a.digits**exponent * np.exp2(a.twos * exponent - twos)
    power = Wide(digits, twos, a.level * exponent)
    if (is_steep := np.abs(exponent) > 1000).any():  # even the digits' power may be out of range
        size = _where(abs(a) == 1, 1.0, _exp(b * _log(abs(a))))
        power = _where(is_steep, np.sign(a.digits) ** exponent * size, power)
    return power


def _cosh(a: Wide) -> Wide:
    near = a.floats()
    return _where(np.abs(near) < 700, np.cosh(near), _exp(abs(a)) / 2)


def _sinh(a: Wide) -> Wide:
    return _where(np.abs(a.floats()) < 700, _odd(np.sinh, a), np.sign(a.digits) * _cosh(a))


def _odd(function: np.ufunc, a: Wide) -> Wide:
    """A function that is linear near zero."""
    near, small = a.floats(), 2.0**-300
    return _where(np.abs(near) < small, a * (function(small) / small), function(near))


def _arctan2(a: Wide, b: Wide) -> Wide:
    size = np.maximum(abs(a), abs(b))
    size = _where(size.is_regular, size, 1.0)
    angle = np.arctan2((a / size).floats(), (b / size).floats())
    return _where(np.abs(angle) < 1e-100, _where(a == 0, a, a / b), angle)


_UFUNCS: dict[np.ufunc, Callable[..., Any]] = {
    np.add: _add,
    np.subtract: lambda a, b: a + -b,
    np.multiply: lambda a, b: Wide(a.digits * b.digits, a.twos + b.twos, a.level + b.level),
    np.divide: lambda a, b: Wide(a.digits / b.digits, a.twos - b.twos, a.level - b.level),
    np.negative: lambda a: Wide(-a.digits, a.twos, a.level),
    np.absolute: lambda a: Wide(np.abs(a.digits), a.twos, a.level),
    np.power: _power,
    np.sqrt: lambda a: a**0.5,
    np.hypot: lambda a, b: np.sqrt(a * a + b * b),
    np.exp: _exp,
    np.log: _log,
    special.xlogy: lambda a, b: _where(a == 0, 0.0, a * _log(b)),
    np.cos: lambda a: Wide(np.cos(a.floats())),
    np.cosh: _cosh,
    np.sinh: _sinh,
    np.arctan2: _arctan2,
    np.sign: lambda a: Wide(np.sign(a.digits)),
    np.heaviside: lambda a, b: _where(a == 0, b, np.heaviside(a.digits, 0)),
    np.minimum: lambda a, b: _where((a <= b) | np.isnan(a), a, b),
    np.maximum: lambda a, b: _where((a >= b) | np.isnan(a), a, b),
    np.isnan: lambda a: np.isnan(a.digits),
    **{odd: partial(_odd, odd) for odd in (np.sin, np.tan, np.tanh, np.arctan, special.erf)},
    **{
        holds: partial(_compare, holds)
        for holds in (np.less, np.less_equal, np.greater, np.greater_equal, np.equal, np.not_equal)
    },
}
