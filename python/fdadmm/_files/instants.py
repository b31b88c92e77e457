"""Timestamps as ids: one spelling for each instant, whatever its unit, zone or notation."""

import polars as pl

_STAMP = (
    r"^([0-9]{4}-[0-9]{2}-[0-9]{2})[T ]([0-9]{2}:[0-9]{2}(?::[0-9]{2})?)([.,][0-9]+)?"
    r" ?(Z|UTC|[+-][0-9]{2}(?::?[0-9]{2})?)?$"
)


def canonical(ids: pl.Series) -> pl.Series:
    """In UTC, with a space before the time and no zeros at its end. A time without a zone counts as UTC."""
    if not ids.head(100).str.contains(_STAMP).any():
        return ids
    day, time, fraction, zone = ids.str.extract_groups(_STAMP).struct.unnest()
    zone = zone.fill_null("Z").str.replace("Z|UTC", "+0000").str.replace(":", "", literal=True).str.pad_end(5, "0")
    seconds = (day + " " + (time + ":00").str.head(8) + zone).str.to_datetime("%F %T%z", time_unit="ms", strict=False)
    fraction = fraction.fill_null("").str.replace(",", ".", literal=True).str.replace(r"\.?0*$", "")
    return (seconds.dt.to_string("%F %T") + fraction).str.strip_suffix(" 00:00:00").fill_null(ids).alias(ids.name)
