"""The manual is true: its code runs, its links resolve, and its references match the package."""

import argparse
import contextlib
import io
import re
import shlex
import sys
import textwrap
import tomllib
import types
from pathlib import Path

import matplotlib.pyplot as plt
import nbformat
import notebooks
import pytest

import cvxjko as jko
from cvxjko.cli.main import _parser, main

ROOT = Path(__file__).parents[1]
PAGES = [*sorted(ROOT.glob("*.md")), *sorted(ROOT.glob("docs/**/*.md"))]
COMMAND_LINE = ROOT / "docs/command-line.md"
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
    monkeypatch.setattr(plt, "show", lambda: None)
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


@each_page(notebooks.LESSONS)
def test_a_lessons_notebook_has_all_its_code_and_its_answers_check_themselves(page):
    nbformat.validate(notebook := notebooks.for_reader(page))
    cells = [cell for cell in notebook.cells if cell.cell_type == "code"]
    code = [re.sub(r"\A# .*\n?", "", cell.source) for cell in cells]
    assert list(filter(None, code)) == [block.strip() for block in blocks(page, "python")]
    checks = [cell.source for cell in cells if cell.metadata]
    assert len(checks) in (2, 3) and all("assert" in check for check in checks)


def test_the_citation_is_of_this_release():
    assert f"\nversion: {jko.__version__}\n" in text_of(ROOT / "CITATION.cff")
