"""Time series for ParaView and other readers of VTK's files."""

from __future__ import annotations

from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import numpy as np
import shapely

from cvxjko._validate import Floats
from cvxjko.errors import InputError
from cvxjko.exports.frames import Frame, Writer
from cvxjko.geometry.cells import diagram_of
from cvxjko.geometry.diagram import Diagram
from cvxjko.geometry.numerics.arrays import run_starts
from cvxjko.geometry.polyhedra.diagram import PolyhedronDiagram


def require_meshio() -> Any:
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
        self._meshio = require_meshio()
        self._series: dict[str, list[tuple[float, str]]] = {}

    def write(self, frame: Frame) -> None:
        data = {name: values for name, values in frame.columns.items() if name not in frame.axes}
        if not len(frame.points):  # everybody has left the room
            return
        if frame.pixels is None:
            vertices = [("vertex", np.arange(len(frame.points))[:, None])]
            self._save("particles", frame, frame.points, vertices, point_data=data)
        if frame.region.dimension == 2:
            self._write_polygons(frame, data)
        elif frame.solution is not None:
            self._write_cells(frame, data, diagram_of(frame.solution.cells))

    def _write_cells(self, frame: Frame, data: dict[str, Any], diagram: Diagram) -> None:
        """Intervals or polyhedra, each with points of its own."""
        cells, turns = frame.cells
        moves = turns + diagram.sites.walls.origin
        if not isinstance(diagram, PolyhedronDiagram):
            owner, ends = diagram.vertices()
            points = ends[np.searchsorted(owner, cells)[:, None] + (0, 1)] + moves[:, None]
            lines = [("line", np.arange(points.size).reshape(-1, 2))]
            listed = {name: [values] for name, values in data.items()}
            self._save("cells", frame, points.reshape(-1, 1), lines, cell_data=listed)
            return
        facet, corner, positions = diagram.boundaries()
        bounds = np.searchsorted(diagram.facets.owner[facet], [cells, cells + 1]).T
        corners, polyhedra, count = [], [], 0
        for (start, end), move in zip(bounds, moves, strict=True):
            _, firsts, numbers = np.unique(
                corner[start:end], return_index=True, return_inverse=True
            )
            corners.append(positions[start + firsts] + move)
            polyhedra.append(np.split(count + numbers, run_starts(facet[start:end])[1:]))
            count += len(firsts)
        # meshio reads the data back rightly only from blocks in the order of their sizes.
        sizes = np.array([len(each) for each in corners])
        groups = {size: np.flatnonzero(sizes == size) for size in np.unique(sizes[sizes > 0])}
        blocks = [
            (f"polyhedron{size}", [polyhedra[k] for k in own]) for size, own in groups.items()
        ]
        grouped = {name: [data[name][own] for own in groups.values()] for name in data}
        self._save("cells", frame, np.vstack(corners), blocks, cell_data=grouped)

    def _write_polygons(self, frame: Frame, data: dict[str, Any]) -> None:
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
        self._save(
            "cells" if frame.pixels is None else "pixels", frame, points, blocks, cell_data=grouped
        )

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
        mesh = self._meshio.Mesh(np.pad(points, [(0, 0), (0, 3 - points.shape[1])]), blocks, **data)
        mesh.write(self._folder / file)
        self._series.setdefault(name, []).append((frame.time, file))
