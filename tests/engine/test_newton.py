"""The Newton solver: when it runs, how many rounds it takes, and that it claims no more than it has."""

import cvxpy as cp
import fdadmm
import numpy as np
import pytest
import stress
from catalogue import FURTHER, PROBLEMS, Problem, correlated
from fdadmm import FeaturePartitionedClassifier, FeaturePartitionedClassifierCV, FeaturePartitionedRegressor, losses
from harness import treating_warnings
from problems import TOPOLOGIES, above_scikit_learn, excess, gaussian
from scipy import sparse
from sklearn.exceptions import ConvergenceWarning
from sklearn.linear_model import LogisticRegression, Ridge
from twin import Twin, estimator, synthetic


@pytest.mark.parametrize(
    ("options", "expected"),
    [
        ({}, "admm"),
        ({"solver": "newton"}, "newton"),
        ({"loss": "huber"}, "newton"),
        ({"loss": np.abs, "penalty": "group_lasso"}, "newton"),
        ({"loss": "huber", "solver": "admm"}, "admm"),
        ({"loss": "huber", "rho": 1.0}, "admm"),
        ({"loss": "huber", "bcd_iter": 2}, "admm"),
        ({"loss": "huber", "accelerate": False}, "admm"),
        ({"loss": "max_error"}, "admm"),
        ({"loss": "huber", "penalty": np.linalg.norm}, "admm"),
    ],
)
def test_which_solver_runs(options, expected):
    assert FeaturePartitionedRegressor(alpha=0.1, **options).fit(*gaussian(30, 8)).solver_ == expected


def test_solve_is_the_papers_method_unless_asked():
    X, y = gaussian(40, 6)
    paper, newton = (
        fdadmm.solve([X[:, :3], X[:, 3:]], y, "huber", "l1", **more) for more in ({}, {"solver": "newton"})
    )
    assert paper.n_iter == fdadmm.solve([X[:, :3], X[:, 3:]], y, "huber", "l1", solver="admm").n_iter > newton.n_iter
    assert newton.objective == pytest.approx(paper.objective, rel=1e-6)


def shrink_whole(v, step):
    return v * max(1 - step / (np.linalg.norm(v) or 1), 0)


@pytest.mark.parametrize(
    ("options", "columns", "message"),
    [
        ({"loss": "equality"}, 8, "'equality' is not a sum over the rows"),
        ({"loss": losses.Custom(np.linalg.norm, shrink_whole)}, 8, "not a sum over the rows"),
        ({"partition": 1, "penalty": "total_variation"}, 2501, "2,501 columns"),
        ({"rho": 2}, 8, "rho is a setting of ADMM"),
        ({"solver": "Newton"}, 8, "solver must be one of"),
    ],
)
def test_a_refusal_says_why(options, columns, message):
    with pytest.raises(ValueError, match=message):
        FeaturePartitionedRegressor(**{"solver": "newton"} | options).fit(*gaussian(10, columns))


#: The most rounds, and the optimum that quantreg, Clarabel, HiGHS, glum or scikit-learn finds at its tightest.
CATALOGUE = {
    "wages-median": (13, 235.8903236),
    "diamonds-median": (17, 658.4742399),
    "visits-median": (16, 3.776579918),
    "ames-median": (26, 0.07618286473),
    "credit-hinge": (19, 0.4442880608),
    "cancer-hinge": (28, 0.06425214045),
    "cancer-logistic": (42, 0.04261937303),
    "credit-logistic": (23, 0.4182263324),
    "loans-logistic": (45, 0.1816723925),
    "visits-poisson": (11, 2.50219655),
    "ames-lasso": (120, 0.008374777626),
    "student": (22, 1.144196735),
    "classes": (40, 0.1976224196),
}


@pytest.mark.parametrize("key", CATALOGUE)
def test_rounds_on_the_catalogue(key):
    problem, (most, optimum) = PROBLEMS[key](), CATALOGUE[key]
    model = problem.estimator(solver="newton").fit(problem.X, problem.y)
    assert model.n_iter_ <= most
    assert problem.objective(model.coef_, model.intercept_) == pytest.approx(optimum, rel=1e-6)


@pytest.mark.parametrize(("key", "most"), [("cancer-logistic", 14), ("cancer-hinge", 50), ("cuts-multinomial", 12)])
def test_teams_take_few_more_rounds_than_one_agent(key, most):
    problem = (PROBLEMS | FURTHER)[key]()
    four, one = (problem.estimator(partition=count).fit(problem.X, problem.y) for count in (4, 1))
    assert four.n_iter_ <= most
    assert problem.objective(four.coef_, four.intercept_) < problem.objective(one.coef_, one.intercept_) * (1 + 1e-6)


@pytest.mark.parametrize(("graph", "images"), [("star", 7), ("line", 1 + 3 + 5 + 7)])
def test_a_link_carries_an_image_only_for_the_teams_behind_it(graph, images):
    """Eight agents are four teams. A quadratic loss's first round sends two sets of slopes and the teams' images."""
    X, y = gaussian(20_000, 16)
    options = {"solver": "newton", "partition": 8, "graph": graph, "label_holder": 0, "penalty": "l2"}
    first = FeaturePartitionedRegressor(**options).fit(X, y).history_.bytes[0]
    assert first / (8 * len(y)) == pytest.approx(2 * 7 + images, abs=0.2)


def test_making_zeros_exact_does_not_move_a_heavy_row_unseen():
    assert stress.judge(stress.draw(7657), solver="newton")[0] == "converged"


@pytest.mark.parametrize("first", [0, 60])
def test_convergence_is_claimed_only_near_the_optimum(first):
    verdicts = {
        seed: stress.judge(stress.draw(seed), solver="newton", max_iter=1000)[0] for seed in range(first, first + 60)
    }
    assert not {seed for seed, verdict in verdicts.items() if verdict in stress.FAILURES}
    assert sum(verdict == "not converged" for verdict in verdicts.values()) <= 1


def test_a_rare_class_and_counts_of_all_sizes_take_few_rounds():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(10_000, 8))
    risk = X[:, 0] + rng.normal(size=10_000)
    rare = FeaturePartitionedClassifier(alpha=1e-6).fit(X, labels := risk >= np.sort(risk)[-5])
    assert rare.n_iter_ <= 12 and above_scikit_learn(rare, X, labels, 1e-6) < 1e-6
    X = X[:500]
    counts = rng.poisson(np.exp(6 * X[:, 0] + 4 * X[:, 3] - 2.8 * X[:, 7]))
    poisson = FeaturePartitionedRegressor("poisson", "l2", alpha=0.01).fit(X, counts)
    with treating_warnings("ignore"):  # scikit-learn's line search gives up at the rounding level
        assert poisson.n_iter_ <= 20 and above_scikit_learn(poisson, X, counts, 0.01) < 1e-6


def test_the_graph_changes_neither_the_rounds_nor_the_model():
    X, y = synthetic("log_loss", 0)
    models = [
        estimator("log_loss", partition=6, graph=graph, label_holder=1, random_state=0).fit(X, y)
        for graph in TOPOLOGIES
    ]
    assert len({model.n_iter_ for model in models}) == 1
    np.testing.assert_allclose([model.coef_ for model in models], [models[0].coef_] * 5, atol=1e-9)


@pytest.mark.parametrize("loss", ["log_loss", "quantile"])
@pytest.mark.parametrize("form", [np.ascontiguousarray, np.asfortranarray, sparse.csr_array])
def test_threads_do_not_change_the_result(loss, form):
    X, y = synthetic(loss, 1, rows=14_000, columns=36)
    one, three = (estimator(loss, penalty="l1", alpha=0.01, partition=2, n_jobs=n).fit(form(X), y) for n in (1, 3))
    np.testing.assert_array_equal(one.coef_, three.coef_)


@pytest.mark.parametrize("form", [np.asarray, sparse.csc_array])
def test_blocks_of_two_thousand_columns(form):
    rng = np.random.default_rng(0)
    X = rng.normal(size=(150, 4000)) * (rng.random((150, 4000)) < 0.2)
    y = X[:, ::500].sum(axis=1) + 0.1 * rng.normal(size=150)
    lasso = FeaturePartitionedRegressor(alpha=0.1, l1_ratio=0.95, partition=2, solver="newton").fit(form(X), y)
    assert excess(lasso, X, y) < 1e-6
    assert np.count_nonzero(lasso.coef_) < 150


def test_a_ridge_on_two_thousand_columns():
    X, y = gaussian(60, 2020)
    model = FeaturePartitionedRegressor(penalty="l2", partition=[slice(20), slice(20, None)], solver="newton", tol=1e-8)
    np.testing.assert_allclose(model.fit(X, y).coef_, Ridge(alpha=60).fit(X, y).coef_, atol=1e-7)


def test_kinks_on_seven_hundred_columns():
    X, signal, rng = correlated(4000, 700, 50)
    problem = Problem("hinge", X, np.sign(signal + rng.standard_t(3, 4000)), "hinge", 0, 2e-3, False)
    model, libsvms_dual_bound = problem.estimator(max_iter=300).fit(X, problem.y), 0.07901736565
    assert problem.objective(model.coef_, model.intercept_) == pytest.approx(libsvms_dual_bound, rel=1e-6)


def test_a_fit_goes_on_after_the_basis_is_full():
    """With this many rows the basis holds 24 directions."""
    rng = np.random.default_rng(0)
    mixing = np.linalg.qr(rng.normal(size=(30, 30)))[0] * np.geomspace(1, 0.1, 30)
    X = rng.normal(size=(700_000, 30)) @ mixing.T
    y = X @ rng.normal(size=30) + rng.normal(size=len(X))
    model = FeaturePartitionedRegressor(penalty="l2", alpha=1e-3, partition=5, solver="newton").fit(X, y)
    assert model.n_iter_ > 26
    best = Ridge(alpha=1e-3 * len(X)).fit(X, y)
    assert excess(model.set_params(l1_ratio=0), X, y, (best.coef_, best.intercept_)) < 1e-6


@pytest.mark.parametrize("loss", ["log_loss", "quantile", "hinge"])
def test_a_warm_start_saves_rounds_and_serves_either_solver(loss):
    X, y = synthetic(loss, 3, rows=300)
    model = estimator(loss, penalty="elasticnet", alpha=0.01, warm_start=True).fit(X, y)
    cold = model.n_iter_
    assert model.fit(X, y).n_iter_ <= cold / 2
    for solver, alpha in (("admm", 0.02), ("newton", 0.05)):
        model.set_params(solver=solver, alpha=alpha).fit(X, y)
    assert Twin(X, y, loss, "elasticnet", 0.05, 4).excess(model.coef_, model.intercept_) < 1e-6


@pytest.mark.parametrize(("loss", "penalty"), [("log_loss", "l1"), ("hinge", "l2"), ("log_loss", "group_lasso")])
def test_every_model_on_a_path_is_optimal(loss, penalty):
    X, y = synthetic(loss, 4, rows=150)
    model = FeaturePartitionedClassifierCV(loss, penalty, alphas=6, cv=2).fit(X, y)
    assert model.solver_ == "newton"
    for alpha, coef, intercept in zip(model.alphas_, model.coef_path_, model.intercept_path_, strict=True):
        assert Twin(X, y, loss, penalty, alpha, 4).excess(coef, intercept) < 1e-6


def test_the_history_and_an_exact_number_of_rounds():
    X, y = synthetic("log_loss", 5)
    model = estimator("log_loss", alpha=0.01).fit(X, y)
    assert {len(column) for column in model.history_.values()} == {model.n_iter_}
    residuals = np.maximum(model.history_.primal_residual, model.history_.dual_residual)
    assert residuals[-1] <= model.tol < residuals[:-1].min()
    assert (model.history_.bytes >= 3 * 2 * 8 * len(y)).all()
    assert model.set_params(tol=0, max_iter=200).fit(X, y).n_iter_ == 200
    peer = LogisticRegression(C=1 / (0.01 * len(y)), solver="newton-cholesky", tol=1e-14).fit(X, y)
    np.testing.assert_allclose(model.coef_, peer.coef_, atol=1e-10)


def test_a_loss_whose_domain_cannot_be_reached_says_so():
    X, y = gaussian(60, 4, noise=1)
    with pytest.warns(ConvergenceWarning, match="infeasible"):
        model = FeaturePartitionedRegressor(lambda e: np.where(np.abs(e) <= 0.1, e**2, np.inf), None).fit(X, y)
    assert model.solver_ == "newton"
    x, level = cp.Variable(4), cp.Variable()
    assert cp.Problem(cp.Minimize(cp.norm_inf(X @ x + level - y))).solve() > 0.1
