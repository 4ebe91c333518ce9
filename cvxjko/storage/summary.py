"""The summary.json of a run: its key numbers, and a row for each step."""

from __future__ import annotations

import json
from pathlib import Path
from typing import Any

from cvxjko._durable import replacing
from cvxjko.flows.problem import Run, scheme_of
from cvxjko.flows.transition import measure_of
from cvxjko.geometry.spaces import space_of

_ROW = ("status", "energy", "transport_cost", "value", "lower_bound", "gap", "residual", "seconds")


def write_summary(run: Run, path: Path, is_level: bool = False) -> dict[str, Any]:
    """Write the summary, holding one step at a time, and return all of it but the rows.

    A run `is_level` if a simulation made it.
    """
    problem, times = run.problem, run.times
    totals: dict[str, Any] = {
        "steps_done": len(run.solutions),
        "steps_planned": problem.steps,
        "tau": problem.tau,
        "gradient": problem.gradient,
        "method": problem.method,
        "tol": problem.tol,
        "final_time": float(times[-1]),
        **dict.fromkeys(["final_energy", "max_gap", "max_relative_gap", "max_residual"]),
        "rigorous": bool(run.solutions),
        "seconds": 0.0,
    }
    if problem.order == 2:
        totals["order"] = 2
    if run.error is not None:
        totals |= {"estimated_error": run.error, "distance": run.distance}
    if is_level:
        totals["points"] = len(measure_of(problem.initial))
    if exits := space_of(problem.domain).has_exits:
        evacuated = run.evacuated
        totals |= {"total_mass": problem.initial.total_mass, "evacuated": float(evacuated[-1])}
        totals["is_empty"] = run.is_empty
    if caveat := scheme_of(problem).caveat:
        totals["caveat"] = caveat
    with replacing(path) as partial, open(partial, "w", encoding="utf-8") as file:
        file.write('{\n "steps": [')
        for number, solution in enumerate(run.solutions, 1):
            row = {"step": number, "time": float(times[number])}
            row |= {name: getattr(solution, name) for name in _ROW}
            row |= {"evacuated": float(evacuated[number])} if exits else {}
            file.write(f"{',' * (number > 1)}\n  {json.dumps(row)}")
            errors = {"max_residual": solution.residual}
            if (gap := solution.gap) is not None:
                errors = {"max_gap": gap, "max_relative_gap": gap / solution.scale}
            for name, error in errors.items():
                totals[name] = error if totals[name] is None else max(totals[name], error)
            totals["final_energy"] = solution.energy
            totals["rigorous"] &= solution.rigorous
            totals["seconds"] += solution.seconds
        file.write("\n ]," + json.dumps(totals, indent=1).removeprefix("{") + "\n")
    return totals
