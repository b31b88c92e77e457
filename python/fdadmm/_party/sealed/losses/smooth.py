"""The losses that are smooth sums over the rows."""

import numpy as np
from scipy.special import expit, logsumexp, xlogy

from fdadmm import losses
from fdadmm._party.sealed.lazy import lazy
from fdadmm._party.sealed.losses.base import Information, Loss, Point, Scale, logarithm
from fdadmm._party.sealed.numbers import Shared, stack
from fdadmm._party.sealed.rows import SUM_PLACES

#: The scores' length may be 2 to this power, where they are squared.
LONGEST = 17


class Squared(Loss):
    """It needs the rows once."""

    def _scale(self) -> Scale:
        errors, factor = self.target - self.offset, 2 if isinstance(self.loss, losses.SumSquares) else 1
        level = self._average(errors) * self.rows.task.has_level
        spread = np.sqrt(self._average((errors - level) ** 2))
        return Scale.of_errors(level, spread * (spread > 1e-14 * abs(level)), lambda own: factor * own**2)

    def _prepare(self) -> None:
        self.targets = np.where(self.weights > 0, self.target - self.offset - self.scale.level, 0) / self.scale.spread
        self._is_far = np.abs(self.targets).max() > 2.0**LONGEST
        self.targets = self.targets.clip(-(2.0**LONGEST), 2.0**LONGEST)
        self._slopes, self._constants = -self.weights * self.targets, self.weights * self.targets**2 / 2
        self._gram, self.pull = self.rows.in_one_pass(self._weights, self.held(self._slopes))

    def at(self, z: Shared, sharpness: int) -> Point:
        product = self._gram.cross(z, SUM_PLACES)
        value = (product + self.pull * 2).cross(z, SUM_PLACES).halved()
        value += self.held(self._constants.sum() / self.rows.span, SUM_PLACES)
        return Point(value, self.held(self._is_far, 0), lambda: product + self.pull, self._gram.at)

    def information(self, z: Shared, robust: bool) -> Information:
        if robust:
            return Information(self._gram.at(), self.weigh(self.rows.scores(z) - self.held(self.targets)))
        return Information(self._gram.at(), None, self.at(z, 0).value * 2)


class Logistic(Loss):
    fades = True

    def _scale(self) -> Scale:
        share = np.clip(self._average(self.target.clip(0)), 1e-6, 1 - 1e-6)
        return Scale((np.log(share / (1 - share)) - self._average(self.offset)) * self.rows.task.has_level)

    def _prepare(self) -> None:
        self._shift, self._slopes = self.held(self.shift()), -self.weights * (self.target > 0)
        self._constants = self._slopes * self.shift()

    def at_zero(self, z: Shared, sharpness: int) -> Point:
        """There the label holder knows the scores."""
        rows, chances = self.rows, expit(self.shift())
        curvatures = self.weights * (chances * (1 - chances) + 2.0**-31)
        return Point(
            self.held((self.weights @ np.logaddexp(0, self.shift()) + self._constants.sum()) / rows.span),
            self.held(0, 0),
            lambda: rows.correlate(self.held(self.weights * chances + self._slopes)),
            lambda: rows.moments * self.held(curvatures[0]) if rows.task.is_even else rows.gram(self.held(curvatures)),
        )

    def first_step(self, way: Shared, gain: Shared) -> Shared:
        """Newton's is that of least squares, and gains R². For normal classes of equal size it is short by 1 − R²."""
        if not self.rows.task.is_even:
            return way
        chance = expit(self.scale.level)
        share = gain.at() * self.held(4 * chance * (1 - chance) * self.rows.span / self.rows.count)
        return way * (1 + share + share * share)

    def at(self, z: Shared, sharpness: int) -> Point:
        values, chances, curvatures = (self.rows.scores(z) + self._shift).logistic()
        return self.by_rows(z, self.total(values), self.held(0, 0), chances, curvatures)

    def information(self, z: Shared, robust: bool) -> Information:
        _, chances, curvatures = (self.rows.scores(z) + self._shift).logistic()
        slopes = self.weigh(chances) + self.held(self._slopes) if robust else None
        return Information(self.rows.gram(self.weigh(curvatures)), slopes)


class SquaredHinge(Loss):
    jumps = True

    def _prepare(self) -> None:
        self._targets, self._labels = self.held(self.target - self.shift()), self.held(self.target, 0)

    def at(self, z: Shared, sharpness: int) -> Point:
        scores = self.rows.scores(z)
        errors = scores - self._targets
        is_short = (errors * self._labels).is_negative()
        errors, faults = errors * is_short, scores.is_longer_than(LONGEST)
        return self.by_rows(z, self.total(errors * errors), faults, errors * 2, is_short * 2)


class Tweedie(Loss):
    """Half the deviance: w·e^(b·p)/b + w·y·e^(−a·p)/a and a constant, with a + b = 1. At a rate of 0 a term is linear.

    The logarithms of the weights and the targets are part of the exponents.
    """

    fades = True

    @lazy
    def _rates(self) -> tuple[float, float]:
        power = self.loss._power or 0.0
        return 2 - power, 1 - power

    def _logs(self, shift: "np.ndarray | float") -> np.ndarray:
        """Of both terms' slopes, at scores of zero."""
        logs = logarithm(self.weights) + np.outer(self._rates, shift)
        logs[1] += logarithm(self.target)
        return logs

    def _scale(self) -> Scale:
        rising, falling = logsumexp(self._logs(self.offset), axis=1)
        level = (falling - rising) * bool(self.rows.task.has_level and self.target @ self.weights > 0)
        sizes = logsumexp(self._logs(self.offset + level), axis=1)
        return Scale(level, 1.0, float(np.exp(sizes.max())) / self.rows.count or 1.0)

    def _prepare(self) -> None:
        (b, a), shift, y = self._rates, self.shift(), self.target
        logs, weights = self._logs(shift) - np.log(self.scale.unit), self.weights / self.scale.unit
        self._exponents, self._weights = self.held(logs), None
        if a == 0:
            self._slopes, self._constants = -weights * y, weights * (xlogy(y, y) - y - y * shift)
            self._rest = self._average(y - xlogy(y, y)) / self.scale.unit
        elif b == 0:
            self._slopes, self._constants = weights, weights * (shift - np.log(y) - 1)
        else:
            self._constants = weights * y**b / (a * b)

    def _terms(self, scores: Shared) -> tuple[list[tuple[float, Shared]], Shared]:
        rates = [(at, rate) for at, rate in enumerate(self._rates) if rate]
        found, faults = stack([scores * rate + self._exponents[at] for at, rate in rates]).exp()
        return [(rate, found[at]) for at, (_, rate) in enumerate(rates)], faults

    def at(self, z: Shared, sharpness: int) -> Point:
        terms, faults = self._terms(self.rows.scores(z))
        zero = self.held(0)
        value = sum((self.total(own).at() * (1 / abs(rate)) for rate, own in terms), zero)
        slopes = sum((own if rate > 0 else -own for rate, own in terms), zero)
        return self.by_rows(z, value, faults, slopes, sum((own * abs(rate) for rate, own in terms), zero))

    def information(self, z: Shared, robust: bool) -> Information:
        scores = self.rows.scores(z)
        terms = self._terms(scores)[0]
        slopes = sum((own if rate > 0 else -own for rate, own in terms), self.held(self._slopes))
        if robust:
            return Information(self.at(z, 0).hessian(), slopes)
        hessian = self.rows.gram(terms[0][1] if self._rates[0] else self.held(self._slopes))
        if not self._rates[1]:
            return Information(hessian)
        ratios = (self.held(logarithm(self.target * (self.weights > 0)) - self.shift()) - scores).exp()[0]
        return Information(hessian, None, self.total(slopes * (1 - ratios)))
