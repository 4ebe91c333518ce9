"""Seeded random convex models in cell variables: generated pairs against all pairs.

python benchmarks/random_models.py [--models 300] [--first 0] [--workers 2]

Each has up to three sets of cells. It is solved by both methods, with its points, slopes and
objective each in a unit from 1e-4 to 1e6. The reference is the same model in units of 1, with all
pairs written out, by cvxpy alone. Exits with 1 on a wrong value or a wrong status.
"""

import itertools
import sys
import warnings
from collections import Counter
from typing import NamedTuple

import cvxpy as cp
import numpy as np
import seeded

import cvxjko as jko

METHODS = ("conic", "scp")


class Units(NamedTuple):
    points: float = 1
    slopes: float = 1
    cost: float = 1


def _cells(rng: np.random.Generator, most: int, units: Units) -> jko.CellVariables:
    count = int(rng.integers(2, most + 1) if rng.random() < 0.4 else rng.integers(most * 0.7, most))
    side = max(int(count**0.5), 2)
    points = [
        rng.uniform(-1, 1, (count, 2)),
        rng.normal(0, 0.25, (count, 2)) + rng.uniform(-1, 1, 2),
        np.indices((side, side)).reshape(2, -1).T * 1.6 / side - 0.7,
    ][rng.integers(3)]
    box = jko.Domain.box(-1, -1, rng.uniform(1, 3), 1)
    domain = box if rng.random() < 0.6 else jko.Domain.disk((0, 0), 1.5, int(rng.integers(3, 20)))
    rule = "free" if rng.random() < 0.7 else "stencil"
    # A stencil depends on the Voronoi cells, so there the points share the unit of the domain.
    unit = units.points if rule == "free" else units.slopes
    cells = jko.CellVariables(unit * points, jko.Domain(units.slopes * domain.vertices), rule)
    cells.unit_points, cells.phi_unit = points, unit * units.slopes
    return cells


def _terms_and_limits(rng: np.random.Generator, cells: jko.CellVariables, b: float) -> tuple:
    """One to three terms and up to two constraints, written for slopes in the unit `b`."""
    phi, G, t, p, f = cells.phi, cells.gradient, cells.root_areas, cells.unit_points, cells.phi_unit
    count, even = len(p), np.sqrt(cells.domain.area / len(p))
    w = rng.uniform(0.2, 1, count) / count
    level, k = cp.Variable(name="level"), int(rng.integers(1, 4))
    target = b * (p @ rng.normal(size=(2, 2)) + rng.normal(0, 0.3, p.shape))
    terms = [
        (w @ cp.sum(cp.square(G - target), axis=1) / b**2, []),
        (w @ cp.norm(G - b * p, 2, axis=1) / b, []),
        (cp.max(cp.abs(G - target)) / b, []),
        (cp.sum(cp.multiply(rng.normal(size=p.shape), G)) / count / b, []),
        (-w @ cp.log(t) + w.sum() * np.log(b), []),
        (w @ cp.power(t, -k) * even**k, []),
        (-w @ t / even, []),
        (-level / even, [t >= level * rng.uniform(0.3, 1.5, count)]),
        (w @ cp.square(phi - f * rng.normal(size=count)) / f**2, []),
        (w @ cp.abs(phi - f * np.hypot(*p.T)) / f, []),
        (
            w @ (phi - cp.sum(cp.multiply(cells.points, G), axis=1)) / f,
            [phi >= 0] * (rng.random() < 0.8),
        ),
        (cp.log_sum_exp(G @ rng.normal(size=2) / b), []),
    ]
    limits = [
        t >= rng.uniform(0.1, 1.1) * even,
        cp.norm(G - b * p, 2, axis=1) <= b * rng.uniform(0.1, 2),
        w @ G / w.sum() == b * rng.uniform(-0.5, 0.5, 2),
        G @ rng.normal(size=2) <= b * rng.uniform(0, 1),
        cp.sum(phi) == f * rng.normal(),
        phi[0] - phi[-1] <= f * rng.normal(0, 0.5),
        cp.sum(t[: count // 2]) >= rng.uniform(0.3, 1.3) * even * (count // 2),
        cp.sum_squares(G - b * p) <= b**2 * count * rng.uniform(0.05, 1),
    ]
    chosen = [terms[k] for k in rng.choice(len(terms), rng.integers(1, 4), replace=False)]
    cost = sum(10 ** rng.uniform(-1, 1) * term for term, _ in chosen)
    constraints = [each for _, needed in chosen for each in needed]
    constraints += [limits[k] for k in rng.choice(len(limits), rng.integers(3), replace=False)]
    return cost, constraints


def random_model(seed: int, most: int, units: Units) -> tuple[list[jko.CellVariables], cp.Problem]:
    """Its value is `units.cost` times that in units of 1. Some are infeasible or unbounded."""
    rng = np.random.default_rng(seed)
    number = rng.choice([1, 1, 2, 3])
    sets = [_cells(rng, max(int(most / number**0.5), 3), units) for _ in range(number)]
    cost, constraints = 0, []
    for cells in sets:
        term, limits = _terms_and_limits(rng, cells, units.slopes)
        cost, constraints = cost + term, constraints + limits
    for one, other in itertools.pairwise(sets):  # they attract each other
        shared = min(len(one.points), len(other.points))
        apart = one.gradient[:shared] - other.gradient[:shared]
        cost += cp.sum_squares(apart) / shared / units.slopes**2
    cost = units.cost * cost
    return sets, cp.Problem(
        cp.Minimize(cost) if rng.random() < 0.7 else cp.Maximize(-cost), constraints
    )


def all_pairs(sets: list[jko.CellVariables], problem: cp.Problem) -> tuple[str | None, float]:
    """The status and the value by cvxpy alone, as accurately as any of a few settings allows."""
    constraints = problem.constraints + [each for cells in sets for each in cells.constraints]
    gauge, count = [], len(sets[0].points)
    outcome: tuple[str | None, float] = None, np.nan
    settings = (1e-9, 0.9), (1e-9, 0.9), (1e-9, 0.8), (1e-8, 0.95), (1e-8, 0.7), (1e-8, 0.5)
    for accuracy, fraction in settings:
        whole = cp.Problem(count * problem.objective, constraints + gauge)
        tolerances = dict.fromkeys(["tol_gap_abs", "tol_gap_rel", "tol_feas"], accuracy)
        tolerances["min_switch_step_length"] = 0.1 if fraction > 0.7 else 1e-3
        try:
            whole.solve(cp.CLARABEL, warm_start=False, max_step_fraction=fraction, **tolerances)
        except cp.SolverError:
            continue
        outcome = whole.status, whole.value / count
        if whole.status == cp.UNBOUNDED:  # that only shows a ray, and there may be no point
            anywhere = cp.Problem(cp.Minimize(0), constraints)
            anywhere.solve(cp.CLARABEL)
            outcome = (cp.INFEASIBLE, np.inf) if anywhere.status == cp.INFEASIBLE else outcome
        if whole.status in (cp.OPTIMAL, cp.INFEASIBLE, cp.UNBOUNDED):
            break
        if sets[0].phi.value is not None:  # a free constant in φ costs the solver digits
            gauge = [cells.phi[0] == cells.phi.value[0] for cells in sets]
    return outcome


def examine(seed: int, most: int = 60) -> list[tuple[str, float]]:
    """For each method, what became of one model, and how far its value is from the reference."""
    units = Units(*10 ** np.random.default_rng([seed, 1]).uniform(-4, 6, 3))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # of a slack t, and cvxpy's own
        reference = all_pairs(*random_model(seed, most, Units()))
        return [
            _judged(*random_model(seed, most, units), units, each, *reference) for each in METHODS
        ]


def _judged(sets, problem, units: Units, method: str, ending: str | None, known: float) -> tuple:
    try:
        answer = sets[0].solve(problem, method=method)
    except jko.SolveError:
        answer = None
    status = str(ending).removesuffix("_inaccurate")
    if problem.status == cp.OPTIMAL_INACCURATE:
        return "clear error: inaccurate", 0
    if status not in (cp.OPTIMAL, cp.INFEASIBLE, cp.UNBOUNDED):
        return "all pairs gave no answer", 0
    if status != problem.status:
        return "WRONG status", 0
    if answer is None:
        return f"{status}, as with all pairs", 0
    difference = abs(answer.value / units.cost - known) / max(abs(known), 1)
    if difference <= 1e-6:
        return "same value" + ", by cones in the end" * (
            answer.history[-1].method != method
        ), difference
    is_wrong = ending == cp.OPTIMAL or difference > 1e-4  # the most that "inaccurate" allows
    return "WRONG value" if is_wrong else "all pairs was inaccurate", difference


def main() -> int:
    counts, worst = {method: Counter() for method in METHODS}, 0.0
    for seed, outcomes in seeded.outcomes(examine, __doc__, "models", 300):
        for method, (outcome, difference) in zip(METHODS, outcomes, strict=True):
            counts[method][outcome] += 1
            worst = max(worst, difference)
            if outcome != "same value" and "as with" not in outcome:
                print(f"seed {seed}, {method}: {outcome} {difference or ''}", flush=True)
    for method, count in counts.items():
        print(*(f"{n:4}  {method}: {outcome}" for outcome, n in count.most_common()), sep="\n")
    print(f"largest difference {worst:.1e}")
    return int(any(outcome.startswith("WRONG") for count in counts.values() for outcome in count))


if __name__ == "__main__":
    sys.exit(main())
