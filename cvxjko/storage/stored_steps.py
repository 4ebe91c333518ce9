"""The file of one stored step, and sequences that read such files when asked."""

from __future__ import annotations

import io
import json
import math
import zipfile
import zlib
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, fields
from functools import cached_property, partial
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

from cvxjko._durable import replacing
from cvxjko._validate import Floats, frozen
from cvxjko.errors import InputError
from cvxjko.flows.particle_scheme import ParticleScheme
from cvxjko.flows.problem import Problem, inferred_transition, scheme_of
from cvxjko.flows.scheme import Scheme
from cvxjko.flows.transition import State, Transition
from cvxjko.legacy.ghosts import with_all_ghosts
from cvxjko.legacy.schemes import EDITION, FIXED_SMOOTHING, second_ring
from cvxjko.model.feasible import Guess
from cvxjko.model.grid_density import GridDensity, on_grid
from cvxjko.model.measure import Measure, part_of
from cvxjko.model.objective import Objective
from cvxjko.model.step import Step, layout_of
from cvxjko.solvers.local_answer import LinearizedAnswer, local_answer
from cvxjko.solvers.solution import Round, Solution, answer_of
from cvxjko.solvers.solve import checked_settings, solve_step
from cvxjko.storage.users_code import AbsentTerm

_T = TypeVar("_T")
_CERTIFICATE = (
    *("method", "status", "value", "lower_bound", "rigorous"),
    *("residual", "scale", "tol", "seconds", "energy", "transport_cost"),
)
_RATES = ("stiffness", "growth_rate")
_KEPT = ("phi", "gradient", "linearized_areas", "leaving")
_REDO = ". To compute it again, delete it and all later steps, then resume"
# What NumPy, zipfile and json raise on bytes that are not what was written.
_DAMAGE = (
    *(ValueError, LookupError, TypeError, AttributeError, EOFError, OSError, RuntimeError),
    *(SyntaxError, zipfile.BadZipFile, zlib.error),
)


@contextmanager
def reading(path: Path, remedy: str = "") -> Iterator[None]:
    """Report whatever goes wrong inside as damage to this file."""
    try:
        yield
    except FileNotFoundError:
        raise InputError(f"{path} is missing{remedy}") from None
    except PermissionError as error:
        raise InputError(f"{path} cannot be read: {error.strerror}") from None
    except _DAMAGE as error:
        cause = f"it lacks {error}" if isinstance(error, KeyError) else error
        raise InputError(f"{path} is damaged ({cause}){remedy}") from None


def write_arrays(path: Path, arrays: dict[str, Any]) -> None:
    # Packed in memory first: on a full disk, older NumPy leaves its archive open and complaining.
    np.savez(packed := io.BytesIO(), **arrays)
    with replacing(path) as draft:
        draft.write_bytes(packed.getbuffer())


def read_arrays(path: Path) -> dict[str, Any]:
    """Every array of an .npz file, once all have passed the archive's checksums."""
    with zipfile.ZipFile(path) as archive:
        if failed := archive.testzip():
            raise ValueError(f"{failed} fails its checksum")
    with np.load(path, allow_pickle=False) as stored:
        return {name: frozen(stored[name]) for name in stored.files}


@dataclass(frozen=True)
class StepFiles:
    """The steps of a problem in a folder, numbered from 1. `identity` ties them to it."""

    folder: Path
    problem: Problem
    identity: str

    @cached_property
    def _scheme(self) -> Scheme:
        return scheme_of(self.problem)

    @property
    def _evens(self) -> bool:
        return isinstance(self._scheme, ParticleScheme) and self._scheme.evens

    def path(self, number: int) -> Path:
        return self.folder / f"{number:06d}.npz"

    def count(self) -> int:
        """How many steps are done. None may be missing before the last."""
        names = (path.stem for path in self.folder.glob("*.npz"))
        last = max((int(name) for name in names if name.isdecimal() and len(name) >= 6), default=0)
        for number in range(1, last + 1):
            if not self.path(number).exists():
                raise InputError(f"{self.path(number)} is missing{_REDO}")
        return last

    def is_corrected_after(self, number: int) -> bool:
        """Whether an earlier release wrote this step, and its next one would differ."""
        scheme = self._scheme
        with self._opened(number) as (record, _):
            is_old, is_of_0_3 = record.get("edition", 0) < EDITION, "redrawn" not in record
        was_coarser = scheme.space.walls.is_periodic or scheme.forcing.has_singular_attraction
        if is_of_0_3 and scheme.resample and was_coarser:
            return True  # it drew a peak, or a cloud that lay across a seam, more coarsely
        is_evened = self._evens and (scheme.gradient == "stencil" or scheme.vacuum)
        may_jump = scheme.order == 2 and number == 1 and math.isfinite(scheme.forcing.cap)
        return is_old and (is_evened or may_jump or scheme.forcing.has_drift)

    def write(self, number: int, transition: Transition) -> None:
        solution, state, step = transition.solution, transition.state, transition.solution.step
        record = {
            "step": number,
            "time": self._scheme.time(number),
            "edition": EDITION,
            "smoothing": step.smoothing,
            **({} if step.tau == self.problem.tau else {"tau": step.tau}),
            **({} if step.gradient == self.problem.gradient else {"rule": step.gradient}),
            **_scalars(solution, (*_CERTIFICATE, "gap")),
            "history": [_scalars(r, [f.name for f in fields(r)]) for r in solution.history],
            "redrawn": transition.is_redrawn,
            **_scalars(transition, _RATES),
            "problem": self.identity,
        }
        arrays = {
            "record": np.array(json.dumps(record, allow_nan=False).encode()),
            "points": step.measure.points,
            "masses": step.measure.masses,
            "phi": solution.phi,
            "gradient": solution.gradient,
            "areas": solution.cells.areas,
            "local_phi": answer_of(solution).phi,
            "local_positions": answer_of(solution).positions,
        }
        if isinstance(state, GridDensity):
            arrays["next_density"] = state.values
        else:
            arrays |= {"next_points": state.points, "next_masses": state.masses}
            arrays["parents"] = np.asarray(transition.parents)
        if (light := step.light_points) is not None:
            arrays |= {"light_points": light.points, "light_masses": light.masses}
        if (linearized := solution.linearized_areas) is not None:
            arrays |= {"linearized_areas": linearized, "leaving": solution.leaving}
        if step.targets is not None:
            arrays["targets"] = step.targets
        if step.offsets is not None:
            arrays["offsets"] = step.offsets
        write_arrays(self.path(number), arrays)

    def solution(self, number: int) -> Solution:
        problem = self.problem
        with self._opened(number) as (record, arrays):
            light = None
            more = len(arrays["local_phi"]) > len(arrays["points"])  # in a room, also by ghosts
            if "light_points" in arrays or (more and "leaving" not in arrays):
                light = Measure(arrays["light_points"], arrays["light_masses"])
            measure = Measure(arrays["points"], arrays["masses"])
            scheme, rule = self._scheme, record.get("rule", problem.gradient)
            pixels = isinstance(problem.initial, GridDensity)
            was_smoothed = rule == "stencil" and self._evens
            step = Step(
                measure,
                scheme.forcing.convex,
                problem.domain,
                tau=record.get("tau", problem.tau),
                gradient=rule,
                light_points=light,
                pixels=pixels,
                smoothing=record.get("smoothing", FIXED_SMOOTHING if was_smoothed else 0),
                targets=arrays.get("targets"),
                offsets=arrays.get("offsets"),
            )
            phi, positions = arrays["local_phi"], arrays["local_positions"]
            is_old = record.get("edition", 0) < EDITION
            if scheme.space.has_exits and is_old:
                phi, positions = with_all_ghosts(layout_of(step), arrays)
            pressures = partial(_pressures, step, phi, record["method"], record["tol"])
            answer = local_answer(step, phi, positions, pressures)
            if is_old and isinstance(answer, LinearizedAnswer):
                answer.searched = second_ring  # type: ignore[method-assign]
            solution = Solution(
                step,
                **{name: _restored(record[name]) for name in _CERTIFICATE},
                history=tuple(
                    Round(**{name: _restored(value) for name, value in entry.items()})
                    for entry in record["history"]
                ),
                caveat=scheme.caveat,
                _answer=answer,
            )
            # These are cached properties. Filled in, they are the stored bits on any machine.
            vars(solution).update({name: arrays[name] for name in _KEPT if name in arrays})
            return solution

    def state(self, number: int) -> State:
        """The state after a step; after step 0, the start."""
        start = self.problem.initial
        if number == 0:
            return start
        with self._opened(number) as (_, arrays):
            if isinstance(start, GridDensity):
                return on_grid(start.grid, arrays["next_density"])
            if not len(arrays["next_masses"]):  # everybody has left the room
                return part_of(start, np.zeros(len(start), dtype=bool))
            return Measure(arrays["next_points"], arrays["next_masses"])

    def transition(self, number: int) -> Transition:
        solution, state = self.solution(number), self.state(number)
        with self._opened(number) as (record, arrays):
            if "redrawn" not in record:
                return inferred_transition(solution, state)
            rates = (_restored(record[name]) for name in _RATES)
            return Transition(solution, state, arrays.get("parents"), record["redrawn"], *rates)

    @contextmanager
    def _opened(self, number: int) -> Iterator[tuple[dict[str, Any], dict[str, Any]]]:
        with reading(self.path(number), _REDO):
            arrays = read_arrays(self.path(number))
            record = json.loads(arrays["record"].item())
            if record["step"] != number:
                raise ValueError(f"it holds step {record['step']}")
            if record["problem"] != self.identity:
                raise ValueError("it is a step of another problem than the one in run.json")
            yield record, arrays


def _pressures(step: Step, phi: Floats, method: str, tol: float) -> Floats:
    """A cap's multipliers are not stored, so they are found by solving again from the answer."""
    objective = Objective(step)
    if objective.volume_cost.capped or any(isinstance(t, AbsentTerm) for t in step.energy.terms):
        return solve_step(objective, checked_settings(method, tol), Guess(phi)).pressures
    areas = objective.layout.cells_at(phi).volumes
    return objective.volume_cost.pressures(areas)[: objective.shown]


class OnDemand(Sequence[_T]):
    """`read(number)` for each of `numbers`. Only the last item that was asked for is kept."""

    def __init__(self, read: Callable[[int], _T], numbers: range) -> None:
        self._read, self._numbers = read, numbers
        self._last: tuple[int, _T] | None = None

    def __len__(self) -> int:
        return len(self._numbers)

    def __getitem__(self, index: Any) -> Any:
        if isinstance(index, slice):
            return OnDemand(self._read, self._numbers[index])
        if not -len(self) <= index < len(self):
            raise IndexError(f"index {index} is out of range: {len(self)} are stored")
        number, last = self._numbers[index], self._last
        if last is None or last[0] != number:
            last = self._last = number, self._read(number)
        return last[1]

    def __repr__(self) -> str:
        return f"<{len(self)} stored, each read when asked for>"


def _scalars(source: Any, names: Sequence[str]) -> dict[str, Any]:
    """Attributes in JSON's types. JSON has no infinity, so that is written as text."""
    values = {name: np.asarray(getattr(source, name)).tolist() for name in names}
    return {
        name: str(value) if isinstance(value, float) and not math.isfinite(value) else value
        for name, value in values.items()
    }


def _restored(value: Any) -> Any:
    return float(value) if value in ("inf", "-inf", "nan") else value
