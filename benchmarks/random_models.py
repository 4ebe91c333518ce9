"""Seeded random convex models in cell variables: generated pairs against all pairs.

python benchmarks/random_models.py [--models 200] [--first 0]

Exits with 1 if the two give different values, or if only one of them finds a value to exist.
"""

import argparse
import sys
import warnings
from collections import Counter

import cvxpy as cp
import numpy as np

import cvxjko as jko


def _cells(rng: np.random.Generator, most: int) -> jko.CellVariables:
    count = int(rng.integers(2, most + 1) if rng.random() < 0.4 else rng.integers(most * 0.7, most))
    side = max(int(count**0.5), 2)
    points = [
        rng.uniform(-1, 1, (count, 2)),
        rng.normal(0, 0.25, (count, 2)) + rng.uniform(-1, 1, 2),
        np.indices((side, side)).reshape(2, -1).T * 1.6 / side - 0.7,
    ][rng.integers(3)]
    box = jko.Domain.box(-1, -1, rng.uniform(1, 3), 1)
    domain = box if rng.random() < 0.6 else jko.Domain.disk((0, 0), 1.5, int(rng.integers(3, 20)))
    return jko.CellVariables(points, domain, "free" if rng.random() < 0.7 else "stencil")


def random_model(seed: int, most: int = 60) -> tuple[jko.CellVariables, cp.Problem]:
    """One to three terms, and up to two constraints. Some are infeasible, and some unbounded."""
    rng = np.random.default_rng(seed)
    cells = _cells(rng, most)
    phi, G, t, p = cells.phi, cells.gradient, cells.root_areas, cells.points
    count, even = len(p), np.sqrt(cells.domain.area / len(p))
    w = rng.uniform(0.2, 1, count) / count
    level = cp.Variable(name="level")
    target = p @ rng.normal(size=(2, 2)) + rng.normal(0, 0.3, p.shape)
    terms = [
        (w @ cp.sum(cp.square(G - target), axis=1), []),
        (w @ cp.norm(G - p, 2, axis=1), []),
        (cp.max(cp.abs(G - target)), []),
        (cp.sum(cp.multiply(rng.normal(size=p.shape), G)) / count, []),
        (-w @ cp.log(t), []),
        (w @ cp.power(t / even, -int(rng.integers(1, 4))), []),
        (-w @ t / even, []),
        (-level, [t >= level * even * rng.uniform(0.3, 1.5, count)]),
        (w @ cp.square(phi - rng.normal(size=count)), []),
        (w @ cp.abs(phi - np.hypot(*p.T)), []),
        (w @ (phi - cp.sum(cp.multiply(p, G), axis=1)), [phi >= 0] * (rng.random() < 0.8)),
        (cp.log_sum_exp(G @ rng.normal(size=2)), []),
    ]
    limits = [
        t >= rng.uniform(0.1, 1.1) * even,
        cp.norm(G - p, 2, axis=1) <= rng.uniform(0.1, 2),
        w @ G / w.sum() == rng.uniform(-0.5, 0.5, 2),
        G @ rng.normal(size=2) <= rng.uniform(0, 1),
        cp.sum(phi) == rng.normal(),
        phi[0] - phi[-1] <= rng.normal(0, 0.5),
        cp.sum(t[: count // 2]) >= rng.uniform(0.3, 1.3) * even * (count // 2),
    ]
    chosen = [terms[k] for k in rng.choice(len(terms), rng.integers(1, 4), replace=False)]
    cost = sum(10 ** rng.uniform(-1, 1) * term for term, _ in chosen)
    constraints = [each for _, needed in chosen for each in needed]
    constraints += [limits[k] for k in rng.choice(len(limits), rng.integers(3), replace=False)]
    objective = cp.Minimize(cost) if rng.random() < 0.7 else cp.Maximize(-cost)
    return cells, cp.Problem(objective, constraints)


def all_pairs(cells: jko.CellVariables, problem: cp.Problem) -> tuple[str | None, float]:
    """The status and the value by cvxpy alone, as accurately as any of a few settings allows."""
    constraints, gauge, count = problem.constraints + cells.constraints, [], len(cells.points)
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
        if cells.phi.value is not None:  # a free constant in φ costs the solver digits
            gauge = [cells.phi[0] == cells.phi.value[0]]
    return outcome


def examine(seed: int, most: int = 60) -> tuple[str, float]:
    """What became of one model, and the difference of its two values."""
    cells, problem = random_model(seed, most)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # of a slack t, and cvxpy's own
        try:
            value = cells.solve(problem).value
        except jko.SolveError:
            value = None
        ending, known = all_pairs(cells, problem)
    status = str(ending).removesuffix("_inaccurate")
    if problem.status == cp.OPTIMAL_INACCURATE:
        return "clear error: inaccurate", 0
    if status not in (cp.OPTIMAL, cp.INFEASIBLE, cp.UNBOUNDED):
        return "all pairs gave no answer", 0
    if status != problem.status:
        return "WRONG status", 0
    if value is None:
        return f"clear error: {status}, as with all pairs", 0
    difference = abs(value - known)
    if difference <= 1e-6:
        return "same value", difference
    return "WRONG value" if ending == cp.OPTIMAL else "all pairs was inaccurate", difference


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--models", type=int, default=200)
    parser.add_argument("--first", type=int, default=0)
    arguments = parser.parse_args()
    counts, worst = Counter(), 0.0
    for seed in range(arguments.first, arguments.first + arguments.models):
        outcome, difference = examine(seed)
        counts[outcome] += 1
        worst = max(worst, difference)
        if outcome != "same value":
            print(f"seed {seed}: {outcome} {difference or ''}", flush=True)
    print(*(f"{count:4}  {outcome}" for outcome, count in counts.most_common()), sep="\n")
    print(f"largest difference {worst:.1e}")
    return int(any(outcome.startswith("WRONG") for outcome in counts))


if __name__ == "__main__":
    sys.exit(main())
