"""`export_run`: a run as files that other programs read.

Each state becomes a `Frame` of columns and shapes, which every format is written from. In CSV and
GeoJSON, each number has the digits that read back as the same float.
"""

from __future__ import annotations

import csv
import json
import os
import re
from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import repeat
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import numpy as np
import shapely
from numpy.typing import NDArray

from cvxjko import _validate as check
from cvxjko._durable import staging
from cvxjko._validate import Bools, Floats, Ints
from cvxjko.errors import InputError
from cvxjko.flows.meeting import are_drawn_anew, as_arrived, rows_in_step
from cvxjko.flows.problem import Run
from cvxjko.flows.scheme import State
from cvxjko.geometry.grid import Grid
from cvxjko.geometry.rooms.room import Room
from cvxjko.geometry.spaces import Region, space_of
from cvxjko.model.grid_density import GridDensity
from cvxjko.model.measure import Measure
from cvxjko.solvers.solution import Solution


def export_run(
    run: Run,
    folder: str | os.PathLike[str],
    formats: str | Iterable[str] = ("csv", "geojson"),
    *,
    overwrite: bool = False,
) -> list[Path]:
    """Write a run in `formats`, among "csv", "geojson" and "vtk", and return the files' paths.

    Steps are read and written one at a time. "vtk" needs meshio. The files appear only once all
    are whole. An earlier export in the same formats is refused, or with `overwrite` replaced then.
    """
    check.instance(run, "run", Run)
    if not isinstance(folder, str | os.PathLike) or "\0" in str(folder):
        raise InputError(f"folder must be a path, not {folder!r}")
    folder = Path(folder)
    asked = formats if np.iterable(formats) and not isinstance(formats, str) else [formats]
    names = list(dict.fromkeys(check.choice(name, "a format", _WRITERS) for name in asked))
    if not names:
        raise InputError(f"formats is empty: choose among {', '.join(_WRITERS)}")
    kinds = [_WRITERS[name] for name in names]
    if VtkWriter in kinds:
        _require_meshio()
    patterns = [kind.FILE_PATTERN for kind in kinds]
    earlier = _earlier_export(folder, patterns, overwrite=check.flag(overwrite, "overwrite"))
    with staging(folder, earlier) as draft:
        writers = [kind(draft) for kind in kinds]
        for frame in _frames(run, with_shapes=names != ["csv"]):
            for writer in writers:
                writer.write(frame)
        for writer in writers:
            writer.finish()
        written = [path for path in draft.rglob("*") if path.is_file()]
    return sorted(folder / path.relative_to(draft) for path in written)


def _earlier_export(folder: Path, patterns: list[str], overwrite: bool) -> list[Path]:
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except (FileExistsError, NotADirectoryError, PermissionError) as error:
        raise InputError(f"cannot make the folder {folder}: {error.strerror}") from None
    earlier = sorted(
        path
        for place in ("*", "geojson/*", "vtk/*")
        for path in folder.glob(place)
        if re.fullmatch("|".join(patterns), path.relative_to(folder).as_posix())
    )
    if earlier and not overwrite:
        raise InputError(
            f"{earlier[0]} exists: choose another folder, or replace the earlier export with "
            "--overwrite (overwrite=True in Python)"
        )
    return earlier


@dataclass(frozen=True)
class Frame:
    """The state after `step`, and the solution that led to it, which the start lacks.

    `particles` has each particle's row in the start; those that resampling draws are numbered on.
    `evacuated` is None where there are no exits.
    """

    step: int
    time: float
    state: State
    solution: Solution | None
    pixels: NDArray[np.object_] | None
    particles: Ints
    evacuated: float | None
    region: Region

    @cached_property
    def columns(self) -> dict[str, NDArray[Any]]:
        """A row for each particle, or for each pixel that meets the domain."""
        state = self.state
        if isinstance(state, GridDensity):
            inside = state.grid.areas > 0
            row, column = np.nonzero(inside)
            x, y = state.grid.centers[inside].T
            return {
                "row": row,
                "column": column,
                "x": x,
                "y": y,
                "mass": state.masses[inside],
                "area": state.grid.areas[inside],
                "density": state.values[inside],
            }
        x, y = state.points.T
        columns = {"particle": self.particles, "x": x, "y": y, "mass": state.masses}
        solution = self.solution
        if solution is not None:
            # Particles that have met share one cell, in proportion to their masses.
            rows = rows_in_step(state, solution)
            areas = solution.cells.areas[rows] * (state.masses / solution.step.measure.masses[rows])
            columns |= {
                "area": areas,
                "density": solution.densities[rows],
                "phi": solution.phi[rows],
            }
        return columns

    @property
    def points(self) -> Floats:
        return np.c_[self.columns["x"], self.columns["y"]]

    @cached_property
    def polygons(self) -> NDArray[np.object_]:
        """Each row's pixel or cell, counter-clockwise; empty where it has none."""
        if self.pixels is not None:
            return self.pixels
        if self.solution is None or isinstance(self.state, GridDensity):
            return np.full(len(self.points), shapely.Polygon())
        return np.array(self.solution.cells.polygons())[rows_in_step(self.state, self.solution)]


def _frames(run: Run, with_shapes: bool) -> Iterator[Frame]:
    """The run's states, read one at a time."""
    start = run.problem.initial
    pixels = _pixel_shapes(start.grid) if with_shapes and isinstance(start, GridDensity) else None
    particles = np.arange(len(start) if isinstance(start, Measure) else 0)
    numbered, exits = len(particles), space_of(run.problem.domain).has_exits
    for step, time in enumerate(run.times.tolist()):
        state = run.states[step]
        solution = run.solutions[step - 1] if step else None
        if exits and solution is not None:
            particles = particles[~solution.leaving]
        evacuated = start.total_mass - state.total_mass if exits else None
        is_redrawn = False
        if solution is not None and isinstance(state, Measure):
            is_redrawn, state = are_drawn_anew(state, solution), as_arrived(state, solution)
        yield Frame(
            step=step,
            time=time,
            state=state,
            solution=solution,
            pixels=pixels,
            particles=particles,
            evacuated=evacuated,
            region=run.problem.domain,
        )
        if is_redrawn:
            particles, numbered = numbered + np.arange(len(particles)), numbered + len(particles)


def _pixel_shapes(grid: Grid) -> NDArray[np.object_]:
    ny, nx = grid.shape
    xmin, ymin, xmax, ymax = grid.domain.bounds
    x, y = np.linspace(xmin, xmax, nx + 1), np.linspace(ymin, ymax, ny + 1)
    row, column = np.nonzero(grid.areas > 0)
    shapes = shapely.box(x[column], y[row], x[column + 1], y[row + 1])
    walls = grid.domain.polygon()
    shapely.prepare(walls)
    cut: Bools = ~shapely.covers(walls, shapes)
    # A hull is one polygon, whatever rounding does, and it always runs clockwise.
    pieces = shapely.reverse(shapely.convex_hull(shapely.intersection(shapes[cut], walls)))
    shapes[cut] = np.where(shapely.get_dimensions(pieces) == 2, pieces, shapely.Polygon())
    return shapes


class Writer(ABC):
    """One format. `FILE_PATTERN` matches its files' paths, so that an earlier export is found."""

    FILE_PATTERN: str

    def __init__(self, folder: Path) -> None:
        self._folder = folder

    @abstractmethod
    def write(self, frame: Frame) -> None: ...

    def finish(self) -> None:  # noqa: B027 (most formats have nothing to add)
        """Write what needs all the frames."""


class CsvWriter(Writer):
    """A table of the steps, and one of the particles or the pixels of every step."""

    FILE_PATTERN = r"(steps|particles|pixels)\.csv"
    _SOLUTION_COLUMNS = (
        *("energy", "transport_cost", "value", "lower_bound", "gap"),
        *("residual", "scale", "status", "seconds"),
    )
    _PARTICLE_COLUMNS = ("particle", "x", "y", "mass", "area", "density", "phi")

    def write(self, frame: Frame) -> None:
        totals: dict[str, Any] = {"total_mass": frame.state.total_mass}
        totals |= {name: getattr(frame.solution, name, None) for name in self._SOLUTION_COLUMNS}
        if frame.evacuated is not None:
            totals["evacuated"] = frame.evacuated
        self._append("steps", frame, names=totals, rows=[totals.values()])

        columns = frame.columns
        has_particles = isinstance(frame.state, Measure)
        names = self._PARTICLE_COLUMNS if has_particles else tuple(columns)
        values = [columns[name].tolist() if name in columns else repeat(None) for name in names]
        rows = zip(*values, strict=False)
        self._append("particles" if has_particles else "pixels", frame, names, rows)

    def _append(
        self, table: str, frame: Frame, names: Iterable[str], rows: Iterable[Iterable[Any]]
    ) -> None:
        with (self._folder / f"{table}.csv").open("a", newline="", encoding="utf-8") as file:
            writer = csv.writer(file, lineterminator="\n")
            if frame.step == 0:
                writer.writerow(["step", "time", *names])
            writer.writerows([frame.step, frame.time, *row] for row in rows)


class GeoJsonWriter(Writer):
    """A file for each step, and one for a room."""

    FILE_PATTERN = r"geojson/(step_\d+|room)\.geojson"

    def write(self, frame: Frame) -> None:
        if frame.step == 0 and isinstance(frame.region, Room):
            floor = _feature(frame.region.polygon(), {"kind": "room"})
            exits = [_feature(shape, {"kind": "exit"}) for shape in frame.region.exits]
            self._save("room", [floor, *exits])
        self._save(f"step_{frame.step:05d}", _features(frame))

    def _save(self, name: str, features: Iterable[dict[str, Any]]) -> None:
        path = self._folder / "geojson" / f"{name}.geojson"
        path.parent.mkdir(exist_ok=True)
        with path.open("w", encoding="utf-8") as file:
            file.write('{"type": "FeatureCollection", "features": [')
            for index, feature in enumerate(features):
                file.write((",\n" if index else "\n") + json.dumps(feature, allow_nan=False))
            file.write("\n]}\n")


def _feature(shape: shapely.Geometry, properties: dict[str, Any]) -> dict[str, Any]:
    geometry = shapely.geometry.mapping(shape)
    return {"type": "Feature", "geometry": geometry, "properties": properties}


def _features(frame: Frame) -> Iterator[dict[str, Any]]:
    shapes = np.where(
        shapely.is_empty(frame.polygons), shapely.points(frame.points), frame.polygons
    )
    for shape, *row in zip(shapes, *(c.tolist() for c in frame.columns.values()), strict=True):
        data = {"step": frame.step, "time": frame.time}
        yield _feature(shape, data | dict(zip(frame.columns, row, strict=True)))


def _require_meshio() -> Any:
    try:
        import meshio
    except ImportError:
        raise InputError(
            "the vtk format needs meshio: pip install meshio, or cvxjko's extra 'vtk'"
        ) from None
    return meshio


class VtkWriter(Writer):
    """Time series for ParaView: a .vtu file for each step, listed with its time in a .pvd."""

    FILE_PATTERN = r"(particles|cells|pixels)\.pvd|vtk/(particles|cells|pixels)_\d+\.vtu"

    def __init__(self, folder: Path) -> None:
        super().__init__(folder)
        self._meshio = _require_meshio()
        self._series: dict[str, list[tuple[float, str]]] = {}

    def write(self, frame: Frame) -> None:
        data = {name: values for name, values in frame.columns.items() if name not in ("x", "y")}
        on_grid = frame.pixels is not None
        if not len(frame.points):  # everybody has left the room
            return
        if not on_grid:
            vertices = [("vertex", np.arange(len(frame.points))[:, None])]
            self._save("particles", frame, frame.points, vertices, point_data=data)
        # VTK's polygons have no holes, so a cell around a pillar is written as triangles.
        shapes = frame.polygons.copy()
        holed = shapely.get_num_interior_rings(shapes) > 0
        shapes[holed] = shapely.constrained_delaunay_triangles(shapes[holed])
        shapes, source = shapely.get_parts(shapes, return_index=True)
        counts = shapely.get_num_coordinates(shapes)
        if not counts.any():
            return
        # A meshio block holds polygons of one size, so the data is grouped in the same way.
        groups = {int(count): np.flatnonzero(counts == count) for count in set(counts) - {0}}
        points, corner = np.unique(shapely.get_coordinates(shapes), axis=0, return_inverse=True)
        starts = np.cumsum(counts) - counts
        blocks = [
            ("polygon", corner.ravel()[starts[rows, None] + np.arange(count - 1)])
            for count, rows in groups.items()
        ]
        grouped = {name: [data[name][source[rows]] for rows in groups.values()] for name in data}
        self._save("pixels" if on_grid else "cells", frame, points, blocks, cell_data=grouped)

    def finish(self) -> None:
        for name, entries in self._series.items():
            root = ElementTree.Element("VTKFile", type="Collection", version="0.1")
            collection = ElementTree.SubElement(root, "Collection")
            for time, file in entries:
                ElementTree.SubElement(collection, "DataSet", timestep=repr(time), file=file)
            ElementTree.indent(root)
            path = self._folder / f"{name}.pvd"
            ElementTree.ElementTree(root).write(path, encoding="utf-8", xml_declaration=True)

    def _save(self, name: str, frame: Frame, points: Floats, blocks: Any, **data: Any) -> None:
        file = f"vtk/{name}_{frame.step:05d}.vtu"
        (self._folder / "vtk").mkdir(exist_ok=True)
        mesh = self._meshio.Mesh(np.c_[points, np.zeros(len(points))], blocks, **data)
        mesh.write(self._folder / file)
        self._series.setdefault(name, []).append((frame.time, file))


_WRITERS: dict[str, type[Writer]] = {"csv": CsvWriter, "geojson": GeoJsonWriter, "vtk": VtkWriter}
