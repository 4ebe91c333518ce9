"""Refuse a solve that memory cannot hold. Clarabel would abort the whole process instead."""

from __future__ import annotations

import math
import os
from contextlib import suppress
from functools import cache
from pathlib import Path

from cvxjko.errors import InputError

# The most that was measured, and a quarter more.
BYTES_PER_POINT = {"newton": 20_000, "scp": 40_000, "conic": 66_000}
_BYTES_PER_PAIR = 8_000  # of an all-pairs interaction
_GROUP_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


def require_memory(method: str, points: int, interactions: int = 0, dimension: int = 2) -> None:
    """`method` is "conic" for any program with exact cones."""
    pairs = interactions * points * (points - 1) // 2 * _BYTES_PER_PAIR
    needed, room = _bytes(method, points, dimension) + pairs, capacity()
    if needed <= room:
        return
    fits = not interactions and _bytes("newton", points, dimension) <= room
    what = {"conic": "the exact cone program"}.get(method, f'method="{method}"')
    advice = ', or method="newton" on a Step, if it takes the energy' if fits else ""
    raise InputError(
        f"{what} needs about {needed / 1e9:.2g} GB of memory for {points:,} points, and this "
        f"process can have {room / 1e9:.2g} GB. Use fewer points{advice}"
    )


def _bytes(method: str, points: int, dimension: int) -> float:
    each = BYTES_PER_POINT[method]
    if dimension == 3:  # a cell has more facets there, and a factorization fills in far more
        return points * (3.5 * each + 150 * points ** (2 / 3))
    return points * each


def capacity() -> float:
    """In bytes: the least of the machine's memory, its container's, and this process's limits."""
    limits = [math.inf]
    with suppress(AttributeError, ValueError, OSError):  # Windows tells none of this
        limits.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
    for path in _GROUP_LIMITS:
        with suppress(OSError, ValueError):
            limits.append(int(Path(path).read_text()))
    with suppress(ImportError):
        import resource

        for kind, taken in ((resource.RLIMIT_AS, _mapped_at_first()), (resource.RLIMIT_DATA, 0)):
            if (limit := resource.getrlimit(kind)[0]) != resource.RLIM_INFINITY:
                limits.append(max(limit - taken, 0))
    return min(limits)


@cache
def _mapped_at_first() -> int:
    """Libraries take address space too. What a solve adds later is reused by the next."""
    with suppress(OSError):
        return int(Path("/proc/self/statm").read_text().split()[0]) * os.sysconf("SC_PAGE_SIZE")
    return 0
