"""Each example at a small size, with a number checked. The others are tested with their parts."""

import importlib
import re
from pathlib import Path

import numpy as np
import pytest

EXAMPLES = Path(__file__).parents[1] / "examples"


@pytest.fixture
def run(tmp_path):
    def small(name):
        numbers = importlib.import_module(name).main(small=True, out=tmp_path)
        assert (tmp_path / f"{name.split('.')[-1]}.png").stat().st_size > 10_000
        return numbers

    return small


def test_porous_medium(run):
    numbers = run("porous_medium")
    assert abs(numbers["second_moment_error"]) < 0.005
    assert numbers["l1"] < 0.0071


def test_three_methods(run):
    numbers = run("three_methods")
    assert numbers["spread_of_values"] < 1e-11
    assert min(numbers["newton_gap_ratios"][-2:]) < 0.01 * numbers["newton_gap_ratios"][0]


def test_nonlinear_diffusion(run):
    numbers = run("nonlinear_diffusion")
    assert numbers["statuses"] == {"stationary"}
    fast, heat, porous, stiff = numbers["growth_rates"]
    assert heat == pytest.approx(3.2, abs=0.8)  # 4, less what the walls hold back
    assert fast > heat > porous > stiff > 0


def test_crowd_motion(run):
    numbers = run("crowd_motion")
    assert numbers["mass_drift"] < 1e-12
    assert max(numbers["peak_densities"]) <= 1
    # Left alone, the crowd's middle would move from −1.36 by (2 + 1.36)(1 − 1.08⁻⁴) = 0.89.
    assert np.array(numbers["final_means"])[:, 0] == pytest.approx(-0.6, abs=0.15)


def test_gamma_convergence(run):
    assert run("gamma_convergence") == pytest.approx(
        {"value_order": 1, "density_order": 1}, abs=0.15
    )


def test_barrier_to_cap(run):
    for excess in run("barrier_to_cap").values():
        assert (np.diff(excess) < 0).all()
        assert 0 < excess[-1] < 0.02 * excess[0]


def test_fokker_planck(run):
    assert run("fokker_planck")["variance"] == pytest.approx(0.25, rel=0.02)


def test_keller_segel(run):
    numbers = run("keller_segel")
    assert (numbers[4]["end"], numbers[12]["end"] < 0.2) == (pytest.approx(0.24), True)
    for side in numbers.values():
        assert side["computed"] == pytest.approx(side["known"], rel=0.04)


def test_swarm(run):
    numbers = run("swarm")
    assert numbers["computed"] == pytest.approx(numbers["known"], rel=0.005)


def test_corridor(run):
    assert run("corridor")["rms_error"] < 0.012


def test_door_width(run):
    narrow, wide = run("door_width").values()
    # Nobody waits, and the last starts at x = 0.5. Leaving the wall costs up to a spacing, 1 m.
    assert 7.5 / 1.3 <= wide <= 8.5 / 1.3 + 0.3
    assert narrow > 1.5 * wide


def test_double_well(run):
    numbers = run("double_well")
    assert numbers["computed"] == pytest.approx(numbers["known"], abs=0.03)


def test_aggregation(run):
    assert run("aggregation")["second_moment_ratio"] == pytest.approx(1, abs=0.02)


@pytest.mark.parametrize(
    ("name", "error"),
    [
        *(("jko_step", 1e-7), ("sequential_by_hand", 1e-7), ("one_dimension", 1e-7)),
        *(("varying_cap", 4e-3), ("steady_state", 0.012), ("speed_limit", 1e-3)),
        *(("monopolist", 5e-3), ("abreu", 0.012), ("cournot_nash", 1e-3), ("moment_measure", 0.05)),
        *(("convex_regression", 1e-6), ("barycentre", 1e-6), ("two_species", 0.02)),
    ],
)
def test_a_typed_model_meets_its_known_answer(run, name, error):
    numbers = run(f"modelling.{name}")
    assert numbers["computed"] == pytest.approx(numbers["known"], abs=error)


def test_the_index_lists_every_example():
    listed = set(
        re.findall(r"\]\(([\w/]+\.py)\)", (EXAMPLES / "README.md").read_text(encoding="utf-8"))
    )
    assert listed == {path.relative_to(EXAMPLES).as_posix() for path in EXAMPLES.rglob("*.py")}


def test_theorem_on_a_line(run):
    numbers = run("theorem_on_a_line")
    assert numbers["bend_of_lengths"] < 1e-12 < numbers["least_bend_of_entropy"]
    assert numbers["theorem_holds"]


def test_barenblatt_dimensions(run):
    assert np.abs(list(run("barenblatt_dimensions")["second_moment_errors"].values())).max() < 0.04


def test_periodic_grains(run):
    assert run("periodic_grains")["volume_error"] < 1e-9


def test_tilted_potential(run):
    numbers = run("tilted_potential")
    assert numbers["computed"] == pytest.approx(numbers["known"], rel=0.01)
