"""The best model that a fit has to offer when it falls short."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np

from fdadmm import _core
from fdadmm._engine.exchange import Exchange
from fdadmm._engine.options import Options, Problem
from fdadmm._engine.results import by_class
from fdadmm._engine.solver import WHOLE_LOSSES
from fdadmm._problem.checks import Floats

if TYPE_CHECKING:
    from fdadmm._core import _Outcome, _Point, _Spec


def falls_short(outcome: "_Outcome", options: Options) -> bool:
    """With `tol=0`, or without acceleration, the caller is after the last round itself."""
    is_short = outcome["status"] in ("max_iter", "stalled", "diverged", "unbounded")
    return is_short and options.tol > 0 and options.accelerate


@dataclass(frozen=True)
class Salvage:
    """Compares points in the core's form, of which this process has the part for its `matrices`."""

    matrices: Sequence[Any]
    problem: Problem
    exchange: Exchange
    #: Fits a problem that has no columns.
    fit_constant: "Callable[[Problem], _Outcome]"

    def mend(self, outcome: "_Outcome", terms: "Sequence[Sequence[_Spec]]") -> None:
        """Put the best of the last point, the earlier ones and the empty model in the last point's place."""
        points = [(outcome["coef"], outcome["intercept"]), *outcome["earlier"]]
        with np.errstate(all="ignore"):
            values = [self._objective(point, terms) for point in points]
            points.append(self._empty())
            values.append(self._objective(points[-1], terms, is_empty=True))
        # Where no point meets the constraints, the last finite one is as good as any.
        (best,) = self.exchange.announce(np.argmin(np.nan_to_num(values, nan=np.inf, posinf=np.finfo(float).max)))
        outcome["coef"], outcome["intercept"] = points[int(best)]

    def _empty(self) -> "_Point":
        problem, scores = self.problem, self.problem.scores
        gives = self.exchange.holds_labels and problem.intercept
        if scores == 1:
            level = self.fit_constant(replace(problem, alphas=()))["intercept"] if gives else 0.0
            return [np.zeros(matrix.shape[1]) for matrix in self.matrices], level
        parts = [np.zeros(scores * (matrix.shape[1] + 1)) for matrix in self.matrices]
        if gives:
            counts = np.bincount(problem.target.astype(np.intp), problem.weights, scores)
            parts[0][-scores:] = np.log(np.maximum(counts / counts.sum(), np.finfo(float).eps))
        return parts, 0.0

    def _objective(self, point: "_Point", terms: "Sequence[Sequence[_Spec]]", is_empty: bool = False) -> float:
        """It is NaN for a point that is not finite, and means nothing without the labels."""
        problem, scores, (parts, intercept) = self.problem, self.problem.scores, point
        linear, penalty = np.full((scores, self.matrices[0].shape[0]), intercept), 0.0
        for matrix, part, own in zip(self.matrices, parts, terms, strict=True):
            x, levels = by_class(part, scores) if scores > 1 else (part[None], np.zeros(1))
            linear += levels[:, None] if is_empty else x @ matrix.T + levels[:, None]
            penalty += _core.penalty_value(own, x.ravel(), scores) if np.isfinite(x).all() else np.nan
        summed = self.exchange.collect(np.append(linear, penalty))
        if not self.exchange.holds_labels or not np.isfinite(summed[:-1]).all():
            return np.nan
        is_averaged = problem.average and problem.loss[0] not in WHOLE_LOSSES
        total = linear.shape[1] if problem.weights is None else problem.weights.sum()
        return float(self._loss(summed[:-1]) / (total if is_averaged else 1.0) + summed[-1])

    def _loss(self, linear: Floats) -> float:
        problem = self.problem
        linear = linear if problem.offset is None else linear + problem.offset
        marks = problem.target if problem.scores == 1 else 1.0 * (problem.target == np.arange(problem.scores)[:, None])
        return _core.loss_value(problem.loss, linear, marks.ravel(), problem.weights)
