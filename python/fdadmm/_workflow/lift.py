"""What the other agents' columns add, on the held-out rows."""

from dataclasses import replace

import numpy as np
from scipy.special import ndtri

from fdadmm import _core
from fdadmm._estimators.classifier import decisions
from fdadmm._problem.checks import Floats, Indices
from fdadmm._problem.response import Response
from fdadmm._workflow import measures
from fdadmm._workflow.settings import Settings
from fdadmm._workflow.stored import Estimate, Lift


def _are_copies(truth: Response, settings: Settings) -> bool:
    return truth.clusters is None and not (settings.variance.sampling_weights or truth.follow_up)


def _units(truth: Response, settings: Settings, sides: Indices | None = None) -> Floats:
    """The clusters, or else the rows or their copies. The rows may be counted on each of some `sides`."""
    weights = np.ones(len(truth.target)) if truth.weights is None else truth.weights
    if truth.clusters is not None:
        return np.array([len(np.unique(truth.clusters[weights > 0]))], np.float64)
    counts = weights if _are_copies(truth, settings) else 1.0 * (weights > 0)
    return np.asarray(counts.sum(keepdims=True) if sides is None else np.bincount(sides, counts)[sides], np.float64)


def corrected(value: float, error: float, truth: Response, settings: Settings, share: float) -> Estimate | None:
    """From a standard error without the correction for few rows. That `share` of the rows is held out."""
    with np.errstate(all="ignore"):
        return _estimate(value, error / np.sqrt(1 - 1 / (share * _units(truth, settings)[0])))


def _estimate(value: float, error: float) -> Estimate | None:
    ends = [float(value + side * ndtri(0.975) * error) if np.isfinite(error) else None for side in (-1, 1)]
    return Estimate(value=float(value), lower=ends[0], upper=ends[1]) if np.isfinite(value) else None


def _error(parts: Floats, truth: Response, settings: Settings, sides: Indices | None = None) -> float:
    """Of an estimate that each unit of a row's weight moves by its part."""
    weights = np.ones(len(parts)) if truth.weights is None else truth.weights
    parts = parts / np.sqrt(1 - 1 / _units(truth, settings, sides))
    if truth.clusters is not None:
        return float(np.linalg.norm(np.bincount(truth.clusters, weights * parts)))
    return float(np.linalg.norm(parts * (np.sqrt(weights) if _are_copies(truth, settings) else weights)))


def _loss_difference(
    settings: Settings, both: list[Floats], truth: Response, problems: list[Response]
) -> Estimate | None:
    """With more than two classes, one against the rest has the sum of their losses."""
    loss, value, parts = settings.parsed_loss(), 0.0, np.zeros(len(truth.target))
    for at, response in enumerate(problems):
        own, joint = (each[:, at : at + response.scores].T.ravel() for each in both)
        value += (loss._total(own, response) - loss._total(joint, response)) / (truth.total if loss._summed else 1)
        if not loss._summed:
            return _estimate(value, np.nan)
        target = response.target
        target = 1.0 * (target == np.arange(response.scores)[:, None]).ravel() if response.scores > 1 else target
        parts += _core.row_losses(posed := loss._posed(response), own, target) - _core.row_losses(posed, joint, target)
    return _estimate(value, _error((parts - np.average(parts, weights=truth.weights)) / truth.total, truth, settings))


def compared(settings: Settings, own: Floats, joint: Floats, truth: Response, responses: list[Response]) -> Lift:
    """From both models' scores, with a column for each. Class weights do not count."""
    kept = np.arange(len(own)) if truth.weights is None else np.flatnonzero(truth.weights)
    loss, classifying = settings.parsed_loss(), settings.classifying
    found = Lift(own=measures.measures(loss, own, truth, classifying))
    if not len(kept):
        return found
    truth = truth.take(kept)
    both = [truth.shifted(each[kept].T).T for each in (own, joint)]
    problems = [replace(each.take(kept), weights=truth.weights) for each in responses]
    with np.errstate(all="ignore"):
        found.loss_difference = _loss_difference(settings, both, truth, problems)
        if classifying:
            first, second = (measures.area(loss, decisions(each), truth) for each in both)
            found.own_auc, found.joint_auc, found.auc_difference = (
                _estimate(value, _error(parts, truth, settings, truth.target.astype(np.intp)))
                for value, parts in (first, second, (second[0] - first[0], second[1] - first[1]))
            )
    for each in filter(None, (found.own_auc, found.joint_auc)):
        each.lower, each.upper = each.lower and max(each.lower, 0.0), each.upper and min(each.upper, 1.0)
    return found
