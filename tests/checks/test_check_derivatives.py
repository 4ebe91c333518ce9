"""`check_derivatives` accepts finite differences in every form, and names the usual slips."""

import numpy as np
import pytest
from scipy import sparse

import cvxjko as jko

DOMAIN = jko.Domain.box(-1, -1, 2, 1)
POINTS = np.random.default_rng(0).uniform(-1, 1, (16, 2)) * (1.5, 1) + (0.5, 0)
PHI = POINTS**2 @ (0.45, 0.5) + 0.02 * POINTS[:, 0]
DISTANCES = np.linalg.norm(POINTS[:, None] - POINTS, axis=2)


def differences(function, phi, step=1e-6):
    shifts = step * np.eye(len(phi))
    return np.stack([function(phi + e) - function(phi - e) for e in shifts], axis=-1) / (2 * step)


def cells_of(phi, domain=DOMAIN):
    return jko.laguerre_cells(POINTS, phi, domain)


def judged(**arrays):
    return jko.check_derivatives(POINTS, PHI, DOMAIN, **arrays)


def listed(dense):
    return np.c_[np.argwhere(dense), dense[dense != 0]]


AREAS = np.array([polygon.area for polygon in cells_of(PHI).polygons()])
JACOBIAN = differences(lambda phi: cells_of(phi).areas, PHI)
HESSIAN = differences(lambda phi: cells_of(phi).jacobian().toarray(), PHI)
LENGTHS = JACOBIAN * DISTANCES
UNCLIPPED = cells_of(PHI, jko.Domain.box(-9, -9, 9, 9))


@pytest.mark.parametrize(
    ("jacobian", "hessian"),
    [
        (JACOBIAN, HESSIAN),
        (JACOBIAN.tolist(), list(HESSIAN)),
        (sparse.csc_matrix(JACOBIAN), [sparse.csr_array(matrix) for matrix in HESSIAN]),
        (listed(JACOBIAN), np.tile(listed(HESSIAN / 2), (2, 1))),
        (cells_of(PHI).jacobian(), cells_of(PHI).hessian()),
    ],
)
def test_every_form_is_accepted(jacobian, hessian):
    assert judged(areas=AREAS, jacobian=jacobian, hessian=hessian).passed


@pytest.mark.parametrize(
    ("name", "array", "slip"),
    [
        ("areas", AREAS / 6, "normalized"),
        ("areas", UNCLIPPED.areas, "clipped"),
        ("areas", cells_of(PHI / 2).areas, "halved and read as φ"),
        ("areas", cells_of(jko.phi_from_weights(POINTS, PHI)).areas, "power weights"),
        ("jacobian", -JACOBIAN, "sign"),
        ("jacobian", 2 * JACOBIAN, "factor of 2"),
        ("jacobian", JACOBIAN / 2, "factor of 0.5"),
        ("jacobian", 7 * JACOBIAN, "factor of 7"),
        ("jacobian", -JACOBIAN / 2, "power weights"),
        ("jacobian", JACOBIAN * (DISTANCES > 0), "diagonal is missing"),
        ("jacobian", np.abs(JACOBIAN), "diagonal has the wrong sign"),
        ("jacobian", LENGTHS - np.diag(LENGTHS.sum(axis=1)), "|p − q|"),
        ("jacobian", UNCLIPPED.jacobian(), "clipped"),
        ("jacobian", listed(JACOBIAN) + np.array([1, 1, 0]), "start at 1"),
        ("jacobian", np.pad(-JACOBIAN, (1, 0)), "not at 0; the sign"),
        ("hessian", HESSIAN / 4, "power weights"),
        ("hessian", -HESSIAN, "sign"),
        ("hessian", np.triu(HESSIAN), "triangle"),
        ("hessian", listed(HESSIAN) + np.array([1, 1, 1, 0]), "start at 1"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_slips_are_named(name, array, slip):
    report = judged(**{name: array})
    assert not report.passed
    assert slip in getattr(report, name).slip


def test_the_worst_entry_is_found():
    inner = np.flatnonzero(np.isclose(UNCLIPPED.areas, AREAS))[0]
    wrong = HESSIAN.copy()
    wrong[inner, 3, 5] += 0.5
    found = judged(hessian=wrong).hessian
    assert found.slip is None
    assert [index for index, _, _ in found.worst] == [(inner, 3, 5)]


ANGLES = np.arange(7) * 2 * np.pi / 7
DEGENERATE = {
    "grid": jko.sample_shape("box", 25).points,
    "circle": 0.5 * np.c_[np.cos(ANGLES), np.sin(ANGLES)],
    "vertex on a wall": np.array([(-0.5, -1), (0.5, -1), (0, -0.5), (0.1, 0.7)]),
    "edge into a corner": np.array([(0.5, -0.5), (-0.5, 0.5)]),
}


@pytest.mark.parametrize("name", DEGENERATE)
@pytest.mark.parametrize("seed", range(3))
def test_any_side_of_a_junction_is_accepted(name, seed):
    points, square = DEGENERATE[name], jko.Domain.box(-1, -1, 1, 1)
    phi = (points**2).sum(axis=1) / 2
    nudged = phi + np.random.default_rng(seed).normal(0, 1e-6, len(phi))
    side = jko.laguerre_cells(points, nudged, square).hessian().toarray()
    assert jko.check_derivatives(points, phi, square, hessian=side).passed
    if name == "grid":
        assert not np.allclose(side, jko.laguerre_cells(points, phi, square).hessian().toarray())
        assert (
            "factor of 2"
            in jko.check_derivatives(points, phi, square, hessian=2 * side).hessian.slip
        )
        side[12, 12, 12] *= 1.01
        assert not jko.check_derivatives(points, phi, square, hessian=side).passed


def test_one_point_and_empty_cells():
    assert jko.check_derivatives([(0, 0)], [3], DOMAIN, [6], [[0]], [[[0]]]).passed
    pair = [(0, 0), (1, 0)]
    assert jko.check_derivatives(pair, [0, 9], DOMAIN, [6, 0], np.zeros((2, 2))).passed
    assert not jko.check_derivatives(pair, [0, 9], DOMAIN, [6, 1e-3]).passed


@pytest.mark.parametrize(
    ("arrays", "message"),
    [
        ({}, "nothing to check"),
        ({"areas": AREAS[1:]}, "areas has size 15"),
        ({"areas": AREAS * np.nan}, "areas must be finite"),
        ({"jacobian": JACOBIAN[1:]}, "jacobian must be"),
        ({"jacobian": [[1], [1, 2]]}, "jacobian must be"),
        ({"hessian": [(0, 0, 40, 1.0)]}, "index 40"),
        ({"hessian": [(0, 0.5, 1, 1.0)]}, "row 0"),
    ],
)
def test_bad_input_is_named(arrays, message):
    with pytest.raises(jko.InputError, match=message):
        judged(**arrays)
