"""Blow-up: mass is seen to gather at a point, under an attraction that no pressure can halt."""

from __future__ import annotations

import math

import numpy as np
from scipy.optimize import brentq

from cvxjko._validate import Floats
from cvxjko.flows.scheme import Scheme
from cvxjko.flows.transition import Past, State, measure_of
from cvxjko.geometry.numerics.arrays import ball_volume, dot, norm

_FINEST = 1e-9  # of the domain: where it is asked whether a pressure would ever halt the attraction
_CORE = 0.05  # the least share of the mass that is watched
_UNRESOLVED = 0.5  # the share by which the attraction alone would shrink the core in a step


class BlowUp:
    """Watches the *core*: the `critical_mass` that lies nearest to the densest cell."""

    def __init__(self, scheme: Scheme, start: State) -> None:
        self._forcing, self._walls, self._mass = (
            scheme.forcing,
            scheme.space.walls,
            start.total_mass,
        )
        self.critical_mass, radius, least = (
            math.inf,
            _FINEST * self._walls.radius,
            1e-9 * self._mass,
        )
        # With no pressure at all, particles meet and go on together.
        may = self._forcing.has_pressure and self._forcing.pairs and self._forcing.cap == math.inf
        if may and self._excess(self._mass * (1 - 1e-9), radius) > 0:
            is_any = self._excess(least, radius) > 0
            self.critical_mass = 0 if is_any else brentq(self._excess, least, self._mass, (radius,))

    def _pull(self, radius: float) -> float:
        return sum(pair.pull(radius) for pair in self._forcing.pairs) / 2

    def _excess(self, mass: float, radius: float) -> float:
        """What a ball gains by shrinking, less the work against its pressure, for each unit mass.

        With a diffusion D and the attraction w log |z| it is w × mass − d D, at any radius.
        """
        d = self._walls.dimension
        density = np.array([mass / (ball_volume(d) * radius**d)])
        with np.errstate(all="ignore"):
            pressure = sum(t.weight * t.pressure(density) for t in self._forcing.internal_terms)
            return mass * self._pull(radius) - d * float(np.sum(pressure / density))

    def _core(self, state: State, center: Floats) -> tuple[float, float]:
        """Its mass, and its mean square distance from its own centre."""
        measure = measure_of(state)
        offsets = self._walls.nearest_image(measure.points - center)
        order = np.argsort(norm(offsets))
        masses, offsets = measure.masses[order], offsets[order]
        mass = max(self.critical_mass, _CORE * self._mass)
        shares = np.clip(mass - np.cumsum(masses) + masses, 0, masses) / mass
        offsets = offsets - shares @ offsets
        return mass, float(shares @ dot(offsets, offsets))

    def cause(self, past: Past, tau: float, horizon: float = 0) -> str | None:
        """What shows a blow-up, if it would come within the last step, of `tau`, or a `horizon`."""
        if self.critical_mass == math.inf or not past.last:
            return None
        solution = past.last[-1].solution
        densities, measure = solution.densities, solution.step.measure
        center = solution.gradient[densities.argmax()]
        (mass, first), (_, before), (_, now) = (
            self._core(state, center) for state in (past.start, past.earlier, past.state)
        )
        spacing = np.median(solution.cells.areas) ** (1 / self._walls.dimension)
        radius = max(math.sqrt(2 * now), 1e-3 * spacing)
        if not self._excess(self._mass, radius) > 0:
            return None
        # A ball of mass M and radius R contracts at the rate 2 w M / R².
        pulled = tau * 2 * self._pull(radius) * mass / radius**2
        has_gathered, fall = now < first / 2, 1 - now / max(before, 1e-300)
        is_due = fall * max(tau, horizon) > (1 - fall) * tau
        is_lost = pulled > _UNRESOLVED and fall > min(0.05 * pulled, 0.5)
        if not (has_gathered and (is_due or is_lost)) and not (past.done == 1 and pulled > 2):
            return None
        peak = np.quantile(densities, 0.9, weights=measure.masses, method="inverted_cdf")
        critical = self.critical_mass > 1e-3 * self._mass
        return (
            f"Its mass, {self._mass:.6g}, is "
            + f"past the critical mass {self.critical_mass:.6g}, so it is " * critical
            + f"gathering at a point, where the density has passed {peak:.3g}"
        )
