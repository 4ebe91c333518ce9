"""`flow` and `grid_flow`: a flow with settings of the user's own, in one call."""

from __future__ import annotations

from numpy.typing import ArrayLike

from cvxjko.errors import notify
from cvxjko.flows.forcing import Drift
from cvxjko.flows.problem import Problem, Run
from cvxjko.geometry.domain import Domain
from cvxjko.geometry.spaces import Region, space_of
from cvxjko.model.energies.base import Energy
from cvxjko.model.grid_density import DensityFunction, GridDensity
from cvxjko.model.measure import Measure


def flow(
    measure: Measure,
    energy: Energy,
    domain: Region,
    tau: float,
    steps: int,
    gradient: str = "free",
    method: str = "scp",
    tol: float = 1e-6,
    *,
    vacuum: bool | None = None,
    solver: str = "CLARABEL",
    max_rounds: int | None = None,
    progress: bool = False,
    order: int = 1,
    drift: Drift | None = None,
    resample: bool = False,
    forces: str = "explicit",
) -> Run:
    """Take JKO steps of one length, and move the particles to G after each.

    The gap of each step is certified, but it is not the error of the flow. `estimate_error`
    estimates that, and `simulate` chooses the settings for you.

    Parameters
    ----------
    measure : Measure
        The particles at time 0.
    energy : Energy
        A term, or a sum of terms. Those that are not convex are taken as `forces`.
    domain : Domain or Room
        In a room each step is linearized, the rule is always "stencil", and the flow ends once
        everybody has left.
    tau : float
        The length τ of a step.
    steps : int
        The number of steps.
    gradient : {"free", "stencil", "steiner"}, default "free"
        The rule for G, as in `Step`. "stencil" is far more accurate than the default.
    method : {"scp", "conic", "newton"}, default "scp"
        How each step is solved: see `solve`.
    tol : float, default 1e-6
        The largest gap of a step, as a share of its `scale`.
    vacuum : bool, optional
        Whether nearly massless light points hold the empty space, so that no particle is thrown
        into it. By default they do under the "stencil" rule only.
    solver : str, default "CLARABEL"
        An installed cvxpy solver.
    max_rounds : int, optional
        The most rounds in a step. By default it is 100 for scp, 60 for conic and 300 for newton.
    progress : bool, default False
        Whether to draw a progress bar on standard error.
    order : {1, 2}, default 1
        The order of accuracy in `tau`.
    drift : callable or sequence of str, optional
        A prescribed velocity: a function of (K, d) points and the time that returns shape (K, d),
        or one formula in `x`, `y`, `z` and `t` for each axis.
    resample : bool, default False
        Whether a stencil flow draws its particles anew when their cells grow uneven.
    forces : {"explicit", "implicit"}, default "explicit"
        Explicit forces move the particles before each step, which must then be short. Implicit
        ones act at its end, and a step that is certified has them frozen there. Semi-convex
        potentials and smooth convex interactions are then taken so too. A force with a kink is
        always explicit.

    Returns
    -------
    Run

    Raises
    ------
    InputError
        If the first step cannot be set up, or memory is too small.
    FlowError
        If a step fails. The error's `run` holds the steps that were done.

    Examples
    --------
    >>> import cvxjko as jko
    >>> heat = jko.exact.HeatMode(mode=1)
    >>> run = jko.flow(heat.measure(50), heat.energy, heat.domain, 0.05, 4, "stencil", "newton")
    >>> round(heat.measured_amplitude(run.states[-1]), 2), round(0.8 * heat.decay(0.2, 0.05), 2)
    (0.5, 0.5)
    """
    space = space_of(domain)
    if isinstance(gradient, str) and gradient == "free" and gradient not in space.rules:
        notify(f'{space.name} has only gradient="stencil", so that is used')
        gradient = "stencil"
    problem = Problem(
        measure,
        energy,
        domain,
        tau,
        steps,
        gradient=gradient,
        method=method,
        tol=tol,
        vacuum=vacuum,
        solver=solver,
        max_rounds=max_rounds,
        order=order,
        drift=drift,
        resample=resample,
        forces=forces,
    )
    return problem.run(progress)


def grid_flow(
    density: GridDensity | ArrayLike | DensityFunction | str,
    energy: Energy,
    domain: Domain,
    tau: float,
    steps: int,
    shape: int | tuple[int, int] | None = None,
    *,
    gradient: str = "stencil",
    method: str = "scp",
    tol: float = 1e-6,
    solver: str = "CLARABEL",
    max_rounds: int | None = None,
    progress: bool = False,
    drift: Drift | None = None,
) -> Run:
    """Take JKO steps of a density that stays on fixed pixels, as in the paper's crowd model.

    After each step, each cell's mass is shared exactly among the pixels that it overlaps. That
    keeps the mass and any cap, and blurs a little.

    Parameters
    ----------
    density : GridDensity, array_like, callable or str
        The density at time 0, as in `GridDensity`.
    energy : Energy
        A term, or a sum of terms.
    domain : Domain
        A polygon with walls.
    tau : float
        The length τ of a step.
    steps : int
        The number of steps.
    shape : int or tuple of int, optional
        The grid's (ny, nx). A function or a formula needs it.
    gradient : {"stencil", "free", "steiner"}, default "stencil"
        The rule for G. On a grid, the stencil is central differences.
    method : {"scp", "conic", "newton"}, default "scp"
        How each step is solved: see `solve`.
    tol : float, default 1e-6
        The largest gap of a step, as a share of its `scale`.
    solver : str, default "CLARABEL"
        An installed cvxpy solver.
    max_rounds : int, optional
        The most rounds in a step. By default it is 100 for scp, 60 for conic and 300 for newton.
    progress : bool, default False
        Whether to draw a progress bar on standard error.
    drift : callable or sequence of str, optional
        A prescribed velocity: a function of (K, 2) points and the time that returns shape (K, 2),
        or one formula in `x`, `y` and `t` for each axis.

    Returns
    -------
    Run
        Its `states` are `GridDensity` objects.

    Raises
    ------
    InputError
        If the first step cannot be set up, or memory is too small.
    FlowError
        If a step fails. The error's `run` holds the steps that were done.

    Examples
    --------
    >>> import cvxjko as jko
    >>> square = jko.Domain.box(0, 0, 1, 1)
    >>> run = jko.grid_flow("1 + x", jko.Entropy(), square, 0.1, 2, shape=6, method="newton")
    >>> round(run.states[-1].total_mass, 9)
    1.5
    """
    start = density if isinstance(density, GridDensity) else GridDensity(density, domain, shape)
    problem = Problem(
        start,
        energy,
        domain,
        tau,
        steps,
        gradient=gradient,
        method=method,
        tol=tol,
        solver=solver,
        max_rounds=max_rounds,
        drift=drift,
    )
    return problem.run(progress)
