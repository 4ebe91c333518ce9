"""Particles, and their moves in one step."""

from __future__ import annotations

import numpy as np
from matplotlib.axes import Axes
from matplotlib.typing import ColorType

from cvxjko import _validate as check
from cvxjko._validate import Floats
from cvxjko.geometry.spaces import Region, space_of
from cvxjko.model.measure import Measure
from cvxjko.plotting import canvas
from cvxjko.solvers.solution import Solution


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
