import ast
import graphlib
import subprocess
import sys
from pathlib import Path

import pytest

import cvxjko as jko

PACKAGE = Path(jko.__file__).parent
# Each may import from those before it.
ORDER = [
    "legacy",
    *("geometry", "model", "programs", "bounds", "solvers", "modelling"),
    *("proofs", "flows", "checks"),
    *("tables", "readers", "problems", "storage", "exports", "sweeps", "plotting", "cli"),
]
MODULES = {
    ".".join(path.relative_to(PACKAGE.parent).with_suffix("").parts): ast.parse(path.read_bytes())
    for path in sorted(PACKAGE.rglob("*.py"))
}


def nodes(*packages):
    for module, tree in MODULES.items():
        if not packages or module.split(".")[1] in packages:
            yield from ((module, node) for node in ast.walk(tree))


def imports(*packages):
    """Those inside functions, and those for type checkers, count too."""
    for module, node in nodes(*packages):
        if isinstance(node, ast.ImportFrom):
            assert node.level == 0, f"{module} has a relative import"
            yield from ((module, f"{node.module}.{alias.name}") for alias in node.names)
        elif isinstance(node, ast.Import):
            yield from ((module, alias.name) for alias in node.names)


def test_the_order_names_every_folder():
    assert {path.parent.name for path in PACKAGE.glob("*/__init__.py")} == set(ORDER)


@pytest.mark.parametrize("package", ORDER)
def test_each_folder_imports_only_from_those_before(package):
    inner = {name.split(".")[1] for _, name in imports(package) if name.startswith("cvxjko.")}
    shared = {"errors", "_validate", "_limits", "_durable", "_memory", "_display", "__version__"}
    assert inner <= shared | set(ORDER[: ORDER.index(package) + 1])


def test_no_modules_import_each_other_in_a_circle():
    graph = {module: set() for module in MODULES}
    for module, name in imports():
        graph[module] |= {name, name.rpartition(".")[0]} & MODULES.keys()
    assert len(list(graphlib.TopologicalSorter(graph).static_order())) == len(MODULES)


def test_geometry_knows_nothing_of_cvxpy():
    assert not [name for _, name in imports("geometry") if name.startswith("cvxpy")]


def test_the_numerics_see_cells_only_through_the_interface():
    particular = tuple(f"cvxjko.geometry.{name}." for name in ("rooms", "polygons", "polyhedra"))
    seen = imports("programs", "bounds", "solvers", "flows")
    assert [(module, name) for module, name in seen if name.startswith(particular)] == []


def test_solvers_know_no_particular_term():
    kinds = ("cvxjko.model.energies.base.", "cvxjko.model.energies.particle_cost.")
    seen = [name for _, name in imports("programs", "bounds", "solvers") if ".energies." in name]
    assert [name for name in seen if not name.startswith(kinds)] == []


def test_one_module_alone_touches_what_cvxpy_does_not_document():
    undocumented = {
        *("args", "expr", "id", "NAME", "dual_variables", "save_value", "save_dual_value"),
        *("unpack", "unpack_results", "solve_via_data", "opt_val", "primal_vars", "psd_wrap"),
        *("numeric", "attributes", "_solver_stats"),
    }
    inner = "cvxpy.reductions", "cvxpy.atoms", "cvxpy.lin_ops"
    users = {module for module, name in imports() if name.startswith("cvxpy")}
    touching = {
        module
        for module, node in nodes()
        if module in users and isinstance(node, ast.Attribute) and node.attr in undocumented
    }
    touching |= {module for module, name in imports() if name.startswith(inner)}
    assert touching == {"cvxjko.programs.driver"}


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
