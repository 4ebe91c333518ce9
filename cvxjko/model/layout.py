"""Where the particles of a step are: their sites, their cells, and the rule that ties G to φ."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from cvxjko import _validate as check
from cvxjko._validate import Floats
from cvxjko.geometry.diagram import Diagram
from cvxjko.geometry.sites import Sites
from cvxjko.geometry.spaces import Space
from cvxjko.geometry.transport import nonempty_cells
from cvxjko.model.measure import Measure
from cvxjko.model.rules import RULES, Coupling, Rule, StencilRule
from cvxjko.model.vacuum import LIGHTNESS


class Layout:
    """All of a step that depends on no energy and no τ. See `Step` for the arguments.

    A flow builds one, chooses the rest of the step from it, and passes it on to the `Objective`.
    The first `shown` sites are the measure's points, and the rest are ghost particles. Whatever
    needs cells waits until it is asked for, so that a step can be refused for its size first.
    """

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
        """What the cells share: the space's volume, and what lies beyond any exits."""
        return float(self.voronoi.volumes.sum()) if self.space.is_linearized else self.space.volume

    @cached_property
    def voronoi(self) -> Diagram:
        return self.cells_at(self.sites.voronoi_phi())

    @cached_property
    def reference(self) -> Diagram:
        """Cells with none empty: the Voronoi cells, if they will do."""
        return self.voronoi if self.space.is_linearized else nonempty_cells(self.voronoi)

    @cached_property
    def rule(self) -> Rule:
        if self.follows_centroids:
            return StencilRule(self.reference, centroids=True)
        return RULES[self.gradient](self.reference)

    @property
    def stencil(self) -> Coupling:
        rule = self.rule if isinstance(self.rule, StencilRule) else StencilRule(self.reference)
        return rule.coupling(self.reference)
