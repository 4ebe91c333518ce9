"""The exact solutions against their equations, and flows against the exact solutions."""

import numpy as np
import pandas as pd
import pytest
from scipy import integrate, linalg, optimize, stats

import cvxjko as jko
from cvxjko.checks import exact

COVARIANCE = np.array([[0.3, 0.1], [0.1, 0.2]])


def pixels(bounds, side=500):
    low, high = np.reshape(bounds, (2, 2))
    points = low + (np.indices((side, side)).reshape(2, -1).T + 0.5) / side * (high - low)
    return points, np.prod(high - low) / side**2


FLOWS = [
    (exact.HeatMode((2, 1), -0.6, (-1, -2, 2, 1), mass=3), (-1, -2, 2, 1)),
    (exact.Barenblatt(1.3, 0.7), (-5, -5, 5, 5)),
    (exact.Barenblatt(2), (-2, -2, 2, 2)),
    (exact.Barenblatt(3.5, 2), (-2, -2, 2, 2)),
    (exact.OrnsteinUhlenbeck((0.4, 0), COVARIANCE, (0, 0.3), 1.5, 2), (-5, -5, 5, 5)),
    (exact.OrnsteinUhlenbeck((0.4, 0), 0.1, weight=0), (-5, -5, 5, 5)),
]


@pytest.mark.parametrize(("flow", "bounds"), FLOWS, ids=repr)
def test_a_density_solves_the_equation_of_its_energy(flow, bounds):
    internal, *potentials = flow.energy.terms
    points, time, h = np.random.default_rng(0).uniform(-0.5, 0.5, (20, 2)), 0.2, 1e-4

    def flux(x, axis):
        ahead, behind = (flow.density(x + sign * h / 2 * np.eye(2)[axis], time) for sign in (1, -1))
        push = sum(2 * term.weight * (x - term.center)[:, axis] for term in potentials)
        return (ahead**internal.m - behind**internal.m) / h + flow.density(x, time) * push

    shifts = enumerate(h / 2 * np.eye(2))
    divergence = sum(flux(points + e, k) - flux(points - e, k) for k, e in shifts) / h
    rate = (flow.density(points, time + 1e-6) - flow.density(points, time - 1e-6)) / 2e-6
    assert rate == pytest.approx(divergence, abs=1e-5 * np.abs(rate).max())


@pytest.mark.parametrize(("flow", "bounds"), FLOWS, ids=repr)
def test_mass_moments_and_cloud_match_quadrature(flow, bounds):
    points, area = pixels(bounds)
    masses = flow.density(points, 0.2) * area
    cloud = flow.measure(2000, 0.2)
    assert len(cloud) == 2000
    assert masses.sum() == pytest.approx(flow.mass, rel=1e-4)
    assert cloud.total_mass == pytest.approx(flow.mass, rel=1e-12)
    assert cloud.masses @ np.cos(cloud.points + 1) == pytest.approx(
        masses @ np.cos(points + 1), 3e-3
    )
    if isinstance(flow, exact.HeatMode):
        assert flow.measured_amplitude(cloud) == pytest.approx(-0.6 * flow.decay(0.2), rel=5e-3)
    else:
        moment = masses @ ((points - getattr(flow, "center", 0)) ** 2).sum(axis=1)
        assert flow.second_moment(0.2) == pytest.approx(moment, rel=3e-4)


def test_backward_euler_decay():
    assert exact.HeatMode().decay(0.3, 0.01) == pytest.approx((1 + 0.01 * np.pi**2 / 4) ** -30)


@pytest.mark.parametrize(("m", "tau"), [(1.5, 0.01), (2, 5), (4, 0.1)])
def test_a_barenblatt_step_minimizes_among_dilations(m, tau):
    flow = exact.Barenblatt(m, 1.3)

    def ring_energy(r):
        return 2 * np.pi * r * flow.density([(r, 0)], 0.1)[0] ** m / (m - 1)

    energy, moment = integrate.quad(ring_energy, 0, flow.radius(0.1))[0], flow.second_moment(0.1)
    best = optimize.minimize_scalar(
        lambda s: moment * (s - 1) ** 2 / (2 * tau) + energy * s ** (2 - 2 * m), (1, 1.1)
    )
    assert flow.radius(flow.jko_time(0.1, tau)) / flow.radius(0.1) == pytest.approx(best.x, 1e-6)


@pytest.mark.parametrize("weight", [0, 0.8])
def test_a_gaussian_step_is_the_minimum_over_gaussians(weight):
    mean, center, tau, mass = np.array([0.5, -0.2]), np.array([0, 1]), 0.3, 2.5
    root = linalg.sqrtm(COVARIANCE)

    def unpacked(x):
        factor = np.array([[x[2], 0], [x[3], x[4]]])
        return x[:2], factor @ factor.T

    def value(x):
        middle, spread = unpacked(x)
        bures = np.trace(COVARIANCE + spread - 2 * linalg.sqrtm(root @ spread @ root).real)
        potential = weight * (((middle - center) ** 2).sum() + np.trace(spread))
        entropy = np.log(mass) - stats.multivariate_normal(middle, spread).entropy()
        return mass * ((((middle - mean) ** 2).sum() + bures) / (2 * tau) + potential + entropy)

    best = optimize.minimize(value, [0, 0, 1, 0, 1])
    step = exact.gaussian_step(mean, COVARIANCE, tau, center, weight, mass)
    assert step.value == pytest.approx(best.fun, abs=1e-8)
    assert step.mean == pytest.approx(best.x[:2], abs=1e-4)
    assert step.covariance == pytest.approx(unpacked(best.x)[1], abs=1e-4)


def test_the_l1_distance_counts_the_vacuum():
    flow, domain = exact.Barenblatt(2), jko.Domain.box(-3, -3, 3, 3)
    solution = jko.flow(
        flow.measure(80, 0.05), flow.energy, domain, 0.01, 1, "stencil", "newton"
    ).solutions[0]
    assert solution.cells.areas.sum() < domain.area / 4

    def wider(x):
        return flow.density(x, 0.3)

    points, area = pixels((-1.5, -1.5, 1.5, 1.5))
    summed = np.abs(solution.density(points) - wider(points)).sum() * area
    assert exact.l1_distance(solution, wider) == pytest.approx(summed, rel=1e-3)
    assert exact.l1_distance(solution, lambda x: 0) == pytest.approx(1, rel=1e-9)
    # A bump that shares no space with the solution is at the sum of the two masses.
    apart = exact.l1_distance(solution, lambda x: flow.density(x - 2.2, 0.001))
    assert apart == pytest.approx(2, rel=3e-4)


def test_the_free_rule_is_first_order_in_h():
    study = jko.convergence_study(exact.HeatMode(), [36, 100, 256], [6])
    assert 0.8 <= study.order_h < 1.3
    assert study.order_tau is None
    frame = pd.DataFrame(study.table)
    assert frame["count"].tolist() == [36, 100, 256]
    assert np.allclose(frame.error, frame.space_error + frame.time_error)


def test_the_scheme_is_first_order_in_tau():
    study = jko.convergence_study(exact.HeatMode(), [144], [3, 6, 12], "stencil")
    assert study.order_tau == pytest.approx(1, abs=0.2)
    assert study.order_h is None


@pytest.mark.parametrize("flow", [FLOWS[2][0], FLOWS[4][0]], ids=repr)
def test_long_steps_are_nearer_to_exact_steps_than_to_the_flow(flow):
    row = jko.convergence_study(flow, [300], [1], "stencil", duration=0.2).table[0]
    assert abs(row["space_error"]) < abs(row["time_error"]) / 2


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: exact.Barenblatt(1), "m must"),
        (lambda: exact.Barenblatt(2).radius(0), "time"),
        (lambda: exact.HeatMode((0, 0)), "mode"),
        (lambda: exact.HeatMode(amplitude=1.5), "amplitude"),
        (lambda: exact.OrnsteinUhlenbeck(covariance=[[1, 2], [2, 1]]), "covariance"),
        (lambda: exact.gaussian_step((0, 0), 1, 0.1, weight=-1), "weight"),
        (lambda: jko.convergence_study(jko.Entropy(), [9], [1]), "exact"),
        (lambda: jko.convergence_study(exact.HeatMode(), [], [1]), "counts"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(jko.InputError, match=message):
        call()
