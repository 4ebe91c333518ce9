"""What a potential or an interaction becomes in a step: a function of the positions."""

from __future__ import annotations

from typing import Any

from cvxjko._validate import Floats


class ParticleCost:
    """A function of local (N, 2) positions G and their masses. Its methods leave `weight` out.

    A smooth cost gives derivatives. A cost enters a cvxpy program through `expression`, or else
    through its second-order Taylor model.
    """

    smooth = True
    conic = True  # whether its form in a program is exact
    pairwise = False  # whether it is an interaction
    convexity = 0.0  # its Hessian is at least this, per unit mass

    def __init__(self, term: Any) -> None:
        self.term = term
        self.weight: float = term.weight

    def value(self, positions: Floats, masses: Floats) -> float:
        raise NotImplementedError

    def gradient(self, positions: Floats, masses: Floats) -> Floats:
        raise NotImplementedError

    def hessian(self, positions: Floats, masses: Floats) -> tuple[Floats, Floats | None]:
        """(N, 2, 2) diagonal blocks B and a (2N, k) factor U, for the Hessian B − U Uᵀ."""
        raise NotImplementedError

    def expression(self, positions: Any, masses: Floats) -> Any:
        """The cost as a convex scalar of a cvxpy expression, or None to use its Taylor model."""
        return None

    def check(self, samples: Floats, count: int) -> None:
        """Refuse a term that is unfit for `count` particles in the region of `samples`."""

    def __repr__(self) -> str:
        return repr(self.term)
