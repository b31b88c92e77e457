"""Numbers as people write them: with either decimal mark, in groups, with a currency or as percentages."""

import re
import string
import unicodedata
from dataclasses import dataclass

import numpy as np
import polars as pl
from numpy.typing import NDArray

from fdadmm._files.cells import MISSING
from fdadmm._problem.checks import Floats

#: What else stands for a missing number: in SAS and Stata, in database dumps and in spreadsheets.
NO_NUMBER = (
    MISSING
    | {"none", "?", ".", r"\n", "n.a.", "#div/0!", "#value!", "#null!", "#num!", "#ref!"}
    | {"#name?", "#spill!", "#calc!"}
    | {f".{letter}" for letter in string.ascii_lowercase}
)

_CODES = (
    "AED ARS AUD BDT BGN BRL CAD CHF CLP CNY COP CZK DKK EGP EUR GBP GHS HKD HUF IDR ILS INR ISK JPY KES KRW KWD KZT "
    "LKR MAD MXN MYR NGN NOK NZD PEN PHP PKR PLN QAR RMB RON RSD RUB SAR SEK SGD THB TRY TWD UAH USD VND ZAR "
    "Fr Ft Kč Rp Rs kr lei zł руб 円 元"
)
_CURRENCIES = frozenset(_CODES.split())
_SIGNS = {"USD": "$", "US$": "$", "EUR": "€", "GBP": "£", "INR": "₹", "Rs": "₹", "JPY": "¥", "CNY": "¥", "Fr": "CHF"}
_PLAIN_FORMS = dict(zip("−–’＋－．，％￥０１２３４５６７８９", "--'+-.,%¥0123456789", strict=True))
_DIVISORS = {"%": 100.0, "‰": 1000.0}
_PARTS = r"^(\D{0,10}?)([.,]?[0-9](?:[0-9.,' ]*[0-9])?[.,]?(?:[eE][+-]?[0-9]+)?)(\D{0,10})$"
_WHOLE = {
    ".": r"[1-9][0-9]{0,2}([, '][0-9]{3})+|[1-9][0-9]?(,[0-9]{2})+,[0-9]{3}",  # the second is India's
    ",": r"[1-9][0-9]{0,2}([. '][0-9]{3})+",
}


@dataclass(frozen=True)
class Numerals:
    """Each cell's readings. One that is not possible is NaN."""

    #: With a decimal point, and with a decimal comma.
    point: Floats
    comma: Floats
    missing: NDArray[np.bool_]
    #: A code with leading zeros, or a month such as 01.2020.
    padded: NDArray[np.bool_]
    #: A position in `units`, the first of which is none.
    unit: NDArray[np.int32]
    units: list[str]


def _affix(text: str) -> tuple[float, str]:
    """From what stands around the digits, whose place has a 0: what they are divided by, and the unit."""
    signs, unit = re.sub(r"[^0()+-]", "", text), re.sub(r"[0()+ -]+", " ", text).strip()
    sign = {"0": 1.0, "+0": 1.0, "-0": -1.0, "0-": -1.0, "(0)": -1.0}.get(signs, np.nan)
    units = {_SIGNS.get(word, word) for word in unit.split()}
    if len(units) == 2 and len(codes := units & _CURRENCIES) == 1 and units - codes <= {"$", "¥"}:
        units = codes
    if len(units) != 1:
        return (np.nan if units else sign), ""
    unit = units.pop()
    is_sign = unicodedata.category(unit[-1]) == "Sc" and re.fullmatch(r"[A-Z]{0,3}.", unit)
    return (
        (sign * _DIVISORS.get(unit, 1.0), unit) if is_sign or unit in _CURRENCIES or unit in _DIVISORS else (np.nan, "")
    )


def _read(digits: pl.Series, mark: str) -> Floats:
    form = rf"^(([0-9]+|{_WHOLE[mark]})(\{mark}[0-9]*)?|\{mark}[0-9]+)([eE][+-]?[0-9]+)?$".replace(r"\,", ",")
    bare = digits.str.replace_all("[, ']" if mark == "." else "[. ']", "").str.replace(",", ".", literal=True)
    fitting = digits.str.contains(form).fill_null(False).to_numpy()
    return np.where(fitting, bare.cast(pl.Float64, strict=False).to_numpy(), np.nan)


def coded(texts: pl.Series) -> tuple[pl.Series, NDArray[np.int32]]:
    """The different texts, and each cell's position among them, which for a blank is -1."""
    distinct = texts.drop_nulls().unique(maintain_order=True)
    if distinct.is_empty():
        return distinct, np.full(len(texts), -1, np.int32)
    places = pl.int_range(len(distinct), dtype=pl.Int32, eager=True)
    return distinct, texts.replace_strict(distinct, places, default=-1).to_numpy()


def _dressed(texts: pl.Series) -> tuple[Floats, Floats, NDArray[np.int32], list[str]]:
    texts = texts.str.replace_many(list(_PLAIN_FORMS), list(_PLAIN_FORMS.values()))
    texts = texts.str.replace(r"(\.[0-9]{3},|,[0-9]{3}\.)-+(\D*)$", "${1}0$2")  # 1.200,- shows its decimal mark
    texts = texts.str.replace(r"(Rs|Fr|kr|руб)\.", "$1").str.replace(r"([0-9])[.,]-+(\D*)$", "$1$2")  # 12,- is 12
    texts = texts.str.replace(r"^(\p{Sc}) *-$|^- *(\p{Sc})$", "${1}0$2")  # an accountant's zero
    before, digits, after = texts.str.extract_groups(_PARTS).struct.unnest()
    affixes, codes = coded(before + "0" + after)
    divisors, own = zip(*map(_affix, affixes), (np.nan, ""), strict=True)
    units = sorted(set(own))
    places = {unit: at for at, unit in enumerate(units)}
    divisor, unit = np.array(divisors)[codes], np.array([places[each] for each in own], np.int32)[codes]
    return _read(digits, ".") / divisor, _read(digits, ",") / divisor, unit, units


def read_numerals(texts: pl.Series) -> Numerals:
    """The texts are trimmed. Plain numbers take a short way."""

    def has(pattern: str) -> NDArray[np.bool_]:
        return texts.str.contains(pattern).fill_null(False).to_numpy()

    plain = texts.cast(pl.Float64, strict=False)
    point, unit, units = plain.to_numpy(writable=True), np.zeros(len(texts), np.int32), [""]
    comma, missing = point.copy(), np.isnan(point)
    if (pointed := has(r"\.")).any():
        comma[pointed] = np.where(has(r"^[+-]?[1-9][0-9]{0,2}\.[0-9]{3}$"), np.rint(1000 * point), np.nan)[pointed]
    if len(others := np.flatnonzero((plain.is_null() & texts.is_not_null()).to_numpy())):
        distinct, codes = coded(texts.gather(others))
        by_point, by_comma, kinds, units = _dressed(distinct)
        point[others], comma[others], unit[others] = by_point[codes], by_comma[codes], kinds[codes]
        missing[others] = distinct.str.to_lowercase().is_in(list(NO_NUMBER)).to_numpy()[codes]
    return Numerals(point, comma, missing, has(r"^0[0-9]+([.,][0-9]+)?$"), unit, units)
