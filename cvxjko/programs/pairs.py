"""Constraint generation: solve with some of the N² pairs, add those that the answer breaks, repeat.

A pair is the key of a half-space of some cell. `method="conic"`, `Program` and `CellVariables` all
use the one loop here, and each gives it a `Judge`.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple, Protocol, TypeVar

import numpy as np

from cvxjko._validate import Floats, Ints
from cvxjko.geometry.diagram import Diagram
from cvxjko.geometry.numerics.arrays import root, rows
from cvxjko.geometry.sites import Sites
from cvxjko.programs.constraints import CellConstraints
from cvxjko.programs.driver import Outcome
from cvxjko.programs.slopes import SlopeConstraints

Held = TypeVar("Held", bound=CellConstraints | SlopeConstraints)

_FEW = 80_000  # of points × half-spaces²: up to 40 points in a box, all pairs cost little
_FIRST_REACH = 0.3  # of a cell: a narrower facet may well vanish, so what follows it is held
_NEAR = 0.3  # spreads of its cell: pruning keeps the pairs that pass nearer than this
_PRUNING_ROUNDS = 2  # pairs that were dropped again and again could make the rounds cycle
_WORST = 3  # of the pairs that a point breaks, so many are added in a round
_BATCH = 2**21


class Separation(NamedTuple):
    """The pairs that an answer lacks, and the share of a cell by which it is refuted.

    `cells` are the exact cells of its φ, unless the constraints are written without any.
    """

    cells: Diagram | None
    missing: Ints
    violation: float


class NextRound(NamedTuple):
    """`write` makes the next round's constraints from its pairs.

    The facets of the cells `near` that are narrower than `reach` bring in candidate neighbours.
    With `prune`, the pairs that pass far from those cells may go.
    """

    write: Callable[[Ints], Any]
    near: Diagram | None = None
    reach: float = 0
    prune: bool = False


class Judge(Protocol[Held]):
    """Each list has an entry for each set of cells in the problem."""

    def solve(self, sets: list[Held]) -> Outcome:
        """Solve the caller's problem under these constraints."""

    def assess(
        self, sets: list[Held], outcome: Outcome, found: list[Separation] | None
    ) -> list[NextRound] | None:
        """How to go on, or None to stop. `found` is None if the solver gave no answer."""


def generate_pairs(sets: list[Held], judge: Judge[Held]) -> list[Held]:
    """Go on from these constraints until the judge stops. Returns the last round's."""
    rounds = 0
    while True:
        outcome, rounds = judge.solve(sets), rounds + 1
        found = None if outcome.value is None else [separate(held) for held in sets]
        following = judge.assess(sets, outcome, found)
        if following is None:
            return sets
        missing = [each.missing for each in found] if found else [held.pairs for held in sets]
        sets = [_written(*each, rounds) for each in zip(sets, missing, following, strict=True)]


def _written(held: Held, missing: Ints, following: NextRound, rounds: int) -> Held:
    near, pairs = following.near, np.r_[held.pairs, missing]
    if near is not None:
        if following.prune and (rounds <= _PRUNING_ROUNDS or held.has_all_pairs):
            half_spaces = near.sites.from_keys(pairs)
            pairs = pairs[near.clearances(half_spaces) < _NEAR * near.spreads(half_spaces)]
        pairs = np.r_[pairs, near.candidate_pairs(following.reach)]
    return following.write(pairs)


def has_few_pairs(sites: Sites) -> bool:
    return sites.count * sites.labels**2 <= _FEW


def first_pairs(diagram: Diagram) -> Ints:
    """All pairs if there are few, or else the neighbours and the likeliest next ones."""
    sites = diagram.sites
    return all_pairs(sites) if has_few_pairs(sites) else diagram.candidate_pairs(_FIRST_REACH)


def all_pairs(sites: Sites) -> Ints:
    owner, label = np.indices((sites.count, sites.labels))
    return np.flatnonzero(owner != label)


def separate(held: CellConstraints | SlopeConstraints) -> Separation:
    """Test the values of the unknowns against all pairs.

    They claim that each G is in its cell, or where the rule fixes G, only that no cell is empty;
    and with cones, that each cell's volume is at least t^d.
    """
    if isinstance(held, SlopeConstraints):
        return Separation(None, *held.broken_pairs())
    unknowns, reference = held.unknowns, held.reference
    cells = reference.at(unknowns.phi.value)
    positions = held.points_in_cells()
    positions = _first_points(cells) if positions is None else positions
    missing, depths = _broken_pairs(cells, positions)
    sizes = np.maximum(reference.volumes, cells.volumes)
    violations = depths / np.minimum(root(sizes, cells.sites.dimension), held.widest)
    if held.has_cones:
        missing = np.r_[missing, _bounding_pairs(cells, positions, reference)]
        claimed = (unknowns.root_units * unknowns.roots.value) ** cells.sites.dimension
        violations = np.maximum(violations, (claimed - cells.volumes) / sizes)
    return Separation(cells, np.setdiff1d(missing, held.pairs), float(violations.max()))


def _bounding_pairs(cells: Diagram, positions: Floats, reference: Diagram) -> Ints:
    """The half-spaces that cut the cells."""
    keys = [cells.facets.keys]
    if len(empty := np.flatnonzero(cells.volumes == 0)):
        # An empty cell has no facets to learn from. Ask who took its place.
        taker = cells.locate(places := rows(positions, empty))
        ends = cells.sites.labels_beside(empty, places), cells.sites.labels_beside(taker, places)
        keys.append(cells.sites.keys_between(np.r_[ends], np.r_[ends[::-1]]))
        for share in (0.9, 0.6, 0.3):
            partway = reference.at(share * cells.phi + (1 - share) * reference.phi).facets
            keys.append(partway.keys[np.isin(partway.owner, empty)])
    return np.concatenate(keys)


def _broken_pairs(cells: Diagram, positions: Floats) -> tuple[Ints, Floats]:
    """Of all N² pairs and all walls, those that each position is furthest beyond; and how far."""
    sites, phi = cells.sites, cells.phi
    # A position inside the facets of a cell that has a volume is inside every half-space.
    beyond = cells.total(cells.facets.slacks(phi, positions) < 0)
    doubtful = np.flatnonzero((beyond > 0) | (cells.volumes == 0))
    keys, depths = [np.empty(0, dtype=np.intp)], np.zeros(sites.count)
    for batch in np.array_split(doubtful, 1 + len(doubtful) * sites.labels // _BATCH):
        excess = sites.excesses(phi, batch, positions[batch])
        most = min(_WORST, sites.labels - 1)
        worst = np.argpartition(-excess, most, axis=1)[:, :most]
        excess = np.take_along_axis(excess, worst, axis=1)
        keys.append((batch[:, None] * sites.labels + worst)[excess > 0])
        depths[batch] = excess.max(axis=1, initial=0)
    return np.concatenate(keys), depths


def _first_points(cells: Diagram) -> Floats:
    """A point of each cell. An empty cell gets the vertex at which it would first appear."""
    places, empty = cells.centroids.copy(), np.flatnonzero(cells.volumes == 0)
    places[empty] = cells.nearest_claims(empty)[0]
    return places
