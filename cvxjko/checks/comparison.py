"""One step by every method that can take it."""

from __future__ import annotations

import itertools
from dataclasses import dataclass
from typing import Any

import numpy as np

from cvxjko import _validate as check
from cvxjko.errors import SolveError, prefixed
from cvxjko.geometry.numerics.arrays import norm
from cvxjko.model.step import Step
from cvxjko.solvers.solution import BORROWED, Solution, answer_of
from cvxjko.solvers.solve import methods_for, solve

_FAR_APART = 1e-2  # of the scale: neighbouring stationary points differ by far less


@dataclass(frozen=True, eq=False, repr=False)
class Comparison:
    """The `solutions` by method, those that fell short included. `faults` say why it failed."""

    solutions: dict[str, Solution]
    faults: tuple[str, ...]
    notes: tuple[str, ...]

    @property
    def passed(self) -> bool:
        """Whether every method converged, and no method's bound is above another's value."""
        return not self.faults

    @property
    def table(self) -> list[dict[str, Any]]:
        """One row for each method, in a form that `pandas.DataFrame` takes."""
        names = ("method", "status", "value", "lower_bound", "gap", "residual", "seconds")
        return [
            {name: getattr(solution, name) for name in names}
            | {"iterations": len(solution.history)}
            for solution in self.solutions.values()
        ]

    @property
    def differences(self) -> list[dict[str, Any]]:
        """For each two methods, the largest differences. That of φ is up to a constant."""
        return [
            {
                "first": one.method,
                "second": other.method,
                "value": abs(one.value - other.value),
                "phi": float(np.ptp((answer_of(one).phi - answer_of(other).phi)[: len(one.cells)]))
                / 2,
                "gradient": float(norm(one.gradient - other.gradient).max()),
                "areas": float(np.abs(one.cells.areas - other.cells.areas).max()),
            }
            for one, other in itertools.combinations(self.solutions.values(), 2)
        ]

    def __repr__(self) -> str:
        lines = [f"Comparison({'passed' if self.passed else 'failed'})"]
        for method, found in self.solutions.items():
            quality = "no bound" if found.gap is None else f"gap {found.gap:.1e}"
            lines.append(
                f"{method:7}{found.status}, value {found.value:.12g}, {quality}, "
                f"{len(found.history)} rounds, {found.seconds:.2f} s"
            )
        return "\n  ".join([*lines, *self.faults, *self.notes])


def compare_methods(step: Step, tol: float = 1e-6) -> Comparison:
    """Solve a step by every method that takes it, and test the answers against each other.

    Parameters
    ----------
    step : Step
        The JKO step.
    tol : float, default 1e-6
        The tolerance of each solve.

    Returns
    -------
    Comparison
        `passed` is the verdict, and `faults` and `notes` are sentences about it. A note says so
        if one method has borrowed another's bound. `solutions` is a
        dict by method. `table` has a row for each method, and `differences` has the largest
        differences in φ, G and areas for each pair.

    Examples
    --------
    >>> import cvxjko as jko
    >>> square, pair = jko.Domain.box(0, 0, 1, 1), jko.Measure([(0.25, 0.5), (0.75, 0.5)])
    >>> step = jko.Step(pair, jko.Power(2), square, tau=0.1)
    >>> comparison = jko.compare_methods(step)
    >>> comparison.passed, sorted(comparison.solutions)
    (True, ['conic', 'newton', 'scp'])
    """
    tol = check.positive(tol, "tol")
    solutions: dict[str, Solution] = {}
    faults, notes = [], []
    for method in methods_for(step):
        try:
            solutions[method] = solve(step, method, tol)
        except SolveError as error:
            faults.append(prefixed(f"{method} failed", error.args[0]))
            if error.solution is not None:
                solutions[method] = error.solution
    for one, other in itertools.permutations(solutions.values(), 2):
        if one.lower_bound is None:
            continue
        slack = 1e-12 * (abs(one.value) + one.scale) + (0 if one.rigorous else tol * one.scale)
        if (excess := one.lower_bound - other.value) > slack:
            faults.append(
                f"the bound of {one.method} is {excess:.2g} above the value of {other.method}"
            )
    for method, found in solutions.items():
        models = {past.model.partition(",")[0] for past in found.history}
        if BORROWED in models:
            notes.append(f"{method} borrowed its bound from newton, so only its answer is its own")
        if method == "scp" and "conic" in models:
            notes.append(
                "scp went on with the exact cones of conic, so the two are not independent"
            )
    if stationary := [found for found in solutions.values() if found.status == "stationary"]:
        spread = np.ptp([found.value for found in stationary]) / stationary[0].scale
        notes.append(
            "the step is not convex: it has no bound, and may have several stationary points"
        )
        if spread > tol:
            apart = f"the values are {spread:.1e} of the scale apart"
            (faults if spread > max(_FAR_APART, 10 * tol) else notes).append(apart)
    return Comparison(solutions, tuple(faults), tuple(notes))
