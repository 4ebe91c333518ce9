"""What memory cannot hold is refused before any work."""

import sys
from pathlib import Path

import numpy as np
import pytest
import shapely

import cvxjko as jko
from cvxjko import _memory


@pytest.mark.parametrize(
    ("group", "file"),
    [
        ("0::/slurm/job_7", "slurm/job_7/memory.max"),
        ("0::/slurm/job_7/step_0", "slurm/memory.max"),
        ("0::/hidden/by/a/container", "memory.max"),
        ("5:cpu:/other\n4:memory:/job_7", "memory/job_7/memory.limit_in_bytes"),
    ],
)
def test_the_limit_of_a_nested_cgroup_counts(tmp_path, monkeypatch, group, file):
    for name, text in {file: "50000000\n", "other/memory.max": "1\n", "own": group}.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    monkeypatch.setattr(_memory, "_CGROUPS", tmp_path)
    monkeypatch.setattr(_memory, "_OWN_GROUPS", tmp_path / "own")
    monkeypatch.setattr(_memory, "_in_use", lambda: [0, 0, 0])
    assert _memory.capacity() == 50_000_000


@pytest.mark.skipif(not Path("/proc/self/statm").exists(), reason=f"no /proc on {sys.platform}")
def test_what_the_process_has_taken_since_an_earlier_solve_counts():
    before = _memory.capacity()
    taken = np.ones(200_000_000 // 8)
    assert before - _memory.capacity() > 0.5 * taken.nbytes


def test_a_crowd_in_a_room_is_refused_before_its_cells_are_built(monkeypatch, tmp_path):
    room, crowd = jko.Room(shapely.box(0, 0, 4, 4)), jko.Measure([(1, 1), (2, 3)])
    problem = jko.Problem(crowd, jko.Entropy(), room, 0.1, method="newton")
    step = jko.Step(crowd, jko.Entropy(), room, 0.1, "stencil")
    monkeypatch.setattr(_memory, "capacity", lambda: 1e3)
    monkeypatch.delattr("cvxjko.geometry.rooms.diagram.Tiling")
    for work in (
        problem.run,
        lambda: jko.record(problem, tmp_path / "run"),
        lambda: jko.solve(step),
        lambda: jko.linearized_program(step, None),
    ):
        with pytest.raises(jko.InputError, match="GB of memory"):
            work()
