"""Guards against accidents. A covariance over few rows, or of a column that rests on few, is close to a row's value."""

from collections.abc import Iterator

import numpy as np

from fdadmm._problem.checks import Floats, Indices
from fdadmm._workflow.dataset import Dataset, Features
from fdadmm._workflow.stored import Number

#: Each part of the rows needs this many for each column, and `min_count` more.
ROWS_PER_COLUMN = 1.5
#: A row takes no part in a column if it is this much nearer to the median than the farthest row is.
_NEGLIGIBLE = 1e-4


def parts(folds: Indices, has_folds: bool) -> dict[str, Indices | None]:
    """The smallest sets of rows whose moments the label holder can work out."""
    if not len(folds):
        return {"the matched set": None}
    names = {
        fold: "the held-out set" if fold < 0 else f"fold {fold + 1}" if has_folds else "the training set"
        for fold in np.unique(folds)
    }
    return {name: np.flatnonzero(folds == fold) for fold, name in names.items()}


def too_few_rows(sizes: dict[str, int], columns: int, least: int) -> str | None:
    name, needed = min(sizes, key=sizes.__getitem__), int(ROWS_PER_COLUMN * columns) + least
    remedy = "match more rows, or leave columns out" + ", or use fewer folds or a larger test_size" * (len(sizes) > 1)
    if sizes[name] >= needed:
        return None
    return (
        f"too few rows for the confidential mode: the covariances of {columns:,} columns need {needed:,}, or they "
        f"would give rows away, and there are {sizes[name]:,} in {name}: {remedy}"
    )


def _support(values: Floats) -> int:
    """The rows that stand out from the column's usual value."""
    usual = np.median(values[:: 1 + len(values) // 1000])
    reach = _NEGLIGIBLE * max(values.max() - usual, usual - values.min())
    return int(np.count_nonzero(values > usual + reach) + np.count_nonzero(values < usual - reach))


def _supports(data: Dataset, features: Features, rows: Indices | None) -> Iterator[tuple[str, int, str]]:
    """What it is, the rows that it rests on, and the remedy."""
    for owner in data.owners:
        sample = data.samples[owner.name]
        for feature in features[owner.name]:
            where = f"{sample.table.source}, column {feature.column!r}"
            if isinstance(feature, Number):
                yield (
                    where,
                    _support(sample.scaled(feature, rows)),
                    "leave it out with --exclude, or cap its extreme values",
                )
                continue
            counts = sample.category_counts(feature, rows)
            for name, count in zip(feature.categories, counts.tolist(), strict=True):
                yield (
                    f"{where}, category {name!r}",
                    count,
                    "merge it with another, or leave the column out with --exclude",
                )
        if owner.target:
            where, target = (
                f"the target {owner.target.name!r}",
                data.truth.target[slice(None) if rows is None else rows],
            )
            for code, name in enumerate(data.classes or ()):
                yield f"{where}, class {name!r}", int(np.count_nonzero(target == code)), "merge it with another"
            if not data.classes:
                yield where, _support(target), "cap its extreme values"


def thin_columns(data: Dataset, features: Features, sets: dict[str, Indices | None], least: int) -> list[str]:
    found: dict[str, str] = {}
    for name, rows in sets.items():
        for what, count, remedy in _supports(data, features, rows):
            if 0 < count < least:
                more = ", use fewer folds or a larger test_size" * (len(sets) > 1)
                found.setdefault(
                    what,
                    f"{what} rests on {count} of the rows in {name}, and min_count is {least}, as its covariances "
                    f"would give those rows away: {remedy}{more}, or lower min_count",
                )
    return list(found.values())
