"""What a fit hands back."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
from sklearn.utils import Bunch

from fdadmm._problem.checks import Floats
from fdadmm._problem.partition import Layout

if TYPE_CHECKING:
    from fdadmm._core import _Outcome


class History(Bunch):
    """One array for each quantity, with one entry a round. Read them as keys or as attributes.

    Attributes
    ----------
    primal_residual, dual_residual : ndarray
        The relative residuals that are compared with ``tol``.
    rho : ndarray
        ADMM's pull between neighbours. For Newton's method, the share of the first smoothing that is left.
    bytes : ndarray
        What all agents together sent in the round.
    x : ndarray of shape (n_iter, n_features) or None
        With ``record=True``, the coefficients after each round.
    """

    @property
    def x(self) -> Floats | None:
        return self.get("x")  # type: ignore[no-any-return]


def make_history(columns: Mapping[str, Floats], x: Floats | None = None) -> History:
    history = History(**columns)
    history["bytes"] = history["bytes"].astype(np.int64)
    if x is not None:
        history["x"] = x
    return history


@dataclass(frozen=True)
class Round:
    """What a ``callback`` is given after each round. The callback stops the fit by returning True."""

    n_iter: int
    primal_residual: float
    dual_residual: float
    rho: float
    bytes: int
    coef: Floats
    intercept: float


Status = Literal["converged", "max_iter", "stopped", "infeasible", "unbounded", "diverged", "stalled"]
#: For each problem, the outcome at each alpha.
Path = list[list["_Outcome"]]


def bare_outcome(coefficients: Floats, intercept: float, status: Status, rounds: int, sent: float) -> "_Outcome":
    """That of a fit of which no more is known."""
    return {
        "coef": [coefficients],
        "intercept": intercept,
        "status": status,
        "n_iter": rounds,
        "residual": np.nan,
        "precomputed": False,
        "history": {"bytes": np.array([sent], np.float64)},
        "x": None,
        "steps": None,
        "dual": None,
        "earlier": [],
    }


def by_class(vector: Floats, scores: int) -> tuple[Floats, Floats]:
    """With several scores, the core gives an agent's coefficients class after class, and then its intercepts.

    Adding one number to all intercepts changes nothing, so they are made to sum to zero.
    """
    return vector[:-scores].reshape(scores, -1), vector[-scores:] - vector[-scores:].mean()


def unpacked(outcome: "_Outcome", scores: int) -> "_Outcome":
    """With a row of coefficients and an intercept for each score, if there are several."""
    if scores > 1:
        own, intercepts = zip(*(by_class(vector, scores) for vector in outcome["coef"]), strict=True)
        outcome["coef"], outcome["intercept"] = list(own), sum(intercepts)
    return outcome


def make_round(layout: Layout, scores: int, parts: Sequence[Sequence[Any]]) -> Round:
    """Join the arguments of the core's callbacks, of which there is one for all agents or one for each."""
    number, primal, dual, rho, sent = parts[0][:5]
    x, intercept = np.concatenate([part[5] for part in parts]), sum(part[6] for part in parts)
    if scores > 1:
        ends = np.cumsum([scores * (len(columns) + 1) for columns in layout.columns])
        own, intercepts = zip(*(by_class(vector, scores) for vector in np.split(x, ends[:-1])), strict=True)
        x, intercept = np.hstack(own), sum(intercepts)
    return Round(number, primal, dual, rho, int(sent), layout.join(x), intercept)


def solutions(layout: Layout, outcomes: "Sequence[_Outcome]") -> tuple[Floats, Floats]:
    """Return one row of coefficients and one intercept for each score of each outcome."""
    rows = np.array([np.concatenate(outcome["coef"], axis=-1) for outcome in outcomes])
    return layout.join(rows.reshape(-1, rows.shape[-1])), np.array([own["intercept"] for own in outcomes]).ravel()


@dataclass(frozen=True)
class Result:
    """The outcome of :func:`fdadmm.solve`.

    Attributes
    ----------
    x : ndarray of shape (n_features,)
        All agents' coefficients, side by side.
    x_blocks : list or dict of ndarray
        Each agent's coefficients: a dict by name if the blocks were one.
    objective : float
        The loss plus the penalties at ``x``.
    n_iter : int
        The rounds, each of which is one exchange of vectors.
    converged : bool
        Whether the tolerance was reached.
    history : History
    """

    x: Floats
    x_blocks: list[Floats] | dict[Hashable, Floats] = field(repr=False)
    objective: float
    n_iter: int
    converged: bool
    history: History = field(repr=False)
