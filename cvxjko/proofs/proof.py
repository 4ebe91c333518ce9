"""`prove` and `check_proof`."""

from __future__ import annotations

import json
import math
import os
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from cvxjko._durable import replacing
from cvxjko.bounds.lower_bound import Bound
from cvxjko.errors import InputError, ProofError
from cvxjko.model.feasible import Guess
from cvxjko.model.objective import Objective
from cvxjko.model.step import Step
from cvxjko.proofs import checker
from cvxjko.proofs.witness import (
    GivenAnswer,
    answer_witness,
    dual_witness,
    require_provable,
    statement,
)
from cvxjko.solvers.solution import Solution, answer_of
from cvxjko.solvers.solve import attempt, checked_settings

_FINEST = 1e-11  # of the scale: no solve is asked for a smaller gap


@dataclass(frozen=True, eq=False, repr=False)
class Proof:
    """A claim that the exact checker has accepted: a step's optimum lies in a bracket.

    Attributes
    ----------
    content : dict
        What the file holds: the "problem", a "witness" and the "claim".

    Examples
    --------
    >>> import cvxjko as jko
    >>> square, pair = jko.Domain.box(0, 0, 1, 1), jko.Measure([(0.25, 0.5), (0.75, 0.5)])
    >>> step = jko.Step(pair, jko.Power(2), square, tau=0.1)
    >>> proof = jko.prove(jko.solve(step, "newton"))
    >>> round(proof.lower, 4), round(proof.upper, 4)
    (1.0, 1.0)
    """

    content: dict[str, Any]

    @property
    def lower(self) -> float:
        """A number that the optimum is not below."""
        return self.content["claim"]["lower"]

    @property
    def upper(self) -> float:
        """A number that the value of one feasible answer is not above."""
        return self.content["claim"]["upper"]

    @property
    def gap(self) -> float:
        """`upper` − `lower`. That answer is at most this far from optimal."""
        return self.upper - self.lower

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the proof as JSON, whole or not at all.

        Parameters
        ----------
        path : str or os.PathLike
            The file.
        """
        with replacing(Path(_file_name(path))) as draft:
            text = json.dumps(self.content, allow_nan=False, separators=(",", ":"))
            draft.write_text(text + "\n", encoding="ascii")

    def __repr__(self) -> str:
        return f"Proof({self.lower!r} <= optimum <= {self.upper!r}, gap {self.gap:.2e})"


def prove(solution: Solution) -> Proof:
    """Prove in exact arithmetic how close to optimal a solution is.

    Parameters
    ----------
    solution : Solution
        A fresh or a stored one, in a polygon with walls.

    Returns
    -------
    Proof

    Raises
    ------
    InputError
        If the checker does not know the step's rule, its domain or one of its terms.
    ProofError
        If the checker does not accept the bracket.

    Examples
    --------
    >>> import cvxjko as jko
    >>> square, pair = jko.Domain.box(0, 0, 1, 1), jko.Measure([(0.25, 0.5), (0.75, 0.5)])
    >>> step = jko.Step(pair, jko.Power(2), square, tau=0.1)
    >>> proof = jko.prove(jko.solve(step, "newton"))
    >>> proof.lower <= 1 <= proof.upper
    True
    """
    if not isinstance(solution, Solution):
        raise InputError(
            f"prove takes a Solution, not a {type(solution).__name__}. For another solver's "
            "answer, use certify(step, phi).prove()"
        )
    require_provable(Objective(solution.step))
    own = answer_of(solution)
    return prove_answer(
        solution, GivenAnswer(own.sites.walls.origin, own.phi, own.positions, own.diagram)
    )


def prove_answer(reference: Solution, answer: GivenAnswer) -> Proof:
    """The upper bound is the value of `answer`. The lower one is as tight as `reference` has it."""
    objective = Objective(reference.step)
    require_provable(objective)
    problem = statement(objective)
    version = 2 if "centroids" in problem else 1
    dual = dual_witness(objective, _bound_again(objective, reference))
    with _as_our_errors("this step"), checker.working_precision():
        exact = checker.Problem(problem, version)
        witness = {"answer": answer_witness(exact, answer), "dual": dual}
        lower, upper = map(float, checker.bracket(exact, witness))
    # The nearest double is less than one step away, so the next one outwards is safe.
    claim = {
        "lower": math.nextafter(lower, -math.inf),
        "upper": math.nextafter(upper, math.inf),
    }
    stamp = {"format": checker.FORMAT, "version": version}
    return Proof(stamp | {"claim": claim, "problem": problem, "witness": witness})


def _bound_again(objective: Objective, solution: Solution) -> Bound:
    """Multipliers outweigh an answer, so no solution keeps them. Newton finds them again."""
    bounds: list[Bound] = []
    gap = max(solution.residual, _FINEST)
    warm = Guess(answer_of(solution).phi, gap=gap * solution.scale)
    for settings, guess in (
        (checked_settings("newton", min(5 * gap, solution.tol)), warm),
        (checked_settings(solution.method, solution.tol), None),  # as it was found the first time
    ):
        state, _ = attempt(objective, settings, guess)
        bounds += [] if state.dual is None else [state.dual]
        if solution.value - state.bound <= 3 * gap * solution.scale:
            break
    if not bounds:
        raise ProofError("this step is not proved: no method finds a lower bound for it")
    return max(bounds, key=lambda bound: bound.value)


def check_proof(path: str | os.PathLike[str]) -> Proof:
    """Check the proof in a file, in exact arithmetic.

    Parameters
    ----------
    path : str or os.PathLike
        The file.

    Returns
    -------
    Proof

    Raises
    ------
    ProofError
        If the file's claim is not proved.
    InputError
        If the file is not a proof.

    Examples
    --------
    >>> import cvxjko as jko
    >>> square, pair = jko.Domain.box(0, 0, 1, 1), jko.Measure([(0.25, 0.5), (0.75, 0.5)])
    >>> step = jko.Step(pair, jko.Power(2), square, tau=0.1)
    >>> jko.prove(jko.solve(step, "newton")).save("step.json")
    >>> jko.check_proof("step.json").gap < 1e-5
    True
    """
    with _as_our_errors(name := _file_name(path)):
        return Proof(checker.check(name))


def _file_name(path: Any) -> str:
    if not isinstance(path, str | os.PathLike) or not Path(path).name:
        raise InputError(f"path must be the name of a file, not {path!r:.60}")
    return os.fspath(path)


@contextmanager
def _as_our_errors(subject: str) -> Iterator[None]:
    try:
        yield
    except checker.BadFile as error:
        raise InputError(f"{subject} cannot be checked: {error}") from None
    except checker.NotProved as error:
        raise ProofError(f"{subject} is not proved: {error}") from None


def is_about(proof: Proof, step: Step) -> bool:
    """Whether a proof is of this step. What derives from its cells may differ by rounding."""
    try:
        require_provable(objective := Objective(step))
    except InputError:
        return False
    stated, own = proof.content["problem"], statement(objective)
    given = ("domain", "points", "masses", "targets", "tau", "rule")
    kinds = [[{**term, "weight": 0} for term in each["energy"]] for each in (stated, own)]
    weights = [[term.get("weight", 0) for term in each["energy"]] for each in (stated, own)]
    return (
        all(stated[key] == own[key] for key in given)
        and kinds[0] == kinds[1]
        and all(map(math.isclose, *weights))
    )
