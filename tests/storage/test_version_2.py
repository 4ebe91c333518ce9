"""Runs with the second order, explicit forces or smoothing."""

import json
import shutil
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

import cvxjko as jko
from cvxjko.cli.main import main
from cvxjko.legacy.starts import first_form

FIXTURE = Path(__file__).parents[1] / "data" / "run-v2"
BOX, CLOUD = jko.Domain.box(-1, -1, 1, 1), jko.sample_shape("disk", 15, radius=0.6)
PLAIN = jko.Problem(CLOUD, jko.Entropy(), BOX, 0.05, 2, "free", "newton")


def version(folder):
    return json.loads((folder / "run.json").read_text())["version"]


def assert_same_bits(run, other):
    np.testing.assert_array_equal(run.energies, other.energies)
    np.testing.assert_array_equal(run.measures[-1].points, other.measures[-1].points)


def test_the_fixture_opens_whole_and_resumes_from_the_command_line(tmp_path, capsys):
    run = jko.load(FIXTURE)
    assert (version(FIXTURE), run.problem.order, run.problem.drift) == (2, 2, ("6 - y", "x * t"))
    last = run.solutions[1]
    assert (last.step.tau, last.step.smoothing) == (pytest.approx(0.1 / 3), 0.05)
    assert last.step.targets is not None and last.caveat
    assert last.lower_bound - 1e-9 <= jko.solve(last.step, "conic", 1e-8).value <= last.value + 1e-7
    folder = shutil.copytree(FIXTURE, tmp_path / "run")
    words = ["run", str(folder / "problem.toml"), "--out", str(folder), "--steps", "4", "--resume"]
    assert main(words) == 0
    unbroken = replace(jko.read_problem(folder / "problem.toml"), steps=4).run()
    assert "corrected scheme" in capsys.readouterr().err
    np.testing.assert_array_equal(jko.load(folder).energies[:2], run.energies)
    assert jko.load(folder).energies[-1] == pytest.approx(unbroken.energies[-1], rel=0.02)


@pytest.mark.parametrize(
    ("change", "written_as"),
    [
        ({}, 1),
        ({"gradient": "stencil", "scheme": 1}, 1),
        ({"initial": jko.GridDensity("1 + x", BOX, 5), "gradient": "stencil"}, 1),
        ({"gradient": "stencil"}, 2),
        ({"order": 2}, 2),
        ({"order": 2, "gradient": "stencil", "method": "scp", "drift": ("-y", "x + t")}, 2),
        ({"energy": jko.Entropy() - jko.LogInteraction(0.2) + jko.NonconvexInteraction("r^3")}, 2),
    ],
)
def test_a_resumed_run_ends_where_an_unbroken_one_does(change, written_as, tmp_path):
    problem = replace(PLAIN, **change)
    jko.record(problem, tmp_path)
    run = jko.record(replace(jko.load(tmp_path).problem, steps=5), tmp_path, resume=True)
    assert version(tmp_path) == written_as
    assert_same_bits(run, replace(problem, steps=5).run())


def test_forces_in_python_are_known_by_their_values(tmp_path):
    def problem(speed=1.0, height=1.0, steps=2):
        energy = jko.Entropy() + jko.NonconvexPotential(lambda x: height * np.cos(x[:, 0]))
        return replace(PLAIN, energy=energy, steps=steps, drift=lambda x, t: speed * t * x[:, ::-1])

    jko.record(problem(), tmp_path)
    for changed, message in (
        (problem(speed=1.001), "drift differs"),
        (problem(height=2), "other values"),
    ):
        with pytest.raises(jko.InputError, match=message):
            jko.record(changed, tmp_path, resume=True)
    with pytest.raises(jko.InputError, match="was Python code"):
        jko.record(replace(jko.load(tmp_path).problem, steps=3), tmp_path, resume=True)
    jko.record(problem(steps=3), tmp_path, resume=True)
    assert_same_bits(jko.load(tmp_path), problem(steps=3).run())


@pytest.mark.parametrize(
    "start",
    [jko.GridDensity("x^2 < 0.3", BOX, 7), jko.sample_density("abs(x) + abs(y) > 1.3", BOX, 30)],
)
def test_a_run_of_version_1_goes_on_as_it_began_when_built_again(start, tmp_path):
    problem = replace(PLAIN, initial=start, gradient="stencil", steps=3)
    first = replace(problem, initial=first_form(start), scheme=1)
    assert first.initial is not start
    jko.record(replace(first, steps=1), tmp_path)
    assert_same_bits(jko.record(problem, tmp_path, resume=True), first.run())
    assert version(tmp_path) == 1
