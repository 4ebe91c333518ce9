"""A model's bound, its statuses and its multipliers, against closed forms."""

import clarabel
import cvxpy as cp
import numpy as np
import pytest
from scipy.optimize import nnls
from stress_steps import random_step

import cvxjko as jko
from cvxjko.bounds.dual_bound import dual_bound
from cvxjko.geometry.numerics.matrices import hat_basis
from cvxjko.programs import driver, rescaling
from cvxjko.solvers.model_rounds import ModelRounds
from cvxjko.solvers.state import Settings

SQUARE = jko.Domain.box(0, 0, 1, 1)
SPACES = {
    "interval": jko.Domain.interval(0, 1),
    "circle": jko.Domain.interval(0, 1, periodic=True),
    "polygon": SQUARE,
    "torus": jko.Domain(SQUARE.vertices, True),
    "polyhedron": jko.Domain(np.indices((2, 2, 2)).reshape(3, -1).T),
    "periodic cuboid": jko.Domain(np.indices((2, 2, 2)).reshape(3, -1).T, True),
}
pytestmark = pytest.mark.filterwarnings("error::cvxjko.errors.InputNotice")


def scattered(count, domain=SQUARE, seed=0):
    rng = np.random.default_rng(seed)
    return jko.CellVariables(rng.random((count, domain.dimension)), domain), rng.random(count)


@pytest.mark.parametrize("method", ["auto", "scp"])
@pytest.mark.parametrize("space", SPACES)
def test_the_bound_and_the_value_enclose_the_optimum(space, method):
    """Volumes may be any that add up to 1, so those that maximize Σ w log t are w / Σ w."""
    cells, w = scattered(12, SPACES[space])
    exact = w @ np.log(w / w.sum()) / cells.points.shape[1]
    answer = cells.solve(cp.Problem(cp.Maximize(w @ cp.log(cells.root_areas))), method=method)
    assert answer.value - 1e-12 <= exact <= answer.bound
    assert answer.gap == answer.bound - answer.value <= 1e-6 * abs(exact)


@pytest.mark.parametrize("method", ["conic", "scp"])
def test_cells_may_vanish_at_the_optimum(method):
    """By Cauchy and Schwarz, the most that Σ w √a can be is the norm of w."""
    cells, w = scattered(15)
    w[::3] = 0
    answer = cells.solve(cp.Problem(cp.Maximize(w @ cells.root_areas)), method=method)
    assert answer.value - 1e-12 <= np.linalg.norm(w) <= answer.bound < answer.value + 1e-5
    assert answer.cells.areas[::3].max() < 1e-5


@pytest.mark.parametrize("solver", ["CLARABEL", "HIGHS"])
@pytest.mark.parametrize(
    ("space", "count", "seed", "cap"),
    [
        ("circle", 30, 36, 1),
        ("interval", 100, 2, 1),
        ("interval", 60, 7, 0.1),
        ("circle", 400, 1, 0.1),
    ],
)
def test_a_linear_model_on_a_line_is_a_knapsack(space, count, seed, cap, solver):
    cells, w = scattered(count, SPACES[space], seed)
    problem = cp.Problem(cp.Maximize(w @ cells.root_areas), [cells.root_areas <= cap])
    answer, exact = cells.solve(problem, solver=solver), np.sort(w)[-round(1 / cap) :].mean()
    assert answer.value == pytest.approx(exact, rel=2e-6) and answer.bound >= exact


@pytest.mark.parametrize("count", [1, 2, 3, 14])
def test_the_hats_span_all_but_the_constants_and_their_slopes_are_orthogonal(count):
    x = np.random.default_rng(count).random(count)
    basis, gaps = hat_basis(x).toarray()[np.argsort(x)], np.diff(np.sort(x))[:, None]
    slopes = np.diff(basis, axis=0) / gaps
    products = slopes.T @ (gaps * slopes)
    assert basis.shape == (count, count - 1) and (np.diag(products) > 0).all()
    assert products == pytest.approx(np.diag(np.diag(products)), abs=1e-12)
    assert np.abs(slopes).max(initial=0) <= 1 + 1e-12


def _cone_programs():
    x, X, w = cp.Variable(3), cp.Variable((3, 3), symmetric=True), np.array([1.0, 2, 4])
    form, simplex = np.array([[2.0, 1, 0], [1, 3, -1], [0, -1, 1]]), [x >= 0, cp.sum(x) == 1]
    product = cp.geo_mean(x, approx=False)
    return {
        "linear": (w @ x, simplex, 1),
        "quadratic": (cp.sum_squares(x - w), [cp.sum(x) == 1], 12),
        "second order": (w @ x, [cp.norm(x) <= 1], -(21**0.5)),
        "exponential": (w @ x - cp.sum(cp.entr(x)), simplex, -np.log(np.exp(-w).sum())),
        "power": (-product, [w @ x <= 3], -0.5),
        "semidefinite": (
            cp.trace(form @ X),
            [X >> 0, cp.trace(X) == 1],
            np.linalg.eigvalsh(form)[0],
        ),
    }


@pytest.mark.parametrize("kind", _cone_programs())
def test_no_multipliers_give_a_false_bound(kind):
    (cost, constraints, exact), rng = _cone_programs()[kind], np.random.default_rng(0)
    solver = driver.Solver()
    outcome = solver.solve(cp.Problem(cp.Minimize(cost), constraints), 3, solver.attempts(1e-9)[0])
    program = driver.cone_program(outcome)
    assert exact - 1e-6 < dual_bound(program, [], 1e-8) <= exact
    for noise in np.repeat([1e-8, 1e-5, 1e-2, 1, 1e3], 4):
        x, z = (each + noise * rng.normal(size=len(each)) for each in (program.x, program.z))
        assert dual_bound(program._replace(x=x, z=z), [], 1e-8) <= exact


def test_a_steep_power_whose_optimum_is_far_out_gives_no_false_bound():
    step = random_step(527, "torus")[0]  # masses over six decades, and m = 5.5
    cells, problem = jko.formulate(step)
    rounds = ModelRounds(
        cp.Problem(problem.objective), [cells._set], Settings("conic", 1e-6, max_rounds=4)
    )
    rounds.run()
    assert rounds.state.bound <= jko.solve(step, "newton").value < rounds.state.incumbent.value


def test_a_panic_of_the_solver_is_a_clear_error(monkeypatch):
    def panic(*_):
        raise type("PanicException", (BaseException,), {})

    monkeypatch.setattr(clarabel, "DefaultSolver", panic)
    cells, w = scattered(5)
    with pytest.raises(jko.SolveError, match="solver_error"):
        cells.solve(cp.Problem(cp.Maximize(w @ cells.root_areas)))


def test_a_sloppy_solver_cannot_claim_optimal():
    cells, w = scattered(12)
    problem = cp.Problem(cp.Maximize(w @ cp.log(cells.root_areas)))
    with pytest.raises(jko.SolveError, match="inaccurately"):
        cells.solve(problem, **dict.fromkeys(["tol_gap_abs", "tol_gap_rel", "tol_feas"], 0.1))
    assert problem.status == "optimal_inaccurate" and cells.root_areas.value is None


def test_a_false_identity_costs_no_truth(monkeypatch):
    """With the identity of `log`, the limit on `log1p` would be broken."""
    monkeypatch.setattr(rescaling, "_LOG", cp.log1p)
    cells, _ = scattered(6)
    x, p = cells.gradient[:, 0], cells.points
    problem = cp.Problem(cp.Minimize(cp.sum_squares(cells.gradient - p)), [cp.log1p(x) >= 0.5])
    exact = (np.maximum(np.expm1(0.5) - p[:, 0], 0) ** 2).sum()
    assert cells.solve(problem).value == pytest.approx(exact, rel=1e-5)


@pytest.mark.parametrize("unit", [1e-3, 1e6])
def test_an_exact_power_in_any_unit(unit):
    """Even cells make Σ t^(−3/2) least."""
    cells = jko.CellVariables(unit * scattered(9)[0].points, jko.Domain(unit * SQUARE.vertices))
    goal = cp.Minimize(cp.sum(cp.power(cells.root_areas, -1.5, approx=False)))
    assert cells.solve(cp.Problem(goal)).value == pytest.approx(9 * (3 / unit) ** 1.5, rel=2e-6)


@pytest.mark.parametrize(("excess", "seed"), [(3e-5, 0), (3e-5, 1), (1e-5, 5)])
def test_areas_that_barely_overfill_the_domain_are_infeasible(excess, seed):
    cells, _ = scattered(20, seed=seed)
    moving = cp.Minimize(cp.sum_squares(cells.gradient - cells.points))
    problem = cp.Problem(moving, [cells.root_areas >= ((1 + excess) / 20) ** 0.5])
    with pytest.raises(jko.SolveError, match="infeasible"):
        cells.solve(problem)
    assert problem.status == "infeasible"


def test_unbounded_needs_a_feasible_point_and_a_ray():
    cells, _ = scattered(8)
    goal, least = cp.Minimize(cp.sum(cells.phi)), cp.min(cells.root_areas)
    for floor, status in (0.3, "unbounded"), (0.4, "infeasible"):  # even cells have 0.354
        problem = cp.Problem(goal, [least >= floor])
        with pytest.raises(jko.SolveError, match=f"the problem is {status}"):
            cells.solve(problem)
        assert problem.status == status
    far = cells.solve(cp.Problem(goal, [cells.phi >= -1e9]))
    assert far.value == pytest.approx(-8e9, rel=1e-6)


def test_with_no_multipliers_the_answer_says_what_is_trusted():
    cells, w = scattered(8, SPACES["interval"])
    chosen, t = cp.Variable(8, boolean=True), cells.root_areas
    problem = cp.Problem(cp.Maximize(w @ t), [t <= 0.3 * chosen, cp.sum(chosen) <= 2])
    with pytest.warns(jko.InputNotice) as notices:
        answer = cells.solve(problem, solver="HIGHS")
    assert any("HIGHS gave no multipliers" in str(each.message) for each in notices)
    assert answer.value == pytest.approx(0.3 * np.sort(w)[-2:].sum(), rel=1e-6)
    assert "if HIGHS is trusted" in repr(answer) and answer.multipliers is None


@pytest.mark.parametrize(("dimension", "width"), [(1, None), (2, None), (5, None), (2, 50)])
def test_the_multipliers_of_the_pairs_balance_a_fit(dimension, width):
    rng = np.random.default_rng(dimension)
    p, y = rng.normal(size=(40, dimension)), rng.normal(size=40)
    cells = jko.CellVariables(p, width and jko.Domain.box(-width, -width, width, width))
    cost = cp.sum_squares(cells.phi - y) + cp.sum_squares(cells.gradient)
    weights = cells.solve(cp.Problem(cp.Minimize(cost)), 1e-8).multipliers.toarray()
    phi, G, offsets = cells.phi.value, cells.gradient.value, p - p[:, None]
    slacks = phi - phi[:, None] - np.einsum("pqi,pi->pq", offsets, G)
    assert weights.min() >= 0 and slacks.min() > -1e-6 and abs((weights * slacks).sum()) < 1e-5
    assert 2 * (phi - y) == pytest.approx(weights.sum(axis=0) - weights.sum(axis=1), abs=1e-4)
    assert pytest.approx(-np.einsum("pq,pqi->pi", weights, offsets), abs=1e-4) == 2 * G


def test_a_convex_fit_takes_repeated_points():
    rng = np.random.default_rng(0)
    x = rng.uniform(0, 4, 120).round(1)
    y = (x - 2) ** 2 + 0.3 * rng.normal(size=120)
    lines = np.c_[np.ones(120), x]
    hinges = np.c_[lines, -lines, np.maximum(x[:, None] - np.unique(x)[1:-1], 0)]
    cells = jko.CellVariables(x[:, None], None)
    answer = cells.solve(cp.Problem(cp.Minimize(cp.sum_squares(cells.phi - y))))
    assert answer.value == pytest.approx(nnls(hinges, y)[1] ** 2, rel=2e-6)


def test_a_power_cone_of_many_dimensions_among_the_cells_cones():
    """The greatest Π t^α, where Σ t² = 1, has t² = α."""
    (cells, w), level = scattered(30), cp.Variable()
    w /= w.sum()
    cone = cp.PowConeND(cells.root_areas, level, w)
    answer = cells.solve(cp.Problem(cp.Maximize(level), [cone]))
    assert answer.value - 1e-6 <= np.prod(w ** (w / 2)) <= answer.bound < answer.value + 1e-6


@pytest.mark.parametrize("unit", [1e-4, 1e5])
def test_a_perspective_in_any_unit(unit):
    """s (G / s − a)² + s is least at s = 2 for a G that is held at 4 + 2a, where it is 10."""
    cells, weight = jko.CellVariables([[0.0], [1.0]], None), cp.Variable(nonneg=True)
    slope = cells.gradient[1, 0] / unit
    cost = cp.perspective(cp.square(slope - 0.5) + 1, weight)
    answer = cells.solve(cp.Problem(cp.Minimize(cost), [slope == 5, weight <= 2]))
    assert (answer.value, answer.bound) == pytest.approx((10, 10), rel=1e-5)


@pytest.mark.parametrize("unit", [1, 1e-4])
def test_a_cone_whose_dual_has_no_interior_gets_a_bound(unit):
    """Between diagonal matrices the quantum entropy is the plain one, and x log x ≥ −1/e."""
    cells = jko.CellVariables([[0.0], [1.0]], jko.Domain.interval(0, unit))
    matrix = cp.symmetric_wrap(cp.diag(cells.gradient[:, 0]))
    answer = cells.solve(
        cp.Problem(cp.Minimize(cp.quantum_rel_entr(matrix, unit * np.eye(2)) / unit))
    )
    assert (answer.value, answer.bound) == pytest.approx((-2 / np.e, -2 / np.e), rel=1e-5)
