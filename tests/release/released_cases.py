"""What the fixtures in data/release-0.1 were made from.

Run with release 0.1 on the path, this file makes them again. The bytecode of `member`, and all
that it refers to, is part of the stored sweep: do not edit it.
"""

import argparse
import inspect
import json
import os
import tempfile
from dataclasses import replace
from pathlib import Path

import cvxpy as cp
import numpy as np

import cvxjko as jko
from cvxjko import flow
from cvxjko.cli.main import _parser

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


_REST = {
    "domain": "[domain]\nbox = [-2, -2, 2, 2]",
    "initial": "[initial]\npoints = [[0, 0], [1, 0.5]]",
    "energy": "[energy]\nkind = 'entropy'",
}
# Every key, once left to its default and once given.
_TABLES = {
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
PROBLEM_TEXTS = [
    "\n".join(
        {"top": "tau = 0.01", **_REST, name: f"{header}\n{table}"}.values(),
    )
    for name, tables in _TABLES.items()
    for header in ["tau = 0.01" if name == "top" else f"[{name}]"]
    for table in tables
]
SETTINGS = ("tau", "steps", "gradient", "method", "tol", "vacuum", "solver", "max_rounds")


def read_text(text, folder):
    (folder / "region.wkt").write_text("POLYGON ((0 0, 3 0, 0 2, 0 0))")
    (folder / "points.txt").write_text("0.1 0.2 1\n0.5 0.3 2\n0.7 0.9 4\n")
    (folder / "grey.pgm").write_text("P2\n2 2\n255\n0 50 100 255\n")
    (folder / "problem.toml").write_text(text)
    return jko.read_problem(folder / "problem.toml")


def meaning(problem):
    """(What must be equal, what must be equal up to rounding)."""
    start = problem.initial
    measure = start if isinstance(start, jko.Measure) else start.measure()
    words = [getattr(problem, name) for name in SETTINGS]
    words += [repr(problem.energy), type(start).__name__, len(measure)]
    numbers = [measure.total_mass, *measure.mean, measure.second_moment()]
    return words, [float(x) for x in (*numbers, problem.domain.area, *problem.domain.bounds)]


def parameters(function):
    listed = inspect.signature(function).parameters.values()
    return [
        [p.name, p.kind.name, None if p.default is p.empty else repr(p.default)] for p in listed
    ]


def flags():
    (commands,) = (a for a in _parser()._actions if isinstance(a, argparse._SubParsersAction))
    return {
        f"{name} {(action.option_strings or [action.dest])[-1]}": [
            type(action).__name__,
            action.nargs,
            action.default,
            action.required,
            getattr(action.type, "__name__", None),
            list(action.choices or ()),
        ]
        for name, parser in commands.choices.items()
        for action in parser._actions
    }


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


def _interface():
    records = ("Cells", "Solution", "Round", "Certificate", "Program", "Run", "exact.GaussianStep")
    things = {name: getattr(jko, name) for name in jko.__all__}
    for part in ("exact", "plotting"):
        module = things.pop(part)
        things |= {f"{part}.{name}": getattr(module, name) for name in module.__all__}
    things |= {"Domain.box": jko.Domain.box, "Domain.disk": jko.Domain.disk}
    made_by_us = (*records, "AreaHessian", "DualTriangulation", "InputError", "InputNotice")
    manual = (Path(__file__).parents[2] / "docs" / "api.md").read_text(encoding="utf-8")
    with tempfile.TemporaryDirectory() as folder:
        files = [meaning(read_text(text, Path(folder))) for text in PROBLEM_TEXTS]
    bundled = sorted(path.stem for path in Path(jko.__file__).parent.rglob("*.toml"))
    return {
        "signatures": {n: None if n in made_by_us else parameters(f) for n, f in things.items()},
        "members": {
            f"{name}.{member}": parameters(value) if inspect.ismethod(value) else None
            for name, sample in samples().items()
            for member in dir(sample)
            if f"`{member}`" in manual or f"`{member}(" in manual
            for value in [getattr(sample, member)]
        },
        "flags": flags(),
        "problem_files": files,
        "bundled": {name: meaning(jko.read_problem(name)) for name in bundled},
    }


def _one_entry_a_line(sections):
    def lines(entries):
        if isinstance(entries, list):
            return "[\n" + ",\n".join(map(json.dumps, entries)) + "\n]"
        pairs = (f"{json.dumps(key)}: {json.dumps(value)}" for key, value in entries.items())
        return "{\n" + ",\n".join(pairs) + "\n}"

    return "{" + ",\n".join(f'"{name}": {lines(each)}' for name, each in sections.items()) + "}\n"


def make_fixtures():
    os.chdir(DATA)
    Path("interface.json").write_text(_one_entry_a_line(_interface()))
    later = {}
    for name, problem in RUNS.items():
        jko.record(problem, name)
        Path(name, ".cvxjko-lock").unlink()
        run = replace(problem, steps=4).run()
        later[name] = {
            "values": [solution.value for solution in run.solutions],
            "second_moments": [measure.second_moment() for measure in run.measures],
        }
    later["sweep"] = jko.sweep(member, SWEEP_GRID, executor="serial", folder="sweep")
    Path("results.json").write_text(_one_entry_a_line(later))


if __name__ == "__main__":
    make_fixtures()
