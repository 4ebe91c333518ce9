"""Check proofs that the optimum of a JKO step lies in a bracket: `python checker.py FILE...`.

This file stands alone. The format, and the theorem with its numbered steps, are in docs/proofs.md
of cvxjko. Cells are exact (`fmpz`, `fmpq`). All else is in balls that hold the true value (`arb`,
and `acb` for the plane, taken as ℂ). A comparison of balls is true only if it is certain.
"""

import json
import sys
from collections.abc import Callable
from itertools import pairwise
from typing import Any

from flint import acb, arb, ctx, fmpq, fmpz

FORMAT, VERSION, BITS = "cvxjko-proof", 1, 128
MAX_BYTES, MAX_POINTS, MAX_SIDES, MAX_TERMS, MAX_CLIPPING = 10**8, 10**5, 10**4, 20, 2 * 10**8
TERMS = {"power": "m weight", "congestion": "alpha weight", "max_density": "bound"}
TERMS |= {"quadratic_potential": "center weight", "gaussian_potential": "center width weight"}
TERMS |= {"distance_potential": "center power weight", "quadratic_interaction": "weight"}

Triple = tuple[fmpz, fmpz, fmpz]  # the half-plane a x + b y ≤ c, or the point (a/c, b/c), c > 0
Polygon = list[tuple[Triple, int, Triple]]  # each vertex, with the next edge's label and half-plane
Prices = list[tuple[int, int, arb]]  # (p, e, x) is the term x δc_e, for the edge e of the cell of p


class BadFile(Exception):
    """The file is not a proof in this format, or is past a limit."""


class NotProved(Exception):
    """A premise fails, or the witness does not give the claim."""


def require(holds: object, fault: str, kind: type[Exception] = NotProved) -> None:
    if not holds:
        raise kind(fault)


def fields(source: Any, names: str) -> list[Any]:
    fits = isinstance(source, dict) and set(source) == set(names.split())
    require(fits, f"an object must have just these keys: {names}", BadFile)
    return [source[name] for name in names.split()]


def listed(source: Any, name: str, least: int, read: Callable | None = None, most: int = 0) -> Any:
    if not isinstance(source, list) or not least <= len(source) <= max(least, most):
        raise BadFile(f"{name} must be a list of {least:,}{f' to {most:,}' * (most > least)} items")
    return list(map(read, source)) if read else source


def number(source: Any) -> fmpq:
    """A number in a file is the double nearest to it, which is a rational."""
    if type(source) not in (int, float) or not abs(source) <= sys.float_info.max:
        raise BadFile(f"expected a finite number, not {source!r:.60}")
    return fmpq(*float(source).as_integer_ratio())


def point(source: Any) -> list[fmpq]:
    return listed(source, "a point", 2, number)


def term(source: Any) -> dict[str, Any]:
    kind = str(source.get("kind")) if isinstance(source, dict) else ""
    require(kind in TERMS, f"the energy has a term of the unknown kind {kind!r:.40}", BadFile)
    values = zip(TERMS[kind].split(), fields(source, f"kind {TERMS[kind]}")[1:], strict=True)
    return {"kind": kind} | {k: acb(*point(v)) if k == "center" else number(v) for k, v in values}


def around(ring: list[Any]) -> list[tuple[Any, Any]]:
    return list(pairwise(ring + ring[:1]))


def dot(first: acb, second: acb) -> arb:
    return (first.conjugate() * second).real


def whole(rows: list[Any]) -> list[Any]:
    """Triples of rationals, scaled to integers. Every denominator is a power of two."""
    unit = max(entry.q for row in rows for entry in row)
    return [((a * unit).p, (b * unit).p, (c * unit).p) for a, b, c in rows]


def sides_of(corners: list[Any]) -> list[tuple[fmpq, fmpq, fmpq]]:
    return [(v - y, x - u, x * v - y * u) for (x, y), (u, v) in around(corners)]


def meet(first: Triple, second: Triple) -> Triple:
    """The vertex at which a boundary turns left from one half-plane's edge to the next."""
    (a, b, c), (d, e, f) = first, second
    return c * e - f * b, a * f - d * c, a * e - d * b


def clip(polygon: Polygon, label: int, half_plane: Triple) -> Polygon:
    (a, b, c), kept = half_plane, []
    outside = [a * x + b * y > c * w for (x, y, w), _, _ in polygon]
    for (vertex, name, edge), (out, next_out) in zip(polygon, around(outside), strict=True):
        if not (out and next_out):
            kept.append((meet(half_plane, edge) if out else vertex, name, edge))
        if next_out and not out:
            kept.append((meet(edge, half_plane), label, half_plane))
    return kept


def area(polygon: Polygon) -> fmpq:
    sides = around([vertex for vertex, _, _ in polygon])
    return sum((fmpq(x * v - y * u, 2 * w * z) for (x, y, w), (u, v, z) in sides), fmpq(0))


class Problem:
    """A step whose premises hold. An edge's label is q < N for a point, and N + k for wall k."""

    def __init__(self, source: Any) -> None:
        names = "domain points masses targets tau energy rule stencil stretch"
        domain, points, masses, targets, tau, energy, rule, stencil, stretch = fields(source, names)
        self.points, self.count = listed(points, "points", 1, point, MAX_POINTS), len(points)
        require(all(p != q for p, q in pairwise(sorted(self.points))), "two points are the same")
        self.masses, self.tau = listed(masses, "masses", self.count, number), number(tau)
        require(min(self.masses) > 0 and self.tau > 0, "a mass, or tau, is not positive")
        targets = listed(points if targets is None else targets, "targets", self.count, point)
        self.targets = [acb(*target) for target in targets]
        self._read_domain(listed(domain, "domain", 3, point, MAX_SIDES))
        self._read_energy(listed(energy, "energy", 0, term, MAX_TERMS))
        require(rule in ("free", "stencil"), "the rule must be free or stencil", BadFile)
        self.free, self.stencil, self.stretch = rule == "free", [], []
        if not self.free or stretch is not None or stencil is not None:
            self.stencil = [self._steiner(*each) for each in enumerate(self.labels(stencil))]
        if stretch is not None:  # each row is (p, e, q, stiffness)
            pixels, smoothing, rest = fields(stretch, "pixels smoothing rest")
            require(type(pixels) is bool and number(smoothing) >= 0, "the stretch cost is no cost")
            self.rest, ease = Phi(self, rest), [arb(self.tau / mass) for mass in self.masses]
            for p, ring in enumerate(self.stencil):
                self.stretch += [(p, e, p, 2 / (ease[p] * len(ring))) for e in ring if pixels]
                later = [q for q in ring if smoothing and p < q < self.count]
                self.stretch += [(p, q, q, number(smoothing) / (ease[p] + ease[q])) for q in later]

    def _read_domain(self, corners: list[Any]) -> None:
        self.sides = sides_of(corners)
        self.places = [acb(x, y) for x, y, *_ in self.points + self.sides]
        self.walls, turns = whole(self.sides), around(whole(self.sides))
        left = all(meet(first, second)[2] > 0 for first, second in turns)
        windings = sum(first[0] > 0 >= second[0] for first, second in turns)
        require(left and windings == 1, "the domain is not convex and counter-clockwise")
        self.area = area([(meet(first, second), -1, second) for first, second in turns])
        (x, u), (y, v) = ((min(axis), max(axis)) for axis in zip(*corners, strict=True))
        box = around(whole(sides_of([(x, y), (u, y), (u, v), (x, v)])))
        self.box = [(meet(first, second), -1, second) for first, second in box]
        self.middle, self.radius = acb(x + u, y + v) / 2, abs(acb(u - x, v - y)) / 2

    def _read_energy(self, terms: list[dict[str, Any]]) -> None:
        self.terms = {kind: [each for each in terms if each["kind"] == kind] for kind in TERMS}
        for each in terms:
            sizes = [each.get(name, 1) for name in ("weight", "bound", "width")]
            require(min(sizes) > 0, f"{each['kind']} needs a positive weight, bound or width")
            require(2 * each.get("m", each.get("alpha", 1)) >= 1, "McCann's condition fails")
            require(each.get("power", 1) >= 1, "a distance to a power below 1 is not convex")
        caps = [e.get("bound", 1) for e in self.terms["max_density"] + self.terms["congestion"]]
        self.floors = [mass / min(caps) if caps else fmpq(0) for mass in self.masses]
        wells = sum(2 * each["weight"] for each in self.terms["quadratic_potential"])
        hills = sum(e["weight"] / e["width"] ** 2 for e in self.terms["gaussian_potential"])
        self.convexity = 1 / self.tau + wells - hills
        require(self.convexity >= 0, "tau is more than 1/Lambda, so the step need not be convex")

    def _steiner(self, p: int, ring: list[int]) -> dict[int, acb]:
        """w with Σ w_e c_e = Σ (θ/2π) · vertex, for the edges ⟨d_e, y⟩ = c_e that turn by θ."""
        weights, turning, full = dict.fromkeys(ring, acb(0)), arb(0), 2 * arb.pi()
        for (e, first), (f, second) in around([(e, self.normal(p, e)) for e in ring]):
            angle = (turn := first.conjugate() * second).arg()
            factor, turning = acb(0, 1 / (full * abs(turn) * angle.sinc())), turning + angle
            weights[e], weights[f] = weights[e] - factor * second, weights[f] + factor * first
        require(abs(turning - full) < 1, f"the stencil of point {p} does not go once round it")
        return weights

    def labels(self, source: Any) -> list[list[int]]:
        """For each point, a list of other points and walls."""
        rings, most = listed(source, "neighbours", self.count), self.count + len(self.walls)
        work = sum(len(listed(ring, "neighbours", 0, most=most)) ** 2 for ring in rings)
        require(work <= MAX_CLIPPING, "the lists of neighbours are past the limit", BadFile)
        for p, ring in enumerate(rings):
            fit = {e for e in ring if type(e) in (int, float) and e % 1 == 0 <= e < most} - {p}
            require(len(fit) == len(ring), f"point {p} has a bad or repeated neighbour", BadFile)
        return [[int(e) for e in ring] for ring in rings]

    def normal(self, p: int, e: int) -> acb:
        """d_e: q − p towards a point q, and a wall's side turned outwards."""
        return self.places[e] - self.places[p] if e < self.count else self.places[e]

    def internal(self, density: arb) -> tuple[arb, arb]:
        """U(r), and the pressure r U′(r) − U(r). A cap adds nothing to either below it."""
        value = pressure = arb(0)
        for each in self.terms["power"]:
            pressure += (push := each["weight"] * density ** arb(each["m"]))
            value += push * density.log() if each["m"] == 1 else push / (each["m"] - 1)
        for each in self.terms["congestion"]:
            size, root = each["weight"] * density ** arb(each["alpha"]), density.sqrt()
            value += (barrier := -size * (1 - root).log())
            pressure += (each["alpha"] - 1) * barrier + size * root / (2 - 2 * root)
        return value, pressure

    def smooth_cost(self, positions: list[acb]) -> tuple[arb, list[acb]]:
        """The cost of G without the distance potentials, and its gradient in each G_p."""
        total, cost, slopes = sum(self.masses), arb(0), [acb(0)] * self.count
        mean = sum(mass * at for mass, at in zip(self.masses, positions, strict=True)) / total
        wells = [(e["center"], e["weight"]) for e in self.terms["quadratic_potential"]]
        wells += [(mean, 2 * total * e["weight"]) for e in self.terms["quadratic_interaction"]]
        for p, (mass, at) in enumerate(zip(self.masses, positions, strict=True)):
            for center, weight in [(self.targets[p], 1 / (2 * self.tau)), *wells]:
                cost += mass * weight * dot(at - center, at - center)
                slopes[p] += 2 * mass * weight * (at - center)
            for each in self.terms["gaussian_potential"]:
                offset = (at - each["center"]) / each["width"]
                cost += (height := mass * each["weight"] * (-dot(offset, offset) / 2).exp())
                slopes[p] -= height * offset / each["width"]
        return cost, slopes


class Phi:
    """A potential φ_p = values_p + ⟨p, origin⟩, and the half-planes ⟨d_e, y⟩ ≤ c_e of its cells."""

    def __init__(self, problem: Problem, source: Any) -> None:
        origin, values = fields(source, "origin values")
        (u, v), values = point(origin), listed(values, "phi", problem.count, number)
        rows = [(x, y, f + x * u + y * v) for (x, y), f in zip(problem.points, values, strict=True)]
        self.problem, self.origin, self.rows = problem, (u, v), whole(rows)
        self.values = [arb(row[2]) for row in rows + problem.sides]
        rings = enumerate(problem.stencil)
        self.stencil = [sum(w * self.offset(p, e) for e, w in ring.items()) for p, ring in rings]

    def positions(self, source: Any) -> list[tuple[fmpq, fmpq]]:
        (u, v), offsets = self.origin, listed(source, "gradient", self.problem.count, point)
        return [(u + x, v + y) for x, y in offsets]

    def polygon(self, p: int, labels: list[int]) -> Polygon:
        """A box round the domain, cut by some half-planes of the cell of p. It holds that cell."""
        polygon, count, (x, y, f) = self.problem.box, self.problem.count, self.rows[p]
        for e in labels:
            u, v, g = self.rows[e] if e < count else self.problem.walls[e - count]
            polygon = clip(polygon, e, (u - x, v - y, g - f) if e < count else (u, v, g))
        return polygon

    def offset(self, p: int, e: int) -> arb:
        return self.values[e] - self.values[p] if e < self.problem.count else self.values[e]

    def leeway(self, p: int, e: int) -> arb:
        """How far c_e can be from its value here, for any φ with no empty cell (step 5)."""
        normal, problem = self.problem.normal(p, e), self.problem
        return abs(self.offset(p, e) - dot(normal, problem.middle)) + abs(normal) * problem.radius

    def reach(self, p: int, at: acb) -> arb:
        """How far a feasible G_p can be from `at`."""
        if self.problem.free:
            return abs(at - self.problem.middle) + self.problem.radius
        ring = self.problem.stencil[p].items()
        return abs(at - self.stencil[p]) + sum(abs(w) * self.leeway(p, e) for e, w in ring)

    def stretch_cost(self) -> tuple[arb, Prices, list[acb]]:
        """The cost, and its derivatives in the offsets and in the stencil's points."""
        problem, cost, prices, forces = self.problem, arb(0), [], [acb(0)] * self.problem.count
        for p, e, q, stiffness in problem.stretch:
            normal, rest = problem.normal(p, e), problem.rest
            carried = (self.stencil[p] - rest.stencil[p] + self.stencil[q] - rest.stencil[q]) / 2
            move = self.offset(p, e) - rest.offset(p, e) - dot(normal, carried)
            prices.append((p, e, price := stiffness * move / dot(normal, normal)))
            cost += price * move / 2
            for end in (p, q):
                forces[end] -= price * normal / 2
        return cost, prices, forces


def upper_bound(problem: Problem, answer: Any) -> arb:
    """The objective at one feasible answer (step 1)."""
    phi, gradient, neighbours = fields(answer, "phi gradient neighbours")
    phi, rings, covered = Phi(problem, phi), problem.labels(neighbours), fmpq(0)
    places, value = phi.positions(gradient), phi.stretch_cost()[0]
    # From left to right, most denominators of the sum cancel on the way.
    for p in sorted(range(problem.count), key=problem.points.__getitem__):
        cell, (x, y) = phi.polygon(p, rings[p]), places[p]
        covered += (size := area(cell))
        require(size > problem.floors[p], f"the cell of point {p} is empty, or over a density cap")
        inside = not problem.free or all(a * x + b * y <= c for _, _, (a, b, c) in cell)
        require(inside, f"the gradient of point {p} is not in its cell")
        value += size * problem.internal(arb(problem.masses[p] / size))[0]
    require(covered == problem.area, "the cells overlap: a neighbour or a wall is missing")
    positions = [acb(*place) for place in places] if problem.free else phi.stencil
    for each in problem.terms["distance_potential"]:
        for mass, at in zip(problem.masses, positions, strict=True):
            value += each["weight"] * mass * abs(at - each["center"]).upper() ** arb(each["power"])
    return value + problem.smooth_cost(positions)[0]


def tangent_cost(problem: Problem, positions: list[acb], pulls: Any) -> tuple[arb, list[acb]]:
    """The height and the slopes at G of a plane that lies below the cost of G (step 3)."""
    (cost, slopes), terms = problem.smooth_cost(positions), problem.terms["distance_potential"]
    for each, row in zip(terms, listed(pulls, "pulls", len(terms)), strict=True):
        for p, pull in enumerate(acb(*pull) for pull in listed(row, "pulls", len(slopes), point)):
            size, k, weight = abs(pull).upper(), each["power"], each["weight"] * problem.masses[p]
            pull = pull / size.max(1) if k == 1 else pull
            conjugate = 0 if k == 1 else (k - 1) * (size / k).upper() ** arb(k / (k - 1))
            cost += weight * (dot(pull, positions[p] - each["center"]) - conjugate)
            slopes[p] += weight * pull
    return cost, slopes


def least_area_cost(problem: Problem, p: int, tilt: arb, level: fmpq, root: fmpq) -> arb:
    """Below F_p(t²) + tilt · t + level · t² for all allowed t, by a tangent at `root` (step 4)."""
    require(root > 0 and root**2 > problem.floors[p], f"the root of point {p} is too small")
    value, pressure = problem.internal(arb(problem.masses[p] / root**2))
    slope = tilt + 2 * root * (level - pressure)
    reach = root - arb(problem.floors[p]).sqrt() if slope > 0 else root + arb(problem.area).sqrt()
    gain = (abs(slope) * reach).min(slope * slope / (4 * level))
    return root**2 * (value + level) + tilt * root - gain


def leftover_charge(phi: Phi, prices: Prices, order: Any) -> arb:
    """The most that the terms in δφ can add up to, by summation by parts (step 5)."""
    count, charge, carried = phi.problem.count, arb(0), arb(0)
    visited = {p for p in listed(order, "order", count) if type(p) in (int, float)}
    require(visited == set(range(count)), "the order must name each point once", BadFile)
    leftover = [arb(0)] * count
    for p, q, price in prices:
        if q < count:  # δc = δφ_q − δφ_p, and a wall does not move
            leftover[p], leftover[q] = leftover[p] - price, leftover[q] + price
    for p, q in pairwise(map(int, order)):
        carried += leftover[p]
        charge += abs(carried) * phi.leeway(p, q)
    return charge


def lower_bound(problem: Problem, dual: Any) -> arb:
    """The least that the Lagrangian can be (step 2). Any multipliers give a true bound."""
    names = "phi gradient neighbours multipliers pulls pressures level roots order"
    phi, gradient, rings, multipliers, pulls, pressures, level, roots, order = fields(dual, names)
    phi, rings, count = Phi(problem, phi), problem.labels(rings), problem.count
    positions, level = [acb(*place) for place in phi.positions(gradient)], number(level)
    pressures, roots = (listed(x, "pressures or roots", count, number) for x in (pressures, roots))
    require(min(pressures) >= 0 and level > 0, "a pressure is negative, or the level not positive")
    cost, slopes = tangent_cost(problem, positions, pulls)
    stretch, prices, forces = phi.stretch_cost()
    bound = cost + stretch - level * problem.area
    for p, row in enumerate(listed(multipliers, "multipliers", count)):
        row = listed(row, "multipliers", len(rings[p]) if problem.free else 2, number)
        if problem.free:  # λ_e (⟨d_e, G_p⟩ − c_e) ≤ 0
            require(min(row, default=0) >= 0, f"a multiplier of point {p} is negative")
            for e, multiplier in zip(rings[p], map(arb, row), strict=True):
                slopes[p] += multiplier * (normal := problem.normal(p, e))
                bound += multiplier * (dot(normal, positions[p]) - phi.offset(p, e))
                prices.append((p, e, -multiplier))
        else:  # ⟨λ_p, G_p − Σ w_e c_e⟩ = 0
            slopes[p], forces[p] = slopes[p] + acb(*row), forces[p] - acb(*row)
            bound += dot(acb(*row), positions[p] - phi.stencil[p])
        steep, bend = abs(slopes[p]), problem.masses[p] * problem.convexity
        losses = [steep * steep / (2 * bend)] if bend else []
        losses += [steep * phi.reach(p, positions[p])] if problem.free or not bend else []
        bound -= min(losses)  # each is a bound, so it does not matter if balls are misordered
    for p, weights in enumerate(problem.stencil):
        prices += [(p, e, dot(forces[p], weight)) for e, weight in weights.items()]
    for p, pressure in enumerate(pressures):  # π_p (2 t₀ t − 2 t₀² − Σ ℓ_e δc_e) ≤ 0
        polygon = phi.polygon(p, rings[p])
        size, corners = arb(0), [acb(x, y) / arb(w) for (x, y, w), _, _ in polygon]
        for (_, e, _), (start, end) in zip(polygon, around(corners), strict=True):
            size += (start.conjugate() * end).imag / 2
            if 0 <= e < count:
                prices.append((p, e, -pressure * ((end - start) / problem.normal(p, e)).imag))
        tilt = 2 * pressure * size.sqrt()
        bound += least_area_cost(problem, p, tilt, level, roots[p]) - 2 * pressure * size
    return bound - leftover_charge(phi, prices, order)


def bracket(problem: Problem, witness: Any) -> tuple[arb, arb]:
    """Two exact numbers that the optimum lies between."""
    answer, dual = fields(witness, "answer dual")
    lower, upper = lower_bound(problem, dual), upper_bound(problem, answer)
    require(lower.is_finite() and upper.is_finite(), "the witness gives no finite bracket")
    return lower.lower(), upper.upper()


def check(path: str) -> Any:
    """The content of a file, if its claim is proved."""

    def unique(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
        require(len(dict(pairs)) == len(pairs), "an object has a key twice", BadFile)
        return dict(pairs)

    try:
        with open(path, "rb") as file:
            content = file.read(MAX_BYTES + 1)
        require(len(content) <= MAX_BYTES, f"it has more than {MAX_BYTES:,} bytes", BadFile)
        proof = json.loads(content, object_pairs_hook=unique)
    except (OSError, ValueError, RecursionError) as error:
        raise BadFile(f"it cannot be read as JSON: {getattr(error, 'strerror', error)}") from None
    stamp = isinstance(proof, dict) and (proof.get("format"), proof.get("version"))
    require(stamp == (FORMAT, VERSION), f"it is not a {FORMAT} of version {VERSION}", BadFile)
    _, _, problem, witness, claim = fields(proof, "format version problem witness claim")
    low, high = map(number, fields(claim, "lower upper"))
    with ctx.workprec(BITS):
        found = bracket(Problem(problem), witness)
    shown = ", ".join(end.str(17, radius=False) for end in found)
    require(low <= found[0] and found[1] <= high, f"the witness gives only [{shown}]")
    return proof


if __name__ == "__main__":
    codes = [] if sys.argv[1:] else [2]
    for name in sys.argv[1:]:
        try:
            print("{}: proved: {lower} <= optimum <= {upper}".format(name, **check(name)["claim"]))
        except (BadFile, NotProved) as fault:
            codes.append(2 if isinstance(fault, BadFile) else 1)
            print(f"{name}: {'bad file' if codes[-1] == 2 else 'NOT proved'}: {fault}")
    sys.exit(max(codes, default=0))
