"""A greyscale image as it looks, whatever its depth and its conventions."""

from __future__ import annotations

import io
import re
import struct
import sys
from typing import Any, NamedTuple

import numpy as np
from PIL import Image, ImageOps

from cvxjko._limits import MAX_PIXELS, require_at_most
from cvxjko._validate import Bools, Floats
from cvxjko.errors import InputError
from cvxjko.readers.grids.rasters import FILL, is_marked

SIGNATURE = re.compile(
    rb"\x89PNG|\xff\xd8\xff|II[*+]\0|MM\0[*+]|P[1-6]\s+[#\d]|BM.{4}\0{4}|GIF8[79]a", re.DOTALL
)
_FORMATS = ("PNG", "JPEG", "TIFF", "PPM", "BMP", "GIF")
_GREY_TOLERANCE = 3  # levels out of 255 by which lossy compression may tint a grey
_SUBFILE, _BITS, _PHOTOMETRIC, _SAMPLE_FORMAT, _NO_DATA = 254, 258, 262, 339, 42113  # TIFF tags


class _Header(NamedTuple):
    """What the file says and Pillow does not apply. `clear` is a PNG's transparent level.

    `swapped` says that Pillow turns bytes round which libtiff has already put in order.
    """

    bits: int = 8
    signed: bool = False
    white_is_zero: bool = False
    no_data: float | None = None
    clear: int | None = None
    swapped: bool = False


def image_density(data: bytes, invert: bool) -> tuple[Floats, list[str]]:
    """The density, with row 0 at the bottom, and what the user should be told."""
    with _opened(data) as image:
        require_at_most(image.width * image.height, MAX_PIXELS, "pixels")
        _require_one_frame(image)
        header, notes = _header(image, data), []
        is_deep = image.mode.startswith(("I", "F"))
        ImageOps.exif_transpose(image, in_place=True)
        stored = _stored_levels(image, header, is_deep)
        missing = _equals(stored, header.no_data)
        grey, opacity = _deep(stored, missing, header) if is_deep else _shallow(image, header)
    if header.bits > 8 and not is_deep:
        if header.clear is not None:
            raise InputError("its transparent colour has 16 bits, which Pillow misreads: use grey")
        notes.append("only 8 of its 16 bits are read: for all, save it as grey without alpha")
    if missing.any():
        notes.append(f"{missing.sum():,} pixel(s) of no data, {header.no_data:g}, are taken as 0")
    opacity = opacity * ~(missing | _equals(stored, header.clear))
    return ((1 - grey if invert else grey) * opacity)[::-1], notes


def _opened(data: bytes) -> Image.Image:
    try:
        return Image.open(io.BytesIO(data), formats=_FORMATS)
    except Image.DecompressionBombError:
        raise InputError(
            f"the image has far more pixels than the limit of {MAX_PIXELS:,}"
        ) from None
    except Image.UnidentifiedImageError:
        raise InputError(
            "the image is of a kind that Pillow does not read, such as a TIFF of 16-bit or 64-bit "
            "floats, or else damaged: save the numbers as .npy"
        ) from None


def _require_one_frame(image: Any) -> None:
    """A camera's JPEG may carry a preview, and a GeoTIFF smaller copies of itself."""
    if image.format == "MPO" or not getattr(image, "is_animated", False):
        return
    for frame in range(1, image.n_frames):
        image.seek(frame)
        if image.format != "TIFF" or image.tag_v2.get(_SUBFILE) != 1:
            raise InputError("the image has several frames: save the one that is meant alone")
    image.seek(0)


def _header(image: Any, data: bytes) -> _Header:
    if image.format == "TIFF":
        tags = image.tag_v2
        bits, kind = (int(np.max(tags.get(tag, 1))) for tag in (_BITS, _SAMPLE_FORMAT))
        no_data = float(str(tags[_NO_DATA]).strip("\0 ")) if _NO_DATA in tags else None
        decoder, _, _, (layout, *_) = image.tile[0]
        swapped = decoder == "libtiff" and bool(re.fullmatch(r"[IF];\d+B[SF]", layout))
        return _Header(bits, kind == 2, tags.get(_PHOTOMETRIC) == 0, no_data, None, swapped)
    if image.format == "PNG":
        # Pillow has this level right for palettes and at 8 bits.
        is_odd = data[24] != 8 and data[25] in (0, 2)
        return _Header(data[24], clear=_transparent_level(data) if is_odd else None)
    if image.format == "PPM":
        words = re.sub(rb"#[^\n]*", b" ", data[:4096]).split()
        return _Header(16 if words[0] not in (b"P1", b"P4") and int(words[3]) > 255 else 8)
    return _Header()


def _transparent_level(png: bytes) -> int | None:
    start = 8
    while start + 10 <= len(png):
        length, name, level = struct.unpack_from(">I4sH", png, start)
        if name == b"tRNS":
            return level
        start += length + 12
    return None


def _stored_levels(image: Image.Image, header: _Header, is_deep: bool) -> Floats:
    """The numbers in the file, which is what a level of no data, or a clear one, refers to."""
    levels = np.asarray(image)
    if header.swapped and sys.byteorder == "little":
        levels = (levels.astype(np.int16) if header.bits == 16 else levels).byteswap()
    levels = levels.astype(float)
    if is_deep:
        return levels % 2**32 if image.mode == "I" and not header.signed else levels
    if image.mode not in ("1", "L"):
        return levels[..., :3] if levels.ndim == 3 and levels.shape[2] > 2 else levels
    top = 2**header.bits - 1
    levels = np.round(levels * top / (1 if image.mode == "1" else 255))
    if header.signed:
        return np.where(levels > top / 2, levels - top - 1, levels)
    return top - levels if header.white_is_zero else levels


def _equals(stored: Floats, level: float | None) -> Bools:
    if level is None:
        return np.zeros(stored.shape[:2], dtype=bool)
    same = is_marked(stored, level)
    channels = np.atleast_3d(same)
    return np.asarray(channels[..., : 1 if channels.shape[2] == 2 else 3].all(axis=2))


def _deep(stored: Floats, missing: Bools, header: _Header) -> tuple[Floats, Floats]:
    """Grey and opacity in [0, 1], of an image with more than 8 bits a pixel."""
    levels = np.where(missing, 0, stored)
    if (bad := ~((levels >= 0) & (levels < FILL))).any():
        raise InputError(
            f"the image has {bad.sum():,} pixel(s) that are negative or not finite, or mark no "
            f"data without saying so, such as {levels[bad][0]:g}: set them to 0"
        )
    has_white = header.bits <= 16 and not header.signed
    grey = levels / (2**header.bits - 1 if has_white else max(levels.max(), 1))
    return 1 - grey if header.white_is_zero else grey, np.ones(levels.shape)


def _shallow(image: Image.Image, header: _Header) -> tuple[Floats, Floats]:
    """The same with up to 8 bits a channel."""
    if header.signed:
        stored = _stored_levels(image, header, False)
        return _deep(stored, _equals(stored, header.no_data), header)
    if header.clear is not None:
        image.info.pop("transparency", None)
    plain = image.convert("LA") if image.mode == "La" else image
    channels = np.asarray(plain.convert("RGBA"), dtype=float)
    colour, opacity = channels[..., :3], channels[..., 3] / 255
    if (np.ptp(colour, axis=2) * opacity).max() > _GREY_TOLERANCE:
        raise InputError("the image is in colour, which has no one density: convert it to grey")
    return colour.mean(axis=2) / 255, opacity
