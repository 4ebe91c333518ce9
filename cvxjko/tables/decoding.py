"""Open a user's file and decode it, whatever program and system wrote it."""

from __future__ import annotations

import codecs
import os
import re
from collections.abc import Iterator
from contextlib import contextmanager

from cvxjko._limits import MAX_FILE_BYTES, require_at_most
from cvxjko.errors import InputError

FilePath = str | os.PathLike[str]

# The UTF-32 marks come first because one of them starts with a UTF-16 mark.
_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32-le",
    codecs.BOM_UTF32_BE: "utf-32-be",
    codecs.BOM_UTF16_LE: "utf-16-le",
    codecs.BOM_UTF16_BE: "utf-16-be",
}
_AS_CSV, _AS_ARRAYS = "Save the table as CSV", "Save the arrays as .npz or CSV"
_AS_SHAPES = "Save its shapes as GeoJSON or WKT, or its numbers as CSV"
_TRACED = "Only read_density reads pictures: trace a plan, and save it as GeoJSON or WKT"
# How a file of another format starts, what it is, and what to do.
_OTHER_FORMATS = {
    rb"PK\x03\x04": ("a workbook or a zip archive", _AS_CSV),
    rb"\xd0\xcf\x11\xe0": ("an Excel workbook", _AS_CSV),
    rb"\x1f\x8b": ("compressed with gzip", "Unpack it first"),
    rb"\x89HDF": ("an HDF5 file", _AS_ARRAYS),
    rb"\x80[\x04\x05]\x95": ("a pickle, which is never loaded", _AS_ARRAYS),
    rb"\x89PNG": ("a PNG picture", _TRACED),
    rb"\xff\xd8\xff": ("a JPEG picture", _TRACED),
    rb"GIF8[79]a": ("a GIF picture", _TRACED),
    rb"II[*+]\0|MM\0[*+]": ("a TIFF picture", _TRACED),
    rb"BM.{4}\0{4}": ("a BMP picture", _TRACED),
    rb"RIFF.{4}WEBP": ("a WebP picture", _AS_SHAPES),
    rb"%PDF-": ("a PDF document", _AS_SHAPES),
    rb"AC10\d\d\0": ("a DWG drawing", _AS_SHAPES),
    rb"AutoCAD Binary DXF|\s*(999\s*\n[^\n]*\n\s*)*0\s*\n\s*SECTION\s": (
        "a DXF drawing",
        _AS_SHAPES,
    ),
    rb"ISO-10303-21": ("an IFC or STEP drawing", _AS_SHAPES),
    rb"\0\0'\n": ("a shapefile", _AS_SHAPES),
    rb"SQLite format 3": ("a GeoPackage or another database", _AS_SHAPES),
    rb"\s*(<.*)?<svg\b": ("an SVG drawing", _AS_SHAPES),
    rb"\s*<(\?xml|kml|osm)\b": ("XML, such as KML, GML or an OpenStreetMap file", _AS_SHAPES),
}


@contextmanager
def content_of(path: FilePath) -> Iterator[bytes]:
    """A file's bytes. An error that may come of a guessed encoding gets that cause too."""
    data = read_bytes(path)
    try:
        yield data
    except InputError as error:
        if _wide_encoding(data) or _is_utf8(data):
            raise
        guessed = {sign for sign in data.decode("cp1252", errors="replace") if not sign.isascii()}
        # A letter's second byte may be a backslash, which breaks the syntax of JSON and TOML.
        is_syntax = re.search("not valid (JSON|TOML)", str(error))
        if not is_syntax and guessed.isdisjoint(str(error).replace(str(path), "")):
            raise
        raise InputError(
            f"{error}. The file is not UTF-8, and was read as Windows-1252: if it has another "
            "encoding, such as Shift-JIS, save it as UTF-8"
        ) from None


def _is_utf8(data: bytes) -> bool:
    try:
        data.decode("utf-8")
    except UnicodeDecodeError:
        return False
    return True


def read_bytes(path: FilePath) -> bytes:
    """The content of a file that is within the size limit. It is opened once, so a pipe works."""
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"path must be the name of a file, not {type(path).__name__}")
    with error_context(str(path)):
        if os.path.isdir(path):
            raise InputError("this is a folder, not a file")
        try:
            with open(path, "rb") as file:
                size = os.fstat(file.fileno()).st_size
                require_at_most(size, MAX_FILE_BYTES, "bytes")
                data = file.read(size or MAX_FILE_BYTES + 1)  # a pipe has no size
        except FileNotFoundError:
            raise InputError("no such file") from None
        except OSError as error:
            raise InputError(f"the file cannot be read: {error.strerror}") from None
        require_at_most(len(data), MAX_FILE_BYTES, "bytes")
    return data


def decode(data: bytes, source: str) -> str:
    """The text in a file's `data`, with no byte-order mark and "\\n" for every line end."""
    for start, (kind, advice) in _OTHER_FORMATS.items():
        if re.match(start, data[:1000].removeprefix(codecs.BOM_UTF8), re.DOTALL):
            raise InputError(f"{source}: this is {kind}. {advice}")
    data = data.rstrip(b"\0\x1a")  # padding, and the end-of-file mark of DOS
    if encoding := _wide_encoding(data):
        unit = len(" ".encode(encoding))
        text = (data + b"\0" * (-len(data) % unit)).decode(encoding, errors="replace")
    elif _is_utf8(data):
        text = data.decode("utf-8")
    else:  # legacy code pages agree on digits, so a wrong guess can only garble names and notes
        text = data.removeprefix(codecs.BOM_UTF8).decode("cp1252", errors="replace")
    if "\0" in text or re.search("[\x01-\x08\x0e-\x19]", text[:4096]):
        raise InputError(f"{source}: this is not a text file, or it is damaged")
    # Python's csv module writes CR CR LF on Windows unless it is told otherwise.
    for line_end in ("\r\r\n", "\r\n", "\r"):
        text = text.replace(line_end, "\n")
    return text.replace("\ufeff", "")


@contextmanager
def error_context(source: str) -> Iterator[None]:
    """Put the name of the file before the message of any ValueError raised inside."""
    try:
        yield
    except ValueError as error:
        raise InputError(f"{source}: {error}") from None


def _wide_encoding(data: bytes) -> str | None:
    """UTF-16 or UTF-32, from the mark or else from where ASCII leaves its zero bytes."""
    for mark, encoding in _BYTE_ORDER_MARKS.items():
        if data.startswith(mark):
            return encoding
    head = data[:4096]
    zeros = tuple(2 * head[k::4].count(0) > len(head[k::4]) for k in range(4))
    patterns: dict[tuple[int, ...], str] = {
        (0, 1, 1, 1): "utf-32-le",
        (1, 1, 1, 0): "utf-32-be",
        (0, 1, 0, 1): "utf-16-le",
        (1, 0, 1, 0): "utf-16-be",
    }
    return patterns.get(zeros)
