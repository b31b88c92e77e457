"""The centralized answer, in few rounds, with an honest `converged_`."""

import warnings

import fdadmm
import numpy as np
import pytest
from fdadmm import FeaturePartitionedRegressor, penalties
from problems import TOPOLOGIES, awkward, excess, gaussian, objective, optimum, real
from scipy import sparse
from sklearn.exceptions import ConvergenceWarning
from sklearn.linear_model import ElasticNet, Lasso, Ridge

REAL = [
    ("diabetes", 0.1, 0.5),
    ("diabetes", 1.0, 1.0),
    ("cancer", 0.01, 0.5),
    ("wine", 0.01, 0.0),
    ("wide digits", 0.1, 0.9),
    ("ames", 1.0, 0.5),
    ("longley", 0.01, 0.5),
    ("mtcars", 0.3, 1.0),
    ("hitters", 10.0, 1.0),
    ("meats", 0.01, 0.5),
]


@pytest.mark.parametrize(("name", "alpha", "l1_ratio"), REAL)
def test_real_data_on_every_topology(name, alpha, l1_ratio):
    X, y = real(name)
    best = optimum(X, y, alpha, l1_ratio)
    for graph in TOPOLOGIES:
        for holder in (None, 4):
            model = FeaturePartitionedRegressor(
                alpha=alpha, l1_ratio=l1_ratio, partition=5, graph=graph, label_holder=holder, random_state=0
            )
            assert excess(model.fit(X, y), X, y, best) < 1e-6
            model.set_params(tol=1e-10).fit(X, y)
            np.testing.assert_allclose(model.coef_, best[0], rtol=1e-6, atol=1e-6)
            np.testing.assert_array_equal(model.coef_ == 0, best[0] == 0)


@pytest.mark.parametrize("precompute", [False, True])
@pytest.mark.parametrize(
    ("penalty", "peer"),
    [
        ("elasticnet", ElasticNet(alpha=2.0, tol=1e-14, max_iter=10**6)),
        ("l1", Lasso(alpha=2.0, tol=1e-14, max_iter=10**6)),
        ("l2", Ridge(alpha=2.0 * 442)),
        (None, Ridge(alpha=0)),
    ],
)
def test_matches_scikit_learn(diabetes, penalty, peer, precompute):
    model = FeaturePartitionedRegressor(penalty=penalty, alpha=2.0, tol=1e-10, precompute=precompute).fit(*diabetes)
    np.testing.assert_allclose(model.coef_, peer.fit(*diabetes).coef_, atol=1e-6)
    assert model.intercept_ == pytest.approx(peer.intercept_, rel=1e-6)


@pytest.mark.parametrize("l1_ratio", [0.0, 0.5, 1.0])
@pytest.mark.parametrize("shape", [(60, 800), (9000, 24)])
def test_wide_and_tall_blocks(shape, l1_ratio):
    X, y = gaussian(*shape)
    model = FeaturePartitionedRegressor(alpha=0.5, l1_ratio=l1_ratio, precompute=False).fit(X, y)
    assert excess(model, X, y) < 1e-6


def rounds_needed(X, y, alpha, l1_ratio, **network):
    """The first round within 1e-6 of the optimum, and the round at which the fit stopped."""
    least, good = objective(X, y, *optimum(X, y, alpha, l1_ratio), alpha, l1_ratio), []

    def note(now):
        good.append(objective(X, y, now.coef, now.intercept, alpha, l1_ratio) < least * (1 + 1e-6))

    model = FeaturePartitionedRegressor(alpha=alpha, l1_ratio=l1_ratio, callback=note, **network).fit(X, y)
    return good.index(True) + 1, model.n_iter_


@pytest.mark.parametrize(
    ("rows", "agents", "width", "graph", "l1", "l2", "most"),
    [
        (500, 10, 2, "random", 1, 2, 51),
        (500, 10, 2, "line", 1, 2, 62),
        (500, 10, 2, "star", 1, 2, 26),
        (500, 10, 2, "complete", 1, 2, 16),
        (1500, 10, 50, "random", 1, 2, 78),
        (50, 10, 2, "random", 0.001, 0, 89),
        (500, 100, 2, "random", 1, 2, 434),
    ],
)
def test_rounds_on_the_papers_problems(rows, agents, width, graph, l1, l2, most):
    settings = {"alpha": (l1 + l2) / (2 * rows), "l1_ratio": l1 / (l1 + l2), "partition": agents, "graph": graph}
    runs = [rounds_needed(*gaussian(rows, agents * width, seed), **settings, random_state=seed) for seed in range(3)]
    needed, spent = np.median(runs, axis=0)
    assert needed <= most
    assert spent <= 2 * needed


@pytest.mark.parametrize(("name", "alpha", "agents", "most"), [("diabetes", 0.1, 4, 44), ("ames", 1.0, 5, 78)])
def test_rounds_on_real_data(name, alpha, agents, most):
    needed, spent = rounds_needed(*real(name), alpha, 0.5, partition=agents, graph="ring")
    assert needed <= most
    assert spent <= 2 * needed


# The single seeds are problems on which amplified rounding errors, or a loose bound, can fake convergence.
@pytest.mark.parametrize("seeds", [range(75), range(75, 150), (283, 454, 513, 687, 693)])
def test_convergence_is_claimed_only_near_the_optimum(seeds):
    claims = 0
    for seed in seeds:
        X, y, alpha, l1_ratio, network = awkward(seed)
        model = FeaturePartitionedRegressor(alpha=alpha, l1_ratio=l1_ratio, max_iter=3000, **network)
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            model.fit(X, y)
        assert bool(caught) != model.converged_
        assert not model.converged_ or excess(model, X, y) < 1e-5, seed
        claims += model.converged_
    assert claims >= 0.8 * len(seeds)


def test_running_out_of_rounds_says_what_to_change(diabetes):
    with pytest.warns(ConvergenceWarning, match="Raise max_iter or tol"):
        model = FeaturePartitionedRegressor(max_iter=3).fit(*diabetes)
    assert (model.converged_, model.n_iter_) == (False, 3)


def test_a_penalty_for_each_agent(diabetes):
    X, y = diabetes
    weights = np.array([3.0, 3, 3, 0, 0, 0, 1, 2, 0, 5])
    each = {"a": penalties.L2(3), "b": None, "c": penalties.L2(weights[6:])}
    partition = {"a": slice(3), "b": slice(3, 6), "c": slice(6, None)}
    A = X - X.mean(0)
    expected = np.linalg.solve(A.T @ A + len(y) * np.diag(weights), A.T @ y)
    for penalty in (
        each,
        list(each.values()),
        penalties.L2(weights),
        0.5 * penalties.L2(weights) + penalties.L2(weights / 2),
    ):
        model = FeaturePartitionedRegressor(penalty=penalty, partition=partition, tol=1e-10).fit(X, y)
        np.testing.assert_allclose(model.coef_, expected, atol=1e-6)


def test_solve_sums_the_loss_and_has_no_intercept():
    X, y = gaussian(40, 6)
    result = fdadmm.solve({"a": X[:, :2], "b": X[:, 2:]}, y, penalty=penalties.L2(2), tol=1e-10, record=True)
    x = np.linalg.solve(X.T @ X + np.eye(6), X.T @ y)
    np.testing.assert_allclose(result.x_blocks["b"], x[2:], atol=1e-8)
    assert result.objective == pytest.approx(np.sum((X @ x - y) ** 2) + x @ x)
    assert result.history.x.shape == (result.n_iter, 6)
    np.testing.assert_array_equal(result.history.x[-1], result.x)


@pytest.mark.parametrize("difference", [0, 8e-6, 1e-3])
@pytest.mark.parametrize("form", [np.asarray, sparse.csc_array])
def test_precompute_tells_dependent_columns_from_nearly_dependent_ones(form, difference):
    rng = np.random.default_rng(0)
    X = np.c_[np.eye(40)[rng.integers(40, size=500)], rng.normal(size=(500, 30)), np.ones(500), np.zeros(500)]
    hidden = rng.normal(size=500)
    X[:, 69] = X[:, 68] + difference * hidden
    y = X[:, :60] @ rng.normal(size=60) + hidden + rng.normal(size=500)
    options = {"partition": [slice(40), slice(40, None)], "precompute": True, "tol": 0, "max_iter": 300}
    model = FeaturePartitionedRegressor(penalty=None, **options).fit(form(X), y)
    least = np.linalg.norm(X @ np.linalg.lstsq(X, y, rcond=1e-12)[0] - y)
    assert np.linalg.norm(model.predict(X) - y) == pytest.approx(least, rel=1e-6)


@pytest.mark.parametrize("accelerate", [False, True])
def test_precompute_gives_the_iterates_of_real_rounds(accelerate):
    blocks, b, _ = fdadmm.datasets.make_partitioned_regression(5, 300, 4, random_state=0)
    options = {"penalty": "l1", "graph": "ring", "accelerate": accelerate, "tol": 0, "max_iter": 25, "record": True}
    real, reduced = (fdadmm.solve(blocks, b, precompute=flag, **options).history for flag in (False, True))
    np.testing.assert_allclose(reduced.x, real.x, atol=1e-8)
    assert (reduced.bytes == real.bytes).all()


def test_a_thousand_agents():
    rng = np.random.default_rng(0)
    X, y = rng.standard_normal((20, 1000)), rng.standard_normal(20)
    model = FeaturePartitionedRegressor(penalty="l2", partition=1000, graph="random", random_state=0, tol=1e-7).fit(
        X, y
    )
    np.testing.assert_allclose(model.coef_, Ridge(alpha=20).fit(X, y).coef_, atol=1e-6)
