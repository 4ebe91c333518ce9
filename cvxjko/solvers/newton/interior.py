"""A primal-dual interior-point Newton method for convex steps. It never calls cvxpy.

The unknowns are φ, G and each cell's t, with t = √area(φ) as an equation. The inequalities are
t ≥ its floor and, where the rule has them, the pairs. Each has a slack of its own, so the
iterates need not be feasible; only the cells must never empty.
"""

from __future__ import annotations

import math
from dataclasses import replace

from cvxjko._validate import Floats
from cvxjko.model.objective import Candidate
from cvxjko.solvers.capping import under_cap
from cvxjko.solvers.ledger import Ledger
from cvxjko.solvers.newton.control import InteriorControl
from cvxjko.solvers.newton.directions import NewtonSystem
from cvxjko.solvers.newton.iterate import Iterate, first_iterate
from cvxjko.solvers.newton.step_length import advanced
from cvxjko.solvers.start import improved


def minimize_interior(ledger: Ledger) -> None:
    objective, control = ledger.objective, InteriorControl(ledger)
    iterate = first_iterate(objective, ledger.best, ledger.expected_gap)
    while control.goes_on():
        system = NewtonSystem(objective, iterate, control.spare_gap)
        if control.blocked:
            direction = system.centering(control.least_gap)
        else:
            direction = system.mehrotra(control.least_gap)
        iterate, length = advanced(system, direction, control.scale, strict=control.blocked)
        forces = system.cost.forces_after(length * direction.positions, iterate.positions)
        del system  # its factorization is most of the memory

        candidate = objective.candidate(iterate.diagram, iterate.positions)
        ledger.offer(candidate)
        estimate = control.estimated_gap(iterate, direction, length)
        if control.wants_bound:
            _certify(ledger, iterate, candidate, forces, estimate, mend=control.close)
        ledger.record(estimate, length, iterate.links, "interior point")
        control.adapt(length)


def _certify(
    ledger: Ledger,
    iterate: Iterate,
    candidate: Candidate,
    forces: Floats,
    estimate: float,
    mend: bool,
) -> None:
    objective = ledger.objective
    if mend and not math.isfinite(candidate.value):  # over the cap, by little more than rounding
        mended = under_cap(objective, iterate.diagram) or iterate.diagram
        ledger.offer(objective.candidate(mended, iterate.positions))
    ledger.offer(improved(objective, candidate, rounds=1))
    # The multipliers balance the iterate's own G, feasible or not.
    base = replace(candidate, positions=iterate.positions)
    links, of_pairs = iterate.links, iterate.multipliers[objective.sites.count :]
    ledger.certify(base, links, forces.ravel() if links.are_equations else of_pairs, estimate)
