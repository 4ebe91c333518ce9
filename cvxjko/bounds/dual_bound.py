"""A lower bound on any cone program that holds for any multipliers, however they were found.

The program minimizes f(x) = offset + cᵀx + ½ xᵀP x where A x + b is in a cone. For any point x₀,
any z in the dual cone, and the residual r = c + P x₀ − Aᵀz, every feasible x has

    f(x) ≥ f(x₀) − zᵀ(A x₀ + b) + rᵀ(x − x₀).

The last term is charged in full, over how far each variable could be from x₀. Some variables have
no range. For those, z is corrected until their residual all but vanishes, and what is left of it is
charged over a million times their size. If even that costs much, the optimum may lie further out,
and there is no bound.
"""

from __future__ import annotations

import math
from collections.abc import Iterator

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from cvxjko._validate import Bools, Floats, Ints
from cvxjko.programs.cones import ConeProgram, Range

REACH = 1e6  # times its size: how far from the answer a variable with no range is sought
_ROUNDING = np.finfo(float).eps
_LONG = np.longdouble  # for x and z: over such a reach, even a double's last bits would count
_STIFFEST = 1e-3  # the least that a multiplier yields across its cone's boundary, over along it
_KEPT = 1e-3  # of a multiplier that is to vanish: at zero it would have no leeway to come back
_WIDE = 100  # entries in a row
_DAMPING = 1e-15  # the correction's equations need not be independent


def dual_bound(program: ConeProgram, ranges: list[Range], enough: float) -> float:
    """From the solver's x and z, corrected until the residual costs less than `enough`."""
    low, high = program.low.copy(), program.high.copy()
    for variable, least, most in ranges:
        low[program.columns(variable)], high[program.columns(variable)] = least, most
    unranged, reach = np.isinf(low) | np.isinf(high), REACH * (1 + np.abs(program.x))
    low = np.where(np.isinf(low), program.x - reach, low)
    high = np.where(np.isinf(high), program.x + reach, high)
    # An inequality in one variable is a range too. With a little less of its multiplier, rounding
    # leaves the residual on the side that it limits.
    rows, columns, slopes = _single_inequalities(program)
    np.maximum.at(low, columns, np.where(slopes > 0, -program.constants[rows] / slopes, -np.inf))
    np.minimum.at(high, columns, np.where(slopes < 0, -program.constants[rows] / slopes, np.inf))
    leaning = np.ones(len(program.z), _LONG)
    leaning[rows] -= 100 * np.finfo(_LONG).eps

    sizes = abs(program.matrix)

    def judged(x: Floats, z: Floats) -> tuple[float, Floats]:
        """The bound, and what the residual of each variable has cost it."""
        z = leaning * z
        residual, curved = program.residual(x, z), program.form @ x
        blur = np.finfo(_LONG).eps * (np.abs(program.costs) + np.abs(curved) + np.abs(z) @ sizes)
        charges = np.maximum((blur + residual) * (x - low), (blur - residual) * (high - x))
        slacks = program.matrix @ x + program.constants
        parts = np.r_[program.offset, x * (program.costs + curved / 2), -z * slacks, -charges]
        value = float(parts.sum() - 10 * _ROUNDING * np.abs(parts).sum())
        holds = math.isfinite(value) and program.unit * charges[unranged].sum() <= 10 * enough
        return program.unit * value if holds else -math.inf, program.unit * charges

    x, z = program.x.astype(_LONG), program.cones.into_dual(program.z.astype(_LONG))
    best, charges = judged(x, z)
    if not program.costs.any() and not program.form.nnz:
        best = max(best, program.unit * program.offset)
    # The variables with no range are seldom tied to each other, so correcting them is cheap.
    for chosen, is_last in (unranged, False), (np.ones_like(unranged), False), (unranged, True):
        if is_last and best == -math.inf:  # where a variable is free, only zero multipliers balance
            z = program.cones.without_idle(z)
            best, charges = judged(x, z)
        costs = [charges[chosen].sum()]
        corrections = _corrections(program, x, z, chosen)
        while costs[-1] > enough and (len(costs) < 5 or costs[-1] < costs[-4] / 2):
            x, z = next(corrections, (x, z))
            value, charges = judged(x, z)
            best, costs = max(best, value), [*costs, charges[chosen].sum()]
            if costs[-1] > costs[-2] / 10:  # z has come to its cone's boundary, which turns it
                corrections = _corrections(program, x, z, chosen)
    return best


def proves_infeasible(program: ConeProgram, ranges: list[Range]) -> bool:
    """Whether the solver's z shows that not even an objective of zero can be reached (Farkas)."""
    nothing = program._replace(
        offset=0.0, costs=0 * program.costs, form=0 * program.form, x=np.zeros(len(program.costs))
    )
    margin = -program.unit * float(program.z @ program.constants)
    return margin > 0 and dual_bound(nothing, ranges, enough=margin / 2) > 0


def _single_inequalities(program: ConeProgram) -> tuple[Ints, Ints, Floats]:
    """The rows that have one variable only; its column, and its coefficient."""
    matrix, first = program.matrix, program.cones.zero
    rows = first + np.flatnonzero(np.diff(matrix.indptr)[first:][: program.cones.nonnegative] == 1)
    rows = rows[matrix.data[matrix.indptr[rows]] != 0]
    return rows, matrix.indices[matrix.indptr[rows]], matrix.data[matrix.indptr[rows]]


def _corrections(
    program: ConeProgram, x: Floats, z: Floats, chosen: Bools
) -> Iterator[tuple[Floats, Floats]]:
    """In turn, make the `chosen` residuals vanish by least squares, and go back into the cone.

    A multiplier changes in proportion to its own size, so those of idle constraints stay small.
    One on its cone's boundary moves along that.
    """
    leeway = program.cones.leeway(z.astype(float))
    matrix, form = leeway @ program.matrix[:, chosen], program.form[chosen][:, chosen]
    lengths = np.sqrt((matrix * matrix).sum(axis=0) + form.diagonal())
    scaling = sparse.diags_array(1 / np.where(lengths > 0, lengths, 1))
    normals, depths = program.cones.normals(
        (program.matrix @ x + program.constants).astype(float), z.astype(float)
    )
    moves = sparse.hstack([matrix @ scaling, normals], format="csr")
    damping = np.r_[np.full(len(lengths), _DAMPING), depths**2 + _STIFFEST**2]
    own = sparse.block_diag([scaling @ form @ scaling, sparse.csr_array((len(depths),) * 2)])
    # A constraint on many variables, such as a sum, would fill the normal equations.
    is_wide = np.diff(moves.indptr) > _WIDE
    narrow, wide = moves[~is_wide], moves[is_wide]
    system = sparse.block_array(
        [
            [narrow.T @ narrow + own + sparse.diags_array(damping), wide.T],
            [wide, -sparse.eye_array(wide.shape[0])],
        ]
    )
    try:
        factors = splu(
            system.tocsc(),
            "MMD_AT_PLUS_A",
            1e-6,
            relax=4,
            panel_size=8,
            options={"SymmetricMode": True},
        )
    except RuntimeError:
        return
    signed = slice(program.cones.zero, program.cones.zero + program.cones.nonnegative)
    while True:
        residual = scaling @ program.residual(x, z)[chosen].astype(float)
        found = factors.solve(np.pad(residual, (0, system.shape[0] - len(residual))))
        x = x.copy()
        x[chosen] -= (scaling @ found[: len(residual)]) * (form.diagonal() > 0)
        moved = z + leeway @ (moves @ found[: moves.shape[1]])
        moved[signed] = np.maximum(moved[signed], _KEPT * z[signed])
        yield x, (z := program.cones.into_dual(moved))
