"""Evacuate seeded random floor plans. Does each empty, with nobody ever in a wall?"""

import sys

import numpy as np
import shapely
from floor_plans import random_room
from seeded import outcomes, tally

import cvxjko as jko

CAP = 5
MOST_TIME = 200  # seconds, at a walking speed of 1 m/s


def random_evacuation(seed: int) -> jko.Problem:
    """From 30 to 300 people, each one particle, at 0.5 to 4 a square metre on part of the floor."""
    room, rng = random_room(seed), np.random.default_rng([seed, 1])
    count, density = int(rng.integers(30, 301)), rng.uniform(0.5, 4)
    center, radius = shapely.point_on_surface(room.polygon()), 1.0
    center = shapely.Point(rng.choice(room.vertices)) if rng.random() < 0.7 else center
    while (part := center.buffer(radius) & room.polygon()).area < min(
        count / density, room.area / 2
    ):
        radius *= 1.05
    count = min(count, int(4 * part.area))
    energy = jko.MaxDensity(CAP) + jko.WalkingDistance(room)
    tau = float(rng.choice([0.15, 0.25, 0.5]))
    crowd = jko.sample_density(part, room, count, mass=count)
    return jko.Problem(crowd, energy, room, tau, round(MOST_TIME / tau), method="newton")


def trespass(run: jko.Run) -> str | None:
    """By shapely alone: every move lies in the room, and whoever leaves does so at an exit."""
    room = run.problem.domain
    floor, exits = room.polygon().buffer(1e-9), shapely.union_all(room.exits)
    shapely.prepare(floor)
    for number, solution in enumerate(run.solutions, 1):
        before, after = run.states[number - 1].points, solution.pushforward().points
        if not shapely.covers(floor, shapely.linestrings(np.stack([before, after], axis=1))).all():
            return f"step {number} crosses a wall"
        if (shapely.distance(exits, shapely.points(after[solution.leaving])) > 1e-6).any():
            return f"step {number} loses somebody who is not at an exit"
        if not np.array_equal(after[~solution.leaving], run.states[number].points):
            return f"step {number} does not lead to the next state"
    return None


def examine(seed: int) -> tuple[tuple[str, str], np.ndarray]:
    """The outcome, and the true densities over the cap in every fifth step."""
    problem = random_evacuation(seed)
    line = f"{len(problem.initial)} people, tau = {problem.tau}, {problem.domain}"
    try:
        run = problem.run()
    except jko.FlowError as error:
        return ("stopped", f"{line}: {error}"), np.empty(0)
    ratios = np.concatenate([each.densities[~each.leaving] / CAP for each in run.solutions[::5]])
    if fault := trespass(run):
        return ("WRONG", f"{line}: {fault}"), ratios
    if not run.is_empty:
        return ("not empty", f"{line}: {len(run.states[-1])} are left"), ratios
    return ("empty", line), ratios


def main() -> int:
    ratios = []

    def verdicts():
        for seed, (verdict, found) in outcomes(examine, __doc__, "plans", 100):
            ratios.append(found)
            yield seed, verdict

    counts = tally(verdicts(), "empty")
    every = np.concatenate(ratios)
    shares = np.quantile(every, [0.5, 0.9, 0.99, 0.999, 1])
    print(
        "density / cap: median {:.2f}, 90 % {:.2f}, 99 % {:.2f}, 99.9 % {:.2f}, most {:.1f}".format(
            *shares
        )
    )
    return int(counts["WRONG"] > 0 or counts["empty"] < 0.99 * counts.total())


if __name__ == "__main__":
    sys.exit(main())
