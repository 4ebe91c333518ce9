"""Errors of flows against an exact solution, and their orders in space and in time."""

from __future__ import annotations

import math
from collections.abc import Iterable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from cvxjko import _validate as check
from cvxjko.checks.exact import Barenblatt, HeatMode, OrnsteinUhlenbeck, gaussian_step
from cvxjko.checks.l1_distance import l1_distance
from cvxjko.errors import InputError
from cvxjko.flows.problem import Run
from cvxjko.flows.stepping import flow
from cvxjko.geometry.domain import Domain, box_of

Exact = HeatMode | Barenblatt | OrnsteinUhlenbeck


@dataclass(frozen=True, eq=False, repr=False)
class ConvergenceStudy:
    """`table` has a row for each flow, in a form that `pandas.DataFrame` takes.

    Its `moment` is a heat mode's decay factor, or else the second moment. That moment's relative
    `error` is the sum of `time_error`, which exact steps of this τ would make too, and
    `space_error`, the rest. `l1` is the density's distance from the exact one, and `space_l1`
    from that of the exact steps.

    `order_h` and `l1_order_h` are the slopes of the two space errors in h = N^(−1/d), at the most
    steps. `order_tau` comes from how the moment changes with τ at the most points, which cancels
    a space error that does not depend on τ. They need two counts and three step counts, or are
    None.
    """

    table: list[dict[str, Any]]
    order_h: float | None
    l1_order_h: float | None
    order_tau: float | None

    def __repr__(self) -> str:
        orders = {"h": self.order_h, "h for L1": self.l1_order_h, "tau": self.order_tau}
        fitted = "".join(f", order {v:.2f} in {k}" for k, v in orders.items() if v is not None)
        lines = [
            f"ConvergenceStudy({len(self.table)} flows{fitted})",
            "   count  steps      error  space_error  time_error      l1  seconds",
        ]
        row_format = (
            "{count:8}{steps:7}{error:+11.2e}{space_error:+13.2e}{time_error:+12.2e}"
            "{l1:8.4f}{seconds:9.2f}"
        )
        return "\n".join([*lines, *(row_format.format(**row) for row in self.table)])


def convergence_study(
    exact: Exact,
    counts: Iterable[int],
    steps: Iterable[int],
    gradient: str = "free",
    method: str = "newton",
    *,
    start: float | None = None,
    duration: float | None = None,
    domain: Domain | None = None,
    **options: Any,
) -> ConvergenceStudy:
    """Measure how the error of `flow` falls with more points and more steps.

    Parameters
    ----------
    exact : exact.HeatMode, exact.Barenblatt or exact.OrnsteinUhlenbeck
        The known solution.
    counts : iterable of int
        The numbers of particles.
    steps : iterable of int
        The numbers of steps. A flow is run for each pair of a count and such a number.
    gradient : {"free", "stencil", "steiner"}, default "free"
        The rule for G.
    method : {"newton", "scp", "conic"}, default "newton"
        How each step is solved.
    start, duration : float, optional
        The flow's first time and its length. By default they are 0 and 0.3, and for a `Barenblatt`
        0.05 and 0.4.
    domain : Domain, optional
        By default it is a box that is wide enough.
    **options
        Further arguments of `flow`.

    Returns
    -------
    ConvergenceStudy
        `table` has a row for each flow. `order_h` and `l1_order_h` are the fitted orders in the
        spacing, and need two counts. `order_tau` is the order in τ, and needs three numbers of
        steps.

    Raises
    ------
    FlowError
        If a step fails.

    Examples
    --------
    >>> import cvxjko as jko
    >>> study = jko.convergence_study(jko.exact.HeatMode(mode=1), counts=[20, 80], steps=[2])
    >>> round(study.order_h)  # the "free" rule is of first order
    1
    """
    if not isinstance(exact, Exact):
        raise InputError(f"exact must be one of the flows of cvxjko.exact, not {exact!r}")
    counts, steps = _ascending(counts, "counts", least=2), _ascending(steps, "steps", least=1)
    defaults = (0.05, 0.4) if isinstance(exact, Barenblatt) else (0, 0.3)
    start = check.number(defaults[0] if start is None else start, "start")
    duration = check.positive(defaults[1] if duration is None else duration, "duration")
    domain = _domain(exact, start, start + duration, domain)
    table = []
    for count in counts:
        measure = exact.measure(count, start)
        for number in steps:
            tau = duration / number
            run = flow(measure, exact.energy, domain, tau, number, gradient, method, **options)
            table.append(_row(exact, run, start, duration))
    in_space = [row for row in table if row["steps"] == steps[-1]]
    widths = [row["h"] for row in in_space]
    taus, moments = np.array([(row["tau"], row["moment"]) for row in table[-len(steps) :]]).T
    rate = _slope(np.sqrt(taus[1:] * taus[:-1]), np.diff(moments) / np.diff(taus))
    return ConvergenceStudy(
        table,
        _slope(widths, [row["space_error"] for row in in_space]),
        _slope(widths, [row["space_l1"] for row in in_space]),
        None if rate is None else rate + 1,
    )


def _row(exact: Exact, run: Run, start: float, duration: float) -> dict[str, Any]:
    tau, steps, end = run.problem.tau, run.problem.steps, start + duration
    first, last = run.measures[0], run.measures[-1]
    stepped, time = _exact_steps(exact, start, tau, steps)
    if isinstance(exact, HeatMode):
        moment = exact.measured_amplitude(last) / exact.measured_amplitude(first)
        true, discrete = exact.decay(duration), exact.decay(duration, tau)
    else:
        moment = last.second_moment(getattr(exact, "center", (0, 0)))
        true, discrete = exact.second_moment(end), stepped.second_moment(time)
    return {
        "count": len(first),
        "h": len(first) ** (-1 / exact.dimension),
        "steps": steps,
        "tau": tau,
        "moment": moment,
        "error": moment / true - 1,
        "space_error": (moment - discrete) / true,
        "time_error": discrete / true - 1,
        "l1": l1_distance(run.solutions[-1], partial(exact.density, time=end)),
        "space_l1": l1_distance(run.solutions[-1], partial(stepped.density, time=time)),
        "seconds": float(run.seconds.sum()),
    }


def _exact_steps(exact: Exact, start: float, tau: float, steps: int) -> tuple[Any, float]:
    """The flow and the time whose density exact steps end on. For a heat mode, backward Euler's."""
    if isinstance(exact, HeatMode):
        return exact, start + steps * math.log1p(exact.rate * tau) / exact.rate
    if isinstance(exact, Barenblatt):
        return exact, exact.jko_time(start, tau, steps)
    mean, covariance = exact.mean(start), exact.covariance(start)
    for _ in range(steps):
        after = gaussian_step(mean, covariance, tau, exact.center, exact.weight)
        mean, covariance = after.mean, after.covariance
    return OrnsteinUhlenbeck(mean, covariance, exact.center, exact.weight, exact.mass), 0


def _domain(exact: Exact, start: float, end: float, given: Domain | None) -> Domain:
    if isinstance(exact, HeatMode):
        if given is not None and given != exact.domain:
            raise InputError("domain must be the heat mode's own box: give that as its bounds")
        return exact.domain
    if given is not None:
        return given
    if isinstance(exact, Barenblatt):
        reach = 1.4 * exact.radius(end)
        return box_of(np.repeat([-reach, reach], exact.dimension))
    means = np.array([exact.mean(time) for time in (start, end)])
    reach = 5 * math.sqrt(max(exact.covariance(time).diagonal().max() for time in (start, end)))
    return box_of(np.r_[means.min(axis=0) - reach, means.max(axis=0) + reach])


def _ascending(values: Iterable[int], name: str, least: int) -> list[int]:
    listed = list(values) if isinstance(values, Iterable) else [values]
    if not listed:
        raise InputError(f"{name} is empty")
    return sorted({check.integer(value, f"each of {name}", least) for value in listed})


def _slope(sizes: Any, errors: Any) -> float | None:
    if len(errors) < 2 or not np.all(errors):
        return None
    return float(np.polyfit(np.log(sizes), np.log(np.abs(errors)), 1)[0])
