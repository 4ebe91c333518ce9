from dataclasses import replace

import numpy as np
import pytest
from reference import CASES, reference_step
from stress import examine
from stress_steps import random_step

import cvxjko as jko
from cvxjko.bounds.lower_bound import lower_bound
from cvxjko.errors import RefutedBoundError
from cvxjko.geometry.polygons.edges import steiner_matrix
from cvxjko.geometry.polygons.steiner import steiner_kinks
from cvxjko.model.feasible import starting_point
from cvxjko.model.objective import Objective
from cvxjko.solvers import step_state
from cvxjko.solvers.interior_point import minimize_interior
from cvxjko.solvers.state import Settings


@pytest.mark.parametrize("name", CASES)
def test_no_multipliers_give_a_false_bound(name):
    optimum, rng = CASES[name]["optimum"], np.random.default_rng(0)
    objective = Objective(reference_step(name))
    state = step_state.StepState(
        objective, Settings("newton", 1e-8, 100), starting_point(objective, None)
    )
    minimize_interior(state, None)
    near, coupling, found = state.dual.base, state.dual.coupling, state.dual.multipliers
    best = near.diagram
    bounds = []
    for noise in (0, 1e-6, 1e-3, 1, 1e3):
        for share in (0, 1e-3, 0.5):
            diagram = best.at(best.phi + share * (objective.layout.reference.phi - best.phi))
            multipliers = found * (1 + noise * rng.normal(size=len(found)))
            base = objective.candidate(diagram, near.positions)
            bounds.append(lower_bound(objective, base, coupling, multipliers, 1e-10).value)
    assert max(bounds) <= optimum["upper"] + 1e-12
    assert bounds[0] > optimum["lower"] - 1e-6  # or the test would mean nothing


@pytest.mark.parametrize("periodic", [False, True])
def test_a_base_whose_g_is_far_outside_the_domain_gives_no_false_bound(periodic):
    box = jko.Domain(jko.Domain.box(-1, -1, 1, 1).vertices, periodic)
    step = jko.Step(jko.sample_shape("disk", 5), jko.Entropy(), box, 0.1)
    objective = Objective(step)
    start = starting_point(objective, None)
    coupling = objective.rule.coupling(start.diagram, start.diagram.facets.keys)
    astray, nothing = (
        replace(start, positions=start.positions + 50),
        np.zeros(coupling.position_matrix.shape[0]),
    )
    bound = lower_bound(objective, astray, coupling, nothing, 1e-10).value
    assert -np.inf < bound <= jko.solve(step, "newton").value


@pytest.mark.parametrize("method", ["scp", "conic", "newton"])
def test_a_bound_above_a_feasible_value_is_an_error(method, monkeypatch):
    def too_high(*arguments):
        bound = lower_bound(*arguments)
        return replace(bound, value=bound.value + 1e-3)

    monkeypatch.setattr(step_state, "lower_bound", too_high)
    with pytest.raises(RefutedBoundError, match="below its lower bound") as failure:
        jko.solve(reference_step("two-points"), method)
    assert failure.value.solution.lower_bound is None


def test_a_sloppy_solver_cannot_claim_optimal():
    with pytest.raises(jko.SolveError) as failure:
        jko.solve(reference_step("heat"), max_rounds=2, solver_options={"max_iter": 4})
    solution = failure.value.solution
    assert solution.status == "unconverged"
    assert solution.lower_bound <= CASES["heat"]["optimum"]["upper"] < solution.value


@pytest.mark.parametrize("name", CASES)
def test_certify_passes_the_optimum_and_measures_the_rest(name):
    step, optimum = reference_step(name), CASES[name]["optimum"]
    for gradient in (optimum["gradient"], None):
        certificate = jko.certify(step, optimum["phi"], gradient)
        assert certificate.passed
        assert optimum["lower"] - 1e-9 <= certificate.value <= optimum["upper"] + 1e-9
    rng = np.random.default_rng(1)
    for noise in (1e-3, 1e3):
        poor = jko.certify(step, optimum["phi"] + noise * rng.normal(size=len(step.measure)))
        assert optimum["lower"] - 1e-6 <= poor.lower_bound <= optimum["upper"] + 1e-9
        assert poor.value >= optimum["lower"]
        assert poor.feasible == np.isfinite(poor.gap)


def test_certify_names_the_cell_at_fault():
    step, optimum = reference_step("heat"), CASES["heat"]["optimum"]
    phi, gradient = np.array(optimum["phi"]), np.array(optimum["gradient"])
    bump = np.eye(len(phi))[7]
    nudged = jko.certify(step, phi + 3e-3 * bump)
    assert (nudged.feasible, nudged.passed, nudged.worst_cells()[0]) == (True, False, 7)
    assert "row 7 is empty" in jko.certify(step, phi + bump).fault
    outside = jko.certify(step, phi, gradient + bump[:, None])
    assert (outside.value, outside.worst_cells().tolist()) == (np.inf, [7])
    centroids = jko.laguerre_cells(step.measure.points, phi, step.domain).centroids
    distance = np.sqrt(step.measure.masses @ ((centroids - gradient) ** 2).sum(axis=1))
    assert distance <= jko.certify(step, phi, centroids).distance <= 2 * distance


def test_certify_judges_a_steiner_answer_without_a_bound():
    step = reference_step("heat", "steiner")
    good = jko.certify(step, jko.solve(step, "scp", 1e-8).phi)
    assert (good.passed, good.lower_bound) == (True, None)
    assert not jko.certify(step, CASES["heat"]["optimum"]["phi"]).passed


def test_kinks_predict_steiner_points_across_a_flip():
    points = np.random.default_rng(3).uniform(-1, 1, (40, 2))
    diagram = jko.laguerre_cells(points, None, jko.Domain.disk(radius=1.5, sides=12))._diagram
    kinks, formula, crossed = steiner_kinks(diagram), steiner_matrix(diagram.facets), 0
    for edge in np.argsort(kinks.lengths)[:7]:
        slope = kinks.slopes[[edge]].toarray()[0]
        change = -1.2 * kinks.lengths[edge] * slope / (slope @ slope)
        moved = diagram.at(diagram.phi + diagram.sites.basis @ change)
        jump = kinks.jumps @ np.maximum(-kinks.lengths - kinks.slopes @ change, 0)
        linear = formula @ diagram.facets.supports(moved.phi)
        assert linear + jump == pytest.approx(moved.steiner_points.ravel(), abs=1e-10)
        crossed += np.abs(jump).max() > 1e-6
    assert crossed == 7


# A slice of the stress run, and one seed for each kind of step that is hard for some method:
# a cap with twins, a cap on clusters, a stiff power, a thin domain, and cells that vanish.
@pytest.mark.parametrize(
    "seed", [*range(10, 26), 75, 115, 521, 324, 750, 2, 91, 47, 118, 199, 1529]
)
def test_stress_slice(seed):
    for method, outcome in examine(seed)[0].items():
        assert set(outcome) - {"fallback bound", "other model"} == {"certified"}, method


@pytest.mark.parametrize(
    ("space", "seed", "method"),
    [
        pytest.param("circle", 41012, "scp", id="polishing"),
        pytest.param("polygon", 41086, "conic", id="a borrowed bound"),
        pytest.param("polygon", 41751, "conic", id="the second settings"),
        pytest.param("torus", 41281, "conic", id="the Taylor model"),
        pytest.param("polygon", 41291, "scp", id="going on with cones"),
    ],
)
def test_a_step_that_needs_a_fallback_is_certified(space, seed, method):
    step = random_step(seed, space)[0]
    found, known = jko.solve(step, method), jko.solve(step, "newton")
    assert found.lower_bound <= known.value and known.lower_bound <= found.value
    assert found.value == pytest.approx(known.value, abs=1e-6 * max(found.scale, known.scale))
