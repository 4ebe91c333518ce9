"""What `simulate` may claim with interactions, seeds and poles, and how it refuses."""

import re
from functools import partial

import numpy as np
import pytest
from scipy.spatial.distance import cdist

import cvxjko as jko
from cvxjko.flows.distances import SLICED, Course
from cvxjko.flows.extrapolation import extrapolated
from cvxjko.flows.simulation import levels_of

UNIT, CIRCLE = jko.Domain.interval(0, 1), jko.Domain.interval(0, 2 * np.pi, periodic=True)
KURAMOTO = jko.Entropy(0.25) + jko.NonconvexInteraction("-cos(r) / 2")
simulate = partial(jko.simulate, progress=False)
pytestmark = pytest.mark.filterwarnings("error::cvxjko.errors.InputNotice")


def midpoints(domain):
    low, high = domain.bounds
    return low + (high - low) * (np.arange(4000) + 0.5) / 4000


def distance(run, exact):
    return np.abs(run.density(midpoints(run.problem.domain)) - exact).sum() / exact.sum()


@pytest.mark.parametrize("order", [1, 1.5, 2])
@pytest.mark.parametrize(("bias", "noise"), [(1, 0), (0, 1), (2, 1)])
def test_extrapolation_finds_an_error_of_known_parts(order, bias, noise):
    finenesses = np.array([4.0, 2.0, 1.0])
    errors = np.c_[np.full(3, bias), noise * np.eye(3)] / finenesses[:, None] ** order
    found = extrapolated(cdist(errors, errors, "cityblock"), finenesses)
    assert found.order == pytest.approx(order)
    assert 1 - 1e-9 <= found.error / errors[0].sum() < 3


def test_a_small_seed_grows_at_its_rate():
    run = simulate("(1 + 1e-3 * cos(x - 1)) / (2 * pi)", KURAMOTO, CIRCLE, 16, 0.01)
    x, amplitude = midpoints(CIRCLE), 1e-3 * np.exp(0.25 * 16)
    second = amplitude**2 / 2.5  # driven by the first mode at twice its rate, and damped at 1
    exact = 1 + amplitude * np.cos(x - 1) + second * np.cos(2 * (x - 1))
    assert distance(run, exact / (2 * np.pi)) < 0.1 * amplitude
    assert np.diff(run.times).max() * 0.25 < 0.5


def test_a_mode_without_a_seed_gets_no_claim_and_the_advice_works():
    with pytest.raises(jko.FlowError, match="noise of the particles outgrows") as caught:
        simulate("1 / (2 * pi)", KURAMOTO, CIRCLE, 90, budget=60_000)
    assert caught.value.run.error is None
    time = float(re.search(r"t = (\S+)", str(caught.value))[1])
    run = simulate("1 / (2 * pi)", KURAMOTO, CIRCLE, time)
    assert distance(run, np.full(4000, 0.5 / np.pi)) < 0.01


@pytest.mark.parametrize("density", ["1 / x", "x^(-0.9)", "1 / abs(x - 0.3)"])
def test_a_pole_gets_no_claim(density):
    with pytest.raises(jko.FlowError, match=r"pole at \(0(\.3)?\)"):
        simulate(density, jko.Entropy(), UNIT, 0.01, 0.03)


def test_a_pole_that_is_cut_off_keeps_its_mass():
    run = simulate("min(1 / x, 1000)", jko.Entropy(), UNIT, 0.01, 0.03)
    assert run.states[-1].total_mass == pytest.approx(1 + np.log(1000), rel=0.03)


def test_a_kernel_that_no_level_would_feel_is_named():
    energy = jko.Entropy(0.1) + jko.NonconvexInteraction("exp(-(r / 1e-4)^2)", weight=1e7)
    with pytest.raises(jko.FlowError, match="a kernel so narrow"):
        simulate("1 + x", energy, jko.Domain.box(0, 0, 1, 1), 0.1)


def test_the_semicircle_rests():
    line, energy = jko.Domain.interval(-3, 3), jko.QuadraticPotential(weight=0.5)
    run = simulate("sqrt(max(2 - x^2, 0)) / pi", energy + jko.LogInteraction(-0.5), line, 1, 0.01)
    assert distance(run, np.sqrt(np.maximum(2 - midpoints(line) ** 2, 0)) / np.pi) < 0.01


def test_steps_grow_without_limit_in_a_double_well():
    line = jko.Domain.interval(-2, 2)
    energy = jko.Entropy(0.25) + jko.NonconvexPotential("x^4 / 4 - x^2 / 2")
    run = simulate("exp(-4 * (x - 0.5)^2)", energy, line, 10_000, 0.03, mass=1)
    gibbs = np.exp(2 * midpoints(line) ** 2 - midpoints(line) ** 4)
    assert distance(run, gibbs / (4 * gibbs.mean())) < run.error and len(run.solutions) < 200


@pytest.mark.parametrize("dimension", [1, 2])
def test_a_leak_that_no_particle_follows_is_that_of_kramers(dimension):
    """The barrier is 16.2 D, so the well empties at the rate 8e-8, into one that is far deeper."""
    energy = jko.Entropy(0.05) + jko.NonconvexPotential("(x^2 - 1)^2 + 0.2 * x")
    domain = [jko.Domain.interval(-2, 2), jko.Domain.box(-2, -2, 2, 2)][dimension - 1]
    energy += jko.NonconvexPotential("4 * y^2") if dimension == 2 else jko.Energy()
    landscape = levels_of(jko.Simulation("1", energy, domain, 1))._landscape
    upper, lower = (jko.Measure(x * np.eye(1, dimension)) for x in (0.974, -1.024))
    assert landscape.missed(upper, upper, 1e10) == pytest.approx(2, abs=0.01)
    assert 1 < landscape.missed(upper, upper, 1e4) / (2 * 8e-8 * 1e4) < 15
    assert landscape.missed(lower, lower, 1e10) < 1e-3 and not landscape.missed(lower, upper, 1e10)


def test_such_a_leak_gets_no_claim():
    energy = jko.Entropy(0.05) + jko.NonconvexPotential("(x^2 - 1)^2 + 0.2 * x")
    with pytest.raises(jko.FlowError, match="over a barrier") as caught:
        simulate("exp(-(x - 1)^2 / 0.02)", energy, jko.Domain.interval(-2, 2), 1e8, budget=40_000)
    assert caught.value.run.error > 1.9


def test_the_distance_between_collapses_does_not_depend_on_the_seam():
    def between(center):
        circle, bump = jko.Domain.interval(0, 1, periodic=True), f"cos(2 * pi * (x - {center}))"
        start = jko.sample_density(f"exp(40 * ({bump} - 1))", circle, 16, spacing="even")
        energy = jko.NonconvexPotential(f"-{bump}")
        runs = [jko.flow(start, energy, circle, 0.02 / k, k, "stencil", "newton") for k in (2, 1)]
        fine, coarse = (Course(run, np.array([0.02])) for run in runs)
        return fine.tables([coarse], SLICED)[0][0, 1]

    assert 0.01 < between(0) == pytest.approx(between(0.5), rel=0.05)


def test_the_peak_of_a_singular_attraction_keeps_its_particles():
    line, energy = jko.Domain.interval(-3, 3), jko.Entropy() + jko.LogInteraction(1.5)
    start = jko.sample_density("exp(-2 * x^2)", line, 200, mass=1, spacing="even")
    settings = {"order": 2, "resample": True, "forces": "implicit"}
    run = jko.flow(start, energy, line, 0.0045, 21, "stencil", "newton", **settings)
    small, large = np.quantile(run.solutions[-1].cells.areas, [0.1, 0.9])
    assert large > 4 * small and np.array_equal(run.measures[-1].masses, start.masses)


def test_when_memory_ends_the_best_run_is_handed_back(monkeypatch):
    monkeypatch.setattr("cvxjko._memory.capacity", lambda: 6e6)
    with pytest.raises(jko.FlowError, match="the memory does not suffice") as caught:
        simulate("1 + x", jko.Entropy(), UNIT, 0.01, 1e-7)
    assert 1e-7 < caught.value.run.error < 1e-3


def test_a_tol_that_no_step_meets_is_not_blamed_on_the_budget():
    with pytest.raises(jko.FlowError, match="tol") as caught:
        simulate("1 + x", jko.Entropy(), UNIT, 0.01, tol=1e-14)
    assert "budget" not in str(caught.value)


def test_a_drift_too_fast_for_the_budget_is_refused_after_a_few_steps():
    with pytest.raises(jko.FlowError, match="the number of steps") as caught:
        simulate("1", jko.Entropy(), CIRCLE, 1000, drift=["1000"])
    assert len(caught.value.run.solutions) <= 100


def test_the_budget_that_is_named_suffices_and_a_tenth_of_it_does_not():
    attempt = partial(simulate, "1 + x", jko.Entropy(), UNIT, 0.01, 1e-5)
    with pytest.raises(jko.FlowError, match="the budget does not suffice") as caught:
        attempt(budget=6000)
    budget = int(re.search(r"budget=(\d+)", str(caught.value))[1])
    assert attempt(budget=budget).error <= 1e-5
    with pytest.raises(jko.FlowError, match="budget"):
        attempt(budget=budget // 10)


def test_a_grid_of_another_domain_is_refused():
    density = jko.GridDensity("1", jko.Domain.box(0, 0, 1, 1), 8)
    with pytest.raises(jko.InputError, match="domain"):
        simulate(density, jko.Entropy(), jko.Domain.box(0, 0, 2, 2), 1e-3, 0.2)
