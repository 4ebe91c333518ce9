from dataclasses import replace

import numpy as np
import pytest

import cvxjko as jko

STRIP = jko.Domain.box(0, -0.5, 4, 0.5)
COUNT = 20
X = (np.arange(COUNT) + 0.5) / COUNT
PULL = jko.QuadraticPotential((-1, 0), 1.5)


def jammed(gradient):
    """A crowd at its cap, at rest against the left wall, and one light point for the vacuum."""
    light = jko.Measure([(1 + 0.5 / COUNT, 0)], [1e-9])
    return jko.Step(
        jko.Measure(np.c_[X, 0 * X]), jko.MaxDensity() + PULL, STRIP, 0.1, gradient, light
    )


@pytest.mark.parametrize(
    ("method", "gradient"),
    [
        *((m, "stencil") for m in ("scp", "conic", "newton")),
        ("newton", "steiner"),
        ("scp", "steiner"),
    ],
)
def test_a_caps_pressure_is_hydrostatic(method, gradient):
    pressures = jko.solve(jammed(gradient), method).pressures
    assert pressures == pytest.approx(1.5 * (4 - (X + 1) ** 2), abs=0.01)


@pytest.mark.parametrize(
    ("energy", "law"),
    [
        (jko.Power(3, 2), lambda r: 2 * r**3),
        (jko.Entropy() + jko.MaxDensity(50), lambda r: r),
        (jko.Congestion(), lambda r: r**1.5 / (2 - 2 * r**0.5)),
    ],
)
def test_away_from_a_cap_the_pressure_is_the_energys_own(energy, law):
    step = jko.Step(jko.sample_shape("disk", 30), energy, jko.Domain.box(-2, -2, 2, 2), 0.05)
    solution = jko.solve(step, "newton", tol=1e-10)
    assert solution.pressures == pytest.approx(law(solution.densities), rel=1e-3)


def test_a_stored_step_has_its_pressures(tmp_path):
    crowd = jko.sample_shape("box", 36, bounds=(0, -0.5, 1.1, 0.5))
    capped = jko.Problem(crowd, jko.MaxDensity() + PULL, STRIP, 0.1, 2, "stencil", "newton", 1e-9)
    for name, problem in {"cap": capped, "power": replace(capped, energy=jko.Power(2))}.items():
        known = problem.run().solutions[1].pressures
        assert known.max() > 0.5
        stored = jko.record(problem, tmp_path / name).solutions[1]
        assert stored.pressures == pytest.approx(known, abs=2e-3)
