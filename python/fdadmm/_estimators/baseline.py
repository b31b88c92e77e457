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
        strata, *steps = _core.Risks(loss._posed(response), response.shifted(linear)).baseline()
        ends = np.searchsorted(strata, np.arange(1, len(follow_up.names)))
        times, hazards = ([own[::-1] for own in np.split(values, ends)] for values in steps)
        if follow_up.strata is None:
            return cls((), times, hazards)
        seen = np.flatnonzero(np.bincount(follow_up.strata.astype(np.intp), response.weights)).tolist()
        return cls(*([values[at] for at in seen] for values in (follow_up.names, times, hazards)))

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
