"""Folders that release 0.1 wrote open whole, and resume as they began."""

import json
import shutil
import sys
from dataclasses import replace

import numpy as np
import pytest
import released_cases as cases

import cvxjko as jko

RESULTS = json.loads((cases.DATA / "results.json").read_text())


@pytest.mark.parametrize("name", cases.RUNS)
def test_a_run_opens_whole(name):
    run = jko.load(cases.DATA / name)
    assert [solution.value for solution in run.solutions] == RESULTS[name]["values"][:2]
    moments = [measure.second_moment() for measure in run.measures]
    assert moments == pytest.approx(RESULTS[name]["second_moments"][:3], rel=1e-13)
    for solution, path in zip(
        run.solutions, sorted(cases.DATA.glob(f"{name}/steps/*")), strict=True
    ):
        with np.load(path) as stored:
            record = json.loads(stored["record"].item())
            np.testing.assert_array_equal(solution.phi, stored["phi"])
            np.testing.assert_array_equal(solution.gradient, stored["gradient"])
            assert solution.cells.areas == pytest.approx(stored["areas"], rel=1e-12)
            assert len(solution.light_phi) == len(stored.get("light_points", ()))
        assert (len(solution.light_phi) > 0) == (name != "own-terms")
        assert [vars(past) for past in solution.history] == record.pop("history")
        for key in record.keys() - {"step", "time", "problem"}:
            assert getattr(solution, key) == record[key], key


@pytest.mark.parametrize("name", cases.RUNS)
def test_a_run_resumes_as_it_began(name, tmp_path):
    folder = shutil.copytree(cases.DATA / name, tmp_path / name)
    stored = cases.RUNS[name] if name == "own-terms" else jko.load(folder).problem
    run = jko.record(replace(stored, steps=4), folder, resume=True)
    values = [solution.value for solution in run.solutions]
    assert values[:2] == RESULTS[name]["values"][:2]
    assert values == pytest.approx(RESULTS[name]["values"], rel=1e-5)
    moments = [measure.second_moment() for measure in run.measures]
    assert moments == pytest.approx(RESULTS[name]["second_moments"], rel=1e-5)
    assert json.loads((folder / "run.json").read_text())["version"] == 1


def test_a_sweep_opens_whole_and_resumes(tmp_path):
    folder = shutil.copytree(cases.DATA / "sweep", tmp_path / "sweep")
    table = jko.sweep(
        cases.member,
        cases.SWEEP_GRID | {"tau": [0.01, 0.02]},
        executor="serial",
        folder=folder,
        accept_changes=sys.version_info[:2] != (3, 11),  # another bytecode is another function
    )
    assert table[::2] == RESULTS["sweep"]  # timings and all, so none ran again
    assert [row["status"] for row in table] == ["done"] * 4
