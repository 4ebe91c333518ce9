"""What cvxjko's own objects count as in a digest: the same as in the first release.

A sweep's folder knows its function and its members by digests, which reach into any cvxjko object
that they refer to. These stand-ins keep a digest still when the package's insides move.
"""

from __future__ import annotations

import json
import sys
import types
from functools import cache
from importlib import resources
from typing import Any

import numpy as np

import cvxjko
from cvxjko.flows.definition import Definition
from cvxjko.geometry.domain import Domain, walls_of
from cvxjko.geometry.grid import Grid, pixels_of
from cvxjko.model.energies.base import ParticleEnergy, cost_of
from cvxjko.model.step import Step

_ADDED: dict[type, dict[str, Any]] = {
    Step: {"smoothing": 0, "targets": None},
    Definition: {"order": 1, "drift": None, "scheme": None},
}


def as_released(value: Any, attributes: dict[str, Any]) -> dict[str, Any]:
    """Without what was added since and is left at its default, and with what was moved out."""
    defaults = next((added for kind, added in _ADDED.items() if isinstance(value, kind)), {})
    unused = [
        name
        for name, default in defaults.items()
        if isinstance(now := attributes.get(name), int | float | None) and now == default
    ]
    return {name: item for name, item in attributes.items() if name not in unused} | _moved(value)


def _moved(value: Any) -> dict[str, Any]:
    if isinstance(value, Domain):
        names = ("origin", "corners", "normals", "supports", "radius", "middle")
        return {f"_{name}": getattr(walls_of(value), name) for name in names}
    if isinstance(value, Grid):
        return {"_low": pixels_of(value).low, "_pitch": pixels_of(value).pitch}
    if not isinstance(value, ParticleEnergy):
        return {}
    held: dict[str, Any] = {}
    if isinstance(value, cvxjko.GaussianPotential | cvxjko.SmoothPotential):
        held["_convexity"] = cost_of(value).convexity
    if isinstance(value, cvxjko.SmoothPotential) or hasattr(value, "f"):
        held["_origin"] = np.zeros(2)
    return held


def released_digest(function: types.FunctionType) -> str | None:
    """The digest of the bytecode that one of cvxjko's public functions had then."""
    if not function.__globals__.get("__name__", "").startswith("cvxjko."):
        return None
    return _function_digests().get(function.__qualname__)


@cache
def _function_digests() -> dict[str, str]:
    table = json.loads((resources.files("cvxjko.sweeps") / "released.json").read_bytes())
    return table.get("{}.{}".format(*sys.version_info), {})
