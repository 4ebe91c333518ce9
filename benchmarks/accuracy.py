"""Errors of the three rules against exact solutions. `make accuracy` runs it."""

import warnings

import closed_forms
import numpy as np

import cvxjko as jko

RULES = ("free", "stencil", "steiner")


def table(*header: str) -> None:
    print(f"\n| {' | '.join(header)} |\n|{'---|' * len(header)}")


def row(*cells: object) -> None:
    print(f"| {' | '.join(map(str, cells))} |", flush=True)


def heat() -> None:
    exact = jko.exact.HeatMode()
    table("N, steps", "backward Euler", *RULES)
    for count, steps in ((300, 60), (1200, 30)):
        start = jko.sample_density(exact.density, exact.domain, count)
        runs = [
            jko.flow(start, exact.energy, exact.domain, 0.3 / steps, steps, rule, "newton")
            for rule in RULES
        ]
        decays = [
            exact.measured_amplitude(run.measures[-1]) / exact.measured_amplitude(start)
            for run in runs
        ]
        row(
            f"{count}, {steps}",
            *(f"{decay:.4f}" for decay in (exact.decay(0.3, 0.3 / steps), *decays)),
        )


def barenblatt() -> None:
    table("rule", "m", "N", "steps", "half-width", "second moment", "L¹", "energy never rose")
    for rule, m, count, steps, width in (
        ("free", 2, 1200, 20, 2),
        ("stencil", 2, 1500, 40, 2),
        ("stencil", 2, 1500, 40, 6),
        ("stencil", 2, 3000, 40, 2),
        ("stencil", 1.5, 1500, 40, 6),
        ("stencil", 3, 1500, 40, 6),
        ("stencil", 5, 1500, 40, 6),
        ("steiner", 2, 1500, 40, 2),
        ("steiner, vacuum=True", 2, 1500, 40, 2),
    ):
        exact, domain = jko.exact.Barenblatt(m), jko.Domain.box(-width, -width, width, width)
        gradient, vacuum = rule.split(",")[0], "vacuum" in rule or None
        start = exact.measure(count, 0.05)
        run = jko.flow(
            start, exact.energy, domain, 0.4 / steps, steps, gradient, "newton", vacuum=vacuum
        )
        moment = run.measures[-1].second_moment() / exact.second_moment(0.45) - 1
        error = jko.exact.l1_distance(
            run.solutions[-1], lambda x, exact=exact: exact.density(x, 0.45)
        )
        falling = "yes" if (np.diff(run.energies) < 0).all() else "no"
        row(rule, m, count, steps, width, f"{100 * moment:+.2f} %", f"{error:.4f}", falling)


def orders() -> None:
    table(
        "flow", "rule", "error at N = 100, 400, 1,600", "order in h", "L¹ order in h", "order in τ"
    )
    for name, exact in (
        ("heat", jko.exact.HeatMode()),
        ("heat, amplitude 0.1", jko.exact.HeatMode(amplitude=0.1)),
        ("Barenblatt", jko.exact.Barenblatt(2)),
    ):
        for rule in RULES:
            study = jko.convergence_study(exact, (100, 400, 1600), (8, 16, 32), rule)
            errors = [
                f"{100 * entry['space_error']:+.3f}"
                for entry in study.table
                if entry["steps"] == 32
            ]
            fitted = study.order_h, study.l1_order_h, study.order_tau
            row(name, rule, ", ".join(errors) + " %", *(f"{order:.2f}" for order in fitted))


if __name__ == "__main__":
    warnings.simplefilter("ignore", jko.InputNotice)  # the free rule's lag is what is measured
    heat()
    barenblatt()
    orders()
    table("flow", "error")
    for cells in closed_forms.rows():
        row(*cells)
