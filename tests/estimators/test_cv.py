import numpy as np
import pytest
from fdadmm import (
    FeaturePartitionedClassifier,
    FeaturePartitionedClassifierCV,
    FeaturePartitionedRegressor,
    FeaturePartitionedRegressorCV,
    losses,
)
from problems import gaussian, real
from scipy import sparse
from sklearn.datasets import load_wine
from sklearn.linear_model import ElasticNetCV
from sklearn.model_selection import GridSearchCV, GroupKFold, KFold
from sklearn.preprocessing import scale
from sklearn.utils.estimator_checks import parametrize_with_checks
from twin import MARGINS, synthetic


@pytest.mark.parametrize("l1_ratio", [0.5, 1])
@pytest.mark.parametrize("name", ["diabetes", "hitters", "mtcars", "tall", "wide", "weighted", "sparse"])
def test_the_alpha_is_that_of_elastic_net_cv(name, l1_ratio):
    shapes = {"tall": (2000, 30), "wide": (40, 90), "weighted": (100, 20), "sparse": (200, 20)}
    X, y = gaussian(*shapes[name], noise=5) if name in shapes else real(name)
    X = sparse.csr_array(X * (X > 0.5)) if name == "sparse" else X if name == "diabetes" else scale(X)
    weights = np.arange(len(y)) % 4 if name == "weighted" else None
    peer = ElasticNetCV(l1_ratio=l1_ratio, tol=1e-11, max_iter=10**6).fit(X, y, sample_weight=weights)
    model = FeaturePartitionedRegressorCV(l1_ratio=l1_ratio, graph="ring").fit(X, y, weights)
    np.testing.assert_allclose(model.alphas_, peer.alphas_, rtol=1e-9)
    np.testing.assert_allclose(-2 * model.scores_, peer.mse_path_, rtol=1e-3)
    assert model.alpha_ == pytest.approx(peer.alpha_)
    np.testing.assert_allclose(model.predict(X), peer.predict(X), atol=1e-3 * y.std())
    assert model.converged_
    assert np.array_equal(model.coef_path_[model.alphas_ == model.alpha_][0], model.coef_)


@pytest.mark.parametrize("penalty", ["l1", "group_lasso", "max_norm"])
@pytest.mark.parametrize("loss", ["sum_squares", "huber", "poisson", "root_mean_square", "quantile", "log_loss"])
def test_the_grid_starts_where_the_first_coefficient_does(loss, penalty):
    X, y = synthetic(loss, 0, rows=81)
    kind = FeaturePartitionedClassifierCV if loss in MARGINS else FeaturePartitionedRegressorCV
    model = kind(loss, penalty, alphas=2, eps=0.8, cv=2, tol=1e-7).fit(X, y, 1 + np.arange(81) % 3)
    first, second = np.abs(model.coef_path_).reshape(2, -1).max(axis=1)
    assert first < 0.2 * second


@pytest.mark.parametrize("scoring", ["accuracy", "neg_log_loss"])
def test_the_scores_are_those_of_a_grid_search(scoring):
    X, y = load_wine(return_X_y=True)
    X, y, alphas = scale(X), np.array(["a", "b", "c"])[y], [1.0, 0.1, 0.01]
    search = GridSearchCV(FeaturePartitionedClassifier(tol=1e-8), {"alpha": alphas}, scoring=scoring).fit(X, y)
    model = FeaturePartitionedClassifierCV(alphas=alphas, scoring=scoring, tol=1e-8, n_jobs=2).fit(X, y)
    np.testing.assert_allclose(model.scores_.mean(axis=1), search.cv_results_["mean_test_score"], rtol=1e-4)
    np.testing.assert_allclose(model.predict_proba(X), search.predict_proba(X), atol=1e-4)
    assert model.coef_path_.shape == (3, 3, 13)


def test_a_ridge_grid_surrounds_the_best_alpha():
    model = FeaturePartitionedClassifierCV(cv=3).fit(*synthetic("log_loss", 0))
    assert model.alphas_[-1] < model.alpha_ < model.alphas_[0]


def test_blocks_groups_and_a_loss_of_ones_own():
    X, y = synthetic("absolute_error", 1)
    blocks, groups, alphas = {"a": X[:, :5], "b": X[:, 5:]}, np.arange(80) % 7, [0.3, 0.03]
    own = FeaturePartitionedRegressorCV(lambda e: np.abs(e), "l1", alphas=alphas, cv=GroupKFold(3))
    named = FeaturePartitionedRegressorCV(losses.AbsoluteError(), "l1", alphas=alphas, cv=GroupKFold(3))
    own.fit(blocks, y, groups=groups)
    named.set_params(scoring="neg_mean_absolute_error").fit(blocks, y, groups=groups)
    np.testing.assert_allclose(own.scores_, named.scores_, rtol=1e-2)
    single = FeaturePartitionedRegressor("absolute_error", "l1", alpha=own.alpha_).fit(blocks, y)
    np.testing.assert_allclose(own.coef_, single.coef_, atol=1e-2)


def test_threads_do_not_change_the_result(diabetes):
    one, two = (FeaturePartitionedRegressorCV(alphas=10, n_jobs=n).fit(*diabetes) for n in (1, 2))
    assert np.array_equal(one.scores_, two.scores_)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"alphas": []}, "alphas is empty"),
        ({"alphas": [1, -1]}, "each of alphas"),
        ({"alphas": 0}, "alphas must be"),
        ({"eps": 2}, "eps must be"),
        ({"cv": []}, "no fold"),
        ({"cv": KFold(2)}, "only one class"),
    ],
)
def test_bad_parameters_are_named(options, words):
    with pytest.raises(ValueError, match=words):
        FeaturePartitionedClassifierCV(**options).fit(gaussian(20, 4)[0], np.arange(20) < 10)


@pytest.mark.filterwarnings("ignore:The fit did not converge in max_iter=1000")
@parametrize_with_checks(
    [FeaturePartitionedRegressorCV(alphas=5, cv=3), FeaturePartitionedClassifierCV(alphas=3, eps=0.1, cv=3)]
)
def test_scikit_learn_checks(estimator, check):
    check(estimator)
