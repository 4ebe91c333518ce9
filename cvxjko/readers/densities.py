"""Read a density on a grid from an array or a greyscale image."""

from __future__ import annotations

import io
import re

import numpy as np
from PIL import Image, ImageOps

from cvxjko._limits import MAX_PIXELS, require_at_most
from cvxjko._validate import Floats
from cvxjko.errors import InputError
from cvxjko.tables.array_files import only_array, parsing, stored_arrays
from cvxjko.tables.decoding import FilePath, decode, read_bytes
from cvxjko.tables.delimited import parse_table
from cvxjko.tables.table import Table

_FORMATS = ("PNG", "JPEG", "TIFF", "PPM", "BMP", "GIF")
_SIGNATURE = re.compile(
    rb"\x89PNG|\xff\xd8\xff|II[*+]\0|MM\0[*+]|P[1-6]\s+[#\d]|BM.{4}\0{4}|GIF8[79]a", re.DOTALL
)
_GREY_TOLERANCE = 3  # levels out of 255 by which lossy compression may tint a grey


def read_density(path: FilePath, *, invert: bool = False) -> Floats:
    """A non-negative array (ny, nx), indexed [iy, ix], with row 0 at the smallest y.

    An array (.npy, .npz, .mat or a text table) is taken as it is. A greyscale image is flipped,
    so that it looks the same on a plot, and scaled to [0, 1]. White is dense, or black with
    `invert=True`; what is transparent is empty either way.
    """
    data, source = read_bytes(path), str(path)
    if _SIGNATURE.match(data):
        with parsing(source, "an image"):
            density = _image_density(data, invert)
    else:
        table = _grid(data, source)
        if invert:
            raise table.error("invert is for images, but this is an array of densities")
        density = table.all_numbers()
        if (density < 0).any():
            row = int((density < 0).any(axis=1).argmax())
            raise table.error(f"the density {density[row].min():g} is negative", row)
    if not density.any():
        raise InputError(f"{source}: the density is zero everywhere")
    return np.ascontiguousarray(density)


def _grid(data: bytes, source: str) -> Table:
    if (arrays := stored_arrays(data, source)) is not None:
        planes = {name: array for name, array in arrays.items() if len(array.shape) == 2}
        array = only_array(planes or arrays, source, "density", "rho")
        if len(array.shape) != 2 or not array.size:
            raise InputError(f"{source}: a density must have shape (ny, nx), not {array.shape}")
        width = array.shape[1]
        values = array.numbers(MAX_PIXELS, "pixels")
        return Table(source, values, [""] * width, range(width))
    # Twice the limit leaves room for row names and empty columns.
    table = parse_table(decode(data, source), source, MAX_PIXELS, max_cells=2 * MAX_PIXELS)
    with parsing(source, "a grid"):
        require_at_most(table.values.size, MAX_PIXELS, "pixels")
    if table.has_names and table.find("x") and table.find("y"):
        raise table.error("this lists points x, y, but a density is a grid with a number a pixel")
    return table.settle_first_row()


def _image_density(data: bytes, invert: bool) -> Floats:
    try:
        image = Image.open(io.BytesIO(data), formats=_FORMATS)
    except Image.DecompressionBombError:
        raise InputError(
            f"the image has far more pixels than the limit of {MAX_PIXELS:,}"
        ) from None
    except Image.UnidentifiedImageError:
        raise InputError("the image is damaged, or of a kind that Pillow does not read") from None
    with image:
        require_at_most(image.width * image.height, MAX_PIXELS, "pixels")
        # A camera's JPEG (MPO) may carry a preview as a second frame.
        if image.format != "MPO" and getattr(image, "is_animated", False):
            raise InputError("the image has several frames: save the one that is meant alone")
        file_format = image.format
        ImageOps.exif_transpose(image, in_place=True)
        is_deep = image.mode.startswith(("I", "F"))
        grey, opacity = _deep_levels(image, file_format) if is_deep else _byte_levels(image)
    return ((1 - grey if invert else grey) * opacity)[::-1]


def _deep_levels(image: Image.Image, file_format: str | None) -> tuple[Floats, Floats]:
    """Grey and opacity in [0, 1], of an image with 16 or 32 bits a pixel."""
    levels = np.asarray(image, dtype=float)
    if not (np.isfinite(levels).all() and levels.min() >= 0):
        raise InputError("the image has pixels that are negative or not finite")
    has_16_bits = image.mode.startswith("I;16") or file_format != "TIFF"
    white = 65535 if has_16_bits else max(levels.max(), 1)
    return levels / white, (levels != image.info.get("transparency", -1)).astype(float)


def _byte_levels(image: Image.Image) -> tuple[Floats, Floats]:
    """Grey and opacity in [0, 1], of an image with up to 8 bits a channel."""
    channels = np.asarray(image.convert("RGBA"), dtype=float)
    colour, opacity = channels[..., :3], channels[..., 3] / 255
    if (np.ptp(colour, axis=2) * opacity).max() > _GREY_TOLERANCE:
        raise InputError("the image is in colour, which has no one density: convert it to grey")
    return colour.mean(axis=2) / 255, opacity
