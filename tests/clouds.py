"""Seeded point clouds in and out of generic position, and cells computed the slow way."""

from fractions import Fraction

import numpy as np
import shapely


def grid(n, low=0.0, high=1.0):
    ticks = low + (np.arange(n) + 0.5) * (high - low) / n
    return np.stack(np.meshgrid(ticks, ticks), axis=-1).reshape(-1, 2)


def circle(n, radius=0.6):
    angles = np.arange(n) * 2 * np.pi / n
    return radius * np.c_[np.cos(angles), np.sin(angles)]


def awkward_clouds():
    rng = np.random.default_rng(1)
    scatter = rng.uniform(-0.9, 0.9, (30, 2))
    line = np.linspace(-0.8, 0.8, 15)
    return {
        "one": scatter[:1],
        "two": scatter[:2],
        "three": scatter[:3],
        "random": scatter,
        "grid": grid(6, -1, 1),
        "grid-on-walls": grid(5, -1.25, 1.25),
        "line": np.c_[line, 0.5 * line],
        "axis": np.c_[line, 0 * line],
        "nearly-line": np.c_[line, 1e-6 * rng.normal(size=15)],
        "circle": circle(16),
        "circle-and-centre": np.r_[circle(16), [[0, 0]]],
        "outside": 3 * scatter,
        "mirrored-in-wall": np.array([[0.5, 0], [1.5, 0], [-0.5, 0.25]]),
        "twins": np.r_[scatter[:10], scatter[:10] + 1e-6 * rng.normal(size=(10, 2))],
    }


def all_pairs_cells(points, phi, domain):
    """Intersect the domain with every half-plane, in shapely."""
    points, phi = np.asarray(points), np.asarray(phi)
    cells = np.full(len(points), domain.polygon())
    for q, height in zip(points, phi, strict=True):
        others = (points != q).any(axis=1)
        distance = np.linalg.norm(q - points[others], axis=1, keepdims=True)
        normal = (q - points[others]) / distance
        foot = np.clip((height - phi[others, None]) / distance, -50, 50) * normal
        along, back = 100 * normal[:, ::-1] * (-1, 1), 200 * normal
        corners = [foot - along, foot + along, foot + along - back, foot - along - back]
        cells[others] = shapely.intersection(cells[others], shapely.polygons(np.stack(corners, 1)))
    return list(cells)


def exact_areas(points, phi, domain):
    """All-pairs clipping in rational arithmetic, for slivers that shapely rounds away."""
    lifted = [tuple(map(Fraction, row)) for row in np.c_[points, phi]]
    areas = []
    for px, py, height in lifted:
        ring = [tuple(map(Fraction, vertex)) for vertex in domain.vertices]
        for qx, qy, other_height in lifted:
            marked = [
                (x, y, (qx - px) * x + (qy - py) * y - other_height + height) for x, y in ring
            ]
            ring = []
            for (x, y, a), (u, v, b) in zip(marked, marked[1:] + marked[:1], strict=True):
                if a <= 0:
                    ring.append((x, y))
                if (a <= 0) != (b <= 0):
                    ring.append((x + (u - x) * a / (a - b), y + (v - y) * a / (a - b)))
        sides = zip(ring, ring[1:] + ring[:1], strict=True)
        areas.append(float(sum(x * v - y * u for (x, y), (u, v) in sides) / 2))
    return np.array(areas)
