"""Points in shapes, columns and arrays chosen by name, and messages that name the true cause."""

import io
import json
import struct

import numpy as np
import pytest
import scipy.io

import cvxjko as jko

POINTS, MASSES = [[1.5, 2.5], [3.5, 0.5], [0.25, 1.0]], [1, 2, 7]
ROWS = list(zip(POINTS, MASSES, strict=True))
FEATURES = [
    {"type": "Feature", "geometry": {"type": "Point", "coordinates": p}, "properties": {"Mass": m}}
    for p, m in ROWS
]


@pytest.fixture
def path(tmp_path):
    def written(content):
        data = content.encode() if isinstance(content, str) else content
        (tmp_path / "file").write_bytes(data)
        return tmp_path / "file"

    return written


@pytest.mark.parametrize(
    ("text", "has_masses"),
    [
        ("MULTIPOINT (1.5 2.5, 3.5 0.5, 0.25 1)", False),
        ("GEOMETRYCOLLECTION (MULTIPOINT ((1.5 2.5), (3.5 0.5)), POINT (0.25 1))", False),
        ("\n".join(f"SRID=2154;POINT({x} {y})" for x, y in POINTS), False),
        ("WKT\n" + "\n".join(f'"POINT ({x} {y})"' for x, y in POINTS), False),
        (
            "WKT,name\n"
            + "\n".join(f'"POINT ({x} {y})",Site {k}' for k, (x, y) in enumerate(POINTS)),
            False,
        ),
        (",0,1,2\nx,1.5,3.5,0.25\ny,2.5,0.5,1\nmass,1,2,7\n", True),
        (json.dumps({"type": "MultiPoint", "coordinates": POINTS}), False),
        (json.dumps({"type": "FeatureCollection", "features": FEATURES}), True),
        ("\n".join(map(json.dumps, FEATURES)), True),
        ("name;geom;mass\n" + "\n".join(f"a;Point ({x} {y});{m},0" for (x, y), m in ROWS), True),
    ],
)
@pytest.mark.filterwarnings("error")
def test_points_in_shapes(path, text, has_masses):
    measure = jko.read_points(path(text))
    assert measure.points.tolist() == POINTS
    assert measure.masses.tolist() == (MASSES if has_masses else [1 / 3] * 3)


@pytest.mark.parametrize("name", ["rho", "phi", "n", "area", "gx", "id", "z"])
@pytest.mark.parametrize("mass", ["", "mass"])
def test_an_ignored_column_is_noticed_and_can_be_chosen(path, name, mass):
    text = f"x y {name} {mass}\n" + "".join(
        f"{x} {y} {m} {'4' * bool(mass)}\n" for (x, y), m in ROWS
    )
    with pytest.warns(jko.InputNotice, match=f"'{name}' is ignored"):
        jko.read_points(path(text))
    with pytest.warns() if mass else np.errstate():
        assert jko.read_points(path(text), columns={"mass": name}).masses.tolist() == MASSES


@pytest.mark.filterwarnings("ignore::cvxjko.InputNotice")
def test_the_headers_own_names_are_listed_and_the_advice_works(path):
    file = path("who clock fromX fromY toX toY\n7 0.5 1.5 2.5 1.7 2.9\n4 0.5 3.5 0.5 3.1 0.8\n")
    with pytest.raises(jko.InputError, match=r"'fromX', 'fromY'.*columns=\{"):
        jko.read_points(file)
    for columns in ({"x": "toX", "y": "toY"}, ["toX", "toY"]):
        assert jko.read_points(file, columns=columns).points.tolist() == [[1.7, 2.9], [3.1, 0.8]]


@pytest.mark.parametrize(
    ("text", "notice"),
    [
        ("name,x,y\nA,0.5,0.2\n#2,1.5,0.7\nC,2.5,0.1\n", "line 3.*skipped as a comment"),
        ("0,1\n3,4\n5,7\n", "header that pandas gives"),
        ('WKT,x,y\n"POINT (9 9)",0.5,0.2\n', "WKT is ignored"),
    ],
)
def test_a_doubtful_row_is_noticed(path, text, notice):
    with pytest.warns(jko.InputNotice, match=notice):
        jko.read_points(path(text))


def test_a_struct_that_is_passed_over_is_noticed(path):
    scipy.io.savemat(buffer := io.BytesIO(), {"run": {"points": POINTS}, "box": np.eye(2)})
    with pytest.warns(jko.InputNotice, match="box is read; its structs"):
        jko.read_points(path(buffer.getvalue()))


def matlab_object():
    def part(kind, data):
        return struct.pack("<II", kind, len(data)) + data + bytes(-len(data) % 8)

    names = b"".join(part(1, text) for text in (b"when", b"MCOS", b"datetime"))
    return part(14, part(6, struct.pack("<II", 17, 0)) + names + part(14, b""))


@pytest.mark.parametrize("kind", ["npz", "mat", "compressed mat"])
@pytest.mark.filterwarnings("ignore::cvxjko.InputNotice")
def test_an_archive_that_holds_other_things(path, kind):
    def saved(**arrays):
        arrays |= {"note": "a run", "settings": {"tau": 0.1}, "names": ["a", "b", "c"], "mass": 10}
        if kind == "npz":
            np.savez(buffer := io.BytesIO(), **arrays)
            return path(buffer.getvalue())
        scipy.io.savemat(buffer := io.BytesIO(), arrays, do_compression=kind != "mat")
        return path(buffer.getvalue() + matlab_object())

    assert jko.read_points(saved(crowd=POINTS)).points.tolist() == POINTS
    file = saved(before=np.zeros((3, 2)), after=POINTS, rho=MASSES)
    with pytest.raises(jko.InputError, match=r'several arrays.*array="before"'):
        jko.read_points(file)
    measure = jko.read_points(file, array="after", columns={"mass": "rho"})
    assert (measure.points.tolist(), measure.masses.tolist()) == (POINTS, MASSES)
    assert jko.read_domain(file, array="after").area == pytest.approx(2.75)


@pytest.mark.parametrize("written", ["{:.6f}", "{:.3f}", "{:.5g}", "float32"])
def test_a_dent_of_rounding_is_forgiven_and_a_real_one_is_not(written):
    turn = np.array([[0.8, 0.6], [-0.6, 0.8]]) * np.pi / 3
    ring = np.r_[np.c_[np.arange(10), np.zeros(10)], [(9, 4), (0, 4)]] @ turn + 20
    rounded = ring.astype(written) if written == "float32" else np.vectorize(written.format)(ring)
    with pytest.warns(jko.InputNotice, match="dent.*rounding"):
        area = jko.Domain(rounded.astype(float)).area
    assert area == pytest.approx(4 * np.pi**2, rel=1e-3)
    ring[4] += 0.005 * turn[1]
    for wrong in (ring, rounded.astype(float)[[0, 10, 9, 11]]):
        with pytest.raises(jko.InputError, match=r"not convex|flat"):
            jko.Domain(wrong)


def test_an_encoding_that_was_guessed_wrong_is_named(path):
    text = 'tau = 1\ndomain.box = [0, 0, 1, 1]\nenergy.kind = "entropy"\ninitial.file = "{}.csv"'
    for name in ("表", "人"):  # the first has a backslash for its second byte
        with pytest.raises(jko.InputError, match="save it as UTF-8"):
            jko.read_problem(path(text.format(name).encode("cp932")))
    with pytest.raises(jko.InputError, match="save it as UTF-8"):
        jko.read_points(path("横,x\n1,2\n".encode("cp932")))
    with pytest.raises(jko.InputError, match=r"is negative$"):
        jko.read_points(path("# café\nx,y,mass\n1,2,-3\n".encode("cp1252")))


@pytest.mark.parametrize("name", ["people", "n"])
def test_a_first_column_that_only_happens_to_count_the_rows_is_noticed(path, name):
    with pytest.warns(jko.InputNotice, match=f"{name}.* is ignored"):
        jko.read_points(path(f"{name},x,y\n1,1.5,2.5\n2,3.5,0.5\n3,0.25,1\n"))


def test_one_number_for_the_mass_in_an_archive_is_noticed(tmp_path):
    np.savez(tmp_path / "p.npz", points=POINTS, mass=70.0)
    with pytest.warns(jko.InputNotice, match="mass is ignored"):
        assert jko.read_points(tmp_path / "p.npz").masses.tolist() == [1 / 3] * 3
