"""Files that are whole or absent after a crash, and a lock that dies with its process."""

from __future__ import annotations

import errno
import os
import sys
import uuid
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from cvxjko.errors import InputError, InputNotice

_PARTIAL = ".cvxjko-partial-"
_NO_LOCKS = (errno.ENOLCK, errno.ENOSYS, errno.EOPNOTSUPP)


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """A temporary path to write to, which reaches the disk and then becomes `path` at once."""
    partial = path.with_name(f"{_PARTIAL}{uuid.uuid4().hex[:8]}-{path.name}")
    try:
        yield partial
        with open(partial, "rb+") as file:
            os.fsync(file.fileno())
        os.replace(partial, path)
    except OSError as error:
        raise OSError(error.errno, error.strerror or str(error), str(path)) from error
    finally:
        with suppress(OSError):
            partial.unlink()
    # This makes the new name last through a power cut. Windows cannot open a folder.
    with suppress(OSError):
        descriptor = os.open(path.parent, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)


def remove_partial_files(folder: Path) -> None:
    """Delete what a killed writer left half written."""
    for path in folder.glob(f"{_PARTIAL}*"):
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
            message = f"{folder}: this file system has no locks, so a second writer is not refused"
            warnings.warn(message, InputNotice, stacklevel=2)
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
