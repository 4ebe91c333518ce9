"""GeoJSON: a file for each step. Each number has the digits that read back as the same float."""

from __future__ import annotations

import json
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import shapely

from cvxjko.exports.frames import Frame
from cvxjko.geometry.rooms.room import Room


class GeoJsonWriter:
    PATTERNS: tuple[str, ...] = (r"geojson/(step_\d+|room)\.geojson",)

    def __init__(self, folder: Path) -> None:
        self._folder = folder / "geojson"

    def write(self, frame: Frame) -> Iterator[Path]:
        self._folder.mkdir(exist_ok=True)
        if isinstance(room := frame.region, Room) and not frame.step:
            shapes = [("room", room.polygon()), *(("exit", each) for each in room.exits)]
            yield self._save("room", (_feature(shape, {"kind": kind}) for kind, shape in shapes))
        yield self._save(f"step_{frame.step:05d}", _features(frame))

    def _save(self, name: str, features: Iterator[dict[str, Any]]) -> Path:
        path = self._folder / f"{name}.geojson"
        with path.open("w", encoding="utf-8") as file:
            file.write('{"type": "FeatureCollection", "features": [')
            for index, feature in enumerate(features):
                file.write((",\n" if index else "\n") + json.dumps(feature, allow_nan=False))
            file.write("\n]}\n")
        return path

    def finish(self) -> Iterator[Path]:
        return iter(())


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
