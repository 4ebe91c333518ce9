"""CSV tables. Each number has the digits that read back as the same float."""

from __future__ import annotations

import csv
from collections.abc import Iterable, Iterator, Sequence
from itertools import repeat
from pathlib import Path
from typing import Any

from cvxjko.exports.frames import Frame
from cvxjko.model.measure import Measure

_OF_A_SOLUTION = (
    *("energy", "transport_cost", "value", "lower_bound", "gap"),
    *("residual", "scale", "status", "seconds"),
)
_OF_A_PARTICLE = ("particle", "x", "y", "mass", "area", "density", "phi")


class CsvWriter:
    PATTERNS: tuple[str, ...] = (r"(steps|particles|pixels)\.csv",)

    def __init__(self, folder: Path) -> None:
        self._folder = folder

    def write(self, frame: Frame) -> Iterator[Path]:
        solution, columns = frame.solution, frame.columns
        row: list[Any] = [frame.step, frame.time, frame.state.total_mass]
        row += [getattr(solution, name, None) for name in _OF_A_SOLUTION]
        header: tuple[str, ...] = ("total_mass", *_OF_A_SOLUTION)
        if frame.evacuated is not None:
            header, row = (*header, "evacuated"), [*row, frame.evacuated]
        yield from self._add("steps", frame, header, [row])
        table, names = "pixels", tuple(columns)
        if isinstance(frame.state, Measure):
            table, names = "particles", _OF_A_PARTICLE
        values = [columns[name].tolist() if name in columns else repeat(None) for name in names]
        rows = zip(repeat(frame.step), repeat(frame.time), *values)
        yield from self._add(table, frame, names, rows)

    def finish(self) -> Iterator[Path]:
        return iter(())

    def _add(
        self, table: str, frame: Frame, names: Sequence[str], rows: Iterable[Sequence[Any]]
    ) -> Iterator[Path]:
        path = self._folder / f"{table}.csv"
        with path.open("a" if frame.step else "w", newline="", encoding="utf-8") as file:
            writer = csv.writer(file, lineterminator="\n")
            if not frame.step:
                writer.writerow(["step", "time", *names])
            writer.writerows(rows)
        if not frame.step:
            yield path
