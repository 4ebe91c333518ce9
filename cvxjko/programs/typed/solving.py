"""From a typed problem to its `Answer`, or to the reason why it has none."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any

import cvxpy as cp
import numpy as np

from cvxjko.errors import InputError, notify
from cvxjko.geometry.cells import Cells
from cvxjko.programs.pairs import first_pairs, has_few_pairs
from cvxjko.programs.publishing import publish, publish_failure
from cvxjko.programs.typed import refusals
from cvxjko.programs.typed.answer import Answer, tighten
from cvxjko.programs.typed.constraints import CellConstraints, Unknowns
from cvxjko.programs.typed.generation import Generation
from cvxjko.programs.typed.written import WrittenConstraints


def solve_typed(
    unknowns: Unknowns,
    written: WrittenConstraints,
    problem: cp.Problem,
    solver: str,
    tol: float,
    options: Mapping[str, Any],
) -> Answer:
    own = cp.Problem(problem.objective, written.others_in(problem))
    for parameter in own.parameters():
        if parameter.value is None:
            raise InputError(f"the Parameter {parameter.name()} has no value: set its .value")
    # A G in each cell keeps it from being empty. Under the stencil rule only its cone does.
    cones = refusals.uses(own, unknowns.roots) or not unknowns.rule.leaves_choice
    if cones and has_few_pairs(unknowns.cells.sites):
        first = written.whole
    else:
        first = CellConstraints(unknowns, unknowns.cells, first_pairs(unknowns.cells), cones)
    generation = Generation(first, solver, tol, options)
    status = generation.run(own)
    if status not in (cp.OPTIMAL, cp.INFEASIBLE):  # perhaps there is no point to descend from
        aimless = cp.Problem(cp.Minimize(0), own.constraints)
        search = Generation(first, solver, tol, options).run(aimless)
        status = cp.INFEASIBLE if search == cp.INFEASIBLE else status
    if status == cp.OPTIMAL:
        written.learn_from(generation.held)
        return _answer(problem, own, generation, tol)
    failure = refusals.failure(status, problem, own.constraints, generation, tol)
    publish_failure(problem, status)
    unknowns.phi.value = unknowns.gradient.value = unknowns.roots.value = None
    raise failure


def _answer(problem: cp.Problem, own: cp.Problem, generation: Generation, tol: float) -> Answer:
    held, exact = generation.held, np.sqrt(generation.found.areas)
    unknowns, pressures = held.unknowns, np.zeros(len(exact))
    if not refusals.uses(own, unknowns.roots):
        unknowns.roots.value = exact
    elif held.cones is not None and held.linked.dual_value is not None:  # integers give no duals
        pressures = held.cones.pressures()
    slack = tighten(unknowns.roots, exact, own, tol, generation.size)
    if slack.any():
        notify(
            f"t is slack in {slack.sum()} of {len(slack)} cells, first in row {slack.argmax()}: "
            "t <= sqrt(area) is tight only where the problem pushes t up, so t**2 is not their "
            "area. The true areas are answer.cells.areas"
        )
    with np.errstate(all="ignore"):
        publish(problem)
    # An atom whose argument ends a rounding error outside its domain evaluates to NaN.
    value = problem.value if math.isfinite(problem.value) else generation.history[-1].value
    cells = Cells(generation.found, phi=unknowns.phi.value)
    return Answer(float(value or 0), cells, pressures, slack, tuple(generation.history))
