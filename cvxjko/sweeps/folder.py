"""A sweep's folder: one JSON file for each member that has ended."""

from __future__ import annotations

import json
import os
from collections import Counter
from pathlib import Path
from typing import Any

from cvxjko import __version__
from cvxjko._durable import replacing
from cvxjko.errors import InputError, notify
from cvxjko.legacy.sweep_digests import RELEASES, NotRestatable, Release
from cvxjko.sweeps.fingerprint import fingerprint
from cvxjko.sweeps.member import Outcome

_FORMAT, _VERSION = "cvxjko-sweep-member", 1
_DIGESTS = 2  # how functions and members are identified; rows of releases 0.1 and 0.2 do not say


class SweepFolder:
    """The rows of a function on a grid. `done` has those that succeeded earlier, by their index."""

    def __init__(
        self,
        path: str | os.PathLike[str],
        function: Any,
        points: list[dict[str, Any]],
        accept_changes: bool,
    ) -> None:
        if not isinstance(path, str | os.PathLike):
            raise InputError(f"folder must be a path, not {path!r}")
        self._path = Path(path).absolute()
        digest = fingerprint(function)
        self._origin = {"function": digest, "cvxjko": __version__, "digests": _DIGESTS}
        self._keys = _keys(points)
        try:
            self._path.mkdir(parents=True, exist_ok=True)
        except OSError as error:
            raise InputError(f"cannot make the folder {path}: {error.strerror}") from None
        if not os.access(self._path, os.W_OK):
            raise InputError(f"the folder {path} is not writable")

        records = map(_read, sorted(self._path.glob("member-*.json")))
        rows = [record for record in records if record is not None and record["error"] is None]
        recent = [row for row in rows if "digests" in row["origin"]]
        old = [row for row in rows if "digests" not in row["origin"]]
        if not accept_changes:
            self._require_made_by({digest}, recent)
            if old:
                self._require_made_by(self._old_digests(function), old)
        releases = {str(row["origin"].get("cvxjko")) for row in rows}
        if others := sorted(releases - {__version__}):
            notify(f"{path} has rows from cvxjko {', '.join(others)}, which are kept as they are")
        self.done = _matched(self._keys, recent)
        if old:
            self._add_old_rows(points, old)

    def _require_made_by(self, digests: set[str], rows: list[dict[str, Any]]) -> None:
        if any(str(row["origin"].get("function")) not in digests for row in rows):
            raise InputError(
                f"the folder {self._path} holds results of a different function: its code, the "
                "data that it refers to, or the version of Python has changed. "
                "Choose another folder, or keep those results with accept_changes=True"
            )

    def _old_digests(self, function: Any) -> set[str]:
        digests = set()
        for release in RELEASES:
            try:
                digests.add(fingerprint(function, release))
            except NotRestatable as error:
                held = error
        if not digests:
            raise InputError(
                f"the folder {self._path} holds results from cvxjko 0.2 or earlier, which cannot "
                f"be checked against a function that refers to {held}. If the function has not "
                "changed, keep them with accept_changes=True. If it has, choose another folder"
            )
        return digests

    def _add_old_rows(self, points: list[dict[str, Any]], rows: list[dict[str, Any]]) -> None:
        old_keys = [_keys(points, release) for release in RELEASES]
        for keys in old_keys:
            self.done = _matched(keys, rows) | self.done
        unknown = [
            index
            for index, keys in enumerate(zip(*old_keys, strict=True))
            if not any(keys) and index not in self.done
        ]
        if unknown:
            notify(
                f"{self._path} has rows from cvxjko 0.2 or earlier, which cannot be matched to "
                f"parameters that hold results such as Cells. So {len(unknown)} member(s) are run, "
                "perhaps again. The old rows stay in the folder"
            )

    def save(self, index: int, parameters: dict[str, Any], outcome: Outcome) -> None:
        key = self._keys[index]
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


def _keys(points: list[dict[str, Any]], release: Release | None = None) -> list[str | None]:
    """A name for each member that does not depend on its place. Repeats are numbered.

    It is None where that of an earlier `release` cannot be known.
    """
    seen: Counter[str] = Counter()
    keys: list[str | None] = []
    for point in points:
        try:
            digest = fingerprint(point, release)[:32]
        except NotRestatable:
            keys.append(None)
        else:
            seen[digest] += 1
            keys.append(f"{digest}-{seen[digest]}")
    return keys


def _matched(keys: list[str | None], rows: list[dict[str, Any]]) -> dict[int, Outcome]:
    results = {row["key"]: row["results"] for row in rows}
    return {index: Outcome(results[key]) for index, key in enumerate(keys) if key in results}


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
