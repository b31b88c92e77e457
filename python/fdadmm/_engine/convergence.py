"""The warning of a fit that fell short."""

import warnings
from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np
from scipy import sparse
from sklearn.exceptions import ConvergenceWarning

from fdadmm._engine.options import MAX_ITER, Options, Problem
from fdadmm._engine.salvage import falls_short
from fdadmm._problem.blocks import Blocks

if TYPE_CHECKING:
    from fdadmm._core import _Outcome

#: Hazards whose logarithms are this far apart are no longer those of a finite model.
_FAR = 8.0


def warn_unless_converged(
    outcomes: "Sequence[_Outcome]", options: Options, problem: Problem | None = None, blocks: Blocks | None = None
) -> None:
    """Say why the first fit that fell short did so, unless that is what the caller asked for.

    With the problem, and the `blocks` that are in this process, the cause may be told more exactly.
    """
    expected = ("converged", "stopped", "max_iter") if options.tol == 0 else ("converged", "stopped")
    short = [outcome for outcome in outcomes if outcome["status"] not in expected]
    if not short:
        return
    status, rounds, residual = short[0]["status"], short[0]["n_iter"], short[0]["residual"]
    automatic = options.rho is None and options.bcd_iter is None and options.accelerate
    if not automatic:
        other = " Leaving rho, bcd_iter and accelerate at their defaults is usually much faster."
    else:
        other = "" if options.is_automatic else ' solver="auto" picks the solver that suits the data.'
    left = "" if residual != residual else f": its residual is {residual:.1e}"  # not every outcome has it
    best = " The model is the best that it found." if falls_short(short[0], options) else ""
    cancelling = (
        " The usual cause is columns that nearly cancel, such as a copy of one in other units or with fewer digits: "
        "leave the copy out, or strengthen the penalty."
    )
    more = " Raise max_iter or tol." if rounds < MAX_ITER else cancelling
    reasons = {
        "max_iter": f"The fit did not converge in max_iter={rounds} rounds{left}, with "
        f"tol={options.tol:g}.{best}{other}{more}",
        "infeasible": "The problem is infeasible: no coefficients satisfy the constraints of the loss and the "
        "penalties together. Use a loss that tolerates errors, or relax the constraints.",
        "unbounded": "The problem is unbounded: its optimum is at infinity, and the coefficients would grow without "
        "end. The classes are separable, wholly or on some rows, or a category has only zero counts, and no penalty "
        "holds those coefficients back. Add a penalty, raise alpha above 0, or leave out the columns with the largest "
        "ones.",
        "stalled": f"The fit did not converge: after {rounds} rounds, rounding errors keep it from "
        f"going on{left}, with tol={options.tol:g}.{best}{cancelling} If the residual is small enough, raise tol.",
        "diverged": f"The fit diverged after {rounds} rounds.{best}{other}{cancelling}",
    }
    if status == "unbounded" and problem and problem.is_cox:
        reasons[status] = (
            f"The problem is unbounded: a coefficient runs to infinity{_suspects(short[0], blocks)}. Some columns put "
            "every event ahead of the other rows at risk, or level with them, as when a category has no events. Add a "
            "penalty, raise alpha above 0, merge that category, or leave the column out."
        )
    share = f" This happened in {len(short)} of {len(outcomes)} fits." if len(outcomes) > 1 else ""
    warnings.warn(reasons[status] + share, ConvergenceWarning, stacklevel=3)


def _suspects(outcome: "_Outcome", blocks: Blocks | None) -> str:
    """The columns that set the rows' scores farthest apart."""
    if blocks is None:
        return ""
    reaches: dict[str, float] = {}
    for agent, (matrix, x) in enumerate(zip(blocks.matrices, outcome["coef"], strict=True)):
        ranges = matrix.max(axis=0) - matrix.min(axis=0)
        own = np.abs(x) * np.ravel(ranges.toarray() if sparse.issparse(ranges) else ranges)
        reaches |= {blocks.layout.describe(agent, int(at)): own[at] for at in np.flatnonzero(own > _FAR)}
    found = sorted(reaches, key=reaches.__getitem__, reverse=True)[:3]
    return f", probably that of {' or '.join(found)}" * bool(found)
