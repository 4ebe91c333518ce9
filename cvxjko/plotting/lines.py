"""Pictures on a line, where a cell is an interval and a density is a curve."""

from __future__ import annotations

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection, PolyCollection

from cvxjko._validate import Floats, Ints
from cvxjko.geometry.cells import Cells, diagram_of
from cvxjko.geometry.spaces import Region
from cvxjko.model.cell_density import CellDensity
from cvxjko.plotting import canvas

_SHADES = ("#e6eef7", "#b9d0ea")


def intervals(cells: Cells) -> tuple[Ints, Floats, Floats]:
    """From left to right: each piece's cell, its (K, 2) ends as drawn, and as local positions.

    A cell that wraps round is two pieces.
    """
    diagram, (low, high) = diagram_of(cells), cells.domain.bounds
    walls, (owner, ends) = diagram.sites.walls, diagram.vertices()
    cell, local = owner[::2], ends.reshape(-1, 2)
    moves = (
        walls.origin
        - walls.turns(diagram.sites.local)[cell]
        + walls.periods * np.unique(np.array([-1, 0, 1]) * walls.is_periodic)
    )
    drawn = np.clip(local[:, None] + moves[:, :, None], low, high)
    row, copy = np.nonzero((drawn[:, :, 1] > drawn[:, :, 0]) & (cell < len(cells))[:, None])
    order = np.argsort(drawn[row, copy, 0])
    row, copy = row[order], copy[order]
    return cell[row], drawn[row, copy], drawn[row, copy] - moves[row, copy, None]


def frame(ax: Axes, region: Region | None, *shown: Floats) -> None:
    """Fit the view to the interval and to some points, and mark its ends: dashed if they join."""
    x = np.concatenate([*shown, *([] if region is None else [region.vertices])])
    margin = 0.02 * np.ptp(x) or 1.0
    ax.set_xlim(x.min() - margin, x.max() + margin)
    ax.set_xlabel("x")
    ax.spines[["top", "right"]].set_visible(False)
    for end in () if region is None else region.bounds:
        ax.axvline(end, color=canvas.INK, lw=0.9, ls="--" if region and region.periodic[0] else "-")


def cells(ax: Axes, found: Cells, points: bool) -> None:
    """A band of intervals, and above it the points, each joined to its own."""
    cell, ends, _ = intervals(found)
    boxes = np.stack([ends[:, [0, 1, 1, 0]], np.tile([0, 0, 0.3, 0.3], (len(ends), 1))], axis=2)
    width, shades = canvas.line_width(len(found)), np.resize(_SHADES, len(ends)).tolist()
    ax.add_collection(PolyCollection(list(boxes), fc=shades, ec=canvas.BLUE, lw=width), False)
    dots = diagram_of(found).sites.walls.wrapped(found.points)[: len(found) * points]
    if points:
        is_beside = np.abs(dots[cell, 0] - ends.mean(axis=1)) <= np.ptp(found.domain.bounds) / 2
        links = np.stack(
            [
                np.c_[dots[cell], np.full(len(cell), 0.9)],
                np.c_[ends.mean(axis=1), np.full(len(cell), 0.3)],
            ],
            axis=1,
        )
        links = links[is_beside | (not found.domain.periodic[0])]
        ax.add_collection(LineCollection(list(links), color=canvas.BLUE, lw=width), autolim=False)
        ax.scatter(
            dots[:, 0],
            np.full(len(dots), 0.9),
            canvas.dot_area(ax, len(dots)),
            canvas.INK,
            lw=0,
            zorder=3,
        )
    ax.set_ylim(0, 1)
    ax.set_yticks([0.15, 0.9][: 1 + points], ["cells", "points"][: 1 + points])
    frame(ax, found.domain, dots)


def profile(cells: Cells, values: Floats, planes: CellDensity | None) -> tuple[Floats, Floats]:
    """The corners of a density's graph from one end of the domain to the other."""
    cell, ends, local = intervals(cells)
    heights = (
        values[cell, None] + 0 * ends
        if planes is None
        else planes.at(cell[:, None], local[:, :, None])
    )
    low, high = cells.domain.bounds
    gaps = np.c_[np.r_[low, ends[:, 1]], np.r_[ends[:, 0], high]]
    gaps = gaps[np.diff(gaps)[:, 0] > 1e-9 * (high - low)]
    ends, heights = np.r_[ends, gaps], np.r_[heights, 0 * gaps]
    order = np.argsort(ends[:, 0])
    return ends[order].ravel(), heights[order].ravel()


def curve(ax: Axes, x: Floats, density: Floats, **style: Any) -> None:
    (line,) = ax.plot(x, density, lw=1.4, **style)
    ax.fill_between(x, density, color=line.get_color(), alpha=0.12, lw=0)


def stems(ax: Axes, x: Floats, heights: Floats, color: Any) -> None:
    ax.vlines(x, 0, heights, color=color, lw=canvas.line_width(len(x)), alpha=0.6)
    ax.scatter(x, heights, canvas.dot_area(ax, len(x)), color=color, linewidths=0, zorder=3)
