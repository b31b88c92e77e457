"""Grambsch and Therneau's test of proportional hazards, in one process.

It is the score test for letting coefficients change with `g`, a transform of the time, as R's `cox.zph` has it.
"""

from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from scipy import linalg

from fdadmm import _core
from fdadmm._problem.checks import Floats, listing
from fdadmm._problem.response import Response
from fdadmm._stats import wald
from fdadmm._stats.curvature import OverRiskSets
from fdadmm._stats.inference import Analysis

if TYPE_CHECKING:
    import polars as pl

TRANSFORMS = ("km", "rank", "identity", "log")


def _transformed(response: Response, transform: Any) -> Floats:
    """For each row, `g` at its time. Like the ranks, the Kaplan–Meier curve is that of all strata, without weights."""
    assert response.follow_up
    time, entry = response.follow_up.time, response.follow_up.entry
    if not (isinstance(transform, str) and transform in TRANSFORMS):
        raise ValueError(f"transform must be one of {listing(TRANSFORMS)}; got {transform!r}")
    if transform == "log" and not time[response.target > 0].all():
        raise ValueError('an event at the time 0 has no logarithm: use transform="km"')
    if transform in ("identity", "log"):
        return time if transform == "identity" else np.log(np.where(time > 0, time, 1))
    counted = np.ones(len(time)) if response.weights is None else 1.0 * (response.weights > 0)
    times, places = np.unique(time, return_inverse=True)
    leaving, events = np.bincount(places, counted), np.bincount(places, counted * response.target)
    if transform == "rank":
        return np.asarray((leaving.cumsum() - (leaving - 1) / 2)[places])
    at_risk = leaving[::-1].cumsum()[::-1]
    if entry is not None:
        at_risk -= counted.sum() - np.sort(entry[counted > 0]).searchsorted(times)
    return np.asarray(1 - np.r_[1, np.cumprod(1 - events / np.maximum(at_risk, 1))][places])


class Residuals(NamedTuple):
    """Scaled and shifted, so that their mean around a time is about the coefficient at that time."""

    #: Each column's agent and name.
    labels: list[tuple[str, str]]
    coefficients: Floats
    times: Floats
    #: A row for each column.
    values: Floats

    def table(self) -> "pl.DataFrame":
        import polars as pl

        count, width = len(self.times), len(self.labels)
        names = pl.DataFrame(self.labels, {"agent": pl.String, "feature": pl.String}, orient="row")
        figures = {
            "time": np.tile(self.times, width),
            "residual": self.values.ravel(),
            "coef": self.coefficients.repeat(count),
        }
        return names[np.arange(width).repeat(count)].hstack(pl.DataFrame(figures))


class Hazards:
    """A Cox model's Schoenfeld residuals: by how much each event's columns exceed their means over its risk set."""

    def __init__(self, analysis: Analysis, response: Response) -> None:
        assert isinstance(analysis.sums, OverRiskSets)
        self._analysis, self._sums, self._response = analysis, analysis.sums, response
        self._events = np.flatnonzero(response.target * analysis.weights)
        self._residuals = np.array([self._sums.risks.excesses(column)[self._events] for column in self._sums.columns])
        self._turn = linalg.block_diag(*(basis.turn for basis in analysis.bases.own))

    def _columns(self) -> Iterator[tuple[str, list[str], slice]]:
        """Each agent with its columns' names, and their places."""
        layout = self._analysis.layout
        for agent, names, place in zip(layout.agents, wald.names_of(layout), self._analysis.bases.places, strict=True):
            yield str(agent), names[: place.stop - place.start], place

    def tests(self, terms: Sequence[wald.Terms], transform: Any = "km") -> list[tuple[str | None, wald.Test]]:
        """One for each term and for each column that is in none, and then one for all."""
        analysis, sums, events = self._analysis, self._sums, self._events
        g = _transformed(self._response, transform)
        g = (g - g[events].mean()) / (np.ptp(g[events]) or np.inf)
        first, second = (
            sums.columns @ sums.curved(_core.Risks(analysis.problem.loss, analysis.linear, own)).T for own in (g, g * g)
        )
        score = np.sqrt(analysis.unit) * self._residuals @ (analysis.weights * g)[events]
        covariance = second - first @ analysis.inverse @ first
        scales = np.concatenate([basis.scales for basis in analysis.bases.own])
        back, found = np.linalg.inv(scales[:, None] * self._turn).T, list[tuple[str | None, wald.Test]]()

        def test(name: str | None, turn: Floats) -> wald.Test:
            left = turn @ covariance @ turn.T
            # If a column differs within the risk sets of only one time, all that is left is rounding.
            is_defined = (np.diag(left) > 1e-10 * np.diag(turn @ sums.grams[1] @ turn.T)).all()
            return wald.Test(name, len(turn), wald.statistic(turn @ score, left) if is_defined else None)

        for (agent, names, place), own in zip(self._columns(), terms, strict=True):
            grouped = {at for columns in own.values() for at in columns}
            every = [*own.items(), *((name, [at]) for at, name in enumerate(names) if at not in grouped)]
            for name, columns in sorted(every, key=lambda pair: min(pair[1])):
                found.append((agent, test(name, back[place][list(columns)])))
        return [*found, (None, test(None, np.eye(len(score))))]

    def residuals(self) -> Residuals:
        analysis, follow_up = self._analysis, self._response.follow_up
        assert follow_up
        order = np.argsort(follow_up.time[self._events], kind="stable")
        events, columns = self._events[order], zip(analysis.layout.columns, analysis.bases.own, strict=True)
        coefficients = np.concatenate([analysis.coefficients[own[: len(basis.turn)]] for own, basis in columns])
        scaled = self._turn @ analysis.inverse @ self._residuals[:, order] * analysis.weights[events].sum()
        labels = [(agent, name) for agent, names, _ in self._columns() for name in names]
        return Residuals(labels, coefficients, follow_up.time[events], scaled + coefficients[:, None])
