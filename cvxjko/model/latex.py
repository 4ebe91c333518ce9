"""A step's formula in LaTeX, for notebooks."""

from __future__ import annotations

import re
from collections.abc import Callable
from typing import Any

from cvxjko.model.energies.base import InternalEnergy, Term
from cvxjko.model.energies.internal import Congestion, Entropy, MaxDensity, Power
from cvxjko.model.energies.nonsmooth import DistanceInteraction, DistancePotential, Interaction
from cvxjko.model.energies.smooth import GaussianPotential, QuadraticInteraction, QuadraticPotential

_SUMS = {
    "U(r)": r"\sum_p a_p U\left(\frac{\mu_p}{a_p}\right)",
    "V(x)": r"\sum_p \mu_p V(G_p)",
    "W(z)": r"\sum_{p,q} \mu_p \mu_q W(G_p - G_q)",
    "W(x, y)": r"\sum_{p,q} \mu_p \mu_q W(G_p, G_q)",
}
_RULES = {
    "free": r"G_p \in \operatorname{cell}_p(\varphi)",
    "stencil": r"G_p = \operatorname{stencil}_p(\varphi)",
    "steiner": r"G_p = \text{the Steiner point of } \operatorname{cell}_p(\varphi)",
}
# By exact type, since a subclass may have another formula.
_FORMULAS: dict[type, Callable[[Any], str]] = {
    Entropy: lambda term: r"r \log r",
    Power: lambda term: (
        r"r \log r"
        if term.m == 1
        else rf"\frac{{r^{{{_number(term.m)}}}}}{{{_number(term.m)} - 1}}"
    ),
    Congestion: lambda term: rf"r^{{{_number(term.alpha)}}} \log \frac{{1}}{{1 - \sqrt r}}",
    QuadraticPotential: lambda term: f"{_distance(term)}^2",
    DistancePotential: lambda term: f"{_distance(term)}^{{{_number(term.power)}}}",
    GaussianPotential: lambda term: (
        rf"\exp\left(-{_distance(term)}^2 / {_number(2 * term.width**2)}\right)"
    ),
    QuadraticInteraction: lambda term: "|z|^2",
    DistanceInteraction: lambda term: f"|z|^{{{_number(term.power)}}}",
}


def step_formula(step: Any, is_linearized: bool) -> str:
    """The objective of a `Step`, its constraints, and what U, V and W are."""
    terms = step.energy.terms
    functions = {name: [term for term in terms if _function_of(term) == name] for name in _SUMS}
    functions = {name: own for name, own in functions.items() if own}
    start = "p" if step.targets is None else r"\operatorname{target}_p"
    parts = [rf"\sum_p \frac{{\mu_p |G_p - {start}|^2}}{{2\tau}}", *map(_SUMS.get, functions)]
    parts += [r"\operatorname{stretch}(\varphi)"] * bool(step.pixels or step.smoothing)
    area = (
        "linearized area"
        if is_linearized
        else ("length", "area", "volume")[step.domain.dimension - 1]
    )
    conditions = [
        _RULES[step.gradient],
        rf"a_p = \text{{{area} of }} \operatorname{{cell}}_p(\varphi)",
    ]
    conditions += [rf"\mu_p / a_p \le {_number(t.bound)}" for t in terms if type(t) is MaxDensity]
    given = [rf"\tau = {_number(step.tau)}"]
    given += [
        f"{name} = " + " + ".join(_formula(t, name) for t in own) for name, own in functions.items()
    ]
    lines = {
        r"\min_{\varphi, G}": " + ".join(map(str, parts)),
        r"\text{subject to}": r", \quad ".join(conditions),
        r"\text{where}": r", \quad ".join(given),
    }
    rows = r" \\ ".join(rf"{head} \quad & {line}" for head, line in lines.items())
    return rf"$$\begin{{aligned}} {rows} \end{{aligned}}$$"


def _function_of(term: Term) -> str | None:
    if isinstance(term, InternalEnergy):
        return None if type(term) is MaxDensity else "U(r)"
    if isinstance(term, Interaction) and term.of == "pairs":
        return "W(x, y)"
    return "W(z)" if isinstance(term, Interaction | QuadraticInteraction) else "V(x)"


def _formula(term: Term, function: str) -> str:
    factor = "" if term.weight == 1 else rf"{_number(term.weight)} \cdot "
    if type(term) in _FORMULAS:
        return factor + _FORMULAS[type(term)](term)
    name = re.sub("[^A-Za-z0-9]", "", type(term).__name__)
    return rf"{factor}\operatorname{{{name}}}{function[1:]}"


def _distance(term: Any) -> str:
    if not any(term.center):
        return "|x|"
    return f"|x - ({', '.join(map(_number, term.center))})|"


def _number(value: float) -> str:
    digits, _, exponent = f"{value:g}".partition("e")
    return rf"({digits} \cdot 10^{{{int(exponent)}}})" if exponent else digits
