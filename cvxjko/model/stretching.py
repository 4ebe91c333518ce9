"""What it costs to stretch a pixel.

Central differences do not see a φ that alternates from pixel to pixel. Next to a vacuum nothing
else holds that mode, and a flow on a grid would grow stripes however short its steps. A pixel's
mass is spread out, though, so moving its edges apart is transport even when its middle stays. The
term is μ (δwidth² + δheight²) / (8τ), of order h²: with it, each edge pays for its own move.
"""

from __future__ import annotations

import numpy as np
from scipy import sparse

from cvxjko._validate import Floats
from cvxjko.geometry.numerics.matrices import Gram, scale_rows
from cvxjko.model.rules import Links


class StretchCost:
    """A convex quadratic in φ: how far each edge moves, beyond the move of its cell."""

    def __init__(self, links: Links, rest: Floats, masses: Floats, tau: float) -> None:
        """`links` are the stencil's, and `rest` is the φ at which nothing is stretched."""
        self._edges, self._rest = links.planes, links.planes.supports(rest)
        owner = self._edges.owner
        self._relative = (
            sparse.eye_array(len(owner), format="csr") - self._edges.normal_matrix @ links.mixing
        )
        shares = 2 / np.bincount(owner)[owner]
        self.hessian = Gram(self._relative @ self._edges.basis_matrix, masses[owner] * shares / tau)

    def _moves(self, phi: Floats) -> Floats:
        return self._relative @ (self._edges.supports(phi) - self._rest)

    def value(self, phi: Floats) -> float:
        return float(self.hessian.weights @ self._moves(phi) ** 2) / 2

    def gradient(self, phi: Floats) -> Floats:
        """Along `Sites.basis`."""
        return (self.hessian.weights * self._moves(phi)) @ self.hessian.factor

    def as_squares(self) -> tuple[sparse.csr_array, Floats]:
        """K and k, for the value ‖K φ + k‖²."""
        roots = np.sqrt(self.hessian.weights / 2)
        offset = self._moves(np.zeros(self._edges.sites.count))
        return scale_rows(self._relative @ self._edges.phi_matrix, roots), roots * offset

    def added_to(self, other: Gram) -> Gram:
        return other.plus(*self.hessian)


class NoStretchCost(StretchCost):
    """Points have no extent to stretch."""

    def __init__(self) -> None:
        pass

    def value(self, phi: Floats) -> float:
        return 0.0

    def gradient(self, phi: Floats) -> Floats:
        return np.zeros(len(phi) - 1)

    def added_to(self, other: Gram) -> Gram:
        return other
