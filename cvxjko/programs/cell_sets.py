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
from scipy import sparse

from cvxjko._validate import Floats, Ints
from cvxjko.geometry.cells import diagram_of, laguerre_cells
from cvxjko.geometry.diagram import Diagram
from cvxjko.geometry.domain import Domain, walls_of
from cvxjko.geometry.numerics.arrays import dot, root
from cvxjko.geometry.numerics.matrices import diagonal_matrix, hat_basis, scale_rows
from cvxjko.geometry.spaces import space_of
from cvxjko.geometry.transport import fitted_phi, nonempty_cells, spread_out
from cvxjko.model.rules import FreeRule, Rule, StencilRule
from cvxjko.programs import driver
from cvxjko.programs.cones import Range
from cvxjko.programs.constraints import Affine, CellConstraints, Unknowns
from cvxjko.programs.linearized import TangentCuts, Tangents
from cvxjko.programs.rescaling import Probed, size_from_data, typical_size
from cvxjko.programs.separation import Separation, separate
from cvxjko.programs.slopes import Pairs, SlopeConstraints
from cvxjko.programs.working_set import WorkingSet, first_pairs

_SHRINKAGE = 1e-3  # of a size in one round, at most: a smaller answer is noise
_OF_LEVEL = 1e-3  # a size is at least this share of the value, which the bound must reach beyond
_NOISE = 1e-6  # of a ray's greatest entry, in scaled units
_THINNEST = 1e-2  # of an even root: variables scaled at a smaller cell could not let it grow
_ALONG_LINE = 0.1  # of the slopes' size: the unit of their changes on a line
_FOREIGN = 1e3  # Voronoi cells that are so many times smaller than even ones suggest two units
_SHIFT = 1e30  # of φ: large, so that the problem's own constants do not round its effect away
_MOST_GUESSES = 50  # variables of the user's own whose sizes are sought in the data
_LOOSE = 1e3  # a domain that is so many times the slopes' size tells nothing of their range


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

    def follow(self, measured: Floats | float) -> float:
        """Returns how many times too large it was for the answer that was measured."""
        before, measured = self.value, np.maximum(measured, self._least)
        self.value = np.maximum(measured, _SHRINKAGE * before)
        return float(np.max(before / measured))


def _cleaned(ray: Floats, size: Floats | float) -> Floats:
    return ray * (np.abs(ray) > _NOISE * size)


def _changes(shape: tuple[int, ...], rng: np.random.Generator) -> Floats:
    """From the first probe to the second. They are random, lest a difference cancel at both."""
    return rng.choice([-1.0, 1.0], shape) * rng.uniform(0.7, 1.3, shape)


class OwnVariable:
    """A variable of the user's own. If its attributes allow, it is a multiple of a new one."""

    def __init__(self, variable: cp.Variable, size: float) -> None:
        self.variable, self.size = variable, Size(size, 1e-4)
        self._attributes = driver.conic_attributes(variable)

    def substitutes(self, rng: np.random.Generator) -> dict[int, Probed]:
        size, shape = float(self.size.value), self.variable.shape
        self._scaled = None if self._attributes is None else cp.Variable(shape, **self._attributes)
        stand_in = self.variable if self._scaled is None else size * self._scaled
        probes = size * np.ones(shape), size * (1 + _changes(shape, rng) / 2)
        return {id(self.variable): Probed(stand_in, *probes)}

    def _answer(self) -> Any:
        return self.variable.value if self._scaled is None else self.size.value * self._scaled.value

    def ray(self) -> dict[int, Floats]:
        size = 1 if self._scaled is None else self.size.value
        return {id(self.variable): _cleaned(driver.dense(self._answer()), size)}

    def take_answer(self) -> float:
        """Give the variable its value. Returns how many times too large its size was."""
        driver.set_unchecked(self.variable, self._answer())
        return self.size.follow(np.abs(driver.value_of(self.variable)).max(initial=0))


class SetInModel(ABC):
    """`held` is the set's constraints in the present round, and `pairs` its working set.

    The last entry of the variable of φ is its constant. If the problem cannot tell that constant,
    it is held still: the solver's equations would be singular, and it would lose digits.
    """

    held: Any
    pairs: WorkingSet

    def __init__(self, cells: CellSet, problem: cp.Problem) -> None:
        self.cells, self._count = cells, len(cells.points)
        self._is_gauged = _ignores_constant(problem, cells.phi)

    @abstractmethod
    def write(self, cones: bool, curving: float) -> list[cp.Constraint]:
        """Make `held`, with exact `cones` if it has any, or else with tangents and a share,
        `curving`, of the curvature that they lack.
        """

    @abstractmethod
    def substitutes(self, rng: np.random.Generator) -> dict[int, Probed]:
        """The user's variables in the unknowns, by their `id`."""

    @abstractmethod
    def ranges(self) -> list[Range]:
        """Limits that the unknowns keep, whatever the cells are."""

    @abstractmethod
    def take_answer(self) -> tuple[Separation, float]:
        """Give the user's variables their values, and test those against all pairs.

        Also returns how many times too large their sizes were.
        """

    @abstractmethod
    def ray(self) -> tuple[dict[int, Floats], Ints]:
        """For a ray in the unknowns: its part in the user's variables, and the pairs it breaks."""

    def _with_constant(self, changes: sparse.csr_array, size: float, offset: Floats) -> Affine:
        matrix = sparse.hstack([changes, np.full((len(offset), 1), size)], format="csr")
        return Affine(cp.Variable(len(offset)), sparse.csr_array(matrix), offset)

    def _gauge(self, phi: Affine) -> list[cp.Constraint]:
        return [phi.variable[-1] == 0] if self._is_gauged else []

    def _phi_range(self, phi: Affine, reach: Floats) -> Range:
        reach = np.r_[reach, 0 if self._is_gauged else np.inf]
        return phi.variable, -reach, reach

    def _set_phi(self, phi: Floats) -> None:
        self.cells.phi.value = phi - phi[0] if self._is_gauged else phi

    def _constant_ray(self, phi: Affine) -> tuple[dict[int, Floats], Ints]:
        rise = phi.matrix[0, -1] * _cleaned(phi.variable.value[-1], 1)
        return {id(self.cells.phi): np.full(self._count, rise)}, self.pairs.keys[:0]


def _box_of_slopes(points: Floats, domain: Domain) -> tuple[Floats, Floats]:
    """What each G stays within: the domain's box, or half a period from its point."""
    walls, (low, high) = walls_of(domain), np.reshape(domain.bounds, (2, -1))
    return (
        np.where(walls.periodic, points - walls.periods / 2, low),
        np.where(walls.periodic, points + walls.periods / 2, high),
    )


def _moved(unknown: Affine, rng: np.random.Generator) -> Floats:
    """Its value where each entry of its variable is about ±1."""
    change = unknown.matrix @ _changes(unknown.variable.shape, rng)
    return unknown.offset + change.reshape(unknown.offset.shape)


class SlopeSet(SetInModel):
    """A set under the free rule whose areas the problem does not ask for."""

    held: SlopeConstraints

    def __init__(self, cells: CellSet, problem: cp.Problem) -> None:
        super().__init__(cells, problem)
        self._geometry, domain = Pairs(cells.points, cells.domain), cells.domain
        self._offsets, extents = cells.points - cells.points.mean(axis=0), self._geometry.extents
        self._has_phi, self._has_slopes = (
            driver.uses(problem, v) for v in (cells.phi, cells.gradient)
        )
        self.pairs = WorkingSet(self._geometry.first())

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

    def write(self, cones: bool, curving: float) -> list[cp.Constraint]:
        count, size = self._count, self.cells.gradient.size
        slope_sizes, phi_size = np.asarray(self._slope_sizes.value), float(self._phi_size.value)
        plane = self._level + self._offsets @ self._slope
        phi = self._with_constant(diagonal_matrix(count, phi_size)[:, 1:], phi_size, plane)
        slopes = np.tile(self._slope, (count, 1))
        positions = Affine(cp.Variable(size), diagonal_matrix(size, slope_sizes), slopes)
        self.held = SlopeConstraints(
            self._geometry,
            phi,
            positions,
            self.pairs.keys,
            slope_sizes=slope_sizes,
            phi_size=phi_size,
        )
        return [*self.held.listed, *self._gauge(phi)]

    def substitutes(self, rng: np.random.Generator) -> dict[int, Probed]:
        pairs = (self.cells.phi, self.held.phi), (self.cells.gradient, self.held.positions)
        return {id(v): Probed(each.expression, each.offset, _moved(each, rng)) for v, each in pairs}

    def ranges(self) -> list[Range]:
        points, domain, held = self.cells.points, self.cells.domain, self.held
        if domain is None or np.any(self._widest > _LOOSE * held.slope_sizes):
            return [self._phi_range(held.phi, np.full(self._count - 1, np.inf))]
        box = np.array(_box_of_slopes(points, domain)) - held.positions.offset
        rises = dot(np.abs(points[1:] - points[0]), np.maximum(*np.abs(box)).max(axis=0))
        low, high = (box / held.slope_sizes).reshape(2, -1)
        return [
            self._phi_range(held.phi, rises / held.phi_size),
            (held.positions.variable, low, high),
        ]

    def take_answer(self) -> tuple[Separation, float]:
        phi, slopes, extents = (
            self.held.phi.value,
            self.held.positions.value,
            self._geometry.extents,
        )
        self._set_phi(phi)
        self.cells.gradient.value = slopes
        # A G that the problem leaves free, as on the hull of the points, may be anything.
        self._level = float(phi.mean())
        self._slope = np.linalg.lstsq(self._offsets / extents, phi - self._level, 1e-9)[0] / extents
        bend = phi - self._level - self._offsets @ self._slope
        of_phi = bend.std() + _OF_LEVEL * (phi.std() + abs(self._level) * (not self._is_gauged))
        of_slopes = np.quantile(np.abs(slopes - self._slope), 0.75, axis=0)
        of_slopes += _OF_LEVEL * np.abs(self._slope)
        if not self._has_slopes:
            of_slopes = of_phi / extents
        of_slopes = np.minimum(
            np.maximum(of_slopes, 1e-2 * (of_slopes @ extents) / extents), self._widest
        )
        if not self._has_phi:
            of_phi = of_slopes @ extents
        excess = max(self._slope_sizes.follow(of_slopes), self._phi_size.follow(of_phi))
        return Separation(None, *self.held.broken_pairs(phi, slopes)), excess

    def ray(self) -> tuple[dict[int, Floats], Ints]:
        held = self.held
        if self.cells.domain is not None:
            return self._constant_ray(held.phi)
        phi, slopes = (each.value - each.offset for each in (held.phi, held.positions))
        ray = {
            id(self.cells.phi): _cleaned(phi, held.phi_size),
            id(self.cells.gradient): _cleaned(slopes, held.slope_sizes),
        }
        return ray, held.broken_pairs(phi, slopes)[0]


class VolumeSet(SetInModel):
    """A set whose constraints are written about `base` cells, which follow the answers.

    `pressures` are the last round's multipliers, and `cuts` the tangents that are kept from before.
    """

    held: CellConstraints

    def __init__(self, cells: CellSet, problem: cp.Problem) -> None:
        super().__init__(cells, problem)
        self.base, sites = cells.first_cells, cells.first_cells.sites
        # Where the points have another unit than the slopes, their Voronoi cells are no guide.
        fitted = self.base.at(fitted_phi(sites))
        gains = fitted.volumes / self.base.volumes
        is_movable = cells.rule_name == "free" and not len(cells.light_points)
        if is_movable and fitted.has_no_empty_cell() and np.median(gains) > _FOREIGN:
            self.base = fitted
        self._first, self.pairs = self.base, first_pairs(self.base)
        self._extent = typical_size(sites.points - sites.points.mean(axis=0))
        self._size, self._places = Size(sites.walls.radius, 1e-7), sites.local
        # The user's φ at the base has this mean, which only a problem that sees it changes.
        self._level = float(sites.to_user(self.base.phi)[: self._count].mean())
        # With no objective the multipliers are rounding errors, and their penalty would become one.
        self.pressures, self._is_priced = np.zeros(sites.count), bool(problem.objective.variables())
        self.cuts: Tangents | None = None

    @property
    def _even_root(self) -> float:
        sites = self.base.sites
        width = min(float(self._size.value), root(sites.domain.area, sites.dimension))
        return width / root(sites.count, sites.dimension)

    @property
    def floor(self) -> float:
        """The least root at which variables are scaled. On a line, no cone needs it to be small."""
        return self._even_root * (1 if self.base.sites.dimension == 1 else _THINNEST)

    @cached_property
    def roomy(self) -> Diagram:
        """Cells of which none is crowded."""
        volumes = self._first.volumes
        return spread_out(self._first, np.full(len(volumes), volumes.mean()))[0]

    def _scales(self, size: float) -> tuple[sparse.csr_array, Floats, Floats]:
        """A basis in which φ is of size 1, the range of each coordinate, and the sizes of G."""
        base, sites = self.base, self.base.sites
        if sites.dimension == 1:
            # One cell there may push all the others along, which in values of φ is a soft mode.
            basis, move = hat_basis(sites.centered[:, 0]), _ALONG_LINE * size
            reach = np.full(sites.count - 1, 4 * sites.walls.radius / move)
            return move * basis, reach, np.full(sites.count, move)
        # A unit of each coordinate moves the facets that it touches by their cells' widths.
        widths = np.clip(base.spreads(base.facets), self.floor, size)
        motion = scale_rows(base.facets.basis_matrix, 1 / widths)
        rises = 1 / np.sqrt((motion * motion).sum(axis=0))
        moves = np.clip(base.roots / 3, self.floor, size).repeat(sites.dimension)
        return sites.basis @ sparse.diags_array(rises), sites.basis_ranges / rises, moves

    def write(self, cones: bool, curving: float) -> list[cp.Constraint]:
        if cones and self.cells.has_exact_cones and self.cuts is not None:
            # Cells on which the tangents have stalled would be a poor scale for the cones too.
            self.base, self.cuts = self._first, None
            self.pairs.add(first_pairs(self.base).keys)
        base, sites, size = self.base, self.base.sites, float(self._size.value)
        level = self._level - sites.to_user(base.phi)[: self._count].mean()
        lift = size * self._extent + _OF_LEVEL * abs(self._level) * (not self._is_gauged)
        changes, self._reach, self._moves = self._scales(size)
        places = self.cells.rule.place(base, self._places)
        unknowns = Unknowns(
            rule=self.cells.rule,
            phi=self._with_constant(changes, lift, base.phi + level),
            positions=Affine(
                cp.Variable(places.size), diagonal_matrix(places.size, self._moves), places
            ),
            roots=cp.Variable(sites.count),
            root_units=np.maximum(base.roots, self.floor),
        )
        keys = self.pairs.keys
        if cones and self.cells.has_exact_cones:
            # Cones with all pairs are those of `CellVariables.constraints`, which get their duals.
            is_all = len(keys) == sites.count * (sites.labels - 1)
            self.held = CellConstraints(
                unknowns, base, keys, cones=True, widest=size, for_print=is_all
            )
        else:
            self.held = TangentCuts(
                unknowns,
                base,
                keys,
                widest=size,
                pressures=curving * self.pressures,
                earlier=self.cuts,
            )
        return [*self.held.listed, unknowns.nonnegative, *self._gauge(unknowns.phi)]

    def substitutes(self, rng: np.random.Generator) -> dict[int, Probed]:
        unknowns, sites, count = self.held.unknowns, self.base.sites, self._count
        phi, positions, units = unknowns.phi, unknowns.positions, unknowns.root_units[:count]
        rises = self.held.widest * self._extent * _changes(phi.offset.shape, rng)
        moves = self.held.widest * _changes(positions.offset.shape, rng)
        tilt, origin = sites.to_user(np.zeros(sites.count))[:count], sites.walls.origin[None]
        return {
            id(self.cells.phi): Probed(
                *(each[:count] + tilt for each in (phi.expression, phi.offset, phi.offset + rises))
            ),
            id(self.cells.gradient): Probed(
                *(
                    each[:count] + origin
                    for each in (positions.expression, positions.offset, positions.offset + moves)
                )
            ),
            id(self.cells.roots): Probed(
                cp.multiply(units, unknowns.roots[:count]),
                units,
                units * (1 + _changes((count,), rng) / 2),
            ),
        }

    def ranges(self) -> list[Range]:
        unknowns, sites = self.held.unknowns, self.base.sites
        box = np.array(_box_of_slopes(sites.points, sites.domain)) - sites.walls.origin
        low, high = (box - unknowns.positions.offset).reshape(2, -1) / self._moves
        whole = root(sites.domain.area, sites.dimension)
        found = [
            self._phi_range(unknowns.phi, self._reach),
            (unknowns.roots, 0, whole / unknowns.root_units),
        ]
        if self.held.in_cells is not None:
            found.append((self.held.in_cells.variable, low, high))
        return found + self.held.ranges()

    def take_answer(self) -> tuple[Separation, float]:
        """The user's problem gets the rule's G, and no more t than the exact cells have."""
        unknowns, sites, count = self.held.unknowns, self.base.sites, self._count
        found, rule = separate(self.held, _THINNEST * self._even_root), unknowns.rule
        assert found.cells is not None
        phi, positions = sites.to_user(unknowns.phi.value)[:count], unknowns.positions.value
        self._places = positions if rule.leaves_choice else rule.place(found.cells, positions)
        positions = self._places[:count]
        roots = np.clip(unknowns.root_units * unknowns.roots.value, 0, found.cells.roots)[:count]
        self._set_phi(phi)
        self.cells.gradient.value, self.cells.roots.value = positions + sites.walls.origin, roots
        self._level = 0.0 if self._is_gauged else float(phi.mean())
        # Outer cells may be as large as a loose domain, so cells count by the work that they do.
        if self.held.has_multipliers:
            self.pressures = self.held.pressures() * self._is_priced
        works = (self.pressures * found.cells.volumes)[:count]
        width = np.quantile(roots, 0.5, weights=works + 1e-300, method="inverted_cdf")
        spread = np.quantile(np.abs(positions - np.median(positions, axis=0)), 0.9) + width
        return found, self._size.follow(min(spread, sites.walls.radius))

    def ray(self) -> tuple[dict[int, Floats], Ints]:
        return self._constant_ray(self.held.unknowns.phi)


def stand_ins(
    problem: cp.Problem, cells: list[CellSet]
) -> tuple[list[SetInModel], list[OwnVariable]]:
    """For all of a problem's variables. The user's own get the sizes that they have beside typical
    cells.
    """
    for variable in problem.variables():
        driver.set_unchecked(variable, np.zeros(variable.shape))
    # A G in each cell keeps it from being empty. Under the stencil rule, G need not be there.
    sets: list[SetInModel] = [
        (VolumeSet if each.rule_name != "free" or driver.uses(problem, each.roots) else SlopeSet)(
            each, problem
        )
        for each in cells
    ]
    ours = {id(v): v for each in cells for v in (each.phi, each.gradient, each.roots)}
    theirs = [variable for variable in problem.variables() if id(variable) not in ours]
    for each in sets if theirs else ():
        each.write(cones=False, curving=0)
        for key, probed in each.substitutes(np.random.default_rng(0)).items():
            ours[key].value = probed.second
    own = []
    for variable in theirs:
        size = size_from_data(problem, variable) if len(theirs) <= _MOST_GUESSES else None
        driver.set_unchecked(variable, np.full(variable.shape, size or 0.0))
        own.append(OwnVariable(variable, size or 1))
    return sets, own


def _ignores_constant(problem: cp.Problem, phi: cp.Variable) -> bool:
    """Whether the problem cannot tell φ from φ plus a constant."""
    parts, readings = driver.affine_parts(problem, phi), []
    for values in (0, _SHIFT, _SHIFT * np.random.default_rng(0).normal(size=phi.size)):
        phi.value = values * np.ones(phi.size)
        readings.append([driver.value_of(part) for part in parts])
    phi.value = np.zeros(phi.size)
    return all(
        np.all(abs(shifted - rest) <= 1e-11 * abs(scattered - rest).max(initial=0))
        for rest, shifted, scattered in zip(*readings, strict=True)
    )
