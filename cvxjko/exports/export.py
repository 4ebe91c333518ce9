"""`export_run`: a run as files that other programs read."""

from __future__ import annotations

import os
import re
from collections.abc import Iterable
from pathlib import Path

import numpy as np

from cvxjko import _validate as check
from cvxjko._durable import staging
from cvxjko.errors import InputError
from cvxjko.exports.csv_tables import CsvWriter
from cvxjko.exports.frames import frames
from cvxjko.exports.geojson import GeoJsonWriter
from cvxjko.exports.vtk import VtkWriter, require_meshio
from cvxjko.flows.run import Run

# A writer has `write(frame)` and `finish()`, which yield new files, and `PATTERNS` of their names.
_WRITERS: dict[str, type[CsvWriter | GeoJsonWriter | VtkWriter]] = {
    "csv": CsvWriter,
    "geojson": GeoJsonWriter,
    "vtk": VtkWriter,
}


def export_run(
    run: Run,
    folder: str | os.PathLike[str],
    formats: str | Iterable[str] = ("csv", "geojson"),
    *,
    overwrite: bool = False,
) -> list[Path]:
    """Write a run in `formats`, among "csv", "geojson" and "vtk", and return the files' paths.

    Steps are read and written one at a time. "vtk" needs meshio. The files appear only once all
    are whole. An earlier export in the same formats is refused, or with `overwrite` replaced then.
    """
    check.instance(run, "run", Run)
    if not isinstance(folder, str | os.PathLike) or "\0" in str(folder):
        raise InputError(f"folder must be a path, not {folder!r}")
    folder = Path(folder)
    asked = formats if np.iterable(formats) and not isinstance(formats, str) else [formats]
    names = list(dict.fromkeys(check.choice(name, "a format", _WRITERS) for name in asked))
    if not names:
        raise InputError(f"formats is empty: choose among {', '.join(_WRITERS)}")
    kinds = [_WRITERS[name] for name in names]
    if VtkWriter in kinds:
        require_meshio()
    earlier = _earlier(
        folder,
        [pattern for kind in kinds for pattern in kind.PATTERNS],
        check.flag(overwrite, "overwrite"),
    )
    written: list[Path] = []
    with staging(folder, earlier) as draft:
        writers = [kind(draft) for kind in kinds]
        for frame in frames(run, with_shapes=names != ["csv"]):
            for writer in writers:
                written += writer.write(frame)
        for writer in writers:
            written += writer.finish()
    return sorted(folder / path.relative_to(draft) for path in written)


def _earlier(folder: Path, patterns: list[str], overwrite: bool) -> list[Path]:
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except (FileExistsError, NotADirectoryError, PermissionError) as error:
        raise InputError(f"cannot make the folder {folder}: {error.strerror}") from None
    earlier = sorted(
        path
        for place in ("*", "geojson/*", "vtk/*")
        for path in folder.glob(place)
        if re.fullmatch("|".join(patterns), path.relative_to(folder).as_posix())
    )
    if earlier and not overwrite:
        raise InputError(
            f"{earlier[0]} exists: choose another folder, or replace the earlier export with "
            "--overwrite (overwrite=True in Python)"
        )
    return earlier
