"""A sweep knows cvxjko's objects by all that is public in them, and by nothing else."""

import copy
import inspect
import json
import operator
from dataclasses import dataclass, replace

import cvxpy as cp
import numpy as np
import pytest

import cvxjko as jko
from cvxjko.legacy.sweep_digests import RELEASES
from cvxjko.sweeps.fingerprint import fingerprint

BOX, WIDE = jko.Domain.box(-2, -2, 2, 2), jko.Domain.box(-3, -2, 3, 2)
DOOR = [(2, 0), (2, 1)]
CLOUD, OTHER = (jko.sample_shape("disk", 5, radius=radius) for radius in (1, 0.9))
STEP = jko.Step(CLOUD, jko.Entropy(), BOX, 0.1, "stencil")
WEIGHT, CENTER = {"weight": (1, 2)}, {"center": ((0, 0), (1, 0))}
PERIODIC = {"periodic": (False, True)}
CONVEX = {"f": (lambda x: cp.abs(x[:, 0]), lambda x: cp.abs(x[:, 1])), **WEIGHT}
FIELD = {"value": (np.sin, np.cos), "gradient": (None, np.tan), **WEIGHT}
ERROR = {"message": ("a", "b"), "solution": (None, 1)}
# Two values of every argument of every public constructor. Where it has a default, that is first.
ARGUMENTS = {
    "CellVariables": {
        "points": (CLOUD.points, OTHER.points),
        "domain": (BOX, WIDE),
        "gradient": ("free", "stencil"),
        "vacuum": (False, True),
    },
    "Congestion": {"alpha": (1, 2), **WEIGHT},
    "DistanceInteraction": {"power": (1, 2), **WEIGHT},
    "DistancePotential": {"power": (1, 2), **CENTER, **WEIGHT},
    "Domain": {"vertices": (BOX.vertices, WIDE.vertices), **PERIODIC},
    "Domain.box": {"xmin": (0, -1), "ymin": (0, -1), "xmax": (1, 2), "ymax": (1, 2), **PERIODIC},
    "Domain.cuboid": {
        "lower": ((0, 0, 0), (0, 0, -1)),
        "upper": ((1, 1, 1), (1, 2, 1)),
        **PERIODIC,
    },
    "Domain.interval": {"a": (0, -1), "b": (1, 2), **PERIODIC},
    "Domain.polyhedron": {"vertices": (np.eye(4, 3), 2 * np.eye(4, 3))},
    "Domain.disk": {"radius": (1, 2), "sides": (64, 5), **CENTER},
    "Energy": {"parts": ((), [jko.Entropy()])},
    "Entropy": WEIGHT,
    "ErrorEstimate": {
        **dict.fromkeys(("total", "space", "time"), (0.1, 0.2)),
        **dict.fromkeys(("distance", "advice"), ("a", "b")),
    },
    "FlowError": {"run": (None, 1), **ERROR},
    "GaussianPotential": {"width": (1, 2), **CENTER, **WEIGHT},
    "Grid": {"domain": (BOX, WIDE), "shape": ((2, 3), (3, 2))},
    "GridDensity": {"density": ("1", "2"), "domain": (BOX, WIDE), "shape": (2, 3)},
    "Interaction": {
        "f": (lambda x, y=None: cp.abs(x[:, 0]), lambda x, y=None: cp.abs(x[:, 1])),
        "of": ("differences", "pairs"),
        **WEIGHT,
    },
    "InternalEnergy": WEIGHT,
    "LogInteraction": WEIGHT,
    "MaxDensity": {"bound": (1, 2)},
    "Measure": {"points": (CLOUD.points, OTHER.points), "masses": (None, np.ones(5))},
    "NonconvexInteraction": FIELD,
    "NonconvexPotential": FIELD,
    "Potential": CONVEX,
    "Power": {"m": (2, 3), **WEIGHT},
    "Problem": {
        "initial": (CLOUD, OTHER),
        "energy": (jko.Entropy(), jko.Power(2)),
        "domain": (BOX, WIDE),
        "tau": (0.1, 0.2),
        "steps": (1, 2),
        "gradient": ("auto", "stencil"),
        "method": ("scp", "newton"),
        "tol": (1e-6, 1e-5),
        "vacuum": (None, False),
        "solver": ("CLARABEL", "SCS"),
        "max_rounds": (None, 9),
        "order": (1, 2),
        "drift": (None, ("x", "y")),
        "scheme": (None, 1),
        "resample": (False, True),
        "times": (None, [0, 0.1]),
        "forces": ("explicit", "implicit"),
    },
    "ProofError": ERROR,
    "QuadraticInteraction": WEIGHT,
    "QuadraticPotential": CENTER | WEIGHT,
    "Room": {"polygon": (BOX, WIDE), "exits": ((), [DOOR])},
    "Simulation": {
        "density": ("1", "2"),
        "energy": (jko.Entropy(), jko.Power(2)),
        "domain": (BOX, WIDE),
        "time": (1, 2),
        "error": (0.01, 0.1),
        "times": (None, [0.5]),
        "mass": (None, 1),
        "drift": (None, ("x", "y")),
        "budget": (2_000_000, 9),
        "method": ("auto", "scp"),
        "tol": (1e-6, 1e-5),
    },
    "SmoothPotential": {
        **dict.fromkeys(("value", "gradient", "hessian"), (np.sin, np.cos)),
        "semiconvexity": (0, 1),
        **WEIGHT,
    },
    "SolveError": ERROR,
    "Step": {
        "measure": (CLOUD, OTHER),
        "energy": (jko.Entropy(), jko.Power(2)),
        "domain": (BOX, WIDE),
        "tau": (0.1, 0.2),
        "gradient": ("free", "stencil"),
        "light_points": (None, jko.Measure([(1.5, 1.5)], [1e-6])),
        "pixels": (False, True),
        "smoothing": (0, 0.1),
        "targets": (None, OTHER.points),
        "offsets": (None, OTHER.points),
    },
    "WalkingDistance": {
        "room": (jko.Room(BOX, [DOOR]), jko.Room(WIDE, [DOOR])),
        "targets": (None, [(1, 1)]),
        **WEIGHT,
    },
    "exact.Barenblatt": {"m": (2, 3), "mass": (1, 2), "dimension": (2, 3)},
    "exact.HeatMode": {
        "mode": ((2, 0), (0, 2)),
        **PERIODIC,
        "amplitude": (0.8, 0.5),
        "bounds": ((-1, -1, 1, 1), (0, 0, 1, 1)),
        "mass": (1, 2),
    },
    "exact.OrnsteinUhlenbeck": {
        "mean": ((0, 0), (1, 0)),
        "covariance": (1, 2),
        "weight": (0.5, 0),
        "mass": (1, 2),
        **CENTER,
    },
}


def solved(step):
    return jko.solve(step, "newton")


def cells_of(step):
    return jko.laguerre_cells(step.measure.points, None, step.domain)


def answer_of(step):
    cells = jko.CellVariables(step.measure.points, step.domain)
    return cells.solve(cp.Problem(cp.Maximize(cp.sum(cp.log(cells.root_areas)))))


# How to get each result from a step. Those in lower case have no public class.
RESULTS = {
    "Answer": answer_of,
    "AreaHessian": lambda step: cells_of(step).hessian(),
    "Cells": cells_of,
    "Certificate": lambda step: jko.certify(step, solved(step).phi),
    "DualTriangulation": lambda step: cells_of(step).dual_triangulation(),
    "InputError": lambda step: jko.InputError(str(step.measure.points)),
    "InputNotice": lambda step: jko.InputNotice(str(step.measure.points)),
    "Program": jko.conic_program,
    "Proof": lambda step: jko.prove(solved(step)),
    "Round": lambda step: solved(step).history[-1],
    "Run": lambda step: jko.flow(step.measure, step.energy, BOX, 0.1, 1, "stencil", "newton"),
    "Solution": solved,
    "exact.GaussianStep": lambda step: jko.exact.gaussian_step(step.measure.points[0], 1, 0.1),
    "comparison": jko.compare_methods,
    "convexity report": lambda step: jko.check_convexity(step, 1),
    "derivative report": lambda step: jko.check_derivatives(
        CLOUD.points, cells_of(STEP).phi, BOX, cells_of(step).areas
    ),
    "study": lambda step: jko.convergence_study(
        jko.exact.HeatMode(mass=step.measure.second_moment()), [9], [1], "stencil"
    ),
}
PUBLIC = {
    prefix + name: getattr(space, name)
    for prefix, space in {"": jko, "exact.": jko.exact, "plotting.": jko.plotting}.items()
    for name in space.__all__
}


def built(name, **changes):
    first = {key: values[0] for key, values in ARGUMENTS[name].items()}
    return operator.attrgetter(name)(jko)(**first | changes)


def with_other_privates(value):
    changed = copy.copy(value)
    vars(changed)["_added_later"] = 1
    return changed


def test_these_tests_cover_every_public_class_and_argument():
    classes = {name: thing for name, thing in PUBLIC.items() if isinstance(thing, type)}
    factories = {
        f"{name}.{method}"
        for name, kind in classes.items()
        for method, member in vars(kind).items()
        if isinstance(member, classmethod) and not method.startswith("_")
    }
    assert (classes.keys() | factories) - ARGUMENTS.keys() - RESULTS.keys() == set()
    for name, arguments in ARGUMENTS.items():
        parameters = inspect.signature(operator.attrgetter(name)(jko)).parameters
        assert parameters.keys() - {"merge"} == arguments.keys(), name  # it changes only the points


@pytest.mark.parametrize("name", ARGUMENTS)
def test_every_argument_counts_and_nothing_private_does(name):
    digest = fingerprint(built(name))
    assert fingerprint(with_other_privates(built(name))) == digest
    for key, (_, other) in ARGUMENTS[name].items():
        needs = {"gradient": "stencil"} if key in ("resample", "offsets") else {}
        changed = built(name, **needs, **{key: other})
        assert fingerprint(changed) != fingerprint(built(name, **needs)), key


@pytest.mark.parametrize("name", RESULTS)
def test_a_result_counts_by_its_data_and_not_its_timings(name):
    digest = fingerprint(RESULTS[name](STEP))
    assert fingerprint(with_other_privates(RESULTS[name](STEP))) == digest
    assert fingerprint(RESULTS[name](replace(STEP, measure=OTHER))) != digest


def test_classes_functions_and_methods_are_told_apart():
    things = [*PUBLIC.values(), *(built(name) for name in ARGUMENTS)]
    things += [jko, jko.Domain.box, jko.Domain.disk, jko.Power.value, jko.Congestion.value]
    things += [BOX.contains, BOX.polygon, WIDE.contains, 2 * jko.MaxDensity()]
    assert len(set(map(fingerprint, things))) == len(things)


def test_a_private_attribute_may_change():
    mode = jko.exact.HeatMode()
    digest = fingerprint(mode)
    vars(mode).update({name: None for name in vars(mode) if name.startswith("_")})
    assert fingerprint(mode) == digest


def test_a_function_is_known_by_its_name_alone(monkeypatch):
    functions = [jko.prove, jko.plotting.evacuation, jko.Domain.contains]
    digest = fingerprint([*functions, BOX.contains])
    for function in functions:
        monkeypatch.setattr(function, "__code__", (lambda: None).__code__)
        monkeypatch.setattr(function, "__module__", "cvxjko.elsewhere")
    assert fingerprint([*functions, BOX.contains]) == digest


@pytest.mark.parametrize("release", [None, *RELEASES])
def test_an_argument_that_is_added_counts_only_if_it_is_used(release, monkeypatch):
    digest = fingerprint(jko.Power(2), release)

    def later(self, m, weight=1, shift=0):
        self.m, self.weight, self.shift = float(m), float(weight), float(shift)

    monkeypatch.setattr(jko.Power, "__init__", later)
    assert fingerprint(jko.Power(2), release) == digest
    assert fingerprint(jko.Power(2, shift=1), release) != digest


def test_a_subclass_counts_by_its_own_code_and_attributes():
    def term(power=2, weight=1, hidden=0, slot=0, cap=9):
        class Own(jko.InternalEnergy):
            __slots__ = ("slot",)

            def __init__(self):
                super().__init__(weight)

            def value(self, density):
                return density**power

        own = Own()
        own._hidden, own.slot, own.max_density = hidden, slot, cap
        return own

    @dataclass
    class Plain(jko.Power):
        m: float

    terms = [term(), *(term(**{key: 3}) for key in inspect.signature(term).parameters)]
    terms += [Plain(2), Plain(3), jko.Power(2)]
    assert len(set(map(fingerprint, terms))) == len(terms)
    assert fingerprint(term()) == fingerprint(terms[0])


def test_solving_changes_the_variables_of_cells():
    cells = jko.CellVariables(CLOUD.points, BOX)
    digest = fingerprint(cells)
    cells.solve(cp.Problem(cp.Maximize(cp.sum(cells.root_areas))))
    assert fingerprint(cells) != digest


def test_a_loaded_run_counts_by_its_steps(tmp_path):
    energy = jko.Entropy() + jko.Potential(CONVEX["f"][0])  # which loads as a stand-in
    problem = jko.Problem(CLOUD, energy, BOX, 0.1)
    jko.record(problem, tmp_path)
    digest = fingerprint(jko.load(tmp_path))
    assert fingerprint(jko.load(tmp_path)) == digest
    jko.record(replace(problem, steps=2), tmp_path, resume=True)
    assert fingerprint(jko.load(tmp_path)) != digest


def test_digests_stay_as_stored_sweeps_have_them():
    room = jko.Room(BOX, [DOOR])
    energy = jko.Power(2) + jko.WalkingDistance(room) + jko.NonconvexPotential("x")
    problem = jko.Problem(jko.Measure([(0, 0), (1, 1)]), energy, room, 0.1)
    assert fingerprint([problem, jko.solve, jko.exact, BOX.contains])[:16] == "1a62d8467e965058"


def make_old(folder, **changes):
    """Turn the rows into those of a release whose digests were other ones."""
    for path in list(folder.iterdir()):
        row = json.loads(path.read_text())
        del row["origin"]["digests"]
        row["origin"] |= changes
        path.rename(path.with_stem(f"{path.stem}-old")).write_text(json.dumps(row))


def test_old_rows_of_a_function_that_cannot_be_checked_need_consent(tmp_path, capsys):
    cells = cells_of(STEP)

    def area(row):
        print(row, end="")
        return {"area": cells.areas[row]}

    table = jko.sweep(area, {"row": [0]}, executor="serial", folder=tmp_path)
    make_old(tmp_path, function="0")
    with pytest.raises(jko.InputError, match=r"refers to cvxjko's Cells.*accept_changes=True"):
        jko.sweep(area, {"row": [0]}, executor="serial", folder=tmp_path)
    kept = jko.sweep(area, {"row": [0]}, executor="serial", folder=tmp_path, accept_changes=True)
    assert kept == table and capsys.readouterr().out == "0"


def test_old_rows_that_cannot_be_matched_run_again_with_a_notice(tmp_path, capsys, recwarn):
    def size(source):
        print(len(source), end="")
        return {"size": len(source)}

    def swept():
        grid = {"source": [cells_of(STEP), "abc"]}
        return jko.sweep(size, grid, executor="serial", folder=tmp_path)

    table = swept()
    make_old(tmp_path)
    assert swept() == table == swept()
    assert capsys.readouterr().out == "53" + "5"
    assert ["1 member(s) are run" in str(notice.message) for notice in recwarn] == [True]
    assert len(list(tmp_path.iterdir())) == 3


def test_old_rows_of_another_function_are_refused(tmp_path):
    jko.sweep(lambda x: {"y": x}, {"x": [0]}, executor="serial", folder=tmp_path)
    make_old(tmp_path)
    with pytest.raises(jko.InputError, match="different function"):
        jko.sweep(lambda x: {"y": -x}, {"x": [0]}, executor="serial", folder=tmp_path)
