"""One frame of a table of trajectories, which has a row for each person at each time."""

from __future__ import annotations

import re
from dataclasses import replace

import numpy as np

from cvxjko import _validate as check
from cvxjko.tables.table import Column, Table, without_units

# The earlier kind of name wins.
_FRAME_NAMES = ("fr|frames?(id|no|nr|number|index)?", "(time)?step", "t|time(s|stamp)?")
_PERSON_NAMES = ("id|(pers|person|ped|pedestrian|agent|track|particle)(id)?",)


def _find(table: Table, patterns: tuple[str, ...]) -> Column | None:
    names = [re.sub(r"[\W_]", "", without_units(name)).casefold() for name in table.names]
    for pattern in patterns:
        for name, column in zip(names, table.columns(), strict=True):
            if re.fullmatch(pattern, name):
                return column
    return None


def notice_frames(table: Table) -> None:
    column = _find(table, _FRAME_NAMES[:2])
    if column is not None and len(frames := np.unique(column.values)) > 1:
        table.notice(f"all {len(frames):,} frames of {column} are read as one: choose a frame")


def one_frame(table: Table, frame: float) -> Table:
    """Its rows, without the columns of the frame and the person."""
    frame = check.number(frame, "frame")
    if not table.has_names:
        if table.width < 4:
            raise table.error(f"a trajectory has id, frame, x and y, not {table.width} columns")
        table = replace(table, names=["id", "frame", "x", "y", *table.names[4:]])
        table.notice(
            "the columns have no names, and are read as id, frame, x, y. If that is not their "
            "order, name them all with columns"
        )
    if (column := _find(table, _FRAME_NAMES)) is None:
        raise table.error(
            f"no column is named frame; the names are {table.listed_names()}: choose one, as in "
            'columns={"frame": "clock"}'
        )
    frames = table.numbers([column])[:, 0]
    if not len(rows := np.flatnonzero(np.isclose(frames, frame, rtol=1e-13, atol=0))):
        nearest = frames[np.abs(frames - frame).argmin()]
        raise table.error(
            f"there is no frame {frame:.15g}: {column} runs from {frames.min():.15g} to "
            f"{frames.max():.15g}, and the nearest is {nearest:.15g}"
        )
    table = table.with_rows(rows)
    if (person := _find(table, _PERSON_NAMES)) is not None:
        order = np.argsort(person.values, kind="stable")
        if len(twice := order[1:][np.diff(person.values[order]) == 0]):
            who = f"{person.values[twice[0]]:.15g}"
            raise table.error(f"{person} has {who} twice in frame {frame:.15g}", int(twice[0]))
    spent = {column.position, None if person is None else person.position}
    return table.with_columns([k for k, at in enumerate(table.positions) if at not in spent])
