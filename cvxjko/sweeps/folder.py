"""A sweep's folder: one JSON file for each member that has ended."""

from __future__ import annotations

import json
import os
from functools import cache
from pathlib import Path
from typing import Any

from cvxjko import __version__
from cvxjko._durable import replacing
from cvxjko.errors import InputError, notify
from cvxjko.sweeps.fingerprint import fingerprint
from cvxjko.sweeps.member import Outcome

_FORMAT, _VERSION = "cvxjko-sweep-member", 1


class SweepFolder:
    """`done` maps the key of each member that succeeded earlier to its outcome."""

    def __init__(self, path: str | os.PathLike[str], function: Any, accept_changes: bool) -> None:
        if not isinstance(path, str | os.PathLike):
            raise InputError(f"folder must be a path, not {path!r}")
        self._path = Path(path).absolute()
        self._origin = {"function": fingerprint(function), "cvxjko": __version__}
        try:
            self._path.mkdir(parents=True, exist_ok=True)
        except OSError as error:
            raise InputError(f"cannot make the folder {path}: {error.strerror}") from None
        if not os.access(self._path, os.W_OK):
            raise InputError(f"the folder {path} is not writable")
        self.done: dict[str, Outcome] = {}
        first, releases = cache(lambda: fingerprint(function, first_form=True)), {__version__}
        for file in sorted(self._path.glob("member-*.json")):
            record = _read(file)
            if record is None or record["error"] is not None:
                continue
            releases.add(str(record["origin"].get("cvxjko")))
            digest = record["origin"].get("function")
            if not (accept_changes or digest == self._origin["function"] or digest == first()):
                raise InputError(
                    f"the folder {path} holds results of a different function: its code, the "
                    "data that it refers to, or the version of Python has changed. "
                    "Choose another folder, or keep those results with accept_changes=True"
                )
            self.done[record["key"]] = Outcome(record["results"])
        if others := sorted(releases - {__version__}):
            notify(f"{path} has rows from cvxjko {', '.join(others)}, which are kept as they are")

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
        try:
            with replacing(self._path / f"member-{key}.json") as draft:
                draft.write_text(json.dumps(record, indent=1, allow_nan=False), encoding="utf-8")
        except OSError as error:  # raising would throw away the table as well
            notify(f"a result is in the table, but could not be saved in {self._path}: {error}")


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
        whole = "error" in record and isinstance(record.get("key"), str)
        if whole and all(isinstance(record.get(part), dict) for part in ("origin", "results")):
            return record
    notify(f"{file} is damaged, so its member counts as not done")
    return None
