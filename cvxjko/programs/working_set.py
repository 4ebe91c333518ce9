"""The working set: those of the N² pairs that a method holds for now. It needs no cvxpy.

A pair is the key of a half-space of some cell. Holding fewer than all relaxes the problem, so the
choice of pairs can cost rounds, but can make no bound false.
"""

from __future__ import annotations

import numpy as np

from cvxjko._validate import Floats, Ints
from cvxjko.geometry.convex import as_convex
from cvxjko.geometry.diagram import Diagram
from cvxjko.geometry.numerics.arrays import distinct
from cvxjko.geometry.sites import Sites

_FEW = 80_000  # of points × half-spaces²: up to 40 points in a box, all pairs cost little
_REACH = 0.3  # of a cell: a narrower facet may well vanish, so what follows it is a candidate
_NEAR_G, _NEAR_CELL = 1, 0.15  # spreads of its cell: a candidate that passes so near is taken in,
_FAR = 3  # and is dropped once it is so many times as far


class WorkingSet:
    """`keys` are sorted. A pair that was dropped and is missed again stays, so no rounds cycle."""

    def __init__(self, keys: Ints) -> None:
        self.keys = distinct(keys)
        self._dropped = self._kept = self.keys[:0]

    def add(self, missing: Ints) -> None:
        self.keys = distinct(np.r_[self.keys, missing])
        self._kept = np.union1d(self._kept, np.intersect1d(missing, self._dropped))

    def move_to(self, diagram: Diagram, positions: Floats | None, prune: bool) -> None:
        """Hold these cells' facets and likeliest next neighbours, and `prune` pairs that are far.

        With `positions`, the pairs are only there to keep each of those in its cell.
        """
        held, pool = self.keys, as_convex(diagram).candidate_pairs(_REACH)
        planes = diagram.sites.from_keys(distinct(np.r_[pool, held] if prune else pool))
        reach = diagram.spreads(planes) * np.where(np.isin(planes.keys, held), _FAR, 1)
        if positions is None:
            is_near = as_convex(diagram).clearances(planes) < _NEAR_CELL * reach
        else:
            is_near = planes.slacks(diagram.phi, positions) < _NEAR_G * reach
        kept = self._kept if prune else held
        self.keys = distinct(np.r_[diagram.facets.keys, planes.keys[is_near], kept])
        self._dropped = np.r_[self._dropped, planes.keys[~is_near]]


def near_pairs(diagram: Diagram, positions: Floats | None = None) -> WorkingSet:
    pairs = WorkingSet(diagram.facets.keys)
    pairs.move_to(diagram, positions, prune=False)
    return pairs


def has_few_pairs(sites: Sites) -> bool:
    return sites.count * sites.labels**2 <= _FEW


def first_pairs(diagram: Diagram) -> WorkingSet:
    """For exact cones: all pairs if there are few, so that one round suffices."""
    is_few = has_few_pairs(diagram.sites)
    return WorkingSet(all_pairs(diagram.sites)) if is_few else near_pairs(diagram)


def all_pairs(sites: Sites) -> Ints:
    owner, label = np.indices((sites.count, sites.labels))
    return np.flatnonzero(owner != label)
