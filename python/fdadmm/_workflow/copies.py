"""Features that are copies of the outcome. A model with one fits its own rows well, and predicts nothing."""

from collections.abc import Iterator, Mapping, Sequence

import numpy as np

from fdadmm._files.columns import Texts
from fdadmm._files.headers import key
from fdadmm._problem.checks import Floats, Indices
from fdadmm._workflow.owner import Owner
from fdadmm._workflow.sample import Sample
from fdadmm._workflow.stored import Task

#: So many rows are compared at most, and with fewer than the least only a column of the same name counts.
_MOST_ROWS, _LEAST_ROWS = 256, 20
#: The correlation from which a column is a copy in other units, and that if it has the outcome's name too.
_EQUAL, _ALIKE = 0.9995, 0.8
#: A party without the labels can go only by its columns' names, since it is not told the label holder's.
_OUTCOMES = frozenset(
    ["time", "event", "status", "censored", "cnsr", "death", "died", "dead", "futime", "fustat", "survival time"]
)
_PERFECT = 0.99


def _correlations(block: Floats, outcome: Floats) -> Floats:
    """Each column's with the outcome, in size, on the rows where it has a value."""
    known = np.isfinite(block)
    with np.errstate(all="ignore"):
        x, y = (np.where(known, own, 0.0) for own in (block, outcome[:, None]))
        x, y = ((own - own.sum(axis=0) / known.sum(axis=0)) * known for own in (x, y))
        return np.asarray(np.abs((x * y).sum(axis=0)) / np.sqrt((x * x).sum(axis=0) * (y * y).sum(axis=0)))


def _as_means(texts: Texts, outcome: Floats) -> Floats:
    """The outcome's mean in each row's category. It is NaN for a blank, and for a category that has no other row."""
    codes = texts.codes + 1
    counts = np.bincount(codes)[codes]
    return np.where((codes > 0) & (counts > 1), np.bincount(codes, outcome)[codes] / counts, np.nan)


def _copies(sample: Sample, rows: Indices, name: str, outcome: Floats, in_any_units: bool) -> list[str]:
    names, block, texts = sample.excerpt(rows)
    names, block = [*names, *texts], np.column_stack([block, *(_as_means(own, outcome) for own in texts.values())])
    likeness = _correlations(block, outcome)
    is_equal = (likeness > _EQUAL) & (in_any_units | ((block == outcome[:, None]) | np.isnan(block)).all(axis=0))
    is_equal &= np.count_nonzero(~np.isnan(block), axis=0) >= _LEAST_ROWS
    return [names[at] for at in np.flatnonzero(likeness > _ALIKE) if is_equal[at] or key(names[at]) == key(name)]


def find(owners: Sequence[Owner], samples: Mapping[str, Sample], task: Task) -> Iterator[str]:
    """Name the copies among these owners' features. A regression's target must be met exactly, or by name."""
    holder = next((owner for owner in owners if owner.target), owners[0])
    table, target = samples[holder.name].table, holder.target
    if target is None:
        for name in (name for name in holder.features if task == "survival" and key(name) in _OUTCOMES):
            yield (
                f"{table.source}, column {name!r} is a feature, but is named like an outcome. If it is a copy of the "
                "label holder's time or event, leave it out with --exclude"
            )
        return
    rows = np.linspace(0, len(table) - 1, min(len(table), _MOST_ROWS)).astype(np.intp)
    truth, _ = target.values(table.take(rows))
    outcomes = [("target", target.name, truth.target)]
    if target.study and truth.follow_up:
        outcomes = [
            ("time", target.name, truth.follow_up.time),
            ("event", target.study.found["event"][0], truth.target),
        ]
    for role, name, outcome in outcomes:
        for agent, sample in samples.items():
            for copy in _copies(sample, rows, name, outcome, task != "regression"):
                yield (
                    f"{sample.table.source}, column {copy!r} is a feature, but seems to be a copy of the {role} "
                    f"{name!r}, so the model looks far better than it is: leave it out with --exclude {agent}={copy}"
                )


def suspected(measures: Mapping[str, float], rows: int) -> Iterator[str]:
    """At a label holder, which cannot see the other parties' columns."""
    if measures.get("concordance", 0) > _PERFECT and rows >= _LEAST_ROWS:
        yield (
            f"the concordance is {measures['concordance']:.3f}. If some party has a copy of the time among its "
            "columns, it must leave that out with --exclude"
        )
