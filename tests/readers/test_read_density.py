"""Densities from arrays and images."""

import numpy as np
import pandas as pd
import pytest
import scipy.io
from PIL import Image

from cvxjko.errors import InputError, InputNotice
from cvxjko.problems.problem_file import read_problem
from cvxjko.readers.densities import read_density

TOP_FIRST = np.array([[255, 0, 51], [0, 102, 0]], dtype=np.uint8)
DENSITY = np.array([[0, 0.4, 0], [1, 0, 0.2]])


def test_arrays_are_taken_as_they_are(tmp_path):
    np.save(tmp_path / "a.npy", DENSITY)
    np.savez(tmp_path / "b.npz", values=DENSITY, x=[0, 1, 2])
    scipy.io.savemat(tmp_path / "c.mat", {"rho": DENSITY, "x": [0, 1, 2]})
    np.savetxt(tmp_path / "d.txt", DENSITY)
    pd.DataFrame(DENSITY).to_csv(tmp_path / "e.csv")
    for path in tmp_path.iterdir():
        assert read_density(path).tolist() == DENSITY.tolist()


@pytest.mark.parametrize("suffix", ["png", "tif", "pgm"])
@pytest.mark.parametrize("mode", ["L", "RGB", "I;16"])
def test_images_are_flipped_and_scaled(tmp_path, suffix, mode):
    deep = Image.fromarray(TOP_FIRST.astype(np.uint16) * 257)
    path = tmp_path / f"image.{suffix}"
    (deep if mode == "I;16" else Image.fromarray(TOP_FIRST).convert(mode)).save(path)
    assert read_density(path) == pytest.approx(DENSITY)
    assert read_density(path, invert=True) == pytest.approx(1 - DENSITY)


def test_what_is_transparent_is_empty(tmp_path):
    pixels = np.array([[[0, 0, 0, 255], [0, 0, 0, 51], [255, 0, 0, 0]]], dtype=np.uint8)
    Image.fromarray(pixels).save(tmp_path / "ink.png")
    assert read_density(tmp_path / "ink.png", invert=True).tolist() == [[1, 0.2, 0]]


@pytest.mark.parametrize("suffix", ["jpg", "png", "tif"])
def test_exif_orientation(tmp_path, suffix):
    exif = Image.Exif()
    exif[0x0112] = 6  # shown turned clockwise, so the left half is on top
    image = Image.fromarray(np.kron([[255, 0]], np.ones((8, 8))).astype(np.uint8))
    image.save(tmp_path / f"photo.{suffix}", exif=exif)
    expected = np.kron([[0], [1]], np.ones((8, 8)))
    assert read_density(tmp_path / f"photo.{suffix}") == pytest.approx(expected, abs=0.02)


def test_refusals(tmp_path):
    Image.new("RGB", (2, 2), "red").save(tmp_path / "colour.png")
    Image.new("L", (2, 2)).save(tmp_path / "zero.png")
    (tmp_path / "limit.pgm").write_bytes(b"P5 1025 1024 255\n")
    (tmp_path / "pixels.pgm").write_bytes(b"P5 90000 90000 255\n")
    (tmp_path / "cannot.pgm").write_bytes(b"P5 4 4 255\n1")
    np.savez_compressed(tmp_path / "limit.npz", np.ones((1025, 1024), dtype=bool))
    np.save(tmp_path / "shape.npy", np.ones((2, 2, 3)))
    (tmp_path / "negative.csv").write_text("1,2\n3,-4")
    (tmp_path / "points.csv").write_text("x,y,density\n1,2,3")
    for path in tmp_path.iterdir():
        with pytest.raises(InputError, match=f"{path.name}.*{path.stem}"):
            read_density(path)


def frame():
    return pd.DataFrame(DENSITY, index=[0.25, 0.75], columns=[1.5, 2.5, 3.5])


def listed():
    return frame().stack().rename_axis(["y", "x"]).rename("rho").reset_index()


ESRI = "NCOLS 3\nNROWS 2\nxllcorner 1\nyllcorner 0\ndx 1\ndy 0.5\n"


@pytest.mark.parametrize(
    "text",
    [
        "rownames,V1,V2,V3\n1,0,0.4,0\n2,1,0,0.2\n",
        "name,left,middle,right\na,0,0.4,0\nb,1,0,0.2\n",
        "V1,V2,V3,id,remark\n0,0.4,0,1,fine\n1,0,0.2,2,fine\n",
        frame().to_csv(),
        frame().iloc[::-1, ::-1].rename_axis("y").to_csv(),
        frame().T.rename_axis("x_bin").to_csv(),
        listed().rename(columns={"x": "x_bin", "y": "y_bin"}).to_csv(index=False),
        listed().to_csv(),
        listed().sample(frac=1, random_state=0).to_csv(sep=";", decimal=",", index=False),
        "row col value\n1 2 0.4\n2 1 1\n2 3 0.2\n1 1 0\n1 3 0\n2 2 0\n",
        ESRI + "1 0 0.2\n0 0.4 0\n",
        ESRI.replace("N", "# n") + "1 0 0,2 0\n0,4 0\n",
        "north: 1\nsouth: 0\neast: 4\nwest: 1\nrows: 2\ncols: 3\n1 0 0.2\n0 0.4 0\n",
    ],
)
@pytest.mark.filterwarnings("error")
def test_every_layout_gives_the_same_grid(text, tmp_path):
    (tmp_path / "grid").write_text(text)
    assert read_density(tmp_path / "grid").tolist() == DENSITY.tolist()


@pytest.mark.parametrize(
    ("text", "notice"),
    [
        (ESRI + "NODATA_value 99\n1 99 0.2\n99 0.4 0\n", "2 cell.s. of no data"),
        (ESRI + "1 -9999 0.2\n0 0.4 0\n", "no data"),
        (listed()[["x", "y", "rho"]].to_csv(header=False, index=False), "read as x, y, value"),
        (listed().query("rho > 0").to_csv(index=False), "3 of the 6 pixels are not listed"),
        (listed().assign(u=1).to_csv(index=False), "the density is column 'rho'"),
        (ESRI + "NODATA_value 3.4028234663852886e+38\n1 3.402823e+38 0.2\n0 0.4 0\n", "no data"),
        (frame().set_axis(["a", "b"]).to_csv(), "names of the columns"),
        ("name,0,1,2\na,0,0.4,0\nb,1,0,0.2\n", "names of the columns"),
        ("V3,V2,V1\n0,0.4,0\n1,0,0.2\n", "columns keep their order"),
        ("y,a,b,c\n7,1,0,0.2\n5,0,0.4,0\n", "first row is put at the top"),
    ],
)
def test_what_is_assumed_is_noticed(text, notice, tmp_path):
    (tmp_path / "grid").write_text(text)
    with pytest.warns(InputNotice, match=notice):
        assert read_density(tmp_path / "grid").tolist() == DENSITY.tolist()


@pytest.mark.parametrize("header", ["rownames,V1,V2,V3\n", ",V1,V2,V3\n", ""])
@pytest.mark.parametrize("labels", [["a", "b", "c", "d"], ["r1", "r2", "r3", "r4"]])
def test_rows_with_text_for_names_are_no_pivot_table(header, labels, tmp_path):
    (tmp_path / "grid").write_text(header + "".join(f"{name},5,9,2\n" for name in labels))
    assert read_density(tmp_path / "grid").tolist() == [[5, 9, 2]] * 4


@pytest.mark.parametrize(
    "text", ["y,1,2,4\n1,5,9,2\n2,5,9,2\nAll,10,18,4\n", ",1,2,4\n1,5,9,2\n2,5,9,2\n"]
)
def test_a_first_row_of_coordinates_is_never_pixels(text, tmp_path):
    (tmp_path / "grid").write_text(text)
    with pytest.raises(InputError, match="first row of a pivot table"):
        read_density(tmp_path / "grid")


@pytest.mark.parametrize("text", ["floor,1,2,3\na,5,9,2\nb,5,9,2\n", ".5,1.5,2.5\n5,9,2\n5,9,2\n"])
def test_a_first_row_that_could_be_coordinates_is_noticed(text, tmp_path):
    (tmp_path / "grid").write_text(text)
    with pytest.warns(InputNotice, match="first row is read as pixels"):
        assert read_density(tmp_path / "grid").shape == (3, 3)


def test_a_density_is_chosen_by_name(tmp_path):
    (tmp_path / "two.csv").write_text(listed().assign(a=1, b=2).drop(columns="rho").to_csv())
    np.savez(tmp_path / "two.npz", a=np.ones((2, 3)), b=np.full((2, 3), 2), note=["text"] * 2)
    for name, key in (("two.csv", "column"), ("two.npz", "array")):
        with pytest.raises(InputError, match=f'as in {key}="'):
            read_density(tmp_path / name)
        assert read_density(tmp_path / name, **{key: "b"}).tolist() == [[2] * 3] * 2


def test_a_raster_that_lies_elsewhere_is_noticed(tmp_path):
    (tmp_path / "a.asc").write_text(ESRI + "1 0 0.2\n0 0.4 0\n")
    text = 'tau = 1\ndomain.box = [0, 0, 3, 1]\ninitial.density = "a.asc"\nenergy.kind = "entropy"'
    (tmp_path / "p.toml").write_text(text)
    with pytest.warns(InputNotice, match=r"covers \[1, 0, 4, 1\]"):
        read_problem(tmp_path / "p.toml")


@pytest.mark.parametrize("corner", [0, 3])
def test_axes_round_a_number_in_the_corner(corner, tmp_path):
    inner = np.r_[DENSITY, [[0.7, 0.1, 0.3]]]
    np.savetxt(tmp_path / "grid", np.c_[[corner, 5, 15, 25], np.r_[[[10, 20, 30]], inner]])
    with pytest.warns(InputNotice, match="read as x and y"):
        assert read_density(tmp_path / "grid").tolist() == inner.tolist()


@pytest.mark.parametrize("meshed", [False, True])
def test_an_archives_axes_say_which_way_up(meshed, tmp_path):
    x, y = np.meshgrid([1, 2, 3], [2, 1], indexing="ij") if meshed else ([1, 2, 3], [2, 1])
    scipy.io.savemat(tmp_path / "a.mat", {"X": x, "Y": y, "Z": DENSITY[::-1].T})
    with pytest.warns(InputNotice, match="turned or flipped"):
        assert read_density(tmp_path / "a.mat").tolist() == DENSITY.tolist()


def test_a_first_column_of_numbers_that_is_taken_for_names_is_noticed(tmp_path):
    (tmp_path / "d.csv").write_text("depth,c1,c2,c3\n0.3,0,0.4,0\n0.7,1,0,0.2\n")
    with pytest.warns(InputNotice, match="depth.* names of the rows"):
        assert read_density(tmp_path / "d.csv").tolist() == DENSITY.tolist()
