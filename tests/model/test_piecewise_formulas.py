import warnings

import numpy as np
import pytest

import cvxjko as jko
from cvxjko.geometry.domain import walls_of
from cvxjko.model.energies.explicit import force_of
from cvxjko.model.formula import Formula

X = np.array([-2.0, 0, 3])
BOX, CLOUD = jko.Domain.box(-2, -2, 2, 2), jko.sample_shape("disk", 20)


@pytest.mark.parametrize(
    ("text", "values", "slopes"),
    [
        ("sign(x)", [-1, 0, 1], [0, 0, 0]),
        ("heaviside(x)", [0, 0.5, 1], [0, 0, 0]),
        ("heaviside(x, 1)", [0, 1, 1], [0, 0, 0]),
        ("sign(x) * x^2", [-4, 0, 9], [4, 0, 6]),
        ("heaviside(x) * x^2", [0, 0, 9], [0, 0, 6]),
        ("heaviside(x) * x", [0, 0, 3], [0, 0.5, 1]),
        ("sign(x) * abs(x)", X, [1, 1, 1]),
        ("where(x > 0, x * log(x), 0)", [0, 0, 3 * np.log(3)], [0, 0, np.log(3) + 1]),
        ("where(x <= 0, -x, 1 / sqrt(x))", [2, 0, 3**-0.5], [-1, -1, -0.5 * 3**-1.5]),
        ("where(x != 0, x^2 * log(abs(x)), 0)", np.log([16, 1, 3**9]), None),
        ("where(x == 0, 7, x)", [-2, 7, 3], [1, 0, 1]),
        ("where(x >= 0, sqrt(x)^3, 0)", [0, 0, 3**1.5], [0, 0, 1.5 * 3**0.5]),
        ("where((x > -1) * (x < 1), 2 * x, where(x > 0, x^2, 5))", [5, 0, 9], [0, 2, 6]),
        ("where(x > 0, log(1 + exp(1000 * x)), log(x - 9)^0 - 1)", [0, 0, 3000], [0, 0, 1000]),
        ("where(sqrt(x) > 1, x, 0)", [np.nan, 0, 3], [np.nan, 0, 1]),
        ("where(x < 0, log(x), 1)", [np.nan, 1, 1], [np.nan, 0, 0]),
        ("sign(sqrt(x)) + heaviside(sqrt(x))", [np.nan, 0.5, 2], [np.nan, 0, 0]),
    ],
)
def test_values_and_slopes(text, values, slopes):
    formula = Formula(text, "x")
    slopes = [-2 - 4 * np.log(2), 0, 3 + 6 * np.log(3)] if slopes is None else slopes
    np.testing.assert_allclose(formula.value(X), values, rtol=1e-14)
    np.testing.assert_allclose(formula.slope("x", X), slopes, rtol=1e-14)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("where(x > 0, y > 0, 1)", "character 16: a comparison jumps"),
        ("where(x > 0, x, 0) * (y > 0)", "condition of where"),
        ("where(x > 0, x)", "',' is needed"),
        ("where(x = 0, 1, x)", "compare with =="),
        ("heaviside(x, 1, 2)", r"'\)' is needed"),
    ],
)
def test_a_mistake_is_named(text, message):
    with pytest.raises(jko.InputError, match=message):
        jko.NonconvexPotential(text)


def end_and_jumps(term):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        run = jko.flow(CLOUD, jko.Entropy() + term, BOX, 0.01, 2, "stencil", "newton")
    notices = [str(each.message) for each in caught]
    return run.states[-1].points, [notice for notice in notices if "jumps" in notice]


@pytest.mark.parametrize(
    ("kind", "text", "same"),
    [
        (jko.NonconvexPotential, "sign(x) * x^2", "x * abs(x)"),
        (jko.NonconvexPotential, "heaviside(x - y) * (x - y)", "max(x - y, 0)"),
        (jko.NonconvexInteraction, "where(r < 1, (1 - r)^2, 0)", "max(1 - r, 0)^2"),
    ],
)
def test_pieces_that_join_are_an_ordinary_potential(kind, text, same):
    points, jumps = end_and_jumps(kind(text))
    assert points == pytest.approx(end_and_jumps(kind(same))[0], abs=1e-10)
    assert not jumps


@pytest.mark.parametrize(
    ("kind", "text", "rest", "place"),
    [
        (jko.NonconvexPotential, "y^2 + 5 * heaviside(x - 0.25)", "y^2", "x = 0.25,"),
        (jko.NonconvexInteraction, "where(r < 0.5, r^2 + 1, r^2)", "r^2", "r = 0.5."),
    ],
)
def test_a_jump_exerts_no_force_and_a_flow_says_so_once(kind, text, rest, place):
    points, (notice,) = end_and_jumps(kind(text))
    assert points == pytest.approx(end_and_jumps(kind(rest))[0], abs=1e-10)
    assert place in notice


def test_a_jump_is_noticed_when_a_lone_particle_has_crossed_it():
    force = force_of(jko.NonconvexPotential("sign(x)"), walls_of(jko.Domain.disk()))
    force.velocities(np.array([[-1.0, 0]]), np.ones(1), 0.1, 0)
    with pytest.warns(jko.InputNotice, match="jumps at x = 0, y = 0"):
        force.velocities(np.array([[1.0, 0]]), np.ones(1), 0.1, 0)
