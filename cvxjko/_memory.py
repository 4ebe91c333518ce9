"""Refuse a solve that memory cannot hold. Clarabel would abort the whole process instead."""

from __future__ import annotations

import ctypes
import math
import os
from collections.abc import Iterator
from contextlib import suppress
from functools import cache
from pathlib import Path

from cvxjko.errors import MemoryRefusal

# The most that was measured, and a quarter more.
BYTES_PER_POINT = {"newton": 20_000, "scp": 40_000, "conic": 66_000}
_BYTES_PER_PAIR = 8_000  # of an all-pairs interaction
_CGROUPS, _OWN_GROUPS = Path("/sys/fs/cgroup"), Path("/proc/self/cgroup")


def require_memory(method: str, points: int, interactions: int = 0, dimension: int = 2) -> None:
    """`method` is "conic" for any program with exact cones."""
    pairs = interactions * points * (points - 1) // 2 * _BYTES_PER_PAIR
    needed, room = _bytes(method, points, dimension) + pairs, capacity()
    if needed <= room:
        return
    fits = not interactions and _bytes("newton", points, dimension) <= room
    what = {"conic": "the exact cone program"}.get(method, f'method="{method}"')
    advice = ', or method="newton" on a Step, if it takes the energy' if fits else ""
    raise MemoryRefusal(
        f"{what} needs about {needed / 1e9:.2g} GB of memory for {points:,} points, and this "
        f"process can have {room / 1e9:.2g} GB. Use fewer points{advice}"
    )


def _bytes(method: str, points: int, dimension: int) -> float:
    each = BYTES_PER_POINT[method]
    if dimension == 3:  # a cell has more facets there, and a factorization fills in far more
        return points * (3.5 * each + 150 * points ** (2 / 3))
    return points * each


def capacity() -> float:
    """In bytes: what the machine, this process's cgroups and its own limits still leave it."""
    mapped, resident, data = _in_use()
    limits = [limit - resident for limit in _cgroup_limits()]
    with suppress(AttributeError, ValueError, OSError):  # Windows tells none of this
        limits.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE") - resident)
    with suppress(ImportError):
        import resource

        for kind, taken in ((resource.RLIMIT_AS, mapped), (resource.RLIMIT_DATA, data)):
            if (limit := resource.getrlimit(kind)[0]) != resource.RLIM_INFINITY:
                limits.append(limit - taken)
    return max(min(limits, default=math.inf), 0)


def _cgroup_limits() -> Iterator[int]:
    groups = ["0::/", "1:memory:/"]  # in a container, its own group may be the root of the mount
    with suppress(OSError):
        groups += _OWN_GROUPS.read_text().splitlines()
    for file in _limit_files(_CGROUPS, *groups):
        with suppress(OSError, ValueError):  # the group is gone, or its limit is "max"
            yield int(file.read_text())


@cache  # each step of a flow asks
def _limit_files(mount: Path, *groups: str) -> list[Path]:
    """Those of some groups and of all above them, in versions 1 and 2: see cgroups(7)."""
    files = set()
    for _, controllers, group in (line.split(":", 2) for line in groups):
        if not controllers or "memory" in controllers.split(","):
            name = "memory.limit_in_bytes" if controllers else "memory.max"
            folders = Path(group), *Path(group).parents
            files |= {Path(f"{mount}/{controllers}/{folder}/{name}") for folder in folders}
    return list(filter(os.path.exists, files))


def _in_use() -> list[int]:
    """The address space, the resident memory and the data that this process holds now."""
    try:
        pages = Path("/proc/self/statm").read_text().split()
    except OSError:
        return [0, 0, 0]
    freed = _freed_heap()
    return [max(int(pages[k]) * os.sysconf("SC_PAGE_SIZE") - freed, 0) for k in (0, 1, 5)]


class _HeapInfo(ctypes.Structure):
    _fields_ = [("counts", ctypes.c_size_t * 10)]  # glibc's struct mallinfo2


def _freed_heap() -> int:
    """What earlier solves gave back to malloc. It is still held, and the next one reuses it."""
    if (mallinfo := getattr(ctypes.CDLL(None), "mallinfo2", None)) is None:
        return 0
    mallinfo.restype = _HeapInfo
    return mallinfo().counts[8]  # fordblks
