"""Every atom, cone and variable attribute that the installed cvxpy has, against cvxpy alone."""

import contextlib

import cvxpy as cp
import numpy as np
import pytest
from cvxpy_atoms import SIZE, calls_of, exported
from random_models import examine

import cvxjko as jko

POINTS = np.array([[-0.6], [-0.1], [0.3], [0.8]])
pytestmark = pytest.mark.filterwarnings("ignore")  # cvxpy has many, for its rarer atoms


def agrees_with_cvxpy(cells, cost, constraints):
    """Its own pairs are written out here, so that the reference owes nothing to the package."""
    p, phi, G = cells.points[:, 0], cells.phi, cells.gradient[:, 0]
    i, j = np.nonzero(~np.eye(SIZE, dtype=bool))
    pairs = phi[j] >= phi[i] + cp.multiply(p[j] - p[i], G[i])
    alone = cp.Problem(cp.Minimize(cost), [*constraints, pairs, cp.abs(G) <= 1, phi[0] == 0])
    has_integers = alone.is_mixed_integer() or any(type(c) is cp.FiniteSet for c in constraints)
    right = alone.solve(solver := cp.HIGHS if has_integers else cp.CLARABEL)
    answer = cells.solve(cp.Problem(cp.Minimize(cost), constraints), solver=solver)
    assert answer.value == pytest.approx(right, rel=2e-5, abs=2e-5)
    assert answer.bound <= right + 1e-6 * max(abs(right), 1)


@pytest.mark.parametrize("name", exported())
def test_every_atom_and_cone(name):
    calls = calls_of(name)
    assert calls is not None, "no trial could call it: add a kind of argument to cvxpy_atoms.py"
    if not calls:
        pytest.skip("cvxpy alone takes it in no convex model")
    for call in calls:
        cells, y = jko.CellVariables(POINTS, jko.Domain.interval(-1, 1)), cp.Variable(SIZE)
        x = 3 + 2 * cells.gradient[:, 0]  # not of size 1, so that it is rescaled
        cost, made = cp.norm1(x - [4, 2, 3, 5]) + cp.norm1(y - 2), call(x, y)
        if isinstance(made, cp.Constraint):
            shift = cp.Variable(SIZE)  # so that any cone can be met
            cost, limit = cost + 2 * cp.norm1(shift), call(x / 3 + shift, y / 3)
        else:
            term, level = cp.sum(made) if made.is_convex() else -cp.sum(made), cp.Variable()
            cost, limit = cost + cp.sum_squares(y - 2) + (term + level) / 20, term <= level
        agrees_with_cvxpy(cells, cost, [limit])
        with contextlib.suppress(NotImplementedError):  # cvxpy cannot measure every cone
            assert np.max(limit.violation()) < 1e-4


# An attribute that is no flag needs a value. A new one is tried as a flag.
SETTINGS = {"bounds": [0.5, 2], "sparsity": ([0, 1, 1], [0, 0, 1])}


@pytest.mark.parametrize("attribute", cp.Variable().attributes)
def test_every_attribute_of_a_variable(attribute):
    X = cp.Variable((2, 2), **{attribute: SETTINGS.get(attribute, True)})
    cells = jko.CellVariables(POINTS, jko.Domain.interval(-1, 1))
    wanted = 30 * cp.reshape(cells.gradient, (2, 2), order="F") + np.array([[1.3, -2], [4, 0.4]])
    cost = cp.sum(cp.abs(X - wanted)) + 20 * cp.norm1(cells.gradient - POINTS[::-1] ** 2)
    corner = cp.real(X[0, 0]) if X.is_complex() else X[0, 0]
    agrees_with_cvxpy(cells, cost, [corner <= 1.5])


def test_a_slice_of_the_random_models():
    for seed in range(1, 5):
        for verdict, _ in examine(seed, most=8)[0]:
            assert verdict in ("optimal", "infeasible", "unbounded"), seed
