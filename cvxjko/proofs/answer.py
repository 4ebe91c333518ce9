"""The half of a witness that gives the upper bound: an answer that is feasible exactly."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
from flint import fmpq

from cvxjko._validate import Floats
from cvxjko.geometry.diagram import Diagram
from cvxjko.model.rules import distinct
from cvxjko.proofs import checker
from cvxjko.proofs.statement import by_point, potential

_SHORT_EDGE = 1e-6  # of a cell: rounding may have decided which pair shares such an edge


@dataclass(frozen=True, eq=False)
class Answer:
    """φ and G, both measured from `origin`, and their cells as floating point finds them."""

    origin: Floats
    phi: Floats
    positions: Floats
    diagram: Diagram


def answer_witness(problem: checker.Problem, answer: Answer) -> dict[str, Any]:
    phi = potential(answer.origin, answer.phi)
    exact = checker.Phi(problem, phi)
    cells, gradient = _true_cells(exact, answer.diagram), answer.positions.tolist()
    if problem.free:
        gradient = [_drawn_into(*each, exact.origin) for each in zip(cells, gradient, strict=True)]
    return {"phi": phi, "gradient": gradient, "neighbours": list(map(_labels, cells))}


def _labels(cell: checker.Polygon) -> list[int]:
    return [label for _, label, _ in cell if label >= 0]


def _true_cells(phi: checker.Phi, diagram: Diagram) -> list[checker.Polygon]:
    """Where many cells meet, rounding hides neighbours. The other neighbours know them."""
    problem, sites = phi.problem, diagram.sites
    keys = distinct(np.r_[diagram.edges.keys, diagram.rival_keys(_SHORT_EDGE)])
    known = [set(ring) for ring in by_point(*np.divmod(keys, sites.labels), sites.count)]
    left_to_right = np.lexsort(sites.points.T[::-1]).tolist()
    while True:
        cells = [phi.polygon(p, list(ring)) for p, ring in enumerate(known)]
        if sum(checker.area(cells[p]) for p in left_to_right) == problem.area:
            return cells
        wider = [
            ring.union(*(known[q] for q in _labels(cell) if q < sites.count)) - {p}
            for p, (ring, cell) in enumerate(zip(known, cells, strict=True))
        ]
        if wider == known:
            return cells  # the checker will say that they overlap
        known = wider


def _drawn_into(cell: checker.Polygon, offset: list[float], origin: Any) -> list[float]:
    """G, if rounding has left it in its cell, or else a point of the cell that is next to it."""

    def excess(place: list[float]) -> list[fmpq]:
        x, y = (start + checker.number(each) for start, each in zip(origin, place, strict=True))
        return [a * x + b * y - c for _, _, (a, b, c) in cell]

    if max(excess(offset), default=0) <= 0:
        return offset
    corners = [[float(fmpq(at[k], at[2]) - origin[k]) for k in (0, 1)] for at, _, _ in cell]
    (x, y), (u, v) = offset, (sum(axis) / len(cell) for axis in zip(*corners, strict=True))
    for power in range(-48, 1, 3):
        place = [x + 2.0**power * (u - x), y + 2.0**power * (v - y)]
        if max(excess(place)) <= 0:
            break
    return place
