"""Seeded random floor plans: rooms and corridors, slanted walls, thin walls and pillars."""

import numpy as np
import shapely
from shapely import affinity

import cvxjko as jko

MOST_VERTICES = 500


def random_room(seed: int) -> jko.Room:
    """About 20 m across, with one to three exits. No door is narrower than 0.3 m."""
    rng = np.random.default_rng(seed)
    floor = [_offices, _corridors, _hall][seed % 3](rng)
    floor = _with_pillars(floor, rng)
    stretch = [1, rng.choice([0, rng.uniform(-0.5, 0.5)]), 0, 1, 0, 0]
    floor = affinity.affine_transform(floor, stretch)
    floor = affinity.rotate(floor, rng.choice([0, rng.uniform(0, 360)]))
    return jko.Room(floor, _exits(floor, rng))


def _largest(shape: shapely.Geometry) -> shapely.Polygon:
    return max(shapely.get_parts(shape), key=lambda part: part.area)


def _offices(rng: np.random.Generator) -> shapely.Polygon:
    """A rectangle, parted again and again by walls with a door in each."""
    size = rng.uniform(12, 24, 2)
    rooms, walls, doors = [np.array([(0, 0), size])], [], []
    for _ in range(rng.integers(2, 14)):
        low, high = rooms.pop(int(np.argmax([np.ptp(room, axis=0).prod() for room in rooms])))
        axis = int(np.argmax(high - low))
        start, end = low.copy(), high.copy()
        start[axis] = end[axis] = low[axis] + rng.uniform(0.35, 0.65) * (high - low)[axis]
        rooms += [np.array([low, end]), np.array([start, high])]
        thickness = 10 ** rng.uniform(-3, -0.5)
        walls.append(shapely.LineString([start, end]).buffer(thickness / 2, cap_style="square"))
        middle, width = start + rng.uniform(0.25, 0.75) * (end - start), rng.uniform(0.3, 1.5)
        doors.append(shapely.box(*(middle - width / 2), *(middle + width / 2)))
    solid = shapely.union_all(walls) - shapely.union_all(doors)
    return _largest(shapely.box(0, 0, *size) - solid)


def _corridors(rng: np.random.Generator) -> shapely.Polygon:
    """A tree of corridors at any angle, with a room at some of their ends."""
    nodes, parts = [np.zeros(2)], []
    for _ in range(rng.integers(3, 12)):
        start, angle = nodes[rng.integers(len(nodes))], rng.uniform(0, 2 * np.pi)
        nodes.append(start + rng.uniform(3, 9) * np.array([np.cos(angle), np.sin(angle)]))
        corridor = shapely.LineString([start, nodes[-1]])
        parts.append(corridor.buffer(rng.uniform(0.4, 1.3), cap_style="square"))
        if rng.random() < 0.4:
            parts.append(shapely.Point(nodes[-1]).buffer(rng.uniform(1.5, 3), rng.integers(1, 6)))
    return shapely.union_all(parts)


def _hall(rng: np.random.Generator) -> shapely.Polygon:
    """A jagged outline with acute corners, and free-standing thin walls."""
    count = rng.integers(6, 40)
    angles = (np.arange(count) + rng.uniform(0, 0.8, count)) * 2 * np.pi / count
    floor = shapely.Polygon(rng.uniform(5, 12, (count, 1)) * np.c_[np.cos(angles), np.sin(angles)])
    for _ in range(rng.integers(0, 7)):
        wall = shapely.LineString(rng.uniform(-6, 6, 2) + rng.uniform(-3, 3, (2, 2)))
        if floor.contains(wall.buffer(0.4)):
            floor -= wall.buffer(10 ** rng.uniform(-3, -1), cap_style="flat")
    return floor


def _with_pillars(floor: shapely.Polygon, rng: np.random.Generator) -> shapely.Polygon:
    low, high = np.reshape(floor.bounds, (2, 2))
    for _ in range(rng.choice([0, 10, 40, 150])):
        pillar = shapely.Point(rng.uniform(low, high)).buffer(
            rng.uniform(0.1, 0.9), rng.integers(1, 7)
        )
        few = shapely.get_num_coordinates([floor, pillar]).sum() <= MOST_VERTICES
        if few and floor.contains(pillar.buffer(0.3)):
            floor -= pillar
    return floor


def _exits(floor: shapely.Polygon, rng: np.random.Generator) -> list[np.ndarray]:
    ring = np.array(floor.exterior.coords)
    lengths = np.hypot(*np.diff(ring, axis=0).T)
    weights = lengths * (lengths > 1)
    exits = []
    for side in set(rng.choice(len(lengths), rng.integers(1, 4), p=weights / weights.sum())):
        share = min(rng.uniform(0.6, 2) / lengths[side], 1)
        shares = rng.uniform(0, 1 - share) + np.array([[0], [share]])
        exits.append(ring[side] + shares * (ring[side + 1] - ring[side]))
    return exits
