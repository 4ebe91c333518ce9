"""Where the particles of a step are: their sites, their cells, and the rule that ties G to φ."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from cvxjko import _validate as check
from cvxjko._validate import Floats
from cvxjko.geometry.diagram import Diagram
from cvxjko.geometry.ring import RingSearch
from cvxjko.geometry.sites import Sites
from cvxjko.geometry.spaces import RoomSpace, Space
from cvxjko.geometry.transport import nonempty_cells
from cvxjko.model.energies.base import Energy, internal_terms, least_cap
from cvxjko.model.measure import Measure
from cvxjko.model.rules import RULES, Coupling, Rule, StencilRule
from cvxjko.model.vacuum import LIGHTNESS, light_ring

_ELBOW_ROOM = 1.5  # widths of a particle at the cap: those further apart do not feel each other
_FEWEST_ACROSS = 15  # cells, in a room whose particles are pushed: coarser ones could not follow
_FINEST = 1e-2  # of a room's radius: a ring this wide keeps particles with no pressure distinct


class Layout:
    """All of a step that depends on no energy and no τ. See `Step` for the arguments.

    A flow builds one, chooses the rest of the step from it, and passes it on to the `Objective`.
    The first `shown` sites are the measure's points, and the rest are ghost particles. Whatever
    needs cells waits until it is asked for, so that a step can be refused for its size first.
    """

    caveat: str | None = None  # what a certificate is for, if not for the paper's step

    def __init__(
        self,
        space: Space,
        measure: Measure,
        gradient: str,
        light_points: Measure | None = None,
        follows_centroids: bool = False,
    ) -> None:
        self.space, self.measure, self.light_points = space, measure, light_points
        self.gradient, self.follows_centroids = gradient, follows_centroids
        self.shown, self.with_ghosts = len(measure), measure
        if (light := light_points) is not None:
            points = np.r_[measure.points, light.points]
            self.with_ghosts = Measure(points, np.r_[measure.masses, light.masses])

    @cached_property
    def _family(self) -> tuple[Sites, Callable[[Floats], Diagram]]:
        measure = self.with_ghosts
        return self.space.diagrams(measure.points, anchor=int(measure.masses.argmax()))

    @property
    def sites(self) -> Sites:
        return self._family[0]

    def cells_at(self, phi: Floats) -> Diagram:
        return self._family[1](phi)

    def local_phi(self, phi: ArrayLike) -> Floats:
        name = "phi" if self.shown == self.sites.count else "phi, followed by light_phi,"
        return self.sites.to_local(check.array(phi, name, (self.sites.count,)))

    @cached_property
    def masses(self) -> Floats:
        """Those of all the sites. Any that the space has added are light."""
        masses = self.with_ghosts.masses
        added = np.full(self.sites.count - len(masses), LIGHTNESS * masses[: self.shown].min())
        return np.r_[masses, added]

    @cached_property
    def volume(self) -> float:
        """What the cells share."""
        return self.space.volume

    @cached_property
    def voronoi(self) -> Diagram:
        return self.cells_at(self.sites.voronoi_phi())

    @cached_property
    def reference(self) -> Diagram:
        """Cells with none empty: the Voronoi cells, if they will do."""
        return nonempty_cells(self.voronoi)

    @cached_property
    def rule(self) -> Rule:
        if self.follows_centroids:
            return StencilRule(self.reference, centroids=True)
        return RULES[self.gradient](self.reference)

    @property
    def stencil(self) -> Coupling:
        rule = self.rule if isinstance(self.rule, StencilRule) else StencilRule(self.reference)
        return rule.coupling(self.reference)

    def least_scale(self, tau: float, has_pressure: bool, staying: float, kinks: float) -> float:
        """A size for a step whose forces cancel, so that nothing else has one.

        `staying` is the transport cost of not moving, and `kinks` the force of nonsmooth terms.
        """
        # With no pressure, particles rest on a kink. Take its work over 1e-4 of the domain.
        return 0.0 if has_pressure else 1e-4 * self.space.walls.radius * kinks

    # The rest is asked of a layout that has no light points yet.

    @property
    def cloud(self) -> Diagram:
        """The Voronoi cells of the particles alone."""
        return self.voronoi

    def ring_search(self, energy: Energy, is_pushed: bool) -> RingSearch:
        """How to look for empty space. `is_pushed` says that forces act beside the `energy`."""
        return RingSearch(0.0, np.full(self.shown, math.inf), masses=self.measure.masses)

    def ghosts(self, search: RingSearch) -> Measure | None:
        return light_ring(self.space, self.cloud, self.measure.masses, search)

    def cells_with_ghosts(self, energy: Energy, is_pushed: bool) -> Diagram:
        """The Voronoi cells of the particles, followed by those of their light points."""
        if (light := self.ghosts(self.ring_search(energy, is_pushed))) is None:
            return self.cloud
        return self.space.voronoi(np.r_[self.measure.points, light.points])


class LinearizedLayout(Layout):
    """That of a step in a room. Its volumes are those of the Voronoi cells, and linear in φ."""

    caveat = (
        "in a room the areas are linearized: the certificate is for that convex program, which is "
        "outside the paper's theorem"
    )

    @cached_property
    def volume(self) -> float:
        """With what lies beyond any exits."""
        return float(self.voronoi.volumes.sum())

    @cached_property
    def reference(self) -> Diagram:
        return self.voronoi

    def least_scale(self, tau: float, has_pressure: bool, staying: float, kinks: float) -> float:
        # Forces are in the targets, and those who reach theirs cost nothing. So take 1 % of
        # the cost of those moves; or for particles at rest, that of a move by 1 % of a cell.
        resting = 1e-4 * float(self.measure.masses.mean()) * self.space.volume / (2 * tau)
        return 1e-2 * staying if has_pressure else max(1e-2 * staying, resting)

    @cached_property
    def cloud(self) -> Diagram:
        return self.space.voronoi(self.measure.points)

    def ring_search(self, energy: Energy, is_pushed: bool) -> RingSearch:
        """A large cell would hardly follow its particle. So an isolated one gets its own ring."""
        masses, internal = self.measure.masses, internal_terms(energy)
        widest, cap = math.sqrt(self.space.volume) / _FEWEST_ACROSS, least_cap(internal)
        coarsest, elbow_room = np.full(len(masses), math.inf), None
        if math.isfinite(cap) and not any(term.pressure(np.array([cap / 2])) for term in internal):
            coarsest = elbow_room = _ELBOW_ROOM * np.sqrt(masses / cap)
            if len(masses) > 1:  # but a thin crowd is a cloud like any other
                sites = self.cloud.sites
                usual = np.median(sites.tree.query(sites.centered, k=[2])[0])
                coarsest = np.maximum(elbow_room, min(usual, widest))
        elif is_pushed or len(internal) < len(energy.terms):
            coarsest[:] = widest
        finest = 0 if internal else _FINEST * self.space.walls.radius
        return RingSearch(finest, coarsest, masses=masses, elbow_room=elbow_room)


def layout_in(
    space: Space,
    measure: Measure,
    gradient: str = "stencil",
    light_points: Measure | None = None,
    follows_centroids: bool = False,
) -> Layout:
    kind = LinearizedLayout if isinstance(space, RoomSpace) else Layout
    return kind(space, measure, gradient, light_points, follows_centroids)
