"""Dates as days since 1 January 1970. A time of day is a fraction, in UTC if it has a zone."""

import re
from datetime import date

import numpy as np
import polars as pl

from fdadmm._files.numerals import coded
from fdadmm._problem.checks import Floats

ORDERS = ("dmy", "mdy", "ymd")
_EPOCH = date(1970, 1, 1).toordinal()
#: A year of two digits below this is in the 2000s.
CENTURY_PIVOT = 69
_MONTHS = "january february march april may june july august september october november december"
_NAMED = {name[:length]: at for at, name in enumerate(_MONTHS.split(), 1) for length in (3, 4, 9)}
_NUMERIC = re.compile(r"([0-9]{1,4})([-/.]) ?([0-9]{1,2})\2 ?([0-9]{1,4})\.?")
_DAY_FIRST = re.compile(r"([0-9]{1,4})(?:st|nd|rd|th|\.)?[-/ ]?([a-z]{3,9})\.?,?[-/ ]?([0-9]{4}|[0-9]{1,2})")
_MONTH_FIRST = re.compile(r"([a-z]{3,9})\.?[-/ ]([0-9]{1,2})(?:st|nd|rd|th)?,?[-/ ]([0-9]{4}|[0-9]{2})")
_WEEKDAY = r"^(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,? "
_TIME = (
    r"^(.{6,30}?)(?:(?:t|,? +)([01]?[0-9]|2[0-3]):([0-5][0-9])(?::([0-6][0-9](?:\.[0-9]+)?))? ?(?:([ap])m)? ?"
    r"(?:z|utc|gmt|([+-])([01][0-9]):?([0-5][0-9])?)?)?$"
)
#: A duration, as pandas, Python and R print one.
_SPAN = r"^(-?[0-9]+(?:\.[0-9]+)?) days?(?:,? \+?([0-9]{1,2}):([0-5][0-9]):([0-5][0-9](?:\.[0-9]+)?))?$"


def _days(year: str, month: int, day: str) -> float:
    if len(year) not in (2, 4) or len(day) > 2:
        return np.nan
    century = 0 if len(year) == 4 else 2000 if int(year) < CENTURY_PIVOT else 1900
    try:
        return date(century + int(year), month, int(day)).toordinal() - _EPOCH
    except ValueError:
        return np.nan


def _readings(text: str, given: str | None) -> tuple[float, ...]:
    """One for each order."""
    if len(text) == 8 and text.isascii() and text.isdecimal():
        return (_days(text[:4], int(text[4:6]), text[6:]),) * 3
    if found := _NUMERIC.fullmatch(text):
        first, mark, middle, last = found.groups()
        if len(first) == 4:
            return (_days(first, int(middle), last),) * 3
        if mark == "." and len(last) == 2 and len(first + middle) < 4 and not given:
            return (np.nan,) * 3  # a version, or a section's number
        # Nobody writes the month first with points, and the year comes first with hyphens, unless the user says so.
        mdy = _days(last, int(first), middle) if mark != "." or given else np.nan
        ymd = _days(first, int(middle), last) if mark == "-" or given else np.nan
        return _days(last, int(middle), first), mdy, ymd
    if found := _DAY_FIRST.fullmatch(text):
        day, month, year = found.groups()[:: -1 if len(found[1]) == 4 else 1]
    elif found := _MONTH_FIRST.fullmatch(text):
        month, day, year = found.groups()
    else:
        return (np.nan,) * 3
    return (_days(year, _NAMED.get(month, 0), day),) * 3


def may_be_date(text: str) -> bool:
    return len(text) >= 6 and len(re.findall(r"[0-9]+", text[:40])) >= 2


def are_compact(values: Floats) -> bool:
    """Whether numbers are dates such as 20240131. One in ten may be something else, as a placeholder is."""
    known = values[np.isfinite(values)]
    month, day = known // 100 % 100, known % 100
    is_date = (known > 19e6) & (known < 21e6) & (known % 1 == 0) & (abs(month - 6.5) < 6) & (abs(day - 16) < 16)
    return bool(is_date.any() and 10 * np.count_nonzero(is_date | (known == 99991231)) >= 9 * len(known))


def read_dates(texts: pl.Series, given: str | None) -> tuple[Floats, bool]:
    """Each text's days in each order, or NaN; and whether some years have two digits."""
    parts = texts.str.to_lowercase().str.replace(_WEEKDAY, "").str.extract_groups(_TIME).struct.unnest()
    day, hour, minute, second, half, sign, zone_hour, zone_minute = parts
    distinct, codes = coded(day)
    days = np.array([*(_readings(text, given) for text in distinct), (np.nan,) * 3])
    hours, minutes, seconds, zone_hours, zone_minutes = (
        part.cast(pl.Float64).fill_null(0).to_numpy() for part in (hour, minute, second, zone_hour, zone_minute)
    )
    hours = np.where(half.is_null(), hours, hours % 12 + 12 * half.eq_missing("p").to_numpy())
    hours = hours - np.where(sign.eq_missing("-"), -1, 1) * (zone_hours + zone_minutes / 60)
    is_short = ~distinct.str.contains("[0-9]{4}").to_numpy() & ~np.isnan(days[:-1]).all(axis=1)
    return days[codes].T + (3600 * hours + 60 * minutes + seconds) / 86_400, bool(is_short.any())


def read_spans(texts: pl.Series) -> Floats:
    """The days in each text such as `3 days 12:00:00`, or NaN."""
    days, *clock = texts.str.to_lowercase().str.extract_groups(_SPAN).struct.unnest().cast(pl.Float64)
    hours, minutes, seconds = (part.fill_null(0).to_numpy() for part in clock)
    return np.asarray(days.to_numpy() + (3600 * hours + 60 * minutes + seconds) / 86_400)


def typed_days(values: pl.Series) -> Floats:
    """The days in dates, timestamps or durations."""
    if isinstance(kind := values.dtype, pl.Duration):
        ticks = {"ms": 86_400e3, "us": 86_400e6, "ns": 86_400e9}[kind.time_unit]
        return np.asarray(values.to_physical().cast(pl.Float64).to_numpy() / ticks)
    if values.dtype == pl.Date:
        return values.cast(pl.Float64).to_numpy()
    return np.asarray(values.dt.epoch("us").cast(pl.Float64).to_numpy() / 86_400e6)
