"""What a user of scikit-learn's ElasticNet expects to find."""

import pickle

import fdadmm
import joblib
import numpy as np
import pandas as pd
import pytest
from fdadmm import FeaturePartitionedRegressor as Regressor
from fdadmm import FeaturePartitionedRegressorCV as RegressorCV
from fdadmm import _core, tables
from fdadmm._problem.checks import threads
from fdadmm.penalties import L1, L2, Box, GroupLasso, NonNegative
from harness import treating_warnings
from numpy.testing import assert_allclose, assert_array_equal
from problems import gaussian
from scipy import sparse
from sklearn.base import clone
from sklearn.exceptions import DataConversionWarning, NotFittedError
from sklearn.linear_model import ElasticNet, ElasticNetCV, LinearRegression, PoissonRegressor

TIGHT = {"tol": 1e-13, "max_iter": 100_000}


def targets(rows, columns, count=3):
    X, rng = gaussian(rows, columns)[0] + 2, np.random.default_rng(1)
    return X, (X @ rng.normal(size=(columns, count)) + rng.normal(size=(rows, count))) * [1, 10, 0.3][:count] + 5


@pytest.mark.parametrize("solver", ["auto", "newton"])
def test_positive(solver):
    X, y = gaussian(60, 10)
    model = Regressor(alpha=0.05, positive=True, solver=solver, tol=1e-10).fit(X, y)
    assert_allclose(model.coef_, ElasticNet(alpha=0.05, positive=True, **TIGHT).fit(X, y).coef_, atol=1e-7)
    assert model.coef_.min() == 0


def test_positive_joins_each_agents_own_penalty():
    X, y = gaussian(60, 4)
    given = {"alpha": 0.1, "partition": 2, "tol": 1e-10}
    model = Regressor(penalty=[Box(-1, 0.05), None], positive=True, **given).fit(X, y)
    assert_allclose(model.coef_, Regressor(penalty=[Box(0, 0.05), "non_negative"], **given).fit(X, y).coef_, atol=1e-8)
    with pytest.raises(ValueError, match="positive must be True or False"):
        Regressor(positive="yes").fit(X, y)
    with pytest.raises(ValueError, match="constraint"):
        Regressor(penalty=None, positive=True).fit(X, y).inference(X, y)
    with pytest.raises(ValueError, match="non_negative"):
        tables.fit({"a": pd.DataFrame({"x": X[:, 0], "y": y})}, target="y", by_position=True, positive=True)


@pytest.mark.parametrize("scoring", [None, "r2"])
@pytest.mark.parametrize("options", [{}, {"positive": True}, {"l1_ratio": [0.3, 1]}])
def test_the_path_of_errors(options, scoring):
    X, y = gaussian(60, 8, noise=2)
    model = RegressorCV(alphas=7, cv=3, scoring=scoring, tol=1e-9, **options).fit(X, y)
    each = zip(np.atleast_1d(model.l1_ratio), np.atleast_2d(model.alphas_), strict=True)
    peers = [ElasticNetCV(**options | TIGHT | {"l1_ratio": ratio, "alphas": own, "cv": 3}) for ratio, own in each]
    assert_allclose(model.mse_path_, np.squeeze([peer.fit(X, y).mse_path_ for peer in peers]), rtol=1e-6)
    assert 0 <= model.dual_gap_ < 1e-6 and model.sparse_coef_.shape == (1, 8)


def test_attributes_that_do_not_apply_say_why():
    X, y = gaussian(40, 4)
    model = RegressorCV("huber", alphas=2, cv=2).fit(X, y)
    for name in ("mse_path_", "dual_gap_"):
        with pytest.raises(AttributeError, match="squared loss"):
            getattr(model, name)
    assert not hasattr(Regressor(penalty=GroupLasso()).fit(X, y), "dual_gap_")
    for name in ("mse_path_", "dual_gap_", "sparse_coef_"):
        with pytest.raises(NotFittedError):
            getattr(RegressorCV(), name)


@pytest.mark.parametrize("form", [np.asarray, sparse.csr_array, pd.DataFrame])
@pytest.mark.parametrize("intercept", [True, False])
@pytest.mark.parametrize("shape", [(200, 8), (10, 8), (20, 50)])
def test_several_targets(shape, intercept, form):
    (X, Y), weights = targets(*shape), np.random.default_rng(0).integers(0, 4, shape[0])
    model = Regressor(alpha=0.3, fit_intercept=intercept, tol=1e-10).fit(form(X), pd.DataFrame(Y), weights)
    peer = ElasticNet(alpha=0.3, fit_intercept=intercept, **TIGHT).fit(X, Y, weights)
    assert_allclose(model.coef_, peer.coef_, atol=1e-6)
    assert_allclose(model.predict(form(X)), peer.predict(X), atol=1e-5)
    assert model.score(form(X), Y, weights) == pytest.approx(peer.score(X, Y, weights))
    assert_array_equal(model.sparse_coef_.toarray(), model.coef_)
    assert model.dual_gap_.shape == model.intercept_.shape == (3,) and model.coef_blocks_[0].shape[0] == 3


def test_targets_share_one_factor_even_if_they_are_exact_constant_or_equal(monkeypatch):
    X, Y = targets(300, 6)
    Y = np.c_[X @ np.arange(6), np.full(300, 2), Y, Y[:, :1], Y[:, :1] + 1e-7 * X[:, :1] ** 2]
    calls, pool = [], _core.pool
    monkeypatch.setattr(_core, "pool", lambda *given, **more: calls.append(pool(*given, **more)) or calls[-1])
    model = Regressor(penalty=None, tol=1e-10).fit(X, Y)
    assert len(calls) == 1 and calls[0][0].shape == (13, 13)
    assert_allclose(model.predict(X), LinearRegression().fit(X, Y).predict(X), atol=1e-7)


def test_several_targets_with_another_loss_an_offset_and_a_warm_start():
    rng = np.random.default_rng(0)
    X, exposure = rng.normal(size=(100, 4)), rng.uniform(1, 3, 100)
    Y = rng.poisson(exposure[:, None] * np.exp(X[:, :2] / 2))
    model = Regressor("poisson", "l2", alpha=0.01, tol=1e-9, warm_start=True).fit(X, Y, offset=np.log(exposure))
    for own, found in zip(Y.T, model.predict(X, np.log(exposure)).T, strict=True):
        peer = PoissonRegressor(alpha=0.01 / exposure.mean(), tol=1e-12, solver="newton-cholesky")
        assert_allclose(found, exposure * peer.fit(X, own / exposure, exposure).predict(X), rtol=1e-6)
    cold = model.n_iter_
    assert pickle.loads(pickle.dumps(model)).fit(X, Y, offset=np.log(exposure)).n_iter_ < cold


def test_one_column_of_targets_and_bad_ones():
    X, Y = targets(30, 4)
    with pytest.warns(DataConversionWarning):
        assert Regressor().fit(X, Y[:, :1]).predict(X).shape == (30,)
    with pytest.raises(ValueError, match="one target at a time"):
        RegressorCV().fit(X, Y)
    with pytest.raises(ValueError, match="one target"):
        Regressor(penalty=None).fit(X, Y).inference(X, Y)
    with pytest.raises(ValueError, match="y is sparse"):
        Regressor().fit(X, sparse.csr_array(Y))
    with pytest.raises(ValueError, match="column 0 of agent 0 contains NaN"):
        Regressor().fit(X * [np.nan, 1, 1, 1], Y)
    with pytest.raises(ValueError, match="column 1 of y contains infinity"):
        Regressor().fit(X, Y * [1, np.inf, 1])


@pytest.mark.parametrize("seed", range(40))
def test_the_gap_bounds_the_excess_after_any_number_of_rounds(seed):
    rng = np.random.default_rng(seed)
    X, y = gaussian(*[(50, 6), (15, 40)][seed % 2], seed)
    X, weights = X + rng.choice([0, 3]), rng.uniform(0, 2, len(y))
    given = {"alpha": 10 ** rng.uniform(-1.5, 0), "l1_ratio": rng.choice([0, 0.5, 1 - 1e-9, 1])}
    given |= {"positive": bool(rng.integers(2)), "fit_intercept": bool(rng.integers(2))}

    def objective(model):
        x, share = model.coef_, given["l1_ratio"]
        penalty = given["alpha"] * (share * abs(x).sum() + (1 - share) * x @ x / 2)
        return np.average((model.predict(X) - y) ** 2, weights=weights) / 2 + penalty

    with treating_warnings("ignore"):
        least = objective(ElasticNet(**given, tol=1e-13, max_iter=20_000).fit(X, y, weights))
    model = Regressor(**given, solver=["admm", "newton"][seed % 3 == 0])
    for rounds in (1, 3, 10):
        model.set_params(tol=0, max_iter=rounds).fit(X, y, weights)
        assert objective(model) - least <= model.dual_gap_ + 1e-14
    assert 0 <= model.set_params(tol=1e-10, max_iter=5000).fit(X, y, weights).dual_gap_ < 1e-6 * least


def test_the_gap_of_a_ridge_is_the_known_one():
    X, y = gaussian(40, 5)
    model = Regressor("sum_squares", "l2", alpha=0.7, fit_intercept=False, tol=0, max_iter=5).fit(X, y)
    gradient = 2 * X.T @ (X @ model.coef_ - y) / 40 + 0.7 * model.coef_
    assert model.dual_gap_ == pytest.approx(gradient @ gradient / (2 * 0.7))


def test_a_sum_of_penalties_prints_as_one():
    model = Regressor(penalty=2 * (L1(0.5) + L2()) + 3 * GroupLasso() + NonNegative())
    written = "2 * (L1(weight=0.5) + L2()) + 3 * GroupLasso() + NonNegative()"
    assert repr(model.penalty) == written and written in repr(clone(model)) and "_Sum" not in model._repr_html_()
    assert model.set_params(penalty__left__right__factor=4).get_params()["penalty__left__right__factor"] == 4
    with pytest.raises(ValueError, match="Invalid parameter 'size'"):
        L1().set_params(size=1)


def test_the_public_modules_are_listed():
    listed = {name for name in dir(fdadmm) if not name.startswith("_")}
    assert listed == {*fdadmm.__all__, "dask", "plot", "tables"} - {"__version__"}


def test_all_threads_are_those_that_the_limits_allow(monkeypatch):
    monkeypatch.setattr(joblib, "cpu_count", lambda: 6)
    for limit, expected in [("", 6), ("4", 4), ("2,1", 2), ("64", 6), ("0", 6), ("many", 6)]:
        monkeypatch.setenv("OMP_NUM_THREADS", limit)
        assert (threads(-1), threads(-2), threads(3)) == (expected, expected - 1, 3)
    monkeypatch.undo()
    monkeypatch.delenv("OMP_NUM_THREADS", raising=False)
    monkeypatch.setenv("LOKY_MAX_CPU_COUNT", "1")
    assert threads(-1) == 1
