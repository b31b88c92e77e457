"""The automatic grid of alphas: down from the smallest one at which the penalties hold all that they can hold.

There, the columns that they leave free are fitted within their bounds, and the others are as near zero as theirs allow.
"""

from collections.abc import Callable, Iterator, Sequence

import numpy as np

from fdadmm._estimators.limit import Limit
from fdadmm._estimators.start import Start, Starts, deviations
from fdadmm._problem.checks import Floats

#: With kinks, a whole segment of coefficients is optimal at the threshold itself.
_MARGIN = 1e-3
#: Cox's gradient is rounded otherwise than the solver's, which could leave an empty model a coefficient of 1e-16.
_ROUNDING = 1e-10
#: Columns under a ridge are fitted anew at the first alpha until it changes by less than this share, or that often.
_SETTLED, _MOST_REFITS = 1e-2, 20


def alpha_grid(
    starts: Starts, count: int, eps: float, find: Callable[[int, Sequence[Limit], float], Start] | None = None
) -> Floats:
    """`find` takes the place of `starts.find` where the blocks only have the moments of the data."""
    pairs = zip(starts.problems[0].stages[0], starts.blocks.layout.columns, strict=True)
    limits, exchange = [Limit(terms, len(columns)) for terms, columns in pairs], starts.exchange

    def threshold(alpha: float) -> tuple[float, list[Start]]:
        found = [(find or starts.find)(at, limits, alpha) for at in range(len(starts.problems))]
        own = max(
            limit.threshold(x, gradient + (alpha if alpha < np.inf else 0.0) * limit.ridged * limit.l2 * x)
            for start in found
            for limit, rows, gradients in zip(limits, start.coefficients, start.gradients, strict=True)
            for x, gradient in zip(rows, gradients, strict=True)
        )
        return float(np.max(exchange.gather(own))), found

    top, found = threshold(np.inf)
    if top == 0:
        own = [np.empty(0), *(sizes for start in found for sizes in _ridge_sizes(starts, limits, start))]
        if (sizes := np.concatenate(exchange.gather(np.sort(np.concatenate(own))))).any():
            return np.geomspace(sizes.max(), eps**2 * np.median(sizes[sizes > 0]), count)
    elif np.any(exchange.gather(any(limit.ridged.any() for limit in limits))):
        following = top
        for _ in range(_MOST_REFITS):
            top, following = following, threshold(following)[0]
            if following == 0 or abs(following - top) <= _SETTLED * top:
                break
        top = max(top, following)
    top = top * (1 + _MARGIN * starts.loss._kinked + _ROUNDING * starts.problems[0].is_cox) or 1.0
    return np.geomspace(top, eps * top, count)


def _ridge_sizes(starts: Starts, limits: Sequence[Limit], start: Start) -> Iterator[Floats]:
    """For each column under a ridge, the alpha at which it begins to matter.

    There its gradient alone would move the predictions by a tenth of their spread, and take it off a bound.
    """
    agents = zip(limits, starts.blocks.matrices, start.coefficients, start.gradients, strict=True)
    for limit, matrix, x, gradients in agents:
        if (own := limit.ridged & (limit.l2 > 0)).any():
            rates = np.maximum(10 * deviations(matrix, starts.shares) / start.spread, 1 / np.where(x, abs(x), np.inf))
            yield ((np.abs(limit.descent(x, gradients)) * rates)[:, own] / limit.l2[own]).ravel()
