"""Densities on cells or on pixels, and their colour scale."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, cast

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Colormap, LogNorm, Normalize
from matplotlib.tri import Triangulation
from numpy.typing import ArrayLike

from cvxjko import _validate as check
from cvxjko._validate import Floats
from cvxjko.errors import InputError
from cvxjko.flows.problem import Run, scheme_of
from cvxjko.geometry.cells import Cells, diagram_of
from cvxjko.geometry.grid import Grid
from cvxjko.geometry.numerics.arrays import cyclic_next
from cvxjko.model.cell_density import CellDensity
from cvxjko.model.grid_density import GridDensity
from cvxjko.model.layout import layout_in
from cvxjko.plotting import canvas, lines
from cvxjko.plotting.views import Patches, Plane, View
from cvxjko.solvers.solution import Solution, density_of

_LOG_RANGE = 1e-4  # an emptied pixel keeps dust, which must not stretch the scale
_TINY = 0.5  # of the neighbours' median area
if TYPE_CHECKING:
    from cvxjko.modelling.answer import Answer


@dataclass(frozen=True)
class Scale:
    """How densities become colours. `extend` names the ends that cut values off."""

    norm: Normalize
    cmap: Colormap
    extend: str

    @classmethod
    def spanning(
        cls,
        extremes: Floats,
        log: bool = False,
        vmin: float | None = None,
        vmax: float | None = None,
        cmap: str | Colormap = "viridis",
    ) -> Scale:
        """`extremes` has a row for each panel: its least positive, top and greatest density."""
        least, (top, greatest) = extremes[:, 0].min(), extremes[:, 1:].max(axis=0)
        top = top or 1  # of a room that is empty
        high = top if vmax is None else check.positive(vmax, "vmax")
        if vmin is None:
            # Below the least density, so that it is not taken for a vacuum.
            low = max(min(least, high) / 2, _LOG_RANGE * high) if log else 0.0
        else:
            low = (check.positive if log else check.number)(vmin, "vmin")
        if low >= high:
            raise InputError(f"vmin must be below vmax, but they are {low:g} and {high:g}")
        if not isinstance(cmap, Colormap):
            cmap = matplotlib.colormaps[check.choice(cmap, "cmap", matplotlib.colormaps)]
        # A log scale masks zero, which is a vacuum and not a missing value.
        cmap = cmap.with_extremes(bad=cmap.get_under().tolist())
        extend = ("neither", "min", "max", "both")[int(least < low) + 2 * int(greatest > high)]
        return cls((LogNorm if log else Normalize)(low, high), cmap, extend)

    def set_height(self, ax: Axes) -> None:
        """On a line the density is a height."""
        low, high = cast(tuple[float, float], (self.norm.vmin, self.norm.vmax))
        is_log = isinstance(self.norm, LogNorm)
        ax.set_yscale("log" if is_log else "linear")
        ax.set_ylim(low, 1.3 * high if is_log else high + 0.06 * (high - low))

    def add_bar(self, axes: list[Any], **style: Any) -> None:
        colors = ScalarMappable(self.norm, self.cmap)
        axes[0].figure.colorbar(colors, ax=axes, label="density", extend=self.extend, **style)


@dataclass(frozen=True)
class Field:
    """Mean densities on cells or pixels, and zero elsewhere. With `planes`, cells are sloped.

    Where chance may have made some cells tiny, the colour scale goes no higher than `ceiling`.
    """

    pieces: Cells | Grid
    values: Floats
    ceiling: float = np.inf
    planes: CellDensity | None = None

    @classmethod
    def of(cls, source: Solution | GridDensity, sloped: bool = False) -> Field:
        if isinstance(source, Solution):
            planes, ceiling = density_of(source, True) if sloped else None, np.inf
            if (areas := source.linearized_areas) is not None:  # these keep the cap, even at a door
                ceiling = 1.1 * (source.step.measure.masses / areas).max()
            return cls(source.cells, source.densities, ceiling, planes)
        return cls(source.grid, source.values)

    @classmethod
    def weighed(cls, cells: Cells, masses: ArrayLike, sloped: bool) -> Field:
        masses = check.array(masses, "masses", (len(cells),))
        if masses.min() < 0 or not masses[cells.areas > 0].any():
            raise InputError("masses must not be negative, nor zero in every cell that has an area")
        means = np.divide(masses, cells.areas, out=0 * masses, where=cells.areas > 0)
        return cls(
            cells, means, np.inf, CellDensity(diagram_of(cells), means, True) if sloped else None
        )

    @classmethod
    def at(cls, run: Run, step: int, sloped: bool = False) -> Field | None:
        """A run's density after a step. Particles that start outside the domain have none."""
        start, domain = run.problem.initial, run.problem.domain
        if isinstance(start, GridDensity):
            return cls.of(run.states[step])  # type: ignore[arg-type]
        if step:
            return cls.of(run.solutions[step - 1], sloped)
        if not domain.contains(start.points).all():
            return None
        scheme = scheme_of(run.problem)
        space, forcing = scheme.space, scheme.forcing
        voronoi = layout_in(space, start).cells_with_ghosts(forcing.convex, is_pushed=bool(forcing))
        cells = space.public_cells(voronoi, len(start))
        # A cell far smaller than its neighbours is an accident of a scattered cloud, and no peak.
        count = len(start)
        near = voronoi.sites.walls.tree(start.points).query(
            start.points, range(1, min(count, 7) + 1)
        )
        areas = np.maximum(cells.areas, _TINY * np.median(cells.areas[near[1]], axis=1))
        ceiling = (start.masses / areas).max() if (areas > cells.areas).any() else np.inf
        return replace(cls.weighed(cells, start.masses, sloped), ceiling=ceiling)

    def extremes(self) -> Floats:
        """The least positive density, the top of a good colour scale, and the greatest."""
        if not len(held := self.values[self.values > 0]):
            return np.array([np.inf, 0, 0])  # everybody has left
        greatest = held.max()
        if self.planes is not None:
            greatest = max(greatest, self.planes.at(*self.planes.diagram.vertices()).max())
        return np.array([held.min(), min(greatest, self.ceiling), greatest])

    def profile(self) -> tuple[Floats, Floats]:
        """On a line, the corners of its graph."""
        assert isinstance(self.pieces, Cells)
        return lines.profile(self.pieces, self.values, self.planes)

    def paint(self, ax: Axes, view: View, scale: Scale) -> None:
        vacuum = view.floor_patch(facecolor=scale.cmap.get_under(), linewidth=0, zorder=0)
        ax.add_patch(vacuum)
        if isinstance(self.pieces, Grid):
            xmin, ymin, xmax, ymax = self.pieces.domain.bounds
            image = ax.imshow(
                self.values,
                scale.cmap,
                scale.norm,
                extent=(xmin, xmax, ymin, ymax),
                origin="lower",
                interpolation="nearest",
                zorder=1,
            )
            image.set_clip_path(vacuum)
            return
        patches = view.patches(diagram_of(self.pieces), len(self.values))
        # Edges in the face's colour close the seams that antialiasing leaves.
        collection = patches.collection(
            cmap=scale.cmap, norm=scale.norm, edgecolors="face", linewidths=0.7
        )
        collection.set_array(self.values[patches.cell])
        view.add(ax, collection)
        if self.planes is not None and len(patches.cell):
            view.add(ax, _shaded(ax, patches, self.planes, scale))


def _shaded(ax: Axes, patches: Patches, planes: CellDensity, scale: Scale) -> Any:
    """Each patch as a fan of triangles from its first corner."""
    corner, hub = np.arange(len(patches.patch)), np.searchsorted(patches.patch, patches.patch)
    fan = np.c_[hub, corner, cyclic_next(patches.patch)]
    x, y = patches.drawn.T
    mesh = Triangulation(x, y, fan[(fan[:, 1:] != fan[:, :1]).all(axis=1)])
    values = planes.at(patches.cell[patches.patch], patches.local)
    return ax.tripcolor(mesh, values, shading="gouraud", cmap=scale.cmap, norm=scale.norm)


def density(
    source: Solution | GridDensity | Cells | Answer,
    ax: Axes | None = None,
    *,
    log: bool = False,
    vmin: float | None = None,
    vmax: float | None = None,
    cmap: str | Colormap = "viridis",
    colorbar: bool = True,
    masses: ArrayLike | None = None,
    sloped: bool = False,
    plane: Plane | None = None,
) -> Axes:
    """Colour the cells by mass over area, or the pixels by their values.

    A vacuum has the density zero. On a line the density is a curve, and in space a slice is shown.

    Parameters
    ----------
    source : Solution, GridDensity, Cells or Answer
        What to draw.
    ax : matplotlib.axes.Axes, optional
        Where to draw. By default it is a new figure.
    log : bool, default False
        Whether the colour scale is logarithmic. It then spans at most four decades, unless `vmin`
        is given.
    vmin, vmax : float, optional
        The ends of the colour scale. By default they are zero and the greatest density.
    cmap : str or Colormap, default "viridis"
        The colours.
    colorbar : bool, default True
        Whether to add a colour bar.
    masses : array_like, shape (N,), optional
        The mass in each cell. `Cells` and an `Answer` need them.
    sloped : bool, default False
        Whether the density is affine on each cell, with the same mass, in place of constant.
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
    >>> jko.plotting.density(run.solutions[-1], sloped=True).figure.savefig("density.png")
    """
    if masses is not None:
        field = Field.weighed(canvas.cells_of(source), masses, sloped)
    elif isinstance(source, Solution | GridDensity):
        field = Field.of(source, sloped)
    else:
        raise InputError(
            "source must be a Solution or a GridDensity, or else cells with masses=..., not "
            + type(source).__name__
        )
    scale = Scale.spanning(field.extremes()[None], log, vmin, vmax, cmap)
    pieces, domain = field.pieces, field.pieces.domain
    cloud = (pieces.centroids, field.values * pieces.areas) if isinstance(pieces, Cells) else ()
    view, ax = View(domain, plane, *cloud), canvas.axes_or_new(ax)
    if domain.dimension == 1:
        is_first = not ax.lines
        lines.curve(ax, *field.profile())
        if is_first or (scale.norm.vmax or 0) > ax.get_ylim()[1]:  # curves may share their axes
            scale.set_height(ax)
        ax.set_ylabel("density")
        lines.frame(ax, domain)
        return ax
    field.paint(ax, view, scale)
    view.outline(ax)
    canvas.frame(ax, view.corners)
    if colorbar:
        scale.add_bar([ax])
    return ax
