"""The negative binomial's dispersion. Its estimate and the fit take turns, as in R's `glm.nb`."""

from collections.abc import Callable
from dataclasses import replace
from functools import cache, cached_property
from typing import TYPE_CHECKING

import numpy as np
from scipy import special
from scipy.optimize import brentq

from fdadmm import losses
from fdadmm._engine.exchange import Exchange
from fdadmm._engine.options import Options, Problem
from fdadmm._problem.checks import Floats
from fdadmm._problem.response import Response

if TYPE_CHECKING:
    from fdadmm._core import _Outcome

#: Times the mean count, a dispersion below the first counts as 0, and none goes above the second.
_RANGE = (1e-6, 1e15)
#: The tolerance of the first fit, whose dispersion is only a guess, and the finest that a dispersion is settled to.
_ROUGH, _FINEST = 1e-2, 1e-9
_MOST_FITS = 50
#: The choice of alpha is repeated until the dispersion changes by less than this share, or that often.
_SETTLED, _MOST_SEARCHES = 0.05, 4


class Counts:
    """The label holder's rows that have weight."""

    def __init__(self, rows: Problem | Response) -> None:
        self._kept = slice(None) if rows.weights is None else np.flatnonzero(rows.weights)
        self.y = rows.target[self._kept]
        weights = np.ones(len(self.y)) if rows.weights is None else rows.weights[self._kept]
        self.shares = weights / weights.sum()
        self.offset = np.zeros(len(self.y)) if rows.offset is None else rows.offset[self._kept]

    @cached_property
    def _tally(self) -> tuple[Floats, Floats]:
        """The counts with their shares, in which equal ones are merged if that is quick."""
        if self.y.max() >= len(self.y) or not np.array_equal(whole := self.y.astype(np.intp), self.y):
            return self.y, self.shares
        totals = np.bincount(whole, self.shares)
        return np.flatnonzero(totals).astype(np.float64), np.asarray(totals[totals > 0], np.float64)

    def level(self, dispersion: float) -> float:
        """The intercept of the model without columns."""
        poisson = float(np.log(self.shares @ self.y) - special.logsumexp(self.offset, b=self.shares))
        if not dispersion or not np.ptp(self.offset):
            return poisson

        def slope(level: float) -> float:
            means = np.exp(np.minimum(self.offset + level, 300))
            return float(self.shares @ ((means - self.y) / (1 + dispersion * means)))

        reach = np.ptp(self.offset) + 1
        return float(brentq(slope, poisson - reach, poisson + reach))

    def guess(self) -> float:
        """The dispersion in the model without columns."""
        return self._estimate(np.exp(self.offset + self.level(0.0)), 0.0, _ROUGH)

    def estimate(self, linear: Floats, near: float, tol: float) -> float:
        """By maximum likelihood, given each row's linear predictor without its offset. `near` may be 0."""
        return self._estimate(np.exp(np.minimum(linear[self._kept] + self.offset, 300)), near, tol)

    def _estimate(self, means: Floats, near: float, tol: float) -> float:
        errors, (values, totals) = means - self.y, self._tally
        if (excess := self.shares @ (errors * errors - self.y)) <= 0:
            return 0.0

        @cache
        def slope(log: float) -> float:
            """That of the log-likelihood by 1 / dispersion. It rises through zero at the estimate."""
            size, odds = np.exp(-log), np.exp(log) * means
            own = totals @ (special.digamma(values + size) - special.digamma(size))
            return float(own + self.shares @ (errors / (size + means) - np.log1p(odds)))

        low, high = np.log(_RANGE) - np.log(self.shares @ self.y)
        first = float(np.clip(np.log(near or excess / (self.shares @ means**2)), low, high))
        step = -np.copysign(0.01 if near else 0.5, slope(first))
        while (slope(second := float(np.clip(first + step, low, high))) > 0) == (slope(first) > 0):
            if second in (low, high):
                return float(np.exp(high)) if second == high else 0.0
            first, step = second, 4 * step
        return float(np.exp(brentq(slope, first, second, xtol=max(tol, _FINEST) / 100)))


def settle(
    problem: Problem,
    options: Options,
    exchange: Exchange,
    run: "Callable[[Problem, Options, _Outcome | None], _Outcome]",
    linear: "Callable[[_Outcome], Floats]",
) -> "_Outcome":
    """Fit a problem whose dispersion is open. `run` starts from an outcome, and `linear` gives its scores here."""
    counts = Counts(problem) if exchange.holds_labels else None
    (dispersion,), moved = exchange.announce(counts.guess() if counts else 0.0), 0.0
    tried, outcomes = list[tuple[float, float]](), list["_Outcome"]()
    for turn in range(_MOST_FITS):
        left = options.max_iter - sum(own["n_iter"] for own in outcomes)
        own = options.changed(tol=options.tol if turn else max(options.tol, _ROUGH), max_iter=left)
        posed = replace(problem, loss=losses.NegativeBinomial(float(dispersion))._canonical()._named())
        outcomes.append(last := run(posed, own, outcomes[-1] if outcomes else None))
        with np.errstate(over="ignore", invalid="ignore"):
            scores = exchange.collect(np.nan_to_num(linear(last)).clip(-1e6, 1e6))
        (found,) = exchange.announce(counts.estimate(scores, dispersion * bool(turn), own.tol) if counts else 0.0)
        # The coefficients follow the dispersion by about the root of the rate at which its changes shrink.
        change = abs(found - dispersion)
        is_settled = change * (np.sqrt(change / moved) if change < moved else 1) <= max(options.tol, _FINEST) * found
        if last["status"] != "converged" or (turn and is_settled):
            break
        if last["n_iter"] >= left or turn + 1 == _MOST_FITS:
            last["status"] = "max_iter"
            break
        tried, moved = tried + [(dispersion, found)] * bool(turn), change
        dispersion = _extrapolated(*tried[-2:]) if len(tried) > 1 else found
    last["history"] = {key: np.concatenate([own["history"][key] for own in outcomes]) for key in last["history"]}
    last["n_iter"], last["dispersion"] = sum(own["n_iter"] for own in outcomes), float(found)
    return last


def _extrapolated(earlier: tuple[float, float], later: tuple[float, float]) -> float:
    """The secant's fixed point, from two dispersions and the estimates that they led to. Penalties need it."""
    rate = (later[1] - earlier[1]) / (later[0] - earlier[0]) if later[0] != earlier[0] else 0.0
    found = later[0] + (later[1] - later[0]) / (1 - min(rate, 0.9))
    return max(found, later[1] / 4)


def search(response: Response, exchange: Exchange, choose: Callable[[float], float]) -> None:
    """`choose` compares the alphas under one dispersion, as it must, and returns the estimate at the best."""
    dispersion = float(exchange.announce(Counts(response).guess() if exchange.holds_labels else 0.0)[0])
    for _ in range(_MOST_SEARCHES):
        if abs((found := choose(dispersion)) - dispersion) <= _SETTLED * found:
            return
        dispersion = found
