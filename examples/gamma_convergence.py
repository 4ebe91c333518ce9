"""One step's optimal value and density approach the exact JKO step of a Gaussian as N grows."""

from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

import cvxjko as jko

SIGMA, TAU = 0.5, 0.1


def main(small: bool = False, out: Path = Path("out")) -> dict:
    counts = np.array([50, 200, 800] if small else [100, 400, 1600, 6400, 25600])
    potential = jko.QuadraticPotential((0.5, 0), 1)
    exact = jko.exact.gaussian_step((0, 0), SIGMA**2 * np.eye(2), TAU, center=(0.5, 0), weight=1)

    def exact_density(points: np.ndarray) -> np.ndarray:
        variance = exact.covariance[0, 0]
        squares = ((points - exact.mean) ** 2).sum(axis=1)
        return np.exp(-squares / (2 * variance)) / (2 * np.pi * variance)

    value_errors, density_errors = [], []
    for count in counts:
        cloud = jko.sample_shape("gaussian", int(count), sigma=SIGMA)
        step = jko.Step(cloud, jko.Entropy() + potential, jko.Domain.box(-3, -3, 3, 3), TAU)
        solution = jko.solve(step, "newton")
        value_errors.append(abs(solution.value - exact.value))
        density_errors.append(jko.exact.l1_distance(solution, exact_density))

    figure = Figure((9.5, 4), layout="constrained")
    left, right = figure.subplots(1, 2)
    left.loglog(counts, value_errors, "o-", label="optimal value")
    left.loglog(counts, density_errors, "s-", label="density, in L¹")
    left.loglog(counts, counts**-0.5, ":", color="gray", label="h = 1/√N")
    left.set(xlabel="N", ylabel="distance from the exact step")
    left.legend()
    jko.plotting.density(solution, right).set_title(f"N = {counts[-1]}")
    out.mkdir(parents=True, exist_ok=True)
    figure.savefig(out / "gamma_convergence.png", dpi=130)

    numbers = {
        f"{name}_order": round(float(-2 * np.polyfit(np.log(counts), np.log(errors), 1)[0]), 2)
        for name, errors in (("value", value_errors), ("density", density_errors))
    }
    print(numbers)
    return numbers


if __name__ == "__main__":
    main()
