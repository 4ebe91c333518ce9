import cvxpy as cp
import numpy as np
import pytest
from clouds import grid
from reference import CASES, reference_step

import cvxjko as jko


def voronoi(step):
    return (step.measure.points**2).sum(axis=1) / 2


def test_the_plain_model_is_the_textbook_round():
    step = reference_step("three-points")
    points, masses = step.measure.points, step.measure.masses
    start = np.array([0.0, 1.0, 1.2])
    cells = jko.laguerre_cells(points, start, step.domain)
    phi = cp.Variable(3)
    g = cp.Variable((3, 2))
    pairs = [phi[q] >= phi[p] + (points[q] - points[p]) @ g[p] for p in range(3) for q in range(3)]
    entropy = masses @ (np.log(masses) - cp.log(cells.areas + cells.jacobian() @ (phi - start)))
    transport = masses @ cp.sum(cp.square(g - points), axis=1) / (2 * step.tau)
    expected = cp.Problem(cp.Minimize(transport + entropy), [*pairs, cp.abs(g) <= 1]).solve(
        cp.CLARABEL
    )
    program = jko.linearized_program(step, start, model="plain")
    assert program.problem.solve(cp.CLARABEL) == pytest.approx(expected, abs=1e-6)
    assert program.gradient.value == pytest.approx(g.value, abs=1e-3)


@pytest.mark.parametrize("model", ["barrier", "quadratic", "plain"])
@pytest.mark.parametrize("name", ["heat", "congestion", "aggregation"])
def test_the_optimum_is_a_fixed_point_of_a_round(name, model):
    optimum = CASES[name]["optimum"]
    program = jko.linearized_program(reference_step(name), optimum["phi"], model)
    assert program.problem.is_dcp()
    assert program.solve() == pytest.approx(optimum["upper"], abs=1e-6)
    assert np.ptp(program.phi.value - optimum["phi"]) < 1e-4
    assert program.cells().areas == pytest.approx(optimum["areas"], rel=1e-3)


def test_linearized_program_is_the_round_that_scp_solves():
    step = reference_step("heat")
    accurately = dict.fromkeys(["tol_gap_abs", "tol_gap_rel", "tol_feas"], 1e-8)
    with pytest.raises(jko.SolveError, match="max_rounds = 1") as failure:
        jko.solve(step, start=voronoi(step), max_rounds=1, solver_options=accurately)
    first, program = failure.value.solution, jko.linearized_program(step, voronoi(step))
    program.solve()
    assert (first.status, first.history[0].step_length) == ("unconverged", 1)
    assert np.ptp(program.phi.value - first.phi) < 1e-4
    assert first.lower_bound <= CASES["heat"]["optimum"]["upper"] < first.value


def test_the_couplings_multipliers_are_the_slopes_of_the_value():
    step = reference_step("heat")
    program = jko.linearized_program(step, CASES["heat"]["optimum"]["phi"], "quadratic")
    value = program.solve()
    multipliers, (link, *others) = program._held.multipliers(), program.problem.constraints
    eased = link.args[0] <= link.args[1] + 1e-5 * program._held.row_scales
    slope = (
        cp.Problem(program.problem.objective, [eased, *others]).solve(
            cp.CLARABEL, tol_gap_abs=1e-12, tol_gap_rel=1e-12
        )
        - value
    ) / 1e-5
    assert slope == pytest.approx(-multipliers.sum(), rel=1e-2)


@pytest.mark.parametrize("name", ["one-point", "grid", "collinear", "congestion", "outside-domain"])
def test_the_conic_problem_is_exact_as_it_stands(name):
    program, optimum = jko.conic_program(reference_step(name)), CASES[name]["optimum"]
    assert program.problem.is_dcp()
    assert program.problem.solve(cp.CLARABEL) == pytest.approx(optimum["upper"], abs=1e-6)
    assert program.cells().areas == pytest.approx(optimum["areas"], rel=2e-3)


@pytest.mark.parametrize("count", [20, 90])
def test_a_users_constraints(count):
    measure = jko.sample_shape("disk", count, radius=0.5)
    energy = jko.Entropy() + jko.QuadraticPotential((1, 0), 3)
    step = jko.Step(measure, energy, jko.Domain.box(-1, -1, 1, 1), 0.1)
    program = jko.conic_program(step)
    free = program.problem.solve(cp.CLARABEL)
    assert free == pytest.approx(jko.solve(step, "newton", 1e-8).value, abs=1e-6)
    speeds = cp.norm(program.gradient - measure.points, axis=1)
    value = program.solve([speeds <= 0.15, measure.masses @ program.gradient == np.array([0, 0.1])])
    assert value > free + 0.1
    assert speeds.value.max() == pytest.approx(0.15, abs=1e-6)
    # The value is the true objective of the answer: no neighbour was missed.
    assert jko.certify(step, program.phi.value, program.gradient.value).value == pytest.approx(
        value, abs=1e-6
    )
    assert program.cells().areas.sum() == pytest.approx(4)
    with pytest.raises(jko.SolveError, match="infeasible"):
        program.solve([program.gradient >= 2])
    with pytest.raises(jko.SolveError, match="user_limit"):
        program.solve(max_iter=3)


def test_a_users_dual_is_in_the_steps_units():
    program, masses = jko.conic_program(reference_step("two-points")), CASES["two-points"]["masses"]
    values = []
    for level in (0.2 - 1e-3, 0.2 + 1e-3, 0.2):
        values.append(program.solve([limit := np.array(masses) @ program.gradient[:, 0] <= level]))
    assert limit.dual_value == pytest.approx((values[0] - values[1]) / 2e-3, rel=1e-3)


def test_a_relaxed_answer_is_not_passed_off_as_cells():
    step = jko.Step(jko.sample_shape("disk", 90), jko.Entropy(), jko.Domain.box(-1, -1, 1, 1), 0.1)
    program = jko.conic_program(step)
    sheared = step.measure.points @ np.array([[0.4, 0.37], [0.37, 0.4]])
    cp.Problem(
        program.problem.objective, [*program.problem.constraints, program.gradient == sheared]
    ).solve(cp.CLARABEL)
    with pytest.raises(jko.SolveError, match="relaxation"):
        program.cells()


def test_the_stencil_of_a_grid_is_central_differences():
    points = grid(8)
    masses = 1 + points[:, 0] * points[:, 1] ** 2
    step = jko.Step(
        jko.Measure(points, masses), jko.Entropy(), jko.Domain.box(0, 0, 1, 1), 0.05, "stencil"
    )
    solution = jko.solve(step, "newton")
    along_y, along_x = np.gradient(solution.phi.reshape(8, 8), 1 / 8)
    expected = np.stack([along_x, along_y], axis=-1)[1:-1, 1:-1]
    assert solution.gradient.reshape(8, 8, 2)[1:-1, 1:-1] == pytest.approx(expected, abs=1e-12)


def pulled(count):
    measure = jko.sample_shape("disk", count, radius=0.5)
    energy = jko.Entropy() + jko.QuadraticPotential((1, 0))
    return jko.Step(measure, energy, jko.Domain.box(-1, -1, 1, 1), 0.1)


@pytest.mark.parametrize(
    "make", [jko.conic_program, lambda s: jko.linearized_program(s, voronoi(s))]
)
def test_a_constraint_on_phi_means_what_it_says(make):
    program = make(pulled(12))
    free = program.solve()
    for reading, level in ((cp.sum(program.phi), 0), (program.phi[3], 5), (program.phi[0], -1)):
        assert program.solve([reading == level]) == pytest.approx(free, abs=1e-7)
        assert reading.value == pytest.approx(level, abs=1e-7)
        assert (program.problem.status, program.problem.value) == ("optimal", pytest.approx(free))
    with pytest.raises(jko.SolveError):
        program.solve([program.gradient >= 2])
    assert (program.problem.status, program.problem.value) == ("infeasible", np.inf)


def test_an_edited_problem_is_honoured_or_refused():
    step = pulled(70)
    program, masses = jko.conic_program(step), step.measure.masses
    original, G = program.problem, program.gradient
    valley = jko.Potential(lambda x: 20 * cp.square(x[:, 1]))
    cells, typed = jko.formulate(
        jko.Step(step.measure, step.energy + valley, step.domain, step.tau)
    )
    known = cells.solve(cp.Problem(typed.objective, [cells.gradient[:, 0] <= 0.1])).value
    cost = original.objective.expr + 20 * masses @ cp.square(G[:, 1])
    # The second edit starts from constraints that the first solve has since outgrown.
    for sign, objective in ((1, cp.Minimize(cost)), (-1, cp.Maximize(-cost))):
        program.problem = edited = cp.Problem(objective, [*original.constraints, G[:, 0] <= 0.1])
        assert sign * program.solve() == pytest.approx(known, abs=1e-6)
        assert sign * edited.value == sign * program.problem.value == pytest.approx(known, abs=1e-6)
    program.problem = cp.Problem(original.objective, original.constraints[1:])
    with pytest.raises(jko.InputError, match="lacks some of the program's own"):
        program.solve()


def test_conic_copes_with_a_many_sided_domain():
    measure = jko.sample_shape("disk", 3, radius=0.9)
    step = jko.Step(measure, jko.Entropy(), jko.Domain.disk(sides=1500), 0.01)
    solution = jko.solve(step, "conic")
    assert solution.value == pytest.approx(jko.solve(step, "newton").value, abs=1e-6)
