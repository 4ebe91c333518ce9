"""From φ to the vertices and edges of the cells in space, by one convex hull in four dimensions.

The set {(y, z): z ≥ ⟨p, y⟩ − φ_p for all p, y in the domain, z ≤ a top} is a polytope, whose lower
facets lie over the cells. So nothing has to be clipped. The convex hull of its half-spaces' poles
has a simplex for each of its vertices, and that simplex's corners are the four labels that meet
there. Two simplices that adjoin share three labels, and are the two ends of an edge.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy.spatial import ConvexHull, QhullError

from cvxjko._validate import Bools, Floats, Ints
from cvxjko.errors import SolveError
from cvxjko.geometry.numerics.arrays import dot, norm, rows, sum_by
from cvxjko.geometry.numerics.matrices import components
from cvxjko.geometry.sites import Sites

# Qhull's options. Merging facets copes with ties, but beside nearly coincident points it merges too
# much. There it does better without, and its doubts are left to our own tests. Where there are ties
# as well, as between periodic images, it must joggle the last bits to go without.
HULL_OPTIONS = ("Qt Qc Q5 Q12", "Q0 Qc Q5 Pp E1e-20", "QJ1e-16 Qc Q5 Pp E1e-20")
_OTHERS = np.array([[1, 2, 3], [0, 2, 3], [0, 1, 3], [0, 1, 2]])
_PAIRS = np.triu_indices(4, 1)
_CLOSE = 3e-3  # of the cloud's radius: Qhull places the plane between closer points only roughly
_DAMPING = 1e-6
_BATCH = 2**22
_HIDDEN = 1e-10  # of the domain's radius: a point that takes more has a cell


class Skeleton(NamedTuple):
    """Vertices with four `labels` each, and edges from the first of their `ends` to the second.

    The three labels `around` an edge rise. All edges run the same way round the face of their first
    two labels, as seen from the first.
    """

    labels: Ints
    positions: Floats
    around: Ints
    ends: Ints
    point_count: int

    def corners(self, count: int | None = None) -> tuple[Ints, Floats]:
        """The vertices of the first cells, sorted by their cell."""
        entries = np.flatnonzero(self.labels.ravel() < (count or self.point_count))
        entries = entries[np.argsort(self.labels.ravel()[entries], kind="stable")]
        return self.labels.ravel()[entries], rows(self.positions, entries // 4)


def cell_skeleton(sites: Sites, phi: Floats, hint: None, options: str) -> tuple[Skeleton, None]:
    """Ties, as on a grid, give several vertices at one place, joined by edges of length zero."""
    poles, frame = _poles(sites, phi)
    try:
        hull = ConvexHull(poles, qhull_options=options)
    except QhullError:
        raise untrusted(sites, None) from None
    order = np.argsort(hull.simplices, axis=1)
    labels, across = (
        np.take_along_axis(each, order, axis=1).astype(np.intp)
        for each in (hull.simplices, hull.neighbors)
    )
    positions = sites.walls.middle + (hull.equations[:, :3] / -hull.equations[:, 4:]) @ frame
    reach = _CLOSE * sites.radius
    is_close = np.isfinite(
        sites.tree.query(sites.centered, [2], distance_upper_bound=reach)[0][:, 0]
    )
    positions = _polished(sites, phi, labels, positions, is_close)
    skeleton = Skeleton(labels, positions, *_edges(labels, across), sites.count)
    doubtful = np.r_[hull.coplanar[:, 0], np.flatnonzero(is_close)]
    _require_empty(sites, phi, skeleton, doubtful[~np.isin(doubtful, labels)])
    return skeleton, None


def _poles(sites: Sites, phi: Floats) -> tuple[Floats, Floats]:
    """Those of the points, the walls and the top; and the map back from a domain that is round.

    In that domain |y| ≤ 1 and |p| ≤ 1, and the envelope of the planes stays between −1 and 1.
    """
    walls = sites.walls
    spokes = walls.corners - walls.middle
    units, sizes, axes = np.linalg.svd(spokes, full_matrices=False)
    frame = norm(units).max() * sizes[:, None] * axes
    points, heights = sites.centered @ frame.T, phi - sites.centered @ walls.middle
    unit = norm(points).max() or 1
    # Two units above the lowest point a cell is already empty, so clamping changes nothing.
    heights = np.minimum((heights - heights.min()) / unit, 3)
    of_points = np.c_[points / unit, -np.ones(sites.count)] / (1 + heights)[:, None]
    gaps = walls.supports - walls.normals @ walls.middle
    of_walls = np.c_[walls.normals @ frame.T / gaps[:, None], np.zeros(len(gaps))]
    return np.r_[of_points, of_walls, [[0, 0, 0, 1]]], frame


def _edges(labels: Ints, across: Ints) -> tuple[Ints, Ints]:
    """Their directions come from the labels alone. So an edge that rounding has turned inside out
    counts as negative, and the volumes stay right to the third order in its length.
    """
    count = len(labels)
    start, opposite = np.nonzero(across > np.arange(count)[:, None])
    end, around = across[start, opposite], labels.ravel()[4 * start[:, None] + _OTHERS[opposite]]
    apex = labels.sum(axis=1)[end] - around.sum(axis=1)
    differs = (opposite + (around < apex[:, None]).sum(axis=1) + 1) % 2
    # Each simplex has a node for either orientation, and those that agree are linked.
    heads = np.r_[2 * end + differs, 2 * end + 1 - differs]
    side = components(np.r_[2 * start, 2 * start + 1], heads, 2 * count)[::2]
    is_reversed = (side[start] + opposite) % 2 == 1
    return around, np.where(is_reversed, [end, start], [start, end]).T


def _polished(
    sites: Sites, phi: Floats, labels: Ints, positions: Floats, is_close: Bools
) -> Floats:
    """The vertices of close points, moved onto their planes by least squares.

    It is damped, so that a vertex stays where Qhull put it along any line that the planes share.
    """
    is_close = np.pad(is_close, (0, sites.labels + 1 - sites.count))
    chosen = np.flatnonzero(is_close[labels].any(axis=1))
    owner, label = (labels[chosen][:, each].ravel() for each in _PAIRS)
    used = np.flatnonzero(owner < sites.count)
    planes, vertex = sites.half_spaces(owner[used], label[used]), used // 6
    normal, supports, places = planes.normal, planes.supports(phi), positions[chosen]
    spans = sum_by(vertex, normal[:, :, None] * normal[:, None, :], len(chosen))
    inverses = np.linalg.inv(spans + _DAMPING * np.eye(3))
    for _ in range(3):
        misses = supports - dot(normal, rows(places, vertex))
        pulls = sum_by(vertex, misses[:, None] * normal, len(chosen))
        places += dot(inverses, pulls[:, None])
    positions[chosen] = places
    return positions


def _require_empty(sites: Sites, phi: Floats, skeleton: Skeleton, doubtful: Ints) -> None:
    """Qhull cannot tell whether a point that is coplanar, or close to another, has a cell."""
    doubtful, used = doubtful[doubtful < sites.count], skeleton.labels[:, 0] < sites.count
    owner, corners = skeleton.labels[used, 0], skeleton.positions[used]
    for batch in np.array_split(doubtful, 1 + len(doubtful) * len(owner) // _BATCH):
        offsets = sites.points[batch, None] - sites.points[owner]
        rises = dot(offsets, corners) + (phi[owner] - phi[batch, None])
        if (takes := (rises > _HIDDEN * sites.walls.radius * norm(offsets)).any(axis=1)).any():
            raise untrusted(sites, int(batch[takes.argmax()]))


def untrusted(sites: Sites, row: int | None) -> SolveError:
    """The error for cells that rounding has spoilt, near a point or anywhere."""
    if sites.count == 1:
        return SolveError(
            "the domain's faces are too nearly parallel to build its cells: use fewer"
        )
    distances = sites.tree.query(sites.centered, k=[2])[0][:, 0]
    row = int(distances.argmin()) if row is None else row
    place = ", ".join(f"{value:.6g}" for value in sites.points[row])
    return SolveError(
        f"the cells cannot be trusted in double precision near ({place}), where points are "
        f"{distances[row]:.2g} apart: merge points that nearly coincide, or move them apart"
    )
