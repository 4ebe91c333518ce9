"""What the stress runs share: their flags, and a pool of one-threaded workers."""

import argparse
import multiprocessing
import os
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import ProcessPoolExecutor
from functools import partial


def outcomes(
    examine: Callable[[int], object],
    description: str,
    unit: str,
    count: int,
    spaces: Sequence[str] = (),
) -> Iterator[tuple[int, object]]:
    """Each seed that the command line asks for, and what `examine` says of it."""
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument(f"--{unit}", dest="count", type=int, default=count)
    parser.add_argument("--first", type=int, default=0)
    parser.add_argument("--workers", type=int, default=2)
    if spaces:
        parser.add_argument("--space", choices=spaces, default=spaces[0])
    arguments = parser.parse_args()
    if spaces:
        examine = partial(examine, space=arguments.space)
    os.environ.update(OMP_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1")
    seeds = range(arguments.first, arguments.first + arguments.count)
    with ProcessPoolExecutor(arguments.workers, multiprocessing.get_context("spawn")) as pool:
        yield from zip(seeds, pool.map(examine, seeds), strict=True)


def tally(found: Iterable[tuple[int, tuple[str, str]]], usual: str) -> Counter:
    """Print each seed whose outcome is not the `usual` one, and then the count of each outcome."""
    counts = Counter()
    for seed, (outcome, line) in found:
        counts[outcome] += 1
        if outcome != usual:
            print(f"seed {seed}, {outcome}: {line}", flush=True)
    print(*(f"{count:6,}  {outcome}" for outcome, count in counts.most_common()), sep="\n")
    return counts
