"""The colour scale of a density."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import matplotlib
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Colormap, LogNorm, Normalize

from cvxjko import _validate as check
from cvxjko._validate import Floats
from cvxjko.errors import InputError

_LOG_RANGE = 1e-4  # an emptied pixel keeps dust, which must not stretch the scale


@dataclass(frozen=True)
class Scale:
    """How densities become colours. `extend` names the ends that cut values off."""

    norm: Normalize
    cmap: Colormap
    extend: str

    @classmethod
    def spanning(
        cls,
        extremes: Floats,
        log: bool = False,
        vmin: float | None = None,
        vmax: float | None = None,
        cmap: str | Colormap = "viridis",
    ) -> Scale:
        """`extremes` has a row for each panel: its least positive, top and greatest density."""
        least, (top, greatest) = extremes[:, 0].min(), extremes[:, 1:].max(axis=0)
        top = top or 1  # of a room that is empty
        high = top if vmax is None else check.positive(vmax, "vmax")
        if vmin is None:
            # Below the least density, so that it is not taken for a vacuum.
            low = max(min(least, high) / 2, _LOG_RANGE * high) if log else 0.0
        else:
            low = (check.positive if log else check.number)(vmin, "vmin")
        if low >= high:
            raise InputError(f"vmin must be below vmax, but they are {low:g} and {high:g}")
        if not isinstance(cmap, Colormap):
            cmap = matplotlib.colormaps[check.choice(cmap, "cmap", matplotlib.colormaps)]
        # A log scale masks zero, which is a vacuum and not a missing value.
        cmap = cmap.with_extremes(bad=cmap.get_under().tolist())
        extend = ("neither", "min", "max", "both")[int(least < low) + 2 * int(greatest > high)]
        return cls((LogNorm if log else Normalize)(low, high), cmap, extend)

    def add_bar(self, axes: list[Any], **style: Any) -> None:
        colors = ScalarMappable(self.norm, self.cmap)
        axes[0].figure.colorbar(colors, ax=axes, label="density", extend=self.extend, **style)
