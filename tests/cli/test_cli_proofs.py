"""`cvxjko prove` and `check`, and `verify` on answers as pysdot's users save them."""

import json
from pathlib import Path

import numpy as np
import pytest

import cvxjko as jko
from cvxjko.cli.main import main

pytestmark = pytest.mark.filterwarnings("ignore::cvxjko.errors.InputNotice")

PROBLEM = """
tau = 0.05
steps = 2
method = "newton"
[domain]
box = [0, 0, 2, 1]
[initial]
file = "points.txt"
[[energy]]
kind = "entropy"
"""
# What pysdot 0.2.16 gives for these positions and weights in that box, to twelve decimals.
PYSDOT = {
    "positions": [[0.2, 0.3], [1.1, 0.2], [1.7, 0.6], [0.9, 0.8], [0.4, 0.7]],
    "weights": [0.05, 0, -0.1, 0.08, -0.02],
    "integrals": [0.380105502137, 0.416866258741, 0.494232954545, 0.485861256799, 0.222934027778],
    "m_values": [
        *(1.022702991453, -0.182692307692, -0.072649572650, -0.767361111111, -0.182692307692),
        *(1.224213286713, -0.465909090909, -0.575611888112, -0.465909090909, 0.741477272727),
        *(-0.275568181818, -0.072649572650, -0.575611888112, -0.275568181818, 1.493274087024),
        *(-0.569444444444, -0.767361111111, -0.569444444444, 1.336805555556),
    ],
    "m_columns": [0, 1, 3, 4, 0, 1, 2, 3, 1, 2, 3, 0, 1, 2, 3, 4, 0, 3, 4],
    "m_offsets": [0, 4, 8, 11, 16, 19],
}


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    Path("p.toml").write_text(PROBLEM)
    np.savetxt("points.txt", PYSDOT["positions"])

    def run(line):
        code, output = main(line.split()), capsys.readouterr()
        return code, json.loads(output.out) if "--json" in line else output.out + output.err

    return run


def optimal(count):
    points = np.random.default_rng(count).random((count, 2))
    np.savetxt("points.txt", points)
    best = jko.solve(jko.read_problem("p.toml").step(), "newton", 1e-9)
    return points, (points**2).sum(axis=1) - 2 * best.phi + 3, best


def test_a_problem_and_a_run_are_proved_and_checked(run):
    code, first = run("prove p.toml --json")
    assert code == 0 and run("check out/p.proof.json")[0] == 0
    assert run("run p.toml --out r")[0] == 0
    code, text = run("prove r")
    assert code == 0 and "2/2" in text and text.count("proved:") == 2
    code, data = run("check r --json")
    assert code == 0 and len(data["files"]) == 2
    assert data["files"][0]["upper"] == pytest.approx(first["proofs"][0]["upper"], abs=1e-12)
    assert [row["step"] for row in run("prove r --step -1 --out q --json")[1]["proofs"]] == [2]
    assert run("prove r --step 3")[0] == 2
    assert run("run p.toml --out r --resume --steps 3")[0] == 0


def test_check_tells_a_false_claim_from_a_bad_file(run):
    run("prove p.toml --out good.json")
    content = json.loads(Path("good.json").read_text())
    content["claim"]["lower"] = content["claim"]["upper"]
    Path("false.json").write_text(json.dumps(content))
    codes = [run(f"check good.json {name}")[0] for name in ("false.json", "p.toml", "absent", ".")]
    assert codes == [1, 2, 2, 1]


def test_a_proof_replaces_only_a_proof(run):
    assert [run(f"prove p.toml --out {name}")[0] for name in ("a", "a", "p.toml", ".")] == [
        0,
        0,
        2,
        2,
    ]
    assert Path("p.toml").read_text() == PROBLEM


def test_the_pysdot_recipe(run):
    np.savez("answer.npz", **PYSDOT)
    code, data = run("verify p.toml --phi answer.npz --weights --derivatives-only --json")
    assert code == 0 and [check["note"] for check in data["derivatives"].values()] == [None, None]
    code, text = run("verify p.toml --phi answer.npz --weights")
    assert code == 1 and "area at the optimum" in text
    np.savez("answer.npz", **PYSDOT | {"m_values": 2 * np.array(PYSDOT["m_values"])})
    code, text = run("verify p.toml --phi answer.npz --weights --derivatives-only")
    assert code == 1 and "factor of 2" in text and "ours, at your phi" in text


def test_one_archive_with_everything_in_weights(run):
    points, weights, best = optimal(9)
    cells = best.cells
    jacobian, hessian = -cells.jacobian().toarray() / 2, cells.hessian().toarray() / 4
    arrays = {"areas": cells.areas, "jacobian": jacobian, "hessian": hessian}
    np.savez("all.npz", points=points, weights=weights, gradient=best.gradient, **arrays)
    named = " ".join(f"--{name} all.npz" for name in (*arrays, "gradient"))
    for flags in ("", named):
        code, data = run(f"verify p.toml --phi all.npz --weights {flags} --proof own.json --json")
        assert code == 0 and list(data["derivatives"]) == list(arrays)
        assert not any(check["note"] for check in data["derivatives"].values())
    assert jko.check_proof("own.json").upper == pytest.approx(best.value, abs=1e-12)
    assert jko.check_derivatives(points, weights, best.step.domain, **arrays, weights=True).passed
    np.savetxt("J.txt", -2 * jacobian)
    code, text = run("verify p.toml --phi all.npz --weights --jacobian J.txt")
    assert code == 0 and "as a derivative in phi" in text


@pytest.mark.parametrize("form", ["%g", "%.6f", "%.7e"])
def test_rounded_tables_pass_and_wrong_ones_still_fail(run, form):
    points, weights, best = optimal(150)
    hessian = best.cells.hessian()
    np.savetxt("xyw.txt", np.c_[points, weights], form)
    np.savetxt("a.txt", best.cells.areas, form)
    np.savetxt("J.txt", -best.cells.jacobian().toarray() / 2, form)
    np.savetxt("H.txt", np.c_[hessian.indices, hessian.values / 4], form)
    line = "verify p.toml --phi xyw.txt --weights --areas a.txt --jacobian J.txt --hessian H.txt"
    code, text = run(line)
    assert code == 0 and "within the rounding" in text
    assert "passes if the values are read as power weights" in run("verify p.toml --phi xyw.txt")[1]
    weights[7] += 2e-4
    np.savetxt("xyw.txt", np.c_[points, weights], form)
    code, data = run(f"{line} --json")
    assert code == 1 and data["worst_cells"] and not data["derivatives"]["areas"]["passed"]


def test_fewer_digits_fail_with_the_cause():
    points, box = np.array(PYSDOT["positions"]), jko.Domain.box(0, 0, 2, 1)
    areas = np.round(PYSDOT["integrals"], 3)
    report = jko.check_derivatives(points, PYSDOT["weights"], box, areas, weights=True)
    assert not report.passed and "rounded to 3" in report.areas.slip


def test_derivatives_only_needs_something_to_judge(run):
    np.savetxt("w.txt", PYSDOT["weights"])
    assert run("verify p.toml --phi w.txt --derivatives-only")[0] == 2
    assert "--derivatives-only needs --phi" in run("verify p.toml --derivatives-only")[1]


def test_prove_goes_on_where_it_stopped_and_check_counts_what_is_left(tmp_path, capsys):
    start, box = jko.sample_shape("disk", 12), jko.Domain.box(-1, -1, 1, 1)
    jko.record(jko.Problem(start, jko.Entropy(), box, 0.05, 4, "stencil", "newton"), tmp_path)
    first, second, third = (tmp_path / "proofs" / f"00000{k}.json" for k in (1, 2, 3))
    assert main(["prove", str(tmp_path), "--step", "1", "--quiet"]) == 0
    second.write_bytes(first.read_bytes())  # it holds, but of another step
    assert main(["check", str(tmp_path)]) == 0
    told = capsys.readouterr().out
    assert "3 of 4 steps have no proof, first step 2" in told and "2.json: proved, but not" in told

    third.write_bytes(first.read_bytes()[:300])
    kept = first.stat().st_ino, first.stat().st_mtime_ns
    assert main(["prove", str(tmp_path), "--quiet"]) == 0
    assert (first.stat().st_ino, first.stat().st_mtime_ns) == kept
    assert main(["check", str(tmp_path)]) == 0
    assert "all 4 step(s) are proved" in capsys.readouterr().out
