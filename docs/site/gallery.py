"""Run every example as a user would. As a script, this redraws the index's small pictures."""

import ast
import os
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from PIL import Image

ROOT = Path(__file__).resolve().parents[2]
SCRIPTS = sorted(ROOT.glob("examples/**/*.py"))
WORK = ROOT / "build/docs/examples"


def picture_of(script: Path) -> Path:
    return WORK / "out" / f"{script.stem}.png"


def _output_of(script: Path) -> Path:
    return WORK / f"{script.stem}.txt"


def _run(script: Path) -> None:
    """Unless it has run since it, or the package, was last changed."""
    sources = [script, *ROOT.glob("cvxjko/**/*.py"), *ROOT.glob("cvxjko/**/*.toml")]
    output = _output_of(script)
    if output.exists() and all(each.stat().st_mtime < output.stat().st_mtime for each in sources):
        return
    began = time.perf_counter()
    done = subprocess.run([sys.executable, script], cwd=WORK, capture_output=True, encoding="utf-8")
    if done.returncode:
        raise SystemExit(f"{script.name} failed:\n{done.stderr}")
    output.write_text(done.stdout, encoding="utf-8")
    print(f"{script.name}: {time.perf_counter() - began:.0f} s", flush=True)


def run_all() -> None:
    WORK.mkdir(parents=True, exist_ok=True)
    with ThreadPoolExecutor(os.cpu_count()) as pool:
        list(pool.map(_run, SCRIPTS))


def save_thumbnails(folder: Path) -> None:
    folder.mkdir(parents=True, exist_ok=True)
    for script in SCRIPTS:
        picture = Image.open(picture_of(script)).convert("RGB")
        picture.thumbnail((360, 170), Image.Resampling.LANCZOS)
        small = picture.quantize(64, Image.Quantize.MAXCOVERAGE, dither=Image.Dither.NONE)
        small.save(folder / f"{script.stem}.png", optimize=True)


def page(script: Path) -> str:
    """Its docstring, its picture, what it printed, and its code."""
    source = script.read_text(encoding="utf-8")
    tree = ast.parse(source)
    code = "\n".join(source.splitlines()[tree.body[0].end_lineno :]).strip()
    printed = _output_of(script).read_text(encoding="utf-8").strip()
    return (
        f"# {script.name}\n\n{ast.get_docstring(tree)}\n\n"
        f"![The picture that it saves]({script.stem}.png)\n\n"
        + (f"It prints:\n\n```text\n{printed}\n```\n\n" if printed else "")
        + f"```python\n{code}\n```\n"
    )


if __name__ == "__main__":
    run_all()
    save_thumbnails(ROOT / "docs/images/gallery")
