"""Cells on a line, in space and in periodic boxes: against Voro++, differences and closed forms."""

import itertools

import numpy as np
import pytest
from dimensions import cube, voro

import cvxjko as jko
from cvxjko.geometry.cells import diagram_of

OCTAHEDRON = jko.Domain.polyhedron(2 * np.r_[np.eye(3), -np.eye(3), [(0.1, 0.1, 0.1)]])
SPACES = {
    "interval": cube(1),
    "circle": cube(1, True),
    "torus": cube(2, True),
    "channel": cube(2, (False, True)),
    "cube": cube(3),
    "octahedron": OCTAHEDRON,
    "slab": cube(3, (True, False, True)),
    "periodic cube": cube(3, True),
}
each_space = pytest.mark.parametrize("domain", SPACES.values(), ids=SPACES)


def scattered(domain, count, seed=0, spread=0.3):
    """Points, and a φ that moves each facet by a fraction of a cell."""
    rng = np.random.default_rng(seed)
    points = rng.uniform(-1, 1, (count, domain.dimension))
    return points, rng.uniform(0, spread, count) * count ** (-2 / domain.dimension)


def lattice(side, dimension=3):
    return (np.indices([side] * dimension).reshape(dimension, -1).T + 0.5) * 2 / side - 1


def clouds():
    rng = np.random.default_rng(1)
    random, normal = rng.uniform(-1, 1, (150, 3)), rng.normal(size=(60, 3))
    return {
        "random": (random, rng.uniform(0, 0.02, 150)),
        "empty cells": (random, rng.uniform(0, 0.5, 150)),
        "clump": (0.1 * random[:60] + 0.85, np.zeros(60)),
        "grid": (lattice(4), np.zeros(64)),
        "body-centred": (np.r_[lattice(3) - 1 / 6, lattice(3) + 1 / 6], np.zeros(54)),
        "coplanar": (random[:40] * (1, 1, 0), rng.uniform(0, 0.01, 40)),
        "cospherical": (0.7 * normal / np.linalg.norm(normal, axis=1)[:, None], np.zeros(60)),
        "one": (random[:1], np.zeros(1)),
        "two": (random[:2], np.array([0, 0.3])),
    }


@pytest.mark.parametrize("name", clouds())
@pytest.mark.parametrize("space", ["cube", "slab", "periodic cube", "torus", "channel"])
def test_volumes_are_voro_plus_plus_s(space, name):
    (points, weights), domain = clouds()[name], SPACES[space]
    points, first = np.unique(points[:, : domain.dimension], axis=0, return_index=True)
    cells = jko.laguerre_cells(points, jko.phi_from_weights(points, weights[first]), domain)
    theirs = voro(points, weights[first], domain).cell_measures
    assert cells.volumes == pytest.approx(theirs, rel=1e-9, abs=1e-12)
    assert np.array_equal(cells.volumes == 0, theirs == 0) and (
        name != "empty cells" or 0 in theirs
    )


@pytest.mark.parametrize("periodic", [False, True])
@pytest.mark.parametrize("size", [1e-13, 1e-9])
def test_a_grid_that_is_nearly_tied(periodic, size):
    """To first order only the six square faces move, each by the mean of its two points."""
    moves = size * np.random.default_rng(0).normal(size=(5, 5, 5, 3))
    cells = jko.laguerre_cells(lattice(5) + moves.reshape(-1, 3), None, cube(3, periodic))
    gains = np.zeros((5, 5, 5))
    for axis in range(3):
        faces = (moves[..., axis] + np.roll(moves[..., axis], -1, axis)) / 2
        np.moveaxis(faces, axis, 0)[-1] *= periodic
        gains += 0.4**2 * (faces - np.roll(faces, 1, axis))
    assert cells.volumes == pytest.approx(0.4**3 + gains.ravel(), rel=1e-12)


def test_on_a_line_the_cells_lie_between_the_slopes():
    cells = jko.laguerre_cells([2, 0, 1, 3, -1], [0.25, 0, 5, 7, 0.5], jko.Domain.interval(-1, 1))
    assert cells.areas.tolist() == [0.875, 0.625, 0, 0, 0.5]
    assert cells.centroids[[4, 1, 0], 0].tolist() == [-0.75, -0.1875, 0.5625]
    assert not cells.is_interpolate() and cells.hessian().nnz == 0


@each_space
@pytest.mark.parametrize("count", [2, 3, 12])
def test_derivatives_against_differences(domain, count):
    points, weights = scattered(domain, count)
    phi, step = jko.phi_from_weights(points, weights), 1e-6
    cells, direction = jko.laguerre_cells(points, phi, domain), np.cos(np.arange(count))
    ahead, behind = (jko.laguerre_cells(points, phi + s * direction, domain) for s in (step, -step))
    assert cells.volumes.sum() == pytest.approx(domain.area, rel=1e-13)
    slope, bend = ahead.areas - behind.areas, (ahead.jacobian() - behind.jacobian()).toarray()
    assert cells.jacobian() @ direction == pytest.approx(slope / (2 * step), rel=1e-6, abs=1e-7)
    assert cells.hessian().along(direction).toarray() == pytest.approx(
        bend / (2 * step), rel=1e-5, abs=1e-5
    )


@each_space
def test_moments_location_and_projection_against_samples(domain):
    points, weights = scattered(domain, 9)
    cells = jko.laguerre_cells(points, jko.phi_from_weights(points, weights), domain)
    d, reach = domain.dimension, domain.bounds[-1]
    places = reach * lattice(round(60_000 ** (1 / d)), d) + 1e-3
    places = places[domain.contains(places)]
    offsets = places[:, None] - points
    offsets -= 2 * np.round(offsets / 2) * domain.periodic
    owner = ((offsets**2).sum(axis=2) - weights).argmin(axis=1)
    own = points[owner] + offsets[np.arange(len(places)), owner]
    diagram, goals = diagram_of(cells), points + np.sin(7 * points[:, ::-1])
    assert np.array_equal(diagram.locate(places), owner)
    nearest = diagram.project(goals)
    assert diagram.facets.slacks(diagram.phi, nearest).min() > -1e-12
    for cell in range(9):
        inside = own[owner == cell]
        assert cells.centroids[cell] == pytest.approx(inside.mean(axis=0), abs=0.02)
        assert diagram.covariances[cell] == pytest.approx(np.cov(inside.T).reshape(d, d), abs=0.01)
        assert ((inside - nearest[cell]) @ (goals - nearest)[cell]).max() <= 1e-12


@each_space
def test_cells_of_given_volumes_from_points_outside(domain):
    points = 1.7 * scattered(domain, 20)[0] + 1
    volumes = np.linspace(1, 9, 20) * domain.area / 100
    found = jko.cells_with_areas(points, volumes, domain)
    assert jko.laguerre_cells(points, found.phi, domain).volumes == pytest.approx(volumes, rel=1e-8)


@pytest.mark.parametrize("dimension", [1, 2, 3])
def test_a_point_and_its_image_have_one_cell_wherever_the_box_is(dimension):
    points, weights = scattered(cube(dimension), 15)
    moved = points + 2 * np.random.default_rng(0).integers(-3, 4, points.shape)
    far = jko.Domain(cube(dimension).vertices + 100.3, periodic=True)
    first = jko.laguerre_cells(points, jko.phi_from_weights(points, weights), cube(dimension, True))
    second = jko.laguerre_cells(moved, jko.phi_from_weights(moved, weights), far)
    assert second.volumes == pytest.approx(first.volumes, rel=1e-6)
    assert second.centroids - moved == pytest.approx(first.centroids - points, abs=1e-8)


@pytest.mark.parametrize("gap", [1e-5, 1e-9])
@pytest.mark.parametrize("periodic", [False, True])
def test_twins_share_the_cell_of_one_point(gap, periodic):
    points, domain = scattered(cube(3), 40)[0], cube(3, periodic)
    twins = points[:10] + gap * np.random.default_rng(0).normal(size=(10, 3))
    whole = jko.laguerre_cells(points, None, domain).volumes
    split = jko.laguerre_cells(np.r_[points, twins], None, domain).volumes
    assert split.min() > 1e-3
    assert np.bincount(np.arange(50) % 40, split) == pytest.approx(whole, abs=30 * gap)


def test_cells_that_rounding_decides_are_refused():
    rng = np.random.default_rng(0)
    points = np.r_[rng.uniform(-1, 1, (50, 3)), 0.3 + 1e-8 * rng.normal(size=(100, 3))]
    with pytest.raises(jko.SolveError, match=r"cannot be trusted .* near \(0.3, 0.3, 0.3\)"):
        jko.laguerre_cells(points, None, cube(3))


def test_a_turned_cube_far_away_has_six_walls():
    turn = np.linalg.qr(np.random.default_rng(0).normal(size=(3, 3)))[0]
    domain = jko.Domain.polyhedron(
        np.array([*itertools.product((-1, 0, 1), repeat=3)]) @ turn + 1e4
    )
    assert repr(domain).startswith("Domain(6 faces, volume 8,") and len(domain.vertices) == 8
    assert jko.Domain(domain.vertices) == domain
    cells = jko.laguerre_cells(lattice(3) @ turn + 1e4, None, domain)
    assert cells.volumes == pytest.approx(np.full(27, 8 / 27), rel=1e-9)


@pytest.mark.parametrize("space", ["torus", "cube", "periodic cube"])
def test_any_side_of_a_grid_s_hessian_passes_and_a_wrong_one_fails(space):
    domain = SPACES[space]
    points = lattice(3, domain.dimension)
    phi = (points**2).sum(axis=1) / 2
    side = jko.laguerre_cells(points, phi + 1e-9 * np.sin(np.arange(len(phi)) ** 2), domain)
    arrays = side.areas, side.jacobian(), side.hessian().toarray()
    assert jko.check_derivatives(points, phi, domain, *arrays).passed
    assert not jko.check_derivatives(points, phi, domain, hessian=2 * arrays[2]).passed
