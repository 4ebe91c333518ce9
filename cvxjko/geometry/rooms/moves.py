"""Straight moves in a room: none crosses a wall, and some end at an exit."""

from __future__ import annotations

import numpy as np
import shapely
from scipy.spatial import KDTree

from cvxjko._validate import Bools, Floats
from cvxjko.geometry.numerics.arrays import cross, dot, norm
from cvxjko.geometry.rooms.plan import Plan

_SLIDES = 3
_STANDOFF = 0.1  # of its gap: the most that is left between a wall and a point that runs into it
_AIM = 0.8  # the cosine within which a move heads for a place
_WOBBLE = 0.02  # of the way: how far off a lone walker's aim may be
_APART = 1e-7  # of the room's radius: closer points have cells that rounding decides


def walked(plan: Plan, points: Floats, goals: Floats, exits: bool = True) -> tuple[Floats, Bools]:
    """Where each local point gets to on its way to its goal, and whether that is an exit.

    Of a move that meets a wall, the part along the wall is kept. Without `exits`, all are shut.
    """
    starts = plan.off_walls(points)
    moves, leaving = goals - starts, _at_exits(plan, starts) & exits
    moves[leaving] = 0
    # Nothing is further than across the room, and a longer move would lose digits.
    moves /= np.maximum(norm(moves) / (4 * plan.radius), 1)[:, None]
    moves = _caught(plan, starts, moves)
    live = np.flatnonzero(~leaving)
    for slides_left in range(_SLIDES, -1, -1):
        share, wall = plan.walls.first_met(starts[live], moves[live])
        if exits:
            out, sooner = _way_out(plan, starts[live], moves[live], share)
            moves[live[out]] *= sooner[out, None]
            leaving[live[out]], share[out] = True, np.inf
        stopped = np.isfinite(share)
        live, share, normals = live[stopped], share[stopped], plan.walls.right[wall[stopped]]
        kept = (share * (1 - _STANDOFF * share))[:, None]  # it grows with the gap, so order stays
        across = dot(moves[live], normals)[:, None] * normals
        moves[live] -= (1 - kept) * (across if slides_left else moves[live])
    return _apart(plan, starts, moves, leaving), leaving


def _way_out(plan: Plan, starts: Floats, moves: Floats, to_wall: Floats) -> tuple[Bools, Floats]:
    """Which moves meet an exit no later than a wall, and after what share of their length."""
    share = plan.exits.first_met(starts, moves)[0]
    return np.isfinite(share) & (share <= to_wall + plan.hair / (norm(moves) + 1e-300)), share


def _caught(plan: Plan, starts: Floats, moves: Floats) -> Floats:
    """A gap that is narrower than a move is long would be overshot for ever, from side to side.

    Of those who head for such a gap, and would miss it and every exit, the nearest stops in it.
    """
    gaps, lengths = plan.gaps, norm(moves)
    middles = gaps.start + gaps.side / 2
    movers = np.flatnonzero(lengths > gaps.lengths.min(initial=np.inf))
    tree = shapely.STRtree(shapely.points(middles))
    mover, gap = tree.query(shapely.points(starts[movers]), "dwithin", lengths[movers])
    mover = movers[mover]
    ways, move = middles[gap] - starts[mover], moves[mover]
    heading = dot(ways, move) > _AIM * norm(ways) * lengths[mover]
    heading &= norm(ways) > 100 * plan.hair
    first, last = (cross(move, gaps.ends[gap, k] - starts[mover]) for k in (0, 1))
    # Whoever would pass it by much more than its width is on the way to somewhere else.
    miss = np.minimum(np.abs(first), np.abs(last)) / lengths[mover]
    heading &= miss < gaps.lengths[gap] + _WOBBLE * norm(ways)
    missing = heading & (gaps.lengths[gap] < lengths[mover]) & (first * last >= 0)
    mover, gap, ways = mover[missing], gap[missing], ways[missing]
    to_wall = plan.walls.first_met(starts[mover], moves[mover])[0]
    needy = ~_way_out(plan, starts[mover], moves[mover], to_wall)[0]
    needy &= plan.sees(starts[mover], starts[mover] + 0.999 * ways)
    order = np.argsort(norm(ways), kind="stable")
    order = order[needy[order]]
    for own in (mover, gap):  # one gap for each, and one for each gap
        order = order[np.sort(np.unique(own[order], return_index=True)[1])]
    moves[mover[order]] = ways[order]
    return moves


def _at_exits(plan: Plan, points: Floats) -> Bools:
    tree, found = shapely.STRtree(plan.exit_shapes), np.zeros(len(points), dtype=bool)
    found[tree.query(shapely.points(points), "dwithin", 4 * plan.hair)[0]] = True
    return found


def _apart(plan: Plan, starts: Floats, moves: Floats, leaving: Bools) -> Floats:
    """Of two points that would meet, the one with the longer way stops short."""
    # Whoever leaves has no cell, and need only be distinct.
    lengths, reach = norm(moves), np.where(leaving, plan.hair / 4, _APART * plan.radius)
    ends = plan.off_walls(starts + moves)
    for attempt in range(20):
        pairs = KDTree(ends).query_pairs(reach.max(), output_type="ndarray")
        pairs = pairs[norm(ends[pairs[:, 0]] - ends[pairs[:, 1]]) <= reach[pairs].min(axis=1)]
        if not len(pairs):
            break
        late = np.unique(np.where(lengths[pairs[:, 0]] > lengths[pairs[:, 1]], *pairs.T))
        back = 2 ** (attempt + 1) * reach[late] * (1 + np.arange(len(late)))
        shares = np.maximum(1 - back / (lengths[late] + 1e-300), 0)
        ends[late] = plan.off_walls(starts[late] + shares[:, None] * moves[late])
    return ends
