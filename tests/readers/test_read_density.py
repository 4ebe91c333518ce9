"""Densities from arrays and images."""

import numpy as np
import pandas as pd
import pytest
import scipy.io
from PIL import Image

from cvxjko.errors import InputError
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
