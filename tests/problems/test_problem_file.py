"""Problem files and the bundled problems."""

import subprocess
import sys

import numpy as np
import pytest
from PIL import Image
from scipy.spatial import KDTree

import cvxjko as jko
from cvxjko.model.energies.base import cost_of
from cvxjko.model.energies.kinds import KINDS, term_as_data
from cvxjko.problems.catalogue import bundled_names
from cvxjko.problems.problem_file import problem_name, read_single_step

BOX = "box = [0, 0, 4, 2]"
POINTS = "points = [[1, 0.5], [2, 1.5], [3, 1]]"


def toml(top="tau = 0.01", domain=BOX, initial=POINTS, energy='kind = "entropy"'):
    return f"{top}\n[domain]\n{domain}\n[[initial]]\n{initial}\n[[energy]]\n{energy}\n"


@pytest.fixture
def write(tmp_path):
    def write(text=None, encoding="utf-8", **parts):
        path = tmp_path / "problem.toml"
        path.write_bytes((toml(**parts) if text is None else text).encode(encoding))
        return path

    return write


@pytest.fixture
def read(write):
    return lambda *text, **parts: jko.read_problem(write(*text, **parts))


def test_defaults_and_every_setting(read):
    plain = read()
    assert (plain.steps, plain.gradient, plain.method, plain.tol) == (1, "free", "scp", 1e-6)
    np.testing.assert_allclose(plain.initial.masses, 1 / 3)
    full = read(
        top='description = "x"\ntau = 2\nsteps = 1e2\ngradient = "Stencil"\nmethod = "newton"\n'
        'tol = 1e-4\nvacuum = false\nsolver = "clarabel"\nmax_rounds = 7'
    )
    assert (full.tau, full.steps, full.gradient, full.method) == (2, 100, "stencil", "newton")
    assert (full.tol, full.vacuum, full.solver, full.max_rounds) == (1e-4, False, "CLARABEL", 7)


@pytest.mark.parametrize(
    ("domain", "area"),
    [
        (BOX, 8),
        ("disk = {center = [2, 1], radius = 3, sides = 4}", 18),
        ("vertices = [[0, 0], [0, 3], [4, 0]]", 6),
        ('wkt = "POLYGON ((0 0, 5 0, 0 2, 0 0))"', 5),
        ('file = "region.wkt"', 7),
    ],
)
def test_domains(read, tmp_path, domain, area):
    (tmp_path / "region.wkt").write_text("POLYGON ((0 0, 7 0, 0 2, 0 0))")
    assert read(domain=domain).domain.area == pytest.approx(area)


TERMS = {
    "entropy": {"weight": 2},
    "power": {"m": 3, "weight": 2},
    "congestion": {"alpha": 2, "weight": 0.5},
    "max_density": {"bound": 4},
    "quadratic_potential": {"center": [1, 2], "weight": 3},
    "gaussian_potential": {"center": [1, 2], "width": 0.5, "weight": 3},
    "distance_potential": {"center": [1, 2], "power": 1.5, "weight": 3},
    "quadratic_interaction": {"weight": 3},
    "distance_interaction": {"power": 3, "weight": 2},
    "nonconvex_potential": {"value": "x^2 * y", "weight": -3},
    "nonconvex_interaction": {"value": "1 / r", "weight": 3},
    "log_interaction": {"weight": -1},
}


@pytest.mark.parametrize("kind", sorted(KINDS.keys() - {"walking_distance"}))  # that is for rooms
def test_every_kind_of_energy(read, kind):
    lines = "".join(f"\n{key} = {value!r}" for key, value in TERMS[kind].items())
    term = read(energy=f'kind = "{kind.replace("_", "-")}"{lines}').energy
    assert type(term).__name__ == kind.title().replace("_", "")
    assert term_as_data(term) == {"kind": kind, **TERMS[kind]}


def test_starts_from_formulas(read):
    grid = read(initial='formula = "x + 3"\ngrid = [2, 4]\nmass = 6').initial
    assert (grid.values.shape, grid.total_mass) == ((2, 4), pytest.approx(6))
    assert np.diff(grid.values, 2) == pytest.approx(0, abs=1e-12)
    problem = read(initial='formula = "exp(x)"\ncount = 36\nspacing = "even"')
    cells = jko.laguerre_cells(problem.initial.points, None, problem.domain)
    assert np.ptp(np.log(problem.initial.masses / cells.areas) - cells.centroids[:, 0]) < 0.02
    with pytest.raises(jko.InputError, match=r"\[initial\]: in the formula .* at character 5"):
        read(initial='formula = "exp(q)"\ncount = 9')


@pytest.mark.parametrize("name", ["data/p.csv", "data\\p.csv"])
def test_points_file_is_relative_to_the_problem_and_rows_line_up(write, tmp_path, name):
    (tmp_path / "data").mkdir()
    (tmp_path / "data" / "p.csv").write_text("1,1,0.5\n0,2,0.5\n3,3,1.5\n")
    initial = f"""file = '{name}'\ncolumns = ["mass", "x", "y"]\nmass = 8
        [[initial]]\npoints = [[0.5, 0.5], [3, 1.5]]\nmasses = [5, 7]"""
    with pytest.warns(jko.InputNotice) as notices:
        problem, rows = read_single_step(write(initial=initial))
    assert [str(notice.message).count("merged") for notice in notices] == [0, 1]
    assert problem.initial.points.tolist() == [[1, 0.5], [3, 1.5], [0.5, 0.5]]
    assert problem.initial.masses.tolist() == [2, 13, 5]
    assert rows.tolist() == [0, -1, 1, 2, 1]


def test_shapes(read):
    disk = read(initial='shape = "disk"\ncount = 200\nmass = 3\ncenter = [2, 1]\nradius = 0.5')
    assert disk.initial.second_moment((2, 1)) == pytest.approx(3 * 0.5**2 / 2)
    # ρ = t^(−½) (C − |x|²/(16 √t))₊ has the second moment 16 C √t / 3.
    start = read(initial='shape = "barenblatt"\nm = 2\ntime = 0.25\ncount = 500').initial
    assert start.second_moment() == pytest.approx(8 / 3 / np.sqrt(8 * np.pi), rel=1e-3)


def test_density_stays_on_its_grid_unless_it_is_sampled(read):
    rows = "density = [[1, 0], [0, 3]]"
    on_grid = read(initial=f"{rows}\nscale = 2")
    assert on_grid.initial.values.tolist() == [[2, 0], [0, 6]]
    assert on_grid.gradient == "stencil"
    assert read(top='tau = 1\ngradient = "free"', initial=rows).gradient == "free"
    cloud = read(initial=f"{rows}\ncount = 40\nmass = 5").initial
    assert (len(cloud), cloud.total_mass) == (40, pytest.approx(5))
    np.testing.assert_allclose(cloud.mean, (2.5, 1.25), atol=0.01)


def test_density_from_an_image(read, tmp_path):
    Image.fromarray(np.array([[0, 255], [255, 255]], dtype=np.uint8)).save(tmp_path / "ink.png")
    start = read(initial='density = "ink.png"\ninvert = true\nmass = 6').initial
    np.testing.assert_allclose(start.values, [[0, 0], [3, 0]])


def test_blocks_add_up_and_share_cut_pixels(read):
    first = "grid = [2, 4]\nblock = [0.5, 0, 2, 1]\nvalue = 2"
    second = "grid = [2, 4]\nblock = [1, 0.75, 9, 2]\nvalue = 4"
    start = read(initial=f"{first}\n[[initial]]\n{second}").initial
    np.testing.assert_allclose(start.values, [[1, 3, 1, 1], [0, 4, 4, 4]])


@pytest.mark.parametrize(
    ("change", "encoding"),
    [
        (lambda text: text, "utf-8-sig"),
        (lambda text: text.replace("\n", "\r\n"), "utf-16"),
        (lambda text: f"# café\n{text}", "cp1252"),
        (lambda text: text.replace(" = ", "\u00a0=\u00a0"), "utf-8"),
        (lambda text: f"```toml\n{text}```\n", "utf-8"),
        (lambda text: text.replace("[[energy]]", "[energy]"), "utf-8"),
    ],
)
def test_files_as_people_save_them(read, tmp_path, change, encoding):
    (tmp_path / "a\u00a0b.csv").write_text("x,y\n1,0.5\n2,1.5\n", encoding="utf-8")
    problem = read(change(toml(initial='file = "a\u00a0b.csv"')), encoding)
    assert (problem.tau, problem.initial.points.tolist()) == (0.01, [[1, 0.5], [2, 1.5]])


@pytest.mark.parametrize(
    ("parts", "message"),
    [
        ({"text": " \n"}, "empty"),
        ({"text": "tau = 1\ndomain = [0, 0, 1, 1]"}, r"one \[domain\] table is needed, not"),
        ({"text": toml().split("[[energy]]")[0]}, r"\[\[energy\]\], is needed"),
        ({"text": "a = " + "[" * 5000}, "nested too deeply"),
        ({"top": ""}, "tau is missing"),
        ({"top": "tau = 0"}, "tau must be positive"),
        ({"top": "tau = nan"}, "tau must be finite"),
        ({"top": 'tau = "0.1"'}, "tau must be numeric"),
        ({"top": "tau = 0,1"}, "line 1.*decimal point"),
        ({"top": "tau = 1/23"}, "not evaluated"),
        ({"top": "tau = 1\nmethod = newton"}, "line 2.*in quotes"),
        ({"top": "tau = 1\nstep = 3"}, "Did you mean 'steps'"),
        ({"top": "tau = 1\nsteps = 2.5"}, "steps must be a whole number"),
        ({"top": 'tau = 1\nmethod = "neuton"'}, "Did you mean 'newton'"),
        ({"top": 'tau = 1\nvacuum = "no"'}, "vacuum must be true or false"),
        ({"domain": f"{BOX}\nsteps = 3"}, r"\[domain\]: steps is a top-level key"),
        ({"domain": "box = [0, 0, 1]"}, "xmin, ymin, xmax, ymax"),
        ({"domain": f"{BOX}\ndisk = {{}}"}, "box and disk"),
        ({"domain": "disk = {centre = [0, 0]}"}, "Did you mean 'center'"),
        ({"domain": "vertices = [[0, 0], [2, 0], [1, 0.1], [1, 2]]"}, "not convex"),
        ({"initial": 'flie = "p.csv"'}, "Did you mean 'file'"),
        ({"initial": 'file = "p.csv"'}, "p.csv: no such file"),
        ({"initial": 'file = "data\\new.csv"'}, "forward slashes"),
        ({"initial": "points = [[0, 1], [true, 1]]"}, "points must be numeric"),
        ({"initial": "points = [[0, 1], [1]]"}, "points must be an array"),
        ({"initial": f"{POINTS}\nmasses = [1, -1, 1]"}, "row 1"),
        ({"initial": f"{POINTS}\nmass = [1, 1, 1]"}, "mass, the total, must be a number"),
        ({"initial": f"{POINTS}\ncount = 5"}, "not 'count'"),
        ({"initial": 'shape = "disc"'}, "Did you mean 'disk'"),
        ({"initial": 'shape = "disk"'}, "count is missing"),
        ({"initial": 'shape = "disk"\ncount = 5\nsigma = 1'}, "not 'sigma'"),
        ({"initial": 'shape = "disk"\ncount = 1e12'}, "limit"),
        ({"initial": "density = [[1]]\nmass = 1\nscale = 1"}, "not both"),
        ({"initial": "grid = 5\nblock = [7, 7, 8, 8]\nvalue = 1"}, "outside the domain"),
        ({"initial": "grid = 99999\nblock = [0, 0, 1, 1]\nvalue = 1"}, "limit"),
        ({"initial": f"{POINTS}\n[[initial]]\ndensity = [[1]]"}, "all be particles"),
        ({"initial": "density = [[1, 1]]\n[[initial]]\ndensity = [[1]]"}, "one grid"),
        ({"energy": 'kind = "entrophy"'}, "Did you mean 'entropy'"),
        ({"energy": 'knid = "power"'}, "Did you mean 'kind'"),
        ({"energy": 'kind = "entropy"\n[[energy]]\nkind = "power"'}, "]] 2: the key m is missing"),
        ({"energy": 'kind = "power"\nm = 0.4'}, "McCann"),
        ({"energy": 'kind = "entropy"\nwieght = 2'}, "Did you mean 'weight'"),
        ({"energy": 'kind = "max_density"\nbound = 0.1'}, "more than the cap allows"),
    ],
)
def test_refusals_name_the_file_and_the_cause(read, parts, message):
    with pytest.raises(jko.InputError, match=rf"problem\.toml: .*{message}"):
        read(**parts)


def test_names_and_paths(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with pytest.raises(jko.InputError, match="Did you mean 'porous-medium'"):
        jko.read_problem("porous_media")
    (tmp_path / "heat").write_text(toml())
    (tmp_path / "counterexample").mkdir()
    assert len(jko.read_problem("heat").initial) == 3
    assert jko.read_problem("counterexample").initial.masses.tolist() == [0.8, 0.1, 0.1]
    assert problem_name("diffusion-m0.6") == problem_name("a/diffusion-m0.6.toml")


@pytest.mark.parametrize("name", bundled_names())
def test_bundled_starts(name):
    problem = jko.read_problem(name)
    mass = 0.8 * 0.96 * 2.08 if name.startswith("crowd") else 1
    mass = {"keller-segel-4pi": 4 * np.pi, "keller-segel-12pi": 12 * np.pi}.get(name, mass)
    mass = {"two-rooms": 200, "office": 250}.get(name, mass)
    assert problem.initial.total_mass == pytest.approx(mass)
    measure = problem.step().measure
    assert KDTree(measure.points).query(measure.points, k=2)[0][:, 1].min() > 2e-3
    if name.startswith("diffusion"):
        np.testing.assert_allclose(measure.masses, np.full(2900, 1 / 2900))
        assert problem.energy.m == float(name.removeprefix("diffusion-m"))
    if name.startswith("crowd"):
        assert np.count_nonzero(problem.initial.values) == 12 * 26
        x = np.array([[0.3, -0.2]])
        value = sum(
            term.weight * cost_of(term, np.zeros(2)).value(x, np.ones(1))
            for term in problem.energy.terms[:2]
        )
        assert value == pytest.approx(1.7**2 + 0.2**2 + 5 * np.exp(-2.5 * 0.13))


def test_reading_and_storing_do_not_import_cvxpy():
    code = "import sys, cvxjko as j; j.read_problem('heat'), j.load; print('cvxpy' in sys.modules)"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "False"
