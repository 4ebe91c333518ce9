"""Users' code is never stored. A run keeps its values on samples, and loads with stand-ins."""

from __future__ import annotations

import math
from typing import Any, NoReturn

import numpy as np

import cvxjko
from cvxjko._validate import Floats
from cvxjko.errors import InputError
from cvxjko.flows.problem import Problem
from cvxjko.geometry.rooms.room import Room, plan_of
from cvxjko.geometry.spaces import Region, space_of
from cvxjko.geometry.walls import Walls
from cvxjko.model.energies.base import InternalEnergy, ParticleEnergy, Term, cost_of
from cvxjko.model.energies.explicit import ExplicitTerm, force_of
from cvxjko.model.energies.forces import Force
from cvxjko.model.energies.particle_cost import ParticleCost, local_center
from cvxjko.model.pointwise import Pointwise

Description = dict[str, Any]


def _refuse(text: str) -> NoReturn:
    raise InputError(
        f"{text} was Python code, which a stored run does not hold. To solve or resume, build the "
        "problem again with it"
    )


class AbsentTerm(ParticleEnergy):
    """Stands in a loaded run for a term that was Python code, and refuses to be evaluated."""

    def __init__(self, description: Description) -> None:
        super().__init__(description["weight"])
        self.text = str(description["text"])
        self.convexity = float(description["convexity"])  # it may be what keeps the step convex

    def _cost(self, origin: Floats, spread: float | None) -> ParticleCost:
        return _AbsentCost(self)

    def __repr__(self) -> str:
        return f"{self.text} [code not stored]"


class _AbsentCost(ParticleCost):
    def __init__(self, term: AbsentTerm) -> None:
        super().__init__(term)
        self.convexity = term.convexity

    def _absent(self, positions: Any, masses: Floats) -> NoReturn:
        _refuse(self.term.text)

    value = gradient = hessian = _absent

    def require_periodic(self, walls: Walls) -> None:
        """It was, when the run was made."""


class AbsentForce(ExplicitTerm):
    def __init__(self, description: Description) -> None:
        super().__init__(description["weight"])
        self.text, self.is_implicit = str(description["text"]), "implicit" in description

    def _force(self, walls: Walls) -> Force:
        return _AbsentForce(self)

    def __repr__(self) -> str:
        return f"{self.text} [code not stored]"


class _AbsentForce(Force):
    def _absent(self, *_: Any) -> NoReturn:
        _refuse(self.term.text)

    energy = velocities = _absent  # type: ignore[assignment]

    def is_smooth(self, has_pressure: bool) -> bool:
        return self.term.is_implicit


def absent_drift(points: Floats, time: float) -> NoReturn:
    _refuse("the drift")


def describe_drift(drift: Any, problem: Problem) -> Description:
    points, times = _samples(problem.domain)[0][:20], problem.tau * np.array([0, 1, 2.5, 17, 301])
    function = Pointwise(drift, "drift(points, time)", (problem.domain.dimension,))
    found = [function(points.copy(), time) for time in times]
    return {"kind": "python", "fingerprint": _listed(np.ravel(found))}


def _listed(values: Any) -> list[float | None]:
    return [float(value) if math.isfinite(value) else None for value in values]


def describe_code(term: Term, problem: Problem) -> Description:
    with np.errstate(all="ignore"):
        values = _listed(_probe(term, problem))
    return {
        "kind": "python",
        "class": type(term).__name__,
        "text": repr(term),
        "weight": float(term.weight),
        "convexity": float(
            _cost(term, problem).convexity if isinstance(term, ParticleEnergy) else 0
        ),
        "fingerprint": values,
    } | ({"explicit": True} if isinstance(term, ExplicitTerm) else {})


def _cost(term: ParticleEnergy, problem: Problem) -> ParticleCost:
    return cost_of(term, np.zeros(problem.domain.dimension))


def _probe(term: Term, problem: Problem) -> list[float]:
    """The term's values on fixed samples. Stored runs depend on these staying as they are."""
    if isinstance(term, InternalEnergy):
        mean = problem.initial.total_mass / problem.domain.area
        highest = min(1e6 * mean, 0.999 * term.max_density)
        densities = np.geomspace(1e-4 * min(mean, highest), highest, 100)
        return [term.max_density, *term.value(densities)]
    points, masses = _samples(problem.domain)
    # The pairs still tell something of a function that is infinite on a part of the domain.
    groups = np.split(np.arange(1000), [*range(2, 40, 2), *range(40, 1000, 80)])
    if isinstance(term, ExplicitTerm):
        force = force_of(term, space_of(problem.domain).walls)
        return [force.energy(points[group], masses[group]) for group in groups]
    assert isinstance(term, ParticleEnergy)
    cost = _cost(term, problem)
    if not cost.smooth and isinstance(term, cvxjko.DistancePotential):
        points += local_center(
            term, 0 * points[0]
        )  # version 1 samples a subclass of it about its own centre
    return [cost.value(points[group], masses[group]) for group in groups]


def _samples(domain: Region) -> tuple[Floats, Floats]:
    """Points and masses."""
    # An additive recurrence, since NumPy does not promise to keep its random streams.
    turn, outward, masses = (np.arange(1, 1001)[:, None] * np.sqrt([2, 3, 5]) % 1).T
    if isinstance(domain, Room):
        plan = plan_of(domain)
        corners = plan.triangles[(turn * len(plan.triangles)).astype(int)]
        shares = np.c_[outward, masses, 1 - outward * masses][:, :, None]
        return (shares * corners).sum(axis=1) / shares.sum(axis=1) + plan.origin, masses
    ring = domain.vertices
    side, along = np.divmod(turn * len(ring), 1)
    rim = ring[side.astype(int) - 1]
    rim = rim + along[:, None] * (ring[side.astype(int)] - rim)
    points = ring.mean(axis=0) + np.sqrt(outward)[:, None] * (rim - ring.mean(axis=0))
    if domain.dimension == 3:  # or they would lie on a few triangles
        points += masses[:, None] / 2 * (ring[np.arange(1000) % len(ring)] - points)
    return points, masses


def same_values(was: Description, now: Description) -> bool:
    """Whether two fingerprints agree, up to the rounding of another machine."""
    old, new = (np.array(term["fingerprint"], dtype=float) for term in (was, now))
    return old.shape == new.shape and np.allclose(old, new, rtol=1e-10, atol=0, equal_nan=True)
