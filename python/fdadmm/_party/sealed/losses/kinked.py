"""The losses that have a kink or two in each row, and Huber's, whose kink is rounded by nature."""

from functools import cache

import numpy as np

from fdadmm import losses
from fdadmm._party.sealed.kinks import LARGEST, Kinks, Rounded
from fdadmm._party.sealed.losses.base import WEIGHT_PLACES, Loss, Point, Scale
from fdadmm._party.sealed.losses.smooth import LONGEST
from fdadmm._party.sealed.numbers import PLACES, Shared, stack
from fdadmm._problem.checks import Floats

#: In spreads. A target beyond this is moved there, which changes nothing while no score is half as far out.
FARTHEST = 2.0**14
#: Epsilon and delta are at most this many spreads.
_WIDEST = 2.0**10


class OfErrors(Loss):
    """The mean of |e − ε| and |e + ε|, times `_size`, and `_tilt`·e."""

    is_kinked = True

    def _margin(self) -> float:
        """Epsilon or delta. No error is much larger than the targets are."""
        given = self.loss._parameters()
        return min(given.get("epsilon", given.get("delta", 0.0)), 64 * np.abs(self.target - self.offset).max())

    def _unit(self, spread: float) -> float:
        return spread

    def _scale(self) -> Scale:
        errors, quantile = (self.target - self.offset)[self.weights > 0], self.loss._parameters().get("quantile", 0.5)
        level = float(np.quantile(errors, quantile)) if self.rows.task.has_level and len(errors) else 0.0
        distances = np.abs(errors - level)
        spread = float(np.median(distances[distances > 0])) if distances.any() else 0.0
        return Scale.of_errors(level, max(spread, self._margin() / _WIDEST), self._unit)

    def _shape(self) -> tuple[Floats, float, Floats | float]:
        """The rows' targets, the kinks' size and the tilt."""
        targets = (self.target - self.offset - self.scale.level) / self.scale.spread
        if isinstance(self.loss, losses.Quantile):
            return targets, 0.5, 0.5 - self.loss._parameters()["quantile"]
        return targets, 1.0, 0.0

    def _prepare(self) -> None:
        (targets, self._size, tilt), self._kinks = self._shape(), Kinks()
        self.targets, self._width = targets.clip(-FARTHEST, FARTHEST), self._margin() / self.scale.spread
        moved = targets - self.targets
        self.is_moved, self._rest = (
            bool(moved[self.weights > 0].any()),
            self._average(self._size * abs(moved) - tilt * moved),
        )
        self._slopes = self.weights * tilt
        self._constants, self._corners = -self._slopes * self.targets, self.held(self.targets[None])
        if isinstance(self.loss, losses.EpsilonInsensitive):
            self._constants, self._size = -self.weights * self._width, 0.5
            self._corners = self.held(self.targets + np.array([[-self._width], [self._width]]))
        #: Half of what a row's slope rises by.
        self.slope = self._size

    def _rounded(self, errors: Shared, sharpness: int) -> tuple[Rounded, Shared]:
        """With the gap."""
        rounded = self._kinks.at(errors, sharpness)
        return rounded, self.total(self._of_rows(rounded.reach)).halved(2 * sharpness + 1).at(60)

    def _of_rows(self, values: Shared) -> Shared:
        return values[0] if len(values) == 1 else values[0] + values[1]

    def at(self, z: Shared, sharpness: int) -> Point:
        rows, scores, size = self.rows, self.rows.scores(z), self._size
        rounded, gap = self._rounded(scores - self._corners, sharpness)
        gap, curvatures = gap.halved(size < 1), cache(lambda: self._kinks.curvatures(rounded))
        return Point(
            self.total(self._of_rows(rounded.values)).at() * size + self.linear(z),
            scores.is_longer_than(LONGEST),
            lambda: rows.correlate(self.weigh(self._of_rows(rounded.slopes))).halved(size < 1) + self.pull,
            lambda: rows.gram(self.weigh(self._of_rows(curvatures())), sharpness) * size,
            gap,
            gap,
            lambda way: self._kinks.follow(rounded.slopes + curvatures() * rows.scores(way)),
        )

    def faults_at_the_end(self, z: Shared) -> Shared:
        scores = self.rows.scores(z)
        return (FARTHEST / 2 - stack([scores, -scores])).is_negative(exact=False).reshape(-1).sum()


class Hinge(OfErrors):
    def _scale(self) -> Scale:
        return Scale()

    def _shape(self) -> tuple[Floats, float, Floats | float]:
        return self.target - self.shift(), 0.5, -self.target / 2


class Huber(OfErrors):
    """Over δ it is e²/2δ within ±δ, and |e| − δ/2 beyond. While σ is larger than δ, it takes its place."""

    def _unit(self, spread: float) -> float:
        return spread * min(self._margin() or spread, spread)

    def _prepare(self) -> None:
        super()._prepare()
        self._width = min(self._width, 2 * _WIDEST)
        factor = self.slope = max(1.0, self._width)
        self._weights, self._rest = self.held(self.weights * factor, WEIGHT_PLACES), self._rest * factor

    def _rounded(self, errors: Shared, sharpness: int) -> tuple[Rounded, Shared]:
        width = max(self._width, 2.0**-sharpness)
        beyond = errors.times(errors, 2 * PLACES) - self.held(width**2, 2 * PLACES)
        is_outside = 1 - beyond.is_negative()
        squares = is_outside.times(beyond, 2 * PLACES) + self.held(width**2, 2 * PLACES)
        roots = squares.powers(-2 * sharpness - 1, LARGEST, "root", "inverse_root")
        slopes = errors * roots[1]
        outer = stack([slopes, roots[0] - self.held(width)]) * is_outside
        inside = self.total((1 - is_outside)[0]).at()
        gap = inside.times(self.held(width - self._width), 60).halved()
        return Rounded((errors * slopes + outer[1]).halved(), roots[1], slopes, outer[0]), gap
