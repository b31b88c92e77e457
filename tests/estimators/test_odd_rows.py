"""Rows without weight, classes of one row, and scores without the offset."""

import numpy as np
import pytest
import sklearn
import statsmodels.api as sm
from fdadmm import (
    FeaturePartitionedClassifier,
    FeaturePartitionedClassifierCV,
    FeaturePartitionedRegressor,
    FeaturePartitionedRegressorCV,
    losses,
    tables,
)
from harness import treating_warnings
from numpy.testing import assert_allclose
from owners import split
from sklearn import metrics
from sklearn.linear_model import LogisticRegression, PoissonRegressor
from sklearn.model_selection import GridSearchCV, KFold, PredefinedSplit, cross_val_score

RNG = np.random.default_rng(0)
X = RNG.normal(size=(120, 4))
COUNTS = RNG.poisson(np.exp(X @ [0.5, 0.3, 0, -0.2] + 1)) + 1.0
#: The first row has no weight, and its prediction overflows.
WILD, WEIGHTS = np.vstack([[9999, 0, 0, 0], X[1:]]), np.r_[0, np.ones(119)]
LOG = sm.families.links.Log()
FAMILIES = {"poisson": sm.families.Poisson(), "tweedie": sm.families.Tweedie(LOG, 1.5), "gamma": sm.families.Gamma(LOG)}


@pytest.mark.filterwarnings("error::RuntimeWarning")
@pytest.mark.parametrize("robust", [False, True])
@pytest.mark.parametrize("loss", FAMILIES)
def test_a_row_without_weight_is_in_no_error_or_score(loss, robust):
    model = FeaturePartitionedRegressor(loss, None, tol=1e-10).fit(WILD, COUNTS, WEIGHTS)
    peer = sm.GLM(COUNTS[1:], sm.add_constant(X[1:]), FAMILIES[loss]).fit(cov_type="HC0" if robust else "nonrobust")
    assert_allclose(model.inference(WILD, COUNTS, WEIGHTS, robust=robust)["std_error"], peer.bse, rtol=1e-4)
    assert model.score(WILD, COUNTS, WEIGHTS) == pytest.approx(metrics.r2_score(COUNTS[1:], peer.mu), rel=1e-5)


def test_a_row_without_weight_is_in_no_fold():
    cv = PredefinedSplit(np.arange(120) % 3)
    model = FeaturePartitionedRegressorCV("poisson", "l2", alphas=[0.1], cv=cv, scoring="r2", tol=1e-9)
    peer, rest = PoissonRegressor(alpha=0.1, tol=1e-10), PredefinedSplit(cv.test_fold[1:])
    expected = cross_val_score(peer, X[1:], COUNTS[1:], cv=rest, scoring="r2")
    assert_allclose(model.fit(WILD, COUNTS, WEIGHTS).scores_[0], expected, rtol=1e-5)
    model.set_params(alphas=1, penalty=[None, "l1"], partition=2)
    assert model.fit(WILD, COUNTS, WEIGHTS).alphas_ == pytest.approx(
        model.set_params(cv=rest).fit(X[1:], COUNTS[1:]).alphas_, rel=1e-5
    )


@pytest.mark.filterwarnings("ignore::fdadmm.tables.DataWarning")
def test_a_row_without_weight_on_files_and_between_parties(venture):
    data = split(WILD, COUNTS, 2, keep=1)
    data["p0"]["w"] = 1.0 * (data["p0"]["id"] != "0000")
    venture.set_up(data, {"loss": "tweedie", "penalty": "none", "inference": True})
    parts = venture.in_threads(lambda name: venture.fit(name, **{"weight": "w"} if name == "p0" else {}))
    peer = sm.GLM(COUNTS[1:], sm.add_constant(X[1:]), FAMILIES["tweedie"]).fit()
    for models in (parts, [venture.central(weight="w")]):
        assert_allclose(np.concatenate([each.inference()["std_error"] for each in models]), peer.bse, rtol=1e-4)
        explained = models[0].summary()["scores"]["train"]["deviance_explained"]
        assert explained == pytest.approx(metrics.d2_tweedie_score(COUNTS[1:], peer.mu, power=1.5), rel=1e-5)


@pytest.mark.parametrize("classes", [2, 4])
@pytest.mark.parametrize("loss", ["multinomial", "log_loss", "hinge", "squared_hinge"])
def test_a_class_of_one(loss, classes):
    y = np.r_[9, np.arange(119) % (classes - 1)]
    with pytest.warns(UserWarning, match="no training rows of the classes 9"):
        model = FeaturePartitionedClassifierCV(loss, alphas=[1, 0.1], cv=KFold(3), tol=1e-8).fit(X, y)
    assert model.converged_ and np.isfinite(model.scores_).all() and model.scores_.shape == (2, 3)
    if loss == "multinomial" and classes > 2:
        train, test = np.r_[0, 40:120], np.arange(1, 40)
        peer = LogisticRegression(C=10 / len(train), tol=1e-10).fit(X[train], y[train])
        expected = metrics.log_loss(y[test], peer.predict_proba(X[test]), labels=peer.classes_)
        assert model.scores_[1, 0] == pytest.approx(-expected, rel=1e-5)


@pytest.mark.parametrize("weighted", [False, True])
def test_a_class_of_one_on_files_and_between_parties(venture, weighted):
    y = np.array(["rare"] * (1 + weighted) + ["a", "b"] * 60)[:120]
    data, own = split(X, y, 2, keep=1), {"weight": "w"} if weighted else {}
    if weighted:
        data["p0"]["w"] = 1.0 * (data["p0"]["id"] != "0001")
    venture.set_up(data, {"loss": "multinomial", "alpha": "cv", "folds": 2})
    with pytest.warns(tables.DataWarning, match="classes 'rare': every fold trains on them"):
        whole = venture.central(**own)
        parts = venture.in_threads(lambda name: venture.fit(name, **own if name == "p0" else {}))
    assert whole.folds.filter(fold=2)["id"].to_list() == ["0000"]
    assert all(each.summary()["converged"] for each in (whole, *parts))
    assert parts[1].summary()["alpha"] == pytest.approx(whole.summary()["alpha"])


def test_the_confidential_mode_singles_out_no_row(venture):
    data = split(X, np.array(["rare"] + ["a", "b"] * 60)[:120], 2, keep=1)
    venture.set_up(data, {"loss": "log_loss", "alpha": "cv", "folds": 2}, confidential=True, min_count=1)
    holder, other = venture.in_threads(helper=True)
    assert "only one of 'rare'" in str(holder) and "p0 stopped with an error" in str(other) and "rare" not in str(other)


@pytest.mark.parametrize(
    "model",
    [
        FeaturePartitionedRegressor("poisson"),
        FeaturePartitionedRegressorCV("poisson", alphas=2),
        FeaturePartitionedClassifier(),
    ],
    ids=["regressor", "cv", "classifier"],
)
def test_a_score_without_the_offset_warns(model):
    y, offset = 1.0 * (COUNTS > 3), X[:, 2]
    with pytest.warns(UserWarning, match="fitted with an offset"):
        model.fit(X, y, offset=offset).score(X, y)
    with treating_warnings("error"):
        model.score(X, y, offset=offset), model.score(X, y, offset=0), model.fit(X, y).score(X, y)


def test_a_search_passes_the_offset_on_as_the_warning_says():
    offset, model = X[:, 2], FeaturePartitionedRegressor(losses.Poisson(), "l2", tol=1e-9)
    with pytest.warns(UserWarning, match="set_score_request"):
        GridSearchCV(model, {"alpha": [0.0]}, cv=2).fit(X, COUNTS, offset=offset)
    with sklearn.config_context(enable_metadata_routing=True), treating_warnings("error"):
        model.set_fit_request(offset=True).set_score_request(offset=True)
        search = GridSearchCV(model, {"alpha": [0.0]}, cv=2).fit(X, COUNTS, offset=offset)
    peer = sm.GLM(COUNTS[60:], sm.add_constant(X[60:]), FAMILIES["poisson"], offset=offset[60:]).fit()
    expected = metrics.r2_score(COUNTS[:60], peer.predict(sm.add_constant(X[:60]), offset=offset[:60]))
    assert search.cv_results_["split0_test_score"][0] == pytest.approx(expected, rel=1e-5)


@pytest.mark.parametrize("scale", [1e-300, 1e300])
@pytest.mark.parametrize(
    ("model", "y"),
    [
        (FeaturePartitionedRegressor(alpha=0.1), COUNTS),
        (FeaturePartitionedRegressor("absolute_error", alpha=0.01), COUNTS),
        (FeaturePartitionedRegressor("root_mean_square", alpha=0.01), COUNTS),
        (FeaturePartitionedRegressor("poisson", None), COUNTS),
        (FeaturePartitionedRegressorCV(alphas=3, cv=2), COUNTS),
        (FeaturePartitionedClassifier(class_weight="balanced"), COUNTS > 3),
        (FeaturePartitionedClassifier("multinomial"), COUNTS % 3),
        (FeaturePartitionedClassifierCV(alphas=3, cv=2), COUNTS > 3),
    ],
)
def test_the_scale_of_the_weights_changes_no_fit(model, y, scale):
    weights, model = 1 + np.arange(120) % 3, sklearn.clone(model).set_params(tol=1e-9)
    expected = model.fit(X, y, weights).coef_
    assert_allclose(model.fit(X, y, scale * weights).coef_, expected, atol=1e-7)


@pytest.mark.parametrize("robust", [False, True])
def test_huge_weights_count_as_that_many_rows_in_the_errors(robust):
    model, weights = FeaturePartitionedRegressor(penalty=None, tol=1e-9), np.full(120, 1e300)
    errors = model.fit(X, COUNTS, weights).inference(X, COUNTS, weights, robust=robust)["std_error"]
    peer = sm.OLS(COUNTS, sm.add_constant(X)).fit()
    assert_allclose(1e150 * errors, peer.HC0_se if robust else peer.bse * np.sqrt(115 / 120), rtol=1e-6)
