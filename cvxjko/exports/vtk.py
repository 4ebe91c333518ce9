"""VTK time series, for ParaView: a .vtu file for each step, listed with its time in a .pvd."""

from __future__ import annotations

from collections.abc import Iterator
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import numpy as np
import shapely

from cvxjko._validate import Floats
from cvxjko.errors import InputError
from cvxjko.exports.frames import Frame


def require_meshio() -> Any:
    try:
        import meshio
    except ImportError:
        raise InputError(
            "the vtk format needs meshio: pip install meshio, or cvxjko's extra 'vtk'"
        ) from None
    return meshio


class VtkWriter:
    PATTERNS = tuple(
        pattern
        for name in ("particles", "cells", "pixels")
        for pattern in (rf"{name}\.pvd", rf"vtk/{name}_\d+\.vtu")
    )

    def __init__(self, folder: Path) -> None:
        self._meshio, self._folder = require_meshio(), folder
        self._series: dict[str, list[tuple[float, str]]] = {}

    def write(self, frame: Frame) -> Iterator[Path]:
        data = {name: values for name, values in frame.columns.items() if name not in ("x", "y")}
        on_grid = frame.pixels is not None
        if not len(frame.points):  # everybody has left the room
            return
        if not on_grid:
            vertices = [("vertex", np.arange(len(frame.points))[:, None])]
            yield self._save("particles", frame, frame.points, vertices, point_data=data)
        # VTK's polygons have no holes, so a cell around a pillar is written as triangles.
        shapes, holed = frame.polygons.copy(), shapely.get_num_interior_rings(frame.polygons) > 0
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
        yield self._save("pixels" if on_grid else "cells", frame, points, blocks, cell_data=grouped)

    def finish(self) -> Iterator[Path]:
        for name, entries in self._series.items():
            root = ElementTree.Element("VTKFile", type="Collection", version="0.1")
            collection = ElementTree.SubElement(root, "Collection")
            for time, file in entries:
                ElementTree.SubElement(collection, "DataSet", timestep=repr(time), file=file)
            ElementTree.indent(root)
            path = self._folder / f"{name}.pvd"
            ElementTree.ElementTree(root).write(path, encoding="utf-8", xml_declaration=True)
            yield path

    def _save(self, name: str, frame: Frame, points: Floats, blocks: Any, **data: Any) -> Path:
        file = f"vtk/{name}_{frame.step:05d}.vtu"
        (self._folder / "vtk").mkdir(exist_ok=True)
        mesh = self._meshio.Mesh(np.c_[points, np.zeros(len(points))], blocks, **data)
        mesh.write(self._folder / file)
        self._series.setdefault(name, []).append((frame.time, file))
        return self._folder / file
