"""A primal-dual interior-point Newton method for convex steps, with the exact Hessian.

The unknowns are φ, G and each cell's t, with t = √area(φ) as an equation. The inequalities are
t ≥ its floor and, where the rule has them, the pairs. A pair that becomes a neighbour joins with
a slack of its own, so the iterates need not be feasible; only the cells must never empty.
"""

from __future__ import annotations

import contextlib
from dataclasses import dataclass, replace

import numpy as np

from cvxjko._validate import Floats
from cvxjko.geometry.diagram import Diagram
from cvxjko.model.rules import Links
from cvxjko.model.step import Candidate, Objective
from cvxjko.solvers.elimination import newton_solver
from cvxjko.solvers.matching import under_cap
from cvxjko.solvers.ledger import Ledger, O, Settings
from cvxjko.solvers.start import starting_point
from cvxjko.solvers.hinges import boundary_step

_LENT = "bound from Newton"
_PATIENCE = 10  # iterations without progress


@dataclass(frozen=True, eq=False)
class _Iterate:
    """`slacks` and `multipliers` hold the cells' t − floor first, and then the pairs."""

    diagram: Diagram
    positions: Floats
    links: Links
    slacks: Floats
    multipliers: Floats
    tensions: Floats  # the multiplier's estimate of −f′(t)

    @property
    def barrier(self) -> float:
        return float(self.slacks @ self.multipliers) / len(self.slacks)


@dataclass(frozen=True, eq=False)
class _Direction:
    phi: Floats
    positions: Floats
    slacks: Floats
    multipliers: Floats
    tensions: Floats
    decrement: float


def minimize_interior(ledger: Ledger) -> None:
    """Iterate until the ledger is satisfied, or until no step is possible."""
    objective, count = ledger.objective, ledger.objective.sites.count
    iterate = _first_iterate(objective, ledger.best)
    scale, stalls, length = ledger.scale, 0, 1.0
    while not ledger.finished and stalls < _PATIENCE:
        direction = _mehrotra(objective, iterate, max(1e-2 * ledger.settings.tol * scale, (length < O.get("cen", 0.1)) * iterate.barrier * len(iterate.slacks)))
        iterate, length = _advanced(objective, iterate, direction, scale)
        before = ledger.error
        estimate = (
            float(iterate.slacks @ iterate.multipliers) + (1 - length) ** 2 * direction.decrement
        )
        candidate = objective.candidate(iterate.diagram, iterate.positions)
        if not np.isfinite(candidate.value) and estimate <= ledger.settings.tol * scale:
            mended = under_cap(objective, iterate.diagram) or iterate.diagram
            ledger.offer(objective.candidate(mended, iterate.positions))
        ledger.offer(candidate)
        scale = ledger.scale
        if objective.area_cost.capped:
            roots = np.sqrt(iterate.diagram.areas)
            pressures = iterate.multipliers[:count] / (2 * roots)
            scale = max(scale, float((pressures - pressures.min()) @ roots**2))
        close = estimate <= ledger.settings.tol * scale
        last = len(ledger.history) + 1 == ledger.settings.max_rounds or stalls == _PATIENCE - 1
        if close or last or ledger.settings.trace:
            ledger.certify(candidate, iterate.links, iterate.multipliers[count:], estimate)
        stalls = stalls + 1 if length < 1e-4 or (close and ledger.error > 0.9 * before) else 0
        ledger.record(estimate, length, iterate.links, "interior point")
        if O.get("v") and ledger._began:
            print(
                len(ledger.history),
                f"len {length:.3f} comp {iterate.barrier * len(iterate.slacks) / scale:.1e} dec {direction.decrement / scale:.1e} err {ledger.error:.1e} val {candidate.value:.10g} pairs {len(iterate.slacks) - count} mism {np.abs((iterate.slacks[:count] + np.sqrt(objective.area_cost.floors)) / np.sqrt(iterate.diagram.areas) - 1).max():.1e} amin {iterate.diagram.areas.min():.1e}",
            )


def _first_iterate(objective: Objective, start: Candidate) -> _Iterate:
    diagram, cost = start.diagram, objective.position_cost
    roots = np.sqrt(diagram.areas)
    links = objective.rule.links(diagram, diagram.rival_keys(O.get("rival", 0.0)))
    slacks = roots - np.sqrt(objective.area_cost.floors)
    pull = np.linalg.norm(cost.gradient(start.positions), axis=1)
    barrier = (
        O.get("mu0", 0.1)
        * (objective.scale(start) + pull @ np.minimum(roots, pull * cost.tau / cost.masses))
        / len(roots)
    )
    if not links.are_equations:
        pairs = links.slacks(diagram.phi, start.positions)
        slacks = np.r_[
            slacks,
            np.maximum(pairs, O.get("z0", 1) * _least_slacks(objective, diagram, links, barrier)),
        ]
    tensions = -objective.area_cost.root_derivatives(roots)[0]
    return _Iterate(diagram, start.positions, links, slacks, barrier / slacks, tensions)


def _least_slacks(objective: Objective, diagram: Diagram, links: Links, barrier: float) -> Floats:
    """The slack at which a pair's barrier is as stiff as its particle's transport cost."""
    natural = np.sqrt(barrier * objective.step.tau / objective.masses[links.planes.owner])
    return np.minimum(natural, diagram.spreads(links.planes))


def _mehrotra(objective: Objective, iterate: _Iterate, least_gap: float) -> _Direction:
    """Predict with no barrier, then aim at a barrier as small as the prediction got far."""
    diagram, links, count = iterate.diagram, iterate.links, objective.sites.count
    slacks, multipliers, tensions = iterate.slacks, iterate.multipliers, iterate.tensions
    roots, t = np.sqrt(diagram.areas), slacks[:count] + np.sqrt(objective.area_cost.floors)
    slope, bend = objective.area_cost.root_derivatives(t)
    # Linearizing tension / −f′(t) = 1, not the difference, is what makes barriers easy.
    bend *= np.divide(tensions, -slope, out=np.ones(count), where=slope < 0)
    weights = multipliers / slacks
    stiff = bend + weights[:count]
    stiffness = diagram.root_curvature((tensions + multipliers[:count]) / (2 * roots), stiff)
    cost = objective.position_cost
    solve = newton_solver(stiffness, cost.hessian(iterate.positions), links, weights[count:])
    gradient, jacobian = cost.gradient(iterate.positions).ravel(), diagram.basis_jacobian
    true_slacks = [roots - t + slacks[:count]]
    if not links.are_equations:
        true_slacks.append(links.slacks(diagram.phi, iterate.positions))
    mismatch = np.concatenate(true_slacks) - slacks

    def direction(products: Floats) -> _Direction:
        pushes = products / slacks - weights * mismatch
        for_phi = jacobian.T @ ((pushes[:count] - slope - bend * mismatch[:count]) / (2 * roots))
        for_positions = -gradient
        if not links.are_equations:
            for_phi += links.phi_matrix.T @ pushes[count:]
            for_positions -= links.position_matrix.T @ pushes[count:]
        change, moves = solve(for_phi, for_positions)
        changes = [jacobian @ change / (2 * roots)]
        if not links.are_equations:
            changes.append(links.phi_matrix @ change - links.position_matrix @ moves)
        opening = np.concatenate(changes) + mismatch
        return _Direction(
            phi=objective.sites.basis @ change,
            positions=moves.reshape(-1, 2),
            slacks=opening,
            multipliers=products / slacks - multipliers - weights * opening,
            tensions=-slope - tensions - bend * opening[:count],
            decrement=abs(float(for_phi @ change + for_positions @ moves)) / 2,
        )

    guess = direction(np.zeros_like(slacks))
    primal, dual = (
        min(1, boundary_step(slacks, guess.slacks)),
        min(1, boundary_step(multipliers, guess.multipliers)),
    )
    predicted = (
        (slacks + primal * guess.slacks) @ (multipliers + dual * guess.multipliers) / len(slacks)
    )
    barrier = max(
        iterate.barrier * min(predicted / iterate.barrier, 1) ** O.get("pw", 3),
        least_gap / len(slacks),
    )
    products = barrier - guess.slacks * guess.multipliers * (primal * dual) ** O.get("cd", 0.5)
    best = direction(products)
    for _ in range(O.get("gz", 2)):
        # Gondzio's correctors: re-centre the few products that would block a longer step.
        reach = min(
            boundary_step(slacks, best.slacks), boundary_step(multipliers, best.multipliers)
        )
        if reach >= 0.9:
            break
        aim = min(1.5 * reach + 0.2, 1)
        trial = (slacks + aim * best.slacks) * (multipliers + aim * best.multipliers)
        products = products + np.maximum(
            np.clip(trial, 0.1 * barrier, 10 * barrier) - trial, -10 * barrier
        )
        other = direction(products)
        if (
            min(boundary_step(slacks, other.slacks), boundary_step(multipliers, other.multipliers))
            < 1.05 * reach
        ):
            break
        best = other
    return best


def _advanced(
    objective: Objective, iterate: _Iterate, direction: _Direction, scale: float
) -> tuple[_Iterate, float]:
    diagram, count = iterate.diagram, objective.sites.count
    floors = np.sqrt(objective.area_cost.floors)
    caution = 1 - np.clip(iterate.barrier * len(iterate.slacks) / scale, 1e-4, O.get("ca", 0.02))
    length = min(1, caution * boundary_step(iterate.slacks, direction.slacks))
    length = min(
        length, 0.8 * boundary_step(iterate.slacks[:count] + floors, direction.slacks[:count])
    )
    dual_length = min(1, caution * boundary_step(iterate.multipliers, direction.multipliers))
    if O.get("same"):
        length = dual_length = min(length, dual_length)
    full, cost = length, objective.area_cost
    before = iterate.slacks[:count] + floors
    values, (slope, bend) = cost.values(before**2), cost.root_derivatives(before)
    for _ in range(30):
        trial = diagram.at(diagram.phi + length * direction.phi)
        slacks = iterate.slacks + length * direction.slacks
        roots, t = np.sqrt(trial.areas), slacks[:count] + floors
        if (trial.areas > O.get("keep", 0.25) * np.minimum(diagram.areas, t * t)).all():
            # t follows the true cell, except where that would crowd it against its floor.
            follows = roots - floors > O.get("fol", 0.3) * slacks[:count]
            slacks[:count] = np.where(follows | (floors == 0), roots - floors, slacks[:count])
            t = slacks[:count] + floors
            change = t - before
            surprise = cost.values(t * t) - values - change * (slope + bend * change / 2)
            if surprise.sum() <= O.get("sur", 1) * length * direction.decrement + iterate.barrier * len(slacks) + 1e-13 * np.abs(values).sum():
                break
        length *= 0.6
    else:
        return iterate, 0.0
    dual_length *= length / full
    multipliers = iterate.multipliers + dual_length * direction.multipliers
    # A cell that shrank more than foreseen must not lose the multiplier that holds it open.
    average = slacks @ multipliers / len(slacks)
    multipliers[:count] = np.maximum(multipliers[:count], (O.get("hold", 0.5) if length < full else O.get("hold0", 0.01)) * average / slacks[:count])
    exact = -objective.area_cost.root_derivatives(t)[0]
    tensions = np.clip(
        iterate.tensions + length * direction.tensions,
        O.get("tl", 0.1) * np.minimum(exact, iterate.tensions),
        O.get("th", 100) * exact,
    )
    if O.get("prim"):
        tensions = exact
    positions = iterate.positions + length * direction.positions
    moved = _Iterate(trial, positions, iterate.links, slacks, multipliers, tensions)
    return (moved if moved.links.are_equations else _relinked(objective, moved)), length


def _relinked(objective: Objective, iterate: _Iterate) -> _Iterate:
    """Let new neighbours in, and drop the former ones that are now far from mattering."""
    diagram, count, old = iterate.diagram, objective.sites.count, iterate.links.planes
    near = iterate.slacks[count:] < O.get("drop", 3) * diagram.spreads(old)
    links = objective.rule.links(
        diagram, np.r_[old.keys[near], diagram.rival_keys(O.get("rival", 0.0))]
    )
    place = np.minimum(np.searchsorted(old.keys, links.planes.keys), len(old) - 1)
    known = old.keys[place] == links.planes.keys
    barrier = iterate.barrier
    true = links.slacks(diagram.phi, iterate.positions)
    fresh = np.maximum(np.abs(true), _least_slacks(objective, diagram, links, barrier))
    slacks = np.where(known, iterate.slacks[count + place], fresh)
    multipliers = np.where(known, iterate.multipliers[count + place], barrier / fresh)
    return replace(
        iterate,
        links=links,
        slacks=np.r_[iterate.slacks[:count], slacks],
        multipliers=np.r_[iterate.multipliers[:count], multipliers],
    )


def lend_bound(ledger: Ledger) -> None:
    """Give a stalled cvxpy method this method's bound, once. Its answer stays its own.

    A conic solver's multipliers can be too rough to prove an answer that is in fact good.
    """
    objective = ledger.objective
    if ledger.finished or not objective.rule.convex or objective.position_cost.rough_terms or any(past.model == _LENT for past in ledger.history):
        return
    settings = Settings("newton", ledger.settings.tol / 4, 300)
    own = Ledger(objective, settings, starting_point(objective), 0)
    with contextlib.suppress(np.linalg.LinAlgError):
        minimize_interior(own)
    if own.bound > ledger.bound:
        ledger.bound, ledger.pressures = own.bound, own.pressures
    ledger.record(ledger.best.value - ledger.bound, 0, objective.rule.links(ledger.best.diagram), _LENT)
