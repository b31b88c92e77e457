"""Brings the ways to write a name, a date, an address or a number to one. What cannot be read becomes null."""

import re
from collections.abc import Callable
from datetime import date
from functools import cache

import numpy as np
import polars as pl
from anyascii import anyascii

from fdadmm._files import dates
from fdadmm._files.conventions import Convention, possible_orders, settle_order

#: In lower case and without punctuation, these stand for a gap. So does a cell without a letter or a digit.
PLACEHOLDERS = r"^(unknown|unk|unbekannt|inconnu|none|null|na|nan|nat|nn|missing|notknown|anonymous|xxx+|0+)?$"
_TITLES = r"^((mr|mrs|ms|miss|dr|prof|herr|frau|mme)\b\.? +)+"
_STREETS = (
    r"\b(street|st|road|rd|avenue|ave?|lane|ln|drive|dr|place|pl|court|ct|boulevard|blvd|crescent|cres|close|cl)\b"
    r"|(strasse|str)\b"
)
_SEXES = dict.fromkeys(["m", "male", "man", "mannlich", "homme", "h", "masculin", "masculino", "boy"], "m")
_SEXES |= dict.fromkeys(["f", "female", "woman", "w", "weiblich", "femme", "feminin", "femenino", "girl"], "f")
_SEXES |= dict.fromkeys(["d", "x", "diverse", "divers", "other", "nonbinary"], "x")
#: No date of birth is as early as the first day of 1900, which stands for an unknown one.
_EARLIEST = (date(1900, 1, 1) - date(1970, 1, 1)).days
#: A phone number's prefixes lie within this many of its first characters, and it has at least that many digits.
_PREFIX, _SHORTEST = 6, 6
_EXTENSION = r"(?i)\s*(ext\.?|extension|x|#)\s*[0-9]{1,6}$"


def latin(texts: pl.Series) -> pl.Series:
    """In small ASCII letters."""
    odd = (texts.str.len_bytes() != texts.str.len_chars()).arg_true()
    return texts.clone().scatter(odd, pl.Series(map(anyascii, texts.gather(odd)), dtype=pl.String)).str.to_lowercase()


def bare(texts: pl.Series) -> pl.Series:
    return texts.str.replace_all("[^a-z0-9]+", "")


def _where(texts: pl.Series, holds: pl.Series) -> pl.Series:
    return texts.set(~holds.fill_null(False), None)


def _letters(texts: pl.Series) -> pl.Series:
    """An umlaut may be written as its vowel, or with an e behind it."""
    return texts.str.replace_all("[^a-z]+", "").str.replace_all("([aou])e+", "$1")


def _name(texts: pl.Series) -> pl.Series:
    return _letters(texts.str.replace(_TITLES, ""))


def _address(texts: pl.Series) -> pl.Series:
    """The first number, wherever it stands, and the letters without the word for a street."""
    number = texts.str.extract("0*([0-9]+)").fill_null("")
    return number + _letters(texts.str.replace_all(_STREETS, ""))


def _code(texts: pl.Series) -> pl.Series:
    """A spreadsheet drops leading zeros, and may add a decimal place."""
    return bare(texts.str.replace(r"^([0-9]+)\.0$", "$1")).str.replace("^0+([0-9]+)$", "$1")


def _postcode(texts: pl.Series) -> pl.Series:
    codes = _code(texts.str.replace("^([0-9]{5})-[0-9]{4}$", "$1").str.replace("^[a-z]{1,2}-([0-9]{4,5})$", "$1"))
    return _where(codes, codes.str.contains("[0-9]") & (codes.str.len_bytes() <= 10))


def _sex(texts: pl.Series) -> pl.Series:
    return bare(texts).replace_strict(_SEXES, default=None, return_dtype=pl.String)


_BY_ROLE: dict[str, Callable[[pl.Series], pl.Series]] = {
    "given": _name,
    "family": _name,
    "sex": _sex,
    "postcode": _postcode,
    "address": _address,
}


def words(role: str, texts: pl.Series) -> pl.Series:
    """For the roles that need nothing but their `latin` texts."""
    return _BY_ROLE.get(role, _code)(texts).replace("", None)


def emails(texts: pl.Series) -> pl.Series:
    return texts.str.to_lowercase().str.extract(r"^(?:.*<|mailto:)?\s*([^@\s<>]+@[^@\s<>]+\.[^@\s<>.]+)\s*>?$")


def births(texts: pl.Series, given: str | None, known: str | None) -> tuple[pl.Series, str | None]:
    """As YYYYMMDD, and the order of day and month. A year of two digits lies in the past."""
    readings, has_short_years = dates.read_dates(texts.str.replace(r"[T ]+[0-9]{1,2}:[0-9]{2}.*$", ""), given)
    verdict = settle_order(readings, (), Convention(date_order=known))
    if verdict.unsure is not None and not given:
        example, orders = texts[int(verdict.unsure.argmax())], " or ".join(possible_orders(readings))
        raise ValueError(f"{example!r} could be more than one date: give --date-order {orders}")
    order = given or verdict.choice
    days = readings[dates.ORDERS.index(order or possible_orders(readings)[0])]
    found = pl.Series(np.where(days > _EARLIEST, days, np.nan), nan_to_null=True).cast(pl.Int32).cast(pl.Date)
    if has_short_years:
        found = found.dt.offset_by("-100y").zip_with(found > date.today(), found)
    return _where(found.dt.strftime("%Y%m%d"), found <= date.today()), order


def require_country(country: str) -> str:
    import phonenumbers

    if (code := str(country).upper().replace("UK", "GB")) not in phonenumbers.SUPPORTED_REGIONS:
        raise ValueError(f"--country takes a country's two letters, such as DE or US; got {country!r}")
    return code


def dialled(texts: pl.Series) -> pl.Series:
    """The digits, behind a plus sign if there is one."""
    texts = texts.str.replace(_EXTENSION, "").str.replace(r"^tel\.?:?|\.0$", "")
    digits = texts.str.replace_all(r"[^0-9a-z+]", "")
    return _where(digits, digits.str.contains(rf"^\+?[0-9]{{{_SHORTEST},20}}$"))


def phones(digits: pl.Series, country: str | None) -> pl.Series:
    """In the form of E.164. The library is asked once for all numbers that begin alike and are equally long."""
    import phonenumbers

    def parsed(text: str) -> str | None:
        try:
            number = phonenumbers.parse(text if country else re.sub("^00", "+", text), country)
        except phonenumbers.NumberParseException:
            return None
        return str(phonenumbers.format_number(number, phonenumbers.PhoneNumberFormat.E164))

    @cache
    def rewrites(start: str) -> bool:
        """Whether that country's numbers can change behind their prefixes too, as Argentina's do."""
        code = next(int(start[:at]) for at in (1, 2, 3) if int(start[:at]) in phonenumbers.COUNTRY_CODE_TO_REGION_CODE)
        own = phonenumbers.PhoneMetadata.metadata_for_region(phonenumbers.region_code_for_country_code(code))
        return bool(own and own.national_prefix_transform_rule)

    @cache
    def head(start: str, rest: int) -> str | None:
        found = parsed(start + "5" * rest)
        return found[: len(found) - rest] if found and not rewrites(found[1:4]) and found.endswith("5" * rest) else None

    def tidy(text: str | None) -> str | None:
        if text is None or not (country or text.startswith(("+", "00"))):
            return None
        start = head(text[:_PREFIX], len(text) - _PREFIX)
        return start + text[_PREFIX:] if start else parsed(text)

    return pl.Series(map(tidy, digits), dtype=pl.String)
