"""The [initial] tables of a problem file: particles, or a density on a grid."""

from __future__ import annotations

import re
from functools import partial
from typing import Any

import numpy as np
import shapely

from cvxjko import _validate as check
from cvxjko._limits import MAX_POINTS, require_at_most
from cvxjko._validate import Floats, Ints
from cvxjko.errors import InputError, notify
from cvxjko.flows.transition import State
from cvxjko.geometry.domain import AXES, Domain, box_of
from cvxjko.geometry.grid import Grid
from cvxjko.geometry.rooms.room import Room
from cvxjko.geometry.spaces import Region, space_of
from cvxjko.legacy.starts import first_form, with_first_form
from cvxjko.model.grid_density import GridDensity
from cvxjko.model.measure import Measure
from cvxjko.model.sampling import sample_density
from cvxjko.model.shapes import SHAPES, sample_shape, shape_density
from cvxjko.model.survey import summed
from cvxjko.problems.toml_tables import Section
from cvxjko.readers.densities import read_placed_density
from cvxjko.readers.points import read_point_rows
from cvxjko.readers.rasters import Bounds
from cvxjko.tables.decoding import error_context

# A state, and for each of the user's rows the index of its point, if rows were read or merged.
Start = tuple[State, Ints | None]

_SHAPE_KEYS = {name: tuple(defaults) for name, (_, defaults) in SHAPES.items()}
_SHAPE_KEYS["barenblatt"] = ("m", "time")
_SOURCE_KEYS = {
    "file": ("columns", "frame", "array", "unit", "mass", "mass_each"),
    "points": ("masses", "mass", "mass_each"),
    "shape": ("count", "mass", "spacing", *(key for keys in _SHAPE_KEYS.values() for key in keys)),
    "density": ("invert", "array", "column", "mass", "scale", "count", "spacing"),
    "formula": ("mass", "count", "spacing", "grid"),
    "block": ("grid", "value"),
}
_ALL_KEYS = dict.fromkeys([*_SOURCE_KEYS, *(key for keys in _SOURCE_KEYS.values() for key in keys)])


def read_initial(parts: dict[str, Section], domain: Region) -> Start:
    """The sum of the parts."""
    starts: list[Start] = []
    for name, part in parts.items():
        with error_context(name):
            starts.append(_part(part, domain))
            count = sum(len(state) for state, _ in starts if isinstance(state, Measure))
            require_at_most(count, MAX_POINTS, "points")
    if len(starts) == 1:
        return starts[0]
    clouds = [(state, rows) for state, rows in starts if isinstance(state, Measure)]
    if len(clouds) == len(starts):
        return _joined(clouds)
    grids = [state.values for state, _ in starts if isinstance(state, GridDensity)]
    if clouds:
        raise InputError("the [[initial]] parts must all be particles, or all be on a grid")
    shapes = {values.shape for values in grids}
    if len(shapes) > 1:
        raise InputError(f"the [[initial]] parts must be on one grid, not on {sorted(shapes)}")
    return GridDensity(np.sum(grids, axis=0), _grid_domain(domain)), None


def read_initial_density(parts: dict[str, Section], domain: Region) -> tuple[Any, float | None]:
    """The sum of the parts as `simulate` takes it, and its mass if that is given."""
    found = []
    for name, part in parts.items():
        with error_context(name):
            found.append(_density_part(part, domain))
    return found[0] if len(found) == 1 else summed(found, space_of(domain))


def _density_part(part: Section, domain: Region) -> tuple[Any, float | None]:
    if not any(source in part for source in _SOURCE_KEYS):
        part.allow(_ALL_KEYS)
    source = part.one_of(_SOURCE_KEYS)
    chosen = [key for key in ("file", "points", "count", "spacing", "grid") if key in part]
    if chosen:
        raise InputError(
            f"{chosen[0]} cannot go with time and error, which choose the particles themselves. "
            "Give a formula, a density, a shape or a block alone; or use tau and steps"
        )
    mass = _mass(part) if "mass" in part else None
    if source == "shape":
        shape = check.choice(part.word("shape"), "shape", _SHAPE_KEYS)
        part.allow(("shape", "mass", *_SHAPE_KEYS[shape]))
        if shape != "barenblatt":
            return shape_density(shape, **_shape_arguments(part, shape, domain)), _mass(part)
        from cvxjko.checks.exact import Barenblatt

        profile = Barenblatt(part.numeric("m"), _mass(part), domain.dimension)
        time = part.numeric("time")
        return partial(profile.density, time=check.positive(time, "time")), _mass(part)
    part.allow((source, *_SOURCE_KEYS[source]))
    if source == "formula":
        return part.text("formula"), mass
    if source == "block":
        value = check.positive(part["value"], "value")
        if domain.dimension == 2:
            block = shapely.box(*_corners(part, 2).ravel())
            return block, value * (block & domain.polygon()).area
        inside = box_of(_corners(part, domain.dimension).ravel()).contains
        return lambda points: value * inside(points), None
    values, factor = _pixel_values(part, domain)
    return values * factor, mass


def _part(part: Section, domain: Region) -> Start:
    if not any(source in part for source in _SOURCE_KEYS):
        part.allow(_ALL_KEYS)
    source = part.one_of(_SOURCE_KEYS)
    if source == "shape":
        return _shape(part, domain), None
    part.allow((source, *_SOURCE_KEYS[source]))
    if "spacing" in part and "count" not in part:
        raise InputError("spacing is for particles: give their count too")
    if source == "density":
        return _density(part, domain), None
    if source == "formula":
        return _formula(part, domain), None
    if source == "block":
        return _block(part, _grid_domain(domain)), None
    rows: Ints | None
    if source == "file":
        found = read_point_rows(
            part.path("file"),
            columns=part.entries.get("columns"),
            frame=part.entries.get("frame"),
            array=part.entries.get("array"),
            dimension=domain.dimension,
        )
        measure, rows = found.measure, found.rows
        if "unit" in part:
            measure = Measure(measure.points * check.positive(part["unit"], "unit"), measure.masses)
    else:
        points = check.point_array(part.numeric("points"), dimension=domain.dimension)
        measure = Measure(points, **part.numerics(["masses"]), merge=True)
        rows = _merged_rows(points, "of points")
    if "mass_each" in part:
        part.one_of(("mass_each", "mass", "masses"))
        people = np.ones(len(measure)) if rows is None else np.bincount(rows[rows >= 0])
        measure = Measure(measure.points, check.positive(part["mass_each"], "mass_each") * people)
    if "mass" in part:
        measure = Measure(measure.points, measure.masses * (_mass(part) / measure.total_mass))
    return measure, rows


def _grid_domain(region: Region) -> Domain:
    if isinstance(region, Room):
        raise InputError("a room takes particles, not a grid: give a formula or density with count")
    if not (space := space_of(region)).has_pixels:
        raise InputError(
            f"{space.name} takes particles, not a grid: give a formula or density with count"
        )
    return region


def _mass(part: Section) -> float:
    return check.positive(part.entries.get("mass", 1), "mass, the total,")


def _spacing(part: Section) -> str:
    return part.word("spacing") if "spacing" in part else "mass"


def _formula(part: Section, domain: Region) -> State:
    text = part.text("formula")
    mass = _mass(part) if "mass" in part else None
    has_no_grid = not space_of(domain).has_pixels and "grid" not in part
    if has_no_grid or part.one_of(("count", "grid")) == "count":
        return sample_density(text, domain, part.integer("count"), mass, spacing=_spacing(part))
    domain = _grid_domain(domain)
    density = GridDensity(text, domain, part.integer("grid"))
    if mass is None:
        return density
    return GridDensity(density.values * mass / density.total_mass, domain)


def _shape(part: Section, domain: Region) -> Measure:
    shape = check.choice(part.word("shape"), "shape", _SHAPE_KEYS)
    part.allow(("shape", "count", "mass", "spacing", *_SHAPE_KEYS[shape]))
    count = part.integer("count")
    mass = _mass(part)
    if shape != "barenblatt":
        return sample_shape(
            shape, count, mass, spacing=_spacing(part), **_shape_arguments(part, shape, domain)
        )
    from cvxjko.checks.exact import Barenblatt

    profile = Barenblatt(part.numeric("m"), mass, domain.dimension)
    return profile.measure(count, part.numeric("time"), _spacing(part))


def _shape_arguments(part: Section, shape: str, domain: Region) -> dict[str, Any]:
    """A shape has the domain's dimension, whether or not its place is given."""
    given, d = part.numerics(_SHAPE_KEYS[shape]), domain.dimension
    if shape == "box":
        return {
            "bounds": check.array(given.get("bounds", np.repeat([-1, 1], d)), "bounds", (2 * d,))
        }
    return given | {"center": check.position(given.get("center", 0), "center", d)}


def _pixel_values(part: Section, domain: Region) -> tuple[Floats, float]:
    """The pixels of a `density`, and their `scale`."""
    if "mass" in part and "scale" in part:
        raise InputError("give mass or scale, not both")
    if isinstance(part["density"], str):
        if domain.dimension != 2:
            raise InputError(
                "a density file is a picture of the plane: give a formula, or write the values out"
            )
        path = part.path("density")
        if not path.exists() and re.search(r"[*^(]", part["density"]):
            raise InputError(f"{path}: no such file. For a formula, the key is formula")
        values, bounds = read_placed_density(
            path,
            invert=part.flag("invert"),
            array=part.entries.get("array"),
            column=part.entries.get("column"),
        )
        if bounds is not None:
            _notice_other_place(values.shape, bounds, domain)
    elif part.flag("invert"):
        raise InputError("invert is for images, but this density is written out in rows")
    else:
        values = check.array(part.numeric("density"), "density", (None,) * domain.dimension)
    return values, check.positive(part.entries.get("scale", 1), "scale")


def _density(part: Section, domain: Region) -> State:
    values, factor = _pixel_values(part, domain)
    if "count" in part and not space_of(domain).has_pixels:
        mass = _mass(part) if "mass" in part else None
        count = part.integer("count")
        return sample_density(values * factor, domain, count, mass, spacing=_spacing(part))
    domain = _grid_domain(domain)
    if "mass" in part:
        factor = _mass(part) / GridDensity(values, domain).total_mass
    if "count" in part:
        return sample_density(
            values * factor, domain, part.integer("count"), spacing=_spacing(part)
        )
    return GridDensity(values * factor, domain)


def _notice_other_place(shape: tuple[int, ...], bounds: Bounds, domain: Region) -> None:
    """A list may give the pixels' centres or their corners, so it is allowed half a pixel."""
    pixel_size = np.tile(np.ptp(np.reshape(bounds, (2, 2)), axis=0) / shape[::-1], 2)
    if (np.abs(np.subtract(bounds, domain.bounds)) > 0.51 * pixel_size).any():
        own, box = (", ".join(f"{v:.10g}" for v in each) for each in (bounds, domain.bounds))
        notify(f"the density covers [{own}], but is laid over the domain's bounds, [{box}]")


def _corners(part: Section, dimension: int) -> Floats:
    corners = check.array(part.numeric("block"), "block", (2 * dimension,)).reshape(2, -1)
    if (corners[0] >= corners[1]).any():
        names = ", ".join(axis + end for end in ("min", "max") for axis in AXES[:dimension])
        raise InputError(f"block must be [{names}], not {part['block']}")
    return corners


def _block(part: Section, domain: Domain) -> GridDensity:
    """A rectangle of constant density. A pixel that it covers in part gets that share."""
    grid = Grid(domain, part.integer("grid"))
    corners = _corners(part, 2)
    # In pixels. Rounding keeps a side that lies on a grid line from leaving dust beyond it.
    low, high = np.round(grid._coordinates(corners), 9)
    ny, nx = grid.shape
    x_shares = np.diff(np.clip(np.arange(nx + 1), low[0], high[0]))
    y_shares = np.diff(np.clip(np.arange(ny + 1), low[1], high[1]))
    shares = np.outer(y_shares, x_shares)
    if not (shares * grid.areas).any():
        raise InputError(f"block = {part['block']} lies outside the domain")
    return GridDensity(check.positive(part["value"], "value") * shares, domain)


def _joined(clouds: list[tuple[Measure, Ints | None]]) -> Start:
    points = np.concatenate([cloud.points for cloud, _ in clouds])
    measure = Measure(points, np.concatenate([cloud.masses for cloud, _ in clouds]), merge=True)
    if any(first_form(cloud) is not cloud for cloud, _ in clouds):
        with_first_form(measure, _joined([(first_form(cloud), rows) for cloud, rows in clouds])[0])
    merged = _merged_rows(points, "among the [[initial]] parts")
    if merged is None and all(rows is None for _, rows in clouds):
        return measure, None
    index = np.arange(len(points)) if merged is None else merged
    ends = np.cumsum([len(cloud) for cloud, _ in clouds])
    return measure, np.concatenate(
        [
            own if rows is None else np.where(rows < 0, -1, own[rows])
            for own, (_, rows) in zip(np.split(index, ends[:-1]), clouds, strict=True)
        ]
    )


def _merged_rows(points: Floats, where: str) -> Ints | None:
    """Each row's index once equal points are merged, with a notice; None if none are equal."""
    first = check.first_occurrences(points)
    is_new = first == np.arange(len(points))
    if is_new.all():
        return None
    notify(
        f"merged {(~is_new).sum():,} duplicate(s) {where} and added up their masses; the first "
        f"is {tuple(points[is_new.argmin()].tolist())}",
    )
    return (np.cumsum(is_new) - 1)[first]
