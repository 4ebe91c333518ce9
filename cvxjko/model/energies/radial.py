"""|G − center|^power: a cost with a kink, and what bounds it from below without a solver."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from cvxjko._validate import Floats
from cvxjko.geometry.numerics.plane import dot, norm
from cvxjko.model.energies.particle_cost import ParticleCost


class RadialCost(ParticleCost):
    """A `pull` is a slope of |z|^power, per unit mass: shape (N, 2)."""

    smooth = False

    def __init__(self, term: Any, center: Floats, form: Callable[[Any, Floats], Any]) -> None:
        super().__init__(term)
        self.center, self.power, self._form = center, float(term.power), form

    def expression(self, positions: Any, masses: Floats) -> Any:
        return self._form(positions, masses)

    def value(self, positions: Floats, masses: Floats) -> float:
        return float(masses @ norm(positions - self.center) ** self.power)

    def gradient(self, positions: Floats, masses: Floats) -> Floats:
        offsets = positions - self.center
        distances = np.maximum(norm(offsets), 1e-150)
        return (masses * self.power * distances ** (self.power - 2))[:, None] * offsets

    def proximal_pull(self, wishes: Floats, reach: Floats) -> Floats:
        """The pull at the G that minimizes |G − wish|²/2 + reach |G − center|^power."""
        offsets, power = wishes - self.center, self.power
        distances = np.maximum(norm(offsets), 1e-300)
        if power == 1:
            return offsets / np.maximum(distances, reach)[:, None]
        # Solve r + reach · power · r^(power − 1) = distance. In log r that is convex, so Newton
        # descends to it from either bound.
        logs = np.minimum(np.log(distances), np.log(distances / (reach * power)) / (power - 1))
        for _ in range(40):
            r, pushed = np.exp(logs), reach * power * np.exp((power - 1) * logs)
            logs -= (r + pushed - distances) / (r + (power - 1) * pushed)
        return offsets * (power * np.exp((power - 1) * logs) / distances)[:, None]

    def tangent(self, positions: Floats, pulls: Floats) -> tuple[Floats, Floats]:
        """Slopes next to `pulls`, and the heights at `positions` of planes that have those slopes
        and lie below the cost everywhere (Fenchel's inequality).
        """
        sizes, power = norm(pulls) * (1 + 1e-15), self.power
        if power == 1:
            pulls = pulls / np.maximum(sizes, 1)[:, None]
            return pulls, dot(pulls, positions - self.center)
        conjugate = (power - 1) * (sizes / power) ** (power / (power - 1))
        return pulls, dot(pulls, positions - self.center) - conjugate
