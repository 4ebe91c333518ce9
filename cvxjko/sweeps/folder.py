"""A sweep's folder: one JSON file for each member that has ended."""

from __future__ import annotations

import json
import os
import uuid
import warnings
from pathlib import Path
from typing import Any

from cvxjko import __version__
from cvxjko.errors import InputError, InputNotice
from cvxjko.sweeps.member import Outcome

_FORMAT, _VERSION = "cvxjko-sweep-member", 1


class SweepFolder:
    """`done` maps the key of each member that succeeded earlier to its outcome."""

    def __init__(self, path: str | os.PathLike[str], function: str, accept_changes: bool) -> None:
        if not isinstance(path, str | os.PathLike):
            raise InputError(f"folder must be a path, not {path!r}")
        self._path = Path(path).absolute()
        self._origin = {"function": function, "cvxjko": __version__}
        try:
            self._path.mkdir(parents=True, exist_ok=True)
        except OSError as error:
            raise InputError(f"cannot make the folder {path}: {error.strerror}") from None
        if not os.access(self._path, os.W_OK):
            raise InputError(f"the folder {path} is not writable")
        self.done: dict[str, Outcome] = {}
        for file in sorted(self._path.glob("member-*.json")):
            record = _read(file)
            if record is None or record["error"] is not None:
                continue
            if record["origin"] != self._origin and not accept_changes:
                raise InputError(
                    f"the folder {path} holds results of a different function: its code, the "
                    "data that it refers to, or the version of Python or cvxjko has changed. "
                    "Choose another folder, or keep those results with accept_changes=True"
                )
            self.done[record["key"]] = Outcome(record["results"])

    def save(self, key: str, parameters: dict[str, Any], outcome: Outcome) -> None:
        record = {
            "format": _FORMAT,
            "version": _VERSION,
            "origin": self._origin,
            "key": key,
            # JSON has no infinity. The key, and not this copy, identifies the member.
            "parameters": json.loads(json.dumps(parameters), parse_constant=str),
            "results": outcome.results,
            "error": outcome.error,
        }
        draft = self._path / f".{uuid.uuid4().hex}.part"
        try:
            with draft.open("w", encoding="utf-8") as file:
                json.dump(record, file, indent=1, allow_nan=False)
                file.flush()
                os.fsync(file.fileno())
            draft.replace(self._path / f"member-{key}.json")
        except OSError as error:
            # Raising would throw away the table as well.
            message = f"a result is in the table, but could not be saved in {self._path}: {error}"
            warnings.warn(message, InputNotice, stacklevel=3)
        finally:
            draft.unlink(missing_ok=True)


def _read(file: Path) -> dict[str, Any] | None:
    try:
        record = json.loads(file.read_bytes())
    except ValueError:
        record = None
    if isinstance(record, dict) and record.get("format") == _FORMAT:
        if record.get("version") != _VERSION:
            raise InputError(
                f"{file} has format version {record.get('version')}, but this cvxjko reads "
                f"version {_VERSION}: upgrade it, or choose another folder"
            )
        whole = {"origin", "error"} <= record.keys() and isinstance(record.get("key"), str)
        if whole and isinstance(record.get("results"), dict):
            return record
    warnings.warn(f"{file} is damaged, so its member counts as not done", InputNotice, stacklevel=4)
    return None
