"""The Wasserstein barycentre of three Gaussians with the same axes, from a set of cells for each.

The three are stretched copies of one cloud, so copies of a point go to the same place. The
barycentre's standard deviations are the means of theirs.
"""

from pathlib import Path

import cvxpy as cp
import matplotlib.pyplot as plt
import numpy as np

import cvxjko as jko

MEANS, WIDTHS = (
    np.array([(-3, -2), (3, -2), (0, 3)]),
    np.array([(0.2, 0.8), (0.9, 0.3), (0.4, 0.4)]),
)


def main(small: bool = False, out: Path = Path("out")) -> dict:
    cloud = jko.sample_shape("gaussian", 60 if small else 400)
    mu, clouds = cloud.masses, MEANS[:, None] + WIDTHS[:, None] * cloud.points

    # Each Gaussian goes to the barycentre by an optimal map, which is the gradient of a convex φ.
    maps = [jko.CellVariables(points, None) for points in clouds]
    cost = sum(mu @ cp.sum(cp.square(each.gradient - each.points), axis=1) for each in maps) / 3
    same_image = [each.gradient == maps[0].gradient for each in maps[1:]]
    cp.Problem(cp.Minimize(cost), same_image).solve(method="jko")
    barycentre = maps[0].gradient.value

    figure, ax = plt.subplots(layout="constrained")
    for points in clouds:
        ax.scatter(*points.T, s=5)
    ax.scatter(*barycentre.T, s=5, color="black")
    ax.set_aspect("equal")
    out.mkdir(parents=True, exist_ok=True)
    figure.savefig(out / "barycentre.png", dpi=110)
    width = barycentre[:, 0].std() / cloud.points[:, 0].std()
    return {"computed": float(width), "known": float(WIDTHS[:, 0].mean())}


if __name__ == "__main__":
    print(main())
