"""Finite volumes for ∂ρ/∂t + div(ρ v) = ΔP(ρ), with no flux through the walls.

P = r U′ − U is the pressure, and v = drift − ∇V − 2 ∇W∗ρ. Nothing here comes from cvxjko, so
the answers can judge it. Densities and potentials are functions of (K, 2) points on every mesh.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from scipy import ndimage, sparse
from scipy.integrate import BDF

Field = Callable[[np.ndarray], np.ndarray]


@dataclass(frozen=True, eq=False)
class Mesh:
    """Face k, of the size `faces[k]`, parts the cells `first[k]` and `second[k]`."""

    centers: np.ndarray
    volumes: np.ndarray
    first: np.ndarray
    second: np.ndarray
    faces: np.ndarray
    interpolate: Callable[[np.ndarray], Field]  # from values at the centres


def line(low: float, high: float, cells: int, axis: int = 0) -> Mesh:
    """Strips of unit width, for a density that depends on one coordinate."""
    edges = np.linspace(low, high, cells + 1)
    return _chain(edges, np.diff(edges), np.ones(cells - 1), axis, lambda x: x[:, axis])


def rings(radius: float, cells: int, inner: float = 0) -> Mesh:
    """For a radial density about the origin. Its data are read along the x axis."""
    edges = np.linspace(inner, radius, cells + 1)
    volumes, faces = np.pi * np.diff(edges**2), 2 * np.pi * edges[1:-1]
    return _chain(edges, volumes, faces, 0, lambda x: np.hypot(*x.T))


def _chain(
    edges: np.ndarray, volumes: np.ndarray, faces: np.ndarray, axis: int, coordinate: Field
) -> Mesh:
    middles, first = (edges[:-1] + edges[1:]) / 2, np.arange(len(faces))

    def interpolate(values: np.ndarray) -> Field:
        return lambda points: np.interp(coordinate(points), middles, values)

    return Mesh(np.outer(middles, np.eye(2)[axis]), volumes, first, first + 1, faces, interpolate)


def squares(bounds: Sequence[float], cells: int, inside: Field | None = None) -> Mesh:
    """`cells` squares across (xmin, ymin, xmax, ymax), of which `inside` keeps some.

    Walls must lie on the lines of the grid.
    """
    low, high = np.reshape(bounds, (2, 2))
    pitch = (high[0] - low[0]) / cells
    shape = np.array([cells, round((high[1] - low[1]) / pitch)])
    if not np.allclose(shape * pitch, high - low):
        raise ValueError(f"squares of side {pitch:g} do not fill {bounds}")
    centers = low + (np.indices(shape).reshape(2, -1).T + 0.5) * pitch
    kept = np.ones(len(centers), bool) if inside is None else inside(centers)
    centers, free = centers[kept], kept.reshape(shape)
    index = np.cumsum(free).reshape(shape) - 1
    across, up = free[:-1] & free[1:], free[:, :-1] & free[:, 1:]
    links = (index[:-1][across], index[1:][across]), (index[:, :-1][up], index[:, 1:][up])
    # A point on a wall may round into it.
    nearest = index[tuple(ndimage.distance_transform_edt(~free, return_indices=True)[1])]

    def slope(values: np.ndarray, axis: int) -> np.ndarray:
        """Central, and one-sided at a wall."""
        p, q = links[axis]
        ends, rises = np.r_[p, q], np.tile(values[q] - values[p], 2)
        counts = np.maximum(np.bincount(ends, minlength=len(values)), 1)
        return np.bincount(ends, rises, len(values)) / (counts * pitch)

    def interpolate(values: np.ndarray) -> Field:
        """A parabola on each cell: its error is of third order, so extrapolation still gains."""
        fx, fy = slope(values, 0), slope(values, 1)
        terms = np.array([values, fx, fy, slope(fx, 0) / 2, slope(fx, 1), slope(fy, 1) / 2])

        def density(points: np.ndarray) -> np.ndarray:
            cell = nearest[tuple(np.clip(((points - low) / pitch).astype(int), 0, shape - 1).T)]
            (x, y), (f, a, b, aa, ab, bb) = (points - centers[cell]).T, terms[:, cell]
            return f + x * (a + aa * x + ab * y) + y * (b + bb * y)

        return density

    first, second = np.concatenate(links, axis=1)
    volumes, faces = np.full(len(centers), pitch**2), np.full(len(first), pitch)
    return Mesh(centers, volumes, first, second, faces, interpolate)


def log_attraction(mesh: Mesh, weight: float) -> Field:
    """The `pull` of W = weight · log |z| on `rings`, where only the mass further in attracts."""
    return lambda values: -4 * np.pi * weight * np.cumsum(mesh.volumes * values)[:-1] / mesh.faces


def evolve(
    mesh: Mesh,
    start: Field,
    time: float,
    pressure: Field,
    potential: Field | None = None,
    drift: Callable[[np.ndarray, float], np.ndarray] | None = None,
    pull: Field | None = None,
    tol: float = 1e-7,
) -> Field:
    """The density at `time`. `pull` maps the cells' densities to a speed through each face.

    It is of second order where the density is smooth and diffuses. `tol` is that of a time step.
    """
    p, q, count = mesh.first, mesh.second, len(mesh.volumes)
    offsets, middles = mesh.centers[q] - mesh.centers[p], (mesh.centers[p] + mesh.centers[q]) / 2
    gaps = np.hypot(*offsets.T)
    heights = np.zeros(count) if potential is None else potential(mesh.centers)
    downhill = (heights[p] - heights[q]) / gaps
    at_p, at_q = (sparse.eye_array(count, format="csr")[ends] for ends in (p, q))
    gains = sparse.diags_array(1 / mesh.volumes) @ (at_q - at_p).T @ sparse.diags_array(mesh.faces)
    initial = start(mesh.centers)
    typical = mesh.volumes @ initial / mesh.volumes.sum()

    def speeds(now: float, values: np.ndarray) -> np.ndarray:
        carried = 0 if drift is None else (drift(middles, now) * offsets).sum(axis=1) / gaps
        return downhill + carried + (0 if pull is None else pull(values))

    def flux(a: np.ndarray, b: np.ndarray, speed: np.ndarray) -> np.ndarray:
        """Scharfetter and Gummel's: central where diffusion rules, and upwind where it vanishes."""
        # An odd pressure heals the slight undershoots of the time steps.
        drop = np.sign(a) * pressure(np.abs(a)) - np.sign(b) * pressure(np.abs(b))
        diffusive = np.abs(drop) / gaps + 1e-200
        peclet = np.abs(speed * (a - b) / 2) / diffusive + 1e-200
        return speed * (a + b) / 2 + np.sign(a - b) * diffusive * (peclet / np.tanh(peclet))

    def rate(now: float, values: np.ndarray) -> np.ndarray:
        return gains @ flux(values[p], values[q], speeds(now, values))

    def jacobian(now: float, values: np.ndarray) -> sparse.csc_array:
        """With the speeds frozen, which keeps it sparse. It only steers Newton's method."""
        a, b, speed = values[p], values[q], speeds(now, values)
        nudge, base = 1e-7 * (np.abs(a) + np.abs(b) + tol * typical), flux(a, b, speed)
        by_a = sparse.diags_array((flux(a + nudge, b, speed) - base) / nudge)
        by_b = sparse.diags_array((flux(a, b + nudge, speed) - base) / nudge)
        return sparse.csc_array(gains @ (by_a @ at_p + by_b @ at_q))

    stepper = BDF(rate, 0, initial, time, rtol=tol, atol=tol * typical, jac=jacobian)
    while stepper.status == "running":
        if failure := stepper.step():
            raise RuntimeError(f"finite volumes failed at t = {stepper.t:g}: {failure}")
    density = mesh.interpolate(stepper.y)
    return lambda points: np.maximum(density(points), 0)


def extrapolate(solve: Callable[[int], Field], cells: int, orders: Sequence[float] = (2,)) -> Field:
    """Richardson's: from `solve(cells)`, `solve(2 * cells)`, …, cancel errors of these orders."""
    weights = np.ones(1)
    for order in orders:
        weights = np.convolve(weights, [-1, 2**order]) / (2**order - 1)
    levels = [solve(cells * 2**k) for k in range(len(weights))]
    return lambda points: np.maximum(weights @ [level(points) for level in levels], 0)
