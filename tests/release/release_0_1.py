"""What the fixtures of release 0.1 were made from.

The bytecode of `member`, and all that it refers to, is part of the stored sweep: do not edit it.
"""

from dataclasses import replace
from pathlib import Path

import cvxpy as cp
import numpy as np

import cvxjko as jko
from cvxjko import flow

DATA = Path(__file__).parents[1] / "data" / "release-0.1"
BOX = jko.Domain.box(-2, -2, 2, 2)
CLOUD = jko.sample_shape("disk", 15, radius=0.6)
BLOCK = jko.GridDensity(np.pad(np.full((2, 3), 0.8), 2), BOX)


class Cubic(jko.InternalEnergy):
    def value(self, r):
        return r**3 / 2

    def derivative(self, r):
        return 1.5 * r**2

    def second_derivative(self, r):
        return 3 * r


class Beacon(jko.DistancePotential):
    pass


BOWL = jko.SmoothPotential(
    lambda x: (x**2).sum(axis=1), lambda x: 2 * x, lambda x: np.tile(2 * np.eye(2), (len(x), 1, 1))
)
VALLEY = jko.Potential(lambda x: cp.abs(x[:, 1]), weight=0.5)
RUNS = {
    "stencil": jko.Problem(CLOUD, jko.Power(2), BOX, 0.02, 2, "stencil", "newton", 1e-9),
    "grid": jko.Problem(
        BLOCK, jko.MaxDensity(1) + jko.QuadraticPotential((2, 0)), BOX, 0.1, 2, method="newton"
    ),
    "own-terms": jko.Problem(CLOUD, Cubic() + BOWL + VALLEY + Beacon((1, 0)), BOX, 0.02, 2),
}
FOLDERS = {name: DATA / name for name in RUNS}
FIRST_SCHEME = {"scheme": 1} if hasattr(jko.Problem, "scheme") else {}
RECORDS = {
    "domain": jko.Domain.disk((1, 2), 3, 7),
    "measure": CLOUD,
    "grid": BLOCK.grid,
    "density": BLOCK,
    "internal": jko.Entropy() + jko.Power(2) + jko.Congestion(2) + jko.MaxDensity(3) + Cubic(),
    "smooth": jko.QuadraticPotential() + jko.GaussianPotential() + jko.QuadraticInteraction(),
    "own": BOWL + VALLEY + jko.Interaction(lambda z: cp.norm(z, 1, axis=1)),
    "distance": jko.DistancePotential((1, 0), 1.5) + 2 * jko.DistanceInteraction(),
    "step": replace(RUNS["stencil"], **FIRST_SCHEME).step(),
    "problem": RUNS["grid"],
    "exact": [jko.exact.Barenblatt(), jko.exact.HeatMode(), jko.exact.OrnsteinUhlenbeck()],
}
SWEEP_GRID = {"energy": [jko.Power(2), jko.Entropy() + jko.GaussianPotential()], "tau": [0.01]}


def member(energy, tau):
    assert RECORDS  # so that the sweep knows its function by every kind of record
    return flow(CLOUD, energy, BOX, tau, 1, method="newton")


# Every key, once left to its default and once given.
TABLES = {
    "top": [
        "",
        "steps = 3\ngradient = 'stencil'\nmethod = 'newton'\ntol = 1e-5\nvacuum = false\n"
        "solver = 'scs'\nmax_rounds = 9\ndescription = 'a note'",
    ],
    "domain": [
        "disk = {}",
        "disk = {center = [1, 0], radius = 3, sides = 5}",
        "vertices = [[-2, -2], [4, -2], [0, 3]]",
        "wkt = 'POLYGON ((0 0, 2 0, 0 1, 0 0))'",
        "file = 'region.wkt'",
    ],
    "initial": [
        "file = 'points.txt'\ncolumns = ['y', 'x', 'mass']\nmass = 2",
        "points = [[0, 0], [1, 0]]\nmasses = [1, 2]\nmass = 6",
        *(f"shape = '{shape}'\ncount = 9" for shape in ("disk", "annulus", "gaussian", "box")),
        "shape = 'disk'\ncount = 9\nmass = 2\ncenter = [1, 0]\nradius = 0.5",
        "shape = 'annulus'\ncount = 9\ncenter = [1, 0]\ninner = 0.2\nouter = 0.4",
        "shape = 'gaussian'\ncount = 9\ncenter = [1, 0]\nsigma = 0.1",
        "shape = 'box'\ncount = 9\nbounds = [0, 0, 1, 2]",
        "shape = 'barenblatt'\ncount = 9\nm = 2\ntime = 0.1",
        "density = [[0, 1], [2, 3]]\nscale = 2",
        "density = [[0, 1], [2, 3]]\nmass = 2\ncount = 9",
        "density = 'grey.pgm'\ninvert = true",
        "block = [0, 0, 1, 1.5]\nvalue = 0.5\ngrid = [4, 8]",
    ],
    "energy": [
        "kind = 'entropy'\nweight = 2",
        "kind = 'power'\nm = 2",
        "kind = 'power'\nm = 3\nweight = 2",
        *(f"kind = '{kind}'" for kind in ("congestion", "max-density", "quadratic_potential")),
        *(f"kind = '{kind}'" for kind in ("gaussian_potential", "distance_potential")),
        *(f"kind = '{kind}'" for kind in ("quadratic_interaction", "distance_interaction")),
        "kind = 'congestion'\nalpha = 2\nweight = 3",
        "kind = 'max_density'\nbound = 2",
        "kind = 'quadratic_potential'\ncenter = [1, 2]\nweight = 3",
        "kind = 'gaussian_potential'\ncenter = [1, 2]\nwidth = 2\nweight = 3",
        "kind = 'distance_potential'\ncenter = [1, 2]\npower = 2\nweight = 3",
        "kind = 'quadratic_interaction'\nweight = 3",
        "kind = 'distance_interaction'\npower = 2\nweight = 3",
    ],
}
SETTINGS = ("tau", "steps", "gradient", "method", "tol", "vacuum", "solver", "max_rounds")


def samples():
    """An object of each class that has public members."""
    step = jko.Step(CLOUD, jko.Entropy(), BOX, 0.01)
    solution = jko.solve(step, "newton")
    report = jko.check_convexity(step, 1)
    derivatives = jko.check_derivatives(CLOUD.points, solution.phi, BOX, solution.cells.areas)
    found = [BOX, CLOUD, BLOCK, BLOCK.grid, step, solution, solution.history[0], solution.cells]
    found += [solution.cells.hessian(), solution.cells.dual_triangulation(), *RECORDS["exact"]]
    found += [jko.certify(step, solution.phi), RUNS["grid"], RUNS["stencil"].run(), BOWL + VALLEY]
    found += [report, report["inclusion"], report["inclusion"].witness, jko.compare_methods(step)]
    found += [derivatives, derivatives.areas, jko.exact.gaussian_step((0, 0), 1, 0.1)]
    named = {type(each).__name__: each for each in found}
    return named | {"Program": jko.conic_program(step), "InternalEnergy": jko.InternalEnergy()}
