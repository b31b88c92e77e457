"""The workloads of the race: what fdadmm fits, how a model is judged, and who else fits it."""

from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import fdadmm
import numpy as np
from catalogue import FURTHER, PROBLEMS, Problem, correlated
from dependent import DEPENDENT
from harness import Peer
from peers import MANY, by_columns, estimator, peers_of, peers_of_shape
from programs import clarabel_hinge
from scipy import sparse
from shapes import MULTINOMIAL, SHAPES
from sklearn.linear_model import ElasticNetCV, LogisticRegression, LogisticRegressionCV


@dataclass(frozen=True)
class Workload:
    problem: Problem
    #: fdadmm's estimator, at its default settings.
    model: Any
    peers: AbstractContextManager[list[Peer]]
    #: A model at the optimum, if the first peer at its tightest tolerance does not give one.
    optimum: Any = None
    #: The peers run at their own defaults, whatever accuracy that gives.
    at_defaults: bool = False

    def objective(self, model: Any) -> float:
        """It is infinite for a failed fit, and for a cross-validation that chose another alpha."""
        if model is None or not np.isclose(getattr(model, "alpha_", self.problem.alpha), self.problem.alpha, atol=0):
            return np.inf
        return float(np.nan_to_num(self.problem.objective(model.coef_, model.intercept_), nan=np.inf))


def _single(build: Callable[[], Problem]) -> Workload:
    problem = build()
    return Workload(problem, problem.estimator(), peers_of(problem))


def _shape(build: Callable[[], Problem]) -> Workload:
    """libsvm keeps its kernel in single precision, so that Clarabel has to find its optimum."""
    problem = build()
    optimum = clarabel_hinge(problem).run(1e-10)[1] if problem.loss == "hinge" and problem.l2 else None
    return Workload(problem, problem.estimator(), peers_of_shape(problem), optimum)


def _elastic_net(rows: int, columns: int, support: int, alpha: float) -> Problem:
    X, signal, rng = correlated(rows, columns, support)
    return Problem("elastic net", X, signal + rng.standard_normal(rows), "squared_error", alpha / 2, alpha / 2, False)


def _sparse_lasso() -> Problem:
    rng = np.random.default_rng(0)
    X = sparse.csc_matrix(
        sparse.random_array((20_000, 50_000), density=1e-3, rng=rng, data_sampler=rng.standard_normal)
    )
    y = X[:, rng.choice(50_000, 50, replace=False)] @ rng.standard_normal(50) + 0.1 * rng.standard_normal(20_000)
    return Problem("sparse lasso", X, y, "squared_error", 0.05 * np.abs(X.T @ (y - y.mean())).max() / len(y), 0, False)


def _path() -> Workload:
    """Accuracy is that of the final model, whose alpha must also be the tightly converged peer's."""
    data = _elastic_net(20_000, 200, 100, 1)
    build, X = partial(ElasticNetCV, max_iter=MANY), by_columns(data.X)
    optimum = build(tol=1e-10).fit(X, data.y)
    problem = replace(data, name="elastic net, 100 alphas, 5 folds", l1=optimum.alpha_ / 2, l2=optimum.alpha_ / 2)
    peers = [estimator("scikit-learn", build, X, data.y)]
    return Workload(problem, fdadmm.FeaturePartitionedRegressorCV(), nullcontext(peers), optimum)


def _logistic_path() -> Workload:
    """Both take five stratified folds by default, and the peer's Cs are fdadmm's alphas on a fold's rows."""
    data, model = PROBLEMS["cancer-logistic"](), fdadmm.FeaturePartitionedClassifierCV()
    X, y = data.X, data.y
    model.fit(X, y)
    problem = replace(data, name=f"logistic, {len(model.alphas_)} alphas, 5 folds, breast cancer", l2=model.alpha_)
    optimum = LogisticRegression(C=1 / (model.alpha_ * len(y)), solver="newton-cholesky", tol=1e-12).fit(X, y)
    build = partial(LogisticRegressionCV, Cs=1 / (model.alphas_ * 0.8 * len(y)))
    peers = [estimator("scikit-learn at its defaults", build, X, y, [build().tol])]
    return Workload(problem, model, nullcontext(peers), optimum, at_defaults=True)


_SINGLE = (
    PROBLEMS
    | FURTHER
    | {
        "tall": partial(_elastic_net, 200_000, 100, 50, 0.01),
        "wide": partial(_elastic_net, 1000, 20_000, 50, 0.2),
        "sparse": _sparse_lasso,
    }
)

#: Each is built when its turn comes, so that only one is in memory.
WORKLOADS: dict[str, Callable[[], Workload]] = (
    {key: partial(_single, build) for key, build in _SINGLE.items()}
    | {"path": _path, "cancer-path": _logistic_path}
    | {key: partial(_shape, build) for key, build in (SHAPES | DEPENDENT | MULTINOMIAL).items()}
)

#: The workloads that share a mean: the name that picks them, the words for them, and their keys.
GROUPS: dict[str, tuple[str, list[str]]] = {
    "real": ("on real data", [key for key in PROBLEMS if key not in ("student", "classes")]),
    "further": ("on real data", list(FURTHER)),
    "shapes": ("on wide, square and sparse data", list(SHAPES)),
    "dependent": ("with kinks on nearly dependent columns", list(DEPENDENT)),
    "multinomial": ("with many columns and classes", list(MULTINOMIAL)),
}
