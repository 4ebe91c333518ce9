import warnings

import closed_forms
import numpy as np
import pytest
from stress_flows import examine

import cvxjko as jko
from cvxjko.geometry.domain import walls_of
from cvxjko.model.energies.explicit import force_of

BOX, SQUARE = jko.Domain.box(-2, -2, 2, 2), jko.Domain.box(0, 0, 1, 1)
CLOUD = jko.sample_shape("disk", 40, radius=0.7)


def lopsided(z):
    return np.exp(z[:, 0] - z[:, 1] ** 2)


@pytest.mark.parametrize(
    ("term", "kernel"),
    [
        (jko.LogInteraction(-0.5), lambda z: -0.5 * np.log(np.hypot(*z.T))),
        (
            jko.NonconvexInteraction("exp(-r^2) * r", weight=2),
            lambda z: 2 * np.exp(-(z**2).sum(1)) * np.hypot(*z.T),
        ),
        (jko.NonconvexInteraction(lopsided), lopsided),
    ],
)
def test_pair_forces_against_a_plain_double_sum(term, kernel):
    rng = np.random.default_rng(0)
    points, masses = rng.uniform(-1, 1, (300, 2)), rng.uniform(0.5, 1, 300)
    p, q = np.nonzero(~np.eye(300, dtype=bool))

    def energy(x):
        return masses[p] * masses[q] @ kernel(x[p] - x[q])

    force, alone = (
        force_of(term, walls_of(jko.Domain.disk())),
        masses @ masses * (kernel is lopsided),
    )
    assert force.energy(points, masses) == pytest.approx(energy(points) + alone, rel=1e-12)
    move = 1e-7 * rng.normal(size=points.shape)
    work = (masses[:, None] * force.velocities(points, masses, 1e-12, 0) * move).sum()
    assert work == pytest.approx((energy(points - move) - energy(points + move)) / 2, rel=1e-5)


def test_an_explicit_bowl_tends_to_the_convex_one():
    def last(term):
        cloud = jko.sample_shape("disk", 160, radius=0.8)
        return jko.flow(cloud, jko.Entropy() + term, BOX, 0.01, 10, "stencil", "newton", order=2)

    convex, explicit = (
        last(jko.QuadraticPotential((1, 0))),
        last(-jko.NonconvexPotential("-(x - 1)^2 - y^2")),
    )
    one, other = explicit.measures[-1], convex.measures[-1]
    assert one.mean == pytest.approx(other.mean, abs=1e-3)
    assert one.second_moment() == pytest.approx(other.second_moment(), rel=5e-3)
    assert explicit.energies == pytest.approx(convex.energies, abs=0.01)
    assert convex.solutions[0].caveat is None
    assert "convex step" in repr(explicit) and "convex step" in repr(explicit.solutions[0])
    solution = explicit.solutions[-1]
    assert jko.certify(solution.step, np.r_[solution.phi, solution.light_phi]).passed


def test_a_drift_in_time_is_of_fourth_order():
    def error(steps):
        run = jko.flow(
            CLOUD,
            jko.Energy(),
            BOX,
            1 / steps,
            steps,
            method="newton",
            order=2,
            drift=lambda points, time: np.tile([np.cos(2 * time), 0], (len(points), 1)),
        )
        return abs(run.measures[-1].mean[0] - CLOUD.mean[0] - np.sin(2) / 2)

    assert 14 < error(20) / error(40) < 18


@pytest.mark.parametrize("on_grid", [False, True])
def test_a_drift_into_a_wall_is_the_linear_potential(on_grid):
    start = jko.GridDensity(np.ones((8, 8)), SQUARE)
    start = start if on_grid else start.measure()
    ramp = jko.SmoothPotential(
        lambda x: -3 * x[:, 0], lambda x: 0 * x - (3, 0), lambda x: np.zeros((len(x), 2, 2))
    )
    known = jko.Problem(start, jko.Entropy() + ramp, SQUARE, 0.1, 6, "stencil", "newton").run()
    run = jko.Problem(start, jko.Entropy(), SQUARE, 0.1, 6, "stencil", "newton", drift=(3, 0)).run()
    assert run.solutions[-1].step.targets is not None
    assert run.measures[-1].mean == pytest.approx(known.measures[-1].mean, abs=5e-3)
    assert run.measures[-1].mean[0] == pytest.approx(1 / (1 - np.exp(-3)) - 1 / 3, abs=0.015)


def test_closed_forms():
    assert abs(closed_forms.keller_segel(4 * np.pi)) < 0.01
    assert abs(closed_forms.keller_segel(12 * np.pi)) < 0.01
    assert closed_forms.swarm(steps=20) < 1e-3
    assert closed_forms.rotation() < 0.017
    assert closed_forms.corridor() < 0.008
    assert closed_forms.tilted_heat() < 0.002


def test_what_is_refused():
    for make, message in (
        (lambda: jko.Step(CLOUD, jko.Entropy() + jko.LogInteraction(), BOX, 0.1), "Use flow"),
        (lambda: jko.flow(CLOUD, jko.Entropy(), BOX, 0.1, 1, drift="x"), "two formulas"),
        (
            lambda: jko.flow(CLOUD, jko.Entropy(), BOX, 0.1, 1, drift=lambda x: x),
            "drift.points, time. failed",
        ),
        (
            lambda: jko.flow(CLOUD, jko.Entropy(), BOX, 0.1, 1, drift=lambda x, t: x.T),
            r"shape \(40, 2\)",
        ),
        (lambda: jko.flow(CLOUD, jko.NonconvexPotential("sqrt(x)"), BOX, 0.1, 1), "not finite at"),
        (lambda: jko.flow(CLOUD, jko.Entropy(), BOX, 0.1, 1, order=3), "1 or 2"),
        (
            lambda: jko.Problem(jko.GridDensity("1", BOX, 4), jko.Entropy(), BOX, 0.1, order=2),
            "needs particles",
        ),
        (lambda: jko.Potential("x^2"), "NonconvexPotential"),
    ):
        with pytest.raises(jko.InputError, match=message):
            make()


def test_blow_up_ends_a_flow_only_past_the_critical_mass():
    def run(turns, internal):
        start = jko.sample_shape("gaussian", 100, turns * np.pi, sigma=0.4)
        energy = internal + jko.LogInteraction(1 / (4 * np.pi))
        return jko.flow(start, energy, BOX, 0.005, 30, "stencil", "newton")

    with pytest.raises(jko.FlowError, match=r"blow-up.*critical mass 25\.13") as failure:
        run(16, jko.Entropy())
    assert 0.03 < failure.value.run.times[-1] <= 0.08  # the variance, 0.32, falls at the rate 4
    assert len(run(7, jko.Entropy()).solutions) == len(run(16, jko.Power(2, 0.2)).solutions) == 30


@pytest.mark.parametrize("gradient", ["free", "stencil"])
@pytest.mark.parametrize(
    ("term", "method"),
    [
        (jko.QuadraticPotential((0.3, 0.6), 4), "newton"),
        (jko.DistancePotential((0.3, 0.6)), "newton"),
        (jko.DistancePotential((0.3, 0.6), 1.2), "scp"),
        (jko.NonconvexPotential("2 * ((x - 0.3)^2 + (y - 0.6)^2)"), "newton"),
        (jko.QuadraticInteraction(2), "newton"),
        (jko.DistanceInteraction(), "conic"),
        (jko.LogInteraction(0.3), "newton"),
    ],
)
def test_a_cloud_shrinks_to_a_point_and_goes_on(term, method, gradient):
    start = jko.Measure(np.random.default_rng(2).random((12, 2)))
    run = jko.flow(start, term, SQUARE, 0.2, 30 if method == "newton" else 10, gradient, method)
    last = run.measures[-1]
    assert np.ptp(last.points, axis=0).max() < 1e-4
    np.testing.assert_array_equal(last.masses, start.masses)
    if "Potential" in repr(term):
        assert last.mean == pytest.approx((0.3, 0.6), abs=1e-3)
    elif gradient == "free":
        assert last.mean == pytest.approx(start.mean, abs=1e-4)


@pytest.mark.parametrize("count", [12, 100])
def test_the_stencil_keeps_the_mean_of_a_shrinking_cloud_to_a_fraction_of_the_spacing(count):
    start = jko.Measure(np.random.default_rng(2).random((count, 2)))
    run = jko.flow(start, jko.QuadraticInteraction(2), SQUARE, 0.2, 12, "stencil", "newton")
    assert run.measures[-1].mean == pytest.approx(start.mean, abs=0.2 / np.sqrt(count))


def test_walkers_keep_their_pace_while_others_have_arrived(tmp_path):
    start = jko.Measure(np.random.default_rng(0).random((25, 2)))
    problem = jko.Problem(start, jko.DistancePotential((0.5, 0.5)), SQUARE, 0.1, 4, method="newton")
    run = jko.record(problem, tmp_path / "run")
    before, after = (np.hypot(*(run.measures[k].points - 0.5).T) for k in (0, 4))
    assert after == pytest.approx(np.maximum(before - 0.4, 0), abs=1e-4)
    assert len(run.solutions[-1].phi) == 1 + (before > 0.4).sum()
    jko.export_run(run, tmp_path / "export")
    table = np.genfromtxt(tmp_path / "export/particles.csv", delimiter=",", names=True)
    assert table["area"][table["step"] == 4].sum() == pytest.approx(1)
    assert len(jko.plotting.snapshots(run, steps=[4], style="particles").axes[0].collections) == 1


@pytest.mark.parametrize("seed", [1000, 1006, 1008, 1024, 1071, 1126, 1242, 2056, 2117, 2132])
def test_stress_slice(seed):
    outcome, line = examine(seed)
    assert outcome == "finished", line


def notices(work):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        work()
    assert all(each.filename == __file__ for each in caught)
    return [str(each.message) for each in caught]


def test_a_lagging_flow_says_so_once():
    heat = jko.exact.HeatMode(amplitude=0.1)
    arguments = heat.measure(100), heat.energy, heat.domain, 0.03, 5
    (message,) = notices(lambda: jko.flow(*arguments, "free", "newton"))
    assert 'Use gradient="stencil"' in message
    assert not notices(lambda: jko.flow(*arguments, "stencil", "newton"))
    pulled = jko.Entropy(0.01) + jko.QuadraticPotential((1, 0), 3)
    assert not notices(lambda: jko.flow(CLOUD, pulled, BOX, 0.1, 4, "free", "newton"))


def test_a_blurred_flow_says_so_once():
    def run(energy):
        return lambda: jko.grid_flow(
            "exp(-4 * (x + 1)^2 - 4 * y^2)", energy, BOX, 0.02, 3, 20, method="newton"
        )

    (message,) = notices(run(jko.Entropy(0.05) + jko.QuadraticPotential((1, 0), 0.5)))
    assert "own diffusion is 0.05" in message
    assert not notices(run(jko.Entropy()))


def test_a_stiff_force_says_so_once_and_its_remedy_works():
    def run(tau):
        energy = jko.Entropy() + jko.NonconvexPotential("15 * x^2")
        return lambda: jko.flow(CLOUD, energy, BOX, tau, 3, "stencil", "newton")

    (message,) = notices(run(0.05))
    assert "at the rate 30," in message
    assert not notices(run(float(message.split("below ")[1].split(",")[0])))
