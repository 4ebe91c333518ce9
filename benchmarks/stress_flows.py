"""Run seeded random flows of 30 steps, over every built-in term, and count how they end.

python benchmarks/stress_flows.py [--flows 200] [--first 0] [--workers 2]

Exits with 1 on a crash, a wrong state or a silent rise in energy, or if under 99 % finish.
"""

import sys
import time
import traceback
import warnings

import numpy as np
import seeded
import shapely

import cvxjko as jko

_POOR = "finished, with a notice and an energy that rose"


def _start(rng: np.random.Generator, domain: jko.Domain, on_grid: bool, most: int) -> object:
    center, width = rng.uniform(-0.4, 0.4, 2), rng.uniform(0.3, 0.6)
    square = f"((x - {center[0]})^2 + (y - {center[1]})^2) / {width**2}"
    density = rng.choice(
        [
            f"{square} < 1",
            f"max(1 - {square}, 0)",
            f"exp(-2 * {square})",
            "1 + x * y / 4",
            "(abs(x) > 0.25) * (abs(x) < 0.7) * (abs(y) < 0.5)",
        ]
    )
    if on_grid:
        return jko.GridDensity(
            f"0.7 * ({density})", domain, int(np.sqrt(rng.uniform(0.7, 2) * most))
        )
    count, kind = int(rng.integers(5, most)), rng.choice(["random", "mass", "even"])
    if kind == "random":
        return jko.Measure(
            center + width * rng.uniform(-1, 1, (count, 2)), np.full(count, 0.5 / count)
        )
    return jko.sample_density(f"0.7 * ({density})", domain, count, spacing=str(kind))


def _mover(rng: np.random.Generator, index: int, mass: float) -> jko.Energy:
    center, weight = rng.uniform(-0.9, 0.9, 2), 10 ** rng.uniform(-0.5, 0.5)
    return [
        lambda: jko.QuadraticPotential(center, weight),
        lambda: jko.DistancePotential(center, 1, weight),
        lambda: jko.DistancePotential(center, rng.uniform(1, 3), weight),
        lambda: jko.GaussianPotential(center, 0.6, weight / 3),
        lambda: jko.QuadraticInteraction(weight / mass),
        lambda: jko.DistanceInteraction(rng.choice([1, 1.5]), weight / (2 * mass)),
        lambda: jko.NonconvexPotential("(2 * x^2 - 1)^2 / 4 + y^2", weight=weight / 2),
        lambda: jko.NonconvexInteraction(
            "-exp(-3 * r^2)", weight=rng.choice([-1, 1]) * weight / (2 * mass)
        ),
        lambda: jko.LogInteraction(rng.choice([-1, 1]) * weight / (30 * mass)),
    ][index]()


def random_flow(seed: int) -> jko.Problem:
    """Two in five have no internal energy, and one in four is on a grid."""
    rng = np.random.default_rng(seed)
    domain = [
        jko.Domain.box(-1.2, -1.2, 1.2, 1.2),
        jko.Domain.disk(radius=1.5, sides=24),
        jko.Domain([(-2, -1.2), (2, -1.2), (0, 2.2)]),
    ][rng.integers(3)]
    # The seed picks the first term, so that every one has its share.
    movers = [seed % 10, *rng.integers(9, size=int(rng.random() < 0.35))]
    method = "scp" if 5 in movers else rng.choice(["newton", "scp", "conic"], p=[0.6, 0.25, 0.15])
    on_grid = rng.random() < 0.25
    start = _start(rng, domain, on_grid, 120 if method == "newton" else 20 if 5 in movers else 50)
    internal = [
        *(jko.Energy(), jko.Energy(), jko.Energy(), jko.Energy()),
        jko.Entropy(10 ** rng.uniform(-1, 0)),
        jko.Power(rng.uniform(1.2, 5), 10 ** rng.uniform(-1, 0)),
        jko.Power(rng.uniform(0.6, 1), 0.3),
        jko.Congestion(rng.choice([1, 2]), 10 ** rng.uniform(-2, -0.5)),
        *(jko.MaxDensity(1), jko.MaxDensity(1) + jko.Entropy(0.1)),
    ][rng.integers(10)]
    energy = jko.Energy([internal, *(_mover(rng, k, start.total_mass) for k in movers if k < 9)])
    drift = rng.choice(["-y|x", "1|sin(3 * t)", "y|0", "-x|-y"]).split("|") if 9 in movers else None
    rule = "stencil" if on_grid or rng.random() < 0.6 else "free"
    order = 1 if on_grid else int(rng.integers(1, 3))
    tau = 10 ** rng.uniform(-2.3, -0.8)
    vacuum = True if rng.random() < 0.2 else None
    options = {"gradient": rule, "order": order, "drift": drift, "vacuum": vacuum}
    problem = jko.Problem(start, energy, domain, tau, 30, **options)
    usable = jko.methods_for(problem.step())
    return jko.Problem(
        start, energy, domain, tau, 30, method=str(method) if method in usable else "scp", **options
    )


def examine(seed: int) -> tuple[str, str]:
    """How one flow ended, and a line about it."""
    began, problem = time.perf_counter(), random_flow(seed)
    outcome, detail = "finished", ""
    with warnings.catch_warnings(record=True) as notices:
        warnings.simplefilter("always", jko.InputNotice)
        try:
            run = problem.run()
        except jko.FlowError as error:
            run, outcome, detail = error.run, "ended with its cause and its steps", str(error)
        except Exception:
            return "CRASH", traceback.format_exc()
    masses = np.array([measure.total_mass for measure in run.measures])
    visited = np.concatenate([measure.points for measure in run.measures])
    inside = shapely.contains_xy(problem.domain.polygon().buffer(1e-6), visited).all()
    if not (inside and np.ptp(masses) < 1e-11 * masses[0] and np.isfinite(run.energies).all()):
        outcome = "WRONG STATE"
    if len(energies := run.energies) and problem.drift is None:
        allowed = 0.2 * np.ptp(energies) + 0.02 * masses[0]  # new cells in each step add noise
        if energies[-1] > energies.min() + allowed and outcome == "finished":
            outcome = _POOR if notices else "ENERGY ROSE UNNOTICED"
    return outcome, (
        f"{problem.initial}, {problem.energy}, drift {problem.drift}, tau {problem.tau:.3f}, "
        f"{problem.gradient}, {problem.method}, order {problem.order}, "
        f"{time.perf_counter() - began:.1f} s. {detail}"
    )


def main() -> int:
    counts = seeded.tally(seeded.outcomes(examine, __doc__, "flows", 200), "finished")
    wrong = any(outcome.isupper() for outcome in counts)
    return int(wrong or counts["finished"] + counts[_POOR] < 0.99 * counts.total())


if __name__ == "__main__":
    sys.exit(main())
