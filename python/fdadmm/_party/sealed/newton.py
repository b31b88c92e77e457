"""Newton's method under shares. It branches only on opened bits."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from fdadmm._engine.results import Status
from fdadmm._party.sealed.inverse import Inverse
from fdadmm._party.sealed.kinks import BLUNTEST, SHARPEST
from fdadmm._party.sealed.losses.base import Loss, Point
from fdadmm._party.sealed.numbers import Shared
from fdadmm._party.sealed.penalty import Form, Penalty

#: A step is quartered at most this often. It must gain 2 to the minus that much of its promise, less the rounding.
_TRIALS, _DECREASE, _ROUNDING = 16, 13, 2.0**-32
#: The least goal, in the loss's units. It is higher where coefficients could run away, whose gains fade only slowly.
_FLOOR, _FLOOR_IF_FREE = 2.0**-42, 2.0**-27
#: They do if scores still move, by this sum of fourth powers, in that many steps that gain nothing.
_STILL, _ESCAPES = 2.0**-10, 3
#: An objective this small has nothing left to gain.
_NO_LOSS = 2.0**-35
#: The few rows on a kink outweigh all others, and so leave more directions under the inverse's ridge.
_HALVINGS_AMONG_KINKS = 7
#: The mean square by which the rows' slopes may have to change, for the gradient to vanish.
_MOST_UNBALANCED = 1e-7


@dataclass(frozen=True)
class Solution:
    status: Status
    steps: int
    penalty: Penalty
    y: Shared
    #: See `Penalty.snap`.
    on_bound: Shared
    #: The loss's by z, at most one step before.
    gradient: Shared
    #: The loss's, where that is known to within the goal.
    value: Shared | None
    #: That of the last step.
    inverse: Inverse | None
    #: The diagonal of the loss's Hessian by z in that step, and the kinks' sharpness.
    curvatures: Shared
    sharpness: int
    objective: Shared


@dataclass(frozen=True)
class _Place:
    y: Shared
    loss: Point
    penalty: Point

    @property
    def value(self) -> Shared:
        return self.loss.value + self.penalty.value

    @property
    def unrounded(self) -> Shared:
        return self.value - self.loss.excess - self.penalty.excess

    def margins(self, value: Shared, most: Shared) -> tuple[Shared, ...]:
        """None is negative if the value is a true one, and low enough."""
        return -self.loss.faults - self.penalty.faults, value + 1, most - value


class Newton:
    def __init__(self, loss: Loss, form: Form, penalty: Penalty, tol: float, progress: Callable[[], None]) -> None:
        self._loss, self._form, self._penalty, self._progress = loss, form, penalty, progress
        self._holds, self._digits = loss.rows.circuit.holds, round(-np.log2(np.clip(tol, 2.0**-36, 0.5)))
        self._is_kinked, self._may_escape = loss.is_kinked or form.is_kinked, loss.fades and form.has_free_columns
        self._sharpness, self._curvatures = BLUNTEST, (penalty.zero, BLUNTEST)

    def _at(self, y: Shared) -> _Place:
        loss = self._loss.at(self._penalty.standardized(y), self._sharpness)
        return _Place(y, loss, self._penalty.at(y, self._sharpness))

    def _goal(self, place: _Place) -> Shared:
        return place.unrounded.at().halved(self._digits) + (_FLOOR_IF_FREE if self._may_escape else _FLOOR)

    def _is_near(self, goal: Shared, gain: Shared, left: Shared) -> bool:
        """Outliers can make the objective large, and must not make the goal so."""
        return self._holds("stop", gain + _ROUNDING, goal - left, 2.0 ** (1 - self._digits) + _FLOOR_IF_FREE - left)

    def _is_still(self, way: Shared) -> bool:
        if not self._may_escape:
            return True
        moves = self._loss.rows.scores(self._penalty.standardized(way))
        squares = moves * moves
        total = squares.cross(squares)
        return self._holds("stop", total, _STILL - total)

    def _hessian(self, place: _Place) -> Shared:
        shrink, own = self._penalty.standardized, place.loss.hessian()
        self._curvatures = own.diagonal(), self._sharpness
        return (shrink(shrink(own).T) + place.penalty.hessian()).at()

    def _search(self, place: _Place, way: Shared, gain: Shared) -> _Place | None:
        for shrunk in range(0, 2 * _TRIALS, 2):
            trial = self._at(place.y + way.halved(shrunk).at())
            most = place.value - gain.at().halved(_DECREASE + shrunk).at() + _ROUNDING
            if self._holds("accept", *trial.margins(trial.value, most)):
                return trial
        return None

    def _sharpened(self, place: _Place) -> _Place:
        self._sharpness = min(SHARPEST, self._sharpness + 3)
        if self._loss.is_kinked:
            return self._at(place.y)
        return replace(place, penalty=self._penalty.at(place.y, self._sharpness))

    def run(self, start: Shared | None, most: int) -> Solution:
        """A `start` is the solution at the last alpha."""
        penalty, self._sharpness = self._penalty, BLUNTEST if start is None else BLUNTEST + 3
        if start is None:
            zero = penalty.zero
            place = _Place(zero, self._loss.at_zero(zero, self._sharpness), penalty.at(zero, self._sharpness))
        else:
            place = self._at(start)
        inverse, escapes, steps, was_near = None, 0, 0, False

        def ended(status: Status, y: Shared) -> Solution:
            sharpness = self._sharpness if status == "converged" else SHARPEST
            y, on_bound = penalty.snap(y, sharpness)
            value = None
            if status == "converged" and not self._is_kinked:
                value = place.loss.value + slope.cross(penalty.standardized(y - place.y))
            return Solution(
                status, steps, penalty, y, on_bound, slope, value, inverse, *self._curvatures, place.unrounded
            )

        while True:
            slope, goal = place.loss.gradient(), self._goal(place)
            gradient = (penalty.standardized(slope) + place.penalty.gradient()).at()
            if inverse and not (self._is_kinked or self._loss.jumps):
                # The last inverse can tell that no further one is needed.
                gain = gradient.cross(back := inverse.solve(gradient), 60)
                if self._is_near(goal, gain, gain * 8) and self._is_still(back):
                    return ended("converged", place.y - back)
            if steps == most:
                return ended("max_iter", place.y)
            inverse, steps = Inverse(self._hessian(place)), steps + 1
            way = -inverse.solve(gradient, _HALVINGS_AMONG_KINKS if self._loss.is_kinked else 2)
            gain, gap = -gradient.cross(way, 60), penalty.zero[0] + place.loss.gap + place.penalty.gap
            self._progress()
            is_near = self._is_near(goal, gain, gain + gap)
            if self._loss.jumps:
                is_sure = was_near or (is_near and self._holds("stop", _NO_LOSS - place.unrounded))
                is_near, was_near = is_near and is_sure, is_near
            if is_near and not self._is_still(way):
                is_near, escapes = False, escapes + 1
                if escapes == _ESCAPES:
                    return ended("unbounded", place.y)
            if is_near and not self._is_kinked:
                return ended("converged", place.y if self._loss.jumps else place.y + way)
            is_blunt = self._is_kinked and not is_near and self._holds("sharpen", gain + _ROUNDING, gap - gain)
            if self._is_kinked:
                place.loss.follow(penalty.standardized(way))
                place.penalty.follow(way)
            elif steps == 1 and start is None:
                way = self._loss.first_step(way, gain)
            found = self._search(place, way, gain)
            if not (found or is_near or is_blunt):
                return ended("stalled", place.y)
            place, is_sharpest = found or place, self._sharpness == SHARPEST
            if is_near or (is_blunt and is_sharpest):
                if self._bears_snapping(place, goal):
                    return ended("converged", place.y)
                if len(self._form.bounded) and self._holds("sharpen", penalty.breach(place.y, self._sharpness) - 1):
                    penalty.steepness, self._sharpness = 16 * penalty.steepness, BLUNTEST
                elif is_sharpest:
                    return ended("stalled", place.y)
            if is_near or is_blunt:
                place = self._sharpened(place)

    def _bears_snapping(self, place: _Place, goal: Shared) -> bool:
        if not self._form.is_kinked:
            return True
        snapped = self._at(self._penalty.snap(place.y, self._sharpness)[0])
        most = place.unrounded + goal * 2 + 2.0**-36 * (1 + 64 * (self._sharpness == SHARPEST))
        return self._holds("stop", *snapped.margins(snapped.unrounded, most))


def is_sound(loss: Loss, solution: Solution) -> bool:
    """Whether the steps have missed nothing. They are blind where columns cancel in their first six digits."""
    rows, penalty = loss.rows, solution.penalty
    held = penalty.grip + solution.on_bound * solution.on_bound + rows.owned(1.0 * rows.standard.is_constant)
    inverse = Inverse(rows.moments + held.as_diagonal(), 0.0)
    hidden, margins = inverse.hidden_part(solution.gradient.at()), []
    if loss.is_kinked and solution.inverse:
        left = solution.inverse.shortfall().at()
        pull = left.cross(inverse.solve(left), 60)
        margins = [pull + _ROUNDING, _MOST_UNBALANCED - pull]
    square, most = hidden.cross(hidden, 88), max(1e-19 / rows.count, 4e-22 if loss.is_kinked else 4e-24)
    faults = penalty.faults + loss.faults_at_the_end(penalty.standardized(solution.y))
    return rows.circuit.holds("stop", square, most - square, -faults, *margins)
