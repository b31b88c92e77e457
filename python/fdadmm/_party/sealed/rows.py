"""All parties' standardized columns on some rows, and their products with shared numbers."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from fdadmm._party.sealed.circuit import Circuit
from fdadmm._party.sealed.lazy import lazy
from fdadmm._party.sealed.numbers import PLACES, Shared, flat
from fdadmm._party.sealed.task import Task
from fdadmm._problem.checks import Floats, Indices

#: Those of the columns, of their copy for Hessians, and of exact sums over the rows.
_FINE, _ROUGH, SUM_PLACES = 40, 24, 56
#: A held-out value that is more deviations from the mean is out of range.
_FARTHEST = 2.0**11
#: Standardized columns that differ by less count as equal.
_EQUAL = 1e-10
_CELLS_AT_ONCE = 1 << 19


class ColumnError(ValueError):
    """Its arguments are a column's place among this party's, and what is wrong with it."""


@dataclass(frozen=True)
class Standard:
    """How a party's columns are centred and scaled. A constant one becomes zeros."""

    centres: Floats
    scales: Floats
    is_constant: Any
    #: If set, the standardized columns times this take their place.
    turn: Floats | None = None

    @classmethod
    def of(cls, block: Floats, centred: bool) -> "Standard":
        centres, scales = np.zeros((2, block.shape[1]))
        with np.errstate(all="ignore"):
            for at, column in enumerate(block.T):
                low, high = column.min(), column.max()
                centres[at] = centred * (low if low == high else column.mean())
                rest = column - centres[at]
                scales[at] = np.sqrt(rest @ rest / len(rest))
                if not (1e-150 < scales[at] < np.inf or low == high == centres[at]):
                    raise ColumnError(at, "holds values too large or too small to square: rescale it")
        return cls(centres, np.where(scales > 0, scales, 1.0), scales == 0)

    def whitened(self, block: Floats) -> "Standard":
        """Orthonormal columns with the same span, where no penalty minds the basis."""
        _, sizes, axes = np.linalg.svd(np.linalg.qr((block - self.centres) / self.scales, mode="r"))
        sizes = np.r_[sizes, np.zeros(len(axes) - len(sizes))] / np.sqrt(len(block))
        is_null = sizes < _EQUAL
        return replace(self, is_constant=is_null, turn=axes.T / np.where(is_null, np.inf, sizes))

    def for_table(self, block: Floats) -> tuple[Floats, Floats, Floats]:
        """Columns, and the centre and factor of each."""
        if self.turn is None:
            return block, self.centres, ~self.is_constant / self.scales
        turned = (self.turn.T @ ((block - self.centres) / self.scales).T).T
        return turned, np.zeros(len(self.turn)), np.ones(len(self.turn))

    def coefficients(self, values: Floats) -> Floats:
        return (values if self.turn is None else self.turn @ values) / self.scales


class Rows:
    """A mean over the rows is taken as the sum over `span`, the next power of two."""

    def __init__(self, circuit: Circuit, task: Task, block: Floats, standard: Standard) -> None:
        self.circuit, self.task, self.standard = circuit, task, standard
        self.count, self.exponent = task.rows, (task.rows - 1).bit_length()
        self.span = 1 << self.exponent
        self._widths = [own + task.has_level * (at == circuit.holder) for at, own in enumerate(task.widths)]
        starts = np.cumsum([0, *self._widths])
        #: Each party's columns among all, without that of ones.
        self.columns: list[Indices] = [start + np.arange(own) for start, own in zip(starts, task.widths, strict=False)]
        self.level = int(starts[circuit.holder + 1]) - 1 if task.has_level else None
        self._block, self._centres, self._factors = standard.for_table(block)
        is_far = not task.is_training and (np.abs(self._block - self._centres) * self._factors > _FARTHEST).any()
        self.faults = circuit.summed(is_far, 0)

    def owned(self, values: Floats, places: int = PLACES) -> Shared:
        """One number for each column, from its owner."""
        spread = np.zeros(self.task.size)
        if len(values):
            spread[self.columns[self.circuit.index]] = values
        return self.circuit.summed(spread, places)

    def _table(self, places: int, rows: slice = slice(None)) -> Any:
        block, centres, factors = self._block[rows], self._centres, self._factors
        if self.task.has_level and self.circuit.leads:
            block = np.concatenate([block.T, np.ones((1, len(block)))]).T
            centres, factors = np.r_[centres, 0.0], np.r_[factors, 1.0]
        return self.circuit.core.table(block, centres, factors, self._widths, places)

    @lazy
    def _fine(self) -> Any:
        return self._table(_FINE)

    @lazy
    def _rough(self) -> Any:
        return self._table(_ROUGH)

    def scores(self, z: Shared) -> Shared:
        return z.like(z.core.scores(self._fine, flat(z.words), z.places + _FINE - PLACES), self.count, PLACES)

    def correlate(self, values: Shared) -> Shared:
        """Each column's mean product with them."""
        shift = values.places + _FINE + self.exponent - SUM_PLACES
        return values.like(values.core.correlate(self._fine, flat(values.words), shift), self.task.size, SUM_PLACES)

    def weighted(self, weights: Shared, first: int, end: int) -> Shared:
        """Some columns times the weights, each as a row."""
        words = weights.core.weighted(self._rough, flat(weights.words), first, end, _ROUGH)
        return weights.like(words, (end - first, self.count))

    def gram(self, weights: Shared, largest: int = 0) -> Shared:
        """Of the rough columns, with weights whose mean is at most about 2 to the `largest`."""
        weights = weights.at(min(weights.places, 124 - 2 * _ROUGH - 3 * self.exponent // 2 - largest))
        places = weights.places + 2 * _ROUGH + self.exponent
        words = weights.core.gram(self._rough, flat(weights.words), [0, places - PLACES])
        return weights.like(words, (self.task.size,) * 2, PLACES)

    @lazy
    def moments(self) -> Shared:
        """The exact Gram matrix without weights, for which no row travels again."""
        words = self.circuit.core.moments(self._fine, self._widths, 2 * _FINE + self.exponent - SUM_PLACES)
        return self.faults.like(words, (self.task.size,) * 2, SUM_PLACES)

    def in_one_pass(self, weights: Shared | None, values: Shared) -> tuple[Shared, Shared]:
        """The exact Gram matrix, and as `correlate`. Only a stretch of the rows is in memory at a time."""
        core, size, like = self.circuit.core, self.task.size, values.like
        moments = gram = pull = self.circuit.held(0)
        height = max(_CELLS_AT_ONCE // size, 8 * size)
        for rows in (slice(first, first + height) for first in range(0, self.count, height)):
            table = self._table(_FINE, rows)
            moments += like(core.moments(table, self._widths, 0), (size, size), 2 * _FINE)
            pull += like(core.correlate(table, flat(values[rows].words), 0), size, values.places + _FINE)
            if weights is not None:
                gram += like(core.gram(table, flat(weights[rows].words), [weights.places, 0]), (size, size), 2 * _FINE)
        self.moments = moments.halved(self.exponent).at(SUM_PLACES)
        gram = self.moments if weights is None else gram.halved(self.exponent).at(SUM_PLACES)
        return gram, pull.halved(self.exponent).at(SUM_PLACES)
