"""How far apart some runs of one flow are, as a share of its mass."""

from __future__ import annotations

import itertools
import math
from collections.abc import Sequence

import numpy as np

from cvxjko._validate import Floats
from cvxjko.flows.problem import Run, snapshot_of
from cvxjko.flows.snapshot import Snapshot
from cvxjko.flows.transition import measure_of
from cvxjko.geometry.numerics.arrays import dot, norm
from cvxjko.geometry.spaces import Region, space_of
from cvxjko.geometry.walls import Walls

L1 = "L1 distance over the mass"
L1_AND_EVACUATION = "L1 distance or evacuation curve, whichever is worse, over the mass"
SLICED = "sliced Wasserstein-1 distance over the mass and the start's radius"

_DIRECTIONS = 32  # along which the sliced distance looks
_MOST_NODES = 40_000  # of a run, at which densities are compared


def distance_for(domain: Region, collapses: bool) -> str:
    """The name of the distance that suits a flow."""
    if space_of(domain).has_exits:
        return L1_AND_EVACUATION
    return SLICED if collapses else L1


class Course:
    """What is compared of a run: its `snapshots` at some times that it lands on, and who has left.

    It is read at once, so that it outlasts the folder of a stored run.
    """

    def __init__(self, run: Run, times: Floats) -> None:
        self._times, self._evacuated = run.times, run.evacuated
        self._start, self._walls = (
            measure_of(run.problem.initial),
            space_of(run.problem.domain).walls,
        )
        steps = [int(np.abs(self._times - time).argmin()) for time in times]
        self.snapshots = [snapshot_of(run, step) for step in steps]

    def between(self, snapshots: Sequence[Snapshot], name: str) -> Floats:
        """The table of the distances of that `name` between snapshots, of which this is finest."""
        start = self._start
        if name != SLICED:
            return _l1_distances(snapshots) / start.total_mass
        points = self._walls.gathered(start.points, start.masses)
        offsets = points - np.average(points, axis=0, weights=start.masses)
        radius = math.sqrt(np.average(dot(offsets, offsets), weights=start.masses))
        table = [[a is not b and _sliced_distance(a, b) for a in snapshots] for b in snapshots]
        return np.array(table) / (radius * start.total_mass)

    def tables(self, coarser: Sequence[Course], name: str) -> list[Floats]:
        """One for each time, and then one for any evacuation curves. This run comes first."""
        courses = [self, *coarser]
        found = [
            self.between(each, name) for each in zip(*(c.snapshots for c in courses), strict=True)
        ]
        if name == L1_AND_EVACUATION:
            times = np.unique(np.concatenate([each._times for each in courses]))
            curves = np.array([np.interp(times, each._times, each._evacuated) for each in courses])
            found.append(np.abs(curves[:, None] - curves).max(axis=2) / self._start.total_mass)
        return found

    def distance_to(self, coarser: Course, name: str) -> float:
        """The greatest of those."""
        return float(max(table[0, 1] for table in self.tables([coarser], name)))


def _l1_distances(snapshots: Sequence[Snapshot]) -> Floats:
    """Each ∫ |ρ − σ|, all by one quadrature: on the first one's cells, and where that has no mass
    on the next one's. The errors of the quadrature then cancel in their differences.
    """
    table = np.zeros((len(snapshots),) * 2)
    held = [k for k, each in enumerate(snapshots) if each.state.total_mass]
    for own in held:
        nodes, weights, ours = snapshots[own].density.quadrature()
        chances = np.minimum(_MOST_NODES * weights / weights.sum(), 1) ** (len(nodes) > _MOST_NODES)
        kept = np.flatnonzero(np.diff(np.floor(np.cumsum(chances) + 0.5), prepend=0))
        for finer in held[: held.index(own)]:
            kept = kept[~snapshots[finer].density.holds(nodes[kept])]
        values = np.zeros((len(snapshots), len(kept)))
        values[own] = ours[kept]
        for other in held[held.index(own) + 1 :] if len(kept) else ():
            values[other] = snapshots[other].density(nodes[kept])
        table += np.abs(values[:, None] - values) @ (weights[kept] / chances[kept])
    return table


def _sliced_distance(first: Snapshot, second: Snapshot) -> float:
    """The Wasserstein-1 distance between the particles' projections on a line, averaged over lines.

    It is scaled so that moving a mass m by a length ℓ counts as m ℓ, as it does without slicing.
    In a periodic box the lines are those that close up soonest, and so are circles.
    """
    ours, theirs = measure_of(first.state), measure_of(second.state)
    walls = first.scheme.space.walls
    directions, circles = _directions(walls)
    places = directions @ (np.r_[ours.points, theirs.points] - walls.origin).T % circles
    order = np.argsort(places, axis=1)
    excess = np.cumsum(np.r_[ours.masses, -theirs.masses][order], axis=1)
    places = np.take_along_axis(places, order, axis=1)
    gaps = np.diff(places, axis=1, append=places[:, :1] + circles)
    # What goes right round a circle is free to choose. Its best is a median.
    around = [
        np.quantile(e, 0.5, weights=g, method="inverted_cdf")
        for e, g in zip(excess, gaps, strict=True)
    ]
    return float((np.abs(excess.T - around).T * gaps).sum() / np.abs(directions).sum(axis=0).mean())


def _directions(walls: Walls) -> tuple[Floats, Floats]:
    """Unit vectors, and a column of their circles' lengths, which walls make too long to use."""
    if not walls.is_periodic and walls.dimension == 2:
        angles = np.pi * (np.arange(_DIRECTIONS) + 0.5) / _DIRECTIONS
        return np.c_[np.cos(angles), np.sin(angles)], np.full((_DIRECTIONS, 1), 8 * walls.radius)
    waves = np.array(list(itertools.product((-1, 0, 1), repeat=walls.dimension)))
    waves = waves[: len(waves) // 2] / np.where(walls.periodic, walls.periods, 8 * walls.radius)
    return waves / norm(waves)[:, None], 1 / norm(waves)[:, None]
