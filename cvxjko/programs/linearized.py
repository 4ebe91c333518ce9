"""One round of the sequential convex program: the Monge-Ampère operator linearized inside F."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import cvxpy as cp
import numpy as np
from scipy import sparse

from cvxjko._validate import Floats, Ints
from cvxjko.geometry.diagram import Diagram, Hinges
from cvxjko.geometry.numerics.arrays import distinct
from cvxjko.geometry.numerics.matrices import scale_rows
from cvxjko.model.energies.particle_cost import root_of
from cvxjko.model.objective import Candidate, Objective
from cvxjko.model.rules import FreeRule
from cvxjko.programs.constraints import Affine, CellConstraints, Unknowns
from cvxjko.programs.driver import quadratic
from cvxjko.programs.scaled import scaled_positions, scaled_unknowns, transport_expression

MODELS = ("barrier", "quadratic", "plain")
_REACH = 0.25  # of a cell: a narrower facet may well vanish, so what follows it is held

_CORE = 0.4  # of a cell's width
_ACTIVE = 0.02  # of a cell's pressure


def candidate_neighbours(objective: Objective, diagram: Diagram) -> Ints:
    """The pairs to hold beside the facets. Only a rule that holds G in its cell has any."""
    if not objective.rule.leaves_choice:
        return np.empty(0, dtype=np.intp)
    return diagram.candidate_pairs(_REACH)


def default_model(objective: Objective) -> str:
    if not objective.volume_cost.has_conic_form:
        return "quadratic"
    return "plain" if objective.space.is_linearized else "barrier"


class Linearization:
    """The volumes of a `diagram` to first order in `phi`, and the curvature that this leaves out.

    `growth` is each volume's change, as a share of itself. `scaling` maps the variable of φ to its
    change along `Sites.basis`.
    """

    def __init__(self, diagram: Diagram, phi: Affine) -> None:
        coordinates, self._diagram = diagram.sites.coordinates, diagram
        self.scaling = coordinates @ phi.matrix
        self.jacobian = diagram.basis_jacobian @ self.scaling
        self.growth = scale_rows(self.jacobian, 1 / diagram.volumes) @ phi.variable
        if phi.offset is not diagram.phi:
            shift = diagram.basis_jacobian @ (coordinates @ (phi.offset - diagram.phi))
            self.growth = self.growth + shift / diagram.volumes

    def curvature(self, pressures: Floats, second_derivatives: Floats) -> sparse.csr_array:
        """`Diagram.root_curvature`, in the variable of φ."""
        curvature = self._diagram.root_curvature(pressures, second_derivatives).assembled
        return self.scaling.T @ curvature @ self.scaling


class TangentCuts(CellConstraints):
    """A round of the sequential program for any model: t is below the tangent of the volume's root.

    That root is concave in φ, so a tangent is a valid cut wherever it was taken. Those of the
    `reference` are held, and some `earlier` ones, each given by its diagram and its cells. The
    `penalty` is the curvature that tangents lack, weighted by the last round's `pressures`. The
    unknowns must be centred at the reference.
    """

    def __init__(
        self,
        unknowns: Unknowns,
        reference: Diagram,
        pairs: Ints,
        *,
        widest: float,
        pressures: Floats,
        earlier: Sequence[tuple[Diagram, Ints]],
    ) -> None:
        super().__init__(unknowns, reference, pairs, cones=False, widest=widest)
        count, d = reference.sites.count, reference.sites.dimension
        self._inner = None
        if not unknowns.rule.leaves_choice:  # a point in each cell keeps it from being empty
            inner = scaled_positions(reference.centroids, reference.frames())
            free = replace(unknowns, rule=FreeRule(reference), positions=inner)
            self._inner = CellConstraints(free, reference, self.pairs, cones=False, widest=widest)
            self.listed += self._inner.listed
        self._cuts = []
        for diagram, cells in (*earlier, (reference, np.arange(count))):
            linear = Linearization(diagram, unknowns.phi)
            stretch = cp.multiply(unknowns.root_units / diagram.roots, unknowns.roots)
            self._cuts.append((diagram, cells, stretch[cells] <= 1 + linear.growth[cells] / d))
        self.listed += [cut for _, _, cut in self._cuts]
        self.curvature = linear.curvature(pressures, np.zeros(count))
        change = unknowns.phi.variable
        self.penalty = quadratic(change, np.zeros(count), self.curvature)

    def points_in_cells(self) -> Floats | None:
        return super().points_in_cells() if self._inner is None else self._inner.points_in_cells()

    def pressures(self) -> Floats:
        return np.sum(self._pressures_by_cut(), axis=0)

    def _pressures_by_cut(self) -> list[Floats]:
        return [
            np.bincount(cells, np.maximum(cut.dual_value, 0), self.reference.sites.count)
            / (diagram.sites.dimension * diagram.volumes)
            for diagram, cells, cut in self._cuts
        ]

    def active_cuts(self) -> list[tuple[Diagram, Ints]]:
        """Those that hold a fair share of their cell's pressure. Keeping them prevents cycling."""
        by_cut = self._pressures_by_cut()
        least = _ACTIVE * np.sum(by_cut, axis=0)
        chosen = [np.flatnonzero(pressures > least) for pressures in by_cut]
        return [
            (cut[0], cells) for cut, cells in zip(self._cuts, chosen, strict=True) if len(cells)
        ]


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
        pairs: Ints,
        model: str,
        *,
        cap_pressures: Floats | float = 0.0,
        least_volume: float = 0.0,
        probes: Sequence[Diagram] = (),
        keeps_cores: bool = False,
    ) -> None:
        diagram, cost, volumes = base.diagram, objective.volume_cost, base.diagram.volumes
        self.unknowns = scaled_unknowns(objective, base)
        self.held = CellConstraints(self.unknowns, diagram, pairs, cones=False)
        change = self.unknowns.phi.variable
        linear = Linearization(diagram, self.unknowns.phi)
        self._scaling, growth = linear.scaling, linear.growth

        if model == "plain":
            internal = cost.expression(volumes, root_of(1 + growth, cost.dimension))
        else:
            pressures = cost.pressures(volumes)
            if model == "barrier":  # F is kept whole, so the quadratic is only for the root
                internal = cost.expression(volumes, 1 + growth / cost.dimension)
                slope, second = np.zeros(change.size), np.zeros_like(volumes)
            else:
                internal = cost.values(volumes).sum()
                slope, second = (
                    -pressures @ linear.jacobian,
                    cost.root_derivatives(diagram.roots)[1],
                )
            internal += quadratic(
                change, slope, linear.curvature(pressures + cap_pressures, second)
            )

        total = transport_expression(objective, self.unknowns) + internal
        if not objective.rule.convex:
            forces = objective.position_cost.subgradient(base.positions)
            total += self._hinge_cost(objective.rule.hinges(diagram, forces, probes))

        limits = cost.shrinkage_limits(volumes, least_volume)
        if objective.space.is_linearized and model == "plain":  # this is the step itself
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

    def phi_change(self) -> Floats:
        """The answer's change of φ, along `Sites.basis`."""
        return self._scaling @ self.unknowns.phi.variable.value

    def cap_pressures(self) -> Floats:
        return np.maximum(self._shrinkage.dual_value, 0) / self.held.reference.volumes


def _core_constraint(diagram: Diagram, phi: Affine, pairs: Ints) -> cp.Constraint:
    """A trust region in which no cell vanishes, however poorly its tangent describes it."""
    keys = distinct(np.r_[diagram.facets.keys, diagram.candidate_pairs(np.inf), pairs])
    planes, centers = (
        diagram.sites.from_keys(keys),
        scaled_positions(diagram.centroids, diagram.frames()),
    )
    slacks, scales = planes.slacks(diagram.phi, diagram.centroids), 1 / diagram.spreads(planes)
    room = slacks - _CORE * (slacks - diagram.clearances(planes))
    scales = np.minimum(scales, 3 / np.maximum(room, 1e-300))
    moves = scale_rows(planes.normal_matrix @ centers.matrix, scales) @ centers.variable
    return (
        moves <= scales * room + scale_rows(planes.phi_matrix @ phi.matrix, scales) @ phi.variable
    )
