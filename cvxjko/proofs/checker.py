"""Check proofs that the optimum of a JKO step lies in a bracket: `python checker.py FILE...`.

This file stands alone. The format, and the theorem with its numbered steps, are in docs/proofs.md
of cvxjko, whose notation it uses: p and q are points, and e is the label of an edge of a cell.

Cells are exact (`fmpz`, `fmpq`). All else is in balls that hold the true value (`arb`, and `acb`
for the plane, taken as ℂ). A comparison of balls is true only if it is certain.

In order: reading JSON, exact polygons, the problem and its premises, the objective, the upper
bound (step 1), the lower bound (steps 2 to 5), and the check of a file's claim.
"""

import json
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from itertools import pairwise
from typing import Any, NamedTuple

from flint import acb, arb, ctx, fmpq, fmpz

FORMAT = "cvxjko-proof"
VERSION = 2  # which adds the key "centroids" to a problem of version 1
BITS = 128
PRECISION_LOCK = threading.RLock()

MAX_BYTES = 10**8
MAX_POINTS = 10**5
MAX_SIDES = 10**4
MAX_TERMS = 20
MAX_CLIPPING = 2 * 10**8  # the sum of the squared lengths of the lists of labels

# The kinds of term, each with its parameters.
TERMS = {
    "power": ("m", "weight"),
    "congestion": ("alpha", "weight"),
    "max_density": ("bound",),
    "quadratic_potential": ("center", "weight"),
    "gaussian_potential": ("center", "width", "weight"),
    "distance_potential": ("center", "power", "weight"),
    "quadratic_interaction": ("weight",),
}


class BadFile(Exception):
    """The file is not a proof in this format, or is past a limit."""


class NotProved(Exception):
    """A premise fails, or the witness does not give the claim."""


def require(holds: object, fault: str, kind: type[Exception] = NotProved) -> None:
    if not holds:
        raise kind(fault)


# Reading JSON

Point = tuple[fmpq, fmpq]


def require_keys(source: Any, *keys: str) -> None:
    if not isinstance(source, dict) or set(source) != set(keys):
        raise BadFile(f"an object must have just these keys: {' '.join(keys)}")


def listed(
    source: Any, name: str, length: int, read: Callable | None = None, *, up_to: int = 0
) -> list[Any]:
    """A list of `length` items, or of from `length` `up_to` more, each put through `read`."""
    if not isinstance(source, list) or not length <= len(source) <= max(length, up_to):
        wanted = f"{length:,} to {up_to:,}" if up_to > length else f"{length:,}"
        raise BadFile(f"{name} must be a list of {wanted} items")
    return source if read is None else [read(item) for item in source]


def number(source: Any) -> fmpq:
    """A number in a file is the double nearest to it, which is a rational."""
    if type(source) not in (int, float) or not abs(source) <= sys.float_info.max:
        raise BadFile(f"expected a finite number, not {source!r:.60}")
    return fmpq(*float(source).as_integer_ratio())


def read_point(source: Any) -> Point:
    x, y = listed(source, "a point", 2, number)
    return x, y


def read_vector(source: Any) -> acb:
    return acb(*read_point(source))


def read_term(source: Any) -> dict[str, Any]:
    kind = str(source.get("kind")) if isinstance(source, dict) else ""
    require(kind in TERMS, f"the energy has a term of the unknown kind {kind!r:.40}", BadFile)
    require_keys(source, "kind", *TERMS[kind])
    term: dict[str, Any] = {"kind": kind}
    for key in TERMS[kind]:
        term[key] = read_vector(source[key]) if key == "center" else number(source[key])
    return term


# Exact polygons

HalfPlane = tuple[fmpz, fmpz, fmpz]  # (a, b, c) is a x + b y ≤ c
Vertex = tuple[fmpz, fmpz, fmpz]  # (x, y, w) is the point (x/w, y/w), with w > 0
NO_LABEL = -1


class Edge(NamedTuple):
    """An edge of a polygon. It ends where the next one starts."""

    start: Vertex
    label: int
    half_plane: HalfPlane


Polygon = list[Edge]  # convex, and counter-clockwise


def cyclic_pairs(items: list[Any]) -> list[tuple[Any, Any]]:
    """Each item with the next, and the last with the first."""
    return list(pairwise(items + items[:1]))


def dot(first: acb, second: acb) -> arb:
    return (first.conjugate() * second).real


def cross(first: acb, second: acb) -> arb:
    return (first.conjugate() * second).imag


def scaled_to_integers(rows: list[tuple[fmpq, fmpq, fmpq]]) -> list[tuple[fmpz, fmpz, fmpz]]:
    """All times one factor. Every denominator is a power of two, so the largest will do."""
    factor = max(entry.q for row in rows for entry in row)
    return [((a * factor).p, (b * factor).p, (c * factor).p) for a, b, c in rows]


def sides_of(corners: list[Point]) -> list[tuple[fmpq, fmpq, fmpq]]:
    """The half-plane to the left of each side. Its normal is the side turned outwards."""
    return [(y1 - y0, x0 - x1, x0 * y1 - y0 * x1) for (x0, y0), (x1, y1) in cyclic_pairs(corners)]


def intersection(first: HalfPlane, second: HalfPlane) -> Vertex:
    """Where the two lines meet, by Cramer's rule. w > 0 if the boundary turns left there."""
    a0, b0, c0 = first
    a1, b1, c1 = second
    return c0 * b1 - c1 * b0, a0 * c1 - a1 * c0, a0 * b1 - a1 * b0


def polygon_of(half_planes: list[HalfPlane]) -> Polygon:
    """The polygon that has an edge on each of these, in their order."""
    return [
        Edge(intersection(before, half_plane), NO_LABEL, half_plane)
        for before, half_plane in cyclic_pairs(half_planes)
    ]


def clip(polygon: Polygon, label: int, half_plane: HalfPlane) -> Polygon:
    """The part of a polygon in a half-plane, by Sutherland and Hodgman's method."""
    a, b, c = half_plane
    outside = [a * x + b * y > c * w for (x, y, w), _, _ in polygon]
    clipped = []
    for edge, (starts_outside, ends_outside) in zip(polygon, cyclic_pairs(outside), strict=True):
        if not starts_outside:
            clipped.append(edge)
            if ends_outside:
                leaving = intersection(edge.half_plane, half_plane)
                clipped.append(Edge(leaving, label, half_plane))
        elif not ends_outside:
            entering = intersection(half_plane, edge.half_plane)
            clipped.append(Edge(entering, edge.label, edge.half_plane))
    return clipped


def area(polygon: Polygon) -> fmpq:
    """By the shoelace formula."""
    total = fmpq(0)
    for (x0, y0, w0), (x1, y1, w1) in cyclic_pairs([edge.start for edge in polygon]):
        total += fmpq(x0 * y1 - y0 * x1, 2 * w0 * w1)
    return total


def contains(polygon: Polygon, point: Point) -> bool:
    x, y = point
    return all(a * x + b * y <= c for _, _, (a, b, c) in polygon)


# The problem and its premises


class StretchSquare(NamedTuple):
    """One square of S, for the edge `e` of the cell of `p`, with g = (G_p + G_q)/2."""

    p: int
    e: int
    q: int
    stiffness: arb


class Problem:
    """A step whose premises hold. An edge's label is q < N for a point, and N + k for wall k."""

    def __init__(self, source: Any, version: int = 1) -> None:
        require_keys(
            source,
            *("domain", "points", "masses", "targets", "tau"),
            *("energy", "rule", "stencil", "stretch"),
            *(["centroids"] if version == 2 else []),
        )
        self._read_particles(source)
        self._read_domain(source["domain"])
        self._read_energy(source["energy"])

        require(source["rule"] in ("free", "stencil"), "the rule must be free or stencil", BadFile)
        self.free = source["rule"] == "free"
        # For each point, the weights w_e of G_p = Σ w_e c_e, by label.
        self.stencil: list[dict[int, acb]] = []
        if version == 2:
            reference = Phi(self, source["centroids"])
            for p, labels in enumerate(self.read_labels(source["stencil"])):
                self.stencil.append(self._centroid_weights(p, labels, reference))
        elif not self.free or source["stretch"] is not None or source["stencil"] is not None:
            for p, labels in enumerate(self.read_labels(source["stencil"])):
                self.stencil.append(self._steiner_weights(p, labels))

        self.stretch: list[StretchSquare] = []
        if source["stretch"] is not None:
            self._read_stretch(source["stretch"])

    def _read_particles(self, source: Any) -> None:
        self.points = listed(source["points"], "points", 1, read_point, up_to=MAX_POINTS)
        self.count = len(self.points)
        require(all(p != q for p, q in pairwise(sorted(self.points))), "two points are the same")
        self.masses = listed(source["masses"], "masses", self.count, number)
        self.tau = number(source["tau"])
        require(min(self.masses) > 0 and self.tau > 0, "a mass, or tau, is not positive")
        targets = source["points"] if source["targets"] is None else source["targets"]
        self.targets = listed(targets, "targets", self.count, read_vector)

    def _read_domain(self, source: Any) -> None:
        corners = listed(source, "domain", 3, read_point, up_to=MAX_SIDES)
        self.sides = sides_of(corners)
        self.walls = scaled_to_integers(self.sides)
        outline = polygon_of(self.walls)
        turns_left = all(w > 0 for (_, _, w), _, _ in outline)
        # A star turns left too. Once in each full turn, the normal stops pointing to the right.
        full_turns = sum(a0 > 0 >= a1 for (a0, _, _), (a1, _, _) in cyclic_pairs(self.walls))
        require(turns_left and full_turns == 1, "the domain is not convex and counter-clockwise")
        self.area = area(outline)

        xs, ys = zip(*corners, strict=True)
        left, right = min(xs), max(xs)
        bottom, top = min(ys), max(ys)
        box_corners = [(left, bottom), (right, bottom), (right, top), (left, top)]
        self.box = polygon_of(scaled_to_integers(sides_of(box_corners)))
        wide_corners = [(3 * x - left - right, 3 * y - bottom - top) for x, y in box_corners]
        self.wide_box = polygon_of(scaled_to_integers(sides_of(wide_corners)))
        # The disk round that box.
        self.middle = acb(left + right, bottom + top) / 2
        self.radius = abs(acb(right - left, top - bottom)) / 2

        self._point_balls = [acb(x, y) for x, y in self.points]
        self._wall_normals = [acb(a, b) for a, b, _ in self.sides]

    def _read_energy(self, source: Any) -> None:
        terms = listed(source, "energy", 0, read_term, up_to=MAX_TERMS)
        for term in terms:
            is_positive = all(term[key] > 0 for key in ("weight", "bound", "width") if key in term)
            require(is_positive, f"{term['kind']} needs a positive weight, bound or width")
            for key in ("m", "alpha"):
                if key in term:
                    require(2 * term[key] >= 1, "McCann's condition fails")
            if "power" in term:
                require(term["power"] >= 1, "a distance to a power below 1 is not convex")
        self.terms = {kind: [term for term in terms if term["kind"] == kind] for kind in TERMS}

        caps = [term["bound"] for term in self.terms["max_density"]]
        if self.terms["congestion"]:
            caps.append(1)
        self.floors = [mass / min(caps) if caps else fmpq(0) for mass in self.masses]

        # M, the modulus of strong convexity in G.
        self.modulus = 1 / self.tau
        for term in self.terms["quadratic_potential"]:
            self.modulus += 2 * term["weight"]
        for term in self.terms["gaussian_potential"]:
            self.modulus -= term["weight"] / term["width"] ** 2
        require(self.modulus >= 0, "tau is more than 1/Lambda, so the step need not be convex")

    def _centroid_weights(self, p: int, labels: list[int], reference: "Phi") -> dict[int, acb]:
        """w with Σ w_e c_e = the centroid of the cell of p, linearized at the `reference`.

        An edge of length ℓ_e |d_e| has w_e = ℓ_e (its middle − the centroid) / the area.
        """
        x0, y0 = reference.origin  # measuring from it keeps the digits of a far domain
        polygon = reference.polygon(p, labels, margin=True)
        is_closed = area(polygon) > 0 and all(edge.label != NO_LABEL for edge in polygon)
        require(is_closed, f"the stencil of point {p} does not enclose a cell")
        corners = [acb(fmpq(x, w) - x0, fmpq(y, w) - y0) for (x, y, w), _, _ in polygon]
        sides = cyclic_pairs(corners)
        cell_area = arb(area(polygon))
        centroid = sum((start + end) * cross(start, end) for start, end in sides) / (6 * cell_area)
        weights = dict.fromkeys(labels, acb(0))
        for edge, (start, end) in zip(polygon, sides, strict=True):
            relative_length = ((end - start) / self.normal(p, edge.label)).imag
            weights[edge.label] += relative_length * ((start + end) / 2 - centroid) / cell_area
        return weights

    def _steiner_weights(self, p: int, labels: list[int]) -> dict[int, acb]:
        """w with Σ w_e c_e = Σ (θ/2π) · vertex, where consecutive lines turn by θ at a vertex.

        The lines of e and f meet at i (c_f d_e − c_e d_f) / (|d_e| |d_f| sin θ).
        """
        weights = dict.fromkeys(labels, acb(0))
        full_turn = 2 * arb.pi()
        total_angle = arb(0)
        normals = {e: self.normal(p, e) for e in labels}
        for e, f in cyclic_pairs(labels):
            turn = normals[e].conjugate() * normals[f]
            angle = turn.arg()
            # As sinc θ = sin θ / θ, this is finite for parallel lines too.
            factor = acb(0, 1 / (full_turn * abs(turn) * angle.sinc()))
            weights[e] -= factor * normals[f]
            weights[f] += factor * normals[e]
            total_angle += angle
        # The sum is a whole number of turns, so one that is near 2π is 2π.
        goes_once_round = abs(total_angle - full_turn) < 1
        require(goes_once_round, f"the stencil of point {p} does not go once round it")
        return weights

    def _read_stretch(self, source: Any) -> None:
        require_keys(source, "pixels", "smoothing", "rest")
        require(type(source["pixels"]) is bool, "the stretch cost is no cost")
        smoothing = number(source["smoothing"])
        require(smoothing >= 0, "the stretch cost is no cost")
        self.rest = Phi(self, source["rest"])
        mobility = [arb(self.tau / mass) for mass in self.masses]
        for p, labels in enumerate(self.stencil):
            if source["pixels"]:
                stiffness = 2 / (mobility[p] * len(labels))
                self.stretch += [StretchSquare(p, e, p, stiffness) for e in labels]
            for q in labels:
                if smoothing > 0 and p < q < self.count:
                    stiffness = smoothing / (mobility[p] + mobility[q])
                    self.stretch.append(StretchSquare(p, q, q, stiffness))

    def read_labels(self, source: Any) -> list[list[int]]:
        """For each point, a list of other points and walls."""
        label_count = self.count + len(self.walls)
        lists = listed(source, "neighbours", self.count)
        work = sum(len(listed(labels, "neighbours", 0, up_to=label_count)) ** 2 for labels in lists)
        require(work <= MAX_CLIPPING, "the lists of neighbours are past the limit", BadFile)

        def is_label(e: Any) -> bool:
            return type(e) in (int, float) and e % 1 == 0 and 0 <= e < label_count

        for p, labels in enumerate(lists):
            valid = {e for e in labels if is_label(e) and e != p}
            if len(valid) != len(labels):
                raise BadFile(f"point {p} has a bad or repeated neighbour")
        return [[int(e) for e in labels] for labels in lists]

    def normal(self, p: int, e: int) -> acb:
        """d_e: q − p towards a point q, and a wall's side turned outwards."""
        if e < self.count:
            return self._point_balls[e] - self._point_balls[p]
        return self._wall_normals[e - self.count]


class Phi:
    """A potential φ_p = values_p + ⟨p, origin⟩, and the half-planes ⟨d_e, y⟩ ≤ c_e of its cells."""

    def __init__(self, problem: Problem, source: Any) -> None:
        require_keys(source, "origin", "values")
        self.problem = problem
        self.origin = read_point(source["origin"])
        values = listed(source["values"], "phi", problem.count, number)

        x0, y0 = self.origin
        lifted = [
            (x, y, value + x * x0 + y * y0)
            for (x, y), value in zip(problem.points, values, strict=True)
        ]
        self._lifted = scaled_to_integers(lifted)  # (p, φ_p), whose differences are half-planes
        self._values = [arb(value) for _, _, value in lifted]
        self._wall_offsets = [arb(c) for _, _, c in problem.sides]
        self.stencil_points = [
            sum(weight * self.offset(p, e) for e, weight in weights.items())
            for p, weights in enumerate(problem.stencil)
        ]

    def read_positions(self, source: Any) -> list[Point]:
        """G, which a file measures from the origin of its φ."""
        x0, y0 = self.origin
        relative = listed(source, "gradient", self.problem.count, read_point)
        return [(x0 + x, y0 + y) for x, y in relative]

    def offset(self, p: int, e: int) -> arb:
        """c_e: φ_q − φ_p towards a point q, and a constant for a wall."""
        if e < self.problem.count:
            return self._values[e] - self._values[p]
        return self._wall_offsets[e - self.problem.count]

    def half_plane(self, p: int, e: int) -> HalfPlane:
        """(d_e, c_e) exactly, up to a positive factor."""
        if e >= self.problem.count:
            return self.problem.walls[e - self.problem.count]
        px, py, phi_p = self._lifted[p]
        qx, qy, phi_q = self._lifted[e]
        return qx - px, qy - py, phi_q - phi_p

    def polygon(self, p: int, labels: list[int], margin: bool = False) -> Polygon:
        """A box round the domain, cut by some half-planes of the cell of p. It holds that cell.

        With a `margin`, no side of the box lies on a wall.
        """
        polygon = self.problem.wide_box if margin else self.problem.box
        for e in labels:
            polygon = clip(polygon, e, self.half_plane(p, e))
        return polygon


# The objective


class InternalEnergy(NamedTuple):
    value: arb  # U(r)
    pressure: arb  # r U′(r) − U(r)


def internal_energy(problem: Problem, density: arb) -> InternalEnergy:
    """At a density below every cap, where a cap adds nothing."""
    value = arb(0)
    pressure = arb(0)
    for term in problem.terms["power"]:
        m = term["m"]
        power = term["weight"] * density ** arb(m)
        value += power * density.log() if m == 1 else power / (m - 1)
        pressure += power
    for term in problem.terms["congestion"]:
        alpha = term["alpha"]
        power = term["weight"] * density ** arb(alpha)
        root = density.sqrt()
        barrier = -power * (1 - root).log()
        value += barrier
        pressure += (alpha - 1) * barrier + power * root / (2 - 2 * root)
    return InternalEnergy(value, pressure)


class Tangent(NamedTuple):
    """An affine function of G: its value at some G⁰, and its gradient in each G_p."""

    value: arb
    gradient: list[acb]


def smooth_cost(problem: Problem, positions: list[acb]) -> Tangent:
    """C(G) without the distance potentials."""
    particles = list(zip(problem.masses, positions, strict=True))
    total_mass = sum(problem.masses)
    mean = sum(mass * position for mass, position in particles) / total_mass
    quadratics = [(term["center"], term["weight"]) for term in problem.terms["quadratic_potential"]]
    # Σ Σ μ_p μ_q |G_p − G_q|² = 2 (Σ μ_q) Σ μ_p |G_p − mean|², which is stationary in the mean.
    for term in problem.terms["quadratic_interaction"]:
        quadratics.append((mean, 2 * total_mass * term["weight"]))

    value = arb(0)
    gradient = [acb(0)] * problem.count
    for p, (mass, position) in enumerate(particles):
        transport = (problem.targets[p], 1 / (2 * problem.tau))
        for center, weight in [transport, *quadratics]:
            displacement = position - center
            value += mass * weight * dot(displacement, displacement)
            gradient[p] += 2 * mass * weight * displacement
        for term in problem.terms["gaussian_potential"]:
            scaled = (position - term["center"]) / term["width"]
            height = mass * term["weight"] * (-dot(scaled, scaled) / 2).exp()
            value += height
            gradient[p] -= height * scaled / term["width"]
    return Tangent(value, gradient)


class OffsetTerm(NamedTuple):
    """The term `coefficient` · δc_e, for the edge `e` of the cell of `p`."""

    p: int
    e: int
    coefficient: arb


class StretchCost(NamedTuple):
    """S(φ), with its derivatives in the offsets c_e and in the stencil's points."""

    value: arb
    offset_terms: list[OffsetTerm]
    stencil_gradient: list[acb]


def stretch_cost(problem: Problem, phi: Phi) -> StretchCost:
    value = arb(0)
    offset_terms = []
    stencil_gradient = [acb(0)] * problem.count
    for p, e, q, stiffness in problem.stretch:
        now, before = phi.stencil_points, problem.rest.stencil_points
        translation = (now[p] - before[p] + now[q] - before[q]) / 2  # Δg
        normal = problem.normal(p, e)
        stretch = phi.offset(p, e) - problem.rest.offset(p, e) - dot(normal, translation)
        derivative = stiffness * stretch / dot(normal, normal)
        value += derivative * stretch / 2
        offset_terms.append(OffsetTerm(p, e, derivative))
        stencil_gradient[p] -= derivative * normal / 2
        stencil_gradient[q] -= derivative * normal / 2
    return StretchCost(value, offset_terms, stencil_gradient)


# The upper bound: step 1


def upper_bound(problem: Problem, answer: Any) -> arb:
    """Step 1: the objective at one answer, which is shown to be feasible."""
    require_keys(answer, "phi", "gradient", "neighbours")
    phi = Phi(problem, answer["phi"])
    neighbours = problem.read_labels(answer["neighbours"])
    given_positions = phi.read_positions(answer["gradient"])

    value = stretch_cost(problem, phi).value
    covered = fmpq(0)
    # From left to right, most denominators of the sum of the areas cancel on the way.
    for p in sorted(range(problem.count), key=lambda p: problem.points[p]):
        cell = phi.polygon(p, neighbours[p])
        cell_area = area(cell)
        is_above_floor = cell_area > problem.floors[p]
        require(is_above_floor, f"the cell of point {p} is empty, or over a density cap")
        if problem.free:
            is_inside = contains(cell, given_positions[p])
            require(is_inside, f"the gradient of point {p} is not in its cell")
        covered += cell_area
        value += cell_area * internal_energy(problem, arb(problem.masses[p] / cell_area)).value
    require(covered == problem.area, "the cells overlap: a neighbour or a wall is missing")

    positions = [acb(x, y) for x, y in given_positions] if problem.free else phi.stencil_points
    for term in problem.terms["distance_potential"]:
        for mass, position in zip(problem.masses, positions, strict=True):
            distance = abs(position - term["center"]).upper()  # a ball round 0 has no power
            value += term["weight"] * mass * distance ** arb(term["power"])
    return value + smooth_cost(problem, positions).value


# The lower bound: steps 2 to 5


def lower_bound(problem: Problem, dual: Any) -> arb:
    """The least that the Lagrangian can be. Any multipliers give a true bound."""
    require_keys(
        dual,
        *("phi", "gradient", "neighbours", "multipliers", "pulls"),
        *("pressures", "level", "roots", "order"),
    )
    phi = Phi(problem, dual["phi"])
    neighbours = problem.read_labels(dual["neighbours"])
    positions = [acb(x, y) for x, y in phi.read_positions(dual["gradient"])]
    level = number(dual["level"])
    pressures = listed(dual["pressures"], "pressures or roots", problem.count, number)
    roots = listed(dual["roots"], "pressures or roots", problem.count, number)
    require(min(pressures) >= 0 and level > 0, "a pressure is negative, or the level not positive")

    tangent = position_cost_tangent(problem, positions, dual["pulls"])
    lagrangian = Lagrangian(phi, positions, tangent, level)
    for p, multipliers in enumerate(listed(dual["multipliers"], "multipliers", problem.count)):
        if problem.free:
            lagrangian.add_cell_constraints(p, neighbours[p], multipliers)
        else:
            lagrangian.add_stencil_equation(p, multipliers)
        lagrangian.minimize_over_position(p)
    lagrangian.expand_stencil_points()
    for p in range(problem.count):
        mixed_area = lagrangian.add_mixed_area_inequality(p, neighbours[p], pressures[p])
        lagrangian.minimize_over_area(p, mixed_area, roots[p])
    lagrangian.minimize_over_phi(dual["order"])
    return lagrangian.constant


def position_cost_tangent(problem: Problem, positions: list[acb], pulls: Any) -> Tangent:
    """Step 3: an affine function that lies below C(G) − (M/2) Σ μ_p |δG_p|².

    `pulls` has a subgradient s of |x|^k for each distance potential and point.
    """
    value, gradient = smooth_cost(problem, positions)
    terms = problem.terms["distance_potential"]
    for term, row in zip(terms, listed(pulls, "pulls", len(terms)), strict=True):
        k = term["power"]
        for p, subgradient in enumerate(listed(row, "pulls", problem.count, read_vector)):
            length = abs(subgradient).upper()
            # Young's inequality: |x|^k ≥ ⟨s, x⟩ − conjugate.
            if k == 1:
                subgradient /= length.max(1)
                conjugate = 0
            else:
                conjugate = (k - 1) * (length / k).upper() ** arb(k / (k - 1))
            weight = term["weight"] * problem.masses[p]
            value += weight * (dot(subgradient, positions[p] - term["center"]) - conjugate)
            gradient[p] += weight * subgradient
    return Tangent(value, gradient)


class MixedAreaTerm(NamedTuple):
    """π_p (2 t₀ t − 2 t₀²), as `slope` · t − `intercept`."""

    slope: arb
    intercept: arb


class Lagrangian:
    """A function that is nowhere above the objective on the feasible set. It is the sum of

        constant
        Σ ⟨position_gradient_p, δG_p⟩ + (M/2) μ_p |δG_p|²                      (the part in G)
        Σ F_p(t_p²) + κ t_p², and the mixed-area terms                         (the part in t)
        the offset_terms, and Σ ⟨stencil_gradient_p, Σ w_e δc_e⟩               (the part in φ)

    with δ measured from `phi` and `positions`. Each `add_` method adds a term of step 2. Each
    `minimize_` method replaces a part by a lower bound on it, which goes into `constant`.
    """

    def __init__(self, phi: Phi, positions: list[acb], tangent: Tangent, level: fmpq) -> None:
        """Step 2: the objective with tangents for C and S, plus κ (Σ t_p² − area of Y)."""
        self.problem = phi.problem
        self.phi = phi
        self.positions = positions
        self.level = level
        stretch = stretch_cost(self.problem, phi)
        self.constant = tangent.value + stretch.value - level * self.problem.area
        self.position_gradient = tangent.gradient
        self.offset_terms = stretch.offset_terms
        self.stencil_gradient = stretch.stencil_gradient

    def add_cell_constraints(self, p: int, labels: list[int], source: Any) -> None:
        """Step 2, under the free rule: λ_e (⟨d_e, G_p⟩ − c_e) ≤ 0."""
        multipliers = listed(source, "multipliers", len(labels), number)
        require(min(multipliers, default=0) >= 0, f"a multiplier of point {p} is negative")
        for e, multiplier in zip(labels, map(arb, multipliers), strict=True):
            normal = self.problem.normal(p, e)
            self.constant += multiplier * (dot(normal, self.positions[p]) - self.phi.offset(p, e))
            self.position_gradient[p] += multiplier * normal
            self.offset_terms.append(OffsetTerm(p, e, -multiplier))

    def add_stencil_equation(self, p: int, source: Any) -> None:
        """Step 2, under the stencil: ⟨λ_p, G_p − Σ w_e c_e⟩ = 0."""
        multiplier = acb(*listed(source, "multipliers", 2, number))
        self.constant += dot(multiplier, self.positions[p] - self.phi.stencil_points[p])
        self.position_gradient[p] += multiplier
        self.stencil_gradient[p] -= multiplier

    def expand_stencil_points(self) -> None:
        """Step 2: write the terms in the stencil's points as terms in the offsets."""
        for p, weights in enumerate(self.problem.stencil):
            for e, weight in weights.items():
                self.offset_terms.append(OffsetTerm(p, e, dot(self.stencil_gradient[p], weight)))

    def add_mixed_area_inequality(self, p: int, labels: list[int], pressure: fmpq) -> MixedAreaTerm:
        """Step 2: π_p (2 t₀ t − 2 t₀² − Σ ℓ_e δc_e) ≤ 0. What is not in φ is returned."""
        polygon = self.phi.polygon(p, labels)
        corners = [acb(x, y) / arb(w) for (x, y, w), _, _ in polygon]
        polygon_area = arb(0)  # t₀²
        for edge, (start, end) in zip(polygon, cyclic_pairs(corners), strict=True):
            polygon_area += cross(start, end) / 2
            if 0 <= edge.label < self.problem.count:  # the walls and the box do not move
                # The edge is d_e turned left and scaled by ℓ_e: it is i ℓ_e d_e.
                relative_length = ((end - start) / self.problem.normal(p, edge.label)).imag
                self.offset_terms.append(OffsetTerm(p, edge.label, -pressure * relative_length))
        return MixedAreaTerm(
            slope=2 * pressure * polygon_area.sqrt(), intercept=2 * pressure * polygon_area
        )

    def minimize_over_position(self, p: int) -> None:
        """Step 3: the part in G_p, by its strong convexity or by how far G_p can move."""
        steepness = abs(self.position_gradient[p])
        second_derivative = self.problem.masses[p] * self.problem.modulus
        losses = []
        if second_derivative > 0:
            losses.append(steepness * steepness / (2 * second_derivative))
        if self.problem.free or second_derivative == 0:
            losses.append(steepness * self._position_range(p))
        # Each is a bound, so it does not matter if balls that overlap are misordered.
        self.constant -= min(losses)

    def minimize_over_area(self, p: int, mixed_area: MixedAreaTerm, root: fmpq) -> None:
        """Step 4: h(t) = F_p(t²) + 2 π_p t₀ t + κ t², by its tangent at t = `root`."""
        problem = self.problem
        floor = problem.floors[p]
        require(root > 0 and root**2 > floor, f"the root of point {p} is too small")
        energy = internal_energy(problem, arb(problem.masses[p] / root**2))
        value = root**2 * (energy.value + self.level) + mixed_area.slope * root
        derivative = mixed_area.slope + 2 * root * (self.level - energy.pressure)
        # How far t can go downhill. The second bound also holds if the sign is unknown.
        distance = root - arb(floor).sqrt() if derivative > 0 else root + arb(problem.area).sqrt()
        loss_by_distance = abs(derivative) * distance
        loss_by_convexity = derivative * derivative / (4 * self.level)
        self.constant += value - loss_by_distance.min(loss_by_convexity) - mixed_area.intercept

    def minimize_over_phi(self, order: Any) -> None:
        """Step 5: Σ r_p δφ_p, by summation by parts along `order`."""
        count = self.problem.count
        visited = {p for p in listed(order, "order", count) if type(p) in (int, float)}
        require(visited == set(range(count)), "the order must name each point once", BadFile)

        residuals = [arb(0)] * count
        for p, q, coefficient in self.offset_terms:
            if q < count:  # δc = δφ_q − δφ_p, and a wall does not move
                residuals[p] -= coefficient
                residuals[q] += coefficient

        partial_sum = arb(0)
        loss = arb(0)
        for p, q in pairwise(map(int, order)):
            partial_sum += residuals[p]
            loss += abs(partial_sum) * self._offset_range(p, q)
        self.constant -= loss

    def _offset_range(self, p: int, e: int) -> arb:
        """A bound on |δc_e|: if no cell is empty, c_e is ⟨d_e, y⟩ for some y in the domain."""
        normal = self.problem.normal(p, e)
        from_middle = self.phi.offset(p, e) - dot(normal, self.problem.middle)
        return abs(from_middle) + abs(normal) * self.problem.radius

    def _position_range(self, p: int) -> arb:
        """A bound on |δG_p|, for any feasible G."""
        position = self.positions[p]
        if self.problem.free:
            return abs(position - self.problem.middle) + self.problem.radius
        weights = self.problem.stencil[p]
        stencil_range = sum(abs(weight) * self._offset_range(p, e) for e, weight in weights.items())
        return abs(position - self.phi.stencil_points[p]) + stencil_range


# The check of a file's claim


@contextmanager
def working_precision() -> Iterator[None]:
    """python-flint has one precision for all threads, so only one of them may set it at a time."""
    with PRECISION_LOCK, ctx.workprec(BITS):
        yield


def bracket(problem: Problem, witness: Any) -> tuple[arb, arb]:
    """Two exact numbers that the optimum lies between."""
    require_keys(witness, "answer", "dual")
    lower = lower_bound(problem, witness["dual"])
    upper = upper_bound(problem, witness["answer"])
    require(lower.is_finite() and upper.is_finite(), "the witness gives no finite bracket")
    return lower.lower(), upper.upper()


def read_json(path: str) -> Any:
    def without_repeats(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
        entries = dict(pairs)
        require(len(entries) == len(pairs), "an object has a key twice", BadFile)
        return entries

    try:
        with open(path, "rb") as file:
            content = file.read(MAX_BYTES + 1)
        require(len(content) <= MAX_BYTES, f"it has more than {MAX_BYTES:,} bytes", BadFile)
        return json.loads(content, object_pairs_hook=without_repeats)
    except (OSError, ValueError, RecursionError) as error:
        raise BadFile(f"it cannot be read as JSON: {getattr(error, 'strerror', error)}") from None


def check(path: str) -> Any:
    """The content of a file, if its claim is proved."""
    proof = read_json(path)
    is_this_format = (
        isinstance(proof, dict)
        and proof.get("format") == FORMAT
        and proof.get("version") in (1, VERSION)
    )
    require(is_this_format, f"it is not a {FORMAT} of version 1 or {VERSION}", BadFile)
    require_keys(proof, "format", "version", "problem", "witness", "claim")
    require_keys(proof["claim"], "lower", "upper")
    claimed_lower = number(proof["claim"]["lower"])
    claimed_upper = number(proof["claim"]["upper"])

    with working_precision():
        lower, upper = bracket(Problem(proof["problem"], proof["version"]), proof["witness"])
        shown = ", ".join(end.str(17, radius=False) for end in (lower, upper))
        holds = claimed_lower <= lower and upper <= claimed_upper
    require(holds, f"the witness gives only [{shown}]")
    return proof


def main(paths: list[str]) -> int:
    """The exit code: 0 if every claim is proved, 2 if a file is bad or none is given, else 1."""
    exit_code = 0 if paths else 2
    for path in paths:
        try:
            claim = check(path)["claim"]
        except BadFile as fault:
            print(f"{path}: bad file: {fault}")
            exit_code = 2
        except NotProved as fault:
            print(f"{path}: NOT proved: {fault}")
            exit_code = max(exit_code, 1)
        else:
            print(f"{path}: proved: {claim['lower']} <= optimum <= {claim['upper']}")
    return exit_code


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
