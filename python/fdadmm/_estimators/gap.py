"""The duality gap of a squared loss under L1 and L2 terms and bounds, which is at least the objective's excess.

The dual point is s times the loss's gradient θ at the centred residual. With v = Aᵀθ and each column's penalty g,

    gap(s) = (the intercept's error) + (1 − s)²·loss + Σ [g(x) + g*(s·v) − s·v·x]

Every term is at least 0, and s is as near 1 as keeps the conjugates g* finite.
"""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from fdadmm._engine.options import Problem
from fdadmm._engine.solver import SQUARED_LOSSES, couples
from fdadmm._problem.blocks import Blocks
from fdadmm._problem.checks import Floats

if TYPE_CHECKING:
    from fdadmm._core import _Outcome, _Pooled, _Spec


def dual_gap(blocks: Blocks, problem: Problem, outcome: "_Outcome", pooled: "_Pooled | None") -> float | None:
    """That of the problem's last stage, or None for another loss or penalty."""
    if problem.loss[0] not in SQUARED_LOSSES or any(map(couples, problem.stages[-1])):
        return None
    x, bend = np.concatenate(outcome["coef"]), 2.0 if problem.loss[0] == "sum_squares" else 1.0
    with np.errstate(all="ignore"):
        level, squares, correlations = _residual(blocks, problem, outcome, pooled)
        v, loss = bend * correlations, bend * squares / 2
        l1, l2, lower, upper = np.hstack(list(map(_coordinates, problem.stages[-1], outcome["coef"])))

        def penalty(z: Floats) -> Floats:
            return np.asarray(l1 * abs(z) + l2 * z * z / 2)

        def gap(share: float) -> float:
            excess = np.sign(v) * np.maximum(share * abs(v) - l1, 0)
            z = np.clip(np.where(excess == 0, 0, excess / l2), lower, upper)
            value = (1 - share) ** 2 * loss + np.sum(penalty(x) - penalty(z) + share * v * (z - x))
            return float(value) if np.isfinite(value) else np.inf

        # Where no bound stops a column, an L1 weight alone must hold it. That also helps under a very weak ridge.
        is_open = np.isinf(np.where(v > 0, upper, lower)) & (abs(v) > l1)
        shares = [np.min((l1 / abs(v))[own], initial=1) for own in (is_open & (l2 == 0), is_open)]
        rounding = np.finfo(float).eps * (loss + penalty(x).sum())
        return max(min(gap(share * (1 - 4e-16)) for share in shares), 0.0) + float(bend * level**2 / 2 + rounding)


def _residual(
    blocks: Blocks, problem: Problem, outcome: "_Outcome", pooled: "_Pooled | None"
) -> tuple[float, float, Floats]:
    """The residual's mean if there is an intercept, and the rest's mean square and mean products with the columns."""
    x, weights = np.concatenate(outcome["coef"]), problem.weights
    total = blocks.rows if weights is None else weights.sum()
    target = problem.target if problem.offset is None else problem.target - problem.offset
    if pooled:
        factor, means = pooled
        rest, mean = factor @ np.r_[-x, 1], np.average(target, weights=weights) - np.concatenate(means) @ x
        return (mean - outcome["intercept"]) * problem.intercept, rest @ rest / total, rest @ factor[:, :-1] / total
    rest = target - outcome["intercept"]
    for matrix, own in zip(blocks.matrices, outcome["coef"], strict=True):
        used = np.flatnonzero(own)
        rest -= matrix[:, used] @ own[used] if 20 * len(used) < len(own) else matrix @ own
    rest -= (level := float(np.average(rest, weights=weights)) * problem.intercept)
    weighted = rest / total * (1 if weights is None else weights)
    return level, weighted @ rest, np.concatenate(blocks.transposed(weighted))


def _coordinates(terms: "Sequence[_Spec]", x: Floats) -> Floats:
    """The L1 and L2 weight and the two bounds of each of an agent's columns."""
    l1, l2, lower, upper = table = np.tile([[0], [0], [-np.inf], [np.inf]], len(x))
    for kind, given in terms:
        if kind == "box":
            lower[:], upper[:] = np.maximum(lower, given["lower"]), np.minimum(upper, given["upper"])
        else:
            {"l1": l1, "l2": l2}[kind][:] += given["weight"]
    return table
