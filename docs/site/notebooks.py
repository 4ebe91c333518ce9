"""The lessons as notebooks, from their pages. As a script, this writes them to out/notebooks."""

import re
from pathlib import Path

import nbformat
from nbformat.v4 import new_code_cell, new_markdown_cell, new_notebook

HERE = Path(__file__).resolve().parent
LESSONS = sorted(HERE.parent.glob("teaching/*.md"))
_KERNEL = {"name": "python3", "display_name": "Python 3", "language": "python"}
_CODE = re.compile(r"^```python\n(.*?)\n```$", re.M | re.S)
_MATH = re.compile(r"^```math\n(.*?)\n```$", re.M | re.S)
_ANSWER = re.compile(r"<details><summary>Answer</summary>(.*?)</details>", re.S)
_LINK = re.compile(r"\[([^\]]*)\]\((?!\w+:)([^)]*)\)")


def _cells(text: str) -> list[nbformat.NotebookNode]:
    """Prose and code, in turn."""
    parts = _CODE.split(_MATH.sub(r"$$\n\1\n$$", text))
    kinds = new_markdown_cell, new_code_cell
    return [kinds[k % 2](part.strip()) for k, part in enumerate(parts) if part.strip()]


def _notebook(text: str, answer_cells) -> nbformat.NotebookNode:
    """An answer is some prose and then its check, of which `answer_cells` makes cells."""
    cells = []
    for k, part in enumerate(_ANSWER.split(text)):
        cells += answer_cells(*(cell.source for cell in _cells(part))) if k % 2 else _cells(part)
    return new_notebook(cells=cells, metadata={"kernelspec": _KERNEL})


def _folded(prose: str, more: str = "") -> nbformat.NotebookNode:
    return new_markdown_cell(f"<details><summary>Answer</summary>\n\n{prose}\n\n{more}</details>")


def for_reader(lesson: Path) -> nbformat.NotebookNode:
    """It has a cell for the reader's own answers. Only its links to other lessons are kept."""

    def link(found: re.Match) -> str:
        target = lesson.parent / found[2]
        return f"[{found[1]}]({target.stem}.ipynb)" if target in LESSONS else found[1]

    def answer_cells(prose: str, check: str) -> list[nbformat.NotebookNode]:
        hidden = new_code_cell(f"# The answer's check\n{check}")
        hidden.metadata["jupyter"] = {"source_hidden": True}
        return [new_code_cell("# Your answer"), _folded(prose), hidden]

    return _notebook(_LINK.sub(link, lesson.read_text(encoding="utf-8")), answer_cells)


def for_site(text: str) -> nbformat.NotebookNode:
    """Cells with the tag remove-cell are run, and not shown."""

    def unseen(code: str) -> nbformat.NotebookNode:
        return new_code_cell(code, metadata={"tags": ["remove-cell"]})

    def answer_cells(prose: str, check: str) -> list[nbformat.NotebookNode]:
        return [_folded(prose, f"```python\n{check}\n```\n\n"), unseen(check)]

    notebook = _notebook(text, answer_cells)
    notebook.cells.insert(0, unseen((HERE / "slider.py").read_text(encoding="utf-8")))
    return notebook


if __name__ == "__main__":
    (folder := Path("out/notebooks")).mkdir(parents=True, exist_ok=True)
    for lesson in LESSONS:
        path = folder / f"{lesson.stem}.ipynb"
        if path.exists():  # it may hold a reader's answers
            print(f"{path} is kept. Delete it for a fresh one")
        else:
            nbformat.write(for_reader(lesson), path)
            print(path)
