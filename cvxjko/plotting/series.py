"""A run over time: rows of snapshots, and an animation."""

from __future__ import annotations

import io
import os
from collections.abc import Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import Colormap
from matplotlib.figure import Figure
from PIL import Image

from cvxjko import _validate as check
from cvxjko._durable import replacing
from cvxjko._validate import Floats
from cvxjko.errors import InputError
from cvxjko.flows.meeting import as_arrived, rows_in_step
from cvxjko.flows.problem import Run
from cvxjko.model.grid_density import GridDensity
from cvxjko.plotting import canvas
from cvxjko.plotting.diagrams import dot_areas
from cvxjko.plotting.fields import Field, Scale

STYLES = ("density", "particles")
_MOST_PANELS = 400


def snapshots(
    runs: Run | Sequence[Run] | Mapping[str, Run],
    axes: Any = None,
    *,
    steps: Iterable[int] | None = None,
    labels: Sequence[str] | None = None,
    style: str = "density",
    log: bool = False,
    vmin: float | None = None,
    vmax: float | None = None,
    cmap: str | Colormap = "viridis",
    sloped: bool = False,
) -> Figure:
    """A row for each run and a column for each of `steps`, all on one colour scale.

    Step 0 is the start and −1 the last; by default, five are spread over the shortest run.
    `labels`, or the keys of a dict of runs, name the rows. `style` is "density" (cells or pixels)
    or "particles" (dots coloured by density). `axes` holds one Axes for each panel, row by row.
    `sloped` is as in `density`.
    """
    if isinstance(runs, Mapping):
        labels = list(runs) if labels is None else labels
        runs = list(runs.values())
    rows = list(runs) if isinstance(runs, Iterable) else [runs]
    if not rows:
        raise InputError("runs is empty: at least one run is needed")
    shortest = min(rows, key=lambda run: len(check.instance(run, "each of runs", Run).solutions))
    if labels is not None and (isinstance(labels, str) or len(labels) != len(rows)):
        raise InputError(f"labels must be a list with one label for each of the {len(rows)} runs")
    check.choice(style, "style", STYLES)
    columns = chosen_steps(steps, shortest, 5)
    check.require_at_most(len(rows) * len(columns), _MOST_PANELS, "panels")
    fields = [[Field.at(run, step, sloped) for step in columns] for run in rows]
    scale = _common_scale((field for row in fields for field in row), log, vmin, vmax, cmap)
    if axes is None:
        axes = canvas.new_figure(*sheet_size(rows, len(columns))).subplots(len(rows), len(columns))
    panels = [canvas.axes_or_new(ax) for ax in np.ravel(axes)]
    if len(panels) != len(rows) * len(columns):
        raise InputError(f"axes must hold {len(rows)} × {len(columns)} Axes, not {len(panels)}")
    same_times = len({tuple(run.times[columns]) for run in rows}) == 1
    for row, run in enumerate(rows):
        for column, step in enumerate(columns):
            ax = panels[row * len(columns) + column]
            _paint(ax, run, step, fields[row][column], style, scale)
            canvas.outline(ax, run.problem.domain)
            canvas.frame(ax, _view(run, columns))
            ax.set(xticks=[], yticks=[])
            if row == 0 or not same_times:
                ax.set_title(caption(run, step), fontsize="medium")
            if column == 0 and labels is not None:
                ax.set_ylabel(canvas.literal(labels[row]), fontsize="large")
    if scale is not None:
        scale.add_bar(panels, pad=0.02, aspect=14 * len(rows))
    return panels[0].figure.figure  # the second is for axes in a subfigure


def animate(
    run: Run,
    path: str | os.PathLike[str],
    ax: Axes | None = None,
    *,
    steps: Iterable[int] | None = None,
    fps: float = 10,
    style: str = "density",
    log: bool = False,
    vmin: float | None = None,
    vmax: float | None = None,
    cmap: str | Colormap = "viridis",
    sloped: bool = False,
) -> Path:
    """Write a looping GIF on one colour scale. The options are those of `snapshots`.

    By default every step is a frame, or 200 of them, evenly spread, in a longer run. Given an
    `ax`, the frames show its whole figure, with whatever else is drawn there.
    """
    shown = chosen_steps(steps, check.instance(run, "run", Run), 200)
    check.choice(style, "style", STYLES)
    if not 0.01 <= check.number(fps, "fps") <= 50:
        raise InputError(f"fps must be between 0.01 and 50, which a GIF can play, not {fps}")
    if not isinstance(path, str | os.PathLike) or Path(path).suffix.lower() != ".gif":
        raise InputError(f"path must be the name of a .gif file, not {path!r}")
    scale = _common_scale((Field.at(run, step, sloped) for step in shown), log, vmin, vmax, cmap)
    view = _view(run, shown)
    size = (5.6, 0.8 + 4 * canvas.slenderness(view))
    panel = Figure(size, layout="compressed").subplots() if ax is None else canvas.axes_or_new(ax)
    canvas.outline(panel, run.problem.domain)
    if scale is not None:
        scale.add_bar([panel])

    def frames() -> Iterator[Image.Image]:
        fixed, figure, palette = set(panel.get_children()), panel.figure.figure, None
        for step in shown:
            for artist in set(panel.get_children()) - fixed:
                artist.remove()
            _paint(panel, run, step, Field.at(run, step, sloped), style, scale)
            canvas.frame(panel, view)
            panel.set_title(caption(run, step))
            buffer = io.BytesIO()
            figure.savefig(buffer, format="tiff", dpi=100, bbox_inches=figure.bbox_inches)
            image = Image.open(buffer).convert("RGB")
            if palette is None:
                # One layout and one palette, so that nothing jitters or flickers.
                figure.set_layout_engine("none")
                palette = image.quantize(method=Image.Quantize.MAXCOVERAGE)
            yield image.quantize(palette=palette, dither=Image.Dither.NONE)

    first, *others = frames()
    Path(path).parent.mkdir(parents=True, exist_ok=True)
    with replacing(Path(path)) as partial:
        first.save(partial, save_all=True, append_images=others, duration=1000 / fps, loop=0)
    return Path(path)


def chosen_steps(steps: Iterable[int] | None, run: Run, most: int) -> list[int]:
    """The steps that were asked for, or at most `most` from the start to the last one done.

    Uneven steps are spread by their numbers too, which puts more where the flow is quick.
    """
    done = len(run.solutions)
    if steps is None:
        return np.linspace(0, done, min(most, done + 1)).round().astype(int).tolist()
    if not isinstance(steps, Iterable) or not (asked := list(steps)):
        raise InputError(f"steps must be a list of step numbers, such as [0, 5], not {steps!r}")
    for step in asked:
        if check.integer(step, "each of steps", least=-done - 1) > done:
            raise InputError(f"steps has {step}, but only steps 0 to {done} are done")
    return [int(step) % (done + 1) for step in asked]


def sheet_size(runs: Sequence[Run], columns: int) -> tuple[float, float]:
    """Inches for rows of snapshots."""
    height = max(canvas.slenderness(run.problem.domain.vertices) for run in runs)
    return 2.2 * columns + 1.3, (2.2 * height + 0.15) * len(runs) + 0.35


def caption(run: Run, step: int) -> str:
    return f"step {step}, t = {run.times[step]:.4g}"


def _view(run: Run, steps: list[int]) -> Floats:
    start, corners = run.problem.initial, run.problem.domain.vertices
    if isinstance(start, GridDensity) or 0 not in steps:
        return corners
    return np.r_[corners, start.points]


def _common_scale(fields: Iterable[Field | None], *options: Any) -> Scale | None:
    extremes = [field.extremes() for field in fields if field is not None]
    return Scale.spanning(np.array(extremes), *options) if extremes else None


def _paint(
    ax: Axes, run: Run, step: int, field: Field | None, style: str, scale: Scale | None
) -> None:
    colors: dict[str, Any] = {"color": canvas.INK}
    state = run.states[step]
    if step and not isinstance(state, GridDensity):
        state = as_arrived(state, run.solutions[step - 1])
    if field is not None and scale is not None:
        if style == "density":
            field.paint(ax, scale)
            return
        values = field.values[field.values > 0]
        if step and not isinstance(state, GridDensity):
            values = field.values[rows_in_step(state, run.solutions[step - 1])]
        colors = {"c": values, "cmap": scale.cmap, "norm": scale.norm}
    if isinstance(state, GridDensity):
        points, masses = state.grid.centers[state.values > 0], state.masses[state.values > 0]
    else:
        points, masses = state.points, state.masses
    ax.scatter(points[:, 0], points[:, 1], dot_areas(ax, masses), linewidths=0, zorder=3, **colors)
