"""How numbers get under shares, and the one place where they come out."""

from dataclasses import dataclass
from functools import reduce
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike

from fdadmm import _core
from fdadmm._party.sealed.numbers import PLACES, Shared, encode, flat, stack
from fdadmm._problem.checks import Floats

Bit = Literal["accept", "sharpen", "stop"]
#: All that is ever opened. The bits go to everyone, and so do the comparisons that sort shuffled numbers.
Opened = Literal[
    Bit,
    "shuffled order",
    "thin columns",
    "flat columns",
    "grid",
    "coefficients",
    "standard errors",
    "intercept",
    "mean loss",
    "score",
]


@dataclass(frozen=True)
class Circuit:
    core: _core.Sealed
    #: This process's place among the parties, after whom the helper comes, and the label holder's.
    index: int
    holder: int

    @classmethod
    def start(cls, node: _core.Node, holder: int) -> "Circuit":
        return cls(_core.Sealed(node, holder), node.index, holder)

    @property
    def leads(self) -> bool:
        return self.index == self.holder

    def summed(self, values: ArrayLike, places: int = PLACES) -> Shared:
        """The sum of what all parties give. Nothing travels, and the helper must give zeros."""
        return Shared(self.core, self.leads, encode(values, places), places)

    def held(self, values: ArrayLike, places: int = PLACES) -> Shared:
        """The label holder's values. Of the others' only the shape counts."""
        return self.summed(values if self.leads else np.zeros(np.shape(values)), places)

    def order(self, owner: int, places: Any) -> Any:
        """That party's, which stays its secret."""
        return self.core.order(owner, np.asarray(places, np.uint64))

    def open(self, what: Opened, values: Shared, to: int | None) -> Floats:
        """To one party, while the others get zeros, or with None to all."""
        words = self.core.reveal(flat(values.words), to)
        return _core.Ring.decode(words, values.places).reshape(values.shape)

    def holds(self, what: Bit, *margins: Shared) -> bool:
        """Whether none is negative."""
        bits = 1 - stack(margins).is_negative()
        return bool(self.open(what, reduce(Shared.times, (bits[at] for at in range(len(bits)))), None))
