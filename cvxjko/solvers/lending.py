"""A lower bound that a cvxpy method borrows from Newton's."""

from __future__ import annotations

import contextlib

import numpy as np

from cvxjko.solvers.ledger import Ledger, Settings
from cvxjko.solvers.newton.interior import minimize_interior
from cvxjko.solvers.start import starting_point

_LENT = "bound from Newton"


def lend_bound(ledger: Ledger) -> None:
    """Give a stalled cvxpy method Newton's bound, once. Its answer stays its own.

    A conic solver's multipliers can be too rough to prove an answer that is in fact good.
    """
    objective = ledger.objective
    able = objective.rule.convex and not objective.position_cost.rough_terms
    if not able or ledger.finished or any(past.model == _LENT for past in ledger.history):
        return
    settings = Settings("newton", ledger.settings.tol / 4, 300)
    own = Ledger(objective, settings, starting_point(objective), began=0)
    with contextlib.suppress(np.linalg.LinAlgError):
        minimize_interior(own)
    if own.witness is not None:
        ledger.accept(own.witness)
    ledger.record(ledger.residual, 0, objective.rule.links(ledger.best.diagram), _LENT)
