"""How far apart two runs of one flow are, as a share of its mass."""

from __future__ import annotations

import math

import numpy as np

from cvxjko._validate import Floats
from cvxjko.flows.problem import Run, snapshot_of
from cvxjko.flows.scheme import measure_of
from cvxjko.flows.snapshot import Snapshot
from cvxjko.geometry.spaces import Region, space_of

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
    """
    ours, theirs = measure_of(first.state), measure_of(second.state)
    angles = np.pi * (np.arange(_DIRECTIONS) + 0.5) / _DIRECTIONS
    directions = np.c_[np.cos(angles), np.sin(angles)]
    places = directions @ np.r_[ours.points, theirs.points].T
    order = np.argsort(places, axis=1)
    excess = np.cumsum(np.r_[ours.masses, -theirs.masses][order], axis=1)[:, :-1]
    gaps = np.diff(np.take_along_axis(places, order, axis=1), axis=1)
    return float((np.abs(excess) * gaps).sum() / np.abs(directions[:, 0]).sum())
