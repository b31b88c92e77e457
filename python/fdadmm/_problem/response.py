"""What is known about each row, beside its features."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from fdadmm import _core
from fdadmm._problem.checks import Flags, Floats, Indices

ONE_SCORE = "an offset needs one score for each row: a regression, or two classes with another loss than multinomial"
#: Weights whose largest is in this range are fitted as they are.
_ORDINARY = (1e-12, 1e12)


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


def _some(vector: Any, rows: Indices) -> Any:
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
    #: In a study on tables, all agents know this. It is false for the training rows that share no risk set.
    compared: Flags | None = None
    #: Each row's cluster, in a study on tables.
    clusters: Indices | None = None
    _sets: dict[bool, _core.RiskSets] = field(default_factory=dict, init=False, repr=False, compare=False)

    def __post_init__(self) -> None:
        if self.weights is not None:
            with np.errstate(over="ignore"):
                if self.total == np.inf:
                    raise ValueError("the sum of the weights is too large for a number: divide them all by the largest")

    def take(self, rows: Indices) -> "Response":
        weights, offset, follow_up = _some(self.weights, rows), _some(self.offset, rows), self.follow_up
        marks = _some(self.compared, rows), _some(self.clusters, rows)
        return Response(self.target[rows], weights, offset, self.scores, follow_up and follow_up.take(rows), *marks)

    def risk_sets(self, is_efron: bool) -> _core.RiskSets:
        """The rows are sorted only at the first call."""
        if is_efron not in self._sets:
            own = self.follow_up
            assert own
            self._sets[is_efron] = _core.RiskSets(own.time, self.target, own.entry, own.strata, self.weights, is_efron)
        return self._sets[is_efron]

    def in_ordinary_units(self) -> "tuple[Response, float]":
        """Return it with weights whose squares neither overflow nor vanish, and what they were divided by."""
        if self.weights is None or not (largest := float(self.weights.max())) or _ORDINARY[0] < largest < _ORDINARY[1]:
            return self, 1.0
        return replace(self, weights=self.weights / largest), largest

    @property
    def total(self) -> float:
        return len(self.target) if self.weights is None else float(self.weights.sum())

    def shifted(self, linear: Floats) -> Floats:
        return linear if self.offset is None else linear + self.offset
