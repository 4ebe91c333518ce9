"""A step as the "problem" of a proof: plain numbers that say all that is minimized."""

from __future__ import annotations

from typing import Any

import numpy as np

from cvxjko._limits import require_at_most
from cvxjko._validate import Floats, Ints
from cvxjko.errors import InputError
from cvxjko.model.energies.base import Term
from cvxjko.model.energies.internal import Entropy
from cvxjko.model.energies.kinds import term_as_data
from cvxjko.model.objective import Objective
from cvxjko.model.step import Step, objective_of, require_domain
from cvxjko.proofs import checker


def require_provable(step: Step) -> None:
    """Refuse, with the reason, a step that the checker's theorem does not cover."""
    require_domain(step, "an exact proof")
    objective = objective_of(step)
    if step.gradient == "steiner":
        raise InputError(
            'gradient="steiner" is not convex, so its steps have no lower bound to prove. Use '
            '"stencil" or "free"'
        )
    require_at_most(objective.sites.count, checker.MAX_POINTS, "points in a proof")
    require_at_most(len(_terms(step, objective)), checker.MAX_TERMS, "terms in a proof")


def statement(step: Step) -> dict[str, Any]:
    objective = objective_of(step)
    sites, targets, stencil, stretch = objective.sites, None, None, None
    if step.targets is not None:
        targets = np.r_[step.targets, sites.points[objective.shown :]].tolist()
    if step.gradient == "stencil" or objective.is_stretched:
        edges = objective.stencil.planes
        stencil = by_point(edges.owner, edges.label, sites.count)
    if objective.is_stretched:
        rest = potential(sites.walls.origin, objective.reference.phi)
        stretch = {"pixels": step.pixels, "smoothing": step.smoothing, "rest": rest}
    return {
        "domain": step.domain.vertices.tolist(),
        "points": sites.points.tolist(),
        "masses": objective.masses.tolist(),
        "targets": targets,
        "tau": step.tau,
        "energy": _terms(step, objective),
        "rule": step.gradient,
        "stencil": stencil,
        "stretch": stretch,
    }


def potential(origin: Floats, values: Floats) -> dict[str, Any]:
    return {"origin": origin.tolist(), "values": values.tolist()}


def by_point(owner: Ints, values: Floats | Ints, count: int) -> list[list[Any]]:
    """A list for each point, of values that are grouped by their `owner`."""
    ends, flat = np.searchsorted(owner, np.arange(count + 1)).tolist(), values.tolist()
    return list(map(flat.__getitem__, map(slice, ends, ends[1:])))


def _terms(step: Step, objective: Objective) -> list[dict[str, Any]]:
    terms = [_as_data(term) for term in (*step.energy.terms, *objective.trace_terms)]
    for term in terms:
        if "bound" in term:  # a cap that is exactly full was eased, and that is what was solved
            term["bound"] = max(term["bound"], float(objective.area_cost.max_density))
    return terms


def _as_data(term: Term) -> dict[str, Any]:
    if type(term) is Entropy:
        return {"kind": "power", "m": 1.0, "weight": float(term.weight)}
    if (data := term_as_data(term)) is not None:
        if data["kind"] in checker.TERMS:
            return data
        if data["kind"] == "distance_interaction":
            raise InputError(
                f"{term} cannot be in a proof: its bound needs a multiplier for every pair of "
                "points. Of the interactions, proofs take QuadraticInteraction"
            )
    raise InputError(
        f"{term} cannot be in a proof: it is made of your own code, and the checker runs none. "
        "Proofs take the built-in convex terms, and GaussianPotential"
    )
