"""The ways to write a field, each against a file that writes it plainly."""

import datetime

import numpy as np
import pandas as pd
import phonenumbers
import polars as pl
import pytest
from fdadmm import tables
from fdadmm._files import people, rows, tidying

pytestmark = pytest.mark.filterwarnings("ignore::fdadmm.tables.DataWarning")


def tidy(role, cells, **more):
    table = rows.read(pl.DataFrame({"field": cells, "x": range(len(cells))}), None)
    return people.as_ids(people.with_fields(table, people.Match({role: "field"}, **more))).to_list()


@pytest.mark.parametrize(
    ("role", "cells"),
    [
        ("family", ["Müller", "MUELLER", " muller ", "Mu\u0308ller", "Dr. Müller", "Муллер"]),
        ("family", ["O'Neil-Smith", "oneil smith", "O’NEIL SMITH"]),
        ("birth", ["1950-03-14", "14.03.1950", "14/3/50", "14 March 1950", "19500314", "1950-03-14T00:00:00+02:00"]),
        ("sex", ["f", "Female", "W", "weiblich"]),
        ("postcode", ["01234", "1234", "1234.0", "01234-5678", "D-01234"]),
        ("postcode", ["sw1a 1aa", "SW1A1AA"]),
        ("address", ["12 Mill Road", "Mill Rd. 12", "12, MILL RD"]),
        ("address", ["Hauptstraße 5", "Hauptstr. 5", "Haupt Strasse 05"]),
        ("email", ["a.b@example.org", " A.B@Example.ORG ", "mailto:a.b@example.org", "A B <a.b@example.org>"]),
        ("phone", ["+49 30 901820", "030/901820", "0049 (0)30 90 18 20", "30901820.0", "tel: 030-901820 ext. 12"]),
        ("member", ["ab-0012", "AB 0012"]),
    ],
)
def test_spellings_agree(role, cells):
    found = tidy(role, cells, country="de")
    assert found[0] and set(found) == {found[0]}


@pytest.mark.parametrize("cells", [[datetime.date(1950, 3, 14)], [datetime.datetime(1950, 3, 14, 23)], [19500314]])
def test_typed_dates(cells):
    assert tidy("birth", cells) == ["19500314"]


@pytest.mark.parametrize(
    ("role", "cells"),
    [
        ("given", ["Abc", "unknown", "N/A", "?", "", "123"]),
        ("birth", ["1950-03-14", "1900-01-01", "9999-12-31", "1950-13-45", "soon", None]),
        ("email", ["a@example.org", "none", "a at example.org", "a@b", "-"]),
        ("phone", ["+4930901820", "0000000", "12", "call me"]),
        ("postcode", ["12345", "00000", "town"]),
    ],
)
def test_placeholders_and_unreadable_cells_are_gaps(role, cells):
    assert [own is None for own in tidy(role, cells, country="DE")] == [False] + [True] * (len(cells) - 1)


@pytest.mark.parametrize("country", ["DE", "US", "GB", "IT", "AR", "BR", "RU", "IN", "JP"])
def test_phone_numbers_are_those_of_the_library(country):
    rng, texts = np.random.default_rng(0), []
    for region in (country, "FR", "AR"):
        for kind in (phonenumbers.PhoneNumberType.MOBILE, phonenumbers.PhoneNumberType.FIXED_LINE):
            for _ in range(20):
                number = phonenumbers.example_number_for_type(region, kind)
                number.national_number += int(rng.integers(1000))
                texts += [phonenumbers.format_out_of_country_calling_number(number, country).replace("~", "")]
                texts += [phonenumbers.format_number(number, phonenumbers.PhoneNumberFormat.INTERNATIONAL)]
    expected = [phonenumbers.format_number(phonenumbers.parse(own, country), 0) for own in texts]
    assert tidying.phones(tidying.dialled(pl.Series(texts)), country).to_list() == expected


@pytest.mark.parametrize(
    ("role", "cells", "words"),
    [
        ("birth", list("abcdef"), "does not fit the role birth: it has 'a'"),
        ("email", [f"name {at}" for at in range(6)], "not read as e-mail addresses"),
        ("given", list(range(1, 7)), "does not fit the role given"),
        ("sex", [1, 2] * 3, "such as m and f"),
        ("phone", ["030 901820"], "give --country"),
        ("birth", ["01/02/1990", "03/04/1991"], "'01/02/1990' could be more than one date: give --date-order"),
        ("given", [None] * 6, "no value in any column"),
    ],
)
def test_a_column_that_does_not_fit(role, cells, words):
    with pytest.raises(ValueError, match=words):
        tidy(role, cells)


def test_gaps_are_counted_and_warned_of():
    first = pd.DataFrame(
        {"mail": [f"{at}@example.org" for at in range(20)], "tel": ["+4930901820", "?!", "x"] + [None] * 17}
    )
    data = {"a": first.assign(y=range(20)), "b": first.assign(x=range(20))}
    with pytest.warns(tables.DataWarning, match="'tel' is mostly empty or unreadable as phone"):
        summary = tables.fit(data, target="y", match={"email": "mail", "phone": "tel"}).summary()
    assert summary["rows_matched"] == 20
    assert summary["fields"]["a"]["phone"] == {"column": "tel", "empty": 18, "unreadable": 1}
