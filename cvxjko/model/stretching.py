"""What it costs to move a cell's edges while its G stays.

The stencil does not see a φ that alternates from point to point. Where there is no pressure nothing
else holds that mode, and a flow would grow stripes or chequers however short its steps. A cell's
mass is spread out, though, so moving its edges is transport even when its middle stays.
"""

from __future__ import annotations

import numpy as np
from scipy import sparse

from cvxjko._validate import Floats
from cvxjko.geometry.numerics.matrices import Gram, scale_rows
from cvxjko.geometry.sites import HalfPlanes, Sites
from cvxjko.model.energies.base import InternalEnergy
from cvxjko.model.energies.internal import Entropy
from cvxjko.model.rules import Links


def of_pixels(links: Links, rates: Floats) -> Gram:
    """Each edge's move beyond its own cell's: μ (δwidth² + δheight²) / (8τ), of order h².

    Like `of_edges`, it is a form in the moves of the stencil's edges, for `rates` μ/τ.
    """
    edges = links.planes
    relative = sparse.eye_array(len(edges), format="csr") - edges.normal_matrix @ links.mixing
    return Gram(relative, rates[edges.owner] * 2 / np.bincount(edges.owner)[edges.owner])


def of_edges(links: Links, rates: Floats) -> Gram:
    """Each edge's move beyond the mean of its two cells'. A smooth flow pays only order h⁴."""
    edges = links.planes
    inner = np.flatnonzero(edges.owner < edges.other)
    p, q, normals = edges.owner[inner], edges.other[inner], edges.normal[inner]
    columns = 2 * np.c_[p, p, q, q] + (0, 1, 0, 1)
    entries = np.tile(normals / 2, 2).ravel(), columns.ravel(), 4 * np.arange(len(inner) + 1)
    means = sparse.csr_array(entries, (len(inner), 2 * edges.sites.count)) @ links.mixing
    relative = sparse.eye_array(len(edges), format="csr")[inner] - means
    return Gram(relative, rates[p] * rates[q] / (rates[p] + rates[q]))


def trace_of_entropy(sites: Sites, rate: float) -> list[InternalEnergy]:
    """With no internal energy at all, the best cells are often points or lines, which no solver
    reaches. This keeps them open, at the `rate` smoothing/τ: it diffuses by 1 % of a spacing.
    """
    if not rate or sites.count == 1:
        return []
    spacing = np.median(sites.tree.query(sites.centered, k=[min(3, sites.count)])[0])
    return [Entropy(2e-3 * rate * spacing**2)]


class StretchCost:
    """Half of a `form` in the moves of `edges` from the φ of `rest`: a convex quadratic in φ."""

    def __init__(self, edges: HalfPlanes, rest: Floats, form: Gram) -> None:
        self._edges, self._rest, self._relative = edges, edges.supports(rest), form.factor
        self.hessian = Gram(form.factor @ edges.basis_matrix, form.weights)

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
        return Gram(other.factor, other.weights, self.hessian)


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
