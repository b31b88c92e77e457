"""The automatic grid of alphas: down from the smallest one at which every coefficient is zero."""

from collections.abc import Sequence
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np
from scipy import sparse

from fdadmm import losses
from fdadmm._engine import process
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
    blocks: Blocks, problems: Sequence[Problem], loss: losses.Loss, options: Options, count: int, eps: float
) -> Floats:
    """The problems have the penalties of alpha = 1."""
    thresholds, ridges = [0.0], []
    for problem in problems:
        shares = np.ones(blocks.rows) if problem.weights is None else problem.weights
        shares = shares / shares.sum()
        gradients = blocks.transposed(_null_slopes(problem, loss, options))
        for matrix, gradient, terms in zip(blocks.matrices, gradients, problem.stages[0], strict=True):
            bounds = [bound for term in terms if (bound := _threshold(term, gradient)) > 0]
            ridge = sum((given["weight"] for name, given in terms if name == "l2"), np.zeros(len(gradient)))
            if bounds:
                thresholds.append(min(bounds))
            elif ridge.any():
                # The alpha at which the gradient alone would move the predictions by a tenth of their spread.
                spread = 1.0 if isinstance(loss, losses.Poisson) else _deviations(problem.target, shares) or 1.0
                ridges += [(10 * np.abs(gradient) * _deviations(matrix, shares) / spread)[ridge > 0] / ridge[ridge > 0]]
    scales = np.concatenate([np.empty(0), *ridges])
    if max(thresholds) == 0 and scales.any():
        return np.geomspace(scales.max(), eps**2 * np.median(scales[scales > 0]), count)
    top = max(thresholds) * (1 + _MARGIN * loss._kinked) or 1.0
    return np.geomspace(top, eps * top, count)


def _null_slopes(problem: Problem, loss: losses.Loss, options: Options) -> Floats:
    """The derivative of the mean loss by each prediction, at the best model without coefficients."""
    target = problem.target
    weights = np.ones(len(target)) if problem.weights is None else problem.weights
    if isinstance(loss, losses.SquaredError | losses.SumSquares):
        level = np.average(target, weights=weights) if problem.intercept else 0.0
        return np.asarray((1 + isinstance(loss, losses.SumSquares)) * weights * (level - target) / weights.sum())
    nothing = Blocks(Layout.side_by_side({0: 1, 1: 1}), [np.zeros((len(target), 1))] * 2)
    quiet = Options(Graph(2), None, None, None, True, 1e-6, 2000, False, options.threads, False, None, options.solver)
    (outcome,) = process.run(nothing, replace(problem, stages=[[[], []]]), quiet, keep=True)
    if outcome["dual"] is None or outcome["status"] == "infeasible":
        return np.zeros(len(target))
    slopes = np.sqrt(weights) * outcome["dual"]
    slopes -= weights * (slopes.sum() / weights.sum() if problem.intercept else 0.0)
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
