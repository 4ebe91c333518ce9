"""Runs with implicit forces, and stored simulations that stop between two levels."""

import json
import os
import shutil
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

import cvxjko as jko

FIXTURE = Path(__file__).parents[1] / "data" / "run-v6"
RAMP = jko.Simulation("1 + x", jko.Entropy(), jko.Domain.interval(0, 1), 0.01, 0.01)


def version(folder):
    return json.loads((folder / "run.json").read_text())["version"]


def test_the_fixture_opens_whole_and_resumes(tmp_path):
    run = jko.load(FIXTURE)
    assert version(FIXTURE) == 6 and run.problem.forces == "implicit"
    last = run.solutions[-1]
    assert last.lower_bound - 1e-9 <= jko.solve(last.step, tol=1e-8).value <= last.value + 1e-7
    problem, copy = replace(run.problem, steps=3), shutil.copytree(FIXTURE, tmp_path / "run")
    with pytest.raises(jko.InputError, match="forces"):
        jko.record(replace(problem, forces="explicit"), copy, resume=True)
    assert jko.record(problem, copy, resume=True).energies == pytest.approx(
        problem.run().energies, rel=1e-4
    )


def test_explicit_forces_need_no_new_version(tmp_path):
    jko.record(replace(jko.load(FIXTURE).problem, forces="explicit", tau=0.01), tmp_path)
    assert version(tmp_path) == 5


@pytest.fixture(scope="module")
def ramp(tmp_path_factory):
    jko.record(RAMP, folder := tmp_path_factory.mktemp("ramp"))
    return folder


def test_resuming_a_finished_simulation_finds_a_damaged_step(ramp, tmp_path):
    copy = shutil.copytree(ramp, tmp_path / "run")
    os.truncate(copy / "steps" / "000003.npz", 500)
    with pytest.raises(jko.InputError, match="000003"):
        jko.record(RAMP, copy, resume=True)


@pytest.mark.parametrize("name", ["000002.npz", ".cvxjko-ready", "steps", "start.npz", "run.json"])
def test_a_stop_on_the_way_to_a_finer_level_leaves_a_whole_one(name, ramp, tmp_path, monkeypatch):
    copy, rename = shutil.copytree(ramp, tmp_path / "run"), os.replace
    finer = replace(RAMP, error=0.8 * jko.load(ramp).error)

    def failing(source, target):
        if Path(target).name == name and (Path(target).parent == copy or name[0] == "0"):
            raise OSError("the disk is full")
        rename(source, target)

    with monkeypatch.context() as patch, pytest.raises(OSError, match="the disk is full"):
        patch.setattr(os, "replace", failing)
        jko.record(finer, copy, resume=True)
    left = jko.load(copy)
    assert left.times[-1] == 0.01 and left.error <= 0.01 and np.isfinite(left.energies).all()
    assert jko.record(finer, copy, resume=True).error <= finer.error
    assert not {".cvxjko-next", ".cvxjko-ready"} & set(os.listdir(copy))
