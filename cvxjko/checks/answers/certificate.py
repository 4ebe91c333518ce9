"""`certify`: the verdict on anybody's answer to a step."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from cvxjko import _validate as check
from cvxjko._validate import Floats, Ints
from cvxjko.errors import ProofError, RefutedBoundError, RowMessage, SolveError
from cvxjko.geometry.diagram import Diagram
from cvxjko.geometry.numerics.arrays import dot, norm
from cvxjko.model.feasible import Guess, improved, under_cap
from cvxjko.model.objective import Candidate, Objective
from cvxjko.model.step import Step, require_exact_cells
from cvxjko.proofs.proof import Proof, prove_answer
from cvxjko.proofs.witness import GivenAnswer
from cvxjko.solvers.solution import Solution, answer_of
from cvxjko.solvers.solve import checked_settings, methods_of, solve_step

_FORGIVEN = 1e-5  # of a cell: an answer that is infeasible by less is mended, then judged


@dataclass(frozen=True, eq=False, repr=False)
class Certificate:
    """How far an answer is from optimal, from `certify`.

    Attributes
    ----------
    value : float
        The objective at the answer. It is infinite if the answer is not feasible.
    fault : str or None
        Why it is not feasible.
    lower_bound : float or None
        A bound on the optimum, which does not depend on the answer. A step that is not convex has
        none.
    residual : float
        The gap over the scale. Without a bound, it is what a local model could still gain.
    scale : float
        The size of the step's costs.
    tol : float
        The share of it that passes.
    distance : float or None
        A bound on the root mean square distance, weighted by mass, from G to the optimal G.
    blame : ndarray, shape (N,)
        An estimate of each cell's part in the gap. In an infeasible answer, it is how far each cell
        is from feasible.
    reference : Solution
        Our own solution of the step.
    mended : bool
        Whether φ broke a cap very slightly, and was moved to keep it.

    Examples
    --------
    >>> import cvxjko as jko
    >>> square, pair = jko.Domain.box(0, 0, 1, 1), jko.Measure([(0.25, 0.5), (0.75, 0.5)])
    >>> step = jko.Step(pair, jko.Power(2), square, tau=0.1)
    >>> round(jko.certify(step, [0, 0.3]).gap, 4)  # the areas are 0.6 and 0.4
    0.0417
    """

    value: float
    lower_bound: float | None
    residual: float
    scale: float
    tol: float
    fault: str | None
    distance: float | None
    blame: Floats
    reference: Solution
    mended: bool = False
    _answer: GivenAnswer | None = None

    def prove(self) -> Proof:
        """An exact proof whose upper bound is the value of this answer's own φ."""
        if self._answer is None:
            raise ProofError("the answer is not proved: it is not feasible")
        return prove_answer(self.reference, self._answer)

    @property
    def feasible(self) -> bool:
        """Whether the answer meets every constraint of the step."""
        return self.fault is None

    @property
    def gap(self) -> float | None:
        """The value is at most this far above the optimum."""
        return None if self.lower_bound is None else self.value - self.lower_bound

    @property
    def passed(self) -> bool:
        """Whether `residual`, which is gap / scale if there is a bound, meets `tol`."""
        return self.residual <= self.tol

    @property
    def rigorous(self) -> bool:
        """As in `Solution`."""
        return self.reference.rigorous

    def worst_cells(self, count: int = 5) -> Ints:
        """The rows with the most `blame`, the worst first.

        Parameters
        ----------
        count : int, default 5
            How many to give.

        Returns
        -------
        ndarray of int
        """
        worst = np.argsort(-self.blame, kind="stable")[: check.integer(count, "count")]
        return worst[self.blame[worst] > 0]

    def __repr__(self) -> str:
        if not self.feasible:
            return f"Certificate(not feasible: {self.fault})"
        measured = "no bound" if self.gap is None else f"gap {self.gap:.2e}"
        return (
            f"Certificate({'passed' if self.passed else 'missed'}: value {self.value:.12g}, "
            f"{measured}, residual {self.residual:.1e} for tol {self.tol:g})"
        )


def certify(
    step: Step, phi: ArrayLike, gradient: ArrayLike | None = None, *, tol: float = 1e-6
) -> Certificate:
    """Judge anyone's answer to a step: how far is it from optimal?

    The lower bound comes from solving the step, so it is true and tight however poor the answer is.
    An answer that is infeasible by less than 1e-5 of a cell is judged after it has been mended.

    Parameters
    ----------
    step : Step
        Its `gradient` must be the rule that your solver uses.
    phi : array_like, shape (N,)
        Your φ, followed by that of any light points.
    gradient : array_like, shape (N, d), optional
        Your G. By default it is the best that `phi` allows.
    tol : float, default 1e-6
        The largest gap that passes, as a share of the step's scale.

    Returns
    -------
    Certificate

    Raises
    ------
    InputError
        If the shapes do not fit, or if the step is in a room.

    Examples
    --------
    >>> import cvxjko as jko
    >>> square, pair = jko.Domain.box(0, 0, 1, 1), jko.Measure([(0.25, 0.5), (0.75, 0.5)])
    >>> step = jko.Step(pair, jko.Power(2), square, tau=0.1)
    >>> jko.certify(step, [0, 0.25]).passed, jko.certify(step, [0, 0.3]).passed
    (True, False)
    """
    require_exact_cells(step, "certify")
    return judged(step, phi, gradient, check.positive(tol, "tol"))


def judged(
    step: Step,
    phi: ArrayLike,
    gradient: ArrayLike | None,
    tol: float,
    reference: Solution | None = None,
) -> Certificate:
    """A convex step has one optimum, so the `reference` of an earlier verdict serves again."""
    objective = Objective(step)
    objective.require_mccann()
    diagram = objective.layout.cells_at(objective.layout.local_phi(phi))
    if gradient is not None:
        gradient = (
            check.array(gradient, "gradient", step.measure.points.shape)
            - objective.sites.walls.origin
        )
        gradient = objective.sites.beside(np.arange(len(gradient)), gradient)
    with np.errstate(all="ignore"):
        answer, fault, violations = _feasible_answer(objective, diagram, gradient)
    convex = objective.rule.convex
    if reference is None or not convex:
        reference = _reference(objective, tol, None if convex or fault else answer.diagram.phi)
    residual = math.inf
    if fault is None and reference.lower_bound is not None:
        residual = (answer.value - reference.lower_bound) / reference.scale
        if residual < 0:
            raise RefutedBoundError(RefutedBoundError.cause)
    elif fault is None and not convex:  # what our own solver could still gain from this answer
        residual = (
            max(answer.value - reference.value, reference.history[0].residual) / reference.scale
        )
    stiffness, distance = objective.position_cost.moduli.sum(), None
    if convex and math.isfinite(residual) and stiffness > 0:
        distance = math.sqrt(2 * residual * reference.scale / stiffness)
    origin, mended = objective.sites.walls.origin, answer.diagram is not diagram
    own = GivenAnswer(0 * origin, np.array(phi, float), answer.positions + origin, diagram)
    if mended:
        own = GivenAnswer(origin, answer.diagram.phi, answer.positions, answer.diagram)
    return Certificate(
        value=math.inf if fault else answer.value,
        lower_bound=reference.lower_bound,
        residual=residual,
        scale=reference.scale,
        tol=tol,
        fault=fault,
        distance=distance,
        blame=(violations if fault else _blame(objective, answer, reference))[: len(step.measure)],
        reference=reference,
        mended=mended,
        _answer=None if fault else own,
    )


def _feasible_answer(
    objective: Objective, diagram: Diagram, positions: Floats | None
) -> tuple[Candidate, str | None, Floats]:
    """The answer as a candidate, why it is not feasible, and by how much at each cell."""
    floors = objective.volume_cost.floors
    filled = np.divide(diagram.volumes, floors, out=np.sign(diagram.volumes), where=floors > 0)
    shortfall = np.maximum(1 - filled, 0)
    if shortfall.max() < _FORGIVEN:
        diagram = under_cap(objective, diagram) or diagram
    answer = objective.candidate(diagram, objective.sites.local)
    if (fault := objective.fault(diagram)) is not None:
        return answer, fault, shortfall
    if positions is None:
        answer = _with_best_positions(objective, answer)
    else:
        count = len(positions)  # light points have no G in an answer, and take their best
        answer = objective.candidate(diagram, np.r_[positions, answer.positions[count:]])
        distances = norm(answer.positions[:count] - positions)
        rounding = 1e-15 * np.abs(objective.space.region.vertices).max()
        misses = (distances - rounding) / diagram.roots[:count]
        if misses[row := int(misses.argmax())] > _FORGIVEN:
            rule = f'gradient="{objective.step.gradient}"'
            away = f"is {distances[row]:.3g} away from what {rule} allows in its cell"
            fault = RowMessage("the gradient of", row, away)
            return answer, fault, np.where(misses > _FORGIVEN, misses, 0)
    if not math.isfinite(answer.value):
        return answer, "a potential is infinite at G", shortfall
    return answer, None, shortfall


def _with_best_positions(objective: Objective, answer: Candidate) -> Candidate:
    cost = objective.position_cost
    if cost.smooth_terms == list(cost.terms) or not objective.rule.leaves_choice:
        return improved(objective, answer, rounds=2000)
    from cvxjko.programs.scaled import best_positions

    for _ in range(1 if all(term.has_conic_form for term in cost.terms) else 8):
        target = best_positions(cost, answer.diagram, answer.positions, objective.scale(answer))
        answer = min(objective.candidate(answer.diagram, target), answer, key=lambda c: c.value)
    return answer


def _reference(objective: Objective, tol: float, start: Floats | None) -> Solution:
    """The best solution that any method finds, tighter than `tol` so that it decides nothing."""
    aim = min(tol / 20, 1e-9) if objective.rule.convex else tol / 2
    found, failure, guess = [], None, None if start is None else Guess(start)
    for method in [m for m in ("newton", "scp", "conic") if m in methods_of(objective)]:
        try:
            found.append(solve_step(objective, checked_settings(method, aim), guess))
        except SolveError as error:
            failure = error
            if error.solution is not None and error.solution.history:
                found.append(error.solution)
        if found and found[-1].residual <= max(aim, tol / 20):
            break
    if not found:
        raise SolveError(f"there is no reference to judge the answer by: {failure}")
    return min(found, key=lambda solution: solution.residual)


def _blame(objective: Objective, answer: Candidate, reference: Solution) -> Floats:
    """Each cell's second-order cost of differing from the reference, in G and in area."""
    cost, roots = objective.volume_cost, answer_of(reference).diagram.roots
    slope, curvature = cost.root_derivatives(roots)
    moves = answer.positions - answer_of(reference).positions
    least = 1e-3 * reference.scale / objective.layout.volume * roots ** (cost.dimension - 2)
    stiffness = np.maximum(curvature - slope / roots, least)
    transport = objective.masses * dot(moves, moves) / objective.tau
    return (transport + stiffness * (answer.diagram.roots - roots) ** 2) / 2
