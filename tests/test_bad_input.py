import cvxpy as cp
import numpy as np
import pytest
import shapely

import cvxjko as jko

BOX = jko.Domain.box(0, 0, 1, 1)
POINTS = [(0.2, 0.2), (0.8, 0.3), (0.5, 0.9)]
MEASURE = jko.Measure(POINTS)
STAR = [(np.cos(4 * np.pi * k / 5), np.sin(4 * np.pi * k / 5)) for k in range(5)]


def step(energy=None, measure=MEASURE, tau=0.1, **options):
    return jko.Step(measure, jko.Entropy() if energy is None else energy, BOX, tau, **options)


def monomial(exponent, sign=1, slip=1):
    class Monomial(jko.InternalEnergy):
        def value(self, r):
            return sign * r**exponent

        def derivative(self, r):
            return sign * exponent * r ** (exponent - 1)

        def second_derivative(self, r):
            return slip * sign * exponent * (exponent - 1) * r ** (exponent - 2)

    return Monomial()


def saddle(gradient=lambda x: x[:, ::-1], semiconvexity=1):
    return jko.SmoothPotential(
        lambda x: x.prod(axis=1),
        gradient,
        lambda x: np.tile([[0.0, 1], [1, 0]], (len(x), 1, 1)),
        semiconvexity,
    )


def huge(*shape):
    """An array of any size that takes no memory."""
    return np.broadcast_to(0.5, shape)


REFUSALS = {
    "points must be finite, but row 1 is NaN": lambda: jko.Measure([(0, 0), (np.nan, 1)]),
    r"points must have shape .* or \(N, 3\), not \(2, 4\)": lambda: jko.Measure(np.eye(2, 4)),
    "points is empty": lambda: jko.Measure([]),
    "points must be an array of real numbers": lambda: jko.Measure([(0, 0), (1,)]),
    "complex": lambda: jko.Measure(np.eye(2) * 1j),
    r"masses must have shape \(3,\)": lambda: jko.Measure(POINTS, [1, 1]),
    "masses must be positive, but row 2": lambda: jko.Measure(POINTS, [1, 1, 0]),
    "rows 0 and 3 .* merge=True": lambda: jko.Measure([*POINTS, POINTS[0]]),
    "duplicates: rows 0 and 1": lambda: jko.laguerre_cells([(0, 0), (-0.0, 0)], None, BOX),
    r"phi must have shape \(3,\)": lambda: jko.certify(step(), [0, 1]),
    "gradient must be finite": lambda: jko.certify(step(), [0, 0, 0], np.full((3, 2), np.inf)),
    "not convex at vertex 2": lambda: jko.Domain([(0, 0), (2, 0), (1, 0.5), (2, 2), (0, 2)]),
    "not convex at vertex": lambda: jko.Domain([(0, 0), (1, 1), (1, 0), (0, 1)]),
    "winds around": lambda: jko.Domain(STAR),
    "has a hole": lambda: jko.Domain(shapely.box(0, 0, 3, 3) - shapely.box(1, 1, 2, 2)),
    "domain is flat": lambda: jko.Domain([(0, 0), (0.1, 0.1), (0.3, 0.3)]),
    "xmin = 1 is not below": lambda: jko.Domain.box(1, 0, 1, 1),
    "domain must be a cvxjko.Domain": lambda: jko.Step(MEASURE, jko.Entropy(), (0, 1), 1),
    "tau must be positive": lambda: step(tau=0),
    "tau must be finite": lambda: step(tau=np.nan),
    "tau must be a number": lambda: step(tau="0.1"),
    "Did you mean 'steiner'": lambda: step(gradient="stiener"),
    "method must be one of": lambda: jko.solve(step(), "sqp"),
    "solver must be one of": lambda: jko.solve(step(), solver="none"),
    "refused its options": lambda: jko.solve(step(), solver_options={"colour": 1}),
    "tol must be positive": lambda: jko.solve(step(), tol=0),
    "steps must be a whole number": lambda: jko.flow(MEASURE, jko.Entropy(), BOX, 1, 2.5),
    "m must be at least 1/2 .McCann": lambda: jko.Step(
        jko.Measure([(0, 0)]), jko.Power(0.49), jko.Domain.disk(), 1
    ),
    "alpha must be at least 1/2": lambda: jko.Congestion(0.4),
    "weight must be positive": lambda: jko.Entropy(-1),
    "factor must be positive": lambda: -1 * jko.Entropy(),
    "not convex by cvxpy": lambda: jko.Potential(lambda x: -cp.norm(x, axis=1)),
    r"must map shape \(K, 2\)": lambda: jko.Interaction(cp.sum_squares),
    "failed on a": lambda: jko.Potential(lambda x: np.linalg.norm(x, axis=1)),
    "tau = 2 is too long": lambda: step(saddle(), tau=2),
    "semiconvexity = 0.5 is too small": lambda: step(saddle(semiconvexity=0.5)),
    "gradient is not the derivative": lambda: step(saddle(gradient=lambda x: x)),
    "more than the cap allows": lambda: step(jko.MaxDensity(0.99)),
    "fills the domain to the cap": lambda: step(jko.Congestion()),
    "McCann's condition: t² U.1/t². is not convex": lambda: jko.solve(step(monomial(0.4, -1))),
    "pressure r U′ − U is negative": lambda: jko.certify(step(monomial(2, -1)), [0, 0, 0]),
    "second_derivative disagrees": lambda: jko.solve(step(monomial(2, slip=2))),
    "must define value": lambda: jko.solve(step(jko.InternalEnergy())),
    "row 0 is empty": lambda: jko.linearized_program(step(), [9, 0, 0]),
    "conic program cannot take": lambda: jko.conic_program(step(gradient="steiner")),
    "rows 0 and 1 of points are 1e-20 apart": lambda: jko.solve(
        step(measure=jko.Measure([(0, 0.5), (-1e-20, 0.5), (0.9, 0.5), (1e-20, 0.5)]))
    ),
    "density must not be negative": lambda: jko.GridDensity([[1, -1]], BOX),
    "zero everywhere": lambda: jko.GridDensity([[0, 0]], BOX),
    "needs a shape": lambda: jko.grid_flow(lambda x: x[:, 0], jko.Entropy(), BOX, 1, 1),
    "Did you mean 'radius'": lambda: jko.sample_shape("disk", 9, radios=1),
    "points is more than the limit of 1,000,000": lambda: jko.Measure(huge(10**10, 2)),
    "1,000,001 points": lambda: jko.sample_shape("disk", 10**6 + 1),
    "pixels is more than the limit": lambda: jko.GridDensity(huge(10**5, 10**5), BOX),
    "domain sides is more than": lambda: jko.Domain(huge(10**10, 2)),
    "10,001 domain sides": lambda: jko.Domain.disk(sides=10_001),
    "all-pairs Interaction": lambda: step(
        jko.DistanceInteraction(), jko.sample_shape("disk", 1001)
    ),
}


@pytest.mark.parametrize("message", REFUSALS)
def test_bad_input_is_named(message):
    with pytest.raises(jko.InputError, match=message):
        REFUSALS[message]()


def single(values):
    return np.asarray(values, dtype=np.float32).astype(float)


class SingleEnergy(jko.InternalEnergy):
    def value(self, density):
        return single(density**2)

    def derivative(self, density):
        return 2 * density

    def second_derivative(self, density):
        return 2 + 0 * density


@pytest.mark.parametrize(
    "energy",
    [
        SingleEnergy(),
        jko.NonconvexPotential(lambda x: np.sin(x[:, 0]).astype(np.float32)),
        jko.SmoothPotential(
            lambda x: single((x**2).sum(axis=1)),
            lambda x: 2 * x,
            lambda x: np.tile(2 * np.eye(2), (len(x), 1, 1)),
        ),
    ],
)
def test_single_precision_is_named(energy):
    with pytest.raises(jko.InputError, match=r"single precision.*float64"):
        jko.flow(jko.sample_shape("disk", 20), energy, jko.Domain.box(-2, -2, 2, 2), 0.1, 1)


def test_whole_slopes_are_not_taken_for_single_precision():
    slopes = np.arange(-6.0, 7)
    steps = jko.SmoothPotential(
        lambda x: (x[:, :1] * slopes - slopes**2 / 8).max(axis=1),
        lambda x: np.c_[np.clip(np.round(4 * x[:, 0]), -6, 6), 0 * x[:, 0]],
        lambda x: np.zeros((len(x), 2, 2)),
    )
    lone = jko.Measure([(0.5, 0.25)])
    step = jko.Step(lone, jko.Entropy() + steps, jko.Domain.box(-2, -2, 2, 2), 0.01)
    assert jko.solve(step, "newton", tol=1e-10).gradient[0] == pytest.approx((0.48, 0.25), abs=1e-5)


@pytest.mark.parametrize("options", [{"direct_solve_method": "mkl"}, {"max_iter": -1}, {"a": 1}])
def test_a_solvers_refusal_of_options_is_an_input_error(options):
    step = jko.read_problem("counterexample").step()
    cells, problem = jko.formulate(step)
    with pytest.raises(jko.InputError, match="options"):
        jko.solve(step, solver_options=options)
    with pytest.raises(jko.InputError, match="options"):
        cells.solve(problem, **options)


def test_what_memory_cannot_hold_is_refused_and_the_advice_works(monkeypatch, tmp_path):
    monkeypatch.setattr("cvxjko._memory.capacity", lambda: 2e6)
    start, box = jko.sample_shape("disk", 100), jko.Domain.box(-1, -1, 1, 1)
    problem = jko.Problem(start, jko.Entropy(), box, 0.1)
    cells, typed = jko.formulate(step := problem.step())
    for call in (
        lambda: jko.record(problem, tmp_path / "run"),
        lambda: jko.conic_program(step),
        lambda: jko.linearized_program(step, None),
        lambda: cells.solve(typed),
    ):
        with pytest.raises(jko.InputError, match=r'GB of memory for 100 points.*method="newton"'):
            call()
    assert not (tmp_path / "run").exists() and jko.solve(step, "newton").status == "optimal"
