"""The Steiner point as a linear function of support numbers, and its kinks."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import sparse

from cvxjko._validate import Floats, Ints
from cvxjko.geometry.diagram import Diagram, turns
from cvxjko.geometry.numerics.matrices import by_cell, scale_rows
from cvxjko.geometry.numerics.plane import cross, cyclic_next, rows, turn_left
from cvxjko.geometry.sites import HalfPlanes


def corner_weights(first: Floats, second: Floats) -> tuple[Floats, Floats]:
    """A corner adds (θ/2π) · vertex to the Steiner point: these vectors times its two supports."""
    sine, cosine = turns(first, second)
    factor = (np.arctan2(sine, cosine) / (2 * np.pi * sine))[:, None]
    return -factor * turn_left(second), factor * turn_left(first)


def steiner_matrix(edges: HalfPlanes) -> sparse.csr_array:
    """The map from the supports of cells' edges, in order, to (x₀, y₀, x₁, …) of Steiner points."""
    following = cyclic_next(edges.owner)
    weights, of_next = corner_weights(edges.normal, rows(edges.normal, following))
    weights[following] += of_next
    return to_positions(edges, weights)


def to_positions(edges: HalfPlanes, weights: Floats) -> sparse.csr_array:
    """The map that sums each cell's supports, times their (E, 2) weights, to (x₀, y₀, x₁, …)."""
    count = edges.sites.count
    stacked = sparse.vstack([by_cell(edges.owner, w, count) for w in weights.T], format="csr")
    return stacked[np.arange(2 * count).reshape(2, count).T.ravel()]


@dataclass(frozen=True, eq=False)
class Kinks:
    """Where Steiner points stop being linear in φ: each time that an edge shrinks to nothing.

    With ℓ = `lengths` + `slopes` @ change the edges' signed lengths, the flattened Steiner points
    are their linear prediction plus `jumps` @ max(−ℓ, 0).
    """

    lengths: Floats
    slopes: sparse.csr_array
    jumps: sparse.csr_array


class Hinges(NamedTuple):
    """The convex function Σ prices · max(−margins − slopes @ change, 0) of a change of φ."""

    prices: Floats
    margins: Floats
    slopes: sparse.csr_array

    def plus(self, other: Hinges) -> Hinges:
        slopes = sparse.vstack([self.slopes, other.slopes], format="csr")
        return Hinges(np.r_[self.prices, other.prices], np.r_[self.margins, other.margins], slopes)


def steiner_hinges(diagram: Diagram, forces: Floats, probes: Sequence[Diagram]) -> Hinges:
    """The convex kinks of ⟨forces, Steiner points⟩. Leaving out the concave ones overestimates.

    Where several edges vanish at once, one kink for each is not enough. The linear piece at each
    of the nearby `probes` then gives one more.
    """
    kinks, forces = steiner_kinks(diagram), forces.ravel()
    prices = forces @ kinks.jumps
    convex = np.flatnonzero((prices > 0) & (np.diff(kinks.slopes.indptr) > 0))
    hinges = Hinges(prices[convex], kinks.lengths[convex], kinks.slopes[convex])
    for probe in probes:
        change = diagram.sites.coordinates @ (probe.phi - diagram.phi)
        here, there = (
            forces @ steiner_matrix(d.edges) @ d.edges.basis_matrix for d in (diagram, probe)
        )
        crossed = hinges.prices * (hinges.margins + hinges.slopes @ change < 0)
        excess = there - here + crossed @ hinges.slopes
        excess[np.abs(excess) <= 1e-9 * np.abs(here).max()] = 0
        rise = forces @ (probe.steiner_points - diagram.steiner_points).ravel()
        margin = there @ change - rise - crossed @ hinges.margins
        if excess @ change > max(margin, 0):
            row = sparse.csr_array(-excess[None])
            hinges = hinges.plus(Hinges(np.ones(1), np.array([max(margin, 0)]), row))
    return hinges


def steiner_kinks(diagram: Diagram) -> Kinks:
    """One kink for each edge. The cells on its sides lose it, and those at its ends gain one."""
    edges, count = diagram.edges, diagram.sites.count
    before, after = diagram.preceding, diagram.following
    previous = rows(edges.normal, before)
    normal = edges.normal
    following = rows(edges.normal, after)
    sine, cosine = diagram.turns
    # Where its neighbours do not meet beyond an edge, it can vanish only with its whole cell.
    removable = (cross(previous, following) > 1e-9) & (edges.label[before] != edges.label[after])
    removable &= (sine > 1e-9) & (sine[before] > 1e-9)
    jump, cut_rate = _cut_effect(previous, normal, following)
    lost = -jump / cut_rate[:, None]

    twin = _twins(edges)
    chosen = np.flatnonzero(removable & removable[twin] & (edges.owner < edges.label))
    inner = np.flatnonzero(twin[chosen] != chosen)
    cell = [edges.owner[chosen], edges.label[chosen[inner]]]
    column = [np.arange(len(chosen)), inner]
    effect = [lost[chosen], lost[twin[chosen[inner]]]]
    for near, far, forward in ((before, after, 1), (after, before, -1)):
        gainer = np.flatnonzero(edges.label[near[chosen]] < count)
        edge = chosen[gainer]
        shared = twin[near[edge]]  # the gainer's edge with this cell
        new = diagram.sites.half_planes(edges.label[near[edge]], edges.label[far[edge]])
        corner = (before[shared], shared) if forward > 0 else (shared, after[shared])
        jump, _ = _cut_effect(
            rows(edges.normal, corner[0]), new.normal, rows(edges.normal, corner[1])
        )
        # The edge's ends have crossed by −ℓ: the gainer's vertex is this deep in the far cell.
        rate = edges.rate[far[edge]]
        ratio = np.divide(new.rate, rate, out=np.ones(len(edge)), where=rate > 0)
        depth = forward * cross(normal[edge], normal[far[edge]]) * ratio
        cell.append(edges.label[near[edge]])
        column.append(gainer)
        effect.append(-jump * depth[:, None])
    where = (
        (2 * np.concatenate(cell)[:, None] + (0, 1)).ravel(),
        np.repeat(np.concatenate(column), 2),
    )
    jumps = sparse.csr_array((np.concatenate(effect).ravel(), where), (2 * count, len(chosen)))

    supports, back = edges.basis_matrix, before[chosen]
    own = -cosine[chosen] / sine[chosen] - cosine[back] / sine[back]
    slopes = (
        scale_rows(supports[chosen], own)
        + scale_rows(supports[after[chosen]], 1 / sine[chosen])
        + scale_rows(supports[back], 1 / sine[back])
    )
    return Kinks(diagram.lengths[chosen], slopes, jumps)


def _cut_effect(previous: Floats, normal: Floats, following: Floats) -> tuple[Floats, Floats]:
    """The Steiner point's derivative in the middle edge's support, and its length's, negated."""
    jump = corner_weights(previous, normal)[1] + corner_weights(normal, following)[0]
    rate = sum(
        cosine / sine for sine, cosine in (turns(previous, normal), turns(normal, following))
    )
    return jump, np.maximum(rate, 1e-300)


def _twins(edges: HalfPlanes) -> Ints:
    """The same edge seen from the other cell; the edge itself at a wall or if there is none."""
    order = np.argsort(edges.keys)
    wanted = edges.other * edges.sites.labels + edges.owner
    found = order[np.minimum(np.searchsorted(edges.keys[order], wanted), len(order) - 1)]
    return np.where(edges.keys[found] == wanted, found, np.arange(len(order)))
