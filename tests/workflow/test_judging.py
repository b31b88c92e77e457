"""Scores, held-out rows, the choice of alpha and advice, on files and between parties."""

import numpy as np
import pandas as pd
import pytest
from fdadmm import FeaturePartitionedClassifierCV, FeaturePartitionedRegressorCV, tables
from fdadmm._cli import app
from numpy.testing import assert_allclose
from owners import failure, joined, run, write
from parties import coefficients, frames
from sklearn import metrics
from sklearn.dummy import DummyClassifier
from sklearn.model_selection import PredefinedSplit
from typer.testing import CliRunner

pytestmark = [pytest.mark.filterwarnings("ignore::fdadmm.tables.DataWarning"), pytest.mark.usefixtures("in_a_folder")]
FIT = ["--id", "id", "--target", "y", "--out", "m.json"]


def with_target(kind, count=3):
    data = frames(count)
    y = data["p0"]["y"] + 2 * np.random.default_rng(0).standard_normal(len(data["p0"]))
    targets = {
        "numbers": y,
        "counts": np.floor(np.exp(y / y.std())),
        "two": np.where(y > y.quantile(0.8), "yes", "no"),
        "three": pd.qcut(y, 3, labels=list("abc")).astype(str),
    }
    return data | {"p0": data["p0"].assign(y=targets[kind])}


@pytest.mark.parametrize(
    ("kind", "loss"),
    [
        ("numbers", "squared_error"),
        ("numbers", "quantile(0.8)"),
        ("counts", "poisson"),
        ("counts", "tweedie"),
        ("two", "log_loss"),
        ("three", "multinomial"),
        ("three", "log_loss"),
    ],
)
def test_scores_are_scikit_learns(kind, loss):
    data = with_target(kind)
    data["p0"]["w"] = np.arange(len(data["p0"])) % 3
    model = tables.fit(data, "id", "y", loss=loss, alpha=0.01, test_size=0.25, weight="w")
    table = (
        model.predict(data, "id", probabilities=kind in ("two", "three"))
        .join(model.folds, "id")
        .to_pandas()
        .merge(data["p0"])
    )
    assert model.summary()["rows_held_out"] == round(len(table) / 4) == sum(table["fold"] < 0)
    for part, own in (("train", table[table["fold"] >= 0]), ("test", table[table["fold"] < 0])):
        pair, weights, chances = (
            (own["y"], own["prediction"]),
            {"sample_weight": own["w"]},
            own.filter(like="probability"),
        )
        if kind == "counts":
            power = {"power": 1 if loss == "poisson" else 1.5, **weights}
            expected = {
                "deviance_explained": metrics.d2_tweedie_score(*pair, **power),
                "mean_deviance": metrics.mean_tweedie_deviance(*pair, **power),
            }
        elif kind != "numbers":
            auc = metrics.roc_auc_score(
                own["y"], chances.iloc[:, 1] if kind == "two" else chances, multi_class="ovr", **weights
            )
            expected = {
                "auc": auc,
                "log_loss": metrics.log_loss(own["y"], chances, **weights),
                "empty_log_loss": metrics.log_loss(
                    own["y"], DummyClassifier().fit(own, own["y"], **weights).predict_proba(own), **weights
                ),
                "accuracy": metrics.accuracy_score(*pair, **weights),
            }
            assert_allclose(
                own["y"].value_counts(normalize=True).sort_index(),
                table["y"].value_counts(normalize=True).sort_index(),
                atol=0.015,
            )
        elif loss == "squared_error":
            expected = {
                "r2": metrics.r2_score(*pair, **weights),
                "rmse": metrics.root_mean_squared_error(*pair, **weights),
            }
        else:
            expected = {"pinball_loss": metrics.mean_pinball_loss(*pair, alpha=0.8, **weights)}
        assert model.summary()["scores"][part] == pytest.approx(expected)


def test_held_out_rows_teach_nothing():
    data, options = frames(2), {"alpha": "cv", "test_size": 0.3, "standardize": True, "missing": "impute"}
    data["p1"].iloc[::9, 1] = np.nan
    first = tables.fit(data, "id", "y", **options)
    held = first.folds.filter(fold=-1)["id"].to_list()
    for frame in data.values():
        frame.loc[frame["id"].isin(held), frame.columns[1:]] *= 100
    second = tables.fit(data, "id", "y", **options)
    assert first.coefficients == second.coefficients and first.summary()["scores"] != second.summary()["scores"]


@pytest.mark.parametrize(
    ("kind", "model"),
    [
        ("numbers", {"penalty": "l1"}),
        ("numbers", {"penalty": "l1", "solver": "admm", "folds": 2}),
        ("counts", {"loss": "poisson", "penalty": "l2", "folds": 3}),
        ("two", {"loss": "log_loss", "penalty": "l2", "class_weight": "balanced"}),
        ("three", {"loss": "multinomial", "penalty": "elasticnet", "folds": 3}),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_one_alpha_on_files_between_parties_and_in_the_estimator(venture, kind, model):
    data = with_target(kind, 2)
    venture.set_up(data, model | {"alpha": "cv", "test_size": 0.2}, alignment="plain")
    whole, parts = venture.central(), venture.in_threads()
    assert [part.summary()["alpha"] for part in parts] == [pytest.approx(whole.summary()["alpha"])] * 2
    assert_allclose(coefficients(parts), coefficients([whole]), atol=1e-5)
    assert parts[0].summary()["scores"]["test"] == pytest.approx(whole.summary()["scores"]["test"], rel=1e-5)
    assert parts[1].summary()["scores"] is None and parts[1].summary()["cv"]["losses"] is None

    (X, y), folds = joined(data), whole.folds.filter(whole.folds["fold"] >= 0)
    kind = FeaturePartitionedClassifierCV if kind in ("two", "three") else FeaturePartitionedRegressorCV
    options = {name: value for name, value in model.items() if name != "folds"}
    peer = kind(**options, cv=PredefinedSplit(folds["fold"]), partition=2).fit(
        X.loc[folds["id"]].to_numpy(), y[folds["id"].to_list()]
    )
    assert peer.alpha_ == pytest.approx(whole.summary()["alpha"])


def test_offsets_and_classes_between_parties(venture):
    data = with_target("two", 2)
    data["p0"]["o"] = np.linspace(-1, 1, len(data["p0"]))
    venture.set_up(data, {"task": "classification", "tol": 1e-10, "class_weight": "balanced"})
    parts = venture.in_threads(lambda name: venture.fit(name, **{"offset": "o"} if name == "p0" else {}))
    whole = venture.central(offset="o")
    assert_allclose(coefficients(parts), coefficients([whole]), atol=1e-7)
    found = venture.in_threads(lambda n: venture.party(n).predict(parts[int(n[1])], data[n], "id", probabilities=True))
    assert_allclose(found[0][:, 2:], whole.predict(data, "id", probabilities=True)[:, 2:], atol=1e-7)


def test_advice(tmp_path):
    def advice(data, *flags):
        return " ".join(run("fit", *write(data, tmp_path), *FIT, *flags)["warnings"])

    data = with_target("two")
    data["p0"]["y"] = 1 * (data["p0"]["y"] == "yes")
    assert all(
        words in advice(data) for words in ("all 9 coefficients are zero", "--alpha cv", "--task classification")
    )
    assert not advice(data, "--task", "classification")
    data["p1"]["x0"] *= 1000
    assert "--standardize" in advice(data, "--task", "classification")
    assert not advice(data, "--task", "classification", "--standardize") + advice(
        data, "--loss", "log_loss", "--penalty", "none"
    )
    data["p0"]["y"] = np.arange(len(data["p0"])) % 4
    assert "--loss poisson" in advice(data)


def test_the_printed_summary(tmp_path):
    arguments = ["fit", *map(str, write(with_target("three"), tmp_path)), *FIT, "--test-size", "0.2"]
    lines = [line.split() for line in CliRunner().invoke(app, arguments).stdout.splitlines()]
    assert ["class", "a", "b", "c"] in lines and any(
        line[:5] == ["On", "the", "held-out", "rows:", "AUC"] for line in lines
    )


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--weight x0", "is no weight"),
        ("--exposure x0", "is no exposure"),
        ("--offset z", "no column 'z'"),
        ("--offset y", "cannot be a weight"),
        ("--test-size 1", "--test-size"),
        ("--test-size 0.0001", "too few"),
        ("--folds 3", "needs --alpha cv"),
        ("--class-weight balanced", "for classification"),
    ],
)
def test_bad_options(flags, message, tmp_path):
    assert message in failure("fit", *write(frames(), tmp_path), *FIT, *flags.split())
