"""Arrays of fixed-point numbers under additive shares.

A number with `places` binary places must stay within ±2^(126 − places), and a product has the places of both factors
until it is cut. Sums and public factors cost nothing. All else is an exchange, which every process must make.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from fdadmm._core import Ring, Sealed

PLACES = Sealed.PLACES
WORD = np.dtype("V16")
#: The binary digits that are kept of a public factor, and the places that a coarse comparison looks at.
_DIGITS, _COARSE = 40, 25


def flat(words: Any) -> Any:
    return np.ascontiguousarray(words).reshape(-1).view(np.uint64)


def encode(values: ArrayLike, places: int) -> Any:
    numbers = np.asarray(values, np.float64)
    return Ring.encode(np.ascontiguousarray(numbers).ravel(), places).view(WORD).reshape(numbers.shape)


@dataclass(frozen=True, eq=False)
class Shared:
    core: Sealed
    #: Whether this process adds the public terms.
    leads: bool
    words: Any
    places: int

    __array_ufunc__ = None

    def like(self, words: Any, shape: Any = None, places: int | None = None) -> "Shared":
        """With a `shape`, the words are the core's."""
        words = np.asarray(words) if shape is None else words.view(WORD).reshape(shape)
        return Shared(self.core, self.leads, words, self.places if places is None else places)

    def public(self, values: "Shared | ArrayLike", places: int = PLACES) -> "Shared":
        if isinstance(values, Shared):
            return values
        return self.like(encode(np.multiply(values, self.leads), places), places=places)

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(self.words.shape)

    @property
    def T(self) -> "Shared":
        return self.like(self.words.T)

    def __len__(self) -> int:
        return len(self.words)

    def __getitem__(self, where: Any) -> "Shared":
        return self.like(self.words[where])

    def reshape(self, *shape: int) -> "Shared":
        return self.like(self.words.reshape(shape))

    def placed(self, shape: Any, where: Any) -> "Shared":
        """Among zeros."""
        words = np.zeros(shape, WORD)
        words[where] = self.words
        return self.like(words)

    def as_diagonal(self) -> "Shared":
        return self.placed((len(self), len(self)), np.diag_indices(len(self)))

    def diagonal(self) -> "Shared":
        return self.like(self.words.diagonal())

    def halved(self, times: int = 1) -> "Shared":
        return self.like(self.words, places=self.places + times)

    def at(self, places: int = PLACES) -> "Shared":
        """With that many places. Only fewer need an exchange."""
        if places < self.places:
            return self.like(self.core.cut(flat(self.words), self.places - places), self.shape, places)
        return self if places == self.places else self._combined(1 << (places - self.places), self, 0, places)

    def _combined(self, a: int, other: "Shared", b: int, places: int) -> "Shared":
        left, right = np.broadcast_arrays(self.words, other.words)
        return self.like(Ring.combine(flat(left), a, flat(right), b), left.shape, places)

    def _plus(self, sign: int, given: "Shared | ArrayLike") -> "Shared":
        other = self.public(given, max(self.places, PLACES * (not isinstance(given, int))))
        places = max(self.places, other.places)
        return self._combined(1 << (places - self.places), other, sign << (places - other.places), places)

    def __add__(self, other: "Shared | ArrayLike") -> "Shared":
        return self._plus(1, other)

    __radd__ = __add__

    def __sub__(self, other: "Shared | ArrayLike") -> "Shared":
        return self._plus(-1, other)

    def __rsub__(self, other: ArrayLike) -> "Shared":
        return -self + other

    def __neg__(self) -> "Shared":
        return self._combined(-1, self, 0, self.places)

    def __mul__(self, other: "Shared | float") -> "Shared":
        if isinstance(other, Shared):
            return self.times(other)
        mantissa, exponent = math.frexp(other)
        whole, below = (round(mantissa * 2**_DIGITS) * 2.0 ** (exponent - _DIGITS)).as_integer_ratio()
        product = self._combined(whole, self, 0, self.places + below.bit_length() - 1)
        return product if below == 1 else product.at()

    def multiples(self, counts: ArrayLike) -> "Shared":
        """Times public whole numbers, along the last axis."""
        return self.like(Ring.scale(flat(self.words), flat(encode(counts, 0))), self.shape)

    def times(self, other: "Shared", places: int = PLACES) -> "Shared":
        """Entry by entry, with at most that many places."""
        left, right = (self, other) if self.words.size >= other.words.size else (other, self)
        a, b, shift = left.words, right.words, max(0, self.places + other.places - places)
        if a.shape[a.ndim - b.ndim :] != b.shape:
            a, b = np.broadcast_arrays(a, b)
        words = self.core.multiply(flat(a), None if other is self else flat(b), shift)
        return self.like(words, a.shape, self.places + other.places - shift)

    def cross(self, other: "Shared", places: int = PLACES) -> "Shared":
        """The inner products along the last axes."""
        shift, right = max(0, self.places + other.places - places), None if other is self else flat(other.words)
        words = self.core.cross(flat(self.words), right, self.shape[-1], shift)
        return self.like(words, self.shape[:-1] + other.shape[:-1], self.places + other.places - shift)

    def cumsum(self) -> "Shared":
        """Along the last axis, as is `sum`."""
        return self.like(Ring.accumulate(flat(self.words), self.shape[-1]), self.shape)

    def sum(self) -> "Shared":
        return self.like(self.cumsum().words[..., -1].copy())

    def is_negative(self, exact: bool = True) -> "Shared":
        """Unless it is `exact`, it takes numbers within ±2³⁷, and may miss those above −2⁻²⁵."""
        shift = None if exact else max(0, self.places - _COARSE)
        return self.like(self.core.is_negative(flat(self.words), shift), self.shape, 0)

    def positive_part(self) -> "Shared":
        return self - self.is_negative().times(self, self.places)

    def clamp(self, low: ArrayLike, high: ArrayLike, exact: bool = False) -> "tuple[Shared, Shared, Shared]":
        """Also whether each number was above the range, and by how much."""
        room = stack([self - low, high - self])
        is_outside = room.is_negative(exact)
        beyond = is_outside.times(room, room.places)
        return self - beyond[0] + beyond[1], is_outside[1], -beyond[1]

    def powers(self, low: int, high: int, *names: str) -> "Shared":
        """Of numbers from 2^low to 2^high: a row for each of root, inverse_root, reciprocal and log that is named."""
        words = self.core.powers(flat(self.words), self.places, low, high, list(names))
        return self.like(words, (len(names), *self.shape), PLACES)

    def exp(self) -> "tuple[Shared, Shared]":
        """Also how many numbers were above its range."""
        inside, is_above, _ = self.at().clamp(*Sealed.EXP_RANGE)
        return self.like(self.core.exp(flat(inside.words)), self.shape, PLACES), is_above.reshape(-1).sum()

    def logistic(self) -> "tuple[Shared, Shared, Shared]":
        """log(1 + eˣ), and its first two derivatives. The second is raised by its error, so that it is positive."""
        inside, _, excess = self.at().clamp(*Sealed.LOGISTIC_RANGE)
        found = self.like(self.core.logistic(flat(inside.words)), (3, *self.shape), PLACES)
        return found[0] + excess, found[1], found[2] + 2.0**-31

    def reordered(self, order: Any) -> "Shared":
        """Along the last axis."""
        return self.like(self.core.reorder(order, flat(self.words)), self.shape)

    def is_longer_than(self, exponent: int) -> "Shared":
        """Whether a vector's length is above 2 to that power. No entry is too large for this."""
        rough = self.at(4)
        return ((1 << 2 * exponent) - rough.cross(rough)).is_negative()


def join(parts: Sequence[Shared], axis: int = -1) -> Shared:
    places = max(part.places for part in parts)
    return parts[0].like(np.concatenate([part.at(places).words for part in parts], axis), places=places)


def stack(parts: Sequence[Shared]) -> Shared:
    return join([part[None] for part in parts], 0)
