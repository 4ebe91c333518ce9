"""Solve seeded random steps by Newton, and prove each one that it certifies.

python benchmarks/stress_proofs.py [--steps 10000] [--first 0] [--workers 2]

A step counts as proved only if the proved bracket meets the solve's own tolerance. Exits with 1 if
under 99 % are, or if a floating-point bound lies above a proved value.
"""

import sys
import traceback
import warnings

import seeded
from stress_steps import random_step

import cvxjko as jko


def examine(seed: int) -> tuple[str, str]:
    """What became of one step, and a line about it."""
    step, label = random_step(seed)
    warnings.simplefilter("ignore", jko.InputNotice)
    try:
        solution = jko.solve(step, "newton")
    except jko.SolveError:
        return "not certified", label
    try:
        proof = jko.prove(solution)
    except jko.ProofError as error:
        return "not proved", f"{error}: {label}"
    except Exception:
        return "CRASH", traceback.format_exc()
    label = f"gaps {solution.residual:.1e} and {proof.gap / solution.scale:.1e}: {label}"
    if solution.lower_bound > proof.upper:
        return "FALSE BOUND", label
    return "proved" if proof.gap <= solution.tol * solution.scale else "wider bracket", label


def main() -> int:
    counts = seeded.tally(seeded.outcomes(examine, __doc__, "steps", 10_000), "proved")
    certified = counts.total() - counts["not certified"]
    return int(any(map(str.isupper, counts)) or counts["proved"] < 0.99 * certified)


if __name__ == "__main__":
    sys.exit(main())
