"""How well a model fits some rows, in the terms that suit its loss."""

import numpy as np
from scipy.special import logsumexp, xlogy

from fdadmm import _core, losses
from fdadmm._engine.dispersion import Counts
from fdadmm._estimators.classifier import decisions, probabilities, winners
from fdadmm._problem.checks import Floats
from fdadmm._problem.response import Response


def measures(loss: losses.Loss, scores: Floats, truth: Response, classifying: bool) -> dict[str, float]:
    """`scores` has a column for each score, and a classifier's targets are the numbers of the classes.

    A measure that these rows do not define is left out.
    """
    if not truth.total:
        return {}
    if truth.weights is not None:
        kept = np.flatnonzero(truth.weights)
        scores, truth = scores[kept], truth.take(kept)
    scores = scores if truth.offset is None else scores + truth.offset[:, None]
    with np.errstate(all="ignore"):
        found = _of_classes(loss, decisions(scores), truth) if classifying else _of_numbers(loss, scores[:, 0], truth)
    return {name: float(value) for name, value in found.items() if np.isfinite(value)}


def _of_numbers(loss: losses.Loss, linear: Floats, truth: Response) -> dict[str, float]:
    mean = loss._total(linear, truth) / truth.total
    found = of_sums(loss, truth, mean, np.average((linear - truth.target) ** 2, weights=truth.weights))
    if truth.follow_up:
        return {"concordance": _core.concordance(loss._posed(truth), np.ascontiguousarray(linear))} | found
    return found


def of_sums(loss: losses.Loss, truth: Response, mean: float, squared: float) -> dict[str, float]:
    """The measures that follow from the mean loss and the mean squared error."""
    y, weights, offset = truth.target, truth.weights, truth.shifted(np.zeros(len(truth.target)))
    if truth.follow_up:
        return {"partial_log_loss": mean, "empty_log_loss": np.float64(loss._total(offset, truth)) / truth.total}
    if loss._is_deviance:
        own = np.ones(len(y)) if weights is None else weights
        if power := loss._power:
            level = logsumexp((1 - power) * offset, b=own * y) - logsumexp((2 - power) * offset, b=own)
        else:
            level = Counts(truth).level(loss._parameters()["dispersion"]) if own @ y else np.nan
        least = own @ (y - xlogy(y, y)) if loss._power == 1 else 0.0
        deviance, null = (
            2 * np.float64(each - least) for each in (mean * truth.total, loss._total(offset + level, truth))
        )
        return {"deviance_explained": 1 - deviance / null, "mean_deviance": deviance / truth.total}
    return of_errors(loss, mean, squared, np.average((y - np.average(y, weights=weights)) ** 2, weights=weights))


def of_errors(loss: losses.Loss, mean: float, squared: float, variance: float) -> dict[str, float]:
    """The same for a loss of the errors, given the target's variance."""
    if isinstance(loss, losses.Quantile):
        return {"pinball_loss": mean}
    found = {"r2": 1 - np.float64(squared) / variance, "rmse": np.sqrt(squared)}
    return {"pinball_loss": mean / 2} | found if isinstance(loss, losses.AbsoluteError) else found


def _auc(scores: Floats, is_positive: Floats, weights: Floats) -> tuple[float, Floats]:
    """The chance that a positive row outscores a negative one, with ties counted half, and each row's part in it."""
    ranks = np.unique(scores, return_inverse=True)[1]
    sides = np.bincount(ranks, weights * is_positive), np.bincount(ranks, weights * (1 - is_positive))
    (positives, negatives), totals = (own / own.sum() for own in sides), [own.sum() for own in sides]
    below, above = negatives.cumsum() - negatives / 2, 1 - positives.cumsum() + positives / 2
    found = float(positives @ below)
    return found, np.where(is_positive, (below[ranks] - found) / totals[0], (above[ranks] - found) / totals[1])


def area(loss: losses.Loss, scores: Floats, truth: Response) -> tuple[float, Floats]:
    """The AUC, as a mean over the classes that have one, and by how much a unit of each row's weight moves it."""
    weights = np.ones(len(scores)) if truth.weights is None else truth.weights
    ranked = probabilities(scores, loss) if loss._has_probabilities and scores.ndim > 1 else scores
    each = {1: ranked} if ranked.ndim == 1 else dict(enumerate(ranked.T))
    found = [own for code in each if np.isfinite((own := _auc(each[code], 1.0 * (truth.target == code), weights))[0])]
    values, parts = zip(*found or [(np.nan, weights * np.nan)], strict=True)
    return sum(values) / len(values), np.mean(parts, axis=0)


def _of_classes(loss: losses.Loss, scores: Floats, truth: Response) -> dict[str, float]:
    y, weights = truth.target.astype(np.intp), np.ones(len(scores)) if truth.weights is None else truth.weights
    chances = probabilities(scores, loss) if loss._has_probabilities else None
    found = {"auc": area(loss, scores, truth)[0]}
    if chances is not None:
        own = np.maximum(chances[np.arange(len(y)), y], np.finfo(float).eps)
        found["log_loss"] = np.average(-np.log(own), weights=weights)
        found["empty_log_loss"] = empty_log_loss(truth)
    return found | {"accuracy": np.average(winners(scores) == y, weights=weights)}


def empty_log_loss(truth: Response) -> float:
    """That of giving every row the classes' shares among these rows."""
    shares = np.bincount(truth.target.astype(np.intp), truth.weights) / truth.total
    return float(-xlogy(shares, shares).sum())
