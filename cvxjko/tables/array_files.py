"""The arrays in .npy, .npz and .mat files. Shapes are known before any data is unpacked."""

from __future__ import annotations

import io
import math
import struct
import warnings
import zipfile
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from typing import IO, Any

import numpy as np

from cvxjko._limits import MAX_FILE_BYTES, require_at_most
from cvxjko.errors import InputError, notify
from cvxjko.tables.decoding import error_context

_MATLAB_NUMBERS = ("double", "single", "int", "uint", "logical", "sparse")
_MATLAB_HEADER_BYTES = 128
_MATLAB_COMPRESSED = 15
_MATLAB_PART_TYPES = (1, 2, 3, 4, 5, 6, 7, 9, 12, 13, 16)
_MATLAB_TEXT = 4
_MATLAB_SPARSE, _MATLAB_UINT64 = 5, 15  # the first and last numeric classes


@dataclass(frozen=True)
class StoredArray:
    """An array that is still in its file. A .npy file gives it no name."""

    source: str
    name: str
    shape: tuple[int, ...]
    unpack: Callable[[], Any]
    is_numeric: bool = True
    beside_containers: bool = False  # structs, cells or objects, which may hold what is meant

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    def load(self) -> Any:
        """The array as it was stored: possibly sparse, or with named fields."""
        with parsing(self.source, "an array file"):
            return self.unpack()

    def numbers(self, limit: int, what: str) -> Any:
        """The array as dense floats, if it has no more than `limit` of `what`."""
        with error_context(self.source):
            require_at_most(self.size, limit, what)
        stored = self.load()
        return real(stored.toarray() if hasattr(stored, "toarray") else stored, self.source)


def stored_arrays(data: bytes, source: str) -> dict[str, StoredArray] | None:
    """The arrays in a file's content by name, or None if it is not an array file."""
    if data.startswith(b"\x93NUMPY"):
        with parsing(source, "a .npy file"):
            return {"": _npy(source, "", partial(io.BytesIO, data))}
    if data.startswith(b"PK\x03\x04"):
        with parsing(source, "a .npz file"):
            return _npz(data, source)
    is_version_4 = source.lower().endswith(".mat") and data[2:4] == b"\0\0"
    if is_version_4 or (data.startswith(b"MATLAB ") and data[126:128] in (b"IM", b"MI")):
        with parsing(source, "a .mat file"):
            return _mat(data, source, is_version_4)
    return None


def only_array(
    arrays: dict[str, StoredArray], source: str, *names: str, can_choose: bool = False
) -> StoredArray:
    """The array with one of the `names`, or else the only one that is not a single number."""
    named = [array for name, array in arrays.items() if name.lower() in names]
    candidates = named or [array for array in arrays.values() if array.size > 1]
    candidates = candidates or list(arrays.values())
    if len(candidates) == 1:
        if not named and candidates[0].beside_containers:
            notify(f"{source}: {candidates[0].name} is read; its structs and objects are not")
        return candidates[0]
    if not candidates:
        raise InputError(f"{source}: it has no numeric array (structs and cells are not read)")
    if can_choose:
        remedy = f'choose one, as in array="{candidates[0].name}"'
    elif names:
        remedy = f"save the one that is meant alone, or name it {names[0]}"
    else:
        remedy = "save the one that is meant alone"
    raise InputError(f"{source}: it has several arrays ({', '.join(list(arrays)[:12])}): {remedy}")


def chosen_array(arrays: dict[str, StoredArray] | None, source: str, name: Any) -> StoredArray:
    if arrays is None or "" in arrays:
        raise InputError(f"{source}: array is for .npz and .mat files, which name theirs")
    if not isinstance(name, str) or name not in arrays:
        listed = ", ".join(list(arrays)[:12]) or "none"
        raise InputError(f"{source}: it has no numeric array named {name!r}. It has: {listed}")
    return arrays[name]


def real(values: Any, source: str) -> Any:
    """A dense or sparse array of real numbers, as floats."""
    if values.dtype.kind not in "biuf":
        raise InputError(f"{source}: the array must hold real numbers, not {values.dtype}")
    with np.errstate(all="ignore"):  # what does not convert is refused later, as not finite
        return values.astype(float)


def well_formed(matrix: Any) -> Any:
    """The same matrix, checked if it is sparse: indices out of range would crash SciPy."""
    if hasattr(matrix, "check_format"):
        matrix.check_format(full_check=True)
        if (np.diff(matrix.indptr) < 0).any():  # not covered when there are no entries
            raise InputError("the sparse matrix is damaged")
    return matrix


@contextmanager
def parsing(source: str, kind: str) -> Iterator[None]:
    """Turn any failure of another library's parser into an InputError."""
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            yield
    except InputError as error:
        raise InputError(f"{source}: {error}") from None
    except Exception as error:  # on damaged files they raise a dozen unrelated classes
        raise InputError(f"{source}: it cannot be read as {kind}: {error}") from None


def _npy(source: str, name: str, reopen: Callable[[], IO[bytes]]) -> StoredArray:
    with reopen() as file:
        if np.lib.format.read_magic(file) == (1, 0):
            shape, _, dtype = np.lib.format.read_array_header_1_0(file)
        else:
            shape, _, dtype = np.lib.format.read_array_header_2_0(file)

    def unpack() -> Any:
        if dtype.hasobject:
            raise InputError("it holds pickled objects, which are never loaded: save plain numbers")
        require_at_most(math.prod(shape) * dtype.itemsize, MAX_FILE_BYTES, "bytes of array")
        with reopen() as file:
            return np.lib.format.read_array(file, allow_pickle=False)

    return StoredArray(source, name, shape, unpack, is_numeric=dtype.kind not in "OUMm")


def _npz(data: bytes, source: str) -> dict[str, StoredArray] | None:
    archive = zipfile.ZipFile(io.BytesIO(data))
    members = {m.filename[:-4]: m for m in archive.infolist() if m.filename.endswith(".npy")}
    require_at_most(sum(m.file_size for m in members.values()), MAX_FILE_BYTES, "unpacked bytes")
    arrays = {name: _npy(source, name, partial(archive.open, m)) for name, m in members.items()}
    # Notes and pickled settings beside the numbers are passed over, unless there is nothing else.
    return {name: array for name, array in arrays.items() if array.is_numeric} or arrays or None


def _mat(data: bytes, source: str, is_version_4: bool) -> dict[str, StoredArray]:
    import scipy.io  # slow to import, and most files are not MATLAB's

    if not is_version_4 and data[124:128] == b"\0\x02IM":
        raise InputError("MATLAB's -v7.3 format is not read: save the file with -v7")
    has_containers = False
    if not is_version_4:
        data, has_containers = _numeric_variables(data)

    def unpack(name: str) -> Any:
        return well_formed(scipy.io.loadmat(io.BytesIO(data), variable_names=[name])[name])

    return {
        name: StoredArray(
            source,
            name,
            shape=tuple(map(int, shape)),
            unpack=partial(unpack, name),
            beside_containers=has_containers,
        )
        for name, shape, kind in scipy.io.whosmat(io.BytesIO(data))
        if kind.startswith(_MATLAB_NUMBERS) and name != "__function_workspace__"
    }


def _numeric_variables(data: bytes) -> tuple[bytes, bool]:
    """The file without its text, structs and objects, some of which SciPy cannot even list;
    and whether it had any but text. One that would unpack past the limit, or on which SciPy would
    crash, is refused.
    """
    order = "<" if data[126:128] == b"IM" else ">"
    kept = [data[:_MATLAB_HEADER_BYTES]]
    start = _MATLAB_HEADER_BYTES
    unpacked_bytes = 0
    has_containers = False
    while start + 8 <= len(data):
        kind, length = struct.unpack_from(f"{order}II", data, start)
        element = data[start : start + 8 + length]
        content = memoryview(element)[8:]
        start += 8 + length
        head = content if kind != _MATLAB_COMPRESSED else _inflated_head(content)
        array_class = struct.unpack_from(f"{order}I", head, 8)[0] & 0xFF
        if not _MATLAB_SPARSE <= array_class <= _MATLAB_UINT64:
            has_containers |= array_class != _MATLAB_TEXT
            continue
        kept.append(element)
        if kind != _MATLAB_COMPRESSED:  # a compressed variable has a checksum instead
            _check_tags(content, order)
            continue
        # No header bounds a sparse matrix, so inflate piece by piece and keep nothing.
        inflater = zlib.decompressobj()
        for at in range(0, len(content), 4096):
            unpacked_bytes += len(inflater.decompress(content[at : at + 4096]))
            require_at_most(unpacked_bytes, MAX_FILE_BYTES, "unpacked bytes")
    return b"".join(kept), has_containers


def _inflated_head(content: memoryview) -> memoryview:
    return memoryview(zlib.decompressobj().decompress(content, 24))[8:]


def _check_tags(variable: memoryview, order: str) -> None:
    """SciPy looks the type of each part of a numeric variable up in a C array, unchecked."""
    (flags,) = struct.unpack_from(f"{order}I", variable, 8)
    array_class, is_complex = flags & 0xFF, bool(flags & 0x800)
    start = 16
    # After the flags: shape, name, two index vectors if sparse, and real and imaginary parts.
    for _ in range(3 + 2 * (array_class == _MATLAB_SPARSE) + is_complex):
        kind, length = struct.unpack_from(f"{order}II", variable, start)
        if kind & 0xFFFF not in _MATLAB_PART_TYPES:
            raise InputError("the .mat file is damaged")
        is_inside_tag = kind > 0xFFFF
        start += 8 if is_inside_tag else 8 + length + -length % 8
