"""A user's loss of the target and the prediction, as a loss of the errors from targets that suit it."""

from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from fdadmm._problem.checks import Floats
from fdadmm._problem.custom.probing import Entrywise, UserFunction
from fdadmm._problem.custom.specs import loss_spec

if TYPE_CHECKING:
    from fdadmm._core import _Spec

_STEPS = 2.0 ** np.arange(-40, 51)
#: A row's stand-in has gained all but this share of what it can, and is at most that many median distances away.
_LEFT, _FARTHEST = 0.1, 50


def values(function: Callable[..., Any], y: Floats, predictions: Floats) -> Floats:
    if not callable(function):
        raise ValueError(f"Pointwise needs a function of y and the prediction; got {function!r}")
    found = UserFunction("loss", len(y), partial(function, y.copy()), None, None).call(predictions)
    if found.shape != y.shape:
        raise ValueError("the function of a Pointwise loss must return one value for each row, and not their total")
    return found


def _of_errors(function: Callable[..., Any], y: Floats, targets: Floats, errors: Floats) -> Floats:
    return values(function, y, targets + errors)


def _stand_ins(loss: Entrywise, y: Floats) -> Floats:
    """For each row, a prediction that is nearly its best. These tell the solvers the predictions' place and scale."""

    def at(predictions: Floats) -> Floats:
        return np.nan_to_num(loss(predictions), nan=np.inf, posinf=np.inf, neginf=np.inf)

    with np.errstate(over="ignore", invalid="ignore"):
        levels = np.r_[0, np.quantile(y, np.linspace(0, 1, 9)), _STEPS[20::2], -_STEPS[20::2]]
        totals = [at(np.full(len(y), level)).sum() for level in levels]
        start = np.full(len(y), levels[np.argmin(totals)]) if np.isfinite(min(totals)) else y
        moves, first = np.c_[_STEPS, -_STEPS].ravel(), at(start)
        least = first
        for move in moves:
            least = np.minimum(least, at(start + move))
        goal, found = np.where(first < np.inf, least + _LEFT * (first - least), least), np.zeros(len(y))
        waiting = first > goal
        for move in moves:
            if not waiting.any():
                break
            found[arrived := waiting & (at(start + move) <= goal)] = move
            waiting &= ~arrived
    reach = _FARTHEST * np.median(np.abs(found[found != 0])) if found.any() else 0.0
    return np.asarray(start + found.clip(-reach, reach))


def _is_of_errors(function: Callable[..., Any], y: Floats, scale: float) -> bool:
    """Whether moving the target and the prediction alike changes nothing, near the targets and far from them."""
    zeros, draws = np.zeros(len(y)), np.random.default_rng(0).uniform(-1, 1, (8, len(y)))
    for size, draw in zip(scale * np.geomspace(0.01, 1000, len(draws)), draws, strict=True):
        expected = values(function, y, predictions := y + size * draw)
        if not np.allclose(values(function, zeros, predictions - y), expected, 1e-9, 0):
            return False
    return True


def pointwise_spec(function: Callable[..., Any], y: Floats, weights: Floats | None, offset: Floats | None) -> "_Spec":
    """Its `target` takes the place of y. A loss of the errors alone becomes a table, which is much faster."""
    scale, loss = float(np.abs(y - np.median(y)).mean()) or 1.0, partial(values, function, y)
    if _is_of_errors(function, y, scale):
        targets, value = y, partial(values, function, np.zeros(len(y)))
    else:
        value = partial(_of_errors, function, y, targets := _stand_ins(loss, y))
    if (own := UserFunction("loss", len(y), value, None, None)).find_entrywise(scale) is None:
        raise ValueError("the function of a Pointwise loss must treat each row by itself: use losses.Custom")
    name, given = loss_spec(own, targets if offset is None else targets - offset, weights, False)
    return name, given | {"target": targets}
