"""How far apart two runs of one flow are, as a share of its mass."""

from __future__ import annotations

import itertools
import math

import numpy as np

from cvxjko._validate import Floats
from cvxjko.flows.problem import Run, snapshot_of
from cvxjko.flows.scheme import measure_of
from cvxjko.flows.snapshot import Snapshot
from cvxjko.geometry.numerics.arrays import norm
from cvxjko.geometry.spaces import Region, space_of
from cvxjko.geometry.walls import Walls

L1 = "L1 distance over the mass"
L1_AND_EVACUATION = "L1 distance or evacuation curve, whichever is worse, over the mass"
SLICED = "sliced Wasserstein-1 distance over the mass and the start's radius"

_DIRECTIONS = 32  # along which the sliced distance looks


def distance_for(domain: Region, collapses: bool) -> str:
    """The name of the distance that suits a flow."""
    if space_of(domain).has_exits:
        return L1_AND_EVACUATION
    return SLICED if collapses else L1


class Course:
    """What is compared of a run: its snapshots at `stops`, which it lands on, and who has left.

    It is read at once, so that it outlasts the folder of a stored run.
    """

    def __init__(self, run: Run, stops: Floats) -> None:
        self._times, self._evacuated = run.times, run.evacuated
        self._start = measure_of(run.problem.initial)
        steps = [int(np.abs(self._times - time).argmin()) for time in stops]
        self._snapshots = [snapshot_of(run, step) for step in steps]

    def distance_to(self, coarser: Course, name: str) -> float:
        """The greatest distance of that `name`, over the stops."""
        start, pairs = self._start, zip(self._snapshots, coarser._snapshots, strict=True)
        if name == SLICED:
            radius = math.sqrt(start.second_moment(start.mean) / start.total_mass)
            found = [_sliced_distance(*pair) / radius for pair in pairs]
        else:
            found = [_l1_distance(*pair) for pair in pairs]
        if name == L1_AND_EVACUATION:
            times = np.union1d(self._times, coarser._times)
            ours, theirs = (
                np.interp(times, each._times, each._evacuated) for each in (self, coarser)
            )
            found.append(np.abs(ours - theirs).max())
        return float(max(found) / start.total_mass)


def _l1_distance(fine: Snapshot, coarse: Snapshot) -> float:
    """∫ |ρ − σ|: by quadrature on the finer one's cells, plus what the other has outside them."""
    masses = fine.state.total_mass, coarse.state.total_mass
    if not all(masses):
        return max(masses)
    nodes, weights, ours = fine.density.quadrature()
    theirs = coarse.density(nodes)
    return float(weights @ np.abs(ours - theirs) + max(masses[1] - weights @ theirs, 0))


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
