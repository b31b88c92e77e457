"""Ordinary inputs from which a row could be worked out. Each stops the fit in time, or tells nothing."""

import re

import numpy as np
import pandas as pd
import polars as pl
import pytest
from fdadmm._party.modes.confidential import ConfidentialGroup
from fdadmm._workflow import splitting
from numpy.testing import assert_allclose, assert_array_equal
from owners import split
from parties import Venture, classes, frames, spoil

pytestmark = pytest.mark.filterwarnings("ignore::fdadmm.tables.DataWarning")
SECRET = {"confidential": True, "alignment": "plain"}
LOGISTIC = {"loss": "log_loss"}


def whole(rows=1000, widths=(3, 3, 3)):
    """All parties have all rows."""
    rng = np.random.default_rng(0)
    X = rng.normal(size=(rows, len(widths) * max(widths)))
    data = split(X, X[:, 0] + rng.normal(size=rows), len(widths), keep=1)
    unused = ([f"x{at}" for at in range(width, max(widths))] for width in widths)
    return {name: frame.drop(columns=own) for (name, frame), own in zip(data.items(), unused, strict=True)}


def held_out(data, share):
    ids = np.sort(data["p0"]["id"])
    return ids[splitting.assign(pl.Series(ids.tolist()), None, share, 1) < 0].astype(int)


def only_held_out():
    data = whole()
    return spoil(data, "p1", "k", lambda id: np.where(id == held_out(data, 0.2)[0], "c", np.where(id % 2, "a", "b")))


#: The data, the model, the party that objects, its message, and a setting of all that lets the fit go on.
CASES = {
    "min_rows": (frames(rows=90), {}, 0, "the 100 that min_rows", {"min_rows": 50}),
    "columns": (frames(rows=150, width=40), {}, 1, "too few rows.*in the matched set", None),
    "folds": (frames(width=12), {"alpha": "cv"}, 2, "too few rows.*in fold.*fewer folds", None),
    "flag": (
        spoil(whole(), "p1", "f", lambda id: 1 * (id < 4)),
        {},
        1,
        "'f' rests on 4 of.*--exclude",
        {"min_count": 4},
    ),
    "sentinel": (spoil(whole(), "p2", "x0", lambda id: id + 1e12 * (id < 3)), {}, 2, "'x0' rests on 3 of", None),
    "reference": (
        spoil(frames(), "p1", "k", lambda id: np.where(id < 5, "a", "b")),
        {"penalty": "none", "inference": True},
        1,
        "category 'a' rests",
        None,
    ),
    "flag in a fold": (
        spoil(whole(), "p1", "f", lambda id: 1 * (id < 25)),
        {"alpha": "cv"},
        1,
        "'f' rests.*in fold",
        None,
    ),
    "class": (spoil(whole(), "p0", "y", lambda id: 1 * (id < 5)), LOGISTIC, 0, "class '1' rests", None),
    "outlier": (
        spoil(whole(), "p0", "x0", lambda id: np.where(id == 7, 3000, np.sin(id))),
        {},
        0,
        r"'x0' has 99\.9% of its sum of squares in 1 of",
        {"max_row_share": 1},
    ),
    "three outliers in the target": (
        spoil(whole(), "p0", "y", lambda id: np.where(id < 3, 3000, np.sin(id))),
        {},
        0,
        "'y' has .* in 3 of",
        {"min_count": 3},
    ),
    "held-out category": (only_held_out(), {"test_size": 0.2}, 1, "'k', category 'c' rests on 1 of", {"min_count": 1}),
    "flag facing many": (
        spoil(whole(widths=(60, 2)), "p1", "f", lambda id: 1 * (id < 10)),
        {},
        1,
        "'f' sets 10 of the 1,000 rows .* faces 61 columns",
        {"max_facing": 2},
    ),
    "category facing many": (
        spoil(whole(widths=(60, 2)), "p1", "k", lambda id: np.where(id < 10, "a", "b")),
        {},
        1,
        "category 'b' sets 10 of",
        {"min_count": 1},
    ),
    "class facing many": (
        spoil(whole(widths=(2, 70)), "p0", "y", lambda id: 1 * (id < 12)),
        LOGISTIC | {"alpha": 0.1},
        0,
        "class '1' sets 12 of the 1,000 rows .* faces 70 columns",
        {"max_facing": 2},
    ),
}


def logged(venture, networks=None, **options):
    """Without the pooling that would keep the categories from the guards."""
    options = {"pool_rare": 0} | options
    return venture.in_threads(lambda name: venture.fit(name, (networks or {}).get(name), True, **options), helper=True)


def sent_topics(transcripts):
    return {topic for own in transcripts.sent.values() for _, topic, _ in own}


@pytest.mark.parametrize("case", CASES)
def test_guards_act_before_anything_is_sent(venture, transcripts, case):
    data, model, party, message, _ = CASES[case]
    errors = logged(venture.set_up(data, model, **SECRET))
    with pytest.raises(Exception, match=message):
        raise errors[party]
    assert "Sum" in sent_topics(transcripts) and not {"Masked", "Aggregate"} & sent_topics(transcripts)
    if "too few" not in message and case != "min_rows":
        told = f"p{party} stopped with an error while checking that no column could give rows away; its own output"
        assert all(
            str(error).startswith(told) and "'" not in str(error) for error in errors if error is not errors[party]
        )


@pytest.mark.parametrize("case", [case for case in CASES if CASES[case][-1]])
def test_a_guard_is_lowered_by_all_parties_and_by_no_single_one(venture, case):
    data, model, party, message, lower = CASES[case]
    strict = venture.set_up(data, model, **SECRET).network
    ((key, value),) = lower.items()
    loose = venture.variant("[network]", f"[network]\n{key} = {value}")
    errors = logged(venture, {name: strict if name == f"p{int(not party)}" else loose for name in data})
    assert all(isinstance(error, Exception) for error in errors)
    assert re.search(message, str(errors[1 if case == "min_rows" else party]))
    assert all(part.summary()["converged"] for part in logged(venture, dict.fromkeys(data, loose)))


def test_the_label_holder_cannot_single_out_a_row_by_its_own_min_count(venture):
    venture.set_up(spoil(whole(), "p0", "f", lambda id: 1 * (id == 5)), {}, **SECRET)
    errors = logged(venture, {"p0": venture.variant("[network]", "[network]\nmin_count = 1")})
    assert "'f' rests on 1 of the rows in the matched set, and min_count is 10" in str(errors[0])


def test_rows_of_categories_that_training_lacks_count_as_one(venture):
    """The category passes on all rows, and lies wholly in the held-out set."""
    data = whole()
    rare = held_out(data, 0.2)[:12]
    data = spoil(data, "p1", "k", lambda id: np.where(id.isin(rare), "c", np.where(id % 2, "a", "b")))
    errors = logged(venture.set_up(data, {"test_size": 0.2}, **SECRET, max_facing=0.16))
    assert "what no training row has sets 12 of the 200 rows in the held-out set" in str(errors[1])


@pytest.fixture
def opened(monkeypatch):
    """The ids and the moments of each set of rows that the label holder learns about."""
    found, moments = {}, ConfidentialGroup._moments

    def spy(group, design, *more):
        if own := moments(group, design, *more):
            found[id(own)] = design.ids.to_list(), own
        return own

    monkeypatch.setattr(ConfidentialGroup, "_moments", spy)
    return found


@pytest.mark.parametrize("standardize", [False, True])
@pytest.mark.parametrize("kind", ["number", "category"])
def test_a_gap_has_one_value_in_all_opened_sets(venture, opened, kind, standardize):
    """Otherwise a fold's two sets would not add up to the whole, and the rest would be the gap's row."""
    data = whole(1001)
    values = np.sin if kind == "number" else lambda id: np.where(id % 2, "a", "b")
    data = spoil(data, "p0", "x0", lambda id: pd.Series(values(id), id.index).where(id != 1000))
    logged(venture.set_up(data, {"alpha": "cv"}, **SECRET), missing="impute", standardize=standardize)
    table = pd.concat([frame.set_index("id") for frame in data.values()], axis=1).sort_index()
    first = table.iloc[:, 0]
    first = first.fillna(first.mean()) if kind == "number" else 1.0 * (first.fillna("a") == "a")
    assert len(opened) == 11
    for ids, moments in opened.values():
        assert moments.correlations[0, -2] == pytest.approx(first[ids].corr(table.iloc[:, -1][ids]), abs=1e-7)


@pytest.mark.parametrize("model", [{}, LOGISTIC | {"alpha": "cv"}], ids=["squared", "logistic"])
def test_five_folds_take_eleven_exchanges(venture, transcripts, model):
    logged(venture.set_up(classes(2) if model else frames(), {"alpha": "cv"} | model, **SECRET))
    tasks = [np.frombuffer(data, "<u8")[0] for _, _, data in transcripts.sent["helper"]]
    assert tasks.count(1) == 11


@pytest.mark.parametrize(("positives", "where"), [(2, "the matched set"), (20, "the held-out set")])
def test_a_split_of_a_rare_class_is_not_sent(venture, transcripts, positives, where):
    data = spoil(whole(200), "p0", "y", lambda id: 1 * (id < positives))
    errors = logged(venture.set_up(data, LOGISTIC | {"test_size": 0.2}, **SECRET))
    assert f"rows in {where}" in str(errors[0])
    assert max(len(data) for own in transcripts.sent.values() for _, topic, data in own if topic == "Sum") < 8 * 200


def test_the_split_needs_the_label_holders_secret_and_is_the_same_in_each_run(venture, tmp_path_factory):
    data, model = classes(2), LOGISTIC | {"test_size": 0.3}

    def folds(model):
        return model.folds.sort("id")["fold"].to_numpy()

    venture.set_up(data, model, **SECRET)
    first, second = (folds(logged(venture)[1]) for _ in range(2))
    assert_array_equal(first, second)
    with Venture(tmp_path_factory.mktemp("keys")) as other:
        assert np.mean(first != folds(logged(other.set_up(data, model, **SECRET))[1])) > 0.3
    replayed = folds(venture.central())
    assert np.mean(first != replayed) > 0.3 and np.sum(first < 0) == np.sum(replayed < 0)


def test_rounded_scores_do_not_tell_the_flags(venture):
    rng = np.random.default_rng(0)
    X = 1.0 * (rng.random((400, 18)) < 0.5)
    data = split(X, X @ rng.normal(size=18) / 5 + rng.normal(size=400), keep=1)
    parts = dict(zip(data, logged(venture.set_up(data, {"penalty": "none"}, **SECRET)), strict=True))
    rounded = venture.variant("[network]", "[network]\nround_scores = 0.05")

    def predicted(networks):
        found = venture.in_threads(
            lambda name: venture.party(name, networks.get(name)).predict(parts[name], data[name], "id")
        )
        return found[0] if isinstance(found[0], Exception) else found[0].sort("id")["prediction"].to_numpy()

    x, level = [np.ravel(list(part.coefficients[name].values())) for name, part in parts.items()], parts["p0"].intercept
    shares = np.array([block @ own for block, own in zip(np.hsplit(X, 3), x, strict=True)])
    assert_allclose(coarse := predicted(dict.fromkeys(data, rounded)), 0.05 * np.rint(shares / 0.05).sum(0) + level)
    # The label holder tries all values of the others' twelve flags.
    guesses = (np.arange(4096)[:, None] >> np.arange(12) & 1).astype(float)
    for scores, least, most in ((predicted({}), 0.99, 1), (coarse, 0, 0.1)):
        best = abs((scores - level - shares[0])[:, None] - guesses @ np.concatenate(x[1:])).argmin(axis=1)
        assert least <= np.mean((guesses[best] == X[:, 6:]).all(axis=1)) <= most
    assert "round_scores" in str(predicted({"p1": rounded}))
