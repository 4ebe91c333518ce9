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
from cvxjko.readers.rasters import FILL, is_marked

SIGNATURE = re.compile(
    rb"\x89PNG|\xff\xd8\xff|II[*+]\0|MM\0[*+]|P[1-6]\s+[#\d]|BM.{4}\0{4}|GIF8[79]a", re.DOTALL
)
_FORMATS = ("PNG", "JPEG", "TIFF", "PPM", "BMP", "GIF")
_GREY_TOLERANCE = 3  # levels out of 255 by which lossy compression may tint a grey
# TIFF tags
_SUBFILE = 254
_BITS = 258
_PHOTOMETRIC = 262
_SAMPLE_FORMAT = 339
_NO_DATA = 42113


class _Header(NamedTuple):
    """What the file says and Pillow does not apply. Only a PNG has a `transparent_level`.

    `is_byte_swapped` says that Pillow turns bytes round which libtiff has already put in order.
    """

    bits: int = 8
    signed: bool = False
    white_is_zero: bool = False
    no_data: float | None = None
    transparent_level: int | None = None
    is_byte_swapped: bool = False


def image_density(data: bytes, invert: bool) -> tuple[Floats, list[str]]:
    """The density, with row 0 at the bottom, and what the user should be told."""
    with _opened(data) as image:
        require_at_most(image.width * image.height, MAX_PIXELS, "pixels")
        _require_one_frame(image)
        header = _header(image, data)
        is_high_depth = image.mode.startswith(("I", "F"))
        ImageOps.exif_transpose(image, in_place=True)
        stored = _stored_levels(image, header, is_high_depth)
        missing = _equals(stored, header.no_data)
        if is_high_depth:
            grey, opacity = _high_depth_grey(stored, missing, header)
        else:
            grey, opacity = _low_depth_grey(image, header)
    notes = []
    if header.bits > 8 and not is_high_depth:
        if header.transparent_level is not None:
            raise InputError("its transparent colour has 16 bits, which Pillow misreads: use grey")
        notes.append("only 8 of its 16 bits are read: for all, save it as grey without alpha")
    if missing.any():
        notes.append(f"{missing.sum():,} pixel(s) of no data, {header.no_data:g}, are taken as 0")
    opacity = opacity * ~(missing | _equals(stored, header.transparent_level))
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
        is_byte_swapped = decoder == "libtiff" and bool(re.fullmatch(r"[IF];\d+B[SF]", layout))
        return _Header(
            bits=bits,
            signed=kind == 2,
            white_is_zero=tags.get(_PHOTOMETRIC) == 0,
            no_data=no_data,
            is_byte_swapped=is_byte_swapped,
        )
    if image.format == "PNG":
        # Pillow has this level right for palettes and at 8 bits.
        bits, colour_type = data[24], data[25]
        is_misread = bits != 8 and colour_type in (0, 2)
        return _Header(bits, transparent_level=_transparent_level(data) if is_misread else None)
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


def _stored_levels(image: Image.Image, header: _Header, is_high_depth: bool) -> Floats:
    """The numbers in the file, which is what a no-data or a transparent level refers to."""
    levels = np.asarray(image)
    if header.is_byte_swapped and sys.byteorder == "little":
        levels = (levels.astype(np.int16) if header.bits == 16 else levels).byteswap()
    levels = levels.astype(float)
    if is_high_depth:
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


def _high_depth_grey(stored: Floats, missing: Bools, header: _Header) -> tuple[Floats, Floats]:
    """Grey and opacity in [0, 1], of an image with more than 8 bits a pixel."""
    levels = np.where(missing, 0, stored)
    bad = ~((levels >= 0) & (levels < FILL))
    if bad.any():
        raise InputError(
            f"the image has {bad.sum():,} pixel(s) that are negative or not finite, or mark no "
            f"data without saying so, such as {levels[bad][0]:g}: set them to 0"
        )
    has_white = header.bits <= 16 and not header.signed
    grey = levels / (2**header.bits - 1 if has_white else max(levels.max(), 1))
    return 1 - grey if header.white_is_zero else grey, np.ones(levels.shape)


def _low_depth_grey(image: Image.Image, header: _Header) -> tuple[Floats, Floats]:
    """The same with up to 8 bits a channel."""
    if header.signed:
        stored = _stored_levels(image, header, is_high_depth=False)
        return _high_depth_grey(stored, _equals(stored, header.no_data), header)
    if header.transparent_level is not None:
        image.info.pop("transparency", None)
    plain = image.convert("LA") if image.mode == "La" else image
    channels = np.asarray(plain.convert("RGBA"), dtype=float)
    colour, opacity = channels[..., :3], channels[..., 3] / 255
    if (np.ptp(colour, axis=2) * opacity).max() > _GREY_TOLERANCE:
        raise InputError("the image is in colour, which has no one density: convert it to grey")
    return colour.mean(axis=2) / 255, opacity
