"""The automatic grid of alphas: down from the smallest one at which every coefficient is zero."""

from collections.abc import Sequence
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np
from scipy import sparse

from fdadmm import losses
from fdadmm._engine import process
from fdadmm._engine.exchange import Exchange
from fdadmm._engine.options import Options, Problem
from fdadmm._problem.blocks import Blocks
from fdadmm._problem.checks import Floats
from fdadmm._problem.graph import Graph
from fdadmm._problem.partition import Layout

if TYPE_CHECKING:
    from fdadmm._core import _Spec

#: With kinks, a whole segment of coefficients is optimal at the threshold itself.
_MARGIN = 1e-3


def alpha_grid(
    blocks: Blocks, problems: Sequence[Problem], loss: losses.Loss, count: int, eps: float, exchange: Exchange
) -> Floats:
    """The problems have the penalties of alpha = 1."""
    thresholds, ridges = [0.0], [np.empty(0)]
    for problem in problems:
        shares = np.ones(blocks.rows) if problem.weights is None else problem.weights
        shares, slopes, spread = shares / shares.sum(), np.zeros((problem.scores, blocks.rows)), 1.0
        if exchange.holds_labels:
            slopes = np.atleast_2d(_null_slopes(problem, loss, shares))
            spread = 1.0 if loss._log_link else float(_deviations(problem.target, shares)) or 1.0
        (spread,) = exchange.announce(spread)
        for own in exchange.announce(slopes).reshape(slopes.shape):
            for matrix, gradient, terms in zip(blocks.matrices, blocks.transposed(own), problem.stages[0], strict=True):
                bounds = [bound for term in terms if (bound := _threshold(term, gradient)) > 0]
                ridge = sum((given["weight"] for name, given in terms if name == "l2"), np.zeros(len(gradient)))
                if bounds:
                    thresholds.append(min(bounds))
                elif ridge.any():
                    # The alpha at which the gradient alone would move the predictions by a tenth of their spread.
                    moves = 10 * np.abs(gradient) * _deviations(matrix, shares) / spread
                    ridges.append(moves[ridge > 0] / ridge[ridge > 0])
    found = exchange.gather(np.r_[max(thresholds), np.sort(np.concatenate(ridges))])
    top, scales = max(own[0] for own in found), np.concatenate([own[1:] for own in found])
    if top == 0 and scales.any():
        return np.geomspace(scales.max(), eps**2 * np.median(scales[scales > 0]), count)
    top = top * (1 + _MARGIN * loss._kinked) or 1.0
    return np.geomspace(top, eps * top, count)


def _null_slopes(problem: Problem, loss: losses.Loss, shares: Floats) -> Floats:
    """The derivative of the mean loss by each prediction, at the best model without coefficients."""
    target = problem.target
    if problem.scores > 1:
        marks = target == np.arange(problem.scores)[:, None]
        return np.asarray(
            shares * ((marks @ shares)[:, None] - marks if problem.intercept else 1 / problem.scores - marks)
        )
    if isinstance(loss, losses.SquaredError | losses.SumSquares):
        target = target if problem.offset is None else target - problem.offset
        level = shares @ target if problem.intercept else 0.0
        return np.asarray((1 + isinstance(loss, losses.SumSquares)) * shares * (level - target))
    if isinstance(loss, losses.LogLoss) and problem.offset is None:
        return np.asarray(shares * ((shares @ target if problem.intercept else 0.0) - target) / 2)
    nothing = Blocks(Layout.side_by_side({0: 1, 1: 1}), [np.zeros((len(target), 1))] * 2)
    quiet = Options(Graph(2), None, None, None, True, 1e-6, 2000, False, 1, False, None, "auto")
    problem = replace(problem, stages=[[[], []]])
    (outcome,) = process.run(nothing, problem, quiet.settled(nothing.layout, problem), keep=True)
    if outcome["dual"] is None or outcome["status"] == "infeasible":
        return np.zeros(len(target))
    weights = np.ones(len(target)) if problem.weights is None else problem.weights
    slopes = np.sqrt(weights) * outcome["dual"]
    slopes -= shares * (slopes.sum() if problem.intercept else 0.0)
    return np.asarray(slopes / (weights.sum() if loss._summed else 1.0))


def _threshold(term: "_Spec", gradient: Floats) -> float:
    """The dual norm of the gradient: the alpha from which this term alone holds its columns still. 0 if none does."""
    name, given = term
    weight = given.get("weight", 0.0)
    if name == "l2" or not np.any(weight):
        return 0.0
    if name == "l1":
        return float((np.abs(gradient[weight > 0]) / weight[weight > 0]).max())
    if name == "groups":
        size = max((np.linalg.norm(gradient[group]) / own for own, group in given["groups"] if own), default=0.0)
    elif name == "total_variation":
        size = np.abs(np.cumsum(gradient - gradient.mean())).max()
    else:
        size = np.linalg.norm(gradient, 1 if name == "max_norm" else 2)
    return float(size / weight)


def _deviations(matrix: Floats, shares: Floats) -> Floats:
    """Each column's weighted standard deviation."""
    matrix = matrix if sparse.issparse(matrix) else matrix - shares @ matrix
    return np.asarray(np.sqrt(np.maximum(shares @ (matrix * matrix) - (shares @ matrix) ** 2, 0)))
