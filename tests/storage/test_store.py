"""Stored runs: what is written comes back, and what is finished is never lost."""

import errno
import gc
import json
import os
import pickle
import shutil
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

import cvxjko as jko
from cvxjko.flows import scheme as flows
from cvxjko.storage.summary import write_summary

FIXTURE = Path(__file__).parents[1] / "data" / "run-v1"
BOX = jko.Domain.box(-2, -2, 2, 2)
CLOUD = jko.sample_shape("disk", 15, radius=0.6)
SMALL = jko.Problem(CLOUD, jko.Power(2), BOX, 0.02, 3, "stencil", "newton")
PROBLEMS = {
    "light points": SMALL,
    "scp": replace(SMALL, gradient="free", method="scp"),
    "steiner": replace(SMALL, gradient="steiner", energy=jko.Entropy()),
    "grid": replace(
        SMALL,
        initial=jko.GridDensity(np.pad(np.full((2, 3), 0.8), 2), BOX),
        energy=jko.MaxDensity(1) + 2 * jko.QuadraticPotential((2, 0)),
    ),
    "far away": replace(
        SMALL,
        initial=jko.Measure(CLOUD.points + 5e6),
        domain=jko.Domain.disk((5e6, 5e6), 1.5, 7),
    ),
}


def assert_same_bits(run, other):
    assert len(run.solutions) == len(other.solutions) == len(run.states) - 1 > 0
    for one, two in zip(run.solutions, other.solutions, strict=True):
        for name in ("value", "lower_bound", "status", "scale", "energy", "transport_cost"):
            assert getattr(one, name) == getattr(two, name)
        for name in ("phi", "gradient", "densities"):
            np.testing.assert_array_equal(getattr(one, name), getattr(two, name))
        assert [r.value for r in one.history] == [r.value for r in two.history]
    for one, two in zip(run.measures, other.measures, strict=True):
        np.testing.assert_array_equal(one.points, two.points)
        np.testing.assert_array_equal(one.masses, two.masses)


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


@pytest.fixture(scope="module")
def unbroken():
    return SMALL.run()


@pytest.fixture(scope="module")
def original(tmp_path_factory):
    folder = tmp_path_factory.mktemp("original")
    jko.record(SMALL, folder)
    return folder


@pytest.fixture
def folder(original, tmp_path):
    return Path(shutil.copytree(original, tmp_path / "run"))


@pytest.mark.parametrize("name", PROBLEMS)
def test_resumed_and_loaded_run_equals_one_in_memory(name, tmp_path):
    problem = PROBLEMS[name]
    jko.record(replace(problem, steps=1), tmp_path, resume=True)
    jko.record(replace(jko.load(tmp_path).problem, steps=3), tmp_path, resume=True)
    assert jko.load(tmp_path).problem.steps == 3
    assert_same_bits(jko.load(tmp_path), problem.run())


def test_sequences(folder, unbroken, monkeypatch):
    monkeypatch.chdir(folder.parent)
    run = jko.load("run")
    monkeypatch.chdir(folder)
    assert [s.value for s in run.solutions[::-2]] == [s.value for s in unbroken.solutions[::-2]]
    assert_same_bits(pickle.loads(pickle.dumps(run)), unbroken)  # as between processes
    with pytest.raises(IndexError, match="3 are stored"):
        run.solutions[3]


def test_numpy_and_json_alone_read_a_step(folder):
    problem = json.loads((folder / "run.json").read_text())["problem"]
    assert problem["energy"] == [{"kind": "power", "m": 2, "weight": 1}]
    with np.load(folder / "steps" / "000002.npz") as step:
        record, masses = json.loads(step["record"].item()), step["masses"]
        moves = ((step["gradient"] - step.get("targets", step["points"])) ** 2).sum(axis=1)
        assert record["transport_cost"] == pytest.approx(masses @ moves / (2 * problem["tau"]))
        assert record["energy"] == pytest.approx((masses**2 / step["areas"]).sum())
        assert record["time"] == 0.04


def test_a_run_of_format_1_opens_and_goes_on(tmp_path):
    run = jko.load(FIXTURE)
    assert (run.problem.tau, run.problem.gradient, run.times.tolist()) == (
        0.05,
        "stencil",
        [0.0, 0.05, 0.1],
    )
    last = run.solutions[1]
    assert (last.status, len(last.step.light_points)) == ("optimal", 10)
    assert (last.value, last.lower_bound) == (1.1277231356106117, 1.127723133496012)
    assert run.energies.tolist() == [1.2143907726904597, 1.0566452656829677]
    assert run.measures[2].points[0].tolist() == [0.23772432645896027, 0.021011420428696633]
    assert last.cells.areas[0] == pytest.approx(0.1190723402312, rel=1e-10)
    copy = shutil.copytree(FIXTURE, tmp_path / "run")
    longer = jko.record(replace(run.problem, steps=3), copy, resume=True)
    assert longer.energies[:2].tolist() == run.energies.tolist()
    np.testing.assert_array_equal(longer.solutions[2].step.measure.points, run.measures[2].points)
    assert longer.solutions[2].status == "optimal"


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"tau": 0.03}, "tau was 0.02 and is now 0.03"),
        ({"steps": 2}, "steps was 3 and is now 2"),
        ({"method": "scp", "tol": 1e-5}, "method was 'newton'.*tol was"),
        ({"energy": jko.Power(3)}, "m of energy term 1 was 2.0 and is now 3.0"),
        ({"energy": jko.Entropy()}, "kind of energy term 1"),
        ({"energy": jko.Power(2) + jko.Entropy()}, "had 1 term"),
        ({"domain": jko.Domain.box(-2, -2, 2, 3)}, "the domain differs"),
        ({"initial": jko.Measure(np.nextafter(CLOUD.points, 9))}, "the initial data differs"),
    ],
)
def test_a_changed_problem_is_not_resumed(folder, change, message):
    before = contents(folder)
    with pytest.raises(jko.InputError, match=message):
        jko.record(replace(SMALL, **change), folder, resume=True)
    assert contents(folder) == before


def test_a_run_is_not_written_over(folder):
    before = contents(folder)
    with pytest.raises(jko.InputError, match=r"already holds a run.*--resume.*--out"):
        jko.record(SMALL, folder)
    assert contents(folder) == before


@pytest.mark.parametrize("resume", [False, True])
@pytest.mark.parametrize("name", ["run.json", "start.npz", "steps", "summary.json", "density.png"])
def test_other_files_of_our_names_are_left_alone(tmp_path, name, resume):
    (tmp_path / name).write_text("{}")
    with pytest.raises(jko.InputError, match=name):
        jko.record(SMALL, tmp_path, resume=resume)
    assert contents(tmp_path) == {tmp_path / name: b"{}"}


def test_bad_folders_and_problems_leave_nothing(tmp_path):
    (tmp_path / "file").write_text("mine")
    with pytest.raises(jko.InputError, match="cannot write"):
        jko.record(SMALL, tmp_path / "file")
    with pytest.raises(jko.InputError, match="conic"):
        jko.record(replace(SMALL, gradient="steiner", method="conic"), tmp_path / "new")
    with pytest.raises(jko.InputError, match="no such folder"):
        jko.load(tmp_path / "new")
    with pytest.raises(jko.InputError, match=r"no run\.json"):
        jko.load(tmp_path)


def edit(old, new):
    return lambda path: path.write_bytes(path.read_bytes().replace(old, new))


def truncate(path):
    path.write_bytes(path.read_bytes()[:200])


def flip_a_mass(path):
    edit(np.float64(1 / 15).tobytes(), np.float64(1 / 16).tobytes())(path)


@pytest.mark.parametrize(
    ("name", "damage", "message"),
    [
        ("run.json", edit(b'"version": 2', b'"version": 7'), "version 7.*upgrade"),
        ("run.json", truncate, " is damaged"),
        ("run.json", edit(b'"tau"', b'"tan"'), " is damaged .it lacks 'tau'"),
        ("start.npz", flip_a_mass, " is damaged"),
        ("steps/000002.npz", truncate, " is damaged"),
        ("steps/000002.npz", flip_a_mass, " is damaged"),
        ("steps/000002.npz", Path.unlink, " is missing"),
        ("steps/000002.npz", lambda p: shutil.copy(p.with_stem("000001"), p), "holds step 1"),
    ],
)
def test_damage_is_named(folder, name, damage, message):
    damage(folder / name)
    with pytest.raises(jko.InputError, match=f"{Path(name).name}.*{message}"):
        list(jko.load(folder).solutions)
    with pytest.raises(jko.InputError, match=f"{Path(name).name}.*{message}"):
        jko.record(SMALL, folder, resume=True)


def test_an_edited_header_does_not_relabel_the_steps(folder):
    edit(b'"tau": 0.02', b'"tau": 0.03')(folder / "run.json")
    with pytest.raises(jko.InputError, match="another problem"):
        jko.load(folder).solutions[0]


def test_a_run_opens_where_its_solver_is_missing(tmp_path):
    jko.record(replace(SMALL, steps=0), tmp_path)
    edit(b"CLARABEL", b"ELSEWHERE")(tmp_path / "run.json")
    assert jko.load(tmp_path).problem.solver == "ELSEWHERE"


@pytest.mark.parametrize(("files", "done"), [(0, None), (1, None), (2, 0), (4, 2)])
def test_a_full_disk_at_any_file_loses_nothing(tmp_path, monkeypatch, unbroken, files, done):
    def fsync(_):
        names = [path.name for path in contents(tmp_path)]
        if any("partial" in name for name in names) and len(names) == files + 2:
            raise OSError(errno.ENOSPC, "No space left on device")

    with monkeypatch.context() as patch:
        patch.setattr(os, "fsync", fsync)
        with pytest.raises(OSError, match="No space left"):
            jko.record(SMALL, tmp_path)
    assert len(contents(tmp_path)) == files + 1  # with the lock, and nothing half written
    if done is not None:
        assert len(jko.load(tmp_path).solutions) == done
    assert_same_bits(jko.record(SMALL, tmp_path, resume=True), unbroken)


def test_a_failed_step_carries_the_stored_run(tmp_path, monkeypatch, unbroken):
    def solve(*arguments, real=flows.solve_step):
        if len(jko.load(tmp_path).solutions) == 2:
            raise jko.SolveError("stuck")
        return real(*arguments)

    with monkeypatch.context() as patch:
        patch.setattr(flows, "solve_step", solve)
        with pytest.raises(jko.FlowError, match="step 3 of 3") as caught:
            jko.record(SMALL, tmp_path)
    np.testing.assert_array_equal(caught.value.run.energies, unbroken.energies[:2])
    assert_same_bits(jko.record(SMALL, tmp_path, resume=True), unbroken)


def test_no_more_than_a_few_solutions_are_held(tmp_path, monkeypatch):
    problem, held = replace(SMALL, steps=6, tau=0.0123), []

    def fsync(_):
        gc.collect()
        alive = [item for item in gc.get_objects() if type(item) is jko.Solution]
        held.append(sum(item.step.tau == problem.tau for item in alive))

    monkeypatch.setattr(os, "fsync", fsync)
    gc.freeze()  # what other tests left need not be searched
    try:
        write_summary(jko.record(problem, tmp_path), tmp_path / "summary.json")
    finally:
        gc.unfreeze()
    assert 1 <= max(held) <= 2


class Scaled(jko.Power):
    def __init__(self, factor):
        super().__init__(2)
        self.factor = factor

    def value(self, r):
        return self.factor * r**2

    def second_derivative(self, r):
        return self.factor * 2 + 0 * r

    pressure = value


def bowl(factor):
    return jko.Power(2) + jko.SmoothPotential(
        lambda x: factor * (x**2).sum(axis=1),
        lambda x: 2 * factor * x,
        lambda x: np.tile(2 * factor * np.eye(2), (len(x), 1, 1)),
    )


def attraction(factor):
    import cvxpy as cp

    return jko.Power(2) + jko.Interaction(lambda z: factor * cp.sum(cp.square(z), axis=1))


@pytest.mark.parametrize(
    ("energy", "method"), [(Scaled, "newton"), (bowl, "newton"), (attraction, "scp")]
)
def test_energies_in_python(tmp_path, energy, method):
    problem = replace(SMALL, energy=energy(1.0), steps=1, method=method)
    jko.record(problem, tmp_path)
    with pytest.raises(jko.InputError, match="gives other values"):
        jko.record(replace(problem, energy=energy(1.00001), steps=2), tmp_path, resume=True)
    again = replace(problem, energy=energy(1.0), steps=2)
    jko.record(again, tmp_path, resume=True)
    run = jko.load(tmp_path)
    assert_same_bits(run, again.run())
    assert "code not stored" in repr(run)
    with pytest.raises(jko.InputError, match="was Python code"):
        jko.solve(run.solutions[0].step)
    with pytest.raises(jko.InputError, match="was Python code"):
        jko.record(run.problem, tmp_path, resume=True)
