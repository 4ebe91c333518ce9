"""Seeded random calls of `simulate` in every kind of space.

python benchmarks/stress_simulations.py [--calls 100] [--first 0] [--workers 2]

Each has a small budget, so many end there. Exits with 1 unless each ends in a sound run or in a
clear error.
"""

import itertools
import sys
import time
import traceback
import warnings

import numpy as np
import seeded
import shapely

import cvxjko as jko

SPACES = ("interval", "circle", "polygon", "torus", "polyhedron", "periodic cuboid", "room")
BUDGET = 30_000


def _region(rng: np.random.Generator, space: str) -> jko.Domain | jko.Room:
    """All lie about the box from −1 to 1."""
    if space == "room":
        floor = shapely.box(-1, -1, 1, 1)
        floor -= [shapely.Polygon(), shapely.box(0, 0.3, 1, 1), shapely.box(0.4, -0.1, 0.6, 0.1)][
            rng.integers(3)
        ]
        return jko.Room(floor, exits=[[(1, -0.7), (1, -0.2)]] * (rng.random() < 0.7))
    if space == "polygon" and rng.random() < 0.5:
        return jko.Domain.disk(radius=1.3, sides=int(rng.integers(3, 12)))
    if space == "polyhedron" and rng.random() < 0.5:
        return jko.Domain(np.r_[2 * np.eye(3), -2 * np.eye(3)])
    d = 1 + SPACES.index(space) // 2
    corners = np.array(list(itertools.product((-1.0, 1.0), repeat=d)))
    wraps = np.r_[True, rng.random(d - 1) < 0.7] & bool(SPACES.index(space) % 2)
    return jko.Domain(corners[[0, 1, 3, 2]] if d == 2 else corners, wraps)


def _density(rng: np.random.Generator, axes: str) -> str:
    shifts, width = rng.uniform(-0.5, 0.5, 3), rng.uniform(0.25, 0.6)
    square = " + ".join(f"({a} - {c:.3f})^2" for a, c in zip(axes, shifts, strict=False))
    square = f"({square}) / {width**2:.4f}"
    seed = 10 ** rng.uniform(-6, -0.1)
    forms = f"{square} < 1", f"max(1 - {square}, 0)", f"exp(-2 * {square})", "abs(x) > 0.6"
    return "0.7 * ({})".format(rng.choice([*forms, f"(1 + {seed:.2g} * cos(pi * x - 1)) / 2"]))


def _force(rng: np.random.Generator, region: jko.Domain | jko.Room, axes: str) -> jko.Energy:
    w, center = 10 ** rng.uniform(-0.7, 0.5), rng.uniform(-0.5, 0.5, len(axes))
    if isinstance(region, jko.Room) and region.exits and rng.random() < 0.7:
        return jko.WalkingDistance(region, weight=w)
    anywhere = [
        jko.NonconvexPotential(f"cos(pi * x) + sin(pi * {axes[-1]}) / 2", weight=w / 2),
        jko.NonconvexPotential("abs(sin(pi * x / 2))", weight=w),
        jko.NonconvexInteraction("-exp(-12 * r^2)", weight=rng.choice([-1, 1]) * w),
        jko.NonconvexInteraction("max(0.6 - r, 0)^2", weight=rng.choice([-1, 1]) * w),
    ]
    if isinstance(region, jko.Domain) and any(region.periodic):
        return anywhere[rng.integers(len(anywhere))]
    walled = [
        jko.QuadraticPotential(center, w),
        jko.DistancePotential(center, rng.choice([1, 1.5, 3]), w),
        jko.GaussianPotential(center, 0.4, w / 3),
        jko.QuadraticInteraction(w),
        jko.DistanceInteraction(rng.choice([2.5, 3]), w),
        jko.NonconvexPotential("(2 * x^2 - 1)^2 / 4", weight=w),
        jko.LogInteraction(rng.choice([-1, 1]) * w / 3),
    ]
    return (anywhere + walled)[rng.integers(len(anywhere + walled))]


def random_simulation(seed: int) -> jko.Simulation:
    rng = np.random.default_rng(seed)
    region = _region(rng, SPACES[seed % len(SPACES)])
    axes = "xyz"[: region.dimension]
    internal = [
        *(jko.Energy(), jko.Entropy(10 ** rng.uniform(-1.5, 0)), jko.Entropy(0.1)),
        jko.Power(rng.uniform(1.2, 4), 10 ** rng.uniform(-1, 0)),
        jko.Power(rng.uniform(0.7, 1), 0.2),
        *(jko.MaxDensity(1), jko.MaxDensity(1) + jko.Entropy(0.05), jko.Congestion(1, 0.05)),
    ][rng.integers(8)]
    forces = [_force(rng, region, axes) for _ in range(rng.choice(3, p=[0.15, 0.65, 0.2]))]
    drift = ["sin(pi * x) / 2 + cos(t)", "sin(pi * x)", "0"][: len(axes)]
    end = 10 ** rng.uniform(-2, 0.5) if rng.random() < 0.75 else 10 ** rng.uniform(1, 4)
    return jko.Simulation(
        _density(rng, axes),
        jko.Energy([internal, *forces]),
        region,
        end,
        rng.choice([0.1, 0.03, 0.01]),
        times=end * rng.random(3) if rng.random() < 0.3 else None,
        drift=drift if rng.random() < 0.2 else None,
        budget=BUDGET,
    )


def _fault(simulation: jko.Simulation, run: jko.Run) -> str | None:
    masses = np.array([state.total_mass for state in run.states]) + run.evacuated
    if not (run.error <= simulation.error and np.isfinite(run.energies).all()):
        return "its error or its energy"
    if np.ptp(masses) > 1e-9 * masses[0] or not (run.is_empty or run.times[-1] == simulation.time):
        return "its mass or its end"
    places = np.random.default_rng(0).uniform(-1, 1, (50, simulation.domain.dimension))
    return None if np.isfinite(run.density(places)).all() else "its density"


def examine(seed: int) -> tuple[str, str]:
    began, simulation = time.perf_counter(), random_simulation(seed)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", jko.InputNotice)
        try:
            detail = _fault(simulation, simulation.run())
            outcome = "WRONG" if detail else "a run"
        except (jko.FlowError, jko.InputError) as error:
            causes = "budget", "blow-up", "seed", "failed"
            cause = next((each for each in causes if each in str(error)), "input")
            outcome, detail = f"a clear error: {cause}", str(error)
        except Exception:
            outcome, detail = "CRASH", traceback.format_exc()
    what = simulation.domain, simulation.density, simulation.energy, simulation.drift
    return (
        outcome,
        f"{what}, to {simulation.time:.3g}, {time.perf_counter() - began:.0f} s. {detail}",
    )


def main() -> int:
    counts = seeded.tally(seeded.outcomes(examine, __doc__, "calls", 100), "a run")
    return int(any(outcome.isupper() for outcome in counts))


if __name__ == "__main__":
    sys.exit(main())
