"""The particles' part of the certificate: min over G of cost(G) + ⟨forces, G − positions⟩."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from cvxjko._validate import Floats
from cvxjko.geometry.numerics.plane import norm
from cvxjko.model.costs import PositionCost
from cvxjko.model.objective import Candidate, Objective

_SWEEPS = 300  # over several radial terms, each finding its best tangent given the others'


class Tangent(NamedTuple):
    """value + ⟨slopes, δG⟩ + ½ Σ moduli |δG|² lies below the cost, its rough terms aside."""

    value: float
    slopes: Floats
    pulls: list[Floats]  # each radial term's part in the slopes


def tangent_below(cost: PositionCost, positions: Floats, forces: Floats) -> Tangent:
    """At a kink there are many tangents. This is the one that best balances `forces`."""
    value, slopes = cost.value(positions, cost.smooth_terms), cost.gradient(positions)
    terms, masses = cost.radial_terms, cost.masses[:, None]
    # With no strong convexity left, any modulus serves to choose the tangent by.
    moduli = cost.moduli[:, None] if cost.moduli.all() else masses / cost.tau
    pulls = [term.gradient(positions, np.ones(len(masses))) for term in terms]
    for _ in range(_SWEEPS if len(terms) > 1 else 1):
        before = np.array(pulls)
        for index, term in enumerate(terms):
            others = sum(
                t.weight * pull for t, pull in zip(terms, pulls, strict=True) if t is not term
            )
            wishes = positions - (slopes + forces + masses * others) / moduli
            pulls[index] = term.proximal_pull(wishes, (term.weight * masses / moduli)[:, 0])
        if np.allclose(pulls, before, rtol=1e-10, atol=0):
            break
    for term, pull in zip(terms, pulls, strict=True):
        pull, heights = term.tangent(positions, pull)
        value += term.weight * float(cost.masses @ heights)
        slopes = slopes + term.weight * masses * pull
    return Tangent(value, slopes, pulls)


def least_position_cost(
    objective: Objective, base: Candidate, tangent: Tangent, forces: Floats, unconfined: bool
) -> float:
    """`unconfined` says that G may leave the domain, as under a rule of equations."""
    cost, slopes = objective.position_cost, tangent.slopes + forces
    reach = None if unconfined else 2 * objective.sites.walls.radius
    if cost.rough_terms:
        from cvxjko.bounds.rough_bound import least_rough_cost

        scale = objective.scale(base)
        return tangent.value + least_rough_cost(cost, base.positions, slopes, reach, scale)
    steepness = norm(slopes)
    distance = np.minimum(steepness / np.maximum(cost.moduli, 1e-300), reach or np.inf)
    return tangent.value - float(distance @ (steepness - cost.moduli * distance / 2))
