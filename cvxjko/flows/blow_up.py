"""Keller-Segel past its critical mass: a solution that ends, as mass gathers at a point."""

from __future__ import annotations

import numpy as np

from cvxjko.errors import SolveError
from cvxjko.flows.definition import Definition, measure_of
from cvxjko.model.energies.base import InternalEnergy
from cvxjko.model.energies.explicit import LogInteraction
from cvxjko.model.energies.internal import Power
from cvxjko.solvers.solution import Solution

_UNRESOLVED = 0.5  # the share by which the attraction shrinks the densest cells' sides in a step


def require_no_blow_up(problem: Definition, last: Solution | None, done: int) -> None:
    """With a diffusion D and an attraction w log |z|, the critical mass is 2D/w."""
    terms = problem.energy.terms
    logarithms = [term for term in terms if isinstance(term, LogInteraction)]
    internal = [term for term in terms if isinstance(term, InternalEnergy)]
    soft = [term for term in internal if isinstance(term, Power) and term.m <= 1]
    attraction = sum(term.weight for term in logarithms)
    # A stiffer pressure holds any mass. With none, particles meet and go on together.
    if last is None or attraction <= 0 or not internal or len(soft) < len(internal):
        return
    start = measure_of(problem.initial)
    entropies, mass = [term.weight for term in soft if term.m == 1], start.total_mass
    critical = 2 * sum(entropies) / attraction
    if mass <= critical * (1 + 1e-9):
        return
    weights = last.step.measure.masses
    peak = np.quantile(last.densities, 0.9, weights=weights, method="inverted_cdf")
    unresolved = 2 * np.pi * attraction * peak * problem.tau > _UNRESOLVED
    # With no other force, the variance falls at least this fast, and cannot pass zero.
    alone = problem.drift is None and len(entropies) + len(logarithms) == len(terms)
    fall = 2 * attraction * mass * (mass - critical) * problem.tau * (done + 1)
    if unresolved or (alone and fall > start.second_moment(start.mean)):
        raise SolveError(
            f"the flow is at blow-up, as nearly as tau resolves it. Its mass, {mass:.6g}, is past "
            f"the critical mass {critical:.6g}, so it gathers at a point in a finite time; the "
            f"density has passed {peak:.3g}. A shorter tau follows it closer, but not beyond"
        )
