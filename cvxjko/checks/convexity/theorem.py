"""The convexity theorem, claim by claim, along segments of a user's own step."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace

import numpy as np

from cvxjko import _validate as check
from cvxjko._validate import Floats
from cvxjko.checks.convexity.findings import ConvexityReport, Finding, Tally
from cvxjko.checks.convexity.segments import (
    EPSILON,
    Segment,
    dilation,
    is_full,
    random_segments,
    swollen,
)
from cvxjko.errors import InputError
from cvxjko.geometry.diagram import Diagram
from cvxjko.geometry.numerics.arrays import dot, root, rows, simplex_volumes
from cvxjko.model.energies.base import cost_of
from cvxjko.model.energies.smooth import QuadraticPotential
from cvxjko.model.objective import Objective
from cvxjko.model.step import Step, require_exact_cells


def check_convexity(step: Step, segments: int = 8, seed: int = 0) -> ConvexityReport:
    """Test each claim of the convexity theorem, on random segments between feasible (φ, G).

    A dilation of the cells is added, since it is the tightest case. A pass is evidence, and not a
    proof.

    Parameters
    ----------
    step : Step
        Its energy need not meet McCann's condition.
    segments : int, default 8
        The number of random segments.
    seed : int, default 0
        Their seed.

    Returns
    -------
    ConvexityReport
        `passed` is the verdict. `findings` has one entry for each claim, and `report["inclusion"]`
        gives one by name. A finding has `name`, `claim`, `holds`, `verdict`, `required`, `margin`,
        `rounding`, `note` and `witness`. A witness has `quantity`, `phi`, `gradient`, `times`,
        `values`, `t`, `cell` and `line`.

    Raises
    ------
    InputError
        If the step is in a room.

    Examples
    --------
    >>> import cvxjko as jko
    >>> disk, box = jko.sample_shape("disk", 8), jko.Domain.box(-2, -2, 2, 2)
    >>> jko.check_convexity(jko.Step(disk, jko.Power(2), box, 0.1), segments=2).passed
    True
    """
    require_exact_cells(step, "the convexity theorem")
    objective = Objective(step)
    count = check.integer(segments, "segments")
    rng = np.random.default_rng(check.integer(seed, "seed", least=0))
    with np.errstate(all="ignore"):  # an energy may be infinite; the tallies allow for that
        faults = _mccann_faults(objective)
        found = examine(objective, _segments(objective, count, faults, rng), rng)
        found["shift"], found["dcp"] = _shift(objective, rng), _dcp(objective)
    notes = []
    if len(faults):
        notes.append(f"the energy breaks McCann's condition at density {faults[0]:.3g}")
    if is_full(objective):
        notes.append("the mass fills the cap, so the segments' ends ignore the cap")
    if notes:
        found["internal"] = replace(found["internal"], note="; ".join(notes))
    return ConvexityReport(tuple(sorted(found.values(), key=lambda finding: not finding.required)))


def examine(
    objective: Objective, segments: Iterable[Segment], rng: np.random.Generator
) -> dict[str, Finding]:
    """The findings along these segments, by name."""
    inclusion = Tally("inclusion", "each cell holds the Minkowski mean of its two ends")
    log_area = Tally("log_area", "−log MA is convex")
    distance = Tally("distance", "the distance from G to its cell's boundary is concave")
    energies: list[_Potential | _Internal | _SpreadPotential | _Steiner] = [
        _Potential(objective, rng),
        _Internal(objective),
        _SpreadPotential(objective),
    ]
    if objective.step.gradient == "steiner":
        energies.append(_Steiner(objective))
    for segment in segments:
        inclusion.not_negative(
            segment, "room around the mean cell", segment.inclusion_gaps(), segment.vertex_rounding
        )
        log_area.convex(
            segment, "−log MA", -np.log(segment.areas), segment.area_rounding.max(axis=0)
        )
        distance.convex(
            segment, "distance to the boundary", segment.depths(), segment.edge_rounding, sign=-1
        )
        for energy in energies:
            energy.visit(segment)
    found = [tally.finding() for tally in (inclusion, log_area, distance)]
    found += [finding for energy in energies for finding in energy.findings()]
    return {finding.name: finding for finding in found}


class _Potential:
    """The energy of the particles."""

    def __init__(self, objective: Objective, rng: np.random.Generator) -> None:
        self.objective, self.rng, cost = objective, rng, objective.position_cost
        if cost.convexity < 0:
            self.evaluate, self.quantity = cost.value, "potential energy + transport cost"
            claim = "the semi-convex potential plus the transport cost is convex"
        else:
            self.evaluate, self.quantity = cost.energy, "potential and interaction energy"
            claim = "the potential and interaction energy is convex"
        reason = "it is infinite at the ends" if cost.terms else "the energy has no such term"
        self.tally = Tally("potential", claim, reason)

    def visit(self, segment: Segment) -> None:
        if not self.objective.position_cost.terms:
            return
        values = np.array([self.evaluate(positions) for positions in segment.positions])
        domain = self.objective.space.region
        # Users' functions see positions rounded in their own coordinates. A nudge shows the effect.
        nudge = 1e-6 * self.objective.sites.walls.radius
        nudged = segment.positions[::4] + self.rng.normal(0, nudge, segment.positions[::4].shape)
        slope = _largest(np.array([self.evaluate(moved) for moved in nudged]) - values[::4]) / nudge
        rounding = 1e-13 * _largest(values) + 1e3 * EPSILON * np.abs(domain.vertices).max() * slope
        self.tally.convex(segment, self.quantity, values, rounding)

    def findings(self) -> list[Finding]:
        return [self.tally.finding()]


class _Internal:
    """The energy of the cells. The theorem's proof makes each cell's own term convex too."""

    def __init__(self, objective: Objective) -> None:
        self.cost = objective.volume_cost
        claim = "the internal energy is convex, in all and cell by cell"
        reason = "it is infinite at the ends" if self.cost.terms else "the energy has no such term"
        self.total, self.cells = Tally("internal", claim, reason), Tally("internal", claim, reason)
        self.strict = Tally(
            "strictness",
            "the internal energy is strictly convex unless φ changes by a constant",
            "no cell under pressure changes its area, so the theorem promises no strictness",
        )

    def visit(self, segment: Segment) -> None:
        if not self.cost.terms:
            return
        values, rounding = _cell_energies(self.cost.values, segment)
        total, total_rounding = values.sum(axis=1), float(rounding.sum())
        self.cells.convex(segment, "internal energy of the cell", values, rounding)
        self.total.convex(segment, "internal energy", total, total_rounding)
        first, last = segment.areas[[0, -1]]
        work = np.minimum(first * self.cost.pressures(first), last * self.cost.pressures(last))
        # About the depth that strictness gives, to tell whether rounding could hide it.
        expected = work @ np.minimum(np.log(last / first) ** 2, 1)
        if np.isfinite(total[[0, -1]]).all() and expected > 1e4 * total_rounding:
            self.strict.strictly_convex(segment, "internal energy", total, total_rounding)

    def findings(self) -> list[Finding]:
        total = self.total.finding()
        return [total if total.holds is False else self.cells.finding(), self.strict.finding()]


class _Steiner:
    """The objective with G at the Steiner points, of which the theorem says nothing."""

    def __init__(self, objective: Objective) -> None:
        self.objective = objective
        claim = 'the objective of gradient="steiner" is convex on these segments'
        self.tally = Tally("steiner", claim, "it is infinite at the ends", required=False)

    def visit(self, segment: Segment) -> None:
        objective = self.objective
        values = np.array(
            [objective.candidate(cells, objective.sites.local).value for cells in segment.diagrams]
        )
        rounding = _cell_energies(objective.volume_cost.values, segment)[1].sum()
        self.tally.convex(segment, "objective", values, rounding + 1e-8 * _largest(values))

    def findings(self) -> list[Finding]:
        return [self.tally.finding()]


def _largest(values: Floats) -> float:
    return float(np.abs(values[np.isfinite(values)]).max(initial=0))


def _cell_energies(energy: Callable[[Floats], Floats], segment: Segment) -> tuple[Floats, Floats]:
    """Each cell's energy, (T, N), and the most that rounding may change it by, (N,)."""
    values = np.array([energy(areas) for areas in segment.areas])
    blurred = np.array([energy(areas) for areas in segment.areas * (1 + segment.area_rounding)])
    errors = 2 * np.abs(blurred - values) + 1e-13 * np.abs(values)
    return values, np.where(np.isfinite(errors), errors, 0).max(axis=0)


def _shift(objective: Objective, rng: np.random.Generator) -> Finding:
    """The one direction in which the theorem has equality."""
    tally = Tally("shift", "adding a constant to φ changes no cell, and so no energy")
    cells, sites = objective.layout.reference, objective.sites
    shifted = objective.layout.cells_at(cells.phi + np.pi * sites.radius * sites.walls.radius)
    segment = Segment(cells, shifted, rng)
    changes = -np.abs(np.log(segment.areas / cells.volumes))
    tally.not_negative(segment, "−|change of log MA|", changes, segment.area_rounding.max(axis=0))
    return tally.finding()


def _dcp(objective: Objective) -> Finding:
    claim = "cvxpy's rules accept the exact conic program as convex"
    if (obstacle := objective.conic_obstacle()) is not None:
        return Finding("dcp", claim, None, note=f"there is no conic program with {obstacle}")
    from cvxjko.programs.constraints import CellConstraints
    from cvxjko.programs.scaled import conic_problem, scaled_unknowns
    from cvxjko.programs.working_set import first_pairs

    base = objective.candidate(objective.layout.reference, objective.sites.local)
    unknowns = scaled_unknowns(objective, base)
    try:
        objective.require_memory("conic")
        held = CellConstraints(unknowns, base.diagram, first_pairs(base.diagram).keys, cones=True)
        problem = conic_problem(objective, held)
    except InputError as error:
        return Finding("dcp", claim, False, note=str(error))
    return Finding("dcp", claim, bool(problem.is_dcp()))


def _mccann_faults(objective: Objective) -> Floats:
    """The densities, of those that a cell can have, at which t^d U(1/t^d) is not convex."""
    cost = objective.volume_cost
    highest = min(1e6 * cost.mean_density, 0.99 * cost.max_density)
    lowest = min(objective.masses.min() / objective.space.region.area, highest / 2)
    densities = np.geomspace(lowest, highest, 2000)
    below, middle, above = (
        side * cost.value_at(densities / side)
        for side in np.array([0.997, 1, 1.003]) ** cost.dimension
    )
    return densities[below + above - 2 * middle < -1e-12 * np.abs(middle) - 1e-300]


def _segments(
    objective: Objective, count: int, faults: Floats, rng: np.random.Generator
) -> Iterator[Segment]:
    for segment in random_segments(objective, count, rng):
        yield segment
    cells, dimension = segment.diagrams[0], objective.space.dimension
    tightest = (objective.volume_cost.floors / cells.volumes).max()
    yield dilation(
        cells, (1, max(0.5, (1 + root(tightest, dimension)) / 2) if tightest < 1 else 0.5), rng
    )
    if not len(faults):
        return
    # Random areas may never reach the densities at fault, so take an inner cell through them.
    for start in (cells, swollen(objective)):
        walls = start.total((start.facets.label >= start.sites.count).astype(float))
        density = np.where(walls > 0, np.inf, objective.masses / start.volumes).min()
        if len(reachable := faults[faults >= density]):
            first, last = root(density / reachable[[0, min(len(reachable) - 1, 60)]], dimension)
            yield dilation(start, (first, max(last, first / 2)), rng)


class _SpreadPotential:
    """The discretization that the paper rejects: ∫ V dρ, with each mass spread over its cell.

    With no V, it is the second moment.
    """

    def __init__(self, objective: Objective) -> None:
        self.objective = objective
        self.terms = [term for term in objective.position_cost.terms if not term.pairwise]
        self.quantity = "potential energy" if self.terms else "second moment"
        self.terms = self.terms or [
            cost_of(QuadraticPotential(), np.zeros(objective.space.dimension))
        ]
        self.with_transport = sum(term.weight * term.convexity for term in self.terms) < 0
        self.quantity += " + transport cost" * self.with_transport + " of the density"
        claim = f"the {self.quantity} is convex on these segments"
        self.tally = Tally("spread_potential", claim, "it is infinite at the ends", required=False)

    def visit(self, segment: Segment) -> None:
        both = np.array([self._values(cells) for cells in segment.diagrams]).T
        finite = both[:, np.isfinite(both).all(axis=0)]
        domain, masses = self.objective.space.region, self.objective.masses
        blur = segment.area_rounding.max(axis=0) @ masses / masses.sum()
        blur += 64 * EPSILON * np.abs(domain.vertices).max() / self.objective.sites.walls.radius
        error = 4 * np.abs(finite[0] - finite[1]) + blur * np.abs(finite[1])
        self.tally.convex(segment, self.quantity, both[1], error.max(initial=0))

    def findings(self) -> list[Finding]:
        return [self.tally.finding()]

    def _values(self, cells: Diagram) -> list[float]:
        """By two rules that are exact for quadratics. Their difference shows any error."""
        (owner, corners), cost = cells.simplices(), self.objective.position_cost
        d, middles = cells.sites.dimension, corners.mean(axis=1, keepdims=True)
        masses = simplex_volumes(corners) * (cost.masses / np.maximum(cells.volumes, 1e-300))[owner]
        values = []
        # Nodes on the way from the middle to each corner, with what they leave to the middle.
        for reach in (0.9, 1 / math.sqrt(d + 2)):
            share = 1 / (reach**2 * (d + 2))
            nodes = np.concatenate([middles + reach * (corners - middles), middles], axis=1)
            weights = masses[:, None] * np.r_[np.full(d + 1, share / (d + 1)), 1 - share]
            flat = nodes.reshape(-1, d), weights.ravel()
            value = sum(term.weight * term.value(*flat) for term in self.terms)
            if self.with_transport:
                moves = nodes - rows(cost.targets, owner)[:, None]
                value += (weights * dot(moves, moves)).sum() / (2 * cost.tau)
            values.append(float(value))
        return values
