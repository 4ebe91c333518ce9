"""A density on cells: constant on each, or sloped."""

from __future__ import annotations

import math

import numpy as np

from cvxjko._validate import Floats, Ints
from cvxjko.geometry.diagram import Diagram
from cvxjko.geometry.numerics.plane import dot
from cvxjko.geometry.slopes import limited_slopes


class CellDensity:
    """`means` are those of the first cells of the diagram. The rest are empty space."""

    def __init__(
        self, diagram: Diagram, means: Floats, sloped: bool, cap: float = math.inf
    ) -> None:
        self.diagram, self._cap = diagram, cap
        self._means = np.pad(means, (0, diagram.sites.count - len(means)))
        flat = np.zeros((diagram.sites.count, 2))
        self._slopes = limited_slopes(diagram, means, cap) if sloped else flat

    def at(self, cells: Ints, local: Floats) -> Floats:
        """The density at local points, (…, 2), that lie in those cells."""
        rises = dot(self._slopes[cells], local - self.diagram.centroids[cells])
        return np.clip(self._means[cells] + rises, 0, self._cap)

    def fans(self) -> tuple[Floats, Ints]:
        """Local triangles that fill the cells, (E, 3, 2), and the cell of each."""
        pieces = self.diagram.pieces
        piece, _, start = pieces.polygons
        corners = [pieces.middles()[piece], start, start + pieces.sides()]
        return np.stack(corners, axis=1), pieces.cell[piece]
