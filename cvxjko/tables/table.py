"""A table of numbers that remembers their places in the user's file, and its columns' roles."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass, replace

import numpy as np

from cvxjko._validate import Bools, Floats, Ints
from cvxjko.errors import InputError, notify
from cvxjko.tables.numerals import ambiguity_of

_SPELLINGS = {
    "x": "x px xs xcoord xpos lon long longitude easting",
    "y": "y py ys ycoord ypos lat latitude northing",
    "mass": "mass masses m mu μ masse masa massa prob probability",
    "weight": "weight weights w",
    "phi": "phi φ potential potentials",
    "gx": "gx g1 gradx gradientx",
    "gy": "gy g2 grady gradienty",
    "area": "area areas cellarea cellareas integrals",
    "index": "index idx id i n no nr row rowname rownames label name point unnamed0",
}
_ROLES = {word: role for role, words in _SPELLINGS.items() for word in words.split()}
_IN_SPACE = {"z": "z pz zs zcoord zpos", "gz": "gz g3 gradz gradientz", "volume": "volume volumes"}
_ROLES_IN_SPACE = _ROLES | {w: role for role, words in _IN_SPACE.items() for w in words.split()}
_QUALIFIER = re.compile("coord(inate)?s?|pos(ition)?|point|particle|values?|in|[mck]?m|k?g")
_BRACKETED_UNIT = re.compile(r"(?<=\w) ?(?:\([^()]*\)|\[[^\[\]]*\])")


def without_units(text: str) -> str:
    """A header without the "(m)" or "[kg]" after its names."""
    return _BRACKETED_UNIT.sub("", text)


def is_longitude(name: str) -> bool:
    return bool(re.match(r"(?i)\W*(lon|long|longitude)(?![a-z])", name))


def role(name: str, dimension: int = 2) -> str | None:
    """One of x, y, mass, weight, phi, gx, gy, area and index, or None for any other name.

    In space there are z, gz and volume too.
    """
    bare = unicodedata.normalize("NFKC", without_units(name)).casefold()
    words = re.findall(r"[^\W_]+", re.sub(r"^\(?\d+[:)]", "", bare))  # as in "# 1:x 2:y"
    if not words:
        return None
    # A leading m or g is a name; after another word it is a unit.
    kept = [
        word
        for index, word in enumerate(words)
        if not _QUALIFIER.fullmatch(word) or (index == 0 and len(word) == 1)
    ]
    known = _ROLES_IN_SPACE if dimension == 3 else _ROLES
    return known.get("".join(words)) or known.get("".join(kept))


def are_numbered(names: Sequence[str]) -> bool:
    """Whether these are a program's default names, such as V1, V2, V3 or 0, 1, 2."""
    if not names:
        return False
    stem = names[0][:-1]
    return any(all(name == f"{stem}{k}" for k, name in enumerate(names, first)) for first in (0, 1))


@dataclass(frozen=True)
class Column:
    """`values` has NaN where a cell is not a number; `position` counts from 0 in the file."""

    name: str
    position: int
    values: Floats

    @property
    def role(self) -> str | None:
        return role(self.name)

    @property
    def has_numbers(self) -> bool:
        return not np.isnan(self.values).all()

    @property
    def counts_rows(self) -> bool:
        """Whether it runs 0, 1, 2, ... or 1, 2, 3, ..., as an index would."""
        first = self.values[0]
        return first in (0, 1) and np.array_equal(self.values, first + np.arange(len(self.values)))

    def __str__(self) -> str:
        return f"column {self.name[:40]!r}" if self.name else f"column {self.position + 1}"


@dataclass(frozen=True)
class Table:
    """Columns of `values`, with "" in `names` for those that have none.

    A text table also has the line number of each row, and `cell`, the text at a line number and
    a position. `row_names` is the column that pandas or R put before the others, if any.
    """

    source: str
    values: Floats
    names: Sequence[str]
    positions: Sequence[int]
    lines: Ints | None = None
    cell: Callable[[int, int], str] | None = None
    row_names: Floats | None = None
    first_row_may_be_header: bool = False

    @classmethod
    def unnamed(cls, source: str, values: Floats) -> Table:
        width = values.shape[1]
        return cls(source, values, names=[""] * width, positions=range(width))

    def __len__(self) -> int:
        return len(self.values)

    @property
    def width(self) -> int:
        return self.values.shape[1]

    @property
    def has_names(self) -> bool:
        """Whether a header says more than that the columns are the first, the second and so on."""
        return any(self.names) and not are_numbered(self.names)

    def columns(self) -> list[Column]:
        return list(map(Column, self.names, self.positions, self.values.T))

    def find(self, wanted: str) -> Column | None:
        """The column whose name has the role `wanted`."""
        found = [column for column in self.columns() if role(column.name, 3) == wanted]
        if len(found) > 1:
            raise self.error(f"{found[0]} and {found[1]} both stand for {wanted}: rename one")
        return found[0] if found else None

    def named(self, name: str) -> Column:
        """The column of that name, in any case if need be."""
        if not isinstance(name, str):
            raise InputError(f"the name of a column must be text, not {name!r}")
        columns = self.columns()
        found = [column for column in columns if column.name == name]
        found = found or [c for c in columns if c.name.casefold() == name.strip().casefold()]
        if len(found) != 1:
            have = f"the names are {self.listed_names()}" if any(self.names) else "none has a name"
            raise self.error(f"{len(found) or 'no'} column(s) are named {name!r}: {have}")
        return found[0]

    def with_columns(self, kept: Sequence[int]) -> Table:
        names = [self.names[k] for k in kept]
        positions = [self.positions[k] for k in kept]
        return replace(self, values=self.values[:, kept], names=names, positions=positions)

    def with_rows(self, kept: Ints) -> Table:
        lines = None if self.lines is None else self.lines[kept]
        row_names = None if self.row_names is None else self.row_names[kept]
        return replace(self, values=self.values[kept], lines=lines, row_names=row_names)

    def listed_names(self) -> str:
        return ", ".join(repr(name[:40]) for name in self.names[:12])

    def resolve_first_row(self, lengths: Collection[int] = ()) -> Table:
        """Decide whether a first row 0, 1, 2 is data, from the `lengths` the table may have."""
        if not self.first_row_may_be_header or len(self) in lengths or self.lines is None:
            return self
        if len(self) - 1 in lengths:
            self.notice("this is taken for the header that pandas gives unnamed columns", 0)
            return replace(self, values=self.values[1:], lines=self.lines[1:])
        if self.width == 1:
            return self
        raise self.error(
            "this row could be data, or the header that pandas gives unnamed columns: delete it "
            "if it is a header, or write its 0 as 0.0 if it is data",
            0,
        )

    def numbers(self, columns: Sequence[Column], needed: Bools | None = None) -> Floats:
        """The columns side by side, checked to be finite in the `needed` rows (default: all)."""
        values = np.column_stack([column.values for column in columns])
        bad = ~np.isfinite(values)
        if needed is not None:
            bad &= needed[:, None]
        if bad.any():
            row, k = divmod(int(bad.argmax()), len(columns))
            raise self._bad_cell(row, columns[k])
        return values

    def all_numbers(self) -> Floats:
        """Every value, checked to be finite."""
        bad = ~np.isfinite(self.values)
        if bad.any():
            row, k = divmod(int(bad.argmax()), self.width)
            raise self._bad_cell(row, Column(self.names[k], self.positions[k], self.values[:, k]))
        return self.values

    def place(self, row: int) -> str:
        return f"row {row} (from 0)" if self.lines is None else f"line {self.lines[row]}"

    def error(self, cause: str, row: int | None = None) -> InputError:
        return InputError(self._message(cause, row))

    def notice(self, change: str, row: int | None = None) -> None:
        notify(self._message(change, row))

    def _message(self, text: str, row: int | None) -> str:
        where = "" if row is None else f", {self.place(row)}"
        return f"{self.source}{where}: {text}"

    def _bad_cell(self, row: int, column: Column) -> InputError:
        if self.cell is None or self.lines is None:
            return self.error(f"{column} has {column.values[row]}, not a finite number", row)
        text = self.cell(self.lines[row], column.position)
        if not text:
            return self.error(f"{column} is empty", row)
        hint = " (if this line is a title, start it with #)" * (row == 0 and not any(self.names))
        cause = ambiguity_of(text) or f"not a finite number{hint}"
        return self.error(f"{column} has {text[:40]!r}, {cause}", row)
