"""`estimate_error`: how far a flow whose points and steps the user chose is from its equation."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from cvxjko import _validate as check
from cvxjko.errors import FlowError, InputError, notify
from cvxjko.flows.distances import Course
from cvxjko.flows.problem import Problem, Run, run_in_memory, snapshot_of
from cvxjko.flows.simulation import BUDGET, Simulation, refinement_in_memory
from cvxjko.model.grid_density import GridDensity

_SHARPNESS = 0.4  # the reference's own error, as a share of its distance from the run
_NEGLIGIBLE = 1e-5  # an error of the reference that is not worth another level


@dataclass(frozen=True)
class ErrorEstimate:
    """The estimated error at the end of a run, as a share of the mass, from `estimate_error`.

    Attributes
    ----------
    total : float
        The distance from the true solution of the equation.
    space : float
        The part of it that more points would remove.
    time : float
        The part of it that shorter steps would remove.
    distance : str
        The name of that distance.
    advice : str
        Which of the two to refine.

    Examples
    --------
    >>> import cvxjko as jko
    >>> heat = jko.exact.HeatMode(mode=1)
    >>> run = jko.flow(heat.measure(50), heat.energy, heat.domain, 0.2, 1, "stencil", "newton")
    >>> estimate = jko.estimate_error(run)
    >>> estimate.time > estimate.space  # one long step
    True
    """

    total: float
    space: float
    time: float
    distance: str
    advice: str

    def __repr__(self) -> str:
        return (
            f"ErrorEstimate({self.total:.2g}: {self.space:.2g} from the points and "
            f"{self.time:.2g} from tau; {self.distance})\n  {self.advice}"
        )


def estimate_error(run: Run, *, budget: int = BUDGET, progress: bool = False) -> ErrorEstimate:
    """Estimate how far the end of a run is from the true solution of its equation.

    The run is compared with a `simulate` from the same start that is several times more accurate,
    and with itself at half of `tau`. The start is the sloped density of the run's first particles
    or pixels, so whatever they miss of the density that they were drawn from is not counted.

    Parameters
    ----------
    run : Run
        From `flow`, `grid_flow`, `record` or `load`.
    budget : int, default 2,000,000
        As in `simulate`. If it ends early, a notice says that `total` may be too high.
    progress : bool, default False
        Whether to draw a bar for each further run on standard error.

    Returns
    -------
    ErrorEstimate

    Examples
    --------
    >>> import cvxjko as jko
    >>> heat = jko.exact.HeatMode()
    >>> run = jko.flow(heat.measure(100), heat.energy, heat.domain, 0.3, 1, "stencil", "newton")
    >>> estimate = jko.estimate_error(run)
    >>> estimate.time > estimate.space
    True
    """
    if not check.instance(run, "run", Run).solutions:
        raise InputError("this run has no steps, so it has no error to estimate")
    problem, end = run.problem, run.times[-1:]
    simulation = Simulation(
        snapshot_of(run, 0).density,
        problem.energy,
        problem.domain,
        time=float(end[0]),
        mass=problem.initial.total_mass,
        drift=problem.drift,
        budget=budget,
    )
    reference, distance = _reference(run, simulation, progress)
    assert reference.error is not None and reference.distance is not None
    total = distance + reference.error

    halved = Course(run_in_memory(_with_halved_steps(run), progress, is_level=True), end)
    gains = Course(reference, end).distance_to(halved, reference.distance) < distance
    change = halved.distance_to(Course(run, end), reference.distance)
    time = min(change / (1 - 0.5**problem.order), distance) if gains else 0.0
    advice = _advice(run, is_tau_to_blame=time > distance / 2)
    return ErrorEstimate(total, total - time, time, reference.distance, advice)


def _reference(run: Run, simulation: Simulation, progress: bool) -> tuple[Run, float]:
    """A run that is much nearer to the truth than to this one, and its distance from this one."""
    found, end = None, run.times[-1:]
    refinement = refinement_in_memory(simulation, progress)
    try:
        for reference in refinement.runs():
            if reference.error is not None and reference.distance is not None:
                distance = Course(reference, end).distance_to(Course(run, end), reference.distance)
                found = reference, distance
                refinement.error = max(_SHARPNESS * distance, _NEGLIGIBLE)
                if reference.error <= refinement.error:
                    break
    except FlowError as error:
        if found is None:
            raise FlowError(f"the error cannot be estimated: {error}", run=run) from error
        notify(
            f"the best reference within the budget has an error of {found[0].error:.2g} itself. "
            "That is counted in the total, which may therefore be too high"
        )
    assert found is not None
    return found


def _with_halved_steps(run: Run) -> Problem:
    problem, steps = run.problem, 2 * len(run.solutions)
    times = np.interp(np.arange(steps + 1) / 2, np.arange(len(run.times)), run.times)
    return replace(problem, tau=float(np.diff(times).max()), steps=steps, times=times)


def _advice(run: Run, is_tau_to_blame: bool) -> str:
    problem = run.problem
    if is_tau_to_blame:
        return "refine tau: halve it, and take twice the steps"
    if isinstance(problem.initial, GridDensity):
        return "refine the grid: take twice the pixels each way"
    if problem.gradient == "free":
        return 'refine the points: take four times as many, and gradient="stencil"'
    return 'refine the points: take four times as many, with spacing="even"'
