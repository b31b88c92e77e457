"""What one agent's penalty leaves of its coefficients as alpha grows, and the alpha from which it does."""

from collections.abc import Sequence
from itertools import accumulate
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy import sparse

from fdadmm._problem.checks import Floats

if TYPE_CHECKING:
    from fdadmm._core import _Spec

#: Enough to narrow a ratio of 1e30 down to rounding.
_BISECTIONS, _LEAST_SHARE = 60, 1e-30
_ROUNDING = 1e-9


class Limit:
    """The coefficients at which the penalty is least within the bounds.

    A column is *held* at the point of its bounds that is nearest to zero, or it is *loose*: free, or under a ridge
    alone. Total variation ties all columns to one level, which is held if any of them is.
    """

    def __init__(self, terms: "Sequence[_Spec]", width: int) -> None:
        self.lower, self.upper = np.full(width, -np.inf), np.full(width, np.inf)
        self.l1, self.l2 = np.zeros(width), np.zeros(width)
        #: For each term of disjoint groups, each column's group and each group's weight. Group 0 is the rest.
        self._groups: list[tuple[Any, Floats]] = []
        self._variation = self._max_norm = self._custom = 0.0
        for name, given in terms:
            self._add(name, given)

        self._point = np.clip(0.0, self.lower, self.upper)
        held = (self.l1 > 0) | (self._custom > 0) | np.any([own[labels] > 0 for labels, own in self._groups], axis=0)
        self._is_tied = self._variation > 0
        if self._is_tied:
            self._point = _flattest(self.lower, self.upper)
            held = np.full(width, held.any() or self._max_norm > 0 or np.ptp(self._point) > 0)
        reach = np.abs(self._point).max() if self._max_norm else np.inf
        low, high = np.maximum(self.lower, -reach), np.minimum(self.upper, reach)
        if self._is_tied:
            low, high = np.full(width, low.max()), np.full(width, high.min())
        self._low, self._high = np.where(held, self._point, low), np.where(held, self._point, high)
        self._loose = self._low < self._high
        #: The loose columns that a ridge holds only at an infinite alpha.
        self.ridged = self._loose & (self.l2.any() if self._is_tied else self.l2 > 0)

    def _add(self, name: str, given: dict[str, Any]) -> None:
        if name == "box":
            self.lower, self.upper = np.maximum(self.lower, given["lower"]), np.minimum(self.upper, given["upper"])
        elif name == "l1":
            self.l1 += given["weight"]
        elif name == "l2":
            self.l2 += given["weight"]
        elif name == "groups":
            labels = np.zeros(len(self.l1), np.intp)
            for label, (_, group) in enumerate(given["groups"], 1):
                labels[group] = label
            self._groups.append((labels, given["weight"] * np.array([0.0, *(own for own, _ in given["groups"])])))
        elif name == "total_variation":
            self._variation += given["weight"]
        elif name == "max_norm":
            self._max_norm += given["weight"]
        elif name in ("tables", "prox", "values"):
            self._custom += given["weight"]
        else:
            raise ValueError(f"there is no grid of alphas for the penalty {name!r}: give the alphas")

    def _moving(self, alpha: float) -> Any:
        return self._loose & ~self.ridged if alpha == np.inf else self._loose

    def is_empty(self, alpha: float) -> bool:
        """Whether all coefficients are zero, whatever the data are."""
        return not (self._moving(alpha).any() or self._point.any())

    def terms(self, alpha: float, tie: float) -> "list[_Spec]":
        """A penalty that allows only these coefficients, if no sum of the gradient's entries is above `tie`."""
        moving = self._moving(alpha)
        box = {"lower": np.where(moving, self._low, self._point), "upper": np.where(moving, self._high, self._point)}
        ridge = np.where(moving, self.l2, 0.0) * (alpha if alpha < np.inf else 0.0)
        ties: list[_Spec] = [("total_variation", {"weight": tie})] if self._is_tied and moving.any() else []
        return [("box", box), ("l2", {"weight": ridge}), *ties]

    def reduced(self, alpha: float) -> "tuple[Any, list[_Spec]]":
        """The same in few coefficients: the sparse matrix that turns them into all, and their penalty.

        The held columns share one coefficient, which is 1.
        """
        moving, (_, box), (_, ridge) = self._moving(alpha), *self.terms(alpha, 0.0)[:2]
        own = np.flatnonzero(moving)
        places = np.zeros(len(own), np.intp) if self._is_tied else np.arange(len(own))
        firsts = own[:1] if self._is_tied else own
        basis = sparse.csc_array((np.ones(len(own)), (own, places)), (len(moving), len(firsts)))
        lower, upper, weight = box["lower"][firsts], box["upper"][firsts], ridge["weight"] @ basis
        if (fixed := np.where(moving, 0.0, self._point)).any() or not len(own):
            basis = sparse.csc_array(sparse.hstack([basis, sparse.csc_array(fixed[:, None])]))
            lower, upper, weight = np.r_[lower, 1.0], np.r_[upper, 1.0], np.r_[weight, 0.0]
        return basis, [("box", {"lower": lower, "upper": upper}), ("l2", {"weight": weight})]

    def descent(self, x: Floats, gradient: Floats) -> Floats:
        """The negative gradient, without the entries that a bound blocks."""
        return np.where(np.where(gradient > 0, x > self.lower, x < self.upper), -gradient, 0.0)

    def threshold(self, x: Floats, gradient: Floats) -> float:
        """The alpha from which the penalty outweighs the loss's gradient at `x`. It is 0 if none is needed.

        For overlapping groups, and for groups or the max norm beside total variation, it is an upper bound.
        """
        # What each column's own terms set against a move away from zero, for each unit of alpha.
        slopes = self.l1 + np.where(self._loose, 0.0, self.l2 * np.abs(x))
        groups = []
        for labels, weights in self._groups:
            norms = np.sqrt(np.bincount(labels, x * x, len(weights)))
            slopes += (weights / np.where(norms > 0, norms, np.inf))[labels] * np.abs(x)
            # A group that its bounds keep from zero has no kink: its other columns are taken to enter as it would.
            groups.append((np.where(x == 0, labels, 0), weights))
        excess = np.abs(self.descent(x, gradient))
        if not (self._is_tied or self._max_norm):
            excess[self._loose] = 0.0
        weights = np.concatenate([slopes, *(own for _, own in groups), [self._variation, self._max_norm, self._custom]])
        if not (excess.any() and weights.any()):
            return 0.0
        if not weights[len(slopes) :].any():
            return float((excess[slopes > 0] / slopes[slopes > 0]).max())

        def holds(alpha: float) -> bool:
            rest = np.maximum(excess - alpha * slopes, 0.0)
            for labels, own in groups:
                norms = np.sqrt(np.bincount(labels, rest * rest, len(own)))
                rest = rest * np.maximum(1 - alpha * own / np.where(norms > 0, norms, np.inf), 0.0)[labels]
            if rest.sum() <= alpha * self._max_norm or np.linalg.norm(rest) <= alpha * self._custom:
                return True
            return self._is_tied and self._stays_tied(x, gradient, alpha * slopes, alpha * self._variation)

        high = 2 * float(np.abs(gradient).sum() / weights[weights > 0].min())
        low = _LEAST_SHARE * high
        if holds(low):
            return 0.0
        for _ in range(_BISECTIONS):
            middle = high * np.sqrt(low / high)
            low, high = (low, middle) if holds(middle) else (middle, high)
        return float(high)

    def _stays_tied(self, x: Floats, gradient: Floats, slopes: Floats, tie: float) -> bool:
        """Whether the running sum of the gradient and some subgradient can stay within ±`tie`, and end at zero."""
        least = np.where(x <= self.lower, -np.inf, gradient + np.where(x > 0, slopes, -slopes))
        most = np.where(x >= self.upper, np.inf, gradient + np.where(x < 0, -slopes, slopes))
        if self._loose.any():  # the level is the fit's concern
            drift = (max(least.sum(), 0.0) + min(most.sum(), 0.0)) / len(x)
            least, most = least - drift, most - drift
        low = high = 0.0
        for down, up in zip(least.tolist(), most.tolist(), strict=True):
            low, high = max(low + down, -tie), min(high + up, tie)
            if low > high:
                return False
        return max(low, -high) <= _ROUNDING * float(np.abs(gradient).sum())


def _flattest(lower: Floats, upper: Floats) -> Floats:
    """A point within the bounds that has the least total variation: it moves only where it must."""

    def walk(level: float, bounds: list[tuple[float, float]]) -> list[float]:
        return list(accumulate(bounds, lambda at, own: min(max(at, own[0]), own[1]), initial=level))[1:]

    bounds = list(zip(lower.tolist(), upper.tolist(), strict=True))
    return np.array(walk(walk(0.0, bounds[::-1])[-1], bounds))
