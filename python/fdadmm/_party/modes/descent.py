"""The label holder's side of a logistic fit: proximal quasi-Newton steps, which need only summed losses and gradients.

The point is the predictor's mean and the coefficients of the standardized columns. The curvature starts as the columns'
correlations and follows BFGS, and the ordinary agents minimize its model with their penalties.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy import linalg

from fdadmm import _core
from fdadmm._engine import process
from fdadmm._engine.options import Options, Problem
from fdadmm._engine.results import Status
from fdadmm._party.modes.moments import Moments
from fdadmm._problem.blocks import Blocks
from fdadmm._problem.checks import Floats

if TYPE_CHECKING:
    from fdadmm._core import _Spec

#: The model may overrate the curvature, so a step must promise this share of the tolerance; but not less than that.
_GOAL = (1e-3, 1e-12)
#: Where rounding stops the steps, a promise of this share of the objective is still as good as none.
_GOOD_ENOUGH = 1e-8
#: Steps that do not halve the promise, after which rounding has stopped a fit that is good enough, and any other.
_PATIENCE = (15, 300)
#: Below this gain the slopes tell more than the difference of two values does.
_NOISE = 1e-6
_SUFFICIENT = 1e-4
_MOST_HALVINGS = 12
#: Steps may be cut short by the series' range this often.
_MOST_REFUSALS = 10
#: The curvature falls as a fit sharpens, so all of it shrinks as each step finds, by at most this factor.
_SHRINK = 0.7
_RIDGE = 1e-11
#: A direction that has this share of its first curvature left, and that no penalty resists, leads to infinity.
_FADED = 1e-6
_FAR = 1e6


class OutOfRange(ValueError):
    def __init__(self) -> None:
        super().__init__(
            f"the scores grow beyond ±{_core.LARGEST_SCORE:,}, which the confidential mode's series covers: the "
            "classes are nearly separable, or a row lies far out. Raise alpha, or cap the extreme values"
        )


class Descent:
    """Keeps its point and its curvature from one penalty to the next.

    `series` returns the means of log(2·cosh(p/2)) and of its gradient at a point, or None if that is out of range.
    """

    def __init__(
        self, moments: Moments, target: int, intercept: bool, options: Options, series: Callable[[Floats], Any]
    ) -> None:
        self._layout, self._intercept, self._options, self._series = moments.layout, intercept, options, series
        width, self._rows, self._moments = moments.layout.width, moments.rows, moments
        self._means, self._deviations = moments.means[:width], moments.deviations[:width]
        self._pull = pull(moments, target)
        share = 0.5 + self._pull[0] * intercept
        self._first = share * (1 - share) * linalg.block_diag(1, moments.correlations[:width, :width])
        self._curvature = self._first.copy()
        self.x, self._point = np.zeros(width), np.r_[np.log(share / (1 - share)), np.zeros(width)]
        self._loss = float(np.logaddexp(self._point[0] / 2, -self._point[0] / 2) - self._pull[0] * self._point[0])
        self._gradient = np.r_[share - 0.5, np.zeros(width)] - self._pull

    @property
    def intercept(self) -> float:
        return float(self._point[0] - self._means @ self.x) if self._intercept else 0.0

    @property
    def gradient(self) -> Floats:
        """That of the mean loss by `x`."""
        return np.asarray(self._gradient[1:] * self._deviations + self._gradient[0] * self._means)

    def run(self, terms: "Sequence[Sequence[_Spec]]") -> tuple[Status, int]:
        """Return the status and the number of evaluations. `x` is then the answer."""

        def penalty(x: Floats) -> float:
            return float(sum(map(_core.penalty_value, terms, self._layout.split(x))))

        def at_rest(share: float) -> Status:
            if share > _GOOD_ENOUGH:
                return "stalled"
            return "unbounded" if self._is_escaping(terms, penalty) else "converged"

        steps, refusals, tol, best, best_at = self._enter(terms), 0, self._options.tol, np.inf, 0
        while True:
            x, point = self._model_optimum(terms)
            before, way = penalty(self.x), point - self._point
            promise = before - penalty(x) - self._gradient @ way
            share = max(promise, 0) / max(self._loss + before, 1e-300)
            if tol and share <= max(_GOAL[0] * tol, _GOAL[1]):
                self._settle(x, point)
                return at_rest(0), steps
            if share < best / 2:
                best, best_at = share, steps
            if tol and steps - best_at > (_PATIENCE[0] if share <= _GOOD_ENOUGH else _PATIENCE[1] + len(x)):
                return at_rest(share), steps
            if self._loss < 0.01 * np.log(2) / self._rows and self._is_free(terms, self.x, penalty):
                return "unbounded", steps
            for halvings in range(_MOST_HALVINGS):
                if steps >= self._options.max_iter:
                    return "max_iter", steps
                distance, steps = 0.5**halvings, steps + 1
                trial = x if not halvings else self.x + distance * (x - self.x)
                if (found := self._series(self._point + distance * way)) is None:
                    if (refusals := refusals + 1) > _MOST_REFUSALS:
                        self._moments.require_apart((self._point + distance * way)[1:])
                        raise OutOfRange
                elif self._accepts(trial, distance * way, found, distance * promise, penalty(trial) - before):
                    break
            else:
                return at_rest(share) if tol else "max_iter", steps

    def _within_bounds(self, terms: "Sequence[Sequence[_Spec]]", x: Floats) -> Floats:
        parts = self._layout.split(x.copy())
        for own, part in zip(terms, parts, strict=True):
            for box in (given for name, given in own if name == "box"):
                np.clip(part, box["lower"], box["upper"], out=part)
        return np.concatenate(parts)

    def _enter(self, terms: "Sequence[Sequence[_Spec]]") -> int:
        """Move within the bounds, which a penalty's value leaves out. Return the number of evaluations."""
        if np.array_equal(x := self._within_bounds(terms, self.x), self.x):
            return 0
        point = np.r_[self._point[0] if self._intercept else self._means @ x, x * self._deviations]
        if (found := self._series(point)) is None:
            raise OutOfRange
        self.x, self._point, self._loss, self._gradient = x, point, found[0] - self._pull @ point, found[1] - self._pull
        return 1

    def _is_free(self, terms: "Sequence[Sequence[_Spec]]", way: Floats, penalty: Callable[[Floats], float]) -> bool:
        """Whether neither a penalty nor a bound resists going that way."""
        far = self.x + _FAR * way
        return penalty(self.x + way) <= penalty(self.x) and np.array_equal(self._within_bounds(terms, far), far)

    def _settle(self, x: Floats, point: Floats) -> None:
        """Take a last step, too short to be worth an evaluation, which makes zeros and bounds exact."""
        self._loss += self._gradient @ (point - self._point)
        self._gradient = self._gradient + self._curvature @ (point - self._point)
        self.x, self._point = x, point

    def _is_escaping(self, terms: "Sequence[Sequence[_Spec]]", penalty: Callable[[Floats], float]) -> bool:
        """Whether the curvature has faded along a direction that the fit went, and the penalties let it go on."""
        pairs = zip(terms, self._layout.split(self.x), strict=True)
        if not any(x.any() and _core.penalty_value(own, 2 * x) <= _core.penalty_value(own, x) for own, x in pairs):
            return False
        ridge = _RIDGE * np.eye(len(self._point))
        (share,), ways = linalg.eigh(self._curvature + ridge, self._first + ridge, subset_by_index=(0, 0))
        way = ways[1:, 0] * np.sign(ways[:, 0] @ self._first @ self._point) / np.abs(ways).max()
        further = np.divide(way, self._deviations, np.zeros(len(way)), where=(self._deviations > 0) & (abs(way) > 1e-3))
        return bool(share < _FADED) and self._is_free(terms, further, penalty)

    def _accepts(self, x: Floats, step: Floats, found: Any, promise: float, penalty_change: float) -> bool:
        """Move there if that gains enough."""
        loss, gradient = found[0] - self._pull @ (self._point + step), found[1] - self._pull
        change = loss - self._loss if promise > _NOISE else (gradient + self._gradient) @ step / 2
        if not change + penalty_change <= -_SUFFICIENT * promise:
            return False
        rise, expected = gradient - self._gradient, self._curvature @ step
        if (found_bend := rise @ step) > 1e-6 * (bend := expected @ step) > 0:
            factor = min(1.0, max(_SHRINK, found_bend / bend))
            self._curvature = factor * (self._curvature - np.outer(expected, expected / bend))
            self._curvature += np.outer(rise, rise / found_bend)
        self.x, self._point, self._loss, self._gradient = x, self._point + step, loss, gradient
        return True

    def _model_optimum(self, terms: "Sequence[Sequence[_Spec]]") -> tuple[Floats, Floats]:
        """The model is ‖R·(point - present) + R⁻ᵀ·gradient‖² / 2 for the curvature's factor R."""
        factor = linalg.cholesky(self._curvature + _RIDGE * self._curvature.diagonal().max() * np.eye(len(self._point)))
        target = factor @ self._point - linalg.solve_triangular(factor, self._gradient, trans="T")
        matrix, first = factor[:, 1:] * self._deviations, int(self._intercept)
        matrix[0] += 0 if self._intercept else factor[0, 0] * self._means
        problem = Problem(target[first:], None, ("squared_error", {}), [terms], False, False)
        blocks = Blocks.cut(matrix[first:], self._layout)
        options = for_stand_in(replace(self._options, tol=1e-10, max_iter=20_000), blocks, problem)
        start = self._layout.split(self.x), 0.0, None, None
        (outcome,) = process.run(blocks, problem, options, warm=start)
        x = np.concatenate(outcome["coef"])
        level = (target[0] - matrix[0] @ x) / factor[0, 0] if self._intercept else self._means @ x
        return x, np.r_[level, x * self._deviations]


def for_stand_in(options: Options, blocks: Blocks, problem: Problem) -> Options:
    """A stand-in is square and wants many digits, for which Newton's method is the one to start with."""
    settled = options.settled(blocks, problem, in_process=False)
    return replace(settled, solver="newton") if settled.forecasts else settled


def pull(moments: Moments, target: int) -> Floats:
    """The labels' part of the loss is minus this times the point."""
    at = moments.layout.width + target
    return np.append(
        moments.means[at] / 2, moments.deviations[at] / 2 * moments.correlations[: moments.layout.width, at]
    )
