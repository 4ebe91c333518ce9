"""The congestion barriers approach the hard cap as β → 0 and as α → ∞."""

from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

import cvxjko as jko


def main(small: bool = False, out: Path = Path("out")) -> dict:
    crowd = jko.sample_shape("disk", 40 if small else 600, mass=2, center=(0.5, 0), radius=1)

    def squeezed(barrier: jko.Energy) -> jko.Solution:
        energy = barrier + jko.QuadraticPotential((2, 0), 3)
        return jko.solve(jko.Step(crowd, energy, jko.Domain.box(-2, -2, 2, 2), 0.2), "newton", 1e-8)

    cap = squeezed(jko.MaxDensity(1))
    betas, alphas = 10.0 ** -np.arange(5), 4.0 ** np.arange(5)
    families = {
        "β": (betas, [squeezed(jko.Congestion(weight=beta)) for beta in betas]),
        "α": (alphas, [squeezed(jko.Congestion(alpha)) for alpha in alphas]),
    }

    figure, numbers = Figure((12, 3.7), layout="constrained"), {}
    *axes, last = figure.subplots(1, 3)
    for ax, (name, (parameters, solutions)) in zip(axes, families.items(), strict=True):
        excess = [solution.value - cap.value for solution in solutions]
        distances = [
            np.sqrt(((s.gradient - cap.gradient) ** 2).sum(axis=1).mean()) for s in solutions
        ]
        ax.loglog(parameters, excess, "o-", label="optimal value")
        ax.loglog(parameters, distances, "s-", label="G, root mean square")
        ax.set(xlabel=name, ylabel="distance from the hard cap")
        ax.legend()
        numbers[name] = [float(f"{value:.3g}") for value in excess]
    jko.plotting.density(cap, last).set_title("hard cap")
    out.mkdir(parents=True, exist_ok=True)
    figure.savefig(out / "barrier_to_cap.png", dpi=130)

    print(numbers)
    return numbers


if __name__ == "__main__":
    main()
