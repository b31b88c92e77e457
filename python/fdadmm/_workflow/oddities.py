"""Numbers that are read without fault, but are unlikely to mean what they say."""

import re
from collections.abc import Iterator, Mapping
from datetime import date, timedelta

import numpy as np

from fdadmm._files import dates
from fdadmm._files.columns import Numbers
from fdadmm._problem.checks import Floats

#: Nines, as in -999 or 9999.9, and the codes beside them that surveys use.
_PLACEHOLDER = re.compile(r"-?9+[789](\.9+)?|-9|-?8{3,}|-?7{3,}")
_FIRST_AND_LAST_DAYS = ("01-01", "12-30", "12-31")
#: A placeholder lies this many times as far from the other values as those spread, and a date that many days at least.
_FAR, _FAR_DAYS = 2, 3650
#: The rows of a first look, and the shares of a column's range within which a value is near an end without being it.
_SAMPLE, _NEAR = 256, (0.03, 0.25)
_EPOCH = date(1970, 1, 1)
_OR_EXCLUDE = ", or --exclude the column"


def _as_placeholder(value: float, is_date: bool) -> str | None:
    if not is_date:
        return text if _PLACEHOLDER.fullmatch(text := f"{value:.15g}") else None
    days = min(max(np.floor(value), (date.min - _EPOCH).days), (date.max - _EPOCH).days)
    day = (_EPOCH + timedelta(days)).isoformat()
    return day if day.endswith(_FIRST_AND_LAST_DAYS) or day > "9" else None


def _placeholders(values: Floats, ends: Floats, is_date: bool) -> Iterator[tuple[str, int]]:
    """The least and the greatest values, where they look like placeholders and lie far from all others."""
    suspects = {end: text for end in ends.tolist() if (text := _as_placeholder(end, is_date))}
    if not suspects:
        return
    others = values[np.isfinite(values) & ~np.isin(values, list(suspects))]
    # Codes such as 998 beside 999 are no values either.
    while not is_date and len(others) and _as_placeholder(top := others.max(), False):
        others = others[others != top]
    if len(others) and (spread := np.ptp(others)):
        for end, text in suspects.items():
            gap = max(others.min() - end, end - others.max())
            if gap > (max(spread, _FAR_DAYS) if is_date else _FAR * spread):
                yield text, int(np.count_nonzero(values == end))


def in_role(source: str, name: str, column: Numbers, values: Floats) -> Iterator[str]:
    """As `find`, for one column that is no feature and so cannot be excluded."""
    return (text.removesuffix(_OR_EXCLUDE) for text in find(source, {name: column}, values[:, None]))


def find(source: str, columns: Mapping[str, Numbers], table: Floats) -> Iterator[str]:
    """The `table` has the values of the `columns`."""
    if not table.size:
        return
    low, high, first = np.fmin.reduce(table), np.fmax.reduce(table), table[:_SAMPLE]
    with np.errstate(all="ignore"):
        places = (first - low) / (high - low)
        # A column whose first rows come near both its ends has no placeholder, which spares most columns a closer look.
        is_full = [((own > _NEAR[0]) & (own < _NEAR[1])).any(axis=0) for own in (places, 1 - places)]
        suspects = np.isfinite(high - low) & (~(is_full[0] & is_full[1]) | (high > 19e6))
    named = list(columns.items())
    for at in np.flatnonzero(suspects):
        (name, column), values, ends = named[at], table[:, at], np.array([low[at], high[at]])
        where, is_date = f"{source}, column {name!r}", column.convention.form == "date"
        if not is_date and 19e6 < ends[1] < 1e8 and dates.are_compact(values):
            yield f"{where} was read as numbers, but looks like dates such as 20240131: --date-order ymd reads them so"
            continue
        for text, count in _placeholders(values, ends, is_date):
            yield (
                f"{where}: {text}, in {count:,} of the rows, is far from all other values and was fitted as one. If it "
                f"is a placeholder, empty those cells and use --missing impute or drop{_OR_EXCLUDE}"
            )
