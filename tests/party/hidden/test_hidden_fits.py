"""A fit under a hidden intersection, against plain fits and scikit-learn on the common rows."""

import numpy as np
import pandas as pd
import pytest
from fdadmm import Party, PartyError, tables
from fdadmm._party.config import Config
from fdadmm._party.modes.hidden import HiddenGroup
from numpy.testing import assert_allclose
from owners import SAMPLES
from parties import classes, coefficients, frames, spoil
from persons import ROLES, files
from sklearn import metrics
from sklearn.linear_model import LogisticRegression, Ridge
from studies import made_up
from trials import EXACT, HIDDEN, Trial, with_strangers

pytestmark = pytest.mark.filterwarnings("ignore::fdadmm.tables.DataWarning")
FREE = {"penalty": "none"}


def fitted(venture, data, model, holder=(), every=(), **network):
    venture.set_up(data, model, **HIDDEN | EXACT | network)
    parts = venture.in_threads(
        lambda name: venture.fit(name, **dict(every), **dict(holder) if name == "p0" else {}), True
    )
    assert not [part for part in parts if isinstance(part, Exception)] and not venture.helper_error
    return parts


def errors(parts):
    found = [row for part in parts for row in part.summary()["inference"]]
    return {(row["agent"], row["feature"]): row["std_error"] for row in found}


@pytest.fixture
def folds(monkeypatch):
    """Works out what no party can: for the common ids, each of the label holder's rows with its fold."""
    seen, arranged = [], HiddenGroup._arranged

    def watched(group, data):
        found = arranged(group, data)
        seen.extend([(group, data.ids.to_numpy()[found[0][found[0] >= 0]])] * group.holds_labels)
        return found

    def of(common):
        ((group, ids),) = seen
        ids = ids if group._terms.is_in_place else ids[np.isin(ids, common)]
        own = pd.Series(np.repeat([*range(len(group._folds)), -1], [*group._folds, group._held]), ids)
        return own[own.index.isin(common)]

    monkeypatch.setattr(HiddenGroup, "_arranged", watched)
    return of


def merged(data):
    table = data["p0"]
    for name, own in list(data.items())[1:]:
        table = table.merge(own, on="id", suffixes=("", name))
    return table.set_index("id").drop(columns="y"), table.set_index("id")["y"]


@pytest.mark.parametrize(
    ("loss", "robust", "roles", "count"),
    [
        ("squared_error", False, {}, 2),
        ("squared_error", False, {"weight": "w"}, 3),
        ("log_loss", True, {"offset": "w"}, 3),
        ("gamma", False, {"weight": "w"}, 2),
        ("poisson", True, {"exposure": "w"}, 4),
        ("cox", False, {"event": "event", "weight": "w", "strata": "part"}, 2),
    ],
)
def test_predictions_and_errors_are_those_of_a_plain_fit(venture, loss, robust, roles, count):
    data = spoil(frames(count, 500, width=2), "p1", "kind", lambda ids: (ids % 3).map(dict(enumerate("abc"))))
    own, number = data["p0"], data["p0"]["id"].astype(int)
    y = {"squared_error": own["y"], "log_loss": 1 * (own["y"] + 4 * np.sin(number) > own["y"].median())}
    more = {"w": 1 + number % 4, "event": 1 * (number % 5 > 0), "part": number % 2}
    more = {name: more[name] for name in roles.values()}
    data = with_strangers(data | {"p0": own.assign(y=y.get(loss, 1 + np.rint(own["y"].abs())), **more)})
    model = FREE | {"loss": loss, "inference": True, "robust": robust}
    parts, whole = fitted(venture, data, model, roles), venture.central(**roles)
    assert errors(parts) == pytest.approx(errors([whole]), rel=1e-5)
    assert_allclose(coefficients(parts), coefficients([whole]), atol=2e-5)
    assert all(part.summary()["rows_matched"] == whole.summary()["rows_matched"] for part in parts)


def test_class_weights_count_on_the_matched_rows(venture):
    venture.set_up(with_strangers(classes(2)), FREE | {"loss": "log_loss"}, **HIDDEN | EXACT)
    venture.variant("[model]", "[model]\nclass_weight = { a = 1, b = 3 }", "network.toml")
    whole = venture.central(class_weight={"a": 1, "b": 3})
    assert_allclose(coefficients(venture.in_threads(helper=True)), coefficients([whole]), atol=2e-5)


def test_a_few_matched_rows_may_be_quite_unlike_the_files(venture):
    rng, rows = np.random.default_rng(0), 12_000
    is_ill = np.arange(rows) < 400
    flag, year = (
        1.0 * (rng.random(rows) < np.where(is_ill, 0.5, 0.002)),
        np.where(is_ill, 2019, 1990) + rng.random(rows),
    )
    y = 1 * (rng.random(rows) < np.where(is_ill, 0.3 + 0.3 * flag, 0.001))
    ids = np.arange(rows).astype(str)
    data = {
        "p0": pd.DataFrame({"id": ids, "y": y, "flag": flag}),
        "p1": pd.DataFrame({"id": np.where(is_ill, ids, np.char.add("s", ids)), "year": year}),
    }
    parts = fitted(venture, data, FREE | {"loss": "log_loss", "inference": True}, round_answer=0.01)
    whole = venture.central()
    assert errors(parts) == pytest.approx(errors([whole]), rel=2e-3)
    assert (
        np.abs(coefficients(parts) - coefficients([whole]))[:2] < 0.02 * np.array([*errors(parts[:1]).values()])[0]
    ).all()


@pytest.mark.parametrize("repeated", [False, True])
def test_folds_and_held_out_rows(venture, folds, repeated):
    data = with_strangers(frames(2, 250))
    if repeated:
        data["p0"] = pd.concat([data["p0"], data["p0"].head(200).assign(y=1.0), data["p0"].head(30).assign(x0=2.0)])
    model = {"penalty": "l2", "alpha": "cv", "folds": 3, "test_size": 0.2}
    first, second = fitted(venture, data, model, {"repeated_ids": repeated})
    (X, y), summary = merged(data), first.summary()
    fold = folds(X.index).groupby(level=0).agg(lambda own: own.unique().item())[X.index].to_numpy()

    def fit(alpha, train, test):
        found = Ridge(alpha * train.sum()).fit(X[train], y[train])
        return np.mean((found.predict(X[test]) - y[test]) ** 2), found

    losses = [
        [fit(own, (fold >= 0) & (fold != k), fold == k)[0] / 2 for k in range(3)] for own in summary["cv"]["alphas"]
    ]
    assert_allclose(summary["cv"]["losses"], np.mean(losses, axis=1), rtol=1e-6)
    square, best = fit(summary["alpha"], fold >= 0, fold < 0)
    assert_allclose(coefficients([first, second]), [*best.coef_, best.intercept_], atol=1e-6)
    assert summary["scores"]["test"] == pytest.approx({"rmse": square**0.5, "r2": 1 - square / np.var(y[fold < 0])})
    assert first.folds is second.folds is None and summary["rows_matched"] == len(y)
    assert summary["people"] == (y.index.nunique() if repeated else None)


@pytest.mark.parametrize(("count", "repeated"), [(2, False), (2, True), (3, False)])
def test_the_measures_of_classes(venture, folds, count, repeated):
    data = with_strangers(classes(count, 300))
    data["p0"] = pd.concat([data["p0"], data["p0"].head(150 * repeated).assign(x1=0.5)])
    parts = fitted(venture, data, FREE | {"loss": "log_loss", "test_size": 0.3}, {"repeated_ids": repeated})
    X, y = merged(data)
    is_held = X.index.isin((own := folds(X.index))[own < 0].index)
    each = [
        LogisticRegression(C=1e12, tol=1e-11, max_iter=9999).fit(X[~is_held], y[~is_held] == own)
        for own in "abc"[:count]
    ]
    chances, y = np.transpose([own.predict_proba(X[is_held])[:, 1] for own in each]), y[is_held]
    chances /= chances.sum(axis=1, keepdims=True)
    expected = {
        "auc": np.mean([metrics.roc_auc_score(y == name, own) for name, own in zip("abc", chances.T, strict=False)]),
        "log_loss": metrics.log_loss(y, chances),
        "accuracy": np.mean(np.array(list("abc"))[chances.argmax(1)] == y),
    }
    assert parts[0].summary()["scores"]["test"] == pytest.approx(expected, abs=1e-5)


def test_a_study_with_strata_chooses_its_alpha_and_finds_a_column_without_an_estimate(venture, folds):
    study = made_up(240, 3, 2)
    roles = {"event": 1 * study.event, "strata": np.arange(240) % 3}
    own = Trial(np.c_[study.X, roles["strata"] ** 2], np.ceil(9 * study.time), {"loss": "cox", "penalty": "l2"}, roles)
    own.model |= {"alpha": "cv", "folds": 2, "test_size": 0.25}
    with pytest.warns(tables.DataWarning, match="no estimate for 'x1'"):
        parts = own.fit(venture, **HIDDEN | EXACT)
    fold = folds(merged(venture.data)[1].index)
    train = {name: table[table["id"].isin(fold.index[fold >= 0])] for name, table in venture.data.items()}
    whole = tables.fit(
        train, "id", "y", loss="cox", penalty="l2", alpha=parts[0].summary()["alpha"], **{r: r for r in roles}
    )
    assert_allclose(coefficients(parts), coefficients([whole]), atol=1e-4)


def test_match_keys_repeats_and_rows_that_are_left_out(venture):
    data = {
        name: own.rename(columns={"person": "id"}).drop(columns="email") for name, own in files(600, 0.6, 3).items()
    }
    data["p0"] = pd.concat([data["p0"], data["p0"].head(99).assign(y=0.0)])
    for own in data.values():
        own.loc[own["id"] % 17 == len(own) % 17, "x"] = np.nan
    every = {"match": ROLES, "missing": "drop"}
    parts, whole = (
        fitted(venture, data, FREE, {"repeated_ids": True}, every),
        venture.central(repeated_ids=True, **every),
    )
    assert_allclose(coefficients(parts), coefficients([whole]), atol=1e-6)
    report = parts[1].summary()["matching"]
    assert report["keys"] == dict.fromkeys(whole.summary()["matching"]["keys"]) and report["false_pairs"] <= 1


def test_the_label_holder_may_be_any_party_and_have_no_columns(venture):
    data = with_strangers(frames(3))
    venture.set_up(
        {"p1": data["p1"], "p0": data["p0"][["id", "y"]], "p2": data["p2"]}, FREE, label_holder="p0", **HIDDEN | EXACT
    )
    assert_allclose(coefficients(venture.in_threads(helper=True)), coefficients([venture.central()]), atol=1e-6)


def test_a_part_predicts_and_serves_only_with_leave(venture):
    venture.set_up(data := with_strangers(frames(2)), FREE, **HIDDEN | EXACT)
    venture.finish(venture.start_all())
    assert "No party knows which" in venture.log("p1") and venture.parts()[0].summary()["hidden"]

    def predict(allowing):
        return venture.in_threads(
            lambda name: venture.party(name).predict(
                venture.folder / f"{name}.json", data[name], "id", reveal_matches=name in allowing
            )
        )

    for refusing, allowing in ((0, "p1"), (1, "p0")):
        found = predict([allowing])
        assert "shows the label holder" in str(found[refusing]) and isinstance(found[1 - refusing], PartyError)
    expected = venture.central().predict(data, "id")
    assert_allclose(predict(data)[0]["prediction"], expected["prediction"], atol=1e-5)
    assert venture.serve("p1").wait(60) == 1 and "--reveal-matches" in venture.log("p1")
    venture.serve("p1", "--reveal-matches")
    with pytest.raises(ValueError, match="--reveal-matches"):
        venture.party("p0").connect(venture.folder / "p0.json")
    with venture.party("p0").connect(venture.folder / "p0.json", reveal_matches=True) as scorer:
        assert_allclose(scorer.predict(data["p0"], "id")["prediction"], expected["prediction"], atol=1e-5)


def test_a_stored_part_stays_hidden():
    summary = tables.Model.load(SAMPLES / "part-4-hidden.json").summary()
    assert summary["hidden"] and summary["coefficients"]["hospital"]["hormon"] == pytest.approx(-0.3193, abs=1e-4)


@pytest.mark.parametrize("mode", [{}, {"confidential": True}])
def test_the_other_modes_refuse_it(venture, mode):
    venture.set_up(frames(2), {}, alignment="hidden", **mode)
    with pytest.raises(ValueError, match='"hidden" needs confidential = "sealed"'):
        Config.read(venture.network)


def test_no_party_falls_back_on_an_open_intersection(venture):
    other = venture.set_up(frames(2), {}, **HIDDEN).variant('"hidden"', '"private"')
    found = venture.in_threads(lambda name: venture.fit(name, other if name == "p1" else None), helper=True)
    assert all("alignment is" in str(error) for error in found)
    with pytest.raises(ValueError, match="leave pairs out"):
        Party(venture.variant("start_timeout = 60", "start_timeout = 0.1"), "p0", venture.folder / "keys/p0.key").fit(
            venture.data["p0"], "id", "y", pairs=venture.folder / "pairs.csv"
        )


@pytest.mark.parametrize(("common", "least", "words"), [(0, 100, "100"), (99, 100, "100"), (0, 1, "nobody is in all")])
def test_too_little_overlap_is_not_counted_out(venture, common, least, words):
    data = frames(2)
    shared = data["p1"]["id"].isin(merged(data)[1].index[:common])
    data["p1"] = data["p1"].assign(id=data["p1"]["id"].where(shared, "x" + data["p1"]["id"]))
    found = venture.set_up(data, {}, **HIDDEN, min_rows=least).in_threads(helper=True)
    assert all(type(error) is ValueError and words in str(error) and "99" not in str(error) for error in found)
    assert venture.helper_error is None


@pytest.mark.parametrize("victim", ["helper", "p1"])
def test_all_name_the_process_that_dies_in_the_join_and_no_part_is_lost(venture, victim):
    venture.set_up(frames(2), {}, delay=0.2, timeout=3, **HIDDEN)
    (venture.folder / "p0.json").write_text("earlier")
    processes = venture.start_all()
    venture.wait_for(lambda: "(hidden)" in venture.log("p1"))
    processes.pop(victim).kill()
    venture.finish(processes, 1)
    assert all(victim in venture.log(name).splitlines()[-1] for name in processes)
    assert (venture.folder / "p0.json").read_text() == "earlier"
