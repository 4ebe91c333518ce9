"""Flows on a line, in space and in periodic boxes, against closed forms and each other."""

import numpy as np
import pytest
from dimensions import barenblatt, cube, heat, true_error

import cvxjko as jko
from cvxjko.flows.distances import _sliced_distance
from cvxjko.flows.problem import snapshot_of


def stencil_flow(start, energy, domain, tau, steps, **options):
    return jko.flow(start, energy, domain, tau, steps, "stencil", "newton", order=2, **options)


@pytest.mark.parametrize(
    ("flow", "error"),
    [(heat((2,), True), 1e-3), (barenblatt(1, True), 3e-3), (heat((0, 2), True), 0.01)],
)
def test_simulate_meets_its_error(flow, error):
    run = jko.simulate(*flow[:-1], error, progress=False)
    assert true_error(run, flow[-1], 20_000) <= run.error <= error


@pytest.mark.parametrize("periodic", [False, True])
def test_a_heat_mode_in_space_decays_at_its_rate(periodic):
    mode = jko.exact.HeatMode((1 + periodic, 0, 0), 0.5, (0, 0, 0, 4, 1, 1), periodic=periodic)
    end = 0.5 / mode.rate
    run = stencil_flow(mode.measure(108), mode.energy, mode.domain, end / 4, 4)
    first, last = (mode.measured_amplitude(run.measures[k]) for k in (0, -1))
    assert last / first == pytest.approx(np.exp(-0.5), rel=0.04)
    distance = jko.exact.l1_distance(run.solutions[-1], lambda x: mode.density(x, end), sloped=True)
    assert distance == pytest.approx(
        true_error(run, lambda x: mode.density(x, end), 20_000), rel=0.03
    )


@pytest.mark.parametrize("dimension", [1, 2, 3])
def test_barenblatt_solves_its_equation(dimension):
    exact, step = jko.exact.Barenblatt(2.5, 1.3, dimension), 1e-4
    x = np.full((1, dimension), 0.2)
    rate = (exact.density(x, 0.3 + step) - exact.density(x, 0.3 - step)) / (2 * step)
    around = x + step * np.r_[np.eye(dimension), -np.eye(dimension)]
    assert rate[0] == pytest.approx(
        (exact.density(around, 0.3) ** 2.5 - exact.density(x, 0.3) ** 2.5).sum() / step**2, rel=1e-5
    )
    reach = exact.radius(0.3)
    drawn = jko.sample_density(
        lambda x: exact.density(x, 0.3), cube(dimension, half=reach), 300, spacing="even"
    )
    assert drawn.total_mass == pytest.approx(1.3, rel=1e-3)
    for cloud in (drawn, exact.measure(300, 0.3), exact.measure(300, 0.3, "even")):
        assert cloud.second_moment() == pytest.approx(exact.second_moment(0.3), rel=0.03)


def test_steps_on_a_line_tend_to_the_exact_step_of_a_gaussian():
    start = jko.exact.OrnsteinUhlenbeck(mean=0.3, covariance=0.2, weight=1)
    steps = (jko.Step(start.measure(n), start.energy, cube(1, half=4), 0.2) for n in (250, 1000))
    known = jko.exact.gaussian_step(0.3, 0.2, 0.2, weight=1).value
    coarse, fine = (abs(jko.solve(step, "newton").value - known) for step in steps)
    assert fine < min(coarse / 2.5, 0.012)


@pytest.mark.parametrize(("dimension", "count"), [(1, 30), (2, 60), (3, 50)])
def test_a_cloud_that_crosses_the_seams_flows_as_one_at_rest(dimension, count):
    """The drift takes it more than half a period in each step."""
    start = jko.sample_shape("disk", count, center=np.zeros(dimension), radius=0.3)
    energy = jko.Power(2, 0.01) + jko.NonconvexInteraction("-0.02 * exp(-30 * r^2)")
    velocity, torus = np.array([25.0, -9, 13])[:dimension], cube(dimension, True)
    resting = stencil_flow(start, energy, torus, 0.05, 3)
    moving = stencil_flow(start, energy, torus, 0.05, 3, drift=list(velocity))
    assert np.abs(moving.measures[-1].points).max() <= 1
    offsets = moving.measures[-1].points - resting.measures[-1].points - 0.15 * velocity
    assert np.abs((offsets + 1) % 2 - 1).max() < 0.01
    assert moving.energies == pytest.approx(resting.energies, rel=0.01)
    assert moving.density([0.15 * velocity]) == pytest.approx(
        resting.density([0 * velocity]), rel=0.03
    )


def test_particles_meet_across_a_seam():
    start, pull = jko.Measure([[-0.9], [0.8]], [1, 3]), jko.NonconvexInteraction("-cos(pi * r) / 4")
    ends = jko.flow(start, pull, cube(1, True), 0.03, 30, method="newton").measures[-1].points
    assert ends[:, 0] == pytest.approx([0.875, 0.875], abs=1e-4)


@pytest.mark.parametrize("periodic", [False, True])
def test_the_wasserstein_distance_takes_the_short_way_round(periodic):
    runs = (
        jko.flow(jko.Measure(x, [1, 2]), jko.Energy(), cube(1, periodic), 1, 0)
        for x in ([[-0.9], [0.1]], [[0.8], [0.1]])
    )
    distance = _sliced_distance(*(snapshot_of(run, 0) for run in runs))
    assert distance == pytest.approx(0.3 if periodic else 1.7)


def test_keller_segel_on_a_line_has_its_own_critical_mass():
    """The second moment grows at 2 M (D − w M), so the critical mass is 1 here."""
    energy, line = jko.Entropy() + jko.LogInteraction(), cube(1, half=6)
    start = jko.sample_shape("gaussian", 150, 0.5, center=0, sigma=0.5)
    moments = [
        each.second_moment() for each in stencil_flow(start, energy, line, 0.01, 10).measures
    ]
    assert (moments[-1] - moments[2]) / 0.08 == pytest.approx(0.5, rel=0.05)
    with pytest.raises(jko.FlowError, match="past the critical mass 1,"):
        stencil_flow(jko.Measure(start.points, 4 * start.masses), energy, line, 0.005, 100)


@pytest.mark.parametrize(
    ("term", "message"),
    [
        (jko.NonconvexPotential("cos(pi * x) - x"), "does not join up .* tilt, as the drift"),
        (jko.NonconvexPotential("y^3"), "does not join up where the box wraps round in y"),
        (jko.NonconvexPotential("z"), "'z' is not known in a domain that has only x and y"),
        (jko.LogInteraction(), "still acts at half a period"),
        (jko.NonconvexInteraction("exp(-r^2)"), "died away at the distance 1,"),
    ],
)
def test_what_does_not_wrap_round_is_refused(term, message):
    with pytest.raises(jko.InputError, match=message):
        jko.simulate("1", jko.Entropy() + term, cube(2, True), 0.1)


def test_a_drift_that_jumps_at_the_seam_is_noticed():
    with pytest.warns(jko.InputNotice, match="drift jumps where the box wraps round in x"):
        stencil_flow(
            jko.sample_density("1", cube(1), 20), jko.Entropy(), cube(1, True), 0.01, 1, drift="x"
        )


def test_arrays_and_parts_are_densities_in_space():
    values = np.zeros((2, 3, 4))
    values[1, 0, 3] = 6
    corner = jko.Domain.cuboid((0.5, -1, 0), (1, -1 / 3, 1))
    for density, mass in ((values, 2), (corner, 1 / 3)):
        cloud = jko.sample_density(density, cube(3), 40)
        assert corner.contains(cloud.points).all()
        assert cloud.total_mass == pytest.approx(mass, rel=0.03)
        assert cloud.mean == pytest.approx([0.75, -2 / 3, 0.5], abs=0.01)


@pytest.mark.parametrize("upper", [(1, 1, 0.01), (0.01, 1, 1), (1, 0.01, 1)])
@pytest.mark.parametrize("count", [64, 200])
def test_a_uniform_density_stays_at_rest_in_a_thin_sheet(upper, count):
    sheet = jko.Domain.cuboid((0, 0, 0), upper)
    start = jko.sample_density("1", sheet, count, spacing="even")
    run = jko.flow(start, jko.Entropy(), sheet, 0.001, 1, "stencil", "newton")
    assert run.solutions[0].densities == pytest.approx(1, abs=1e-3)


def test_a_sweep_gives_no_variance_of_what_wraps_round():
    def problem(periodic):
        line = jko.Domain.interval(0, 1, periodic=periodic)
        start = jko.sample_density("1", line, 10)
        return jko.Problem(start, jko.Entropy(), line, 0.01, 1, "stencil", "newton")

    rows = jko.sweep(problem, {"periodic": [False, True]}, executor="serial")
    assert [row["variance"] for row in rows] == [pytest.approx(0.0825), None]
