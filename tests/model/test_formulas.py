import numpy as np
import pytest

import cvxjko as jko
from cvxjko.model.formula import FUNCTIONS, Formula

X, Y = np.random.default_rng(0).uniform(0.2, 1.3, (2, 20))


@pytest.mark.parametrize(
    ("text", "known"),
    [
        ("(x**2 - 1)**2 + y**2", (X**2 - 1) ** 2 + Y**2),
        ("-x^2 + 2^3^2 - 2^-y", -(X**2) + 512 - 2**-Y),
        ("x - y - 1 + 8 / 4 / x * 2", X - Y - 1 + 4 / X),
        ("1.5e-1 * .5 + 2. * pi - e", np.full(20, 0.075 + 2 * np.pi - np.e)),
        ("−x² × π + ln(y)\n + +1", -(X**2) * np.pi + np.log(Y) + 1),
        (
            "(x < 0.7) * (y >= x) + max(x, min(y, 1))",
            (X < 0.7) * (Y >= X) + np.maximum(X, np.minimum(Y, 1)),
        ),
    ],
)
def test_values(text, known):
    assert Formula(text, "xy", comparisons=True).value(X, Y) == pytest.approx(known, rel=1e-14)


@pytest.mark.parametrize(
    "text",
    [
        *(f"{name}(x * y - 0.03)" for name, each in FUNCTIONS.items() if len(each.slopes) == 1),
        *(f"{name}(x^2, y / x)" for name, each in FUNCTIONS.items() if len(each.slopes) == 2),
        *("x^y", "(x - 2)^3 / -y", "2^x + x^0"),
    ],
)
def test_derivatives_are_those_of_differences(text):
    formula, h = Formula(text, "xy"), 1e-6
    for axis, (dx, dy) in zip("xy", h * np.eye(2), strict=True):
        rise = formula.value(X + dx, Y + dy) - formula.value(X - dx, Y - dy)
        assert formula.slope(axis, X, Y) == pytest.approx(rise / (2 * h), rel=1e-5, abs=1e-8)


def test_the_tip_of_a_cone_has_no_slope():
    zero = np.zeros(1)
    for text in ("sqrt(x^2 + y^2)", "hypot(x, y)", "abs(x)", "x^2", "x^0"):
        assert Formula(text, "xy").slope("x", zero, zero) == 0


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("x + sine(y)", "character 5: 'sine' is not known. Did you mean 'sin'"),
        ("x^2 + w", "character 7: 'w' is not known"),
        ("2x", "character 2: an operator is missing before 'x'"),
        ("(x + 1", "character 7: '\\)' is needed, but there is the end"),
        ("x + * y", "character 5: a number, a name"),
        ("np.exp(x)", "without 'np.'"),
        ("|x|", "abs"),
        ("0,5 * x", "decimal point"),
        ("max(x)", "',' is needed"),
        ("x < 0", "no derivative"),
        ("", "character 1"),
        ("1e999", "too large"),
        ("__import__('os').system('true')", "'__import__' is not known"),
        ("x.real", "character 2"),
        ("(" * 41 + "x" + ")" * 41, "nested more than 40"),
        ("-" * 1500 + "x", "nested more than 40"),
        ("x+" * 1000 + "x", "limit of 2,000"),
    ],
)
def test_a_mistake_is_named(text, message):
    with pytest.raises(jko.InputError, match=message):
        jko.NonconvexPotential(text)


def test_any_text_is_parsed_or_refused():
    rng, parsed = np.random.default_rng(0), 0
    pieces = [
        "x",
        "y",
        "9",
        "9^9",
        "^",
        "*",
        "-",
        "/",
        "(",
        ")",
        "log(",
        ",",
        "max(",
        " ",
        "<",
        "é",
    ]
    for _ in range(3000):
        try:
            formula = Formula("".join(rng.choice(pieces, rng.integers(1, 9))), "xy")
        except jko.InputError:
            continue
        parsed += formula.slope("x", X, Y).shape == formula.value(X, Y).shape == X.shape
    assert parsed > 100
    assert Formula("+".join(["x"] * 900), "xy").value(X, Y) == pytest.approx(900 * X)
