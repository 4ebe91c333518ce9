"""Proofs against optima that other code found, and against closed forms."""

import json
import sys
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from pathlib import Path

import cvxpy as cp
import numpy as np
import pytest
from flint import ctx
from reference import CASES, reference_step
from stress_proofs import examine

import cvxjko as jko

SQUARE = jko.Domain.box(0, 0, 1, 1)
CLOUD = jko.Measure(np.random.default_rng(5).random((14, 2)))
DATA = Path(__file__).parents[1] / "data"


def assert_tight(solution):
    """The two sides are computed by wholly different code, and must agree."""
    proof, slack = jko.prove(solution), 1e-10 * solution.scale
    assert proof.upper == pytest.approx(solution.value, abs=slack)
    assert solution.lower_bound <= proof.upper and 0 <= proof.gap <= 10 * solution.gap + 10 * slack
    return proof


@pytest.mark.parametrize("name", CASES)
def test_the_reference_steps_are_proved(name):
    proof, case = jko.prove(jko.solve(reference_step(name), "newton", 1e-9)), CASES[name]["optimum"]
    assert proof.gap <= 1e-7 * abs(proof.upper)
    assert proof.lower <= case["upper"] and case["lower"] <= proof.upper


@pytest.mark.parametrize("gradient", ["free", "stencil"])
@pytest.mark.parametrize(
    "energy",
    [
        jko.Power(0.5),
        jko.Power(3, 0.5) + jko.Entropy(0.1) + jko.QuadraticInteraction(2),
        jko.Congestion(0.5, 0.1) + jko.QuadraticPotential((0, 0), 5),
        jko.Congestion(2.5) + jko.GaussianPotential((0.5, 0.5), 0.3, 0.5),
        jko.MaxDensity(0.6) + jko.DistancePotential((0.2, 0.3), 1, 4),
        jko.MaxDensity(0.5) + jko.QuadraticPotential((0.2, 0.3)),
        jko.Entropy(0.1) + jko.DistancePotential((1, 0), 1.5) + jko.DistancePotential((0, 1), 3),
        jko.Entropy() + jko.GaussianPotential((0.5, 0.5), 0.25, 0.5),  # τ = 1/Λ
        jko.QuadraticPotential((0.5, 0.5)),
    ],
    ids=str,
)
def test_every_term_is_proved(energy, gradient):
    half = jko.Measure(CLOUD.points, CLOUD.masses / 2)
    assert_tight(jko.solve(jko.Step(half, energy, SQUARE, 0.125, gradient), "newton"))


@pytest.mark.parametrize("method", ["scp", "conic"])
def test_the_cvxpy_methods_are_proved(method):
    energy = jko.MaxDensity(1.5) + jko.QuadraticPotential(weight=5)
    assert_tight(jko.solve(jko.Step(CLOUD, energy, SQUARE, 0.1), method))


def test_one_point_has_its_closed_form():
    energy = jko.Power(3) + jko.QuadraticPotential((1, 1), 2)
    step = jko.Step(jko.Measure([(0, 0)], [2]), energy, jko.Domain.box(-1, -1, 1, 1), 0.25)
    proof = jko.prove(jko.solve(step, "newton"))
    assert proof.lower <= 4 * 0.5**3 / 2 + 2 * 2 <= proof.upper < proof.lower + 1e-6


def test_a_far_away_domain_loses_no_digits():
    far = jko.Domain(SQUARE.vertices + 1e7)
    step = jko.Step(jko.Measure(CLOUD.points + 1e7), jko.Entropy(), far, 0.1, "stencil")
    assert_tight(jko.solve(step, "newton", 1e-9))


@pytest.mark.parametrize("gradient", ["free", "stencil"])
@pytest.mark.parametrize("on_grid", [False, True])
def test_stored_steps_with_light_points_stretch_and_targets(on_grid, gradient, tmp_path):
    disk = jko.Domain.disk(sides=12)
    start = (
        jko.GridDensity("x > 0.2", disk, 7) if on_grid else jko.sample_shape("disk", 20, radius=0.4)
    )
    options = {"gradient": gradient, "method": "newton", "drift": ["-y", "x"], "vacuum": True}
    solution = jko.record(jko.Problem(start, jko.Power(2), disk, 0.02, 2, **options), tmp_path)
    problem = assert_tight(solution.solutions[-1]).content["problem"]
    assert len(problem["points"]) > len(solution.solutions[-1].phi)
    assert (problem["stretch"] is not None) == on_grid
    assert ("centroids" in problem) == (not on_grid and gradient == "stencil")


@pytest.mark.parametrize("shift", [0, 1e6])
@pytest.mark.parametrize("energy", [jko.Entropy(), jko.MaxDensity(2) + jko.DistancePotential()])
@pytest.mark.parametrize("shape", ["box", "disk"])
def test_a_flows_step_with_its_centroids_and_its_smoothing(shape, energy, shift):
    cloud, domain = jko.sample_shape(shape, 25), jko.Domain.box(*shift + np.array([-1, -1, 1, 3]))
    energy = jko.Entropy(0.01) if shift and len(energy.terms) > 1 else energy
    start = jko.Measure(cloud.points + shift)
    step = jko.Problem(start, energy, domain, 0.02, gradient="stencil", drift=("0", "1")).step()
    assert assert_tight(jko.solve(step, "newton", 1e-8)).content["version"] == 2


def test_the_fixture_of_version_2_holds():
    proof = jko.check_proof(Path(__file__).parents[1] / "data" / "proof-v2.json")
    assert proof.content["version"] == 2 and proof.content["problem"]["stretch"]
    assert proof.gap < 1e-6


@pytest.mark.parametrize("seed", range(24))
def test_a_slice_of_the_stress_run(seed):
    assert examine(seed)[0] == "proved"


def test_an_outside_answer_gets_a_proof_about_its_own_phi():
    domain = jko.Domain.box(1, 1, 3, 2)
    step = jko.Step(jko.Measure(CLOUD.points + 1), jko.Entropy(), domain, 0.1)
    voronoi = (step.measure.points**2).sum(axis=1) / 2
    proof, best = jko.certify(step, voronoi).prove(), jko.solve(step, "conic")
    areas = jko.laguerre_cells(step.measure.points, None, domain).areas
    assert proof.content["witness"]["answer"]["phi"]["values"] == voronoi.tolist()
    assert proof.upper == pytest.approx(CLOUD.masses @ np.log(CLOUD.masses / areas), abs=1e-12)
    assert proof.lower == pytest.approx(best.value, abs=1e-6) and proof.gap > 0.01
    with pytest.raises(jko.ProofError, match="not feasible"):
        jko.certify(step, -voronoi).prove()


class Changed(jko.Power):
    def value(self, density):
        return super().value(density) + density

    def derivative(self, density):
        return self.m * density ** (self.m - 1) / (self.m - 1) + 1


@pytest.mark.parametrize(
    ("energy", "gradient", "reason"),
    [
        (jko.Entropy(), "steiner", "not convex"),
        (jko.Entropy() + jko.DistanceInteraction(), "free", "every pair"),
        (jko.Entropy() + jko.Potential(lambda x: cp.abs(x[:, 0])), "free", "your own code"),
        (Changed(2), "free", "your own code"),
    ],
)
def test_anything_else_is_refused_with_the_reason(energy, gradient, reason):
    step = jko.Step(jko.Measure(CLOUD.points[:3]), energy, SQUARE, 0.1, gradient)
    with pytest.raises(jko.InputError, match=reason):
        jko.prove(jko.solve(step))


def test_a_solution_that_lies_about_its_value_changes_nothing(tmp_path):
    solution = jko.solve(jko.Step(CLOUD, jko.Entropy(), SQUARE, 0.1), "newton")
    jko.prove(replace(solution, value=-5.0, lower_bound=-5.0)).save(tmp_path / "p.json")
    assert jko.check_proof(tmp_path / "p.json").upper == pytest.approx(solution.value, abs=1e-12)


def test_a_proof_of_version_1_still_holds():
    proof = jko.check_proof(DATA / "proof-v1.json")
    assert proof.content == json.loads((DATA / "proof-v1.json").read_text()) and proof.gap < 1e-6


def test_whole_numbers_may_be_written_with_a_point(tmp_path):
    step = jko.Step(jko.sample_shape("disk", 5), jko.Entropy(), jko.Domain.box(-2, -2, 2, 2), 0.1)
    proof = jko.prove(jko.solve(step, "newton"))
    text = json.dumps(json.loads(json.dumps(proof.content), parse_int=float))
    (tmp_path / "floats.json").write_text(text)
    assert jko.check_proof(tmp_path / "floats.json").lower == proof.lower


def test_proofs_hold_on_threads_and_at_any_precision_of_the_caller():
    paths = [DATA / "proof-v1.json", DATA / "proof-v2.json"] * 6
    interval = sys.getswitchinterval()
    sys.setswitchinterval(1e-5)
    try:
        with ctx.workprec(8), ThreadPoolExecutor(3) as pool:
            assert all(proof.gap < 1e-3 for proof in pool.map(jko.check_proof, paths))
            assert_tight(jko.solve(jko.Step(CLOUD, jko.Entropy(), SQUARE, 0.1), "newton"))
            assert ctx.prec == 8
    finally:
        sys.setswitchinterval(interval)
