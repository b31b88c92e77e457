"""The steps that the processes of one fit take together."""

import numpy as np
from numpy.typing import ArrayLike

from fdadmm._problem.checks import Floats


class Exchange:
    """Here there is only one process. A party has a subclass, whose methods all parties call in the same order."""

    #: This process's place among all.
    index = 0
    holds_labels = True
    is_remote = False

    def announce(self, values: ArrayLike) -> Floats:
        """Return the label holder's values. The others give as many, of any value."""
        return np.ravel(values).astype(np.float64)

    def collect(self, values: Floats) -> Floats:
        """Return the sum over all processes at the label holder, and zeros elsewhere."""
        return values

    def gather(self, values: ArrayLike) -> list[Floats]:
        """Return each process's values."""
        return [np.ravel(values).astype(np.float64)]

    def others(self, holds: bool) -> list[str]:
        """Name the other processes at which something holds."""
        return []

    def doing(self, activity: str) -> None:
        """Set all that the others are told of an error here. It is empty if they find the error out by themselves."""
