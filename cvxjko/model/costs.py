"""The two halves of a step's objective: one in the areas, and one in the positions."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from cvxjko._validate import Floats
from cvxjko.errors import InputError
from cvxjko.geometry.numerics.plane import dot
from cvxjko.model.energies.base import InternalEnergy
from cvxjko.model.energies.particle_cost import ParticleCost
from cvxjko.model.energies.radial import RadialCost

_LEAST_ROOM = 1e-9  # of the domain: what a cap that is exactly full is eased by


class AreaCost:
    """F_p(a) = a U(μ_p / a), summed over the internal terms. It is infinite below `floors`."""

    def __init__(self, terms: Sequence[InternalEnergy], masses: Floats, total_area: float) -> None:
        self.terms, self.masses = terms, masses
        self.max_density = min((term.max_density for term in terms), default=math.inf)
        self.has_conic_form = all(term.has_conic_form for term in terms)
        self.capped = math.isfinite(self.max_density)
        self.mean_density = masses.sum() / total_area
        if self.mean_density > self.max_density * (1 + 1e-12):
            raise InputError(
                f"the total mass {masses.sum():.9g} is more than the cap allows: density "
                f"{self.max_density:g} on an area of {total_area:.9g} holds "
                f"{self.max_density * total_area:.9g}"
            )
        eased = self.mean_density * (1 + _LEAST_ROOM)
        if eased > self.max_density:
            with np.errstate(all="ignore"):
                if not np.isfinite(self.value_at(np.array([eased]))).all():
                    raise InputError(
                        f"the total mass {masses.sum():.9g} fills the domain to the cap, where "
                        "this energy is infinite: use less mass, or MaxDensity"
                    )
            self.max_density = eased
        self.floors: Floats = masses / self.max_density
        self.root_floors: Floats = np.sqrt(self.floors)

    def _sum(self, method: str, density: Floats) -> Floats:
        total = np.zeros_like(density)
        for term in self.terms:
            total += term.weight * getattr(term, method)(density)
        return total

    def value_at(self, density: Floats) -> Floats:
        """U(r)."""
        return self._sum("value", density)

    def values(self, areas: Floats) -> Floats:
        allowed = areas > self.floors
        density = np.where(allowed, self.masses / np.where(allowed, areas, 1), self.mean_density)
        with np.errstate(all="ignore"):
            values = areas * self.value_at(density)
        return np.where(allowed & np.isfinite(values), values, np.inf)

    def pressure_at(self, density: Floats) -> Floats:
        return np.maximum(self._sum("pressure", density), 0)

    def diffusivity_at(self, density: Floats) -> Floats:
        """r U″(r), the pressure's slope."""
        return density * self._sum("second_derivative", density)

    def pressures(self, areas: Floats) -> Floats:
        """−F′(a)."""
        return self.pressure_at(self.masses / areas)

    def root_derivatives(self, roots: Floats) -> tuple[Floats, Floats]:
        """The first two derivatives of f(t) = F(t²), which McCann's condition makes convex."""
        density = self.masses / roots**2
        pressure = self.pressure_at(density)
        bend = 4 * density**2 * self._sum("second_derivative", density) - 2 * pressure
        return -2 * roots * pressure, np.maximum(bend, 0)

    def shrinkage_limits(self, areas: Floats, least_area: float) -> Floats:
        """The share of each area that one step of a linearized model may take."""
        return np.minimum(
            0.999 * (1 - self.floors / areas), np.clip(1 - least_area / areas, 0, 0.95)
        )

    def expression(self, areas: Floats, stretch: Any) -> Any:
        """Σ F_p(a_p u_p²) of a cvxpy `stretch` u. Every term must have a conic form."""
        total: Any = 0.0
        for term in self.terms:
            form, name = term.conic(self.masses / areas, stretch), type(term).__name__
            if hasattr(form, "is_convex") and not (form.is_convex() and form.shape == areas.shape):
                raise InputError(f"{name}.conic must give a convex cvxpy expression of shape (N,)")
            total = total + (term.weight * areas) @ form
        return total


class PositionCost:
    """The transport cost Σ μ_p |G_p − p|² / (2τ), plus the potentials and interactions."""

    def __init__(
        self, terms: Sequence[ParticleCost], points: Floats, masses: Floats, tau: float
    ) -> None:
        self.terms, self.points, self.masses, self.tau = terms, points, masses, tau
        self.smooth_terms = [term for term in terms if term.smooth]
        kinked = [term for term in terms if not term.smooth]
        self.radial_terms = [term for term in kinked if isinstance(term, RadialCost)]
        self.rough_terms: list[ParticleCost] = []
        if len(self.radial_terms) < len(kinked):  # only a conic solver can minimize their sum
            self.radial_terms = []
            self.rough_terms = sorted(kinked, key=lambda term: isinstance(term, RadialCost))
        self.convexity = convexity = sum(term.weight * term.convexity for term in terms)
        if 1 + tau * convexity < -1e-12:
            raise InputError(
                f"tau = {tau:g} is too long for the semi-convex potential: the step is convex "
                f"only for tau ≤ 1/Λ = {-1 / convexity:.6g}"
            )
        self.moduli: Floats = masses * max(1 / tau + convexity, 0)  # of strong convexity

    def transport(self, positions: Floats) -> Floats:
        """Each particle's transport cost."""
        moves = positions - self.points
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
        gradient = self.masses[:, None] * (positions - self.points) / self.tau
        for term in self.smooth_terms if terms is None else terms:
            gradient += term.weight * term.gradient(positions, self.masses)
        return gradient

    def subgradient(self, positions: Floats) -> Floats:
        """The gradient of the whole cost, with the mean slope where a term has a kink."""
        gradient = self.gradient(positions)
        for term in (*self.radial_terms, *self.rough_terms):
            gradient += term.weight * term.gradient(positions, self.masses)
        return gradient

    def hessian(
        self, positions: Floats, terms: Sequence[ParticleCost] | None = None
    ) -> tuple[Floats, Floats]:
        """The same for the Hessian: blocks B and a factor U, for B − U Uᵀ."""
        blocks = self.masses[:, None, None] * np.eye(2) / self.tau
        factors = [np.empty((2 * len(positions), 0))]
        for term in self.smooth_terms if terms is None else terms:
            diagonal, factor = term.hessian(positions, self.masses)
            blocks += term.weight * diagonal
            if factor is not None:
                factors.append(math.sqrt(term.weight) * factor)
        return blocks, np.hstack(factors)
