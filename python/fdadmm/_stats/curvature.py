"""The label holder's sums for standard errors, from all agents' columns. They arrive a stretch of rows at a time."""

from typing import Protocol

import numpy as np
from scipy import special

from fdadmm import _core, losses
from fdadmm._engine.options import Problem
from fdadmm._problem.checks import Floats


class Sums(Protocol):
    gradient: Floats
    #: A matrix that is singular if the columns depend on each other, with eigenvalues near 1 if they are unrelated; the
    #: curvature; and for robust errors the sum of the slopes' outer products.
    grams: Floats
    #: What rounding errors could let a step gain.
    noise: float

    def add(self, rows: slice, columns: Floats) -> None: ...

    def dispersion(self, freedom: float) -> float: ...


def sums_for(problem: Problem, loss: losses.Loss, linear: Floats, weights: Floats, size: int, robust: bool) -> Sums:
    linear = linear if problem.offset is None else linear + problem.offset
    if problem.is_cox:
        return _OverRiskSets(problem, linear, weights, size)
    return _OverRows(loss, linear, problem.target, weights, size, robust)


def _row_terms(loss: losses.Loss, linear: Floats, y: Floats) -> tuple[Floats, Floats, Floats]:
    """The loss's slope, and its expected and observed curvature."""
    if isinstance(loss, losses.LogLoss):
        wrong = special.expit(-y * linear)
        return -y * wrong, wrong * (1 - wrong), wrong * (1 - wrong)
    if loss._power is None:
        raise ValueError(f"there are no standard errors for the loss {loss!r}")
    if loss._power == 0:
        return linear - y, np.ones(len(y)), np.ones(len(y))
    rising, falling = np.exp((2 - loss._power) * linear), y * np.exp((1 - loss._power) * linear)
    return rising - falling, rising, (2 - loss._power) * rising + (loss._power - 1) * falling


class _OverRows:
    """A weight counts as copies of the row."""

    def __init__(self, loss: losses.Loss, linear: Floats, y: Floats, weights: Floats, size: int, robust: bool) -> None:
        slope, expected, observed = _row_terms(loss, linear, y)
        self.gradient, self.grams = np.zeros(size), np.zeros((3, size, size))
        self.noise = float(np.finfo(float).eps * weights @ (expected * (1 + linear**2)))
        self._slopes, self._pearson = (
            weights * slope,
            None if loss._power in (None, 1) else weights @ (slope**2 / expected),
        )
        self._factors = [weights / weights.sum(), weights * (observed if robust else expected)]
        self._factors += [weights * slope**2] * robust

    def add(self, rows: slice, columns: Floats) -> None:
        self.gradient += self._slopes[rows] @ columns
        for gram, factor in zip(self.grams, self._factors, strict=False):
            gram += columns.T @ (factor[rows, None] * columns)

    def dispersion(self, freedom: float) -> float:
        return 1.0 if self._pearson is None else float(self._pearson / freedom)


class _OverRiskSets:
    """Cox's sums need whole columns, so they are formed when the last rows have come."""

    noise = 0.0

    def __init__(self, problem: Problem, linear: Floats, weights: Floats, size: int) -> None:
        self.gradient, self.grams = np.zeros(size), np.zeros((3, size, size))
        self._risks, self._events, self._weights = _core.Risks(problem.loss, linear), problem.target, weights
        self._columns = np.empty((size, len(linear)))

    def add(self, rows: slice, columns: Floats) -> None:
        self._columns[:, rows], risks, weights = columns.T, self._risks, self._weights
        if rows.stop < len(weights):
            return
        self.gradient = self._columns @ (weights * (risks.expected() - self._events))
        residuals = np.empty_like(self._columns)
        for column, curved in zip(self._columns, residuals, strict=True):
            curved[:] = weights * risks.curve(column)
        self.grams[1] = self._columns @ residuals.T
        self.grams[0] = self.grams[1] / (weights @ self._events)
        for column, residual in zip(self._columns, residuals, strict=True):
            residual -= weights * risks.excesses(column)
        self.grams[2] = residuals @ residuals.T

    def dispersion(self, freedom: float) -> float:
        return 1.0
