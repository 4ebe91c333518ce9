"""Where a round linearizes, and what it has learnt from the rounds before."""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np

from cvxjko._validate import Floats, Ints
from cvxjko.geometry.diagram import Diagram
from cvxjko.model.objective import Candidate, Objective
from cvxjko.programs.linearized import LinearizedProgram, rival_pairs
from cvxjko.solvers.search import Search

_NEAR = 2  # spreads of its cell: after a full step, a pair that G is further from is dropped


@dataclass(frozen=True, eq=False)
class Linearization:
    """A `base`, the `pairs` to hold beside its edges, the cap's last multipliers, and the
    `probes` that show the kinks of a rule that is not convex.
    """

    base: Candidate
    pairs: Ints
    cap_pressures: Floats | float = 0.0
    probes: list[Diagram] = field(default_factory=list)

    @classmethod
    def first(cls, objective: Objective, start: Candidate) -> Linearization:
        return cls(start, rival_pairs(objective, start.diagram))

    def program(
        self, objective: Objective, scale: float, model: str, least_area: float
    ) -> LinearizedProgram:
        links = objective.rule.links(self.base.diagram, self.pairs)
        return LinearizedProgram(
            objective, self.base, links, scale, model, self.cap_pressures, least_area, self.probes
        )

    def after(self, program: LinearizedProgram, search: Search) -> Linearization:
        """At the end of the search, with the pairs so far and the likeliest next ones."""
        base, pairs = search.reached, program.links.planes.keys
        diagram = base.diagram
        if search.length == 1 and program.objective.rule.leaves_choice:
            planes = diagram.sites.from_keys(pairs)
            slacks = planes.slacks(diagram.phi, base.positions)
            pairs = pairs[slacks < _NEAR * diagram.spreads(planes)]
        pairs = np.r_[pairs, rival_pairs(program.objective, diagram)]
        return Linearization(base, pairs, program.cap_pressures, search.probes(self.probes))
