"""The alphas of a cross-validation. The usual grid starts at a gradient, so this one rests on the target alone."""

from dataclasses import replace

import numpy as np

from fdadmm import losses
from fdadmm._problem.checks import Floats, Indices
from fdadmm._problem.response import Response
from fdadmm._workflow.settings import Settings

COUNT = 13
#: Folds are too small for Cox's loss if they keep less than this share of it.
_LEAST_KEPT = 0.25


def _sizes(settings: Settings, response: Response) -> tuple[float, float]:
    """Roughly the slope and the curvature of a row's loss in the empty model."""
    loss, y = settings.parsed_loss(), response.target
    if settings.task != "regression":
        return 0.5, 0.25
    if loss._power:
        mean = float(np.average(y, weights=response.weights))
        return float(y.std()) * mean ** (1 - loss._power), mean ** (2 - loss._power)
    if isinstance(loss, losses.NegativeBinomial):
        damping = 1 / (1 + loss._dispersion * (mean := float(np.average(y, weights=response.weights))))
        return float(y.std()) * damping, mean * damping
    errors = y - response.shifted(np.zeros(len(y)))
    spread = float(errors.std() if loss._power == 0 else np.abs(errors - np.median(errors)).mean()) or 1.0
    slope = spread if loss._power == 0 else min(spread, loss._parameters().get("delta", 0.0)) or 1.0
    return slope, slope / spread


def alphas(settings: Settings, response: Response) -> Floats:
    """On standardized columns, the first holds the coefficients at or near zero. All are round powers of ten."""
    slope, curvature = _sizes(settings, response)
    is_sparse = any(name != "l2" for name in settings.weighted_terms())
    top, per_decade = (slope or 1.0, 3) if is_sparse else (10 * curvature, 2)
    return np.array(
        [float(f"{10 ** ((np.ceil(per_decade * np.log10(top)) - at) / per_decade):.2g}") for at in range(COUNT)]
    )


def has_thin_risk_sets(settings: Settings, truth: Response, folds: Indices) -> bool:
    """Whether the folds, each of which is scored alone, leave the events too few rows at risk to compare alphas.

    Without weights, the empty model's loss is the sum of the logarithms of the risk sets' sizes.
    """
    if settings.alpha != "cv" or truth.follow_up is None:
        return False

    def empty_loss(chosen: np.ndarray) -> float:
        rows = np.flatnonzero(chosen if truth.weights is None else chosen & (truth.weights > 0))
        own = replace(truth.take(rows), weights=None)
        return settings.parsed_loss()._total(np.zeros(len(rows)), own) if own.target.any() else 0.0

    return sum(empty_loss(folds == fold) for fold in range(settings.folds)) < _LEAST_KEPT * empty_loss(folds >= 0)
