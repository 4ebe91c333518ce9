"""How earlier releases built their steps, as changes to the stages of today's `Scheme`."""

from __future__ import annotations

from typing import Any

from cvxjko._validate import Floats

EDITION = 3  # of the scheme, in each step that is stored. Releases 0.1 and 0.2 wrote none
FIXED_SMOOTHING = 0.05  # that of a stencil step of release 0.2


class FirstParticleStages:
    """Release 0.1 did not even its cells, and its light points missed narrow gaps."""

    evens = False

    def _ring_search(self, layout: Any) -> Any:
        search = super()._ring_search(layout)  # type: ignore[misc]
        return search._replace(finds_gaps=False, masses=None)


class FirstGridStages:
    """In release 0.1 a pixel that a wall cuts stood at its centroid."""

    def _places(self, grid: Any) -> tuple[Floats, Floats | None]:
        return grid._points, None


def second_ring(search: Any) -> Any:
    """Release 0.2 took any hole for a vacuum, also between the people of a thin crowd."""
    coarsest = search.coarsest if search.elbow_room is None else search.elbow_room
    return search._replace(coarsest=coarsest, masses=None)
