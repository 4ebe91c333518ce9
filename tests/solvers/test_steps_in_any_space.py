"""Steps and models on a line, in space and in periodic boxes."""

import cvxpy as cp
import numpy as np
import pytest
from dimensions import cube, in_a_layer, mirrored
from stress import examine
from stress_steps import SPACES, random_step

import cvxjko as jko

DOMAINS = {
    "line": cube(1),
    "circle": cube(1, True),
    "torus": cube(2, True),
    "cube": cube(3),
    "slab": cube(3, (True, True, False)),
}
each_domain = pytest.mark.parametrize("domain", DOMAINS.values(), ids=DOMAINS)


def cloud(domain, count=12):
    rng = np.random.default_rng(3)
    return jko.Measure(
        rng.uniform(-0.9, 0.9, (count, domain.dimension)), rng.uniform(0.5, 1.5, count) / count
    )


@pytest.mark.parametrize(
    ("identity", "dimension", "energy", "method"),
    [
        (in_a_layer, 1, jko.Entropy(), "conic"),
        (in_a_layer, 1, jko.Congestion(), "scp"),
        (in_a_layer, 2, jko.Power(2), "scp"),
        (in_a_layer, 2, jko.MaxDensity(0.2), "newton"),
        (mirrored, 1, jko.Power(0.3), "newton"),
        (mirrored, 2, jko.Power(2), "conic"),
        (mirrored, 3, jko.Entropy(), "newton"),
    ],
)
def test_exact_identities(identity, dimension, energy, method):
    first, second = identity(dimension, energy, 6, seed=0, method=method)
    assert first == pytest.approx(second, rel=1e-7)


def test_a_step_on_a_line_is_a_program_in_the_ends_of_its_cells():
    p, mu, tau = np.linspace(-0.5, 0.4, 9), np.linspace(1, 2, 9) / 9, 0.1
    inner = cp.Variable(8)
    ends = cp.hstack([-1, inner, 1])
    middles = (ends[1:] + ends[:-1]) / 2
    cost = (
        mu @ cp.square(middles - p) / (2 * tau)
        + mu**2 @ cp.inv_pos(cp.diff(ends))
        + mu @ cp.abs(middles - 0.2)
    )
    energy = jko.Power(2) + jko.DistancePotential(center=0.2)
    step = jko.Step(
        jko.Measure(p[:, None], mu), energy, cube(1), tau, "stencil", offsets=0 * p[:, None]
    )
    comparison = jko.compare_methods(step, 1e-8)
    assert comparison.passed and len(comparison.solutions) == 3
    assert comparison.solutions["newton"].value == pytest.approx(
        cp.Problem(cp.Minimize(cost)).solve(), rel=1e-7
    )


@each_domain
@pytest.mark.parametrize("rule", ["free", "stencil"])
def test_methods_models_and_verdicts_agree(domain, rule):
    step = jko.Step(cloud(domain), jko.Power(1.5), domain, 0.1, rule)
    comparison = jko.compare_methods(step)
    best = comparison.solutions["newton"]
    assert comparison.passed and ("conic" in comparison.solutions) == (domain.dimension < 3)
    cells, problem = jko.formulate(step)
    answer = cells.solve(problem)
    assert answer.value == pytest.approx(best.value, rel=2e-6)
    assert answer.pressures == pytest.approx(best.densities**1.5, rel=1e-2)
    assert cells.root_areas.value**domain.dimension == pytest.approx(answer.cells.volumes, rel=1e-5)
    wrapped = best.pushforward().points if rule == "free" else best.gradient
    assert jko.certify(step, best.phi, wrapped, tol=1e-4).passed
    poor = jko.certify(step, (step.measure.points**2).sum(axis=1) / 2)
    assert not poor.passed and poor.lower_bound <= best.value


@each_domain
def test_a_model_without_areas_is_one_with_slack_areas(domain):
    points = cloud(domain).points + 2 * np.array(domain.periodic)
    goals, values = points + np.sin(5 * points[::-1]), []
    for wants_areas in (False, True):
        cells = jko.CellVariables(points, domain)
        cost = cp.sum_squares(cells.gradient - goals) - (
            1e-9 * cp.sum(cells.root_areas) if wants_areas else 0
        )
        values.append(cells.solve(cp.Problem(cp.Minimize(cost))).value)
    assert values[0] == pytest.approx(values[1], rel=1e-5)


@each_domain
def test_the_theorem_holds(domain):
    report = jko.check_convexity(jko.Step(cloud(domain, 8), jko.Power(2 / 3), domain, 0.1), 1)
    assert report.passed and report["internal"].holds and report["inclusion"].holds


class Root(jko.InternalEnergy):
    """−r^0.6 meets McCann's condition in the plane, and breaks it in space."""

    def value(self, density):
        return -(density**0.6)

    def derivative(self, density):
        return -0.6 * density**-0.4

    def second_derivative(self, density):
        return 0.24 * density**-1.4

    def conic(self, density, stretch):
        return -cp.multiply(density**0.6, cp.power(stretch, 0.8))


def test_mccanns_condition_is_that_of_the_dimension():
    line, space = (jko.Step(cloud(cube(d), 40), Root(), cube(d), 0.1) for d in (1, 3))
    known = jko.solve(jko.Step(line.measure, jko.Power(0.6, 0.4), cube(1), 0.1), "newton").value
    assert jko.solve(line, "conic").value == pytest.approx(known, rel=1e-6)
    with pytest.raises(jko.InputError, match=r"t³ U.* is not convex"):
        jko.solve(space)
    assert jko.check_convexity(space, 1)["internal"].holds is False
    with pytest.raises(jko.InputError, match=r"at least 2/3 .McCann's condition in space"):
        jko.Step(space.measure, jko.Power(0.6), cube(3), 0.1)


def test_a_potential_across_a_channel_is_taken():
    channel, gravity = cube(2, (True, False)), jko.Potential(lambda x: x[:, 1])
    measure, tau = cloud(channel), 0.1
    fallen = jko.Step(measure, jko.Entropy(), channel, tau, targets=measure.points - (0, tau))
    found = jko.solve(jko.Step(measure, jko.Entropy() + gravity, channel, tau))
    assert found.gradient == pytest.approx(jko.solve(fallen, "newton").gradient, abs=1e-3)


@pytest.mark.parametrize("space", list(SPACES)[1:])
@pytest.mark.parametrize("seed", [1, 5])
def test_stress_slice(space, seed):
    for outcome in examine(seed, space)[0].values():
        assert outcome[0] == "certified" and "false bound" not in outcome


def test_no_position_slips_through_a_facet_that_is_too_small_for_qhull():
    assert list(examine(23385, "periodic-cuboid")[0].values()) == [["certified"]] * 2


def test_twins_among_the_ties_of_a_thin_periodic_box_are_certified():
    assert jko.solve(random_step(24028, "periodic-cuboid")[0], "newton").status == "optimal"


def test_twins_too_close_for_a_full_cap_are_named_and_solved_once_merged():
    step = random_step(24117, "torus")[0]
    with pytest.raises(jko.SolveError, match=r"row 4 is so close to another .* Merge points"):
        jko.solve(step, "newton")
    merged = jko.Measure(step.measure.points.round(6), step.measure.masses, merge=True)
    again = jko.Step(merged, step.energy, step.domain, step.tau, step.gradient)
    assert jko.solve(again, "newton").status == "optimal"


def test_scp_follows_cells_that_vanish_in_space():
    assert examine(86, "periodic-cuboid")[0]["scp"][0] == "certified"


def step_in(domain, energy=None, **options):
    return jko.Step(cloud(domain, 3), energy or jko.Entropy(), domain, 0.1, **options)


REFUSALS = {
    'a periodic box needs gradient="free" or .* not "steiner"': lambda: step_in(
        cube(2, True), gradient="steiner"
    ),
    "cannot take cells in space.*scp": lambda: jko.solve(step_in(cube(3)), "conic"),
    "no exact cones to write out": lambda: jko.CellVariables(np.eye(3), cube(3)).constraints,
    "proof needs a polygon with walls, not an interval": lambda: jko.prove(
        jko.solve(step_in(cube(1)), "newton")
    ),
    "pixels needs a polygon with walls, not a periodic box": lambda: jko.GridDensity(
        "1", cube(2, True), 4
    ),
    "room needs a polygon with walls, not a polyhedron": lambda: jko.Room(cube(3)),
    "QuadraticPotential.* is not periodic in y": lambda: step_in(
        cube(2, (False, True)), jko.QuadraticPotential()
    ),
    "QuadraticInteraction.* is not periodic in x": lambda: step_in(
        cube(1, True), jko.QuadraticInteraction()
    ),
    "center of QuadraticPotential must have 3 coordinates": lambda: step_in(
        cube(3), jko.QuadraticPotential((1, 0))
    ),
    "points and the domain differ in dimension": lambda: jko.Step(
        cloud(cube(2)), jko.Entropy(), cube(3), 1
    ),
    "rows 0 and 3 of points are whole periods apart": lambda: jko.laguerre_cells(
        np.linspace(-1, 1, 4), None, cube(1, True)
    ),
    r"For points on a line, pass x\[:, None\]": lambda: jko.Measure([0.1, 0.2, 0.3]),
    "only a box": lambda: jko.Domain([(0, 0), (1, 0), (0, 1)], periodic=True),
    "one such flag for each of the 3 axes": lambda: cube(3, (True, False)),
    "four vertices that are not in one plane": lambda: jko.Domain.polyhedron(
        np.eye(4, 3) * (1, 1, 0)
    ),
    r"polygons\(\) is for cells in the plane": lambda: jko.laguerre_cells(
        np.eye(3), None, cube(3)
    ).polygons(),
}


@pytest.mark.parametrize("message", REFUSALS)
def test_refusals(message):
    with pytest.raises(jko.InputError, match=message):
        REFUSALS[message]()


@pytest.mark.parametrize("count", [150, 200, 333])
def test_rounding_at_a_seam_refutes_no_bound_of_a_step_at_rest(count):
    points = np.linspace(-1, 1, count, endpoint=False)[:, None] + 0.001
    step = jko.Step(jko.Measure(points), jko.Power(2), cube(1, True), 1e3, "stencil")
    assert jko.solve(step, "newton", tol=1e-9).lower_bound <= 0.5


@pytest.mark.parametrize("share", [0.5, 1])
def test_a_model_with_no_objective_is_solved_in_space(share):
    points = np.random.default_rng(0).random((10, 3))
    cells = jko.CellVariables(points, jko.Domain.cuboid((0, 0, 0), (1, 1, 1)))
    answer = cells.solve(cp.Problem(cp.Minimize(0), [cells.root_areas >= np.cbrt(share / 10)]))
    assert answer.cells.volumes.min() >= share / 10 - 1e-6


def test_cell_variables_refuse_a_flat_list_that_cvxpy_would_broadcast():
    with pytest.raises(jko.InputError, match=r"x\[:, None\]"):
        jko.CellVariables(np.linspace(0.1, 0.9, 4), jko.Domain.interval(0, 1))
