"""The state of the interior-point method: how it starts, and how it takes in new neighbours."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from cvxjko._validate import Floats, Ints
from cvxjko.geometry.diagram import Diagram
from cvxjko.geometry.numerics.plane import dot, norm, rows, sum_by
from cvxjko.model.objective import Candidate, Objective
from cvxjko.model.rules import Links
from cvxjko.solvers.newton.rounding import first_aims

_COLD_BARRIER = 0.1  # of the energy at stake in each cell
_PAIR_FACTOR = 4  # a higher barrier keeps pairs from jamming the first steps
_FAR = 3  # spreads of its cell: a former neighbour whose slack is larger is dropped


@dataclass(frozen=True, eq=False)
class Iterate:
    """`slacks` and `multipliers` hold the cells' t − floor first, and then the pairs.

    `aims` belong to the `RoundedCost`.
    """

    diagram: Diagram
    positions: Floats
    links: Links
    slacks: Floats
    multipliers: Floats
    aims: Floats

    @property
    def complementarity(self) -> float:
        return float(self.slacks @ self.multipliers)

    def true_slacks(self, objective: Objective) -> Floats:
        """What `slacks` would be if the iterate were feasible."""
        cells = np.sqrt(self.diagram.areas) - objective.area_cost.root_floors
        if self.links.are_equations:
            return cells
        return np.r_[cells, self.links.slacks(self.diagram.phi, self.positions)]


def first_iterate(objective: Objective, start: Candidate, expected_gap: float | None) -> Iterate:
    """An iterate near the central path, with a barrier that suits how good the start is."""
    diagram, cost = start.diagram, objective.position_cost
    roots, forces = np.sqrt(diagram.areas), cost.subgradient(start.positions)
    rivals = _looming(diagram, start.positions) if objective.rule.leaves_choice else None
    links = objective.rule.links(diagram, rivals)
    pull = norm(forces)
    at_stake = objective.scale(start) + pull @ np.minimum(roots, pull * cost.tau / cost.masses)
    barrier = _COLD_BARRIER * float(at_stake) / len(roots)
    barrier *= 1 if links.are_equations else _PAIR_FACTOR
    slacks = roots - objective.area_cost.root_floors
    if expected_gap is not None and not objective.area_cost.capped:
        barrier = float(np.clip(0.5 * expected_gap / len(roots), 1e-6 * barrier, barrier))
    if not links.are_equations:
        pairs = links.slacks(diagram.phi, start.positions)
        if expected_gap is None:
            pairs = np.maximum(pairs, _natural_slacks(objective, diagram, links, barrier))
        else:
            pairs = _balanced_slacks(objective, diagram, links, pairs, forces, barrier)
        slacks = np.r_[slacks, pairs]
    aims = first_aims(cost, start.positions)
    return Iterate(diagram, start.positions, links, slacks, barrier / slacks, aims)


def _looming(diagram: Diagram, positions: Floats) -> Ints:
    """Half-planes that are not edges yet, but pass close to their particle."""
    rivals = diagram.sites.from_keys(diagram.rival_keys(0.5))
    return rivals.keys[rivals.slacks(diagram.phi, positions) < diagram.spreads(rivals)]


def _natural_slacks(objective: Objective, diagram: Diagram, links: Links, barrier: float) -> Floats:
    """The slack at which a pair's barrier is as stiff as its particle's transport cost."""
    natural = np.sqrt(barrier * objective.tau / objective.masses[links.planes.owner])
    return np.minimum(natural, diagram.spreads(links.planes))


def _balanced_slacks(
    objective: Objective,
    diagram: Diagram,
    links: Links,
    slacks: Floats,
    forces: Floats,
    barrier: float,
) -> Floats:
    """Slacks whose multipliers, barrier / slack, hold each particle against the edges it is on."""
    owner, normal = links.planes.owner, links.planes.normal
    touching = (slacks < 1e-7 * diagram.spreads(links.planes))[:, None] * normal
    span = sum_by(owner, touching[:, :, None] * touching[:, None, :], len(forces)) + 1e-6 * np.eye(
        2
    )
    pushes = np.maximum(
        -dot(touching, rows(np.linalg.solve(span, forces[:, :, None])[:, :, 0], owner)), 0
    )
    compliance = objective.tau / objective.masses[owner]
    free = slacks - compliance * pushes  # the slack that the particle would have if let go
    larger = (np.abs(free) + np.sqrt(free**2 + 4 * barrier * compliance)) / 2
    return np.where(free > 0, larger, barrier * compliance / larger)


def relinked(objective: Objective, iterate: Iterate) -> Iterate:
    """Let new neighbours in, each with a slack of its own, and drop those far from mattering."""
    if iterate.links.are_equations:
        return iterate
    diagram, count, old = iterate.diagram, objective.sites.count, iterate.links.planes
    near = iterate.slacks[count:] < _FAR * diagram.spreads(old)
    links = objective.rule.links(
        diagram, np.r_[old.keys[near], _looming(diagram, iterate.positions)]
    )
    place = np.minimum(np.searchsorted(old.keys, links.planes.keys), len(old) - 1)
    known = old.keys[place] == links.planes.keys
    barrier = iterate.complementarity / len(iterate.slacks)
    true = links.slacks(diagram.phi, iterate.positions)
    fresh = np.maximum(np.abs(true), _natural_slacks(objective, diagram, links, barrier))
    slacks = np.where(known, iterate.slacks[count + place], fresh)
    multipliers = np.where(known, iterate.multipliers[count + place], barrier / fresh)
    return replace(
        iterate,
        links=links,
        slacks=np.r_[iterate.slacks[:count], slacks],
        multipliers=np.r_[iterate.multipliers[:count], multipliers],
    )
