"""Certified JKO steps and Wasserstein gradient flows, as convex programs.

`simulate` solves a flow to a stated accuracy, `solve` takes one `Step`, and `CellVariables` lets
you type a convex problem of your own in cvxpy.

Names load on first use, so that `cvxjko --help` and the Newton solver never import cvxpy.
"""

import ast as _ast
import importlib as _importlib
import pathlib as _pathlib
import typing as _typing

__version__ = "0.3.0"

# The stub beside this file is the one list of public names; type checkers read it too.
_STUB = _ast.parse(_pathlib.Path(__file__).with_suffix(".pyi").read_text(encoding="utf-8"))
_HOMES = {
    alias.name: str(line.module)
    for line in _STUB.body
    if isinstance(line, _ast.ImportFrom)
    for alias in line.names
}
__all__ = sorted(_HOMES)


def __getattr__(name: str) -> _typing.Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'cvxjko' has no attribute {name!r}")
    if _HOMES[name] == __name__:
        return _importlib.import_module(f"{__name__}.{name}")
    # As `from home import name` does, this loads `name` if it is a module.
    return getattr(__import__(_HOMES[name], fromlist=[name]), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
