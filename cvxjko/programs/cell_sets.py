"""One set of cells, or one other variable, while a modeller's problem is being solved.

Each stands in for the user's variables by scaled ones, and learns their sizes from the answers. A
set of cells also writes its constraints: as slopes alone, as exact cones, or as tangent cuts.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import cvxpy as cp
import numpy as np

from cvxjko._validate import Floats, Ints
from cvxjko.geometry.cells import Cells, diagram_of, laguerre_cells
from cvxjko.geometry.diagram import Diagram
from cvxjko.geometry.domain import Domain
from cvxjko.geometry.numerics.matrices import diagonal_matrix
from cvxjko.geometry.spaces import space_of
from cvxjko.geometry.transport import fitted_phi, nonempty_cells
from cvxjko.model.rules import FreeRule, Rule, StencilRule
from cvxjko.programs import driver
from cvxjko.programs.constraints import Affine, CellConstraints, Unknowns
from cvxjko.programs.linearized import TangentCuts
from cvxjko.programs.pairs import NextRound, Separation, first_pairs
from cvxjko.programs.rescaling import Probed, size_from_data, typical_size
from cvxjko.programs.slopes import Pairs, SlopeConstraints

_OVERSIZED = 30  # a size that is so many times the answer's own would hide its errors
_RUNAWAY = 1e3  # an answer that is so many times its size may be on its way to infinity
_SHRINKAGE = 1e-3  # of a size in one round, at most: a smaller answer is noise
_REACH = 0.25  # of a cell: a narrower facet may well vanish, so what follows it is held
_THINNEST = 1e-4  # of its first volume: cones scaled at a smaller cell could not let it grow
_FOREIGN = 1e3  # Voronoi cells that are so many times smaller than even ones suggest two units
_KEPT = 0.2  # of its volume: what a step of the sequential program leaves to each cell
_NEAR_THE_END = 1e-2  # of a volume: once tangents err by less, the curvature alone will do
_SHIFT = 1e30  # of φ: large, so that the problem's own constants do not round its effect away
_NEIGHBOURS = 8  # that each point starts with, where there are no cells
_FEW_POINTS = 40  # which start with all their pairs
_MOST_PAIRS = 10**6  # that are held in order to rule out a ray


@dataclass(frozen=True, eq=False)
class CellSet:
    """The user's variables for some `points`. Hidden `light_points` hold empty space."""

    points: Floats
    light_points: Floats
    domain: Domain | None
    rule_name: str
    follows_centroids: bool
    phi: cp.Variable
    gradient: cp.Variable
    roots: cp.Variable

    @property
    def has_exact_cones(self) -> bool:
        return self.domain is not None and space_of(self.domain).has_exact_cones

    @cached_property
    def first_cells(self) -> Diagram:
        """Cells with none empty: the Voronoi cells, if they will do."""
        assert self.domain is not None
        points = np.r_[self.points, self.light_points]
        return nonempty_cells(diagram_of(laguerre_cells(points, None, self.domain)))

    @cached_property
    def rule(self) -> Rule:
        if self.rule_name == "free":
            return FreeRule(self.first_cells)
        return StencilRule(self.first_cells, self.follows_centroids)


class Size:
    """The size of a variable's changes. It follows the answers, but not down to 0."""

    def __init__(self, value: Floats | float, least_share: float) -> None:
        self.value, self._least = value, least_share * value

    def follow(self, measured: Floats | float) -> bool:
        """Returns whether it suited the answer that was measured."""
        before = self.value
        self.value = np.maximum(measured, np.maximum(_SHRINKAGE * before, self._least))
        return bool(np.all((before <= _OVERSIZED * self.value) & (self.value <= _RUNAWAY * before)))


def _changes(shape: tuple[int, ...], rng: np.random.Generator) -> Floats:
    """From the first probe to the second. They are random, lest a difference cancel at both."""
    return rng.choice([-1.0, 1.0], shape) * rng.uniform(0.7, 1.3, shape)


class OwnVariable:
    """A variable of the user's own, as a multiple of a new one with the same `attributes`."""

    def __init__(self, variable: cp.Variable, attributes: dict[str, bool], size: float) -> None:
        self._variable, self._size = variable, Size(size, 1e-4)
        self._scaled = cp.Variable(variable.shape, **attributes)

    def substitutes(self, rng: np.random.Generator) -> dict[int, Probed]:
        size, shape = float(self._size.value), self._variable.shape
        probes = size * np.ones(shape), size * (1 + _changes(shape, rng) / 2)
        return {id(self._variable): Probed(size * self._scaled, *probes)}

    def take_answer(self) -> bool:
        """Give the variable its value. Returns whether it was scaled well enough to trust that."""
        value = self._size.value * self._scaled.value
        driver.set_unchecked(self._variable, value)
        return self._size.follow(np.abs(value).max(initial=0))


class SetInModel(ABC):
    """`held` is always the set's own constraints, of the round in question."""

    step_length = 1.0  # of the last round's step, where the method takes only part of it
    overstated = 0.0  # what the last answer's value gained from volumes that its cells lack

    def __init__(self, cells: CellSet, problem: cp.Problem) -> None:
        self.cells, self._count = cells, len(cells.points)
        self.has_roots = driver.uses(problem, cells.roots)
        self._is_gauged = _ignores_constant(problem, cells.phi)

    @abstractmethod
    def first(self) -> Any:
        """The constraints of the first round."""

    @abstractmethod
    def substitutes(self, held: Any, rng: np.random.Generator) -> dict[int, Probed]:
        """The user's variables in the unknowns, by their `id`."""

    @abstractmethod
    def constraints(self, held: Any) -> list[cp.Constraint]:
        """All that the set adds to a problem."""

    @abstractmethod
    def take_answer(self, held: Any, found: Separation) -> bool:
        """Give the user's variables their values. Returns whether they were scaled well enough."""

    @abstractmethod
    def next_round(self, held: Any, found: Separation | None, is_rough: bool) -> NextRound:
        """After an answer, which may be a rough one, or after a solve that gave none."""

    @abstractmethod
    def exact_cells(self, found: Separation) -> Cells | None:
        """Those of the user's φ."""

    def may_hide_a_bound(self, held: Any) -> bool:
        """Whether more pairs could bound a problem that is unbounded under `bounded_facets`."""
        return False

    def _gauge(self, phi: Affine) -> list[cp.Constraint]:
        return [phi.variable[0] == 0] if self._is_gauged else []

    def _set_phi(self, phi: Floats) -> None:
        self.cells.phi.value = phi - phi[0] if self._is_gauged else phi


class SlopeSet(SetInModel):
    """A set under the free rule whose areas the problem does not ask for."""

    def __init__(self, cells: CellSet, problem: cp.Problem) -> None:
        super().__init__(cells, problem)
        self._pairs, domain = Pairs(cells.points, cells.domain), cells.domain
        self._offsets, extents = cells.points - cells.points.mean(axis=0), self._pairs.extents
        self._has_phi, self._has_slopes = (
            driver.uses(problem, v) for v in (cells.phi, cells.gradient)
        )
        self._neighbours = self._count if self._count <= _FEW_POINTS else _NEIGHBOURS

        # The data tell the sizes better than a domain does, which may be as good as unbounded.
        of_phi, of_slopes = (size_from_data(problem, v) for v in (cells.phi, cells.gradient))
        sizes = np.full(len(extents), of_slopes or np.inf)
        sizes = np.minimum(sizes, of_phi / extents) if of_phi else sizes
        self._slope, self._level, self._widest = np.zeros(len(extents)), 0.0, np.inf
        if domain is not None:
            low, high = np.reshape(domain.bounds, (2, -1))
            self._widest = (high - low) / 2
            sizes = np.minimum(sizes, self._widest)
            self._slope = np.clip(self._slope, low + sizes, high - sizes)
        sizes = np.where(np.isfinite(sizes), sizes, 1)
        self._slope_sizes = Size(sizes, 1e-9)
        self._phi_size = Size(of_phi or float(sizes @ extents), 1e-9)

    def first(self) -> SlopeConstraints:
        return self._written(self._pairs.nearest(self._neighbours))

    def _written(self, pairs: Ints) -> SlopeConstraints:
        count, size = self._count, self.cells.gradient.size
        slope_sizes, phi_size = np.asarray(self._slope_sizes.value), float(self._phi_size.value)
        plane = self._level + self._offsets @ self._slope
        phi = Affine(cp.Variable(count), diagonal_matrix(count, phi_size), plane)
        slopes = np.tile(self._slope, (count, 1))
        positions = Affine(cp.Variable(size), diagonal_matrix(size, slope_sizes), slopes)
        return SlopeConstraints(
            self._pairs, phi, positions, pairs, slope_sizes=slope_sizes, phi_size=phi_size
        )

    def substitutes(self, held: SlopeConstraints, rng: np.random.Generator) -> dict[int, Probed]:
        return {
            id(variable): Probed(each.expression, each.offset, _moved(each, rng))
            for variable, each in (
                (self.cells.phi, held.phi),
                (self.cells.gradient, held.positions),
            )
        }

    def constraints(self, held: SlopeConstraints) -> list[cp.Constraint]:
        return [*held.listed, *self._gauge(held.phi)]

    def take_answer(self, held: SlopeConstraints, found: Separation) -> bool:
        phi, slopes, extents = held.phi.value, held.positions.value, self._pairs.extents
        self._set_phi(phi)
        self.cells.gradient.value = slopes
        # A G that the problem leaves free, as on the hull of the points, may be anything.
        self._level = float(phi.mean())
        self._slope = np.linalg.lstsq(self._offsets / extents, phi - self._level, 1e-9)[0] / extents
        bend = phi - self._level - self._offsets @ self._slope
        of_phi = bend.std() + 1e-3 * (phi.std() + abs(self._level) * (not self._is_gauged))
        of_slopes = np.quantile(np.abs(slopes - self._slope), 0.75, axis=0) + 1e-3 * abs(
            self._slope
        )
        if not self._has_slopes:
            of_slopes = of_phi / extents
        of_slopes = np.minimum(
            np.maximum(of_slopes, 1e-2 * (of_slopes @ extents) / extents), self._widest
        )
        if not self._has_phi:
            of_phi = of_slopes @ extents
        return self._slope_sizes.follow(of_slopes) & self._phi_size.follow(of_phi)

    def next_round(self, held: Any, found: Separation | None, is_rough: bool) -> NextRound:
        if found is not None or not self.may_hide_a_bound(held):
            return NextRound(self._written)
        self._neighbours *= 3
        return NextRound(
            lambda pairs: self._written(np.r_[pairs, self._pairs.nearest(self._neighbours)])
        )

    def may_hide_a_bound(self, held: Any) -> bool:
        is_affordable = self._neighbours * self._count < _MOST_PAIRS
        return self.cells.domain is None and not held.has_all_pairs and is_affordable

    def exact_cells(self, found: Separation) -> Cells | None:
        cells = self.cells
        if cells.domain is None:
            return None
        return laguerre_cells(cells.points, cells.phi.value, cells.domain)


def _moved(unknown: Affine, rng: np.random.Generator) -> Floats:
    """Its value where each entry of its variable is about ±1."""
    change = unknown.matrix @ _changes(unknown.variable.shape, rng)
    return unknown.offset + change.reshape(unknown.offset.shape)


class ConeSet(SetInModel):
    """A set whose cells' volumes are held by exact cones, scaled at the last answer's cells."""

    def __init__(self, cells: CellSet, problem: cp.Problem) -> None:
        super().__init__(cells, problem)
        self._reference, sites = cells.first_cells, cells.first_cells.sites
        # Where the points have another unit than the slopes, their Voronoi cells are no guide.
        fitted = self._reference.at(fitted_phi(sites))
        gains = fitted.volumes / self._reference.volumes
        is_movable = cells.rule_name == "free" and not len(cells.light_points)
        if is_movable and fitted.has_no_empty_cell() and np.median(gains) > _FOREIGN:
            self._reference = fitted
        self._first = self._reference
        self._extent = typical_size(sites.points - sites.points.mean(axis=0))
        self._size, self._middle = Size(sites.walls.radius, 1e-7), np.zeros(sites.dimension)
        # The user's φ at the reference has this mean, which only a problem that sees it changes.
        self._level = float(sites.to_user(self._reference.phi)[: self._count].mean())

    def first(self) -> CellConstraints:
        return self._written(first_pairs(self._reference))

    def _unknowns(self) -> Unknowns:
        reference, sites, size = self._reference, self._reference.sites, float(self._size.value)
        level = self._level - sites.to_user(reference.phi)[: self._count].mean()
        count, middles = sites.count, np.tile(self._middle, (sites.count, 1))
        return Unknowns(
            rule=self.cells.rule,
            phi=Affine(
                cp.Variable(count),
                diagonal_matrix(count, size * self._extent),
                reference.phi + level,
            ),
            positions=Affine(
                cp.Variable(middles.size), diagonal_matrix(middles.size, size), middles
            ),
            roots=cp.Variable(count),
            root_units=reference.roots,
        )

    def _written(self, pairs: Ints) -> CellConstraints:
        # Cones with all pairs are those of `CellVariables.constraints`, which then get their duals.
        sites = self._reference.sites
        is_all = len(np.unique(pairs)) == sites.count * (sites.labels - 1)
        return CellConstraints(
            self._unknowns(),
            self._reference,
            pairs,
            cones=True,
            widest=float(self._size.value),
            for_print=is_all,
        )

    def substitutes(self, held: CellConstraints, rng: np.random.Generator) -> dict[int, Probed]:
        unknowns, sites, count = held.unknowns, held.reference.sites, self._count
        phi, positions, units = unknowns.phi, unknowns.positions, unknowns.root_units[:count]
        tilt, origin = sites.to_user(np.zeros(sites.count))[:count], sites.walls.origin[None]
        return {
            id(self.cells.phi): Probed(
                *(each[:count] + tilt for each in (phi.expression, phi.offset, _moved(phi, rng)))
            ),
            id(self.cells.gradient): Probed(
                *(
                    each[:count] + origin
                    for each in (positions.expression, positions.offset, _moved(positions, rng))
                )
            ),
            id(self.cells.roots): Probed(
                cp.multiply(units, unknowns.roots[:count]),
                units,
                units * (1 + _changes((count,), rng) / 2),
            ),
        }

    def constraints(self, held: CellConstraints) -> list[cp.Constraint]:
        return [*held.listed, held.unknowns.nonnegative, *self._gauge(held.unknowns.phi)]

    def take_answer(self, held: CellConstraints, found: Separation) -> bool:
        unknowns, sites, count = held.unknowns, held.reference.sites, self._count
        phi, positions = sites.to_user(unknowns.phi.value)[:count], unknowns.positions.value[:count]
        self._set_phi(phi)
        self.cells.gradient.value = positions + sites.walls.origin
        self.cells.roots.value = np.maximum(unknowns.root_units * unknowns.roots.value, 0)[:count]
        self._level = 0.0 if self._is_gauged else float(phi.mean())
        self._middle = np.median(positions, axis=0)
        spread = np.quantile(np.abs(positions - self._middle), 0.9) + np.median(
            self.cells.roots.value
        )
        has_stayed = abs(np.median(unknowns.phi.variable.value[:count])) <= _RUNAWAY
        return self._size.follow(min(spread, sites.walls.radius)) and has_stayed

    def next_round(self, held: Any, found: Separation | None, is_rough: bool) -> NextRound:
        if found is None or found.cells is None:
            return NextRound(self._written)
        self._reference = self._thickened(found.cells) or self._reference
        prune = is_rough and self._reference is found.cells
        return NextRound(self._written, self._reference, _REACH, prune)

    def _thickened(self, found: Diagram) -> Diagram | None:
        """The cells found, blended with as little of the last ones as leaves none too thin."""
        first = self._first
        least = _THINNEST * np.minimum(
            first.volumes, self._size.value**first.sites.dimension / first.sites.count
        )
        for share in (0, 0.02, 0.1, 0.3, 0.6):
            blend = (
                first.at(found.phi + share * (self._reference.phi - found.phi)) if share else found
            )
            if (blend.volumes > least).all() and blend.has_no_empty_cell():
                return blend
        return None

    def exact_cells(self, found: Separation) -> Cells:
        assert found.cells is not None
        return Cells(found.cells, self._count, self.cells.phi.value)


class CutSet(ConeSet):
    """A set whose cells' volumes are linearized: the sequential convex program."""

    def __init__(self, cells: CellSet, problem: cp.Problem) -> None:
        super().__init__(cells, problem)
        self._pressures = np.zeros(self._reference.sites.count)
        self._earlier: list[tuple[Diagram, Ints]] = []
        self._is_far = True
        # With no objective the multipliers are rounding errors, and their penalty would become one.
        self._is_priced = bool(problem.objective.variables())

    def _written(self, pairs: Ints) -> TangentCuts:
        return TangentCuts(
            self._unknowns(),
            self._reference,
            pairs,
            widest=float(self._size.value),
            pressures=self._pressures,
            earlier=self._earlier,
        )

    def take_answer(self, held: CellConstraints, found: Separation) -> bool:
        """A tangent overstates t, which matters only where t is wanted. So t is cut back to the
        exact cells before the user's constraints are tested, and pressures price the rest.
        """
        assert found.cells is not None
        is_well_scaled, roots, volumes = (
            super().take_answer(held, found),
            held.unknowns.roots,
            held.reference.volumes,
        )
        excess = np.maximum(
            volumes * roots.value**found.cells.sites.dimension - found.cells.volumes, 0
        )
        self._is_far = bool((excess > _NEAR_THE_END * volumes).any())
        if held.has_multipliers and self._is_priced:
            self._pressures = held.pressures()
        self.overstated = float(self._pressures @ excess)
        roots.value = np.minimum(roots.value, found.cells.roots / held.reference.roots)
        return is_well_scaled

    def next_round(self, held: Any, found: Separation | None, is_rough: bool) -> NextRound:
        """Step towards the answer, as far as leaves each cell a share of its volume."""
        if found is None or found.cells is None:
            return NextRound(self._written)
        base, trial, length = self._reference, found.cells, 1.0
        while not ((trial.volumes > _KEPT * base.volumes).all() and trial.has_no_empty_cell()):
            length = 0.7 * length if length > 1e-6 else 0
            trial = base.at(base.phi + length * (found.cells.phi - base.phi)) if length else base
        if held.has_multipliers:
            self._earlier = held.active_cuts() if self._is_far else []
        self._reference, self.step_length = trial, length
        return NextRound(self._written, trial, _REACH)


def _ignores_constant(problem: cp.Problem, phi: cp.Variable) -> bool:
    """Whether the problem cannot tell φ from φ plus a constant.

    The solver's equations are then singular, and it loses digits. Fixing the constant changes
    nothing else.
    """
    parts, readings = driver.affine_parts(problem, phi), []
    for values in (0, _SHIFT, _SHIFT * np.random.default_rng(0).normal(size=phi.size)):
        phi.value = values * np.ones(phi.size)
        readings.append([part.value for part in parts])
    phi.value = np.zeros(phi.size)
    return all(
        abs(shifted - rest).max() <= 1e-11 * abs(scattered - rest).max()
        for rest, shifted, scattered in zip(*readings, strict=True)
        if np.size(rest)
    )
