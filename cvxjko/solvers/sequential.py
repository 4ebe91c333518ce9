"""`method="scp"`: linearize, solve, search along the step on exact cells, certify; and repeat.

Gaps, gains and progress are shares of the step's scale.
"""

from __future__ import annotations

from typing import cast

import cvxpy as cp
import numpy as np

from cvxjko._validate import Floats, Ints
from cvxjko.errors import SolveError
from cvxjko.geometry.diagram import Diagram
from cvxjko.model.objective import Candidate, Objective
from cvxjko.model.rules import Coupling
from cvxjko.programs.driver import Solver
from cvxjko.programs.linearized import LinearizedProgram, candidate_neighbours, default_model
from cvxjko.solvers.conic import minimize_conic
from cvxjko.solvers.interior_point import add_fallback_bound
from cvxjko.solvers.line_search import line_search
from cvxjko.solvers.state import SolverState

_TAYLOR_RANGE = 1e-2  # this near the optimum, F's Taylor model is as good as F, and a QP
_LOOSEST, _TIGHTEST = 1e-2, 1e-13  # what a solver is asked for; rounding allows no better
_SPARE_DIGITS = 1e-2  # a solver's error must be this small a part of what is left to gain
_STALLED_ERROR = 1e-4  # what a solver that does not reach its accuracy may be off by
_STALLED_GAP = 0.7  # a round has stalled if it leaves this much of the gap ...
_STALLED_GAIN = 1e-3  # ... and the value gains under this share of it
_SHORT_STEP = 0.5  # the linearization failed within this share of its step
_NEAR = 2  # spreads of its cell: after a full step, a pair that G is further from is dropped

# After so many short steps, rounds or stalls, the exact cones take over where there are any.
_MOST_SHORT_STEPS, _MOST_ROUNDS, _MOST_STALLS = 3, 25, 2
_MOST_STALLS_ALONE = 8  # elsewhere: a rule that is not convex learns a kink from each stall


def minimize_sequential(state: SolverState) -> None:
    objective, tol, count = state.objective, state.settings.tol, state.objective.sites.count
    solver, convex = (
        Solver(state.settings.solver, state.settings.solver_options),
        objective.rule.convex,
    )
    # A cell that shrinks to a point has no tangent to linearize along. Exact cones cope with that.
    # In space there are none, and a trust region keeps such cells from vanishing instead.
    has_cones = convex and objective.space.has_exact_cones
    needs_cores = not (objective.space.has_exact_cones or objective.space.is_linearized)

    base, model = state.incumbent, default_model(objective)
    pairs = candidate_neighbours(objective, base.diagram)
    cap_pressures: Floats | float = 0.0
    probes: list[Diagram] = []
    # What the last round saw left to gain. The plain model of a linearized step is the step itself.
    progress = 0.0 if model == "plain" else 1.0
    stalls = short_steps = 0
    is_going_well = True
    while not state.finished and not _gives_up(state, has_cones, stalls, short_steps):
        error, scale = state.error, state.scale

        # Linearize and solve. Far from the optimum the model is rough, and the solver stops early.
        program = LinearizedProgram(
            objective,
            base,
            pairs,
            model,
            cap_pressures=cap_pressures,
            least_volume=state.least_volume(progress),
            probes=probes,
            keeps_cores=needs_cores and short_steps > 0,
        )
        accuracy = float(np.clip(_SPARE_DIGITS * max(progress**1.5, tol), _TIGHTEST, _LOOSEST))
        try:
            outcome = solver.solve_roughly(
                program.problem, scale / count, accuracy, gap=accuracy * count, quick=is_going_well
            )
        except SolveError:
            if model != "quadratic":  # a QP is the easiest round to solve
                model = "quadratic"
                continue
            if convex:
                break
            raise
        state.solver_seconds += outcome.seconds
        decrease = float(np.clip(base.value - cast(float, outcome.value), 0, 1e300))
        cap_pressures, coupling = program.cap_pressures(), program.held.coupling

        # Search along the step. Each trial point has its cells recomputed exactly.
        positions = program.unknowns.positions.value
        search = line_search(objective, base, program.phi_change(), positions, decrease)
        state.offer(search.reached)

        # Certify. With no bound, "stationary" rests on the decrease, so the solver's error counts.
        if convex:
            state.certify(search.reached, coupling, program.held.multipliers(), 1e-3 * decrease)
            residual = decrease
        else:
            state.cap_pressures = cap_pressures
            residual = decrease + scale * (
                accuracy if outcome.status == cp.OPTIMAL else max(accuracy, _STALLED_ERROR)
            )
        state.record(residual=residual, step_length=search.length, coupling=coupling, model=model)

        # The answer may have stopped improving, while its multipliers are too rough to prove it.
        gained = (base.value - search.reached.value) / scale
        has_stalled = state.error > _STALLED_GAP * error and (
            gained < _STALLED_GAIN * min(state.error, _STALLED_GAIN)
        )
        is_spent = decrease < 0.01 * tol * scale and accuracy <= 0.1 * tol
        if (has_stalled or is_spent) and not state.converged:
            add_fallback_bound(state)

        # Prepare the next round.
        stalls = stalls + 1 if has_stalled else 0
        is_going_well &= outcome.status == cp.OPTIMAL and search.length == 1 and not has_stalled
        short_steps += search.length < _SHORT_STEP
        progress = min(decrease / scale, state.error, 1)
        is_misled = model == "barrier" and not search.length  # steep cones, solved poorly
        model = "quadratic" if progress < _TAYLOR_RANGE or is_misled else default_model(objective)
        base, probes = search.reached, search.probes(probes)
        pairs = _next_pairs(objective, base, coupling, is_full_step=search.length == 1)

    if has_cones and not state.converged:
        minimize_conic(state)


def _gives_up(state: SolverState, has_cones: bool, stalls: int, short_steps: int) -> bool:
    if not has_cones:
        return stalls >= _MOST_STALLS_ALONE
    is_long = len(state.history) >= _MOST_ROUNDS
    return is_long or stalls >= _MOST_STALLS or short_steps >= _MOST_SHORT_STEPS


def _next_pairs(
    objective: Objective, base: Candidate, coupling: Coupling, is_full_step: bool
) -> Ints:
    """The pairs so far, and the candidate neighbours at the new base."""
    candidates, held = candidate_neighbours(objective, base.diagram), coupling.half_spaces
    if not objective.rule.leaves_choice:
        return candidates
    if not is_full_step:
        return np.r_[held.keys, candidates]
    near = held.slacks(base.diagram.phi, base.positions) < _NEAR * base.diagram.spreads(held)
    return np.r_[held.keys[near], candidates]
