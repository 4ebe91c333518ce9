import ast
import subprocess
import sys
from pathlib import Path

import pytest

import cvxjko as jko

PACKAGE = Path(jko.__file__).parent
ROWS = {
    "geometry": 0,
    "model": 1,
    "programs": 2,
    "solvers": 3,
    "flows": 4,
    "checks": 5,
    "io": 6,
    "plotting": 6,
    "cli": 7,
}


def imported_modules(package):
    for path in (PACKAGE / package).rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.ImportFrom):
                assert node.level == 0, f"{path.name} has a relative import"
                yield from (f"{node.module}.{alias.name}" for alias in node.names)
            elif isinstance(node, ast.Import):
                yield from (alias.name for alias in node.names)


@pytest.mark.parametrize("package", ROWS)
def test_each_row_imports_only_from_those_above(package):
    inner = {name.split(".")[1] for name in imported_modules(package) if name.startswith("cvxjko.")}
    shared = {"errors", "_validate", "_limits", "__version__", package}
    assert inner <= shared | {other for other, row in ROWS.items() if row < ROWS[package]}


def test_geometry_knows_nothing_of_cvxpy():
    assert not [name for name in imported_modules("geometry") if name.startswith("cvxpy")]


def test_every_public_name_loads_and_is_documented():
    assert len(jko.__all__) > 40
    assert [name for name in jko.__all__ if not getattr(jko, name).__doc__] == []


def test_help_imports_nothing_heavy():
    done = subprocess.run(
        [sys.executable, "-X", "importtime", "-m", "cvxjko", "--help"],
        capture_output=True,
        text=True,
        check=True,
    )
    assert "verify" in done.stdout
    assert "cvxpy" not in done.stderr
    assert "numpy" not in done.stderr
