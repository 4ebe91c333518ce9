"""What cvxjko's own objects counted as in the sweeps of releases 0.1 and 0.2.

Those releases digested an object's private attributes, and a function's bytecode. This module
rebuilds the attributes from the public interface, with the arithmetic of that time, and looks the
bytecode's digests up in a table. Every name and formula here is part of stored files: edit none.
"""

from __future__ import annotations

import copyreg
import functools
import json
import sys
import types
from dataclasses import dataclass
from importlib import resources
from typing import Any

import numpy as np
import shapely

import cvxjko

# For each class, the attributes that it held under names that are public.
_HELD = {
    "AreaHessian": ("indices", "values", "shape"),
    "Congestion": ("alpha", "weight"),
    "DistanceInteraction": ("power", "weight"),
    "DistancePotential": ("center", "power", "weight"),
    "Domain": ("vertices",),
    "DualTriangulation": ("edges", "triangles", "vertices"),
    "Energy": (),
    "Entropy": ("weight",),
    "GaussianPotential": ("center", "width", "weight"),
    "Grid": ("domain", "shape"),
    "GridDensity": ("grid", "values"),
    "Interaction": ("f", "weight"),
    "InternalEnergy": ("weight",),
    "LogInteraction": ("weight",),
    "MaxDensity": ("bound", "max_density", "weight"),
    "Measure": ("points", "masses"),
    "NonconvexInteraction": ("value", "gradient", "weight"),
    "NonconvexPotential": ("value", "gradient", "weight"),
    "Potential": ("f", "weight"),
    "Power": ("m", "weight"),
    "Problem": (
        *("initial", "energy", "domain", "tau", "steps", "gradient"),
        *("method", "tol", "vacuum", "solver", "max_rounds"),
    ),
    "Proof": ("content",),
    "QuadraticInteraction": ("weight",),
    "QuadraticPotential": ("center", "weight"),
    "Room": ("exits",),
    "SmoothPotential": ("semiconvexity", "weight"),
    "Step": ("measure", "energy", "domain", "tau", "gradient", "light_points", "pixels"),
    "WalkingDistance": ("room", "targets", "weight"),
    "exact.Barenblatt": ("m", "mass", "energy"),
    "exact.GaussianStep": ("mean", "covariance", "value"),
    "exact.HeatMode": ("mode", "amplitude", "mass", "domain", "energy"),
    "exact.OrnsteinUhlenbeck": ("center", "weight", "mass", "energy"),
}
_MODULES = {"cvxjko": "cvxjko", "exact": "cvxjko.checks.exact", "plotting": "cvxjko.plotting"}


class NotRestatable(Exception):
    """The public interface does not determine the old digest of what the message names."""


@dataclass(frozen=True)
class Release:
    """If it `names_libraries`, their functions and objects count by name, and not by content."""

    version: str
    names_libraries: bool

    def restate(
        self, value: Any, name: str | None, arguments: dict[str, Any], own: dict[str, Any]
    ) -> str | list[Any]:
        """The digest of a value with this public description, or else the parts that made it."""
        if isinstance(value, types.ModuleType):
            return [b"module", _MODULES.get(str(name), name)]
        if isinstance(value, type):
            return [b"type", value.__name__]
        if isinstance(value, types.MethodType):
            owner = value.__self__
            kinds = (owner if isinstance(owner, type) else type(owner)).__mro__
            ours = [kind for kind in kinds if kind.__module__.startswith("cvxjko.")]
            function = self._bytecode(*(f"{kind.__name__}.{name}" for kind in ours))
            if function is None:
                raise NotRestatable(f"cvxjko's method {name}")
            return [b"method", types.MethodType, function.encode(), owner]
        if isinstance(value, types.FunctionType):
            return self._function(str(name).removeprefix("exact.").removeprefix("plotting."))
        if name not in _HELD:
            raise NotRestatable(f"cvxjko's {type(value).__name__}")
        state = _attributes(value, name, dict(arguments)) | own
        kind = type(value)
        recipe = vars(copyreg)["__newobj__"], (kind,), state or None, None, None  # as for a pickle
        return [kind.__name__.encode(), kind, *recipe]

    def _function(self, name: str) -> str | list[Any]:
        if (digest := self._bytecode(name)) is not None:
            return digest
        if self.names_libraries and "." not in name:
            return [b"function", f"cvxjko.{name}"]
        raise NotRestatable(f"cvxjko's function {name}")

    def _bytecode(self, *names: str) -> str | None:
        tables = _bytecode_digests()
        known = tables.get("0.1", {}) | tables.get(self.version, {})
        return next((known[name] for name in names if name in known), None)


RELEASES = Release("0.1", names_libraries=False), Release("0.2", names_libraries=True)


@functools.cache
def _bytecode_digests() -> dict[str, dict[str, str]]:
    """For this version of Python: those of 0.1, and those that 0.2 added or changed."""
    table = json.loads((resources.files(__package__) / "bytecode_digests.json").read_bytes())
    return table.get("{}.{}".format(*sys.version_info), {})


def _norm_power(*arguments: Any) -> None:
    """Stands for the function of this name in the table."""


def _attributes(value: Any, name: str, arguments: dict[str, Any]) -> dict[str, Any]:
    """`arguments` has those that are not at their default. One that came later stays among the
    attributes, so that an object that uses it matches nothing older.
    """
    held = {key: getattr(value, key) for key in _HELD[name] if hasattr(value, key)}
    if name == "InternalEnergy" and "weight" not in vars(value):  # its constructor was not called
        del held["weight"]
    match name:
        case "Domain":
            held |= _domain(value.vertices)
        case "Grid":
            corners = _domain(value.domain.vertices)["_corners"]
            held["_low"] = corners.min(axis=0)
            held["_pitch"] = np.ptp(corners, axis=0) / value.shape[::-1]
        case "Room":
            floor = arguments.pop("polygon")
            held |= {"_floor": floor, "area": _room_area(floor)}
        case "GridDensity":
            del arguments["density"], arguments["domain"]
        case "Energy":
            held["_terms"] = arguments.pop("parts", ())
        case "Entropy":
            held["m"] = 1.0
        case "GaussianPotential":
            held["_convexity"] = -1 / value.width**2
        case "SmoothPotential":
            held["_fields"] = {key: arguments.pop(key) for key in ("value", "gradient", "hessian")}
            held |= {"_convexity": -value.semiconvexity, "_origin": np.zeros(2)}
        case "Potential" | "Interaction":
            held["_origin"] = np.zeros(2)
        case "DistancePotential" | "DistanceInteraction":
            held |= {"f": functools.partial(_norm_power, value.power, 1.0), "_origin": np.zeros(2)}
        case "NonconvexPotential" | "NonconvexInteraction":
            formula = isinstance(value.value, str)
            held["_parameters"] = ("value", "weight") if formula else ("weight",)
        case "exact.Barenblatt":
            held["_power"] = value.m / (value.m - 1)
        case "exact.HeatMode":
            arguments.pop("bounds", None)
            held |= _heat_mode(value)
        case "exact.OrnsteinUhlenbeck":
            held["_mean"] = arguments.pop("mean", np.zeros(2))
            held["_covariance"] = arguments.pop("covariance")
    if "_first_form" in vars(value):  # of a start that 0.2 corrected
        held["_first_form"] = vars(value)["_first_form"]
    return held | arguments


def _domain(vertices: Any) -> dict[str, Any]:
    if np.shape(vertices)[1:] != (2,):
        raise NotRestatable("a domain that is not a polygon")
    origin = (vertices.min(axis=0) + vertices.max(axis=0)) / 2
    corners = vertices - origin
    sides = np.roll(corners, -1, axis=0) - corners
    normals = sides[:, ::-1] * (1, -1) / np.hypot(*sides.T)[:, None]
    x, y = (corners - corners[0]).T
    return {
        "area": float(x @ np.roll(y, -1) - y @ np.roll(x, -1)) / 2,
        "_origin": origin,
        "_corners": corners,
        "_normals": normals,
        "_supports": np.einsum("ij,ij->i", normals, corners),
        "_radius": float(np.hypot(*corners.T).max()),
        "_middle": corners.mean(axis=0),
    }


def _room_area(floor: shapely.Polygon) -> float:
    """To the last bit: that of the floor about its middle, without its collinear vertices."""
    low, high = np.reshape(floor.bounds, (2, 2))
    margin = 0.01 * (high - low).max()
    box = _domain(cvxjko.Domain.box(*(low - margin), *(high + margin)).vertices)
    origin, radius = box["_origin"], box["_radius"]
    straight = max(1e-13 * radius, 8 * np.spacing(np.abs(origin).max() + radius))
    local = shapely.simplify(shapely.transform(floor, lambda points: points - origin), straight)
    if not local.boundary.is_simple:
        local = shapely.snap(local, shapely.extract_unique_points(local), straight)
    return local.area


def _heat_mode(mode: Any) -> dict[str, Any]:
    low, high = np.reshape(mode.domain.bounds, (2, 2))
    frequencies = np.pi * np.array(mode.mode, dtype=float) / (high - low)
    rate = float(frequencies @ frequencies)
    return {"_low": low, "_size": high - low, "_frequencies": frequencies, "rate": rate}
