"""`method="newton"` on a convex step: a primal-dual interior-point method. It never calls cvxpy.

The unknowns are φ, G and each cell's t, with t = volume(φ)^(1/d) as an equation. The inequalities
are t ≥ its floor and, where the rule has them, the pairs. Each has a slack of its own, so the
iterates need not be feasible; only the cells must never empty.
"""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from cvxjko._validate import Floats
from cvxjko.geometry.diagram import Diagram
from cvxjko.geometry.numerics.arrays import dot, norm, rows, sum_by
from cvxjko.model.feasible import improved, under_cap
from cvxjko.model.objective import Candidate, Objective
from cvxjko.model.rules import Coupling
from cvxjko.programs.working_set import WorkingSet, near_pairs
from cvxjko.solvers.line_search import backtrack, is_trusted
from cvxjko.solvers.newton_system import Direction, Iterate, NewtonSystem
from cvxjko.solvers.step_state import StepState

# Shares of the gap that the tolerance allows:
_SPARE = 0.1  # what keeping cells above their rounding may cost
_LOWEST_BARRIER = 0.01  # lower gains nothing

_BLOCKED_STEP = 0.1  # after a shorter step, the next one only re-centres
_COLD_BARRIER = 0.1  # of the energy at stake in each cell
_PAIR_FACTOR = 4  # a higher barrier keeps pairs from jamming the first steps


def minimize_interior(state: StepState, expected_gap: float | None = None) -> None:
    """From the incumbent. `expected_gap` is about its gap, if it is thought to be good."""
    objective, settings = state.objective, state.settings
    iterate = _first_iterate(objective, state.incumbent, expected_gap)
    scale, is_blocked = state.scale, False
    while not state.finished:
        allowed_gap = settings.tol * scale

        # Take a step.
        system = NewtonSystem(objective, iterate, spare_gap=_SPARE * allowed_gap)
        if is_blocked:
            direction = system.centering(least_gap=_LOWEST_BARRIER * allowed_gap)
        else:
            direction = system.mehrotra(least_gap=_LOWEST_BARRIER * allowed_gap)
        iterate, length = _line_search(system, direction, scale, strict=is_blocked)
        forces = system.cost.forces_after(length * direction.positions, iterate.positions)
        candidate = objective.candidate(iterate.diagram, iterate.positions)
        state.offer(candidate)

        # Estimate the gap: the barrier's share, and what the step left of the model's decrease.
        scale = _scale(state, iterate)
        left = max((1 - length) ** 2, min(direction.decrement / scale, 1))
        estimate = iterate.complementarity + left * direction.decrement
        is_close = estimate <= settings.tol * scale

        # A bound costs about an iteration, so it waits until it may suffice, or for the end.
        is_last = (
            len(state.history) + 1 == settings.max_rounds or state.stalls + 1 == settings.patience
        )
        is_stuck = is_blocked and not length  # the next iteration would be this one again
        is_balanced = is_close and not state.stalls and _has_ghosts_to_balance(objective)
        if is_balanced:
            forces = system.balanced_forces(iterate)
        if is_close:
            state.examine(system)
        del system  # its factorization is most of the memory
        if is_close or is_last or is_stuck or settings.trace:
            _certify(state, iterate, candidate, forces, estimate, is_close, is_balanced)
        state.record(state.entry(estimate, length, iterate.coupling, "interior point"), estimate)
        if is_stuck:
            return
        is_blocked = length < _BLOCKED_STEP


def _has_ghosts_to_balance(objective: Objective) -> bool:
    cost, has_ghosts = objective.position_cost, objective.shown < objective.sites.count
    is_smooth = not (cost.nonsmooth_terms or objective.volume_cost.capped) and cost.moduli.all()
    has_pressure = objective.volume_cost.terms and not objective.trace_terms
    return bool(has_ghosts and has_pressure and is_smooth and not objective.rule.leaves_choice)


def _scale(state: StepState, iterate: Iterate) -> float:
    """The state learns a cap's pressures only from a bound, but the iterate has them already."""
    if not state.objective.volume_cost.capped:
        return state.scale
    pressures = iterate.multipliers[: state.objective.sites.count] / iterate.diagram.root_rates
    return state.objective.scale(state.incumbent, pressures - pressures.min())


def _certify(
    state: StepState,
    iterate: Iterate,
    candidate: Candidate,
    forces: Floats,
    estimate: float,
    mend: bool,
    is_balanced: bool,
) -> None:
    objective = state.objective
    if mend and not math.isfinite(candidate.value):  # over the cap, by little more than rounding
        mended = under_cap(objective, iterate.diagram) or iterate.diagram
        state.offer(objective.candidate(mended, iterate.positions))
    state.offer(improved(objective, candidate, rounds=1))
    # The multipliers balance the iterate's own G, feasible or not.
    base = replace(candidate, positions=iterate.positions)
    coupling, of_pairs = iterate.coupling, iterate.multipliers[objective.sites.count :]
    multipliers = forces.ravel() if coupling.is_equality else of_pairs
    state.certify(base, coupling, multipliers, estimate, is_balanced)


def _first_iterate(objective: Objective, start: Candidate, expected_gap: float | None) -> Iterate:
    """An iterate near the central path, with a barrier that suits how good the start is."""
    diagram, cost = start.diagram, objective.position_cost
    roots, forces = diagram.roots, cost.subgradient(start.positions)
    keys = near_pairs(diagram, start.positions).keys if objective.rule.leaves_choice else None
    coupling = objective.rule.coupling(diagram, keys)
    sizes = norm(forces)
    at_stake = objective.scale(start) + sizes @ np.minimum(roots, sizes * cost.tau / cost.masses)
    barrier = _COLD_BARRIER * float(at_stake) / len(roots)
    barrier *= 1 if coupling.is_equality else _PAIR_FACTOR
    slacks = roots - objective.volume_cost.root_floors
    if expected_gap is not None and not objective.volume_cost.capped:
        barrier = float(np.clip(0.5 * expected_gap / len(roots), 1e-6 * barrier, barrier))
    if not coupling.is_equality:
        pairs = coupling.slacks(diagram.phi, start.positions)
        if expected_gap is None:
            pairs = np.maximum(pairs, _natural_slacks(objective, diagram, coupling, barrier))
        else:
            pairs = _balanced_slacks(objective, diagram, coupling, pairs, forces, barrier)
        slacks = np.r_[slacks, pairs]
    kink_duals = [np.zeros_like(start.positions) for _ in cost.proximal_terms]
    return Iterate(diagram, start.positions, coupling, slacks, barrier / slacks, kink_duals)


def _natural_slacks(
    objective: Objective, diagram: Diagram, coupling: Coupling, barrier: float
) -> Floats:
    """The slack at which a pair's barrier is as stiff as its particle's transport cost."""
    natural = np.sqrt(barrier * objective.tau / objective.masses[coupling.half_spaces.owner])
    return np.minimum(natural, diagram.spreads(coupling.half_spaces))


def _balanced_slacks(
    objective: Objective,
    diagram: Diagram,
    coupling: Coupling,
    slacks: Floats,
    forces: Floats,
    barrier: float,
) -> Floats:
    """Slacks whose multipliers, barrier / slack, hold each particle against the facets it is on."""
    owner, normal = coupling.half_spaces.owner, coupling.half_spaces.normal
    touching = (slacks < 1e-7 * diagram.spreads(coupling.half_spaces))[:, None] * normal
    span = sum_by(owner, touching[:, :, None] * touching[:, None, :], len(forces))
    shares = np.linalg.solve(span + 1e-6 * np.eye(forces.shape[1]), forces[:, :, None])[:, :, 0]
    pushes = np.maximum(-dot(touching, rows(shares, owner)), 0)
    compliance = objective.tau / objective.masses[owner]
    free = slacks - compliance * pushes  # the slack that the particle would have if let go
    larger = (np.abs(free) + np.sqrt(free**2 + 4 * barrier * compliance)) / 2
    return np.where(free > 0, larger, barrier * compliance / larger)


def _with_new_neighbours(objective: Objective, iterate: Iterate) -> Iterate:
    """Let new neighbours in, each with a slack of its own, and drop those far from mattering."""
    if iterate.coupling.is_equality:
        return iterate
    diagram, count, old = iterate.diagram, objective.sites.count, iterate.coupling.half_spaces
    pairs = WorkingSet(old.keys)
    pairs.move_to(diagram, iterate.positions, prune=True)
    coupling = objective.rule.coupling(diagram, pairs.keys)
    place = np.minimum(np.searchsorted(old.keys, coupling.half_spaces.keys), len(old) - 1)
    known = old.keys[place] == coupling.half_spaces.keys
    barrier = iterate.complementarity / len(iterate.slacks)
    true = coupling.slacks(diagram.phi, iterate.positions)
    fresh = np.maximum(np.abs(true), _natural_slacks(objective, diagram, coupling, barrier))
    slacks = np.where(known, iterate.slacks[count + place], fresh)
    multipliers = np.where(known, iterate.multipliers[count + place], barrier / fresh)
    return replace(
        iterate,
        coupling=coupling,
        slacks=np.r_[iterate.slacks[:count], slacks],
        multipliers=np.r_[iterate.multipliers[:count], multipliers],
    )


def _line_search(
    system: NewtonSystem, direction: Direction, scale: float, strict: bool
) -> tuple[Iterate, float]:
    """The next iterate, and the longest step that the slacks, the cells and the merit allow."""
    objective, iterate, count = system.objective, system.iterate, len(system.rates)
    # Going ever closer to the boundary is what makes the last steps superlinear.
    caution = 1 - np.clip(iterate.complementarity / scale, 1e-4, 0.02)
    longest, dual_length = (min(1, caution * reach) for reach in system.reaches(direction))
    multipliers = np.maximum(
        iterate.multipliers, np.abs(iterate.multipliers + direction.multipliers)
    )
    penalties = 2 * (multipliers + np.pad(np.abs(system.slope), (0, len(multipliers) - count)))
    merit = _merit(system, iterate, direction.barrier, penalties)
    # Mehrotra's direction need not descend, so the merit may rise by part of the barrier.
    allowed = (
        merit + (0 if strict else 0.5) * iterate.complementarity + 1e-13 * (abs(merit) + scale)
    )

    def trial(share: float) -> Iterate | None:
        moved = _moved(objective, iterate, direction, share * longest)
        if moved is None or not is_trusted(moved.diagram, iterate.diagram):
            return None
        return moved if _merit(system, moved, direction.barrier, penalties) <= allowed else None

    moved, share = backtrack(trial, iterate)
    if not (length := share * longest):
        return iterate, 0.0
    multipliers = iterate.multipliers + dual_length * share * direction.multipliers
    kink_duals = system.cost.duals_after(length * direction.positions)
    return _with_new_neighbours(
        objective, replace(moved, multipliers=multipliers, kink_duals=kink_duals)
    ), length


def _moved(
    objective: Objective, iterate: Iterate, direction: Direction, length: float
) -> Iterate | None:
    """The primal step, or None if a cell shrinks far more than the linearization said."""
    count, floors = objective.sites.count, objective.volume_cost.root_floors
    diagram = iterate.diagram.trial_at(iterate.diagram.phi + length * direction.phi)
    if diagram is None:
        return None
    slacks = iterate.slacks + length * direction.slacks
    if not (diagram.roots > 0.5 * np.minimum(iterate.diagram.roots, slacks[:count] + floors)).all():
        return None
    # t follows the true cell, except where that would crowd it against its floor.
    true = diagram.roots - floors
    slacks[:count] = np.where((true > 0.3 * slacks[:count]) | (floors == 0), true, slacks[:count])
    positions = iterate.positions + length * direction.positions
    return replace(iterate, diagram=diagram, positions=positions, slacks=slacks)


def _merit(system: NewtonSystem, iterate: Iterate, barrier: Floats, penalties: Floats) -> float:
    """The objective with its barrier, and a penalty on what the slacks overstate."""
    objective, count, diagram = system.objective, len(system.rates), iterate.diagram
    overstated = iterate.slacks - iterate.true_slacks(objective)
    overstated[:count] -= 2 * diagram.volume_rounding / diagram.root_rates
    t = iterate.slacks[:count] + objective.volume_cost.root_floors
    return float(
        system.cost.value(iterate.positions)
        + objective.stretch_cost.value(diagram.phi)
        + objective.volume_cost.values(t**diagram.sites.dimension).sum()
        - barrier @ np.log(iterate.slacks)
        + penalties @ np.maximum(overstated, 0)
    )
