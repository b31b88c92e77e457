"""Kaplan–Meier curves at some times, with the intervals of R's `survfit`."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from fdadmm._problem.checks import Floats, Indices
from fdadmm._problem.response import FollowUp

#: Times that differ by less than this share are the same, as in the core.
SAME_TIME = 1e-13


class Ranks(NamedTuple):
    """A row is at risk at the ranks above its entry's, up to its time's."""

    times: Indices
    entries: Indices
    #: For each row, how many of the times asked for lie before its own.
    intervals: Indices

    @classmethod
    def of(cls, study: FollowUp, at: Sequence[float]) -> "Ranks":
        """The times `at` must rise."""
        starts = np.unique(study.time)
        starts = starts[np.r_[True, starts[1:] > starts[:-1] * (1 + SAME_TIME)]]
        given = study.time, np.full(len(study.time), -1.0) if study.entry is None else study.entry, np.array(at)
        times, entries, asked = (np.searchsorted(starts, own * (1 + SAME_TIME), "right") for own in given)
        return cls(times, np.minimum(entries, times - 1), np.searchsorted(asked, times))

    def hazards(self, events: Floats, rows: Indices, count: int) -> tuple[Floats, Floats]:
        """For those rows, at that many times: the curve's negative logarithm, and Greenwood's variance of it."""
        times, size = self.times[rows], int(self.times.max()) + 1
        steps, first, places = np.unique(times[events[rows] > 0], return_index=True, return_counts=True)
        changes = np.bincount(times, minlength=size) - np.bincount(self.entries[rows], minlength=size)
        at_risk, intervals = changes[::-1].cumsum()[::-1][steps], self.intervals[rows][events[rows] > 0][first]
        with np.errstate(divide="ignore"):
            terms = -np.log1p(-places / at_risk), places / at_risk / (at_risk - places)
        hazards, variances = (np.bincount(intervals, own, count + 1)[:count].cumsum() for own in terms)
        return hazards, np.where(np.isfinite(hazards), variances, np.nan)


def with_interval(hazards: Floats, variances: Floats) -> Floats:
    """The curve, and the ends of its 95% interval."""
    reach = ndtri(0.975) * np.sqrt(variances)
    return np.asarray(np.minimum(np.exp([-hazards, -hazards - reach, reach - hazards]), 1))
