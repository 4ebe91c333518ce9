"""The steady state of two species that diffuse in one bowl, and repel each other.

Each has its entropy and the potential |x|²/2. They repel by the energy −κ ∫∫ |x − y|²/2 between
them, and a field of strength E pulls them opposite ways. With unit masses the repulsion is
−κ/2 (the two second moments) + κ ⟨m₁, m₂⟩, for the means m. That is convex with the bowl if κ < ½.
Each species is then a Gaussian of variance 1/(1 − κ), centred at ±E/(1 − 2κ).
"""

from pathlib import Path

import cvxpy as cp
import matplotlib.pyplot as plt
import numpy as np

import cvxjko as jko

KAPPA, FIELD = 0.3, 0.8


def main(small: bool = False, out: Path = Path("out")) -> dict:
    cloud = jko.sample_shape("gaussian", 60 if small else 400, spacing="even")
    mu, box = cloud.masses, jko.Domain.box(-9, -7, 9, 7)
    species = [jko.CellVariables(cloud.points, box, "stencil", vacuum=True) for _ in range(2)]

    means, cost = [cp.Variable(2) for _ in species], 0  # as variables, they keep the problem sparse
    centred = [mean == mu @ each.gradient for each, mean in zip(species, means, strict=True)]
    for each, mean in zip(species, means, strict=True):
        variance = mu @ cp.sum(cp.square(each.gradient - mean[None]), axis=1)
        cost += (1 - KAPPA) * variance / 2 - 2 * mu @ cp.log(each.root_areas / np.sqrt(mu))
    together, apart = means[0] + means[1], means[0] - means[1]
    cost += cp.sum_squares(together) / 4 + (1 - 2 * KAPPA) * cp.sum_squares(apart) / 4
    species[0].solve(cp.Problem(cp.Minimize(cost - FIELD * apart[0]), centred))

    figure, axes = plt.subplots(1, 2, figsize=(7, 3), layout="constrained")
    for each, ax in zip(species, axes, strict=True):
        jko.plotting.density(each.answer, ax, masses=mu, sloped=True, colorbar=False)
    out.mkdir(parents=True, exist_ok=True)
    figure.savefig(out / "two_species.png", dpi=110)
    moment = mu @ (species[0].gradient.value ** 2).sum(axis=1)
    return {"computed": float(moment), "known": 2 / (1 - KAPPA) + (FIELD / (1 - 2 * KAPPA)) ** 2}


if __name__ == "__main__":
    print(main())
