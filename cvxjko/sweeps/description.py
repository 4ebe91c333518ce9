"""cvxjko's own objects as a user knows them: by public names and constructors' arguments.

Digests are made of these descriptions, so they outlast changes to anything private. An argument is
read from the attribute of the same name, and `_READERS` has the exceptions.
"""

from __future__ import annotations

import copy
import dataclasses
import dis
import functools
import inspect
import re
import sys
import types
from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np

import cvxjko

_REQUIRED = inspect.Parameter.empty
_TIMINGS = ("seconds", "solver_seconds")  # they differ each time that a result is computed


class Description(NamedTuple):
    """`name` is that of the nearest public class, or None for a record whose class has none.

    `arguments` leaves out those at their default. `own` holds the attributes that the user added.
    """

    name: str | None
    arguments: dict[str, Any]
    own: dict[str, Any]


def is_ours(value: Any) -> bool:
    """Whether it is one of cvxjko's modules, functions or classes, or an instance of one."""
    if isinstance(value, types.ModuleType):
        return _in_package(value.__name__)
    if isinstance(value, types.FunctionType):
        return _in_package(value.__globals__.get("__name__"))
    if isinstance(value, types.MethodType):
        return is_ours(value.__func__)
    if isinstance(value, type):
        return _in_package(value.__module__)
    return any(_in_package(kind.__module__) for kind in type(value).__mro__)


def _in_package(module: Any) -> bool:
    return isinstance(module, str) and module.partition(".")[0] == "cvxjko"


def describe(value: Any) -> Description:
    """Of anything that `is_ours`."""
    if isinstance(value, types.MethodType):
        return Description(value.__name__, {"self": value.__self__}, {})
    if isinstance(value, types.ModuleType | type):
        return Description(_public_name(value) or value.__name__, {}, {})
    if isinstance(value, types.FunctionType):
        if name := _public_name(value) or _method_name(value):
            return Description(name, {}, {})
        return Description(value.__name__, dict(inspect.getclosurevars(value).nonlocals), {})
    kind = next(filter(_public_name, type(value).__mro__), None)
    if kind is cvxjko.Energy and value.terms == (value,):  # a term with no public class
        kind = None
    name = None if kind is None else _public_name(kind)
    return Description(name, _arguments(value, kind, name), _own_attributes(value))


def _public_name(thing: Any) -> str | None:
    if thing is cvxjko:
        return "cvxjko"
    name = thing.__name__.rpartition(".")[2]
    spaces = {"": cvxjko, "exact.": cvxjko.exact, "plotting.": sys.modules.get("cvxjko.plotting")}
    for prefix, space in spaces.items():
        if name in getattr(space, "__all__", ()) and getattr(space, name) is thing:
            return prefix + name
    return None


def _method_name(function: types.FunctionType) -> str | None:
    """By the most basic public class that has it, which need not be the one that defines it."""
    if "." not in function.__qualname__ or "<locals>" in function.__qualname__:
        return None
    things = [getattr(space, name) for space in (cvxjko, cvxjko.exact) for name in space.__all__]
    owners = [thing for thing in things if getattr(thing, function.__name__, None) is function]
    if not owners:
        return None
    owner = min(owners, key=lambda kind: len(kind.__mro__))
    return f"{_public_name(owner)}.{function.__name__}"


def _arguments(value: Any, kind: Any, name: str | None) -> dict[str, Any]:
    if isinstance(value, BaseException):
        return {"args": value.args} | {key: getattr(value, key) for key in _public(vars(value))}
    if isinstance(value, str):
        return {"text": str(value)}
    if isinstance(value, Sequence):
        return {"items": list(value)}
    defaults: dict[str, Any]
    if name in _RESULTS:
        defaults = dict.fromkeys(_RESULTS[name], _REQUIRED)
    elif kind is not None:
        defaults = _defaults(kind.__init__)
    elif dataclasses.is_dataclass(value):
        defaults = {field.name: field.default for field in dataclasses.fields(value)}
    else:
        defaults = dict.fromkeys(vars(value), _REQUIRED)
    readers, arguments = _READERS.get(name, {}), {}
    for key in _public(defaults | readers):
        default = defaults.get(key, _REQUIRED)
        if key in readers:
            argument = readers[key](value)
        elif is_ours(type(value)):
            argument = getattr(value, key)
        else:  # a subclass need not call our constructor
            argument = getattr(value, key, default)
        if key == "table":  # of a convergence study
            argument = [{column: row[column] for column in _public(row)} for row in argument]
        if not _is_default(argument, default):
            arguments[key] = argument
    return arguments


@functools.lru_cache(256)
def _defaults(constructor: Callable[..., None]) -> dict[str, Any]:
    _, *parameters = inspect.signature(constructor).parameters.values()
    return {each.name: each.default for each in parameters}


def _public(names: Iterable[str]) -> list[str]:
    return [name for name in names if not name.startswith("_") and name not in _TIMINGS]


def _is_default(argument: Any, default: Any) -> bool:
    """By value, since a constructor may turn 1 into 1.0, and (0, 0) into an array."""
    if isinstance(default, tuple) and isinstance(argument, np.ndarray | list):
        argument = tuple(argument.tolist() if isinstance(argument, np.ndarray) else argument)
    plain = isinstance(argument, str | int | float | np.number | tuple)
    return argument is default or bool(plain and argument == default)


def _own_attributes(value: Any) -> dict[str, Any]:
    """Those that our classes do not set. A private one counts only in a user's subclass."""
    kind = type(value)
    ours = set().union(*(_assigned_by(base) for base in kind.__mro__ if is_ours(base)))
    theirs = set().union(*(_assigned_by(base) for base in kind.__mro__ if not is_ours(base)))
    state = value.__getstate__()
    attributes: dict[str, Any] = {}
    for place, part in enumerate(state if isinstance(state, tuple) else [state]):  # with slots, two
        if part is not None:
            attributes |= part if isinstance(part, dict) else {f"state {place}": part}
    return {
        name: attribute
        for name, attribute in attributes.items()
        if (name not in ours or name in theirs)
        and not (is_ours(kind) and name.startswith("_"))
        and not isinstance(getattr(kind, name, None), functools.cached_property)
    }


def _assigned_by(kind: type) -> set[str]:
    """The attributes that a class's own methods assign, and its fields if it is a dataclass."""
    fields = inspect.get_annotations(kind) if dataclasses.is_dataclass(kind) else ()
    methods = filter(inspect.isfunction, vars(kind).values())
    return set(fields).union(*map(_assigned_in, methods))


@functools.lru_cache(1024)
def _assigned_in(method: types.FunctionType) -> set[str]:
    return {each.argval for each in dis.get_instructions(method) if each.opname == "STORE_ATTR"}


def _first_mean(gaussian: Any) -> Any:
    centered = copy.copy(gaussian)
    centered.center = 0 * abs(gaussian.center)  # or `mean` rounds on its way there and back
    return centered.mean(0)


def _written_out(model: Any) -> list[Any]:
    """A cvxpy problem or expression, without the serial numbers in its unnamed leaves."""
    leaves = [*model.variables(), *model.parameters(), *model.constants()]
    return [re.sub(r"\b(var|param)\d+", r"\1", str(model)), [leaf.value for leaf in leaves]]


# The constructors of results are private. These public attributes determine all the others.
_RESULTS: dict[str | None, tuple[str, ...]] = {
    "Answer": ("value", "cells", "pressures", "slack", "history"),
    "AreaHessian": ("indices", "values", "shape"),
    "Cells": ("points", "phi", "domain", "areas"),
    "Certificate": (
        *("value", "lower_bound", "residual", "scale", "tol"),
        *("fault", "distance", "blame", "reference", "mended"),
    ),
    "DualTriangulation": ("edges", "triangles", "vertices"),
    "Program": ("problem", "phi", "gradient"),
    "Proof": ("content",),
    "Round": ("model", "step_length", "constraints", "residual", "value", "lower_bound"),
    "Run": ("problem", "states", "solutions"),
    "Solution": (
        *("step", "method", "tol", "phi", "light_phi", "gradient"),
        *("status", "value", "lower_bound", "rigorous", "history"),
    ),
    "exact.GaussianStep": ("mean", "covariance", "value"),
}

_READERS: dict[str | None, dict[str, Callable[[Any], Any]]] = {
    "CellVariables": {
        "gradient": lambda cells: cells.rule,
        "values": lambda cells: [cells.phi.value, cells.gradient.value, cells.root_areas.value],
    },
    "Domain": {"periodic": lambda domain: any(domain.periodic) and domain.periodic},
    "Energy": {"parts": lambda energy: energy.terms},
    "GridDensity": {
        "density": lambda density: density.values,
        "domain": lambda density: density.grid.domain,
        "shape": lambda density: None,  # that of the values
    },
    "MaxDensity": {"weight": lambda cap: cap.weight},  # which `*` sets
    "Measure": {"merge": lambda measure: False},  # the points show what it did
    "Program": {
        "problem": lambda program: _written_out(program.problem),
        "phi": lambda program: _written_out(program.phi),
        "gradient": lambda program: _written_out(program.gradient),
    },
    "Room": {"polygon": lambda room: room.polygon()},
    "Run": {"states": lambda run: list(run.states), "solutions": lambda run: list(run.solutions)},
    "exact.HeatMode": {
        "bounds": lambda mode: mode.domain.bounds,
        "periodic": lambda mode: any(mode.domain.periodic) and mode.domain.periodic,
    },
    "exact.OrnsteinUhlenbeck": {
        "mean": _first_mean,
        "covariance": lambda gaussian: gaussian.covariance(0),
    },
}
