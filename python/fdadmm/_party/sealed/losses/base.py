"""What all losses have in common. Only the label holder's response counts, and the others bring one of its shape."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from fdadmm import losses
from fdadmm._party.sealed.lazy import lazy
from fdadmm._party.sealed.numbers import Shared
from fdadmm._party.sealed.rows import SUM_PLACES, Rows
from fdadmm._problem.checks import Floats
from fdadmm._problem.response import Response

#: Those of the rows' weights, and of the target's spread, which must lie within 2 to these powers.
WEIGHT_PLACES, SPREADS = 30, (-30, 40)
#: It stands for the logarithm of zero.
NOTHING = -4000.0
_LARGEST_OFFSET = 1e6


def logarithm(values: Floats | float) -> Floats:
    with np.errstate(divide="ignore"):
        return np.asarray(np.maximum(np.log(values), NOTHING))


@dataclass(frozen=True)
class Scale:
    """The label holder's secret. A score is `level + spread·p`, and the loss is counted in `unit`s."""

    level: float = 0.0
    spread: float = 1.0
    unit: float = 1.0

    @classmethod
    def of_errors(cls, level: float, spread: float, unit: Callable[[float], float]) -> "Scale":
        """The spread becomes a power of two."""
        if spread and not 2.0 ** SPREADS[0] <= spread <= 2.0 ** SPREADS[1]:
            raise ValueError(
                f"the target has a spread of {spread:.3g}, and the sealed mode holds those from 1e-9 to 1e12: rescale "
                "it, or look for a placeholder among its values"
            )
        spread = 2.0 ** round(np.log2(spread or 1.0))
        return cls(level, spread, unit(spread))


@dataclass(frozen=True)
class Point:
    """A term of the objective at some coefficients."""

    value: Shared
    #: Above zero if some number has left its range, so that the rest means nothing.
    faults: Shared
    gradient: Callable[[], Shared]
    hessian: Callable[[], Shared]
    #: What the rounding of kinks may cost the solution, and what it adds to the value.
    gap: Shared | float = 0.0
    excess: Shared | float = 0.0
    #: Is told Newton's step, after the Hessian was taken.
    follow: Callable[[Shared], None] = lambda _: None


@dataclass(frozen=True)
class Information:
    """What standard errors are made of."""

    hessian: Shared
    #: Each row's weighted slope, for robust errors. Otherwise Pearson's mean square, if the dispersion is unknown.
    slopes: Shared | None = None
    pearson: Shared | None = None


class Loss:
    is_kinked: ClassVar[bool] = False
    #: Its curvature fades, so that the optimum can be at infinity.
    fades: ClassVar[bool] = False
    #: Its curvature jumps, so that a step which gains nothing can still free the way for the next.
    jumps: ClassVar[bool] = False

    def __init__(self, rows: Rows, loss: losses.Loss, response: Response, scale: Scale | None) -> None:
        """Held-out rows take the `scale` of the fit."""
        self.rows, self.loss, self.response, self.held = rows, loss, response, rows.circuit.held
        self.target, self.offset = response.target, response.shifted(np.zeros(rows.count))
        given = np.ones(rows.count) if response.weights is None else response.weights
        #: They have a mean of 1.
        self.weights = np.ldexp(np.rint(np.ldexp(given / (given.mean() or 1.0), WEIGHT_PLACES)), -WEIGHT_PLACES)
        self._weights = self.held(self.weights, WEIGHT_PLACES) if rows.task.is_weighted else None
        #: The loss's linear part, in each row's score, and what its mean has beyond `value`.
        self._slopes, self._constants, self._rest = np.zeros(rows.count), np.zeros(rows.count), 0.0
        #: The value at the solution, if the fit has found that on its way.
        self.settled: Shared | None = None
        with np.errstate(all="ignore"):
            self.scale = scale or self._scale()
            self._prepare()

    def _scale(self) -> Scale:
        return Scale()

    def _prepare(self) -> None:
        raise NotImplementedError

    def at(self, z: Shared, sharpness: int) -> Point:
        raise NotImplementedError

    def at_zero(self, z: Shared, sharpness: int) -> Point:
        return self.at(z, sharpness)

    def first_step(self, way: Shared, gain: Shared) -> Shared:
        """Newton's step from zero, or a better one."""
        return way

    def information(self, z: Shared, robust: bool) -> Information:
        raise ValueError(f"the sealed mode has no standard errors for the loss {self.loss!r}")

    def faults_at_the_end(self, z: Shared) -> Shared | int:
        """Those that a step may have, but not the solution."""
        return 0

    def mean(self, value: float) -> float:
        """At the label holder, in the target's own units."""
        return (value * self.rows.span / self.rows.count + self._rest) * self.scale.unit

    def _average(self, values: Floats) -> float:
        kept = self.weights > 0
        return float(self.weights[kept] @ values[kept]) / self.rows.count

    def shift(self) -> Floats:
        """What is added to the rows' scores, where the spread is 1."""
        if np.abs(self.offset).max() > _LARGEST_OFFSET:
            raise ValueError(
                f"an offset is {np.abs(self.offset).max():.3g}, which is no logarithm of a mean or of odds"
            )
        return self.offset + self.scale.level

    def weigh(self, values: Shared) -> Shared:
        return values if self._weights is None else values * self._weights

    def total(self, values: Shared) -> Shared:
        """Their weighted mean."""
        summed = values.sum() if self._weights is None else values.cross(self._weights)
        return summed.halved(self.rows.exponent)

    @lazy
    def pull(self) -> Shared:
        """The gradient of the linear part."""
        return self.rows.correlate(self.held(self._slopes))

    def linear(self, z: Shared) -> Shared:
        return self.pull.cross(z) + self.held(self._constants.sum() / self.rows.span, SUM_PLACES)

    def by_rows(self, z: Shared, value: Shared, faults: Shared, slopes: Shared, curvatures: Shared) -> Point:
        """With the linear part added. The rows' slopes and curvatures are yet to be weighed."""
        return Point(
            value + self.linear(z),
            faults,
            lambda: self.rows.correlate(self.weigh(slopes)) + self.pull,
            lambda: self.rows.gram(self.weigh(curvatures)),
        )
