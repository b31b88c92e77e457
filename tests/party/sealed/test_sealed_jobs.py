"""The sealed mode's judging, what it refuses, and what it makes of hard data and of faults."""

import re

import numpy as np
import polars as pl
import pytest
from fdadmm import Party, PartyError, tables
from fdadmm._party import rehearsal
from fdadmm._party.config import Config
from fdadmm._party.modes import effort
from numpy.testing import assert_allclose
from owners import joined, run
from parties import classes, coefficients, frames, spoil
from problems import gaussian
from scipy.special import expit
from sklearn import metrics
from sklearn.exceptions import ConvergenceWarning
from sklearn.linear_model import Ridge
from studies import made_up
from trials import EXACT, SEALED, UNGUARDED, Trial

pytestmark = pytest.mark.filterwarnings("ignore::fdadmm.tables.DataWarning")


def fitted(venture, data, model, **network):
    parts = venture.set_up(data, model, **SEALED | EXACT | network).in_threads(helper=True)
    assert not [part for part in parts if isinstance(part, Exception)], parts
    return parts


def split_of(venture, parts):
    X, y = joined(venture.data)
    return X, y, parts[0].folds.to_pandas().set_index("id")["fold"][X.index]


@pytest.mark.parametrize(
    ("count", "model"), [(2, {}), (2, {"class_weight": "balanced"}), (3, {}), (3, {"loss": "squared_hinge"})]
)
def test_held_out_rows_get_exact_measures_although_their_scores_tie(venture, count, model):
    data = {
        name: own.apply(lambda x: np.sign(x - 1) if x.dtype == float else x).iloc[:, [0, 1, *[-1] * (name == "p0")]]
        for name, own in classes(count).items()
    }
    parts = fitted(venture, data, {"loss": "log_loss", "test_size": 0.4} | model)
    X, y, folds = split_of(venture, parts)
    x = coefficients(parts).reshape(X.shape[1] + 1, -1)
    scores, y = (X[folds < 0].to_numpy()[:, :, None] * x[:-1]).sum(1) + x[-1], y[folds < 0].to_numpy()
    chances = expit(np.c_[-scores, scores] if count == 2 else scores)
    chances, names = chances / chances.sum(1, keepdims=True), np.unique(y)
    ranked = scores if "loss" in model else chances
    expected = {
        "auc": np.mean([metrics.roc_auc_score(y == name, own) for name, own in zip(names, ranked.T, strict=True)]),
        "accuracy": np.mean(names[chances.argmax(1)] == y),
    } | ({} if "loss" in model else {"log_loss": metrics.log_loss(y, chances)})
    found = parts[0].summary()["scores"]["test"]
    assert {name: found[name] for name in expected} == pytest.approx(expected, abs=1e-8)
    assert len(np.unique(scores[:, 0])) <= 8 and parts[1].summary()["scores"] is None


def test_cross_validation_has_the_losses_of_its_folds(venture):
    parts = fitted(venture, frames(rows=150), {"penalty": "l2", "alpha": "cv", "folds": 3, "test_size": 0.2})
    (X, y, folds), summary = split_of(venture, parts), parts[0].summary()

    def loss(alpha, train, test):
        model = Ridge(alpha * train.sum()).fit(X[train], y[train])
        return np.mean((model.predict(X[test]) - y[test]) ** 2) / 2

    expected = [
        np.mean([loss(alpha, (folds >= 0) & (folds != k), folds == k) for k in range(3)])
        for alpha in summary["cv"]["alphas"]
    ]
    assert_allclose(summary["cv"]["losses"], expected, rtol=1e-7)
    assert summary["alpha"] == parts[1].summary()["alpha"] == summary["cv"]["alphas"][np.argmin(expected)]
    assert summary["scores"]["test"]["rmse"] ** 2 / 2 == pytest.approx(loss(summary["alpha"], folds >= 0, folds < 0))
    assert parts[1].summary()["cv"]["alphas"] == []


@pytest.mark.parametrize(
    ("loss", "penalty"), [("log_loss", "l1"), ("absolute_error", "l2"), ("cox", "l2"), ("poisson", "l2")]
)
def test_any_kind_of_loss_can_choose_its_alpha(venture, loss, penalty):
    study = made_up(150, 4, 2)
    y = {"log_loss": 1.0 * (study.time > np.median(study.time)), "poisson": np.rint(3 * study.time)}.get(
        loss, study.time
    )
    roles = {"event": 1 * study.event} if loss == "cox" else {}
    own = Trial(study.X, y, {"loss": loss, "penalty": penalty, "alpha": "cv", "folds": 2}, roles)
    summary = (parts := own.fit(venture))[0].summary()
    assert summary["converged"] and min(summary["cv"]["losses"]) < summary["cv"]["losses"][0]
    assert own.objective(parts) <= own.objective([own.plain(venture, alpha=summary["alpha"], folds=None)]) * (1 + 1e-6)


@pytest.mark.parametrize("strata", [2, 10, 75])
def test_the_label_holder_is_warned_of_cox_folds_that_hold_few_rows_at_risk(venture, recwarn, strata):
    study = made_up(150, 2, 2)
    roles = {"event": 1 * study.event, "strata": np.arange(150) % strata}
    parts = Trial(study.X, study.time, {"loss": "cox", "alpha": "cv", "folds": 12}, roles).fit(venture)
    warned = [own for own in recwarn if own.category is tables.DataWarning and "few rows at risk" in str(own.message)]
    assert all(part.summary()["converged"] for part in parts) and len(warned) == (strata == 10)


def test_categories_gaps_and_exposure_predict_as_in_the_plain_mode(venture):
    data = spoil(frames(2), "p1", "kind", lambda ids: (ids % 3).map(dict(enumerate("abc"))))
    data = spoil(data, "p1", "gappy", lambda ids: np.cos(ids).where(ids % 7 > 0))
    data["p0"] = data["p0"].assign(y=np.rint(np.abs(data["p0"]["y"])), years=1 + data["p0"]["x0"].abs())
    venture.set_up(data, {"loss": "poisson", "penalty": "none"}, **SEALED | EXACT)
    options = {"missing": "impute", "standardize": True}

    def job(name):
        part = venture.fit(name, **options | ({"exposure": "years"} if name == "p0" else {}))
        return part, venture.party(name).predict(part, data[name], "id")

    (first, found), (second, _) = venture.in_threads(job, helper=True)
    whole = venture.central(exposure="years", tol=1e-10, **options)
    assert_allclose(found["prediction"], whole.predict(data, "id")["prediction"], rtol=1e-5)
    assert_allclose(coefficients([first, second]), coefficients([whole]), atol=1e-5)


def test_three_hundred_columns_are_not_too_many(venture):
    own = Trial(*gaussian(400, 300), {"loss": "squared_error", "penalty": "l2", "alpha": 0.1})
    parts = own.fit(venture, **EXACT)
    assert_allclose(coefficients(parts)[:-1], Ridge(40).fit(own.X, own.y).coef_, atol=1e-8)
    assert parts[0].summary()["rounds"] == 1


@pytest.mark.parametrize("size", [1e-8, 1e11])
@pytest.mark.parametrize("loss", ["squared_error", "absolute_error"])
def test_the_size_of_the_numbers_does_not_matter(venture, loss, size):
    X, y = gaussian(200, 4)
    own = Trial((X + 30) * [1e-30, 1, 1e30, 1e5], size * (y + 100), {"loss": loss, "penalty": "none"})
    parts = own.fit(venture)
    assert own.objective(parts) <= own.objective([own.plain(venture, tol=1e-10)]) * (1 + 1e-6)


@pytest.mark.parametrize("loss", ["absolute_error", "huber", "quantile(0.8)"])
def test_a_sentinel_in_the_target_does_not_blunt_a_robust_fit(venture, loss):
    X, y = gaussian(300, 4)
    own = Trial(X, np.where(np.arange(300) < 12, 999_999_999_999, y), {"loss": loss, "penalty": "none"})
    parts = own.fit(venture, **UNGUARDED)
    venture.data["p0"]["y"] = own.y.clip(max=100)
    assert_allclose(coefficients(parts), coefficients([own.plain(venture, tol=1e-10)]), atol=1e-3)


def hard(kind):
    X, y = gaussian(300, 4)
    flag = 1.0 * (np.arange(300) < 30)
    return {
        "separable": (X, 1.0 * (X[:, 0] + X[:, 3] > 0), "log_loss", {}),
        "one pure group": (np.c_[X, flag], np.maximum(flag, y + 3 * np.cos(np.arange(300)) > 0), "log_loss", {}),
        "no counts in a group": (np.c_[X, flag], np.rint(abs(y)) * (1 - flag), "poisson", {}),
        "no events in a group": (np.c_[X, flag], abs(y), "cox", {"event": (1 - flag).astype(int)}),
        "rounded copy": (np.c_[X, X[:, 0].astype(np.float32)], y, "squared_error", {}),
        "start and end": (np.c_[1e8 * X[:, 0], X[:, 1:3], 1e8 * X[:, 0] + X[:, 3]], y, "absolute_error", {}),
        "a flag for the sentinel": (np.c_[X, flag], y + 1e9 * flag, "absolute_error", {}),
    }[kind]


@pytest.mark.parametrize(
    ("kind", "message"),
    [
        *(
            (kind, "unbounded")
            for kind in ("separable", "one pure group", "no counts in a group", "no events in a group")
        ),
        *((kind, "nearly cancel") for kind in ("rounded copy", "start and end", "a flag for the sentinel")),
    ],
)
def test_what_the_ring_cannot_fit_is_said(venture, kind, message):
    X, y, loss, roles = hard(kind)
    with pytest.warns(ConvergenceWarning, match=message):
        parts = Trial(X, y, {"loss": loss, "penalty": "none"}, roles).fit(venture)
    assert not any(part.summary()["converged"] for part in parts)


def test_a_fit_that_is_cut_short_says_so(venture):
    with pytest.warns(ConvergenceWarning, match="max_iter=2"):
        assert not fitted(venture, frames(), {"loss": "huber", "max_iter": 2})[1].summary()["converged"]


@pytest.mark.parametrize(
    ("party", "column", "values", "model", "message"),
    [
        ("p1", "x0", lambda ids: 1e200 * np.cos(ids), {}, "too large"),
        ("p0", "y", lambda ids: 1e15 * np.cos(ids), {}, "rescale it"),
        ("p1", "x0", lambda ids: 1.0 * (ids < 4), {}, "rests on . of the rows in the matched set"),
        ("p1", "x0", lambda ids: 5.0, {"penalty": "none", "inference": True}, "are constant: this party's 'x0'"),
    ],
)
def test_the_party_at_fault_gets_the_cause(venture, party, column, values, model, message):
    venture.set_up(spoil(frames(), party, column, values), model, **SEALED)
    errors = dict(zip(venture.data, venture.in_threads(helper=True), strict=True))
    with pytest.raises(ValueError, match=message):
        raise errors.pop(party)
    assert all(party in str(error) and "x0" not in str(error) for error in errors.values())


def test_guards_look_only_at_the_rows_of_the_last_fit(venture):
    data = spoil(frames(), "p1", "flag", lambda ids: 1.0 * (ids < 18))
    assert "flag" in fitted(venture, data, {"penalty": "l2", "alpha": "cv", "folds": 2})[1].coefficients["p1"]


@pytest.mark.parametrize(
    ("model", "count", "message"),
    [
        ({"loss": "multinomial"}, 2, "use log_loss"),
        ({"loss": "max_error"}, 2, "the loss 'max_error'"),
        ({"penalty": "l1 + max_norm"}, 2, "max_norm: use"),
        ({"loss": "negative_binomial"}, 2, "an estimated dispersion: give one"),
        ({"solver": "admm"}, 2, "ADMM"),
        ({}, 9, "more than 8 parties"),
    ],
)
def test_what_is_not_offered_is_refused_with_a_way_on(venture, model, count, message):
    with pytest.raises(ValueError, match=f"the sealed mode does not offer .*{message}"):
        venture.set_up(frames(count, 20), model, **SEALED).party("p0")


def test_no_party_falls_back_on_a_weaker_mode(venture):
    weaker = venture.set_up(frames(2), {}, **SEALED).variant('"sealed"', "true")
    errors = venture.in_threads(lambda name: venture.fit(name, weaker if name == "p1" else None), helper=True)
    assert all(isinstance(error, PartyError) and "confidential" in str(error) for error in errors)


def test_a_cox_model_has_no_baseline_and_says_so(venture):
    study = made_up(200, 4, 2)
    parts = dict(
        zip(
            ("p0", "p1"),
            Trial(study.X, study.time, {"loss": "cox"}, {"event": 1 * study.event}).fit(venture),
            strict=True,
        )
    )
    assert parts["p0"].baseline_hazard is None
    found = venture.in_threads(lambda name: venture.party(name).predict(parts[name], venture.data[name], "id", at=1))
    assert "no baseline hazard" in str(found[0])
    assert isinstance(
        venture.in_threads(lambda name: venture.party(name).predict(parts[name], venture.data[name], "id"))[0],
        pl.DataFrame,
    )


@pytest.mark.parametrize(
    ("loss", "penalty"),
    [("squared_error", "l1"), ("log_loss", "l2"), ("absolute_error", "l2"), ("cox", "l2"), ("gamma", "l2")],
)
def test_the_estimate_of_the_bytes_is_within_a_factor_of_two(venture, loss, penalty):
    study = made_up(1000, 9, 3)
    y, roles = (
        1.0 * (study.time > 0.5) if loss == "log_loss" else study.time,
        {"event": 1 * study.event} if loss == "cox" else {},
    )
    sent = (
        Trial(study.X, y, {"loss": loss, "penalty": penalty, "alpha": 0.01}, roles, 3)
        .fit(venture)[0]
        .summary()["bytes"]
    )
    assert 0.5 < rehearsal._traffic(Config.read(venture.network).settings, 1000, widths=[3] * 3, problems=1) / sent < 2


@pytest.mark.parametrize("secret", ["sealed", True])
def test_a_fit_that_needs_more_memory_than_there_is_says_so(venture, monkeypatch, secret):
    monkeypatch.setattr(effort, "free_memory", lambda: (1e5, 1e9))
    errors = venture.set_up(classes(2), {"loss": "log_loss"}, confidential=secret).in_threads(helper=True)
    assert all("memory" in str(error) for error in errors)
    assert any(isinstance(error, MemoryError) and "each of the 4 processes" in str(error) for error in errors)


def test_a_fit_says_what_it_will_cost_and_how_far_it_is(venture, monkeypatch):
    said = []
    monkeypatch.setattr(effort, "_QUIET", 0.0)
    monkeypatch.setattr(effort, "_REFRESH", 0.001)
    monkeypatch.setattr(Party, "_tell", lambda party, news: said.append(news))
    fitted(venture, frames(), {"loss": "huber"})
    assert any(re.search(r"about [\d.]+ MB over all links, and [\d.]+ MB of memory", news) for news in said)
    assert any("is under way" in news for news in said)


def test_the_check_estimates_the_bytes(venture):
    venture.set_up(frames(2), {"loss": "huber"}, **SEALED)
    common = ["party", "check", venture.network]
    venture.launch("helper", *common, "--name", "helper", "--key", "keys/helper.key")
    other = venture.launch("p0", *common, "--name", "p0", "--key", "keys/p0.key")
    found = run(
        *common,
        "--name",
        "p1",
        "--key",
        venture.folder / "keys/p1.key",
        "--data",
        venture.folder / "p1.csv",
        "--id",
        "id",
    )
    assert (
        found["bytes"] > 1e6 and any("MB over all links" in text for text in found["findings"]) and other.wait(60) == 0
    )


@pytest.mark.parametrize("victim", ["helper", "p1"])
def test_all_name_the_process_that_dies(venture, victim):
    X, y = gaussian(20_000, 4)
    Trial(X, y, {"loss": "absolute_error", "alpha": "cv"}).set_up(venture, timeout=3)
    processes = venture.start_all()
    venture.wait_for(lambda: "sealed" in venture.log("p0"))
    processes.pop(victim).kill()
    venture.finish(processes, 1)
    assert all(victim in venture.log(name).splitlines()[-1] for name in processes)


def test_one_helper_serves_fits_of_any_model(venture):
    venture.set_up(frames(2), {"loss": "huber"}, **SEALED)
    helper = venture.launch("helper", "party", "helper", venture.network, "--key", "keys/helper.key", "--fits", 2)
    for network in (venture.network, venture.variant("huber", "quantile(0.2)")):
        assert all(
            part.summary()["converged"] for part in venture.in_threads(lambda name, own=network: venture.fit(name, own))
        )
    venture.finish({"helper": helper})


@pytest.mark.parametrize("loss", ["log_loss", "cox"])
def test_the_label_holder_need_not_have_columns(venture, loss):
    study, columns = made_up(200, 4, 2), np.arange(4)
    y, roles = (study.time, {"event": 1 * study.event}) if loss == "cox" else (1.0 * (study.time > 0.5), {})
    own = Trial(study.X, y, {"loss": loss, "penalty": "none", "inference": True}, roles, [columns[:0], columns])
    found = pl.concat([part.inference() for part in own.fit(venture, **EXACT)])
    assert_allclose(found["std_error"], own.plain(venture).inference()["std_error"], rtol=1e-4)


def test_a_misspelt_mode_is_no_weaker_one(venture):
    with pytest.raises(ValueError, match=r"network.confidential: .* or 'sealed'"):
        venture.set_up(frames(2, 20), {}, confidential="Sealed").party("p0")
