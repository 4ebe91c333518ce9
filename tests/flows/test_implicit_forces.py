"""Forces at the end of the step, against closed forms and against the same terms as convex ones."""

import warnings

import cvxpy as cp
import numpy as np
import pytest
from dimensions import cube

import cvxjko as jko
from cvxjko.flows.problem import scheme_of, transition_of
from cvxjko.geometry.domain import walls_of
from cvxjko.model.energies.explicit import force_of

LINE, CIRCLE = jko.Domain.interval(-3, 3), jko.Domain.interval(0, 2 * np.pi, periodic=True)
pytestmark = pytest.mark.filterwarnings("error::cvxjko.errors.InputNotice")


def implicit(start, energy, domain, tau, steps, gradient="stencil", method="newton", **more):
    return jko.flow(start, energy, domain, tau, steps, gradient, method, forces="implicit", **more)


@pytest.mark.parametrize(("forces", "factor"), [("explicit", 1.25), ("implicit", 1 / 0.75)])
def test_a_point_on_a_hill_takes_eulers_step(forces, factor):
    hill = jko.NonconvexPotential("-x^2 / 2")
    run = jko.flow(jko.Measure([[1.0]]), hill, LINE, 0.25, 2, method="newton", forces=forces)
    assert run.states[-1].points[0, 0] == pytest.approx(factor**2, rel=1e-5)


@pytest.mark.parametrize(
    ("d", "gradient", "method", "internal"),
    [
        (1, "free", "newton", jko.Entropy(0.3)),
        (1, "stencil", "conic", jko.Power(2)),
        (2, "free", "scp", jko.Power(2)),
        (2, "stencil", "newton", jko.MaxDensity(1.5)),
        (3, "stencil", "newton", jko.Entropy(0.3)),
    ],
)
def test_convex_terms_give_the_same_step_as_forces(d, gradient, method, internal):
    start = jko.sample_density("1 + x / 2", cube(d), 27, mass=1)
    convex = jko.QuadraticPotential(weight=2) + jko.QuadraticInteraction(0.5)
    forces = jko.NonconvexPotential(lambda x: 2 * (x**2).sum(axis=1))
    forces += jko.NonconvexInteraction("r^2 / 2")
    warnings.filterwarnings("ignore", "with gradient=.free. the particles lag")
    settings = cube(d), 2.0, 1, gradient, method, 1e-8
    expected = jko.flow(start, internal + convex, *settings, vacuum=False).solutions[0]
    found = jko.flow(start, internal + forces, *settings, vacuum=False, forces="implicit")
    (step,) = found.solutions
    assert step.gradient == pytest.approx(expected.gradient, abs=2e-4)
    parts = step.energy, step.transport_cost
    assert parts == pytest.approx((expected.energy, expected.transport_cost), rel=1e-3)
    # The certificate is that of a convex step, which anyone can solve again.
    assert step.step.energy.terms == internal.terms and "frozen" in step.caveat
    again = jko.solve(step.step, "newton", 1e-9)
    assert step.lower_bound - 1e-9 <= again.value <= step.value + 1e-7 * again.scale
    assert jko.solve(found.problem.step(), "newton").value == pytest.approx(step.value, rel=1e-4)


def test_on_a_grid_and_in_a_room_too():
    square, force = jko.Domain.box(-1, -1, 1, 1), jko.NonconvexPotential("x^2 + y^2")
    starts = jko.GridDensity("1", square, 6), jko.sample_density("1", square, 30)
    for start, region in zip(starts, (square, jko.Room(square)), strict=True):
        ends = [
            jko.Problem(start, jko.Entropy() + term, region, 0.5, 1, method="newton", forces=forces)
            .run()
            .solutions[0]
            for term, forces in ((force, "implicit"), (jko.QuadraticPotential(), "explicit"))
        ]
        assert ends[0].gradient == pytest.approx(ends[1].gradient, abs=1e-3)


@pytest.mark.parametrize(
    ("term", "is_implicit"),
    [
        (jko.NonconvexPotential("(x^2 - 1)^2 + sin(9 * y)"), True),
        (jko.NonconvexPotential("max(x, 0)^2"), True),
        (jko.NonconvexPotential("x^2 + abs(y - 0.3) / 10"), False),
        (jko.NonconvexPotential("hypot(x - 0.2, y)"), False),
        (jko.GaussianPotential(width=0.1), True),
        (jko.QuadraticPotential(), False),
        (jko.LogInteraction(), True),
        (jko.NonconvexInteraction("max(1 - r, 0)"), False),
        (jko.DistanceInteraction(3), True),
        (jko.Interaction(lambda z: cp.sum(cp.power(z, 4), axis=1)), True),
        (jko.Interaction(lambda z: cp.norm(z, 1, axis=1)), False),
    ],
    ids=repr,
)
def test_what_is_smooth_is_taken_at_the_end(term, is_implicit):
    start = jko.sample_shape("disk", 9)
    problem = jko.Problem(start, jko.Entropy() + term, cube(2), 1, forces="implicit")
    assert bool(scheme_of(problem).forcing.implicit) == is_implicit


def test_a_convex_interaction_agrees_with_its_cones():
    start = jko.sample_density("exp(-x^2)", LINE, 12)
    for term in jko.DistanceInteraction(3), jko.Interaction(lambda z: cp.power(z[:, 0], 4)):
        energy = jko.Entropy(0.2) + term
        cones = jko.flow(start, energy, LINE, 0.05, 1, "stencil", "conic", 1e-7, vacuum=False)
        run = implicit(start, energy, LINE, 0.05, 1, vacuum=False)
        assert run.states[1].points == pytest.approx(cones.states[1].points, abs=1e-3)


@pytest.mark.parametrize("d", [1, 2, 3])
@pytest.mark.parametrize(
    "kernel", ["exp(-r^2) + log(r)", lambda z: np.cos(z[:, 0] + z[:, -1] ** 2)]
)
def test_an_interactions_hessian_is_the_derivative_of_its_force(d, kernel):
    rng = np.random.default_rng(d)
    points, moves, masses = rng.uniform(-1, 1, (7, d)), rng.normal(size=(7, d)), rng.random(7) + 1
    force = force_of(jko.NonconvexInteraction(kernel, weight=-2), walls_of(cube(d)))
    ahead, behind = (force.velocities(points + k * moves, masses, 0, 0) for k in (1e-5, -1e-5))
    blocks, coupling = force.curvature(points, masses)
    found = np.einsum("pij,pj->pi", blocks, moves) + coupling(moves)
    expected = masses[:, None] * (behind - ahead) / 2e-5
    assert found == pytest.approx(expected, abs=1e-3 * np.abs(expected).max())


@pytest.mark.parametrize(("diffusion", "rate"), [(0.25, 0.25), (0.45, 0.05), (0.6, 0)])
def test_a_mode_that_has_no_seed_is_seen_to_grow(diffusion, rate):
    """In Kuramoto's model the first wave grows at the rate 1/2 − D."""
    flat = jko.sample_density("1", CIRCLE, 60, mass=1)
    run = implicit(
        flat, jko.Entropy(diffusion) + jko.NonconvexInteraction("-cos(r) / 2"), CIRCLE, 1, 1
    )
    assert transition_of(run, 1).growth_rate == pytest.approx(rate, abs=2e-3)


def test_steps_that_miss_a_growing_mode_get_a_notice():
    start = jko.sample_density("1 + 1e-6 * cos(x)", CIRCLE, 40, mass=1)
    with pytest.warns(jko.InputNotice, match="a mode grows at the rate 0.2"):
        implicit(start, jko.Entropy(0.25) + jko.NonconvexInteraction("-cos(r) / 2"), CIRCLE, 6, 1)


def test_the_semicircle_rests_under_steps_that_an_explicit_force_cannot_take():
    semicircle, x = "sqrt(max(2 - x^2, 0)) / pi", np.linspace(-3, 3, 2001)
    start = jko.sample_density(semicircle, LINE, 100, spacing="even")
    energy = jko.QuadraticPotential(weight=0.5) + jko.LogInteraction(-0.5)
    with pytest.warns(jko.InputNotice, match="too stiff"):
        jko.flow(start, energy, LINE, 0.04, 1, "stencil", "newton")
    jko.flow(start, energy, LINE, 0.005, 1, "stencil", "newton")
    exact = np.sqrt(np.maximum(2 - x * x, 0)) / np.pi
    assert 6 * np.abs(implicit(start, energy, LINE, 5, 5).density(x) - exact).mean() < 0.02


def test_steps_of_ones_own_get_the_same_notices():
    start, well = jko.Measure([[-0.3], [0.2]]), jko.NonconvexPotential("10 * x^2")
    with pytest.warns(jko.InputNotice, match="too stiff for tau = 0.25"):
        jko.Problem(start, well, LINE, 0.25, 2, method="newton", times=[0, 0.01, 0.26]).run()


@pytest.mark.parametrize(
    ("more", "gradient", "message"),
    [
        (jko.Potential(lambda x: cp.abs(x[:, 0])), "free", "has no derivatives"),
        (jko.Energy(), "steiner", "not convex"),
    ],
)
def test_what_newton_cannot_take_is_refused_with_advice_that_works(more, gradient, message):
    energy = jko.Entropy() + jko.NonconvexPotential("sin(x)") + more
    flow = jko.sample_shape("disk", 9, radius=0.9), energy, cube(2), 0.5, 1, gradient
    with pytest.raises(jko.InputError, match=f'{message}.*forces="explicit"'):
        jko.flow(*flow, forces="implicit")
    with pytest.raises(jko.InputError, match="forces must be"):
        jko.flow(*flow, forces="both")
    with warnings.catch_warnings(action="ignore", category=jko.InputNotice):
        assert jko.flow(*flow).solutions


@pytest.mark.parametrize(
    "energy",
    [
        jko.Power(0.9, weight=100) + jko.LogInteraction(1),
        jko.Entropy() + jko.LogInteraction(3) + jko.NonconvexInteraction("-3 * log(r)"),
    ],
)
def test_a_density_that_stays_flat_does_not_blow_up(energy):
    square = jko.Domain.box(0, 0, 1, 1)
    run = implicit(jko.sample_density("1", square, 36, spacing="even"), energy, square, 0.1, 3)
    assert np.ptp(run.solutions[-1].densities) < 0.1


@pytest.mark.filterwarnings("ignore::cvxjko.errors.InputNotice")
def test_a_blow_up_is_seen_however_its_kernel_is_written():
    start = jko.sample_shape("gaussian", 80, 20 * np.pi, sigma=0.3)
    energy = jko.Entropy() + jko.NonconvexInteraction("log(r) / (4 * pi)")
    with pytest.raises(jko.FlowError, match=r"blow-up.*critical mass 25\.13") as caught:
        jko.flow(start, energy, cube(2, half=2), 0.002, 50, "stencil", "newton")
    assert 0.01 < caught.value.run.times[-1] < 0.18 * 2 * np.pi / (12 * np.pi)
