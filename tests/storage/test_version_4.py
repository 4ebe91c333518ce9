"""Runs with uneven steps or resampling, as `simulate` makes them."""

import csv
import json
import shutil
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

import cvxjko as jko
from cvxjko.cli.main import main
from cvxjko.flows.problem import transition_of
from cvxjko.flows.simulation import levels_of
from cvxjko.storage.stored_steps import StepFiles

FIXTURE = Path(__file__).parents[1] / "data" / "run-v4"
SQUARE = jko.Domain.box(0, 0, 1, 1)
WAVE = jko.Simulation("1 + cos(pi * x) / 2", jko.Entropy(), SQUARE, 0.1, times=[0.02])
FILE = """time = 0.1
error = 0.01
[domain]
box = [0, 0, 1, 1]
[[energy]]
kind = "entropy"
[[initial]]
"""


def test_the_fixture_opens_whole_and_resumes(tmp_path):
    run = jko.load(FIXTURE)
    assert json.loads((FIXTURE / "run.json").read_text())["version"] == 4
    assert run.times.tolist() == [0, 0.02, 0.05] and run.problem.resample
    assert transition_of(run, 2).is_redrawn
    last = run.solutions[1]
    assert last.lower_bound - 1e-9 <= jko.solve(last.step, "conic", 1e-8).value <= last.value + 1e-7
    problem = replace(run.problem, steps=4)
    resumed = jko.record(problem, shutil.copytree(FIXTURE, tmp_path / "run"), resume=True)
    exact = replace(problem, tol=1e-10).run().energies
    assert resumed.energies == pytest.approx(exact, rel=1e-4)


def test_particles_that_are_drawn_anew_are_drawn_and_exported_with_their_cells(tmp_path):
    run = replace(jko.load(FIXTURE).problem, steps=3).run()
    jko.export_run(run, tmp_path, "csv")
    with (tmp_path / "particles.csv").open() as file:
        rows = list(csv.DictReader(file))
    count = len(run.states[0])
    second, third = rows[2 * count : 3 * count], rows[3 * count :]
    assert [float(row["mass"]) / float(row["area"]) for row in second] == pytest.approx(
        run.solutions[1].densities
    )
    assert not {row["particle"] for row in second} & {row["particle"] for row in third}
    figure = jko.plotting.snapshots(run, steps=[2, 3], style="particles")
    assert [ax.get_title() for ax in figure.axes[:2]] == ["step 2, t = 0.05", "step 3, t = 0.1"]


def test_a_killed_simulation_ends_where_an_unbroken_one_does(tmp_path, monkeypatch):
    def killed(files, number, transition, write=StepFiles.write):
        if (len(transition.state), number) == (400, 4):
            raise KeyboardInterrupt
        write(files, number, transition)

    with monkeypatch.context() as patch:
        patch.setattr(StepFiles, "write", killed)
        with pytest.raises(KeyboardInterrupt):
            jko.record(WAVE, tmp_path)
    coarser = jko.load(tmp_path)
    assert (len(coarser.states[0]), coarser.times[-1], coarser.error) == (200, 0.1, None)
    for other, message in (
        (replace(WAVE, time=0.2), "not made for this time"),
        (replace(WAVE, density="1 + x"), "the initial data differs"),
    ):
        with pytest.raises(jko.InputError, match=message):
            jko.record(other, tmp_path, resume=True)
    with pytest.raises(jko.InputError, match="already holds a run"):
        jko.record(WAVE, tmp_path)

    jko.record(WAVE, tmp_path, resume=True)
    stored, unbroken = jko.load(tmp_path), WAVE.run()
    assert (stored.error, stored.distance) == (unbroken.error, unbroken.distance)
    np.testing.assert_array_equal(stored.times, unbroken.times)
    np.testing.assert_array_equal(stored.measures[-1].points, unbroken.measures[-1].points)

    with pytest.raises(jko.FlowError, match="budget") as caught:
        jko.record(replace(WAVE, error=1e-6, budget=6000), tmp_path, resume=True)
    assert caught.value.run.error == stored.error == jko.load(tmp_path).error


def test_the_command_runs_a_file_with_time_and_error(tmp_path, capsys):
    (path := tmp_path / "p.toml").write_text(FILE + 'formula = "1 + x"')
    assert main(["run", str(path), "--out", str(tmp_path / "run"), "--quiet"]) == 0
    assert "estimated (L1 distance over the mass), with 400 points" in capsys.readouterr().out
    summary = json.loads((tmp_path / "run" / "summary.json").read_text())
    assert summary["estimated_error"] < 0.01 and summary["steps"][-1]["time"] == 0.1
    for words in (["verify", str(path)], ["run", str(path), "--steps", "3"]):
        assert main(words) == 2


def test_the_command_estimates_on_request(tmp_path, capsys):
    text = FILE.replace("time = 0.1\nerror = 0.01", 'tau = 0.2\ngradient = "stencil"')
    (path := tmp_path / "p.toml").write_text(text + 'formula = "1 + x"\ncount = 100')
    words = ["run", str(path), "--out", str(tmp_path / "run"), "--quiet", "--resume"]
    assert main(words) == 0 and "the gap is not the flow's error" in capsys.readouterr().out
    assert main([*words, "--estimate"]) == 0 and "refine tau" in capsys.readouterr().out


@pytest.mark.parametrize(
    ("initial", "mass", "mean"),
    [
        ("density = [[1, 3]]\nscale = 2", 4, 0.625),
        ("block = [0, 0, 0.5, 2]\nvalue = 3", 1.5, 0.25),
        ('shape = "disk"\ncenter = [0.3, 0.5]\nradius = 0.2', 1, 0.3),
        ('shape = "gaussian"\ncenter = [0.6, 0.5]\nsigma = 0.1\nmass = 2', 2, 0.6),
        ('formula = "x"\n[[initial]]\nformula = "1"\nmass = 1.5', 2, (1 / 3 + 0.75) / 2),
    ],
)
def test_each_kind_of_density_starts_a_simulation(initial, mass, mean, tmp_path):
    (path := tmp_path / "p.toml").write_text(FILE + initial)
    start = levels_of(jko.read_problem(path)).adaptive(1).initial
    assert (start.total_mass, start.mean[0]) == pytest.approx((mass, mean), rel=5e-3)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (FILE + 'formula = "1"\ncount = 9', "count cannot go with time"),
        ("tau = 1\n" + FILE + 'formula = "1"', "give time or tau, not both"),
        (FILE.replace("time = 0.1", "") + 'formula = "1"', "time"),
    ],
)
def test_a_file_cannot_mix_the_two_kinds(text, message, tmp_path):
    (path := tmp_path / "p.toml").write_text(text)
    with pytest.raises(jko.InputError, match=message):
        jko.read_problem(path)


def test_a_sweep_runs_a_simulation():
    (row,) = jko.sweep(lambda time: replace(WAVE, time=time), {"time": [0.03]}, executor="serial")
    assert row["final_time"] == 0.03 and 0 < row["estimated_error"] < 0.01
