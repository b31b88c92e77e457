"""Cox's loss. The label holder's secret order turns the sums over the risk sets into running sums.

Each row has four places in that order: where its risk is added, where it is taken away again, and two where the sum is
read for its event: with the events that tie with it, and without them. So strata, late entry, ties and the number of
events all look alike.
"""

from functools import cache

import numpy as np

from fdadmm._party.sealed.losses.base import Information, Loss, Point, Scale, logarithm
from fdadmm._party.sealed.numbers import Shared, join
from fdadmm._problem.checks import Floats, Indices

#: As in the core, times that differ by less than this share are the same.
_ROUNDING = 1e-13
#: A risk set's sum is out of range below 2 to this power.
_LEAST = -30
_CELLS_AT_ONCE = 1 << 17


def _levels(time: Floats, entry: Floats | None) -> tuple[Indices, Indices]:
    """Each time's rank from 1, and the number of ranks that are not after each entry."""
    distinct, places = np.unique(time, return_inverse=True)
    is_new = np.r_[True, distinct[1:] > distinct[:-1] * (1 + _ROUNDING)]
    before = 0 * places if entry is None else np.searchsorted(distinct[is_new], entry * (1 + _ROUNDING), "right")
    return np.cumsum(is_new)[places], before


class Cox(Loss):
    fades = True

    def _scale(self) -> Scale:
        return Scale(-self._average(self.offset), 1.0, self._average(self.target) or 1.0)

    def _prepare(self) -> None:
        count, circuit, study = self.rows.count, self.rows.circuit, self.response.follow_up
        ranks, before = _levels(study.time, study.entry) if study else np.zeros((2, count), np.intp)
        strata = np.zeros(count) if not study or study.strata is None else study.strata
        is_event, first = (self.target > 0) & (self.weights > 0), strata.astype(np.int64) * (count + 2)
        # From the latest time on: rows leave, the censored join, a reading, the events join, and another reading.
        ends, exits = 5 * (first + count - ranks), 5 * (first + count - np.minimum(before, ranks - 1))
        joins = ends + 1 + 2 * is_event
        keys = [joins, np.where(self.weights > 0, exits, joins), (ends + 4) * is_event, (ends + 2) * is_event]
        order = np.argsort(np.concatenate([keys[0], keys[1], keys[2] - ~is_event, keys[3] - ~is_event]), kind="stable")
        self._order, self._back = (circuit.order(circuit.holder, own) for own in (order, np.argsort(order)))

        events = np.flatnonzero(is_event)[np.argsort(ends[is_event], kind="stable")]
        _, starts, ties, sizes = np.unique(ends[events], return_index=True, return_inverse=True, return_counts=True)
        shares, fractions = self.weights * is_event / self.scale.unit, np.zeros(count)
        self._slopes, self._is_efron = -shares, bool(self.loss._parameters()["efron"])
        if self._is_efron:
            fractions[events] = (np.arange(len(events)) - starts[ties]) / sizes[ties]
            shares[events] = (np.bincount(ties, shares[events]) / sizes)[ties]
        self._shares, self._roots, self._fractions = (
            self.held(shares, 36),
            self.held(np.sqrt(shares)),
            self.held(fractions, 32),
        )
        # The risks are scaled so that their sums lie around 1.
        lowered, shift = np.log(count) / 2, self.shift()
        self._exponents, self._fill = self.held(logarithm(self.weights) + shift - lowered), self.held(1.0 * ~is_event)
        lift = 1 - logarithm(np.where(is_event, self.weights, 1.0))
        self._constants = self._slopes * shift + shares * (lowered + lift)
        self._rest = float(shares @ (np.log((self.response.total or count) / count) - lift)) / count

    def _running(self, parts: list[Shared]) -> Shared:
        summed = join(parts).reordered(self._order).cumsum().reordered(self._back)
        return summed.reshape(*summed.shape[:-1], 4, self.rows.count)

    def _over_sets(self, values: Shared) -> Shared:
        """For each event, the sum over those at risk."""
        read = self._running([values, -values, values * 0, values * 0])
        whole = read[..., 2, :]
        return whole + (read[..., 3, :] - whole) * self._fractions if self._is_efron else whole

    def _over_events(self, values: Shared) -> Shared:
        """For each row, the sum over the events at which it is at risk."""
        early = values * self._fractions if self._is_efron else values * 0
        read = self._running([values * 0, values * 0, values - early, early])
        return read[1] - read[0]

    def at(self, z: Shared, sharpness: int) -> Point:
        rows = self.rows
        risks, faults = (rows.scores(z) + self._exponents).exp()
        sums = self._over_sets(risks) + self._fill
        faults += (sums - 2.0**_LEAST).is_negative().sum()
        found = (sums + 2.0**-42).powers(_LEAST, 26 + rows.exponent, "reciprocal", "log")
        expected = cache(lambda: risks * self._over_events(found[0] * self._shares))
        return Point(
            found[1].cross(self._shares).halved(rows.exponent) + self.linear(z),
            faults,
            lambda: rows.correlate(expected()) + self.pull,
            lambda: rows.gram(expected()) - self._outer_means(risks, found[0] * self._roots),
        )

    def information(self, z: Shared, robust: bool) -> Information:
        if robust:
            raise ValueError("the sealed mode has no robust standard errors for Cox's loss")
        return Information(self.at(z, 0).hessian())

    def _outer_means(self, risks: Shared, factors: Shared) -> Shared:
        """The products of the columns' means over the risk sets."""
        rows, size = self.rows, self.rows.task.size
        width, height = max(1, _CELLS_AT_ONCE // rows.count), max(1, 4 * _CELLS_AT_ONCE // size)
        parts = (rows.weighted(risks, first, min(size, first + width)) for first in range(0, size, width))
        means = join([(self._over_sets(own)).times(factors, 36) for own in parts], 0)
        stretches = (means[:, first : first + height] for first in range(0, rows.count, height))
        return sum((own.cross(own, 72) for own in stretches), self.held(0)).halved(rows.exponent).at()
