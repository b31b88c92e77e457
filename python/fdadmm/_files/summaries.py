"""Tells a table's totals, averages and remarks from its rows."""

import re
from collections.abc import Iterable

import numpy as np
import polars as pl
from numpy.typing import NDArray

from fdadmm._problem.checks import Floats

#: The most such rows at the end.
MOST = 20
#: The start of a note below a table, in lower case.
REMARK = r"((data )?sources?|notes?|quelle): |\([0-9]+ rows?( affected)?\)$"
_LABELS = (
    r"(grand |sub ?-?)?totals?( [0-9]{4}| all| g[eé]n[eé]ral)?|all|sum|average|avg|mean|median|overall|"
    r"(gesamt)?summe|(ins)?gesamt|gesamtergebnis|mittelwert|somme|moyenne|promedio|totale|totaal|итого|合计|总计|合計"
)
#: These may be names too, so they count only in company.
_FURTHER_LABELS = r"min(imum)?|max(imum)?|count|n|sd|std|st(d|andard)?\.? ?dev(iation)?|var(iance)?"
#: Sums of fewer numbers other than zero are met by chance. One of rounded numbers may be off by that share.
_FEWEST_TERMS, _ROUNDING = 5, 1e-3


def _matching(texts: pl.Series, form: str) -> NDArray[np.bool_]:
    return texts.str.contains(form).fill_null(False).to_numpy()


def may_be_one(label: str) -> bool:
    """A quick test, which passes all that `count_at_end` could count."""
    return bool(re.match(f"{_LABELS}|{_FURTHER_LABELS}|{REMARK}", label.lower()))


def count_at_end(labels: pl.Series, are_ids: bool) -> int:
    """How many of the last rows are no data, by their labels."""
    lower = labels.str.to_lowercase()
    bare = lower.str.replace(r"[:. ]*(\(.*\))?[:. ]*$", "")
    plain = _matching(bare, f"^({_LABELS})$") | _matching(lower, f"^({REMARK})")
    further = _matching(bare, f"^({_FURTHER_LABELS})$")
    first = int(np.flatnonzero(np.r_[True, ~(plain | further)])[-1])
    if further[first:].sum() < 2:
        first += int(np.argmax(np.r_[plain[first:], True]))
    # Without ids, such words may be the values of a column, which then has them further up too.
    if not are_ids and (first == 0 or bare[first:].is_in(bare[:first].to_list()).any()):
        return 0
    return len(labels) - first


def subtotals(labels: pl.Series) -> NDArray[np.bool_]:
    """A spreadsheet labels them with the group's name and "Total". They are fewer than the rows that they sum."""
    found = _matching(labels, r"(?i)(^sub ?-?total\b|\S (sub ?-?)?total:?$|\S ergebnis$)")
    return found if 2 * found.sum() <= len(found) else np.zeros_like(found)


def has_sums_or_means(columns: Iterable[Floats], count: int) -> bool:
    """Whether a row below the first `count` has their sums or means, in most of the columns in which those vary."""
    matches = []
    for values in columns:
        if len(above := values[:count][np.isfinite(values[:count])]) and np.ptp(above):
            matches.append(np.isclose(values[count:, None], [above.sum(), above.mean()], rtol=_ROUNDING).any(axis=1))
    return bool(matches and np.mean(matches, axis=0).max() >= 0.5)


def ends_in_sums(columns: Iterable[Floats]) -> bool:
    """Whether most of the last row's numbers, and two if it has two, are the sums of those above."""
    telling = sums = 0
    for values in columns:
        if len(values) > _FEWEST_TERMS and np.isfinite(values[-1]) and values[-1]:
            with np.errstate(all="ignore"):
                is_sum = abs(np.nansum(values[:-1]) / values[-1] - 1) < _ROUNDING
            telling, sums = telling + 1, sums + bool(is_sum and np.count_nonzero(values[:-1]) >= _FEWEST_TERMS)
    return 2 * sums >= telling and sums >= min(max(telling, 1), 2)
