"""Images of unusual depths and conventions, written byte by byte from their specifications."""

import struct
import zlib

import numpy as np
import pytest
from PIL import Image, TiffImagePlugin

import cvxjko as jko

GREYS = np.array([[0, 1 / 3, 1], [2 / 3, 1, 0]])


def packed(levels, bits):
    """Rows of samples, high bits first, each row padded to a byte."""
    digits = (np.asarray(levels, dtype=int)[..., None] >> np.arange(bits)[::-1]) & 1
    return np.packbits(digits.reshape(len(levels), -1), axis=1)


def tiff(data, bits, photometric=1, kind=1, no_data=None):
    data = data.tobytes()
    tags = {256: 3, 257: 2, 258: bits, 259: 1, 262: photometric, 273: 8, 277: 1, 278: 2}
    tags |= {279: len(data), 339: kind}
    entries = [struct.pack("<HHIHH", tag, 3, 1, value, 0) for tag, value in tags.items()]
    if no_data is not None:
        text = no_data.encode().ljust(7) + b"\0"
        entries.append(struct.pack("<HHII", 42113, 2, len(text), 8 + len(data)))
        data += text
    directory = struct.pack("<H", len(entries)) + b"".join(entries) + bytes(4)
    return b"II*\0" + struct.pack("<I", 8 + len(data)) + data + directory


def png(levels, bits, colour=0, clear=None):
    chunks = {b"IHDR": struct.pack(">IIBBBBB", 3, 2, bits, colour, 0, 0, 0)}
    chunks |= {} if clear is None else {b"tRNS": struct.pack(f">{len(clear)}H", *clear)}
    rows = b"".join(b"\0" + row.tobytes() for row in packed(levels, bits))
    chunks |= {b"IDAT": zlib.compress(rows), b"IEND": b""}
    return b"\x89PNG\r\n\x1a\n" + b"".join(
        struct.pack(">I", len(data)) + name + data + struct.pack(">I", zlib.crc32(name + data))
        for name, data in chunks.items()
    )


@pytest.fixture
def read(tmp_path):
    def top_first(data, **options):
        (tmp_path / "image").write_bytes(data)
        return jko.read_density(tmp_path / "image", **options)[::-1]

    return top_first


def levels(bits):
    return np.round(GREYS * (2**bits - 1))


@pytest.mark.parametrize("bits", [2, 4, 8, 12])
def test_white_is_the_top_of_any_depth(read, bits):
    assert read(tiff(packed(levels(bits), bits), bits)) == pytest.approx(GREYS)
    text = " ".join(f"{number:.0f}" for number in (3, 2, 2**bits - 1, *levels(bits).flat))
    assert read(f"P2 {text}".encode()) == pytest.approx(GREYS)


@pytest.mark.parametrize(
    ("data", "bits", "kind"),
    [
        (packed(levels(4), 4), 4, 1),
        (levels(8).astype("u1"), 8, 1),
        (levels(16).astype("<u2"), 16, 1),
        (GREYS.astype("<f4"), 32, 3),
    ],
)
def test_white_is_zero(read, data, bits, kind):
    assert read(tiff(data, bits, 0, kind)) == pytest.approx(1 - GREYS, abs=1e-7)


@pytest.mark.parametrize(("dtype", "kind"), [(">f4", 3), (">i2", 2), (">i4", 2)])
def test_big_endian_and_compressed(read, dtype, kind):
    data = zlib.compress(np.round(300 * GREYS).astype(dtype).tobytes())
    tags = {
        256: 3,
        257: 2,
        258: 8 * int(dtype[2]),
        259: 8,
        262: 1,
        273: 8,
        279: len(data),
        339: kind,
    }
    entries = b"".join(struct.pack(">HHIHH", tag, 3, 1, value, 0) for tag, value in tags.items())
    directory = struct.pack(">H", len(tags)) + entries + bytes(4)
    assert read(b"MM\0*" + struct.pack(">I", 8 + len(data)) + data + directory) == pytest.approx(
        GREYS
    )


def test_the_top_bit_of_an_unsigned_number_is_no_sign(read):
    assert read(tiff(levels(32).astype("<u4"), 32)) == pytest.approx(GREYS)
    with pytest.raises(jko.InputError, match="negative"):
        read(tiff(np.array([1, 2, 3, 4, 5, -1], "i1"), 8, kind=2))


@pytest.mark.parametrize(
    ("dtype", "kind", "mark", "white"),
    [
        ("u1", 1, "255", 255),
        ("i1", 2, "-128", 5),
        ("<u2", 1, "65535", 65535),
        ("<i2", 2, "-9999", 5),
        ("<f4", 3, "nan", 5),
        ("<f4", 3, "-3.40282e+38", 5),
    ],
)
@pytest.mark.parametrize("invert", [False, True])
def test_no_data_is_empty(read, dtype, kind, mark, white, invert):
    data = np.array([1, 2, 3, 4, 5, float(mark)]).astype(dtype)
    with pytest.warns(jko.InputNotice, match="1 pixel.s. of no data"):
        found = read(tiff(data, 8 * data.itemsize, 1, kind, mark), invert=invert).ravel()
    greys = np.arange(1, 6) / white
    assert found == pytest.approx([*(1 - greys if invert else greys), 0])


def test_a_fill_value_that_is_not_declared_is_refused(read):
    with pytest.raises(jko.InputError, match=r"no data.*9.9\d*e\+36"):
        read(tiff(np.array([1, 2, 3, 4, 5, 9.96921e36], "<f4"), 32, kind=3))


@pytest.mark.parametrize("bits", [1, 2, 4, 8, 16])
def test_a_transparent_level_is_empty(read, bits):
    greys = levels(bits) / (2**bits - 1)
    data = png(levels(bits), bits, clear=[0])
    assert read(data) == pytest.approx(greys)
    if bits > 1:
        assert read(png(levels(bits), bits, clear=[2**bits - 1])) == pytest.approx(greys % 1)
        assert read(data, invert=True) == pytest.approx((1 - greys) % 1)


def test_depth_that_is_lost_is_noticed(read):
    with_alpha = np.stack([levels(16), np.full((2, 3), 65535)], axis=2)
    with pytest.warns(jko.InputNotice, match="8 of its 16 bits"):
        assert read(png(with_alpha, 16, colour=4)) == pytest.approx(GREYS)
    with pytest.raises(jko.InputError, match="transparent colour has 16 bits"):
        read(png(np.repeat(levels(16), 3, axis=1), 16, colour=2, clear=[65535] * 3))


def test_smaller_copies_in_a_tiff_are_no_frames(tmp_path):
    with TiffImagePlugin.AppendingTiffWriter(tmp_path / "a.tif", new=True) as frames:
        for side, is_copy in ((4, 0), (2, 1)):
            Image.new("L", (side, side), 51).save(frames, "TIFF", tiffinfo={254: is_copy})
            frames.newFrame()
    with Image.open(tmp_path / "a.tif") as written:
        assert written.n_frames == 2
    assert jko.read_density(tmp_path / "a.tif") == pytest.approx(np.full((4, 4), 0.2))
