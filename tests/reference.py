"""The steps of data/reference-steps.json, whose optima were certified by other code."""

import json
from pathlib import Path

import cvxjko as jko

_FILE = Path(__file__).parent / "data" / "reference-steps.json"
CASES = {case["name"]: case for case in json.loads(_FILE.read_text())}
_INTERNAL = {"entropy": jko.Entropy, "power": jko.Power, "congestion": jko.Congestion}


def reference_step(name, gradient="free"):
    case = CASES[name]
    internal = dict(case["internal"])
    energy = _INTERNAL[internal.pop("kind")](**internal)
    if "potential" in case:
        energy += jko.QuadraticPotential(**case["potential"])
    if "interaction" in case:
        energy += jko.QuadraticInteraction(**case["interaction"])
    measure = jko.Measure(case["points"], case["masses"])
    return jko.Step(measure, energy, jko.Domain(case["domain"]), case["tau"], gradient)
