"""How far the interior-point method goes along a direction."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from cvxjko._validate import Floats
from cvxjko.model.objective import Objective
from cvxjko.solvers.newton.directions import Direction, NewtonSystem
from cvxjko.solvers.newton.iterate import Iterate, relinked


def advanced(
    system: NewtonSystem, direction: Direction, scale: float, strict: bool
) -> tuple[Iterate, float]:
    """The next iterate, and the longest step that the slacks, the cells and the merit allow."""
    objective, iterate, count = system.objective, system.iterate, len(system.roots)
    # Going ever closer to the boundary is what makes the last steps superlinear.
    caution = 1 - np.clip(iterate.complementarity / scale, 1e-4, 0.02)
    longest, dual_length = (min(1, caution * reach) for reach in system.reaches(direction))
    length = longest
    multipliers = np.maximum(
        iterate.multipliers, np.abs(iterate.multipliers + direction.multipliers)
    )
    prices = 2 * (multipliers + np.pad(np.abs(system.slope), (0, len(multipliers) - count)))
    merit = _merit(system, iterate, direction.barrier, prices)
    # Mehrotra's direction need not descend, so the merit may rise by part of the barrier.
    allowed = (
        merit + (0 if strict else 0.5) * iterate.complementarity + 1e-13 * (abs(merit) + scale)
    )
    for _ in range(30):
        moved = _moved(objective, iterate, direction, length)
        if moved is not None and _merit(system, moved, direction.barrier, prices) <= allowed:
            break
        length *= 0.6
    else:
        return iterate, 0.0
    multipliers = iterate.multipliers + dual_length * length / longest * direction.multipliers
    aims = system.cost.aims_after(length * direction.positions)
    return relinked(objective, replace(moved, multipliers=multipliers, aims=aims)), length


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


def _merit(system: NewtonSystem, iterate: Iterate, barrier: Floats, prices: Floats) -> float:
    """The objective with its barrier, and a price on what the slacks overstate."""
    objective, count, diagram = system.objective, len(system.roots), iterate.diagram
    overstated = iterate.slacks - iterate.true_slacks(objective)
    overstated[:count] -= diagram.area_rounding / np.sqrt(diagram.areas)
    t = iterate.slacks[:count] + objective.area_cost.root_floors
    return float(
        system.cost.value(iterate.positions)
        + objective.stretch_cost.value(diagram.phi)
        + objective.area_cost.values(t * t).sum()
        - barrier @ np.log(iterate.slacks)
        + prices @ np.maximum(overstated, 0)
    )
