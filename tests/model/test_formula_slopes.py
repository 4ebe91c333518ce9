"""Values and slopes that plain floating point gets wrong."""

import numpy as np
import pytest
from scipy.special import expit

import cvxjko as jko
from cvxjko.model import evaluation
from cvxjko.model.formula import FUNCTIONS, Formula

X = np.array([-30, -3, -0.72, -0.5, -0.01, -1e-4, 0, 1e-4, 0.01, 0.5, 0.72, 3, 30])


def at(text, x, y=0.0):
    formula, x = Formula(text, "xy"), np.asarray(x, dtype=float)
    return formula.value(x, np.full_like(x, y)), formula.slope("x", x, np.full_like(x, y))


def close(known, absolute=1e-280):
    return pytest.approx(known, rel=1e-9, abs=absolute)


@pytest.mark.parametrize("k", [50, 1e3, 1e8, 1e20, 1e200])
def test_sigmoids_at_any_steepness(k):
    up, down, soft = expit(k * X), expit(-k * X), np.logaddexp(0, k * X)
    for text, value, slope in (
        ("1 / (1 + exp(-z))", up, k * up * down),
        ("(1 + e^-z)^-1", up, k * up * down),
        ("exp(z) / (1 + exp(z))", up, k * up * down),
        ("(exp(z) - exp(-z)) / (exp(z) + exp(-z))", np.tanh(k * X), None),
        ("sinh(z) / cosh(z)", np.tanh(k * X), None),
        ("log(1 + exp(z))", soft, k * up),
        ("log(1 / (1 + exp(z)))", -soft, -k * up),
        ("log(2 * cosh(z))", np.logaddexp(k * X, -k * X), k * np.tanh(k * X)),
    ):
        slope = 4 * k * expit(2 * k * X) * expit(-2 * k * X) if slope is None else slope
        found = at(text.replace("z", f"({k} * x)"), X)
        assert found[0] == close(value, 1e-15), text
        assert found[1] == close(slope, 1e-15 * k), text


@pytest.mark.parametrize(
    ("text", "x", "value", "slope"),
    [
        ("1 / cosh(1000 * x)", 1, 0, 0),
        ("1 / cosh(1000 * x)", 0.5, 2 * np.exp(-500), -2000 * np.exp(-500)),
        ("exp(-1 / x^2)", 1e-200, 0, 0),
        ("exp(-exp(1000 * x))", 1, 0, 0),
        ("1 / (1 + exp(exp(1000 * x)))", 1, 0, 0),
        ("x * log(x)", 1e300, 1e300 * np.log(1e300), np.log(1e300) + 1),
        ("sqrt(x^2 + y^2)", 1e200, 1e200, 1),
        ("sqrt(x^2 + y^2)", -1e-200, 1e-200, -1),
        ("log(exp(-x^2) + exp(-(x - 1)^2))", 40, -(39**2), -78),
        ("log(exp(-x))", 744, -744, -1),
        ("log(1 + 2^x)", 5000, 5000 * np.log(2), np.log(2)),
        ("x + log(1 + exp(1000))", 1, 1001, 1),
        # Floats give a finite number for these, but a wrong one.
        ("1 / log(1 + exp(x))", 1000, 1e-3, -1e-6),
        ("min(log(1 + exp(x)), 2000)", 1000, 1000, 1),
        ("exp(-x)^0.001", 1000, np.exp(-1), -np.exp(-1) / 1000),
        ("exp(-2 * x) * exp(x) * exp(x + 1)", 400, np.e, 0),
        ("atan2(exp(x), exp(400))", 400, np.pi / 4, 0.5),
        ("atan2(exp(x), exp(-800))", -800, np.pi / 4, 0.5),
    ],
)
def test_range_is_left_only_on_the_way(text, x, value, slope):
    assert at(text, x) == (close(value), close(slope, 1e-280 if slope else 1e-14))


@pytest.mark.parametrize("place", [0, 1.5])
@pytest.mark.parametrize(
    ("text", "slope"),
    [
        *((text, 0) for text in ("exp(-1 / z^2)", "exp(-1 / (z^2 + y^2))", "sqrt(z^4)")),
        *((text, 0) for text in ("max(z, 0)^1.5", "abs(z)^1.5", "(z^2 + y^2)^0.75")),
        *((text, 0) for text in ("z * sqrt(z)", "sqrt(z)^3", "z * sqrt(abs(z))", "z * z^0.01")),
        *((text, 0) for text in ("min(1 / z^2, 5)", "max(sqrt(z), 1)", "sqrt(z * y)")),
        *((text, 0) for text in ("sqrt(1 - cos(z))", "sqrt(abs(z))", "(z^2 + y^2)^0.25")),
        ("sqrt(z)^2", 1),
        ("(z^3)^(1/3)", 1),
        ("(1 + z^3 - 1)^(1/3)", 1),
        ("cos(sqrt(z))", -0.5),
        ("sqrt(-z) * sin(sqrt(-z))", -1),
        ("1 / (1 + 1 / z)", 1),
        ("exp(log(z))", 1),
        ("atan(1 / z)", -1),
        ("3 * z + (z^2 + y^2)^0.25", 3),
        ("3 * z + exp(-1 / z^2)", 3),
        ("3 * z + hypot(z, y) + sqrt(z^2)", 3),
    ],
)
def test_slopes_at_singular_points(text, slope, place):
    assert at(text.replace("z", f"(x - {place})"), place)[1] == close(slope)


@pytest.mark.parametrize(
    ("text", "x", "value", "slope"),
    [
        ("sqrt(x)", 0, 0, np.inf),
        ("x^0.9999", 0, 0, np.inf),
        ("(x^3)^0.25", 0, 0, np.inf),
        ("sqrt(max(x, 0))", 0, 0, np.inf),
        ("sqrt(1 - x^2)", 1, 0, -np.inf),
        ("x^x", 0, 1, -np.inf),
        ("1 / x", 0, np.inf, -np.inf),
        ("log(x)", 0, -np.inf, np.inf),
        ("exp(x)", 1000, np.inf, np.inf),
        ("log(x)", -1, np.nan, np.nan),
        ("0 * sqrt(x)", -1, np.nan, np.nan),
        ("x / x", 0, np.nan, np.nan),
        ("x * log(x)", 0, np.nan, np.nan),
        ("sqrt(1 - exp(x))", 1000, np.nan, np.nan),
    ],
)
def test_a_true_infinity_or_nan_stays(text, x, value, slope):
    np.testing.assert_array_equal(at(text, x), (value, slope))


@pytest.mark.parametrize("name", [*FUNCTIONS, "^"])
def test_wide_numbers_agree_with_floats(name):
    x, y = (each.ravel() for each in np.meshgrid(*[[-2, -0.3, 0.4, 1, 3]] * 2))
    arguments = ["x", "y * x", "x - y"][: len(FUNCTIONS[name].slopes)] if name != "^" else []
    text = f"{name}({', '.join(arguments)})" if arguments else "x^y + 2^x"
    plain, wide = Formula(text, "xy"), Formula(f"{text} * (exp(1000) / exp(1000))", "xy")
    np.testing.assert_allclose(wide.value(x, y), plain.value(x, y), rtol=1e-13)
    np.testing.assert_allclose(wide.slope("x", x, y), plain.slope("x", x, y), rtol=1e-12)


def test_ordinary_formulas_need_only_floats(monkeypatch):
    monkeypatch.delattr(evaluation, "_carefully")
    for text, known in (
        ("(x^2 - 1)^2 + y^2", (X**2 - 1) ** 2),
        ("x * exp(-x^2) / pi", X * np.exp(-(X**2)) / np.pi),
        ("sqrt(max(1 - x^2, 0))", np.sqrt(np.maximum(1 - X**2, 0))),
    ):
        assert np.array_equal(at(text, X)[0], known)


def test_what_floats_have_right_keeps_its_bits():
    with np.errstate(over="ignore"):
        assert np.array_equal(at("1 / (1 + exp(1000 * x))", X)[0], 1 / (1 + np.exp(1000 * X)))


@pytest.mark.parametrize(
    ("kind", "variable"), [(jko.NonconvexPotential, "x"), (jko.NonconvexInteraction, "r")]
)
def test_a_flow_takes_a_steep_sigmoid(kind, variable):
    start, hall = jko.sample_shape("disk", 20, radius=19), jko.Domain.box(-20, -20, 20, 20)
    ends = [
        jko.flow(start, jko.Entropy() + kind(text), hall, 1e-3, 1, "stencil", "newton").states[-1]
        for text in (f"1 / (1 + exp({variable} / 0.02))", f"(1 - tanh({variable} / 0.04)) / 2")
    ]
    assert ends[0].points == pytest.approx(ends[1].points, abs=1e-9)
