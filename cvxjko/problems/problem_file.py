"""Read a TOML problem file, or a bundled problem."""

from __future__ import annotations

import difflib
import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import shapely

from cvxjko import _validate as check
from cvxjko._validate import Ints
from cvxjko.errors import InputError
from cvxjko.flows.problem import Problem
from cvxjko.flows.simulation import Simulation
from cvxjko.geometry.domain import Domain, box_of
from cvxjko.geometry.notations import place
from cvxjko.geometry.rooms.room import Room, listed_shapes, one_floor
from cvxjko.geometry.spaces import Region
from cvxjko.model.energies.base import Energy, Term
from cvxjko.model.energies.kinds import KINDS, built_term, term_parameters
from cvxjko.problems.catalogue import bundled_names, bundled_text
from cvxjko.problems.initial import read_initial, read_initial_density
from cvxjko.problems.toml_tables import SETTINGS, Section, parse_toml
from cvxjko.readers.plans import room_of
from cvxjko.readers.regions import domain_from_wkt, read_domain, read_room, wkt_features
from cvxjko.tables.decoding import FilePath, content_of, decode, error_context

_ACCURACY = ("time", "error", "times", "budget")
_OUTLINES = ("box", "disk", "vertices", "wkt", "file")
_OTHER_DIMENSIONS = ("interval", "cuboid", "polyhedron")
_BOXES = {
    "interval": ("a", "b"),
    "box": ("xmin", "ymin", "xmax", "ymax"),
    "cuboid": ("xmin", "ymin", "zmin", "xmax", "ymax", "zmax"),
}


def read_problem(source: FilePath) -> Problem | Simulation:
    """Read a problem file, which is TOML. Nothing in it is run as code.

    Parameters
    ----------
    source : str or os.PathLike
        The file, or else the name of a bundled problem. Paths in a file are relative to it.

    Returns
    -------
    Problem or Simulation
        A file with `time` in place of `tau` gives a `Simulation`.

    Raises
    ------
    InputError
        If a key is unknown or missing, or has a bad value. The message names it.

    Examples
    --------
    >>> import cvxjko as jko
    >>> jko.read_problem("porous-medium").energy
    Power(m=2.0, weight=1.0)
    """
    return _read_with_rows(source)[0]


def _read_with_rows(source: FilePath) -> tuple[Problem | Simulation, Ints | None]:
    """The problem, and for each of the user's rows of points its index in the start, or −1.

    Several [[initial]] parts count one after another. The rows are None if there is no file of
    points and nothing was merged.
    """
    with _source_text(source) as text, error_context(str(source)):
        top = Section(parse_toml(text), Path(source).parent)
        top.allow((*SETTINGS, *_ACCURACY, "description", "domain", "room", "initial", "energy"))
        if "description" in top:
            top.text("description")
        domain = _region(top)
        parts = top.tables("initial")
        terms = []
        if "energy" in top or "drift" not in top:  # a drift needs no energy
            for name, table in top.tables("energy").items():
                with error_context(name):
                    terms.append(_term(table, domain))
        energy = terms[0] if len(terms) == 1 else Energy(tuple(terms))
        if any(key in top for key in _ACCURACY):
            settings = _accuracy_settings(top)
            density, mass = read_initial_density(parts, domain)
            return Simulation(density, energy, domain, mass=mass, **settings), None
        initial, rows = read_initial(parts, domain)
        return Problem(initial, energy, domain, **_settings(top)), rows


def read_single_step(source: FilePath) -> tuple[Problem, Ints | None]:
    """The same, for a command that looks at the first step alone."""
    problem, rows = _read_with_rows(source)
    if isinstance(problem, Simulation):
        raise InputError(
            f"{source} has time and error, so it has no first step of its own. Give tau and "
            "particles instead; `cvxjko prove` also takes the folder of its run"
        )
    return problem, rows


def problem_name(source: FilePath) -> str:
    """A short name for a problem: its bundled name, or its file's without the extension."""
    return str(source) if source in bundled_names() else Path(source).stem


@contextmanager
def _source_text(source: FilePath) -> Iterator[str]:
    if not isinstance(source, str | os.PathLike):
        raise InputError(f"source must be a path or a bundled name, not {type(source).__name__}")
    name = os.fspath(source)
    names = bundled_names()
    if name in names and not os.path.isfile(name):
        yield bundled_text(name)
        return
    if not os.path.exists(name) and not os.path.dirname(name):
        nearest = difflib.get_close_matches(name.lower().removesuffix(".toml"), names, n=1)
        hint = f"Did you mean {nearest[0]!r}?" if nearest else "`cvxjko example` lists those."
        raise InputError(f"{name}: no such file, and no such bundled problem. {hint}")
    with content_of(source) as data:
        yield decode(data, name)


def _settings(top: Section) -> dict[str, Any]:
    settings = {key: top[key] for key in SETTINGS if key in top}
    settings["tau"] = check.positive(top.numeric("tau"), "tau")
    settings |= top.numerics(["tol"])
    settings |= {
        key: top.integer(key) for key in ("steps", "max_rounds", "order", "scheme") if key in top
    }
    settings |= {key: top.word(key) for key in ("gradient", "method", "forces") if key in top}
    if "solver" in top:
        settings["solver"] = top.word("solver").upper()
    return settings


def _accuracy_settings(top: Section) -> dict[str, Any]:
    """Those of a file that leaves the points and the steps to `simulate`."""
    if chosen := [key for key in SETTINGS if key in top and key not in ("drift", "method", "tol")]:
        given = next(key for key in _ACCURACY if key in top)
        raise InputError(
            f"give {given} or {chosen[0]}, not both: with time and error, the points, the "
            "steps and the scheme are chosen for you"
        )
    settings = {"time": top.numeric("time"), **top.numerics(["error", "times", "budget", "tol"])}
    settings |= {"method": top.word("method")} if "method" in top else {}
    return settings | ({"drift": top["drift"]} if "drift" in top else {})


def _term(table: Section, region: Region) -> Term:
    if "kind" not in table:
        table.allow(dict.fromkeys(["kind", *(key for k in KINDS for key in term_parameters(k))]))
    kind = check.choice(table.word("kind"), "kind", KINDS)
    parameters = term_parameters(kind)
    if "value" in parameters and "formula" in table and "value" not in table:
        raise InputError('the key of a term\'s formula is value, as in value = "x^2"')
    table.allow(("kind", *parameters))
    readers = {"value": table.text, "targets": table.shapes}
    arguments = {}
    for key, is_required in parameters.items():
        if is_required or key in table:
            read = readers.get(key, table.numeric)
            arguments[key] = read(key)
    return built_term(kind, region, arguments)


# The [domain] or the [room]


def _region(top: Section) -> Region:
    if "room" in top and "domain" in top:
        raise InputError("give a [domain] or a [room], not both")
    name = "room" if "room" in top else "domain"
    table = top.table(name)
    with error_context(f"[{name}]"):
        own_keys = ("holes", "exits") if name == "room" else (*_OTHER_DIMENSIONS, "periodic")
        if name == "room" and (other := table.entries.keys() & {*_OTHER_DIMENSIONS, "periodic"}):
            raise InputError(f"a room is a floor plan with walls: {min(other)} is for a [domain]")
        table.allow((*_OUTLINES, "array", *own_keys))
        if "array" in table and "file" not in table:
            raise InputError("array names an array in a file, but there is no file")
        return _room(table) if name == "room" else _domain(table)


def _room(table: Section) -> Room:
    key = table.one_of(_OUTLINES)
    exits = table.shapes("exits") if "exits" in table else ()
    if key == "file":
        room = read_room(table.path(key), array=table.entries.get("array"))
    elif key == "wkt":
        room = room_of(wkt_features(table.text(key)), ())
    else:
        room = Room(table.numeric(key) if key == "vertices" else _domain(table))
    holes = listed_shapes(table.shapes("holes"), "holes") if "holes" in table else []
    if not all(hole.area for hole in holes):
        raise InputError(
            "put the vertices of each of holes in brackets of their own: [[[1, 1], ...]]"
        )
    if outside := [hole for hole in holes if not (hole & room.polygon()).area]:
        raise InputError(f"the hole at {place(outside[0])} is not in the room")
    floor = one_floor(room.polygon() - shapely.union_all(holes)) if holes else room.polygon()
    return Room(floor, [*room.exits, *listed_shapes(exits, "exits")])


def _domain(table: Section) -> Domain:
    key = table.one_of((*_OUTLINES, *_OTHER_DIMENSIONS))
    if key in _BOXES:
        ends, names = table.numeric(key), _BOXES[key]
        if key == "cuboid" and isinstance(ends, list) and len(ends) == 2:  # its two corners
            ends = check.array(ends, "cuboid = [lower, upper]", (2, 3)).ravel()
        bounds = check.array(ends, f"{key} = [{', '.join(names)}]", (len(names),))
        return box_of(bounds, table.entries.get("periodic", False))
    if "periodic" in table:
        raise InputError(f"periodic goes with interval, box or cuboid, not with {key}")
    if key == "polyhedron":
        return Domain.polyhedron(table.numeric(key))
    if key == "file":
        return read_domain(table.path(key), array=table.entries.get("array"))
    if key == "wkt":
        return domain_from_wkt(table.text(key))
    if key == "vertices":
        return Domain(table.numeric(key))
    if not isinstance(table[key], dict):
        raise InputError(f"disk must be like {{center = [0, 0], radius = 1}}, not {table[key]!r}")
    disk = table.table(key)
    disk.allow(("center", "radius", "sides"))
    sides = {"sides": disk.integer("sides")} if "sides" in disk else {}
    return Domain.disk(**disk.numerics(["center", "radius"]), **sides)
