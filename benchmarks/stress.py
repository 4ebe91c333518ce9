"""Solve seeded random steps by every method that applies, and count what goes wrong.

python benchmarks/stress.py [--steps 1000] [--first 0] [--workers 2] [--space polygon]

Exits with 1 on a false bound, a NaN or a crash, or if a method certifies under 99 % of its steps.
"""

import math
import sys
import traceback
import warnings
from collections import Counter

import numpy as np
import seeded
from stress_steps import SPACES, random_step

import cvxjko as jko
from cvxjko.errors import RefutedBoundError
from cvxjko.solvers.solution import BORROWED

METHODS = ("newton", "conic", "scp")
OUTCOMES = ("steps", "certified", "clear error", "false bound", "NaN", "crash")
FALLBACKS = ("fallback bound", "other model")


def examine(seed: int, space: str = "polygon") -> tuple[dict[str, list[str]], str]:
    """What became of one step under each method, and what kind of step it is."""
    step, label = random_step(seed, space)
    warnings.simplefilter("ignore", jko.InputNotice)
    outcomes: dict[str, list[str]] = {}
    solutions: dict[str, jko.Solution] = {}
    for method in jko.methods_for(step):
        try:
            solutions[method], outcomes[method] = jko.solve(step, method), ["certified"]
        except jko.SolveError as error:
            is_clear = error.solution is not None or "cannot be trusted" in str(error)
            outcomes[method] = ["clear error" if is_clear else "crash"]
            if isinstance(error, RefutedBoundError):  # the solver caught it, and dropped the bound
                outcomes[method].append("false bound")
            if error.solution is not None:
                solutions[method] = error.solution
        except Exception:
            traceback.print_exc()
            outcomes[method] = ["crash"]
    for method, solution in solutions.items():
        try:
            arrays = solution.phi, solution.gradient, solution.densities, solution.value
        except jko.SolveError:  # its cells, built afresh, cannot be trusted
            outcomes[method][0], arrays = "clear error", ()
        if not all(np.isfinite(values).all() for values in arrays):
            outcomes[method].append("NaN")
        bound = -math.inf if solution.lower_bound is None else solution.lower_bound
        if any(bound > other.value for other in solutions.values()):
            outcomes[method].append("false bound")
        models = {past.model for past in solution.history}
        if BORROWED in models:
            outcomes[method].append("fallback bound")
        if "conic, quadratic F" in models or (method == "scp" and "conic" in models):
            outcomes[method].append("other model")
    return outcomes, label


def main() -> int:
    counts = {method: Counter() for method in METHODS}
    for seed, (by_method, label) in seeded.outcomes(examine, __doc__, "steps", 1000, list(SPACES)):
        for method, found in by_method.items():
            counts[method].update(["steps", *found])
            if set(found) & set(OUTCOMES[2:]):
                print(f"seed {seed}, {method}: {found}: {label}", flush=True)
    columns = OUTCOMES + FALLBACKS
    print(f"\n| method | {' | '.join(columns)} |\n|{'---|' * (1 + len(columns))}")
    for method, count in counts.items():
        print(f"| {method} | {' | '.join(str(count[column]) for column in columns)} |")
    wrong = any(count[name] for count in counts.values() for name in OUTCOMES[3:])
    weak = any(count["certified"] < 0.99 * count["steps"] for count in counts.values())
    return int(wrong or weak)


if __name__ == "__main__":
    sys.exit(main())
