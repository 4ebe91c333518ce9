"""A primal-dual interior-point Newton method for convex steps. It never calls cvxpy.

The unknowns are φ, G and each cell's t, with t = √area(φ) as an equation. The inequalities are
t ≥ its floor and, where the rule has them, the pairs. Each has a slack of its own, so the
iterates need not be feasible; only the cells must never empty.
"""

from __future__ import annotations

import contextlib
import math
from dataclasses import replace

import numpy as np

from cvxjko._validate import Floats
from cvxjko.geometry.numerics.linear import boundary_step
from cvxjko.model.objective import Objective
from cvxjko.solvers.capping import under_cap
from cvxjko.solvers.ledger import Ledger, Settings
from cvxjko.solvers.newton.directions import Direction, NewtonSystem
from cvxjko.solvers.newton.iterate import Iterate, first_iterate, relinked
from cvxjko.solvers.start import improved, starting_point

_LENT = "bound from Newton"
_PATIENCE = 10  # iterations without progress


def minimize_interior(ledger: Ledger) -> None:
    objective, settings, count = ledger.objective, ledger.settings, ledger.objective.sites.count
    iterate = first_iterate(objective, ledger.best, ledger.expected_gap)
    scale, stalls, length = ledger.scale, 0.0, 1.0
    least_share = 0.01  # of the tolerance: how far the barrier may fall
    while not ledger.finished and stalls < _PATIENCE:
        error, system = ledger.error, NewtonSystem(objective, iterate, 0.1 * settings.tol * scale)
        # After a stall the barrier is kept higher, where the system is better conditioned.
        least_share = 0.08 if stalls >= 3 else least_share
        blocked, least_gap = length < 0.1, least_share * settings.tol * scale
        direction = system.centering(least_gap) if blocked else system.mehrotra(scale, least_gap)
        iterate, length = _advanced(system, direction, scale, strict=blocked)
        del system  # its factorization is most of the memory

        candidate = objective.candidate(iterate.diagram, iterate.positions)
        ledger.offer(candidate)
        pressures = iterate.multipliers[:count] / (2 * np.sqrt(iterate.diagram.areas))
        scale = (
            objective.scale(ledger.best, pressures - pressures.min())
            if objective.area_cost.capped
            else ledger.scale
        )
        unfinished = (
            max((1 - length) ** 2, min(direction.decrement / scale, 1)) * direction.decrement
        )
        estimate = iterate.complementarity + unfinished
        close = estimate <= settings.tol * scale
        if close and not math.isfinite(
            candidate.value
        ):  # over the cap, by little more than rounding
            mended = under_cap(objective, iterate.diagram) or iterate.diagram
            ledger.offer(objective.candidate(mended, iterate.positions))
        last = len(ledger.history) + 1 == settings.max_rounds or stalls >= _PATIENCE - 1
        if close or last or settings.trace:
            ledger.offer(improved(objective, candidate, rounds=1))
            # The multipliers balance the iterate's own G, feasible or not.
            ledger.certify(
                replace(candidate, positions=iterate.positions),
                iterate.links,
                iterate.multipliers[count:],
                estimate,
            )
        ledger.record(estimate, length, iterate.links, "interior point")
        if length < 1e-4 or (close and ledger.error > 0.9 * error):
            # Short steps near the end are usually nearly empty cells that are still settling.
            stalls += 0.2 if 1e-4 <= length < 0.99 else 1
        else:
            stalls = 0


def _advanced(
    system: NewtonSystem, direction: Direction, scale: float, strict: bool
) -> tuple[Iterate, float]:
    """The next iterate, and the longest step that the slacks, the cells and the merit allow."""
    objective, iterate, count = system.objective, system.iterate, len(system.roots)
    # Going ever closer to the boundary is what makes the last steps superlinear.
    caution = 1 - np.clip(iterate.complementarity / scale, 1e-4, 0.02)
    longest, dual_length = (min(1, caution * reach) for reach in system.reaches(direction))
    t = iterate.slacks[:count] + objective.area_cost.root_floors
    length = longest = min(longest, 0.8 * boundary_step(t, direction.slacks[:count]))
    multipliers = np.maximum(
        iterate.multipliers, np.abs(iterate.multipliers + direction.multipliers)
    )
    prices = 2 * (multipliers + np.pad(np.abs(system.slope), (0, len(multipliers) - count)))
    merit = _merit(objective, iterate, direction.barrier, prices)
    # Mehrotra's direction need not descend, so the merit may rise by part of the barrier.
    allowed = (
        merit + (0 if strict else 0.5) * iterate.complementarity + 1e-13 * (abs(merit) + scale)
    )
    for _ in range(30):
        moved = _moved(objective, iterate, direction, length)
        if moved is not None and _merit(objective, moved, direction.barrier, prices) <= allowed:
            break
        length *= 0.6
    else:
        return iterate, 0.0
    multipliers = iterate.multipliers + dual_length * length / longest * direction.multipliers
    # A cell that shrank more than foreseen must not lose the multiplier that holds it open.
    least = (0.5 if length < longest else 0.01) * (moved.slacks @ multipliers) / len(multipliers)
    multipliers[:count] = np.maximum(multipliers[:count], least / moved.slacks[:count])
    return relinked(objective, replace(moved, multipliers=multipliers)), length


def _moved(
    objective: Objective, iterate: Iterate, direction: Direction, length: float
) -> Iterate | None:
    """The primal step, or None if a cell shrinks far more than the linearization said."""
    count, floors = objective.sites.count, objective.area_cost.root_floors
    diagram = iterate.diagram.at(iterate.diagram.phi + length * direction.phi)
    slacks = iterate.slacks + length * direction.slacks
    if not (
        diagram.areas > 0.25 * np.minimum(iterate.diagram.areas, (slacks[:count] + floors) ** 2)
    ).all():
        return None
    # t follows the true cell, except where that would crowd it against its floor.
    true = np.sqrt(diagram.areas) - floors
    slacks[:count] = np.where((true > 0.3 * slacks[:count]) | (floors == 0), true, slacks[:count])
    positions = iterate.positions + length * direction.positions
    return replace(iterate, diagram=diagram, positions=positions, slacks=slacks)


def _merit(objective: Objective, iterate: Iterate, barrier: Floats, prices: Floats) -> float:
    """The objective with its barrier, and a price on what the slacks overstate."""
    count, diagram = objective.sites.count, iterate.diagram
    overstated = iterate.slacks - iterate.true_slacks(objective)
    overstated[:count] -= diagram.area_rounding / np.sqrt(diagram.areas)
    t = iterate.slacks[:count] + objective.area_cost.root_floors
    return float(
        objective.position_cost.value(iterate.positions)
        + objective.stretch_cost.value(diagram.phi)
        + objective.area_cost.values(t * t).sum()
        - barrier @ np.log(iterate.slacks)
        + prices @ np.maximum(overstated, 0)
    )


def lend_bound(ledger: Ledger) -> None:
    """Give a stalled cvxpy method this method's bound, once. Its answer stays its own.

    A conic solver's multipliers can be too rough to prove an answer that is in fact good.
    """
    objective = ledger.objective
    able = objective.rule.convex and not objective.position_cost.rough_terms
    if not able or ledger.finished or any(past.model == _LENT for past in ledger.history):
        return
    settings = Settings("newton", ledger.settings.tol / 4, 300)
    own = Ledger(objective, settings, starting_point(objective), began=0)
    with contextlib.suppress(np.linalg.LinAlgError):
        minimize_interior(own)
    if own.bound > ledger.bound:
        ledger.bound, ledger.pressures = own.bound, own.pressures
        ledger.offer(ledger.best)
    ledger.record(ledger.residual, 0, objective.rule.links(ledger.best.diagram), _LENT)
