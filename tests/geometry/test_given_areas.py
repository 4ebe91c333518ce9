import numpy as np
import pytest
from clouds import awkward_clouds, exact_areas

import cvxjko as jko

BOX = jko.Domain.box(-1, -1, 1, 1)


@pytest.mark.parametrize("name", awkward_clouds())
def test_cells_have_the_given_areas(name):
    points = awkward_clouds()[name]
    areas = 10 ** np.random.default_rng(0).uniform(0, 2, len(points))
    areas *= BOX.area / areas.sum()
    tol = 1e-7 if name == "twins" else 1e-9
    cells = jko.cells_with_areas(points, areas, BOX, tol=tol)
    assert exact_areas(points, cells.phi, BOX) == pytest.approx(areas, rel=tol)


def test_a_tight_cluster_in_a_far_domain():
    rng, domain = np.random.default_rng(1), jko.Domain.disk((5e6, 4e6), 100, 9)
    areas = rng.dirichlet(np.ones(400)) * domain.area
    cells = jko.cells_with_areas(rng.normal((5e6, 4e6), 0.01, (400, 2)), areas, domain)
    assert cells.areas == pytest.approx(areas, rel=1e-9)


def test_refusals_and_their_remedies():
    points, shares = [(0, 0), (0.5, 0), (0.5 + 1e-11, 1e-11)], np.array([1.0, 2, 4])
    with pytest.raises(jko.InputError, match="add up to 7, but"):
        jko.cells_with_areas(points, shares, BOX)
    with pytest.raises(jko.InputError, match="row 1 has 0"):
        jko.cells_with_areas(points, [1, 0, 3], BOX)
    areas = shares * BOX.area / shares.sum()
    with pytest.raises(jko.SolveError, match="rounding") as failure:
        jko.cells_with_areas(points, areas, BOX)
    tol = float(str(failure.value).split("tol=")[1])
    assert jko.cells_with_areas(points, areas, BOX, tol=tol).areas == pytest.approx(areas, rel=tol)


def test_cells_keep_their_phi():
    points = awkward_clouds()["random"] + 5
    domain, phi = jko.Domain.box(4, 4, 6, 6), (points**2).sum(axis=1) / 2 + 100
    np.testing.assert_array_equal(jko.laguerre_cells(points, phi, domain).phi, phi)
    assert np.ptp(jko.laguerre_cells(points, None, domain).phi - phi) < 1e-12
    solution = jko.solve(jko.Step(jko.Measure(points), jko.Entropy(), domain, 0.1), "newton")
    np.testing.assert_array_equal(solution.cells.phi, solution.phi)
