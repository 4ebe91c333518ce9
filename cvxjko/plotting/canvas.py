"""What all pictures share: axes, their frame, colours and labels."""

from __future__ import annotations

import textwrap
from typing import Any

import numpy as np
import shapely
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.font_manager import FontProperties
from matplotlib.path import Path
from matplotlib.textpath import text_to_path

from cvxjko._validate import Floats
from cvxjko.errors import InputError
from cvxjko.geometry.cells import Cells

INK, BLUE, RED, GREEN = "#222222", "#2a6fb0", "#c8372d", "#12c25a"


def new_figure(width: float, height: float) -> Figure:
    """A figure that pyplot knows, so that notebooks and `plt.show()` display it."""
    from matplotlib import pyplot  # not at the top: saving to a file needs no backend

    return pyplot.figure(figsize=(width, height), layout="compressed")


def axes_or_new(ax: Axes | None) -> Axes:
    if ax is None:
        return new_figure(5.6, 4.4).subplots()
    if not isinstance(ax, Axes):
        raise InputError(f"ax must be one matplotlib Axes, not {type(ax).__name__}")
    return ax


def require_kind(value: Any, name: str, *kinds: type) -> None:
    if not isinstance(value, kinds):
        wanted = " or a ".join(kind.__name__ for kind in kinds)
        raise InputError(f"{name} must be a {wanted}, not {type(value).__name__}")


def cells_of(source: Any) -> Cells:
    """The cells themselves, or those of a solution or of a model's answer."""
    cells = getattr(source, "cells", source)
    if not isinstance(cells, Cells):
        raise InputError(
            f"source must be a Cells or a Solution or an Answer, not {type(source).__name__}"
        )
    return cells


def fitted(label: object, inches: float, size: str, most_lines: int = 3) -> str:
    """A user's label in lines of this width, and cut short with an ellipsis if it needs too many.

    Its dollar signs are kept from starting mathtext.
    """
    font, given = FontProperties(size=size), str(label)[:2000].split("\n")

    def width(line: str) -> float:
        return text_to_path.get_text_width_height_descent(line, font, ismath=False)[0] / 72

    lines, columns = given, 1 + min(max(map(len, given)), 300)
    while columns > 2 and max(map(width, lines[:most_lines])) > inches:
        columns = int(0.9 * columns)
        lines = [part for line in given for part in textwrap.wrap(line, columns) or [""]]
    if len(lines) > most_lines:
        lines = [*lines[: most_lines - 1], lines[most_lines - 1][:-2] + "…"]
    return "\n".join(lines).replace("$", r"\$")


def inches_of(ax: Axes) -> Floats:
    """The width and the height of these axes."""
    return np.array(ax.bbox.size) / ax.figure.dpi


def path_of(polygon: shapely.Polygon) -> Path:
    rings = map(shapely.get_coordinates, shapely.get_rings(polygon))
    return Path.make_compound_path(*(Path(ring, closed=True) for ring in rings))


def frame(ax: Axes, *shown: Floats) -> None:
    """Fit the view to (K, 2) arrays of points, at equal aspect."""
    points = np.concatenate(shown)
    low, high = points.min(axis=0), points.max(axis=0)
    margin = 0.02 * (high - low).max() or max(1.0, 1e-6 * np.abs(high).max())
    ax.set_xlim(low[0] - margin, high[0] + margin)
    ax.set_ylim(low[1] - margin, high[1] + margin)
    ax.set_aspect("equal")
    ax.spines[:].set_visible(False)
    ax.ticklabel_format(scilimits=(-3, 4))
    spans = high - low + 2 * margin
    for axis, share in zip(("x", "y"), spans / spans.max(), strict=True):
        ax.locator_params(axis, nbins=max(2, round(5 * share)), steps=[1, 2, 5, 10])  # type: ignore[arg-type]


def slenderness(points: Floats) -> float:
    """The height over the width of a panel for these points, within reason."""
    width, height = np.ptp(points, axis=0)
    return float(np.clip(height / width, 0.3, 1.8))


def dot_area(ax: Axes, count: int) -> float:
    """A marker area, in points squared, at which `count` dots stay apart in these axes."""
    side = min(ax.bbox.width, ax.bbox.height) * 72 / ax.figure.dpi
    return float(np.clip(0.14 * side**2 / count, 0.3, 18))


def line_width(count: int) -> float:
    """Thinner lines for more cells."""
    return float(np.clip(8 / np.sqrt(count), 0.15, 0.9))
