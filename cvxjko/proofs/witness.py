"""The content of a proof: the step as plain numbers, and the two halves of its witness.

An answer that is feasible exactly gives the upper bound, and the multipliers of a floating-point
bound give the lower one.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from flint import fmpq
from scipy.spatial import KDTree

from cvxjko._limits import require_at_most
from cvxjko._validate import Floats, Ints
from cvxjko.bounds.lower_bound import Bound
from cvxjko.errors import InputError
from cvxjko.geometry.convex import as_convex
from cvxjko.geometry.diagram import Diagram
from cvxjko.geometry.numerics.arrays import distinct, norm
from cvxjko.model.energies.base import Term
from cvxjko.model.energies.internal import Entropy
from cvxjko.model.energies.kinds import term_as_data
from cvxjko.model.objective import Objective
from cvxjko.model.step import require_exact_cells
from cvxjko.proofs import checker

_SHORT_EDGE = 1e-6  # of a cell: rounding may have decided which pair shares such an edge


def require_provable(objective: Objective) -> None:
    """Refuse, with the reason, a step that the checker's theorem does not cover."""
    require_exact_cells(step := objective.step, "an exact proof")
    if not objective.space.has_proofs:
        raise InputError(
            f"an exact proof needs a polygon with walls, not {objective.space.name}: solve gives "
            "the step's certified gap"
        )
    if step.gradient == "steiner":
        raise InputError(
            'gradient="steiner" is not convex, so its steps have no lower bound to prove. Use '
            '"stencil" or "free"'
        )
    require_at_most(objective.sites.count, checker.MAX_POINTS, "points in a proof")
    require_at_most(len(_terms(objective)), checker.MAX_TERMS, "terms in a proof")


def statement(objective: Objective) -> dict[str, Any]:
    step = objective.step
    sites, targets, stencil, stretch = objective.sites, None, None, None
    if step.targets is not None:
        targets = np.r_[step.targets, sites.points[objective.shown :]].tolist()
    rest = _potential(sites.walls.origin, objective.layout.reference.phi)
    if step.gradient == "stencil" or objective.is_stretched:
        edges = objective.layout.stencil.half_spaces
        stencil = _by_point(edges.owner, edges.label, sites.count)
    if objective.is_stretched:
        stretch = {"pixels": step.pixels, "smoothing": step.smoothing, "rest": rest}
    return {
        "domain": step.domain.vertices.tolist(),
        "points": sites.points.tolist(),
        "masses": objective.masses.tolist(),
        "targets": targets,
        "tau": step.tau,
        "energy": _terms(objective),
        "rule": step.gradient,
        "stencil": stencil,
        "stretch": stretch,
        **({"centroids": rest} if objective.layout.follows_centroids else {}),
    }


def _potential(origin: Floats, values: Floats) -> dict[str, Any]:
    return {"origin": origin.tolist(), "values": values.tolist()}


def _by_point(owner: Ints, values: Floats | Ints, count: int) -> list[list[Any]]:
    """A list for each point, of values that are grouped by their `owner`."""
    ends, flat = np.searchsorted(owner, np.arange(count + 1)).tolist(), values.tolist()
    return list(map(flat.__getitem__, map(slice, ends, ends[1:])))


def _terms(objective: Objective) -> list[dict[str, Any]]:
    terms = [_as_data(term) for term in (*objective.step.energy.terms, *objective.trace_terms)]
    for term in terms:
        if "bound" in term:  # a cap that is exactly full was eased, and that is what was solved
            term["bound"] = max(term["bound"], float(objective.volume_cost.max_density))
    return terms


def _as_data(term: Term) -> dict[str, Any]:
    if type(term) is Entropy:
        return {"kind": "power", "m": 1.0, "weight": float(term.weight)}
    if (data := term_as_data(term)) is not None:
        if data["kind"] in checker.TERMS:
            return data
        if data["kind"] == "distance_interaction":
            raise InputError(
                f"{term} cannot be in a proof: its bound needs a multiplier for every pair of "
                "points. Of the interactions, proofs take QuadraticInteraction"
            )
    raise InputError(
        f"{term} cannot be in a proof: it is made of your own code, and the checker runs none. "
        "Proofs take the built-in convex terms, and GaussianPotential"
    )


@dataclass(frozen=True, eq=False)
class GivenAnswer:
    """φ and G, both measured from `origin`, and their cells as floating point finds them."""

    origin: Floats
    phi: Floats
    positions: Floats
    diagram: Diagram


def answer_witness(problem: checker.Problem, answer: GivenAnswer) -> dict[str, Any]:
    phi = _potential(answer.origin, answer.phi)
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
    keys = distinct(np.r_[diagram.facets.keys, as_convex(diagram).candidate_pairs(_SHORT_EDGE)])
    known = [set(ring) for ring in _by_point(*np.divmod(keys, sites.labels), sites.count)]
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


def dual_witness(objective: Objective, bound: Bound) -> dict[str, Any]:
    sites, diagram, coupling = objective.sites, bound.base.diagram, bound.coupling
    keys = diagram.facets.keys
    keys = distinct(keys if coupling.is_equality else np.r_[keys, coupling.half_spaces.keys])
    half_spaces = sites.from_keys(keys)
    if coupling.is_equality:
        multipliers = bound.multipliers.reshape(-1, 2).tolist()
    else:
        # Ours are on unit normals. The checker's normals are q − p, or as long as their wall.
        corners = sites.walls.corners
        per_unit = np.r_[np.zeros(sites.count), 1 / norm(np.roll(corners, -1, axis=0) - corners)]
        values = np.bincount(
            np.searchsorted(keys, coupling.half_spaces.keys), bound.multipliers, len(keys)
        )
        values *= half_spaces.rate + per_unit[half_spaces.label]
        multipliers = _by_point(half_spaces.owner, values, sites.count)
    return {
        "phi": _potential(sites.walls.origin, diagram.phi),
        "gradient": bound.base.positions.tolist(),
        "neighbours": _by_point(half_spaces.owner, half_spaces.label, sites.count),
        "multipliers": multipliers,
        "pulls": [each.tolist() for each in bound.subgradients],
        "pressures": bound.pressures.tolist(),
        "level": float(bound.level),
        "roots": _best_roots(objective, bound).tolist(),
        # Near points follow each other, so that their leftovers cancel before they are carried far.
        "order": KDTree(sites.centered, leafsize=1, balanced_tree=False).indices.tolist(),
    }


def _best_roots(objective: Objective, bound: Bound) -> Floats:
    """Each t that minimizes F(t²) + 2 t₀ π t + κ t², to the last bit: bisection on the bits."""
    cost, roots = objective.volume_cost, np.sqrt(bound.base.diagram.volumes)
    low = (cost.root_floors * (1 + 1e-15) + 1e-18 * roots).view(np.int64)
    high = np.full_like(roots, math.sqrt(objective.layout.volume)).view(np.int64)
    with np.errstate(all="ignore"):
        while (high - low > 1).any():
            middle = low + (high - low) // 2
            t = middle.view(float)
            rising = roots * bound.pressures + t * (bound.level - cost.pressures(t * t)) >= 0
            low, high = np.where(rising, low, middle), np.where(rising, middle, high)
    return high.view(float)
