"""Points with masses."""

from __future__ import annotations

import numpy as np
from numpy.typing import ArrayLike

from cvxjko import _validate as check
from cvxjko._validate import Bools, Floats
from cvxjko.errors import InputError


class Measure:
    """A discrete measure: distinct points with positive masses.

    `len(measure)` is the number N of points.

    Parameters
    ----------
    points : array_like, shape (N, d)
        The dimension d is 1, 2 or 3. On a line, pass a column such as `x[:, None]`.
    masses : array_like, shape (N,), optional
        By default each is 1/N. They are never normalized.
    merge : bool, default False
        Whether equal points become one, in the place of the first, with the sum of their masses.

    Attributes
    ----------
    points : ndarray, shape (N, d)
        The points p.
    masses : ndarray, shape (N,)
        The masses μ_p.

    Raises
    ------
    InputError
        If a mass is not positive, or if two points are equal and `merge` is False.

    Examples
    --------
    >>> import cvxjko as jko
    >>> jko.Measure([(0, 0), (1, 0), (0, 0)], [1, 2, 3], merge=True).masses
    array([4., 2.])
    """

    def __init__(
        self, points: ArrayLike, masses: ArrayLike | None = None, *, merge: bool = False
    ) -> None:
        points = check.point_array(points)
        count = len(points)
        masses = check.array(
            np.full(count, 1 / count) if masses is None else masses, "masses", (count,)
        )
        if (masses <= 0).any():
            row = int(np.argmax(masses <= 0))
            raise InputError(f"masses must be positive, but row {row} has {masses[row]:g}")
        first = check.first_occurrences(points)
        kept = first == np.arange(count)
        if not (merge or kept.all()):
            row = int(np.argmin(kept))
            raise InputError(
                f"points has duplicates: rows {first[row]} and {row} are both "
                f"{tuple(points[row].tolist())}. Pass merge=True to add up their masses"
            )
        self.points: Floats = check.frozen(points[kept])
        self.masses: Floats = check.frozen(np.bincount(first, masses, count)[kept])

    @property
    def total_mass(self) -> float:
        """The sum of the masses."""
        return float(self.masses.sum())

    @property
    def mean(self) -> Floats:
        """The centre of mass."""
        if not len(self):
            raise InputError("this measure has no centre of mass: everybody has left the room")
        return self.points[0] + self.masses @ (self.points - self.points[0]) / self.total_mass

    def second_moment(self, center: ArrayLike = (0, 0)) -> float:
        """The second moment, Σ μ_p |p − center|².

        Parameters
        ----------
        center : array_like, shape (d,), optional
            By default the origin, in any dimension.

        Returns
        -------
        float
        """
        offsets = self.points - check.position(center, "center", self.points.shape[1])
        return float(self.masses @ (offsets**2).sum(axis=1))

    def __len__(self) -> int:
        return len(self.masses)

    def __repr__(self) -> str:
        return f"Measure({len(self)} points, total mass {self.total_mass:.6g})"


def part_of(measure: Measure, kept: Bools) -> Measure:
    """Some of its points. Only thus can a measure be empty, as when everybody has left a room."""
    part = Measure.__new__(Measure)
    part.points, part.masses = (check.frozen(a[kept]) for a in (measure.points, measure.masses))
    return part
