"""One round of the sequential convex program: the Monge-Ampère operator linearized inside F."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np
from scipy import sparse

from cvxjko._validate import Floats, Ints
from cvxjko.geometry.convex import as_convex
from cvxjko.geometry.diagram import Diagram, Hinges
from cvxjko.geometry.numerics.arrays import distinct
from cvxjko.geometry.numerics.matrices import scale_rows, stack_rows
from cvxjko.model.energies.particle_cost import root_of
from cvxjko.model.layout import LinearizedLayout
from cvxjko.model.objective import Candidate, Objective
from cvxjko.model.rules import FreeRule
from cvxjko.programs.constraints import Affine, CellConstraints, Unknowns
from cvxjko.programs.driver import quadratic
from cvxjko.programs.scaled import scaled_positions, scaled_unknowns, transport_expression

MODELS = ("barrier", "quadratic", "plain")
_CORE = 0.4  # of a cell's width


def default_model(objective: Objective) -> str:
    if not objective.volume_cost.has_conic_form:
        return "quadratic"
    return "plain" if isinstance(objective.layout, LinearizedLayout) else "barrier"


def _curvature(
    diagram: Diagram, scaling: sparse.csr_array, pressures: Floats, second_derivatives: Floats
) -> sparse.csr_array:
    """What tangents leave out. `scaling` maps a variable to the change of φ along `Sites.basis`."""
    return scaling.T @ diagram.root_curvature(pressures, second_derivatives).assembled @ scaling


class Tangents(NamedTuple):
    """The cuts t[cells] ≤ heights + slopes @ (φ's coordinates).

    The root of a volume is concave in φ, so a tangent is a valid cut wherever it was taken. `rates`
    are the derivatives of the volumes in their roots there.
    """

    cells: Ints
    heights: Floats
    slopes: sparse.csr_array
    rates: Floats

    @classmethod
    def at(cls, diagram: Diagram, cells: Ints) -> Tangents:
        rates = diagram.root_rates[cells]
        slopes = scale_rows(diagram.basis_jacobian[cells], 1 / rates)
        heights = diagram.roots[cells] - slopes @ (diagram.sites.coordinates @ diagram.phi)
        return cls(cells, heights, slopes, rates)

    def plus(self, other: Tangents) -> Tangents:
        return Tangents(
            np.r_[self.cells, other.cells],
            np.r_[self.heights, other.heights],
            stack_rows([self.slopes, other.slopes]),
            np.r_[self.rates, other.rates],
        )

    def take(self, rows: Ints) -> Tangents:
        return Tangents(*(field[rows] for field in self))


class TangentCuts(CellConstraints):
    """A round of the sequential program for any model: t is below some `tangents`.

    They are those at the `reference`, and any `earlier` ones. The `penalty` is the curvature that
    tangents lack, weighted by `pressures`; or None where that is zero, as on a line. The unknowns
    must be centred at the reference.
    """

    def __init__(
        self,
        unknowns: Unknowns,
        reference: Diagram,
        pairs: Ints,
        *,
        widest: float,
        pressures: Floats,
        earlier: Tangents | None,
    ) -> None:
        super().__init__(unknowns, reference, pairs, cones=False, widest=widest)
        sites, phi = reference.sites, unknowns.phi
        if self.in_cells is None:  # a point in each cell keeps it from being empty
            self.in_cells = replace(unknowns.positions, variable=cp.Variable(sites.points.size))
            free = replace(unknowns, rule=FreeRule(reference), positions=self.in_cells)
            inner = CellConstraints(free, reference, self.pairs, cones=False, widest=widest)
            self.listed += inner.listed
        own, scaling = (
            Tangents.at(reference, np.arange(sites.count)),
            sites.coordinates @ phi.matrix,
        )
        self.tangents = cells, heights, slopes, _ = own if earlier is None else own.plus(earlier)
        scales = 1 / unknowns.root_units[cells]
        heights = scales * (heights + slopes @ (sites.coordinates @ reference.phi))
        rises = scale_rows(slopes @ scaling, scales) @ phi.variable
        self._cut = unknowns.roots[cells] <= heights + rises
        self.listed.append(self._cut)
        self.penalty, self.is_inexact = None, sites.dimension > 1  # a length is linear in φ
        if self.is_inexact and pressures.any():
            zeros = np.zeros(sites.count)
            self.penalty = quadratic(
                phi.variable, zeros, _curvature(reference, scaling, pressures, zeros)
            )

    def pressures_by_cut(self) -> Floats:
        cells, _, _, rates = self.tangents
        return np.maximum(self._cut.dual_value, 0) / (self.unknowns.root_units[cells] * rates)

    def pressures(self) -> Floats:
        return np.bincount(self.tangents.cells, self.pressures_by_cut())


class LinearizedProgram:
    """The cvxpy `problem` of a round that starts at `base`. See `linearized_program` for `model`.

    `cap_pressures` are the last round's multipliers of the cap, which curve the model too.
    `probes` are nearby cells that show the kinks of a rule that is not convex. With
    `keeps_cores`, each cell must go on holding a smaller copy of itself.
    """

    def __init__(
        self,
        objective: Objective,
        base: Candidate,
        pairs: Ints | None,
        model: str,
        *,
        cap_pressures: Floats | float = 0.0,
        least_volume: float = 0.0,
        probes: Sequence[Diagram] = (),
        keeps_cores: bool = False,
    ) -> None:
        diagram, cost, volumes = base.diagram, objective.volume_cost, base.diagram.volumes
        self.unknowns = scaled_unknowns(objective, base)
        pairs = diagram.facets.keys if pairs is None else pairs
        self.held = CellConstraints(self.unknowns, diagram, pairs, cones=False)
        change = self.unknowns.phi.variable
        self._scaling = diagram.sites.coordinates @ self.unknowns.phi.matrix
        jacobian = diagram.basis_jacobian @ self._scaling
        growth = scale_rows(jacobian, 1 / volumes) @ change  # of each volume, as a share of itself

        if model == "plain":
            internal = cost.expression(volumes, root_of(1 + growth, cost.dimension))
        else:
            pressures = cost.pressures(volumes)
            if model == "barrier":  # F is kept whole, so the quadratic is only for the root
                internal = cost.expression(volumes, 1 + growth / cost.dimension)
                slope, second = np.zeros(change.size), np.zeros_like(volumes)
            else:
                internal = cost.values(volumes).sum()
                slope, second = -pressures @ jacobian, cost.root_derivatives(diagram.roots)[1]
            curvature = _curvature(diagram, self._scaling, pressures + cap_pressures, second)
            internal += quadratic(change, slope, curvature)

        total = transport_expression(objective, self.unknowns) + internal
        if not objective.rule.convex:
            forces = objective.position_cost.subgradient(base.positions)
            total += self._hinge_cost(objective.rule.hinges(diagram, forces, probes))

        limits = cost.shrinkage_limits(volumes, least_volume)
        if model == "plain" == default_model(objective):  # this is the step itself
            limits = 1 - cost.floors / volumes
        self._shrinkage = growth >= -limits
        cores = [_core_constraint(diagram, self.unknowns.phi, pairs)] if keeps_cores else []
        self.problem = cp.Problem(cp.Minimize(total), [self.held.coupled, self._shrinkage, *cores])

    def _hinge_cost(self, hinges: Hinges) -> Any:
        if not len(hinges.weights):
            return 0.0
        slopes = hinges.slopes @ self._scaling
        sizes = np.sqrt((slopes**2).sum(axis=1))
        margins = (
            hinges.margins / sizes + scale_rows(slopes, 1 / sizes) @ self.unknowns.phi.variable
        )
        return (hinges.weights * sizes) @ cp.neg(margins)

    def cap_pressures(self) -> Floats:
        return np.maximum(self._shrinkage.dual_value, 0) / self.held.reference.volumes


def _core_constraint(diagram: Diagram, phi: Affine, pairs: Ints) -> cp.Constraint:
    """A trust region in which no cell vanishes, however poorly its tangent describes it."""
    keys = distinct(np.r_[diagram.facets.keys, as_convex(diagram).candidate_pairs(np.inf), pairs])
    planes, centers = (
        diagram.sites.from_keys(keys),
        scaled_positions(diagram.centroids, diagram.frames()),
    )
    slacks, scales = planes.slacks(diagram.phi, diagram.centroids), 1 / diagram.spreads(planes)
    room = slacks - _CORE * (slacks - as_convex(diagram).clearances(planes))
    scales = np.minimum(scales, 3 / np.maximum(room, 1e-300))
    moves = scale_rows(planes.normal_matrix @ centers.matrix, scales) @ centers.variable
    return (
        moves <= scales * room + scale_rows(planes.phi_matrix @ phi.matrix, scales) @ phi.variable
    )
