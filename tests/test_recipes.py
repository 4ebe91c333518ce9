"""Each recipe for a new term in docs/architecture.md, followed as it is written there."""

import inspect
from dataclasses import replace

import cvxpy as cp
import numpy as np
import pytest

import cvxjko as jko
from cvxjko.model.energies import kinds
from cvxjko.model.energies.base import ParticleEnergy
from cvxjko.model.energies.explicit import ExplicitTerm, FieldForce
from cvxjko.model.energies.particle_cost import ParticleCost, second_moment

BOX = jko.Domain.box(1, 1, 4, 4)
CLOUD = jko.sample_shape("disk", 20, center=(2.4, 2.6))


class Virial(jko.InternalEnergy):
    """U(r) = r² + r³/2."""

    def value(self, r):
        return r**2 + r**3 / 2

    def derivative(self, r):
        return 2 * r + 1.5 * r**2

    def second_derivative(self, r):
        return 2 + 3 * r

    def conic(self, r, stretch):
        return cp.multiply(r**2, stretch**-2) + cp.multiply(r**3 / 2, stretch**-4)


class Trough(ParticleEnergy):
    """V(x, y) = (y − height)⁴."""

    _parameters = ("height", "weight")

    def __init__(self, height=0, weight=1):
        super().__init__(weight)
        self.height = float(height)

    def _cost(self, origin, spread):
        return TroughCost(self, self.height - origin[1])


class TroughDerivatives(ParticleCost):
    def __init__(self, term, height):
        super().__init__(term)
        self.height = height

    def value(self, positions, masses):
        return float(masses @ (positions[:, 1] - self.height) ** 4)

    def gradient(self, positions, masses):
        return np.outer(4 * masses * (positions[:, 1] - self.height) ** 3, (0, 1))

    def hessian(self, positions, masses):
        curvatures = 12 * masses * (positions[:, 1] - self.height) ** 2
        return curvatures[:, None, None] * np.diag([0.0, 1]), None


class TroughCost(TroughDerivatives):
    def expression(self, positions, masses):
        return masses @ cp.power(positions[:, 1] - self.height, 4)


class Cohesion(ParticleEnergy):
    """W(z) = |z|², as a cvxpy expression alone."""

    def _cost(self, origin, spread):
        return CohesionCost(self)


class CohesionCost(ParticleCost):
    smooth, pairwise = False, True

    def value(self, positions, masses):
        return float(masses @ ((positions[:, None] - positions) ** 2).sum(axis=2) @ masses)

    def gradient(self, positions, masses):
        return 4 * masses[:, None] * (masses.sum() * positions - masses @ positions)

    def expression(self, positions, masses):
        centering = np.eye(len(masses)) - masses / masses.sum()
        return 2 * masses.sum() * second_moment(centering @ positions, masses)


class Slope(ExplicitTerm):
    """V(x, y) = x."""

    def _force(self, walls):
        return FieldForce(
            self, lambda x: x[:, 0], lambda x: np.tile([1.0, 0], (len(x), 1)), walls=walls
        )


KNOWN = {
    "virial": (Virial(0.5), jko.Power(2, 0.5) + jko.Power(3, 0.5)),
    "trough": (Trough(2, weight=3), jko.Potential(lambda x: cp.power(x[:, 1] - 2, 4), weight=3)),
    "cohesion": (Cohesion(0.7), jko.QuadraticInteraction(0.7)),
}


def step_with(term):
    return jko.Step(CLOUD, jko.Entropy(0.1) + term, BOX, 0.1)


@pytest.mark.parametrize("name", KNOWN)
def test_a_new_convex_term_serves_every_method_and_formulate(name):
    term, same = KNOWN[name]
    step, known = step_with(term), jko.solve(step_with(same), tol=1e-7).value
    methods = jko.methods_for(step)
    assert methods == ("scp", "conic", "newton")[: 2 if name == "cohesion" else 3]
    values = [jko.solve(step, method).value for method in methods]
    cells, problem = jko.formulate(step)
    values += [cells.solve(problem).value, jko.conic_program(step).solve()]
    assert values == pytest.approx([known] * len(values), abs=2e-6)


def test_a_term_with_no_expression_is_refused_where_one_is_needed():
    class Bare(Trough):
        def _cost(self, origin, spread):
            return TroughDerivatives(self, self.height - origin[1])

    step, known = step_with(Bare(2, 3)), jko.solve(step_with(Trough(2, 3)), "conic").value
    assert jko.methods_for(step) == ("scp", "newton")
    assert jko.solve(step).value == pytest.approx(known, abs=2e-6)
    with pytest.raises(jko.InputError, match=r"Bare.*has no conic form"):
        jko.formulate(step)


def test_a_new_explicit_term_moves_a_flow():
    problem = jko.Problem(CLOUD, jko.Entropy(0.1) + Slope(0.5), BOX, 0.1, 2, method="newton")
    same = replace(problem, energy=jko.Entropy(0.1) + jko.NonconvexPotential("x/2"))
    assert problem.run().energies == pytest.approx(same.run().energies, abs=1e-12)


@pytest.mark.parametrize("term", [Virial(0.5), Trough(2, 3), Slope(-1)], ids=repr)
def test_a_listed_term_is_read_from_a_file_and_stored(term, monkeypatch, tmp_path):
    kind = type(term)
    monkeypatch.setattr(jko, kind.__name__, kind, raising=False)
    monkeypatch.setitem(kinds.KINDS, "novel", kind.__name__)
    arguments = [f"{name} = {getattr(term, name)}" for name in inspect.signature(kind).parameters]
    (tmp_path / "new.toml").write_text(
        "tau = 0.1\nmethod = 'newton'\n[domain]\nbox = [1, 1, 4, 4]\n"
        "[initial]\npoints = [[2, 2], [3, 2.5]]\n[energy]\nkind = 'novel'\n" + "\n".join(arguments)
    )
    jko.record(jko.read_problem(tmp_path / "new.toml"), tmp_path / "run")
    assert repr(jko.load(tmp_path / "run").problem.energy) == repr(term)
