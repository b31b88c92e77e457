"""The means and covariances of all columns, which are all that the label holder has of the others' data."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
import polars as pl
from numpy.typing import NDArray

from fdadmm import _core
from fdadmm._problem.blocks import Blocks
from fdadmm._problem.checks import Floats
from fdadmm._problem.partition import Layout
from fdadmm._problem.response import Response
from fdadmm._workflow.group import Design

if TYPE_CHECKING:
    from fdadmm._core import _Spec

#: The variance that rounding adds to a standardized column, for each row.
_ROUNDING = 2.0**-62 / 12
#: The share of the objective that rounding may cost, and of the target's variance if the fit is exact.
_TOLERABLE = (1e-6, 1e-13)
#: A covariance with the residual is no accident of rounding if its square is this many times what that would give.
_SIGNIFICANT = 100
#: Columns cancel in a model if the parties' parts of its scores spread this many times as far as their sum.
_CANCELLED = 100
#: A column is named if its weight among those that cancel is at least this share of the largest.
_INVOLVED = 0.1
_EPSILON = float(np.finfo(float).eps)


class Cancelling(Exception):
    """The fit would rest on a combination of the standardized columns that rounding has taken."""

    def __init__(self, layout: Layout, weights: Floats) -> None:
        self.columns = abs(weights) >= _INVOLVED * abs(weights).max()
        places = zip(layout.agents, layout.split(1.0 * self.columns), strict=True)
        #: The columns' numbers at each party, from 1.
        self.owners = {name: (1 + np.flatnonzero(own)).tolist() for name, own in places if own.any()}


@dataclass(frozen=True)
class Moments:
    """The parties' features come in their order, and then the targets. A party without any has a column of zeros."""

    rows: int
    layout: Layout
    means: Floats
    deviations: Floats
    correlations: Floats

    @classmethod
    def arrange(
        cls, rows: int, names: Sequence[str], widths: Sequence[int], holder: int, targets: int, found: Sequence[Floats]
    ) -> "Moments":
        """From the core's order, in which the label holder's `widths` end with its targets."""
        parts = np.split(np.arange(sum(widths)), np.cumsum(widths)[:-1])
        parts[holder], last = np.split(parts[holder], [widths[holder] - targets])
        order = np.concatenate([*(own if len(own) else [-1] for own in parts), last])
        layout = Layout.side_by_side(
            {name: max(len(own), 1) for name, own in zip(names, parts, strict=True)},
            [None if len(own) else () for own in parts],
        )
        means, deviations, correlations = found
        square = np.pad(correlations.reshape(len(means), len(means)), (0, 1))
        return cls(rows, layout, np.r_[means, 0][order], np.r_[deviations, 0][order], square[np.ix_(order, order)])

    @cached_property
    def _spectrum(self) -> tuple[Floats, Floats, NDArray[np.bool_]]:
        """The eigenvalues and vectors of the features' correlations, and which of them stand out from the rounding."""
        values, vectors = np.linalg.eigh(self.correlations[: self.layout.width, : self.layout.width])
        return values, vectors, values > 100 * _ROUNDING * self.rows + 4 * _EPSILON * values.max()

    def stand_in(self) -> Design:
        """A few weighted rows with exactly these moments. Under the squared loss they are as good as the data."""
        width, (values, vectors, kept) = self.layout.width, self._spectrum
        # Along what is only rounding, dependent columns would seem to explain a little of the target.
        roots, vectors = np.sqrt(values[kept])[:, None], vectors[:, kept].T
        explained = vectors @ self.correlations[:width, width:] / roots
        rest, turns = np.linalg.eigh(self.correlations[width:, width:] - explained.T @ explained)
        unexplained = np.sqrt(np.maximum(rest, 0))[:, None] * turns.T
        factor = np.block([[roots * vectors, explained], [np.zeros((len(rest), width)), unexplained]])
        table = self.means + np.sqrt(len(factor)) * self.deviations * np.vstack([factor, -factor])
        weights = np.full(len(table), self.rows / len(table))
        responses = [Response(np.array(target), weights) for target in table[:, width:].T]
        return Design(Blocks.cut(table[:, :width], self.layout), pl.Series(), responses, responses[0])

    def require_precision(
        self, coefficients: Floats, target: int, mean_square: float, terms: "Sequence[Sequence[_Spec]]"
    ) -> None:
        """Refuse a least-squares fit that is as close as the rounding, or misses a gain that the stand-in lacks."""
        width, spread = self.layout.width, self.deviations[self.layout.width + target]
        point, rounding = coefficients * self.deviations[:width], _ROUNDING * self.rows
        tolerable = _TOLERABLE[0] * mean_square + _TOLERABLE[1] * spread**2
        noise, bias = rounding * (point @ point + spread**2), (rounding + _EPSILON) * (point @ point)
        if noise * min(1, width / self.rows) + (bias / (spread or 1)) ** 2 > tolerable:
            raise Cancelling(self.layout, point)

        values, vectors, kept = self._spectrum
        pulls = spread * self.correlations[:width, width + target] @ vectors
        # Errors in the vectors let a little of the kept directions' pull through.
        leaked = np.sum((_EPSILON * values.max() * pulls[kept] / values[kept]) ** 2)
        chance = _ROUNDING * max(mean_square, _TOLERABLE[0] * spread**2) + leaked
        for at in np.flatnonzero(~kept & (pulls**2 > _SIGNIFICANT * chance)):
            bend = max(values[at], rounding, (pulls[at] / spread) ** 2)
            way = np.divide(vectors[:, at], self.deviations[:width], np.zeros(width), where=self.deviations[:width] > 0)
            for distance in pulls[at] / bend * 0.25 ** np.arange(12):
                cost = self._penalty(terms, coefficients + distance * way) - self._penalty(terms, coefficients)
                if distance * (2 * pulls[at] - distance * bend) - 2 * cost > tolerable:
                    raise Cancelling(self.layout, vectors[:, at])

    def _penalty(self, terms: "Sequence[Sequence[_Spec]]", coefficients: Floats) -> float:
        """It is infinite well outside the bounds."""
        total, slack = 0.0, _TOLERABLE[0] * abs(coefficients).max()
        for own, x in zip(terms, self.layout.split(coefficients), strict=True):
            boxes = (given for kind, given in own if kind == "box")
            is_outside = any((abs(x - x.clip(box["lower"], box["upper"])) > slack).any() for box in boxes)
            total += np.inf if is_outside else _core.penalty_value(own, x)
        return total

    def require_apart(self, point: Floats) -> None:
        """Refuse standardized coefficients under which the parties' parts of the scores cancel."""
        correlations = self.correlations[: len(point), : len(point)]
        variances = [point[own] @ correlations[np.ix_(own, own)] @ point[own] for own in self.layout.columns]
        if sum(variances) > _CANCELLED**2 * max(float(point @ correlations @ point), 1.0):
            raise Cancelling(self.layout, point)
