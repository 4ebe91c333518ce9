import re

import cvxpy as cp
import numpy as np
import pytest
from reference import CASES, reference_step

import cvxjko as jko

BOX = jko.Domain.box(-1, -1, 1, 1)
CLOUD = jko.sample_shape("disk", 60, radius=0.8)


def minimize(cost, *constraints):
    return cp.Problem(cp.Minimize(cost), list(constraints))


def heat(count=60, tau=0.05, length=1.0):
    points = length * jko.sample_shape("disk", count, radius=0.8).points
    cells = jko.CellVariables(points, jko.Domain(length * BOX.vertices))
    moves = cp.sum_squares((cells.gradient - points) / length) / (2 * tau)
    return cells, (moves - 2 * cp.sum(cp.log(cells.root_areas / length))) / count


def worst_pair(cells):
    """How far any G is beyond any of the N² edges."""
    offsets = cells.points[None] - cells.points[:, None]
    rises = np.einsum("pqi,pi->pq", offsets, cells.gradient.value)
    excess = rises - (cells.phi.value[None] - cells.phi.value[:, None])
    return (excess / np.maximum(np.linalg.norm(offsets, axis=2), 1e-300)).max()


@pytest.mark.parametrize("name", CASES)
def test_a_formulated_step_meets_the_reference(name):
    cells, problem = jko.formulate(reference_step(name))
    answer, optimum = cells.solve(problem), CASES[name]["optimum"]
    assert optimum["lower"] - 1e-6 <= answer.value <= optimum["upper"] + 1e-6
    assert (problem.status, problem.value) == ("optimal", answer.value)
    assert answer.cells.areas == pytest.approx(optimum["areas"], rel=0.02)
    assert cells.root_areas.value**2 == pytest.approx(answer.cells.areas, rel=1e-12)
    assert worst_pair(cells) < 1e-6


class Virial(jko.Power):
    def conic(self, density, stretch):
        return cp.multiply(density**2, stretch**-2)


BLOCK = jko.GridDensity(np.pad(np.full((3, 4), 0.7), 2), jko.Domain.box(3, 3, 5, 5))
STEPS = {
    "cap": jko.Step(CLOUD, jko.MaxDensity(0.6) + jko.QuadraticPotential((1, 0)), BOX, 0.2),
    "dense": jko.Step(jko.Measure(CLOUD.points, 900 * CLOUD.masses), jko.Power(3, 1e-6), BOX, 0.1),
    "own energy": jko.Step(CLOUD, Virial(2, 0.5) + jko.QuadraticInteraction(), BOX, 0.1, "stencil"),
    "no energy": jko.Step(CLOUD, jko.QuadraticPotential((1, 0)), BOX, 0.1, "stencil"),
    "distances": jko.Step(
        jko.sample_shape("disk", 15, mass=2),
        jko.Entropy()
        + jko.DistancePotential((1, 0), 1.5)
        + jko.DistanceInteraction(weight=0.3)
        + jko.Potential(lambda x: cp.abs(x[:, 1]))
        + jko.Interaction(lambda z: cp.pos(z[:, 0] + 0.1)),
        BOX,
        0.1,
    ),
    "pixels": jko.Problem(BLOCK, jko.Power(2), BLOCK.grid.domain, 0.05).step(),
}


@pytest.mark.parametrize("name", STEPS)
def test_every_kind_of_step_is_formulated(name):
    step = STEPS[name]
    cells, problem = jko.formulate(step)
    known = jko.solve(step, jko.methods_for(step)[-1], tol=1e-7)
    answer, count = cells.solve(problem), len(step.measure)
    assert answer.value == pytest.approx(known.value, abs=1e-6 * max(1, abs(known.value)))
    assert answer.pressures[:count] == pytest.approx(
        known.pressures, abs=0.01 * max(known.pressures.max(), 0.1)
    )
    assert not answer.slack.any()


def test_a_step_that_is_no_cone_program_is_refused():
    for step in (
        jko.Step(CLOUD, jko.GaussianPotential(), BOX, 0.1),
        jko.Step(CLOUD, jko.Entropy(), BOX, 0.1, "steiner"),
    ):
        with pytest.raises(jko.InputError, match=r"solve\(step\) takes it"):
            jko.formulate(step)
        assert jko.solve(step, "newton").status != "unconverged"


def test_the_printed_step_reads_as_the_lesson_says():
    three = jko.Measure([(-0.5, 0), (0.5, 0.25), (0, -0.5)])
    _, problem = jko.formulate(jko.Step(three, jko.Entropy(), BOX, 0.1))
    lines = str(problem).splitlines()
    assert {"mu", "tau", "p", "G", "t"} <= set(re.findall(r"\w+", lines[0]))
    assert len(lines) <= 6 and "[" not in str(problem)
    assert all(f"{each.label}: " in str(problem) for each in problem.constraints)
    assert problem.solve(cp.CLARABEL) == pytest.approx(
        jko.solve(jko.Step(three, jko.Entropy(), BOX, 0.1)).value, abs=1e-6
    )


def test_too_many_pairs_are_never_silently_fewer():
    cells, problem = jko.formulate(jko.Step(jko.sample_shape("disk", 157), jko.Power(2), BOX, 0.1))
    with pytest.raises(jko.InputError, match=r"limit of 25,000 pairs.*cells.solve"):
        _ = cells.constraints
    with pytest.raises(cp.error.ParameterError, match=r"cells\.solve"):
        problem.solve()
    assert cells.solve(problem).history[-1].pairs < 2000
    links = jko.CellVariables(cells.points[:156], BOX).constraints[0]
    assert links.size == 156 * (155 + 4)


def test_a_problem_without_areas_holds_for_all_pairs():
    cells = jko.CellVariables(jko.sample_shape("disk", 300).points, BOX)
    p, G = cells.points, cells.gradient
    answer = cells.solve(minimize(cp.sum_squares(G - p @ np.array([[0.2, 0.9], [0.7, 0.1]]))))
    assert worst_pair(cells) < 1e-6 and len(answer.history) > 2
    assert cells.root_areas.value**2 == pytest.approx(answer.cells.areas)
    assert not answer.pressures.any()


def test_the_monopolist_with_a_quadratic_cost():
    revenues = []
    for count in (100, 400):
        buyers = jko.sample_shape("disk", count)
        cells = jko.CellVariables(buyers.points, jko.Domain.box(-2, -2, 2, 2))
        G = cells.gradient
        margins = cp.sum(cp.multiply(buyers.points, G) - cp.square(G) / 2, axis=1) - cells.phi
        problem = cp.Problem(cp.Maximize(buyers.masses @ margins), [cells.phi >= 0])
        revenues.append(cells.solve(problem).value)
    assert 2 * revenues[1] - revenues[0] == pytest.approx(np.log(3) / 8, abs=3e-3)


def test_own_variables_and_parameters_give_prescribed_areas():
    cells, level, roots = jko.CellVariables(CLOUD.points, BOX), cp.Variable(), cp.Parameter(60)
    problem = cp.Problem(cp.Maximize(level), [cells.root_areas >= level * roots])
    for seed in (0, 1):
        areas = np.random.default_rng(seed).dirichlet(np.full(60, 3)) * BOX.area
        roots.value = np.sqrt(areas)
        answer = cells.solve(problem)
        assert (answer.value, level.value) == pytest.approx((1, 1), abs=1e-6)
        known = jko.cells_with_areas(CLOUD.points, areas, BOX)
        assert np.ptp(answer.cells.phi - known.phi) < 1e-3
        np.testing.assert_array_equal(answer.cells.phi, cells.phi.value)


@pytest.mark.parametrize("sign", [1, -1])
def test_duals_are_those_of_cvxpy_with_all_pairs(sign):
    cells, cost = heat(45)
    objective = cp.Minimize(cost) if sign > 0 else cp.Maximize(-cost)
    own = [cp.sum(cells.gradient[:, 0]) >= 4, cp.sum(cells.gradient[:, 1]) == -2]
    problem = cp.Problem(objective, [*own, *cells.constraints, own[0]])
    value = cp.Problem(objective, [*own, *cells.constraints, cells.phi[0] == 0]).solve(cp.CLARABEL)
    duals = [np.copy(each.dual_value) for each in problem.constraints[:3]]
    answer = cells.solve(problem)
    assert answer.value == pytest.approx(value, abs=1e-6)
    assert answer.history[-1].pairs < 500
    for constraint, dual in zip(problem.constraints, duals, strict=False):
        assert constraint.dual_value == pytest.approx(dual, abs=3e-3 * np.abs(dual).max())
    assert answer.pressures == pytest.approx(1 / (45 * answer.cells.areas), rel=2e-3)


def test_the_constant_in_phi_is_the_users():
    cells, cost = heat()
    free, phi = cells.solve(minimize(cost)).value, cells.phi
    for reading, level in ((cp.sum(phi), 0), (phi[3], 7), (phi[0], -2)):
        assert cells.solve(minimize(cost, reading == level)).value == pytest.approx(free, abs=1e-6)
        assert reading.value == pytest.approx(level, abs=1e-6)
    assert cells.solve(minimize(cost + cp.square(phi[5] - 3))).value == pytest.approx(
        free, abs=1e-6
    )
    assert cells.solve(minimize(cost, phi >= 4)).cells.phi.min() > 4 - 1e-6


@pytest.mark.parametrize("factor", [1e-10, 1e10])
def test_the_objectives_unit_does_not_matter(factor):
    cells, cost = heat()
    plain = cells.solve(minimize(cost)).value
    assert cells.solve(minimize(factor * cost)).value == pytest.approx(
        factor * plain, rel=1e-6, abs=0
    )


def test_a_slack_t_is_told_and_a_harmless_one_is_tightened():
    cells = jko.CellVariables(CLOUD.points, BOX)
    still, t = cp.sum_squares(cells.gradient - cells.points), cells.root_areas
    with pytest.warns(jko.InputNotice, match="t is slack in 1 of 60 cells, first in row 7"):
        answer = cells.solve(minimize(still - cp.sum(t), t[7] <= 1e-3))
    assert np.flatnonzero(answer.slack).tolist() == [7]
    answer = cells.solve(minimize(still, t >= 0.2))
    assert not answer.slack.any()
    assert t.value**2 == pytest.approx(answer.cells.areas, rel=1e-12)


def test_an_infeasible_problem_names_its_constraints():
    cells, cost = heat()
    least, other = cp.Parameter(value=0.2), cp.Variable()
    problem = minimize(cost, other == 1, (cells.root_areas >= least).set_label("room"))
    cells.solve(problem)
    least.value = 0.3
    named = r"infeasible: no cells meet constraints\[1\] \(room"
    with pytest.raises(jko.SolveError, match=named):
        cells.solve(problem)
    assert (problem.status, problem.value, cells.phi.value) == ("infeasible", np.inf, None)


def test_an_unbounded_problem_and_its_remedy():
    cells, cost = heat()
    problem = cp.Problem(cp.Maximize(cp.sum(cells.phi) - cost))
    with pytest.raises(jko.SolveError, match=r"unbounded.*phi\[0\] == 0"):
        cells.solve(problem)
    assert (problem.status, problem.value) == ("unbounded", np.inf)
    assert np.isfinite(cells.solve(cp.Problem(problem.objective, [cells.phi[0] == 0])).value)
    with pytest.raises(jko.SolveError, match="infeasible"):
        cells.solve(cp.Problem(problem.objective, [cells.root_areas >= 1]))


@pytest.mark.parametrize("length", [1e-5, 1e7])
def test_the_unit_of_length_changes_nothing(length):
    plain, scaled = (
        cells.solve(minimize(cost)).value
        for cells, cost in map(heat, [60] * 2, [0.05] * 2, [1, length])
    )
    assert scaled == pytest.approx(plain, abs=1e-6)


def test_an_unfinished_solve_is_no_answer():
    cells, cost = heat()
    with pytest.raises(jko.SolveError, match="ended with user_limit"):
        cells.solve(problem := minimize(cost), max_iter=3)
    assert (problem.status, problem.value, cells.phi.value) == ("optimal_inaccurate", None, None)


@pytest.mark.parametrize(("count", "domain"), [(1, BOX), (3, BOX), (3, None)])
def test_a_constant_that_can_grow_for_ever_is_no_optimum(count, domain):
    cells = jko.CellVariables(CLOUD.points[:count], domain)
    cost = cp.sum_squares(cells.gradient) - (cp.sum(cells.root_areas) if domain else 0)
    with pytest.raises(jko.SolveError, match=r"not attained|unbounded"):
        cells.solve(minimize(cost - cp.log(cells.phi[0])))


def test_what_is_refused_before_solving():
    cells, cost = heat(10)
    other, other_cost = heat(8)
    t = cells.root_areas
    for problem, message in (
        (cp.Minimize(cost), "must be a cvxpy Problem"),
        (minimize(-cp.sum(cp.log(t**2))), r"objective is not convex.*2 \* cp.log\(t\)"),
        (minimize(cost, t[0] >= 0, t**2 >= 0.1), r"constraints\[1\] is not convex"),
        (minimize(cost, t >= cp.Parameter(name="least")), "least has no value"),
        (minimize(cost, t[0] == cp.Variable(integer=True)), "integer variables"),
        (minimize(other_cost), "none of these cells"),
    ):
        with pytest.raises(jko.InputError, match=message):
            cells.solve(problem)
    apart = cells.solve(minimize(cost)).value + other.solve(minimize(other_cost)).value
    both = cells.solve(minimize(cost + other_cost, *other.constraints))
    assert both.value == pytest.approx(apart, abs=1e-6)
    with pytest.raises(jko.InputError, match=r"steiner.* is not convex"):
        jko.CellVariables(CLOUD.points, BOX, "steiner")


def test_another_solver():
    cells, cost = heat(45)
    known = cells.solve(minimize(cost)).value
    assert cells.solve(minimize(cost), 1e-4, solver="scs").value == pytest.approx(known, abs=1e-4)


def test_linearized_areas_are_the_tangent():
    cells = jko.CellVariables(CLOUD.points, jko.Domain.disk((0.2, 0), 1.5, 7))
    start = 0.4 * (CLOUD.points**2).sum(axis=1) + 3
    cells.phi.value = start + 1e-6 * np.random.default_rng(0).normal(size=60)
    exact = jko.laguerre_cells(cells.points, cells.phi.value, cells.domain).areas
    assert cells.linearized_areas(start).value == pytest.approx(exact, abs=1e-9)
    with pytest.raises(jko.InputError, match="row 4 is empty"):
        cells.linearized_areas(start + np.eye(60)[4])


@pytest.mark.parametrize("sides", [13, 50, 3000])
def test_the_cone_of_a_many_sided_cell_is_its_area(sides):
    domain = jko.Domain(jko.Domain.disk(sides=sides).vertices @ np.array([[2, 0.3], [0, 0.5]]))
    cells = jko.CellVariables([(0, 0), (1, 0.5)], domain)
    known = jko.laguerre_cells(cells.points, [0, 0.9], domain).areas
    problem = cp.Problem(cp.Maximize(cp.sum(cells.root_areas)), [cells.phi == np.array([0, 0.9])])
    cp.Problem(problem.objective, problem.constraints + cells.constraints).solve(cp.CLARABEL)
    assert cells.root_areas.value**2 == pytest.approx(known, rel=1e-5)
