"""The mean loss and the other measures of a fit. Each is one number, opened to the label holder."""

from collections.abc import Sequence

import numpy as np

from fdadmm import losses
from fdadmm._party.sealed import rounding
from fdadmm._party.sealed.circuit import Opened
from fdadmm._party.sealed.kinks import SHARPEST
from fdadmm._party.sealed.losses.base import WEIGHT_PLACES, Loss
from fdadmm._party.sealed.losses.kinked import OfErrors
from fdadmm._party.sealed.losses.smooth import LONGEST
from fdadmm._party.sealed.numbers import Shared, stack
from fdadmm._party.sealed.ranking import area
from fdadmm._problem.response import Response
from fdadmm._workflow import measures as plain

#: Stands for a number that is out of range.
_UNKNOWN = -(2**20)


def _open(what: Opened, loss: Loss, value: Shared, faults: Shared) -> float:
    """The value must not be negative. It is NaN if it is out of range."""
    circuit, is_rounded = loss.rows.circuit, bool(loss.rows.task.round_answer)
    value = rounding.coarse(rounding.logarithm(value)) if is_rounded else value
    is_known = (faults + loss.rows.faults - 1).is_negative()
    opened = float(circuit.open(what, is_known * (value.at() - _UNKNOWN) + _UNKNOWN, circuit.holder))
    return np.nan if opened == _UNKNOWN else rounding.exponential(opened) if is_rounded else opened


def mean_loss(fits: Sequence[tuple[Loss, Shared]]) -> float:
    """Summed over the problems, each with its z. It is infinite if the scores are out of range."""
    first, circuit = fits[0][0], fits[0][0].rows.circuit
    value, faults = circuit.held(0), circuit.held(0, 0)
    for loss, z in fits:
        if loss.settled is None:
            point = loss.at(z, SHARPEST)
            own, faults = point.value.at(), faults + point.faults + loss.faults_at_the_end(z)
        else:
            own = loss.settled.at()
        value += own * circuit.held(loss.scale.unit / first.scale.unit) if len(fits) > 1 else own
    opened = _open("mean loss", first, value, faults)
    if not first.response.total:
        return np.nan
    return np.inf if np.isnan(opened) else first.mean(opened) + sum(loss.mean(0.0) for loss, _ in fits[1:])


def _mean_square(loss: OfErrors, z: Shared) -> float:
    rows, scores = loss.rows, loss.rows.scores(z)
    errors = scores - loss.held(loss.targets)
    total = (errors * errors).cross(loss.held(loss.weights, WEIGHT_PLACES)).halved(rows.exponent)
    found = _open("score", loss, total, scores.is_longer_than(LONGEST) + loss.held(loss.is_moved, 0))
    return found * rows.span / rows.count * loss.scale.spread**2


def _of_classes(fits: Sequence[tuple[Loss, Shared]], truth: Response) -> dict[str, float]:
    first, rows, held = fits[0][0], fits[0][0].rows, fits[0][0].held
    weights = np.ones(rows.count) if truth.weights is None else truth.weights
    shares, none, found = weights / (weights.sum() or 1.0), held(0, 0), dict[str, float]()
    ranked = scores = stack([_scores(loss, z) for loss, z in fits])
    is_own = np.array([loss.target > 0 for loss, _ in fits], np.float64)
    if len(fits) == 1:
        is_right = (-scores[0]).is_negative() * held(2 * is_own[0] - 1, 0) + held(1 - is_own[0], 0)
    else:
        is_right = (((scores * held(is_own, 0)).T.sum() - scores).is_negative().T.sum() - 1).is_negative()
    if first.loss._has_probabilities and len(fits) == 1 and not rows.task.is_reweighted:
        found["log_loss"] = mean_loss(fits)
    elif first.loss._has_probabilities:
        chances = (scores if len(fits) > 1 else scores * held(2 * is_own - 1, 0)).logistic()[1]
        if len(fits) > 1:
            ranked = chances * chances.T.sum().powers(-36, 12, "reciprocal")[0]
            chances = (ranked * held(is_own, 0)).T.sum()[None]
        logs = (chances[0] + 2.0**-36).powers(-37, 1, "log")[0]
        found["log_loss"] = _open("score", first, -logs.cross(held(shares)), none)
    if "log_loss" in found:
        found["empty_log_loss"] = plain.empty_log_loss(truth)
    found["accuracy"] = _open("score", first, is_right.cross(held(shares)), none)
    if rows.task.is_training:
        return found
    counted = np.array([0 < own @ weights < weights.sum() for own in is_own])
    areas = stack([area(rows.circuit, len(rows.columns), ranked[at], own, weights) for at, own in enumerate(is_own)])
    mean = _open("score", first, areas.cross(held(counted / max(1, counted.sum()))), none)
    return {"auc": mean if counted.any() else np.nan} | found


def _scores(loss: Loss, z: Shared) -> Shared:
    return loss.rows.scores(z) * loss.held(loss.scale.spread) + loss.held(loss.offset + loss.scale.level)


def measures(fits: Sequence[tuple[Loss, Shared]], truth: Response) -> dict[str, float]:
    """As in the plain mode, without the concordance, and with the AUC on held-out rows alone."""
    loss, z = fits[0]
    with np.errstate(all="ignore"):
        if loss.rows.task.classifying:
            found = _of_classes(fits, truth)
        else:
            mean = mean_loss(fits)
            square = mean * (1 if isinstance(loss.loss, losses.SumSquares) else 2)
            if isinstance(loss, OfErrors) and not isinstance(loss.loss, losses.Quantile):
                square = _mean_square(loss, z)
            found = (
                plain.of_sums(loss.loss, truth, mean, max(square, 0.0))
                if loss.rows.circuit.leads and truth.total
                else {}
            )
    if loss.rows.task.round_answer:
        found = dict(zip(found, rounding.reported(list(found.values())), strict=True))
    return {name: float(value) for name, value in found.items() if np.isfinite(value) and truth.total}
