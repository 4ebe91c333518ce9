"""Rooms in files: plans, trajectories, stored runs, sweeps, pictures and exports."""

import json
import shutil
from dataclasses import replace
from pathlib import Path

import meshio
import numpy as np
import pandas as pd
import pytest
import shapely
from matplotlib.figure import Figure
from PIL import Image

import cvxjko as jko
from cvxjko.cli.main import main

FIXTURE = Path(__file__).parents[1] / "data" / "run-v3"
HALL, PILLAR = shapely.box(0, 0, 4, 3), shapely.box(1, 1, 2, 2)
DOOR = shapely.LineString([(4, 1), (4, 2)])


def feature(shape, **properties):
    geometry = shapely.geometry.mapping(shape)
    return {"type": "Feature", "geometry": geometry, "properties": properties}


WALL = feature(shapely.LineString([(0, 0), (4, 0)]), type="wall")


@pytest.fixture(scope="module")
def emptied(tmp_path_factory):
    folder = shutil.copytree(FIXTURE, tmp_path_factory.mktemp("room") / "run")
    words = ["run", str(folder / "problem.toml"), "--out", str(folder), "--steps", "50", "--resume"]
    assert main([*words, "--quiet"]) == 0
    return folder


@pytest.mark.parametrize(
    "text",
    [
        f"GEOMETRYCOLLECTION (GEOMETRYCOLLECTION ({(HALL - PILLAR).wkt}), {DOOR.wkt})",
        f"{(HALL - PILLAR).wkt}\n{DOOR.wkt}\n",
        f'id,kind,WKT\n1,exit hall,"{HALL}"\n2,Pillar 1,"{PILLAR}"\n3,Main exit,"{DOOR}"\n',
        json.dumps(
            {
                "type": "FeatureCollection",
                "features": [feature(HALL), feature(PILLAR, obstacle=True), feature(DOOR), WALL],
            }
        ),
    ],
)
@pytest.mark.filterwarnings("ignore:.*is taken for")
def test_read_room(text, tmp_path):
    (tmp_path / "plan").write_text(text)
    room = jko.read_room(tmp_path / "plan")
    assert room.polygon().equals(HALL - PILLAR) and room.exits == (DOOR,)


@pytest.mark.parametrize(("name", "area"), [("Fire exit north", 13), ("Way to exit", 12)])
def test_a_label_that_is_guessed_at_is_noticed(name, area, tmp_path):
    shapes = [feature(HALL), feature(shapely.box(4, 1, 5, 2), name=name)]
    (tmp_path / "plan").write_text("\n".join(map(json.dumps, shapes)))
    with pytest.warns(jko.InputNotice, match=f"'{name}' is taken for"):
        assert jko.read_room(tmp_path / "plan").area == area


def test_a_line_across_the_floor_is_not_guessed_at(tmp_path):
    (tmp_path / "plan").write_text(f"{HALL.wkt}\nLINESTRING (2 0, 2 2)")
    with pytest.raises(jko.InputError, match=r"plan: the line from \(2, 0\) could be a wall"):
        jko.read_room(tmp_path / "plan")


@pytest.mark.parametrize("header", ["", "# id frame x/m y/m\n", "PersID\tFR\tX\tY\n"])
@pytest.mark.filterwarnings("ignore:.*read as id, frame, x, y")
def test_one_frame_of_a_trajectory(header, tmp_path):
    rows = [f"{who}\t{frame}\t{who / 4}\t{frame / 10}" for who in (1, 2, 3) for frame in (7, 8)]
    (tmp_path / "walk.txt").write_text(header + "\n".join(rows))
    (tmp_path / "p.toml").write_text(
        'tau = 1\n[room]\nbox = [0, 0, 1, 1]\n[initial]\nfile = "walk.txt"\nframe = 8\n'
        'mass_each = 2\n[energy]\nkind = "walking_distance"\ntargets = [[1, 1]]'
    )
    start = jko.read_problem(tmp_path / "p.toml").initial
    assert (start.points.tolist(), start.total_mass) == ([[0.25, 0.8], [0.5, 0.8], [0.75, 0.8]], 6)
    with pytest.raises(jko.InputError, match=r"no frame 9.*from 7 to 8"):
        jko.read_points(tmp_path / "walk.txt", frame=9)


def test_the_fixture_opens_whole():
    run = jko.load(FIXTURE)
    assert json.loads((FIXTURE / "run.json").read_text())["version"] == 3
    assert run.problem.domain == jko.read_problem(FIXTURE / "problem.toml").domain
    assert run.evacuated.tolist() == [0, 1, 1]
    last = run.solutions[1]
    assert last.lower_bound - 1e-9 <= jko.solve(last.step).value <= last.value + 1e-6
    assert last.linearized_areas.min() >= 0.5 and last.pressures.shape == (5,)


def test_a_resumed_run_ends_where_an_unbroken_one_does(emptied, tmp_path):
    problem = replace(jko.read_problem(FIXTURE / "problem.toml"), steps=50)
    jko.record(replace(problem, steps=3), tmp_path)
    resumed = jko.record(replace(jko.load(tmp_path).problem, steps=50), tmp_path, resume=True)
    unbroken = problem.run()
    assert resumed.energies.tolist() == unbroken.energies.tolist() and resumed.is_empty
    assert len(jko.record(problem, tmp_path, resume=True).solutions) == len(unbroken.solutions)
    assert json.loads((emptied / "summary.json").read_text())["evacuated"] == 6
    wider = jko.Room(problem.domain.polygon(), [[(3, 0), (3, 2)]])
    with pytest.raises(jko.InputError, match="the domain differs"):
        jko.record(replace(problem, domain=wider), tmp_path, resume=True)


def test_exports_follow_each_person(emptied, tmp_path):
    run = jko.load(emptied)
    jko.export_run(run, tmp_path, ["csv", "geojson", "vtk"])
    table = pd.read_csv(tmp_path / "particles.csv")
    assert table[table.step == 1].particle.tolist() == [0, 1, 2, 3, 5]
    assert table.groupby("particle").x.diff().min() > 0
    assert pd.read_csv(tmp_path / "steps.csv").evacuated.tolist() == run.evacuated.tolist()
    assert jko.read_room(tmp_path / "geojson/room.geojson") == run.problem.domain
    shapes = shapely.from_geojson((tmp_path / "geojson/step_00001.geojson").read_text()).geoms
    assert shapely.area(shapes) == pytest.approx(table[table.step == 1].area.to_numpy(), rel=1e-7)
    mesh = meshio.read(tmp_path / "vtk/cells_00001.vtu")
    drawn = sum(shapely.area(shapely.polygons(mesh.points[b.data])).sum() for b in mesh.cells)
    assert drawn == pytest.approx(shapely.area(shapes).sum())


def test_pictures(emptied, tmp_path):
    run = jko.load(emptied)
    assert main(["plot", str(emptied), "--steps", "last", "--sloped", "--out", str(tmp_path)]) == 0
    (curve, _) = jko.plotting.evacuation(run, Figure().subplots()).lines
    assert curve.get_ydata().tolist() == run.evacuated.tolist()
    path = jko.plotting.animate(run, tmp_path / "a.gif", steps=[0, 1, -1], style="particles")
    with Image.open(path) as gif:
        red, green, blue = np.asarray(gif.convert("RGB"), dtype=int).transpose(2, 0, 1)
        assert gif.n_frames == 3 and ((red < 40) & (green > 180) & (blue < 110)).sum() > 100


def test_a_sweep_over_rooms_resumes(tmp_path):
    def leave(room):
        start = jko.Measure([(3.3, 1.5)])
        return jko.Problem(start, jko.WalkingDistance(room), room, 0.5, 9, method="newton")

    def table():
        rooms = [jko.Room(HALL, [DOOR]), jko.Room(HALL, [[(0, 0), (0, 3)]])]
        return jko.sweep(leave, {"room": rooms}, executor="serial", folder=tmp_path)

    first = table()
    assert [row["time_to_empty"] for row in first] == [1, 3.5]
    assert table() == first  # the seconds too, so nothing ran again
