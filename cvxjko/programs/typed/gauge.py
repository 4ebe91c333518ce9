"""Whether a problem can tell φ from φ plus a constant.

If it cannot, the solver's equations are singular, and it loses digits. Fixing the constant then
changes nothing else.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import cvxpy as cp
import numpy as np

_SHIFT = 1e6  # large, so that the problem's own constants do not round its effect away


def ignores_constant(problem: cp.Problem, phi: cp.Variable) -> bool:
    roots = [problem.objective.expr]
    for each in problem.constraints:  # a comparison cares only for the difference of its sides
        compares = isinstance(each, cp.constraints.Inequality | cp.constraints.Equality)
        roots += [each.expr] if compares else each.args
    parts = [part for root in roots for part in _affine_parts(root, phi)]
    for variable in problem.variables():
        variable.save_value(np.zeros(variable.shape))
    readings = []
    for values in (0, _SHIFT, _SHIFT * np.random.default_rng(0).normal(size=phi.size)):
        phi.value = values * np.ones(phi.size)
        readings.append([part.value for part in parts])
    return all(
        np.abs(shifted - rest).max() <= 1e-11 * np.abs(scattered - rest).max()
        for rest, shifted, scattered in zip(*readings, strict=True)
    )


def _affine_parts(expression: Any, phi: cp.Variable) -> Iterator[Any]:
    """The largest affine subexpressions that have φ in them."""
    if any(variable is phi for variable in expression.variables()):
        if isinstance(expression, cp.Expression) and expression.is_affine():
            yield expression
        else:
            for argument in expression.args:
                yield from _affine_parts(argument, phi)
