"""What an internal energy must satisfy before a certificate may rest on it."""

from __future__ import annotations

from itertools import pairwise

import numpy as np

from cvxjko import _validate as check
from cvxjko._validate import Floats
from cvxjko.errors import InputError
from cvxjko.model.energies.base import InternalEnergy

_METHODS = ("value", "derivative", "second_derivative")


def require_mccann(term: InternalEnergy, densities: Floats) -> None:
    """Test the term's derivatives, and McCann's condition, on a range of densities."""
    name, step = type(term).__name__, 1e-6
    with np.errstate(all="ignore"):
        table = [
            [np.asarray(method(densities * (1 + shift)), dtype=float) for shift in (-step, 0, step)]
            for method in (getattr(term, each) for each in _METHODS)
        ]
        if any(column.shape != densities.shape for row in table for column in row):
            raise InputError(f"{name} must return one value for each density in its argument")
        pressure = term.pressure(densities)
    if np.isnan(table[0][1][0]):
        raise InputError(f"{name}.value is NaN at density {densities[0]:.6g}")
    sizes = np.abs(table).max(axis=(0, 1))
    usable = (sizes < 1e200) & (np.abs(table[0][1]) > 1e-200)  # clear of overflow and underflow
    samples = np.array(table)[:, :, usable]
    densities = densities[usable]
    pressure = pressure[usable]
    for order, (lower, method) in enumerate(pairwise(_METHODS)):
        (below, value, above), given = samples[order], densities * samples[order + 1, 1]
        wrong = np.abs((above - below) / (2 * step) - given) > 1e-3 * np.abs(given) + 1e-7 * np.abs(
            value
        )
        if wrong.sum() > 2:  # one or two samples may straddle a kink
            if check.is_single_precision(value):
                raise check.single_precision_error(f"{name}.{lower}")
            raise InputError(
                f"{name}.{method} disagrees with finite differences at density "
                f"{densities[wrong][0]:.6g}"
            )
    value, slope, bend = samples[:, 1] * [np.ones_like(densities), densities, densities**2]
    rounding = 1e-9 * (np.abs(value) + np.abs(slope))
    for wrong, fault in (
        (np.abs(slope - value - pressure) > rounding, "has a pressure that is not r U′ − U"),
        (pressure < -rounding, "breaks McCann's condition: its pressure r U′ − U is negative"),
        (2 * bend < pressure - rounding, "breaks McCann's condition: t² U(1/t²) is not convex"),
    ):
        if wrong.any():
            raise InputError(f"{name} {fault} at density {densities[wrong][0]:.6g}")
