"""Cells, steps and flows on a line, in space and in periodic boxes, against known answers.

python benchmarks/dimensions.py [volumes] [identities] [steps] [flows]
"""

import itertools
import sys
import time
from functools import partial

import numpy as np
import pyvoro2
from known_flows import KnownFlow

import cvxjko as jko
from cvxjko.geometry.domain import box_of


def cube(dimension: int, periodic=False, half: float = 1) -> jko.Domain:
    return box_of(np.repeat([-half, half], dimension), periodic)


def voro(points, weights, domain: jko.Domain, faces: bool = False):
    """Voro++'s power cells, in a box of two or three dimensions."""
    bounds = tuple(zip(*np.reshape(domain.bounds, (2, -1)).tolist(), strict=True))
    options = {"mode": "power", "weights": weights, "include_empty": True}
    options |= {"return_vertices": False, "return_adjacency": False}
    if domain.dimension == 2:
        box = pyvoro2.planar.RectangularCell(bounds, domain.periodic)
        return pyvoro2.planar.compute(points, domain=box, return_edges=faces, **options)
    box = pyvoro2.OrthorhombicCell(bounds, domain.periodic)
    return pyvoro2.compute(points, domain=box, return_faces=faces, **options)


def timed(work, repeats: int = 1):
    times = []
    for _ in range(repeats):
        began = time.perf_counter()
        result = work()
        times.append(time.perf_counter() - began)
    return result, min(times)


def volumes(count: int = 20_000) -> None:
    """Ours always come with their facets, so the peer is timed with its faces, and without."""
    print(
        "| Box | Largest difference | Ours | pyvoro2 | Its volumes alone |\n|---|---|---|---|---|"
    )
    rng = np.random.default_rng(22)
    for dimension, periodic in ((3, False), (3, True), (2, True)):
        points, domain = rng.uniform(-1, 1, (count, dimension)), cube(dimension, periodic)
        weights = rng.uniform(0, 0.5, count) * count ** (-2 / dimension)
        phi = jko.phi_from_weights(points, weights)
        ours, seconds = timed(partial(jko.laguerre_cells, points, phi, domain), 3)
        theirs, peer = timed(partial(voro, points, weights, domain, faces=True), 3)
        bare = timed(partial(voro, points, weights, domain), 3)[1]
        difference = np.abs(ours.volumes - theirs.cell_measures).max() / ours.volumes.mean()
        print(f"| {domain} | {difference:.1e} | {seconds:.2f} s | {peer:.2f} s | {bare:.2f} s |")


def _value(points, masses, energy, domain, method) -> float:
    step = jko.Step(jko.Measure(points, masses), energy, domain, tau=0.05)
    return jko.solve(step, method, tol=1e-9).value


def in_a_layer(
    dimension: int, energy, count: int, seed: int, method="newton"
) -> tuple[float, float]:
    """The value of a step, and that of the same points in a layer of height 1, one dimension up."""
    rng = np.random.default_rng(seed)
    points, masses = rng.uniform(-0.8, 0.8, (count, dimension)), rng.uniform(0.5, 1, count) / count
    layer = box_of([*[-1] * dimension, 0, *[1] * dimension, 1])
    lifted = np.c_[points, np.full(count, 0.3)]
    return (
        _value(points, masses, energy, cube(dimension), method),
        _value(lifted, masses, energy, layer, method),
    )


def mirrored(dimension: int, energy, count: int, seed: int, method="newton") -> tuple[float, float]:
    """The value in a box with walls, and that of the mirrored cloud on a torus, over 2^d."""
    rng = np.random.default_rng(seed)
    points, masses = rng.uniform(0, 0.8, (count, dimension)), rng.uniform(0.3, 0.7, count) / count
    signs = np.array(list(itertools.product((1, -1), repeat=dimension)))
    images, walled = (signs[:, None] * points).reshape(-1, dimension), np.repeat([0, 1], dimension)
    return (
        _value(points, masses, energy, box_of(walled), method),
        _value(images, np.tile(masses, len(signs)), energy, cube(dimension, True), method)
        / len(signs),
    )


def identities() -> None:
    print("| Identity | d | Largest difference |\n|---|---|---|")
    energies = jko.Entropy(), jko.Power(2), jko.Power(0.8), jko.Congestion()
    energies += (jko.MaxDensity(0.8) + jko.Power(2, 0.1),)  # under a cap alone, the value may be 0
    for identity, dimensions in ((in_a_layer, (1, 2)), (mirrored, (1, 2, 3))):
        for dimension in dimensions:
            pairs = [identity(dimension, each, 40, 220 + k) for k, each in enumerate(energies)]
            worst = max(abs(first / second - 1) for first, second in pairs)
            print(f"| {identity.__name__} | {dimension} | {worst:.1e} |", flush=True)


def steps(count: int = 2000) -> None:
    print("| A cold step in space | newton | scp |\n|---|---|---|")
    measure = jko.Measure(np.random.default_rng(22).uniform(-1, 1, (count, 3)))
    for periodic, rule in ((False, "free"), (False, "stencil"), (True, "free")):
        step = jko.Step(measure, jko.Power(2), cube(3, periodic), 0.05, rule)
        seconds = [jko.solve(step, method).seconds for method in ("newton", "scp")]
        print(f"| {step.domain}, {rule} | {seconds[0]:.1f} s | {seconds[1]:.1f} s |", flush=True)


def heat(mode: tuple[int, ...], periodic: bool = False):
    """The start, energy, domain and time of a flow, and its density at that time."""
    exact = jko.exact.HeatMode(mode, amplitude=0.7, periodic=periodic)
    end = 0.6 / exact.rate
    return exact.density, exact.energy, exact.domain, end, partial(exact.density, time=end)


def barenblatt(dimension: int, periodic: bool = False):
    """In a periodic box it spreads from a corner, so across every seam."""
    exact = jko.exact.Barenblatt(2, dimension=dimension)
    half = 1.25 * exact.radius(0.4)

    def density(points, time):
        return exact.density(points - periodic * half * np.sign(points), time)

    domain = cube(dimension, periodic, half)
    return partial(density, time=0.1), exact.energy, domain, 0.3, partial(density, time=0.4)


FLOWS = {
    "heat on a line": (partial(heat, (1,)), 1e-4),
    "heat on a circle": (partial(heat, (2,), True), 1e-4),
    "Barenblatt on a line": (partial(barenblatt, 1), 1e-3),
    "heat on a torus": (partial(heat, (2, 2), True), 0.003),
    "Barenblatt on a torus": (partial(barenblatt, 2, True), 0.003),
}


def _known(make, *arguments) -> KnownFlow:
    *problem, density = make(*arguments)
    return KnownFlow(*problem, final=density)


IN_SPACE = {  # for the table of stated_accuracy.py
    "heat-in-a-cube": partial(_known, heat, (1, 1, 1)),
    "heat-in-a-periodic-cube": partial(_known, heat, (2, 0, 2), True),
    "barenblatt-in-a-cube": partial(_known, barenblatt, 3),
}


def true_error(run: jko.Run, density, samples: int = 400_000) -> float:
    """∫ |ρ − the true ρ| over the mass, at random places."""
    low, high = np.reshape(run.problem.domain.bounds, (2, -1))
    places = np.random.default_rng(0).uniform(low, high, (samples, len(low)))
    return float(np.abs(run.density(places) - density(places)).sum() / density(places).sum())


def flows() -> None:
    print("| Flow | Asked | Estimate | True | Points | Steps | Time |\n" + "|---" * 7 + "|")
    for name, (make, error) in FLOWS.items():
        *problem, density = make()
        run, seconds = timed(partial(jko.simulate, *problem, error, progress=False))
        print(
            f"| {name} | {error:g} | {run.error:.2g} | {true_error(run, density):.2g} | "
            f"{len(run.states[0]):,} | {len(run.solutions)} | {seconds:.0f} s |",
            flush=True,
        )


if __name__ == "__main__":
    for part in (volumes, identities, steps, flows):
        if part.__name__ in sys.argv[1:] or len(sys.argv) == 1:
            part()
