"""The default fit on wide, square and nearly dependent data: the solver, the hand-over, and fits that fall short."""

import warnings

import cvxpy as cp
import numpy as np
import pytest
import stress
from fdadmm import FeaturePartitionedClassifier as Classifier
from fdadmm import FeaturePartitionedRegressor as Regressor
from fdadmm._engine import automatic
from numpy.testing import assert_allclose
from owners import joined, split
from parties import coefficients
from problems import excess, gaussian, real
from scipy import sparse
from shapes import SHAPES
from sklearn.exceptions import ConvergenceWarning
from sklearn.linear_model import LinearRegression, LogisticRegression
from twin import PENALTIES, Twin, estimator, synthetic


@pytest.mark.parametrize(
    ("loss", "penalty", "rows", "columns", "here", "apart"),
    [
        ("squared_error", "l1", 5000, 50, "admm", "newton"),
        ("squared_error", "l1", 5000, 500, "newton", "newton"),
        ("squared_error", "l1", 100, 1000, "admm", "admm"),
        ("squared_error", "l2", 100, 1000, "newton", "newton"),
        ("log_loss", "l1", 100, 1000, "admm", "admm"),
        ("log_loss", "l1", 5000, 50_000, "newton", "newton"),
        ("hinge", "l1", 100, 1000, "newton", "admm"),
        ("hinge", "l1", 5000, 50_000, "admm", "admm"),
        ("hinge", "l2", 100, 1000, "newton", "newton"),
    ],
)
def test_the_table_of_first_solvers(loss, penalty, rows, columns, here, apart):
    counts = automatic.Columns.of([(columns, [(penalty, {"weight": 1.0})])])
    tasks = [automatic.Task((loss, {}), rows, counts, in_process=each) for each in (True, False)]
    assert [task.first() for task in tasks] == [here, apart]


@pytest.mark.parametrize("form", [np.ascontiguousarray, np.asfortranarray, sparse.csr_array])
@pytest.mark.parametrize("penalty", ["l1", "l2", "elasticnet", "group_lasso", "positive lasso"])
@pytest.mark.parametrize("loss", ["squared_error", "log_loss", "poisson", "hinge", "quantile"])
def test_the_default_is_optimal_on_wide_data(loss, penalty, form):
    X, y = synthetic(loss, 7, rows=30, columns=150)
    y, weights = np.minimum(y, 50), np.random.default_rng(0).integers(0, 3, 30)
    model = estimator(loss, penalty=PENALTIES[penalty][0], alpha=0.05, partition=3).fit(form(X), y, weights)
    assert Twin(X, y, loss, penalty, 0.05, 3, weights).excess(model.coef_, model.intercept_) < 1e-6


#: The most rounds, and the optimum that Clarabel, HiGHS, glmnet or scikit-learn finds at its tightest.
REAL = {
    "speech-logistic-l2": (11, 0.06035724637),
    "speech-hinge-l2": (20, 0.04871268793),
    "speech-hinge-l1": (36, 0.2205805861),
    "qsar-median-l1": (33, 5.549858668),
    "qsar-lasso": (206, 26.50089902),
    "qsar-logistic-l1": (246, 0.1568844953),
    "nci60-logistic-l2": (12, 0.0003852483711),
    "nci60-hinge-l2": (16, 0.003809077551),
    "grants-logistic-l1": (191, 0.2551440927),
    "grants-hinge-l2": (18, 0.2609803598),
}


@pytest.mark.parametrize("key", REAL)
def test_rounds_on_real_wide_data(key):
    problem, (most, optimum) = SHAPES[key](), REAL[key]
    model = problem.estimator().fit(problem.X, problem.y)
    assert model.n_iter_ <= most
    assert problem.objective(model.coef_, model.intercept_) == pytest.approx(optimum, rel=1e-6)


def test_a_wide_lasso_between_three_parties(venture):
    problem = SHAPES["qsar-lasso"]()
    venture.set_up(split(problem.X, problem.y, keep=1), {"penalty": "l1", "alpha": problem.alpha})
    parts = venture.in_threads()
    *coef, intercept = coefficients(parts)
    assert parts[0].summary()["converged"] and parts[0].summary()["rounds"] <= 300
    assert problem.objective(np.array(coef), intercept) == pytest.approx(REAL["qsar-lasso"][1], rel=1e-6)


def test_many_classes_on_a_block_beyond_the_limit_of_columns():
    X, _ = gaussian(40, 3000)
    y = X[:, :4].argmax(axis=1)
    model = Classifier("multinomial", alpha=0.1, partition=1, tol=1e-9).fit(X, y)
    peer = LogisticRegression(C=1 / (0.1 * 40), solver="newton-cg", tol=1e-12).fit(X, y)
    assert_allclose(model.coef_, peer.coef_, atol=1e-7)


@pytest.mark.parametrize("solver", ["admm", "newton"])
def test_a_square_factor_gives_the_same_model_and_warm_start(solver):
    X, y = synthetic("log_loss", 2, rows=20, columns=5200)
    model = Classifier(penalty="group_lasso", alpha=0.5, partition=2, solver=solver, warm_start=True).fit(X, y)
    cold = model.n_iter_
    assert Twin(X, y, "log_loss", "group_lasso", 0.5, 2).excess(model.coef_, model.intercept_) < 1e-6
    assert model.fit(X, y).n_iter_ < cold


def test_an_elastic_net_that_keeps_far_more_columns_than_rows_goes_to_newton():
    X, y = synthetic("log_loss", 0, rows=20, columns=2000)
    model = Classifier(penalty="elasticnet", alpha=1, l1_ratio=0.01).fit(X, y)
    twin = Twin(X, y, "log_loss", lambda x: [0.01 * cp.norm1(x), 0.495 * cp.sum_squares(x)], 1, 4)
    assert model.solver_ == "newton" and twin.excess(model.coef_, model.intercept_) < 1e-6


@pytest.fixture
def impatient(monkeypatch):
    """Each solver is behind after a few rounds."""
    monkeypatch.setattr(automatic, "_forecasts", lambda *_: {"admm": 4, "newton": 2})


@pytest.mark.parametrize("loss", ["squared_error", "log_loss", "absolute_error"])
def test_solvers_hand_their_point_to_each_other(impatient, loss):
    X, y = synthetic(loss, 3, rows=200, columns=30)
    rounds = []
    model = estimator(loss, penalty="l1", alpha=0.003, callback=lambda news: rounds.append(news.n_iter)).fit(X, y)
    alone = estimator(loss, penalty="l1", alpha=0.003, solver="admm" if loss == "squared_error" else "newton").fit(X, y)
    assert not np.array_equal(model.history_.dual_residual, alone.history_.dual_residual)
    assert rounds == list(range(1, model.n_iter_ + 1)) and len(model.history_.bytes) == model.n_iter_
    assert Twin(X, y, loss, "l1", 0.003, 4).excess(model.coef_, model.intercept_) < 1e-6


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
def test_parties_hand_over_and_resume(impatient, venture):
    X, y = synthetic("absolute_error", 3, rows=100)
    venture.set_up(split(X, y, keep=1), {"loss": "absolute_error", "penalty": "l1", "alpha": 0.01}, graph="line")

    def fit(network=None):
        return venture.in_threads(lambda name: venture.fit(name, network, checkpoint=venture.folder / name))

    assert fit(venture.variant("[model]", "[model]\nmax_iter = 12"))[0].summary()["rounds"] == 12
    *coef, intercept = coefficients(parts := fit())
    assert parts[0].summary()["converged"]
    assert Twin(X, y, "absolute_error", "l1", 0.01, 3).excess(coef, intercept) < 1e-6


@pytest.mark.parametrize("solver", ["auto", "admm", "newton"])
@pytest.mark.parametrize("digits", [1, 2, 3, 4])
def test_a_rounded_copy_at_another_agent(digits, solver):
    X, y = real("diabetes")
    X = np.c_[X, np.round(X[:, 2] * 0.70307, digits)]
    model = Regressor(penalty=None, solver=solver).fit(X, y)
    assert model.score(X, y) == pytest.approx(LinearRegression().fit(X, y).score(X, y), abs=1e-6)


@pytest.mark.parametrize("seed", range(4))
def test_a_copy_in_single_precision_is_ignored_or_named(seed):
    rng = np.random.default_rng(seed)
    Z = rng.normal(size=(200, 5))
    y = rng.random(200) < 1 / (1 + np.exp(-0.3 * Z.sum(1)))
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        model = Classifier(penalty=None).fit(np.c_[Z, Z.astype("float32")], y)
    assert model.n_iter_ < 100
    assert abs(model.coef_).max() < 10 or "columns that nearly cancel" in str(caught[0].message)


@pytest.mark.parametrize("solver", ["admm", "newton"])
@pytest.mark.parametrize("loss", ["squared_error", "poisson", "hinge", "quantile"])
def test_a_fit_that_stops_short_is_no_worse_than_the_empty_model(loss, solver):
    X, y = synthetic(loss, 5)
    X[:, -3:] = X[:, :3] + 1e-4 * X[:, -3:]
    twin, empty = Twin(X, y, loss, "l1", 0.3, 4), estimator(loss, penalty="l1", alpha=1e6).fit(X, y)
    for rounds in (1, 2, 3):
        with pytest.warns(ConvergenceWarning, match="best that it found"):
            model = estimator(loss, penalty="l1", alpha=0.3, solver=solver, max_iter=rounds).fit(X, y)
        assert twin.excess(model.coef_, model.intercept_) <= twin.excess(empty.coef_, empty.intercept_) + 1e-5


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
def test_parties_that_stop_short_keep_no_worse_than_the_empty_model(venture):
    X, y = gaussian(80, 9)
    model = {"penalty": "l1", "alpha": 0.1, "solver": "admm", "max_iter": 2, "rho": 1e-4}
    venture.set_up(split(X + 3 * X[:, :1], y, keep=1), model)
    *coef, intercept = coefficients(venture.in_threads())
    X, y = joined(venture.data)
    assert np.mean((X @ coef + intercept - y) ** 2) / 2 + 0.1 * np.abs(coef).sum() <= y.var(ddof=0) / 2 + 1e-9


@pytest.mark.parametrize("solver", ["admm", "newton"])
def test_a_lasso_on_more_columns_than_rows_with_binary_duplicates(solver):
    rng = np.random.default_rng(0)
    X = 1.0 * (rng.random((25, 60)) < 0.3)[:, rng.integers(60, size=240)]
    y = X[:, :5].sum(axis=1) + 0.1 * rng.normal(size=25)
    assert excess(Regressor(alpha=1e-3, l1_ratio=1, solver=solver).fit(X, y), X, y) < 1e-6


@pytest.mark.parametrize("seed", [1_001_938, 1_002_191, 1_002_269, 1_003_435])
def test_copies_within_a_block_or_behind_a_dependent_column_and_early_verdicts(seed):
    assert stress.judge(stress.draw(seed), max_iter=3000)[0] not in stress.FAILURES


@pytest.mark.parametrize("solver", ["auto", "admm", "newton"])
def test_no_wide_or_nearly_copied_problem_diverges_or_falsely_converges(solver):
    seeds = range(1_000_000, 1_000_040)
    verdicts = {seed: stress.judge(stress.draw(seed), solver=solver, max_iter=1000)[0] for seed in seeds}
    assert not {seed for seed, verdict in verdicts.items() if verdict in stress.FAILURES}
    assert sum(verdict == "converged" for verdict in verdicts.values()) >= 30
