"""The manual is true: its code runs, its links resolve, and its references match the package."""

import argparse
import ast
import contextlib
import doctest
import importlib
import inspect
import io
import operator
import re
import shlex
import sys
import textwrap
import tomllib
import types
from pathlib import Path

import matplotlib.pyplot as plt
import pytest

import cvxjko as jko
from cvxjko.cli.main import _parser, main

ROOT = Path(__file__).parents[1]
PACKAGE = Path(jko.__file__).parent
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md"))]
COMMAND_LINE, API = ROOT / "docs/command-line.md", ROOT / "docs/api.md"
SHAPES = {"interval", "box", "disk", "cuboid", "polyhedron"}
FENCE = re.compile(r"^( *)```(\w*)\n(.*?)^\1```$", re.MULTILINE | re.DOTALL)


def text_of(page):
    return page.read_text(encoding="utf-8")


def blocks(page, language):
    """A page's code blocks, padded so that an error gives the page's own line number."""
    text = text_of(page)
    return [
        "\n" * text.count("\n", 0, found.start(3)) + textwrap.dedent(found[3])
        for found in FENCE.finditer(text)
        if found[2] == language
    ]


def commands(page):
    """The words of each `cvxjko` line in a page's shell blocks."""
    text = "\n".join(blocks(page, "sh")).replace("\\\n", " ")
    return [shlex.split(line, comments=True) for line in re.findall(r"^cvxjko .*", text, re.M)]


def each_page(pages):
    return pytest.mark.parametrize(
        "page", list(pages), ids=lambda p: p.relative_to(ROOT).as_posix()
    )


@pytest.fixture
def empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    plt.switch_backend("agg")
    yield
    plt.close("all")


@each_page(PAGES)
def test_no_block_escapes_the_tests(page):
    assert "```" not in FENCE.sub("", text_of(page))


@each_page(page for page in PAGES if blocks(page, "python"))
def test_python_blocks_run(page, empty_folder, monkeypatch):
    module = types.ModuleType("manual_page")
    monkeypatch.setitem(sys.modules, module.__name__, module)
    for block in blocks(page, "python"):
        exec(compile(block, str(page), "exec"), vars(module))


@pytest.mark.parametrize(
    "name",
    [
        ".".join(path.relative_to(PACKAGE.parent).with_suffix("").parts)
        for path in sorted(PACKAGE.rglob("*.py"))
        if ">>> " in text_of(path)
    ],
)
def test_doctests_pass(name, empty_folder):
    result = doctest.testmod(importlib.import_module(name))
    assert result.attempted and not result.failed


@each_page(page for page in PAGES if blocks(page, "toml"))
def test_toml_blocks_parse(page, empty_folder):
    Path("points.csv").write_text("x,y\n0.25,0.25\n0.75,0.5\n")
    for block in blocks(page, "toml"):
        table = tomllib.loads(block)
        if "tau" in table and "domain" in table:
            Path("problem.toml").write_text(block, encoding="utf-8")
            assert jko.read_problem("problem.toml").tau == table["tau"]


@each_page(page for page in PAGES if commands(page))
def test_commands_parse(page):
    for words in commands(page):
        words = words[1 : words.index(">")] if ">" in words else words[1:]
        # A synopsis has optional parts in brackets, and capitals for values.
        words = [re.sub(r"^[A-Z]+$", "1", word.strip("[]")) for word in words]
        try:
            _parser().parse_args(words)
        except SystemExit as stop:
            assert stop.code == 0, words  # as after --help


def test_the_command_line_tour_runs(empty_folder):
    for words in commands(COMMAND_LINE):
        arguments, target = (words[1:-2], words[-1]) if ">" in words else (words[1:], "stdout")
        with contextlib.redirect_stdout(io.StringIO()) as output:
            assert main(arguments) == 0, words
        Path(target).write_text(output.getvalue(), encoding="utf-8")
    assert len(jko.load("three").solutions) == 3


def test_each_command_is_documented_with_exactly_its_flags():
    (parsers,) = (
        a.choices for a in _parser()._actions if isinstance(a, argparse._SubParsersAction)
    )
    sections = re.findall(r"^## `cvxjko (\w+)(.*?)(?=^## )", text_of(COMMAND_LINE), re.M | re.S)
    assert {name: set(re.findall(r"`(--[a-z-]+)", text)) for name, text in sections} == {
        name: set(parser._option_string_actions) - {"-h", "--help", "--json"}
        for name, parser in parsers.items()
    }


def anchors(page):
    headings = re.findall(r"^#+ (.*)", FENCE.sub("", text_of(page)), re.M)
    titles = (re.sub(r"\]\(.*?\)", "", heading).lower() for heading in headings)
    return {re.sub(r"[^\w -]", "", title).replace(" ", "-") for title in titles}


@each_page([*PAGES, *ROOT.glob("examples/*.md")])
def test_relative_links_resolve(page):
    prose = re.sub(r"`[^`\n]*`", "", FENCE.sub("", text_of(page)))
    broken = []
    for link in re.findall(r"\]\((?!\w+:)([^)\s]+)\)", prose):
        path, _, anchor = link.partition("#")
        target = page.parent / path if path else page
        if not target.exists() or (anchor and anchor not in anchors(target)):
            broken.append(link)
    assert not broken


def api_rows():
    """(The name in the first column, its arguments or None, the rest) of each row of api.md."""
    rows, name = [], None
    for found in re.finditer(r"^\| (?:`([\w.]+)(\(.*?\))?` )?\|(.*)", text_of(API), re.M):
        name = found[1] or name  # an empty first cell continues the row above
        rows.append((name, found[2], found[3]))
    return rows


def assert_signature(function, written):
    signature = inspect.signature(function)
    actual = [
        (p.name, p.kind, p.default) for p in signature.parameters.values() if p.name != "self"
    ]
    documented = inspect.signature(eval(f"lambda {written[1:-1]}: None")).parameters.values()
    assert [(p.name, p.kind, p.default) for p in documented] == actual, function


def test_the_api_page_names_exactly_the_public_names():
    public = {*jko.__all__, *(f"Domain.{name}" for name in SHAPES)} - {"exact", "plotting"}
    public |= {f"{part}.{n}" for part in ("exact", "plotting") for n in getattr(jko, part).__all__}
    assert {name for name, _, _ in api_rows()} == public


def test_the_api_page_has_the_true_signatures():
    for name, arguments, _ in api_rows():
        thing = operator.attrgetter(name)(jko)
        if arguments or inspect.isfunction(thing):
            assert_signature(thing, arguments)


def test_the_api_page_has_every_member_of_its_classes():
    listed = {}
    for name, arguments, rest in api_rows():
        if not arguments and not issubclass(operator.attrgetter(name)(jko), Exception):
            listed.setdefault(name, {}).update(re.findall(r"`(\w+)(\(.*?\))?`", rest))
    for name, members in listed.items():
        cls = operator.attrgetter(name)(jko)
        annotated = [name for base in cls.__mro__ for name in inspect.get_annotations(base)]
        declared = {m for m in [*dir(cls), *annotated] if not m.startswith("_")}
        assigned = {
            node.attr
            for node in ast.walk(ast.parse(inspect.getsource(cls)))
            if isinstance(node, ast.Attribute) and isinstance(node.ctx, ast.Store)
        }
        assert declared - SHAPES <= set(members) <= declared | assigned, name
        for member, arguments in members.items():
            if arguments:
                assert_signature(getattr(cls, member), arguments)
