"""`cvxjko verify` and `cvxjko convexity`, and the two examples of the checks."""

import json
import runpy
from pathlib import Path

import numpy as np
import pytest
from scipy import sparse

import cvxjko as jko
from cvxjko.cli.main import main

pytestmark = pytest.mark.filterwarnings("ignore::cvxjko.errors.InputNotice")

POINTS = np.random.default_rng(0).uniform(0, 1, (12, 2))
STEP = jko.Step(jko.Measure(POINTS), jko.Power(2), jko.Domain.box(0, 0, 1, 1), 0.05)
PROBLEM = """
tau = 0.05
[domain]
box = [0, 0, 1, 1]
[initial]
file = "points.csv"
[[energy]]
kind = "power"
m = 2
"""


@pytest.fixture(scope="module")
def best():
    return jko.solve(STEP, "newton", 1e-9)


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    """The command, on points whose file starts with a row of no mass, which shifts the rest."""
    monkeypatch.chdir(tmp_path)
    rows = np.r_[[(0.5, 0.5, 0)], np.c_[POINTS, STEP.measure.masses]]
    np.savetxt("points.csv", rows, delimiter=",", header="x,y,mass", comments="")
    Path("p.toml").write_text(PROBLEM)

    def run(line, **files):
        for name, values in files.items():
            np.savetxt(name, values)
        code = main(line.split())
        output = capsys.readouterr()
        return code, json.loads(output.out) if "--json" in line else output.out + output.err

    return run


def test_every_method_is_compared(run):
    code, text = run("verify p.toml")
    assert code == 0 and "conic, newton" in text and text.count("optimal") == 3


def test_a_right_answer_passes_as_phi_or_as_weights(run, best):
    code, data = run("verify p.toml --phi a --gradient g --json", a=best.phi + 3, g=best.gradient)
    assert code == 0 and data["lower_bound"] <= best.value == pytest.approx(data["value"])
    weights = np.r_[0, (POINTS**2).sum(axis=1) - 2 * best.phi]
    code, text = run("verify p.toml --phi w --weights", w=weights)
    assert code == 0 and "certified gap" in text


def test_the_cell_at_fault_has_the_users_row(run, best):
    code, data = run("verify p.toml --phi a --json", a=best.phi + 3e-3 * (np.arange(12) == 4))
    assert code == 1 and data["feasible"] and data["slip"] is None
    assert data["worst_cells"][0]["row"] == 5
    code, text = run("verify p.toml --phi a", a=best.phi + (np.arange(12) == 4))
    assert code == 1 and "row 5 is empty" in text


def test_slips_are_suggested(run, best):
    weights = (POINTS**2).sum(axis=1) - 2 * best.phi
    for flag, values, slip in [
        ("", -best.phi, "are negated and read as φ"),
        ("", best.phi / 2, "are doubled and read as φ"),
        ("", weights, "are read as power weights"),
        ("--weights", best.phi, "are read as φ"),
        ("--weights", -weights, "are negated and read as power weights"),
        ("--gradient g", best.phi, "G is left out"),
    ]:
        code, text = run(f"verify p.toml --phi a {flag}", a=values, g=best.cells.centroids)
        assert code == 1 and slip in text


def test_derivatives_follow_the_users_rows(run, best):
    cells, hessian = best.cells, best.cells.hessian()
    sparse.save_npz("j.npz", sparse.csr_array(np.pad(cells.jacobian().toarray(), (1, 0))))
    np.save("h.npy", hessian.toarray())
    files = {
        "a": best.phi,
        "s": np.r_[0, cells.areas],
        "h": np.c_[hessian.indices + 1, hessian.values],
    }
    for name in ("h", "h.npy"):
        code, text = run(
            f"verify p.toml --phi a --areas s --jacobian j.npz --hessian {name}", **files
        )
        assert code == 0 and text.count("agrees") == 3
    entries = cells.jacobian().tocoo()
    code, data = run(
        "verify p.toml --phi a --jacobian j --json", j=np.c_[*entries.coords, -entries.data]
    )
    assert code == 1 and "sign" in data["derivatives"]["jacobian"]["slip"]


def test_points_in_another_order_are_refused(run, best):
    np.savetxt("a.csv", np.c_[POINTS, best.phi][::-1], delimiter=",", header="x,y,phi", comments="")
    code, text = run("verify p.toml --phi a.csv")
    assert code == 2 and "order" in text


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("verify p.toml --weights", "--phi"),
        ("verify p.toml --tol 0", "tol"),
        ("verify p.toml --phi short", "12 points"),
        ("verify p.toml --phi a --gradient short", "short"),
        ("verify p.toml --phi a --areas short", "areas"),
        ("verify p.toml --phi a --hessian missing", "missing"),
        ("convexity", "PROBLEM"),
        ("convexity p.toml --segments 0", "segments"),
        ("convexity p.toml --seed -1", "seed"),
        ("convexity p.toml --plot picture.doc", "--plot"),
    ],
)
def test_bad_input(run, line, message):
    code, text = run(line, a=np.zeros(12), short=np.ones(5))
    assert code == 2 and message in text


def test_convexity(run):
    code, data = run("convexity p.toml --segments 2 --seed 3 --json")
    verdicts = {finding["name"]: finding["holds"] for finding in data["findings"]}
    assert code == 0 and verdicts["strictness"] and verdicts["dcp"]
    assert verdicts["potential"] is None


def test_random_segments_find_the_papers_counterexample_unaided(run):
    code, data = run("convexity counterexample --json")
    (spread,) = [finding for finding in data["findings"] if finding["holds"] is False]
    assert code == 0 and spread["name"] == "spread_potential" and len(spread["witness"]["phi"]) == 2


def test_counterexamples(run):
    code, text = run("convexity --counterexamples --plot pictures/both.png")
    assert code == 0 and "0.811939" in text and "McCann" in text
    assert Path("pictures/both.png").read_bytes().startswith(b"\x89PNG")


def example(name, out):
    script = Path(__file__).parents[2] / "examples" / f"{name}.py"
    numbers = runpy.run_path(str(script))["main"](small=True, out=out)
    assert (out / f"{name}.png").exists()
    return numbers


def test_the_faulty_solver_is_caught_and_the_mended_one_passes(tmp_path):
    faulty, mended = example("faulty_solver", tmp_path).values()
    assert not faulty["passed"] and not faulty["derivatives_passed"] and "|p − q|" in faulty["slip"]
    assert mended["passed"] and mended["derivatives_passed"]


def test_the_counterexample_script(tmp_path):
    assert example("counterexample", tmp_path)["second_moments"][2] == pytest.approx(0.773611, 1e-6)
