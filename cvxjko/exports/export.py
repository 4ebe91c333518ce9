"""`export_run`: a run as files that other programs read.

In CSV and GeoJSON, each number has the digits that read back as the same float.
"""

from __future__ import annotations

import csv
import json
import os
import re
from collections.abc import Iterable, Iterator
from itertools import repeat
from pathlib import Path
from typing import Any

import numpy as np
import shapely

from cvxjko import _validate as check
from cvxjko._durable import staging
from cvxjko.errors import InputError
from cvxjko.exports.frames import Frame, Writer, frames_of
from cvxjko.exports.vtk import VtkWriter, require_meshio
from cvxjko.flows.problem import Run
from cvxjko.geometry.rooms.room import Room
from cvxjko.model.measure import Measure

_USUAL = ("csv", "geojson")


def export_run(
    run: Run,
    folder: str | os.PathLike[str],
    formats: str | Iterable[str] = _USUAL,
    *,
    overwrite: bool = False,
) -> list[Path]:
    """Write a run as files for other programs. They appear only once all are whole.

    Parameters
    ----------
    run : Run
        A flow, finished or not.
    folder : str or os.PathLike
        Where to write.
    formats : str or iterable of str, default ("csv", "geojson")
        Among "csv", "geojson" and "vtk". "vtk" needs meshio. "geojson" is for the plane, and is
        left out of the default elsewhere.
    overwrite : bool, default False
        Whether to replace an earlier export in the same formats.

    Returns
    -------
    list of pathlib.Path
        The files that were written.

    Raises
    ------
    InputError
        If a format is unknown or does not fit the run, or if an earlier export is in the way.

    Examples
    --------
    >>> import cvxjko as jko
    >>> disk, box = jko.sample_shape("disk", 20), jko.Domain.box(-2, -2, 2, 2)
    >>> run = jko.flow(disk, jko.Entropy(), box, 0.05, 2, "stencil", "newton")
    >>> sorted(path.name for path in jko.export_run(run, "tables", "csv"))
    ['particles.csv', 'steps.csv']
    """
    check.instance(run, "run", Run)
    if not isinstance(folder, str | os.PathLike) or "\0" in str(folder):
        raise InputError(f"folder must be a path, not {folder!r}")
    folder = Path(folder)
    asked = formats if np.iterable(formats) and not isinstance(formats, str) else [formats]
    names = list(dict.fromkeys(check.choice(name, "a format", _WRITERS) for name in asked))
    if not names:
        raise InputError(f"formats is empty: choose among {', '.join(_WRITERS)}")
    if "geojson" in names and run.problem.domain.dimension != 2:
        if formats is not _USUAL:
            raise InputError('"geojson" is for runs in the plane: use "csv" or "vtk"')
        names.remove("geojson")
    kinds = [_WRITERS[name] for name in names]
    if VtkWriter in kinds:
        require_meshio()
    patterns = [kind.FILE_PATTERN for kind in kinds]
    earlier = _earlier_export(folder, patterns, overwrite=check.flag(overwrite, "overwrite"))
    with staging(folder, earlier) as draft:
        writers = [kind(draft) for kind in kinds]
        for frame in frames_of(run, with_shapes=names != ["csv"]):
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


class CsvWriter(Writer):
    """A table of the steps, and one of the particles or the pixels of every step."""

    FILE_PATTERN = r"(steps|particles|pixels)\.csv"
    _SOLUTION_COLUMNS = (
        *("energy", "transport_cost", "value", "lower_bound", "gap"),
        *("residual", "scale", "status", "seconds"),
    )

    def write(self, frame: Frame) -> None:
        totals: dict[str, Any] = {"total_mass": frame.state.total_mass}
        totals |= {name: getattr(frame.solution, name, None) for name in self._SOLUTION_COLUMNS}
        if frame.evacuated is not None:
            totals["evacuated"] = frame.evacuated
        self._append("steps", frame, names=totals, rows=[totals.values()])

        columns = frame.columns
        has_particles = isinstance(frame.state, Measure)
        of_particles = "particle", *frame.axes, "mass", "area", "density", "phi"
        names = of_particles if has_particles else tuple(columns)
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
    geometry = shapely.geometry.mapping(shapely.orient_polygons(shape))  # as RFC 7946 asks
    return {"type": "Feature", "geometry": geometry, "properties": properties}


def _features(frame: Frame) -> Iterator[dict[str, Any]]:
    shapes = np.where(
        shapely.is_empty(frame.polygons), shapely.points(frame.points), frame.polygons
    )
    for shape, *row in zip(shapes, *(c.tolist() for c in frame.columns.values()), strict=True):
        data = {"step": frame.step, "time": frame.time}
        yield _feature(shape, data | dict(zip(frame.columns, row, strict=True)))


_WRITERS: dict[str, type[Writer]] = {"csv": CsvWriter, "geojson": GeoJsonWriter, "vtk": VtkWriter}
