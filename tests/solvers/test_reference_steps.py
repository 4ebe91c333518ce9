import numpy as np
import pytest
from reference import CASES, reference_step

import cvxjko as jko

METHODS = ("scp", "conic", "newton")


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("name", CASES)
def test_reference_optimum(name, method):
    step, optimum = reference_step(name), CASES[name]["optimum"]
    solution = jko.solve(step, method, tol=1e-7)
    assert solution.status == "optimal"
    assert solution.rigorous
    assert optimum["lower"] - 1e-9 <= solution.value <= optimum["upper"] + 1e-6
    assert solution.lower_bound <= optimum["upper"] + 1e-9
    assert 0 <= solution.gap <= 1e-7 * solution.scale
    assert solution.cells.areas == pytest.approx(optimum["areas"], rel=0.02)
    # Each method gets there alone, with no other's model or bound.
    own = {"scp": {"barrier", "quadratic"}, "conic": {"conic"}, "newton": {"interior point"}}
    assert {past.model for past in solution.history} <= own[method]
    # All N² pairs hold, though few were ever written down.
    points, phi = step.measure.points, solution.phi
    rises = np.einsum("pqi,pi->pq", points[None] - points[:, None], solution.gradient)
    assert (phi[None] - phi[:, None] - rises).min() > -1e-12
    assert step.domain.contains(solution.gradient * (1 - 1e-13)).all()


def rescaled(name, length=1.0, mass=1.0, shift=0.0, angle=0.0, order=slice(None), gradient="free"):
    """The same step in other units and axes, and the map that brings its G back."""
    case, m = CASES[name], CASES[name]["internal"].get("m", 1)
    turn = np.array([[np.cos(angle), np.sin(angle)], [-np.sin(angle), np.cos(angle)]])

    def moved(points):
        return length * np.array(points) @ turn + shift

    # Every term must scale as the transport cost does: by mass × length².
    weight = case["internal"].get("weight", 1) * length**2 * (length**2 / mass) ** (m - 1)
    energy = jko.Power(m, weight)
    if "potential" in case:
        energy += jko.QuadraticPotential(
            moved(case["potential"]["center"]), case["potential"]["weight"]
        )
    if "interaction" in case:
        energy += jko.QuadraticInteraction(case["interaction"]["weight"] / mass)
    measure = jko.Measure(moved(case["points"])[order], mass * np.array(case["masses"])[order])
    step = jko.Step(measure, energy, jko.Domain(moved(case["domain"])), case["tau"], gradient)
    return step, lambda found: ((found - shift) @ turn.T / length)[order]


CHANGES = [
    {"length": 1e4},
    {"length": 1e-4},
    {"mass": 1e4},
    {"mass": 1e-4},
    {"shift": 5e6},
    {"angle": 0.7},
    {"order": slice(None, None, -1)},
]


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("name", ["porous", "fokker-planck", "aggregation"])
def test_units_shift_rotation_and_order_do_not_matter(name, method):
    plain = jko.solve(reference_step(name), method, tol=1e-8)
    for change in CHANGES:
        step, back = rescaled(name, **change)
        solution = jko.solve(step, method, tol=1e-8)
        assert back(solution.gradient) == pytest.approx(plain.gradient, abs=1e-5), change
        cells = jko.laguerre_cells(step.measure.points, solution.phi, step.domain)
        assert cells.areas == pytest.approx(solution.cells.areas, rel=1e-6)


@pytest.mark.parametrize("gradient", ["stencil", "steiner"])
@pytest.mark.parametrize("name", ["grid", "heat"])
def test_the_other_rules_are_invariant_too(name, gradient):
    plain = jko.solve(reference_step(name, gradient), "newton", tol=1e-9)
    for change in CHANGES:
        step, back = rescaled(name, gradient=gradient, **change)
        assert back(jko.solve(step, "newton", tol=1e-9).gradient) == pytest.approx(
            plain.gradient, abs=1e-4
        ), change


@pytest.mark.parametrize("name", ["heat", "fast-diffusion", "congestion", "grid", "collinear"])
def test_the_methods_agree_on_the_stencil_rule(name):
    solutions = [jko.solve(reference_step(name, "stencil"), method, 1e-8) for method in METHODS]
    assert max(s.lower_bound for s in solutions) <= min(s.value for s in solutions)
    assert np.ptp([s.gradient for s in solutions], axis=0).max() < 1e-4


@pytest.mark.parametrize("name", ["porous", "cocircular", "fokker-planck", "congestion"])
def test_newton_ends_superlinearly(name):
    history = jko.solve(reference_step(name), "newton", tol=1e-11, trace=True).history
    gaps = np.array([past.gap for past in history])
    ratios = gaps[1:] / gaps[:-1]
    if ratios[-1] > ratios[-2]:  # a last step that needs little stops at the tolerance on purpose
        ratios = ratios[:-1]
    assert ratios[-3] > ratios[-2] > ratios[-1]
    assert ratios[-1] < 1e-3
