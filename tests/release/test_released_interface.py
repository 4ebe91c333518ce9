"""A program written against an earlier release keeps working, with the same defaults."""

import json
import operator

import pytest
import released_cases as cases

import cvxjko as jko

PINNED = {
    release: json.loads((release.DATA / "interface.json").read_text())
    for release in cases.releases()
}
each_release = pytest.mark.parametrize("release", PINNED, ids=lambda release: release.__name__)


def assert_still_takes(function, released, name):
    """Old parameters keep their place, kind and default. New ones are optional."""
    now = cases.parameters(function)
    positional = [entry for entry in released if entry[1].startswith("POSITIONAL")]
    assert now[: len(positional)] == positional, name
    assert [entry for entry in released if entry not in now] == [], name
    added = [entry for entry in now if entry not in released]
    assert [entry for entry in added if entry[2] is None] == [], name


@each_release
def test_every_signature_holds(release):
    for name, released in PINNED[release]["signatures"].items():
        thing = operator.attrgetter(name)(jko)
        if released is not None:
            assert_still_takes(thing, released, name)


@each_release
def test_every_member_holds(release):
    samples = release.samples()
    for name, released in PINNED[release]["members"].items():
        owner, member = name.split(".")
        value = getattr(samples[owner], member)
        if released is not None:
            assert_still_takes(value, released, name)


def test_errors_keep_their_ancestry():
    assert issubclass(jko.InputError, ValueError)
    assert issubclass(jko.InputNotice, UserWarning)
    assert issubclass(jko.SolveError, RuntimeError)
    assert issubclass(jko.FlowError, jko.SolveError)
    assert issubclass(jko.ProofError, jko.SolveError)


@each_release
def test_every_flag_holds(release):
    now, released = cases.flags(), PINNED[release]["flags"]
    assert {name: now.get(name) for name in released} == released
    commands = {name.split()[0] for name in released}
    added = [name for name in now.keys() - released.keys() if name.split()[0] in commands]
    assert [name for name in added if now[name][3]] == []  # none is required


def assert_means(problem, release, released):
    words, numbers = cases.meaning(problem, release)
    assert words == released[0]
    assert numbers == pytest.approx(released[1], rel=1e-12, abs=1e-13)


@each_release
@pytest.mark.filterwarnings("ignore::cvxjko.InputNotice")
def test_every_problem_file_key_holds(release, tmp_path):
    pairs = zip(cases.problem_texts(release), PINNED[release]["problem_files"], strict=True)
    for text, released in pairs:
        assert_means(cases.read_text(text, tmp_path), release, released)


@pytest.mark.parametrize("name", sorted({n for each in PINNED.values() for n in each["bundled"]}))
def test_bundled_problems_keep_their_settings(name):
    problem = jko.read_problem(name)
    for release, pinned in PINNED.items():
        if name in pinned["bundled"]:
            assert_means(problem, release, pinned["bundled"][name])
