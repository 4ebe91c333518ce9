"""What the name of a column or of a stored array says about its content."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Sequence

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
_QUALIFIER = re.compile("coord(inate)?s?|pos(ition)?|point|particle|values?|in|[mck]?m|k?g")
_BRACKETED_UNIT = re.compile(r"(?<=\w) ?(?:\([^()]*\)|\[[^\[\]]*\])")


def without_units(text: str) -> str:
    """A header without the "(m)" or "[kg]" after its names."""
    return _BRACKETED_UNIT.sub("", text)


def role(name: str) -> str | None:
    """One of x, y, mass, weight, phi, gx, gy, area and index, or None for any other name."""
    bare = unicodedata.normalize("NFKC", without_units(name)).casefold()
    words = re.findall(r"[^\W_]+", re.sub(r"^\(?\d+[:)]", "", bare))  # as in "# 1:x 2:y"
    if not words:
        return None
    # A leading m or g is a name; after another word it is a unit.
    kept = [w for k, w in enumerate(words) if not _QUALIFIER.fullmatch(w) or (k, len(w)) == (0, 1)]
    return _ROLES.get("".join(words)) or _ROLES.get("".join(kept))


def are_numbered(names: Sequence[str]) -> bool:
    """Whether these are a program's default names, such as V1, V2, V3 or 0, 1, 2."""
    stem = names[0][:-1] if names else ""
    return any(
        bool(names) and all(name == f"{stem}{k}" for k, name in enumerate(names, first))
        for first in (0, 1)
    )
