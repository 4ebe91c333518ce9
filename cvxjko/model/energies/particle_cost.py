"""What a potential or an interaction becomes in a step: a function of the positions."""

from __future__ import annotations

import math
from typing import Any, Protocol

import numpy as np
from numpy.typing import ArrayLike

from cvxjko import _validate as check
from cvxjko._validate import Floats
from cvxjko.errors import InputError
from cvxjko.geometry.domain import AXES
from cvxjko.geometry.walls import Walls

_FEW = 24  # particles, on which a cost is tried


class ParticleCost:
    """A potential or an interaction in a step: a function of local (N, d) positions G and masses.

    Its methods leave `weight` out. A smooth cost gives `gradient` and `hessian`, which is enough
    for `scp` and `newton`. One that gives its `expression` also suits `conic` and `formulate`.
    """

    smooth = True
    is_separable_quadratic = False  # then its Taylor model is exact, and the smaller program
    pairwise = False  # whether it is an interaction
    convexity = 0.0  # its Hessian is at least this, per unit mass

    def __init__(self, term: Any) -> None:
        self.term = term
        self.weight: float = term.weight

    def value(self, positions: Floats, masses: Floats) -> float:
        raise NotImplementedError

    def gradient(self, positions: Floats, masses: Floats) -> Floats:
        """At a kink, the mean of the slopes there."""
        raise NotImplementedError

    def hessian(self, positions: Floats, masses: Floats) -> tuple[Floats, Floats | None]:
        """(N, d, d) diagonal blocks B and a (dN, k) factor U, for the Hessian B − U Uᵀ."""
        raise NotImplementedError

    def expression(self, positions: Any, masses: Floats) -> Any:
        """The cost as a convex scalar of a cvxpy expression."""
        raise NotImplementedError

    @property
    def has_conic_form(self) -> bool:
        """Whether `expression` can be called."""
        return type(self).expression is not ParticleCost.expression

    @property
    def needs_solver(self) -> bool:
        """Whether it is known only as an expression, which Newton's method cannot take."""
        return not (self.smooth or isinstance(self, ProximalCost))

    def check(self, samples: Floats, count: int) -> None:
        """Refuse a term that is unfit for `count` particles in the region of `samples`."""

    def require_periodic(self, walls: Walls) -> None:
        """In a step a particle may cross a periodic box's seam, so the cost must not see that."""
        positions, masses = walls.samples[:_FEW], np.linspace(1, 2, _FEW)
        for axis in np.flatnonzero(walls.periodic):
            moved = positions.copy()
            moved[:, axis] += walls.periods[axis] * np.resize([1, 0, -1], _FEW)
            size = walls.radius * np.abs(self.gradient(positions, masses)).sum()
            values = self.value(positions, masses), self.value(moved, masses)
            if not math.isclose(*values, rel_tol=1e-12, abs_tol=1e-9 * size):
                kind = "NonconvexInteraction" if self.pairwise else "NonconvexPotential"
                raise InputError(
                    f"{self} is not periodic in {AXES[axis]}, as this domain is; no convex "
                    f"function that varies along that axis can be. In a flow, use a periodic {kind}"
                )

    def __repr__(self) -> str:
        return repr(self.term)


class ProximalCost(ParticleCost):
    """A nonsmooth potential that Newton's method and the certificate take with no conic solver.

    Its subgradients are per unit mass, of shape (N, d).
    """

    smooth = False

    def proximal_subgradient(self, targets: Floats, reach: Floats) -> Floats:
        """The subgradient at each G that minimizes |G − target|²/2 + reach V(G)."""
        raise NotImplementedError

    def tangent(self, positions: Floats, subgradients: Floats) -> tuple[Floats, Floats]:
        """Slopes next to `subgradients`, and the heights at `positions` of planes that have those
        slopes and lie below V everywhere.
        """
        raise NotImplementedError

    def smoothed(self, positions: Floats, masses: Floats, dual: Floats, excess: float) -> Smoothing:
        """A smooth cost near `positions`, weight included, higher by at most `excess` a particle.

        `dual` is what the last smoothing's `dual_after` gave, and zero at first.
        """
        raise NotImplementedError


class Smoothing(Protocol):
    """A smoothed cost's `gradient` and the (N, d, d) `blocks` of its Hessian, at some positions."""

    gradient: Floats
    blocks: Floats

    def value(self, positions: Floats) -> float: ...

    def dual_after(self, moves: Floats) -> Floats: ...


def local_center(term: Any, origin: Floats) -> Floats:
    """The term's `center`, which must have the domain's dimension unless it is the origin."""
    return check.position(term.center, f"the center of {type(term).__name__}", len(origin)) - origin


def named(values: ArrayLike, name: str | None = None) -> Any:
    """A cvxpy constant that prints as its name; or with none, as the one number that fills it."""
    import cvxpy as cp

    values = np.asarray(values, dtype=float)
    if name is None and np.ptp(values) == 0:
        name = f"{values.flat[0]:g}"
    return cp.Constant(values, name)


def root_of(expression: Any, dimension: int) -> Any:
    """The d-th root, in cvxpy."""
    import cvxpy as cp

    if dimension == 1:
        return expression
    return cp.sqrt(expression) if dimension == 2 else cp.power(expression, 1 / 3)


def scaled_by(factor: float, expression: Any) -> Any:
    """The product, which prints no factor of 1."""
    return expression if factor == 1 else factor * expression


def second_moment(offsets: Any, masses: Floats) -> Any:
    """Σ μ_p |offsets_p|², in cvxpy."""
    import cvxpy as cp

    return named(masses, "mu") @ cp.sum(cp.square(offsets), axis=1)
