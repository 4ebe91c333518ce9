"""Numbers that were saved with few digits, and how far each may be from what was computed."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from cvxjko._validate import Floats

_DIGITS = range(6, 13)  # fewer than C's default of six are taken for exact, as in 0.25
_COARSEST = 2e-3  # of the largest number: rounding to decimals excuses no more


@dataclass(frozen=True)
class Rounding:
    """To so many significant `digits`, to so many `decimals`, or to `single` precision."""

    digits: int | None = None
    decimals: int | None = None
    single: bool = False

    @classmethod
    def of(cls, values: Floats) -> Rounding:
        """The coarsest rounding of each kind that leaves all the values as they are."""
        sizes = np.abs(values[values != 0])
        if not len(sizes):
            return cls()
        with np.errstate(all="ignore"):
            leading = sizes / _leading_unit(sizes)
            digits = (d for d in _DIGITS if _are_whole(leading * 10.0 ** (d - 1)))
            fine = (d for d in _DIGITS if 0.5 * 10.0**-d <= _COARSEST * sizes.max() < 10 ** (9 - d))
            decimals = (d for d in fine if _are_whole(sizes * 10.0**d))
            single = bool((sizes.astype(np.float32) == sizes).all())
            return cls(next(digits, None), next(decimals, None), single)

    def __bool__(self) -> bool:
        return self != Rounding()

    def margins(self, values: Floats) -> Floats:
        """Half a unit in the last place of each value."""
        sizes = np.abs(values)
        margins = 2.0**-24 * sizes * self.single
        if self.digits is not None:
            margins = np.maximum(margins, 5 * 10.0**-self.digits * _leading_unit(sizes))
        return margins if self.decimals is None else np.maximum(margins, 0.5 * 10.0**-self.decimals)

    def __str__(self) -> str:
        if self.digits is not None and self.digits <= (self.decimals or self.digits):
            return f"{self.digits} digits"
        return "single precision" if self.decimals is None else f"{self.decimals} decimals"


def few_digits(yours: Floats, ours: Floats) -> str | None:
    """A rounding that is too coarse to be allowed for, but turns `ours` into `yours`."""
    sizes, misses = np.abs(yours), np.abs(yours - ours)
    for d in range(2, 9):
        for rounding, units in (
            (Rounding(digits=d), _leading_unit(sizes) * 10.0 ** (1 - d)),
            (Rounding(decimals=d), 10.0**-d),
        ):
            if _are_whole(sizes / units) and (misses <= 0.51 * units).all():
                return str(rounding)
    return None


def _leading_unit(sizes: Floats) -> Floats:
    return 10.0 ** np.floor(np.log10(np.maximum(sizes, 1e-300)))


def _are_whole(values: Floats) -> bool:
    return bool((np.abs(values - np.round(values)) <= 2e-15 * values).all())
