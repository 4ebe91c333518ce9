"""The three rules for G, each as linear links between G and φ."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from cvxjko._validate import Floats, Ints
from cvxjko.geometry.diagram import Diagram
from cvxjko.geometry.numerics.plane import norm
from cvxjko.geometry.sites import HalfPlanes
from cvxjko.geometry.steiner import Hinges, steiner_hinges, steiner_matrix


@dataclass(frozen=True, eq=False)
class Links:
    """The constraints A G ≤ B φ + b, made of the half-planes `planes`.

    With a `mixing` matrix they are instead the equations G = mixing @ (the planes' supports).
    """

    planes: HalfPlanes
    mixing: sparse.csr_array | None = None

    @property
    def are_equations(self) -> bool:
        return self.mixing is not None

    @cached_property
    def position_matrix(self) -> sparse.csr_array:
        """A, on the flattened positions."""
        if self.mixing is None:
            return self.planes.normal_matrix
        return sparse.eye_array(self.mixing.shape[0], format="csr")

    @cached_property
    def phi_matrix(self) -> sparse.csr_array:
        """B, along `Sites.basis`."""
        supports = self.planes.basis_matrix
        return supports if self.mixing is None else self.mixing @ supports

    def right_side(self, phi: Floats) -> Floats:
        """B φ + b."""
        supports = self.planes.supports(phi)
        return supports if self.mixing is None else self.mixing @ supports

    def slacks(self, phi: Floats, positions: Floats) -> Floats:
        return self.right_side(phi) - self.position_matrix @ positions.ravel()


class Rule:
    """How G is tied to φ. `reference` is a set of cells with none empty: Voronoi, if possible."""

    convex = True
    leaves_choice = False  # whether φ still leaves G to be chosen

    def __init__(self, reference: Diagram) -> None:
        pass

    def links(self, diagram: Diagram, pairs: Ints | None = None) -> Links:
        """The links near these cells. `pairs` are keys of further half-planes worth including."""
        raise NotImplementedError

    def place(self, diagram: Diagram, wish: Floats) -> Floats:
        """The G that the rule allows, nearest to `wish`."""
        return self.links(diagram).right_side(diagram.phi).reshape(-1, 2)

    def hinges(self, diagram: Diagram, forces: Floats, probes: Sequence[Diagram]) -> Hinges:
        """What ⟨forces, G⟩ gains where the links stop holding: nothing, in a convex rule."""
        return Hinges(np.empty(0), np.empty(0), sparse.csr_array((0, diagram.sites.count - 1)))


class FreeRule(Rule):
    """G_p is any point of its cell."""

    leaves_choice = True

    def links(self, diagram: Diagram, pairs: Ints | None = None) -> Links:
        keys = diagram.edges.keys if pairs is None else np.r_[diagram.edges.keys, pairs]
        return Links(diagram.sites.from_keys(distinct(keys)))

    def place(self, diagram: Diagram, wish: Floats) -> Floats:
        return diagram.project(wish)


class StencilRule(Rule):
    """G_p is Steiner's formula on the edges that the cell has in the reference: affine in φ."""

    def __init__(self, reference: Diagram) -> None:
        edges = reference.edges.take(stencil_edges(reference))
        self._links = Links(edges, steiner_matrix(edges))

    def links(self, diagram: Diagram, pairs: Ints | None = None) -> Links:
        return self._links


class SteinerRule(Rule):
    """G_p is the Steiner point of its cell: continuous, piecewise linear in φ, and not convex."""

    convex = False

    def links(self, diagram: Diagram, pairs: Ints | None = None) -> Links:
        return Links(diagram.edges, steiner_matrix(diagram.edges))

    def place(self, diagram: Diagram, wish: Floats) -> Floats:
        return diagram.steiner_points

    def hinges(self, diagram: Diagram, forces: Floats, probes: Sequence[Diagram]) -> Hinges:
        return steiner_hinges(diagram, forces, probes)


def stencil_edges(reference: Diagram) -> Ints:
    """Without its edges of length zero, the stencil of a grid is central differences."""
    size, sites = np.sqrt(reference.areas)[reference.owner], reference.sites
    rounding = 1e-14 * (np.abs(sites.points).max() + sites.radius * sites.walls.radius / size)
    kept = norm(reference.side) > np.minimum(1e-6 * size + rounding, 1e-3 * size)
    turn = np.arctan2(*reference.turns)
    return np.flatnonzero(kept | (turn + turn[reference.preceding] > 0.9 * np.pi))  # a sliver's end


def distinct(keys: Ints) -> Ints:
    """np.unique, but quick on keys that are nearly sorted."""
    keys = np.sort(keys)
    return keys[np.diff(keys, prepend=-1) > 0]


RULES: dict[str, type[Rule]] = {"free": FreeRule, "stencil": StencilRule, "steiner": SteinerRule}
