"""The problem files that come with the package."""

from __future__ import annotations

from importlib import resources

from cvxjko import _validate as check

_FOLDER = resources.files("cvxjko.problems") / "bundled"


def bundled_names() -> list[str]:
    files = (file.name for file in _FOLDER.iterdir())
    return sorted(name.removesuffix(".toml") for name in files if name.endswith(".toml"))


def bundled_text(name: str) -> str:
    """The TOML of a bundled problem."""
    check.choice(name, "a bundled problem's name", bundled_names())
    return (_FOLDER / f"{name}.toml").read_text(encoding="utf-8")
