"""How long a crowd takes to leave a room, against the width of its door."""

from dataclasses import replace
from pathlib import Path

from matplotlib.figure import Figure

import cvxjko as jko


def evacuation(width: float, count: int, tau: float) -> jko.Problem:
    """150 people, in a room of 8 m by 8 m, walk at 1.3 m/s. Five fit in a square metre."""
    door = [(8, 4 - width / 2), (8, 4 + width / 2)]
    room = jko.Room([(0, 0), (8, 0), (8, 8), (0, 8)], exits=[door])
    crowd = jko.sample_density("1", room, count, mass=150)
    energy = jko.MaxDensity(5) + jko.WalkingDistance(room, weight=1.3)
    return jko.Problem(crowd, energy, room, tau, steps=1000, method="newton")


def main(small: bool = False, out: Path = Path("out")) -> dict:
    widths = [0.6, 8] if small else [0.4, 0.6, 0.9, 1.3, 2, 3, 5, 8]
    count, tau = (60, 0.3) if small else (400, 0.05)
    grid = {"width": widths, "count": [count], "tau": [tau]}
    table = jko.sweep(evacuation, grid, executor="serial" if small else None)
    times = [row["time_to_empty"] for row in table]

    figure = Figure((9.5, 3.8), layout="constrained")
    left, right = figure.subplots(1, 2)
    left.plot(widths, times, "o-", label="the crowd")
    left.axhline(8 / 1.3, color="black", linewidth=0.8, label="one person, from the far wall")
    left.set(xlabel="width of the door, m", ylabel="time to empty the room, s", ylim=(0, None))
    left.legend()
    run = replace(evacuation(0.6, count, tau), steps=round(3 / tau)).run()
    jko.plotting.density(run.solutions[-1], right).set_title("a door of 0.6 m, after 3 s")
    out.mkdir(parents=True, exist_ok=True)
    figure.savefig(out / "door_width.png", dpi=110)
    numbers = dict(zip(widths, times, strict=True))
    print(numbers)
    return numbers


if __name__ == "__main__":
    main()
