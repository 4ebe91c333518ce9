"""Line drawings: cells, the triangulation that is dual to them, particles and their moves."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection, PatchCollection
from matplotlib.patches import PathPatch
from matplotlib.typing import ColorType

from cvxjko import _validate as check
from cvxjko._validate import Floats
from cvxjko.geometry.cells import Cells, diagram_of
from cvxjko.geometry.domain import Domain, walls_of
from cvxjko.geometry.rooms.room import Room
from cvxjko.geometry.spaces import Region, space_of
from cvxjko.model.measure import Measure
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


def dot_areas(ax: Axes, masses: Floats) -> Floats:
    """Marker areas in proportion to mass, as far as dots can be seen and told apart."""
    if not len(masses):
        return masses
    return canvas.dot_area(ax, len(masses)) * np.clip(masses / masses.mean(), 0.1, 6)


def particles(
    source: Measure | Solution,
    ax: Axes | None = None,
    *,
    domain: Region | None = None,
    color: ColorType = canvas.BLUE,
) -> Axes:
    """Dots whose area grows with mass: a measure's points, or a solution's after the step."""
    canvas.require_kind(source, "source", Measure, Solution)
    if domain is not None:
        space_of(domain)  # which refuses anything else
    if isinstance(source, Solution):
        domain = domain or source.step.domain
        source = source.pushforward()
    ax = canvas.axes_or_new(ax)
    x, y = source.points.T
    ax.scatter(x, y, dot_areas(ax, source.masses), color=color, linewidths=0, zorder=3)
    if domain is None and not len(source):
        return ax
    if domain is None:
        canvas.frame(ax, source.points)
    else:
        canvas.outline(ax, domain)
        canvas.frame(ax, source.points, domain.vertices)
    return ax


def displacements(solution: Solution, ax: Axes | None = None, *, magnify: float = 1) -> Axes:
    """An arrow from each point p to its G, drawn `magnify` times its true length."""
    step = check.instance(solution, "solution", Solution).step
    points = step.measure.points
    moves = check.positive(magnify, "magnify") * (solution.gradient - points)
    ax = canvas.axes_or_new(ax)
    size = canvas.dot_area(ax, len(points)) / 3
    ax.scatter(points[:, 0], points[:, 1], size, color=canvas.INK, linewidths=0, zorder=4)
    ax.quiver(
        *points.T,
        *moves.T,
        angles="xy",
        scale_units="xy",
        scale=1,
        width=0.006 * canvas.line_width(len(points)),
        minlength=0,
        color=canvas.RED,
        zorder=3,
    )
    if magnify != 1:
        ax.set_xlabel(f"arrows magnified {magnify:g} times")
    canvas.outline(ax, step.domain)
    canvas.frame(ax, points, points + moves, step.domain.vertices)
    return ax
