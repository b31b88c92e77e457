"""The log-likelihood of a fit with all its constants, as statsmodels gives it, and the information criteria."""

from typing import NamedTuple

import numpy as np
from scipy import special

from fdadmm import _core, losses
from fdadmm._engine.options import Problem
from fdadmm._problem.checks import Floats

#: The terms of Tweedie's series on each side of the largest. They reach at least ten deviations.
_TERMS = 40


class Criteria(NamedTuple):
    log_likelihood: float
    aic: float
    bic: float


def criteria(
    problem: Problem, loss: losses.Loss, linear: Floats, weights: Floats, dispersion: float, size: int
) -> Criteria:
    """Each weight counts as that many rows. `size` is the number of parameters."""
    y, count = problem.target, float(weights.sum())
    with np.errstate(divide="ignore", invalid="ignore"):
        if problem.is_cox:
            own, count = _core.loss_value(problem.loss, linear, y, None), float(weights @ y)
            value = -problem.weight_unit * own - count * np.log(problem.weight_unit)
        elif loss._power == 0:
            value = -count / 2 * (1 + np.log(2 * np.pi * (weights @ (linear - y) ** 2) / count))
        else:
            value = weights @ _log_densities(loss, linear, y, dispersion)
    return Criteria(float(value), float(2 * size - 2 * value), float(size * np.log(count) - 2 * value))


def _log_densities(loss: losses.Loss, linear: Floats, y: Floats, dispersion: float) -> Floats:
    if isinstance(loss, losses.LogLoss):
        return np.asarray(special.log_expit(y * linear))
    if isinstance(loss, losses.NegativeBinomial):
        size, odds = 1 / loss._dispersion, linear + np.log(loss._dispersion)
        ways = -special.betaln(size, y + 1) - np.log(y + size)
        return np.asarray(ways + y * special.log_expit(odds) + size * special.log_expit(-odds))
    power = loss._power
    assert power
    if power == 1:
        return np.asarray(y * linear - np.exp(linear) - special.gammaln(y + 1))
    if power == 2:
        ratios = y * np.exp(-linear) / dispersion
        return np.asarray(np.log(ratios) / dispersion - ratios - np.log(y) - special.gammaln(1 / dispersion))
    found = (y * np.exp((1 - power) * linear) / (1 - power) - np.exp((2 - power) * linear) / (2 - power)) / dispersion
    found[y > 0] += _log_series(y[y > 0], power, dispersion) - np.log(y[y > 0])
    return np.asarray(found)


def _log_series(y: Floats, power: float, dispersion: float) -> Floats:
    """A Tweedie amount is the sum of a Poisson number of Gamma amounts, and its density a sum over that number.

    The terms form a bell. Where that is wide, every few of them stand for the rest.
    """
    shape = (2 - power) / (power - 1)
    rate = shape * np.log(y / (power - 1) / dispersion) - np.log(dispersion * (2 - power))
    top = np.maximum(1, np.round(y ** (2 - power) / (dispersion * (2 - power))))
    stride, found = np.maximum(1, np.floor(np.sqrt(top * (power - 1)) / 2)), np.full(len(y), -np.inf)
    for step in range(-_TERMS, _TERMS + 1):
        own = np.flatnonzero((counts := top + step * stride) >= 1)
        terms = counts[own] * rate[own] - special.gammaln(counts[own] + 1) - special.gammaln(shape * counts[own])
        found[own] = np.logaddexp(found[own], terms)
    return np.asarray(found + np.log(stride))
