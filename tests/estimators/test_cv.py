import numpy as np
import pytest
from fdadmm import (
    FeaturePartitionedClassifier,
    FeaturePartitionedClassifierCV,
    FeaturePartitionedRegressor,
    FeaturePartitionedRegressorCV,
    losses,
)
from fdadmm._engine import process
from problems import gaussian, real
from scipy import sparse
from sklearn.datasets import load_wine
from sklearn.linear_model import ElasticNetCV
from sklearn.model_selection import GridSearchCV, GroupKFold, KFold, StratifiedGroupKFold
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


@pytest.mark.parametrize(("cv", "count", "folds"), [(None, 16, 5), (4, 16, 4), (None, 3, 3)])
@pytest.mark.parametrize("loss", ["squared_error", "log_loss"])
def test_groups_stay_whole_without_a_splitter(loss, cv, count, folds):
    (X, y), groups = synthetic(loss, 0), np.char.add("ward ", (np.arange(80) % count).astype(str))
    kind = FeaturePartitionedClassifierCV if loss in MARGINS else FeaturePartitionedRegressorCV
    splitter = StratifiedGroupKFold if loss in MARGINS and count > folds else GroupKFold
    expected = kind(alphas=[0.1], cv=list(splitter(folds).split(X, y, groups))).fit(X, y)
    np.testing.assert_array_equal(kind(alphas=[0.1], cv=cv).fit(X, y, groups=groups).scores_, expected.scores_)


@pytest.mark.parametrize(
    ("cv", "groups", "words"),
    [
        (4, np.arange(20) % 3, "4 folds of whole groups .* groups has 3: lower cv"),
        (None, np.zeros(20), "groups has 1: leave groups out"),
        (1, np.arange(20), "cv must be"),
        (None, np.arange(19), "one value for each of the 20 rows"),
        (None, [np.nan, *range(19)], "groups has missing values"),
        (None, [None, *"ab" * 9, "c"], "groups has missing values"),
    ],
)
def test_bad_groups_are_named(cv, groups, words):
    with pytest.raises(ValueError, match=words):
        FeaturePartitionedRegressorCV(cv=cv).fit(*gaussian(20, 4), groups=groups)


FACTORS = 1.0 + np.arange(80) % 3


@pytest.mark.parametrize("kind", [FeaturePartitionedRegressorCV, FeaturePartitionedClassifierCV])
@pytest.mark.parametrize(
    "loss",
    [
        lambda e: FACTORS * np.abs(e - 1),
        lambda e: FACTORS @ (e - 1) ** 2,
        lambda e: FACTORS[: len(e)] * (e - 1) ** 2,
        lambda e: np.ones(80) * (e - 1) ** 2,
        losses.Custom(lambda e: (e - FACTORS) ** 2 / 2, lambda v, step: (v + step * FACTORS) / (1 + step)),
        losses.Custom(lambda e: e**2 / 2, lambda v, step: v / (np.ones(80) + step)),
    ],
    ids=["each", "total", "by position", "by length", "with a prox", "in the prox"],
)
def test_a_loss_that_differs_from_row_to_row_is_refused_before_the_first_fit(kind, loss, monkeypatch):
    monkeypatch.setattr(process, "run", lambda *_, **__: pytest.fail("a fit has begun"))
    with pytest.raises(ValueError, match=r"differs from row to row.* as sample_weight"):
        kind(loss).fit(*synthetic("log_loss", 0))


def test_a_loss_of_the_whole_vector_is_cross_validated():
    def prox(v, step):
        return v * max(0, 1 - step / np.sqrt(v @ v * len(v) + 1e-300))

    (X, y), options = synthetic("squared_error", 0), {"alphas": [0.1, 0.01], "cv": 2}
    own = FeaturePartitionedRegressorCV(losses.Custom(lambda e: np.sqrt(np.mean(e**2)), prox), "l1", **options)
    assert own.fit(X, y).converged_ and np.isfinite(own.scores_).all()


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
