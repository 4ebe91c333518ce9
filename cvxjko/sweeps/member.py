"""One member of a sweep: the call that a worker makes, and the numbers that it sends back."""

from __future__ import annotations

import math
import pickle
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

import cloudpickle
import numpy as np

import cvxjko
from cvxjko.errors import FlowError, InputError


@dataclass(frozen=True)
class Outcome:
    """A member's numbers, and what went wrong, if anything did."""

    results: dict[str, Any] = field(default_factory=dict)
    error: str | None = None

    @classmethod
    def failure(cls, error: BaseException) -> Outcome:
        run = error.run if isinstance(error, FlowError) else None
        results = {} if run is None else {"steps_done": len(run.solutions)}
        if run is not None and run.error is not None:
            results["estimated_error"] = run.error
        return cls(results, f"{type(error).__name__}: {error}")


@dataclass(frozen=True)
class Member:
    function: Callable[..., Any]
    parameters: dict[str, Any]

    def __call__(self) -> Outcome:
        try:
            return Outcome(_result_columns(self.function(**self.parameters)))
        except (Exception, SystemExit) as error:
            return Outcome.failure(error)

    def __reduce__(self) -> tuple[Any, ...]:
        return _PickledMember, (cloudpickle.dumps((self.function, self.parameters)),)


@dataclass(frozen=True)
class _PickledMember:
    """It is unpickled inside the call, where an error cannot kill the worker."""

    contents: bytes

    def __call__(self) -> Outcome:
        try:
            member = Member(*pickle.loads(self.contents))
        except Exception as error:
            return Outcome(
                error=f"the worker could not load the function or its parameters ({error}): "
                "what they import must be installed there"
            )
        return member()


def require_sendable(value: Any, name: str) -> None:
    try:
        cloudpickle.dumps(value)
    except Exception as error:
        raise InputError(
            f"{name} cannot be sent to another process: {error}. It must not refer to an open "
            'file, a lock or a connection. With executor="serial" nothing is sent'
        ) from None


def _result_columns(result: Any) -> dict[str, Any]:
    if isinstance(result, cvxjko.Problem | cvxjko.Simulation):
        result = result.run()
    if isinstance(result, cvxjko.Run):
        result = _run_columns(result)
    elif isinstance(result, cvxjko.Solution):
        result = _solution_columns(result)
    elif not isinstance(result, Mapping):
        raise InputError(
            "the function must return a Problem, a Simulation, a Run, a Solution or a dict of "
            f"numbers, not {type(result).__name__}"
        )
    return {str(name): _json_scalar(value, name) for name, value in result.items()}


def _json_scalar(value: Any, name: Any) -> Any:
    if isinstance(value, np.generic | np.ndarray) and value.ndim == 0:
        value = value.item()
    if not isinstance(value, int | float | str | None):
        raise InputError(f"the result {name!r} must be one number, not {type(value).__name__}")
    if isinstance(value, float) and not math.isfinite(value):
        raise InputError(f"the result {name!r} is {value}: return None for a missing number")
    return value


def _run_columns(run: cvxjko.Run) -> dict[str, Any]:
    done, gaps = len(run.solutions), run.gaps
    last = run.states[done]
    measure = last if isinstance(last, cvxjko.Measure) else last.measure()
    variance = None  # what wraps round has no mean
    if not run.is_empty and not any(run.problem.domain.periodic):
        variance = measure.second_moment(measure.mean) / measure.total_mass
    columns = {
        "steps_done": done,
        "final_time": run.times[-1],
        "final_energy": run.solutions[-1].energy if done else None,
        "max_density": run.solutions[-1].densities.max() if done and not run.is_empty else None,
        "variance": variance,
        "max_gap": gaps.max() if done and gaps is not None else None,
        "seconds": run.seconds.sum(),
    }
    if run.error is not None:
        columns["estimated_error"] = run.error
    if isinstance(domain := run.problem.domain, cvxjko.Room) and domain.exits:
        columns["evacuated"] = run.evacuated[-1]
        columns["time_to_empty"] = run.times[-1] if run.is_empty else None
    return columns


def _solution_columns(solution: cvxjko.Solution) -> dict[str, Any]:
    if solution.status == "unconverged":
        raise InputError("the function returned a solution that did not converge")
    return {
        "value": solution.value,
        "lower_bound": solution.lower_bound,
        "gap": solution.gap,
        "residual": solution.residual,
        "final_energy": solution.energy,
        "max_density": solution.densities.max(),
        "rounds": len(solution.history),
        "seconds": solution.seconds,
    }
