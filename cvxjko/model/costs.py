"""The two halves of a step's objective: one in the cells' volumes, and one in the positions."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from cvxjko._validate import Floats
from cvxjko.errors import InputError
from cvxjko.geometry.numerics.arrays import dot, greatest_eigenvalues, norm, root
from cvxjko.geometry.spaces import Space
from cvxjko.geometry.walls import Walls
from cvxjko.model.energies.base import (
    Energy,
    InternalEnergy,
    ParticleEnergy,
    cost_of,
    internal_terms,
    least_cap,
)
from cvxjko.model.energies.particle_cost import ParticleCost, ProximalCost
from cvxjko.model.layout import Layout
from cvxjko.model.measure import Measure

_MOST_SWEEPS = 2000
_LEAST_SLACK = 1e-9  # of the domain: what a cap that is exactly full is eased by


def require_capacity(terms: Sequence[InternalEnergy], mass: float, space: Space) -> None:
    """Refuse a mass that the terms' cap does not let the space hold."""
    for term in terms:
        term._require_dimension(space.dimension)
    cap, volume, mean = least_cap(terms), space.volume, mass / space.volume
    if mean > cap * (1 + 1e-12):
        raise InputError(
            f"the total mass {mass:.9g} is more than the cap allows: density {cap:g} on "
            f"{('a length', 'an area', 'a volume')[space.dimension - 1]} "
            f"of {volume:.9g} holds {cap * volume:.9g}"
        )
    eased = np.array([mean * (1 + _LEAST_SLACK)])
    with np.errstate(all="ignore"):
        if eased[0] > cap and not all(np.isfinite(term.value(eased)).all() for term in terms):
            raise InputError(
                f"the total mass {mass:.9g} fills the domain to the cap, where this energy is "
                "infinite: use less mass, or MaxDensity"
            )


def particle_costs(
    energy: Energy, measure: Measure, walls: Walls, tau: float
) -> list[ParticleCost]:
    """The potentials and interactions, once they are known to suit a step of these particles."""
    # With no pressure to spread it, a cloud's differences stay within its own size.
    spread = walls.radius
    if not internal_terms(energy):
        spread = min(spread, float(norm(np.ptp(measure.points, axis=0))) / 2 or spread)
    moving = [term for term in energy.terms if isinstance(term, ParticleEnergy)]
    costs = [cost_of(term, walls.origin, spread) for term in moving]
    _require_convexity(costs, tau)
    for cost in costs:
        cost.check(walls.samples, len(measure))
        cost.require_periodic(walls)
    return costs


def _require_convexity(terms: Sequence[ParticleCost], tau: float) -> None:
    """Refuse a step so long that its transport cost does not make up for a semi-convex term."""
    convexity = sum(term.weight * term.convexity for term in terms)
    if 1 + tau * convexity < -1e-12:
        raise InputError(
            f"tau = {tau:g} is too long for the semi-convex potential: the step is convex "
            f"only for tau ≤ 1/Λ = {-1 / convexity:.6g}"
        )


class VolumeCost:
    """F_p(a) = a U(μ_p / a), summed over the internal terms. It is infinite below `floors`."""

    def __init__(self, terms: Sequence[InternalEnergy], layout: Layout) -> None:
        masses, dimension = layout.masses, layout.space.dimension
        self.terms, self.masses, self.dimension = terms, masses, dimension
        self.max_density = least_cap(terms)
        self.has_conic_form = all(term._has_conic_form(dimension) for term in terms)
        self.capped = math.isfinite(self.max_density)
        self.mean_density = masses.sum() / layout.volume
        # A cap that is exactly full is eased, so that there is an interior to start from.
        self.max_density = max(self.max_density, self.mean_density * (1 + _LEAST_SLACK))
        self.floors: Floats = masses / self.max_density
        self.root_floors: Floats = root(self.floors, dimension)

    def _sum(self, method: str, density: Floats) -> Floats:
        total = np.zeros_like(density)
        for term in self.terms:
            total += term.weight * getattr(term, method)(density)
        return total

    def value_at(self, density: Floats) -> Floats:
        """U(r)."""
        return self._sum("value", density)

    def values(self, volumes: Floats) -> Floats:
        allowed = volumes > self.floors
        density = np.where(allowed, self.masses / np.where(allowed, volumes, 1), self.mean_density)
        with np.errstate(all="ignore"):
            values = volumes * self.value_at(density)
        return np.where(allowed & np.isfinite(values), values, np.inf)

    def pressure_at(self, density: Floats) -> Floats:
        return np.maximum(self._sum("pressure", density), 0)

    def diffusivity_at(self, density: Floats) -> Floats:
        """r U″(r), the pressure's slope."""
        return density * self._sum("second_derivative", density)

    def pressures(self, volumes: Floats) -> Floats:
        """−F′(a)."""
        return self.pressure_at(self.masses / volumes)

    def root_derivatives(self, roots: Floats) -> tuple[Floats, Floats]:
        """The first two derivatives of f(t) = F(t^d), which McCann's condition makes convex."""
        d = self.dimension
        density = self.masses / roots**d
        pressure = self.pressure_at(density)
        second = d * density**2 * self._sum("second_derivative", density) - (d - 1) * pressure
        return -d * roots ** (d - 1) * pressure, d * roots ** (d - 2) * np.maximum(second, 0)

    def shrinkage_limits(self, volumes: Floats, least_volume: float) -> Floats:
        """The share of each volume that one step of a linearized model may take."""
        return np.minimum(
            0.999 * (1 - self.floors / volumes), np.clip(1 - least_volume / volumes, 0, 0.95)
        )

    def expression(self, volumes: Floats, stretch: Any) -> Any:
        """Σ F_p(a_p u_p^d) of a cvxpy `stretch` u. Every term must have a conic form."""
        total: Any = 0.0
        for term in self.terms:
            form = term._conic(self.masses / volumes, stretch, self.dimension)
            name = type(term).__name__
            if hasattr(form, "is_convex") and not (
                form.is_convex() and form.shape == volumes.shape
            ):
                raise InputError(f"{name}.conic must give a convex cvxpy expression of shape (N,)")
            total = total + (term.weight * volumes) @ form
        return total


class PositionCost:
    """The transport cost Σ μ_p |G_p − target_p|² / (2τ), plus the potentials and interactions.

    The `targets` that are given are the user's. Without them, and for ghosts, they are the points.
    """

    def __init__(
        self, terms: Sequence[ParticleCost], layout: Layout, targets: Floats | None, tau: float
    ) -> None:
        masses, local = layout.masses, layout.sites.local
        if targets is not None:
            local = np.r_[targets - layout.space.walls.origin, local[layout.shown :]]
        self.terms, self.targets, self.masses, self.tau = terms, local, masses, tau
        self.smooth_terms = [term for term in terms if term.smooth]
        self.nonsmooth_terms = [term for term in terms if not term.smooth]
        self.proximal_terms = [term for term in terms if isinstance(term, ProximalCost)]
        # With one term that has no proximal map, only a conic solver can minimize their sum.
        self.needs_solver = any(term.needs_solver for term in terms)
        if self.needs_solver:
            self.nonsmooth_terms.sort(key=lambda term: isinstance(term, ProximalCost))
            self.proximal_terms = []
        self.convexity = sum(term.weight * term.convexity for term in terms)
        self.moduli: Floats = masses * max(1 / tau + self.convexity, 0)  # of strong convexity

    def transport(self, positions: Floats) -> Floats:
        """Each particle's transport cost."""
        moves = positions - self.targets
        return self.masses * dot(moves, moves) / (2 * self.tau)

    def energy(self, positions: Floats, terms: Sequence[ParticleCost] | None = None) -> float:
        """The energy of the first len(positions) particles."""
        masses = self.masses[: len(positions)]
        chosen = self.terms if terms is None else terms
        return math.fsum(term.weight * term.value(positions, masses) for term in chosen)

    def value(self, positions: Floats, terms: Sequence[ParticleCost] | None = None) -> float:
        return float(self.transport(positions).sum()) + self.energy(positions, terms)

    def gradient(self, positions: Floats, terms: Sequence[ParticleCost] | None = None) -> Floats:
        """The gradient of the transport cost and of `terms`, by default the smooth ones."""
        gradient = self.masses[:, None] * (positions - self.targets) / self.tau
        for term in self.smooth_terms if terms is None else terms:
            gradient += term.weight * term.gradient(positions, self.masses)
        return gradient

    def subgradient(self, positions: Floats) -> Floats:
        """The gradient of the whole cost, with the mean slope where a term has a kink."""
        gradient = self.gradient(positions)
        for term in self.nonsmooth_terms:
            gradient += term.weight * term.gradient(positions, self.masses)
        return gradient

    def hessian(
        self, positions: Floats, terms: Sequence[ParticleCost] | None = None
    ) -> tuple[Floats, Floats]:
        """The same for the Hessian: blocks B and a factor U, for B − U Uᵀ."""
        blocks = self.masses[:, None, None] * np.eye(positions.shape[1]) / self.tau
        factors = [np.empty((positions.size, 0))]
        for term in self.smooth_terms if terms is None else terms:
            diagonal, factor = term.hessian(positions, self.masses)
            blocks += term.weight * diagonal
            if factor is not None:
                factors.append(math.sqrt(term.weight) * factor)
        return blocks, np.hstack(factors)

    def stiffness(self, positions: Floats) -> Floats:
        """For each particle, the greatest curvature of the smooth terms, to size a step by."""
        greatest = greatest_eigenvalues(self.hessian(positions)[0])
        return np.maximum(greatest, 1e-3 * self.masses / self.tau)

    def minimizer(self, walls: Walls) -> Floats:
        """The G that minimizes the cost within the walls, with no regard for cells.

        Each round is a gradient step, followed by a sweep of Dykstra's method over the proximal
        terms and the walls. It is not for a cost that `needs_solver`.
        """
        positions = walls.nearest(self.targets)
        forces = np.zeros((len(self.proximal_terms) + 1, *positions.shape))  # the walls' come last
        for _ in range(_MOST_SWEEPS):
            compliance, before = 1 / self.stiffness(positions)[:, None], forces.copy()
            moved = positions - compliance * (self.gradient(positions) + forces.sum(axis=0))
            for term, force in zip(self.proximal_terms, forces, strict=False):
                moved += compliance * force
                weights = term.weight * self.masses
                slopes = term.proximal_subgradient(moved, weights * compliance[:, 0])
                force[:] = weights[:, None] * slopes
                moved -= compliance * force
            unconfined = moved + compliance * forces[-1]
            moved = walls.nearest(unconfined)
            forces[-1] = (unconfined - moved) / compliance
            change = max(
                np.abs(moved - positions).max(), np.abs(compliance * (forces - before)).max()
            )
            positions = moved
            if change < 1e-10 * walls.radius:
                break
        return positions


class SmoothedCost:
    """A position cost near `positions`, with each kink smoothed by at most `excess` a particle.

    `duals` has one array for each proximal term; zeros make a cautious first step.
    """

    def __init__(
        self, cost: PositionCost, positions: Floats, duals: Sequence[Floats], excess: float
    ) -> None:
        self._cost = cost
        self._parts = [
            term.smoothed(positions, cost.masses, dual, excess)
            for term, dual in zip(cost.proximal_terms, duals, strict=True)
        ]
        self.gradient = cost.gradient(positions) + sum(part.gradient for part in self._parts)
        blocks, factor = cost.hessian(positions)
        self.hessian = blocks + sum(part.blocks for part in self._parts), factor

    def value(self, positions: Floats) -> float:
        smooth = self._cost.value(positions, self._cost.smooth_terms)
        return smooth + sum(part.value(positions) for part in self._parts)

    def duals_after(self, moves: Floats) -> list[Floats]:
        return [part.dual_after(moves) for part in self._parts]

    def forces_after(self, moves: Floats, positions: Floats) -> Floats:
        """What holds the particles at `positions`, which they reached by `moves`."""
        kinks = sum(part.gradient + dot(part.blocks, moves[:, None]) for part in self._parts)
        return -(self._cost.gradient(positions) + kinks)
