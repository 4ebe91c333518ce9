"""Rooms: accuracy against known answers, and the cost of a crowd beside that of one in a box."""

import time
from dataclasses import replace

import numpy as np
import room_answers as known
import shapely

import cvxjko as jko


def accuracy() -> None:
    rate = known.l_shape_rate(1600, 0.005)
    print(f"L-shape, N = 1,600: rate {rate:.4f}, {rate / known.L_RATE - 1:+.2%}", flush=True)
    for wall in (0.1, 0.02):
        coarse, fine = (known.door_factor_by_volumes(wall, 0.24, h, 0.7) for h in (0.005, 0.0025))
        ours = known.door_factor(wall, 0.24, 1600, 0.005, 0.7)
        print(f"wall {wall}: {ours:.4f}; volumes {coarse:.4f}, {fine:.4f}: {ours / fine - 1:+.2%}")
    for tau in 0.04 / 2 ** np.arange(8):
        room, nudged = (known.distance_from_exact_cells(400, tau, nudge) for nudge in (0, 1e-5))
        print(f"square, tau = {tau}: {room:.1e} from exact cells; a nudged start {nudged:.1e}")
    print(f"corridor, N = 400: rms {known.corridor_error(400, 0.05, walking=True):.4f}", flush=True)


def cap() -> None:
    """How far the true densities of the bundled crowd pass its cap, as the step shrinks."""
    for tau in (0.2, 0.1, 0.05, 0.025):
        run = replace(jko.read_problem("two-rooms"), tau=tau, steps=round(60 / tau)).run()
        ratios = np.concatenate([each.densities[~each.leaving] / 5 for each in run.solutions])
        shares = np.quantile(ratios, [0.9, 0.99, 1])
        print(f"two-rooms, tau = {tau}: empty after {run.times[-1]:.1f} s;", end=" ")
        print("density / cap: 90 % {:.2f}, 99 % {:.2f}, most {:.1f}".format(*shares), flush=True)


def cost() -> None:
    """1,000 people walk 200 steps to a target, so that nobody leaves."""
    box = shapely.box(0, 0, 40, 20)
    walls = shapely.box(19.9, 0, 20.1, 20) - shapely.box(0, 8.5, 40, 11.5)
    pillars = [shapely.Point(x, y).buffer(0.5, 4) for x in (8, 14, 26, 32) for y in (5, 11, 15)]
    room = jko.Room(box - walls - shapely.union_all(pillars))
    crowd = jko.sample_density("x < 19", room, 1000, mass=1000)
    seconds = []
    for region in (jko.Domain(box), room):
        energy = jko.MaxDensity(5) + jko.WalkingDistance(region, targets=(39, 10))
        began = time.process_time()
        run = jko.flow(crowd, energy, region, 0.1, 200, "stencil", "newton")
        seconds.append(time.process_time() - began)
    print(f"box {seconds[0]:.0f} s, {room} {seconds[1]:.0f} s: {seconds[1] / seconds[0]:.2f}")
    shares = np.quantile([each.densities / 5 for each in run.solutions[::5]], [0.9, 0.99, 1])
    print("density / cap in that room: 90 % {:.2f}, 99 % {:.2f}, most {:.1f}".format(*shares))


if __name__ == "__main__":
    accuracy()
    cap()
    cost()
