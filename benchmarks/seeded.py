"""What the stress runs share: their flags, and a pool of one-threaded workers."""

import argparse
import multiprocessing
import os
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor


def outcomes(
    examine: Callable[[int], object], description: str, unit: str, count: int
) -> Iterator[tuple[int, object]]:
    """Each seed that the command line asks for, and what `examine` says of it."""
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument(f"--{unit}", dest="count", type=int, default=count)
    parser.add_argument("--first", type=int, default=0)
    parser.add_argument("--workers", type=int, default=2)
    arguments = parser.parse_args()
    os.environ.update(OMP_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1")
    seeds = range(arguments.first, arguments.first + arguments.count)
    with ProcessPoolExecutor(arguments.workers, multiprocessing.get_context("spawn")) as pool:
        yield from zip(seeds, pool.map(examine, seeds), strict=True)
