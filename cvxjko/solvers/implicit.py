"""A step whose forces act at its end, and which therefore need not be convex.

Newton's method minimizes it with its true potentials and interactions. The answer also solves the
convex step that has the forces frozen there, and that step is what is certified.
"""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from cvxjko._validate import Floats
from cvxjko.errors import SolveError
from cvxjko.model.feasible import Guess, improved
from cvxjko.model.objective import Candidate, Objective
from cvxjko.model.rules import Coupling
from cvxjko.solvers.newton_system import NewtonSystem
from cvxjko.solvers.solution import Solution
from cvxjko.solvers.solve import attempt, checked_settings, require_solvable, solve_step
from cvxjko.solvers.state import Settings
from cvxjko.solvers.step_state import StepState

_MODES = 12  # among which the fastest growing one is sought
_OF_FROZEN = 1e-5  # of the frozen step's own scale: a smaller one would be lost in its rounding


def solve_with_forces(
    objective: Objective, settings: Settings, guess: Guess | None
) -> tuple[Solution, float]:
    """The solution of the frozen step, and the rate of the fastest growing mode at its end."""
    require_solvable(objective, settings.method)
    newton = settings if settings.method == "newton" else checked_settings("newton", settings.tol)
    state, failure = attempt(objective, newton, guess, _ImplicitState)
    assert isinstance(state, _ImplicitState) and objective.forces is not None
    if not state.converged or (frozen := state.frozen) is None:
        cause = (
            failure or f"newton did not reach tol = {settings.tol:g} in {len(state.history)} rounds"
        )
        raise SolveError(
            f"the end of the step was not found, where the forces are to act: {cause}. Try a "
            'shorter tau, a larger tol, or forces="explicit"'
        )
    end = frozen.incumbent
    if settings.method == "newton":
        frozen.history, frozen.began = state.history, state.began
        solution = frozen.solution()
    else:
        solution = solve_step(frozen.objective, settings, Guess(end.diagram.phi))
    true = objective.candidate(end.diagram, end.positions)
    energy, transport_cost = objective.parts(true)
    return replace(solution, energy=energy, transport_cost=transport_cost), state.growth_rate


class _FrozenState(StepState):
    """The transport cost from its targets says nothing of the step's true `size`."""

    def __init__(
        self, objective: Objective, settings: Settings, start: Candidate, size: float
    ) -> None:
        self._size = size
        super().__init__(objective, settings, start)

    def _scale(self) -> float:
        # Only this state learns a cap's pressures, which are part of the size.
        return max(
            self._size, (1 if self.objective.volume_cost.capped else _OF_FROZEN) * super()._scale()
        )


class _ImplicitState(StepState):
    """It has converged once Newton's method sees nothing to gain, and `frozen` is certified."""

    def __init__(self, objective: Objective, settings: Settings, start: Candidate) -> None:
        super().__init__(objective, settings, start)
        self.is_convex, self.growth_rate = False, 0.0
        self.frozen: _FrozenState | None = None

    @property
    def error(self) -> float:
        if self.frozen is None:
            return math.inf
        return max(self.residual / self.frozen.scale, self.frozen.error)

    def examine(self, system: NewtonSystem) -> None:
        if (forces := self.objective.forces) is not None and forces.is_watched:
            self.growth_rate = _growth_rate(system)

    def certify(
        self,
        base: Candidate,
        coupling: Coupling,
        multipliers: Floats,
        expected_gap: float = 0,
        is_balanced: bool = False,
    ) -> None:
        # The latest iterate, not the lowest: a tiny mode changes the value by less than rounding.
        end = base if math.isfinite(base.value) else self.incumbent
        convex = self.objective.frozen_at(base.positions)
        start = improved(convex, convex.candidate(end.diagram, end.positions), rounds=1)
        self.frozen = _FrozenState(convex, self.settings, start, self.scale)
        self.frozen.certify(base, coupling, multipliers, expected_gap, is_balanced)


def _growth_rate(system: NewtonSystem) -> float:
    """Minus the least eigenvalue of the energy's Hessian, against the transport cost's, or 0.

    It is Davidson's method. The step's Hessian is its convex part P and a remainder. Each vector
    of the basis is P⁻¹ of a known one, its image, so P itself is never applied.
    """
    objective, positions = system.objective, system.iterate.positions
    assert objective.forces is not None
    remainder, size = objective.forces.remainder(positions), objective.sites.count - 1
    masses = np.pad(objective.masses.repeat(positions.shape[1]), (size, 0))

    def solved(image: Floats) -> Floats:
        return np.concatenate(system.solve_convex(image[:size], image[size:]))

    def rest_of(vector: Floats) -> Floats:
        return np.concatenate([np.zeros(size), remainder(vector[size:])])

    image = rest_of(solved(masses * np.random.default_rng(0).normal(size=len(masses))))
    basis, images, wholes = np.zeros((3, _MODES, len(masses)))
    least = 1 / objective.tau
    for count in range(1, _MODES + 1):
        vector = solved(image)
        before, shares = vector @ image, images @ vector
        vector, image = vector - shares @ basis, image - shares @ images
        if not (length := vector @ image) > 1e-8 * before > 0:
            break
        basis[count - 1], images[count - 1] = vector / length**0.5, image / length**0.5
        wholes[count - 1] = images[count - 1] + rest_of(basis[count - 1])
        inertias, axes = np.linalg.eigh(basis[:count] * masses @ basis[:count].T)
        moves = inertias > 1e-10 * inertias[-1]
        axes = axes[:, moves] / np.sqrt(inertias[moves])
        values, modes = np.linalg.eigh(axes.T @ (basis[:count] @ wholes[:count].T) @ axes)
        least, mode = values[0], axes @ modes[:, 0]
        image = mode @ wholes[:count] - least * masses * (mode @ basis[:count])
    return max(1 / objective.tau - float(least), 0)
