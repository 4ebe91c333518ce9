"""Build the manual as a site, in build/docs/html. Any warning is an error.

The pages are plain Markdown, so that they read well on a git host. So they are copied, and joined
by what only the site has: its contents, the API reference, the notebooks and the gallery.
"""

import inspect
import re
import shutil
import sys
from pathlib import Path

import gallery
import nbformat
import notebooks
from sphinx.cmd.build import build_main

import cvxjko as jko

HERE = Path(__file__).resolve().parent
ROOT = HERE.parents[1]
SOURCE, HTML = ROOT / "build/docs/source", ROOT / "build/docs/html"
LINK = re.compile(r"\]\((?!\w+:)([^)#\s]+)")

# Each public name goes on the first page that has a prefix of its module.
TOPICS = {
    "Domains and cells": ("geometry",),
    "Energies": ("model.energies",),
    "Steps": ("model.step", "solvers"),
    "Measures": ("model",),
    "Models and programs": ("modelling", "programs"),
    "Flows and sweeps": ("flows", "sweeps"),
    "Files": ("readers", "problems", "storage", "exports"),
    "Checks and proofs": ("checks", "proofs"),
    "Errors": ("errors",),
}
MODULES = {"Exact solutions": "exact", "Pictures": "plotting"}


def write(name: str | Path, text: str) -> None:
    (SOURCE / name).parent.mkdir(parents=True, exist_ok=True)
    (SOURCE / name).write_text(text, encoding="utf-8")


def relinked(page: Path) -> str:
    """A page whose links lead to the site's pages. Other files that it links to are copied."""

    def link(found: re.Match) -> str:
        target = (page.parent / found[1]).resolve()
        if target in notebooks.LESSONS:
            return found[0].removesuffix(".md") + ".ipynb"
        if target in gallery.SCRIPTS:
            return found[0].removesuffix(".py") + ".md"
        copy = SOURCE / target.relative_to(ROOT)
        if target.suffix != ".md" and not copy.exists():
            copy.parent.mkdir(parents=True, exist_ok=True)
            shutil.copy(target, copy)
        return found[0]

    return LINK.sub(link, page.read_text(encoding="utf-8"))


def contents(names: list[str], *options: str) -> str:
    return "\n".join(["\n```{toctree}", *options, "", *names, "```\n"])


def front_page() -> str:
    """The README. The tables under its heading "Manual" give the site's contents."""
    text = relinked(ROOT / "README.md")
    for title, table in re.findall(r"^### (.*)\n\n((?:\|.*\n)+)", text, re.M):
        text += contents(LINK.findall(table), ":hidden:", f":caption: {title}")
    return text


def api_pages() -> list[str]:
    names = {title: [] for title in TOPICS}
    for name in set(jko.__all__) - set(MODULES.values()):
        home = getattr(jko, name).__module__.removeprefix("cvxjko.")
        names[next(title for title in TOPICS if home.startswith(TOPICS[title]))].append(name)
    pages = {title: (jko, "cvxjko", own) for title, own in names.items()}
    for title, name in MODULES.items():
        pages[title] = getattr(jko, name), f"cvxjko.{name}", getattr(jko, name).__all__

    files = []
    for title, (module, path, own) in pages.items():
        own = sorted(own, key=lambda name: (name[0].isupper(), name))
        lines = [title, "=" * len(title), "", f".. currentmodule:: {path}", ""]
        lines += [".. autosummary::", "   :signatures: none", "", *(f"   {name}" for name in own)]
        for name in own:
            kind = "class" if inspect.isclass(getattr(module, name)) else "function"
            lines += ["", f".. auto{kind}:: {name}"]
        files.append(f"api/{title.lower().replace(' ', '-')}.rst")
        write(f"docs/{files[-1]}", "\n".join(lines) + "\n")
    return files


def lesson_pages() -> None:
    """Sphinx runs each notebook. Beside it goes a fresh one, for the reader to download."""
    for lesson in notebooks.LESSONS:
        name = lesson.with_suffix(".ipynb").name
        write(f"docs/teaching/fresh/{name}", nbformat.writes(notebooks.for_reader(lesson)))
        title, rest = relinked(lesson).split("\n", 1)
        offer = f"{{download}}`Download this lesson as a notebook <fresh/{name}>`."
        shown = notebooks.for_site(f"{title}\n\n{offer}\n{rest}")
        write(f"docs/teaching/{name}", nbformat.writes(shown))


def gallery_pages() -> list[str]:
    gallery.run_all()
    gallery.save_thumbnails(SOURCE / "docs/images/gallery")
    files = []
    for script in gallery.SCRIPTS:
        name = script.relative_to(ROOT).with_suffix(".md")
        write(name, gallery.page(script))
        shutil.copy(gallery.picture_of(script), (SOURCE / name).with_suffix(".png"))
        files.append(name.relative_to("examples").as_posix())
    return files


def main() -> int:
    for folder in (SOURCE, HTML):
        shutil.rmtree(folder, ignore_errors=True)
    examples = gallery_pages()
    for page in [*ROOT.glob("docs/*.md"), ROOT / "CONTRIBUTING.md"]:
        write(page.relative_to(ROOT), relinked(page))
    write("index.md", front_page())
    write("docs/api.md", relinked(ROOT / "docs/api.md") + contents(api_pages(), ":maxdepth: 1"))
    write(
        "examples/README.md", relinked(ROOT / "examples/README.md") + contents(examples, ":hidden:")
    )
    lesson_pages()
    return build_main(
        [str(SOURCE), str(HTML), "--conf-dir", str(HERE), "--fail-on-warning", "--quiet"]
    )


if __name__ == "__main__":
    sys.exit(main())
