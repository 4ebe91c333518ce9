"""Seeded random steps that are meant to be hard."""

import itertools

import numpy as np

import cvxjko as jko

CLOUDS = ("uniform", "clustered", "collinear", "grid", "coincident", "circle", "outside")
DOMAINS = ("box", "thin", "many-sided", "polygon")
# The dimension of each kind of space, and whether it is periodic.
SPACES = {
    "polygon": (2, False),
    "interval": (1, False),
    "circle": (1, True),
    "torus": (2, True),
    "polyhedron": (3, False),
    "periodic-cuboid": (3, True),
}


def _cloud(rng: np.random.Generator, kind: str, count: int, d: int = 2) -> np.ndarray:
    """Points in about [−1, 1]^d."""
    scatter = rng.uniform(-1, 1, (count, d))
    if kind == "clustered":
        centers = rng.uniform(-0.8, 0.8, (rng.integers(1, 5), d))
        sizes = 10 ** rng.uniform(-4, -1, len(centers))
        member = rng.integers(len(centers), size=count)
        return centers[member] + sizes[member, None] * rng.normal(size=(count, d))
    if kind == "collinear" and d > 1:  # in space, on a line or in a plane
        offset = rng.choice([0, 10 ** rng.uniform(-12, -3)])
        free = 1 if d == 2 else rng.integers(1, 3)
        slopes = np.c_[np.eye(free), rng.uniform(-1, 1, (free, d - free)) / free]
        return scatter[:, :free] @ slopes + offset * scatter * (np.arange(d) >= free)
    if kind == "grid":
        side = max(round(count ** (1 / d)), 2)
        lattice = (np.indices([side] * d).reshape(d, -1).T + 0.5) * 2 / side - 1
        return lattice + rng.choice([0, 0, 1e-12, 1e-6]) * rng.normal(size=lattice.shape)
    if kind == "coincident":
        twins = scatter[: max(count // 4, 1)]
        gaps = 10 ** rng.uniform(-9, -4, (len(twins), 1))
        return np.r_[scatter, twins + gaps * rng.normal(size=twins.shape)]
    if kind == "circle" and d > 1:  # in space, a sphere
        angles = 2 * np.pi * np.arange(count) / count
        rim = np.c_[np.cos(angles), np.sin(angles)] if d == 2 else _on_sphere(rng, count)
        return np.r_[0.7 * rim, np.zeros((rng.integers(2), d))]
    return 2 * scatter + rng.uniform(-2, 2, d) if kind == "outside" else scatter


def _on_sphere(rng: np.random.Generator, count: int) -> np.ndarray:
    directions = rng.normal(size=(count, 3))
    return directions / np.linalg.norm(directions, axis=1, keepdims=True)


def _domain(rng: np.random.Generator, kind: str) -> tuple[jko.Domain, np.ndarray]:
    """A domain, and the linear map that fits a cloud into it."""
    if kind == "many-sided":
        return jko.Domain.disk(radius=1.5, sides=int(rng.integers(30, 300))), np.eye(2)
    if kind == "polygon":
        angles = 2 * np.pi * (np.arange(sides := rng.integers(3, 8)) + rng.uniform(0, 0.4, sides))
        return jko.Domain(2 * np.c_[np.cos(angles / sides), np.sin(angles / sides)]), np.eye(2)
    box = jko.Domain.box(-1, -1, 1, 1)
    if kind == "box":
        return box, np.eye(2) * rng.choice([1, 0.4])
    angle = rng.choice([0, rng.uniform(0, np.pi)])
    turn = np.array([[np.cos(angle), np.sin(angle)], [-np.sin(angle), np.cos(angle)]])
    squeeze = np.diag([1, 10 ** rng.uniform(-3, -1)]) @ turn
    return jko.Domain(box.vertices @ squeeze), squeeze


def _polyhedron(rng: np.random.Generator, kind: str) -> tuple[jko.Domain, np.ndarray]:
    cube = np.array(list(itertools.product((-1.0, 1.0), repeat=3)))
    if kind == "many-sided":
        return jko.Domain(1.9 * _on_sphere(rng, rng.integers(20, 100))), np.eye(3)
    if kind == "polygon":  # a tetrahedron, or an octahedron, at whose corners four walls meet
        corners = [cube[cube.prod(axis=1) > 0], np.r_[np.eye(3), -np.eye(3)]][rng.integers(2)]
        return jko.Domain(2 * corners), np.eye(3)
    if kind == "box":
        return jko.Domain(cube), np.eye(3) * rng.choice([1, 0.4])
    turn = np.linalg.qr(rng.normal(size=(3, 3)))[0] if rng.random() < 0.5 else np.eye(3)
    squeeze = np.diag([1, rng.choice([1, 0.1]), 10 ** rng.uniform(-3, -1)]) @ turn
    return jko.Domain(cube @ squeeze), squeeze


def _box(rng: np.random.Generator, kind: str, d: int, wraps: bool) -> tuple[jko.Domain, np.ndarray]:
    """A periodic one wraps round along all its axes, or along some."""
    periodic = np.full(d, wraps)
    if wraps and d > 1 and rng.random() < 0.5:
        periodic[rng.choice(d, rng.integers(1, d), replace=False)] = False
    sides = np.ones(d)
    if kind == "thin":
        sides[-1] = 10 ** rng.uniform(-3, -1)
    corners = (
        [(-1, -1), (1, -1), (1, 1), (-1, 1)] if d == 2 else [*itertools.product((-1, 1), repeat=d)]
    )
    return jko.Domain(corners * sides, periodic), np.diag(sides) * rng.choice([1, 1, 0.4])


def random_step(seed: int, space: str = "polygon") -> tuple[jko.Step, str]:
    """A step, and a line that says what kind it is."""
    rng = np.random.default_rng(seed)
    cloud, shape = rng.choice(CLOUDS), rng.choice(DOMAINS)
    d, wraps = SPACES[space]
    if wraps or d == 1:
        domain, fit = _box(rng, shape, d, wraps)
    else:
        domain, fit = (_domain if d == 2 else _polyhedron)(rng, shape)
    points = _cloud(rng, cloud, int(10 ** rng.uniform(0.3, 2.2)), d) @ fit
    decades = rng.choice([0, 1, 6])
    masses = 10 ** rng.uniform(-decades, 0, len(points))
    tau = 10 ** rng.uniform(-6, 3)

    kind = rng.choice(["entropy", "power", "power", "congestion", "cap"])
    density = 10 ** rng.uniform(-1, 0.5)
    fullness = rng.choice([rng.uniform(0.1, 0.9), 1 - 10 ** rng.uniform(-4, -1)])
    energy: jko.Energy = jko.Entropy()
    if kind == "power":
        least = max(1 - 1 / d, 0.1)
        energy = jko.Power(rng.choice([least, 2, 8, rng.uniform(least, 1), rng.uniform(1, 8)]))
    elif kind == "congestion":
        energy = jko.Congestion(rng.choice([1, 1, rng.uniform(0.5, 6)]), 10 ** rng.uniform(-2, 0))
        density = fullness
    elif kind == "cap":
        energy = jko.MaxDensity(density / fullness)
        energy = energy + jko.Entropy(0.1) if rng.random() < 0.3 else energy
    if not wraps and rng.random() < (0.8 if kind in ("congestion", "cap") else 0.3):
        energy += jko.QuadraticPotential(rng.uniform(-2, 2, d), 10 ** rng.uniform(-1, 1))
    if not wraps and rng.random() < 0.15:
        energy += jko.QuadraticInteraction(10 ** rng.uniform(-1, 0.5))

    measure = jko.Measure(points, masses * density * domain.area / masses.sum(), merge=True)
    rule, targets = str(rng.choice(["free", "stencil"])), None
    if wraps and rng.random() < 0.5:  # no convex potential is periodic, so forces come as targets
        waves = np.sin(np.pi * measure.points / domain.vertices.max(axis=0) + rng.uniform(0, 7, d))
        targets = measure.points + 10 ** rng.uniform(-2, 0) * waves @ fit
    step = jko.Step(measure, energy, domain, tau, rule, targets=targets)
    label = (
        f"{len(measure)} {cloud} points, {shape} {space}, masses over {decades} decades, "
        f"mean density {density:.4g}, tau {tau:.1e}, {step.gradient}, {energy}"
    )
    return step, label
