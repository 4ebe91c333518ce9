"""Files that earlier releases wrote open whole, and resume as they began."""

import json
import shutil
import sys
import warnings
from dataclasses import replace

import numpy as np
import pytest
import release_0_1
import release_0_2
import release_0_3
import released_cases as cases

import cvxjko as jko

RESULTS = {
    release: json.loads((release.DATA / "results.json").read_text()) for release in cases.releases()
}
VERSIONS = {"stencil": 1, "grid": 1, "own-terms": 1, "forces": 2, "own-forces": 2, "room": 3}
VERSIONS |= {"uneven": 4, "line": 5, "channel": 5, "space": 5}
WITHOUT_GHOSTS = {"own-terms", "own-forces", "space"}
CORRECTED = {"forces", "own-forces", "room"}  # they have a drift, or the stencil of scheme 2

each_run = pytest.mark.parametrize(
    ("release", "name"),
    [pytest.param(release, name, id=name) for release in RESULTS for name in release.RUNS],
)


def values_and_moments(run):
    values = [solution.value for solution in run.solutions]
    return values, [measure.second_moment() for measure in run.measures]


@each_run
def test_a_run_opens_whole(release, name):
    folder, released = release.FOLDERS[name], RESULTS[release][name]
    run = jko.load(folder)
    values, moments = values_and_moments(run)
    assert values == released["values"][:2]
    assert moments == pytest.approx(released["second_moments"][:3], rel=1e-13)
    for solution, path in zip(run.solutions, sorted(folder.glob("steps/*")), strict=True):
        with np.load(path) as stored:
            record = json.loads(stored["record"].item())
            for key in stored.keys() & {"phi", "gradient", "linearized_areas", "leaving"}:
                np.testing.assert_array_equal(getattr(solution, key), stored[key])
            np.testing.assert_array_equal(solution.step.targets, stored.get("targets"))
            np.testing.assert_array_equal(solution.step.offsets, stored.get("offsets"))
            assert solution.cells.areas == pytest.approx(stored["areas"], rel=1e-12)
            if name != "room":  # whose answers hold further points
                assert len(solution.light_phi) == len(stored.get("light_points", ()))
        assert (len(solution.light_phi) > 0) == (name not in WITHOUT_GHOSTS)
        assert [vars(past) for past in solution.history] == record.pop("history")
        assert solution.step.tau == record.pop("tau", run.problem.tau)
        assert solution.step.gradient == record.pop("rule", run.problem.gradient)
        assert solution.step.smoothing == record.pop("smoothing", solution.step.smoothing)
        assert run.times[record.pop("step")] == record.pop("time")
        for key in record.keys() - {"problem", "edition"}:
            assert getattr(solution, key) == record[key], key


@each_run
def test_a_run_resumes_as_it_began(release, name, tmp_path):
    folder = shutil.copytree(release.FOLDERS[name], tmp_path / name)
    released = RESULTS[release][name]
    # A stored run does not hold the user's own code.
    problem = release.RUNS[name] if name.startswith("own-") else jko.load(folder).problem
    with warnings.catch_warnings(record=True) as notices:
        warnings.simplefilter("always")
        run = jko.record(replace(problem, steps=4), folder, resume=True)
    values, moments = values_and_moments(run)
    assert any("corrected scheme" in str(each.message) for each in notices) == (name in CORRECTED)
    assert values[:2] == released["values"][:2]
    if name in CORRECTED:
        assert moments == pytest.approx(released["second_moments"], rel=0.05)
    else:
        assert values == pytest.approx(released["values"], rel=1e-5)
        assert moments == pytest.approx(released["second_moments"], rel=1e-5)
    assert json.loads((folder / "run.json").read_text())["version"] == VERSIONS[name]


def test_a_simulation_opens_whole():
    run, released = jko.load(release_0_3.DATA / "simulation"), RESULTS[release_0_3]["simulation"]
    assert (run.error, run.distance) == (released["error"], released["distance"])
    assert run.times.tolist() == released["times"]
    assert [solution.value for solution in run.solutions] == released["values"]
    places = np.linspace(0, 1, 7)[:, None]
    assert run.density(places, 0.004) == pytest.approx(released["density"], rel=1e-12)


@pytest.mark.parametrize("resumed", ["as it is", "after a kill", "to a smaller error"])
def test_a_simulation_resumes(resumed, tmp_path):
    folder = shutil.copytree(release_0_3.DATA / "simulation", tmp_path / "run")
    simulation, released = release_0_3.SIMULATION, RESULTS[release_0_3]["simulation"]
    if resumed == "after a kill":
        header = json.loads((folder / "run.json").read_text())
        del header["estimate"]
        (folder / "run.json").write_text(json.dumps(header))
        max(folder.glob("steps/*")).unlink()
    elif resumed == "to a smaller error":
        simulation = replace(simulation, error=released["error"] / 2)
    run, x = jko.record(simulation, folder, resume=True), (np.arange(2000) + 0.5) / 2000
    true = 1 + np.exp(-4 * np.pi**2 * simulation.time) * np.cos(2 * np.pi * x) / 2
    assert max(run.error, np.abs(run.density(x[:, None]) - true).mean()) <= simulation.error
    if resumed == "as it is":
        assert [solution.value for solution in run.solutions] == released["values"]


@pytest.mark.parametrize(("release", "version"), [(release_0_2, 1), (release_0_3, 2)])
def test_a_proof_holds_and_brackets_todays_answer(release, version):
    proof, solution = jko.check_proof(release.PROOF), jko.solve(release.PROVED)
    assert proof.gap < 1e-6 and proof.content["version"] == version
    assert proof.lower <= solution.value and solution.lower_bound <= proof.upper


@pytest.mark.parametrize("release", RESULTS, ids=lambda release: release.__name__)
def test_a_sweep_opens_whole_and_resumes(release, tmp_path):
    other_python = sys.version_info[:2] != (3, 11)
    if other_python and release is release_0_1:
        pytest.skip("its keys for objects hold bytecode of the Python that wrote them")

    def resumed():
        return jko.sweep(
            release.member,
            release.SWEEP_GRID | {"tau": [0.01, 0.02]},
            executor="serial",
            folder=folder,
            accept_changes=other_python,  # another bytecode is another function
        )

    folder = shutil.copytree(release.DATA / "sweep", tmp_path / "sweep")
    table = resumed()
    assert table[::2] == RESULTS[release]["sweep"]  # timings and all, so none ran again
    assert [row["status"] for row in table] == ["done"] * 4
    assert resumed() == table  # from old and new rows together
