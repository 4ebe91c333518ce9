"""Floor plans, their cells and their shortest paths, against shapely and closed forms."""

import pickle

import numpy as np
import pytest
import shapely
from floor_plans import random_room
from scipy.sparse import csr_array
from scipy.sparse.csgraph import dijkstra
from shapely import box

import cvxjko as jko
from cvxjko.geometry.rooms.diagram import RoomCells, RoomDiagram
from cvxjko.geometry.rooms.moves import walked
from cvxjko.geometry.rooms.room import plan_of

L_SHAPE = [(0, 0), (2, 0), (2, 1), (1, 1), (1, 2), (0, 2)]
PINCHED = shapely.Polygon([(0, 0), (6, 0), (6, 3), (0, 3)], [[(3, 0), (4, 1), (3, 2), (2, 1)]])


def scattered(room, count, seed):
    low, high = np.reshape(room.bounds, (2, 2))
    points = np.random.default_rng(seed).uniform(low, high, (20 * count, 2))
    return points[room.contains(points)][:count]


def cells_in(room, points):
    return RoomCells(room, RoomDiagram(plan_of(room), points))


@pytest.mark.parametrize(
    "source",
    [
        L_SHAPE,
        L_SHAPE[::-1],
        [box(0, 0, 2, 1), box(0, 1, 1, 2).wkt],
        shapely.Polygon(L_SHAPE).wkt,
        f"GEOMETRYCOLLECTION (GEOMETRYCOLLECTION ({shapely.Polygon(L_SHAPE).wkt}), POINT EMPTY)",
        shapely.geometry.mapping(shapely.Polygon(L_SHAPE)),
        shapely.GeometryCollection([box(0, 0, 2, 1), box(0, 0.5, 1, 2)]),
    ],
)
def test_every_form_gives_the_room(source):
    room = pickle.loads(pickle.dumps(jko.Room(source)))
    assert room.polygon().equals(shapely.Polygon(L_SHAPE))
    assert (room.area, room.contains([(1, 1), (1.5, 1.5)]).tolist()) == (3, [True, False])


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (([(0, 0), (2, 2), (2, 0), (0, 2)],), r"crosses .* at \(1, 1\)"),
        ((box(0, 0, 1, 1) | box(3, 0, 4, 0.5),), r"disconnected.*from \([13], 0\) to \([13], 0\)"),
        ((shapely.GeometryCollection([box(0, 0, 4, 4), box(1, 1, 2, 2)]),), "inside another"),
        (("LINESTRING (0 0, 1 1)",), r"LineString at \(0, 0\)"),
        ((L_SHAPE, [[(3, 0), (3, 1)]]), r"exit at \(3, .*not in the room"),
        ((L_SHAPE, [(2, 0), (2, 1)]), "no width.*two ends"),
        (("plan.wkt",), "use read_room"),
        ((L_SHAPE, [[2, 0, 2, 1]]), "two such points for a segment"),
        (([(0, 0), (1, 0), (np.nan, 1)],), "NaN"),
    ],
)
def test_a_bad_plan_is_told_where(arguments, message):
    with pytest.raises(jko.InputError, match=message):
        jko.Room(*arguments)


def test_a_domain_points_to_room_and_people_in_walls_are_placed():
    with pytest.raises(jko.InputError, match=r"not convex.*Room"):
        jko.Domain(L_SHAPE)
    people = jko.Measure([(1, 1), (3, 1.9)])
    with pytest.raises(jko.InputError, match=r"row 1 of points, \(3, 1.9\), is inside a wall"):
        jko.Step(people, jko.Entropy(), jko.Room(PINCHED), 0.1, "stencil")


@pytest.mark.parametrize("seed", [*range(200, 209), "pinched"])
def test_cells_tile_the_room_and_none_reaches_through_a_wall(seed):
    room = jko.Room(PINCHED) if seed == "pinched" else random_room(seed)
    points = scattered(room, 80, 1)
    points = points[points[:, 0] < np.quantile(points[:, 0], 0.7)]
    cells = cells_in(room, points)
    shapes = np.array(cells.polygons())
    # Each is one polygon, so it is connected.
    assert shapely.area(shapes) == pytest.approx(cells.areas, rel=1e-6)
    assert shapely.covers(shapes, shapely.points(points)).all()
    assert (shapely.union_all(shapes) ^ room.polygon()).area < 1e-7 * room.area
    assert cells.areas.sum() == pytest.approx(room.area, rel=1e-11)
    jacobian = cells.jacobian().toarray()
    assert jacobian == pytest.approx(jacobian.T) and jacobian.sum(axis=1) == pytest.approx(
        0, abs=1e-9
    )
    p, q = np.argwhere(jacobian > 0).T
    shared = shapely.length(shapely.boundary(shapes[p]) & shapely.buffer(shapes[q], 1e-7))
    assert jacobian[p, q] * np.hypot(*(points[p] - points[q]).T) == pytest.approx(shared, abs=1e-3)


@pytest.mark.parametrize("lattice", [False, True])
def test_in_a_convex_room_the_cells_are_those_of_the_domain(lattice):
    square = jko.Domain.box(5e5, 0, 5e5 + 1, 1)
    points = jko.sample_density("1", square, 36).points if lattice else scattered(square, 50, 2)
    ours, exact = cells_in(jko.Room(square), points), jko.laguerre_cells(points, None, square)
    assert ours.areas == pytest.approx(exact.areas, abs=1e-9)
    assert ours.jacobian().toarray() == pytest.approx(exact.jacobian().toarray(), abs=1e-6)


def test_walking_distance_round_a_thin_wall():
    room = jko.Room(box(0, 0, 8, 6) - box(4, 0, 4 + 1e-6, 4), exits=[[(8, 0), (8, 1)]])
    walk = jko.WalkingDistance(room)
    points = [(1, 0), (4, 0), (4 + 1e-6, 0), (4, 4), (8, 0.5), (5, 5)]
    assert walk.value(points) == pytest.approx([10, 9, 4, 5, 0, 5], abs=2e-6)
    assert walk.gradient(points[:2]) == pytest.approx(np.array([(-0.6, -0.8), (0, -1)]))


def by_visibility_graph(room, points, goal):
    """From the points and the room's vertices to a shapely point or segment, by all pairs."""
    nodes = np.r_[points, shapely.get_coordinates(room.polygon())]
    floor, (p, q) = room.polygon().buffer(1e-9, join_style="mitre"), np.triu_indices(len(nodes), 1)
    shapely.prepare(floor)
    seen = shapely.covers(floor, shapely.linestrings(np.stack([nodes[p], nodes[q]], axis=1)))
    graph = np.zeros((len(nodes) + 1,) * 2)
    graph[p[seen], q[seen]] = np.hypot(*(nodes[p] - nodes[q]).T)[seen]
    last = shapely.shortest_line(shapely.points(nodes), goal)
    graph[:-1, -1] = shapely.covers(floor, last) * (shapely.length(last) + 1e-300)
    return nodes, dijkstra(csr_array(graph), directed=False, indices=len(nodes))[:-1]


@pytest.mark.parametrize("seed", [301, 304, 305, 315])
def test_walking_distance_is_that_of_a_plain_visibility_graph(seed):
    room = jko.Room(random_room(seed).polygon().simplify(0.25))
    target, *points = scattered(room, 25, seed)
    nodes, expected = by_visibility_graph(room, points, shapely.Point(target))
    found = jko.WalkingDistance(room, targets=target).value(nodes)
    assert found == pytest.approx(expected, abs=1e-7)


@pytest.mark.parametrize("short", [0, 1e-12, 1e-8, 1e-4])
@pytest.mark.parametrize("angle", range(0, 360, 41))
def test_the_way_round_a_corner_at_which_an_exit_ends(angle, short):
    shapes = shapely.Polygon(L_SHAPE), shapely.LineString([(1 + short, 1), (1.7, 1)])
    floor, door = (shapely.affinity.rotate(each, angle, origin=(0.3, 0.1)) for each in shapes)
    room = jko.Room(floor, exits=[door])
    nodes, expected = by_visibility_graph(room, scattered(room, 40, angle), door)
    assert jko.WalkingDistance(room).value(nodes) == pytest.approx(expected, abs=1e-7)


@pytest.mark.parametrize("seed", range(400, 406))
def test_no_move_crosses_a_wall_however_long(seed):
    room, rng = random_room(seed), np.random.default_rng(seed)
    plan, points = plan_of(room), scattered(room, 300, seed)
    moves = rng.normal(size=points.shape) * 10 ** rng.uniform(-2, 9, (len(points), 1))
    ends, leaving = walked(plan, points - plan.origin, points - plan.origin + moves)
    ends += plan.origin
    paths = shapely.linestrings(np.stack([points, ends], axis=1))
    assert shapely.covers(room.polygon(), paths).all()
    assert leaving.any()
    assert (
        shapely.distance(shapely.union_all(room.exits), shapely.points(ends[leaving])).max() < 1e-7
    )


@pytest.mark.parametrize("spacing", ["mass", "even"])
def test_sample_density_fills_a_part_of_a_room(spacing):
    room = jko.Room(box(0, 0, 4, 2) - box(1, 0, 1.001, 1.5) - box(2, 0.5, 3, 1.5))
    crowd = jko.sample_density(box(-1, -1, 2.5, 3), room, 200, spacing=spacing)
    part = room.polygon() & box(0, 0, 2.5, 2)
    assert (len(crowd), crowd.total_mass) == (200, pytest.approx(part.area))
    assert shapely.intersects_xy(part, *crowd.points.T).all()
    assert crowd.mean == pytest.approx(part.centroid.coords[0], abs=0.02)


def test_rounding_in_map_coordinates_makes_no_corners():
    slanted = shapely.affinity.rotate(shapely.segmentize(shapely.box(0, 0, 7, 4), 0.25), 27)
    room = jko.Room(shapely.affinity.translate(slanted, 5e5, 5e6))
    assert len(plan_of(room).walls.ends) == 4
