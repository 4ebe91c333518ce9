import json
import sys
import weakref
from collections.abc import Sequence
from copy import copy
from xml.etree import ElementTree

import meshio
import numpy as np
import pandas as pd
import pytest
import shapely

import cvxjko as jko
from cvxjko.cli.main import main

# Older pandas needs the argument to read the last digit.
pytestmark = pytest.mark.filterwarnings("ignore:The 'float_precision' argument")

ALL = ("csv", "geojson", "vtk")


def cloud(steps=2, offset=0.0, gradient="free"):
    rng = np.random.default_rng(1)
    start = jko.Measure(offset + rng.uniform(-0.5, 0.5, (25, 2)), rng.uniform(0.02, 0.08, 25))
    domain = jko.Domain.disk((offset, offset), 1.5, sides=7)
    return jko.Problem(start, jko.Power(2), domain, 0.01, steps, gradient, "newton")


def pixels():
    domain = jko.Domain.disk(sides=5)
    start = jko.GridDensity(lambda p: np.maximum(p @ (1, 2), 0), domain, (5, 7))
    return jko.Problem(start, jko.Power(2), domain, 0.01, 2, "stencil", "newton")


def lattice():
    """Four cells meet at each vertex, so edges of length zero abound."""
    start = jko.Measure((np.indices((5, 5)).reshape(2, -1).T + 0.5) / 5)
    return jko.Problem(start, jko.Entropy(), jko.Domain.box(0, 0, 1, 1), 0.01, 2, method="newton")


PROBLEMS = {
    "cloud": cloud,
    "far": lambda: cloud(offset=5e6),
    "vacuum": lambda: cloud(gradient="stencil"),
    "lattice": lattice,
    "pixels": pixels,
}


@pytest.fixture(scope="module", params=PROBLEMS)
def exported(request, tmp_path_factory):
    run, folder = PROBLEMS[request.param]().run(), tmp_path_factory.mktemp("export")
    files = jko.export_run(run, folder, ALL)
    assert files == sorted(path for path in folder.rglob("*") if path.is_file())
    return run, folder, request.param


def read_csv(path):
    return pd.read_csv(path, float_precision="round_trip")


def test_pandas_reads_every_digit(exported):
    run, folder, kind = exported
    steps = read_csv(folder / "steps.csv")
    assert steps.time.tolist() == [0, 0.01, 0.02]
    assert steps.energy[1:].tolist() == run.energies.tolist()
    assert steps.gap[1:].tolist() == run.gaps.tolist()
    assert steps.status[1:].tolist() == ["optimal"] * 2 and np.isnan(steps.energy[0])
    table = read_csv(folder / ("pixels.csv" if kind == "pixels" else "particles.csv"))
    assert table.groupby("step").mass.sum().tolist() == pytest.approx(steps.total_mass.tolist())
    for step, rows in table.groupby("step"):
        state = run.states[step]
        if kind == "pixels":
            assert np.array_equal(rows.density, state.values[rows.row, rows.column])
            assert np.array_equal(rows[["x", "y"]], state.grid.centers[rows.row, rows.column])
        else:
            assert np.array_equal(rows[["x", "y", "mass"]], np.c_[state.points, state.masses])
            assert step == 0 or np.array_equal(rows.phi, run.solutions[step - 1].phi)


def test_shapely_reads_valid_rings_that_carry_the_mass(exported):
    run, folder, kind = exported
    for step in range(3):
        text = (folder / "geojson" / f"step_{step:05d}.geojson").read_text()
        shapes = shapely.get_parts(shapely.from_geojson(text))
        features = json.loads(text, parse_constant=pytest.fail)["features"]
        data = pd.DataFrame(feature["properties"] for feature in features)
        if step == 0 and kind != "pixels":
            assert np.array_equal(shapely.get_coordinates(shapes), run.states[0].points)
            continue
        rings = [feature["geometry"]["coordinates"][0] for feature in features]
        assert all(ring[0] == ring[-1] for ring in rings)
        assert shapely.is_valid(shapes).all()
        assert shapely.is_ccw(shapely.get_exterior_ring(shapes)).all()
        assert shapely.area(shapes) * data.density.to_numpy() == pytest.approx(data.mass.to_numpy())
        covered = shapely.area(shapes).sum() / run.problem.domain.area
        assert covered < 0.9 if kind == "vacuum" else covered == pytest.approx(1)


def test_vtk_data_follows_its_polygons(exported):
    run, folder, kind = exported
    series = ElementTree.parse(folder / ("pixels.pvd" if kind == "pixels" else "cells.pvd"))
    entries = series.findall("Collection/DataSet")
    first = 0 if kind == "pixels" else 1
    assert [float(entry.get("timestep")) for entry in entries] == run.times[first:].tolist()
    for step, entry in enumerate(entries, first):
        mesh = meshio.read(folder / entry.get("file"))
        assert kind == "lattice" or len(mesh.cells) > 1
        shapes = np.concatenate([shapely.polygons(mesh.points[b.data, :2]) for b in mesh.cells])
        data = {name: np.concatenate(blocks) for name, blocks in mesh.cell_data.items()}
        assert shapely.area(shapes) * data["density"] == pytest.approx(data["mass"])
        assert data["mass"].sum() == pytest.approx(run.problem.initial.total_mass)
        if kind != "pixels":
            particles = meshio.read(folder / "vtk" / f"particles_{step:05d}.vtu").points[:, :2]
            assert np.array_equal(particles, run.states[step].points)
            assert (
                shapely.distance(shapes, shapely.points(particles[data["particle"]])).max() < 1e-7
            )


def test_steps_without_a_bound_leave_the_gap_blank(tmp_path):
    jko.export_run(cloud(1, gradient="steiner").run(), tmp_path, "csv")
    steps = read_csv(tmp_path / "steps.csv")
    assert steps.gap.isna().all() and steps.status[1] == "stationary"


def test_steps_are_not_held_in_memory(tmp_path):
    run, alive, counts = cloud(1).run(), weakref.WeakSet(), []

    class Lazy(Sequence):
        def __len__(self):
            return 8

        def __getitem__(self, index):
            alive.add(solution := copy(run.solutions[0]))
            counts.append(len(alive))
            return solution

    jko.export_run(jko.Run(run.problem, [run.states[1]] * 9, Lazy()), tmp_path, ALL)
    assert len(counts) == 8 and max(counts) <= 2


def test_an_earlier_export_is_refused_or_wholly_replaced(tmp_path):
    jko.export_run(cloud(2).run(), tmp_path, ALL)
    (notes := tmp_path / "vtk" / "cells_notes.vtu").write_text("mine")
    shorter = cloud(0).run()
    with pytest.raises(jko.InputError, match="overwrite"):
        jko.export_run(shorter, tmp_path, ALL)
    assert len(read_csv(tmp_path / "steps.csv")) == 3
    files = jko.export_run(shorter, tmp_path, ALL, overwrite=True)
    assert {path for path in tmp_path.rglob("*") if path.is_file()} == {*files, notes}


def test_bad_input_is_refused_before_anything_is_written(tmp_path, monkeypatch):
    run = cloud(0).run()
    monkeypatch.setitem(sys.modules, "meshio", None)
    for formats, words in [(ALL, "pip install meshio"), ("json", "geojson"), ([], "empty")]:
        with pytest.raises(jko.InputError, match=words):
            jko.export_run(run, tmp_path / "out", formats)
    assert not (tmp_path / "out").exists()
    (tmp_path / "file").touch()
    with pytest.raises(jko.InputError, match="cannot make the folder"):
        jko.export_run(run, tmp_path / "file")


def test_export_command(tmp_path, capsys, monkeypatch):
    folder = tmp_path / "run"
    run = jko.record(cloud(), folder)
    assert main(["export", str(folder), "--json"]) == 0
    assert json.loads(capsys.readouterr().out)["formats"] == list(ALL)
    assert read_csv(folder / "export" / "steps.csv").energy[1:].tolist() == run.energies.tolist()
    assert main(["export", str(folder), "--format", "csv"]) == 2
    monkeypatch.setitem(sys.modules, "meshio", None)
    assert main(["export", str(folder), "--overwrite"]) == 0
    assert "need meshio" in capsys.readouterr().out
    assert main(["export", str(folder), "--overwrite", "--format", "csv,vtk"]) == 2
    assert main(["export", str(tmp_path / "missing")]) == 2


def test_a_failed_export_leaves_the_earlier_one_whole(tmp_path, monkeypatch):
    def files():
        return {path: path.is_file() and path.read_bytes() for path in tmp_path.rglob("*")}

    def full(*_):
        raise OSError(28, "No space left on device")

    start, box = jko.sample_shape("disk", 9), jko.Domain.box(-1, -1, 1, 1)
    first, second = (jko.flow(start, jko.Entropy(), box, 0.1, k, method="newton") for k in (2, 1))
    jko.export_run(first, tmp_path)
    before = files()
    with monkeypatch.context() as patched:
        patched.setattr("os.fsync", full)
        with pytest.raises(OSError, match="No space"):
            jko.export_run(second, tmp_path, overwrite=True)
    assert files() == before
    assert set(jko.export_run(second, tmp_path, overwrite=True)) == files().keys() - {
        tmp_path / "geojson"
    }
