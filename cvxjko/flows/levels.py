"""The runs of one simulation, at any *fineness*: how many times closer their particles are, and
how many times shorter their steps, than those of the first.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from cvxjko._validate import Floats
from cvxjko.flows.forcing import Drift, Forcing
from cvxjko.flows.leaks import Landscape
from cvxjko.flows.problem import Problem, Run, first_objective, snapshot_of
from cvxjko.flows.start import Start
from cvxjko.flows.time_steps import FEWEST_STEPS, typical_spacing
from cvxjko.flows.transition import measure_of
from cvxjko.geometry.spaces import Space
from cvxjko.model.costs import VolumeCost
from cvxjko.model.energies.base import Energy, ParticleEnergy, cost_of, internal_terms
from cvxjko.model.energies.internal import Power
from cvxjko.model.energies.particle_cost import ParticleCost
from cvxjko.model.layout import layout_in
from cvxjko.solvers.solve import require_solvable

_EXPLICIT_STEP = 2  # the first level's steps, times the forces' steepness; finer ones are shorter
_FELT = 0.75  # of what particles miss of a kernel: if closer ones miss more, it is too narrow
_SLIGHT = 1e-4  # of the diffusion, or of one that would cross the start in the whole time
_FEWEST_POINTS = {1: 50, 2: 100, 3: 100}  # by dimension


@dataclass(frozen=True, eq=False)
class Levels:
    """All of them land on the `stops`. The other fields are as in a `Simulation`."""

    start: Start
    energy: Energy
    space: Space
    stops: Floats
    drift: Drift | None
    method: str
    tol: float

    def count_at(self, fineness: float) -> int:
        return round(_FEWEST_POINTS[self.space.dimension] * fineness**self.space.dimension)

    def problem(self, count: int, times: Floats, forces: str) -> Problem:
        """The flow of so many particles, with steps that end at `times`."""
        problem = Problem(
            self.start.particles(count),
            self.energy,
            self.space.region,
            tau=float(np.diff(times).max()),
            steps=len(times) - 1,
            gradient="stencil",
            method="newton" if self.method == "auto" else self.method,
            tol=self.tol,
            order=2 if self.space.is_convex else 1,
            drift=self.drift,
            resample=True,
            times=times,
            forces=forces,
        )
        if self.method == "auto" and self._needs_solver(forces):
            return replace(problem, method="scp")
        return problem

    def _convex_costs(self, forces: str) -> list[ParticleCost]:
        terms = Forcing(self.energy, None, self.space, forces).convex.terms
        origin = self.space.walls.origin
        return [cost_of(term, origin) for term in terms if isinstance(term, ParticleEnergy)]

    def _needs_solver(self, forces: str) -> bool:
        return any(cost.needs_solver for cost in self._convex_costs(forces))

    @cached_property
    def forces(self) -> str:
        """They are implicit if any can be, and Newton's method can take what is left."""
        has_some = bool(Forcing(self.energy, None, self.space, "implicit").implicit)
        return "implicit" if has_some and not self._needs_solver("implicit") else "explicit"

    def forces_after(self, run: Run) -> str:
        """For the levels that follow an adaptive one. An implicit step sums over all pairs several
        times as often, which is wasted where explicit steps could be as long.
        """
        forcing = Forcing(self.energy, None, self.space, "explicit")
        is_alike = (
            forcing.convex.terms == Forcing(self.energy, None, self.space, self.forces).convex.terms
        )
        if not (forcing.pairs and forcing.has_pressure and is_alike):
            return self.forces
        for state, tau in zip(run.measures[1:], np.diff(run.times), strict=True):
            if len(state) and tau * forcing.steepness(state) > _EXPLICIT_STEP:
                return self.forces
        return "explicit"

    def first_fineness(self) -> float:
        """The least at which particles feel the kernels. Levels that all miss one would agree."""
        forcing, d = Forcing(self.energy, None, self.space, self.forces), self.space.dimension
        if not forcing.pairs:
            return 1.0
        start = self.start.particles(self.count_at(1))
        spacing = typical_spacing(start, self.space.walls)
        density = np.array([np.average(start.masses, weights=start.masses) / spacing**d])
        diffusion = sum(
            term.weight * density * term.second_derivative(density)
            for term in forcing.internal_terms
        )
        # What is missed acts like a diffusion, of either sign.
        slight = _SLIGHT * float(
            np.sum(diffusion) + spacing**2 * len(start) ** (2 / d) / self.stops[-1]
        )
        for fineness in 2 ** np.arange(0, 12, 0.5):
            missed, at_half = (
                sum(pair.core(spacing / fineness / k) for pair in forcing.pairs) for k in (1, 2)
            )
            if at_half < _FELT * missed or missed * density[0] <= slight:
                break
        return float(fineness)

    def adaptive(self, fineness: float) -> Problem:
        """A level whose one step is its longest. What no step could take is refused."""
        longest = float(self.stops[-1]) / (FEWEST_STEPS * fineness)
        convexity = sum(cost.weight * cost.convexity for cost in self._convex_costs(self.forces))
        longest = min(longest, -0.5 / convexity if convexity < 0 else math.inf)
        problem = self.problem(self.count_at(fineness), np.array([0, longest]), self.forces)
        require_solvable(first_objective(problem), problem.method)
        return problem

    @cached_property
    def _landscape(self) -> Landscape | None:
        """That of a linear diffusion in potentials, if those may have several wells."""
        forcing, costs = Forcing(self.energy, None, self.space), self._convex_costs("explicit")
        internal, origin = forcing.internal_terms, self.space.walls.origin
        has_wells = forcing.explicit or any(cost.convexity < 0 for cost in costs)
        is_linear = internal and all(isinstance(term, Power) and term.m == 1 for term in internal)
        has_pairs = forcing.pairs or any(cost.pairwise for cost in costs)
        if not (has_wells and is_linear) or has_pairs or self.drift or self.space.has_exits:
            return None

        def slopes(points: Floats) -> Floats:
            ones, total = np.ones(len(points)), np.zeros_like(points)
            for cost in costs:
                total += cost.weight * cost.gradient(points - origin, ones)
            for force in forcing.explicit:
                total -= force.velocities(points, ones, 0, 0)
            return total

        return Landscape(self.space, slopes, sum(term.weight for term in internal))

    def missed_leak(self, run: Run) -> float:
        """What should have left wells in which the run has come to rest."""
        if self._landscape is None:
            return 0.0
        halfway = run.measures[int(np.searchsorted(run.times, run.times[-1] / 2))]
        return self._landscape.missed(halfway, run.measures[-1], float(run.times[-1]))

    def unseen(self, run: Run, collapses: bool) -> float:
        """What the particles miss of the start, and diffusion has not smoothed by the first stop.

        Levels agree with each other if all miss a detail, so their distances do not show it.
        """
        start, found = measure_of(run.problem.initial), snapshot_of(run, 0).density
        volumes = found.diagram.volumes[: len(start)]
        cost = VolumeCost(internal_terms(self.energy), layout_in(self.space, start))
        rates = cost.diffusivity_at(np.minimum(start.masses / volumes, 0.9 * cost.max_density))
        blur = math.sqrt(2 * self.stops[0] * np.average(rates, weights=start.masses))
        if collapses:  # a Wasserstein distance hardly sees what is finer than the cells
            blur += 3 * float(np.median(volumes)) ** (1 / self.space.dimension)
        return self.start.misfit(found, start.total_mass, blur)
