import itertools
import json
from dataclasses import replace

import closed_forms
import numpy as np
import pytest
import shapely
from scipy.special import j1

import cvxjko as jko

BOX = jko.Domain.box(-2, -2, 2, 2)


def test_second_order_flows_meet_their_equations():
    assert closed_forms.barenblatt(600, "even") < 0.0071
    assert closed_forms.heat_mode() < 0.0009
    assert closed_forms.order_in_tau(jko.exact.HeatMode(), 100) > 1.8


@pytest.mark.parametrize("method", ["scp", "conic", "newton"])
def test_each_second_order_step_is_a_certified_step(method):
    start = jko.sample_shape("disk", 30, radius=0.6)
    run = jko.flow(start, jko.Power(2), BOX, 0.03, 3, "stencil", method, order=2)
    last = run.solutions[2]
    assert [each.step.tau for each in run.solutions] == pytest.approx([0.03, 0.02, 0.02])
    ahead = (4 * run.measures[2].points - run.measures[1].points) / 3
    assert last.step.measure.points == pytest.approx(ahead, abs=1e-15)
    cells, problem = jko.formulate(last.step)
    assert last.lower_bound - 1e-7 <= cells.solve(problem).value <= last.value + 1e-7


@pytest.mark.parametrize("count", [300, 457])
def test_a_crowd_below_its_cap_has_no_chequers(count):
    start = jko.sample_shape("box", count, bounds=(-5 / 3, -1, -2 / 3, 1))
    energy = jko.MaxDensity(1) + jko.QuadraticPotential((2, 0), 0.5)
    run = jko.flow(start, energy, BOX, 0.02, 3, "stencil", "newton")
    inner = (abs(start.points - start.mean) < (0.3, 0.6)).all(axis=1)
    assert run.solutions[-1].densities[inner] == pytest.approx(0.5 * 1.02**6, rel=0.07)


@pytest.mark.parametrize("spacing", ["mass", "even"])
@pytest.mark.parametrize(
    "density",
    [
        "(abs(x) > 0.15) * (abs(x) < 1) * (abs(y) < 1)",
        "(abs(x) < 1) * (abs(y) < 1) * (1 - (abs(y) < 0.15) * (x > -0.3))",
        "(hypot(x, y) > 0.2) * (hypot(x, y) < 1.1)",
    ],
)
def test_a_gap_three_spacings_wide_stays_empty(density, spacing):
    start = jko.sample_density(density, BOX, 350, spacing=spacing)
    run = jko.flow(start, jko.Power(2), BOX, 1e-4, 2, "stencil", "newton")
    assert not run.solutions[-1].density([(0.01, 0.02), (-0.03, -0.01)]).any()
    assert jko.exact.l1_distance(run.solutions[-1], density) < 0.12 * start.total_mass


def test_a_squeezed_lattice_is_no_vacuum():
    points = np.indices((8, 40)).reshape(2, -1).T / (2, 10) + (-1.75, -1.95)
    assert (
        jko.Problem(jko.Measure(points), jko.Entropy(), BOX, 0.1, 1, "stencil").step().light_points
        is None
    )


def test_a_sloped_density_keeps_each_mass_and_its_bounds():
    start = jko.sample_density("max(1 - x^2 - y^2, 0)", BOX, 150, spacing="even")
    energy = jko.MaxDensity(1) + jko.Power(2, 0.1) + jko.QuadraticPotential()
    last = jko.flow(start, energy, BOX, 0.1, 2, "stencil", "newton").solutions[-1]
    assert last.densities.max() > 0.9999
    for polygon, mass in zip(last.cells.polygons(), start.masses, strict=True):
        ring, middle = shapely.get_coordinates(polygon), shapely.get_coordinates(polygon.centroid)
        parts = [shapely.Polygon([a, b, middle[0]]) for a, b in itertools.pairwise(ring)]
        heights = last.density(shapely.get_coordinates(shapely.centroid(parts)), sloped=True)
        assert heights @ shapely.area(parts) == pytest.approx(mass, rel=1e-9)
    values = last.density(jko.Grid(BOX, 300).centers.reshape(-1, 2), sloped=True)
    assert 0 == values.min() < values.max() <= 1
    assert len(np.unique(values)) > 20 * len(start)


def test_even_starts_have_the_right_moments():
    for measure in (
        jko.sample_shape("gaussian", 800, 3, sigma=0.4, center=(0.2, 0), spacing="even"),
        jko.sample_density("exp(-((x - 0.2)^2 + y^2) / 0.32)", BOX, 800, 3, spacing="even"),
    ):
        assert (len(measure), measure.total_mass) == (800, pytest.approx(3))
        assert measure.mean == pytest.approx((0.2, 0), abs=3e-3)
        assert measure.second_moment((0.2, 0)) == pytest.approx(3 * 0.32, rel=0.015)
        assert measure.masses.max() > 1000 * measure.masses.min()
        inner = np.hypot(*(measure.points - (0.2, 0)).T) < 1.4
        areas = jko.laguerre_cells(measure.points, None, BOX).areas[inner]
        assert areas.max() < 1.5 * areas.min()


@pytest.mark.parametrize(
    ("density", "domain", "integral"),
    [
        ("(hypot(x, y) > 0.6) * (hypot(x, y) < 1)", BOX, 0.64 * np.pi),
        ("exp(-((x - 0.1)^2 + y^2) / 0.001)", BOX, 0.001 * np.pi),
        ("x", jko.Domain([(0, 0), (3, 0), (0, 1)]), 1.5),
    ],
)
def test_a_grid_start_keeps_its_integral(density, domain, integral):
    assert jko.GridDensity(density, domain, 9).total_mass == pytest.approx(integral, rel=1e-3)


TRIANGLE = jko.Domain([(-2, -1.2), (2, -1.2), (0, 2.2)])


@pytest.mark.parametrize("gradient", ["free", "stencil"])
def test_a_density_at_rest_stays_at_rest_where_walls_cut_the_pixels(gradient):
    run = jko.grid_flow(
        "0.7", jko.Entropy(), TRIANGLE, 0.005, 4, 9, gradient=gradient, method="newton"
    )
    last = run.states[-1]
    assert last.values[last.grid.areas > 0] == pytest.approx(0.7, abs=1e-5)


def test_heat_on_a_disks_grid_decays_as_bessels_mode():
    disk, k = jko.Domain.disk(), 1.8411838  # the first zero of J₁′

    def mode(size):
        return lambda x: 1 + size * j1(k * np.hypot(*x.T)) * np.cos(np.arctan2(x[:, 1], x[:, 0]))

    run = jko.grid_flow(mode(0.3), jko.Entropy(), disk, 0.01, 15, 12, method="newton")
    exact = jko.GridDensity(mode(0.3 / (1 + 0.01 * k**2) ** 15), disk, 12)
    assert np.abs(run.states[-1].masses - exact.masses).sum() < 2e-3


@pytest.mark.parametrize(("scheme", "version"), [(None, 2), (1, 1)])
def test_a_cut_grid_resumes_in_the_scheme_that_it_began_in(scheme, version, tmp_path):
    start = jko.GridDensity("1 + x / 4", TRIANGLE, 6)
    problem = jko.Problem(start, jko.Entropy(), TRIANGLE, 0.05, 1, method="newton", scheme=scheme)
    jko.record(problem, tmp_path)
    run = jko.record(replace(problem, steps=2, scheme=None), tmp_path, resume=True)
    assert json.loads((tmp_path / "run.json").read_text())["version"] == version
    whole = replace(problem, steps=2).run()
    np.testing.assert_array_equal(run.states[-1].values, whole.states[-1].values)


def test_a_rising_energy_gets_a_notice():
    few, energy = (
        jko.sample_shape("disk", 4, radius=0.4),
        jko.Power(2) + jko.QuadraticPotential(weight=20),
    )
    with pytest.warns(jko.InputNotice, match="the energy has risen.*4 cells are too few"):
        run = jko.flow(few, energy, jko.Domain.box(-2, -2, 2, 2), 0.02, 15, "stencil", "newton")
    assert run.energies[-1] > 1.1 * run.energies[0]
