"""A user's loss of the target and the prediction, against CVXPY."""

import cvxpy as cp
import fdadmm
import numpy as np
import pytest
from fdadmm import FeaturePartitionedClassifier, FeaturePartitionedRegressor, FeaturePartitionedRegressorCV
from fdadmm._problem.custom.probing import UserFunction
from fdadmm._problem.custom.search import Search
from fdadmm.losses import Pointwise
from numpy.testing import assert_allclose
from scipy.special import wrightomega

RNG = np.random.default_rng(0)
X, WEIGHTS, OFFSET = RNG.standard_normal((200, 6)), RNG.integers(0, 3, 200), 0.3 * RNG.standard_normal(200)
SCORES = X[:, :3] @ [0.5, -0.4, 0.3]
COUNTS, AMOUNTS = RNG.poisson(np.exp(SCORES)), np.exp(SCORES + 0.3 * RNG.standard_normal(200))


def poisson(y, p):
    return np.exp(p) - y * p


#: The targets, and the loss in NumPy and in CVXPY.
CASES = {
    "poisson": (COUNTS, poisson, lambda y, p: cp.exp(p) - cp.multiply(y, p)),
    "large counts": (300 * COUNTS, poisson, lambda y, p: cp.exp(p) - cp.multiply(y, p)),
    "relative error": (1e4 * AMOUNTS, lambda y, p: np.abs(p / y - 1), lambda y, p: cp.abs(p / y - 1)),
    "shares": (
        AMOUNTS / (1 + AMOUNTS),
        lambda y, p: np.logaddexp(0, p) - y * p,
        lambda y, p: cp.logistic(p) - cp.multiply(y, p),
    ),
    "of errors": (AMOUNTS, lambda y, p: np.maximum(y - p, 3 * (p - y)), lambda y, p: cp.maximum(y - p, 3 * (p - y))),
    "costs": (
        np.where(AMOUNTS > 1, 1, -1),
        lambda y, p: (2 + y) * np.maximum(0, 1 - y * p),
        lambda y, p: cp.multiply(2 + y, cp.pos(1 - cp.multiply(y, p))),
    ),
    "a domain": (
        1 + AMOUNTS,
        lambda y, p: np.where(p > 0, p - y * np.log(p), np.inf),
        lambda y, p: p - cp.multiply(y, cp.log(p)),
    ),
}


@pytest.mark.parametrize("case", CASES)
def test_the_fit_is_cvxpys(case):
    y, function, twin = CASES[case]
    alpha, kind = 1e-6 if case == "relative error" else 0.01, FeaturePartitionedRegressor
    kind = FeaturePartitionedClassifier if case == "costs" else kind
    model = kind(Pointwise(function), "l1", alpha=alpha, max_iter=200).fit(X, y, WEIGHTS, OFFSET)
    x, level, unit, kept = cp.Variable(6), cp.Variable(), 1e4 if case == "relative error" else 1, WEIGHTS > 0
    each = twin(y[kept], (unit * (X @ x + level) + OFFSET)[kept])
    best = cp.Problem(cp.Minimize(WEIGHTS[kept] @ each / WEIGHTS.sum() + alpha * unit * cp.norm1(x))).solve("CLARABEL")
    found = function(y[kept], (X @ np.ravel(model.coef_) + model.intercept_ + OFFSET)[kept])
    assert np.average(found, weights=WEIGHTS[kept]) + alpha * np.abs(model.coef_).sum() <= best + 2e-6 * abs(best)


def test_folds_choose_the_alpha_of_the_built_in_loss():
    own, same = (
        FeaturePartitionedRegressorCV(loss, "l1", alphas=6, cv=3).fit(X, COUNTS, offset=OFFSET)
        for loss in (Pointwise(poisson), "poisson")
    )
    assert_allclose([own.alpha_, *own.alphas_], [same.alpha_, *same.alphas_], 2e-3)
    assert_allclose(own.scores_, same.scores_, 1e-3)
    assert_allclose(np.exp(own.predict(X)), same.predict(X), 2e-3)
    found, expected = (fdadmm.solve([X[:, :3], X[:, 3:]], COUNTS, loss=loss) for loss in (own.loss, "poisson"))
    assert found.objective == pytest.approx(expected.objective, rel=1e-6)


@pytest.mark.parametrize(
    ("function", "message"),
    [
        (lambda y, p: np.sum(poisson(y, p)), "one value for each row"),
        (lambda y, p: poisson(y, p - p.mean()), "each row by itself"),
        (lambda y, p: np.sqrt(np.abs(p / (1 + y) - 1)), "not convex"),
        (lambda y, p: p - y * np.log(p), "return np.inf outside its domain"),
        ("poisson", "needs a function"),
    ],
)
def test_what_cannot_be_fitted_is_refused(function, message):
    with pytest.raises(ValueError, match=message):
        FeaturePartitionedRegressor(Pointwise(function)).fit(X, COUNTS)


@pytest.mark.parametrize(("point", "step"), [(0.0, 19033.4955), (-6.59699145e7, 0.0246), (3.0, 1e-3)])
def test_the_search_finds_the_prox_from_far_away(point, step):
    """A slope can overflow on the way, and rounding can keep the first bracket from closing."""
    y = np.arange(1.0, 200)
    for loss, expected in (
        (lambda z: poisson(y, z), np.log(wrightomega(point + step * y + np.log(step)) / step) if point >= 0 else None),
        (lambda z: y * np.maximum(0, -z), np.where(point > 0, point, np.minimum(0, point + step * y))),
    ):
        search = Search(UserFunction("loss", len(y), loss, None, None), loss, 1.0)
        search(np.full(len(y), 10 * point), step)
        assert_allclose(
            search(np.full(len(y), point), step), point + step * y if expected is None else expected, 1e-7, 1e-5
        )
