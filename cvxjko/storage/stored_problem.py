"""A problem as JSON and arrays, and what differs between two such descriptions."""

from __future__ import annotations

import hashlib
import json
import math
from typing import Any, NoReturn

import numpy as np

import cvxjko
from cvxjko._validate import Floats
from cvxjko.errors import InputError
from cvxjko.flows.definition import State
from cvxjko.flows.problem import Problem
from cvxjko.geometry.domain import Domain
from cvxjko.model.energies.base import Energy, InternalEnergy, ParticleEnergy, Term, cost_of
from cvxjko.model.energies.particle_cost import ParticleCost
from cvxjko.model.grid_density import GridDensity
from cvxjko.model.measure import Measure
from cvxjko.problems.energy_kinds import term_as_data, term_class
from cvxjko.problems.toml_tables import SETTINGS

Description = dict[str, Any]


class AbsentTerm(ParticleEnergy):
    """Stands in a loaded run for a term that was Python code, and refuses to be evaluated."""

    def __init__(self, description: Description) -> None:
        super().__init__(description["weight"])
        self.text = str(description["text"])
        self.convexity = float(description["convexity"])  # it may be what keeps the step convex

    def _cost(self, origin: Floats, radius: float) -> ParticleCost:
        return _AbsentCost(self)

    def __repr__(self) -> str:
        return f"{self.text} [code not stored]"


class _AbsentCost(ParticleCost):
    conic = False

    def __init__(self, term: AbsentTerm) -> None:
        super().__init__(term)
        self.convexity = term.convexity

    def _refuse(self, positions: Any, masses: Floats) -> NoReturn:
        raise InputError(
            f"{self.term.text} was Python code, which a stored run does not hold. To solve or "
            "resume, build the problem again with that term"
        )

    value = gradient = hessian = expression = _refuse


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
    return {
        **{name: np.asarray(getattr(problem, name)).tolist() for name in SETTINGS},
        "solver": str(problem.solver).upper(),
        "domain": problem.domain.vertices.tolist(),
        "start": {
            "kind": "grid" if isinstance(problem.initial, GridDensity) else "particles",
            "checksum": checksum(start_arrays(problem.initial)),
        },
        "energy": [term_as_data(t) or _describe_code(t, problem) for t in problem.energy.terms],
    }


def identity(description: Description) -> str:
    """What ties each step's file to its problem. More steps leave it as it is."""
    fixed = json.dumps({**description, "steps": None}, sort_keys=True)
    return hashlib.sha256(fixed.encode()).hexdigest()


def rebuild(description: Description, arrays: dict[str, Floats]) -> Problem:
    domain = Domain(description["domain"])
    start: State
    if description["start"]["kind"] == "grid":
        start = GridDensity(arrays["density"], domain)
    else:
        start = Measure(arrays["points"], arrays["masses"])
    terms = tuple(_rebuild_term(**term) for term in description["energy"])
    settings = {name: description[name] for name in SETTINGS if name != "solver"}
    problem = Problem(start, terms[0] if len(terms) == 1 else Energy(terms), domain, **settings)
    # Set afterwards, so that a run opens where its solver is not installed.
    object.__setattr__(problem, "solver", description["solver"])
    return problem


def changes(old: Description, new: Description) -> list[str]:
    """A phrase for each difference that forbids resuming."""
    found = [
        f"{name} was {old[name]!r} and is now {new[name]!r}"
        for name in SETTINGS
        if (new[name] < old[name] if name == "steps" else new[name] != old[name])
    ]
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
            f"{key} of {term} was {was[key]!r} and is now {now.get(key)!r}" for key in changed
        ]
        comparable = was["kind"] == "python" and not changed and old["domain"] == new["domain"]
        if comparable and old["start"] == new["start"] and not _same_values(was, now):
            found.append(f"the function of {term}, {now['text']}, gives other values")
    return found


def _rebuild_term(kind: str, **arguments: Any) -> Term:
    return AbsentTerm(arguments) if kind == "python" else term_class(kind)(**arguments)


def _describe_code(term: Term, problem: Problem) -> Description:
    with np.errstate(all="ignore"):
        values = [float(value) for value in _probe(term, problem)]
    return {
        "kind": "python",
        "class": type(term).__name__,
        "text": repr(term),
        "weight": float(term.weight),
        "convexity": float(cost_of(term).convexity if isinstance(term, ParticleEnergy) else 0),
        "fingerprint": [value if math.isfinite(value) else None for value in values],
    }


def _probe(term: Term, problem: Problem) -> list[float]:
    """The term's values on fixed samples. Stored runs depend on these staying as they are."""
    if isinstance(term, InternalEnergy):
        mean = problem.initial.total_mass / problem.domain.area
        highest = min(1e6 * mean, 0.999 * term.max_density)
        densities = np.geomspace(1e-4 * min(mean, highest), highest, 100)
        return [term.max_density, *term.value(densities)]
    assert isinstance(term, ParticleEnergy)
    # An additive recurrence, since NumPy does not promise to keep its random streams.
    turn, outward, masses = (np.arange(1, 1001)[:, None] * np.sqrt([2, 3, 5]) % 1).T
    ring = problem.domain.vertices
    side, along = np.divmod(turn * len(ring), 1)
    rim = ring[side.astype(int) - 1]
    rim = rim + along[:, None] * (ring[side.astype(int)] - rim)
    points = ring.mean(axis=0) + np.sqrt(outward)[:, None] * (rim - ring.mean(axis=0))
    # The pairs still tell something of a function that is infinite on a part of the domain.
    groups = np.split(np.arange(1000), [*range(2, 40, 2), *range(40, 1000, 80)])
    cost = cost_of(term)
    if not cost.smooth and isinstance(term, cvxjko.DistancePotential):
        points += term.center  # version 1 samples a subclass of it about its own centre
    return [cost.value(points[group], masses[group]) for group in groups]


def _same_values(was: Description, now: Description) -> bool:
    """Whether two fingerprints agree, up to the rounding of another machine."""
    old, new = (np.array(term["fingerprint"], dtype=float) for term in (was, now))
    return old.shape == new.shape and np.allclose(old, new, rtol=1e-10, atol=0, equal_nan=True)
