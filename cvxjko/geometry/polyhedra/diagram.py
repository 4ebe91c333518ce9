"""The exact Laguerre cells of a φ in a convex polyhedron, or in a periodic box of space."""

from __future__ import annotations

from contextlib import suppress
from functools import cached_property, partial
from typing import Any, Self

import numpy as np

from cvxjko._validate import Floats, Ints
from cvxjko.errors import SolveError
from cvxjko.geometry.convex import LEAST_SINE, ConvexDiagram, Ridges
from cvxjko.geometry.numerics.arrays import distinct, dot, least_by, norm, rows, run_starts, sum_by
from cvxjko.geometry.numerics.matrices import components
from cvxjko.geometry.periodic import covered
from cvxjko.geometry.polyhedra.construction import HULL_OPTIONS, Skeleton, cell_skeleton, untrusted
from cvxjko.geometry.sites import ROUNDING, Sites

_FIRST, _SECOND = [0, 0, 1], [1, 2, 2]  # of an edge's three labels, those of each face along it
_TIE = 1e-9  # of its cell: a shorter edge is drawn as a point
_TRUSTED = 1e-7  # of a cell's volume
_TRUSTED_ROUNDINGS = 1e3  # or so many times what the last bits of φ do to it


class _Faces:
    """Each polygon between two labels, once for both cells, as a fan of triangles over its edges.

    `of_edges` (E, 3) has the faces along each edge, and `lower` < `upper` are a face's labels.
    """

    def __init__(self, skeleton: Skeleton, count: int) -> None:
        kept = np.flatnonzero(skeleton.around[:, 0] < count)
        around, self.ends = rows(skeleton.around, kept), rows(skeleton.ends, kept)
        labels = int(skeleton.labels.max()) + 1
        keys = (around[:, _FIRST] * labels + around[:, _SECOND]).ravel()
        used = np.flatnonzero(keys < count * labels)
        keys, self.face = np.unique(keys[used], return_inverse=True)
        self.lower, self.upper = np.divmod(keys, labels)
        self.of_edges = np.full(around.shape, -1)
        self.of_edges.flat[used] = self.face
        edge, self.turns = used // 3, np.array([1.0, -1, 1])[used % 3]
        first, second = (rows(skeleton.positions, end[edge]) for end in self.ends.T)
        self.hubs = self.mean(first + second, np.ones(len(used))) / 2
        hubs = rows(self.hubs, self.face)
        self.spokes = first - hubs, second - hubs

    def mean(self, values: Floats, weights: Floats) -> Floats:
        """Over each face's triangles."""
        totals, sizes = (sum_by(self.face, w, len(self.lower)) for w in (weights, np.abs(weights)))
        totals = np.maximum(totals, sizes / 2 + 1e-300)  # one that is inside out has no mean
        return (sum_by(self.face, (values.T * weights).T, len(totals)).T / totals).T


class PolyhedronDiagram(ConvexDiagram):
    """Raises `SolveError` unless each cell closes up, and all together fill the domain."""

    def __init__(self, sites: Sites, phi: Floats, hint: Any = None) -> None:
        self.sites, self.phi = sites, phi
        for options in HULL_OPTIONS[:-1]:
            with suppress(SolveError):
                self._build(hint, options)
                return
            for name in ("roots", "volume_rounding"):  # which the checks have cached
                vars(self).pop(name, None)
        self._build(hint, HULL_OPTIONS[-1])

    def _build(self, hint: Any, options: str) -> None:
        sites, count, build = self.sites, self.sites.count, partial(cell_skeleton, options=options)
        self._skeleton, cover, self._hint = covered(sites, self.phi, build, hint)
        self._names = np.arange(sites.labels) if cover is None else cover.labels
        self._wraps = sites.walls.turns(sites.local)
        self._faces = faces = _Faces(self._skeleton, count)

        # A face is a facet of its lower label, and of its upper one too if that is a point.
        shared = np.flatnonzero(faces.upper < count)
        owner = np.r_[faces.lower, faces.upper[shared]]
        order = np.argsort(owner, kind="stable")
        self._face = np.r_[np.arange(len(faces.lower)), shared][order]
        label = np.r_[faces.upper, faces.lower[shared]][order]
        self.facets = sites.half_spaces(owner[order], self._names[label])
        self._forward, self._backward = np.full((2, len(faces.lower)), -1)
        is_forward = order < len(faces.lower)
        self._forward[self._face[is_forward]] = np.flatnonzero(is_forward)
        self._backward[self._face[~is_forward]] = np.flatnonzero(~is_forward)
        self._measure(np.where(is_forward, 1.0, -1.0))

    def _measure(self, signs: Floats) -> None:
        faces, facets, owner = self._faces, self.facets, self.facets.owner
        vectors = np.cross(*faces.spokes) * (faces.turns / 2)[:, None]
        areas = dot(vectors, rows(facets.normal, self._forward[faces.face]))
        handedness = np.sign(areas.sum())
        self._triangle_areas = areas = handedness * areas
        vectors = handedness * sum_by(faces.face, vectors, len(faces.lower))
        signed = sum_by(faces.face, areas, len(faces.lower))[self._face]
        self.facet_measures = np.maximum(signed, 0)
        self._face_offsets = faces.mean(faces.spokes[0] + faces.spokes[1], areas) / 3
        hubs = rows(faces.hubs, self._face) + rows(self._wraps, owner)
        self._facet_centroids = hubs + rows(self._face_offsets, self._face)

        # Pyramids are summed from a point of the cell itself, which keeps a small cell's digits.
        self._base, firsts = self.sites.local.copy(), run_starts(owner)
        self._base[owner[firsts]] = rows(hubs, firsts)
        spokes = hubs - rows(self._base, owner)
        self._pyramids = signs * dot(rows(vectors, self._face), spokes) / 3
        # Qhull's vertices miss their planes by a little, which this mends to first order.
        misses = facets.supports(self.phi) - dot(facets.normal, self._facet_centroids)
        slabs = self.facet_measures * misses
        self.volumes = np.maximum(self.total(self._pyramids + slabs), 0)

        # What is inside out: whole faces, which may be long and thin, and the triangles of edges.
        inverted = sum_by(faces.face, np.maximum(-areas, 0), len(faces.lower))[self._face]
        sizes = np.sqrt(self.total(np.abs(signed)) / 6) + 1e-300
        self._inversion = (self.total(inverted) / sizes) ** 3
        self._inversion += self.total(self.facet_measures - signed) ** 2 / sizes
        doubts = self._inversion + self.total(np.abs(slabs))
        doubts += norm(self.total(signed[:, None] * facets.normal)) * self.roots  # if it is open
        allowed = _TRUSTED * self.volumes + _TRUSTED_ROUNDINGS * self.volume_rounding
        allowed += (ROUNDING * self.sites.walls.radius) ** 3
        if not (doubts <= allowed).all():
            raise untrusted(self.sites, int((doubts - allowed).argmax()))
        if abs(self.volumes.sum() - self.sites.domain.area) > allowed.sum():
            raise untrusted(self.sites, None)

    def at(self, phi: Floats) -> Self:
        return type(self)(self.sites, phi, self._hint)

    @property
    def volume_errors(self) -> Floats:
        blur = 4 * np.finfo(float).eps * self.sites.walls.radius * self.total(self.facet_measures)
        return super().volume_errors + blur + self._inversion

    @property
    def facet_centroids(self) -> Floats:
        return self._facet_centroids

    def _mean(self, values: Floats) -> Floats:
        """Over each cell's pyramids."""
        totals = self.total(self._pyramids)
        shares = self._pyramids / np.where(totals > 0, totals, np.inf)[self.facets.owner]
        return self.total((values.T * shares).T)

    @cached_property
    def centroids(self) -> Floats:
        spokes = self._facet_centroids - rows(self._base, self.facets.owner)
        return np.where(
            self.volumes[:, None] > 0, self._base + 0.75 * self._mean(spokes), self.sites.local
        )

    @cached_property
    def covariances(self) -> Floats:
        a, b = self._faces.spokes
        squares = (_outer(a) + _outer(b) + _outer(a + b)) / 12
        of_faces = self._faces.mean(squares, self._triangle_areas) - _outer(self._face_offsets)
        spokes = self._facet_centroids - rows(self._base, self.facets.owner)
        about_base = 0.6 * self._mean(rows(of_faces, self._face) + _outer(spokes))
        return about_base - _outer(0.75 * self._mean(spokes))

    @cached_property
    def _cell_edges(self) -> tuple[Ints, Ints, Ints]:
        """Each edge once for each of its cells, sorted by cell: its two facets, and its row."""
        low, middle, high = self._faces.of_edges.T
        forward, backward = np.r_[self._forward, -1], np.r_[self._backward, -1]
        first = np.r_[forward[low], backward[low], backward[middle]]
        second = np.r_[forward[middle], forward[high], backward[high]]
        kept = np.flatnonzero(first >= 0)
        kept = kept[np.argsort(first[kept], kind="stable")]
        return first[kept], second[kept], kept % len(low)

    @cached_property
    def _edge_vectors(self) -> tuple[Floats, Floats]:
        start, end = (rows(self._skeleton.positions, each) for each in self._faces.ends.T)
        return start, end - start

    @cached_property
    def ridges(self) -> Ridges:
        """Without those of length zero, whose facets may be parallel."""
        first, second, edge = self._cell_edges
        lengths = norm(self._edge_vectors[1])[edge]
        kept = np.flatnonzero(lengths > ROUNDING * self.sites.walls.radius)
        one, other = (rows(self.facets.normal, each[kept]) for each in (first, second))
        sine = np.maximum(norm(np.cross(one, other)), LEAST_SINE)
        return Ridges(first[kept], second[kept], lengths[kept], sine, dot(one, other))

    @cached_property
    def _vertices(self) -> tuple[Ints, Floats]:
        owner, corners = self._skeleton.corners(self.sites.count)
        return owner, corners + rows(self._wraps, owner)

    def vertices(self) -> tuple[Ints, Floats]:
        return self._vertices

    def edges(self) -> tuple[Ints, Floats]:
        """Each cell's edges: the cell, and their (K, 2, 3) ends."""
        first, _, edge = self._cell_edges
        owner = self.facets.owner[first]
        return owner, self._skeleton.positions[self._faces.ends[edge]] + self._wraps[owner, None]

    def boundaries(self) -> tuple[Ints, Ints, Floats]:
        """The facets as polygons, without the ties that have no size.

        For each corner in turn, counter-clockwise from outside: its facet, a number that the cell's
        other facets give to that corner too, and its position.
        """
        positions, ends = self._skeleton.positions, self._faces.ends
        is_tie = (
            norm(self._edge_vectors[1])
            < _TIE * self.roots[self._faces.lower[self._faces.of_edges[:, 0]]]
        )
        merged = components(ends[is_tie, 0], ends[is_tie, 1], len(positions))
        first, second, edge = self._cell_edges
        keys = np.r_[first, second][:, None] * len(positions) + merged[ends[np.r_[edge, edge]]]
        facet, corner = np.divmod(distinct(keys.ravel()), len(positions))
        solid = np.bincount(facet)[facet] >= 3
        facet, corner = facet[solid], corner[solid]
        places = positions[np.unique(merged, return_index=True)[1][corner]]
        middles = sum_by(facet, places, len(self.facets))[facet] / np.bincount(facet)[facet, None]
        spokes = places - middles
        along = rows(spokes, np.searchsorted(facet, facet))
        across = np.cross(rows(self.facets.normal, facet), along)
        order = np.lexsort((np.arctan2(dot(spokes, across), dot(spokes, along)), facet))
        return facet, corner[order], places[order] + self._wraps[self.facets.owner[facet]]

    def simplices(self) -> tuple[Ints, Floats]:
        (first, second, _), (owner, ends) = self._cell_edges, self.edges()
        owner, ends = np.tile(owner, 2), np.tile(ends, (2, 1, 1))
        inner = rows(self.centroids, owner), rows(self._facet_centroids, np.r_[first, second])
        return owner, np.concatenate([np.stack(inner, axis=1), ends], axis=1)

    def project(self, positions: Floats) -> Floats:
        """It is the foot on the facet that is furthest behind, or else it lies on an edge."""
        facets = self.facets
        slacks = facets.slacks(self.phi, positions)
        worst = least_by(facets.owner, slacks)
        feet = positions + np.minimum(slacks[worst], 0)[:, None] * rows(facets.normal, worst)
        is_past = facets.slacks(self.phi, feet) < -ROUNDING * self.sites.walls.radius
        missed = self.total(is_past) > 0
        first, _, edge = self._cell_edges
        chosen = np.flatnonzero(missed[facets.owner[first]])
        owner = facets.owner[first[chosen]]
        start, side = (rows(each, edge[chosen]) for each in self._edge_vectors)
        feet[missed] = positions[missed]
        feet = self._onto_edges(feet, owner, start + self._wraps[owner], side)
        # Qhull drops a facet that is within its rounding, but G must keep to that plane too.
        keys = self.candidate_pairs(np.inf) if missed.any() else np.empty(0, dtype=np.intp)
        hidden = self.sites.from_keys(keys[missed[keys // self.sites.labels]])
        return self._drawn_inside(self._drawn_inside(feet, facets), hidden)

    def candidate_pairs(self, reach: float) -> Ints:
        """When an edge shrinks away, the two labels that only its ends have come to meet."""
        labels, faces = self._skeleton.labels, self._faces
        owner = faces.lower[faces.of_edges[:, 0]]
        short = np.flatnonzero(norm(self._edge_vectors[1]) < reach * self.roots[owner])
        shared = owner[short] + faces.upper[faces.of_edges[short, :2]].sum(axis=1)
        one, other = self._names[labels.sum(axis=1)[faces.ends[short].T] - shared]
        return self.sites.keys_between(np.r_[one, other], np.r_[other, one])


def _outer(vectors: Floats) -> Floats:
    return vectors[:, :, None] * vectors[:, None, :]
