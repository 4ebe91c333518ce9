"""An outside solver's numbers as saved: with few digits, or in another convention for φ."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from cvxjko._validate import Floats
from cvxjko.checks.answers.certificate import Certificate, judged
from cvxjko.geometry.cells import phi_from_weights

_DIGITS = range(6, 13)  # fewer than C's default of six are taken for exact, as in 0.25
_COARSEST = 2e-3  # of the largest number: rounding to decimals excuses no more
_CHANGES = {
    1: "",
    -1: "negated and ",
    2: "doubled and ",
    0.5: "halved and ",
    -2: "doubled, negated and ",
    -0.5: "halved, negated and ",
}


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


@dataclass(frozen=True, eq=False)
class Saved:
    """`values` are φ at the `points`, or w = |p|² − 2φ if `is_weights`."""

    points: Floats
    values: Floats
    is_weights: bool

    @cached_property
    def phi(self) -> Floats:
        return phi_from_weights(self.points, self.values) if self.is_weights else self.values

    @cached_property
    def rounding(self) -> Rounding:
        return Rounding.of(self.values)

    @property
    def margins(self) -> Floats:
        """How far each φ may have been from `phi` before it was saved."""
        return self.rounding.margins(self.values) / (2 if self.is_weights else 1)


def before_rounding(
    phi: Floats, margins: Floats, gradient: Floats | None, missed: Certificate
) -> Certificate:
    """The verdict on the answer that is nearest to the optimum, of those that round to this one."""
    best = missed.reference
    low, high = phi - margins - best.phi, phi + margins - best.phi
    phi = best.phi + np.clip((low.max() + high.min()) / 2, low, high)
    if gradient is not None:
        margins = Rounding.of(gradient).margins(gradient)
        gradient = np.clip(best.gradient, gradient - margins, gradient + margins)
    return judged(best.step, phi, gradient, missed.tol, best)


def misreadings(points: Floats, values: Floats) -> Iterator[tuple[str, Floats]]:
    """Each φ that these values may have been meant as, after how they are read to get it."""
    for factor, change in _CHANGES.items():
        yield f"the values are {change}read as φ", factor * values
        yield (
            f"the values are {change}read as power weights",
            phi_from_weights(points, factor * values),
        )


def passing_reading(saved: Saved, has_gradient: bool, missed: Certificate) -> str | None:
    """How the values could be read so as to pass, given that they `missed` as they were read.

    Only the reading nearest to the reference solution is judged.
    """

    def distance(phi: Floats) -> float:
        return float(np.ptp(phi - missed.reference.phi))

    points, values = saved.points, saved.values
    slip, nearest = min(misreadings(points, values), key=lambda reading: distance(reading[1]))
    margins = np.abs(
        dict(misreadings(points, values + saved.rounding.margins(values)))[slip] - nearest
    )
    if distance(nearest) >= distance(saved.phi) / 2:
        if not has_gradient:
            return None
        slip, nearest, margins = "G is left out: φ is right", saved.phi, saved.margins
    return slip if before_rounding(nearest, margins, None, missed).passed else None
