"""Models at any scale, with several sets of cells, empty space or no domain, by both methods."""

import copy
import pickle
import subprocess
import sys

import cvxpy as cp
import numpy as np
import pytest

import cvxjko as jko
from cvxjko.programs.rescaling import Probed, Rescaled

BOX, CLOUD = jko.Domain.box(-1, -1, 1, 1), jko.sample_shape("disk", 14, radius=0.8)
P, MU = CLOUD.points, CLOUD.masses
pytestmark = pytest.mark.filterwarnings("error::cvxjko.errors.InputNotice")


def heat(cells, masses):
    moved = masses @ cp.sum(cp.square(cells.gradient - cells.points), axis=1)
    return moved / 0.1 - 2 * masses @ cp.log(cells.root_areas / np.sqrt(masses))


def plain_fit(x, y):
    f, g = cp.Variable(len(x)), cp.Variable(x.shape)
    i, j = np.nonzero(~np.eye(len(x), dtype=bool))
    tangents = f[j] >= f[i] + cp.sum(cp.multiply(g[i], x[j] - x[i]), axis=1)
    return cp.Problem(cp.Minimize(cp.sum_squares(f - y)), [tangents]).solve(cp.CLARABEL)


@pytest.mark.parametrize("bound", [None, 1e9])
@pytest.mark.parametrize(
    ("lengths", "price"), [((1e-4, 1e4), 1), ((1e5, 1e5), 1e6), ((1, 1), 1e-4)]
)
def test_a_convex_fit_in_any_units_and_any_loose_box(lengths, price, bound):
    rng = np.random.default_rng(0)
    x = rng.lognormal(0, 1, (50, 2))
    y = -np.sqrt(x.prod(axis=1)) + 0.3 * rng.normal(size=50)
    cells = jko.CellVariables(x * lengths, bound and jko.Domain.box(-bound, -bound, bound, bound))
    value = cp.Problem(cp.Minimize(cp.sum_squares(cells.phi - price * y))).solve(method="jko")
    assert value / price**2 == pytest.approx(plain_fit(x, y), rel=2e-6)
    f, g, p = cells.phi.value, cells.gradient.value, cells.points
    assert (f[:, None] + np.einsum("ik,ijk->ij", g, p - p[:, None]) - f).max() < 1e-5 * price
    assert (cells.answer.cells is None) == (bound is None)


def test_with_no_domain_a_ray_of_the_neighbours_alone_is_not_called_unbounded():
    points = np.random.default_rng(1).normal(size=(60, 2))
    cells = jko.CellVariables(np.r_[points, [(-9, -9), (9, -9), (0, 12)]], None)
    goal = cp.Maximize(cp.sum(cells.phi))
    assert cells.solve(cp.Problem(goal, [cells.phi[-3:] <= 1])).value == pytest.approx(63, rel=1e-6)
    with pytest.raises(jko.SolveError, match=r"unbounded.*bound the slopes"):
        cells.solve(cp.Problem(goal, [cells.phi[-2:] <= 1]))
    with pytest.raises(jko.InputError, match="no areas"):
        cells.solve(cp.Problem(cp.Maximize(cp.sum(cells.root_areas))))


@pytest.mark.parametrize("method", ["conic", "scp"])
def test_two_large_sets_give_the_sum_of_their_certified_values(method):
    clouds = [jko.sample_shape("disk", 160, center=(x, 0), radius=0.7) for x in (-0.2, 0.1)]
    steps = [jko.solve(jko.Step(each, jko.Entropy(), BOX, 0.05), "newton") for each in clouds]
    sets = [jko.CellVariables(each.points, BOX) for each in clouds]
    problem = cp.Problem(
        cp.Minimize(sum(heat(s, c.masses) for s, c in zip(sets, clouds, strict=True)))
    )
    answer = sets[1].solve(problem, method=method)
    assert answer.value == pytest.approx(sum(step.value for step in steps), abs=2e-6)
    assert {each.method for each in answer.history} == {method} and len(answer.history) < 12
    for cells, step in zip(sets, steps, strict=True):
        assert cells.answer.pressures == pytest.approx(step.pressures, rel=0.01)


@pytest.mark.parametrize(("method", "width"), [("conic", 1), ("conic", 1000), ("scp", 8)])
def test_with_a_vacuum_a_projection_does_not_depend_on_the_box(method, width):
    disk, box = (
        jko.sample_shape("disk", 80, radius=0.5),
        jko.Domain.box(-width, -width, width, width),
    )
    cells = jko.CellVariables(disk.points, box, "stencil", vacuum=True)
    cost = disk.masses @ cp.sum(cp.square(cells.gradient - disk.points), axis=1)
    problem = cp.Problem(cp.Minimize(cost), [cells.root_areas >= np.sqrt(disk.masses / 0.5)])
    answer = cells.solve(problem, method=method)
    assert answer.value == pytest.approx((np.sqrt(2 / np.pi) - 0.5) ** 2 / 2, rel=0.02)
    assert cells.phi.shape == answer.cells.areas.shape == (80,)


def test_a_stencil_in_empty_space_gets_a_notice_whose_advice_works():
    wide = jko.Domain.box(-8, -8, 8, 8)
    with pytest.warns(jko.InputNotice, match="Pass vacuum=True"):
        assert jko.CellVariables(P, wide, "stencil").constraints
    with pytest.warns(jko.InputNotice, match="which has light points"):
        jko.solve(jko.Step(CLOUD, jko.Entropy(), wide, 0.05, "stencil"), "newton")
    step = jko.Problem(CLOUD, jko.Entropy(), wide, 0.05, gradient="stencil").step()
    cells, problem = jko.formulate(step)
    assert cells.solve(problem).value == pytest.approx(jko.solve(step, "newton").value, abs=1e-5)
    held = jko.CellVariables(P, wide, "stencil", vacuum=True)
    problem = cp.Problem(cp.Minimize(heat(held, MU)), held.constraints)
    assert problem.solve(cp.CLARABEL) == pytest.approx(problem.solve(method="jko"), abs=1e-4)


@pytest.mark.parametrize("unit", [1e-4, 1e6])
def test_infeasibility_is_claimed_only_past_the_true_limit(unit):
    cells = jko.CellVariables(unit * P, jko.Domain(unit * BOX.vertices))
    goal, even = cp.Minimize(cp.sum_squares(cells.gradient)), unit * np.sqrt(4 / 14)
    assert cells.solve(cp.Problem(goal, [cells.root_areas >= 0.999 * even])).value > 0
    with pytest.raises(jko.SolveError, match=r"infeasible: no cells meet constraints\[1\]\."):
        cells.solve(cp.Problem(goal, [cells.phi[0] == 0, cells.root_areas >= 1.001 * even]))


def _semidefinite(cells):
    X = cp.Variable((2, 2), PSD=True)
    return cp.trace(X) - cp.log_det(X), [X >> cp.diag(MU @ cells.gradient + 2)]


def _perspective(cells):
    x, s = cp.Variable(2), cp.Variable(nonneg=True)
    return cp.perspective(cp.sum_squares(x), s) + s, [x == cells.gradient[0] + 1]


def _bounded(cells):
    x = cp.Variable(bounds=[0.5, 2])
    return cp.square(x - cells.gradient[0, 0]), []


EXTRAS = {
    "empty mask": lambda cells: (0, [cells.gradient[P[:, 0] > 5, 0] <= 0]),
    "diagonal": lambda _: (cp.sum_squares(cp.Variable((2, 2), diag=True) - np.ones((2, 2))), []),
    "complex": lambda cells: (cp.abs(cp.Variable(complex=True) - cells.gradient[0, 0] - 1j), []),
    "cone": lambda cells: (0, [cp.SOC(cp.Constant(0.1), cells.gradient[0] - 0.5)]),
    "parameter": lambda cells: (cp.Parameter(nonneg=True, value=2) * cp.norm1(cells.gradient), []),
    "semidefinite": _semidefinite,
    "perspective": _perspective,
    "bounds": _bounded,
}


@pytest.mark.filterwarnings("ignore:Solution may be inaccurate")
@pytest.mark.parametrize("name", EXTRAS)
def test_whatever_cvxpy_takes_gives_its_value_and_its_duals(name):
    cells = jko.CellVariables(P, BOX)
    try:
        more, constraints = EXTRAS[name](cells)
    except ValueError:
        pytest.skip("this cvxpy has no empty expressions")
    goal = cp.Minimize(heat(cells, MU) + more)
    right = cp.Problem(goal, [*constraints, *cells.constraints, cells.phi[0] == 0]).solve(
        cp.CLARABEL
    )
    duals = [
        np.hstack([np.ravel(part) for part in each.dual_value]) for each in constraints if each.size
    ]
    problem = cp.Problem(goal, constraints)
    assert problem.solve(method="jko", warm_start=True) == pytest.approx(right, rel=1e-5)
    assert problem.solver_stats.solver_name == "CLARABEL" and problem.solver_stats.solve_time > 0
    for each, dual in zip(constraints, duals, strict=False):
        assert np.hstack([np.ravel(part) for part in each.dual_value]) == pytest.approx(
            dual, abs=5e-3
        )


def test_rescaled_atoms_keep_their_values():
    x, scaled, at = cp.Variable(3), cp.Variable(3), np.array([2e3, 5e3, 1e3])
    x.value, scaled.value = at, at / 1e3
    substitutes = {id(x): Probed(1e3 * scaled, at / 2, at * 3)}
    for expression in (
        *(cp.square(x), cp.inv_pos(x), -cp.sqrt(x), -cp.log(x), -cp.entr(x), cp.huber(x, 3e3)),
        *(
            cp.norm(x),
            cp.norm(x, 3),
            cp.max(x),
            cp.maximum(x, 3e3),
            cp.kl_div(x, 7),
            -cp.geo_mean(x),
        ),
        *(
            cp.quad_over_lin(x, x[0]),
            cp.quad_form(x, np.eye(3) + 1),
            cp.exp(x / 1e4),
            cp.sum_largest(x, 2),
        ),
    ):
        cost = Rescaled(cp.Problem(cp.Minimize(cp.sum(expression))), substitutes, set()).cost
        assert cost.value == pytest.approx(np.sum(expression.value), rel=1e-12), expression


def test_a_model_survives_copying_and_another_process(tmp_path):
    def model():
        return cp.Problem(
            cp.Minimize(heat(cells := jko.CellVariables(P, BOX), MU)), cells.constraints
        )

    right = jko.solve(jko.Step(CLOUD, jko.Entropy(), BOX, 0.05), "newton").value
    assert copy.deepcopy(model()).solve(method="jko") == pytest.approx(right, abs=1e-6)
    code = "import pickle, sys; print(pickle.load(sys.stdin.buffer).solve(method='jko'))"
    done = subprocess.run(
        [sys.executable, "-c", code], input=pickle.dumps(model()), capture_output=True
    )
    assert float(done.stdout) == pytest.approx(right, abs=1e-6)


@pytest.mark.parametrize("solver", ["HIGHS", "SCS", "OSQP"])
def test_other_solvers_give_the_value_and_a_bound(solver):
    y = (P**2).sum(axis=1) + 0.1 * np.random.default_rng(0).normal(size=14)
    cells = jko.CellVariables(P, jko.Domain.box(-99, -99, 99, 99))
    answer = cells.solve(cp.Problem(cp.Minimize(cp.sum_squares(cells.phi - y))), solver=solver)
    assert answer.value == pytest.approx(right := plain_fit(P, y), rel=1e-5)
    assert answer.bound <= right + 1e-8 and "trusted" not in repr(answer)


def test_keywords_of_cvxpy_and_nested_options_of_highs_are_taken():
    cells = jko.CellVariables(P, BOX)
    problem = cp.Problem(cp.Minimize(cp.sum_squares(cells.gradient - P / 2 - 1)))
    right = (np.maximum(P / 2, 0) ** 2).sum()
    nested = {"solver": "HIGHS", "highs_options": {"qp_iteration_limit": 10**6}}
    for keywords in ({"requires_grad": False, "enforce_dpp": False}, nested):
        assert problem.solve(method="jko", **keywords) == pytest.approx(right, rel=1e-5)


@pytest.mark.parametrize("weight", [1e6, 1e10, 1e14])
def test_a_huge_penalty_that_vanishes_hides_no_error(weight):
    cells, excess = jko.CellVariables(P, BOX), cp.Variable(nonneg=True)
    moved = MU @ cp.sum(cp.square(cells.gradient - P), axis=1)
    problem = cp.Problem(
        cp.Minimize(moved + weight * excess), [cells.gradient[:, 0] <= 0.2 + excess]
    )
    right = MU @ np.maximum(P[:, 0] - 0.2, 0) ** 2
    assert cells.solve(problem).value == pytest.approx(right, rel=1e-5)


def test_far_from_the_origin_constraints_hold_and_conflicts_are_found():
    cells = jko.CellVariables(P + 1e7, jko.Domain(BOX.vertices + 1e7))
    goal, x = cp.Minimize(cp.sum_squares(cells.gradient - cells.points)), cells.gradient[:, 0]
    value = cells.solve(cp.Problem(goal, [x <= 1e7 + 0.2])).value
    assert value == pytest.approx((np.maximum(P[:, 0] - 0.2, 0) ** 2).sum(), rel=1e-5)
    with pytest.raises(jko.SolveError, match="infeasible"):
        cells.solve(cp.Problem(goal, [x >= 1e7 + 1.1]))


def test_points_and_slopes_may_have_different_units():
    def value(points_unit, slopes_unit):
        cells = jko.CellVariables(points_unit * P, jko.Domain(slopes_unit * BOX.vertices))
        goal = cp.Maximize(cp.sum(cp.multiply(P[::-1], cells.gradient)))
        return cells.solve(cp.Problem(goal, [cp.sum(cells.root_areas) >= 6 * slopes_unit])).value

    assert value(1e-3, 1e5) / 1e5 == pytest.approx(value(1, 1), rel=2e-6)
