"""A Fokker-Planck flow relaxes to its Gibbs density, at the Ornstein-Uhlenbeck rate."""

from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

import cvxjko as jko

CENTER = np.array([0.5, 0])


def gibbs(points: np.ndarray) -> np.ndarray:
    return np.exp(-2 * ((points - CENTER) ** 2).sum(axis=1)) * 2 / np.pi


def main(small: bool = False, out: Path = Path("out")) -> dict:
    count, tau, steps = (150, 0.1, 20) if small else (2000, 0.025, 60)
    start = jko.sample_shape("gaussian", count, center=(-1, 0.7), sigma=0.25)
    energy = jko.Entropy() + jko.QuadraticPotential(CENTER, 2)
    run = jko.flow(start, energy, jko.Domain.box(-3, -3, 3, 3), tau, steps, "stencil", "newton")

    figure = Figure((13, 3.2), layout="constrained")
    *axes, last = figure.subplots(1, 4)
    for ax, k in zip(axes, (1, steps // 6, steps), strict=True):
        jko.plotting.density(run.solutions[k - 1], ax).set_title(f"t = {run.times[k]:.3g}")
    offsets = np.array([np.linalg.norm(measure.mean - CENTER) for measure in run.measures])
    last.semilogy(run.times, offsets, ".", label="particles")
    last.semilogy(
        run.times, offsets[0] * (1 + 4 * tau) ** -np.arange(steps + 1.0), label="exact JKO steps"
    )
    last.set(xlabel="t", ylabel="distance of the mean from rest")
    last.legend()
    out.mkdir(parents=True, exist_ok=True)
    figure.savefig(out / "fokker_planck.png", dpi=130)

    numbers = {
        "variance": round(run.measures[-1].second_moment(CENTER) / 2, 4),  # Gibbs's is 0.25
        "l1_to_gibbs": round(jko.exact.l1_distance(run.solutions[-1], gibbs), 4),
    }
    print(numbers)
    return numbers


if __name__ == "__main__":
    main()
