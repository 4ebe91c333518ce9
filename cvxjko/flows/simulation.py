"""`simulate`: a flow to a stated accuracy. `refinement.py` chooses its runs."""

from __future__ import annotations

from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from cvxjko import _validate as check
from cvxjko._validate import Floats
from cvxjko.errors import InputError
from cvxjko.flows.forcing import Drift, checked_drift
from cvxjko.flows.levels import Levels
from cvxjko.flows.problem import Run, run_in_memory
from cvxjko.flows.refinement import Refinement
from cvxjko.flows.start import Start
from cvxjko.geometry.spaces import Region, space_of
from cvxjko.model.energies.base import Energy
from cvxjko.model.grid_density import GridDensity
from cvxjko.model.measure import Measure
from cvxjko.solvers.solve import METHODS

BUDGET = 2_000_000


@dataclass(frozen=True, eq=False)
class Simulation:
    """A flow to a stated accuracy, as a value. It is what a problem file with `time` holds.

    `run` runs it in memory and `record` into a folder, and a function in a `sweep` may return one.
    The arguments are also its attributes, and `simulate` says more of each.

    Parameters
    ----------
    density : str, callable, array_like or shapely.Polygon
        The density at time 0.
    energy : Energy
        A term, or a sum of terms.
    domain : Domain or Room
        Where the mass lives.
    time : float
        How long the flow runs.
    error : float, default 0.01
        The largest estimated error that is accepted, as a share of the mass.
    times : array_like, optional
        Further times on which steps are to end.
    mass : float, optional
        The total mass. By default it is the integral of `density`.
    drift : callable or sequence of str, optional
        A prescribed velocity: a function of (K, d) points and the time that returns shape (K, d),
        or one formula in `x`, `y`, `z` and `t` for each axis.
    budget : int, default 2,000,000
        The most that particles times steps may add up to.
    method : {"auto", "newton", "scp", "conic"}, default "auto"
        How each step is solved.
    tol : float, default 1e-6
        The largest gap of a step, as a share of its `scale`.

    Raises
    ------
    InputError
        If an argument is out of its range, or `density` is a `Measure`.

    Examples
    --------
    >>> import cvxjko as jko
    >>> ramp = jko.Simulation("1 + x", jko.Entropy(), jko.Domain.interval(0, 1), time=0.01)
    >>> ramp.run().error < 0.01
    True
    """

    density: Any
    energy: Energy
    domain: Region
    time: float
    error: float = 0.01
    _: KW_ONLY
    times: ArrayLike | None = None
    mass: float | None = None
    drift: Drift | None = None
    budget: int = BUDGET
    method: str = "auto"
    tol: float = 1e-6

    def __post_init__(self) -> None:
        if isinstance(self.density, Measure):
            raise InputError(
                "simulate chooses its own particles, so it takes a density: a formula, a function, "
                "an array or a shape. For particles of your own, use flow and estimate_error"
            )
        space_of(self.domain)
        if isinstance(self.density, GridDensity) and self.density.grid.domain != self.domain:
            raise InputError(
                "the density's grid must be on the flow's domain. To stretch it over this one, "
                "pass its values"
            )
        check.instance(self.energy, "energy", Energy)
        object.__setattr__(self, "time", check.positive(self.time, "time"))
        if check.positive(self.error, "error") >= 1:
            raise InputError(f"error is a share of the mass, such as 0.01, not {self.error:g}")
        if self.times is not None:
            times = check.array(self.times, "times", (None,))
            if not ((times >= 0) & (times <= self.time * (1 + 1e-12))).all():
                raise InputError(f"times must lie from 0 to time, which is {self.time:g}")
            object.__setattr__(self, "times", times)
        if self.mass is not None:
            check.positive(self.mass, "mass")
        object.__setattr__(self, "drift", checked_drift(self.drift, self.domain.dimension))
        check.positive(self.budget, "budget")
        check.choice(self.method, "method", ("auto", *METHODS))
        check.positive(self.tol, "tol")

    def run(self, progress: bool = False) -> Run:
        """Refine the flow until its estimate meets `error`, in memory.

        Parameters
        ----------
        progress : bool, default False
            Whether to draw a progress bar on standard error.

        Returns
        -------
        Run

        Raises
        ------
        FlowError
            If the budget ends first, or the flow blows up.
        """
        runs = refinement_in_memory(self, progress).runs()
        return next(run for run in runs if run.error is not None and run.error <= self.error)


def simulate(
    density: Any,
    energy: Energy,
    domain: Region,
    time: float,
    error: float = 0.01,
    *,
    times: ArrayLike | None = None,
    mass: float | None = None,
    drift: Drift | None = None,
    budget: int = BUDGET,
    method: str = "auto",
    tol: float = 1e-6,
    progress: bool = True,
) -> Run:
    """Solve a gradient flow to a stated accuracy.

    It chooses the particles and the steps, and refines both until its estimate of the error is
    small enough. Every step of the result is certified.

    Parameters
    ----------
    density : str, callable, array_like or shapely.Polygon
        The density at time 0, as in `sample_density`.
    energy : Energy
        A term, or a sum of terms.
    domain : Domain or Room
        Where the mass lives.
    time : float
        How long the flow runs. It ends sooner if everybody has left a room.
    error : float, default 0.01
        The most that ∫|ρ − the equation's ρ| may be, over the mass, at the end and at each of
        `times` after 0. In a room with exits it also bounds the error of the mass that has left,
        at all times. Where the mass collapses to points it is a Wasserstein distance instead.
    times : array_like, optional
        Further times on which steps are to end.
    mass : float, optional
        The total mass. By default it is the integral of `density`.
    drift : callable, or a formula for each axis, optional
        A prescribed velocity, as in `flow`.
    budget : int, default 2,000,000
        The most that particles times steps may add up to, over all the runs. The default takes
        some minutes, and in space up to half an hour.
    method : {"auto", "newton", "scp", "conic"}, default "auto"
        How each step is solved. "auto" is the quickest one that can take the energy.
    tol : float, default 1e-6
        The certified gap of each step, as in `solve`.
    progress : bool, default True
        Whether to draw a bar for each run on standard error.

    Returns
    -------
    Run
        `run.error` is the estimate, `run.distance` names what it measures, and
        `run.density(points, time)` is the solution.

    Raises
    ------
    FlowError
        If the budget or the memory does not suffice, if the flow blows up, or if no estimate can
        be trusted. Its `run` is the best that was made.

    Examples
    --------
    >>> import cvxjko as jko
    >>> box = jko.Domain.box(0, 0, 1, 1)
    >>> run = jko.simulate("1 + cos(pi * x) / 2", jko.Entropy(), box, 0.1, progress=False)
    >>> run.error < 0.01, run.density([(0, 0.5), (1, 0.5)]).round(1)
    (True, array([1.2, 0.8]))
    """
    simulation = Simulation(
        density,
        energy,
        domain,
        time,
        error,
        times=times,
        mass=mass,
        drift=drift,
        budget=budget,
        method=method,
        tol=tol,
    )
    return simulation.run(progress)


def stops_of(simulation: Simulation) -> Floats:
    """The times after 0 that the steps land on. Those that differ only by rounding are one."""
    asked = np.zeros(0) if simulation.times is None else np.asarray(simulation.times)
    stops = np.unique(np.r_[asked[(asked > 0) & (asked < simulation.time)], simulation.time])
    return stops[np.diff(stops, append=np.inf) > 1e-12 * stops]


def levels_of(simulation: Simulation, is_latest: bool = True) -> Levels:
    density, space = simulation.density, space_of(simulation.domain)
    density = density.values if isinstance(density, GridDensity) else density
    return Levels(
        Start(density, space, simulation.mass, is_latest),
        simulation.energy,
        space,
        stops_of(simulation),
        simulation.drift,
        simulation.method,
        simulation.tol,
    )


def refinement_in_memory(simulation: Simulation, progress: bool) -> Refinement:
    return Refinement(
        levels_of(simulation),
        simulation.error,
        simulation.budget,
        lambda problem: run_in_memory(problem, progress, is_level=True),
    )
