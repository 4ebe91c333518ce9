"""What the fixtures of release 0.3 were made from. It has all that the earlier ones have, too.

The bytecode of `member`, and all that it refers to, is part of the stored sweep: do not edit it.
"""

from pathlib import Path

import cvxpy as cp
import numpy as np
import release_0_2 as earlier
from release_0_1 import BOX, CLOUD

import cvxjko as jko
from cvxjko import estimate_error, exact, simulate
from cvxjko.plotting import space_time

DATA = Path(__file__).parents[1] / "data" / "release-0.3"
LINE, CIRCLE = jko.Domain.interval(-1, 2), jko.Domain.interval(0, 1, periodic=True)
CHANNEL = jko.Domain.box(-1, -1, 1, 1, periodic=(True, False))
WEDGE = jko.Domain.polyhedron(6 * np.eye(4, 3, -1) - 2)


def scattered(count, dimension):
    """An additive recurrence, since NumPy does not promise to keep its random streams."""
    turns = np.arange(1, count + 1)[:, None] * np.sqrt([2, 3, 5, 7]) % 1
    return jko.Measure(turns[:, :dimension], (1 + turns[:, 3]) / count)


def _stencil_flow(start, energy, domain, **more):
    return jko.Problem(start, energy, domain, 0.02, 2, "stencil", "newton", 1e-9, **more)


RUNS = {
    "uneven": _stencil_flow(
        CLOUD, jko.Power(2), BOX, order=2, resample=True, times=[0, 0.01, 0.03, 0.04, 0.06]
    ),
    "line": _stencil_flow(scattered(12, 1), jko.Power(0.4) + jko.DistancePotential(1.5), LINE),
    "channel": _stencil_flow(
        scattered(14, 2),
        jko.Entropy() + jko.NonconvexPotential("cos(pi * x) + y"),
        CHANNEL,
        order=2,
        drift=("9", "0"),
    ),
    "space": jko.Problem(scattered(10, 3), jko.MaxDensity(0.5) + jko.Entropy(), WEDGE, 0.02, 2),
}
FOLDERS = {name: DATA / name for name in RUNS}
SIMULATION = jko.Simulation(
    "1 + cos(2 * pi * x) / 2", jko.Entropy(), CIRCLE, 0.01, 0.003, times=[0.004]
)
PROOF = DATA / "proof.json"
PROVED = jko.Step(
    jko.Measure(CLOUD.points[:6]),
    jko.Power(2) + jko.QuadraticPotential((1, 0)),
    BOX,
    0.05,
    gradient="stencil",
    smoothing=0.02,
    targets=1.1 * CLOUD.points[:6],
    offsets=0.1 * CLOUD.points[:6],
)

RECORDS = {
    "earlier": earlier.RECORDS,
    "domains": [LINE, CIRCLE, CHANNEL, WEDGE, jko.Domain.cuboid((0, 0, 0), (1, 2, 3), True)],
    "terms": jko.QuadraticPotential((1, 2, 3)) + jko.Interaction(lambda z: cp.abs(z[:, 0]), 2),
    "step": PROVED,
    "problems": [*RUNS.values(), SIMULATION],
    "models": [
        jko.CellVariables(CLOUD.points, None),
        jko.CellVariables(CLOUD.points, BOX, "stencil", vacuum=True),
    ],
    "exact": [exact.Barenblatt(3, dimension=1), exact.HeatMode(1, bounds=(0, 1))],
    "results": [
        jko.laguerre_cells([[0.0], [1.0]], None, LINE),
        jko.ErrorEstimate(0.3, 0.2, 0.1, "a distance", "some advice"),
    ],
    "functions": [simulate, estimate_error, space_time, jko.Domain.interval, jko.Run.density],
}
SWEEP_GRID = {"domain": [LINE, CIRCLE], "energy": [jko.Power(2)], "tau": [0.01]}


def member(domain, energy, tau):
    assert RECORDS  # so that the sweep knows its function by every kind of record
    return jko.Problem(scattered(9, 1), energy, domain, tau, method="newton")


# Every key that 0.3 added, once left to its default and once given.
TABLES = earlier.TABLES | {
    "top": [*earlier.TABLES["top"], "gradient = 'stencil'\nresample = true"],
    "domain": [
        *earlier.TABLES["domain"],
        "box = [-2, -2, 2, 2]\nperiodic = true",
        "box = [-2, -2, 2, 2]\nperiodic = [false, true]",
    ],
}
SETTINGS = (*earlier.SETTINGS, "resample")
_ON_A_LINE = "formula = '3 + x'\n[domain]\ninterval = [-1, 2]"
# Those that change more than one table.
FILES = [
    f"{top}\n[energy]\nkind = 'entropy'\n[initial]\n{rest}"
    for top, rest in (
        ("tau = 1", f"count = 9\n{_ON_A_LINE}"),
        ("tau = 1\ndrift = ['t']", f"count = 9\nspacing = 'even'\n{_ON_A_LINE}\nperiodic = true"),
        ("tau = 1", "points = [[0, 0, 1], [1, 2, 0]]\n[domain]\ncuboid = [0, 0, 0, 1, 2, 3]"),
        (
            "tau = 1",
            "shape = 'gaussian'\ncount = 9\ncenter = [0.5, 1, 1]\nsigma = 0.1\n[domain]\n"
            "cuboid = [[0, 0, 0], [1, 2, 3]]\nperiodic = [true, false, true]",
        ),
        (
            "tau = 1",
            "shape = 'disk'\ncount = 9\n[domain]\n"
            "polyhedron = [[-2, -2, -2], [9, -2, -2], [-2, 9, -2], [-2, -2, 9]]",
        ),
        ("time = 2", _ON_A_LINE),
        (
            "time = 2\nerror = 0.1\ntimes = [1]\nbudget = 5000\ndrift = ['x']\nmethod = 'scp'\n"
            "tol = 1e-4\ndescription = 'a note'",
            f"mass = 3\n{_ON_A_LINE}",
        ),
        ("time = 2", "shape = 'disk'\ncenter = [1, 0]\n[domain]\nbox = [-2, -2, 2, 2]"),
        ("time = 2", "block = [0, 0, 1, 1.5]\nvalue = 0.5\n[domain]\nbox = [-2, -2, 2, 2]"),
        ("time = 2", "density = [[0, 1, 2], [2, 3, 4]]\nscale = 2\n[room]\nbox = [0, 0, 2, 2]"),
    )
]


def samples():
    """An object of each class that has public members."""
    found = earlier.samples()
    return found | {
        "Simulation": SIMULATION,
        "ErrorEstimate": RECORDS["results"][1],
        "Answer's round": found["Answer"].history[0],
    }


def store_the_rest():
    """The fixtures of kinds that only this release has."""
    run = jko.record(SIMULATION, DATA / "simulation")
    (DATA / "simulation" / ".cvxjko-lock").unlink()
    jko.prove(jko.solve(PROVED)).save(PROOF)
    places = np.linspace(0, 1, 7)[:, None]
    return {
        "simulation": {
            "error": run.error,
            "distance": run.distance,
            "times": run.times.tolist(),
            "values": [solution.value for solution in run.solutions],
            "density": run.density(places, 0.004).tolist(),
        }
    }
