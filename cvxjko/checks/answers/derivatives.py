"""Another program's areas, Jacobian and Hessian against ours, with a guess at what went wrong."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from cvxjko import _validate as check
from cvxjko._validate import Floats, Ints
from cvxjko.checks.answers.entries import Entries, aligned, as_entries, user_entries
from cvxjko.checks.answers.junctions import Junctions
from cvxjko.checks.answers.saved import Rounding, Saved, few_digits, misreadings
from cvxjko.errors import InputError
from cvxjko.geometry.cells import Cells, diagram_of, distinct_points, laguerre_cells
from cvxjko.geometry.domain import Domain
from cvxjko.geometry.numerics.arrays import norm

_ORDERS = {"areas": 1, "jacobian": 2, "hessian": 3}
_IN_WEIGHTS = "it is the derivative in the power weights w = |p|² − 2φ, and not in φ"
_IN_PHI = "it is the derivative in φ, and not in the power weights w = |p|² − 2φ"


@dataclass(frozen=True, eq=False, repr=False)
class DerivativeCheck:
    """The verdict on one array. `error` is the largest, relative to our largest entry of its cell.

    `worst` lists up to five wrong entries as (index, yours, ours). `slip` names a usual mistake
    that explains all of them, if one does. `note` says what was allowed for, such as rounding.
    """

    passed: bool
    error: float
    worst: tuple[tuple[tuple[int, ...], float, float], ...]
    slip: str | None
    note: str | None = None

    def __repr__(self) -> str:
        text = f"{'agrees' if self.passed else 'differs'}, largest relative error {self.error:.2g}"
        text += "" if self.slip is None else f": {self.slip}"
        return text if self.note is None else f"{text} ({self.note})"


@dataclass(frozen=True, eq=False, repr=False)
class DerivativeReport:
    """A `DerivativeCheck` for each array that was given, and None for the others."""

    areas: DerivativeCheck | None = None
    jacobian: DerivativeCheck | None = None
    hessian: DerivativeCheck | None = None

    @property
    def passed(self) -> bool:
        return all(found.passed for found in vars(self).values() if found is not None)

    def __repr__(self) -> str:
        lines = [f"{name:10}{found}" for name, found in vars(self).items() if found is not None]
        return "\n  ".join([f"DerivativeReport({'passed' if self.passed else 'failed'})", *lines])


def check_derivatives(
    points: ArrayLike,
    phi: ArrayLike,
    domain: Domain,
    areas: ArrayLike | None = None,
    jacobian: Any = None,
    hessian: Any = None,
    *,
    tol: float = 1e-6,
    weights: bool = False,
) -> DerivativeReport:
    """Compare your areas of the cells of φ, and their derivatives, with ours.

    Rounding to six digits is allowed for. Where more than d + 1 cells meet, the Hessian of any side
    is accepted.

    Parameters
    ----------
    points : array_like, shape (N, d)
        They must be distinct.
    phi : array_like, shape (N,)
        Any φ. It need not be optimal.
    domain : Domain
        The convex region that the cells tile.
    areas : array_like, shape (N,), optional
        Your areas.
    jacobian : array_like or sparse matrix, optional
        Your N × N derivative of the areas, or rows of (p, q, value).
    hessian : array_like, optional
        Your ∂² a_p / ∂φ_q ∂φ_r: an (N, N, N) array, a list of N matrices, or rows of (p, q, r,
        value).
    tol : float, default 1e-6
        The largest error of an entry, as a share of our largest entry for its cell.
    weights : bool, default False
        Whether `phi` holds power weights, w = |p|² − 2φ, and the derivatives are in those.

    Returns
    -------
    DerivativeReport
        `passed` is the verdict. `areas`, `jacobian` and `hessian` are None if they were not given.
        Otherwise each has `passed`, the largest `error`, the `worst` entries as (index, yours,
        ours), a usual `slip` that explains them, and a `note`.

    Raises
    ------
    InputError
        If nothing is given to check, or if a shape does not fit.

    Examples
    --------
    >>> import cvxjko as jko
    >>> square = jko.Domain.box(0, 0, 1, 1)
    >>> jko.check_derivatives([(0, 0), (1, 0)], [0, 0.25], square, jacobian=[[1, -1], [-1, 1]])
    DerivativeReport(failed)
      jacobian  differs, largest relative error 2: the sign is reversed
    """
    given = {"areas": areas, "jacobian": jacobian, "hessian": hessian}
    if all(array is None for array in given.values()):
        raise InputError("there is nothing to check: give areas, jacobian or hessian")
    points = distinct_points(points, check.instance(domain, "domain", Domain))
    saved = Saved(points, check.array(phi, "phi", (len(points),)), bool(weights))
    return check_by_rows(saved, domain, given, tol, None, saved.is_weights)


def check_by_rows(
    saved: Saved,
    domain: Domain,
    given: dict[str, Any],
    tol: float,
    rows: Ints | None,
    in_weights: bool,
) -> DerivativeReport:
    """The same, for arrays that may follow the `rows` of a points file."""
    cells, tol = laguerre_cells(saved.points, saved.phi, domain), check.positive(tol, "tol")
    checks = {}
    for name, array in given.items():
        if array is not None:
            theirs, from_one = user_entries(array, name, _ORDERS[name], len(cells), rows)
            reference = _Reference(cells, saved, theirs, tol, in_weights)
            checks[name] = reference.judge(theirs, from_one)
    return DerivativeReport(**checks)


class _Reference:
    """Our areas (order 1), Jacobian (2) or Hessian (3), at the user's φ and in their variable."""

    def __init__(
        self, cells: Cells, saved: Saved, theirs: Entries, tol: float, in_weights: bool
    ) -> None:
        self.cells, self.saved, self.tol, self.in_weights = cells, saved, tol, in_weights
        self.order, self.rounding = theirs.indices.shape[1], Rounding.of(theirs.values)
        self.unit = (-0.5 if in_weights else 1) ** (self.order - 1)
        self.ours = self._derivative(self.order).times(self.unit)

    def _derivative(self, order: int) -> Entries:
        cells = self.cells
        ours = cells.areas if order == 1 else cells.jacobian() if order == 2 else cells.hessian()
        return as_entries(ours, "ours", order, len(cells))[0]

    @cached_property
    def blur(self) -> Floats:
        """For each cell, how far the rounding of the saved φ may have moved its entries."""
        if self.order == 3 or not self.saved.rounding:
            return np.zeros(len(self.cells))
        slopes = self._derivative(self.order + 1)
        moves = np.abs(self.unit * slopes.values) * self.saved.margins[slopes.indices[:, -1]]
        return 1.1 * np.bincount(slopes.indices[:, 0], moves, len(self.cells))

    @cached_property
    def junctions(self) -> Junctions:
        blur = 1e-14 * np.abs(self.saved.phi).max() + 20 * self.saved.margins.max()
        return Junctions(diagram_of(self.cells), float(blur))

    def judge(self, theirs: Entries, from_one: bool) -> DerivativeCheck:
        indices, yours, ours, errors, excess = self._compare(theirs, self.ours)
        worst = np.argsort(-excess, kind="stable")[:5]
        worst = worst[excess[worst] > self.tol]
        slips = ["the indices start at 1, and not at 0"] if from_one else []
        if len(worst) and (slip := self._slip(theirs, indices[excess > self.tol, 0])):
            slips.append(slip)
        note = None
        if not len(worst) and errors.max(initial=0) > self.tol:
            note = f"that is within the rounding to {self.rounding or self.saved.rounding}"
        return DerivativeCheck(
            passed=not (from_one or len(worst)),
            error=float(errors.max(initial=0)),
            worst=tuple(
                (tuple(indices[k].tolist()), float(yours[k]), float(ours[k])) for k in worst
            ),
            slip="; ".join(slips) or None,
            note=note,
        )

    def _compare(
        self, theirs: Entries, wanted: Entries, hasty: bool = False
    ) -> tuple[Ints, Floats, Floats, Floats, Floats]:
        """Indices, both values, relative errors, and what rounding does not explain of those.

        If `hasty`, stop at the first sure error.
        """
        count, sites = len(self.cells), diagram_of(self.cells).sites
        indices, yours, ours = aligned(theirs, wanted, count)
        cell, scales = indices[:, 0].copy(), np.zeros(count)
        np.maximum.at(scales, cell, np.abs(ours))
        # The floor is for empty cells, and for strips, whose Hessian is zero but for rounding.
        natural = (
            sites.domain.area / count / (sites.radius * sites.walls.radius) ** (self.order - 1)
        )
        scales = np.maximum(scales, 1e-3 * natural * abs(self.unit))[cell]
        errors = (yours - ours) / scales
        allowed = (self.rounding.margins(yours) + self.blur[cell]) / scales
        if self.order == 3:
            for wrong in np.unique(cell[np.abs(errors) > self.tol + allowed]).tolist():
                own = slice(*np.searchsorted(cell, [wrong, wrong + 1]))
                if wrong in self.junctions.of:
                    errors[own] = self.junctions.unexplained(wrong, indices[own, 1:], errors[own])
                    allowed[own] = np.linalg.norm(allowed[own])  # a projection mixes the entries
                if hasty and (np.abs(errors[own]) > self.tol + allowed[own]).any():
                    break
        return indices, yours, ours, np.abs(errors), np.abs(errors) - allowed

    def _slip(self, theirs: Entries, wrong_cells: Ints) -> str | None:
        for shape_slip, shape in self._shapes():
            for factor, factor_slip in self._factors(theirs, shape):
                if not (slip := "; ".join(filter(None, (shape_slip, factor_slip)))):
                    continue
                if self._compare(theirs, shape.times(factor), True)[4].max(initial=0) <= self.tol:
                    return slip
        _, yours, ours = aligned(theirs, self.ours, len(self.cells))
        if (digits := few_digits(yours, ours)) is not None:
            return f"the numbers are right, but rounded to {digits}: save them with more"
        diagram = diagram_of(self.cells)
        inner = diagram.volumes > 0
        inner[diagram.facets.owner[diagram.facets.label >= len(self.cells)]] = False
        if inner.any() and not inner[wrong_cells].any():
            if any(self.cells.domain.periodic):
                return (
                    "only cells at the box's faces are wrong: does it wrap round as this one does?"
                )
            return "only cells at the walls are wrong: are they clipped to this domain?"
        if (
            self.order == 1
            and not inner.any()
            and theirs.values.sum() > 1.001 * diagram.volumes.sum()
        ):
            return "they add up to more than the domain: are the cells clipped to it?"
        return None

    def _factors(self, theirs: Entries, shape: Entries) -> Iterator[tuple[float, str]]:
        yield 1, ""
        yield -1, "the sign is reversed"
        if self.order > 1:
            factor = 1 / self.unit if self.in_weights else (-0.5) ** (self.order - 1)
            yield factor, f"{_IN_PHI if self.in_weights else _IN_WEIGHTS} (a factor of {factor:g})"
        for factor in (2, 0.5, -2, -0.5, 4):
            yield factor, f"it is off by a factor of {factor:g}"
        yield 1 / self.cells.domain.area, "the areas are normalized, to add up to 1"
        _, yours, ours = aligned(theirs, shape, len(self.cells))
        if (large := np.abs(ours) > 0.1 * np.abs(ours).max(initial=0)).sum() > 1:
            factor = float(np.median(yours[large] / ours[large]))
            if factor:
                yield factor, f"it is off by a factor of {factor:.6g}"

    def _shapes(self) -> Iterator[tuple[str, Entries]]:
        """What the array would be, up to a factor, after each usual mistake."""
        ours, points = self.ours, self.cells.points
        yield "", ours
        if self.order == 1:
            for slip, phi in misreadings(points, self.saved.values):
                areas = laguerre_cells(points, phi, self.cells.domain).areas
                yield f"they fit if {slip}", as_entries(areas, "areas", 1, len(areas))[0]
            return
        cell, before, last = ours.indices[:, [0, -2, -1]].T
        diagonal = before == last
        yield "the diagonal is missing", ours.where(~diagonal)
        yield "the diagonal has the wrong sign", ours.times(np.where(diagonal, -1, 1))
        for kept in (before <= last, before >= last):
            yield "only one triangle of the symmetric matrix is filled", ours.where(kept)
        if self.order == 3:
            own = (before == cell) | (last == cell)
            yield "the derivatives in a cell's own φ are missing", ours.where(~own)
            yield "the diagonal is missing", ours.where(~(own & diagonal))
        lengths = norm(points[ours.indices[:, 1:]] - points[cell, None]).prod(axis=1)
        bare = _balanced(ours.times(lengths))
        yield "the division by |p − q| is missing", bare
        if self.order == 2:
            yield "the division by |p − q| and the diagonal are missing", ours.times(lengths)


def _balanced(entries: Entries) -> Entries:
    """Add the derivatives in each cell's own φ, which make a constant in φ change nothing."""
    for axis in range(1, entries.indices.shape[1]):
        own = entries.indices.copy()
        own[:, axis] = own[:, 0]
        entries = Entries(np.r_[entries.indices, own], np.r_[entries.values, -entries.values])
    return entries
