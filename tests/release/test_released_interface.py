"""A program written against release 0.1 keeps working, with the same defaults."""

import json
import operator

import pytest
import released_cases as cases

import cvxjko as jko

PINNED = json.loads((cases.DATA / "interface.json").read_text())


def assert_still_takes(function, released, name):
    """Old parameters keep their place, kind and default. New ones are optional."""
    now = cases.parameters(function)
    positional = [entry for entry in released if entry[1].startswith("POSITIONAL")]
    assert now[: len(positional)] == positional, name
    assert [entry for entry in released if entry not in now] == [], name
    added = [entry for entry in now if entry not in released]
    assert [entry for entry in added if entry[2] is None] == [], name


def test_every_signature_holds():
    for name, released in PINNED["signatures"].items():
        thing = operator.attrgetter(name)(jko)
        if released is not None:
            assert_still_takes(thing, released, name)


def test_every_member_holds():
    samples = cases.samples()
    for name, released in PINNED["members"].items():
        owner, member = name.split(".")
        value = getattr(samples[owner], member)
        if released is not None:
            assert_still_takes(value, released, name)


def test_errors_keep_their_ancestry():
    assert issubclass(jko.InputError, ValueError)
    assert issubclass(jko.InputNotice, UserWarning)
    assert issubclass(jko.SolveError, RuntimeError)
    assert issubclass(jko.FlowError, jko.SolveError)


def test_every_flag_holds():
    now = cases.flags()
    assert {name: now.get(name) for name in PINNED["flags"]} == PINNED["flags"]
    commands = {name.split()[0] for name in PINNED["flags"]}
    added = [name for name in now.keys() - PINNED["flags"].keys() if name.split()[0] in commands]
    assert [name for name in added if now[name][3]] == []  # none is required


def assert_means(problem, released):
    words, numbers = cases.meaning(problem)
    assert words == released[0]
    assert numbers == pytest.approx(released[1], rel=1e-12, abs=1e-13)


def test_every_problem_file_key_holds(tmp_path):
    for text, released in zip(cases.PROBLEM_TEXTS, PINNED["problem_files"], strict=True):
        assert_means(cases.read_text(text, tmp_path), released)


@pytest.mark.parametrize("name", PINNED["bundled"])
def test_bundled_problems_keep_their_settings(name):
    assert_means(jko.read_problem(name), PINNED["bundled"][name])
