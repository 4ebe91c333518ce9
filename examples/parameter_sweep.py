"""How far a blob spreads under nonlinear diffusion, for each exponent and mass, in parallel."""

from pathlib import Path

from matplotlib.figure import Figure

import cvxjko as jko


def diffusion(m: float, mass: float, count: int, steps: int) -> jko.Problem:
    blob = jko.sample_shape("disk", count, mass, radius=0.5)
    domain = jko.Domain.box(-3, -3, 3, 3)
    return jko.Problem(blob, jko.Power(m), domain, 0.1 / steps, steps, "stencil", "newton")


def main(small: bool = False, out: Path = Path("out")) -> dict:
    exponents, masses = ([2], [0.5, 2]) if small else ([1.5, 2, 3], [0.25, 0.5, 1, 2, 4])
    size = {"count": [40], "steps": [3]} if small else {"count": [200], "steps": [10]}
    table = jko.sweep(diffusion, {"m": exponents, "mass": masses, **size})
    done = [row for row in table if row["status"] == "done"]

    figure = Figure((5.6, 4), layout="constrained")
    ax = figure.subplots()
    for m in exponents:
        rows = [row for row in done if row["m"] == m]
        ax.plot([r["mass"] for r in rows], [r["variance"] for r in rows], "o-", label=f"m = {m}")
    ax.set(xlabel="mass", ylabel="variance at t = 0.1", title="Heavier blobs spread faster")
    ax.legend()
    out.mkdir(parents=True, exist_ok=True)
    figure.savefig(out / "parameter_sweep.png", dpi=150)

    numbers = {
        "failed": len(table) - len(done),
        "variances": {(row["m"], row["mass"]): round(row["variance"], 4) for row in done},
        "max_gap": max(row["max_gap"] for row in done),
    }
    print(numbers)
    return numbers


if __name__ == "__main__":
    main()
