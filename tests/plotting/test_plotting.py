import dataclasses
import json
import os
import runpy
import subprocess
import sys
from pathlib import Path

import matplotlib
import numpy as np
import pytest
import shapely
from matplotlib import pyplot
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from PIL import Image

import cvxjko as jko
from cvxjko import plotting
from cvxjko.cli.main import main
from cvxjko.plotting.figures import save_overview

BOX = jko.Domain.box(-2, -2, 2, 2)
VIRIDIS = matplotlib.colormaps["viridis"]


def blob(steps=3, mass=1, gradient="stencil", center=(0, 0)):
    start = jko.sample_shape("disk", 30, mass, radius=0.7, center=center)
    return jko.Problem(start, jko.Power(2), BOX, 0.03, steps, gradient, "newton")


def on_grid(steps=2):
    start = jko.GridDensity(lambda p: 1.0 * (p[:, 1] < 0), jko.Domain.disk(sides=5), (6, 7))
    return jko.Problem(start, jko.Power(2), start.grid.domain, 0.02, steps, "stencil", "newton")


@pytest.fixture(scope="module")
def run():
    return blob().run()


@pytest.fixture
def ax():
    return Figure().subplots()


def colors_at(ax, points):
    """What is on the screen at these data points."""
    screen = FigureCanvasAgg(ax.figure)
    screen.draw()
    image = np.asarray(screen.buffer_rgba())[::-1, :, :3] / 255
    column, row = ax.transData.transform(points).astype(int).T
    return image[row, column]


@pytest.mark.parametrize("log", [False, True])
def test_each_cell_has_the_colour_of_its_density_and_the_vacuum_that_of_zero(run, ax, log):
    solution = run.solutions[-1]
    assert solution.step.light_points is not None
    polygons = solution.cells.polygons()
    plotting.density(solution, ax, log=log, vmin=0.01 if log else 0, vmax=1)
    densities = 1 / 30 / shapely.area(polygons)
    shares = 1 + np.log10(densities) / 2 if log else densities
    centers = shapely.get_coordinates(shapely.centroid(polygons))
    seen = colors_at(ax, np.r_[centers, [(1.8, 1.8)]])
    assert seen == pytest.approx(VIRIDIS(np.r_[shares, 0])[:, :3], abs=0.02)
    assert len(ax.collections) == 1 and ax.get_aspect() == 1
    assert ax.figure.axes[1].get_ylabel() == "density"


@pytest.mark.parametrize(("offset", "size"), [(0, 1), (5e6, 0.01), (0, 1e-8)])
def test_pixels_are_drawn_with_row_zero_at_the_bottom_in_any_units(ax, offset, size):
    domain = jko.Domain.box(offset, offset, offset + 3 * size, offset + 2 * size)
    plotting.density(jko.GridDensity([[0, 1, 2], [3, 4, 5]], domain), ax)
    seen = colors_at(ax, offset + size * np.array([(0.5, 0.5), (2.5, 0.5), (0.5, 1.5)]))
    assert seen == pytest.approx(VIRIDIS([0, 0.4, 0.6])[:, :3], abs=0.02)


def test_cells_skip_an_empty_one(ax):
    square = jko.Domain.box(0, 0, 1, 1)
    plotting.cells(jko.laguerre_cells([(0, 0), (0.5, 0), (1, 0)], [0, 9, 0.25], square), ax)
    areas = [shapely.Polygon(path.vertices).area for path in ax.collections[0].get_paths()]
    assert areas == pytest.approx([0.25, 0.75])


def test_dual_of_two_cells_joins_each_to_the_other_and_to_three_walls(ax):
    cells = jko.laguerre_cells([(-1, 0), (1, 0)], None, BOX)
    _, inner, _, spokes, walls = plotting.dual_triangulation(cells, ax).collections
    assert np.array(inner.get_segments()) == pytest.approx(np.array([[(-1, 0), (1, 0)]]))
    assert len(spokes.get_segments()) == 6
    assert not BOX.contains(np.array(walls.get_offsets())).any()


def test_particles_grow_with_mass_and_stay_in_view_outside_the_domain(ax):
    plotting.particles(jko.Measure([(0, 0), (7, 1)], [1, 3]), ax, domain=BOX)
    small, large = ax.collections[0].get_sizes()
    assert large == pytest.approx(3 * small) and ax.get_xlim()[1] > 7


@pytest.mark.parametrize("offset", [0, 5e6])
def test_an_arrow_ends_at_the_magnified_move(ax, offset):
    # With τ = ½ and V = |x − c|², a lone particle moves half way to c.
    energy = jko.Entropy() + jko.QuadraticPotential((offset + 1, offset))
    domain = jko.Domain(BOX.vertices + offset)
    step = jko.Step(jko.Measure([(offset, offset)]), energy, domain, 0.5)
    plotting.displacements(jko.solve(step, "newton"), ax, magnify=2)
    before, after = colors_at(ax, offset + np.array([(0.9, 0), (1.1, 0)]))
    assert before[1] < 0.6 and after == pytest.approx(1)


def test_histories_draw_energies_gaps_and_residuals(run):
    first, second, third = Figure().subplots(3)
    times, energies = plotting.energy_history(run, first).lines[0].get_data()
    assert times == pytest.approx([0.03, 0.06, 0.09])
    squares = [(each.densities**2 * each.cells.areas).sum() for each in run.solutions]
    assert energies == pytest.approx(squares)
    assert plotting.gap_history(run, second).lines[0].get_ydata() == pytest.approx(run.gaps)
    steiner = blob(1, gradient="steiner").run()
    assert "residual" in plotting.gap_history(steiner, third).get_ylabel()
    assert third.lines[0].get_ydata() == pytest.approx([steiner.solutions[0].residual])


def test_rounds_without_a_gap_are_left_out(run, ax):
    rounds = [jko.Round(2, bound, 1, 1, 0, "", 0, 0) for bound in (None, 1.5, None, 2)]
    solution = dataclasses.replace(run.solutions[0], history=tuple(rounds), scale=1)
    x, y = plotting.gap_history(solution, ax).lines[0].get_data()
    assert x.tolist() == [2, 4] and y.tolist() == [0.5, 1e-16]


@pytest.mark.parametrize("style", ["density", "particles"])
def test_snapshots_share_one_scale_and_one_bar(run, style):
    heavy = blob(mass=4).run()
    axes = Figure().subplots(2, 2)
    figure = plotting.snapshots([run, heavy], axes, steps=[1, -1], style=style)
    limits = {ax.collections[0].get_clim() for ax in axes.flat}
    assert limits == {(0, heavy.solutions[0].densities.max())}
    assert len(figure.axes) == 5 and axes[0, 1].get_title() == "step 3, t = 0.09"


def test_the_start_shows_its_density_or_if_outside_the_domain_its_points(run):
    inside, outside = Figure().subplots(2)
    plotting.snapshots([run, blob(0, center=(5, 0)).run()], [inside, outside])
    assert np.median(np.array(inside.collections[0].get_array())) == pytest.approx(
        1 / (np.pi * 0.7**2), rel=0.1
    )
    assert len(outside.collections[0].get_offsets()) == 30 and outside.get_xlim()[1] > 5.5


def test_labels_are_never_mathtext(run):
    label = r"_cost in $\nosuch$"
    above, below = Figure().subplots(2)
    plotting.snapshots({label: run}, above, steps=[1])
    plotting.energy_history(run, below, label=label)
    FigureCanvasAgg(above.figure).draw()  # mathtext would raise here
    assert "nosuch" in above.get_ylabel() and "_cost" in below.get_legend().texts[0].get_text()


def test_gif_has_a_frame_for_each_step_and_the_blob_spreads(run, tmp_path):
    with Image.open(plotting.animate(run, tmp_path / "new" / "flow.gif", fps=5)) as gif:
        assert gif.n_frames == 4 and gif.info["duration"] == 200
        vacuum = []
        for frame in range(4):
            gif.seek(frame)
            distance = np.abs(np.asarray(gif.convert("RGB")) / 255 - VIRIDIS(0)[:3]).max(axis=2)
            vacuum.append((distance < 0.04).sum())
    assert vacuum[0] > vacuum[2] > vacuum[3] > 0


@pytest.mark.parametrize(
    ("draw", "words"),
    [
        (lambda run: plotting.density(run), "source must be a Solution or a GridDensity"),
        (lambda run: plotting.density(run.solutions[0], "ax"), "ax must be"),
        (lambda run: plotting.density(run.solutions[0], log=True, vmin=0), "vmin"),
        (lambda run: plotting.density(run.solutions[0], vmin=2, vmax=1), "below vmax"),
        (lambda run: plotting.snapshots(run, steps=[4]), "only steps 0 to 3"),
        (lambda run: plotting.snapshots(run, steps=2), "steps must be a list"),
        (lambda run: plotting.snapshots(run, labels=["a", "b"]), "labels"),
        (lambda run: plotting.snapshots(run, Figure().subplots(2)), "axes must hold 1 × 4"),
        (lambda run: plotting.snapshots([]), "runs is empty"),
        (lambda run: plotting.animate(run, "flow.mp4"), ".gif"),
    ],
)
def test_bad_input_is_named_and_opens_no_figure(run, draw, words):
    before = pyplot.get_fignums()
    with pytest.raises(jko.InputError, match=words):
        draw(run)
    assert pyplot.get_fignums() == before


def test_no_display_or_cvxpy_is_needed_and_saving_needs_no_pyplot(tmp_path):
    script = (
        "import sys, cvxjko as jko; from cvxjko.plotting.figures import save_overview\n"
        "m, box = jko.Measure([(.2, .5), (.7, .4)]), jko.Domain.box(0, 0, 1, 1)\n"
        "run = jko.flow(m, jko.Entropy(), box, .1, 1, method='newton')\n"
        "save_overview(run, 'a.png')\n"
        "assert not {'matplotlib.pyplot', 'cvxpy'} & set(sys.modules)\n"
        "jko.plotting.density(run.solutions[0]).figure.savefig('b.png')\n"
    )
    hidden = ("DISPLAY", "WAYLAND_DISPLAY", "MPLBACKEND")
    env = {name: value for name, value in os.environ.items() if name not in hidden}
    subprocess.run([sys.executable, "-c", script], cwd=tmp_path, env=env, check=True)
    assert sorted(path.name for path in tmp_path.iterdir()) == ["a.png", "b.png"]


def test_overview_of_a_run_with_no_step(tmp_path):
    with Image.open(save_overview(on_grid(0).run(), tmp_path / "overview.png")) as image:
        assert (np.asarray(image.convert("RGB")) == (253, 231, 36)).all(axis=2).mean() > 0.01


@pytest.mark.parametrize(
    ("problem", "options", "names"),
    [
        (
            blob(2),
            "",
            "overview density particles energy gap cells_00002 displacements_00002 dual_00002",
        ),
        (blob(0), "--gif", "overview density particles animation"),
        (
            on_grid(),
            "--pictures density,cells --steps 0,1,last --log --format svg",
            "density cells_00001 cells_00002",
        ),
    ],
)
def test_plot_command(problem, options, names, tmp_path, capsys):
    jko.record(problem, tmp_path / "run")
    before = pyplot.get_fignums()
    assert main(["plot", str(tmp_path / "run"), "--json", *options.split()]) == 0
    files = [Path(file) for file in json.loads(capsys.readouterr().out)["files"]]
    assert [file.stem for file in files] == names.split()
    assert all(file.stat().st_size > 2000 for file in files)
    assert pyplot.get_fignums() == before


def test_plot_command_refuses_bad_input_before_it_writes(tmp_path, capsys):
    folder = tmp_path / "run"
    jko.record(blob(0), folder)
    for options, words in [
        ("--steps 1", "only steps 0 to 0"),
        ("--steps one", "--steps"),
        ("--pictures density,cells", "needs a finished step"),
        ("--pictures densty", "Did you mean 'density'"),
        ("--vmax nan", "vmax"),
    ]:
        assert main(["plot", str(folder), *options.split()]) == 2
        assert words in capsys.readouterr().err
    assert not (folder / "pictures").exists()
    assert main(["plot", str(tmp_path / "missing")]) == 2


def test_example_satisfies_eulers_formula(tmp_path):
    example = runpy.run_path(str(Path(__file__).parents[2] / "examples" / "cells_and_dual.py"))
    numbers = example["main"](small=True, out=tmp_path)
    assert numbers["nodes"] - numbers["edges"] + numbers["triangles"] == 1
    assert (tmp_path / "cells_and_dual.png").exists()


def test_cells_with_masses_are_drawn_as_a_density():
    cells = jko.cells_with_areas([(0, 0), (1, 0)], [0.25, 0.75], jko.Domain.box(0, 0, 1, 1))
    (collection,) = plotting.density(cells, masses=[1, 6]).collections
    assert collection.get_array().tolist() == pytest.approx([4, 8])
    with pytest.raises(jko.InputError, match="masses="):
        plotting.density(cells)


@pytest.mark.parametrize("label", ["W" * 900, "a long name " * 80, "line\n" * 60])
def test_a_label_of_any_length_stays_inside_the_figure(label):
    run = blob(1).run()
    for figure in (
        plotting.snapshots({label: run}),
        plotting.energy_history(run, label=label).figure,
    ):
        figure.draw_without_rendering()
        drawn, page = figure.get_tightbbox(), figure.bbox_inches.padded(0.02)
        assert page.contains(drawn.x0, drawn.y0) and page.contains(drawn.x1, drawn.y1)


def test_a_long_formula_does_not_widen_the_overview(tmp_path):
    def width(wells):
        potential = jko.NonconvexPotential("+".join(["0.001*exp(-x^2)"] * wells))
        run = dataclasses.replace(blob(1), energy=jko.Entropy() + potential).run()
        with Image.open(save_overview(run, tmp_path / "overview.png")) as image:
            return image.width

    assert width(100) <= 1.02 * width(1)


@pytest.mark.parametrize("region", [BOX, jko.Room(BOX)])
def test_the_colour_scale_reaches_a_true_peak(region):
    start = jko.sample_density("0.02 + exp(-(x^2+y^2)/0.3)", region, 600, spacing="even")
    run = jko.flow(start, jko.Entropy(), region, 1e-4, 1, "stencil", "newton")
    for step in (0, 1):
        bar = plotting.snapshots(run, steps=[step]).axes[-1]
        assert bar.get_ylim()[1] == pytest.approx(1.02, rel=0.07)
