"""The inverse of a symmetric matrix that is not negative, and may be singular."""

import numpy as np

from fdadmm._core import Sealed
from fdadmm._party.sealed.numbers import Shared, flat

#: Added to the diagonal, this outweighs the entries' rounding.
_FLOOR = 2.0**-38
#: This many squarings keep only the directions that have less than about a hundredth of r.
_SQUARINGS = 8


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
        self._powers = [self.matrix.halved(Sealed.RIDGE_PLACES).at()]

    def flat(self, squarings: int = 0) -> Shared:
        """A power of r times it. That keeps the directions whose curvature is well below r, and removes the others."""
        while len(self._powers) <= squarings:
            self._powers.append(self._powers[-1].cross(self._powers[-1]))
        return self._powers[squarings]

    def solve(self, vector: Shared, halvings: int = 2) -> Shared:
        """Each halves the ridge's effect."""
        self._first = found = self.matrix.cross(vector * self.scales)
        for squarings in range(halvings):
            found += self.flat(squarings).cross(found)
        return found * self.scales

    def shortfall(self) -> Shared:
        """The part of the last vector that the ridge has kept its solution from making up."""
        left = self._powers[-1].cross(self._powers[-1].cross(self._first))
        return left.halved(Sealed.RIDGE_PLACES).at(50).times(self._diagonal * self.scales, 50)

    def hidden_part(self, vector: Shared) -> Shared:
        """The scaled vector's part in the directions that the ridge hides."""
        return self.flat(_SQUARINGS).cross(vector * self.scales)
