"""Exits wherever they are drawn, and plans as maps and drawing programs write them."""

import json
import shutil
import warnings
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import shapely
from PIL import Image
from scipy.sparse.csgraph import dijkstra
from shapely import box

import cvxjko as jko

HALL = box(0, 0, 5, 4)
DOOR = [(5, 1.5), (5, 2.5)]


def walk_out(room, start, tau=0.2, steps=25):
    energy = jko.MaxDensity(5) + jko.WalkingDistance(room, weight=1.3)
    return jko.flow(start, energy, room, tau, steps, "stencil", "newton")


def plan(tmp_path, *shapes, **members):
    features = [
        {"type": "Feature", "geometry": shapely.geometry.mapping(shape), "properties": properties}
        for shape, properties in shapes
    ]
    path = tmp_path / "plan.geojson"
    path.write_text(json.dumps({"type": "FeatureCollection", "features": features, **members}))
    return path


@pytest.mark.parametrize(
    ("floor", "way_out"),
    [
        (HALL, [(4.95, 1.5), (4.95, 2.5)]),
        (HALL | box(5, 1.5, 5.1, 2.5), DOOR),
        (HALL, box(4.85, 1.5, 4.95, 2.5)),
        (HALL, [(4.95, 1.5), (5.04, 2.5)]),
        (HALL, [(4.85, 2), (5, 2)]),
    ],
)
def test_an_exit_near_a_wall_is_reached_at_walking_speed(floor, way_out):
    room = jko.Room(floor, [way_out])
    run = walk_out(room, jko.sample_density(box(3, 1.3, 4, 2.7), room, 4, mass=4))
    walk = jko.WalkingDistance(room).value(run.states[0].points).max() / 1.3
    assert run.is_empty and walk - 0.4 <= run.times[-1] <= walk + 0.8


def test_two_who_come_from_either_side_do_not_hold_each_other_off_an_exit():
    room = jko.Room(HALL, [[(2.5, 0), (2.5, 4)]])
    run = walk_out(room, jko.Measure([(2, 2), (3, 2)], [2, 2]), tau=0.05)
    assert run.is_empty and run.times[-1] == pytest.approx(0.5 / 1.3, abs=0.1)


@pytest.mark.parametrize("door", [[(5.3, 1.5), (5.3, 2.5)], box(5.02, 1.5, 5.3, 2.5)])
def test_a_shape_just_outside_a_wall_is_its_door(door):
    distances = jko.WalkingDistance(jko.Room(HALL, [door])).value([(1, 2), (1, 0)])
    assert distances == pytest.approx([4, np.hypot(4, 1.5)])
    with pytest.raises(jko.InputError, match="not in the room"):
        jko.Room(HALL, [[(5.8, 1.5), (5.8, 2.5)]])


def test_a_door_that_is_drawn_askew_across_its_wall_is_open_from_end_to_end():
    room = jko.Room(HALL, [[(5.03, 1.5), (4.97, 2.5)]])
    distances = jko.WalkingDistance(room).value([(4, 1.5), (4, 2.5)])
    assert distances == pytest.approx([1, 0.97], abs=2e-3)


def test_a_released_run_with_an_exit_on_the_floor_opens_and_resumes(tmp_path):
    stored = Path(__file__).parents[1] / "data" / "release-0.2" / "floor-exit"
    run = jko.load(folder := shutil.copytree(stored, tmp_path / "run"))
    last = run.solutions[-1]
    whole = np.r_[last.phi, last.light_phi]
    jko.linearized_program(last.step, whole)  # which refuses a φ that is not feasible
    assert jko.solve(last.step, "newton", start=whole).value < last.value
    assert np.isfinite(last.pressures).all()
    with pytest.warns(jko.InputNotice, match="corrected scheme"):
        assert jko.record(replace(run.problem, steps=20), folder, resume=True).is_empty


def test_a_crack_gets_a_notice_with_its_place_and_a_door_gets_none():
    start = jko.Measure([(1, 1), (1, 2)], [1, 1])
    with pytest.warns(jko.InputNotice, match=r"gap of only 1e-06 at \(3(\.2)?, 5\S*e-07\)"):
        walk_out(jko.Room(HALL - box(3, 1e-6, 3.2, 3), [DOOR]), start, steps=1)
    with warnings.catch_warnings(action="error"):
        walk_out(jko.Room(HALL - box(3, 0.3, 3.2, 3), [DOOR]), start, steps=1)


def test_paths_among_many_pillars_are_those_of_the_whole_visibility_graph():
    rng = np.random.default_rng(3)
    corners = np.indices((6, 5)).reshape(2, -1).T * 0.75 + rng.uniform(0.1, 0.3, (30, 2))
    floor = HALL - shapely.union_all(shapely.box(*corners.T, *(corners + 0.5).T))
    nodes = np.r_[[(4.9, 3.95), (0.02, 0.03), (2, 0.01), (0.01, 3)], shapely.get_coordinates(floor)]
    pairs = np.stack(np.broadcast_arrays(nodes[:, None], nodes), axis=2)
    lines = shapely.linestrings(pairs.reshape(-1, 2, 2))
    shapely.prepare(floor)
    lengths = (shapely.length(lines) * shapely.covers(floor, lines)).reshape(len(nodes), -1)
    walk = jko.WalkingDistance(jko.Room(floor), targets=nodes[:1])
    assert walk.value(nodes[1:]) == pytest.approx(dijkstra(lengths, indices=0)[1:], abs=1e-7)


@pytest.mark.parametrize(
    ("properties", "area", "exits"),
    [
        ({"kind": "floor", "name": "Exit"}, 21, 0),
        ({"type": "room", "next to": "wall"}, 21, 0),
        ({"name": "exit", "kind": "obstacle"}, 19, 0),
        ({"Kind": "exit", "mounted on": "wall"}, 19 + 1, 1),
    ],
)
@pytest.mark.filterwarnings("ignore::cvxjko.InputNotice")
def test_a_stated_kind_outranks_the_other_properties(tmp_path, properties, area, exits):
    shape = box(4, 1, 6, 2)
    room = jko.read_room(plan(tmp_path, (HALL, {}), (shape, properties)))
    assert (room.area, len(room.exits)) == (area, exits)
    rows = [["WKT", *properties], [f'"{HALL}"', "", ""], [f'"{shape}"', *properties.values()]]
    (table := tmp_path / "plan.csv").write_text("\n".join(map(",".join, rows)))
    assert jko.read_room(table) == room


@pytest.mark.parametrize(
    ("properties", "told"),
    [
        ({"tags": {"indoor": "wall"}}, "'wall'.* is taken for floor"),
        ({"exit": "yes"}, "'exit'.* is taken for floor"),
        ({"name": "exit", "note": "wall"}, "is taken for an exit"),
        ({"kind": "carpet", "beside": "wall"}, "is taken for an obstacle"),
        ({"name": "Hall", "nearest": "Exit 2"}, "is taken for an exit"),
        ({"indoor": "room"}, r"no wall where they adjoin, as at \(5, "),
    ],
)
def test_a_doubtful_label_gets_a_notice(tmp_path, properties, told):
    with pytest.warns(jko.InputNotice, match=told):
        jko.read_room(plan(tmp_path, (HALL, {}), (box(5, 1, 6, 2), properties)))


def test_longitude_and_latitude_are_noticed_declared_or_not(tmp_path):
    crs = {"type": "name", "properties": {"name": "urn:ogc:def:crs:OGC:1.3:CRS84"}}
    for reader in (jko.read_room, jko.read_domain):
        with pytest.warns(jko.InputNotice, match="seems to be in degrees"):
            reader(plan(tmp_path, (box(8.4, 49, 8.4004, 49.0002), {})))
        with pytest.warns(jko.InputNotice, match="is in degrees"):
            reader(plan(tmp_path, (HALL, {}), crs=crs))
        with warnings.catch_warnings(action="error"):
            reader(plan(tmp_path, (box(40, 50, 45, 54), {})))
    for text in ("lon,lat\n1,2\n3,5\n", "SRID=4326;MULTIPOINT (1 2, 3 5)"):
        (path := tmp_path / "points.txt").write_text(text)
        with pytest.warns(jko.InputNotice, match="is in degrees"):
            jko.read_points(path)


def test_a_drawing_or_a_picture_is_named(tmp_path):
    for kind in ("PNG", "JPEG", "TIFF", "BMP", "GIF", "PDF"):
        Image.new("L", (8, 8)).save(tmp_path / kind, kind)
    (tmp_path / "DXF").write_text("999\nmade by hand\n  0\r\nSECTION\r\n  2\r\nENTITIES\r\n")
    (tmp_path / "SVG").write_text('<?xml version="1.0"?>\n<svg width="3"></svg>')
    for path in tmp_path.iterdir():
        with pytest.raises(jko.InputError, match=f"this is an? {path.name} "):
            jko.read_room(path)


def test_the_limit_counts_sides_and_no_closing_point():
    x, y = np.indices((50, 50)).reshape(2, -1)
    holes = list(shapely.get_exterior_ring(shapely.box(x + 0.2, y + 0.2, x + 0.6, y + 0.6)))
    outer = box(0, 0, 50, 50).exterior
    assert "10000 vertices" in repr(jko.Room(shapely.Polygon(outer, holes[1:])))
    with pytest.raises(jko.InputError, match="10,004 room vertices"):
        jko.Room(shapely.Polygon(outer, holes))


def test_an_exit_typed_clockwise_is_exported_counter_clockwise(tmp_path):
    room = jko.Room(HALL, [[(4, 1), (4, 3), (5, 3), (5, 1)]])
    jko.export_run(walk_out(room, jko.Measure([(1, 1), (1, 2)]), steps=1), tmp_path, "geojson")
    features = json.loads((tmp_path / "geojson" / "room.geojson").read_text())["features"]
    assert [shapely.geometry.shape(f["geometry"]).exterior.is_ccw for f in features] == [True] * 2
