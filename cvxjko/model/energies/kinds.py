"""Energy terms as plain data: the `kind` and arguments of problem files, runs and proofs."""

from __future__ import annotations

import inspect
from typing import Any

import cvxjko
from cvxjko.geometry.spaces import Region
from cvxjko.model.energies.base import Term, arguments_of
from cvxjko.model.energies.explicit import ExplicitTerm

# By name, so that cvxpy is imported only for a term that needs it.
KINDS = {
    "entropy": "Entropy",
    "power": "Power",
    "congestion": "Congestion",
    "max_density": "MaxDensity",
    "quadratic_potential": "QuadraticPotential",
    "gaussian_potential": "GaussianPotential",
    "distance_potential": "DistancePotential",
    "quadratic_interaction": "QuadraticInteraction",
    "distance_interaction": "DistanceInteraction",
    "nonconvex_potential": "NonconvexPotential",
    "nonconvex_interaction": "NonconvexInteraction",
    "log_interaction": "LogInteraction",
    "walking_distance": "WalkingDistance",
}


def _term_class(kind: str) -> type[Term]:
    return getattr(cvxjko, KINDS[kind])


def built_term(kind: str, region: Region, arguments: dict[str, Any]) -> Term:
    """A term that needs a room gets the problem's, unless it names its own."""
    own: dict[str, Any] = {"room": region} if kind == "walking_distance" else {}
    return _term_class(kind)(**own | arguments)


def term_parameters(kind: str) -> dict[str, bool]:
    """The arguments of a kind of term, and whether each is required."""
    parameters = inspect.signature(_term_class(kind)).parameters
    return {
        name: each.default is each.empty
        for name, each in parameters.items()
        if name not in ("gradient", "room")
    }


def term_as_data(term: Term) -> dict[str, Any] | None:
    """The kind and arguments that rebuild a term, or None if it is made of a user's code."""
    if isinstance(term, ExplicitTerm) and callable(vars(term).get("value")):
        return None
    for kind, name in KINDS.items():
        if type(term).__name__ == name and type(term) is _term_class(kind):
            return {"kind": kind, **arguments_of(term)}
    return None
