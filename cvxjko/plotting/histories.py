"""Energies and gaps, step by step or round by round."""

from __future__ import annotations

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from cvxjko import _validate as check
from cvxjko._validate import Floats, Ints
from cvxjko.errors import InputError
from cvxjko.flows.problem import Run
from cvxjko.geometry.spaces import space_of
from cvxjko.plotting import canvas
from cvxjko.solvers.solution import Solution


def energy_history(run: Run, ax: Axes | None = None, *, label: str | None = None) -> Axes:
    """Draw the energy after each step, against time.

    Parameters
    ----------
    run : Run
        A flow, finished or not.
    ax : matplotlib.axes.Axes, optional
        Where to draw. By default it is a new figure.
    label : str, optional
        The curve's name in a legend. It is plain text.

    Returns
    -------
    matplotlib.axes.Axes
        Those that were drawn on.

    Examples
    --------
    >>> import cvxjko as jko
    >>> disk, box = jko.sample_shape("disk", 20), jko.Domain.box(-2, -2, 2, 2)
    >>> run = jko.flow(disk, jko.Entropy(), box, 0.05, 2, "stencil", "newton")
    >>> jko.plotting.energy_history(run, label="heat").get_ylabel()
    'energy'
    """
    energies = check.instance(run, "run", Run).energies
    ax = canvas.axes_or_new(ax)
    _curve(ax, run.times[1:], energies, label)
    ax.set(xlabel="time", ylabel="energy")
    return ax


def evacuation(run: Run, ax: Axes | None = None, *, label: str | None = None) -> Axes:
    """Draw the mass that has left a room, against time. A dotted line is the total.

    Parameters
    ----------
    run : Run
        A flow in a room that has exits.
    ax : matplotlib.axes.Axes, optional
        Where to draw. By default it is a new figure.
    label : str, optional
        The curve's name in a legend. It is plain text.

    Returns
    -------
    matplotlib.axes.Axes
        Those that were drawn on.

    Examples
    --------
    >>> import cvxjko as jko
    >>> room = jko.Room(jko.Domain.box(0, 0, 4, 3), exits=[[(4, 1), (4, 2)]])
    >>> pair, walk = jko.Measure([(2, 1), (3, 2)]), jko.WalkingDistance(room)
    >>> run = jko.flow(pair, jko.MaxDensity(5) + walk, room, 0.5, 9, "stencil", "newton")
    >>> jko.plotting.evacuation(run).get_ylabel()
    'mass evacuated'
    """
    if not space_of(check.instance(run, "run", Run).problem.domain).has_exits:
        raise InputError("an evacuation curve needs a flow in a Room that has exits")
    ax = canvas.axes_or_new(ax)
    _curve(ax, run.times, run.evacuated, label)
    ax.axhline(run.problem.initial.total_mass, color=canvas.INK, linestyle=":", linewidth=0.8)
    ax.set(xlabel="time", ylabel="mass evacuated")
    return ax


def gap_history(
    source: Run | Solution, ax: Axes | None = None, *, label: str | None = None
) -> Axes:
    """Draw the certified gap of each step of a run, or of each round of a solve.

    The scale is logarithmic, and a gap below the rounding error is drawn at that error. Steps that
    are not convex have no gap, so their residuals are drawn.

    Parameters
    ----------
    source : Run or Solution
        Newton's method certifies only its last rounds, unless it solves with `trace=True`.
    ax : matplotlib.axes.Axes, optional
        Where to draw. By default it is a new figure.
    label : str, optional
        The curve's name in a legend. It is plain text.

    Returns
    -------
    matplotlib.axes.Axes
        Those that were drawn on.

    Examples
    --------
    >>> import cvxjko as jko
    >>> disk, box = jko.sample_shape("disk", 20), jko.Domain.box(-2, -2, 2, 2)
    >>> run = jko.flow(disk, jko.Entropy(), box, 0.05, 2, "stencil", "newton")
    >>> jko.plotting.gap_history(run).get_ylabel()
    'certified gap'
    """
    canvas.require_kind(source, "source", Run, Solution)
    if isinstance(source, Run):
        rows = [(each.gap, each.residual, each.scale) for each in source.solutions]
    else:
        rows = [(each.gap, each.residual, source.scale) for each in source.history]
        rows = rows or [(source.gap, source.residual, source.scale)]
    gaps, residuals, scales = np.array(rows, dtype=float).reshape(-1, 3).T
    certified = not rows or np.isfinite(gaps).any()
    values = np.maximum(gaps if certified else residuals, 1e-16 * (scales if certified else 1))
    known = np.flatnonzero(np.isfinite(values))
    ax = canvas.axes_or_new(ax)
    _curve(ax, known + 1, values[known], label)
    ax.update_datalim([(0, 1), (len(rows), 1)], updatey=False)
    ax.set(
        xlabel="step" if isinstance(source, Run) else "round",
        ylabel="certified gap" if certified else "residual (no bound)",
    )
    if len(known):
        ax.set_yscale("log")
    ax.xaxis.set_major_locator(MaxNLocator(6, integer=True))
    return ax


def _curve(ax: Axes, x: Floats | Ints, y: Floats, label: str | None) -> None:
    (line,) = ax.plot(x, y, marker="o" if len(x) <= 60 else "", markersize=3.5)
    ax.grid(True, alpha=0.3)
    if not len(x):
        ax.text(0.5, 0.5, "no step yet", ha="center", va="center", transform=ax.transAxes)
    if label is not None:
        # A legend leaves out labels that start with an underscore.
        text = canvas.fitted(label, 0.7 * canvas.inches_of(ax)[0], "medium")
        line.set_label(" " * text.startswith("_") + text)
        ax.legend()
