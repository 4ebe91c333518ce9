"""`cvxjko run` and `cvxjko example`, also as real processes that are killed."""

import json
import signal
import subprocess
import sys
import time
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import pytest
from PIL import Image

import cvxjko as jko
from cvxjko.cli.main import main

PROBLEM = """
tau = 0.002
steps = 25
gradient = "stencil"
method = "newton"
[domain]
box = [-2, -2, 2, 2]
[initial]
file = "points.csv"
[[energy]]
kind = "power"
m = 2
"""
COMMAND = [sys.executable, "-m", "cvxjko", "run", "study.toml", "--quiet"]
OUT = Path("out", "study")
posix = pytest.mark.skipif(sys.platform == "win32", reason="needs signals and resource limits")


def write_study(folder):
    (folder / "study.toml").write_text(PROBLEM)
    points = jko.sample_shape("disk", 30, radius=0.5).points
    np.savetxt(folder / "points.csv", points, delimiter=",", header="x,y", comments="")
    return folder / "study.toml"


@pytest.fixture(autouse=True)
def study(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return write_study(tmp_path)


@pytest.fixture(scope="module")
def unbroken(tmp_path_factory):
    return jko.read_problem(write_study(tmp_path_factory.mktemp("unbroken"))).run()


@contextmanager
def paused_after(step, *options):
    """The command, held still once it has finished a step."""
    # A shell's background job ignores SIGINT, and a child would inherit that.
    handler = signal.signal(signal.SIGINT, signal.default_int_handler)
    process = subprocess.Popen([*COMMAND, *options], stderr=subprocess.PIPE, text=True)
    signal.signal(signal.SIGINT, handler)
    with process:
        try:
            while not (OUT / "steps" / f"{step:06d}.npz").exists():
                assert process.poll() is None, process.stderr.read()
                time.sleep(0.002)
            process.send_signal(signal.SIGSTOP)
            yield process
        finally:
            process.kill()


def test_run_writes_steps_summary_and_picture(capsys):
    assert main(["run", "study.toml", "--steps", "2"]) == 0
    out, err = capsys.readouterr()
    Path("points.csv").unlink()
    run = jko.load(OUT)
    assert f"certified gap  {run.gaps.max():.2e}" in out
    assert f"{run.energies[-1]:.9g}" in out and str(OUT / "density.png") in out
    assert "2/2" in err and "2/2" not in out
    summary = json.loads((OUT / "summary.json").read_text())
    assert [row["energy"] for row in summary["steps"]] == run.energies.tolist()
    assert summary["seconds"] == pytest.approx(run.seconds.sum())
    with Image.open(OUT / "density.png") as picture:
        assert np.asarray(picture).std() > 10


def test_a_step_that_is_not_convex_reports_a_residual(study, capsys):
    study.write_text(PROBLEM.replace("stencil", "steiner"))
    assert main(["run", "study.toml", "--steps", "1", "--quiet"]) == 0
    out, err = capsys.readouterr()
    assert "residual" in out and "certified" not in out and not err


def test_a_printed_example_runs(capsys):
    assert main(["example"]) == 0
    assert "crowd-cap" in capsys.readouterr().out
    assert main(["example", "counterexample"]) == 0
    Path("mine.toml").write_text(capsys.readouterr().out, encoding="ascii")
    assert main(["run", "mine.toml", "--method", "newton", "--out", "a b", "--json"]) == 0
    report = json.loads(capsys.readouterr().out)
    by_cvxpy = jko.solve(jko.read_problem("counterexample").step())
    assert (report["method"], report["folder"]) == ("newton", "a b")
    assert report["final_energy"] == pytest.approx(by_cvxpy.energy, abs=1e-3)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["example", "heet"], "Did you mean 'heat'"),
        (["run", "crowd_cap"], "Did you mean 'crowd-cap'"),
        (["run", "study.toml", "--method", "nwton"], "Did you mean 'newton'"),
        (["run", "study.toml", "--steps", "-1"], "steps must be"),
        (["run", "study.toml", "--out", "points.csv"], "cannot write"),
        (["run", "crowd-cap", "--method", "conic"], "no conic form"),
    ],
)
def test_bad_input_leaves_no_folder(arguments, message, capsys):
    assert main(arguments) == 2
    assert message in capsys.readouterr().err
    assert not Path("out").exists()


def test_a_failed_step_exits_with_1_and_a_summary(study, capsys):
    study.write_text("max_rounds = 1\ntol = 1e-12" + PROBLEM)
    assert main(["run", "study.toml", "--quiet", "--json"]) == 1
    assert "step 1 of 25 failed" in json.loads(capsys.readouterr().out)["error"]
    assert json.loads((OUT / "summary.json").read_text())["steps_done"] == 0


@posix
def test_killed_interrupted_and_resumed_run_ends_where_an_unbroken_one_does(unbroken, capsys):
    with paused_after(3) as process:
        assert main(["run", "study.toml", "--resume"]) == 2
        assert "another process is writing" in capsys.readouterr().err
    assert process.returncode == -signal.SIGKILL
    done = len(jko.load(OUT).solutions)
    assert 3 <= done < 25

    assert main(["run", "study.toml"]) == 2
    assert "--resume" in capsys.readouterr().err
    (OUT / "steps" / ".cvxjko-partial-0-000099.npz").write_bytes(b"PK")  # as a kill may leave
    with paused_after(done + 2, "--resume") as process:
        process.send_signal(signal.SIGINT)
        process.send_signal(signal.SIGCONT)
        message = process.communicate()[1]
    assert process.returncode == 130
    assert "--resume" in message and "Traceback" not in message
    assert done + 2 <= len(jko.load(OUT).solutions) < 25

    assert main(["run", "study.toml", "--resume", "--quiet"]) == 0
    run = jko.load(OUT)
    np.testing.assert_array_equal(run.measures[-1].points, unbroken.measures[-1].points)
    np.testing.assert_array_equal(run.gaps, unbroken.gaps)
    assert len(list((OUT / "steps").iterdir())) == 25


@posix
def test_a_disk_that_fills_in_the_middle_of_a_file(study, unbroken):
    problem = jko.read_problem(study)
    jko.record(jko.Problem(**vars(problem) | {"steps": 2}), OUT)
    limited = (
        "import resource, sys; from cvxjko.cli.main import main; sys.dont_write_bytecode = True; "
        "resource.setrlimit(resource.RLIMIT_FSIZE, (3000, 3000)); sys.exit(main())"
    )
    command = [sys.executable, "-c", limited, "run", "study.toml", "--resume", "--quiet"]
    result = subprocess.run(command, capture_output=True, text=True)
    assert result.returncode == 1
    assert "000003.npz" in result.stderr and "--resume" in result.stderr
    assert "Traceback" not in result.stderr
    assert sorted(path.name for path in (OUT / "steps").iterdir()) == ["000001.npz", "000002.npz"]
    np.testing.assert_array_equal(jko.record(problem, OUT, resume=True).gaps, unbroken.gaps)


@pytest.mark.skipif(not Path("/dev/full").exists(), reason="needs a device that is always full")
def test_output_that_cannot_be_written_is_an_error():
    with open("/dev/full", "w") as full:
        command = [sys.executable, "-m", "cvxjko", "example", "heat"]
        done = subprocess.run(command, stdout=full, stderr=subprocess.PIPE, text=True)
    assert (done.returncode, done.stderr.count("\n")) == (1, 1) and "No space" in done.stderr
