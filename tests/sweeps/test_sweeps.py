import functools
import json
import multiprocessing
import os
import runpy
import subprocess
import sys
import threading
import weakref
from concurrent import futures
from concurrent.futures import Future, ProcessPoolExecutor, ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from distributed import Client, LocalCluster

import cvxjko as jko
from cvxjko.sweeps.fingerprint import fingerprint
from cvxjko.sweeps.member import Member
from cvxjko.sweeps.workers import on_executor

serial = functools.partial(jko.sweep, executor="serial")


def defined(source, **names):
    """The function `f` of a source text, as a notebook would define it."""
    namespace = {"__name__": "__main__", "jko": jko, "os": os, **names}
    exec(source, namespace)
    return namespace["f"]


diffusion = defined("""
def f(m, tau):
    start = jko.sample_shape("disk", 15)
    return jko.Problem(start, jko.Power(m), jko.Domain.box(-2, -2, 2, 2), tau, 2, method="newton")
""")
fragile = defined("f = lambda x: os._exit(1) if x == 1 else {'y': 2 * x}")


def column(table, name):
    return [row[name] for row in table]


def test_serial_threads_processes_and_dask_agree():
    grid = {"m": [1, 0.1, 2], "tau": np.array([0.01, 0.02])}
    tables = [serial(diffusion, grid), jko.sweep(diffusion, grid, workers=2)]
    with ThreadPoolExecutor(1) as threads:
        tables.append(jko.sweep(diffusion, grid, executor=threads))
    loopback = {"host": "127.0.0.1", "dashboard_address": None, "scheduler_port": 0}
    with (
        LocalCluster(n_workers=1, threads_per_worker=1, **loopback) as cluster,
        Client(cluster) as client,
    ):
        tables.append(jko.sweep(diffusion, grid, executor=client))
        tables.append(jko.sweep(diffusion, grid, executor=client.get_executor()))
    first, *others = (pd.DataFrame(table).drop(columns="seconds") for table in tables)
    for other in others:
        pd.testing.assert_frame_equal(first, other, check_exact=True)
    assert first.m.tolist() == [1, 1, 0.1, 0.1, 2, 2] and first.tau.tolist() == [0.01, 0.02] * 3
    assert first.status.tolist() == ["done"] * 2 + ["failed"] * 2 + ["done"] * 2
    assert first.error[2].startswith("InputError")
    assert first.final_energy[5] == diffusion(2, 0.02).run().energies[-1]


def test_every_kind_of_result_becomes_a_row():
    square = jko.Domain.box(0, 0, 2, 2)
    pair = jko.Measure([(0.5, 1), (1.5, 1)])
    problem = jko.Problem(pair, jko.Entropy(), square, 0.1, 2, method="newton")
    hard = jko.Problem(
        jko.sample_shape("disk", 20), jko.Power(3), square, 1, method="newton", max_rounds=1
    )
    results = {
        "run": problem.run(),
        "solution": jko.solve(problem.step(), "newton"),
        "dict": {"n": np.int64(3), "error": np.float32(0.5), "kind": "mine"},
        "nan": {"n": np.nan},
        "array": {"n": np.ones(2)},
        "none": None,
        "short": hard,
    }
    table = serial(lambda kind: results[kind], {"kind": list(results)})
    run, solution, numbers, *failed = table
    assert len({tuple(row) for row in table}) == 1
    assert (run["final_energy"], solution["value"]) == pytest.approx([np.log(1 / 4)] * 2, abs=1e-5)
    assert (run["variance"], run["max_density"]) == pytest.approx((0.25, 0.25), abs=1e-3)
    assert (numbers["n"], numbers["result_error"], numbers["result_kind"]) == (3, 0.5, "mine")
    words = ["'n' is nan", "one number", "must return", "FlowError: step 1"]
    for row, expected in zip(failed, words, strict=True):
        assert row["status"] == "failed" and expected in row["error"]
    assert failed[-1]["steps_done"] == 0


def test_a_worker_that_dies_costs_one_member():
    table = jko.sweep(fragile, {"x": range(4)}, workers=1)
    assert column(table, "y") == [0, None, 4, 6] and "died" in table[1]["error"]
    assert not multiprocessing.active_children()


def test_a_broken_process_pool_costs_one_member():
    with (
        ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool,
        pytest.warns(jko.InputNotice, match="pool broke"),
    ):
        table = jko.sweep(fragile, {"x": range(3)}, executor=pool)
    assert column(table, "y") == [0, None, 4]


def test_an_executor_that_drops_its_queue_does_not_hang_the_sweep():
    class Dropping(ThreadPoolExecutor):
        def submit(self, call):
            (future := Future()).cancel()
            return future

    assert column(jko.sweep(fragile, {"x": [0]}, executor=Dropping()), "status") == ["failed"]


def test_workers_have_one_blas_thread_and_the_caller_keeps_its_own(monkeypatch):
    monkeypatch.setenv("OPENBLAS_NUM_THREADS", "7")
    read = defined("f = lambda name: {'count': os.environ[name]}")
    assert jko.sweep(read, {"name": ["OPENBLAS_NUM_THREADS"]})[0]["count"] == "1"
    assert os.environ["OPENBLAS_NUM_THREADS"] == "7"


def test_what_cannot_be_sent_is_named():
    with pytest.raises(jko.InputError, match="the parameter 'x' cannot be sent"):
        jko.sweep(fragile, {"x": [0, threading.Lock()]})
    with pytest.raises(jko.InputError, match="function cannot be sent"):
        jko.sweep(defined("f = lambda x: lock", lock=threading.Lock()), {"x": [0]})


def test_workers_find_a_cached_function_of_the_main_script(tmp_path):
    """It is pickled by its name, so each worker has to import the script."""
    script = tmp_path / "study.py"
    script.write_text("""
import functools, cvxjko as jko
@functools.cache
def double(x):
    return {"y": 2 * x}
if __name__ == "__main__":
    print(jko.sweep(double, {"x": [2]})[0].get("y"))
""")
    assert subprocess.check_output([sys.executable, script], text=True, timeout=120) == "4\n"


def test_a_script_without_a_main_guard_is_told_so(tmp_path):
    script = tmp_path / "study.py"
    script.write_text("import cvxjko\ncvxjko.sweep(dict, {'x': [1]})\n")
    ended = subprocess.run([sys.executable, script], capture_output=True, text=True, timeout=120)
    assert "InputError: the worker processes could not start" in ended.stderr.splitlines()[-1]


def test_a_killed_sweep_leaves_no_worker_and_resumes_in_a_new_process(tmp_path):
    (tmp_path / "study.py").write_text("""
import os, sys, time, cvxjko as jko
DOMAIN, NAMES = jko.Domain.box(0, 0, 2, 1), {"a", "b", "c"}
def area(x):
    print(x, flush=True)
    if x == 2 and sys.argv[1] == "hang":
        time.sleep(600)
    return {"area": x * DOMAIN.area * len(NAMES)}
if __name__ == "__main__":
    print([row["area"] for row in jko.sweep(area, {"x": range(4)}, workers=1, folder="rows")])
""")
    command, options = [sys.executable, "study.py"], {"cwd": tmp_path, "text": True}
    with subprocess.Popen([*command, "hang"], stdout=subprocess.PIPE, **options) as first:
        assert [first.stdout.readline() for _ in range(3)] == ["0\n", "1\n", "2\n"]
        first.kill()
        first.communicate(timeout=60)  # the pipe stays open for as long as a worker lives
    second = subprocess.check_output([*command, "go"], timeout=120, **options)
    assert second.splitlines() == ["2", "3", "[0.0, 6.0, 12.0, 18.0]"]


def test_a_rerun_skips_what_is_done_and_retries_what_failed(tmp_path, capsys):
    def member(x, center):
        print(x, end="")
        return {"y": x / int(os.path.exists(tmp_path / "mended") or x != 2)}

    grid = {"x": [1, 2, 3], "center": [(0, 1)]}
    assert column(serial(member, grid, folder=tmp_path), "y") == [1, None, 3]
    (tmp_path / "mended").touch()
    table = serial(member, grid | {"x": [4, 3, 2, 1, 1]}, folder=tmp_path)
    assert column(table, "y") == [4, 3, 2, 1, 1] and table[0]["center"] == "(0, 1)"
    assert capsys.readouterr().out == "123" + "421"
    records = [json.loads(path.read_text()) for path in tmp_path.glob("*.json")]
    assert sorted(record["results"]["y"] for record in records) == [1, 1, 2, 3, 4]


def test_parameters_that_print_alike_are_told_apart(tmp_path):
    def total(values):
        return {"sum": values.sum()}

    zeros, spike = np.zeros(5000), 1.0 * (np.arange(5000) == 2500)
    assert str(zeros) == str(spike)
    serial(total, [{"values": zeros}], folder=tmp_path)
    assert serial(total, [{"values": spike}], folder=tmp_path)[0]["sum"] == 1


@pytest.mark.parametrize(
    "source",
    [
        "f = lambda x: {'y': x + N}",
        "K = N\nf = lambda x: {'y': x + K}",
        "def g(): return N\nf = lambda x: {'y': g()}",
        "f = lambda x, k=N: {'y': k}",
        "f = (lambda k: lambda x: {'y': k})(N)",
        "import functools\nf = functools.partial(lambda x, k: {'y': k}, k=N)",
        "import functools\ng = functools.cache(lambda: N)\nf = lambda x: {'y': g()}",
        "E = jko.Power(N)\nf = lambda x: {'y': repr(E)}",
        "class C:\n def __call__(self, x): return {'y': N}\nf = C()",
        "import pandas\nT = pandas.DataFrame({'a': [N]})\nf = lambda x: {'y': T.a[0]}",
    ],
)
def test_results_of_another_function_are_refused(source, tmp_path):
    sweep = functools.partial(serial, grid={"x": [1]}, folder=tmp_path)
    table = sweep(defined(source.replace("N", "2")))
    assert table[0]["status"] == "done"
    assert sweep(defined("# a comment\n" + source.replace("N", "2"))) == table
    changed = defined(source.replace("N", "3"))
    with pytest.raises(jko.InputError, match="different function"):
        sweep(changed)
    assert sweep(changed, accept_changes=True) == table


def test_using_a_problem_does_not_change_its_fingerprint():
    problem = diffusion(2, 0.01)
    before = fingerprint(problem)
    problem.run()
    assert fingerprint(problem) == before != fingerprint(diffusion(2, 0.02))


def test_a_damaged_row_is_redone_and_a_newer_one_refused(tmp_path):
    table = serial(fragile, {"x": [3]}, folder=tmp_path)
    (file,) = tmp_path.iterdir()
    text = file.read_text()
    file.write_text(text[:40])
    with pytest.warns(jko.InputNotice, match="damaged"):
        assert serial(fragile, {"x": [3]}, folder=tmp_path) == table
    assert file.read_text() == text
    file.write_text(json.dumps(json.loads(text) | {"version": 2}))
    with pytest.raises(jko.InputError, match="format version 2"):
        serial(fragile, {"x": [3]}, folder=tmp_path)


def test_a_full_disk_leaves_no_half_row_and_keeps_the_table(tmp_path, monkeypatch):
    def full(_):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(os, "fsync", full)
    with pytest.warns(jko.InputNotice, match="No space"):
        assert serial(fragile, {"x": [3]}, folder=tmp_path)[0]["y"] == 6
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    ("grid", "options", "words"),
    [
        ({"x": 3}, {}, r"grid\['x'\] must be a list"),
        ({"x": "abc"}, {}, "must be a list"),
        ({"x": []}, {}, "empty"),
        ({"z": [0]}, {}, "cannot take"),
        ({"status": [0]}, {}, "table's own"),
        ([3], {}, r"grid\[0\]"),
        (dict.fromkeys("abc", range(1000)), {}, "limit"),
        ({"x": [0]}, {"executor": "dask"}, "executor must be"),
        ({"x": [0]}, {"workers": 0}, "workers"),
        ({"x": [0]}, {"workers": 2, "executor": "serial"}, "leave executor out"),
        ({"x": [0]}, {"folder": __file__}, "cannot make the folder"),
    ],
)
def test_bad_input_is_named(grid, options, words):
    with pytest.raises(jko.InputError, match=words):
        jko.sweep(fragile, grid, **options)


def test_example_follows_the_scaling_of_the_porous_medium_equation(tmp_path):
    example = runpy.run_path(str(Path(__file__).parents[2] / "examples" / "parameter_sweep.py"))
    numbers = example["main"](small=True, out=tmp_path)
    assert numbers["failed"] == 0 and (tmp_path / "parameter_sweep.png").exists()
    # Barenblatt's variance v has v² growing at the rate 32 mass / (9π), from 1/8 for this disk.
    for mass in (0.5, 2):
        exact = np.sqrt(1 / 64 + 0.1 * 32 * mass / (9 * np.pi))
        assert numbers["variances"][2, mass] == pytest.approx(exact, rel=0.2)


@pytest.mark.parametrize(
    "source",
    [
        "from scipy.stats import norm\nf = lambda x: {'y': norm.rvs()}",
        "import scipy.stats\nlaw = scipy.stats.gamma(2)\nf = lambda x: {'y': law.rvs()}",
        "from numpy.random import rand\nf = lambda x: {'y': rand()}",
        "from random import random\nf = lambda x: {'y': random()}",
        "import numpy\nrng = numpy.random.default_rng()\nf = lambda x: {'y': rng.random()}",
        "from matplotlib.cm import turbo\nf = lambda x: {'y': turbo(0.3)[0]}",
    ],
)
def test_the_state_of_a_library_is_no_change(source, tmp_path):
    first = serial(defined(source), grid={"x": [1]}, folder=tmp_path)
    assert first[0]["status"] == "done"
    assert serial(defined(source), grid={"x": [1]}, folder=tmp_path) == first


def test_a_finished_members_future_is_let_go():
    """Dask would otherwise keep its result, and run it again when that worker dies."""
    held = weakref.WeakSet()

    class Watching(futures.Executor):
        def submit(self, member):
            held.add(future := futures.Future())
            future.set_result(member())
            return future

    members = {k: Member(lambda: {}, {}) for k in range(3)}
    assert [len(held) for _ in on_executor(members, Watching())] == [2, 1, 0]
