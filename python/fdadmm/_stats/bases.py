"""Each agent turns its columns into an orthonormal basis of their span, and the label holder collects those."""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np
from scipy import sparse

from fdadmm._engine.exchange import Exchange
from fdadmm._problem.blocks import Blocks
from fdadmm._problem.checks import Floats, listing

#: A combination of columns of length 1 is zero below this squared length. A column is in it above that share.
_DEPENDENT, _INVOLVED = 1e-12, 1e-4
_CELLS_AT_ONCE = 1 << 22


def _stretches(rows: int, width: int) -> Iterator[slice]:
    height = max(1, _CELLS_AT_ONCE // width)
    return (slice(first, min(rows, first + height)) for first in range(0, rows, height))


@dataclass(frozen=True)
class Basis:
    """``(matrix - means) @ turn`` has orthonormal columns under the rows' shares."""

    matrix: Any
    means: Floats
    scales: Floats
    turn: Floats
    #: The combinations of the scaled columns that are zero.
    nulls: Floats

    @classmethod
    def of(cls, matrix: Any, shares: Floats, centred: bool, hidden: bool) -> "Basis":
        matrix, width = sparse.csr_array(matrix) if sparse.issparse(matrix) else matrix, matrix.shape[1]
        means, gram = np.asarray(shares @ matrix) * centred, np.zeros((width, width))
        for rows in _stretches(len(shares), width or 1):
            own = np.asarray(matrix[rows] - means) * np.sqrt(shares[rows, None])
            gram += own.T @ own
        scales = np.sqrt(np.diag(gram))
        scales = np.where(scales > 1e-14 * np.abs(means), scales, np.inf)  # a constant is rounding, once centred
        values, vectors = np.linalg.eigh(gram / scales / scales[:, None])
        kept = values > _DEPENDENT
        turn = vectors[:, kept] / np.sqrt(values[kept]) / scales[:, None]
        if hidden:
            turn = turn @ np.linalg.qr(np.random.default_rng().standard_normal((kept.sum(), kept.sum())))[0]
        return cls(matrix, means, np.where(np.isinf(scales), 0, scales), turn, vectors[:, ~kept])

    def rows(self, rows: slice, shares: Floats) -> Floats:
        """A row without a share is zero, however large its values are."""
        return np.asarray(np.asarray(self.matrix[rows] - self.means) * (shares[rows, None] > 0) @ self.turn)

    def involved(self, nulls: Floats) -> Any:
        """Which columns are in a combination that is zero, given those across agents in this basis."""
        return np.linalg.norm(np.hstack([self.nulls, self.scales[:, None] * self.turn @ nulls]), axis=1) > _INVOLVED


class Bases:
    """All agents' bases side by side, after a column of ones if there is a `level`."""

    def __init__(self, blocks: Blocks, shares: Floats, centred: bool, level: int, exchange: Exchange) -> None:
        self._blocks, self._shares, self._level, self._exchange = blocks, shares, level, exchange
        pairs = zip(blocks.matrices, blocks.layout.features, strict=True)
        #: Those of the agents in this process.
        self.own = [Basis.of(m[:, :0] if names == () else m, shares, centred, exchange.is_remote) for m, names in pairs]
        widths = [own.astype(int) for own in exchange.gather([basis.turn.shape[1] for basis in self.own])]
        ends, first = level + np.cumsum([0, *np.concatenate(widths)]), sum(map(len, widths[: exchange.index]))
        self._everyone, self.size = [slice(*pair) for pair in pairwise(ends)], int(ends[-1])
        self._here = slice(first, first + len(self.own))

    @property
    def places(self) -> list[slice]:
        return self._everyone[self._here]

    def stretches(self) -> Iterator[tuple[slice, Floats]]:
        """Some rows at a time, with their values at the label holder."""
        for rows in _stretches(self._blocks.rows, self.size or 1):
            turned = np.zeros((rows.stop - rows.start, self.size))
            for basis, place in zip(self.own, self.places, strict=True):
                turned[:, place] = basis.rows(rows, self._shares)
            turned = self._exchange.collect(turned)
            turned[:, : self._level] = 1
            yield rows, turned

    def origin(self) -> Floats:
        """At the label holder, the values of a row whose columns are all zero."""
        found = np.zeros(self.size)
        for basis, place in zip(self.own, self.places, strict=True):
            found[place] = -basis.means @ basis.turn
        found = self._exchange.collect(found)
        found[: self._level] = 1
        return found

    def diagonal(self, matrix: Floats) -> list[Floats]:
        """The label holder announces each agent's block of a matrix. This returns those of the agents here."""
        blocks = (matrix[place, place] for place in self._everyone)
        return [self._exchange.announce(block).reshape(block.shape) for block in blocks][self._here]

    def require_independent(self, gram: Floats, constant: str) -> None:
        (values, vectors), exchange = np.linalg.eigh(gram), self._exchange
        count = int(exchange.announce(np.count_nonzero(values < _DEPENDENT))[0])
        nulls = exchange.announce(vectors[:, :count]).reshape(len(gram), count) if count else vectors[:, :0]
        names = [
            self._blocks.layout.describe(agent, int(column))
            for agent, (basis, place) in enumerate(zip(self.own, self.places, strict=True))
            for column in np.flatnonzero(basis.involved(nulls[place]))
        ]
        others = exchange.others(bool(names))
        if (
            shown := names[:20]
            + [f"{len(names) - 20} more"] * (len(names) > 20)
            + [f"columns of {listing(others)}"] * bool(others)
        ):
            raise ValueError(
                f"there are no standard errors for columns that depend on each other or are {constant}: "
                f"{', '.join(shown)}. Leave one of each such group out"
            )
