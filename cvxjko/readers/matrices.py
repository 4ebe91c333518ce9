"""Read a plain table of numbers, or a square matrix that is dense or sparse."""

from __future__ import annotations

import io
import re
from dataclasses import replace
from typing import Any

import numpy as np
import scipy.io
import scipy.sparse

from cvxjko._limits import MAX_POINTS, require_at_most
from cvxjko._validate import Floats
from cvxjko.errors import InputError
from cvxjko.tables.array_files import (
    StoredArray,
    only_array,
    parsing,
    real,
    stored_arrays,
    well_formed,
)
from cvxjko.tables.decoding import FilePath, decode, read_bytes
from cvxjko.tables.delimited import MAX_CELLS, parse_table
from cvxjko.tables.table import Table
from cvxjko.tables.text_or_arrays import array_table

_MAX_ROWS = MAX_CELLS // 4
JACOBIAN_NAMES = ("jacobian", "j", "jac")
PYSDOT_PARTS = ("m_values", "m_columns", "m_offsets")  # of its der_integrals_wrt_weights()
_ENTRY_NAMES = ("p", "q", "r", "value")


def read_numbers(path: FilePath, *array_names: str) -> Floats:
    """A table of finite numbers as a 2-D array, without its header and its row names.

    Of several arrays in one file, it is the one with one of the `array_names`.
    """
    data, source = read_bytes(path), str(path)
    if (arrays := stored_arrays(data, source)) is not None:
        return array_table(only_array(arrays, source, *array_names), _MAX_ROWS).all_numbers()
    table = parse_table(decode(data, source), source, _MAX_ROWS, may_be_one_column=True)
    table = _without_labels(table.resolve_first_row())
    names = [name.lower() for name in table.names]
    if sorted(names) == sorted(_ENTRY_NAMES):
        return table.all_numbers()[:, [names.index(name) for name in _ENTRY_NAMES]]
    return table.all_numbers()


def read_matrix(path: FilePath) -> Any:
    """A square matrix: a SciPy CSR array if it was stored sparse, else a NumPy array."""
    data, source = read_bytes(path), str(path)
    if (arrays := stored_arrays(data, source)) is not None:
        matrix = _stored_matrix(arrays, data, source)
    elif (text := decode(data, source)).startswith("%%MatrixMarket"):
        matrix = _matrix_market(text, source)
    else:
        table = _without_labels(parse_table(text, source, MAX_POINTS))
        matrix = table.resolve_first_row([table.width]).all_numbers()
    if matrix.ndim != 2 or matrix.shape[0] != matrix.shape[1]:
        raise InputError(f"{source}: the matrix must be square, not of shape {matrix.shape}")
    matrix = real(matrix, source)
    if not np.isfinite(matrix.data if scipy.sparse.issparse(matrix) else matrix).all():
        raise InputError(f"{source}: the matrix has an entry that is NaN or infinite")
    return matrix


def _without_labels(table: Table) -> Table:
    # Not every name of an index: in a list of entries, i and row are data.
    if table.width > 1 and table.names[0].lower() in ("index", "id", "name", "label"):
        rest = slice(1, None)
        names, positions = table.names[rest], table.positions[rest]
        return replace(table, values=table.values[:, rest], names=names, positions=positions)
    return table


def _stored_matrix(arrays: dict[str, StoredArray], data: bytes, source: str) -> Any:
    if {"format", "shape", "data"} <= arrays.keys():
        for array in arrays.values():
            array.load()  # checks each header against the limit before SciPy trusts it
        with parsing(source, "a SciPy sparse matrix"):
            return _compressed_rows(scipy.sparse.load_npz(io.BytesIO(data)))
    if set(PYSDOT_PARTS) <= arrays.keys():
        values, columns, offsets = (arrays[name].load().ravel() for name in PYSDOT_PARTS)
        with parsing(source, "a matrix in compressed rows"):
            shape = (len(offsets) - 1,) * 2
            return _compressed_rows(scipy.sparse.csr_array((values, columns, offsets), shape))
    stored = only_array(arrays, source, *JACOBIAN_NAMES).load()
    with parsing(source, "a matrix"):
        return _compressed_rows(stored)


def _matrix_market(text: str, source: str) -> Any:
    lines = text.split("\n", 1)
    body = re.sub(r"(?m)^[ \t]*%.*", "", "".join(lines[1:]))
    # SciPy would read 1,5 and 1.5D3 up to the first strange character, and say nothing.
    body = body.replace("D", "e").replace("d", "e")
    if strange := re.search(r"[^-+.0-9eE\s]", body):
        line = body.count("\n", 0, strange.start()) + 2
        raise InputError(f"{source}, line {line}: an entry is not a finite number")
    content = f"{lines[0]}\n{body.strip()}\n".encode()
    with parsing(source, "a Matrix Market file"):
        height, width, entries, *_ = scipy.io.mminfo(io.BytesIO(content))
        require_at_most(max(height, width), MAX_POINTS, "rows")
        require_at_most(entries, MAX_CELLS, "entries")
        if height != width or not height:
            raise InputError(f"the matrix must be square, not of shape {(height, width)}")
        return _compressed_rows(scipy.io.mmread(io.BytesIO(content)))


def _compressed_rows(matrix: Any) -> Any:
    if not scipy.sparse.issparse(matrix):
        return matrix
    require_at_most(max(matrix.shape), MAX_POINTS, "rows")
    return scipy.sparse.csr_array(well_formed(matrix))
