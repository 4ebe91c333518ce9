"""Attempts to fool the checker."""

import ast
import copy
import json
import math
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from flint import ctx

import cvxjko as jko
from cvxjko.proofs import checker

RNG = np.random.default_rng(3)
CLOUD = jko.Measure(RNG.random((7, 2)), RNG.uniform(0.03, 0.1, 7))
DOMAIN = jko.Domain([(0, 0), (1, -0.1), (1.2, 0.6), (0.9, 1.1), (-0.1, 1)])
PULLED = jko.DistancePotential((0.3, 0.3), 1, 2) + jko.GaussianPotential((0.7, 0.6), 0.4, 0.5)
STEPS = {
    "free": jko.Step(CLOUD, jko.MaxDensity(0.6) + jko.Power(2) + PULLED, DOMAIN, 0.1),
    "stencil": jko.Step(
        CLOUD,
        jko.Congestion() + jko.QuadraticInteraction() + jko.DistancePotential(power=1.5),
        *(DOMAIN, 0.1, "stencil"),
        smoothing=0.5,
    ),
    "pixels": jko.Step(CLOUD, jko.Entropy() + jko.QuadraticPotential(), DOMAIN, 0.1, pixels=True),
}
JUNK = [math.nan, math.inf, -1e308, 1e308, 5e-324, 10**400, -1, 0, 1, 7, "1", None, True, [], {}]


@pytest.fixture(scope="module")
def proofs():
    return {k: jko.prove(jko.solve(step, "newton", 1e-8)).content for k, step in STEPS.items()}


def places(node, path=()):
    """The path of everything inside a JSON value."""
    items = node.items() if isinstance(node, dict) else enumerate(node)
    for key, child in items:
        yield (*path, key)
        if isinstance(child, dict | list):
            yield from places(child, (*path, key))


def at(node, path):
    for key in path:
        node = node[key]
    return node


def nudged(value, rng, size):
    if isinstance(value, list):
        return [nudged(each, rng, size) for each in value]
    return (
        value * (1 + size * rng.normal()) + 0.1 * size * rng.normal()
        if type(value) is float
        else value
    )


def altered(content, path, rng):
    content, kind = copy.deepcopy(content), rng.integers(8)
    parent, key = at(content, path[:-1]), path[-1]
    if kind == 0:
        del parent[key]
    elif kind == 1 and isinstance(parent, list):
        parent.insert(key, parent[key])
    elif kind == 2 and isinstance(parent, list):
        parent[key] = copy.deepcopy(parent[key - 1])
    elif kind == 3 and isinstance(parent[key], int | float):
        parent[key] = -parent[key]
    elif kind < 6:
        parent[key] = nudged(parent[key], rng, 10 ** rng.uniform(-7, 0.5))
    else:
        parent[key] = JUNK[rng.integers(len(JUNK))]
    return content


def alterations(content, part, each):
    """So many for each field, be it one number or a long list."""
    rng, fields = np.random.default_rng(0), {}
    for path in places(content[part], (part,)):
        fields.setdefault(tuple(k if isinstance(k, str) else 0 for k in path), []).append(path)
    for paths in fields.values():
        for _ in range(each):
            yield altered(content, paths[rng.integers(len(paths))], rng)


def bracket(content):
    try:
        with ctx.workprec(checker.BITS):
            found = checker.bracket(checker.Problem(content["problem"]), content["witness"])
    except (checker.BadFile, checker.NotProved):
        return None
    return tuple(map(float, found))


@pytest.mark.parametrize("name", STEPS)
def test_no_witness_gives_a_bracket_without_the_optimum(proofs, name):
    # By another method, and the floating-point certificate.
    best = jko.solve(STEPS[name], "scp", 1e-8)
    found = [bracket(content) for content in alterations(proofs[name], "witness", 20)]
    brackets = np.array([each for each in found if each])
    assert 100 < len(brackets) < len(found) - 100
    assert brackets[:, 0].max() <= best.value and brackets[:, 1].min() >= best.lower_bound


def step_of(problem):
    kinds = {kind: getattr(jko, kind.title().replace("_", "")) for kind in checker.TERMS}
    terms = [kinds[term.pop("kind")](**term) for term in copy.deepcopy(problem["energy"])]
    measure = jko.Measure(problem["points"], problem["masses"])
    return jko.Step(measure, jko.Energy(terms), jko.Domain(problem["domain"]), problem["tau"])


def test_an_altered_problem_gets_a_bracket_round_its_own_optimum(proofs):
    compared = 0
    for content in alterations(proofs["free"], "problem", 6):
        if (found := bracket(content)) and content["problem"] != proofs["free"]["problem"]:
            try:
                best = jko.solve(step_of(content["problem"]), "newton")
            except (jko.SolveError, jko.InputError):  # with a number such as 1e308
                continue
            assert found[0] <= best.value and best.lower_bound <= found[1]
            compared += 1
    assert compared > 20


@pytest.mark.parametrize("name", ["stencil", "pixels"])
def test_no_altered_problem_crashes_the_checker_or_turns_its_bracket_round(proofs, name):
    found = [bracket(content) for content in alterations(proofs[name], "problem", 12)]
    assert None in found and all(lower <= upper for lower, upper in filter(None, found))


@pytest.mark.parametrize("name", STEPS)
def test_the_best_of_many_nudged_witnesses_stays_below_the_optimum(proofs, name):
    """A climb towards a higher bound would find a term that is missing, or has the wrong sign."""
    content, rng = copy.deepcopy(proofs[name]), np.random.default_rng(1)
    dual, (lower, upper) = content["witness"]["dual"], bracket(content)
    for _ in range(150):
        parent, key = rng.choice(
            [(dual["phi"], "values"), *((dual, k) for k in dual if k != "phi")]
        )
        before, parent[key] = parent[key], nudged(parent[key], rng, 10 ** rng.uniform(-9, -4))
        if (found := bracket(content)) and found[0] > lower:
            lower = found[0]
        else:
            parent[key] = before
    assert lower <= upper


STAR = [[math.cos(0.8 * math.pi * k), math.sin(0.8 * math.pi * k)] for k in range(5)]


@pytest.mark.parametrize(
    ("path", "change", "error", "message"),
    [
        ("claim lower", lambda x: x + 1e-12, jko.ProofError, "gives only"),
        ("claim upper", lambda x: x - 1e-12, jko.ProofError, "gives only"),
        ("problem domain", lambda x: x[::-1], jko.ProofError, "not convex"),
        ("problem domain", lambda x: [*x[:2], [0.5, 0.5], *x[3:]], jko.ProofError, "not convex"),
        ("problem domain", lambda x: STAR, jko.ProofError, "not convex"),
        ("problem points", lambda x: [x[3], *x[1:]], jko.ProofError, "the same"),
        ("problem masses", lambda x: [0, *x[1:]], jko.ProofError, "not positive"),
        ("problem tau", lambda x: 0.33, jko.ProofError, "1/Lambda"),
        ("problem energy 1 m", lambda x: 0.49, jko.ProofError, "McCann"),
        ("problem energy 2 power", lambda x: 0.9, jko.ProofError, "not convex"),
        ("problem energy 1 weight", lambda x: -x, jko.ProofError, "positive weight"),
        ("problem energy 0 bound", lambda x: 0.999 * x, jko.ProofError, "too small|over a"),
        ("witness answer neighbours 2", lambda x: x[1:], jko.ProofError, "overlap"),
        ("witness answer gradient", lambda x: x[::-1], jko.ProofError, "not in its cell"),
        ("witness dual multipliers 0 0", lambda x: -1e-20, jko.ProofError, "negative"),
        ("witness dual pressures 0", lambda x: -1e-20, jko.ProofError, "negative"),
        ("witness dual order", lambda x: [x[1], *x[1:]], jko.InputError, "each point once"),
        ("claim upper", lambda x: math.nan, jko.InputError, "finite"),
        ("version", lambda x: 3, jko.InputError, "version 1 or 2"),
        ("version", lambda x: 2, jko.InputError, "keys: .* centroids"),
        ("problem", lambda x: x | {"drift": 1}, jko.InputError, "just these keys"),
        ("problem masses", lambda x: x[1:], jko.InputError, "masses must be a list of 7"),
        ("problem points", lambda x: x * 15_000, jko.InputError, "100,000"),
        ("problem domain", lambda x: x * 2001, jko.InputError, "10,000"),
        ("problem energy", lambda x: x * 6, jko.InputError, "0 to 20"),
    ],
)
def test_each_fault_is_named(proofs, tmp_path, path, change, error, message):
    content, keys = (
        copy.deepcopy(proofs["free"]),
        [int(k) if k.isdigit() else k for k in path.split()],
    )
    at(content, keys[:-1])[keys[-1]] = change(at(content, keys))
    (tmp_path / "p.json").write_text(json.dumps(content))
    with pytest.raises(error, match=message):
        jko.check_proof(tmp_path / "p.json")


@pytest.mark.parametrize("limit", ["MAX_BYTES", "MAX_CLIPPING"])
def test_work_past_a_limit_is_refused_before_any_clipping(proofs, tmp_path, monkeypatch, limit):
    (tmp_path / "p.json").write_text(json.dumps(proofs["free"]))
    monkeypatch.setattr(checker, limit, 50)
    monkeypatch.delattr(checker, "clip")
    with pytest.raises(jko.InputError, match=r"50 bytes|past the limit"):
        jko.check_proof(tmp_path / "p.json")


@pytest.mark.parametrize(
    "text",
    [b"", b"\xff\xfe{", b"[1]", b"[" * 10**5, b"9" * 10**4, b'{"version": 1, "version": 1}'],
    ids=range(6),
)
def test_other_files_are_bad_files(tmp_path, text):
    (tmp_path / "p.json").write_bytes(text)
    with pytest.raises(jko.InputError, match="cannot be checked"):
        jko.check_proof(tmp_path / "p.json")


def test_the_checker_stands_alone_and_has_no_floating_point():
    source = Path(checker.__file__).read_text(encoding="utf-8")
    nodes = list(ast.walk(ast.parse(source)))
    modules = {n.module for n in nodes if isinstance(n, ast.ImportFrom)}
    modules |= {alias.name for n in nodes if isinstance(n, ast.Import) for alias in n.names}
    assert {name.split(".")[0] for name in modules} - sys.stdlib_module_names == {"flint"}
    assert not modules & {"math", "cmath", "decimal", "statistics"}
    assert not [n for n in nodes if isinstance(n, ast.Constant) and isinstance(n.value, float)]


def test_the_checker_runs_alone(proofs, tmp_path):
    shutil.copy(checker.__file__, tmp_path)
    false = proofs["stencil"] | {"claim": {"lower": 0, "upper": 0}}
    for name, content in (("0", proofs["stencil"]), ("1", false), ("2", [])):
        (tmp_path / name).write_text(json.dumps(content))
        command = [sys.executable, "-X", "importtime", "checker.py", "0", name]
        done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
        assert done.returncode == int(name) and done.stdout.startswith("0: proved")
        assert not {"cvxjko", "numpy"} & set(done.stderr.split())
