"""Huge targets, weak penalties, optima at infinity, and an early but honest stop among kinks."""

import numpy as np
import pytest
from fdadmm import FeaturePartitionedClassifier, FeaturePartitionedRegressor, losses
from harness import treating_warnings
from problems import above_scikit_learn, real
from sklearn.exceptions import ConvergenceWarning
from sklearn.linear_model import QuantileRegressor
from twin import MARGINS, Twin

NETWORKS = [{}, {"graph": "ring", "label_holder": 0}]


@pytest.fixture
def build(solver):
    def estimator(loss, penalty=None, **options):
        kind = FeaturePartitionedClassifier if loss in MARGINS else FeaturePartitionedRegressor
        return kind(loss, penalty, **{"max_iter": 10_000, "solver": solver} | options)

    return estimator


ROBUST = [
    ("absolute_error", "absolute_error"),
    ("quantile", losses.Quantile(0.8)),
    ("huber", losses.Huber(0.5)),
    ("epsilon_insensitive", "epsilon_insensitive"),
    ("absolute_error", np.abs),
]


@pytest.mark.parametrize(("count", "weighted", "size"), [(1, False, 9_999_999_999), (6, True, 1e18)])
@pytest.mark.parametrize(("name", "loss"), ROBUST)
def test_huge_targets_do_not_loosen_a_robust_fit(build, name, loss, count, weighted, size):
    rng = np.random.default_rng(0)
    X = rng.normal(size=(300, 8))
    y = X @ np.arange(1, 9.0) + rng.normal(size=300)
    weights = rng.integers(1, 4, 300).astype(float) if weighted else None
    signs = np.resize([1, -1, 1], count)
    model = build(loss).fit(X, np.r_[size * signs, y[count:]], weights)
    # Beyond the predictions, a target's size does not move the optimum.
    twin = Twin(X, np.r_[70 * signs, y[count:]], name, "none", 0, 4, weights)
    assert model.converged_
    assert twin.excess(model.coef_, model.intercept_) < 1e-5


def separable(rng):
    X, y = rng.normal(size=(60, 4)), np.arange(60) >= 57
    X[:, 0] += np.r_[[0] * 30, [1] * 29, 2]
    X[-3:, 1] += 3
    return "log_loss", X, y, 1e-7


def rare_class(rng):
    X = rng.normal(size=(1000, 8))
    risk = X[:, 0] + rng.normal(size=1000)
    return "log_loss", X, risk >= np.sort(risk)[-5], 1e-6


def counts_of_all_sizes(rng):
    X = rng.normal(size=(200, 8))
    return "poisson", X, rng.poisson(np.exp(3 * X[:, 0] + 2 * X[:, 3])), 0.01


def flag(rng):
    X = rng.normal(size=(400, 4))
    X[:, 3] = flagged = rng.random(400) < 0.2
    return "log_loss", X, (rng.logistic(size=400) < X[:, 0]) | flagged, 0


def flag_with_a_weak_penalty(rng):
    return *flag(rng)[:3], 1e-8


def flag_with_one_exception(rng):
    loss, X, y, alpha = flag(rng)
    y[np.argmax(X[:, 3])] = False
    return loss, X, y, alpha


def heavy_tails(rng):
    X = np.exp(2 * rng.normal(size=(300, 4)))
    return "log_loss", X, rng.logistic(size=300) < X[:, 0] - X[:, 1], 0


def far_rows(rng):
    X = rng.normal(size=(300, 4))
    y = rng.logistic(size=300) < X[:, 0] - X[:, 1]
    X[0, 0], X[1, 1], y[:2] = 1e4, 1e4, True
    return "log_loss", X, y, 0


FINITE = [
    separable,
    rare_class,
    counts_of_all_sizes,
    flag_with_a_weak_penalty,
    flag_with_one_exception,
    heavy_tails,
    far_rows,
]


@pytest.mark.parametrize("case", FINITE)
def test_a_distant_optimum_is_reached(build, case):
    loss, X, y, alpha = case(np.random.default_rng(0))
    model = build(loss, "l2", alpha=alpha).fit(X, y)
    assert model.converged_
    assert model.n_iter_ < 3000
    assert above_scikit_learn(model, X, y, alpha) < 1e-6


def categories(rng):
    """Dummies at different agents, and the rows of the category that has none."""
    category = rng.integers(0, 5, 400)
    X = rng.normal(size=(400, 8))
    X[:, ::2] = np.eye(5)[category, 1:]
    return X, category == 0


def reference_category_of_one_class(rng):
    X, reference = categories(rng)
    return "log_loss", X, (rng.logistic(size=400) < X[:, 1]) & ~reference, 0


def reference_category_of_zero_counts(rng):
    X, reference = categories(rng)
    return "poisson", X, rng.poisson(np.exp(2 + X[:, 1] / 2)) * ~reference, 0


def category_of_zero_counts(rng):
    X, _ = categories(rng)
    return "poisson", X, rng.poisson(np.exp(X[:, 1] / 2)) * (1 - X[:, 2]), 0


@pytest.mark.parametrize("network", NETWORKS)
@pytest.mark.parametrize(
    "case", [flag, reference_category_of_one_class, reference_category_of_zero_counts, category_of_zero_counts]
)
def test_an_optimum_at_infinity_says_so(build, case, network):
    loss, X, y, _ = case(np.random.default_rng(0))
    with pytest.warns(ConvergenceWarning, match="unbounded"):
        model = build(loss, **network).fit(X, y)
    assert not model.converged_
    assert model.n_iter_ < 3000


def test_only_a_penalty_on_the_separating_column_makes_the_optimum_finite(build):
    loss, X, y, _ = flag(np.random.default_rng(1))
    assert build(loss, [None, None, None, "l2"], alpha=1e-4).fit(X, y).converged_
    for penalty in (["l2", "l2", "l2", None], "non_negative"):
        with pytest.warns(ConvergenceWarning, match="unbounded"):
            build(loss, penalty, alpha=1e-4).fit(X, y)


def above_the_median_fit(model, X, y):
    peer = QuantileRegressor(alpha=0).fit(X, y)
    return np.abs(model.predict(X) - y).mean() / np.abs(peer.predict(X) - y).mean() - 1


def test_a_median_fit_stops_soon_after_it_is_accurate(build):
    X, y = real("ames")
    model = build("absolute_error").fit(X[:, :8], y)
    assert model.n_iter_ < 1100
    assert above_the_median_fit(model, X[:, :8], y) < 2e-6


@pytest.mark.parametrize("difference", [1e-3, 3e-4])
def test_a_median_fit_does_not_stop_on_a_plateau(build, difference):
    rng = np.random.default_rng(0)
    X = rng.normal(size=(1000, 8))
    y = X @ np.arange(1, 9.0) + rng.normal(size=1000)
    X[:, 7] = X[:, 0] + difference * X[:, 7]
    with treating_warnings("ignore", ConvergenceWarning):
        model = build("absolute_error", max_iter=1500).fit(X, y)
    assert not model.converged_ or above_the_median_fit(model, X, y) < 1e-5
