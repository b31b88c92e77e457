"""Offsets, and the Gamma, Tweedie and multinomial losses, against scikit-learn and CVXPY."""

import cvxpy as cp
import numpy as np
import pytest
from fdadmm import (
    FeaturePartitionedClassifier,
    FeaturePartitionedClassifierCV,
    FeaturePartitionedRegressor,
    FeaturePartitionedRegressorCV,
    losses,
    tables,
)
from numpy.testing import assert_allclose
from owners import split
from problems import gaussian, real
from scipy import sparse
from sklearn.linear_model import ElasticNetCV, LogisticRegression, TweedieRegressor
from sklearn.metrics import log_loss
from sklearn.model_selection import StratifiedKFold
from sklearn.preprocessing import scale
from twin import LOSSES, PENALTIES, Twin, bound, estimator, synthetic, with_solvers

PEER = {"solver": "newton-cholesky", "tol": 1e-12, "max_iter": 1000}


@pytest.mark.parametrize(("loss", "solver"), with_solvers(name for name in LOSSES if name != "equality"))
def test_offsets(loss, solver):
    (X, y), rng = synthetic(loss, 1), np.random.default_rng(0)
    offset, weights = rng.normal(3, 1, len(y)), rng.integers(0, 3, len(y)).astype(float)
    model = estimator(loss, penalty="l1", alpha=0.02, solver=solver, label_holder=1).fit(X, y, weights, offset)
    twin = Twin(X, y, lambda p, y, w: LOSSES[loss][1](p + offset, y, w), "l1", 0.02, 4, weights)
    assert twin.excess(model.coef_, model.intercept_) < bound(loss, solver)


def test_offsets_in_predictions_scores_and_own_losses():
    (X, y), offset = gaussian(60, 4), np.linspace(-3, 3, 60)
    model = FeaturePartitionedRegressor(lambda e: np.abs(e) ** 1.5, alpha=0.01).fit(X, y + offset, offset=offset)
    assert_allclose(
        model.predict(X, offset),
        FeaturePartitionedRegressor(model.loss, alpha=0.01).fit(X, y).predict(X) + offset,
        atol=1e-3,
    )
    assert model.score(X, y + offset, offset=offset) > 0.95 > model.score(X, y + offset)
    for scoring in (None, "neg_mean_squared_error"):
        search = FeaturePartitionedRegressorCV(alphas=8, scoring=scoring, tol=1e-9)
        assert_allclose(search.fit(X, y + offset, offset=offset).scores_, search.fit(X, y).scores_, rtol=1e-6)
    model = FeaturePartitionedClassifier().fit(X, y > 0, offset=offset)
    assert_allclose(model.decision_function(X, offset), model.decision_function(X) + offset)
    assert_allclose(model.predict_proba(X, offset)[:, 1], 1 / (1 + np.exp(-model.decision_function(X, offset))))
    with pytest.raises(ValueError, match="one score for each row"):
        model.fit(X, np.digitize(y, [-1, 1]), offset=offset)
    with pytest.raises(ValueError, match="offset contains NaN"):
        model.fit(X, y > 0, offset=offset * np.nan)


@pytest.mark.parametrize("unit", [1, 1e9, 1e-9])
@pytest.mark.parametrize(("name", "power"), [("hitters", 2), ("doctor", 1.5), ("college", 1.1), ("mtcars", 1.9)])
def test_gamma_and_tweedie(name, power, unit, solver):
    X, y = real(name)
    X, weights, alpha = scale(X), 1 + np.arange(len(y)) % 3, 0.01
    loss = "gamma" if power == 2 else losses.Tweedie(power)
    model = FeaturePartitionedRegressor(loss, "l2", alpha=alpha * unit ** (2 - power), solver=solver, tol=1e-9)
    peer = TweedieRegressor(power=power, alpha=alpha, link="log", **PEER).fit(X, y, weights)
    assert_allclose(model.fit(X, y * unit, weights).predict(X), unit * peer.predict(X), rtol=1e-5)


@pytest.mark.filterwarnings("ignore::fdadmm.tables.DataWarning")
@pytest.mark.parametrize("power", [0, 1, 2])
def test_the_powers_at_which_tweedie_is_another_loss(power):
    X, y = real("mtcars")
    X, y = scale(X), y - 20 * (power == 0)
    expected = TweedieRegressor(power=power, alpha=0.1, **PEER).fit(X, y).predict(X)
    model = FeaturePartitionedRegressor(losses.Tweedie(power), "l2", alpha=0.1, tol=1e-9).fit(X, y)
    assert_allclose(model.predict(X), expected, atol=1e-4)
    data = split(X, y, keep=1)
    stored = tables.fit(data, "id", "y", loss=f"tweedie({power})", penalty="l2", alpha=0.1, tol=1e-9)
    assert_allclose(stored.predict(data, "id").sort("id")["prediction"], expected, atol=1e-4)


@pytest.mark.parametrize(
    ("loss", "y", "message"),
    [
        ("gamma", [1, 0, 2], "above 0"),
        ("tweedie", [1, -1, 2], "negative"),
        (losses.Tweedie(2), [1, 0, 2], "above 0"),
        (losses.Tweedie(2.5), [1, 1, 2], "power"),
        (losses.Tweedie(0.5), [1, 1, 2], "power"),
        ("multinomial", [0, 1, 2], "needs classes"),
    ],
)
def test_targets_that_do_not_suit(loss, y, message):
    with pytest.raises(ValueError, match=message):
        FeaturePartitionedRegressor(loss).fit(np.eye(3), y)


@pytest.mark.parametrize("name", ["wine", "digits"])
@pytest.mark.parametrize("form", ["dense", "sparse", "no intercept"])
def test_multinomial(name, form):
    X, y = real(name)
    X, y, weights, intercept = X[:500], y[:500], 1.0 + np.arange(len(y[:500])) % 3, form != "no intercept"
    model = FeaturePartitionedClassifier("multinomial", alpha=0.01, graph="line", tol=1e-9, fit_intercept=intercept)
    model.fit(sparse.csr_array(X) if form == "sparse" else X, y, weights)
    peer = LogisticRegression(C=100 / weights.sum(), fit_intercept=intercept, **PEER).fit(X, y, weights)
    assert_allclose(model.coef_, peer.coef_, atol=1e-5)
    assert_allclose(model.intercept_, peer.intercept_, atol=1e-4)
    assert_allclose(model.predict_proba(X), peer.predict_proba(X), atol=1e-5)


def classes(rows=150, columns=8, count=4):
    rng = np.random.default_rng(0)
    X = (rng.standard_normal((rows, columns)) + rng.standard_normal((rows, 1))) * rng.uniform(0.3, 3, columns)
    return X, (0.3 * X @ rng.standard_normal((columns, count)) + rng.gumbel(size=(rows, count))).argmax(axis=1)


@pytest.mark.parametrize("penalty", PENALTIES)
def test_multinomial_with_every_penalty(penalty):
    (X, y), x, level = classes(), cp.Variable((4, 8)), cp.Variable((1, 4))
    scores = X @ x.T + np.ones((len(y), 1)) @ level
    terms = [term for k in range(4) for j in range(0, 8, 2) for term in PENALTIES[penalty][1](x[k, j : j + 2])]
    objective = (cp.sum(cp.log_sum_exp(scores, axis=1)) - cp.sum(cp.multiply(np.eye(4)[y], scores))) / len(y)
    objective += 0.02 * sum(term for term in terms if not isinstance(term, cp.Constraint))
    least = cp.Problem(cp.Minimize(objective), [term for term in terms if isinstance(term, cp.Constraint)]).solve(
        cp.CLARABEL
    )
    model = FeaturePartitionedClassifier("multinomial", PENALTIES[penalty][0], alpha=0.02).fit(X, y)
    x.value, level.value = model.coef_, model.intercept_[None]
    assert abs(objective.value / least - 1) < 1e-6


@pytest.mark.parametrize("agents", [1, 3, 8])
def test_multinomial_without_a_penalty_has_scikit_learns_coefficients(agents):
    X, y = classes()
    model = FeaturePartitionedClassifier("multinomial", None, partition=agents, tol=1e-9).fit(X + 3, y)
    peer = LogisticRegression(C=np.inf, tol=1e-12, max_iter=10_000).fit(X + 3, y)
    assert_allclose(np.c_[model.coef_, model.intercept_], np.c_[peer.coef_, peer.intercept_], atol=1e-4)


def test_multinomial_in_the_estimators_life():
    (X, y), seen = classes(), []
    model = FeaturePartitionedClassifier("multinomial", callback=seen.append, warm_start=True).fit(X, y)
    assert_allclose(np.c_[seen[-1].coef, seen[-1].intercept], np.c_[model.coef_, model.intercept_])
    assert model.n_iter_ / 2 > model.fit(X, y).n_iter_
    two = FeaturePartitionedClassifier("multinomial", alpha=0.02, tol=1e-9).fit(X, y > 1)
    assert two.coef_.shape == (2, 8)
    assert_allclose(
        two.predict_proba(X),
        FeaturePartitionedClassifier(alpha=0.01, tol=1e-9).fit(X, y > 1).predict_proba(X),
        atol=1e-6,
    )
    search = FeaturePartitionedClassifierCV("multinomial", "l1", alphas=5, cv=2, tol=1e-8).fit(X, y)
    assert np.abs(search.coef_path_[0]).max() < 1e-6 < np.abs(search.coef_path_[1]).max()
    train, test = next(StratifiedKFold(2).split(X, y))
    fold = FeaturePartitionedClassifier("multinomial", "l1", alpha=search.alphas_[2], tol=1e-8).fit(X[train], y[train])
    assert search.scores_[2, 0] == pytest.approx(-log_loss(y[test], fold.predict_proba(X[test])), rel=1e-5)
    with pytest.raises(ValueError, match="needs Newton"):
        model.set_params(solver="admm").fit(X, y)


@pytest.mark.parametrize("rows", [slice(None), slice(30)], ids=["wholly", "partly"])
def test_separable_classes_have_no_multinomial_optimum(rows):
    X, y = classes()
    X[:, 0] = 0
    X[rows, 0] = y[rows] == 0
    with pytest.warns(match="unbounded"):
        assert not FeaturePartitionedClassifier("multinomial", None).fit(X, y).converged_


def test_a_list_of_l1_ratios():
    (X, y), ratios = real("diabetes"), [0.2, 0.9, 0.5]
    model = FeaturePartitionedRegressorCV(l1_ratio=ratios, alphas=20).fit(scale(X), y)
    peer = ElasticNetCV(l1_ratio=ratios, alphas=20, tol=1e-10, max_iter=100_000).fit(scale(X), y)
    assert (model.l1_ratio_, model.alpha_) == (peer.l1_ratio_, pytest.approx(peer.alpha_))
    assert_allclose(-2 * model.scores_, peer.mse_path_, rtol=1e-3)
