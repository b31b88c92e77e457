"""Terms |e|, rounded to √(e² + σ²), each with an estimate of its slope. σ is 2 to the minus `sharpness`."""

from dataclasses import dataclass

import numpy as np

from fdadmm._party.sealed.numbers import PLACES, Shared, join
from fdadmm._problem.checks import Indices

BLUNTEST, SHARPEST = 1, 31
#: No e² may be above 2 to this power.
LARGEST = 37


@dataclass(frozen=True)
class Rounded:
    #: For each kink its value, and the reciprocal of the rounded norm. For each entry the slope.
    values: Shared
    reach: Shared
    slopes: Shared
    #: The part of the slopes that bends: all of it, but for Huber's loss.
    bending: Shared


class Kinks:
    """One for each number."""

    #: An estimate stays this far inside ±1, which a coarse comparison can tell.
    _inset, _is_exact = 2.0**-22, False

    def __init__(self) -> None:
        self.estimates: Shared | None = None

    def at(self, e: Shared, sharpness: int) -> Rounded:
        roots = (e.times(e, 2 * PLACES) + 4.0**-sharpness).powers(-2 * sharpness, LARGEST, "root", "inverse_root")
        slopes = e * roots[1]
        return Rounded(roots[0], roots[1], slopes, slopes)

    def curvatures(self, rounded: Rounded) -> Shared:
        return rounded.reach if self.estimates is None else (1 - self.estimates * rounded.bending) * rounded.reach

    def follow(self, slopes: Shared) -> None:
        self.estimates = slopes.clamp(self._inset - 1, 1 - self._inset, self._is_exact)[0]


class Norms(Kinks):
    """One for the norm of each run of numbers. The runs have the given `lengths`."""

    _inset, _is_exact = 2.0**-34, True

    def __init__(self, lengths: Indices) -> None:
        super().__init__()
        self._ends, self.runs = np.cumsum(lengths), np.repeat(np.arange(len(lengths)), lengths)
        self._are_single = len(self.runs) == len(lengths)

    def sums(self, values: Shared) -> Shared:
        """Over each run, along the last axis."""
        if self._are_single:
            return values
        totals = values.cumsum()[..., self._ends - 1]
        return join([totals[..., :1], totals[..., 1:] - totals[..., :-1]])

    def with_norms(self, e: Shared, sharpness: int) -> tuple[Rounded, Shared]:
        squares, count = self.sums(e.times(e, 2 * PLACES)), len(self._ends)
        roots = join([squares + 4.0**-sharpness, squares + 2.0**-72]).powers(-72, LARGEST, "root", "inverse_root")
        slopes = e * roots[1, self.runs]
        return Rounded(roots[0, :count], roots[1, :count], slopes, slopes), roots[0, count:]

    def hessian(self, rounded: Rounded, sizes: Shared, forms: Shared) -> Shared:
        """`forms` has a row for each variable, with its factor in each number."""
        if self._are_single or self.estimates is None:
            return (forms * (sizes * self.curvatures(rounded))[self.runs]).cross(forms)
        weights = sizes * rounded.reach
        whole = (forms * weights[self.runs]).cross(forms)
        bent = (self.sums(forms * self.estimates) * weights).cross(self.sums(forms * rounded.slopes))
        return whole - (bent + bent.T) * 0.5

    def move(self, rounded: Rounded, change: Shared) -> None:
        if self.estimates is not None:
            change = change - self.estimates * self.sums(rounded.slopes * change)[self.runs]
        self.follow(rounded.slopes + change * rounded.reach[self.runs])
        if not self._are_single and (own := self.estimates) is not None:
            excess = (self.sums(own * own) - (1 - self._inset)).positive_part()
            self.estimates = own * (excess + 1).powers(-1, 12, "inverse_root")[0, self.runs]
