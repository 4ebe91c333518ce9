"""Seeded random convex models in cell variables: is any bound or status false?

python benchmarks/random_models.py [--models 1000] [--first 0] [--workers 2]

Each has up to three sets of cells, in one kind of space, and takes atoms and cones from all that
cvxpy exports. In a third of them, cells are made to vanish. A model is solved by both methods, with
its points, slopes and objective each in a unit from 1e-4 to 1e6. Each answer is tested on all pairs
and on the model's own constraints. Each bound and status is tested against the other method, and
against the same model in units of 1: by cvxpy alone with all pairs, or where volumes have no cones,
by `scp`. Exits with 1 on anything false, or if 2 % of a method's solves end in an error.
"""

import itertools
import math
import sys
import traceback
import warnings
from collections import Counter
from functools import cache
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np
import seeded
from cvxpy_atoms import SIZE, Call, calls_of, exported
from model_answers import breach_of_cells, written_pairs

import cvxjko as jko

METHODS = ("auto", "scp")
SPACES = ("polygon", "interval", "circle", "torus", "polyhedron", "periodic cuboid", "no domain")
_DIMENSIONS = dict(zip(SPACES, (2, 1, 1, 2, 3, 3, None), strict=True))


class Units(NamedTuple):
    points: float = 1
    slopes: float = 1
    cost: float = 1


class Model(NamedTuple):
    """Each constraint is written in units of 1, or else has its unit in `limit_units`."""

    sets: list[jko.CellVariables]
    problem: cp.Problem
    limit_units: list[float]
    units: Units
    label: str


def _domain(rng: np.random.Generator, space: str, d: int) -> tuple[np.ndarray, Any]:
    """Vertices, and which axes are periodic."""
    box = np.array(list(itertools.product((-1.0, 1.0), repeat=d)))
    box = box[[0, 1, 3, 2]] if d == 2 else box
    box[:, 0] = np.where(box[:, 0] > 0, rng.uniform(1, 3), -1)
    if space == "polygon" and rng.random() < 0.4:
        return jko.Domain.disk((0, 0), 1.5, int(rng.integers(3, 20))).vertices, False
    if space == "polyhedron" and rng.random() < 0.4:
        return np.r_[2 * np.eye(3), -2 * np.eye(3), rng.uniform(-1.5, 1.5, (4, 3))], False
    wraps = np.full(d, space in ("circle", "torus", "periodic cuboid"))
    wraps[1:] &= rng.random(d - 1) < 0.7
    return box, wraps


def _cells(rng: np.random.Generator, space: str, d: int, most: int, units: Units) -> Any:
    count = int(
        rng.integers(SIZE, most + 1) if rng.random() < 0.4 else rng.integers(most * 0.7, most)
    )
    count, side = max(count, SIZE), max(int(count ** (1 / d)), 4 if d == 1 else 2)
    points = [
        rng.uniform(-1, 1, (count, d)),
        np.clip(rng.normal(0, 0.15, (count, d)), -0.45, 0.45) + rng.uniform(-0.5, 0.5, d),
        np.indices([side] * d).reshape(d, -1).T * 1.6 / side - 0.7,
    ][rng.integers(3)]
    points, domain, rule = np.unique(points, axis=0), None, "free"
    if space == "no domain":
        points = points[rng.integers(len(points), size=count)] if rng.random() < 0.5 else points
        unit = units.points
    else:
        (vertices, wraps), rule = (
            _domain(rng, space, d),
            "free" if rng.random() < 0.7 else "stencil",
        )
        domain = jko.Domain(units.slopes * vertices, wraps)
        # A stencil and a period tie the points to the domain, so there they share its unit.
        unit = units.points if rule == "free" and not np.any(wraps) else units.slopes
    points = rng.permutation(points)
    cells = jko.CellVariables(unit * points, domain, rule)
    cells.unit_points, cells.phi_unit = points, unit * units.slopes
    return cells


@cache
def _calls() -> list[Call]:
    """Those that need no integers."""
    return [call for name in exported() if name != "FiniteSet" for call in calls_of(name) or ()]


def _degree(call: Call) -> float | None:
    """That to which it is homogeneous, if it is."""
    x, y = cp.Variable(SIZE, value=[0.7, 1.2, 0.9, 1.1]), cp.Variable(SIZE, value=[1.3, 1, 1, 0.6])
    with np.errstate(all="ignore"):
        one, two, five = (np.sum(call(k * x, k * y).value) for k in (1, 2, 5))
        degree = np.log2(two / one)
    return float(degree) if np.isfinite(degree) and np.isclose(one * 5**degree, five) else None


def _random_atom(rng: np.random.Generator, cells: Any, b: float, even: float) -> tuple:
    """A term and constraints with one of cvxpy's atoms or cones, of entries near `b`."""
    call, rows = _calls()[rng.integers(len(_calls()))], rng.permutation(len(cells.points))[:SIZE]
    slopes = cells.gradient[rows, 0]
    own = cp.Variable(SIZE)
    sources = [b + 0.15 * slopes, b * (0.8 + 0.2 * cells.phi[rows] / cells.phi_unit), b + own]
    if cells.domain is not None:
        sources.append(b * (0.6 + 0.3 * cells.root_areas[rows] / even))
    x, y = (sources[k] for k in rng.choice(len(sources), 2, replace=False))
    held = cp.sum_squares(x / b - 1) + cp.sum_squares(y / b - 1)  # so that few are unbounded
    made = call(x / b, y / b)
    if isinstance(made, cp.Constraint):
        return held, [(made, 1)], call
    if (degree := _degree(call)) is not None and rng.random() < 0.7:
        made = call(x, y) / b**degree  # in the units of the data
    cost = cp.sum(made) if made.is_convex() else -cp.sum(made)
    if rng.random() < 0.6:
        return held + cost, [], call
    level = cp.Variable(name="level")
    return held + level, [(cost <= level, 1)], call


def _terms_and_limits(rng: np.random.Generator, cells: Any, b: float, vanish: bool) -> tuple:
    """One to three terms and up to two constraints, written for slopes in the unit `b`."""
    phi, G, t, p, f = cells.phi, cells.gradient, cells.root_areas, cells.unit_points, cells.phi_unit
    (count, d), has_areas = p.shape, cells.domain is not None
    even = (cells.domain.area / count) ** (1 / d) if has_areas else b
    w = rng.uniform(0.2, 1, count) / count
    level, k = cp.Variable(name="level"), int(rng.integers(1, 4))
    target = b * (p @ rng.normal(size=(d, d)) + rng.normal(0, 0.3, p.shape))
    terms = [
        (w @ cp.sum(cp.square(G - target), axis=1) / b**2, []),
        (w @ cp.norm(G - b * p, 2, axis=1) / b, []),
        (cp.max(cp.abs(G - target)) / b, []),
        (cp.sum(cp.multiply(rng.normal(size=p.shape), G)) / count / b, []),
        (w @ cp.square(phi - f * rng.normal(size=count)) / f**2, []),
        (w @ cp.abs(phi - f * np.linalg.norm(p, axis=1)) / f, []),
        (
            w @ (phi - cp.sum(cp.multiply(cells.points, G), axis=1)) / f,
            [(phi >= 0, f)] * (rng.random() < 0.8),
        ),
        (cp.log_sum_exp(G @ rng.normal(size=d) / b), []),
    ]
    limits = [
        (cp.norm(G - b * p, 2, axis=1) <= b * rng.uniform(0.3, 2), b),
        (w @ G / w.sum() == b * rng.uniform(-0.5, 0.5, d), b),
        (G @ rng.normal(size=d) <= b * rng.uniform(0, 1), b),
        (cp.sum(phi) == f * rng.normal(), f * count),
        (phi[0] - phi[-1] <= f * rng.normal(0, 0.5), f),
        (cp.sum_squares(G - b * p) <= b**2 * count * rng.uniform(0.05, 1), b**2 * count),
    ]
    if has_areas and not vanish:
        terms += [
            (-w @ cp.log(t) + w.sum() * np.log(b), []),
            (w @ cp.power(t, -k) * even**k, []),
            (-w @ t / even, []),
            (-level / even, [(t >= level * rng.uniform(0.3, 1.5, count), even)]),
        ]
        limits += [
            (t >= rng.uniform(0.1, 1.1) * even, even),
            (cp.sum(t[: count // 2]) >= rng.uniform(0.3, 1.3) * even * (count // 2), even * count),
        ]
    chosen = [terms[k] for k in rng.choice(len(terms), rng.integers(1, 4), replace=False)]
    cost = sum(10 ** rng.uniform(-1, 1) * term for term, _ in chosen)
    constraints = [each for _, needed in chosen for each in needed]
    constraints += [limits[k] for k in rng.choice(len(limits), rng.integers(3), replace=False)]
    if vanish:  # some cells are wanted, and squeeze out the others
        wanted = np.flatnonzero(np.arange(count) % rng.integers(2, 5) == 0)
        rewards = [-w[wanted] @ cp.log(t[wanted] / even), -((count * w) ** 4) / count @ t / even]
        cost += 10 ** rng.uniform(0.5, 1.5) * rewards[rng.integers(2)]
    term, more, call = _random_atom(rng, cells, b, even)
    return cost + term, constraints + more, call


def random_model(seed: int, most: int, units: Units) -> Model:
    """Its value is `units.cost` times that in units of 1. Some are infeasible or unbounded."""
    rng, space = np.random.default_rng(seed), SPACES[seed % len(SPACES)]
    number, d = rng.choice([1, 1, 2, 3]), _DIMENSIONS[space] or int(rng.integers(1, 6))
    most = max(int(most / number**0.5 / (2 if d > 2 else 1)), 2 * SIZE)
    sets = [_cells(rng, space, d, most, units) for _ in range(number)]
    vanish = rng.random() < 0.39 and space != "no domain"
    cost, constraints, calls = 0, [], []
    for cells in sets:
        term, limits, call = _terms_and_limits(rng, cells, units.slopes, vanish)
        cost, constraints, calls = cost + term, constraints + limits, [*calls, call]
    for one, other in itertools.pairwise(sets):  # they attract each other
        shared = min(len(one.points), len(other.points))
        apart = one.gradient[:shared] - other.gradient[:shared]
        cost += cp.sum_squares(apart) / shared / units.slopes**2
    cost = units.cost * cost
    goal = cp.Minimize(cost) if rng.random() < 0.7 else cp.Maximize(-cost)
    sizes = [f"{len(cells.points)} {cells.rule}" for cells in sets]
    label = f"{space}, {sizes}, {calls}" + ", cells vanish" * vanish
    problem = cp.Problem(goal, [each for each, _ in constraints])
    return Model(sets, problem, [unit for _, unit in constraints], units, label)


class Result(NamedTuple):
    """The `value` and the `bound` are those of the cost, in units of 1."""

    status: str
    value: float = math.inf
    bound: float = -math.inf
    vanished: bool = False


def all_pairs(model: Model) -> Result | None:
    """By cvxpy alone, if any of a few settings lets it finish. None where there are no cones."""
    sets, problem = model.sets, model.problem
    constraints, used = list(problem.constraints), set(map(id, problem.variables()))
    for cells in sets:
        if cells.rule == "free" and id(cells.root_areas) not in used:
            constraints += written_pairs(cells)
        elif cells.points.shape[1] == 3 or len(cells.points) * any(cells.domain.periodic) > 45:
            return None
        else:
            constraints += cells.constraints
    sense, count = 1 if isinstance(problem.objective, cp.Minimize) else -1, len(sets[0].points)
    for accuracy, fraction in (1e-9, 0.9), (1e-8, 0.8), (1e-8, 0.5):
        for variable in (each for part in [problem, *constraints] for each in part.variables()):
            variable.value = None  # cvxpy starts some atoms from any values, and may trip
        whole = cp.Problem(count * problem.objective, constraints)
        tolerances = dict.fromkeys(["tol_gap_abs", "tol_gap_rel", "tol_feas"], accuracy)
        tolerances["direct_solve_method"] = "qdldl"  # one thread
        try:
            whole.solve(cp.CLARABEL, max_step_fraction=fraction, **tolerances)
            if whole.status == cp.UNBOUNDED:  # that only shows a ray, and there may be no point
                anywhere = cp.Problem(cp.Minimize(0), constraints)
                anywhere.solve(cp.CLARABEL, **tolerances)
                whole = whole if anywhere.status == cp.OPTIMAL else anywhere
        except (cp.SolverError, KeyError):  # cvxpy trips on complex variables with no answer
            continue
        if whole.status == cp.OPTIMAL:
            return Result(cp.OPTIMAL, sense * whole.value / count, sense * whole.value / count)
        if whole.status in (cp.INFEASIBLE, cp.UNBOUNDED):
            return Result(whole.status)
    return None


def solved(model: Model, method: str, tol: float = 1e-6) -> Result:
    sets, problem, units = model.sets, model.problem, model.units
    try:
        answer = sets[0].solve(problem, tol, method=method)
    except jko.SolveError:
        is_verdict = problem.status in (cp.INFEASIBLE, cp.UNBOUNDED)
        return Result(problem.status if is_verdict else "clear error")
    except Exception:
        traceback.print_exc()
        return Result("FALSE: a crash")
    limits = zip(problem.constraints, model.limit_units, strict=True)
    breaches = [np.max(each.violation()) / unit for each, unit in limits]
    if max(*breaches, *(breach_of_cells(each, units.slopes) for each in sets), 0) > 1e-5:
        return Result("FALSE: not feasible")
    if abs(problem.objective.value - answer.value) > 1e-9 * (abs(answer.value) + units.cost):
        return Result("FALSE: not the objective's value")
    areas = [each.answer.cells.areas for each in sets if each.domain is not None]
    sense = (1 if isinstance(problem.objective, cp.Minimize) else -1) / units.cost
    vanished = any(each.min() < 1e-6 * each.mean() for each in areas)
    return Result(cp.OPTIMAL, sense * answer.value, sense * answer.bound, vanished)


def _verdict(found: Result, others: list[Result]) -> str:
    """Other answers are feasible only to their own tolerance, so they may be a little too low."""
    known = [each for each in others if each.status in (cp.OPTIMAL, cp.INFEASIBLE, cp.UNBOUNDED)]
    if found.status.startswith(("FALSE", "clear")):
        return found.status
    if any(each.status != found.status for each in known):
        return "FALSE status"
    if any(found.bound > each.value + 1e-6 * max(abs(each.value), 1) for each in known):
        return "FALSE bound"
    return found.status


def examine(seed: int, most: int = 40) -> tuple[list[tuple[str, Result]], str]:
    """For each method, what became of one model; and what kind of model it is."""
    units = Units(*10 ** np.random.default_rng([seed, 1]).uniform(-4, 6, 3))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # of a slack t, and cvxpy's own
        plain = random_model(seed, most, Units())
        reference = all_pairs(plain) or solved(plain, "auto", 1e-7)
        found = [solved(random_model(seed, most, units), METHODS[0])]
        in_space = plain.sets[0].points.shape[1] > 2  # where the methods are one
        found += found if in_space else [solved(random_model(seed, most, units), METHODS[1])]
    return [(_verdict(each, [reference, *found]), each) for each in found], plain.label


def main() -> int:
    counts = {method: Counter() for method in METHODS}
    widest = dict.fromkeys(METHODS, 0.0)
    for seed, (outcomes, label) in seeded.outcomes(examine, __doc__, "models", 1000):
        for method, (verdict, found) in zip(METHODS, outcomes, strict=True):
            counts[method].update([verdict, "models"] + ["cells vanished"] * found.vanished)
            if verdict == cp.OPTIMAL:
                gap = abs(found.value - found.bound) / max(abs(found.value), 1)
                widest[method] = max(widest[method], gap)
            elif verdict.startswith(("FALSE", "clear")):
                print(f"seed {seed}, {method}: {verdict}: {label}", flush=True)
    for method, count in counts.items():
        print(*(f"{n:4}  {method}: {outcome}" for outcome, n in count.most_common()), sep="\n")
        print(f"      {method}: the widest gap is {widest[method]:.1e} of the value, or of 1")
    is_false = any(outcome.startswith("FALSE") for count in counts.values() for outcome in count)
    return int(is_false or any(c["clear error"] >= 0.02 * c["models"] for c in counts.values()))


if __name__ == "__main__":
    sys.exit(main())
