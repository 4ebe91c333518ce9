"""Keller-Segel past its critical mass: a solution that ends, as mass gathers at a point."""

from __future__ import annotations

import math

import numpy as np

from cvxjko.errors import SolveError
from cvxjko.flows.definition import Definition
from cvxjko.model.energies.base import Energy, InternalEnergy
from cvxjko.model.energies.explicit import LogInteraction
from cvxjko.model.energies.internal import Power
from cvxjko.solvers.solution import Solution

_UNRESOLVED = 0.25  # the share by which the attraction shrinks the densest cell's sides in a step


def critical_mass(energy: Energy) -> float:
    """2D/w, for a diffusion D and an attraction w log |z|. A stiffer pressure holds any mass."""
    attraction = sum(term.weight for term in energy.terms if isinstance(term, LogInteraction))
    internal = [term for term in energy.terms if isinstance(term, InternalEnergy)]
    soft = [term for term in internal if isinstance(term, Power) and term.m <= 1]
    if attraction <= 0 or not internal or len(soft) < len(internal):
        return math.inf
    return 2 * sum(term.weight for term in soft if term.m == 1) / attraction


def require_no_blow_up(problem: Definition, last: Solution | None) -> None:
    mass, critical = problem.initial.total_mass, critical_mass(problem.energy)
    if last is None or mass <= critical * (1 + 1e-9):
        return
    attraction = sum(t.weight for t in problem.energy.terms if isinstance(t, LogInteraction))
    peak = float(
        np.quantile(last.densities, 0.9, weights=last.step.measure.masses, method="inverted_cdf")
    )
    if 2 * np.pi * attraction * peak * problem.tau > _UNRESOLVED:
        raise SolveError(
            f"the flow is nearing blow-up. Its mass, {mass:.6g}, is past the critical mass "
            f"{critical:.6g}, so it gathers at a point in a finite time; the density has passed "
            f"{peak:.3g}. A shorter tau follows it further, but nothing goes past blow-up"
        )
