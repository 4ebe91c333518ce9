"""Every atom and cone that the installed cvxpy exports, with a call of it that is found by trial.

Nothing here names an atom, so one that a later cvxpy brings is tried too.
"""

import inspect
import itertools
import warnings
from collections.abc import Callable, Iterator
from functools import cache
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np

SIZE = 4  # of the two vectors from which all arguments are made


def _symmetric(x: Any) -> Any:
    """It is positive definite while the entries of x are between ½ and 3/2."""
    return cp.symmetric_wrap(cp.bmat([[x[0] + x[1], x[2] - x[3]], [x[2] - x[3], x[1] + x[3]]]))


def _square(x: Any) -> Any:
    return cp.reshape(x, (2, 2), order="F")


# Each makes an argument from two vectors of positive entries.
_VARYING: dict[str, Callable[[Any, Any], Any]] = {
    "x": lambda x, y: x,
    "y": lambda x, y: y,
    "scalar": lambda x, y: y[0],
    "X": lambda x, y: _symmetric(x),
    "Y": lambda x, y: _symmetric(y),
    "square": lambda x, y: _square(x),
    "4 by 4": lambda x, y: cp.diag(x),
    "list": lambda x, y: [x, y],
    "blocks": lambda x, y: [[_square(x), _square(y)]],
    "triple": lambda x, y: x[:3],
    "not negative": lambda x, y: cp.pos(x),
    "complex": lambda x, y: x + 1j * y,
    "weight": lambda x, y: cp.Variable(nonneg=True, bounds=[0.5, 2], value=1),
    "positive": lambda x, y: cp.Variable((2, 2), pos=True, value=np.ones((2, 2))),
}
_CONSTANT = (
    *(np.array([0.1, 0.2, 0.3, 0.4]), np.eye(SIZE) + 0.5, np.eye(2) + 0.5),
    *(1.5, 2, 0.3, 0, 1, (2, 2), (2, 1), (2, SIZE), (1, 0), (0,), [0], "i->i"),
)


class Call(NamedTuple):
    """`arguments` are constants, or keys of the arguments that vary."""

    name: str
    arguments: tuple[Any, ...]
    keywords: dict[str, Any]

    def __call__(self, x: Any, y: Any) -> Any:
        made = (
            _VARYING[each](x, y) if isinstance(each, str) and each in _VARYING else each
            for each in self.arguments
        )
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # of an order that is not given, and the like
            return getattr(cp, self.name)(*made, **self.keywords)

    def __repr__(self) -> str:
        return self.name + "".join(f", {key}={value}" for key, value in self.keywords.items())


def exported() -> list[str]:
    homes = "cvxpy.atoms", "cvxpy.constraints"
    things = {name: getattr(cp, name) for name in dir(cp)}
    return [
        name
        for name, thing in things.items()
        if callable(thing) and thing.__module__.startswith(homes) and not inspect.isabstract(thing)
    ]


def _trials(name: str) -> Iterator[tuple[Any, ...]]:
    parameters = inspect.signature(getattr(cp, name)).parameters.values()
    needed = [p for p in parameters if p.default is p.empty and p.kind is not p.VAR_KEYWORD]
    counts = [len(needed)]
    if any(p.kind is p.VAR_POSITIONAL for p in needed):
        counts = range(len(needed) - 1, max(len(needed), 2) + 1)
    for count in counts:
        if count <= 3:
            # Of three arguments only the first two vary, or the trials would be too many.
            choices = [[*_VARYING, *_CONSTANT]] * min(count, 2) + [_CONSTANT] * (count - 2)
            for arguments in itertools.product(*choices):
                varying = [each for each in arguments if isinstance(each, str)]
                if varying and len(set(varying)) == len(varying):
                    yield arguments
        else:  # a cone of three expressions, and its settings
            for three, setting in itertools.product(
                [("x", "y", _CONSTANT[0]), ("X", "Y", cp.Constant(_CONSTANT[2]))], (0.3, 2)
            ):
                yield *three, *[setting] * (count - 3)


def _is_solved(call: Call) -> bool:
    """Whether cvxpy alone takes it as convex, concave or a convex constraint."""
    x, y = cp.Variable(SIZE), cp.Variable(SIZE)
    made, cost = call(x, y), cp.norm1(x - 1) + cp.norm1(y - 1)
    constraints = [made] if isinstance(made, cp.Constraint) else []
    if not constraints:
        cost += cp.sum(made) / 9 if made.is_convex() else -cp.sum(made) / 9
    problem = cp.Problem(cp.Minimize(cost), constraints)
    if not {id(x), id(y)} & set(map(id, made.variables())) or not problem.is_dcp():
        return False
    problem.solve(cp.HIGHS if isinstance(made, cp.FiniteSet) else cp.CLARABEL)
    return bool(np.isfinite(problem.value))


@cache
def calls_of(name: str) -> list[Call] | None:
    """Calls that cvxpy takes as convex or concave. None if no trial could call it at all."""
    x, y = cp.Variable(SIZE), cp.Variable(SIZE)
    parameters, is_callable = inspect.signature(getattr(cp, name)).parameters, False
    variants = [{}, {"approx": False}] if "approx" in parameters else [{}]
    for arguments in _trials(name):
        try:
            with warnings.catch_warnings(), np.errstate(all="ignore"):
                warnings.simplefilter("ignore")
                is_callable |= Call(name, arguments, {})(x, y) is not None
                if _is_solved(Call(name, arguments, {})):
                    return [Call(name, arguments, each) for each in variants]
        except Exception:  # a wrong argument may be refused in any way
            continue
    return [] if is_callable else None
