"""Time stepping: solve a step, move the mass, and repeat."""

from __future__ import annotations

import contextlib
from collections.abc import Iterator, Sequence

from tqdm.auto import tqdm

from cvxjko.errors import FlowError, InputError, SolveError
from cvxjko.flows.definition import Definition, State
from cvxjko.flows.warm import carried_over
from cvxjko.model.grid_density import GridDensity, on_grid
from cvxjko.model.step import Step, objective_of
from cvxjko.solvers.ledger import Settings
from cvxjko.solvers.solution import Solution
from cvxjko.solvers.solve import checked_settings, solve_step


def advance(
    problem: Definition, state: State, past: Sequence[Solution], done: int, progress: bool
) -> Iterator[tuple[Solution, State]]:
    """Each remaining step's solution, and the state after it. The last two `past` steps warm it up.

    A step depends on these arguments alone, so a resumed flow ends where an unbroken one does.
    """
    settings = checked_settings(problem.method, problem.tol, problem.max_rounds, problem.solver)
    with tqdm(total=problem.steps, initial=done, unit="step", disable=not progress) as bar:
        for number in range(done + 1, problem.steps + 1):
            try:
                solution = _solved(problem.step(state), settings, past[-2:])
                state, past = _after(solution, state), [*past[-1:], solution]
            except (SolveError, InputError) as error:
                if number == 1 and isinstance(error, InputError):
                    raise
                message = f"step {number} of {problem.steps} failed: {error}"
                raise FlowError(message, getattr(error, "solution", None)) from error
            yield solution, state
            quality = (
                f"residual {solution.residual:.1e}"
                if solution.gap is None
                else f"gap {solution.gap:.1e}"
            )
            bar.set_postfix_str(quality, refresh=False)
            bar.update()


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


def _after(solution: Solution, state: State) -> State:
    if isinstance(state, GridDensity):
        return on_grid(state.grid, solution.pixel_density(state.grid))
    return solution.pushforward()
