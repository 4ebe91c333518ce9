"""Read a density on a grid from an image, a raster, a table or an array."""

from __future__ import annotations

import numpy as np

from cvxjko import _validate as check
from cvxjko._limits import MAX_PIXELS, require_at_most
from cvxjko._validate import Floats
from cvxjko.errors import InputError, notify
from cvxjko.readers.density_tables import grid_in
from cvxjko.readers.images import SIGNATURE, image_density
from cvxjko.readers.rasters import Bounds, read_raster
from cvxjko.tables.array_files import StoredArray, chosen_array, only_array, parsing, stored_arrays
from cvxjko.tables.decoding import FilePath, content_of, decode, error_context
from cvxjko.tables.delimited import parse_table
from cvxjko.tables.table import Table

_AXES = ("x", "y", "xx", "yy")  # as meshgrid leaves them beside a density


def read_density(
    path: FilePath, *, invert: bool = False, array: str | None = None, column: str | None = None
) -> Floats:
    """Read a density on pixels from an image, a raster, a table or an array.

    An array or a plain table is taken as it is. A raster, a table that gives x and y, and a
    greyscale image are turned the right way up. What is transparent, or has no data, is empty.

    Parameters
    ----------
    path : str or os.PathLike
        The file.
    invert : bool, default False
        An image is scaled from 0 for black to 1 for white. This reverses that.
    array : str, optional
        Which array of a .npz or .mat file to read.
    column : str, optional
        Which column of a list of x, y and values to read.

    Returns
    -------
    ndarray, shape (ny, nx)
        It is indexed `[iy, ix]`, with row 0 at the smallest y.

    Raises
    ------
    InputError
        If the file cannot be read, or is ambiguous. The message names the line and the cause.

    Examples
    --------
    >>> from pathlib import Path
    >>> import cvxjko as jko
    >>> _ = Path("density.txt").write_text("0.5 1.5\\n2.5 4.0\\n")
    >>> jko.read_density("density.txt")[1]
    array([2.5, 4. ])
    """
    invert = check.flag(invert, "invert")
    density, _ = read_placed_density(path, invert=invert, array=array, column=column)
    return density


def read_placed_density(
    path: FilePath, *, invert: bool, array: str | None, column: str | None
) -> tuple[Floats, Bounds | None]:
    """The density, and the rectangle that it covers if the file says."""
    source = str(path)
    bounds = None
    with content_of(path) as data:
        if SIGNATURE.match(data) and array is None and column is None:
            with parsing(source, "an image"):
                density, notes = image_density(data, invert)
        else:
            density, bounds, notes = _numbers(data, source, array, column)
            if invert:
                raise InputError(f"{source}: invert is for images, but this holds densities")
    for note in notes:
        notify(f"{source}: {note}")
    if not density.any():
        hint = ". If black is dense, use invert" if SIGNATURE.match(data) and not invert else ""
        raise InputError(f"{source}: the density is zero everywhere{hint}")
    return np.ascontiguousarray(density), bounds


def _numbers(
    data: bytes, source: str, array: str | None, column: str | None
) -> tuple[Floats, Bounds | None, list[str]]:
    arrays = stored_arrays(data, source)
    if array is not None:
        table = _stored(chosen_array(arrays, source, array), arrays or {})
    elif arrays is not None and {"indptr", "shape"} <= arrays.keys():
        raise InputError(f"{source}: a sparse .npz is not read as a density: save its toarray()")
    elif arrays is not None:
        planes = {name: each for name, each in arrays.items() if _is_plane(each)}
        planes = {n: each for n, each in planes.items() if n.lower() not in _AXES} or planes
        table = _stored(
            only_array(planes or arrays, source, "density", "rho", can_choose=True), arrays
        )
    elif SIGNATURE.match(data):
        raise InputError(f"{source}: column is for a table, but this is an image")
    else:
        text = decode(data, source)
        with error_context(source):
            if column is None and (found := read_raster(text)) is not None:
                return found
        # A list has several cells for each pixel.
        table = parse_table(text, source, MAX_PIXELS, max_cells=10 * MAX_PIXELS)
    density, bounds = grid_in(table, column)
    with error_context(source):
        require_at_most(density.size, MAX_PIXELS, "pixels")
    return density, bounds, []


def _is_plane(array: StoredArray) -> bool:
    return len(array.shape) == 2 and min(array.shape) > 1  # MATLAB's vectors have two axes too


def _stored(array: StoredArray, beside: dict[str, StoredArray]) -> Table:
    if len(array.shape) != 2 or not array.size:
        raise InputError(f"{array.source}: a density must have shape (ny, nx), not {array.shape}")
    values = array.numbers(MAX_PIXELS, "pixels")
    axes = {name.lower()[0]: each for name, each in beside.items() if name.lower() in _AXES}
    if len(axes) == 2 and max(each.size for each in axes.values()) <= MAX_PIXELS:
        x, y = (axes[name].numbers(MAX_PIXELS, "pixels").squeeze() for name in "xy")
        turned = _along_axes(values, x, y)
        if turned is not values:
            notify(f"{array.source}: {array.name} is turned or flipped to follow its x and y")
            values = turned
    return Table.unnamed(array.source, values)


def _along_axes(values: Floats, x: Floats, y: Floats) -> Floats:
    """Indexed [iy, ix] with both rising, by vectors or by what meshgrid made of them."""
    if x.shape == y.shape == values.shape:
        if x[0, 0] == x[0, -1]:
            values, x, y = values.T, x.T, y.T
        x, y = x[0], y[:, 0]
    elif values.shape == (*x.shape, *y.shape) != values.shape[::-1]:
        values = values.T
    if values.shape != (*y.shape, *x.shape):
        return values
    falling = [axis for axis, along in enumerate((y, x)) if along[-1] < along[0]]
    return np.flip(values, tuple(falling)) if falling else values
