"""An outside Newton solver that converges to a wrong answer is caught, and passes once mended."""

from pathlib import Path

import numpy as np
import shapely
from matplotlib.figure import Figure

import cvxjko as jko

TAU = 0.05


def own_cells(points, phi, mended):
    """Areas and Jacobian in [−1, 1]², by clipping the square with every half-plane."""
    areas, jacobian = np.zeros(len(points)), np.zeros((len(points),) * 2)
    for p, point in enumerate(points):
        others = np.flatnonzero(np.arange(len(points)) != p)
        distances = np.hypot(*(points[others] - point).T)
        normals = (points[others] - point) / distances[:, None]
        supports = (phi[others] - phi[p]) / distances
        feet, along = normals * supports[:, None], 9 * normals[:, ::-1] * (1, -1)
        corners = [
            feet + along,
            feet - along,
            feet - along - 9 * normals,
            feet + along - 9 * normals,
        ]
        planes = shapely.polygons(np.stack(corners, axis=1))
        cell = shapely.intersection_all([shapely.box(-1, -1, 1, 1), *planes])
        if cell.area:
            ring = shapely.get_coordinates(cell)
            on_line = np.abs(ring @ normals.T - supports) < 1e-11
            lengths = np.hypot(*np.diff(ring, axis=0).T) @ (on_line[1:] & on_line[:-1])
            areas[p] = cell.area
            # The fault: an edge moves by δφ/|q − p|, and the faulty code forgets to divide.
            jacobian[p, others] = lengths / distances if mended else lengths
    return areas, jacobian - np.diag(jacobian.sum(axis=1))


def own_solver(side, masses, points, mended):
    """One step of the heat equation on a grid, with G from central differences of φ."""
    voronoi, pitch = (points**2).sum(axis=1) / 2, 2 / side
    # Beyond a wall, φ − |p|²/2 is mirrored.
    line = (np.eye(side, k=1) - np.eye(side, k=-1)) / (2 * pitch)
    line[0, 0], line[-1, -1] = -line[0, 1], line[0, 1]
    moves = np.r_[np.kron(line, np.eye(side)), np.kron(np.eye(side), line)]
    transport = moves.T @ (np.tile(masses, 2)[:, None] * moves) / TAU
    phi = voronoi.copy()
    for _ in range(200):
        areas, jacobian = own_cells(points, phi, mended)
        slope = transport @ (phi - voronoi) - jacobian.T @ (masses / areas)
        if np.abs(slope).max() < 1e-6:
            return phi, areas, jacobian
        curvature = transport + jacobian.T @ ((masses / areas**2)[:, None] * jacobian)
        phi -= np.linalg.lstsq(curvature, slope, rcond=1e-12)[0] / 2  # damped
    raise RuntimeError("the outside solver did not converge")


def main(small: bool = False, out: Path = Path("out")) -> dict:
    side, heat = 4 if small else 8, jko.exact.HeatMode(mode=(1, 1), amplitude=0.5)
    measure = heat.measure(side**2)
    step = jko.Step(measure, heat.energy, heat.domain, TAU, gradient="stencil")

    figure, numbers = Figure(figsize=(9.5, 4.4), layout="constrained"), {}
    for name, ax in zip(("faulty", "mended"), figure.subplots(1, 2), strict=True):
        phi, areas, jacobian = own_solver(side, measure.masses, measure.points, name == "mended")
        certificate = jko.certify(step, phi)
        report = jko.check_derivatives(measure.points, phi, heat.domain, areas, jacobian)
        print(f"{name}: {certificate}\n{report}")
        numbers[name] = {
            "passed": certificate.passed,
            "gap": certificate.gap,
            "derivatives_passed": report.passed,
            "slip": report.jacobian.slip,
        }
        for cells, style in (
            (certificate.reference.cells, {"edgecolor": "0.7", "linewidth": 3}),
            (jko.laguerre_cells(measure.points, phi, heat.domain), {"edgecolor": "tab:red"}),
        ):
            for cell in cells.polygons():
                ax.fill(*cell.exterior.xy, fill=False, **style)
        ax.set(title=f"{name}: certified gap {certificate.gap:.1e}", aspect="equal")
    figure.suptitle("The outside solver's cells (red) over the optimal ones (grey)")
    out.mkdir(parents=True, exist_ok=True)
    figure.savefig(out / "faulty_solver.png", dpi=130)
    return numbers


if __name__ == "__main__":
    main()
