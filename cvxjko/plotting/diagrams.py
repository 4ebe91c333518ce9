"""Laguerre cells, and the triangulation that is dual to them."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection, PatchCollection
from matplotlib.patches import PathPatch

from cvxjko._validate import Floats
from cvxjko.geometry.cells import Cells, diagram_of
from cvxjko.geometry.domain import Domain, walls_of
from cvxjko.geometry.rooms.room import Room
from cvxjko.plotting import canvas
from cvxjko.solvers.solution import Solution

if TYPE_CHECKING:
    from cvxjko.programs.modelling import Answer

_WALL_DISTANCE = 0.3  # from a wall to its node, as a share of the domain's radius


def cells(
    source: Cells | Solution | Answer, ax: Axes | None = None, *, points: bool = True
) -> Axes:
    """The cells' outlines inside the domain's walls, with their `points`. A vacuum is white."""
    found = canvas.cells_of(source)
    ax = canvas.axes_or_new(ax)
    style: dict[str, Any] = {
        "facecolors": "#e6eef7",
        "edgecolors": canvas.BLUE,
        "lw": canvas.line_width(len(found)),
    }
    if isinstance(found.domain, Room):  # the seams inside a cell are not drawn
        paths = [canvas.path_of(shape) for shape in found.polygons() if not shape.is_empty]
        ax.add_collection(PatchCollection(map(PathPatch, paths), **style), autolim=False)
    else:
        ax.add_collection(canvas.cell_collection(found, **style)[0], autolim=False)
    canvas.outline(ax, found.domain, canvas.RED, 1.6)
    dots = found.points if points else found.points[:0]
    size = canvas.dot_area(ax, len(found))
    ax.scatter(dots[:, 0], dots[:, 1], size, color=canvas.INK, linewidths=0, zorder=3)
    canvas.frame(ax, dots, found.domain.vertices)
    return ax


def dual_triangulation(
    source: Cells | Solution | Answer, ax: Axes | None = None, *, walls: bool = True
) -> Axes:
    """A node for each cell, at its centroid, joined to the cells and the `walls` that it touches.

    The triangulation is abstract, so a wall is a node too: a red square outside that wall.
    """
    found = canvas.cells_of(source)
    edges = found.dual_triangulation().edges
    count, domain = len(found), diagram_of(found).sites.domain
    nodes = np.r_[found.centroids, _wall_nodes(domain)]
    wall_ends, width = (edges >= count).sum(axis=1), canvas.line_width(count)
    ax = canvas.axes_or_new(ax)
    ax.add_collection(canvas.cell_collection(found, fc="#f3f3f3", ec="#d0d0d0", lw=width)[0])
    ax.add_collection(LineCollection(nodes[edges[wall_ends == 0]], color=canvas.BLUE, lw=width))  # type: ignore[arg-type]
    x, y = found.centroids[found.areas > 0].T
    ax.scatter(x, y, canvas.dot_area(ax, count), color=canvas.INK, linewidths=0, zorder=3)
    canvas.outline(ax, domain, "#b0b0b0")
    if not walls:
        canvas.frame(ax, domain.vertices)
        return ax
    spokes, rim = nodes[edges[wall_ends == 1]], _rim(domain)
    ax.add_collection(LineCollection(spokes, color=canvas.RED, lw=width, alpha=0.6))  # type: ignore[arg-type]
    ax.plot(rim[:, 0], rim[:, 1], color=canvas.RED, linewidth=1.2)
    x, y = nodes[count:].T
    ax.scatter(x, y, min(30, 600 / len(x)), color=canvas.RED, marker="s", linewidths=0, zorder=3)
    canvas.frame(ax, rim)
    return ax


def _wall_nodes(domain: Domain) -> Floats:
    middles = (domain.vertices + np.roll(domain.vertices, -1, axis=0)) / 2
    return middles + _WALL_DISTANCE * walls_of(domain).radius * walls_of(domain).normals


def _rim(domain: Domain) -> Floats:
    """The edges between walls, as one curve that goes around the corners and not through them."""
    nodes, normals = _wall_nodes(domain), walls_of(domain).normals
    before = np.roll(normals, 1, axis=0)
    # A quadratic Bézier arc from node to node, pulled towards where the shifted walls meet.
    mitre = (before + normals) / np.maximum(1 + (before * normals).sum(axis=1), 0.3)[:, None]
    control = domain.vertices + _WALL_DISTANCE * walls_of(domain).radius * mitre
    t = np.linspace(0, 1, 25)[:, None, None]
    arcs = control + (1 - t) ** 2 * (np.roll(nodes, 1, axis=0) - control) + t**2 * (nodes - control)
    return arcs.transpose(1, 0, 2).reshape(-1, 2)
