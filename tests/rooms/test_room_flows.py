"""Steps and flows in rooms."""

import cvxpy as cp
import numpy as np
import pytest
import room_answers
from floor_plans import random_room
from shapely import box
from stress_rooms import trespass

import cvxjko as jko

CAP = jko.MaxDensity(5)


def two_rooms(wall=0.1, door=0.6, exits=([(6, 1), (6, 2)],)):
    solid = box(3, 0, 3 + wall, 3) - box(0, 1.5 - door / 2, 6, 1.5 + door / 2)
    return jko.Room(box(0, 0, 6, 3) - solid, exits)


def crowd(room, count=24, mass=12):
    return jko.sample_density(box(1, 0, 3, 3), room, count, mass)


def flow(start, energy, room, tau, steps, **options):
    return jko.flow(start, energy, room, tau, steps, "stencil", "newton", **options)


def test_heat_in_the_l_shape_decays_at_the_known_rate():
    tau = 0.04
    backward_euler = np.log1p(tau * room_answers.L_RATE) / tau
    assert room_answers.l_shape_rate(200, tau) == pytest.approx(backward_euler, rel=0.01)


def test_heat_through_a_slit_is_that_of_finite_volumes():
    known = room_answers.door_factor_by_volumes(0.04, 0.32, 0.02, 0.4)
    assert room_answers.door_factor(0.04, 0.32, 300, 0.02, 0.4) == pytest.approx(known, rel=0.03)


def test_heat_leaks_through_an_exit_as_through_a_cold_wall():
    room = jko.Room(box(0, 0, 1, 0.25), exits=[[(1, 0), (1, 0.25)]])
    start = jko.sample_density("cos(pi * x / 2)", room, 100, 1)
    lefts = [1 - flow(start, jko.Entropy(), room, 0.1 / k, k).evacuated[-1] for k in (4, 32)]
    coarse, fine = np.array(lefts) - np.exp(-0.1 * np.pi**2 / 4)
    assert abs(fine) < min(coarse / 2, 0.03)


def test_a_convex_room_tends_to_the_exact_cells_and_meets_the_corridor():
    coarse, fine = (room_answers.distance_from_exact_cells(100, tau) for tau in (0.04, 0.005))
    assert fine < min(coarse / 2, 3e-4)
    assert room_answers.corridor_error(150, 0.1, walking=True) < 0.012


@pytest.mark.parametrize(
    "energy",
    [CAP, jko.Entropy(), jko.Power(0.6), jko.Power(3, 0.01) + CAP, jko.Congestion(2)],
    ids=repr,
)
def test_scp_and_newton_certify_the_same_program(energy):
    room = two_rooms()
    start = jko.sample_density("x > 2", room, 30, mass=6)
    step = jko.Problem(start, energy + jko.WalkingDistance(room), room, 0.3).step()
    found = jko.compare_methods(step)
    assert found.passed and set(found.solutions) == {"scp", "newton"}
    assert all("linearized" in repr(each) for each in found.solutions.values())


def test_the_step_is_the_program_that_its_cells_define():
    """Written out from the Voronoi cells of a domain, which a convex room shares."""
    square, rng = jko.Domain.box(0, 0, 1, 1), np.random.default_rng(0)
    measure, tau = jko.Measure(rng.random((12, 2))), 0.01
    step = jko.Step(measure, jko.Power(2), jko.Room(square), tau, "stencil")
    typed = jko.CellVariables(measure.points, square, "stencil")
    areas = typed.linearized_areas((measure.points**2).sum(axis=1) / 2)
    moved = measure.masses @ cp.sum(cp.square(typed.gradient - measure.points), axis=1) / (2 * tau)
    rule = [each for each in typed.constraints if isinstance(each, cp.constraints.Equality)]
    rule = [each for each in rule if any(v is typed.gradient for v in each.variables())]
    known = cp.Problem(cp.Minimize(moved + measure.masses**2 @ cp.inv_pos(areas)), rule).solve()
    solution, program = jko.solve(step, "newton"), jko.linearized_program(step, None)
    assert solution.lower_bound - 1e-7 <= known <= solution.value + 1e-7
    assert solution.linearized_areas == pytest.approx(areas.value, rel=1e-3)
    assert program.solve() == pytest.approx(known, rel=1e-6)
    assert len(jko.solve(step).history) == 1


@pytest.mark.parametrize(
    ("wall", "door", "tau"), [(0.1, 0.6, 0.3), (1e-6, 0.6, 5), (0.02, 0.01, 0.5)]
)
def test_everybody_leaves_and_nobody_meets_a_wall(wall, door, tau):
    room = two_rooms(wall, door)
    run = flow(crowd(room, 12), CAP + jko.WalkingDistance(room), room, tau, 100)
    assert run.is_empty and len(run.solutions) < 100 and trespass(run) is None
    assert run.evacuated + [state.total_mass for state in run.states] == pytest.approx(12)
    assert (run.evacuated[0], run.evacuated[-1]) == (0, run.states[0].total_mass)
    assert min(each.linearized_areas.min() for each in run.solutions) >= 1 / 5


@pytest.mark.parametrize("way_out", [[(5, 0), (5, 3)], box(5, -1, 7, 4), [(6.002, 1), (5.999, 2)]])
def test_one_person_walks_at_the_given_speed_to_any_kind_of_exit(way_out):
    room = two_rooms(exits=[way_out])
    walk = jko.WalkingDistance(room, weight=2)
    run = flow(jko.Measure([(1, 1.5)]), CAP + walk, room, 0.15, 50)
    assert run.times[-1] == pytest.approx(0.15 * np.ceil(walk.value([(1, 1.5)])[0] / 0.3))


def test_an_exit_that_ends_at_a_corner_is_not_grazed_for_ever():
    room = jko.Room(box(0, 0, 6, 4) - box(0, 2, 3, 2.1), exits=[[(1, 2.1), (3, 2.1)]])
    people = jko.Measure([(3.001, 1), (5, 2.1)])
    assert flow(people, jko.WalkingDistance(room), room, 0.3, 12).is_empty


@pytest.mark.parametrize(("seed", "start"), [(6321, (1.4052, 7.2956)), (6373, (-2.635, -0.685))])
def test_no_gap_holds_back_whoever_would_reach_an_exit(seed, start):
    room = random_room(seed)
    assert flow(jko.Measure([start]), jko.WalkingDistance(room), room, 1, 4).is_empty


def test_a_slit_that_is_not_on_the_way_draws_nobody():
    room = two_rooms(0.02, 0.001)
    walk = jko.WalkingDistance(room, targets=[(2.8, 3)])
    run = flow(jko.Measure([(2.8, 1.1)]), walk, room, 0.5, 1)
    assert run.states[1].points[0] == pytest.approx((2.8, 1.6), abs=1e-3)


@pytest.mark.parametrize("way_out", [[(3.3, 0), (3.3, 2)], box(3.3, 0, 3.4, 2), [(6, 0), (6, 2)]])
def test_a_drift_does_not_carry_anyone_past_an_exit(way_out):
    room, start = (
        jko.Room(box(0, 0, 6, 2), [way_out]),
        jko.sample_shape("box", 16, bounds=(1, 0, 3, 2)),
    )
    run = flow(start, CAP, room, 0.7, 9, drift=["1", "0"])
    assert (
        run.is_empty
        and max(s.points[:, 0].max() for s in run.states[:-1]) <= room.exits[0].bounds[0]
    )


@pytest.mark.parametrize("pushed", [{"drift": ["1", "0"]}, {}])
def test_the_far_side_of_a_thin_wall_stays_empty(pushed):
    room = jko.Room(box(0, 0, 4, 9) - box(2, 0, 2 + 1e-6, 8.5))
    energy = CAP if pushed else CAP + jko.NonconvexPotential("-x")
    run = flow(jko.sample_density(box(1, 0, 2, 2), room, 30, 4), energy, room, 3, 4, **pushed)
    beyond = np.random.default_rng(0).uniform((2.00001, 0), (4, 8), (500, 2))
    assert run.states[-1].points[:, 0].max() <= 2 and run.states[-1].mean[0] > 1.7
    assert not run.solutions[-1].density(beyond).any()
    assert jko.exact.l1_distance(run.solutions[-1], "0") == pytest.approx(4, rel=1e-6)


def test_a_drift_turns_a_cloud_and_a_target_gathers_one():
    room = jko.Room(box(-2, -2, 2, 2) - box(1.5, 1.5, 2, 2))
    start = jko.sample_shape("disk", 20, center=(0.8, 0), radius=0.3)
    turned = flow(start, jko.Energy(), room, np.pi / 40, 20, drift=["-y", "x"]).states[-1]
    assert np.abs(turned.points - start.points @ [[0, 1], [-1, 0]]).max() < 0.12
    gathered = flow(start, jko.WalkingDistance(room, targets=(1, 1.8)), room, 0.5, 16).states[-1]
    assert np.hypot(*(gathered.points - (1, 1.8)).T).max() < 0.01


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda s: jko.Step(s.measure, CAP, s.domain, 1), 'needs gradient="stencil"'),
        (lambda s: jko.solve(s, "conic"), 'a room.*Use method="scp" or method="newton"'),
        (lambda s: jko.prove(jko.solve(s, "newton")), "linearized"),
        (lambda s: jko.certify(s, np.zeros(len(s.measure))), "linearized"),
        (jko.check_convexity, "linearized"),
        (jko.formulate, "linearized_program"),
        (lambda s: flow(s.measure, CAP, s.domain, 1, 1, order=2), "first order"),
        (lambda s: jko.WalkingDistance(jko.Room(box(0, 0, 1, 1))), "nowhere to walk"),
        (lambda s: jko.WalkingDistance(s.domain, targets=(3.05, 0.2)), "target at .3.05, 0.2"),
    ],
)
def test_what_a_room_cannot_do_is_refused(call, message):
    room = two_rooms()
    with pytest.raises(jko.InputError, match=message):
        call(jko.Step(crowd(room, 5), CAP, room, 0.1, "stencil"))


@pytest.mark.parametrize(
    ("change", "notice"),
    [
        ({"gradient": "free"}, 'only gradient="stencil"'),
        ({"vacuum": False}, "thrown into empty space"),
        ({"domain": two_rooms(exits=[[(0, 1), (0, 2)]])}, "another room"),
    ],
)
def test_what_is_probably_not_meant_is_noticed(change, notice):
    room = two_rooms()
    given = {"domain": room, "gradient": "stencil", "method": "newton"} | change
    with pytest.warns(jko.InputNotice, match=notice):
        jko.flow(crowd(room, 3), jko.WalkingDistance(room), tau=0.1, steps=1, **given)
