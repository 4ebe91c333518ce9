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
from cvxjko.geometry.exact_cells import require_dimension
from cvxjko.geometry.rooms.room import Room
from cvxjko.geometry.spaces import Region, space_of
from cvxjko.model.measure import Measure
from cvxjko.plotting import canvas, lines
from cvxjko.plotting.views import Plane, View, shadow_of
from cvxjko.solvers.solution import Solution

if TYPE_CHECKING:
    from cvxjko.modelling.answer import Answer

_WALL_DISTANCE = 0.3  # from a wall to its node, as a share of the domain's radius


def cells(
    source: Cells | Solution | Answer,
    ax: Axes | None = None,
    *,
    points: bool = True,
    plane: Plane | None = None,
) -> Axes:
    """Draw the cells' outlines inside the domain's walls. A vacuum is white.

    Parameters
    ----------
    source : Cells, Solution or Answer
        What to draw.
    ax : matplotlib.axes.Axes, optional
        Where to draw. By default it is a new figure.
    points : bool, default True
        Whether to draw the cells' points too.
    plane : tuple of (str, float), optional
        In space, the slice to show, such as ("z", 0.5). By default it is the plane of z that halves
        the mass.

    Returns
    -------
    matplotlib.axes.Axes
        Those that were drawn on.

    Examples
    --------
    >>> import cvxjko as jko
    >>> cells = jko.laguerre_cells([(0.2, 0.3), (0.7, 0.6)], None, jko.Domain.box(0, 0, 1, 1))
    >>> jko.plotting.cells(cells).figure.savefig("cells.png")
    """
    found = canvas.cells_of(source)
    masses = source.step.measure.masses if isinstance(source, Solution) else None
    view, ax = View(found.domain, plane, found.points, masses), canvas.axes_or_new(ax)
    if found.domain.dimension == 1:
        lines.cells(ax, found, points)
        return ax
    patches = view.patches(diagram_of(found), len(found))
    shown = np.unique(patches.cell) if found.domain.dimension == 3 else np.arange(len(found))
    style: dict[str, Any] = {
        "facecolors": "#e6eef7",
        "edgecolors": canvas.BLUE,
        "lw": canvas.line_width(len(shown) or 1),
    }
    if isinstance(found.domain, Room):  # the seams inside a cell are not drawn
        paths = [canvas.path_of(shape) for shape in found.polygons() if not shape.is_empty]
        view.add(ax, PatchCollection(map(PathPatch, paths), **style))
    else:
        view.add(ax, patches.collection(**style))
    view.outline(ax, canvas.RED, 1.6)
    dots = view.flat(found.points[shown if points else shown[:0]])
    size = canvas.dot_area(ax, len(shown) or 1)
    ax.scatter(dots[:, 0], dots[:, 1], size, color=canvas.INK, linewidths=0, zorder=3)
    canvas.frame(ax, dots, view.corners)
    return ax


def dual_triangulation(
    source: Cells | Solution | Answer, ax: Axes | None = None, *, walls: bool = True
) -> Axes:
    """Draw a node at each cell's centroid, joined to the cells and the walls that it touches.

    Parameters
    ----------
    source : Cells, Solution or Answer
        Cells in a polygon with walls.
    ax : matplotlib.axes.Axes, optional
        Where to draw. By default it is a new figure.
    walls : bool, default True
        Whether each wall is a node too, drawn as a red square outside it.

    Returns
    -------
    matplotlib.axes.Axes
        Those that were drawn on.

    Examples
    --------
    >>> import cvxjko as jko
    >>> cells = jko.laguerre_cells([(0.2, 0.3), (0.7, 0.6)], None, jko.Domain.box(0, 0, 1, 1))
    >>> jko.plotting.dual_triangulation(cells).figure.savefig("dual.png")
    """
    found = canvas.cells_of(source)
    edges = found.dual_triangulation().edges
    count, domain = len(found), diagram_of(found).sites.domain
    nodes = np.r_[found.centroids, _wall_nodes(domain)]
    wall_ends, width = (edges >= count).sum(axis=1), canvas.line_width(count)
    ax = canvas.axes_or_new(ax)
    patches = (view := View(domain)).patches(diagram_of(found), count)
    ax.add_collection(patches.collection(fc="#f3f3f3", ec="#d0d0d0", lw=width))
    ax.add_collection(LineCollection(nodes[edges[wall_ends == 0]], color=canvas.BLUE, lw=width))  # type: ignore[arg-type]
    x, y = found.centroids[found.areas > 0].T
    ax.scatter(x, y, canvas.dot_area(ax, count), color=canvas.INK, linewidths=0, zorder=3)
    view.outline(ax, "#b0b0b0")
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
    """Draw particles as dots whose area grows with their mass.

    On a line their heights are their masses. In space they are seen along z.

    Parameters
    ----------
    source : Measure or Solution
        Of a solution, the particles after the step are drawn.
    ax : matplotlib.axes.Axes, optional
        Where to draw. By default it is a new figure.
    domain : Domain or Room, optional
        Walls to draw around them. A solution has its own.
    color : color, default "#2a6fb0"
        Any colour that matplotlib takes.

    Returns
    -------
    matplotlib.axes.Axes
        Those that were drawn on.

    Examples
    --------
    >>> import cvxjko as jko
    >>> jko.plotting.particles(jko.sample_shape("annulus", 50)).figure.savefig("dots.png")
    """
    canvas.require_kind(source, "source", Measure, Solution)
    if isinstance(source, Solution):
        domain = domain or source.step.domain
        source = source.pushforward()
    if domain is not None:
        space = space_of(domain)
        require_dimension(source.points, "the points", space.dimension, space.name)
    points = source.points if domain is None else space.walls.wrapped(source.points)
    ax = canvas.axes_or_new(ax)
    if points.shape[1] == 1:
        lines.stems(ax, points[:, 0], source.masses, color)
        ax.set(ylabel="mass", ylim=(0, None))
        lines.frame(ax, domain, points)
        return ax
    x, y = points[:, :2].T
    ax.scatter(x, y, dot_areas(ax, source.masses), color=color, linewidths=0, zorder=3)
    if domain is None and not len(source):
        return ax
    if domain is None:
        canvas.frame(ax, points[:, :2])
    else:
        (view := View(shadow_of(domain))).outline(ax)
        canvas.frame(ax, points[:, :2], view.corners)
    return ax


def displacements(
    solution: Solution, ax: Axes | None = None, *, magnify: float = 1, plane: Plane | None = None
) -> Axes:
    """Draw an arrow from each point p to its G.

    On a line it is the graph of G − p. In space it has the points whose cells a plane cuts.

    Parameters
    ----------
    solution : Solution
        A solved step.
    ax : matplotlib.axes.Axes, optional
        Where to draw. By default it is a new figure.
    magnify : float, default 1
        The factor by which the arrows are longer than the moves.
    plane : tuple of (str, float), optional
        In space, the slice to show, such as ("z", 0.5). By default it is the plane of z that halves
        the mass.

    Returns
    -------
    matplotlib.axes.Axes
        Those that were drawn on.

    Examples
    --------
    >>> import cvxjko as jko
    >>> disk, box = jko.sample_shape("disk", 20), jko.Domain.box(-2, -2, 2, 2)
    >>> run = jko.flow(disk, jko.Entropy(), box, 0.05, 2, "stencil", "newton")
    >>> jko.plotting.displacements(run.solutions[0], magnify=2).get_xlabel()
    'arrows magnified 2 times'
    """
    step = check.instance(solution, "solution", Solution).step
    points = step.measure.points
    moves = check.positive(magnify, "magnify") * (solution.gradient - points)
    view, ax = View(step.domain, plane, points, step.measure.masses), canvas.axes_or_new(ax)
    if step.domain.dimension == 1:
        points = space_of(step.domain).walls.wrapped(points)
        lines.stems(ax, points[:, 0], moves[:, 0] / magnify, canvas.RED)
        ax.set_ylabel("G − p")
        lines.frame(ax, step.domain, points)
        return ax
    if step.domain.dimension == 3:
        shown = np.unique(view.patches(diagram_of(solution.cells), len(points)).cell)
        points, moves = points[shown], moves[shown]
    points, moves = view.flat(points), view.arrows(moves)
    size = canvas.dot_area(ax, len(points) or 1) / 3
    ax.scatter(points[:, 0], points[:, 1], size, color=canvas.INK, linewidths=0, zorder=4)
    ax.quiver(
        *points.T,
        *moves.T,
        angles="xy",
        scale_units="xy",
        scale=1,
        width=0.006 * canvas.line_width(len(points) or 1),
        minlength=0,
        color=canvas.RED,
        zorder=3,
    )
    view.outline(ax)
    if magnify != 1:
        ax.set_xlabel(
            "; ".join(filter(None, (ax.get_xlabel(), f"arrows magnified {magnify:g} times")))
        )
    canvas.frame(ax, points, points + moves, view.corners)
    return ax
