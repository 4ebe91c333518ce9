import numpy as np
import pytest
import shapely
from clouds import grid
from scipy.optimize import linear_sum_assignment
from scipy.spatial import KDTree

import cvxjko as jko
from cvxjko.flows import scheme
from cvxjko.model.objective import Objective
from cvxjko.programs.scaled import conic_minimizer

BOX = jko.Domain.box(-1, -1, 1, 1)
CROWD = jko.QuadraticPotential((1, 0), 2) + jko.GaussianPotential((0, 0), 0.3)


def barenblatt_flow(count, steps, gradient, half_width=2, m=2, **options):
    """The run, and the relative error of its last second moment."""
    exact, domain = jko.exact.Barenblatt(m), jko.Domain(half_width * BOX.vertices)
    start = exact.measure(count, 0.05)
    run = jko.flow(start, jko.Power(m), domain, 0.4 / steps, steps, gradient, "newton", **options)
    return run, run.measures[-1].second_moment() / exact.second_moment(0.45) - 1


def test_the_free_barenblatt_flow():
    run, error = barenblatt_flow(1200, 20, "free")
    assert error == pytest.approx(-0.066, abs=0.002)
    assert (np.diff(run.energies) < 0).all()
    assert run.times == pytest.approx(np.linspace(0, 0.4, 21))
    assert (run.gaps < 1e-6).all()
    assert (run.transport_costs > 0).all()
    for solution, before, after in zip(run.solutions, run.measures, run.measures[1:], strict=False):
        assert solution.step.measure is before
        assert np.abs(after.points - solution.gradient).max() < 1e-6


@pytest.mark.parametrize("m", [1.5, 2, 4])
def test_a_stencil_flow_ignores_how_wide_the_vacuum_is(m):
    (tight, error), (wide, _) = (barenblatt_flow(200, 20, "stencil", size, m) for size in (2.5, 8))
    assert abs(error) < 0.025
    assert wide.measures[-1].second_moment() == pytest.approx(
        tight.measures[-1].second_moment(), rel=1e-3
    )
    assert np.hypot(*wide.measures[-1].points.T).max() < jko.exact.Barenblatt(m).radius(0.45)
    last = wide.solutions[-1]
    assert (
        len(last.phi)
        == len(last.gradient)
        == len(last.cells.areas)
        == len(wide.measures[-1])
        == 200
    )
    assert last.density([(5, 5)]) == 0
    assert jko.certify(last.step, np.r_[last.phi, last.light_phi], last.gradient).passed


def test_without_light_points_particles_are_thrown():
    assert barenblatt_flow(200, 5, "stencil", 8, vacuum=False)[1] > 0.5


def test_a_hole_stays_a_hole():
    ring = jko.sample_shape("annulus", 300, inner=0.6, outer=0.9)
    run = jko.flow(ring, jko.Power(2), jko.Domain.disk(radius=3), 1e-4, 3, "stencil", "newton")
    assert np.hypot(*run.measures[-1].points.T).min() > 0.58


@pytest.mark.parametrize("gradient", ["stencil", "steiner"])
def test_the_heat_mode_decays_as_backward_euler_says(gradient):
    def mode(x):
        return np.cos(np.pi * (x[:, 0] + 1) / 2)

    start = jko.sample_density(lambda x: 1 + 0.8 * mode(x), BOX, 300, mass=1)
    run = jko.flow(start, jko.Entropy(), BOX, 0.01, 30, gradient, "newton")
    decay = mode(run.measures[-1].points).mean() / mode(start.points).mean()
    assert decay == pytest.approx((1 + 0.01 * np.pi**2 / 4) ** -30, rel=0.01)
    assert (run.gaps is None) == (gradient == "steiner")


@pytest.mark.parametrize("method", ["scp", "conic", "newton"])
def test_particles_that_meet_can_go_on(method):
    # Both land on the edge between their cells.
    measure = jko.Measure([(-0.5, 0), (0.5, 0), (3, 0), (4, 0)])
    run = jko.flow(
        measure,
        jko.Entropy(0.01) + jko.DistancePotential((0, 0), 1, 50)
        if method != "newton"
        else jko.Entropy(0.01) + jko.QuadraticPotential((0, 0), 1e4),
        BOX,
        1,
        4,
        method=method,
    )
    assert len(run.measures[-1]) == 4
    assert np.abs(run.measures[-1].points).max() < 1e-3


def test_a_failed_step_keeps_those_before(monkeypatch):
    real, calls = scheme.solve_step, []

    def failing_third(step, settings, guess):
        calls.append(settings)
        return real(step, settings if len(calls) < 3 else type(settings)("newton", 1e-12, 1), guess)

    monkeypatch.setattr(scheme, "solve_step", failing_third)
    with pytest.raises(jko.FlowError, match="step 3 of 5") as failure:
        jko.flow(jko.sample_shape("disk", 20), jko.Entropy(), BOX, 0.01, 5, method="newton")
    assert (len(failure.value.run.solutions), len(failure.value.run.measures)) == (2, 3)
    assert failure.value.solution.status == "unconverged"


@pytest.mark.parametrize(
    ("method", "gradient", "domain", "barrier"),
    [
        ("newton", "stencil", BOX, jko.MaxDensity()),
        ("scp", "stencil", BOX, jko.MaxDensity()),
        ("newton", "stencil", jko.Domain.disk(sides=24), jko.MaxDensity()),
        ("newton", "free", BOX, jko.Congestion(weight=0.05)),
        ("newton", "steiner", BOX, jko.MaxDensity()),
    ],
)
def test_a_grid_flow_keeps_its_mass_and_its_cap(method, gradient, domain, barrier):
    run = jko.grid_flow(
        lambda x: 0.9 * (x[:, 0] < -2 / 7),
        barrier + CROWD,
        domain,
        0.1,
        6,
        (12, 14),
        gradient=gradient,
        method=method,
    )
    assert (run.states[0].values == 0).any()
    for state, measure in zip(run.states, run.measures, strict=True):
        assert state.values.shape == (12, 14)
        assert 0 <= state.values.min() <= state.values.max() <= 1
        assert measure.total_mass == pytest.approx(run.states[0].total_mass, rel=1e-13)
    assert run.states[-1].values.max() > 0.95
    assert run.measures[-1].mean[0] > 0.3


def test_a_failed_warm_start_is_tried_again_cold(monkeypatch):
    def cold_only(step, settings, guess, real=scheme.solve_step):
        if guess is not None:
            raise jko.SolveError("a poor guess")
        return real(step, settings, guess)

    arguments = jko.sample_shape("disk", 20), jko.Entropy(), BOX, 0.01, 3, "free", "newton", 1e-10
    expected = jko.flow(*arguments).measures[-1].points
    monkeypatch.setattr(scheme, "solve_step", cold_only)
    assert jko.flow(*arguments).measures[-1].points == pytest.approx(expected, abs=1e-5)


def test_a_capped_crowd_can_rest():
    problem = jko.read_problem("crowd-cap")
    block = jko.GridDensity(lambda x: 0.8 * (x[:, 0] > 1) * (abs(x[:, 1]) < 1), problem.domain, 16)
    run = jko.grid_flow(block, problem.energy, problem.domain, problem.tau, 50, method="newton")
    assert run.states[-1].values == pytest.approx(run.states[-2].values, abs=0.02)
    assert max(len(solution.history) for solution in run.solutions) < 60


def test_a_grid_heat_mode_and_a_steady_state():
    def mode(x):
        return np.cos(np.pi * (x[..., 1] + 1) / 2)

    run = jko.grid_flow(
        lambda x: 1 + 0.3 * mode(x), jko.Entropy(), BOX, 0.02, 10, 20, method="newton"
    )
    first, last = ((state.values * mode(state.grid.centers)).mean() for state in run.states[::10])
    assert last / first == pytest.approx((1 + 0.02 * np.pi**2 / 4) ** -10, rel=0.015)
    still = jko.grid_flow(np.full((5, 7), 2.0), jko.Power(2), BOX, 0.1, 2, method="newton")
    assert still.states[-1].values == pytest.approx(2, abs=1e-6)


def test_both_pushforwards_against_shapely_and_an_assignment():
    domain = jko.Domain.disk(radius=1.3, sides=7)
    measure = jko.sample_shape("gaussian", 30, sigma=0.3)
    solution = jko.solve(jko.Step(measure, jko.Entropy(), domain, 0.1), "newton")
    polygons, pixels = np.array(solution.cells.polygons()), jko.Grid(domain, (6, 9))
    half = np.ptp(domain.vertices, axis=0) / (18, 12)
    boxes = shapely.box(
        *np.moveaxis(pixels.centers - half, 2, 0), *np.moveaxis(pixels.centers + half, 2, 0)
    )
    expected = shapely.area(shapely.intersection(boxes[..., None], polygons)) @ solution.densities
    assert solution.pixel_density(pixels) * pixels.areas == pytest.approx(expected, abs=1e-14)
    assert pixels.areas == pytest.approx(
        shapely.area(shapely.intersection(boxes, domain.polygon())), abs=1e-14
    )

    samples = grid(300, -1.5, 1.5)
    holder = shapely.contains_xy(polygons[:, None], *samples.T)
    assert solution.density(samples) == pytest.approx(solution.densities @ holder)
    costs = ((samples - measure.points[holder.argmax(axis=0)]) ** 2).sum(axis=1)
    assert solution.density_cost == pytest.approx(
        solution.density(samples) @ costs * 1e-4, rel=3e-3
    )

    distances = ((measure.points[:, None] - solution.pushforward().points) ** 2).sum(axis=2)
    assert solution.particle_cost == pytest.approx(
        distances[linear_sum_assignment(distances)].mean()
    )


@pytest.mark.parametrize(
    ("measure", "mean", "moment"),
    [
        (lambda: jko.sample_shape("disk", 500, center=(1, 2), radius=2), (1, 2), 2),
        (lambda: jko.sample_shape("annulus", 500, inner=1, outer=2), (0, 0), 2.5),
        (lambda: jko.sample_shape("gaussian", 500, sigma=0.5), (0, 0), 0.5),
        (lambda: jko.sample_shape("box", 500, bounds=(0, 0, 3, 1)), (1.5, 0.5), 10 / 12),
        (lambda: jko.sample_density(lambda x: (1 + x[:, 0]) / 4, BOX, 500), (1 / 3, 0), 5 / 9),
        (
            lambda: jko.sample_density(
                lambda x: np.exp(-50 * (x**2).sum(axis=1)), BOX, 500, mass=1
            ),
            (0, 0),
            0.02,
        ),
        (lambda: jko.sample_density([[0, 1], [0, 0]], BOX, 500), (0.5, -0.5), 1 / 6),
    ],
)
def test_clouds_have_the_right_moments_and_are_well_spread(measure, mean, moment):
    measure = measure()
    assert (len(measure), measure.total_mass) == (500, pytest.approx(1))
    assert measure.mean == pytest.approx(mean, abs=5e-3)
    assert measure.second_moment(mean) == pytest.approx(moment, rel=0.02)
    distances = KDTree(measure.points).query(measure.points, k=5)[0]
    assert (distances[:, 1] / distances[:, 4]).min() > 0.25  # about 0.02 for random points


@pytest.mark.parametrize("method", ["scp", "conic", "newton"])
def test_short_steps_on_a_grid_grow_no_stripes(method):
    block = np.zeros((12, 12))
    block[3:9, 2:8], block[10, 10] = 0.5, 0.5
    for energy in (jko.MaxDensity() + jko.QuadraticPotential((1, 0)), jko.Entropy(), jko.Power(2)):
        run = jko.grid_flow(block, energy, BOX, 1e-5, 1, method=method)
        assert run.states[1].values == pytest.approx(block, abs=2e-3)


def test_a_cell_squeezed_against_a_slanted_wall_keeps_its_mass():
    block = np.zeros((12, 12))
    block[4:8, 2:5] = 0.9
    triangle = jko.Domain([(-2, -2), (2, -2), (-2, 2)])
    run = jko.grid_flow(block, jko.QuadraticPotential((2, 0)), triangle, 0.05, 4)
    assert run.states[-1].total_mass == pytest.approx(run.states[0].total_mass, rel=1e-13)


@pytest.mark.parametrize("gradient", ["free", "stencil"])
def test_a_flow_solves_the_very_steps_that_it_reports(gradient):
    """It builds each step from cells that it has at hand, and a user builds them afresh."""
    start = jko.sample_density(lambda x: 3 + x[:, 0], BOX, 40)
    run = jko.Problem(start, jko.Entropy(), BOX, 0.1, 3, gradient, "newton", 1e-9).run()
    assert run.energies[-1] < run.energies[0]
    for solution in run.solutions:
        again = jko.solve(solution.step, "newton", 1e-9)
        assert again.value == pytest.approx(solution.value, abs=1e-8 * solution.scale)
        assert len(solution.phi) == len(solution.cells) == 40


@pytest.mark.parametrize("center", [(0.3, 0.1), (2.6, 0.4)])
def test_newton_gathers_particles_on_a_kink_with_no_conic_solver(center, monkeypatch):
    monkeypatch.setattr("cvxjko.programs.driver.Solver.solve", None)
    start, energy = jko.sample_shape("disk", 30), jko.DistancePotential(center, weight=4)
    end = jko.flow(start, energy, BOX, 0.5, 12, "stencil", "newton")
    assert len(end.solutions[-1].step.measure) == 1
    nearest = np.clip(center, BOX.bounds[:2], BOX.bounds[2:])
    assert end.measures[-1].mean == pytest.approx(nearest, abs=1e-3)


def test_the_two_minimizers_of_a_position_cost_agree():
    energy = jko.DistancePotential((2.5, 0), weight=3) + jko.DistancePotential((0, 1), 1.5)
    step = jko.Step(jko.sample_shape("disk", 40), energy + jko.QuadraticInteraction(0.2), BOX, 0.7)
    objective = Objective(step)
    cost, walls = objective.position_cost, objective.space.walls
    assert cost.minimizer(walls) == pytest.approx(
        conic_minimizer(cost, walls, "CLARABEL"), abs=1e-4
    )
