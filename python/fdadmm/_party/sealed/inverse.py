"""The inverse of a symmetric matrix that is not negative, and may be singular."""

import numpy as np

from fdadmm._core import Sealed
from fdadmm._party.sealed.numbers import Shared, flat

#: Added to the diagonal, this outweighs the entries' rounding.
_FLOOR = 2.0**-38
#: Each takes some of the ridge's effect back.
_CORRECTIONS = 3


class Inverse:
    """The matrix is scaled to a unit diagonal, and given a ridge r. `matrix` is the inverse of that."""

    def __init__(self, given: Shared, floor: float = _FLOOR) -> None:
        size = len(given)
        given += floor * np.eye(size)
        self._diagonal = given.diagonal()
        self.scales = self._diagonal.powers(-40, 40, "inverse_root")[0]
        scaled = given.times(self.scales, 56).T.times(self.scales, Sealed.inverse_places(size))
        scaled += scaled.public(2.0**-Sealed.RIDGE_PLACES * np.eye(size), scaled.places)
        self.matrix = given.like(given.core.invert(flat(scaled.words)), given.shape, Sealed.RIDGE_PLACES)
        #: r times it. That keeps the directions whose curvature is well below r, and removes those well above.
        self.flat = self.matrix.halved(Sealed.RIDGE_PLACES).at()

    def solve(self, vector: Shared) -> Shared:
        found = term = self.matrix.cross(vector * self.scales)
        for _ in range(_CORRECTIONS):
            term = self.flat.cross(term)
            found += term
        self._last = term
        return found * self.scales

    def shortfall(self) -> Shared:
        """The part of the last vector that the ridge has kept its solution from making up."""
        return self._last.halved(Sealed.RIDGE_PLACES).at(50).times(self._diagonal * self.scales, 50)

    def hidden_part(self, vector: Shared) -> Shared:
        """The scaled vector's part in the directions that have less than about a hundredth of r."""
        kept = self.flat
        for _ in range(8):
            kept = kept.cross(kept)
        return kept.cross(vector * self.scales)
