"""At a fixed number of particles, shorter steps settle; and what keeps the cells even."""

from functools import partial

import numpy as np
import pytest

import cvxjko as jko
from cvxjko.geometry.cells import diagram_of

SQUARE, BOX = jko.Domain.box(-1, -1, 1, 1), jko.Domain.box(-2, -2, 2, 2)
BUMP = "exp(-((x - 0.3)^2 + y^2) / 0.05)"


def flow(start, energy, domain, time, steps, **options):
    return jko.flow(start, energy, domain, time / steps, steps, "stencil", "newton", **options)


def test_barenblatt_is_no_worse_with_many_short_steps():
    exact = jko.exact.Barenblatt(2)
    start = jko.sample_density(partial(exact.density, time=0.05), BOX, 60, spacing="even")
    few, many = (
        jko.exact.l1_distance(
            flow(start, exact.energy, BOX, 0.02, steps, order=2).solutions[-1],
            partial(exact.density, time=0.07),
            sloped=True,
        )
        for steps in (2, 60)
    )
    assert many < 1.5 * few


def test_walkers_who_never_touch_keep_to_their_paths():
    room = jko.Room(jko.Domain.box(0, 0, 20, 6), exits=[[(20, 0), (20, 6)]])
    places = np.random.default_rng(1).uniform(-0.3, 0.3, (12, 2)) + 1.5 * (
        1 + np.indices((4, 3)).reshape(2, -1).T
    )
    energy = jko.MaxDensity(5) + jko.WalkingDistance(room, weight=1.3)
    end = flow(jko.Measure(places, np.ones(12)), energy, room, 0.5, 30).measures[-1]
    assert np.abs(end.points - places - [0.65, 0]).max() < 0.03


@pytest.mark.parametrize("order", [1, 2])
@pytest.mark.parametrize("region", [BOX, jko.Room(BOX)])
def test_a_rotation_keeps_its_radius(region, order):
    start = jko.sample_shape("disk", 30, center=(1, 0), radius=0.3)
    order = 1 if isinstance(region, jko.Room) else order
    run = flow(start, jko.Entropy(1e-3), region, np.pi, 8, order=order, drift=["-y", "x"])
    assert run.measures[-1].mean == pytest.approx(-start.mean, abs=0.01)


def test_a_stiff_drift_is_followed_in_one_long_step():
    start = jko.sample_shape("disk", 9)
    run = jko.flow(start, jko.Energy(), BOX, 1, 1, method="newton", drift=["-5 * x", "-y"])
    assert run.measures[-1].points == pytest.approx(start.points * np.exp([-5, -1]), abs=1e-3)


def test_a_drift_is_not_asked_beyond_the_walls():
    start = jko.sample_shape("disk", 9, radius=0.9)
    run = jko.flow(start, jko.Entropy(), SQUARE, 1, 1, drift=["1 + sqrt(1.000001 - x)", "0"])
    assert run.measures[-1].mean[0] > 0.2


@pytest.mark.parametrize("count", [40, 400, 2000])
def test_random_points_that_fill_a_box_get_no_light_points(count):
    for seed in range(4):
        cloud = jko.Measure(np.random.default_rng(seed).uniform(-1, 1, (count, 2)))
        filled = jko.Problem(cloud, jko.Entropy(), SQUARE, 0.01, gradient="stencil").step()
        assert filled.light_points is None
    ring = jko.Problem(cloud, jko.Entropy(), BOX, 0.01, gradient="stencil").step().light_points
    assert len(ring) > np.sqrt(count) and np.abs(ring.points).max(axis=1).min() > 0.9


def is_ever_redrawn(run):
    return any(not np.array_equal(state.masses, run.states[0].masses) for state in run.states)


@pytest.mark.parametrize("resample", [False, True])
def test_heat_in_a_box_becomes_flat(resample):
    start = jko.sample_density(BUMP, SQUARE, 150, mass=4, spacing="even")
    run = flow(start, jko.Entropy(), SQUARE, 2, 20, order=2, resample=resample)
    assert all(solution.step.light_points is None for solution in run.solutions[5:])
    assert [each.total_mass for each in run.measures] == pytest.approx([4] * 21, rel=1e-14)
    assert is_ever_redrawn(run) == resample
    if resample:  # the slowest mode leaves 0.994 to 1.006
        assert np.ptp(run.solutions[-1].densities) < 0.02
        assert np.ptp(np.log(run.solutions[-1].cells.areas)) < np.log(4)


def test_resampling_keeps_a_front_and_a_cap():
    start = jko.sample_density("(x^2 + y^2 < 2.25) / 10", BOX, 100, spacing="even")
    energy = jko.MaxDensity(1) + jko.DistancePotential()
    run = flow(start, energy, BOX, 1.5, 15, resample=True)
    assert is_ever_redrawn(run)
    assert max(solution.densities.max() for solution in run.solutions) <= 1
    radius = np.sqrt(start.total_mass / np.pi)  # of the jam, in the end
    assert np.linalg.norm(run.measures[-1].points, axis=1).max() < 1.05 * radius
    assert run.measures[-1].second_moment() == pytest.approx(np.pi * radius**4 / 2, rel=0.03)


def test_resampling_needs_cells_that_tell_the_density():
    with pytest.raises(jko.InputError, match='resample needs particles and gradient="stencil"'):
        jko.flow(jko.sample_shape("disk", 9), jko.Entropy(), BOX, 0.1, 1, resample=True)


@pytest.mark.parametrize("points", [[(1, 1)], [(x, x / 2) for x in np.linspace(-1, 1, 30)]])
def test_a_point_or_a_line_cannot_spread(points):
    start = jko.Measure(points)
    with pytest.raises(jko.InputError, match="cannot spread over an area"):
        flow(start, jko.Entropy(), BOX, 0.01, 1)
    with pytest.warns(jko.InputNotice, match="from wall to wall"):
        jko.flow(start, jko.Entropy(), BOX, 0.01, 1, method="newton")


@pytest.mark.filterwarnings("error")
def test_a_line_that_fills_a_strip_is_a_flow_in_one_dimension():
    x = (np.arange(20) + 0.5) / 20
    start = jko.Measure(np.c_[x, 0 * x], 1 + np.cos(np.pi * x) / 2)
    run = flow(start, jko.Entropy(), jko.Domain.box(0, -0.025, 1, 0.025), 0.1, 10, order=2)
    exact = 400 * (1 + np.exp(-0.1 * np.pi**2) * np.cos(np.pi * x) / 2)
    assert run.density(start.points) == pytest.approx(exact, rel=0.005)


def test_the_centroid_stencil_is_the_derivative_of_the_centroids():
    cloud = jko.Measure(np.random.default_rng(0).uniform(-1, 1, (30, 2)))
    voronoi = diagram_of(jko.laguerre_cells(cloud.points, None, SQUARE))
    facets, matrix = voronoi.centroid_stencil()
    for size in (0, 1e-6):
        phi = voronoi.phi + size * np.random.default_rng(1).normal(size=30)
        linear = (matrix @ facets.supports(phi)).reshape(-1, 2)
        assert linear == pytest.approx(voronoi.at(phi).centroids, abs=1e-14 + 1e-2 * size)
