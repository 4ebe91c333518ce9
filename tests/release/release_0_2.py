"""What the fixtures of release 0.2 were made from. It has all that release 0.1 has, too.

The bytecode of `member`, and all that it refers to, is part of the stored sweep: do not edit it.
"""

import json
from dataclasses import replace
from pathlib import Path

import cvxpy as cp
import numpy as np
import release_0_1 as earlier
import shapely
from release_0_1 import BOX, CLOUD
from scipy.stats import norm

import cvxjko as jko
from cvxjko import cells_with_areas, exact, formulate, prove, read_room, solve
from cvxjko.plotting.histories import evacuation

DATA = Path(__file__).parents[1] / "data" / "release-0.2"
PROOF = DATA.parent / "proof-v1.json"  # of PROVED, by `prove(solve(PROVED)).save(PROOF)`
ROOM = jko.Room(shapely.box(-2, -2, 3, 2) - shapely.box(1, 1, 1.3, 1.7), [[(3, 0), (3, 1)]])


class Ramp(jko.NonconvexPotential):
    def __init__(self, slope):
        super().__init__(f"{slope} * x")
        self._slope = slope


class Linear(jko.InternalEnergy):
    """It never calls its base's constructor."""

    def __init__(self):
        pass


def swirl(points, time):
    return points[:, ::-1] * (-1, 1 + time)


def _light_points_of(proof):
    problem = json.loads(proof.read_text())["problem"]
    return (
        jko.Measure(problem["points"][5:], problem["masses"][5:]) if problem["points"][5:] else None
    )


WAVES = jko.NonconvexPotential(lambda x: np.cos(3 * x[:, 0]), weight=-0.2)
# The first step of a stencil flow, as that release built it.
PROVED = jko.Step(
    jko.sample_shape("disk", 5, radius=0.4),
    jko.Entropy() + jko.DistancePotential((1, 0)) + jko.MaxDensity(3),
    jko.Domain.box(-1, -1, 1, 1),
    0.05,
    gradient="stencil",
    light_points=_light_points_of(PROOF),
    smoothing=0.05,
)
FOLDERS = {
    "forces": DATA.parent / "run-v2",
    "room": DATA.parent / "run-v3",
    "own-forces": DATA / "own-forces",
}
RUNS = {
    "forces": jko.read_problem(FOLDERS["forces"] / "problem.toml"),
    "room": jko.read_problem(FOLDERS["room"] / "problem.toml"),
    "own-forces": jko.Problem(
        CLOUD, jko.Entropy() + WAVES, BOX, 0.02, 2, method="newton", drift=swirl
    ),
}
RECORDS = {
    "earlier": earlier.RECORDS,
    "rooms": [ROOM, jko.Room([(0, 0), (0.1, 0.1), (0.7, 0.7), (0, 0.9)])],
    "formulas": jko.NonconvexPotential("x^2 - y") - jko.NonconvexInteraction("r^3", weight=2),
    "forces": WAVES + jko.NonconvexInteraction(swirl, swirl) + jko.LogInteraction(0.3),
    "walking": jko.WalkingDistance(ROOM) + jko.WalkingDistance(BOX, [(1, 1)], 2),
    "subclasses": [Ramp(2), Linear(), earlier.Beacon((1, 0))],
    "scaled": 2 * jko.MaxDensity(3),
    "corrected starts": [
        jko.GridDensity("4 + x * y", BOX, 3),
        jko.sample_density("(y < -1) + (y > 1)", BOX, 5),
    ],
    "step": jko.Step(CLOUD, jko.Entropy(), BOX, 1, "stencil", smoothing=0.1, targets=CLOUD.points),
    "problems": [*RUNS.values(), replace(earlier.RUNS["stencil"], scheme=1)],
    "exact": [
        exact.OrnsteinUhlenbeck((0.1, 0.2), [[2, 1], [1, 3]], (0.7, 3), weight=0),
        exact.HeatMode((2, 1), bounds=(0.1, 0.2, 0.7, 3)),
        exact.Barenblatt(3, 2),
    ],
    "results": [jko.check_proof(PROOF), exact.gaussian_step((0, 0), 1, 0.1)],
    "functions": [solve, prove, formulate, cells_with_areas, read_room, evacuation],
    "methods": [jko.Domain.box, ROOM.contains, exact.HeatMode().density, jko.Problem.step],
    "names": [jko, exact, jko.plotting, jko.Power, jko.Solution, jko.InputError, norm],
}
SWEEP_GRID = {
    "domain": [BOX, ROOM],
    "energy": [jko.Entropy() + jko.NonconvexPotential("x * y")],
    "tau": [0.01],
}


def member(domain, energy, tau):
    assert RECORDS  # so that the sweep knows its function by every kind of record
    return jko.Problem(CLOUD, energy, domain, tau, method="newton")


# Every key that 0.2 added, once left to its default and once given.
_ADDED = {
    "top": ["order = 2\ndrift = ['-y', 'x * t']\nscheme = 2", "scheme = 1\ngradient = 'stencil'"],
    "domain": ["file = 'arrays.npz'\narray = 'wall'"],
    "room": [
        "box = [-2, -2, 2, 2]",
        "disk = {center = [1, 0], radius = 3, sides = 5}",
        "vertices = [[-2, -2], [4, -2], [2, 0], [4, 3], [-2, 3]]",
        "wkt = 'POLYGON ((-1 -1, 3 -1, -1 2, -1 -1))'",
        "file = 'region.wkt'",
        "file = 'arrays.npz'\narray = 'wall'",
        "box = [-2, -2, 2, 2]\nholes = [[[1, 1], [1.5, 1], [1, 1.5]]]\nexits = [[[2, 0], [2, 1]]]",
    ],
    "initial": [
        "file = 'walk.csv'\nframe = 1\nunit = 0.1\nmass_each = 2",
        "file = 'arrays.npz'\narray = 'start'",
        "file = 'list.csv'\ncolumns = {x = 'y', y = 'x', mass = 'b'}",
        "points = [[0, 0], [1, 0]]\nmass_each = 3",
        "shape = 'gaussian'\ncount = 9\nspacing = 'even'",
        "shape = 'barenblatt'\ncount = 9\nm = 2\ntime = 0.1\nspacing = 'even'",
        "density = 'arrays.npz'\narray = 'start'",
        "density = 'list.csv'\ncolumn = 'b'",
        "density = [[0, 1], [2, 3]]\ncount = 9\nspacing = 'even'",
        "formula = '3 + x'\ngrid = [2, 3]",
        "formula = '3 + x'\ncount = 9",
        "formula = '3 + x'\ncount = 9\nspacing = 'even'\nmass = 2",
    ],
    "energy": [
        "kind = 'nonconvex_potential'\nvalue = 'x * y'",
        "kind = 'nonconvex_potential'\nvalue = 'x * y'\nweight = -3",
        "kind = 'nonconvex_interaction'\nvalue = 'r^3'",
        "kind = 'nonconvex_interaction'\nvalue = 'r^3'\nweight = -3",
        "kind = 'log_interaction'",
        "kind = 'log_interaction'\nweight = -3",
        "kind = 'walking_distance'",
        "kind = 'walking_distance'\ntargets = [[1, 1]]\nweight = 3",
    ],
}
TABLES = {name: earlier.TABLES.get(name, []) + added for name, added in _ADDED.items()}
SETTINGS = (*earlier.SETTINGS, "order", "drift", "scheme")


def samples():
    """An object of each class that has public members."""
    cells = jko.CellVariables(CLOUD.points[:3], BOX)
    answer = cells.solve(cp.Problem(cp.Maximize(cp.sum(cells.root_areas))))
    study = jko.convergence_study(exact.HeatMode(), [9], [1])
    return earlier.samples() | {
        "Room": ROOM,
        "WalkingDistance": jko.WalkingDistance(ROOM),
        "CellVariables": cells,
        "Answer": answer,
        "ConvergenceStudy": study,
        "Proof": jko.check_proof(PROOF),
    }
