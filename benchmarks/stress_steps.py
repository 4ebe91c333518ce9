"""Seeded random steps that are meant to be hard."""

import numpy as np

import cvxjko as jko

CLOUDS = ("uniform", "clustered", "collinear", "grid", "coincident", "circle", "outside")
DOMAINS = ("box", "thin", "many-sided", "polygon")


def _cloud(rng: np.random.Generator, kind: str, count: int) -> np.ndarray:
    """Points in about [−1, 1]²."""
    scatter = rng.uniform(-1, 1, (count, 2))
    if kind == "clustered":
        centers = rng.uniform(-0.8, 0.8, (rng.integers(1, 5), 2))
        sizes = 10 ** rng.uniform(-4, -1, len(centers))
        member = rng.integers(len(centers), size=count)
        return centers[member] + sizes[member, None] * rng.normal(size=(count, 2))
    if kind == "collinear":
        offset = rng.choice([0, 10 ** rng.uniform(-12, -3)])
        return scatter[:, :1] * (1, rng.uniform(-1, 1)) + offset * scatter[:, 1:] * (0, 1)
    if kind == "grid":
        side = max(round(count**0.5), 2)
        lattice = (np.indices((side, side)).reshape(2, -1).T + 0.5) * 2 / side - 1
        return lattice + rng.choice([0, 0, 1e-12, 1e-6]) * rng.normal(size=lattice.shape)
    if kind == "coincident":
        twins = scatter[: max(count // 4, 1)]
        gaps = 10 ** rng.uniform(-9, -4, (len(twins), 1))
        return np.r_[scatter, twins + gaps * rng.normal(size=twins.shape)]
    if kind == "circle":
        angles = 2 * np.pi * np.arange(count) / count
        return np.r_[0.7 * np.c_[np.cos(angles), np.sin(angles)], np.zeros((rng.integers(2), 2))]
    return 2 * scatter + rng.uniform(-2, 2, 2) if kind == "outside" else scatter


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


def random_step(seed: int) -> tuple[jko.Step, str]:
    """A step, and a line that says what kind it is."""
    rng = np.random.default_rng(seed)
    cloud, shape = rng.choice(CLOUDS), rng.choice(DOMAINS)
    domain, fit = _domain(rng, shape)
    points = _cloud(rng, cloud, int(10 ** rng.uniform(0.3, 2.2))) @ fit
    decades = rng.choice([0, 1, 6])
    masses = 10 ** rng.uniform(-decades, 0, len(points))
    tau = 10 ** rng.uniform(-6, 3)

    kind = rng.choice(["entropy", "power", "power", "congestion", "cap"])
    density = 10 ** rng.uniform(-1, 0.5)
    fullness = rng.choice([rng.uniform(0.1, 0.9), 1 - 10 ** rng.uniform(-4, -1)])
    energy: jko.Energy = jko.Entropy()
    if kind == "power":
        energy = jko.Power(rng.choice([0.5, 2, 8, rng.uniform(0.5, 1), rng.uniform(1, 8)]))
    elif kind == "congestion":
        energy = jko.Congestion(rng.choice([1, 1, rng.uniform(0.5, 6)]), 10 ** rng.uniform(-2, 0))
        density = fullness
    elif kind == "cap":
        energy = jko.MaxDensity(density / fullness)
        energy = energy + jko.Entropy(0.1) if rng.random() < 0.3 else energy
    if rng.random() < (0.8 if kind in ("congestion", "cap") else 0.3):
        energy += jko.QuadraticPotential(rng.uniform(-2, 2, 2), 10 ** rng.uniform(-1, 1))
    if rng.random() < 0.15:
        energy += jko.QuadraticInteraction(10 ** rng.uniform(-1, 0.5))

    measure = jko.Measure(points, masses * density * domain.area / masses.sum(), merge=True)
    step = jko.Step(measure, energy, domain, tau, str(rng.choice(["free", "stencil"])))
    label = (
        f"{len(measure)} {cloud} points, {shape} domain, masses over {decades} decades, "
        f"mean density {density:.4g}, tau {tau:.1e}, {step.gradient}, {energy}"
    )
    return step, label
