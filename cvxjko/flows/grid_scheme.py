"""The steps of a density that stays on fixed pixels."""

from __future__ import annotations

import numpy as np
from scipy import ndimage

from cvxjko._validate import Bools, Floats
from cvxjko.flows.scheme import Departure, Scheme
from cvxjko.flows.transition import Past, Transition
from cvxjko.geometry.grid import Grid
from cvxjko.model.grid_density import GridDensity, on_grid
from cvxjko.model.measure import Measure
from cvxjko.model.objective import Objective
from cvxjko.model.step import Step
from cvxjko.solvers.solution import Solution

_DUST = 1e-7  # of the heaviest pixel


class GridScheme(Scheme):
    """Pixels do not follow the mass, so the last step is no guess at the next."""

    def departure(self, past: Past) -> Departure:
        state, forcing, done = past.state, self.forcing, past.done
        assert isinstance(state, GridDensity)
        tau, (points, targets), stiffness = self.length(done), self._places(state.grid), 0.0
        occupied, measure, light = _occupied_pixels(state, points)
        targets = None if targets is None else targets[occupied]
        if forcing.has_explicit:  # pixels stay where they are, so the whole move is in the targets
            places = state.grid._points[occupied]
            velocities, stiffness = forcing.velocities(places, measure.masses, tau)
            drifted = forcing.drifted(places, self.time(done), self.time(done + 1))
            targets = (measure.points if targets is None else targets) + (
                tau * velocities + drifted
            )
        step = Step(
            measure,
            forcing.convex,
            self.space.region,
            tau,
            gradient=self.gradient,
            light_points=light,
            pixels=True,
            targets=targets,
        )
        return Departure(Objective(step, forces=forcing.at_the_end(measure)), state, stiffness)

    def _places(self, grid: Grid) -> tuple[Floats, Floats | None]:
        """Each pixel's point, and where its move is measured from if that is elsewhere.

        Where walls cut pixels, only their centres have them as Voronoi cells. Any other points
        would push a density at rest away from the walls, a little in every step.
        """
        return (grid.centers, grid._steiner_points) if grid._has_cuts else (grid._points, None)

    def _arrival(self, departure: Departure, solution: Solution) -> Transition:
        assert isinstance(departure.state, GridDensity)
        grid = departure.state.grid
        return Transition(solution, on_grid(grid, solution.pixel_density(grid)))


def _occupied_pixels(density: GridDensity, points: Floats) -> tuple[Bools, Measure, Measure | None]:
    """The pixels that hold mass, as their `points`, and as light points the empty ones beside them.

    Exact sharing leaves dust down to 1e-22 in emptied pixels. It is swept into the nearest
    pixel that is occupied, so no mass is lost.
    """
    masses, grid = density.masses, density.grid
    occupied = masses > _DUST * masses.max()
    nearest = ndimage.distance_transform_edt(
        ~occupied, grid._pitch[::-1], return_distances=False, return_indices=True
    )
    swept = np.bincount(
        np.ravel_multi_index(tuple(nearest), grid.shape).ravel(), masses.ravel(), masses.size
    ).reshape(grid.shape)
    ring = ndimage.binary_dilation(occupied) & ~occupied & (grid.areas > 0)
    light = np.full(ring.sum(), _DUST * masses.max())
    measure = Measure(points[occupied], swept[occupied])
    return occupied, measure, Measure(points[ring], light) if ring.any() else None
