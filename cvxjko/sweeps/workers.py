"""Run a sweep's members here, on local processes or on an executor, and yield each as it ends."""

from __future__ import annotations

import contextlib
import multiprocessing
import os
import queue
import signal
import threading
from collections.abc import Generator, Iterable, Iterator
from concurrent import futures
from typing import Any

from cvxjko.errors import InputError, notify
from cvxjko.sweeps.member import Member, Outcome

Outcomes = Generator[tuple[int, Outcome], None, None]

_THREAD_COUNTS = (
    "OMP_NUM_THREADS",
    "OPENBLAS_NUM_THREADS",
    "MKL_NUM_THREADS",
    "VECLIB_MAXIMUM_THREADS",
    "RAYON_NUM_THREADS",
)


def in_this_process(members: dict[int, Member]) -> Outcomes:
    for index, member in members.items():
        yield index, member()


def on_executor(members: dict[int, Member], executor: futures.Executor) -> Outcomes:
    running: dict[futures.Future[Outcome], int] = {}
    unfinished = dict(members)
    try:
        with contextlib.suppress(futures.BrokenExecutor):
            for index, member in members.items():
                running[executor.submit(member)] = index
        for future in _as_completed(running):
            # Dask keeps a result while its future is held, and computes it again if it is lost.
            index = running.pop(future)
            try:
                outcome = future.result()
            except futures.BrokenExecutor:
                continue
            except Exception as error:
                outcome = Outcome.failure(error)
            del unfinished[index], future
            yield index, outcome
    finally:
        for future in running:
            future.cancel()
    # One dead worker breaks a whole process pool. New workers would lack a pool's initializer.
    plain_pool = isinstance(executor, futures.ProcessPoolExecutor)
    if unfinished and plain_pool and getattr(executor, "_initializer", None) is None:
        notify(f"the process pool broke: {len(unfinished)} members go to new local processes")
        yield from on_local_processes(unfinished, getattr(executor, "_max_workers", None))
    else:
        for index in unfinished:
            yield index, Outcome(error="the executor broke, as when one of its workers dies")


def _as_completed(running: dict[futures.Future[Outcome], int]) -> Iterator[futures.Future[Outcome]]:
    """As `futures.as_completed`, which waits for ever if an executor drops its queue."""
    ended: queue.SimpleQueue[futures.Future[Outcome]] = queue.SimpleQueue()
    _queue_when_done(running, ended)  # a loop here would keep the last future alive
    while running:
        yield ended.get()


def _queue_when_done(
    running: Iterable[futures.Future[Outcome]], ended: queue.SimpleQueue[Any]
) -> None:
    for future in running:
        future.add_done_callback(ended.put)


def on_local_processes(members: dict[int, Member], workers: int | None) -> Outcomes:
    """Each worker is a pool of its own, so that its death costs only the member it was running."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    waiting = list(members)[::-1]
    running: dict[futures.Future[Outcome], tuple[int, _Worker]] = {}
    idle: list[_Worker] = []
    try:
        while waiting or running:
            while waiting and len(running) < (workers or cores or 1):
                worker, index = idle.pop() if idle else _Worker(), waiting.pop()
                running[worker.submit(members[index])] = index, worker
            for future in futures.wait(running, return_when=futures.FIRST_COMPLETED).done:
                index, worker = running.pop(future)
                if (error := future.exception()) is None:
                    idle.append(worker)
                    yield index, future.result()
                else:
                    worker.stop()
                    yield index, worker.failure(error)
    finally:
        for _, worker in running.values():
            worker.stop()
        for worker in idle:
            worker.pool.shutdown()
            worker.stop()


class _Worker:
    def __init__(self) -> None:
        context = multiprocessing.get_context("spawn")  # a fork would inherit BLAS's threads
        self._worker_end, self._parent_end = context.Pipe(duplex=False)
        self.pool = futures.ProcessPoolExecutor(1, context, _exit_with_parent, (self._worker_end,))
        with _one_thread_each():
            self._started = self.pool.submit(os.getpid)

    def submit(self, member: Member) -> futures.Future[Outcome]:
        try:
            return self.pool.submit(member)
        except futures.BrokenExecutor as error:
            failed: futures.Future[Outcome] = futures.Future()
            failed.set_exception(error)
            return failed

    def stop(self) -> None:
        self._parent_end.close()
        self.pool.shutdown()
        self._worker_end.close()

    def failure(self, error: BaseException) -> Outcome:
        if self._started.exception() is not None:
            raise InputError(
                "the worker processes could not start. Each imports the main script, so that "
                'must be a file that calls sweep under `if __name__ == "__main__":`. '
                'Or pass executor="serial"'
            )
        if isinstance(error, futures.BrokenExecutor):
            return Outcome(error="the worker process died, as after a crash or for lack of memory")
        return Outcome.failure(error)


def _exit_with_parent(pipe: Any) -> None:
    """End this worker when the sweep closes its end of the pipe, or is itself killed."""

    def watch() -> None:
        with contextlib.suppress(EOFError, OSError):
            pipe.recv_bytes()
        os._exit(1)

    signal.signal(signal.SIGINT, signal.SIG_IGN)  # Ctrl-C is the sweep's to handle
    threading.Thread(target=watch, daemon=True).start()


@contextlib.contextmanager
def _one_thread_each() -> Iterator[None]:
    """BLAS reads these as it loads, so they must be set before a worker starts."""
    before = {name: os.environ[name] for name in _THREAD_COUNTS if name in os.environ}
    os.environ.update(dict.fromkeys(_THREAD_COUNTS, "1"))
    try:
        yield
    finally:
        for name in _THREAD_COUNTS:
            os.environ.pop(name, None)
        os.environ.update(before)
