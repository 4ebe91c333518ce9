"""A run over time: rows of snapshots, an animation, and on a line a space-time diagram."""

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
from scipy.integrate import cumulative_trapezoid

from cvxjko import _validate as check
from cvxjko._durable import replacing
from cvxjko.errors import InputError
from cvxjko.flows.problem import Run, transition_of
from cvxjko.flows.transition import measure_of
from cvxjko.geometry.cells import Cells, diagram_of
from cvxjko.model.grid_density import GridDensity
from cvxjko.plotting import canvas, lines
from cvxjko.plotting.diagrams import dot_areas
from cvxjko.plotting.fields import Field, Scale
from cvxjko.plotting.views import Plane, View

STYLES = ("density", "particles")
_MOST_PANELS = 400
_MOST_TIMES, _PLACES, _PATHS = 200, 600, 20  # of a space-time diagram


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
    plane: Plane | None = None,
) -> Figure:
    """Draw a row of steps for each run, all on one colour scale.

    Parameters
    ----------
    runs : Run, sequence of Run, or dict
        The keys of a dict name the rows.
    axes : array_like of matplotlib.axes.Axes, optional
        One for each panel, row by row. By default they are those of a new figure.
    steps : iterable of int, optional
        The columns. Step 0 is the start, and −1 the last. By default, five are spread over the
        shortest run.
    labels : sequence of str, optional
        A name for each row.
    style : {"density", "particles"}, default "density"
        Whether to colour the cells or pixels, or to draw dots that are coloured by density.
    log : bool, default False
        Whether the colour scale is logarithmic. It then spans at most four decades, unless `vmin`
        is given.
    vmin, vmax : float, optional
        The ends of the colour scale. By default they are zero and the greatest density.
    cmap : str or Colormap, default "viridis"
        The colours.
    sloped : bool, default False
        Whether the density is affine on each cell, with the same mass, in place of constant.
    plane : tuple of (str, float), optional
        In space, the slice to show, such as ("z", 0.5). By default it is the plane of z that halves
        the mass.

    Returns
    -------
    matplotlib.figure.Figure

    Examples
    --------
    >>> import cvxjko as jko
    >>> disk, box = jko.sample_shape("disk", 20), jko.Domain.box(-2, -2, 2, 2)
    >>> run = jko.flow(disk, jko.Entropy(), box, 0.05, 2, "stencil", "newton")
    >>> jko.plotting.snapshots({"heat": run}, steps=[0, -1]).savefig("row.png")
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
        stage = _Stage(run, columns, plane, style, scale)
        for column, step in enumerate(columns):
            ax = panels[row * len(columns) + column]
            stage.paint(ax, step, fields[row][column])
            stage.frame(ax)
            if not stage.is_line:
                ax.set(xticks=[], yticks=[])
            if column:
                ax.set_ylabel("")
                ax.tick_params(labelleft=False)
            if row == 0 or not same_times:
                ax.set_title(caption(run, step), fontsize="medium")
            if column == 0 and labels is not None:
                height = 1.1 * canvas.inches_of(ax)[1]
                ax.set_ylabel(canvas.fitted(labels[row], height, "large"), fontsize="large")
    if scale is not None and any(run.problem.domain.dimension > 1 for run in rows):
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
    plane: Plane | None = None,
) -> Path:
    """Write a run as a looping GIF, on one colour scale.

    Parameters
    ----------
    run : Run
        A flow, finished or not.
    path : str or os.PathLike
        The file, whose name must end in .gif.
    ax : matplotlib.axes.Axes, optional
        With it, the frames show its whole figure, and whatever else is drawn there.
    steps : iterable of int, optional
        The frames. By default every step is one, or 200 evenly spread steps of a longer run.
    fps : float, default 10
        Frames a second, from 0.01 to 50.
    style : {"density", "particles"}, default "density"
        Whether to colour the cells or pixels, or to draw dots that are coloured by density.
    log : bool, default False
        Whether the colour scale is logarithmic. It then spans at most four decades, unless `vmin`
        is given.
    vmin, vmax : float, optional
        The ends of the colour scale. By default they are zero and the greatest density.
    cmap : str or Colormap, default "viridis"
        The colours.
    sloped : bool, default False
        Whether the density is affine on each cell, with the same mass, in place of constant.
    plane : tuple of (str, float), optional
        In space, the slice to show, such as ("z", 0.5). By default it is the plane of z that halves
        the mass.

    Returns
    -------
    pathlib.Path
        The file.

    Examples
    --------
    >>> import cvxjko as jko
    >>> disk, box = jko.sample_shape("disk", 20), jko.Domain.box(-2, -2, 2, 2)
    >>> run = jko.flow(disk, jko.Entropy(), box, 0.05, 2, "stencil", "newton")
    >>> jko.plotting.animate(run, "flow.gif", steps=[0, -1]).name
    'flow.gif'
    """
    shown = chosen_steps(steps, check.instance(run, "run", Run), 200)
    check.choice(style, "style", STYLES)
    if not 0.01 <= check.number(fps, "fps") <= 50:
        raise InputError(f"fps must be between 0.01 and 50, which a GIF can play, not {fps}")
    if not isinstance(path, str | os.PathLike) or Path(path).suffix.lower() != ".gif":
        raise InputError(f"path must be the name of a .gif file, not {path!r}")
    scale = _common_scale((Field.at(run, step, sloped) for step in shown), log, vmin, vmax, cmap)
    stage = _Stage(run, shown, plane, style, scale)
    size = (5.6, 0.8 + 4 * _slenderness(run))
    panel = Figure(size, layout="compressed").subplots() if ax is None else canvas.axes_or_new(ax)
    if scale is not None and not stage.is_line:
        scale.add_bar([panel])

    def frames() -> Iterator[Image.Image]:
        fixed, figure, palette = set(panel.get_children()), panel.figure.figure, None
        for step in shown:
            for artist in set(panel.get_children()) - fixed:
                artist.remove()
            stage.paint(panel, step, Field.at(run, step, sloped))
            stage.frame(panel)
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


def space_time(
    run: Run,
    ax: Axes | None = None,
    *,
    log: bool = False,
    vmin: float | None = None,
    vmax: float | None = None,
    cmap: str | Colormap = "viridis",
) -> Axes:
    """Draw the density of a flow on a line, as a colour over place and time.

    White curves part the mass into twenty equal shares, so they are paths of the flow. A periodic
    interval has none, since nothing there tells where the first share begins.

    Parameters
    ----------
    run : Run
        A flow on an interval, with at least one step.
    ax : matplotlib.axes.Axes, optional
        Where to draw. By default it is a new figure.
    log : bool, default False
        Whether the colour scale is logarithmic. It then spans at most four decades, unless `vmin`
        is given.
    vmin, vmax : float, optional
        The ends of the colour scale. By default they are zero and the greatest density.
    cmap : str or Colormap, default "viridis"
        The colours.

    Returns
    -------
    matplotlib.axes.Axes
        Those that were drawn on.

    Examples
    --------
    >>> import cvxjko as jko
    >>> heat = jko.exact.HeatMode(mode=1)
    >>> run = jko.flow(heat.measure(30), heat.energy, heat.domain, 0.05, 4, "stencil", "newton")
    >>> jko.plotting.space_time(run).get_ylabel()
    'time'
    """
    domain = check.instance(run, "run", Run).problem.domain
    if domain.dimension != 1:
        raise InputError("a space-time diagram is for a flow on an interval: use snapshots")
    fields = {step: Field.at(run, step, True) for step in chosen_steps(None, run, _MOST_TIMES)}
    known = {step: field for step, field in fields.items() if field is not None}
    if len(known) < 2:
        raise InputError("a space-time diagram needs the density at two times: take more steps")
    scale = Scale.spanning(np.array([f.extremes() for f in known.values()]), log, vmin, vmax, cmap)
    x, times = np.linspace(domain.bounds[0], domain.bounds[1], _PLACES), run.times[list(known)]
    profiles = [field.profile() for field in known.values()]
    values = np.array([np.interp(x, *profile) for profile in profiles])
    ax = canvas.axes_or_new(ax)
    ax.pcolormesh(
        x, times, values, cmap=scale.cmap, norm=scale.norm, shading="gouraud", rasterized=True
    )
    if not domain.periodic[0]:
        masses = [cumulative_trapezoid(density, places, initial=0) for places, density in profiles]
        shares = np.arange(1, _PATHS) / _PATHS
        paths = [np.interp(shares * m[-1], m, p[0]) for m, p in zip(masses, profiles, strict=True)]
        ax.plot(paths, times, color="white", lw=0.5, alpha=0.7)
    ax.set(xlabel="x", ylabel="time")
    scale.add_bar([ax])
    return ax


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
    height = 2.2 * max(map(_slenderness, runs))
    height += 0.15 if all(run.problem.domain.dimension == 2 for run in runs) else 0.45  # for labels
    return 2.2 * columns + 1.3, height * len(runs) + 0.35


def caption(run: Run, step: int) -> str:
    return f"step {step}, t = {run.times[step]:.4g}"


def _slenderness(run: Run) -> float:
    domain = run.problem.domain
    return 0.7 if domain.dimension == 1 else canvas.slenderness(domain.vertices[:, :2])


def _common_scale(fields: Iterable[Field | None], *options: Any) -> Scale | None:
    extremes = [field.extremes() for field in fields if field is not None]
    return Scale.spanning(np.array(extremes), *options) if extremes else None


class _Stage:
    """What the panels of one run share."""

    def __init__(
        self, run: Run, steps: list[int], plane: Plane | None, style: str, scale: Scale | None
    ) -> None:
        self._run, self._style, self._scale = run, style, scale
        start, domain = measure_of(run.problem.initial), run.problem.domain
        self._view, self.is_line = (
            View(domain, plane, start.points, start.masses),
            domain.dimension == 1,
        )
        self._strays = start.points[~domain.contains(start.points) & (0 in steps)]
        if isinstance(run.problem.initial, GridDensity):
            self._strays = self._strays[:0]

    def frame(self, ax: Axes) -> None:
        if not self.is_line:
            self._view.outline(ax)
            canvas.frame(ax, self._view.corners, self._view.flat(self._strays))
            return
        lines.frame(ax, self._run.problem.domain, self._strays)
        ax.set_ylabel("density")
        if self._scale is not None:
            self._scale.set_height(ax)

    def paint(self, ax: Axes, step: int, field: Field | None) -> None:
        run, scale = self._run, self._scale
        if field is not None and scale is not None and self._style == "density":
            if self.is_line:
                lines.curve(ax, *field.profile(), color=canvas.BLUE)
            else:
                field.paint(ax, self._view, scale)
            return
        state, rows = run.states[step], None
        if isinstance(state, GridDensity):
            points, masses = state.grid.centers[state.values > 0], state.masses[state.values > 0]
        else:
            if step:
                transition = transition_of(run, step)
                state, rows = measure_of(transition.arrived), transition.parents
            points, masses = state.points, state.masses
        values, shown = np.zeros(len(points)), np.ones(len(points), dtype=bool)
        if field is not None:
            values = field.values[field.values > 0] if rows is None else field.values[rows]
        if self.is_line:
            lines.stems(ax, points[:, 0], values, canvas.BLUE)
            return
        if field is not None and isinstance(field.pieces, Cells) and points.shape[1] == 3:
            cut = self._view.patches(diagram_of(field.pieces), len(field.pieces)).cell
            shown = np.isin(np.arange(len(points)) if rows is None else rows, cut)
        colors: dict[str, Any] = {"color": canvas.INK}
        if field is not None and scale is not None:
            colors = {"c": values[shown], "cmap": scale.cmap, "norm": scale.norm}
        x, y = self._view.flat(points[shown]).T
        ax.scatter(x, y, dot_areas(ax, masses[shown]), linewidths=0, zorder=3, **colors)
