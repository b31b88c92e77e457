"""A Cox model's baseline hazard, and the survival curves that follow from it."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from fdadmm import _core, losses
from fdadmm._problem.checks import Floats
from fdadmm._problem.response import Response

if TYPE_CHECKING:
    import polars as pl


@dataclass(frozen=True)
class Baseline:
    """The cumulative hazard of a row whose score is 0, which steps up at each time of an event.

    It is kept as a logarithm, since real rows' scores may be far from 0.
    """

    #: Empty if there are no strata.
    names: Sequence[Any]
    #: For each stratum, in rising order.
    times: Sequence[Floats]
    log_hazards: Sequence[Floats]

    @classmethod
    def of(cls, loss: losses.Loss, response: Response, linear: Floats) -> "Baseline":
        """A stratum without a row that has weight is unknown to it."""
        follow_up = response.follow_up
        assert follow_up
        found = _core.Risks(loss._posed(response), response.shifted(linear)).baseline()
        steps, seen, none = {at: own for at, *own in found}, [0], [np.empty(0)] * 2
        if follow_up.strata is not None:
            seen = np.bincount(follow_up.strata.astype(np.intp), response.weights).nonzero()[0].tolist()
        names = () if follow_up.strata is None else [follow_up.names[at] for at in seen]
        return cls(names, [steps.get(at, none)[0] for at in seen], [steps.get(at, none)[1] for at in seen])

    def survival(self, scores: Floats, strata: Any, times: Floats) -> Floats:
        """One row for each score, and one column for each time. `strata` are positions among the names, or 0."""
        present, places = np.unique(strata, return_inverse=True)
        steps = [
            np.r_[-np.inf, self.log_hazards[at]][np.searchsorted(self.times[at], times, "right")] for at in present
        ]
        with np.errstate(over="ignore"):
            return np.asarray(np.exp(-np.exp(np.reshape(steps, (len(present), len(times)))[places] + scores[:, None])))

    def table(self) -> "pl.DataFrame":
        import polars as pl

        logarithms = np.concatenate(self.log_hazards)
        with np.errstate(over="ignore"):
            steps = {"time": np.concatenate(self.times), "cumulative_hazard": np.exp(logarithms)}
        places = np.repeat(np.arange(len(self.times)), list(map(len, self.times)))
        strata = {"stratum": pl.Series(self.names, strict=False).gather(places)} if self.names else {}
        return pl.DataFrame(strata | steps | {"log_cumulative_hazard": logarithms})
