"""Files that are whole or absent after a crash, and a lock that dies with its process."""

from __future__ import annotations

import errno
import os
import shutil
import sys
import uuid
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from cvxjko.errors import InputError, notify

_PARTIAL = ".cvxjko-partial-"
_NO_LOCKS = (errno.ENOLCK, errno.ENOSYS, errno.EOPNOTSUPP)


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """A temporary path to write to, which reaches the disk and then becomes `path` at once."""
    partial = path.with_name(f"{_PARTIAL}{uuid.uuid4().hex[:8]}-{path.name}")
    try:
        yield partial
        _sync(partial)
        os.replace(partial, path)
    except OSError as error:
        raise OSError(error.errno, error.strerror or str(error), str(path)) from error
    finally:
        with suppress(OSError):
            partial.unlink()
    _sync_names(path.parent)


@contextmanager
def staging(folder: Path, outdated: Iterable[Path]) -> Iterator[Path]:
    """A temporary folder to write to. Only once all its files have reached the disk do they move
    into `folder`, and the `outdated` files there go.
    """
    draft = folder / f"{_PARTIAL}{uuid.uuid4().hex[:8]}"
    try:
        draft.mkdir()
        yield draft
        files = {folder / p.relative_to(draft): p for p in sorted(draft.rglob("*")) if p.is_file()}
        for path, partial in files.items():
            _sync(partial)
            path.parent.mkdir(exist_ok=True)
        for path, partial in files.items():
            os.replace(partial, path)
        for path in set(outdated) - files.keys():
            path.unlink()
    except OSError as error:
        raise OSError(error.errno, error.strerror or str(error), str(folder)) from error
    finally:
        shutil.rmtree(draft, ignore_errors=True)
    for parent in {path.parent for path in files}:
        _sync_names(parent)


def _sync(path: Path) -> None:
    with open(path, "rb+") as file:
        os.fsync(file.fileno())


def _sync_names(folder: Path) -> None:
    """This makes new names last through a power cut. Windows cannot open a folder."""
    with suppress(OSError):
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)


def remove_partial_files(folder: Path) -> None:
    """Delete what a killed writer left half written."""
    for path in folder.glob(f"{_PARTIAL}*"):
        if path.is_dir():
            shutil.rmtree(path)
        else:
            path.unlink(missing_ok=True)


@contextmanager
def sole_writer(folder: Path) -> Iterator[None]:
    """Create a folder if need be, and hold its lock. The lock file stays, and is harmless."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
        descriptor = os.open(folder / ".cvxjko-lock", os.O_RDWR | os.O_CREAT, 0o666)
    except OSError as error:
        if error.errno in (errno.ENOSPC, errno.EDQUOT):
            raise
        raise InputError(f"{folder}: cannot write to a folder here: {error.strerror}") from None
    try:
        try:
            _lock(descriptor)
        except OSError as error:
            if error.errno not in _NO_LOCKS:
                raise InputError(
                    f"{folder}: another process is writing a run here. Wait for it to end, or "
                    "choose another folder (--out)"
                ) from None
            notify(f"{folder}: this file system has no locks, so a second writer is not refused")
        yield
    finally:
        with suppress(OSError):
            _lock(descriptor, release=True)  # a forked child would otherwise keep it
        os.close(descriptor)


def _lock(descriptor: int, release: bool = False) -> None:
    if sys.platform == "win32":
        import msvcrt

        msvcrt.locking(descriptor, msvcrt.LK_UNLCK if release else msvcrt.LK_NBLCK, 1)
    else:
        import fcntl

        fcntl.flock(descriptor, fcntl.LOCK_UN if release else fcntl.LOCK_EX | fcntl.LOCK_NB)
