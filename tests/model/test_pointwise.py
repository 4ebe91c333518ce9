"""A function that was written for one point is refused or noticed, and no sound function is."""

import math

import numpy as np
import pytest
from numpy.linalg import norm
from scipy.stats import multivariate_normal

import cvxjko as jko
from cvxjko.checks.l1_distance import l1_distance
from cvxjko.geometry.domain import walls_of
from cvxjko.model.energies.explicit import force_of
from cvxjko.model.pointwise import Pointwise

BOX, CLOUD = jko.Domain.box(-2, -2, 2, 2), jko.sample_shape("disk", 12)
POINTS = np.random.default_rng(0).uniform(-1, 1, (500, 2))
COUNTS = [1, 2, 3, 4, 500]
pytestmark = pytest.mark.filterwarnings("error::cvxjko.errors.InputNotice")


def called(function, name, *arguments, shape):
    return Pointwise(function, name, shape[1:])(*arguments)


def unpacking(v):
    x, y = v
    return x * y


# Each with the shape of its result.
FOR_ONE_POINT = {
    "sum": (lambda v: np.sum(v**2), ()),
    "builtin sum": (lambda v: sum(v**2), ()),
    "norm": (norm, ()),
    "underflow": (lambda v: np.exp(-9 * np.sum(v**2)), ()),
    "indices": (lambda v: v[0] ** 2 + v[1] ** 2, ()),
    "unpacking": (unpacking, ()),
    "math": (lambda v: math.exp(v[0]), ()),
    "if": (lambda v: 1.0 if v[0] > 0 else 2.0, ()),
    "if norm": (lambda v: 2.0 if norm(v) < 0.6 else 1.0, ()),
    "direction": (lambda v: v / norm(v), (2,)),
    "hypot": (lambda v: v / np.hypot(v[0], v[1]), (2,)),
    "rotation": (lambda v: np.array([-v[1], v[0]]), (2,)),
    "matrix": (lambda v: np.array([[1, 2], [3, 4]]) @ v, (2,)),
    "cut off": (lambda v: v * (norm(v) < 0.6), (2,)),
    "scaled constant": (lambda v: norm(v) * np.array([1, 0]), (2,)),
    "outer": (lambda v: np.eye(2) / norm(v), (2, 2)),
}


def in_place(v):
    v -= 1
    return v[:, 0]


def reusing(v, buffer=np.empty(500)):  # noqa: B008
    return np.add(v[:, 0], v[:, 1], out=buffer[: len(v)])


SOUND = {
    "constant": (lambda v: 1, ()),
    "constant vector": (lambda v: [1, 0], (2,)),
    "constant matrix": (lambda v: np.eye(2), (2, 2)),
    "matrix": (lambda v: v @ np.array([[0.1, 2], [3, 0.7]]), (2,)),
    "single precision": (lambda v: v.astype("f4") @ np.array([0.1, 0.7], "f4"), ()),
    "squeezing": (multivariate_normal([0, 0]).pdf, ()),
    "nan": (lambda v: np.sqrt(v[:, 0]), ()),
    "bool": (lambda v: v[:, 0] > 0, ()),
    "objects": (lambda v: np.frompyfunc(math.hypot, 2, 1)(*v.T), ()),
    "in place": (in_place, ()),
    "reusing": (reusing, ()),
}


@pytest.mark.parametrize("count", COUNTS)
@pytest.mark.parametrize("name", FOR_ONE_POINT)
def test_code_for_one_point_is_refused_with_advice_that_works(name, count):
    (f, each), points = FOR_ONE_POINT[name], POINTS[:count]
    shape, right = (count, *each), np.array([f(v) for v in points])
    try:
        found = called(f, "f", points, shape=shape)
    except (jko.InputError, jko.InputNotice) as error:
        assert str(error).endswith("np.array([f(v, *rest) for v in points])")
    else:
        assert count < 5 and found == pytest.approx(right)

    def wrapped(points, *rest):
        return np.array([f(v, *rest) for v in points])

    assert np.array_equal(called(wrapped, "f", points, shape=shape), right)


@pytest.mark.parametrize(
    "function",
    [
        lambda v: (p := np.exp(-np.sum(v**2, axis=1))) / p.max(),
        lambda v: (p := np.exp(-np.sum(v**2, axis=1))) / p.sum(),
        lambda v: v[:, 0] - v[:, 0].mean(),
        lambda v: v[::-1, 0],
    ],
)
def test_a_result_that_depends_on_other_points_gets_a_notice(function):
    with pytest.warns(jko.InputNotice, match="mixes the points"):
        called(function, "f", POINTS, shape=(500,))


def test_points_of_one_norm_do_not_hide_a_shared_norm():
    with pytest.warns(jko.InputNotice, match="mixes the points"):
        called(lambda v: v / norm(v), "f", np.array([[1.0, 0], [-1, 0]]), shape=(2, 2))


@pytest.mark.parametrize("count", COUNTS)
@pytest.mark.parametrize("name", SOUND)
def test_sound_code_passes_and_sees_only_its_points(name, count):
    (function, each), points, seen = SOUND[name], POINTS[:count], set()

    def recording(v):
        seen.update(map(tuple, v))
        return function(v)

    found = called(recording, "f", points.copy(), shape=(count, *each))
    with np.errstate(invalid="ignore"):
        right = np.broadcast_to(np.array(function(points.copy()), float), (count, *each))
    np.testing.assert_array_equal(found, right)
    assert seen == set(map(tuple, points))


def test_rounding_noise_and_fixed_arrays_are_not_taken_for_mixing():
    rng, diagonal = np.random.default_rng(0), np.repeat(POINTS[:, :1], 2, axis=1)
    diagonal[::2, 1] += 1e-3 * POINTS[::2, 1]
    for function in (
        lambda v: v[:, 0] - v[:, 1] + 1e-17 * (len(v) == 1) > 0,
        lambda v: rng.normal(size=len(v)),
        lambda v: POINTS[:, 0],
    ):
        assert called(function, "f", diagonal, shape=(500,)).shape == (500,)


def flow(term, drift=None):
    return jko.flow(CLOUD, jko.Entropy() + term, BOX, 0.01, 1, "stencil", "newton", drift=drift)


def bowl(value=lambda v: np.sum(v**2, axis=1), gradient=lambda v: 2 * v):
    return jko.SmoothPotential(value, gradient, lambda v: 2 * np.eye(2))


@pytest.mark.parametrize(
    ("use", "message"),
    [
        (lambda: jko.sample_density(norm, BOX, 9), "density.* not a constant"),
        (lambda: jko.GridDensity(unpacking, BOX, 4), "density.* failed on 16 points"),
        (lambda: l1_distance(flow(jko.Energy()).solutions[0], norm), "not a constant"),
        (lambda: flow(jko.NonconvexPotential(norm)), "value of NonconvexPotential"),
        (lambda: flow(jko.NonconvexInteraction(norm)), "value of NonconvexInteraction"),
        (
            lambda: flow(jko.NonconvexInteraction(lambda z: z[:, 0], lambda z: z / norm(z))),
            "gradient of NonconvexInteraction.* mixes",
        ),
        (lambda: flow(jko.Energy(), lambda v, t: v / norm(v)), "drift.* mixes"),
        (lambda: flow(bowl(value=norm)), "potential's value .* not a constant"),
        (lambda: flow(bowl(gradient=lambda v: v / norm(v))), "potential's gradient mixes"),
    ],
)
def test_every_use_is_tested(use, message):
    with pytest.raises(jko.InputNotice if "mixes" in message else jko.InputError, match=message):
        use()


def test_constants_work():
    assert jko.GridDensity(lambda v: 1.0, BOX, 4).total_mass == pytest.approx(16)
    ends = [
        flow(term, drift).states[-1].points
        for term, drift in ((bowl(), lambda v, t: [1, 0]), (jko.QuadraticPotential(), ["1", "0"]))
    ]
    assert ends[0] == pytest.approx(ends[1])


@pytest.mark.parametrize(
    ("method", "message"),
    [
        (lambda self, r: math.exp(r), "failed on 300 densities"),
        (lambda self, r: r if r > 1 else 0, "failed on 300 densities"),
        (lambda self, r: 2.0, "must give real numbers .*full_like"),
        (lambda self, r: 2 * r / np.max(r), "mixes the densities"),
    ],
)
def test_an_internal_energy_is_tested(method, message):
    own = type("Own", (jko.Power,), {"second_derivative": method})
    kind = jko.InputNotice if "mixes" in message else jko.InputError
    with pytest.raises(kind, match=f"Own.second_derivative {message}"):
        jko.solve(jko.Step(CLOUD, own(2), BOX, 0.1), "newton")
    with pytest.raises(kind, match="second_derivative"):
        flow(own(2))


def test_pair_forces_do_not_test_every_block():
    sizes = []

    def gradient(z):
        sizes.append(len(z))
        return 2 * z

    force = force_of(
        jko.NonconvexInteraction(lambda z: np.sum(z**2, axis=1), gradient),
        walls_of(jko.Domain.disk()),
    )
    force.velocities(POINTS, np.ones(500), 0.1, 0)
    sizes.clear()
    force.velocities(POINTS, np.ones(500), 0.1, 0)
    assert min(sizes) > 100


def test_a_drift_toward_the_mean_works_with_one_notice():
    start = jko.sample_shape("disk", 12, center=(0.5, 0))
    with pytest.warns(jko.InputNotice, match="drift.* mixes") as notices:
        run = jko.flow(start, jko.Energy(), BOX, 0.1, 3, "free", "newton", drift=pulled_together)
    expected = start.mean + (start.points - start.mean) * np.exp(-0.3)
    assert len(notices) == 1
    assert run.measures[-1].points == pytest.approx(expected, abs=1e-4)


def pulled_together(points, time):
    return points.mean(axis=0) - points
