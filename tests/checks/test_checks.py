"""The convexity checks raise no false alarm, and each can fail. Methods are compared."""

import dataclasses

import cvxpy as cp
import numpy as np
import pytest

import cvxjko as jko
from cvxjko.checks import comparison
from cvxjko.checks.convexity import segments, theorem
from cvxjko.model.objective import Objective
from cvxjko.programs.constraints import CellConstraints
from cvxjko.solvers import step_rounds

SQUARE, FAR = jko.Domain.box(-1, -1, 1, 1), 5e6
CLOUD = np.random.default_rng(0).uniform(-1, 1, (30, 2))
WELL = jko.QuadraticPotential((0.3, 0))
GRID = jko.sample_shape("box", 49).points


def step_of(energy, points=CLOUD, domain=SQUARE, gradient="free"):
    return jko.Step(jko.Measure(points), energy, domain, 0.01, gradient)


class Root(jko.InternalEnergy):
    """U = −r^m, which breaks McCann's condition for m < ½."""

    def __init__(self, m):
        self.m = m

    def value(self, density):
        return -(density**self.m)

    def derivative(self, density):
        return self.m * self.value(density) / density

    def second_derivative(self, density):
        return (self.m - 1) * self.derivative(density) / density

    def conic(self, density, stretch):
        return cp.multiply(self.value(density), stretch ** (2 - 2 * self.m))


class Saturating(jko.InternalEnergy):
    """U = r log(r/(1 + r/500)): the entropy at low density, and too soft from r = 500 on."""

    def value(self, density):
        return density * np.log(density / (1 + density / 500))

    def derivative(self, density):
        return self.value(density) / density + 1 / (1 + density / 500)

    def second_derivative(self, density):
        return 1 / (density * (1 + density / 500) ** 2)


HARD = {
    "one point": step_of(jko.Entropy() + WELL, CLOUD[:1]),
    "borderline power": step_of(jko.Power(0.5)),
    "grid": step_of(jko.Power(3) + jko.QuadraticInteraction(), GRID, gradient="stencil"),
    "line": step_of(jko.Entropy(), CLOUD * (1, 0)),
    "outside": step_of(jko.Entropy(), 5 * CLOUD + 7, jko.Domain.disk()),
    "twins": step_of(jko.Entropy(), np.r_[CLOUD, CLOUD + 1e-9]),
    "cap": step_of(jko.MaxDensity(0.26) + WELL, 0.3 * CLOUD),
    "full cap": step_of(jko.MaxDensity(0.25) + WELL),
    "congestion": step_of(jko.Congestion(2), 0.1 * CLOUD),
    "far": step_of(
        jko.Entropy() + jko.Potential(lambda x: x[:, 0] - FAR),
        CLOUD + FAR,
        jko.Domain.box(FAR - 1, FAR - 1, FAR + 1, FAR + 1),
    ),
    "many": step_of(jko.Entropy() + WELL, np.random.default_rng(1).uniform(-1, 1, (3000, 2))),
}


@pytest.mark.parametrize("name", HARD)
def test_no_false_alarm(name):
    report = jko.check_convexity(HARD[name], segments=1 if name == "many" else 3)
    assert report.passed, report
    assert all(report[claim].holds for claim in ("inclusion", "log_area", "distance", "internal"))
    assert (report["dcp"].holds is None) == (name == "congestion")


def test_segments_are_seeded_feasible_and_long():
    step = step_of(jko.Congestion(), 0.3 * CLOUD)
    found = jko.check_convexity(step, 2, seed=5)["strictness"]
    assert found.holds and found.margin > 1e6 * found.rounding
    assert found.margin == jko.check_convexity(step, 2, seed=5)["strictness"].margin
    assert found.margin != jko.check_convexity(step, 2, seed=6)["strictness"].margin
    for segment in segments.random_segments(Objective(step), 3, np.random.default_rng(0)):
        ends = [
            jko.laguerre_cells(0.3 * CLOUD, phi, SQUARE).areas for phi in segment.user_ends()[0]
        ]
        assert np.min(ends) > 1 / 30
        assert np.abs(np.log(ends[0] / ends[1])).max() > 0.5


def test_a_semiconvex_potential_is_judged_with_the_transport_cost():
    report = jko.check_convexity(step_of(jko.Entropy() + jko.GaussianPotential(width=0.2)), 2)
    assert report["potential"].holds and "transport" in report["potential"].claim
    assert report["dcp"].holds is None and "GaussianPotential" in report["dcp"].note


@pytest.mark.parametrize(
    "energy", [Root(0.25), Root(0.49), Saturating()], ids=["¼", "0.49", "high"]
)
def test_a_broken_mccann_condition_has_a_witness_that_replays(energy):
    report = jko.check_convexity(step_of(energy), 2)
    assert not report.passed and report["internal"].holds is False
    assert report["inclusion"].holds and report["log_area"].holds
    seen = report["internal"].witness

    def replayed(t):
        areas = jko.laguerre_cells(CLOUD, (1 - t) * seen.phi[0] + t * seen.phi[1], SQUARE).areas
        terms = areas * energy.value(1 / 30 / areas)
        return terms.sum() if seen.cell is None else terms[seen.cell]

    ends = seen.line[:, 0]
    chord = np.interp(seen.t, ends, [replayed(t) for t in ends])
    assert chord - replayed(seen.t) == pytest.approx(report["internal"].margin, rel=1e-5)
    assert chord < replayed(seen.t)


def test_cvxpy_refuses_a_conic_form_that_is_not_convex():
    assert jko.check_convexity(step_of(Root(0.25)), 1)["dcp"].holds is False


def test_strictness_fails_for_an_energy_that_is_constant():
    report = jko.check_convexity(step_of(Root(0)), 1)
    assert report["strictness"].holds is False


def test_a_concave_kink_that_derivatives_miss_is_found():
    ridge = jko.SmoothPotential(
        lambda x: -np.abs(x[:, 0]),
        lambda x: -np.sign(x) * (1, 0),
        lambda x: np.zeros((len(x), 2, 2)),
    )
    assert jko.check_convexity(step_of(jko.Entropy() + ridge), 2)["potential"].holds is False


def test_the_geometric_checks_catch_wrong_cells(monkeypatch):
    class Bent(segments.Segment):
        """The cells in the middle are those of a slightly wrong φ."""

        def __init__(self, start, end, rng):
            super().__init__(start, end, rng)
            middle = self.diagrams[4]
            self.diagrams[4] = middle.at(middle.phi + 1e-3 * np.cos(np.arange(30)))
            self.areas[4] = self.diagrams[4].volumes

    monkeypatch.setattr(segments, "Segment", Bent)
    monkeypatch.setattr(theorem, "Segment", Bent)
    report = jko.check_convexity(step_of(jko.Entropy()), 1)
    for name in ("inclusion", "log_area", "distance", "shift"):
        assert report[name].holds is False, name
    assert report["inclusion"].witness.t == 0.5


def test_what_the_theorem_does_not_claim_is_only_information():
    slope = jko.Potential(lambda x: x[:, 0])
    report = jko.check_convexity(step_of(jko.Entropy() + slope, gradient="steiner"), 4)
    assert report["spread_potential"].holds is False and not report["steiner"].required
    assert report.passed


def test_the_counterexamples():
    paper, mccann = jko.find_counterexamples()
    expected = [0.827381, 0.811939, 0.773611, 0.732405, 0.695]
    assert paper.witness.values[::2] == pytest.approx(expected, abs=1e-6)
    assert paper.holds is mccann.holds is False
    assert mccann.witness.cell is None and mccann.margin < -1e-3


def test_methods_agree():
    found = jko.compare_methods(step_of(jko.Power(2) + WELL), tol=1e-7)
    assert found.passed and [row["method"] for row in found.table] == ["scp", "conic", "newton"]
    assert len(found.differences) == 3
    assert all(max(row["phi"], row["gradient"], row["areas"]) < 1e-3 for row in found.differences)


def test_steiner_is_compared_without_a_bound():
    found = jko.compare_methods(step_of(jko.Entropy(), CLOUD[:8], gradient="steiner"))
    assert found.passed and "stationary" in found.notes[0]


def test_a_borrowed_bound_is_told(monkeypatch):
    step = step_of(jko.Entropy(), CLOUD[:8])
    assert not jko.compare_methods(step).notes
    # With no multipliers of its own, a method can only borrow.
    monkeypatch.setattr(CellConstraints, "multipliers", lambda held: 0 * held.row_scales)
    monkeypatch.setattr(step_rounds, "_POLISHING", 0)
    found = jko.compare_methods(step)
    assert found.passed and any("conic borrowed its bound" in note for note in found.notes)


def test_a_false_bound_and_a_failed_solve_are_reported(monkeypatch):
    step = step_of(jko.Entropy(), CLOUD[:8])
    good = jko.solve(step, "newton")

    def solve(step, method, tol):
        if method == "conic":
            raise jko.SolveError("it stalled")
        lift = 1e-5 * (method == "scp")
        return dataclasses.replace(
            good, method=method, value=good.value + lift, lower_bound=good.lower_bound + lift
        )

    monkeypatch.setattr(comparison, "solve", solve)
    found = jko.compare_methods(step)
    assert not found.passed
    assert "conic failed" in found.faults[0] and "bound of scp" in found.faults[1]
