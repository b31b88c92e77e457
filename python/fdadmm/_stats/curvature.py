"""The label holder's sums for standard errors, from all agents' columns. They arrive a stretch of rows at a time."""

from typing import Protocol

import numpy as np
from scipy import sparse, special

from fdadmm import _core, losses
from fdadmm._engine.options import Problem
from fdadmm._problem.checks import Floats, Indices
from fdadmm._stats.variance import Variance


class Sums(Protocol):
    gradient: Floats
    #: A matrix that is singular if the columns depend on each other, with eigenvalues near 1 if they are unrelated; the
    #: curvature; and for a sandwich the sum of the outer products of the rows' or the clusters' parts of the gradient.
    grams: Floats
    #: What rounding errors could let a step gain.
    noise: float
    #: The sum of the squared Pearson residuals.
    pearson: float

    def add(self, rows: slice, columns: Floats) -> None: ...


def _row_terms(loss: losses.Loss, linear: Floats, y: Floats) -> tuple[Floats, Floats, Floats]:
    """The loss's slope, and its expected and observed curvature."""
    if isinstance(loss, losses.LogLoss):
        wrong = special.expit(-y * linear)
        return -y * wrong, wrong * (1 - wrong), wrong * (1 - wrong)
    if isinstance(loss, losses.NegativeBinomial):
        damping = 1 / (1 + loss._dispersion * (means := np.exp(linear)))
        return (means - y) * damping, means * damping, means * damping * damping * (1 + loss._dispersion * y)
    if loss._power is None:
        raise ValueError(f"there are no standard errors for the loss {loss!r}")
    if loss._power == 0:
        return linear - y, np.ones(len(y)), np.ones(len(y))
    rising, falling = np.exp((2 - loss._power) * linear), y * np.exp((1 - loss._power) * linear)
    return rising - falling, rising, (2 - loss._power) * rising + (loss._power - 1) * falling


class OverRows:
    def __init__(
        self,
        problem: Problem,
        loss: losses.Loss,
        linear: Floats,
        weights: Floats,
        size: int,
        variance: Variance,
        clusters: Indices | None,
    ) -> None:
        slope, expected, observed = _row_terms(loss, linear, problem.target)
        self.gradient, self.grams = np.zeros(size), np.zeros((3, size, size))
        self.noise = float(np.finfo(float).eps * weights @ (expected * (1 + linear**2)))
        self.pearson = 0.0 if loss._power is None else float(weights @ (slope**2 / np.maximum(expected, 1e-300)))
        self._slopes, self._clusters = weights * slope, clusters
        self._factors = [weights / weights.sum(), weights * (observed if variance.is_observed else expected)]
        if clusters is not None:
            self._totals = np.zeros((clusters.max() + 1, size))
        elif variance.is_sandwich:
            self._factors.append(self._slopes * (self._slopes if variance.sampling_weights else slope))

    def add(self, rows: slice, columns: Floats) -> None:
        self.gradient += self._slopes[rows] @ columns
        for gram, factor in zip(self.grams, self._factors, strict=False):
            gram += columns.T @ (factor[rows, None] * columns)
        if self._clusters is None:
            return
        own, present = self._clusters[rows], np.zeros(len(self._totals), bool)
        present[own] = True
        self._totals[present] += _summing((np.cumsum(present) - 1)[own], self._slopes[rows]) @ columns
        if rows.stop == len(self._slopes):
            self.grams[2] = self._totals.T @ self._totals


def _summing(clusters: Indices, factors: Floats) -> sparse.csc_array:
    """The matrix that multiplies each row by its factor, and adds up the rows of each cluster."""
    return sparse.csc_array((factors, clusters, np.arange(len(clusters) + 1)), (clusters.max() + 1, len(clusters)))


class OverRiskSets:
    """Cox's sums need whole columns, so they are formed when the last rows have come."""

    noise = pearson = 0.0

    def __init__(self, problem: Problem, linear: Floats, weights: Floats, size: int, clusters: Indices | None) -> None:
        self.gradient, self.grams = np.zeros(size), np.zeros((3, size, size))
        self.risks, self._events, self._weights = _core.Risks(problem.loss, linear), problem.target, weights
        self.columns, self._clusters = np.empty((size, len(linear))), clusters

    def add(self, rows: slice, columns: Floats) -> None:
        self.columns[:, rows], risks, weights = columns.T, self.risks, self._weights
        if rows.stop < len(weights):
            return
        self.gradient = self.columns @ (weights * (risks.expected() - self._events))
        residuals = self.curved(risks)
        self.grams[1] = self.columns @ residuals.T
        self.grams[0] = self.grams[1] / (weights @ self._events)
        for column, residual in zip(self.columns, residuals, strict=True):
            residual -= weights * risks.excesses(column)
        if self._clusters is not None:
            residuals = np.array([np.bincount(self._clusters, residual) for residual in residuals])
        self.grams[2] = residuals @ residuals.T

    def curved(self, risks: _core.Risks) -> Floats:
        """The Hessian by the rows' scores, times each column."""
        found = np.empty_like(self.columns)
        for column, own in zip(self.columns, found, strict=True):
            own[:] = self._weights * risks.curve(column)
        return found
