"""How a release is described, and how its fixtures are made.

With a release's own code on the path, `python released_cases.py release_0_2` writes its fixtures.
"""

import argparse
import importlib
import inspect
import json
import sys
import tempfile
from dataclasses import replace
from pathlib import Path

import numpy as np

import cvxjko as jko
from cvxjko.cli.main import _parser

_REST = {
    "domain": "[domain]\nbox = [-2, -2, 2, 2]",
    "initial": "[initial]\npoints = [[0, 0], [1, 0.5]]",
    "energy": "[energy]\nkind = 'entropy'",
}


def releases():
    names = sorted(path.stem for path in Path(__file__).parent.glob("release_*.py"))
    return [importlib.import_module(name) for name in names]


def problem_texts(release):
    """A problem file for each of the release's tables."""
    texts = []
    for name, tables in release.TABLES.items():
        header = "tau = 0.01" if name == "top" else f"[{name}]"
        place = "domain" if name == "room" else name
        for table in tables:
            parts = {"top": "tau = 0.01", **_REST, place: f"{header}\n{table}"}
            if "walking_distance" in table:
                parts["domain"] = "[room]\nbox = [-2, -2, 2, 2]\nexits = [[[2, 0], [2, 1]]]"
            texts.append("\n".join(parts.values()))
    return texts + getattr(release, "FILES", [])


def read_text(text, folder):
    (folder / "region.wkt").write_text("POLYGON ((0 0, 3 0, 0 2, 0 0))")
    (folder / "points.txt").write_text("0.1 0.2 1\n0.5 0.3 2\n0.7 0.9 4\n")
    (folder / "grey.pgm").write_text("P2\n2 2\n255\n0 50 100 255\n")
    (folder / "walk.csv").write_text("id,frame,x,y\n1,0,0,0\n2,0,9,5\n1,1,2,1\n2,1,8,7\n")
    (folder / "list.csv").write_text("x,y,a,b\n-1,-1,1,5\n1,-1,2,6\n-1,1,3,7\n1,1,4,9\n")
    np.savez(folder / "arrays.npz", wall=[[-2, -2], [4, -2], [0, 3]], start=[[0, 1], [1, 0.5]])
    (folder / "problem.toml").write_text(text)
    return jko.read_problem(folder / "problem.toml")


def meaning(problem, release):
    """(What must be equal, what must be equal up to rounding)."""
    if isinstance(problem, getattr(jko, "Simulation", ())):
        return _meaning_of_simulation(problem)
    start = problem.initial
    measure = start if isinstance(start, jko.Measure) else start.measure()
    words = [getattr(problem, name) for name in release.SETTINGS]
    words += [repr(problem.energy), type(start).__name__, len(measure)]
    words += [problem.domain.periodic] if any(getattr(problem.domain, "periodic", ())) else []
    numbers = [measure.total_mass, *measure.mean, measure.second_moment()]
    numbers += [problem.domain.area, *problem.domain.bounds]
    shapes = list(getattr(problem.domain, "exits", ()))
    shapes += [
        goal for term in problem.energy.terms for goal in getattr(term, "targets", None) or ()
    ]
    numbers += [bound for shape in shapes for bound in shape.bounds]
    return json.loads(json.dumps(words)), [float(x) for x in numbers]


def _meaning_of_simulation(simulation):
    """How `simulate` samples its start is its own affair, so that is done here."""
    words = [getattr(simulation, name) for name in ("time", "error", "budget", "method", "tol")]
    words += [simulation.drift, np.asarray(simulation.times).tolist(), repr(simulation.energy)]
    start = jko.sample_density(simulation.density, simulation.domain, 50, mass=simulation.mass)
    numbers = [start.total_mass, *start.mean, *simulation.domain.bounds]
    return json.loads(json.dumps(words)), [float(x) for x in numbers]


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


def _interface(release):
    records = ("Cells", "Solution", "Round", "Certificate", "Program", "Run", "exact.GaussianStep")
    things = {name: getattr(jko, name) for name in jko.__all__}
    for part in ("exact", "plotting"):
        module = things.pop(part)
        things |= {f"{part}.{name}": getattr(module, name) for name in module.__all__}
    makers = ("box", "disk", "interval", "cuboid", "polyhedron")
    things |= {f"Domain.{n}": getattr(jko.Domain, n) for n in makers if hasattr(jko.Domain, n)}
    made_by_us = (*records, "AreaHessian", "DualTriangulation", "InputError", "InputNotice")
    made_by_us += ("Proof", "Answer")
    with tempfile.TemporaryDirectory() as folder:
        files = [meaning(read_text(text, Path(folder)), release) for text in problem_texts(release)]
    bundled = sorted(path.stem for path in Path(jko.__file__).parent.rglob("*.toml"))
    return {
        "signatures": {n: None if n in made_by_us else parameters(f) for n, f in things.items()},
        "members": {
            f"{name}.{member}": parameters(value) if inspect.ismethod(value) else None
            for name, sample in release.samples().items()
            for member in dir(sample)
            if not member.startswith("_")
            for value in [getattr(sample, member)]
        },
        "flags": flags(),
        "problem_files": files,
        "bundled": {name: meaning(jko.read_problem(name), release) for name in bundled},
    }


def _one_entry_a_line(sections):
    def lines(entries):
        if isinstance(entries, list):
            return "[\n" + ",\n".join(map(json.dumps, entries)) + "\n]"
        pairs = (f"{json.dumps(key)}: {json.dumps(value)}" for key, value in entries.items())
        return "{\n" + ",\n".join(pairs) + "\n}"

    return "{" + ",\n".join(f'"{name}": {lines(each)}' for name, each in sections.items()) + "}\n"


def make_fixtures(release):
    release.DATA.mkdir(exist_ok=True)
    (release.DATA / "interface.json").write_text(_one_entry_a_line(_interface(release)))
    later = getattr(release, "store_the_rest", dict)()
    for name, problem in release.RUNS.items():
        jko.record(problem, release.FOLDERS[name])
        (release.FOLDERS[name] / ".cvxjko-lock").unlink()
        run = replace(problem, steps=4).run()
        later[name] = {
            "values": [solution.value for solution in run.solutions],
            "second_moments": [measure.second_moment() for measure in run.measures],
        }
    folder = release.DATA / "sweep"
    later["sweep"] = jko.sweep(release.member, release.SWEEP_GRID, executor="serial", folder=folder)
    (release.DATA / "results.json").write_text(_one_entry_a_line(later))


if __name__ == "__main__":
    make_fixtures(importlib.import_module(sys.argv[1]))
