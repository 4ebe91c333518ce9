"""Time stepping: solve a step, move the mass, and repeat."""

from __future__ import annotations

import contextlib
from collections.abc import Iterator, Sequence
from dataclasses import replace

from tqdm.auto import tqdm

from cvxjko.errors import FlowError, InputError, SolveError
from cvxjko.flows.blow_up import require_no_blow_up
from cvxjko.flows.definition import Definition, caveat_of, measure_of, scheme_of
from cvxjko.flows.departure import State
from cvxjko.flows.notices import Watch
from cvxjko.flows.warm import carried_over
from cvxjko.model.measure import Measure
from cvxjko.model.step import Step, objective_of
from cvxjko.solvers.ledger import Settings
from cvxjko.solvers.solution import Solution
from cvxjko.solvers.solve import checked_settings, solve_step


def advance(
    problem: Definition,
    states: Sequence[State],
    past: Sequence[Solution],
    done: int,
    progress: bool,
) -> Iterator[tuple[Solution, State]]:
    """Each remaining step's solution, and the state after it, given the last two of each.

    A step depends on these arguments alone, so a resumed flow ends where an unbroken one does.
    """
    settings = checked_settings(problem.method, problem.tol, problem.max_rounds, problem.solver)
    scheme, caveat, watch = scheme_of(problem), caveat_of(problem), Watch(problem)
    with tqdm(total=problem.steps, initial=done, unit="step", disable=not progress) as bar:
        for number in range(done + 1, problem.steps + 1):
            if isinstance(states[-1], Measure) and not len(states[-1]):
                return  # everybody has left the room
            try:
                require_no_blow_up(problem, past[-1] if past else None, number - 1)
                departure = scheme.departure(states, number - 1)
                watch.before(departure)
                solution = _solved(departure.step, settings, past)
                state = departure.arrival(solution)
                if scheme.forcing:
                    energy = solution.energy + scheme.forcing.energy(measure_of(state))
                    solution = replace(solution, energy=energy, caveat=caveat)
            except (SolveError, InputError) as error:
                if number == 1 and isinstance(error, InputError):
                    raise
                message = f"step {number} of {problem.steps} failed: {error}"
                raise FlowError(message, getattr(error, "solution", None)) from error
            states, past = [states[-1], state], [*past[-1:], solution]
            yield solution, state
            watch.after(solution, state, number)
            bar.set_postfix_str(_quality(solution), refresh=False)
            bar.update()


def _quality(solution: Solution) -> str:
    return (
        f"residual {solution.residual:.1e}" if solution.gap is None else f"gap {solution.gap:.1e}"
    )


def _solved(step: Step, settings: Settings, past: Sequence[Solution]) -> Solution:
    """A guess is only there to save time: a step that fails from one is tried again without."""
    objective = objective_of(step)
    try:
        if (guess := carried_over(past, objective)) is not None:
            with contextlib.suppress(SolveError):
                return solve_step(step, settings, guess)
        return solve_step(step, settings, None)
    finally:
        objective.forget_cells()
