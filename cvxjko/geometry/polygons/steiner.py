"""Where the Steiner point stops being linear in φ: its kinks."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from cvxjko._validate import Floats, Ints
from cvxjko.geometry.diagram import Hinges
from cvxjko.geometry.numerics.arrays import cross, rows
from cvxjko.geometry.numerics.matrices import scale_rows
from cvxjko.geometry.polygons.edges import PlanarDiagram, corner_weights, turns
from cvxjko.geometry.sites import HalfSpaces


@dataclass(frozen=True, eq=False)
class Kinks:
    """Where Steiner points stop being linear in φ: each time that an edge shrinks to nothing.

    With ℓ = `lengths` + `slopes` @ change the edges' signed lengths, the flattened Steiner points
    are their linear prediction plus `jumps` @ max(−ℓ, 0).
    """

    lengths: Floats
    slopes: sparse.csr_array
    jumps: sparse.csr_array


def steiner_hinges(
    diagram: PlanarDiagram, forces: Floats, probes: Sequence[PlanarDiagram]
) -> Hinges:
    """The convex kinks of ⟨forces, Steiner points⟩. Leaving out the concave ones overestimates.

    Where several edges vanish at once, one kink for each is not enough. The linear piece at each
    of the nearby `probes` then gives one more.
    """
    kinks, forces = steiner_kinks(diagram), forces.ravel()
    weights = forces @ kinks.jumps
    convex = np.flatnonzero((weights > 0) & (np.diff(kinks.slopes.indptr) > 0))
    hinges = Hinges(weights[convex], kinks.lengths[convex], kinks.slopes[convex])
    for probe in probes:
        change = diagram.sites.coordinates @ (probe.phi - diagram.phi)
        here = forces @ diagram.steiner_coupling() @ diagram.facets.basis_matrix
        there = forces @ probe.steiner_coupling() @ probe.facets.basis_matrix
        crossed = hinges.weights * (hinges.margins + hinges.slopes @ change < 0)
        excess = there - here + crossed @ hinges.slopes
        excess[np.abs(excess) <= 1e-9 * np.abs(here).max()] = 0
        rise = forces @ (probe.steiner_points - diagram.steiner_points).ravel()
        margin = there @ change - rise - crossed @ hinges.margins
        if excess @ change > max(margin, 0):
            row = sparse.csr_array(-excess[None])
            hinges = hinges.plus(Hinges(np.ones(1), np.array([max(margin, 0)]), row))
    return hinges


def steiner_kinks(diagram: PlanarDiagram) -> Kinks:
    """One kink for each edge. The cells on its sides lose it, and those at its ends gain one."""
    edges, count = diagram.facets, diagram.sites.count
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
        new = diagram.sites.half_spaces(edges.label[near[edge]], edges.label[far[edge]])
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
    return Kinks(diagram.facet_measures[chosen], slopes, jumps)


def _cut_effect(previous: Floats, normal: Floats, following: Floats) -> tuple[Floats, Floats]:
    """The Steiner point's derivative in the middle edge's support, and its length's, negated."""
    jump = corner_weights(previous, normal)[1] + corner_weights(normal, following)[0]
    rate = sum(
        cosine / sine for sine, cosine in (turns(previous, normal), turns(normal, following))
    )
    return jump, np.maximum(rate, 1e-300)


def _twins(edges: HalfSpaces) -> Ints:
    """The same edge seen from the other cell; the edge itself at a wall or if there is none."""
    order = np.argsort(edges.keys)
    wanted = edges.other * edges.sites.labels + edges.owner
    found = order[np.minimum(np.searchsorted(edges.keys[order], wanted), len(order) - 1)]
    return np.where(edges.keys[found] == wanted, found, np.arange(len(order)))
