"""A digest of a function or a value that is the same in every process.

Pickles will not do: they name a function without its code, and vary from process to process.
Stored sweeps hold these digests, so what goes into them must not change.
"""

from __future__ import annotations

import copyreg
import functools
import hashlib
import inspect
import numbers
import sys
import sysconfig
import types
from collections.abc import Iterable, Iterator, Mapping
from typing import Any

import numpy as np

from cvxjko.legacy.sweep_digests import Release
from cvxjko.sweeps.description import describe, is_ours

_STANDARD_LIBRARY = sysconfig.get_path("stdlib")


def fingerprint(value: Any, release: Release | None = None) -> str:
    """Covers data, and users' code with all that it refers to. Libraries are not followed.

    Comments, and a function's place in its file, do not count. cvxjko's own objects count by their
    public description. With an earlier `release`, it is the digest that that release gave.
    """
    return _Digester(release).digest(value)


def _is_library(module_name: str | None) -> bool:
    name = module_name or "__main__"
    if name in ("__main__", "__mp_main__"):
        return False
    file = getattr(sys.modules.get(name), "__file__", None) or ""
    return (
        name.partition(".")[0] in (*sys.stdlib_module_names, "cvxjko")
        or file.startswith(_STANDARD_LIBRARY)
        or any(place in file for place in ("site-packages", "dist-packages"))
    )


def _library_name(value: Any) -> str | None:
    """The name of what a library itself holds, such as a function or `scipy.stats.norm`.

    Such things keep caches, registries and random states, which differ from run to run.
    """
    if isinstance(value, np.random.Generator):  # its seed, unless the system chose that
        seed = getattr(value.bit_generator.seed_seq, "entropy", None)
        if isinstance(seed, int) and seed >= 2**64:
            return "a generator with no seed"
        return None
    is_function = isinstance(value, types.FunctionType)
    home = getattr(value if is_function else type(value), "__module__", None)
    if not (isinstance(home, str) and _is_library(home)):
        return None
    if home in ("builtins", "numpy") and not is_function:
        return None
    if isinstance(value, type):
        return None
    held = _held_by(home, len(sys.modules)).get(id(value))
    return None if held is None else f"{home.partition('.')[0]}.{held[0]}"


@functools.lru_cache(64)
def _held_by(home: str, loaded_modules: int) -> dict[int, tuple[str, Any]]:
    """By id, what a package's modules hold, and its name: in `home` if it has one there.

    The count of `loaded_modules` is there to renew the cache.
    """
    package = home.partition(".")[0]
    modules = sorted((m for m in list(sys.modules) if m.partition(".")[0] == package), reverse=True)
    spaces = (getattr(sys.modules.get(module), "__dict__", {}) for module in (*modules, home))
    return {id(each): (name, each) for space in spaces for name, each in list(space.items())[::-1]}


def _names(code: types.CodeType) -> set[str]:
    inner = (_names(each) for each in code.co_consts if isinstance(each, types.CodeType))
    return set(code.co_names).union(*inner)


class _Digester:
    def __init__(self, release: Release | None) -> None:
        self._release = release
        self._names_libraries = release is None or release.names_libraries
        # By id. Each object is kept beside its digest, so that its id is not given to another.
        self._seen: dict[int, tuple[Any, str]] = {}

    def digest(self, value: Any) -> str:
        if id(value) not in self._seen:
            self._seen[id(value)] = value, "a cycle"
            self._seen[id(value)] = value, self._first_digest(value)
        return self._seen[id(value)][1]

    def _first_digest(self, value: Any) -> str:
        if not is_ours(value):
            return self._hashed(self._parts(value))
        description = describe(value)
        if self._release is not None:
            restated = self._release.restate(value, *description)
            return restated if isinstance(restated, str) else self._hashed(restated)
        # The type adds the code of a user's subclass, and tells a class from its instances.
        kind = None if is_ours(type(value)) else type(value)
        return self._hashed([b"cvxjko", kind, *description])

    def _hashed(self, parts: Iterable[Any]) -> str:
        hashed = hashlib.sha256()
        for part in parts:
            hashed.update(part if isinstance(part, bytes) else self.digest(part).encode())
        return hashed.hexdigest()

    def _parts(self, value: Any) -> Iterator[Any]:
        if isinstance(value, np.generic):
            value = value.item()
        yield type(value).__name__.encode()
        if isinstance(value, str | bytes | numbers.Number | None):
            yield repr(value).encode()
        elif self._names_libraries and (name := _library_name(value)) is not None:
            yield name
        elif isinstance(value, np.ndarray):
            yield from (value.shape, str(value.dtype))
            yield value.tolist() if value.dtype.hasobject else value.tobytes()
        elif isinstance(value, Mapping):
            yield sorted(map(self.digest, value.items()))
        elif isinstance(value, set | frozenset):
            yield sorted(map(self.digest, value))
        elif isinstance(value, list | tuple):
            yield "".join(map(self.digest, value)).encode()
        elif isinstance(value, types.ModuleType):
            yield value.__name__
        elif isinstance(value, types.CodeType):
            yield from (value.co_code, value.co_consts, value.co_names, value.co_varnames)
        elif isinstance(value, types.FunctionType):
            yield from _function_parts(value)
        elif isinstance(value, type):
            yield value.__qualname__
            if not _is_library(value.__module__):
                yield value.__bases__
                yield {
                    name: member
                    for name, member in vars(value).items()
                    if inspect.isfunction(member) or not name.startswith(("__", "_abc"))
                }
        else:
            yield from _object_parts(value)


def _function_parts(function: types.FunctionType) -> Iterator[Any]:
    for cell in function.__closure__ or ():
        try:
            yield cell.cell_contents
        except ValueError:  # a variable that is not assigned yet
            yield None
    yield from (function.__code__, function.__defaults__, function.__kwdefaults__)
    if _is_library(function.__globals__.get("__name__")):
        return
    names = sorted(_names(function.__code__))
    used = {name: function.__globals__[name] for name in names if name in function.__globals__}
    yield used
    for module in used.values():
        if isinstance(module, types.ModuleType) and not _is_library(module.__name__):
            yield {name: vars(module)[name] for name in names if name in vars(module)}


def _object_parts(value: Any) -> Iterator[Any]:
    kind = type(value)
    yield kind
    if isinstance(value, types.MethodType):
        yield from (value.__func__, value.__self__)
    elif isinstance(value, property):
        yield value.fget
    elif isinstance(value, functools.cached_property):
        yield value.func
    elif (wrapped := inspect.getattr_static(value, "__wrapped__", None)) is not None:
        yield getattr(value, "__wrapped__", wrapped)
    else:
        try:
            reduce: Any = copyreg.dispatch_table.get(kind)
            recipe = reduce(value) if reduce else value.__reduce_ex__(4)
        except Exception:  # a lock or an open file, which holds no data: its class stands for it
            return
        for part in [recipe] if isinstance(recipe, str) else recipe:
            if isinstance(part, dict):  # what an object has cached is no part of its value
                part = {
                    name: item
                    for name, item in part.items()
                    if not isinstance(getattr(kind, str(name), None), functools.cached_property)
                }
            yield list(part) if isinstance(part, Iterator) else part
