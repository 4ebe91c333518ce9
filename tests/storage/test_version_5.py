"""Runs on a line, in space and in periodic boxes: their files, pictures and exports."""

import csv
import json
import shutil
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import shapely
from dimensions import cube
from vtkmodules.util.numpy_support import vtk_to_numpy
from vtkmodules.vtkFiltersVerdict import vtkCellSizeFilter
from vtkmodules.vtkIOXML import vtkXMLUnstructuredGridReader

import cvxjko as jko
from cvxjko.cli.main import main

FIXTURE = Path(__file__).parents[1] / "data" / "run-v5"
DOMAINS = {
    "interval = [-1, 1]": cube(1),
    "interval = [-1, 1]\nperiodic = true": cube(1, True),
    "box = [-1, -1, 1, 1]\nperiodic = [true, false]": cube(2, (True, False)),
    "cuboid = [[-1, -1, -1], [1, 1, 1]]\nperiodic = true": cube(3, True),
    "polyhedron = [[-2, -2, -2], [4, -2, -2], [-2, 4, -2], [-2, -2, 4]]": jko.Domain(
        6 * np.eye(4, 3, -1) - 2
    ),
}


def problem_file(folder, domain, initial='shape = "box"\ncount = 27'):
    path = folder / "problem.toml"
    settings = 'tau = 0.05\nsteps = 2\nmethod = "newton"\ngradient = "stencil"\nvacuum = false'
    path.write_text(
        f'{settings}\n[domain]\n{domain}\n[[energy]]\nkind = "entropy"\n[[initial]]\n{initial}'
    )
    return path


def test_the_fixture_opens_whole_and_resumes(tmp_path):
    run = jko.load(FIXTURE)
    assert json.loads((FIXTURE / "run.json").read_text())["version"] == 5
    assert run.problem.domain == cube(3, (True, True, False))
    last = run.solutions[-1]
    assert last.lower_bound - 1e-9 <= jko.solve(last.step, tol=1e-8).value <= last.value + 1e-7
    problem, copy = replace(run.problem, steps=3), shutil.copytree(FIXTURE, tmp_path / "run")
    with pytest.raises(jko.InputError, match="the domain differs"):
        jko.record(replace(problem, domain=cube(3, True)), copy, resume=True)
    assert jko.record(problem, copy, resume=True).energies == pytest.approx(
        problem.run().energies, rel=1e-4
    )


@pytest.mark.filterwarnings("ignore::cvxjko.InputNotice")
@pytest.mark.parametrize("text", DOMAINS, ids=range(5))
def test_from_a_file_to_vtk(text, tmp_path):
    """The start is a grid, so its cells have ties."""
    run, domain = (
        jko.record(jko.read_problem(problem_file(tmp_path, text)), tmp_path / "run"),
        DOMAINS[text],
    )
    assert jko.load(tmp_path / "run").problem.domain == domain
    assert main(["export", str(tmp_path / "run"), "--out", str(tmp_path)]) == 0
    assert (tmp_path / "geojson").exists() == (domain.dimension == 2)
    with (tmp_path / "particles.csv").open() as file:
        rows = [[row[axis] for axis in "xyz"[: domain.dimension]] for row in csv.DictReader(file)]
    assert np.array_equal(np.array(rows[-27:], dtype=float), run.measures[-1].points)

    reader, sizes = vtkXMLUnstructuredGridReader(), vtkCellSizeFilter()
    reader.SetFileName(str(tmp_path / "vtk" / "cells_00002.vtu"))
    sizes.SetInputConnection(reader.GetOutputPort())
    sizes.Update()
    data = sizes.GetOutput().GetCellData()
    name = ("Length", "Area", "Volume")[domain.dimension - 1]
    theirs, ours, particle = (
        vtk_to_numpy(data.GetArray(key)) for key in (name, "area", "particle")
    )
    assert theirs == pytest.approx(ours, rel=1e-5)
    assert ours == pytest.approx(run.solutions[-1].cells.volumes[particle])


@pytest.mark.parametrize("dimension", [1, 3])
def test_points_and_answers_are_read_in_any_dimension(dimension, tmp_path, capsys):
    rng, axes = np.random.default_rng(0), "xyz"[:dimension]
    points, masses = rng.uniform(-1, 1, (9, dimension)), rng.uniform(1, 2, 9)
    np.savetxt(tmp_path / "bare.txt", np.c_[points, masses])
    np.savetxt(
        tmp_path / "named.csv",
        np.c_[masses, points[:, ::-1]],
        delimiter=",",
        header=",".join(["mass", *axes[::-1]]),
    )
    np.savez(tmp_path / "arrays.npz", points=points.squeeze(), masses=masses)
    np.save(tmp_path / "columns.npy", np.c_[points, masses].T)
    for name in ("bare.txt", "named.csv", "arrays.npz", "columns.npy"):
        measure = jko.read_points(tmp_path / name, dimension=dimension)
        assert np.array_equal(measure.points, points) and np.array_equal(measure.masses, masses), (
            name
        )

    path = problem_file(tmp_path, list(DOMAINS)[dimension], 'file = "bare.txt"')
    step = jko.Step(measure, jko.Entropy(), cube(dimension, True), 0.05, "stencil")
    best = jko.solve(step, "newton", 1e-9)
    header = " ".join(
        ["phi", *(f"g{axis}" for axis in axes), "volume" if dimension == 3 else "area"]
    )
    np.savetxt(
        answer := tmp_path / "answer.txt",
        np.c_[best.phi, best.gradient, best.cells.volumes],
        header=header,
    )
    assert main(["verify", str(path), "--phi", str(answer)]) == 0
    assert "with your G" in (text := capsys.readouterr().out) and "areas: agrees" in text


def test_three_columns_are_x_y_and_mass_unless_space_is_asked_for(tmp_path):
    np.savetxt(path := tmp_path / "p.txt", [(0.5, 0.25, 2), (0.75, 0.5, 3)])
    assert jko.read_points(path).masses.tolist() == [2, 3]
    assert jko.read_points(path, dimension=3).points[:, 2].tolist() == [2, 3]


def drawn_area(ax, region):
    shapes = [shapely.Polygon(path.vertices) for path in ax.collections[0].get_paths()]
    return shapely.area(shapely.intersection(shapely.make_valid(shapes), region)).sum()


@pytest.mark.parametrize("domain", [cube(2, True), cube(3, True), cube(3)], ids=repr)
def test_the_cells_that_are_drawn_tile_the_picture(domain):
    points = np.random.default_rng(0).uniform(-1, 1, (20, domain.dimension)) + 4 * np.array(
        domain.periodic
    )
    plane = ("x", 1) if domain.dimension == 3 else None
    ax = jko.plotting.cells(jko.laguerre_cells(points, None, domain), plane=plane)
    assert drawn_area(ax, shapely.box(-1, -1, 1, 1)) == pytest.approx(4)


def test_a_slice_shows_the_density_in_its_plane():
    step = jko.Step(jko.sample_density("2 + y + z", cube(3), 30), jko.Entropy(), cube(3), 0.01)
    solution = jko.solve(step, "newton")
    ax = jko.plotting.density(solution, plane=("y", 0.4))
    x, z = np.array([path.vertices[:-1].mean(axis=0) for path in ax.collections[0].get_paths()]).T
    assert (
        ax.collections[0].get_array().tolist()
        == solution.density(np.c_[x, 0.4 + 0 * x, z]).tolist()
    )
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("x, at y = 0.4", "z")


def test_a_curve_holds_the_mass_also_across_a_seam(tmp_path):
    start = jko.sample_shape("disk", 12, center=0.9, radius=0.4)
    run = jko.flow(start, jko.Power(2, 0.1), cube(1, True), 0.02, 2, "stencil", "newton")
    x, density = jko.plotting.density(run.solutions[-1], sloped=True).lines[0].get_data()
    assert np.trapezoid(density, x) == pytest.approx(1) and (x[0], x[-1]) == (-1, 1)
    colours = jko.plotting.space_time(run).collections[0].get_array()
    assert 2 * colours.mean(axis=1).data == pytest.approx(np.ones(3), rel=0.02)


def test_a_multipoint_keeps_its_heights(tmp_path):
    (path := tmp_path / "points.geojson").write_text(
        '{"type": "MultiPoint", "coordinates": [[0, 0, 1], [1, 2, 3]]}'
    )
    assert jko.read_points(path, dimension=3).points.tolist() == [[0, 0, 1], [1, 2, 3]]
