"""One test for each attribute of cvxpy's that its manual does not promise."""

import cvxpy as cp
import numpy as np
import pytest
from scipy import sparse

import cvxjko as jko
from cvxjko.programs import driver

SOLVER = driver.Solver()
SETTINGS = SOLVER.attempts(1e-9)[0]


def bounded(sign=1):
    """min 3 (x − 2)² + 5 for x ≤ 1: the value is 8 and the multiplier 6."""
    x = cp.Variable(name="x")
    cost, limit = 3 * cp.square(x - 2) + 5, x <= 1
    return x, limit, cp.Problem(cp.Minimize(cost) if sign > 0 else cp.Maximize(-cost), [limit])


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize("unit", [1e-2, 1, 1e2])
def test_the_value_and_the_duals_are_in_the_problems_units(unit, sign):
    x, limit, problem = bounded(sign)
    twice = cp.Problem(problem.objective, [limit, limit])
    outcome = SOLVER.solve(twice, unit, SETTINGS)
    assert (outcome.status, outcome.value) == ("optimal", pytest.approx(8 * sign))
    assert (x.value, limit.dual_value) == pytest.approx((1, 6), rel=1e-6)
    assert outcome.seconds > 0


def test_the_raw_answer_measures_the_error():
    x = cp.Variable(20)
    problem = cp.Problem(cp.Minimize(np.arange(1, 21) @ x), [cp.norm(x) <= 1])
    exact = -np.linalg.norm(np.arange(1, 21))
    rough = SOLVER.solve(problem, 1, SETTINGS | {"max_iter": 2})
    assert 1e-5 < abs(rough.value - exact) <= rough.error and not rough.is_within(1e-6)
    fine = SOLVER.solve(problem, 1, SETTINGS)
    assert fine.size == pytest.approx(-exact) and max(fine.error, fine.infeasibility) < 1e-6


def test_an_infeasible_problem_has_no_value():
    x, limit, problem = bounded()
    outcome = SOLVER.solve(cp.Problem(problem.objective, [limit, x >= 2]), 1, SETTINGS)
    assert (outcome.status, outcome.value) == ("infeasible", None)


def test_cvxpys_keywords_are_not_taken_for_the_solvers():
    options = {"warm_start": True, "ignore_dpp": True, "canon_backend": "SCIPY", "verbose": False}
    assert driver.Solver(options=options).solve(bounded()[2], 1, SETTINGS).value == pytest.approx(8)
    with pytest.raises(jko.InputError, match="refused its options"):
        driver.Solver(options={"colour": 1}).solve(bounded()[2], 1, SETTINGS)


def test_the_parts_of_a_problem():
    x, y = cp.Variable(2, value=[1, 2]), cp.Variable(value=7)
    limit, cone = 3 * x[0] <= y, cp.SOC(y, x + 10)
    problem = cp.Problem(cp.Maximize(cp.log(x[1] + 4) - cp.square(y)), [limit, cone])
    assert driver.cost_of_goal(problem.objective).value == pytest.approx(49 - np.log(6))
    assert [side.value for side in driver.sides_of(limit)] == [3, 7]
    found = sorted(np.ravel(part.value).tolist() for part in driver.affine_parts(problem, x))
    assert found == [[-4], [6], [11, 12]]


def test_the_first_dual_of_a_cone_is_that_of_its_top():
    top = cp.Variable()
    cone = cp.SOC(top, cp.Constant([3.0, 4.0]))
    SOLVER.solve(cp.Problem(cp.Minimize(2 * top), [cone]), 1, SETTINGS)
    assert driver.duals_of(cone)[0] == pytest.approx(2)
    driver.set_dual(cone, None)
    assert driver.duals_of(cone) == []


def test_a_quadratic_form_is_taken_as_convex_without_a_test():
    x, curvature = cp.Variable(2, value=[1, 2]), sparse.csr_array([[2.0, 1], [1, 0.5 - 1e-6]])
    form = driver.quadratic(x, np.array([1, -1]), curvature)
    assert form.is_convex() and form.value == pytest.approx(3, abs=1e-5)


def test_values_and_duals_can_be_set():
    _, limit, _ = bounded()
    driver.set_dual(limit, np.array(4.0))
    driver.set_unchecked(negative := cp.Variable(neg=True), np.array(1.0))
    assert (limit.dual_value, negative.value) == (4, 1)


def test_an_outcome_is_left_on_a_problem_that_was_not_solved():
    x, limit, problem = bounded(-1)
    x.value = 0
    driver.unpack_solution(problem)
    assert (problem.status, problem.value) == ("optimal", -17)
    for status, value in (("infeasible", -np.inf), ("unbounded", np.inf), ("user_limit", None)):
        x.value = 0
        driver.set_dual(limit, np.array(1.0))
        driver.unpack_failure(problem, status)
        assert problem.status == status.replace("user_limit", "optimal_inaccurate")
        assert (problem.value, x.value, limit.dual_value) == (value, None, None)


def test_an_atom_is_rebuilt_and_evaluated_from_its_arguments():
    x, y = cp.Variable(2), cp.Variable(2, value=[3.0, 4.0])
    cube = cp.power(x, 3)
    assert driver.arguments_of(x) is None and driver.arguments_of(cube)[0] is x
    assert driver.exponent_of(cube) == 3
    assert driver.with_arguments(cube, [y]).value == pytest.approx([27, 64])
    assert driver.evaluated(cp.norm(x), [y.value]) == pytest.approx(5)


def test_only_attributes_that_scaling_keeps_are_passed_on():
    assert driver.conic_attributes(cp.Variable(nonneg=True)) == {"nonneg": True}
    assert driver.conic_attributes(cp.Variable()) == {}
    for attributes in ({"integer": True}, {"bounds": [0, 1]}):
        assert driver.conic_attributes(cp.Variable(**attributes)) is None


def test_ids_can_be_reserved():
    taken = driver.last_id() + 1000
    driver.reserve_ids(taken)
    assert cp.Variable().id >= taken


def test_the_terms_of_a_cost_come_with_their_factors():
    x = cp.Variable(2, value=[3.0, 4.0])
    terms = driver.terms_of(-(2 * (cp.sum(x) - cp.norm(x) / 4) + 7))
    assert [np.sum(factor * term.value) for factor, term in terms] == [-14, 2.5]
    assert driver.difference_of(x <= 1).value == pytest.approx([2, 3])


@pytest.mark.parametrize("name", ["CLARABEL", "SCS", "OSQP", "HIGHS"])
def test_the_cone_program_is_the_problem_that_the_solver_saw(name):
    x, y = cp.Variable(), cp.Variable(2)
    cost = 3 * cp.square(x - 2) + 5 + cp.sum(y)
    problem = cp.Problem(cp.Minimize(cost), [x <= 1, y == [1, 4]])
    solver = driver.Solver(name)
    program = driver.cone_program(solver.solve(problem, 2, solver.attempts(1e-9)[0]))
    at, slacks = program.x, program.matrix @ program.x + program.constants
    value = program.offset + at @ (program.costs + program.form @ at / 2)
    assert program.unit * value == pytest.approx(13, rel=1e-6)
    assert at[program.columns(y)] == pytest.approx([1, 4], rel=1e-6)
    assert np.r_[slacks, program.residual(at, program.z)] == pytest.approx(0, abs=1e-5)


def test_a_ray_is_unpacked_into_the_variables():
    x = cp.Variable(2)
    outcome = SOLVER.solve(cp.Problem(cp.Minimize(x[0]), [x[1] == 1 - 2 * x[0]]), 1, SETTINGS)
    assert driver.unpack_ray(outcome) and x.value == pytest.approx([-0.5, 1], abs=1e-6)
    assert not driver.unpack_ray(SOLVER.solve(bounded()[2], 1, SETTINGS))


def test_a_value_is_taken_at_the_edge_of_the_domain_and_the_breach_is_told():
    x = cp.Variable(2, value=[-1e-3, 4.0])
    assert driver.value_of(cp.sum(cp.sqrt(x))) == 2
    (limit,) = driver.domain_of(cp.sqrt(x))
    assert driver.violation_of(limit, 0.1).max() == pytest.approx(0.01)
