"""The quadratic interaction, which needs no sum over pairs."""

from __future__ import annotations

from typing import Any

import numpy as np

from cvxjko._validate import Floats
from cvxjko.geometry.numerics.plane import dot
from cvxjko.model.energies.base import ParticleEnergy
from cvxjko.model.energies.particle_cost import ParticleCost


class QuadraticInteraction(ParticleEnergy):
    """W(z) = weight · |z|². Over all ordered pairs it sums to 2 M Σ μ_p |G_p − mean|²."""

    def _cost(self, origin: Floats, spread: float) -> ParticleCost:
        return _VarianceCost(self)


class _VarianceCost(ParticleCost):
    pairwise = True

    def value(self, positions: Floats, masses: Floats) -> float:
        offsets = positions - masses @ positions / masses.sum()
        return float(2 * masses.sum() * masses @ dot(offsets, offsets))

    def gradient(self, positions: Floats, masses: Floats) -> Floats:
        return 4 * masses[:, None] * (masses.sum() * positions - masses @ positions)

    def hessian(self, positions: Floats, masses: Floats) -> tuple[Floats, Floats]:
        blocks = 4 * masses.sum() * masses[:, None, None] * np.eye(2)
        return blocks, np.kron(2 * masses[:, None], np.eye(2))

    def expression(self, positions: Any, masses: Floats) -> Any:
        import cvxpy as cp

        # The mean is the best centre, so a free centre keeps the program sparse.
        length = float(np.abs(positions.value).max()) or 1.0
        center = cp.Variable((1, 2), name="center")
        center.value = (masses @ positions.value)[None] / (masses.sum() * length)
        offsets = positions / length - np.ones((len(masses), 1)) @ center
        shares = np.sqrt(masses / masses.max())[:, None] * np.ones(2)
        factor = 2 * masses.sum() * masses.max() * length**2
        return factor * cp.sum_squares(cp.multiply(shares, offsets))
