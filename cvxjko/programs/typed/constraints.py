"""The constraints that make plain variables φ, G and t describe cells."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import cvxpy as cp
import numpy as np
from scipy import sparse

from cvxjko._validate import Floats, Ints
from cvxjko.geometry.diagram import Diagram
from cvxjko.geometry.numerics.matrices import scale_rows
from cvxjko.geometry.numerics.plane import rows
from cvxjko.geometry.sites import HalfPlanes
from cvxjko.model.rules import Rule, distinct
from cvxjko.programs.cones import AreaCones


@dataclass(frozen=True, eq=False)
class Unknowns:
    """φ, G and t in the user's coordinates, the `rule` that ties G to φ, and open `cells`."""

    cells: Diagram
    rule: Rule
    phi: cp.Variable
    gradient: cp.Variable
    roots: cp.Variable

    @cached_property
    def positive(self) -> cp.Constraint:
        return (self.roots >= 0).set_label("t is not negative")

    def supports(self, planes: HalfPlanes) -> tuple[sparse.csr_array, Floats]:
        """The matrix and the offset that make local support numbers of the user's φ."""
        shift = planes.normal @ self.cells.sites.walls.origin
        return planes.phi_matrix, np.where(planes.rate > 0, -shift, planes.constant)

    def affine(self, matrix: sparse.csr_array, offset: Floats, scales: Floats, name: str) -> Any:
        """scales × (matrix @ φ + offset), which prints as `NAME @ phi + name`."""
        linear = cp.Constant(scale_rows(matrix, scales), name.upper()) @ self.phi
        return linear + cp.Constant(scales * offset, name)


class CellConstraints:
    """The constraints of some `pairs`, with each row scaled by its cell in the `reference`.

    Without `cones` they say nothing of t.
    """

    def __init__(
        self, unknowns: Unknowns, reference: Diagram, pairs: Ints, cones: bool, shown: bool = False
    ) -> None:
        self.unknowns, self.reference = unknowns, reference
        self.pairs = distinct(np.r_[reference.edges.keys, pairs])
        self._links = unknowns.rule.links(reference, self.pairs)
        self.linked = self._link_constraint()
        self.listed, self.cones = [self.linked], None
        if cones:
            planes = reference.sites.from_keys(self.pairs)
            self.cones = AreaCones(reference, planes)
            matrix, offset = unknowns.supports(planes)
            rest = offset - planes.supports(reference.phi) + self.cones.slack / self.cones.scales
            supports = unknowns.affine(matrix, rest, self.cones.scales, "s")
            units = np.sqrt(reference.areas)
            areas = self.cones.constraints(supports, unknowns.roots, units, shown)
            self.listed += [*areas, unknowns.positive]

    def _link_constraint(self) -> cp.Constraint:
        links, reference, unknowns = self._links, self.reference, self.unknowns
        matrix, offset = unknowns.supports(links.planes)
        if links.mixing is None:
            frames = rows(reference.frames(least=1e-2), links.planes.owner)
            sizes = np.linalg.norm(np.einsum("eij,ej->ei", frames, links.planes.normal), axis=1)
        else:
            matrix, offset = links.mixing @ matrix, links.mixing @ offset
            sizes = np.repeat(np.sqrt(unknowns.cells.areas), 2)
        self._scales = 1 / sizes
        origins = np.tile(reference.sites.walls.origin, reference.sites.count)
        right = unknowns.affine(matrix, offset + links.position_matrix @ origins, self._scales, "b")
        positions = cp.Constant(scale_rows(links.position_matrix, self._scales), "A")
        left = positions @ cp.vec(unknowns.gradient, order="C")
        if links.are_equations:
            return (left == right).set_label("G is the stencil of phi")
        return (left <= right).set_label("G is in its cell")

    def bounded_edges(self) -> list[cp.Constraint]:
        """No edge is beyond twice the domain's radius. That never binds at an answer, but with
        it, only what is unbounded for all pairs is unbounded for these.
        """
        edges, unknowns = self.reference.edges, self.unknowns
        scales = np.full(len(edges), 0.5 / self.reference.sites.walls.radius)
        supports = unknowns.affine(*unknowns.supports(edges), scales, "s")
        return [supports <= 1, supports >= -1]

    def take_duals(self, solved: CellConstraints) -> None:
        """Give these links the multipliers of fewer links that were solved in their place."""
        multipliers = solved.multipliers()
        if multipliers is not None and not self._links.are_equations:
            held, multipliers = multipliers, np.zeros(len(self.pairs))
            multipliers[np.searchsorted(self.pairs, solved.pairs)] = held
        self.linked.save_dual_value(None if multipliers is None else multipliers / self._scales)

    def multipliers(self) -> Floats | None:
        duals = self.linked.dual_value
        return None if duals is None else self._scales * duals
