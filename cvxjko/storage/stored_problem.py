"""A problem as JSON and arrays, and what differs between two such descriptions."""

from __future__ import annotations

import hashlib
import json
from dataclasses import replace
from typing import Any

import numpy as np

from cvxjko._validate import Floats
from cvxjko.flows.problem import Problem, scheme_of
from cvxjko.flows.transition import State
from cvxjko.geometry.domain import Domain
from cvxjko.geometry.notations import as_geojson
from cvxjko.geometry.rooms.room import Room
from cvxjko.geometry.spaces import Region, space_of
from cvxjko.legacy.starts import first_form
from cvxjko.model.energies.base import Energy, Term
from cvxjko.model.energies.kinds import built_term, term_as_data
from cvxjko.model.energies.walking import WalkingDistance
from cvxjko.model.grid_density import GridDensity
from cvxjko.model.measure import Measure
from cvxjko.problems.toml_tables import SETTINGS
from cvxjko.storage.users_code import (
    AbsentForce,
    AbsentTerm,
    Description,
    absent_drift,
    describe_code,
    describe_drift,
    same_values,
)

# What format version 2 added, and what each was in version 1.
_ADDED: Description = {"order": 1, "drift": None, "scheme": 1}
_ADDED_IN_4: Description = {"resample": False, "times": None}
_UNSAID: Description = _ADDED | _ADDED_IN_4 | {"forces": "explicit"}
_FIRST_SETTINGS = [name for name in SETTINGS if name not in _UNSAID]


def start_arrays(start: State) -> dict[str, Floats]:
    if isinstance(start, GridDensity):
        return {"density": start.values}
    return {"points": start.points, "masses": start.masses}


def checksum(arrays: dict[str, Floats]) -> str:
    total = hashlib.sha256()
    for name, values in sorted(arrays.items()):
        total.update(f"{name}{values.shape}".encode())
        total.update(values.astype("<f8").tobytes())
    return total.hexdigest()


def describe(problem: Problem) -> Description:
    """Everything but the starting arrays, which a checksum stands for."""
    implicit = [force.term for force in scheme_of(problem).forcing.implicit]
    return {
        **{name: np.asarray(getattr(problem, name)).tolist() for name in _FIRST_SETTINGS},
        **_added_settings(problem),
        **({"resample": True} if problem.resample else {}),
        **({} if problem.times is None else {"times": problem.times.tolist()}),
        **({"forces": "implicit"} if problem.forces == "implicit" else {}),
        "solver": str(problem.solver).upper(),
        "domain": _describe_region(problem.domain),
        "start": {
            "kind": "grid" if isinstance(problem.initial, GridDensity) else "particles",
            "checksum": checksum(start_arrays(problem.initial)),
        },
        "energy": [
            _describe_term(term, problem, term in implicit) for term in problem.energy.terms
        ],
    }


def _describe_region(region: Region) -> Any:
    if isinstance(region, Domain):
        vertices = region.vertices.tolist()
        is_polygon = region.dimension == 2 and not any(region.periodic)
        return vertices if is_polygon else {"vertices": vertices, "periodic": list(region.periodic)}
    return {"polygon": as_geojson(region.polygon()), "exits": list(map(as_geojson, region.exits))}


def _rebuild_region(described: Any) -> Region:
    if not isinstance(described, dict):
        return Domain(described)
    return Domain(**described) if "vertices" in described else Room(**described)


def _describe_term(term: Term, problem: Problem, is_implicit: bool) -> Description:
    data = term_as_data(term) or describe_code(term, problem)
    if data["kind"] == "python" and is_implicit:  # which could not be told again without the code
        data["implicit"] = True
    if data["kind"] == "walking_distance" and isinstance(term, WalkingDistance):
        data["targets"] = term.targets and list(map(as_geojson, term.targets))
        data["room"] = None if term.room == problem.domain else _describe_region(term.room)
    return data


def _added_settings(problem: Problem) -> Description:
    """Nothing, for a problem that version 1 describes in full."""
    scheme = 2 if problem.scheme != 1 and _depends_on_scheme(problem) else 1
    if (problem.order, scheme) == (1, 1) and not scheme_of(problem).caveat:
        return {}
    drift: Any = problem.drift
    if drift is not None:
        drift = describe_drift(drift, problem) if callable(drift) else list(drift)
    return {"order": int(problem.order), "drift": drift, "scheme": scheme}


def _depends_on_scheme(problem: Problem) -> bool:
    if isinstance(problem.initial, GridDensity):
        return problem.initial.grid._has_cuts
    if not space_of(problem.domain).has_pixels:  # scheme 1 had only polygons with walls
        return False
    return scheme_of(problem).vacuum or problem.gradient == "stencil"


def version_of(description: Description) -> int:
    if "forces" in description:
        return 6
    if "vertices" in description["domain"]:
        return 5
    if _ADDED_IN_4.keys() & description.keys():
        return 4
    walks = any(term["kind"] == "walking_distance" for term in description["energy"])
    if walks or isinstance(description["domain"], dict):
        return 3
    return 2 if _ADDED.keys() & description.keys() else 1


def as_begun(problem: Problem, stored: Description) -> Problem:
    """The problem, with what it leaves to us done as in the stored run that it is to resume."""
    start = first_form(problem.initial)
    if checksum(start_arrays(start)) != stored["start"]["checksum"]:
        start = problem.initial
    first = problem.scheme is None and stored.get("scheme", 1) == 1 and _depends_on_scheme(problem)
    return replace(problem, initial=start, scheme=1 if first else problem.scheme)


def identity(description: Description) -> str:
    """What ties each step's file to its problem. More steps leave it as it is."""
    fixed = json.dumps({**description, "steps": None}, sort_keys=True)
    return hashlib.sha256(fixed.encode()).hexdigest()


def rebuild(description: Description, arrays: dict[str, Floats]) -> Problem:
    domain = _rebuild_region(description["domain"])
    start: State
    if description["start"]["kind"] == "grid" and isinstance(domain, Domain):
        start = GridDensity(arrays["density"], domain)
    else:
        start = Measure(arrays["points"], arrays["masses"])
    terms = tuple(_rebuild_term(domain, **term) for term in description["energy"])
    settings = {
        name: (_UNSAID | description)[name] for name in (*SETTINGS, "times") if name != "solver"
    }
    if isinstance(settings["drift"], dict):
        settings["drift"] = absent_drift
    problem = Problem(start, terms[0] if len(terms) == 1 else Energy(terms), domain, **settings)
    # Set afterwards, so that a run opens where its solver is not installed.
    object.__setattr__(problem, "solver", description["solver"])
    if problem.scheme == 2 or not _depends_on_scheme(problem):
        object.__setattr__(problem, "scheme", None)
    return problem


def changes(old: Description, new: Description) -> list[str]:
    """A phrase for each difference that forbids resuming."""
    old, new = _UNSAID | old, _UNSAID | new
    found = [
        f"{name} was {old[name]!r} and is now {new[name]!r}"
        for name in SETTINGS
        if name != "drift"
        and (new[name] < old[name] if name == "steps" else new[name] != old[name])
    ]
    if old["times"] != new["times"]:
        found.append("the times of the steps differ")
    drifts = old["drift"], new["drift"]
    coded = all(isinstance(drift, dict) for drift in drifts)
    if not (same_values(*drifts) if coded else drifts[0] == drifts[1]):
        found.append("the drift differs")
    for key, what in (("domain", "the domain"), ("start", "the initial data")):
        if old[key] != new[key]:
            found.append(f"{what} differs")
    before, after = old["energy"], new["energy"]
    if len(before) != len(after):
        return [*found, f"the energy had {len(before)} term(s) and now has {len(after)}"]
    for number, (was, now) in enumerate(zip(before, after, strict=True), 1):
        term = f"energy term {number}"
        keys = ["kind"] if was["kind"] != now["kind"] else was.keys() - {"text", "fingerprint"}
        changed = sorted(key for key in keys if was[key] != now.get(key))
        found += [
            f"{key} of {term} was {was[key]!r:.80} and is now {now.get(key)!r:.80}"
            for key in changed
        ]
        comparable = was["kind"] == "python" and not changed and old["domain"] == new["domain"]
        if comparable and old["start"] == new["start"] and not same_values(was, now):
            found.append(f"the function of {term}, {now['text']}, gives other values")
    return found


def _rebuild_term(region: Region, kind: str, **arguments: Any) -> Term:
    if kind == "python":
        return (
            AbsentForce(arguments)
            if arguments.keys() & {"explicit", "implicit"}
            else AbsentTerm(arguments)
        )
    if (room := arguments.pop("room", None)) is not None:
        region = _rebuild_region(room)
    return built_term(kind, region, arguments)
