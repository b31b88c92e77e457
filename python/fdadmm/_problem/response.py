"""What is known about each row, beside its features."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from fdadmm._problem.checks import Floats, Indices

ONE_SCORE = "an offset needs one score for each row: a regression, or two classes with another loss than multinomial"


@dataclass(frozen=True)
class FollowUp:
    """When each row is at risk of its event: after its entry, and up to its time."""

    time: Floats
    entry: Floats | None = None
    #: Each row's position among the strata's `names`.
    strata: Floats | None = None
    names: Sequence[Any] = ()

    def take(self, rows: Indices) -> "FollowUp":
        return FollowUp(self.time[rows], _some(self.entry, rows), _some(self.strata, rows), self.names)


def _some(vector: Floats | None, rows: Indices) -> Floats | None:
    return None if vector is None else vector[rows]


@dataclass(frozen=True)
class Response:
    """That of one problem. One against the rest has a problem for each class."""

    #: Numbers, labels of -1 and 1, events as 0 and 1, or with several scores the number of each row's class.
    target: Floats
    weights: Floats | None = None
    offset: Floats | None = None
    scores: int = 1
    follow_up: FollowUp | None = None

    def take(self, rows: Indices) -> "Response":
        weights, offset, follow_up = _some(self.weights, rows), _some(self.offset, rows), self.follow_up
        return Response(self.target[rows], weights, offset, self.scores, follow_up and follow_up.take(rows))

    @property
    def total(self) -> float:
        return len(self.target) if self.weights is None else float(self.weights.sum())

    def shifted(self, linear: Floats) -> Floats:
        return linear if self.offset is None else linear + self.offset
