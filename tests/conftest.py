import gc
import sys

import matplotlib
import pytest

matplotlib.use("agg")
# The libraries leave a million objects, and Python's default would walk them all again and again.
gc.set_threshold(50_000)


@pytest.fixture(autouse=True)
def close_figures():
    yield
    if pyplot := sys.modules.get("matplotlib.pyplot"):
        pyplot.close("all")
