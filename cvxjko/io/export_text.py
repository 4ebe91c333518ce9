"""CSV and GeoJSON. Both print each number with the digits that read back as the same float."""

from __future__ import annotations

import csv
import json
from collections.abc import Iterable, Iterator, Sequence
from itertools import repeat
from pathlib import Path
from typing import Any

import numpy as np
import shapely

from cvxjko.io.export_frames import Frame
from cvxjko.model.measure import Measure

_OF_A_SOLUTION = (
    *("energy", "transport_cost", "value", "lower_bound", "gap"),
    *("residual", "scale", "status", "seconds"),
)
_OF_A_PARTICLE = ("particle", "x", "y", "mass", "area", "density", "phi")


class CsvWriter:
    PATTERNS: tuple[str, ...] = (r"(steps|particles|pixels)\.csv",)

    def __init__(self, folder: Path) -> None:
        self._folder = folder

    def write(self, frame: Frame) -> Iterator[Path]:
        solution, columns = frame.solution, frame.columns
        row: list[Any] = [frame.step, frame.time, frame.state.total_mass]
        row += [getattr(solution, name, None) for name in _OF_A_SOLUTION]
        yield from self._add("steps", frame, ("total_mass", *_OF_A_SOLUTION), [row])
        table, names = "pixels", tuple(columns)
        if isinstance(frame.state, Measure):
            table, names = "particles", _OF_A_PARTICLE
        values = [columns[name].tolist() if name in columns else repeat(None) for name in names]
        rows = zip(repeat(frame.step), repeat(frame.time), *values)
        yield from self._add(table, frame, names, rows)

    def finish(self) -> Iterator[Path]:
        return iter(())

    def _add(
        self, table: str, frame: Frame, names: Sequence[str], rows: Iterable[Sequence[Any]]
    ) -> Iterator[Path]:
        path = self._folder / f"{table}.csv"
        with path.open("a" if frame.step else "w", newline="", encoding="utf-8") as file:
            writer = csv.writer(file, lineterminator="\n")
            if not frame.step:
                writer.writerow(["step", "time", *names])
            writer.writerows(rows)
        if not frame.step:
            yield path


class GeoJsonWriter:
    PATTERNS: tuple[str, ...] = (r"geojson/step_\d+\.geojson",)

    def __init__(self, folder: Path) -> None:
        self._folder = folder / "geojson"

    def write(self, frame: Frame) -> Iterator[Path]:
        self._folder.mkdir(exist_ok=True)
        path = self._folder / f"step_{frame.step:05d}.geojson"
        with path.open("w", encoding="utf-8") as file:
            file.write('{"type": "FeatureCollection", "features": [')
            for index, feature in enumerate(_features(frame)):
                file.write((",\n" if index else "\n") + json.dumps(feature, allow_nan=False))
            file.write("\n]}\n")
        yield path

    def finish(self) -> Iterator[Path]:
        return iter(())


def _features(frame: Frame) -> Iterator[dict[str, Any]]:
    ends = np.cumsum(shapely.get_num_coordinates(frame.polygons))
    rings = np.split(shapely.get_coordinates(frame.polygons), ends[:-1])
    for ring, *row in zip(rings, *(each.tolist() for each in frame.columns.values()), strict=True):
        data = {"step": frame.step, "time": frame.time}
        data.update(zip(frame.columns, row, strict=True))
        geometry = (
            {"type": "Polygon", "coordinates": [ring.tolist()]}
            if len(ring)
            else {"type": "Point", "coordinates": [data["x"], data["y"]]}
        )
        yield {"type": "Feature", "geometry": geometry, "properties": data}
