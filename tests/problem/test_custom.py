"""Users' own losses and penalties."""

import cvxpy as cp
import fdadmm
import numpy as np
import pyproximal
import pytest
from fdadmm import FeaturePartitionedClassifier, FeaturePartitionedRegressor, losses, penalties
from problems import gaussian, real
from twin import Twin, bound, estimator, synthetic


def soft(v, step):
    return np.sign(v) * np.maximum(np.abs(v) - step, 0)


RESTATED_LOSSES = [
    ("squared_error", lambda e: e**2 / 2),
    ("sum_squares", lambda e: e @ e),
    ("sum_squares", pyproximal.L2(sigma=2.0)),
    ("absolute_error", np.abs),
    ("absolute_error", lambda e: np.abs(e).sum()),
    ("absolute_error", lambda e: np.linalg.norm(e, 1)),
    ("absolute_error", pyproximal.L1()),
    ("absolute_error", losses.Custom(np.abs, prox=soft)),
    ("absolute_error", losses.Custom(np.abs, subgradient=np.sign)),
    ("quantile", lambda e: np.maximum(0.2 * e, -0.8 * e)),
    ("huber", lambda e: np.where(np.abs(e) < 0.5, e**2 / 2, 0.5 * (np.abs(e) - 0.25))),
    ("epsilon_insensitive", lambda e: float(np.sum(np.maximum(np.abs(e) - 0.1, 0)))),
    ("log_loss", lambda m: np.log1p(np.exp(-m))),
    ("hinge", lambda m: np.maximum(1 - m, 0)),
    ("squared_hinge", lambda m: np.maximum(1 - m, 0) ** 2),
]


@pytest.mark.parametrize("weighted", [False, True])
@pytest.mark.parametrize(("name", "own"), RESTATED_LOSSES)
def test_a_restated_loss(name, own, weighted, solver):
    X, y = synthetic(name, 5)
    weights = np.arange(len(y)) % 3.0 if weighted else None
    model = estimator(name, solver=solver, penalty="l1", alpha=0.02).set_params(loss=own).fit(X, y, weights)
    excess = Twin(X, y, name, "l1", 0.02, 4, weights).excess(model.coef_, model.intercept_)
    assert excess < bound(name, solver)


@pytest.mark.parametrize("unit", [1e-6, 1, 1e6])
def test_a_power_loss_in_any_units(unit, solver):
    X, y = real("diabetes")
    model = FeaturePartitionedRegressor(lambda e: np.abs(e) ** 1.5, None, solver=solver).fit(X, y * unit)
    twin = Twin(X, y, lambda p, y, w: cp.power(cp.abs(p - y), 1.5), "none", 0, 4)
    assert twin.excess(model.coef_ / unit, model.intercept_ / unit) < 1e-6


def test_losses_that_differ_from_row_to_row(solver):
    X, y = synthetic("poisson", 6)
    model = FeaturePartitionedRegressor(lambda e: np.exp(e + y) - y * (e + y), "l2", alpha=0.1, solver=solver).fit(X, y)
    assert Twin(X, y, "poisson", "l2", 0.1, 4).excess(model.coef_, model.intercept_) < 1e-6
    weights = np.linspace(0.5, 1.5, len(y))
    model = FeaturePartitionedRegressor(lambda e: np.sum(weights * np.abs(e)), "l2", alpha=0.1, solver=solver).fit(X, y)
    assert Twin(X, y, "absolute_error", "l2", 0.1, 4, weights).excess(model.coef_, model.intercept_) < 1e-4


def test_a_loss_with_a_domain(solver):
    X, y = gaussian(80, 8)
    model = FeaturePartitionedRegressor(lambda e: np.where(e >= -0.3, e**2, np.inf), None, solver=solver).fit(X, y)
    x, level = cp.Variable(8), cp.Variable()
    least = cp.Problem(cp.Minimize(cp.sum_squares(X @ x + level - y)), [X @ x + level - y >= -0.3]).solve()
    errors = model.predict(X) - y
    assert errors.min() >= -0.3
    assert errors @ errors == pytest.approx(least, rel=1e-4)


def test_a_loss_is_given_whole_vectors_and_few_of_them():
    X, y = gaussian(5000, 4)
    shapes = []
    FeaturePartitionedRegressor(lambda e: shapes.append(e.shape) or np.abs(e).sum()).fit(X, y)
    assert set(shapes) == {(5000,)}
    assert len(shapes) < 1000


def test_solve_reports_the_users_own_values():
    X, y = gaussian(30, 4)
    result = fdadmm.solve([X[:, :2], X[:, 2:]], y, lambda e: np.cosh(e), lambda x: 1 + x**4)
    assert result.objective == pytest.approx(np.cosh(X @ result.x - y).sum() + np.sum(1 + result.x**4))


COUPLED = ["group_lasso", "max_norm", "total_variation", "sparse groups", "fused lasso"]
RAMP = np.linspace(0, 2, 20)
OWN_PENALTIES = [
    ("l1", np.abs),
    ("l1", lambda x: np.abs(x).sum()),
    ("l1", pyproximal.L1()),
    ("elasticnet", lambda x: np.abs(x).sum() / 2 + x @ x / 4),
    ("non_negative", lambda x: np.where(x >= 0, 0, np.inf)),
    ("box", lambda x: 0.0 if x.min() >= -0.5 and x.max() <= 1 else np.inf),
    ("box", pyproximal.Box(-0.5, 1.0)),
    ("group_lasso", np.linalg.norm),
    ("group_lasso", pyproximal.Euclidean()),
    ("group_lasso", penalties.Custom(np.linalg.norm, subgradient=lambda x: x / (np.linalg.norm(x) or 1))),
    ("max_norm", lambda x: np.abs(x).max()),
    ("total_variation", lambda x: np.abs(np.diff(x)).sum()),
    ("sparse groups", penalties.L1() + np.linalg.norm),
    ("fused lasso", lambda x: np.abs(x).sum() + np.abs(np.diff(x)).sum()),
    (lambda x: [RAMP @ cp.abs(x)], lambda x: RAMP * np.abs(x)),
    (lambda x: [cp.sum(cp.power(cp.abs(x), 1.5))], lambda x: np.abs(x) ** 1.5),
]


@pytest.mark.parametrize("alpha", [0.05, 2.0])
@pytest.mark.parametrize(("known", "own"), OWN_PENALTIES)
def test_a_restated_penalty_on_blocks_of_twenty(known, own, alpha):
    X, y = synthetic("squared_error", 7, rows=150, columns=60)
    y -= X[:, 20:40] @ np.linalg.lstsq(X, y)[0][20:40]  # so that one agent's optimum is on a kink
    twin = Twin(X, y, "squared_error", known, alpha, 3)
    model = FeaturePartitionedRegressor(penalty=own, alpha=alpha, partition=3).fit(X, y)
    assert twin.excess(model.coef_, model.intercept_) < 1e-6
    if known in COUPLED and not (hasattr(own, "prox") and own.prox):
        with pytest.raises(ValueError, match="couples its coefficients and has no prox"):
            model.set_params(solver="newton").fit(X, y)
    else:
        model.set_params(solver="newton").fit(X, y)
        assert twin.excess(model.coef_, model.intercept_) < 1e-6


@pytest.mark.parametrize(
    ("known", "own", "solver"),
    [(*OWN_PENALTIES[k], "admm") for k in (0, 7, 8, 11)] + [(*OWN_PENALTIES[k], "newton") for k in (0, 2, 8)],
)
def test_own_penalties_with_a_kinked_loss_on_unscaled_data(known, own, solver):
    X, y = real("mtcars")
    model = FeaturePartitionedRegressor(np.abs, own, alpha=0.1, partition=2, solver=solver).fit(X, y)
    assert Twin(X, y, "absolute_error", known, 0.1, 2).excess(model.coef_, model.intercept_) < bound(
        "absolute_error", solver
    )


def test_an_entrywise_penalty_gives_exact_zeros(diabetes):
    own, named = (FeaturePartitionedRegressor(penalty=p, alpha=20).fit(*diabetes).coef_ for p in (np.abs, "l1"))
    np.testing.assert_array_equal(own == 0, named == 0)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"loss": np.linalg.norm}, r"needs a prox.*losses.Custom\(value, prox="),
        ({"penalty": np.linalg.norm, "partition": 1}, r"40 columns.*penalties.Custom\(value, prox="),
        ({"penalty": lambda x: 0.0 if x @ x <= 1 else np.inf}, "infinite in places.*needs a prox"),
        ({"loss": np.sqrt}, "NaN"),
        ({"penalty": lambda x: np.nan}, "NaN"),
        ({"loss": lambda e: e[1:] ** 2}, r"returned shape \(49,\)"),
        ({"loss": lambda e: None}, "must return real numbers"),
        ({"loss": lambda e: np.log1p(e**2)}, "not convex"),
        ({"loss": lambda e: np.minimum(np.abs(e), 1).sum()}, "not convex"),
        ({"penalty": lambda x: np.sqrt(np.abs(x))}, "not convex"),
        ({"penalty": lambda x: np.sqrt(np.linalg.norm(x))}, "not convex"),
        ({"loss": losses.Custom(np.abs, prox=lambda v, step: v[1:])}, "prox returned shape"),
        ({"penalty": penalties.Custom(np.abs, prox=lambda v, step: v * np.nan)}, "prox returned NaN"),
    ],
)
def test_what_cannot_work_is_named(options, message):
    with pytest.raises(ValueError, match=message):
        FeaturePartitionedRegressor(**options).fit(*gaussian(50, 40))


@pytest.mark.parametrize("kind", [losses, penalties])
def test_an_exception_in_mid_fit_keeps_its_traceback(kind):
    calls = []

    def failing_prox(v, step):
        calls.append(step)
        return soft(v, step) if len(calls) < 40 else 1 / 0

    X, y = gaussian(50, 8)
    own = {"loss" if kind is losses else "penalty": kind.Custom(np.abs, failing_prox)}
    with pytest.raises(ZeroDivisionError) as caught:
        FeaturePartitionedClassifier(n_jobs=2, **own).fit(X, y > 0)
    assert caught.traceback[-1].name == "failing_prox"
