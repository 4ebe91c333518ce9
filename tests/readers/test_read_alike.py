"""Every reader takes numbers, encodings and limits the same way."""

import json

import pytest

import cvxjko as jko

RASTER = "ncols 2\nnrows 1\nxllcorner 0\nyllcorner 0\ncellsize {size}\n{row}\n"


def saved(tmp_path, content):
    (path := tmp_path / "file").write_bytes(
        content.encode() if isinstance(content, str) else content
    )
    return path


def with_masses(*masses):
    points = [{"type": "Point", "coordinates": [k, 0]} for k in range(len(masses))]
    features = [
        {"type": "Feature", "geometry": point, "properties": {"mass": mass}}
        for point, mass in zip(points, masses, strict=True)
    ]
    return json.dumps({"type": "FeatureCollection", "features": features}, ensure_ascii=False)


@pytest.mark.parametrize(
    ("cells", "values"),
    [
        (("1,250", "2,5"), [1.25, 2.5]),
        (("1.250", "2.5"), [1.25, 2.5]),
        (("1.5D+2", "２"), [150, 2]),
        (("1.234,5", "2,5"), [1234.5, 2.5]),
        (("1,250", "2.5"), None),
        (("1.250", "2,5"), None),
    ],
)
def test_a_table_a_raster_and_geojson_read_the_same_numbers(tmp_path, cells, values):
    readings = {
        "x\ty\tmass\n0\t0\t{}\n1\t0\t{}\n".format(*cells): lambda p: jko.read_points(p).masses,
        RASTER.format(size=1, row=" ".join(cells)): lambda path: jko.read_density(path)[0],
        with_masses(*cells): lambda path: jko.read_points(path).masses,
    }
    for text, read in readings.items():
        if values is None:
            with pytest.raises(jko.InputError, match="could be a decimal or 1250"):
                read(saved(tmp_path, text))
        else:
            assert read(saved(tmp_path, text)).tolist() == values


def test_an_ambiguous_number_in_a_rasters_header_is_refused(tmp_path):
    with pytest.raises(jko.InputError, match=r"cellsize .* could be a decimal or 1250"):
        jko.read_density(saved(tmp_path, RASTER.format(size="1,250", row="0.5 1.5")))


@pytest.mark.parametrize("mass", ["7701234567", "7000000001", "7e9", "0000000000007000000000"])
def test_no_number_is_taken_for_a_shape(tmp_path, mass):
    path = saved(tmp_path, f'WKT,mass\n"POINT (0 0)",{mass}\n"POINT (1 0)",2\n')
    assert jko.read_points(path).masses.tolist() == [float(mass), 2]


def test_a_wrong_encoding_is_named_where_it_breaks_the_syntax(tmp_path):
    # In Shift-JIS the second byte of this letter is a backslash.
    for text, read in ((with_masses("表"), jko.read_points), ('tau = "表"', jko.read_problem)):
        with pytest.raises(jko.InputError, match="not UTF-8"):
            read(saved(tmp_path, text.encode("shift_jis")))


@pytest.mark.parametrize(
    "text",
    [
        with_masses(1, 2, 3, 4),
        "[[0, 0], [1, 0], [2, 0], [3, 0]]",
        "MULTIPOINT (0 0, 1 0, 2 0, 3 0)",
        "WKT,mass\n" + "POINT (0 0),1\n" * 4,
    ],
)
def test_too_many_points_are_refused_before_any_shape_is_built(tmp_path, monkeypatch, text):
    monkeypatch.setattr("cvxjko.tables.geometry_text.MAX_POINTS", 3)
    monkeypatch.delattr("cvxjko.tables.geometry_text.from_wkt")
    monkeypatch.delattr("cvxjko.tables.geometry_text.from_geojson")
    with pytest.raises(jko.InputError, match="4 points is more than the limit of 3"):
        jko.read_points(saved(tmp_path, text))


def test_a_missing_value_in_the_corner_does_not_make_a_pivot_table(tmp_path):
    with pytest.raises(jko.InputError, match="n/a"):
        jko.read_density(saved(tmp_path, "n/a,1.5,2.25\n3.5,9.5,0.75\n1.25,0.125,4.5\n"))
