"""Pictures, in matplotlib. Each draws on the axes that it is given, or else on a new figure."""

from cvxjko.plotting.diagrams import cells, displacements, dual_triangulation, particles
from cvxjko.plotting.fields import density
from cvxjko.plotting.histories import energy_history, evacuation, gap_history
from cvxjko.plotting.series import animate, snapshots, space_time
from cvxjko.plotting.witness import witness

__all__ = [
    "animate",
    "cells",
    "density",
    "displacements",
    "dual_triangulation",
    "energy_history",
    "evacuation",
    "gap_history",
    "particles",
    "snapshots",
    "space_time",
    "witness",
]
