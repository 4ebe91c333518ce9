"""Energies as sums of weighted terms, and the two kinds of term."""

from __future__ import annotations

import copy
import math
from collections.abc import Iterable
from typing import Any

import numpy as np

from cvxjko import _validate as check
from cvxjko._validate import Floats
from cvxjko.errors import InputError
from cvxjko.geometry.walls import Walls
from cvxjko.model.energies.forces import Force, SemiconvexForce
from cvxjko.model.energies.particle_cost import ParticleCost, named, root_of


class Energy:
    """A sum of terms. Energies add with `+`, and scale by a positive number with `*` or `/`.

    Parameters
    ----------
    parts : iterable of Energy, default ()
        What to add up. `Energy()` is zero, as for a flow that has only a drift.

    Examples
    --------
    >>> import cvxjko as jko
    >>> (jko.Entropy() + jko.Power(2)) / 2
    Entropy(weight=0.5) + Power(m=2.0, weight=0.5)
    """

    def __init__(self, parts: Iterable[Energy] = ()) -> None:
        listed = [parts] if isinstance(parts, Energy) else parts
        checked = (check.instance(part, "each part of an energy", Energy) for part in listed)
        self._terms = tuple(term for part in checked for term in part.terms)

    @property
    def terms(self) -> tuple[Term, ...]:
        """The terms of the sum, as a tuple."""
        return self._terms

    def __add__(self, other: Energy) -> Energy:
        return Energy([self, other])

    def __radd__(self, other: Any) -> Energy:
        return self if isinstance(other, int) and other == 0 else self + other  # sum() starts at 0

    def __mul__(self, factor: float) -> Energy:
        factor = check.positive(factor, "an energy's factor")
        terms = tuple(scaled(term, factor) for term in self.terms)
        return terms[0] if len(terms) == 1 else Energy(terms)

    __rmul__ = __mul__

    def __truediv__(self, divisor: float) -> Energy:
        return self * (1 / check.positive(divisor, "an energy's divisor"))

    def __repr__(self) -> str:
        return " + ".join(map(repr, self.terms)) or "Energy()"


class Term(Energy):
    """One term. Its methods leave `weight` out; the step applies it."""

    weight: float = 1.0
    _parameters: tuple[str, ...] = ("weight",)  # the attributes that the constructor takes

    def __init__(self, weight: float = 1) -> None:
        self.weight = check.positive(weight, "weight")

    @property
    def terms(self) -> tuple[Term, ...]:
        return (self,)

    def _expression(self, masses: Floats, gradient: Any, roots: Any, typical_density: float) -> Any:
        """The term in the cvxpy variables G and t of `formulate`; None if it adds nothing."""
        raise NotImplementedError

    def __repr__(self) -> str:
        arguments = ", ".join(f"{name}={value!r}" for name, value in arguments_of(self).items())
        return f"{type(self).__name__}({arguments})"


class InternalEnergy(Term):
    """The base class of internal energies ∫ U(ρ). Subclass it to write your own U.

    Define `value`, `derivative` and `second_derivative`, and leave the weight out of them. U must
    meet McCann's condition in the domain's dimension d: t^d U(1/t^d) is convex in t and does not
    increase. That is tested before each solve. Define `conic` too if `method="conic"` is to take
    the term.

    Parameters
    ----------
    weight : float, default 1
        A positive factor.

    Attributes
    ----------
    max_density : float
        The density beyond which U is infinite. By default there is none.

    Examples
    --------
    >>> import cvxjko as jko
    >>> class Square(jko.InternalEnergy):
    ...     def value(self, density):
    ...         return density**2
    ...
    ...     def derivative(self, density):
    ...         return 2 * density
    ...
    ...     def second_derivative(self, density):
    ...         return 0 * density + 2
    >>> square, pair = jko.Domain.box(0, 0, 1, 1), jko.Measure([(0.25, 0.5), (0.75, 0.5)])
    >>> round(jko.solve(jko.Step(pair, Square(), square, 0.1), "newton").value, 5)
    1.0
    """

    max_density: float = math.inf

    def value(self, density: Floats) -> Floats:
        """U(r), without the weight.

        Parameters
        ----------
        density : ndarray, shape (N,)
            The densities r.

        Returns
        -------
        ndarray, shape (N,)
        """
        raise InputError(f"{type(self).__name__} must define value(density)")

    def derivative(self, density: Floats) -> Floats:
        """U′(r), without the weight.

        Parameters
        ----------
        density : ndarray, shape (N,)
            The densities r.

        Returns
        -------
        ndarray, shape (N,)
        """
        raise InputError(f"{type(self).__name__} must define derivative(density)")

    def second_derivative(self, density: Floats) -> Floats:
        """U″(r), without the weight.

        Parameters
        ----------
        density : ndarray, shape (N,)
            The densities r.

        Returns
        -------
        ndarray, shape (N,)
        """
        raise InputError(f"{type(self).__name__} must define second_derivative(density)")

    def pressure(self, density: Floats) -> Floats:
        """The pressure r U′(r) − U(r). Override it if that difference loses digits.

        Parameters
        ----------
        density : ndarray, shape (N,)
            The densities r.

        Returns
        -------
        ndarray, shape (N,)
        """
        return density * self.derivative(density) - self.value(density)

    def conic(self, density: Floats, stretch: Any) -> Any:
        """The energy u² U(r/u²) of a unit cell of density r whose sides grow by the factor u.

        This planar form serves on a line too. In space it is not used.

        Parameters
        ----------
        density : ndarray, shape (N,)
            The densities r.
        stretch : cvxpy.Expression, shape (N,)
            The factors u.

        Returns
        -------
        cvxpy.Expression, shape (N,)
            It must be convex by cvxpy's rules.
        """
        raise InputError(f"{self} has no conic form")

    @property
    def has_conic_form(self) -> bool:
        """Whether `conic` can be called."""
        return type(self).conic is not InternalEnergy.conic

    def _conic(self, density: Floats, stretch: Any, dimension: int) -> Any:
        """u^d U(r/u^d). A length that grows by u is as a square whose sides grow by √u."""
        return self.conic(density, stretch if dimension == 2 else root_of(stretch, 2))

    def _has_conic_form(self, dimension: int) -> bool:
        return self.has_conic_form and dimension < 3

    def _require_dimension(self, dimension: int) -> None:
        """Refuse parameters that are known to break McCann's condition there."""

    def _expression(self, masses: Floats, gradient: Any, roots: Any, typical_density: float) -> Any:
        """Σ t^d U(μ/t^d), by way of its conic form."""
        import cvxpy as cp

        density = self._unit_density(typical_density)
        volumes = named(masses, "mu")
        if density != 1:
            volumes = volumes / named(density, "rho")
        d = gradient.shape[1]
        form = self._conic(np.full(len(masses), density), roots / root_of(volumes, d), d)
        return volumes @ form if isinstance(form, cp.Expression) or np.any(form) else None

    def _unit_density(self, typical: float) -> float:
        """The density of stretch 1. Any is right, but solvers need an atom's argument near 1."""
        return min(10.0 ** round(math.log10(typical)), self.max_density / 2)


class ParticleEnergy(Term):
    """A term that depends on the particles' positions. Its mathematics is in its `_cost`."""

    def _cost(self, origin: Floats, spread: float | None) -> ParticleCost:
        raise NotImplementedError

    def _as_force(self, walls: Walls) -> Force | None:
        """The term as an implicit force, if that is the better way to take it.

        A semi-convex one would otherwise limit the length of a step.
        """
        cost = self._cost(walls.origin, None)
        if cost.convexity >= 0 or cost.pairwise or not cost.smooth:
            return None
        cost.check(walls.samples, 1)
        cost.require_periodic(walls)
        return SemiconvexForce(cost, walls)

    def _expression(self, masses: Floats, gradient: Any, roots: Any, typical_density: float) -> Any:
        return cost_of(self, np.zeros(gradient.shape[1])).expression(gradient, masses)


def cost_of(term: ParticleEnergy, origin: Floats, spread: float | None = None) -> ParticleCost:
    """The term as a function of positions that are measured from `origin`.

    `spread` is about how far apart the positions will be, so that the cost can scale its cones.
    """
    return term._cost(origin, spread)


def force_in_place_of(term: ParticleEnergy, walls: Walls) -> Force | None:
    return term._as_force(walls)


def internal_terms(energy: Energy) -> list[InternalEnergy]:
    return [term for term in energy.terms if isinstance(term, InternalEnergy)]


def least_cap(terms: Iterable[InternalEnergy]) -> float:
    """The density that the terms keep every cell under. It is infinite if none has a cap."""
    return min((term.max_density for term in terms), default=math.inf)


def arguments_of(term: Term) -> dict[str, Any]:
    """The constructor's arguments that are plain data."""
    return {name: np.asarray(getattr(term, name)).tolist() for name in term._parameters}


def scaled(term: Term, factor: float) -> Term:
    changed = copy.copy(term)
    changed.weight = term.weight * factor
    return changed
