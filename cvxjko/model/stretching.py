"""What it costs to move a cell's facets while its G stays.

The stencil does not see a φ that alternates from point to point. Where there is no pressure nothing
else holds that mode, and a flow would grow stripes or chequers however short its steps. A cell's
mass is spread out, though, so moving its facets is transport even when its middle stays.
"""

from __future__ import annotations

import numpy as np
from scipy import sparse

from cvxjko._validate import Floats
from cvxjko.geometry.numerics.matrices import Gram, scale_rows
from cvxjko.geometry.sites import HalfSpaces, Sites
from cvxjko.model.energies.base import InternalEnergy
from cvxjko.model.energies.internal import Entropy
from cvxjko.model.rules import Coupling


def of_pixels(coupling: Coupling, rates: Floats) -> Gram:
    """Each facet's move beyond its own cell's: μ (δwidth² + δheight²) / (8τ), of order h².

    Like `of_facets`, it is a form in the moves of the stencil's facets, for `rates` μ/τ.
    """
    facets = coupling.half_spaces
    relative = sparse.eye_array(len(facets), format="csr") - facets.normal_matrix @ coupling.stencil
    return Gram(relative, rates[facets.owner] * 2 / np.bincount(facets.owner)[facets.owner])


def of_facets(coupling: Coupling, rates: Floats) -> Gram:
    """Each facet's move beyond the mean of its two cells'. A smooth flow pays only order h⁴."""
    facets = coupling.half_spaces
    inner = np.flatnonzero(facets.owner < facets.other)
    p, q, normals = facets.owner[inner], facets.other[inner], facets.normal[inner]
    d = facets.sites.dimension
    columns = d * np.c_[p, q][:, :, None] + np.arange(d)
    entries = np.tile(normals / 2, 2).ravel(), columns.ravel(), 2 * d * np.arange(len(inner) + 1)
    means = sparse.csr_array(entries, (len(inner), d * facets.sites.count)) @ coupling.stencil
    relative = sparse.eye_array(len(facets), format="csr")[inner] - means
    return Gram(relative, rates[p] * rates[q] / (rates[p] + rates[q]))


def trace_of_entropy(sites: Sites, rate: float) -> list[InternalEnergy]:
    """With no internal energy at all, the best cells are often points or lines, which no solver
    reaches. At the `rate` smoothing/τ, this entropy prevents that. It diffuses by 1 % of a spacing.
    """
    if not rate or sites.count == 1:
        return []
    spacing = np.median(sites.tree.query(sites.centered, k=[min(3, sites.count)])[0])
    return [Entropy(2e-3 * rate * spacing**2)]


class StretchCost:
    """Half of a `form` in the moves of `facets` from the φ of `rest`: a convex quadratic in φ."""

    def __init__(self, facets: HalfSpaces, rest: Floats, form: Gram) -> None:
        self._edges, self._rest, self._relative = facets, facets.supports(rest), form.factor
        self.hessian = Gram(form.factor @ facets.basis_matrix, form.weights)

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
