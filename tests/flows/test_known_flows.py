from types import SimpleNamespace

import finite_volumes as fv
import numpy as np
import pytest
from fresh_flows import FRESH
from known_flows import TUNED, corridor_outflow, gaussian, heat_in_a_box


def distance(mesh, found, exact):
    truth = exact(mesh.centers)
    return mesh.volumes @ np.abs(found(mesh.centers) - truth) / (mesh.volumes @ truth)


def test_rings_follow_a_front():
    known = TUNED["barenblatt-2"]()
    found = fv.evolve(fv.rings(2, 150), known.density, known.time, np.square, tol=1e-5)
    assert distance(fv.rings(2, 1000), found, known.final) < 3e-4


def test_a_line_feels_a_potential_and_a_drift():
    # Under V = y²/2 and the drift 1 + t, the mean is t, and the variance 1 stays.
    mesh = fv.line(-6, 7, 400, axis=1)
    found = fv.evolve(
        mesh,
        gaussian((0, 0), 1),
        1,
        lambda r: r,
        potential=lambda p: p[:, 1] ** 2 / 2,
        drift=lambda p, t: np.tile([0, 1 + t], (len(p), 1)),
    )
    assert distance(mesh, found, gaussian((0, 1), 1)) < 3e-4


def test_masked_squares_meet_the_cosine_series():
    # The mask puts a wall at x = 1.
    known = TUNED["heat-walls"]()

    def solve(cells):
        mesh = fv.squares((-1, -1, 3, 1), cells, lambda p: p[:, 0] < 1)
        return fv.evolve(mesh, known.final, 0.1, lambda r: r, tol=1e-6)

    found = fv.extrapolate(solve, 64)
    assert distance(fv.squares((-1, -1, 1, 1), 101), found, heat_in_a_box(0.2).final) < 3e-4


def test_keller_segel_has_the_known_second_moment():
    known, mesh, mass = TUNED["keller-segel"](), fv.rings(6, 5000), 6 * np.pi
    moment = mesh.volumes * known.final(mesh.centers) @ mesh.centers[:, 0] ** 2
    rate = 4 * mass * (1 - mass / (8 * np.pi))
    assert moment == pytest.approx(mass / 2 + rate * known.time, rel=1e-5)


def test_a_full_corridor_drains_at_the_rate_of_its_jam():
    outflow = corridor_outflow(door=1, back=2, level=0.9999)
    early, later = outflow(np.array([0.1, 0.101]))
    back = np.sqrt(4 - early - later)
    assert (later - early) / 0.001 == pytest.approx((back - 1) / np.log(back), rel=1e-3)


def test_a_run_that_empties_early_is_judged_by_its_curve():
    known = TUNED["convergent-corridor"]()
    assert known.evacuated(np.array([known.time])) == pytest.approx([known.mass])
    times, start = np.linspace(0, 2.6, 500), SimpleNamespace(total_mass=known.mass)
    run = SimpleNamespace(
        states=[start], times=times, evacuated=known.evacuated(times), is_empty=True
    )
    assert known.error_of(run) < 1e-3
    run.times, run.evacuated = np.array([0, 1e-9]), np.array([0, known.mass])
    assert known.error_of(run) == pytest.approx(1)


def test_a_run_that_stops_short_is_refused():
    start = SimpleNamespace(total_mass=1)
    run = SimpleNamespace(states=[start], times=np.array([0, 0.05]), is_empty=False)
    with pytest.raises(ValueError, match="the run ends at"):
        TUNED["heat-walls"]().error_of(run)


@pytest.mark.parametrize(
    ("name", "center", "length", "pressure", "velocity"),
    [
        ("ellipse-in-a-trap", (0.2, 0.1), 0.3, lambda r: r**3, lambda p, t: -1.5 * p),
        ("hot-patch", (0.5, 0.5), 0.4, lambda r: 0.4 * r, lambda p, t: 0 * p),
        ("triangular-pond", (5310, 3150), 40, lambda r: 0.8 * r, lambda p, t: 0 * p),
        (
            "tidal-shear",
            (0.5, 0),
            0.5,
            lambda r: 0.02 * r,
            lambda p, t: np.outer((0.6 + 1.5 * p[:, 1]) * np.cos(t), (1, 0)),
        ),
        ("merging-swarms", (0, 0), 0.5, lambda r: 0.1 * r, lambda p, t: (-0.05, 0.05) - 1.5 * p),
        ("noisy-walkers", (0.6, 1), 0.5, lambda r: 0.15 * r, lambda p, t: 0 * p - (1.3, 0)),
    ],
)
def test_a_closed_form_obeys_its_equation(name, center, length, pressure, velocity):
    known, points = FRESH[name](), center + length * np.random.default_rng(0).uniform(-1, 1, (9, 2))
    h, dt = 1e-4 * length, 1e-4 * known.time
    before, after = (FRESH[name](known.time + shift).final(points) for shift in (-dt, dt))
    rate = -4 * pressure(known.final(points)) / h**2
    for normal in np.r_[np.eye(2), -np.eye(2)]:
        beside = points + h * normal
        density, speed = known.final(beside), velocity(beside, known.time) @ normal
        rate += pressure(density) / h**2 - density * speed / (2 * h)
    assert rate == pytest.approx((after - before) / (2 * dt), abs=1e-4 * np.abs(rate).max())


def test_the_tank_keeps_its_grains():
    known, mesh = FRESH["settling-tank"](), fv.line(0, 2, 100_000, axis=1)
    assert mesh.volumes @ known.final(mesh.centers) == pytest.approx(known.mass, rel=1e-4)


def test_walkers_have_left_or_are_in_the_corridor():
    known, mesh = FRESH["noisy-walkers"](), fv.line(0, 5, 5000)
    inside = 2 * mesh.volumes @ known.final(mesh.centers)
    gone = known.evacuated(np.array([0, known.time]))
    assert gone == pytest.approx([0, known.mass - inside], abs=1e-4)
