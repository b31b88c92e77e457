"""Every loss with every penalty, against CVXPY and scikit-learn."""

import fdadmm
import numpy as np
import pytest
from fdadmm import FeaturePartitionedClassifier, FeaturePartitionedRegressor, losses, penalties
from problems import TOPOLOGIES, gaussian, real
from scipy import sparse
from sklearn.exceptions import ConvergenceWarning
from sklearn.linear_model import LogisticRegression, PoissonRegressor, QuantileRegressor
from sklearn.model_selection import GridSearchCV
from sklearn.preprocessing import scale
from sklearn.svm import SVC
from twin import KINKED, LOSSES, MARGINS, PENALTIES, Twin, bound, estimator, synthetic, with_solvers


def real_for(loss):
    if loss == "equality":
        X, y = real("digits")
        return X[:12], y[:12]
    if loss in MARGINS:
        X, y = real("diabetes")
        return X, np.where(y > 140, 1.0, -1.0)
    return real("diabetes" if loss == "poisson" else "mtcars")


@pytest.mark.parametrize(("loss", "solver"), with_solvers(LOSSES))
def test_every_pair_on_real_data(loss, solver):
    X, y = real_for(loss)
    for name, (penalty, _) in PENALTIES.items():
        model = estimator(loss, solver=solver, penalty=penalty, alpha=0.05, graph="ring").fit(X, y)
        assert Twin(X, y, loss, name, 0.05, 4).excess(model.coef_, model.intercept_) < bound(loss, solver), name


@pytest.mark.parametrize(("loss", "solver"), with_solvers(LOSSES))
def test_every_pair_on_random_problems(loss, solver):
    for seed, (name, (penalty, _)) in enumerate(PENALTIES.items(), 100 * list(LOSSES).index(loss)):
        rng, (X, y) = np.random.default_rng(seed), synthetic(loss, seed)
        weights = rng.integers(0, 4, len(y)).astype(float) if seed % 2 else None
        alpha, agents = 10 ** rng.uniform(-3, -1), int(rng.integers(1, 6))
        network = {
            "partition": agents,
            "graph": str(rng.choice(TOPOLOGIES)),
            "label_holder": [None, 0][rng.integers(2)],
        }
        model = estimator(loss, solver=solver, penalty=penalty, alpha=alpha, random_state=0, **network)
        data, twin = sparse.csr_array(X) if seed % 3 else X, Twin(X, y, loss, name, alpha, agents, weights)
        model.fit(data, y, weights)
        assert twin.excess(model.coef_, model.intercept_) < bound(loss, solver), name
        if loss in KINKED:
            model.set_params(tol=1e-9, max_iter=10**6).fit(data, y, weights)
            assert twin.excess(model.coef_, model.intercept_) < 1e-6, name


@pytest.mark.parametrize(("loss", "solver"), with_solvers(["huber", "absolute_error", "log_loss", "max_error"]))
def test_a_different_penalty_at_each_agent(loss, solver):
    (X, y), names = synthetic(loss, 1), ["l1", "fused lasso", "none", "box"]
    model = estimator(
        loss, solver=solver, penalty=[PENALTIES[name][0] for name in names], alpha=0.03, label_holder=2
    ).fit(X, y)
    assert Twin(X, y, loss, names, 0.03, 4).excess(model.coef_, model.intercept_) < bound(loss, solver)


@pytest.mark.parametrize(
    ("loss", "solver"), with_solvers(["huber", "quantile", "poisson", "log_loss", "root_mean_square"])
)
def test_many_rows_on_any_threads(loss, solver):
    X, y = synthetic(loss, 2, rows=4500, columns=4)
    one, two = (estimator(loss, solver=solver, penalty="l1", alpha=0.01, n_jobs=n).fit(X, y) for n in (1, 2))
    np.testing.assert_array_equal(one.coef_, two.coef_)
    assert Twin(X, y, loss, "l1", 0.01, 4).excess(one.coef_, one.intercept_) < bound(loss, solver)


@pytest.mark.parametrize(
    ("name", "columns", "solver"),
    [(name, 200, solver) for name in ("sparse groups", "fused lasso") for solver in ("admm", "newton")]
    + [("sparse groups", 3200, "admm")],
)
def test_coupled_penalties_on_wide_blocks(name, columns, solver):
    X, y = synthetic("squared_error", 3, rows=20, columns=columns)
    model = estimator("squared_error", penalty=PENALTIES[name][0], alpha=0.5, partition=2, solver=solver).fit(X, y)
    assert Twin(X, y, "squared_error", name, 0.5, 2).excess(model.coef_, model.intercept_) < 1e-6


@pytest.mark.parametrize("options", [{"bcd_iter": 3}, {"accelerate": False}, {"rho": 0.3}])
def test_manual_settings_reach_the_optimum(options):
    X, y = synthetic("absolute_error", 4, rows=30, columns=4)
    model = estimator("absolute_error", penalty="l2", alpha=0.1, **options).fit(X, y)
    assert Twin(X, y, "absolute_error", "l2", 0.1, 4).excess(model.coef_, model.intercept_) < 1e-4


def test_kinks_and_bounds_are_met_exactly(solver):
    X, y = gaussian(100, 12)
    y = y - X[:, 3:6] @ np.linalg.lstsq(X, y)[0][3:6]
    blocks = FeaturePartitionedRegressor(solver=solver, penalty="group_lasso", alpha=0.3).fit(X, y).coef_blocks_
    assert [block.any() for block in blocks.values()] == [True, False, True, True]
    boxed = FeaturePartitionedRegressor(
        solver=solver, penalty=penalties.Box(-0.1, 0.2) + penalties.MaxNorm(), alpha=0.01
    ).fit(X, y)
    assert (boxed.coef_.min(), boxed.coef_.max()) == (-0.1, 0.2)
    fused = FeaturePartitionedRegressor(solver=solver, penalty="total_variation", alpha=50).fit(X, y)
    assert len(set(fused.coef_)) == 4


def test_groups_by_labels_and_positions():
    X, y = gaussian(40, 8)
    forms = [[[0, 1], [2, 3]], [0, 0, 1, 1], list("aabbccdd"), [[0, 1], [2, 3], [4, 5], [6, 7]]]
    fits = [FeaturePartitionedRegressor(penalty=penalties.GroupLasso(groups=g), partition=2).fit(X, y) for g in forms]
    for fit in fits[1:]:
        np.testing.assert_allclose(fit.coef_, fits[0].coef_, atol=1e-9)
    with pytest.raises(ValueError, match="spans several agents"):
        FeaturePartitionedRegressor(penalty=penalties.GroupLasso(groups=[[3, 4]]), partition=2).fit(X, y)


def test_scikit_learns_optima(diabetes, solver):
    X, y = scale(diabetes[0]), diabetes[1]
    labels, cost, tight = y > 140, 0.5, {"tol": 1e-9, "max_iter": 10**6, "solver": solver}
    alpha = 1 / (cost * len(y))
    pairs = [
        (
            FeaturePartitionedRegressor(losses.Quantile(0.3), "l1", alpha=0.01),
            QuantileRegressor(quantile=0.3, alpha=0.01),
            y,
        ),
        (
            FeaturePartitionedRegressor("poisson", "l2", alpha=0.1),
            PoissonRegressor(alpha=0.1, solver="newton-cholesky", tol=1e-12),
            y,
        ),
        (
            FeaturePartitionedClassifier(alpha=alpha),
            LogisticRegression(C=cost, solver="newton-cholesky", tol=1e-12),
            labels,
        ),
        (FeaturePartitionedClassifier("hinge", alpha=alpha), SVC(kernel="linear", C=cost, tol=1e-10), labels),
    ]
    for ours, theirs, target in pairs:
        ours.set_params(**tight).fit(X, target)
        np.testing.assert_allclose(ours.coef_, theirs.fit(X, target).coef_, atol=1e-4)
        np.testing.assert_allclose(ours.predict(X), theirs.predict(X), rtol=1e-5)


def test_the_units_of_y_do_not_matter(solver):
    X, y = real("ames")
    dollars, millions = (
        FeaturePartitionedRegressor("absolute_error", None, solver=solver).fit(X[:, :8], y / unit) for unit in (1, 1e6)
    )
    assert 0.7 < dollars.n_iter_ / millions.n_iter_ < 1.4
    assert np.abs(dollars.predict(X[:, :8]) - y).mean() == pytest.approx(
        np.abs(1e6 * millions.predict(X[:, :8]) - y).mean(), rel=1e-4
    )


def test_basis_pursuit_recovers_a_sparse_vector():
    X, x = gaussian(40, 100)[0], np.zeros(100)
    x[[3, 30, 77]] = [2e4, -1e4, 5e3]
    result = fdadmm.solve(np.split(X, 4, axis=1), X @ x, "equality", "l1")
    np.testing.assert_allclose(result.x, x, atol=1)
    assert result.objective == pytest.approx(3.5e4, rel=1e-4)


@pytest.mark.parametrize("penalty", [None, "l1", "non_negative"])
def test_an_infeasible_problem_says_so(penalty):
    with pytest.warns(ConvergenceWarning, match="infeasible"):
        assert not FeaturePartitionedRegressor("equality", penalty).fit(*gaussian(30, 8)).converged_


@pytest.mark.parametrize("options", [{"penalty": None}, {"alpha": 0}, {"penalty": None, "loss": lambda m: np.exp(-m)}])
def test_separable_classes_without_a_penalty_say_so(options, solver):
    X, y = gaussian(60, 4, noise=0)
    with pytest.warns(ConvergenceWarning, match="unbounded.*separable"):
        assert FeaturePartitionedClassifier(solver=solver, **options).fit(X, y > 0).score(X, y > 0) == 1


def test_parameters_of_losses_and_penalties_can_be_searched():
    X, y = gaussian(60, 4)
    model = FeaturePartitionedRegressor(losses.Quantile(), penalties.L1() + penalties.NonNegative(), alpha=0.01)
    search = GridSearchCV(model, {"loss__quantile": [0.02, 0.5], "penalty__left__weight": [1, 100]}, cv=2).fit(X, y)
    assert repr(search.best_estimator_.penalty) == "L1() + NonNegative()"
    assert search.best_estimator_.loss == losses.Quantile(0.5)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"loss": losses.Quantile(1)}, "quantile must be"),
        ({"loss": losses.Huber(0)}, "delta must be"),
        ({"loss": losses.Huber}, "give an instance"),
        ({"loss": "poisson"}, "negative in row"),
        ({"loss": "hinge"}, "use FeaturePartitionedClassifier"),
        ({"penalty": penalties.Box(1, 0)}, "lower must not be above"),
        ({"penalty": penalties.Box(-2, -1) + penalties.NonNegative()}, "infeasible"),
    ],
)
def test_bad_parameters(options, message):
    with pytest.raises(ValueError, match=message):
        FeaturePartitionedRegressor(**options).fit(*gaussian(20, 4))
