"""The columns that have a role, as people write them."""

import warnings
from datetime import timedelta

import numpy as np
import pandas as pd
import polars as pl
import pytest
import statsmodels.api as sm
from fdadmm import tables
from fdadmm.tables import DataWarning
from numpy.testing import assert_allclose
from owners import failure, run, write

ROWS = 120
COX = {"loss": "cox", "penalty": "none", "event": "event"}
FLAGS = ["--id", "id", "--target", "y", "--loss", "cox", "--penalty", "none"]


def study(rows=ROWS):
    rng = np.random.default_rng(0)
    age, marker = rng.standard_normal((2, rows))
    time = np.ceil(400 * rng.exponential(np.exp(-0.5 * age - marker))) / 4
    own = {"y": time, "event": 1 * (rng.random(rows) < 0.7), "site": np.arange(rows) % 4, "age": age, "marker": marker}
    return pd.DataFrame({"id": np.arange(rows)} | own)


def owners(table, *roles, other=()):
    return {"p0": table[["id", "y", "age", *roles]], "p1": table[["id", "marker", *other]]}


def expected(table, strata=None, entry=None):
    more = {"strata": table[strata] if strata else None, "entry": entry}
    return sm.PHReg(table.y, table[["age", "marker"]], table.event, ties="efron", **more).fit().params


def found(coefficients):
    return [coefficients["p0"]["age"], coefficients["p1"]["marker"]]


def fitted(data, *more, **options):
    """The model, and its warnings as one text."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", DataWarning)
        model = tables.fit(data, *more or ("id", "y"), **options)
    return model, "\n".join(str(each.message) for each in caught)


def with_cells(table, column, text):
    """With that text in every tenth row, and the other rows."""
    is_odd = table.id % 10 == 3
    return table.assign(**{column: table[column].astype(str).mask(is_odd, text)}), table[~is_odd]


@pytest.mark.parametrize("sign", [".", "?", ".a", "#DIV/0!", "NA"])
@pytest.mark.parametrize("column", ["event", "site", "y"])
def test_a_sign_among_numbers_is_a_gap(tmp_path, column, sign):
    table, rest = with_cells(study(), column, sign)
    files = write(owners(table, "event", "site"), tmp_path)
    words = ["fit", *files, *FLAGS, "--event", "event", "--strata", "site", "--out", tmp_path / "m.json"]
    assert f"{sign!r} is missing" in failure(*words)
    assert_allclose(found(run(*words, "--missing", "drop")["coefficients"]), expected(rest, "site"), atol=1e-5)


def test_a_sign_among_classes_is_a_gap_unless_they_are_called_categories():
    table, rest = with_cells(study().assign(y=study().event), "y", ".")
    model, _ = fitted(owners(table), loss="log_loss", penalty="none", missing="drop")
    peer = sm.Logit(rest.y, sm.add_constant(rest[["age", "marker"]])).fit(disp=0)
    assert_allclose(found(model.coefficients), peer.params[1:], atol=1e-5)
    assert fitted(owners(table), loss="log_loss", categorical="y")[0].summary()["classes"] == [".", "0", "1"]


@pytest.mark.parametrize(
    ("sites", "words"),
    [
        (["North", "north", "South", "East"], "differ only in case"),
        (["North", "?", "South", "East"], "'?' is unlike the other values"),
        (["1", "2", "3", "unknown"], "'unknown' is unlike the other values"),
        (["1", "2", "3", "-999"], "-999, in 30 of the rows"),
    ],
)
def test_doubtful_strata_get_a_warning_unless_they_are_called_categories(sites, words):
    data = owners(study().assign(site=lambda own: np.array(sites)[own.site]), "event", "site")
    assert words in fitted(data, strata="site", **COX)[1]
    assert not fitted(data, strata="site", categorical="site", **COX)[1]


def test_new_rows_find_their_stratum_as_they_would_a_category():
    table = study().assign(site=lambda own: np.array(["North", "NA", "South", "East"])[own.site])
    model, _ = fitted(owners(table, "event", "site"), strata="site", categorical="site", **COX)
    usual = model.predict(owners(table, "site"), "id", at=50)
    new, rest = with_cells(table.assign(site=table.site.str.upper()), "site", ".")
    with pytest.warns(DataWarning):
        assert model.predict(owners(new, "site"), "id", at=50, missing="drop").equals(usual[rest.id.to_list()])


@pytest.mark.parametrize(
    ("censored", "events", "values"),
    [
        ([1], [2], [2]),
        (["1.0"], ["2.0"], [2]),
        (["alive", "none"], ["Dead", "DEAD"], ["dead"]),
        ([0, 3], [1, 2], [1, 2]),
        (["TRUE"], ["FALSE"], [0]),
        (["N", "T"], ["F"], ["F"]),
    ],
)
def test_event_values_name_the_events(tmp_path, censored, events, values):
    table = study()
    codes = [
        (events if event else censored)[at % len(events if event else censored)] for at, event in table.event.items()
    ]
    files = write(owners(table.assign(event=codes), "event"), tmp_path)
    named = [word for value in values for word in ("--event-value", value)]
    summary = run("fit", *files, *FLAGS, "--event", "event", *named, "--out", tmp_path / "m.json")
    assert_allclose(found(summary["coefficients"]), expected(table), atol=1e-5)
    assert not summary["warnings"]


def test_event_values_hide_neither_gaps_nor_mistakes():
    table, rest = with_cells(study(), "event", ".")
    data = owners(table.assign(event=table.event.replace({"1": "dead", "0": "alive"}).astype("category")), "event")
    model, notes = fitted(data, event_value=["dead", "relpase"], missing="drop", **COX)
    assert_allclose(found(model.coefficients), expected(rest), atol=1e-5)
    assert "has no value 'relpase'" in notes
    for options, words in (
        ({"event_value": "dead"}, "is missing"),
        ({"event_value": "died"}, "has no value 'died' .* it has 'alive', 'dead'"),
        ({}, "name each value that is an event with --event-value"),
        ({"event_value": ""}, "needs the value"),
        ({"event_value": 1, "event": None}, "give that too"),
    ):
        with pytest.raises(ValueError, match=words):
            tables.fit(data, "id", "y", **COX | options)
    near = study().assign(
        event=lambda own: np.where(own.id == 4, "dead (home)", np.where(own.event, "dead", "not dead"))
    )
    assert ": 'dead (home)' counts as censored" in fitted(owners(near, "event"), event_value="dead", **COX)[1]
    blank = owners(study().assign(event=lambda own: np.where(own.event, "cancer", None)), "event")
    model, _ = fitted(blank, event_value="cancer", keep_blank="event", **COX)
    assert_allclose(found(model.coefficients), expected(study()), atol=1e-5)


@pytest.mark.parametrize("name", ["censored", "CNSR", "isAlive", "os_cens", "uncensored", "not_censored", "license"])
def test_a_name_that_suggests_censoring_gets_a_warning(name):
    data = owners(study().assign(**{name: 1 - study().event}), name)
    is_reversed = name not in ("uncensored", "not_censored", "license")
    assert ("--event-value 0" in fitted(data, **COX | {"event": name})[1]) == is_reversed
    model, notes = fitted(data, event_value=0, **COX | {"event": name})
    assert_allclose(found(model.coefficients), expected(study()), atol=1e-5)
    assert not notes


@pytest.mark.parametrize("form", ["%Y-%m-%d", "%d/%m/%Y", "%Y%m%d", "%Y%m", "%Y%m%d%H%M%S", None])
@pytest.mark.parametrize("column", ["y", "start"])
def test_dates_are_no_times(column, form):
    days = pd.Timestamp("2015-01-01") + pd.to_timedelta(study().y, "D")
    table = study().assign(start=0).assign(**{column: days.dt.strftime(form) if form else days})
    with pytest.raises(ValueError, match=f"^p0, column '{column}' holds dates: subtract the start"):
        tables.fit(owners(table, "event", "start"), "id", "y", entry="start", **COX)


@pytest.mark.parametrize("role", ["weight", "offset", "exposure"])
def test_weights_and_offsets_get_a_feature_s_care(role):
    days = pd.Timestamp("2015-01-01") + pd.to_timedelta(study().id, "D")
    for values in (days, days.astype(str)):
        with pytest.raises(ValueError, match=f"holds dates, and --{role} needs numbers"):
            tables.fit(owners(study().assign(w=values), "w"), "id", "y", **{role: "w"})
    odd = study().assign(w=lambda own: (1 + own.site).mask(own.id == 7, 9999))
    assert "column 'w': 9999, in 1 of the rows" in fitted(owners(odd, "w"), "id", "y", **{role: "w"})[1]


@pytest.mark.parametrize("form", ["pandas", "seconds", "csv", "parquet"])
def test_a_duration_is_its_days(tmp_path, form):
    table = study()
    data = owners(table.assign(y=pd.to_timedelta(table.y, "D").dt.as_unit("s" if form == "seconds" else "ns")), "event")
    if form == "csv":
        data = write(data, tmp_path)
    elif form == "parquet":
        own = pl.DataFrame(data["p0"].drop(columns="y").to_dict("list"))
        own.with_columns(y=pl.Series(map(timedelta, table.y))).write_parquet(tmp_path / "p0.parquet")
        data["p0"] = tmp_path / "p0.parquet"
    model, _ = fitted(data, **COX)
    assert_allclose(found(model.coefficients), expected(table), atol=1e-5)
    assert_allclose(model.baseline_hazard["time"], np.unique(table.y[table.event == 1]))


def periods():
    """Each row cut in two, which changes no risk set."""
    table = study()
    return pd.concat([table.assign(start=0.0, y=table.y / 2, event=0), table.assign(start=table.y / 2)])


@pytest.mark.parametrize("parts", [["start"], ["y"], ["site", "start", "y"]])
def test_a_part_of_the_id_may_have_a_role(tmp_path, parts):
    files, ids = write(owners(periods(), "event", "start", "site", other=parts), tmp_path), ["id", *parts]
    model, notes = fitted(files, ids, "y", entry="start", strata="site", **COX)
    assert_allclose(found(model.coefficients), expected(study(), "site"), atol=1e-5)
    assert not notes and model.predict(files, ids, at=50)["survival_50"].is_between(0, 1).sum() == 2 * ROWS


@pytest.mark.parametrize(
    ("name", "values", "role"),
    [
        ("Y", lambda own: own.y.mask(own.id == 5, 1.0), "time"),
        ("months", lambda own: (own.y / 30.44).round(1), "time"),
        ("vital", lambda own: np.where(own.event, "dead", "alive"), "event"),
        ("flag", lambda own: 2 - own.event, "event"),
        ("y", lambda own: np.cos(own.id), None),
    ],
)
def test_a_copy_of_the_outcome_is_named(name, values, role):
    data = owners(table := study(), "event")
    data["p1"] = data["p1"].assign(**{name: values(table)})
    notes = fitted(data, "id", {"p0": "y"}, loss="cox", event="event", standardize=True)[1]
    assert f"p1, column {name!r} is a feature, but seems to be a copy of the {role}" in notes if role else not notes


def by_site():
    return study().assign(teaching=lambda own: 0.1 * (own.site % 2), region=lambda own: np.where(own.site, "a", "b"))


@pytest.mark.parametrize("options", [{}, {"inference": True}, {"standardize": True, "test_size": 0.2}])
def test_a_column_that_is_constant_in_each_stratum_has_no_estimate(options):
    table = by_site()
    model, notes = fitted(owners(table, "event", "site", other=["teaching", "region"]), strata="site", **COX | options)
    without, _ = fitted(owners(table, "event", "site"), strata="site", **COX | options)
    assert "p1: there is no estimate for 'region', 'teaching'" in notes
    assert model.summary()["ratios"] == without.summary()["ratios"]


def test_columns_without_an_estimate_are_found_by_the_risk_sets():
    table = by_site()
    data = owners(table, "event", "site", other=["teaching"])
    assert not fitted(data, **COX)[1]
    assert "no estimate for 'teaching'" in fitted(data, strata="site", **COX | {"penalty": "l2"})[1]
    many = table.assign(site=table.id % 30, clinic=[f"c{at % 30}" for at in table.id])
    assert (
        "no estimate for 'clinic'" in fitted(owners(many, "event", "site", other=["clinic"]), strata="site", **COX)[1]
    )
    late = table.assign(start=1e4 * (table.site > 1), y=table.y + 1e4 * (table.site > 1), era=1 * (table.site > 1))
    assert "no estimate for 'era'" in fitted(owners(late, "event", "start", other=["era"]), entry="start", **COX)[1]
    with pytest.raises(ValueError, match="no column has an estimate"):
        fitted(owners(table.assign(site=table.id), "event", "site"), strata="site", **COX)


def matched(size):
    table = study(100 * size)
    return table.assign(
        site=table.id // size, y=1.0, event=1 * (table.y == table.groupby(table.id // size).y.transform("min"))
    )


@pytest.mark.parametrize("size", [2, 5, 21])
def test_matched_sets_stay_whole(size):
    table = matched(size).groupby("site").filter(lambda own: own.event.sum() == 1)
    options = COX | {"penalty": "l1", "alpha": "cv", "test_size": 0.2, "strata": "site"}
    model, _ = fitted(owners(table, "event", "site"), **options)
    rows = model.folds.to_pandas().astype({"id": int}).merge(table)
    assert (rows.groupby("site").fold.nunique() == 1).all() and rows.fold.nunique() == 6
    assert (rows.fold < 0).mean() == pytest.approx(0.2, abs=0.02)
    again, _ = fitted(owners(table.sample(frac=1, random_state=0), "event", "site"), **options)
    assert again.folds.sort("id").equals(model.folds.sort("id"))


def jointly(venture, data, model, mode, id="id", **roles):
    """Each party's part, and all warnings."""
    venture.set_up(data, model, **{"confidential": mode, "round_answer": 0} if mode else {})

    def fit(name):
        own = {"target": "y", **roles} if name == "p0" else {}
        return venture.party(name).fit(data[name], id, **own)

    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", DataWarning)
        parts = venture.in_threads(fit, helper=bool(mode))
    return parts, "\n".join(str(each.message) for each in caught)


@pytest.mark.parametrize("mode", [False, "sealed"])
def test_parties_take_the_same_care(venture, mode):
    table = periods().assign(teaching=lambda own: 0.1 * (own.site % 2), status=lambda own: own.site)
    table, _ = with_cells(table.assign(event=table.event + 1), "site", ".")
    data = owners(table, "event", "site", "start", other=["start", "teaching", "status"])
    roles = {"event": "event", "event_value": 2, "strata": "site", "entry": "start", "missing": "drop"}
    parts, notes = jointly(venture, data, {"loss": "cox", "penalty": "none"}, mode, ["id", "start"], **roles)
    joined = parts[0].coefficients | parts[1].coefficients
    assert_allclose(found(joined), expected(study().query("id % 10 != 3"), "site"), atol=1e-4)
    assert list(joined["p1"]) == ["marker"] and "no estimate for 'status', 'teaching'" in notes
    assert "'status' is a feature, but is named like an outcome" in notes


@pytest.mark.parametrize("mode", [False, "sealed"])
def test_parties_keep_pairs_whole(venture, mode):
    table = matched(2)
    roles = {"event": "event", "strata": "site"}
    parts, _ = jointly(venture, owners(table, "event", "site"), {"loss": "cox", "test_size": 0.2}, mode, **roles)
    rows = parts[1].folds.to_pandas().astype({"id": int}).merge(table)
    assert (rows.groupby("site").fold.nunique() == 1).all() and (rows.fold < 0).sum() == 40


def test_a_sign_among_classes_is_a_gap_in_the_confidential_mode(venture):
    table, rest = with_cells(study().assign(y=study().event), "y", ".")
    parts, _ = jointly(venture, owners(table), {"loss": "log_loss", "penalty": "none"}, True, missing="drop")
    peer = sm.Logit(rest.y, sm.add_constant(rest[["age", "marker"]])).fit(disp=0)
    assert_allclose(found(parts[0].coefficients | parts[1].coefficients), peer.params[1:], atol=1e-4)


def test_a_party_s_arrays_may_be_durations_and_its_copy_of_the_time_shows(venture):
    data = owners(table := study(), "event")
    data = {"p0": data["p0"].drop(columns="y"), "p1": data["p1"].assign(span=table.y / 100)}
    times = pd.to_timedelta(table.y, "D").to_numpy("timedelta64[ns]")
    parts, notes = jointly(venture, data, {"loss": "cox", "alpha": 1e-6}, False, target=times, event="event")
    assert_allclose(parts[0].baseline_hazard["time"], np.unique(table.y[table.event == 1]))
    assert "If some party has a copy of the time" in notes


def test_the_flags_reach_a_party_and_its_check(venture):
    table = study()
    venture.set_up(owners(table.assign(event=table.event + 1), "event"), {"loss": "cox", "penalty": "none"})
    flags = ["--event", "event", "--event-value", "2"]
    venture.finish({name: venture.start(name, *flags * (name == "p0")) for name in venture.data})
    assert_allclose(
        found({n: p.coefficients[n] for n, p in zip(venture.data, venture.parts(), strict=True)}),
        expected(table),
        atol=1e-5,
    )
    own = ["--name", "p0", "--key", venture.folder / "keys/p0.key", "--data", venture.folder / "p0.csv", "--wait", 0.5]
    assert "--event-value 2" in failure("party", "check", venture.network, *own, "--id", "id", "--target", "y", *flags)
