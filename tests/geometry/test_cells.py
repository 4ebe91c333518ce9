import numpy as np
import pytest
import shapely
from clouds import all_pairs_cells, awkward_clouds, exact_areas, grid

import cvxjko as jko
from cvxjko.geometry.polygons.construction import Lifting

BOX = jko.Domain.box(-1, -1, 1, 1)
DOMAINS = {
    "box": BOX,
    "disk": jko.Domain.disk((0.1, 0), 1.1, sides=100),
    "sliver": jko.Domain([(-1, -0.01), (1, 0), (0.5, 0.02)]),
}
CLOUDS = awkward_clouds()


def generic(count=25, seed=0):
    rng = np.random.default_rng(seed)
    points = rng.uniform(-0.9, 0.9, (count, 2))
    return points, (points**2).sum(axis=1) / 2 + 1e-3 * rng.normal(size=count)


def potentials(points):
    rng = np.random.default_rng(2)
    voronoi = (points**2).sum(axis=1) / 2
    return [
        voronoi,
        voronoi + 0.03 * rng.normal(size=len(points)),
        0 * voronoi,
        abs(points[:, 0]) / 2,
    ]


@pytest.mark.parametrize("domain", DOMAINS)
@pytest.mark.parametrize("cloud", CLOUDS)
def test_cells_match_all_pairs_clipping(cloud, domain, monkeypatch):
    points, domain = CLOUDS[cloud], DOMAINS[domain]
    for phi in potentials(points):
        expected = all_pairs_cells(points, phi, domain)
        areas = shapely.area(expected)
        cells = jko.laguerre_cells(points, phi, domain)
        assert cells.areas == pytest.approx(areas, abs=1e-9)
        assert shapely.is_valid(cells.polygons()).all()
        assert shapely.area(cells.polygons()) == pytest.approx(areas, abs=1e-9)
        solid = areas > 1e-5
        centroids = shapely.get_coordinates(shapely.centroid(np.array(expected)[solid]))
        assert cells.centroids[solid] == pytest.approx(centroids, abs=1e-7)
        assert np.isfinite([cells.centroids, cells.steiner_points]).all()
        with monkeypatch.context() as patch:
            patch.setattr(Lifting, "triangulate", lambda *_: None)
            assert jko.laguerre_cells(points, phi, domain).areas == pytest.approx(areas, abs=1e-9)


def test_slivers_and_twins_match_rational_arithmetic():
    line, scatter = CLOUDS["nearly-line"] * (1, 1e-3), CLOUDS["random"][:6]
    for points in (line, np.r_[scatter, scatter + 1e-9 * scatter[::-1]]):
        for phi in potentials(points):
            areas = jko.laguerre_cells(points, phi, BOX).areas
            assert areas == pytest.approx(exact_areas(points, phi, BOX), abs=1e-12)


@pytest.mark.parametrize("n", [25, 43, 44, 76, 94, 100])
def test_cell_centred_grids(n):
    points = grid(n)
    cells = jko.laguerre_cells(points, (points**2).sum(axis=1) / 2, jko.Domain.box(0, 0, 1, 1))
    assert np.abs(cells.areas * n**2 - 1).max() < 1e-10
    assert np.abs(cells.steiner_points - points).max() < 1e-11


def test_flips_from_other_cells_give_the_same_cells():
    points, phi = generic(400)
    start = jko.laguerre_cells(points, None, BOX)._diagram
    for stretch in (0.2, 0.5, 2, 5):
        phi = (stretch * points[:, 0] ** 2 + points[:, 1] ** 2 + 0.3 * points.prod(axis=1)) / 2
        assert start.at(phi).volumes == pytest.approx(
            jko.laguerre_cells(points, phi, BOX).areas, abs=1e-13
        )


@pytest.mark.parametrize(("size", "shift"), [(1, 5e6), (1e-4, 1e3), (1e4, 0), (1e-8, 0)])
def test_far_and_tiny_clouds(size, shift):
    points, _ = generic()
    domain = jko.Domain(size * BOX.vertices + shift)
    moved = jko.laguerre_cells(size * points + shift, None, domain)
    assert moved.areas / size**2 == pytest.approx(
        jko.laguerre_cells(points, None, BOX).areas, rel=1e-6
    )


def test_moments_and_steiner_point_of_a_triangle():
    cells = jko.laguerre_cells([(5, 5)], [0], jko.Domain([(0, 0), (1, 0), (0, 1)]))
    assert cells.centroids[0] == pytest.approx([1 / 3, 1 / 3])
    assert cells.steiner_points[0] == pytest.approx([3 / 8, 3 / 8])
    assert cells.second_moments()[0] == pytest.approx(1 / 6)
    assert cells.second_moments(cells.centroids)[0] == pytest.approx(1 / 18)


@pytest.mark.parametrize("domain", ["box", "disk"])
def test_jacobian_and_hessian_match_finite_differences(domain):
    (points, phi), domain, step = generic(), DOMAINS[domain], 1e-7
    cells = jko.laguerre_cells(points, phi, domain)
    jacobian, hessian = cells.jacobian().toarray(), cells.hessian().toarray()
    for r, bump in enumerate(step * np.eye(len(phi))):
        up, down = (jko.laguerre_cells(points, phi + sign * bump, domain) for sign in (1, -1))
        assert (up.areas - down.areas) / (2 * step) == pytest.approx(jacobian[:, r], abs=1e-6)
        change = (up.jacobian() - down.jacobian()).toarray() / (2 * step)
        assert change == pytest.approx(hessian[:, :, r], rel=1e-5, abs=1e-4)
    weights = np.arange(len(phi)) ** 0.5
    summed = np.einsum("p,pqr->qr", weights, hessian)
    assert cells.hessian().weighted_sum(weights).toarray() == pytest.approx(summed, abs=1e-8)
    assert cells.hessian().along(weights).toarray() == pytest.approx(hessian @ weights, abs=1e-8)
    basis = cells._diagram.sites.basis.toarray()
    curvature = cells._diagram.volume_curvature(weights, 0 * weights).assembled.toarray()
    assert curvature == pytest.approx(basis.T @ summed @ basis, abs=1e-8)


def test_dual_triangulation_obeys_euler_and_the_hessian_is_sparse():
    points, _ = generic(500)
    cells = jko.laguerre_cells(points, None, DOMAINS["disk"])
    dual = cells.dual_triangulation()
    assert np.count_nonzero(cells.areas) + 100 - len(dual.edges) + len(dual.triangles) == 1
    assert cells.hessian().nnz < 26 * (500 + 100)
    inner = (dual.triangles < 500).all(axis=1)
    radii = np.linalg.norm(points[dual.triangles[inner]] - dual.vertices[inner, None], axis=2)
    assert np.ptp(radii, axis=1).max() < 1e-12


@pytest.mark.parametrize(
    ("phi", "expected"),
    [
        ([0, -0.1, 0], True),
        ([0, 0, 0], True),
        ([0, 1e-9, 0], False),
        ([0, -1, 0], True),
        ([0, -1.001, 0], False),
    ],
)
def test_is_interpolate(phi, expected):
    assert jko.laguerre_cells([(-1, 0), (0, 0), (1, 0)], phi, BOX).is_interpolate() is expected


def test_power_weights():
    phi = jko.phi_from_weights([(-0.5, 0), (0.5, 0)], [0.5, 0])
    assert jko.laguerre_cells([(-0.5, 0), (0.5, 0)], phi, BOX).areas == pytest.approx([2.5, 1.5])


def test_domain_forms_agree():
    square = [(0, 0), (2, 0), (2, 1), (0, 1)]
    forms = [
        square,
        [*square, square[0]],
        [(0, 0), (1, 0), *square[1:]],
        [square[0], *square[:0:-1]],
    ]
    assert {jko.Domain(form) for form in [*forms, shapely.Polygon(square)]} == {
        jko.Domain.box(0, 0, 2, 1)
    }
    assert jko.Domain.disk(radius=2, sides=6).area == pytest.approx(6 * np.sqrt(3))
    assert jko.Domain(square).contains([(1, 1), (1, 1.001), (3, 0)]).tolist() == [
        True,
        False,
        False,
    ]


def test_cells_too_small_for_qhull_are_found():
    points = np.array([(-0.5, -0.5), (0.5, -0.5), (0, 0.5), (-1e-9, 0), (0, 0), (1e-9, 0)])
    phi = np.array([0.1, 0.1, 0.1, 0, -1e-16, 0])
    areas = jko.laguerre_cells(points, phi, BOX).areas
    assert areas == pytest.approx(exact_areas(points, phi, BOX), rel=1e-6, abs=0)


@pytest.mark.parametrize("even", [True, False])
def test_points_on_a_circle_get_sectors(even):
    turns = np.arange(5000) / 5000 if even else np.sort(np.random.default_rng(1).random(5000))
    points = np.c_[np.cos(2 * np.pi * turns), np.sin(2 * np.pi * turns)]
    disk = jko.Domain.disk(radius=2, sides=2000)
    shares = (np.roll(turns, -1) - np.roll(turns, 1)) % 1 / 2
    areas = jko.laguerre_cells(points, None, disk).areas
    assert areas == pytest.approx(shares * disk.area, rel=1e-5, abs=1e-7)
