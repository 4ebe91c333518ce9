"""GeoJSON: a file for each step. Each number has the digits that read back as the same float."""

from __future__ import annotations

import json
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import shapely

from cvxjko.exports.frames import Frame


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
