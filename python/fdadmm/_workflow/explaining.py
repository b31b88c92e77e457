"""Why a row has its score: each agent's part against its average row, and the columns that move it most."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import polars as pl

from fdadmm._problem.checks import Floats, Indices
from fdadmm._workflow.sample import Sample
from fdadmm._workflow.stored import Feature, Number

#: What an explanation may hold. Its level is a position here.
LEVELS = (None, "parties", "columns")
PARTIES, COLUMNS = 1, 2
#: The numbers of two columns travel as one.
_RADIX = 1 << 18


class Reasons(NamedTuple):
    """One agent's, with a row for each row and a column for each score."""

    parts: Floats
    #: They name a column that raises the score and one that lowers it, from 1 on, or none.
    codes: Floats
    columns: Sequence[str]

    @classmethod
    def of(cls, sample: Sample, features: Sequence[Feature], scores: Floats, step: float | None) -> "Reasons":
        """A part is the difference of two rounded numbers, or it would tell more than the rounded `scores` do."""
        average, ends, codes = np.zeros(scores.shape[1]), np.zeros((2, *scores.shape)), np.zeros((2, *scores.shape))
        for number, feature in enumerate(features, 1):
            terms, usual = _terms(sample, feature, scores.shape[1])
            average += usual
            moves = np.array([terms - usual, usual - terms])
            codes[moves > ends], ends = number % _RADIX, np.maximum(moves, ends)
        parts = (np.rint(scores / step) - np.rint(average / step)) * step if step else scores - average
        return cls(parts, codes[0] + _RADIX * codes[1], [own.column for own in features])

    def take(self, rows: Indices) -> "Reasons":
        return Reasons(self.parts[rows], self.codes[rows], self.columns)

    def slots(self, agent: str, agents: Sequence[str], level: int, step: float | None) -> Floats:
        """Numbers whose sum over the `agents` has all their parts, and then their codes. Rounding leaves it intact."""
        found = np.zeros((len(self.parts), COLUMNS, len(agents), self.parts.shape[1]))
        if agent in agents:
            found[:, :, agents.index(agent)] = np.stack([self.parts, self.codes * (step or 1)], 1)
        return found[:, :level].reshape(len(found), level * len(agents) * self.parts.shape[1])


def from_slots(
    sums: Floats, columns: Mapping[str, Sequence[str]], level: int, step: float | None
) -> dict[str, Reasons]:
    own = sums.reshape(len(sums), level, len(columns), sums.shape[1] // (level * len(columns)))
    codes = np.rint(own[:, -1] / (step or 1)) * (level == COLUMNS)
    return {name: Reasons(own[:, 0, at], codes[:, at], columns[name]) for at, name in enumerate(columns)}


def _terms(sample: Sample, feature: Feature, count: int) -> tuple[Floats, Floats]:
    """A column's part of each row's scores, and of the average row's. An older model has only its usual category."""
    weights = np.reshape(feature.coefficients, (-1, count))
    if isinstance(feature, Number):
        return np.outer(sample.scaled(feature, None), weights), (
            feature.fill - feature.center
        ) / feature.scale * weights[0]
    # The last rows are those of the codes below zero.
    table = np.pad(weights, ((feature.reference is not None, 2), (0, 0)))
    usual = [float(name == feature.fill) for name in feature.categories] if feature.shares is None else feature.shares
    return table[sample.codes(feature, None)], usual @ table[:-2]


def columns(reasons: Mapping[str, Reasons], rows: Indices, chosen: Any, level: int) -> pl.DataFrame:
    """For those rows, and in each the `chosen` score."""
    found = pl.DataFrame({f"part_{name}": own.parts[rows, chosen] for name, own in reasons.items()})
    for side, title in enumerate(("raises", "lowers") * (level == COLUMNS)):
        each = []
        for name, own in reasons.items():
            codes = np.divmod(own.codes[rows, chosen].astype(np.int64), _RADIX)[1 - side]
            texts = pl.Series([None, *(f"{name}: {column}" for column in own.columns)], dtype=pl.String)
            each.append(texts.gather(codes.clip(0, len(own.columns))))
        joined = pl.concat_str(each, separator="; ", ignore_nulls=True)
        found = found.with_columns(pl.when(joined != "").then(joined).alias(title))
    return found
