"""Run every example, print its time, and keep a small copy of its picture for the index."""

import importlib
import sys
import time
from pathlib import Path

from PIL import Image

HERE = Path(__file__).parent
EXAMPLES, OUT = HERE.parents[1] / "examples", Path("out")

if __name__ == "__main__":
    sys.path.insert(0, str(EXAMPLES))
    (HERE / "gallery").mkdir(exist_ok=True)
    for script in sorted(EXAMPLES.rglob("*.py")):
        began = time.perf_counter()
        name = ".".join(script.relative_to(EXAMPLES).with_suffix("").parts)
        importlib.import_module(name).main(out=OUT)
        print(f"{name}: {time.perf_counter() - began:.0f} s", flush=True)
        picture = Image.open(OUT / f"{script.stem}.png").convert("RGB")
        picture.thumbnail((360, 170), Image.Resampling.LANCZOS)
        small = picture.quantize(64, Image.Quantize.MAXCOVERAGE, dither=Image.Dither.NONE)
        small.save(HERE / "gallery" / f"{script.stem}.png", optimize=True)
