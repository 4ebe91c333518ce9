"""The picture of a convexity check's worst case."""

from __future__ import annotations

import textwrap
from typing import TYPE_CHECKING

import numpy as np

from cvxjko.checks.convexity.findings import Finding
from cvxjko.errors import InputError

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def witness(finding: Finding, ax: Axes | None = None) -> Axes:
    """Draw a quantity along the segment on which it came nearest to breaking its claim.

    Parameters
    ----------
    finding : Finding
        From `check_convexity` or `find_counterexamples`. It must have a witness.
    ax : matplotlib.axes.Axes, optional
        Where to draw. By default it is a new figure.

    Returns
    -------
    matplotlib.axes.Axes
        Those that were drawn on.

    Examples
    --------
    >>> import cvxjko as jko
    >>> jko.plotting.witness(jko.find_counterexamples()[0]).figure.savefig("witness.png")
    """
    if not isinstance(finding, Finding):
        raise InputError(f"finding must be a finding of check_convexity, not {finding!r}")
    if (seen := finding.witness) is None:
        raise InputError(f"the finding {finding.name!r} has no witness to draw")
    if ax is None:
        import matplotlib.pyplot as plt

        ax = plt.subplots(layout="constrained")[1]
    color = "tab:green" if finding.holds else "tab:red"
    value, bound = seen.values[seen.times == seen.t][0], np.interp(seen.t, *seen.line.T)
    ax.plot(seen.times, seen.values, "o-", color="tab:blue", markersize=4)
    ax.plot(*seen.line.T, "--", color="0.3", label="chord" if seen.line[:, 1].any() else "zero")
    label = f"margin {finding.margin:.3g} ± {finding.rounding:.0e}"
    ends = [bound, value if np.isfinite(value) else bound]
    ax.plot([seen.t] * 2, ends, "_-", color=color, lw=2.5, label=label)
    ax.set_xlabel("t")
    ax.set_ylabel(textwrap.fill(seen.quantity, 36))
    ax.set_title(textwrap.fill(f"{finding.verdict}: {finding.claim}", 44), fontsize="medium")
    ax.legend()
    return ax
