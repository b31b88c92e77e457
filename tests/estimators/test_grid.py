"""The grid of alphas starts from the model in which free columns and constraints are fitted."""

import cvxpy as cp
import numpy as np
import pytest
from fdadmm import FeaturePartitionedClassifierCV, FeaturePartitionedRegressorCV
from fdadmm._workflow.recipes import parse_penalty
from fdadmm.penalties import L1, L2, Box, GroupLasso, MaxNorm, NonNegative, TotalVariation
from numpy.testing import assert_allclose
from owners import joined, split
from scipy import sparse
from sklearn.linear_model import LassoCV, LinearRegression, LogisticRegression

RNG = np.random.default_rng(0)
X = RNG.normal(size=(150, 6)) + RNG.normal(size=(150, 1))
SCORES = X @ [2, -1, 0.5, 0.8, -0.6, 0.3] / 2 + RNG.normal(size=150)
X[:, [1, 4]] *= -1
WEIGHTS = np.arange(150.0) % 3

#: The target, and each row's loss.
LOSSES = {
    "squared_error": (SCORES, lambda p, y: (p - y) ** 2 / 2),
    "log_loss": (np.sign(SCORES), lambda p, y: cp.logistic(-cp.multiply(y, p))),
    "poisson": (np.floor(np.exp(SCORES / 2)), lambda p, y: cp.exp(p) - cp.multiply(y, p)),
    "absolute_error": (SCORES, lambda p, y: cp.abs(p - y)),
}
#: For two agents of three columns: the penalty, its part that can hold columns still, its ridge and its constraints.
PENALTIES = {
    "a free agent": ([None, "l1"], lambda x: cp.norm1(x[3:]), None, None),
    "a weight of zero": (L1([0, 1, 2, 1, 0, 1]), lambda x: cp.abs(x) @ np.array([0, 1, 2, 1, 0, 1]), None, None),
    "signs": (L1() + Box(None, 0), cp.norm1, None, lambda x: [x <= 0]),
    "free within bounds": ([NonNegative(), "l1"], lambda x: cp.norm1(x[3:]), None, lambda x: [x[:3] >= 0]),
    "bounds without zero": (L1() + L2() + Box(0.1, 2), cp.norm1, cp.sum_squares, lambda x: [x >= 0.1, x <= 2]),
    "columns in no group": (
        GroupLasso([1, 0, 2], [[1, 2], [3], [4, 5]]),
        lambda x: cp.norm(x[1:3]) + 2 * cp.norm(x[4:]),
        None,
        None,
    ),
    "sparse groups": (
        L1([0, 1, 1, 1, 1, 1]) + GroupLasso(1, [[1, 2], [3, 4]]) + NonNegative(),
        lambda x: cp.norm1(x[1:]) + cp.norm(x[1:3]) + cp.norm(x[3:5]),
        None,
        lambda x: [x >= 0],
    ),
    "variation": (TotalVariation(), lambda x: cp.tv(x[:3]) + cp.tv(x[3:]), None, None),
    "variation on a bound": (
        TotalVariation() + Box(None, 0),
        lambda x: cp.tv(x[:3]) + cp.tv(x[3:]),
        None,
        lambda x: [x <= 0],
    ),
    "fused": (TotalVariation() + L1(0.1), lambda x: cp.tv(x[:3]) + cp.tv(x[3:]) + cp.norm1(x) / 10, None, None),
    "max norm": ([None, MaxNorm() + NonNegative()], lambda x: cp.norm_inf(x[3:]), None, lambda x: [x[3:] >= 0]),
    "beside a ridge": (["l2", "l1"], lambda x: cp.norm1(x[3:]), lambda x: cp.sum_squares(x[:3]), None),
}


def held_part(loss, name, alpha):
    """Its value at the optimum, by CVXPY."""
    (y, row_loss), (_, held, ridge, constraints) = LOSSES[loss], PENALTIES[name]
    x, level = cp.Variable(6), cp.Variable()
    objective = WEIGHTS @ row_loss(X @ x + level, y) / WEIGHTS.sum() + alpha * (
        held(x) + (ridge(x) / 2 if ridge else 0)
    )
    cp.Problem(cp.Minimize(objective), constraints(x) if constraints else []).solve(cp.CLARABEL)
    return held(x).value


@pytest.mark.parametrize("name", PENALTIES)
@pytest.mark.parametrize("loss", LOSSES)
def test_the_first_alpha_is_where_the_penalty_lets_go(loss, name):
    kind = FeaturePartitionedClassifierCV if loss == "log_loss" else FeaturePartitionedRegressorCV
    (top,) = kind(loss, PENALTIES[name][0], alphas=1, cv=2, partition=2).fit(X, LOSSES[loss][0], WEIGHTS).alphas_
    least, above, below = (held_part(loss, name, factor * top) for factor in (3, 1.02, 0.9))
    assert above < least + 1e-5 and below > least + 1e-4


@pytest.mark.parametrize("form", [np.array, sparse.csr_array])
def test_a_large_column_that_a_constraint_shuts_out(form):
    data, y = X * [1e4, 1, 1, 1, 1, 1], X @ [-7, -4, 2, 1, 0, 0] + SCORES / 10
    model = FeaturePartitionedRegressorCV(penalty=L1() + NonNegative(), alphas=20).fit(form(data), y)
    peer = LassoCV(positive=True, alphas=model.alphas_, tol=1e-10).fit(data, y)
    gradient = (y - y.mean()) @ data / len(y)
    assert model.alphas_[0] == pytest.approx(gradient.max()) and gradient[0] < -1e3
    assert_allclose(model.coef_, peer.coef_, atol=1e-3)


@pytest.mark.parametrize("own_penalty", [None, L2(1e-3)])
@pytest.mark.parametrize("penalty", ["l1", "l2"])
def test_a_partners_columns_count_beside_a_large_free_one(penalty, own_penalty):
    rng = np.random.default_rng(0)
    own, other = 100 * rng.normal(size=(500, 1)), rng.normal(size=(500, 3))
    other[:, :1] += own / 10
    y = own[:, 0] + other @ [0, -0.5, 0.3] + 0.1 * rng.normal(size=500)
    model = FeaturePartitionedRegressorCV(penalty={"own": own_penalty, "other": penalty}, alphas=30)
    model.fit({"own": own, "other": other}, y)
    assert_allclose(model.coef_, LinearRegression().fit(np.c_[own, other], y).coef_, atol=0.02)
    assert np.abs(model.coef_path_[0, 1:]).max() < 0.1
    if penalty == "l1":
        residuals = y - LinearRegression().fit(own, y).predict(own)
        assert model.alphas_[0] == pytest.approx(np.abs(residuals @ other).max() / 500, rel=0.02)


def test_free_columns_under_the_multinomial_loss():
    y = np.digitize(SCORES, [-1, 1])
    model = FeaturePartitionedClassifierCV("multinomial", [None, "l1"], alphas=1, cv=2, partition=2).fit(X, y)
    peer = LogisticRegression(C=1e12, tol=1e-10, max_iter=1000).fit(X[:, :3], y)
    gradient = X[:, 3:].T @ (peer.predict_proba(X[:, :3]) - np.eye(3)[y]) / len(y)
    assert model.alphas_[0] == pytest.approx(np.abs(gradient).max(), rel=1e-4)


@pytest.mark.filterwarnings("ignore::fdadmm.tables.DataWarning")
@pytest.mark.parametrize("penalty", ["l1([0, 1, 1]) + box(0.01, 3)", "total_variation", "elasticnet([0, 1, 1], 1)"])
@pytest.mark.parametrize("loss", ["squared_error", "log_loss"])
@pytest.mark.parametrize("confidential", [False, True], ids=["plain", "confidential"])
def test_one_grid_in_every_runtime(venture, confidential, loss, penalty):
    data = split(X, LOSSES[loss][0], 2, keep=1)
    model = {"loss": loss, "penalty": penalty, "alpha": "cv", "folds": 2}
    venture.set_up(data, model, alignment="plain", **{"confidential": True} if confidential else {})
    grids = [each.summary()["cv"]["alphas"] for each in (*venture.in_threads(helper=confidential), venture.central())]
    assert not (confidential and grids.pop(1)), "only the label holder of a confidential fit has the grid"
    kind = FeaturePartitionedClassifierCV if loss == "log_loss" else FeaturePartitionedRegressorCV
    table, y = joined(data)
    peer = kind(loss, parse_penalty(penalty, 0.5), alphas=1, cv=2, partition=2).fit(table.to_numpy(), y)
    assert_allclose([grid[0] for grid in grids], peer.alphas_[0], rtol=1e-3)
