"""`simulate` and `estimate_error`, against closed forms."""

import re
from functools import partial

import cvxpy as cp
import numpy as np
import pytest

import cvxjko as jko
from cvxjko.flows.simulation import levels_of

SQUARE, BOX = jko.Domain.box(0, 0, 1, 1), jko.Domain.box(-2, -2, 2, 2)
WAVE, BARENBLATT = "1 + cos(pi * x) / 2", jko.exact.Barenblatt(2)
PLACES = np.random.default_rng(0).random((4000, 2))
simulate = partial(jko.simulate, progress=False)
pytestmark = pytest.mark.filterwarnings("error::cvxjko.errors.InputNotice")


def wave(points, time):
    return 1 + np.exp(-(np.pi**2) * time) * np.cos(np.pi * points[:, 0]) / 2


def true_error(run, time):
    return jko.exact.l1_distance(run.solutions[-1], partial(BARENBLATT.density, time=time), True)


def test_it_lands_on_its_times_and_meets_its_error_there(capsys):
    times = [0, 0.013, 0.05, 0.1]
    run = jko.simulate(WAVE, jko.Entropy(), SQUARE, 0.1, times=times)
    assert set(times) <= set(run.times) and "400 points" in capsys.readouterr().err
    assert run.error <= 0.01 and run.distance == "L1 distance over the mass"
    assert all(each.gap <= 1e-6 * each.scale for each in run.solutions)
    for time in (*times, 0.0777):
        assert np.abs(run.density(PLACES, time) - wave(PLACES, time)).mean() < run.error
    assert run.density([(2, 2)]) == 0 and f"{run.error:.2g}" in repr(run)
    with pytest.raises(jko.InputError, match=r"time must be from 0 to 0\.1"):
        run.density(PLACES, 0.2)


def test_a_front_is_within_the_estimate():
    run = simulate(partial(BARENBLATT.density, time=0.05), BARENBLATT.energy, BOX, 0.4, 0.03)
    assert run.error / 4 < true_error(run, 0.45) < run.error < 0.03


def test_a_long_run_to_equilibrium_takes_few_steps():
    energy = jko.Entropy() + jko.QuadraticPotential(weight=0.5)
    run = simulate("exp(-(x - 1)^2 - y^2)", energy, BOX, 1000, 0.03, mass=1)
    steps = np.diff(run.times)
    assert len(steps) < 60 and steps.max() > 300 * steps.min() and run.times[-1] == 1000
    gibbs = "exp(-(x^2 + y^2) / 2) / (2 * pi * erf(sqrt(2))^2)"
    assert jko.exact.l1_distance(run.solutions[-1], gibbs, sloped=True) < run.error


def test_a_collapse_is_measured_by_a_wasserstein_distance():
    run = simulate("x^2 + y^2 < 1", jko.QuadraticPotential(), BOX, 2, 0.03, mass=1)
    assert "Wasserstein" in run.distance
    radius = np.sqrt(run.measures[-1].second_moment())
    assert abs(radius / np.sqrt(0.5) - np.exp(-4)) < run.error


def test_in_a_room_the_evacuation_curve_counts():
    room = jko.Room(jko.Domain.box(0, 0, 2, 1), exits=[[(2, 0), (2, 1)]])
    run = simulate("x > 1.5", jko.MaxDensity(4) + jko.WalkingDistance(room), room, 0.6, 0.2)
    assert run.is_empty and "evacuation" in run.distance and not run.density([(1.9, 0.5)], 0.6)
    assert np.abs(run.evacuated / 0.5 - np.minimum(run.times / 0.5, 1)).max() < run.error


def test_a_term_in_cvxpy_is_solved_through_cvxpy():
    energy = jko.Entropy() + jko.Potential(lambda x: cp.abs(x[:, 0]))
    simulation = jko.Simulation("1", energy, SQUARE, 0.01)
    assert levels_of(simulation).adaptive(1).method == "scp"


def test_a_blow_up_ends_it_with_the_steps_so_far():
    mass, energy = 20 * np.pi, jko.Entropy() + jko.LogInteraction(1 / (4 * np.pi))
    with pytest.raises(jko.FlowError, match="blow-up") as caught:
        simulate("exp(-(x^2 + y^2) / 0.18)", energy, BOX, 10, mass=mass)
    no_variance_left = 0.18 * 2 * np.pi / (mass - 8 * np.pi)
    assert no_variance_left / 3 < caught.value.run.times[-1] < no_variance_left


def test_the_budget_says_what_it_reached_and_its_advice_works():
    attempt = partial(simulate, WAVE, jko.Entropy(), SQUARE, 0.1)
    with pytest.raises(jko.FlowError, match="does not allow the three runs") as caught:
        attempt(budget=100)
    budget = int(re.search(r"budget=(\d+)", str(caught.value))[1])
    with pytest.raises(jko.FlowError, match="What limits it is the spacing") as caught:
        attempt(1e-6, budget=budget)
    error = float(re.search(r"error=(\S+)", str(caught.value))[1])
    assert attempt(error, budget=budget).error == caught.value.run.error


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"density": jko.sample_shape("disk", 9)}, "takes a density"),
        ({"density": "0"}, "zero wherever"),
        ({"time": 0}, "time"),
        ({"error": 5}, "a share of the mass"),
        ({"times": [2]}, "times must lie from 0 to time"),
        ({"energy": jko.MaxDensity(0.5)}, "more than the cap allows"),
    ],
)
def test_bad_input_is_named(change, message):
    with pytest.raises(jko.InputError, match=message):
        simulate(**{"density": "1", "energy": jko.Entropy(), "domain": SQUARE, "time": 1} | change)


@pytest.mark.parametrize(("count", "steps", "blame"), [(200, 2, "tau"), (30, 8, "the points")])
def test_an_estimate_is_near_the_true_error_and_blames_the_right_setting(count, steps, blame):
    start = jko.sample_density(partial(BARENBLATT.density, time=0.05), BOX, count, spacing="even")
    run = jko.flow(start, jko.Power(2), BOX, 0.4 / steps, steps, "stencil", "newton", order=2)
    estimate = jko.estimate_error(run)
    assert run.error is None and 0.8 < estimate.total / true_error(run, 0.45) < 1.6
    assert estimate.space + estimate.time == pytest.approx(estimate.total)
    assert estimate.advice.startswith(f"refine {blame}")


def test_a_grid_has_a_density_and_an_estimate():
    run = jko.grid_flow(WAVE, jko.Entropy(), SQUARE, 0.05, 2, 8, method="newton")
    assert np.abs(run.density(PLACES, 0) - wave(PLACES, 0)).mean() < 0.005
    error = np.abs(run.density(PLACES) - wave(PLACES, 0.1)).mean()
    assert jko.estimate_error(run).total == pytest.approx(error, rel=0.3)


def test_uneven_steps_are_of_second_order():
    def amplitude(steps):
        heat, times = jko.exact.HeatMode(), 0.3 * np.linspace(0, 1, steps + 1) ** 1.5
        problem = jko.Problem(
            heat.measure(50),
            heat.energy,
            heat.domain,
            np.diff(times).max(),
            steps,
            "stencil",
            "newton",
            order=2,
            times=times,
        )
        return heat.measured_amplitude(problem.run().measures[-1])

    coarse, middle, fine = map(amplitude, (3, 6, 12))
    assert abs(coarse - middle) > 3 * abs(middle - fine)


@pytest.mark.parametrize(
    ("density", "time"),
    [
        ("1 + 0.9 * cos(40 * pi * x) * cos(40 * pi * y)", 1e-6),
        (
            "exp(-((x - 0.3)^2 + (y - 0.3)^2) / 0.005) + 300 * (hypot(x - 0.9, y - 0.9) < 0.003)",
            1e-4,
        ),
    ],
)
def test_details_that_every_level_misses_count_as_error(density, time):
    with pytest.raises(jko.FlowError, match="finer than the points") as caught:
        simulate(density, jko.Entropy(), SQUARE, time, 0.1, budget=6000)
    assert caught.value.run.error > 0.25


def test_a_brief_pulse_of_the_drift_is_followed():
    pulse = ["25 * (t > 0.33) * (t < 0.35)", "0"]
    run = simulate("exp(-5 * (x^2 + y^2))", jko.Entropy(0.01), BOX, 1, 0.1, drift=pulse)
    assert run.measures[-1].mean[0] == pytest.approx(0.5, abs=0.01)


def test_a_very_thin_domain_is_no_line():
    run = simulate(WAVE, jko.Entropy(), jko.Domain.box(0, 0, 1, 1e-3), 0.1)
    places = PLACES * [1, 1e-3]
    assert np.abs(run.density(places) - wave(places, 0.1)).mean() < run.error
