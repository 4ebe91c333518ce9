"""Whole figures of a run, saved without pyplot: no backend is chosen and no figure stays open."""

from __future__ import annotations

import os
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from cvxjko import _validate as check
from cvxjko._durable import replacing
from cvxjko.errors import InputError
from cvxjko.flows.problem import Run
from cvxjko.geometry.numerics.arrays import norm, root
from cvxjko.geometry.rooms.room import Room
from cvxjko.geometry.spaces import space_of
from cvxjko.plotting import canvas, series
from cvxjko.plotting.diagrams import cells, displacements, dual_triangulation
from cvxjko.plotting.histories import energy_history, evacuation, gap_history
from cvxjko.solvers.solution import Solution

_DPI = 150
_PANELS_IN_A_ROW = 12


def _visible_displacements(solution: Solution, ax: Axes) -> Axes:
    """Magnified by a power of two, until a long move is about as long as a cell is wide."""
    moves = norm(solution.gradient - solution.step.measure.points)
    width = root(float(np.median(solution.cells.areas)), solution.step.domain.dimension)
    width = width or float(np.median(moves)) or 1.0  # all may leave
    factor = np.clip(width / max(np.quantile(moves, 0.9), 1e-9 * width), 1, 1024)
    return displacements(solution, ax, magnify=2 ** int(np.log2(factor)))


_HISTORIES: dict[str, Callable[[Run, Axes], Axes]] = {
    "energy": energy_history,
    "gap": gap_history,
    "evacuation": evacuation,
    "space_time": series.space_time,
}
_OF_ONE_STEP: dict[str, Callable[[Solution, Axes], Axes]] = {
    "cells": cells,
    "displacements": _visible_displacements,
    "dual": dual_triangulation,
}
PICTURES = ("overview", *series.STYLES, *_HISTORIES, *_OF_ONE_STEP)


def save_overview(run: Run, path: str | os.PathLike[str]) -> Path:
    """One picture of a run: snapshots of its density, above its energy and its gaps."""
    shown = series.chosen_steps(None, check.instance(run, "run", Run), 5)
    sloped = run.problem.order == 2  # flat cells would hide what the second order gains
    return _save(_overview(run, shown, sloped=sloped), Path(path))


def save_pictures(
    run: Run,
    folder: Path,
    pictures: Sequence[str] | None = None,
    steps: Iterable[int] | None = None,
    suffix: str = "png",
    **colors: Any,
) -> list[Path]:
    """Save each of `pictures`; by default, all that the run has the steps for.

    Pictures of one step are drawn for each of `steps` but the start, or else for the last; of a
    room that ends empty, for the middle one.
    """
    done = len(run.solutions)
    shown = series.chosen_steps(steps, run, 5)
    typical = (done + 1) // 2 if run.is_empty else done
    solved = [step for step in ([typical] if steps is None else dict.fromkeys(shown)) if step]
    if pictures is None:
        pictures = ["overview", *series.STYLES]
        pictures += [*(_HISTORIES if done else ()), *(_OF_ONE_STEP if solved else ())]
        space = space_of(run.problem.domain)
        fits = {"dual": space.has_pixels, "evacuation": space.has_exits}
        fits["space_time"] = _has_space_time(run)
        pictures = [name for name in pictures if fits.get(name, True)]
    for name in pictures:
        if check.choice(name, "a picture", PICTURES) in _OF_ONE_STEP and not solved:
            raise InputError(f"the picture {name!r} needs a finished step, and step 0 is the start")
        if name in ("overview", *series.STYLES):
            check.require_at_most(len(shown), _PANELS_IN_A_ROW, "steps in a row of snapshots")
    saved = []
    for name in dict.fromkeys(pictures):
        if name in _OF_ONE_STEP:
            for step in solved:
                figure = Figure((6, 6), layout="compressed")
                ax = _OF_ONE_STEP[name](run.solutions[step - 1], figure.subplots())
                ax.set_title(series.caption(run, step))
                saved.append(_save(figure, folder / f"{name}_{step:05d}.{suffix}"))
            continue
        if name == "overview":
            figure = _overview(run, shown, **colors)
        elif name in _HISTORIES:
            figure = Figure((5.6, 3.8), layout="constrained")
            _HISTORIES[name](run, figure.subplots())
        else:
            figure = Figure(series.sheet_size([run], len(shown)), layout="compressed")
            series.snapshots(run, figure.subplots(1, len(shown)), steps=shown, style=name, **colors)
        saved.append(_save(figure, folder / f"{name}.{suffix}"))
    return saved


def _has_space_time(run: Run) -> bool:
    return run.problem.domain.dimension == 1 and len(run.solutions) > 1


def _overview(run: Run, steps: list[int], **colors: Any) -> Figure:
    width, height = series.sheet_size([run], max(len(steps), 3))
    done = len(run.solutions)
    figure = Figure((width, height + 3.2), layout="constrained")
    rows = figure.add_gridspec(2, height_ratios=[height, 2.8])
    above, below = figure.add_subfigure(rows[0]), figure.add_subfigure(rows[1])
    series.snapshots(run, above.subplots(1, len(steps)), steps=steps, **colors)
    *first, left, right = below.subplots(1, 2 + _has_space_time(run))
    for ax in first:
        series.space_time(run, ax, log=colors.get("log", False), vmax=colors.get("vmax"))
    (evacuation if space_of(run.problem.domain).has_exits else energy_history)(run, left)
    gap_history(run, right)
    title = f"{done} of {run.problem.steps} steps"
    if isinstance(run.problem.domain, Room):
        title += " (linearized)" + ", and the room is empty" * run.is_empty
    whole = canvas.fitted(f"{run.problem.energy}, {title}", 0.95 * width, "large")
    if whole.endswith("…"):  # only the energy is cut short
        whole = canvas.fitted(run.problem.energy, 0.95 * width, "large", 2) + "\n" + title
    figure.suptitle(whole)
    return figure


def _save(figure: Figure, path: Path) -> Path:
    path.parent.mkdir(parents=True, exist_ok=True)
    with replacing(path) as partial:
        figure.savefig(partial, dpi=_DPI, bbox_inches="tight")
    return path
