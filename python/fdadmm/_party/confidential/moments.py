"""The means and covariances of all columns, which are all that the label holder has of the others' data."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import polars as pl

from fdadmm._problem.blocks import Blocks
from fdadmm._problem.checks import Floats
from fdadmm._problem.partition import Layout
from fdadmm._problem.response import Response
from fdadmm._workflow.group import Design

#: The variance that rounding adds to a standardized column, for each row.
_ROUNDING = 2.0**-62 / 12
#: The share of the objective that rounding may cost, and of the target's variance if the fit is exact.
_TOLERABLE = (1e-6, 1e-13)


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

    def stand_in(self) -> Design:
        """A few weighted rows with exactly these moments. Under the squared loss they are as good as the data."""
        width = self.layout.width
        values, vectors = np.linalg.eigh(self.correlations[:width, :width])
        # Along what is only rounding, dependent columns would seem to explain a little of the target.
        kept = values > 100 * _ROUNDING * self.rows + 4 * np.finfo(float).eps * values.max()
        roots, vectors = np.sqrt(values[kept])[:, None], vectors[:, kept].T
        explained = vectors @ self.correlations[:width, width:] / roots
        rest, turns = np.linalg.eigh(self.correlations[width:, width:] - explained.T @ explained)
        unexplained = np.sqrt(np.maximum(rest, 0))[:, None] * turns.T
        factor = np.block([[roots * vectors, explained], [np.zeros((len(rest), width)), unexplained]])
        table = self.means + np.sqrt(len(factor)) * self.deviations * np.vstack([factor, -factor])
        weights = np.full(len(table), self.rows / len(table))
        responses = [Response(np.array(target), weights) for target in table[:, width:].T]
        return Design(Blocks.cut(table[:, :width], self.layout), pl.Series(), responses, responses[0])

    def require_precision(self, coefficients: Floats, target: int, mean_square: float) -> None:
        """Refuse a least-squares fit whose errors are as small as the rounding of the columns."""
        width, spread = self.layout.width, self.deviations[self.layout.width + target]
        noise = _ROUNDING * self.rows * (np.sum((coefficients * self.deviations[:width]) ** 2) + spread**2)
        if noise * min(1, width / self.rows) > _TOLERABLE[0] * mean_square + _TOLERABLE[1] * spread**2:
            raise ValueError(
                "the fit needs more digits than the confidential mode's ring holds, as large coefficients cancel each "
                "other: leave out nearly equal columns, or add a penalty"
            )
