"""`sweep`: one function over a grid of parameters, as a table."""

from __future__ import annotations

import contextlib
import inspect
import itertools
import math
import os
from collections.abc import Callable, Iterable, Mapping
from concurrent.futures import Executor, ProcessPoolExecutor
from typing import Any

import numpy as np
from tqdm.auto import tqdm

from cvxjko import _validate as check
from cvxjko.errors import InputError
from cvxjko.sweeps.folder import SweepFolder
from cvxjko.sweeps.member import Member, Outcome, require_sendable
from cvxjko.sweeps.workers import Outcomes, in_this_process, on_executor, on_local_processes

_MAX_MEMBERS = 100_000
_OWN_COLUMNS = ("status", "error")


def sweep(
    function: Callable[..., Any],
    grid: Mapping[str, Iterable[Any]] | Iterable[Mapping[str, Any]],
    *,
    executor: Any = None,
    workers: int | None = None,
    folder: str | os.PathLike[str] | None = None,
    accept_changes: bool = False,
    progress: bool = False,
) -> list[dict[str, Any]]:
    """Call a function for each member of a grid of parameters, and tabulate the results.

    A member that fails does not stop the others.

    Parameters
    ----------
    function : callable
        It is called as `function(**parameters)`. It returns a `Problem` or a `Simulation`, which is
        then run; or a `Run`, a `Solution` or a dict of numbers.
    grid : dict of lists, or list of dicts
        All combinations of those values, or just those members.
    executor : concurrent.futures.Executor, distributed.Client or "serial", optional
        Where the members run. By default it is on local processes.
    workers : int, optional
        The number of local processes. By default there is one for each core.
    folder : str or os.PathLike, optional
        Each row is saved there as it ends, and a rerun skips those that are done.
    accept_changes : bool, default False
        Whether to keep rows in `folder` that another function wrote, or this one before an edit.
    progress : bool, default False
        Whether to draw a progress bar on standard error.

    Returns
    -------
    list of dict
        One flat row for each member, as `pandas.DataFrame` takes them. It holds the parameters, the
        results, `status` ("done" or "failed") and `error`. A flow's results include `final_time`,
        `final_energy`, `max_density`, `variance`, `max_gap` and `seconds`.

    Raises
    ------
    InputError
        If `folder` holds the results of another function.

    Examples
    --------
    >>> import cvxjko as jko
    >>> jko.sweep(lambda a, b: {"sum": a + b}, {"a": [1], "b": [2]}, executor="serial")
    [{'a': 1, 'b': 2, 'sum': 3, 'status': 'done', 'error': None}]
    """
    points = _points(grid)
    _require_callable_with(function, points)
    executor = _checked_executor(executor, workers)
    entries = [{name: _table_entry(value) for name, value in point.items()} for point in points]
    store = None if folder is None else SweepFolder(folder, function, points, accept_changes)
    outcomes = {} if store is None else dict(store.done)
    members = {
        index: Member(function, point)
        for index, point in enumerate(points)
        if index not in outcomes
    }
    with (
        contextlib.closing(_started(members, executor, workers)) as ended,
        tqdm(total=len(points), initial=len(outcomes), unit="member", disable=not progress) as bar,
    ):
        for index, outcome in ended:
            outcomes[index] = outcome
            if store is not None:
                store.save(index, entries[index], outcome)
            bar.update()
    return _table(entries, [outcomes[index] for index in range(len(points))])


def _points(grid: Any) -> list[dict[str, Any]]:
    if isinstance(grid, Mapping):
        axes = [_listed(values, f"grid[{name!r}]") for name, values in grid.items()]
        check.require_at_most(math.prod(map(len, axes)), _MAX_MEMBERS, "members")
        points = [dict(zip(grid, values, strict=True)) for values in itertools.product(*axes)]
    else:
        points = _listed(grid, "grid")
    for index, point in enumerate(points):
        if not isinstance(point, Mapping):
            raise InputError(f"grid[{index}] must be a dict of parameters, not {point!r}")
        for name in point:
            if not isinstance(name, str) or name in _OWN_COLUMNS:
                raise InputError(
                    f"grid has a parameter {name!r}: names must be text, and 'status' and "
                    "'error' are the table's own"
                )
    return [dict(point) for point in points]


def _listed(values: Any, name: str) -> list[Any]:
    # A set has no order for the table to keep.
    if isinstance(values, str | bytes | set | Mapping) or not np.iterable(values):
        raise InputError(f"{name} must be a list, even for one value, not {values!r}")
    listed = list(itertools.islice(values, _MAX_MEMBERS + 1))
    if not 0 < len(listed) <= _MAX_MEMBERS:
        raise InputError(f"{name} must not be empty, nor longer than {_MAX_MEMBERS:,}")
    return listed


def _require_callable_with(function: Any, points: list[dict[str, Any]]) -> None:
    if not callable(function):
        raise InputError(f"function must be callable, not {type(function).__name__}")
    try:
        signature = inspect.signature(function, follow_wrapped=False)
    except ValueError:  # some built-in functions have none
        return
    for names in dict.fromkeys(tuple(point) for point in points):
        try:
            signature.bind(**dict.fromkeys(names))
        except TypeError as error:
            given = ", ".join(names)
            raise InputError(f"function cannot take the grid's ({given}): {error}") from None


def _checked_executor(executor: Any, workers: int | None) -> Any:
    if workers is not None:
        check.integer(workers, "workers")
        if executor is not None:
            raise InputError("workers counts the default local processes: leave executor out")
    if hasattr(executor, "get_executor"):
        return executor.get_executor(pure=False)  # or Dask would run equal members only once
    if not (executor is None or isinstance(executor, Executor) or executor == "serial"):
        raise InputError(
            'executor must be a concurrent.futures.Executor, a Dask Client or "serial", '
            f"not {executor!r}"
        )
    return executor


def _started(members: dict[int, Member], executor: Any, workers: int | None) -> Outcomes:
    if executor == "serial" or not members:
        return in_this_process(members)
    on_dask = type(executor).__module__.startswith("distributed.")
    if executor is None or on_dask or isinstance(executor, ProcessPoolExecutor):
        require_sendable(next(iter(members.values())).function, "function")
        named = [pair for member in members.values() for pair in member.parameters.items()]
        for name, value in {id(pair[1]): pair for pair in named}.values():
            require_sendable(value, f"the parameter {name!r}")
    if executor is None:
        return on_local_processes(members, workers)
    return on_executor(members, executor)


def _table_entry(value: Any) -> Any:
    """A parameter as the table shows it."""
    if isinstance(value, np.generic):
        value = value.item()
    if isinstance(value, int | float | str | None):
        return value
    return getattr(value, "__name__", None) or str(value)


def _table(entries: list[dict[str, Any]], outcomes: list[Outcome]) -> list[dict[str, Any]]:
    parameters = dict.fromkeys(name for row in entries for name in row)
    results = dict.fromkeys(name for outcome in outcomes for name in outcome.results)
    columns: dict[str, str] = {}
    for name in results:
        column = name
        while column in (*parameters, *_OWN_COLUMNS, *columns):
            column = f"result_{column}"
        columns[column] = name
    return [
        {name: row.get(name) for name in parameters}
        | {column: outcome.results.get(name) for column, name in columns.items()}
        | {"status": "done" if outcome.error is None else "failed", "error": outcome.error}
        for row, outcome in zip(entries, outcomes, strict=True)
    ]
