"""The three rules that select G in each cell, as linear constraints that couple G to φ."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from cvxjko._validate import Floats, Ints
from cvxjko.geometry.convex import as_convex
from cvxjko.geometry.diagram import Diagram, Hinges
from cvxjko.geometry.numerics.arrays import distinct
from cvxjko.geometry.polygons.diagram import as_polygons
from cvxjko.geometry.sites import HalfSpaces


@dataclass(frozen=True, eq=False)
class Coupling:
    """The constraints A G ≤ B φ + b, which hold each G in some `half_spaces` of its cell.

    With a `stencil` matrix they are instead the equations G = stencil @ (the support numbers).
    """

    half_spaces: HalfSpaces
    stencil: sparse.csr_array | None = None

    @property
    def is_equality(self) -> bool:
        return self.stencil is not None

    def from_supports(self, supports: Any) -> Any:
        """The right sides, from support numbers; or their derivative, from that of those."""
        return supports if self.stencil is None else self.stencil @ supports

    @cached_property
    def position_matrix(self) -> sparse.csr_array:
        """A, on the flattened positions."""
        if self.stencil is None:
            return self.half_spaces.normal_matrix
        return sparse.eye_array(self.stencil.shape[0], format="csr")

    @cached_property
    def phi_matrix(self) -> sparse.csr_array:
        """B, along `Sites.basis`."""
        return self.from_supports(self.half_spaces.basis_matrix)

    def right_side(self, phi: Floats) -> Floats:
        """B φ + b."""
        return self.from_supports(self.half_spaces.supports(phi))

    def slacks(self, phi: Floats, positions: Floats) -> Floats:
        return self.right_side(phi) - self.position_matrix @ positions.ravel()


class Rule:
    """How G is tied to φ. `reference` is a set of cells with none empty: Voronoi, if possible."""

    convex = True
    leaves_choice = False  # whether φ still leaves G to be chosen

    def __init__(self, reference: Diagram) -> None:
        pass

    def coupling(self, diagram: Diagram, pairs: Ints | None = None) -> Coupling:
        """The constraints near these cells. `pairs` are keys of further half-spaces to include."""
        raise NotImplementedError

    def place(self, diagram: Diagram, target: Floats) -> Floats:
        """The G that the rule allows, nearest to `target`."""
        return self.coupling(diagram).right_side(diagram.phi).reshape(target.shape)

    def hinges(self, diagram: Diagram, forces: Floats, probes: Sequence[Diagram]) -> Hinges:
        """What ⟨forces, G⟩ gains where the coupling stops holding: nothing, in a convex rule."""
        return Hinges(np.empty(0), np.empty(0), sparse.csr_array((0, diagram.sites.count - 1)))


class FreeRule(Rule):
    """G_p is any point of its cell."""

    leaves_choice = True

    def coupling(self, diagram: Diagram, pairs: Ints | None = None) -> Coupling:
        keys = diagram.facets.keys if pairs is None else np.r_[diagram.facets.keys, pairs]
        return Coupling(diagram.sites.from_keys(distinct(keys)))

    def place(self, diagram: Diagram, target: Floats) -> Floats:
        return as_convex(diagram).project(target)


class StencilRule(Rule):
    """G_p is the middle of its cell, linearized at the reference: affine in φ."""

    def __init__(self, reference: Diagram, centroids: bool = False) -> None:
        stencil = reference.centroid_stencil() if centroids else reference.stencil()
        self._coupling = Coupling(*stencil)

    def coupling(self, diagram: Diagram, pairs: Ints | None = None) -> Coupling:
        return self._coupling


class SteinerRule(Rule):
    """G_p is the Steiner point of its cell: continuous, piecewise linear in φ, and not convex."""

    convex = False

    def coupling(self, diagram: Diagram, pairs: Ints | None = None) -> Coupling:
        return Coupling(diagram.facets, as_polygons(diagram).steiner_coupling())

    def place(self, diagram: Diagram, target: Floats) -> Floats:
        return as_polygons(diagram).steiner_points

    def hinges(self, diagram: Diagram, forces: Floats, probes: Sequence[Diagram]) -> Hinges:
        return as_polygons(diagram).steiner_hinges(forces, probes)


RULES: dict[str, type[Rule]] = {"free": FreeRule, "stencil": StencilRule, "steiner": SteinerRule}
