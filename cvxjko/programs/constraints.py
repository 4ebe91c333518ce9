"""The constraints that make cvxpy variables describe cells. Every program is written with these."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import cvxpy as cp
import numpy as np
from scipy import sparse

from cvxjko._validate import Floats, Ints
from cvxjko.geometry.convex import ConicDiagram
from cvxjko.geometry.diagram import Diagram
from cvxjko.geometry.numerics.arrays import distinct
from cvxjko.geometry.numerics.matrices import block_diagonal, scale_rows
from cvxjko.model.rules import Rule
from cvxjko.programs.cones import Range
from cvxjko.programs.driver import duals_of, set_dual

ROOT_LABELS = {1: "t <= length", 2: "t <= sqrt(area)", 3: "t <= volume^(1/3)"}


@dataclass(frozen=True, eq=False)
class Affine:
    """`offset` + `matrix` @ `variable`, in the shape of the offset."""

    variable: Any
    matrix: sparse.csr_array
    offset: Floats

    @property
    def value(self) -> Floats:
        return self.offset + (self.matrix @ self.variable.value).reshape(self.offset.shape)

    @cached_property
    def expression(self) -> Any:
        return self.offset + cp.reshape(self.matrix @ self.variable, self.offset.shape, order="C")


@dataclass(frozen=True, eq=False)
class Unknowns:
    """Local φ and G as functions of cvxpy variables, and the `rule` that couples them.

    The root t of each cell's volume is `root_units` times the variable `roots`. A modeller's
    variables are φ, G and t themselves, and a solver's are scaled changes from a base point.
    """

    rule: Rule
    phi: Affine
    positions: Affine
    roots: cp.Variable
    root_units: Floats

    @cached_property
    def nonnegative(self) -> cp.Constraint:
        return (self.roots >= 0).set_label("t is not negative")


class CellConstraints:
    """G is coupled to φ, and with `cones`, t is at most the root of its cell's volume.

    They hold the facets of the `reference` and further `pairs`, so they relax the constraints of
    all N² pairs. Each row is scaled by its cell in the reference, which must have no empty cell.
    No cell counts as wider than `widest` in that. `for_print` writes the cones in a form that
    prints well. `in_cells` are the points that the constraints hold in their cells, if any.
    """

    def __init__(
        self,
        unknowns: Unknowns,
        reference: Diagram,
        pairs: Ints,
        *,
        cones: bool,
        widest: float = math.inf,
        for_print: bool = False,
    ) -> None:
        self.widest = widest
        self.unknowns, self.reference, self.has_cones = unknowns, reference, cones
        self.pairs = distinct(np.r_[reference.facets.keys, pairs])
        self.coupling = unknowns.rule.coupling(reference, self.pairs)
        moves = self.coupling.position_matrix @ block_diagonal(reference.frames(least=1e-2))
        self.row_scales = 1 / np.minimum(np.sqrt((moves * moves).sum(axis=1)), widest)
        self.coupled = self._coupling_constraint()
        self.listed = [self.coupled]
        self.in_cells = unknowns.positions if unknowns.rule.leaves_choice else None
        self._cones: list[tuple[Ints, Any, cp.Constraint]] = []  # cells, their tops, their cone
        if cones:
            self.listed += self._cone_constraints(for_print)

    @property
    def has_all_pairs(self) -> bool:
        sites = self.reference.sites
        return len(self.pairs) == sites.count * (sites.labels - 1)

    def _in_phi(self, matrix: sparse.csr_array, offset: Floats, scales: Floats, name: str) -> Any:
        """scales × (matrix @ the variable of φ + offset), which prints as `NAME @ phi + name`."""
        linear = cp.Constant(scale_rows(matrix, scales), name.upper()) @ self.unknowns.phi.variable
        return linear + cp.Constant(scales * offset, name)

    def _coupling_constraint(self) -> cp.Constraint:
        coupling, phi, positions = self.coupling, self.unknowns.phi, self.unknowns.positions
        moves = scale_rows(coupling.position_matrix @ positions.matrix, self.row_scales)
        left = cp.Constant(moves, "A") @ positions.variable
        slopes = coupling.from_supports(coupling.half_spaces.phi_matrix @ phi.matrix)
        slacks = coupling.slacks(phi.offset, positions.offset)
        right = self._in_phi(slopes, slacks, self.row_scales, "b")
        if coupling.is_equality:
            return (left == right).set_label("G is the stencil of phi")
        return (left <= right).set_label("G is in its cell")

    def _cone_constraints(self, for_print: bool) -> list[cp.Constraint]:
        """Cells with equally many sides share one cvxpy constraint."""
        unknowns, reference = self.unknowns, self.reference
        half_spaces = reference.sites.from_keys(self.pairs)
        assert isinstance(reference, ConicDiagram)
        side, slack, scales, top, body = reference.volume_cones(half_spaces)
        shift = half_spaces.supports(unknowns.phi.offset) - half_spaces.supports(reference.phi)
        slopes = half_spaces.phi_matrix @ unknowns.phi.matrix
        supports = self._in_phi(slopes, shift + slack / scales, scales, "s")
        self.sigma = cp.Variable(top.matrix.shape[1], name="sigma")
        # It is the cell's support function less the reference's, and both cells lie in one box.
        self._sigma_reach = np.zeros(self.sigma.size)
        widths = np.abs(half_spaces.normal) @ np.ptp(reference.sites.walls.corners, axis=0)
        np.maximum.at(self._sigma_reach, side, scales * widths)
        sides = cp.Constant(sparse.eye_array(self.sigma.size, format="csr")[side], "E")
        listed = [(sides @ self.sigma <= supports).set_label("sides of the cells")]

        stretches = sparse.diags_array(unknowns.root_units / reference.roots).tocsr()
        sizes = np.bincount(body.owner, minlength=reference.sites.count)
        firsts = np.cumsum(sizes) - sizes
        for size in np.unique(sizes).tolist():
            cells = np.flatnonzero(sizes == size)
            roots = cp.Constant(stretches[cells], "T") @ unknowns.roots
            tops = cp.Constant(top.matrix[cells], "L") @ self.sigma
            tops += cp.Constant(top.offset[cells], "l")
            cone = roots <= tops  # as for an interval or a triangle, whose root is linear
            if size:
                chosen = (firsts[cells] + np.arange(size)[:, None]).ravel()
                spread, rest = (
                    cp.Constant(body.matrix[chosen], "R") @ self.sigma,
                    body.offset[chosen],
                )
                parts = [roots, spread + cp.Constant(rest, "r") if rest.any() else spread]
                columns = cp.reshape(cp.hstack(parts), (len(cells), size + 1), order="F")
                # cvxpy prints no label on a cone, but a norm costs the solver a variable more.
                cone = (
                    cp.norm(columns, 2, axis=1) <= tops
                    if for_print
                    else cp.SOC(tops, columns, axis=1)
                )
            # Moving or scaling a cell takes no row of its body.
            count = size + reference.sites.dimension + 1
            listed.append(
                cone.set_label(f"{ROOT_LABELS[reference.sites.dimension]}, {count} sides")
            )
            self._cones.append((cells, tops, cone))
        return listed

    def ranges(self) -> list[Range]:
        """Those of the variables that these constraints bring along."""
        return [(self.sigma, -self._sigma_reach, self._sigma_reach)] if self.has_cones else []

    @property
    def has_multipliers(self) -> bool:
        """False before a solve, and after one with integer variables."""
        return self.coupled.dual_value is not None

    def multipliers(self) -> Floats:
        """Those of the coupling's own rows, in the units of the objective that was solved."""
        return self.row_scales * self.coupled.dual_value

    def pair_multipliers(self, count: int) -> sparse.csr_array:
        """Under the free rule, those of φ_q ≥ φ_p + ⟨q − p, G_p⟩ among the first `count` points."""
        planes = self.coupling.half_spaces
        return pair_matrix(self.multipliers() * planes.rate, planes.owner, planes.other, count)

    def pressures(self) -> Floats:
        """What the solved problem's value would gain from a unit of volume more in each cell."""
        pressures, d = np.zeros(self.reference.sites.count), self.reference.sites.dimension
        for cells, tops, cone in self._cones:
            multipliers = np.maximum(np.ravel(duals_of(cone)[0]), 0)
            pressures[cells] = multipliers / (d * np.maximum(tops.value, 1e-12) ** (d - 1))
        return pressures / self.reference.volumes

    def take_duals(self, solved: Any) -> None:
        """After other constraints were solved in place of these, carry over the duals that can be.

        Those of the coupling always can. Those of the cones can if they are the same cones.
        """
        is_same = isinstance(solved, CellConstraints) and solved.reference is self.reference
        is_same = is_same and solved.has_all_pairs and solved.has_cones
        for index, constraint in enumerate(self.listed):
            set_dual(constraint, solved.listed[index].dual_value if is_same else None)
        self.sigma.value = solved.sigma.value if is_same else None
        is_numbered_alike = (
            isinstance(solved, CellConstraints)
            or solved.phi.offset.size == self.reference.sites.count
        )
        if solved.has_multipliers and is_numbered_alike:  # slopes alone leave out any light points
            multipliers = solved.multipliers()
            if not self.coupling.is_equality:
                rows = np.searchsorted(self.pairs, solved.pairs)
                multipliers = np.bincount(rows, multipliers, len(self.pairs))
            set_dual(self.coupled, multipliers / self.row_scales)


def pair_matrix(multipliers: Floats, owner: Ints, other: Ints, count: int) -> sparse.csr_array:
    """A wall, or a point's own image, has the owner as its `other`, and is left out."""
    kept = (owner != other) & (np.maximum(owner, other) < count) & (multipliers > 0)
    return sparse.csr_array((multipliers[kept], (owner[kept], other[kept])), (count, count))
