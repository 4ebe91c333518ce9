import subprocess
import sys

import cvxpy as cp
import numpy as np
import pytest
from reference import CASES, reference_step
from scipy.optimize import minimize

import cvxjko as jko
from cvxjko.model.energies.base import cost_of

BOX = jko.Domain.box(-1, -1, 1, 1)
MEASURE = jko.Measure(
    np.random.default_rng(0).uniform(-0.6, 0.6, (12, 2)), np.linspace(0.05, 0.2, 12)
)
CENTER = np.array([0.5, 0.2])


class Square(jko.InternalEnergy):
    """Power(2), as a user would write it."""

    def value(self, density):
        return density**2

    def derivative(self, density):
        return 2 * density

    def second_derivative(self, density):
        return 2 + 0 * density


class ConicSquare(Square):
    def conic(self, density, stretch):
        return cp.multiply(density**2, cp.power(stretch, -2))


def smooth_bowl(semiconvexity=0):
    return jko.SmoothPotential(
        lambda x: ((x - CENTER) ** 2).sum(axis=1),
        lambda x: 2 * (x - CENTER),
        lambda x: np.tile(2 * np.eye(2), (len(x), 1, 1)),
        semiconvexity,
    )


def step_of(energy, gradient="free", tau=0.1):
    return jko.Step(MEASURE, energy, BOX, tau, gradient)


# A term, and the methods that take it.
ALL, NO_CONIC, NO_NEWTON = ("scp", "conic", "newton"), ("scp", "newton"), ("scp", "conic")
TERMS = {
    "Entropy": (jko.Entropy(), ALL),
    "Power": (jko.Power(1.37), ALL),
    "Congestion, α = 1": (jko.Congestion(), ALL),
    "Congestion, α ≠ 1": (jko.Congestion(2.5), NO_CONIC),
    "MaxDensity": (jko.MaxDensity(0.5), ALL),
    "InternalEnergy with conic": (ConicSquare(), ALL),
    "InternalEnergy without conic": (Square(), NO_CONIC),
    "QuadraticPotential": (jko.QuadraticPotential(CENTER), ALL),
    "QuadraticInteraction": (jko.QuadraticInteraction(), ALL),
    "GaussianPotential": (jko.GaussianPotential(CENTER, 0.5), NO_CONIC),
    "SmoothPotential": (smooth_bowl(), NO_CONIC),
    "Potential": (jko.Potential(lambda x: cp.norm1(x, axis=1)), NO_NEWTON),
    "DistancePotential": (jko.DistancePotential(CENTER), ALL),
    "Interaction": (jko.Interaction(lambda z: cp.sum(cp.huber(z, 0.3), axis=1)), NO_NEWTON),
    "DistanceInteraction": (jko.DistanceInteraction(), NO_NEWTON),
}


@pytest.mark.parametrize("gradient", ["free", "stencil", "steiner"])
@pytest.mark.parametrize("name", TERMS)
def test_each_method_takes_a_term_or_names_one_that_does(name, gradient):
    term, able = TERMS[name]
    if gradient == "steiner":  # it has no cones, and its Newton method needs derivatives
        able = ("scp",) if name == "DistancePotential" else tuple(m for m in able if m != "conic")
    step, solutions = step_of(term + jko.Entropy(0.1), gradient), []
    assert jko.methods_for(step) == able
    for method in ALL:
        if method in able:
            solutions.append(jko.solve(step, method))
        else:
            with pytest.raises(jko.InputError, match='Use method="scp"'):
                jko.solve(step, method)
    if gradient == "steiner":
        assert {(s.status, s.lower_bound, s.gap) for s in solutions} == {("stationary", None, None)}
        for solution in solutions:
            assert solution.gradient == pytest.approx(solution.cells.steiner_points, abs=1e-10)
    else:
        assert max(s.lower_bound for s in solutions) <= min(s.value for s in solutions)
        assert {(s.status, s.rigorous) for s in solutions} == {("optimal", "newton" in able)}
        assert ("tolerance" in repr(solutions[0])) == ("newton" not in able)


SAME = [
    (Square(), jko.Power(2)),
    (jko.Entropy() + 3 * smooth_bowl(), jko.Power(1) + jko.QuadraticPotential(CENTER, 3)),
    (
        jko.Entropy() + jko.DistancePotential(CENTER, 2),
        jko.Entropy() + jko.QuadraticPotential(CENTER),
    ),
    (
        jko.Entropy() + jko.Interaction(lambda z: cp.sum(cp.square(z), axis=1)) * 2,
        sum([jko.Entropy(2), jko.QuadraticInteraction(4)]) / 2,
    ),
]


@pytest.mark.parametrize(("written", "built_in"), SAME)
def test_a_users_term_gives_what_the_built_in_one_does(written, built_in):
    ours = jko.solve(step_of(built_in), "newton", 1e-9)
    theirs = jko.solve(step_of(written), tol=1e-7)
    assert theirs.value == pytest.approx(ours.value, abs=1e-6)
    assert theirs.lower_bound <= ours.value


def test_value_is_the_formula():
    energy = (
        jko.Congestion(1.5, 0.3)
        + jko.Entropy()
        + jko.GaussianPotential(CENTER, 0.5, 2)
        + jko.QuadraticInteraction(0.7)
    )
    solution = jko.solve(step_of(energy), "newton")
    mu, a, g = MEASURE.masses, solution.cells.areas, solution.gradient
    r = mu / a
    transport = mu @ ((g - MEASURE.points) ** 2).sum(axis=1) / 0.2
    internal = a @ (-0.3 * r**1.5 * np.log(1 - np.sqrt(r)) + r * np.log(r))
    potential = 2 * mu @ np.exp(-2 * ((g - CENTER) ** 2).sum(axis=1))
    interaction = 0.7 * mu @ ((g[:, None] - g) ** 2).sum(axis=2) @ mu
    assert solution.transport_cost == pytest.approx(transport, rel=1e-12)
    assert solution.energy == pytest.approx(internal + potential + interaction, rel=1e-12)


@pytest.mark.parametrize("method", ALL)
def test_a_cap_between_two_points(method):
    # Both want the right wall. The right cell needs a width of ¾, so the left one stops at ¼.
    measure = jko.Measure([(-0.5, 0), (0.5, 0)], [1, 1.5])
    step = jko.Step(measure, jko.MaxDensity(1) + jko.QuadraticPotential((9, 0)), BOX, 1)
    solution = jko.solve(step, method, 1e-9)
    assert solution.gradient == pytest.approx(np.array([(0.25, 0), (1, 0)]), abs=1e-6)
    assert solution.densities.max() <= 1


@pytest.mark.parametrize("method", ALL)
def test_a_cap_that_is_exactly_full(method):
    solution = jko.solve(step_of(jko.MaxDensity(MEASURE.total_mass / 4)), method)
    assert solution.cells.areas == pytest.approx(4 * MEASURE.masses / MEASURE.total_mass, rel=1e-7)


@pytest.mark.parametrize("method", ALL)
def test_without_an_internal_energy_the_step_is_a_proximal_map(method):
    solution = jko.solve(step_of(jko.QuadraticPotential((2, 0), 5)), method, 1e-8)
    assert solution.gradient == pytest.approx(
        np.clip((MEASURE.points + np.array([2, 0])) / 2, -1, 1), abs=1e-3
    )


@pytest.mark.parametrize("method", NO_CONIC)
def test_a_semiconvex_step_at_the_longest_tau(method):
    energy = (
        jko.Entropy(0.1)
        + jko.QuadraticPotential((2, 0))
        + jko.GaussianPotential((0, 0), 5**-0.5, 5)
    )
    assert jko.solve(step_of(energy, tau=1 / 23), method).status == "optimal"
    with pytest.raises(jko.InputError, match=r"tau .* 0\.0434783"):
        step_of(energy, tau=1 / 22)


@pytest.mark.parametrize("method", NO_CONIC)
@pytest.mark.parametrize("name", ["three-points", "cocircular", "fokker-planck"])
def test_no_search_without_derivatives_improves_a_steiner_answer(name, method):
    step = reference_step(name, "steiner")
    solution, case = jko.solve(step, method, 1e-9), CASES[name]
    (internal, *_), points, masses = step.energy.terms, step.measure.points, step.measure.masses
    pull = case.get("potential", {"center": 0, "weight": 0})

    def objective(phi):
        cells = jko.laguerre_cells(points, phi, step.domain)
        g = cells.steiner_points
        costs = (
            (g - points) ** 2 / (2 * step.tau) + pull["weight"] * (g - pull["center"]) ** 2
        ).sum(axis=1)
        return masses @ costs + internal.weight * cells.areas @ internal.value(masses / cells.areas)

    assert objective(solution.phi) == pytest.approx(solution.value, abs=1e-11)
    simplex = solution.phi + 1e-5 * np.eye(len(points) + 1, len(points))
    found = minimize(
        objective,
        solution.phi,
        method="Nelder-Mead",
        options={"initial_simplex": simplex, "maxfev": 150, "xatol": 0, "fatol": 0},
    )
    assert found.fun > solution.value - 1e-8


def in_units(length, term):
    measure, domain = jko.Measure(length * MEASURE.points), jko.Domain(length * BOX.vertices)
    return jko.Step(measure, jko.Entropy(length**2) + term, domain, 0.1)


@pytest.mark.parametrize("power", [1, 2.5, 3])
def test_distance_terms_do_not_mind_units(power):
    def answer(length):
        weight = length ** (2 - power)
        terms = jko.DistancePotential(length * CENTER, power, weight) + jko.DistanceInteraction(
            power, weight
        )
        return jko.solve(in_units(length, terms)).gradient / length

    assert np.ptp([answer(length) for length in (1, 1e-4, 1e4)], axis=0).max() < 1e-4


def test_a_badly_scaled_cvxpy_term_gives_a_true_bound_and_advice_that_works():
    def typed(unit):
        return jko.Potential(
            lambda x: cp.power(cp.norm(x / unit, axis=1), 2.5, approx=False), weight * unit**2.5
        )

    weight = 1000**-0.5
    optimum = jko.solve(in_units(1000, jko.DistancePotential((0, 0), 2.5, weight)))
    with pytest.raises(jko.SolveError, match="terms are of size 1") as failure:
        jko.solve(in_units(1000, typed(1)), max_rounds=3)
    assert failure.value.solution.lower_bound <= optimum.value < failure.value.solution.value
    solved = jko.solve(in_units(1000, typed(1000)), max_rounds=8)
    assert solved.value == pytest.approx(optimum.value, abs=1e-6 * optimum.scale)


def test_a_constant_in_a_potential_changes_nothing():
    plain, raised = (
        jko.solve(step_of(jko.Entropy() + jko.Potential(lambda x, c=c: cp.abs(x[:, 0]) + c)))
        for c in (0, 1e6)
    )
    assert raised.gradient == pytest.approx(plain.gradient, abs=1e-4)
    assert raised.scale == pytest.approx(plain.scale, rel=1e-4)


def test_another_cvxpy_solver():
    solution = jko.solve(reference_step("porous"), tol=1e-5, solver="scs")
    assert solution.value == pytest.approx(CASES["porous"]["optimum"]["upper"], abs=1e-5)


def test_newton_never_imports_cvxpy():
    script = (
        "import sys, cvxjko as jko\n"
        "energy = jko.Entropy() + jko.MaxDensity() + jko.QuadraticInteraction()\n"
        "for rule in ('free', 'stencil', 'steiner'):\n"
        "    start = jko.sample_shape('disk', 9)\n"
        "    jko.flow(start, energy, jko.Domain.disk(), 0.1, 2, rule, 'newton')\n"
        "print('cvxpy' in sys.modules)"
    )
    assert subprocess.check_output([sys.executable, "-c", script], text=True).strip() == "False"


def test_a_term_that_is_changed_after_its_step_was_made_counts():
    bowl = jko.QuadraticPotential((1, 0))
    step = jko.Step(jko.Measure([(0, 0)]), bowl, jko.Domain.box(-2, -2, 2, 2), tau=0.5)
    for weight in (1, 3):
        bowl.weight = weight
        expected = np.array([[weight / (1 + weight), 0]])
        assert jko.solve(step, "newton", 1e-10).gradient == pytest.approx(expected, abs=1e-5)


@pytest.mark.parametrize(
    ("atom", "same"),
    [
        (lambda x: cp.norm(x, "inf", axis=1), lambda x: cp.max(cp.abs(x), axis=1)),
        (lambda x: cp.cummax(x, axis=1)[:, 1], lambda x: cp.maximum(x[:, 0], x[:, 1])),
    ],
)
@pytest.mark.parametrize("gradient", ["free", "steiner"])
def test_an_atom_needs_no_derivative(atom, same, gradient):
    measure, box = jko.sample_shape("disk", 12), jko.Domain.box(-2, -2, 2, 2)
    one, other = (
        jko.solve(jko.Step(measure, jko.Entropy() + jko.Potential(f), box, 0.05, gradient)).value
        for f in (atom, same)
    )
    assert one == pytest.approx(other, abs=1e-6)


def test_an_interaction_sums_over_all_ordered_pairs():
    rng = np.random.default_rng(0)
    x, masses = rng.normal(size=(7, 2)), rng.random(7)
    z = x[:, None] - x
    lopsided = cost_of(jko.Interaction(lambda z: cp.exp(z[:, 0] + 2 * z[:, 1])), np.zeros(2))
    pairs = np.outer(masses, masses) * np.exp(z @ (1, 2))
    assert lopsided.value(x, masses) == pytest.approx(pairs.sum(), rel=1e-13)
    slopes = np.outer(pairs.sum(axis=1) - pairs.sum(axis=0), (1, 2))
    assert lopsided.gradient(x, masses) == pytest.approx(slopes, rel=1e-6)
    even = cost_of(jko.DistanceInteraction(1.5), np.zeros(2)).value(x, masses)
    assert even == pytest.approx(masses @ np.linalg.norm(z, axis=2) ** 1.5 @ masses, rel=1e-13)


@pytest.mark.parametrize(
    ("term", "at_zero"),
    [(jko.DistanceInteraction(1.5, 6), 0), (jko.Interaction(lambda z: cp.exp(z[:, 0]), 6), 6)],
)
def test_one_point_only_interacts_with_itself(term, at_zero):
    step = jko.Step(jko.Measure([(0.05, 0.03)], [0.2]), term, BOX, 0.125)
    solution = jko.solve(step)
    assert solution.value == pytest.approx(0.2**2 * at_zero, abs=1e-10)
    assert np.allclose(solution.gradient, [(0.05, 0.03)], atol=1e-5)
    cells, problem = jko.formulate(step)
    assert cells.solve(problem).value == pytest.approx(0.2**2 * at_zero, abs=1e-7)


def test_a_short_step_of_a_weak_interaction_is_certified():
    start = jko.GridDensity("0.7 * (x^2 + y^2 < 0.3)", jko.Domain.box(-1.2, -1.2, 1.2, 1.2), 3)
    step = jko.Problem(start, jko.DistanceInteraction(1.5, 0.5), start.grid.domain, 0.1).step()
    assert jko.solve(step, tol=1e-7).status == "optimal"


def test_an_interaction_of_pairs_is_the_sum_that_it_says():
    """Far from the origin, and with no symmetry: against the step typed in cvxpy, pair by pair."""
    p, mu = np.array([[5.1], [5.4], [5.5], [6.2]]), np.array([0.1, 0.4, 0.3, 0.2])
    term = jko.Interaction(lambda x, y: cp.square(cp.pos(2 * x - y - 5))[:, 0], 0.7, of="pairs")
    G = cp.Variable(4)
    pairs = sum(
        mu[i] * mu[j] * cp.square(cp.pos(2 * G[i] - G[j] - 5)) for i in range(4) for j in range(4)
    )
    cost = mu @ cp.square(G - p[:, 0]) / 0.6 + 0.7 * pairs
    optimum = cp.Problem(cp.Minimize(cost), [cp.diff(G) >= 0]).solve(cp.CLARABEL)
    step = jko.Step(jko.Measure(p, mu), term, jko.Domain.interval(3, 8), 0.3)
    for method in ("scp", "conic"):
        solution = jko.solve(step, method)
        assert solution.lower_bound - 1e-8 <= optimum == pytest.approx(solution.value, abs=1e-6)
        assert solution.gradient[:, 0] == pytest.approx(G.value, abs=1e-3)
    cells, problem = jko.formulate(step)
    assert cells.solve(problem).value == pytest.approx(optimum, abs=1e-6)
    assert "W(G_p, G_q)" in step._repr_latex_() and "of='pairs'" in repr(step)


def test_an_interaction_of_pairs_may_hold_a_potential_and_a_difference():
    both = jko.Interaction(
        lambda x, y: cp.sum(cp.square(x - y) + cp.square(x - CENTER[None]), axis=1), of="pairs"
    )
    apart = jko.QuadraticInteraction() + jko.QuadraticPotential(CENTER, MEASURE.total_mass)
    found, known = (
        jko.flow(MEASURE, jko.Entropy() + each, BOX, 0.1, 2, "stencil") for each in (both, apart)
    )
    assert found.measures[-1].points == pytest.approx(known.measures[-1].points, abs=1e-3)


@pytest.mark.parametrize(
    ("f", "of", "message"),
    [
        (lambda x, y: x[:, 0], "differences", 'with of="pairs", x and y'),
        (lambda z: z[:, 0], "pairs", "failed on two"),
        (lambda x, y: cp.multiply(x[:, 0], y[:, 0]), "pairs", "not convex"),
        (lambda x, y: x[:, 0], "pair", "of must be"),
    ],
)
def test_a_wrong_interaction_of_pairs_is_refused(f, of, message):
    with pytest.raises(jko.InputError, match=message):
        jko.Interaction(f, of=of)


@pytest.mark.parametrize(
    ("make", "name", "old", "new"),
    [
        (jko.MaxDensity, "bound", 50, 0.4),
        (lambda m: jko.Power(m), "m", 2, 3),
        (lambda power: jko.DistancePotential(CENTER, power), "power", 1, 2),
        (jko.DistanceInteraction, "power", 1, 2),
        (lambda width: jko.GaussianPotential(width=width), "width", 1, 2),
    ],
)
def test_a_changed_term_is_solved_as_it_then_reads(make, name, old, new):
    step = step_of(term := make(old))
    before = jko.solve(step).value
    setattr(term, name, new)
    after = jko.solve(step).value
    assert after == jko.solve(step_of(make(new))).value != pytest.approx(before, rel=1e-3)


def test_changed_targets_are_walked_to():
    walk = jko.WalkingDistance(jko.Domain.box(0, 0, 4, 4), [(0, 0)])
    assert walk.value([(3, 4)]) == pytest.approx(5)
    walk.targets = [(3, 1)]
    assert walk.value([(3, 4)]) == pytest.approx(3)
