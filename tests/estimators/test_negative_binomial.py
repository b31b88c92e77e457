"""The negative binomial loss against R's glm.nb, statsmodels and CVXPY."""

import pickle

import cvxpy as cp
import fdadmm
import numpy as np
import pytest
import statsmodels.api as sm
from fdadmm import FeaturePartitionedRegressor, FeaturePartitionedRegressorCV
from fdadmm.losses import NegativeBinomial
from numpy.testing import assert_allclose
from reviewed import OWNERS, blocks, in_r, study
from scipy import optimize, stats
from sklearn.exceptions import ConvergenceWarning


def drawn(dispersion, level=1.0, rows=400, seed=0):
    rng = np.random.default_rng(seed)
    X = rng.standard_normal((rows, 6))
    means = np.exp(level + X[:, :3] @ [0.5, -0.3, 0.2])
    return X, rng.poisson(means * rng.gamma(1 / dispersion, dispersion, rows)).astype(float)


def most_likely(y, means, weights=1):
    def negative(log):
        return -np.sum(weights * stats.nbinom.logpmf(y, np.exp(-log), 1 / (1 + np.exp(log) * means)))

    return np.exp(optimize.minimize_scalar(negative, bounds=(-12, 6), options={"xatol": 1e-9}).x)


def test_an_estimated_dispersion_is_that_of_glm_nb(solver):
    table = study("visits")
    X, y, offset = blocks(table, OWNERS), table["visits"], np.log(table["years"])
    model = FeaturePartitionedRegressor("negative_binomial", None, solver=solver, tol=1e-10).fit(X, y, offset=offset)
    own = pickle.loads(pickle.dumps(model)).summary(X, y, offset=offset)
    assert_allclose(own.coefficients["coef"], in_r()["glm.nb/coef"], 1e-5)
    assert_allclose(own.coefficients["std_error"], in_r()["glm.nb/errors"], 1e-6)
    assert_allclose([model.dispersion_, own.log_likelihood, own.aic, own.bic], in_r()["glm.nb/fit"], 1e-7)
    assert_allclose(own.tests.drop_nulls("feature")["statistic"], in_r()["glm.nb/wald"][::2], 1e-5)
    assert len(model.history_.bytes) == model.n_iter_
    assert not hasattr(model.set_params(loss="poisson").fit(X, y), "dispersion_")


@pytest.mark.parametrize(("dispersion", "level"), [(1e-8, 1), (1e-4, 9), (0.5, -3), (2, 12), (30, 2)])
def test_counts_of_any_size_get_the_optimum(dispersion, level):
    X, y = drawn(dispersion, level, 2000)
    model = FeaturePartitionedRegressor(NegativeBinomial(dispersion), None, tol=1e-8).fit(X, y)
    peer = sm.GLM(y, sm.add_constant(X), sm.families.NegativeBinomial(alpha=dispersion))
    assert_allclose([model.intercept_, *model.coef_], peer.fit([level, *[0] * 6], tol=1e-12).params, 0, 1e-5)
    if dispersion > 1e-8:
        model = FeaturePartitionedRegressor("negative_binomial", None).fit(X, y)
        assert model.dispersion_ == pytest.approx(most_likely(y, model.predict(X)), rel=1e-4, abs=1e-5)


def test_under_a_penalty_each_of_the_two_is_best_for_the_other(solver):
    (X, y), weights = drawn(0.7), np.arange(400) % 3
    model = FeaturePartitionedRegressor("negative_binomial", "l1", alpha=0.2, solver=solver, tol=1e-8).fit(
        X, y, weights
    )
    assert model.dispersion_ == pytest.approx(most_likely(y, model.predict(X), weights), rel=1e-6)
    x, level = cp.Variable(6), cp.Variable()
    each = cp.multiply(y + 1 / model.dispersion_, cp.logistic(X @ x + level + np.log(model.dispersion_)))
    cp.Problem(
        cp.Minimize(weights @ (each - cp.multiply(y, X @ x + level)) / weights.sum() + 0.2 * cp.norm1(x))
    ).solve()
    assert_allclose(model.coef_, x.value, 0, 2e-4)


def test_counts_without_overdispersion_get_poissons_fit():
    X, y = drawn(1)[0], np.random.default_rng(1).binomial(6, 0.5, 400)
    model = FeaturePartitionedRegressor("negative_binomial", None).fit(X, np.c_[y, drawn(1)[1]])
    assert model.dispersion_[0] == 0 and 0.7 < model.dispersion_[1] < 1.3
    assert_allclose(model.coef_[0], FeaturePartitionedRegressor("poisson", None).fit(X, y).coef_, 0, 1e-4)


def test_cross_validation_ends_with_the_dispersion_at_its_alpha():
    X, y = drawn(0.4)
    model = FeaturePartitionedRegressorCV("negative_binomial", "l1", alphas=12, cv=3).fit(X, y)
    same = FeaturePartitionedRegressor("negative_binomial", "l1", alpha=model.alpha_).fit(X, y)
    assert_allclose([model.dispersion_, *model.coef_], [same.dispersion_, *same.coef_], 0, 1e-4)
    assert (model.loss, model.cv, model.scores_.shape) == ("negative_binomial", 3, (12, 3))
    assert_allclose(model.coef_path_[model.alphas_ == model.alpha_][0], model.coef_, 0, 0.01)


def test_bad_input_is_refused_and_a_short_fit_says_so():
    X, y = drawn(0.4)
    for kind in (FeaturePartitionedRegressor, FeaturePartitionedRegressorCV):
        with pytest.raises(ValueError, match="negative in row 3"):
            kind("negative_binomial").fit(X, np.where(np.arange(400) == 3, -1, y))
    with pytest.raises(ValueError, match="dispersion must be"):
        FeaturePartitionedRegressor(NegativeBinomial(-1)).fit(X, y)
    with pytest.raises(ValueError, match="needs a dispersion"):
        fdadmm.solve([X[:, :3], X[:, 3:]], y, loss="negative_binomial")
    with pytest.warns(ConvergenceWarning, match="max_iter=4"):
        assert not FeaturePartitionedRegressor("negative_binomial", None, max_iter=4).fit(X, y).converged_
