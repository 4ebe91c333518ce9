"""One JKO step: what is to be minimized."""

from __future__ import annotations

from dataclasses import dataclass

from cvxjko import _validate as check
from cvxjko._validate import Floats
from cvxjko.errors import InputError
from cvxjko.geometry.spaces import Region, Space, space_of
from cvxjko.model.costs import particle_costs, require_capacity
from cvxjko.model.energies.base import Energy, internal_terms
from cvxjko.model.energies.explicit import ExplicitTerm
from cvxjko.model.layout import Layout, LinearizedLayout, layout_in
from cvxjko.model.measure import Measure
from cvxjko.model.rules import RULES


@dataclass(frozen=True, eq=False, repr=False)
class Step:
    """One JKO step: a convex problem in the potential φ and the new positions G.

    With a_p the length, area or volume of the Laguerre cell of the point p, it minimizes

        Σ μ_p |G_p − p|² / (2τ) + Σ a_p U(μ_p / a_p) + Σ μ_p V(G_p) + Σ Σ μ_p μ_q W(G_p − G_q).

    The arguments are also its attributes. Flows set the last five, and a step of your own seldom
    needs them.

    Parameters
    ----------
    measure : Measure
        The points p and their masses μ_p.
    energy : Energy
        The terms U, V and W. All must be convex.
    domain : Domain or Room
        What the cells tile. In a room the areas are linearized, and `gradient` must be "stencil".
    tau : float
        The length τ of a step.
    gradient : {"free", "stencil", "steiner"}, default "free"
        The rule for G_p. It is any point of the cell, a formula for the cell's middle that is
        linear in φ, or the cell's Steiner point. The last is not convex.
    light_points : Measure, optional
        Nearly massless points that hold empty space. They count in the objective, but a solution's
        arrays leave them out.
    pixels : bool, default False
        Whether each point stands for a pixel, whose stretching then counts as transport.
    smoothing : float, default 0
        The weight of a penalty on facets that move further than their two cells do.
    targets : array_like, shape (N, d), optional
        The places from which transport is measured, if they are not the points.
    offsets : array_like, shape (N, d), optional
        What `Solution.pushforward` takes off G. With them, the stencil follows the cells' centroids
        in place of their Steiner points.

    Raises
    ------
    InputError
        If a term is not convex, if `tau` is too long for a semi-convex one, or if the mass does not
        fit under a cap.

    Examples
    --------
    >>> import cvxjko as jko
    >>> square, pair = jko.Domain.box(0, 0, 1, 1), jko.Measure([(0.25, 0.5), (0.75, 0.5)])
    >>> step = jko.Step(pair, jko.Power(2), square, tau=0.1)
    >>> round(jko.solve(step).value, 5)  # the density is 1 already, so nothing moves
    1.0
    """

    measure: Measure
    energy: Energy
    domain: Region
    tau: float
    gradient: str = "free"
    light_points: Measure | None = None
    pixels: bool = False
    smoothing: float = 0
    targets: Floats | None = None
    offsets: Floats | None = None

    def __post_init__(self) -> None:
        if not len(check.instance(self.measure, "measure", Measure)):
            raise InputError("the measure has no points: everybody has left the room")
        check.instance(self.energy, "energy", Energy)
        space = space_of(self.domain)
        object.__setattr__(self, "tau", check.positive(self.tau, "tau"))
        check.choice(self.gradient, "gradient", RULES)
        if self.light_points is not None:
            check.instance(self.light_points, "light_points", Measure)
        if not isinstance(self.pixels, bool):
            raise InputError(f"pixels must be true or false, not {self.pixels!r}")
        object.__setattr__(self, "smoothing", check.number(self.smoothing, "smoothing"))
        if self.smoothing < 0 or (self.smoothing and self.pixels):
            raise InputError("smoothing must not be negative, and must be 0 for pixels")
        for name in ("targets", "offsets"):
            if (given := getattr(self, name)) is not None:
                object.__setattr__(self, name, check.array(given, name, self.measure.points.shape))
        if self.offsets is not None and (self.gradient != "stencil" or self.pixels):
            raise InputError('offsets need gradient="stencil", and particles in place of pixels')
        for term in self.energy.terms:
            if isinstance(term, ExplicitTerm):
                raise InputError(
                    f"a Step is convex, and {term} need not be. Use flow, which takes it "
                    "explicitly: run.solutions then holds the convex steps"
                )
        self._require_fit(space)
        whole = layout_of(self).with_ghosts
        require_capacity(internal_terms(self.energy), whole.total_mass, space)
        particle_costs(self.energy, whole, space.walls, self.tau)  # refuses a tau that is too long

    def _require_fit(self, space: Space) -> None:
        if self.gradient not in space.rules:
            rules = " or ".join(f'gradient="{rule}"' for rule in space.rules)
            cause = "is for polygons with walls" if space.is_convex else "rests on convex cells"
            raise InputError(f'{space.name} needs {rules}, not "{self.gradient}", which {cause}')
        if self.pixels and not space.has_pixels:
            raise InputError(f"{space.name} takes particles, not pixels")
        space.require_fit(self.measure.points, "points")
        if self.light_points is not None:
            space.require_fit(self.light_points.points, "light_points")

    def _repr_latex_(self) -> str:
        from cvxjko.model.latex import step_formula  # its terms import cvxpy

        return step_formula(self, isinstance(layout_of(self), LinearizedLayout))

    def __repr__(self) -> str:
        light = "" if self.light_points is None else f" and {len(self.light_points)} light points"
        return (
            f"Step(tau={self.tau:g}, gradient={self.gradient!r})\n"
            f"  measure  {self.measure}{light}\n  energy   {self.energy}\n  domain   {self.domain}"
        )


def layout_of(step: Step) -> Layout:
    """A new `Layout` of the step. Pass it on, so that its cells are built only once."""
    space, has_offsets = (
        space_of(check.instance(step, "step", Step).domain),
        step.offsets is not None,
    )
    return layout_in(space, step.measure, step.gradient, step.light_points, has_offsets)


def require_exact_cells(step: Step, what: str) -> None:
    """Refuse a linearized step, for `what` needs the exact convex cells of a φ."""
    if isinstance(layout := layout_of(step), LinearizedLayout):
        raise InputError(
            f"{what} needs the convex cells of a Domain. A step in {layout.space.name} is "
            "linearized: solve gives its certified gap, and compare_methods sets scp against newton"
        )
