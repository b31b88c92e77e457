"""The parties' penalties under shares.

Their form is public. Their size is not: in standardized columns it depends on each column's scale, on the target's, and
on an alpha that only the label holder may know. So it is put together from logarithms. A column whose penalty would be
above 1 is shrunk until it is not. The solver's variables y are those of the shrunk columns, and z = κ·y those of the
standardized ones.
"""

from dataclasses import dataclass

import numpy as np

from fdadmm._party.sealed.kinks import Norms
from fdadmm._party.sealed.lazy import lazy
from fdadmm._party.sealed.losses.base import NOTHING, Point, Scale, logarithm
from fdadmm._party.sealed.numbers import Shared, join, stack
from fdadmm._party.sealed.rows import Rows

#: The variables' length may be 2 to this power. A bound is moved in to twice that.
LONGEST = 15
#: Farther inside than this, a bound adds nothing.
_REACH = 64.0


@dataclass(frozen=True)
class _Kink:
    """A weight times the norm of some coefficients, or of the difference of two."""

    weight: float
    columns: list[int]
    is_difference: bool = False


class Form:
    """The penalties at an alpha of 1, in the columns' own units."""

    def __init__(self, rows: Rows) -> None:
        task, size = rows.task, rows.task.size
        #: Whether total variation joins this party's columns.
        self.is_chained = False
        self.l2, self.lower, self.upper = np.zeros(size), np.full(size, -np.inf), np.full(size, np.inf)
        kinks: list[_Kink] = []
        for party, own in enumerate(rows.columns):
            for name, given in task.terms(party):
                if name == "box":
                    self.lower[own] = np.maximum(self.lower[own], given["lower"])
                    self.upper[own] = np.minimum(self.upper[own], given["upper"])
                elif name == "l2":
                    self.l2[own] += given["weight"]
                elif name == "l1":
                    kinks += [_Kink(weight, [at]) for weight, at in zip(given["weight"], own, strict=True)]
                elif name == "groups":
                    kinks += [_Kink(given["weight"] * weight, list(own[at])) for weight, at in given["groups"] if at]
                elif name == "total_variation":
                    kinks += [_Kink(given["weight"], [at, at + 1], True) for at in own[:-1]]
                    self.is_chained |= party == rows.circuit.index
                else:
                    raise ValueError(f"the sealed mode does not offer the penalty {name!r}")
        if (self.lower > self.upper).any() or np.isposinf(self.lower).any() or np.isneginf(self.upper).any():
            raise ValueError("a penalty's bounds allow no coefficient: correct them")
        self.kinks = [kink for kink in kinks if kink.weight > 0]
        #: The weight with which each column is drawn to zero by a kink.
        self.l1 = np.zeros(size)
        for kink in (own for own in self.kinks if not own.is_difference):
            self.l1[kink.columns] += kink.weight
        below, above = np.flatnonzero(np.isfinite(self.lower)), np.flatnonzero(np.isfinite(self.upper))
        #: Each bound's column, its value, and 1 or −1 for the side that it allows.
        self.bounded, self.bounds = np.r_[below, above], np.r_[self.lower[below], self.upper[above]]
        self.sides = np.r_[np.ones(len(below)), -np.ones(len(above))]
        self.is_kinked = bool(self.kinks or len(self.bounded))
        is_held = (self.l1 + self.l2 > 0) | np.isfinite(self.upper - self.lower)
        self.has_free_columns = not is_held[np.concatenate(rows.columns)].all()


class Penalty:
    def __init__(self, rows: Rows, form: Form, scale: Scale, alpha: float) -> None:
        """Only the label holder's `scale` and `alpha` count."""
        self._form, self._size, held = form, rows.task.size, rows.circuit.held
        self.zero, self.faults, self.kappa = held(np.zeros(self._size)), held(0, 0), None
        self.log_kappa = self._ridge = self.grip = self.zero
        self.log_ridge = self.zero + NOTHING
        #: Half the slope of a bound's kink.
        self.steepness = 2
        if not (form.is_kinked or form.l2.any()):
            return
        # The logarithms of a coefficient for each z, and of alpha in the loss's units.
        unit = held(np.log(scale.spread)) - rows.owned(np.log(rows.standard.scales))
        strength = held(logarithm(alpha) - np.log(scale.unit) + np.log(rows.count / rows.span))
        first, second = strength + unit + logarithm(form.l1), strength * 0.5 + unit + logarithm(form.l2) / 2
        self.log_kappa = -(first + (second - first).positive_part()).positive_part()
        unit, self.log_ridge = unit + self.log_kappa, (second + self.log_kappa) * 2

        columns = np.array([at for kink in form.kinks for at in kink.columns], np.intp)
        weights = np.array([kink.weight for kink in form.kinks for _ in kink.columns])
        room = (LONGEST + 1) * np.log(2) - (logarithm(np.abs(form.bounds)) - unit[form.bounded])
        logs = [
            self.log_kappa,
            self.log_ridge,
            strength + unit[columns] + np.log(weights),
            (LONGEST + 1) * np.log(2) - room.clamp(0.0, -NOTHING)[0] if len(room) else room,
        ]
        (found, self.faults), ends = join(logs).exp(), np.cumsum([len(own) for own in logs])
        self.kappa, self._ridge, rates, bounds = (found[a:b] for a, b in zip([0, *ends], ends, strict=False))
        self._ridge, self._bounds = self._ridge.multiples(form.l2 > 0), bounds.multiples(np.sign(form.bounds))
        self.grip = self._ridge
        if form.is_kinked:
            self._arrange(columns, rates)

    def _arrange(self, columns: np.ndarray, rates: Shared) -> None:
        """Each kink gets a size, and each of its numbers a linear form whose factors are about 1."""
        form, counts = self._form, np.array([len(kink.columns) for kink in self._form.kinks], np.intp)
        lengths = np.array([1 if kink.is_difference else len(kink.columns) for kink in form.kinks], np.intp)
        self._norms, self._count = Norms(np.r_[lengths, np.ones(len(form.bounded), np.intp)]), int(lengths.sum())
        shape, self._sizes = (self._size, len(self._norms.runs)), rates
        sides = np.zeros(shape)
        sides[form.bounded, self._count + np.arange(len(form.bounded))] = form.sides
        self._forms = self.zero.public(sides)
        if not form.kinks:
            return
        members = Norms(counts)
        self._sizes = members.sums(rates) * self.zero.public(1 / counts) + 2.0**-36
        factors = rates * self._sizes.powers(-36, 24, "reciprocal")[0, members.runs]
        is_later = np.array([kink.is_difference and at > 0 for kink in form.kinks for at in range(len(kink.columns))])
        where = columns, np.cumsum(~is_later) - 1
        self._forms += factors.multiples(1 - 2 * is_later).placed(shape, where)
        self.grip += rates.placed(shape, where).sum()

    @lazy
    def _is_bound(self) -> np.ndarray:
        return np.arange(len(self._norms.runs)) >= self._count

    def standardized(self, y: Shared) -> Shared:
        """It also turns a gradient by z into one by y."""
        return y if self.kappa is None else y * self.kappa

    def _room(self, y: Shared) -> Shared:
        """How far each bound is from being broken."""
        return (y[self._form.bounded] - self._bounds).multiples(self._form.sides)

    def at(self, y: Shared, sharpness: int) -> Point:
        pull = self._ridge * y if self._form.l2.any() else self.zero
        value, faults = pull.cross(y).halved(), self.faults + y.is_longer_than(LONGEST)
        if not self._form.is_kinked:
            return Point(value, faults, lambda: pull, self._ridge.as_diagonal)
        norms, forms, e, room = self._norms, self._forms, self._forms[:, : self._count].T, self._room(y)
        if len(room):
            room = _REACH - (_REACH - room).positive_part()
            value -= room.sum() * self.steepness
        e = join([e.cross(y), room]) if self._count else room
        sizes = join([self._sizes, y.public(np.full(len(room), self.steepness))])
        rounded, lengths = norms.with_norms(e, sharpness)
        sums = stack([rounded.values, rounded.values - lengths, lengths - norms.sums(e * rounded.slopes)]).cross(sizes)
        return Point(
            value + sums[0],
            faults,
            lambda: pull + forms.cross((rounded.slopes - 1.0 * self._is_bound) * sizes[norms.runs]),
            lambda: self._ridge.as_diagonal() + norms.hessian(rounded, sizes, forms),
            sums[2],
            sums[1],
            lambda way: norms.move(rounded, forms.T.cross(way)),
        )

    def breach(self, y: Shared, sharpness: int) -> Shared:
        """The number of bounds that are too flat to hold."""
        return (self._room(y) + _nearness(sharpness)).is_negative().sum()

    def snap(self, y: Shared, sharpness: int) -> tuple[Shared, Shared]:
        """Put what is next to a kink on it. Also return 1 for each variable on its lower bound, and −1 on its upper."""
        form, near, on_bound = self._form, _nearness(sharpness), self.zero.public(np.zeros(self._size), 0)
        if form.l1.any():
            e = self._forms.T.cross(y)
            is_zero = (self._norms.sums(e.times(e, 88)) - near**2).is_negative()
            pairs = [(at, k) for k, kink in enumerate(form.kinks) if not kink.is_difference for at in kink.columns]
            columns, kinks = np.transpose(pairs)
            y *= (is_zero[kinks].placed((self._size, len(is_zero)), (columns, kinks)).sum() - 1).is_negative()
        for side in (own for own in (1, -1) if own in form.sides):
            which = np.flatnonzero(form.sides == side)
            columns, room = form.bounded[which], self._room(y)[which]
            is_on = (room - near).is_negative() * (1 - on_bound[columns])
            y -= ((is_on * room) * side).placed(self._size, columns)
            on_bound += (is_on * side).placed(self._size, columns)
        return y, on_bound


def _nearness(sharpness: int) -> float:
    """About σ^⅔. At that distance, what holds a variable back equals what a curvature of 1 would."""
    return 2.0 ** (1 - 2 * sharpness // 3)
