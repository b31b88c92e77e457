"""The strongest centralized solvers of each objective, each with the memory order that it prefers."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from typing import Any

import celer
import glum
import numpy as np
import r_peers
import skglm
from catalogue import CLASSIFYING, Problem
from harness import TOLERANCES, Peer, timed
from programs import clarabel_hinge, highs_dual, highs_primal
from scipy import sparse
from sklearn import linear_model, svm

MANY = 100_000
#: liblinear penalizes its intercept, by the reciprocal of the square of this.
INTERCEPT_SCALING = 100.0
#: glum forms a dense Hessian, and is left out if that has more columns or takes more products than this.
HESSIAN_COLUMNS = 3000
HESSIAN_PRODUCTS = 5e9


def estimator(name: str, build: Callable[..., Any], X: Any, y: Any, tolerances: Sequence[float] = TOLERANCES) -> Peer:
    """A peer that is timed around `build(tol=tol).fit(X, y)`."""
    return Peer(
        name, lambda tol: timed(partial(build(tol=tol).fit, X, y)), tolerances, compiles=name.startswith("skglm")
    )


def by_columns(X: Any) -> Any:
    return X.tocsc() if sparse.issparse(X) else np.asfortranarray(X)


@contextmanager
def peers_of(problem: Problem) -> Iterator[list[Peer]]:
    """The first of them is accurate at its tightest tolerance."""
    if problem.loss == "absolute_error":
        with r_peers.quantreg(problem) as found:
            yield found
    else:
        finders = {"squared_error": _squared, "log_loss": _logistic, "multinomial": _logistic, "hinge": _hinge}
        yield finders.get(problem.loss, _log_link)(problem)


@contextmanager
def peers_of_shape(problem: Problem) -> Iterator[list[Peer]]:
    """Those that can take a wide, square, sparse or ill-conditioned problem, with a fast one first."""
    is_wide = problem.X.shape[0] < problem.X.shape[1]
    if problem.loss == "hinge":
        interior = [] if is_wide else [clarabel_hinge(problem)]
        yield [highs_primal(problem), highs_dual(problem), *interior] if problem.l1 else [_libsvm(problem)]
    elif problem.loss == "absolute_error":
        with r_peers.quantreg(problem, ["fn"]) as quantreg:  # with so many columns, pfn only calls fn
            yield (
                [highs_primal(problem), highs_dual(problem), *quantreg] if is_wide else [*quantreg, highs_dual(problem)]
            )
    else:
        with r_peers.glmnet(problem) as glmnet:
            yield _smooth(problem, glmnet)


def _smooth(problem: Problem, glmnet: list[Peer]) -> list[Peer]:
    """skglm runs only with L1, since it lives on small working sets."""
    if problem.loss == "multinomial":
        return [_scikit_learn(problem, "newton-cg"), _scikit_learn(problem, "lbfgs"), *glmnet]
    (rows, columns), stored = problem.X.shape, problem.X.size
    hessian = [_glum(problem)] if columns <= HESSIAN_COLUMNS and stored**2 / rows <= HESSIAN_PRODUCTS else []
    if not problem.l1:
        return [_scikit_learn(problem, "lbfgs"), *glmnet, *hessian]
    return [*glmnet, _anderson(problem) if problem.loss == "squared_error" else _proximal_newton(problem), *hessian]


def _anderson(problem: Problem) -> Peer:
    build = partial(skglm.ElasticNet, alpha=problem.alpha, l1_ratio=problem.l1_ratio)
    return estimator("skglm", build, by_columns(problem.X), problem.y)


def _glum(problem: Problem) -> Peer:
    families = {"squared_error": "normal", "log_loss": "binomial", "tweedie": "tweedie (1.5)"}
    family, y = families.get(problem.loss, problem.loss), problem.y

    def build(tol: float) -> Any:
        penalty = {"alpha": problem.alpha, "l1_ratio": problem.l1_ratio}
        return glum.GeneralizedLinearRegressor(family=family, gradient_tol=tol, **penalty)

    return estimator("glum", build, by_columns(problem.X), 1.0 * (y > 0) if family == "binomial" else y)


def _squared(problem: Problem) -> list[Peer]:
    X, y, penalty = by_columns(problem.X), problem.y, {"alpha": problem.alpha, "l1_ratio": problem.l1_ratio}
    descent = partial(linear_model.ElasticNet, max_iter=MANY, **penalty)
    found = [estimator("scikit-learn", descent, X, y), _anderson(problem)]
    if len(y) < X.shape[1]:
        return [*found, estimator("celer", partial(celer.ElasticNet, **penalty), X, y)]
    gram = estimator("scikit-learn, precompute", partial(descent, precompute=True), X, y)
    return [gram, _glum(problem), *found]


def _scikit_learn(problem: Problem, solver: str, **more: Any) -> Peer:
    """Its logistic regression, or its regression with a log link."""
    if problem.loss in CLASSIFYING:
        kind = partial(linear_model.LogisticRegression, C=1 / (problem.alpha * len(problem.y)))
        more["l1_ratio"] = problem.l1_ratio
    else:
        kinds = {"poisson": linear_model.PoissonRegressor, "gamma": linear_model.GammaRegressor}
        kind = partial(kinds.get(problem.loss, partial(linear_model.TweedieRegressor, power=1.5)), alpha=problem.l2)
    build = partial(kind, solver=solver, max_iter=MANY, **more)
    return estimator(f"scikit-learn, {solver}", build, problem.X, problem.y)


def _proximal_newton(problem: Problem) -> Peer:
    def build(tol: float) -> Any:
        datafit = skglm.datafits.Poisson() if problem.loss == "poisson" else skglm.datafits.Logistic()
        penalty = skglm.penalties.L1_plus_L2(problem.alpha, problem.l1_ratio)
        return skglm.GeneralizedLinearEstimator(datafit, penalty, skglm.solvers.ProxNewton(tol=tol, max_iter=200))

    return estimator("skglm", build, by_columns(problem.X), problem.y)


def _logistic(problem: Problem) -> list[Peer]:
    scikit_learn = partial(_scikit_learn, problem)
    if problem.loss == "multinomial":
        return [scikit_learn(solver) for solver in ("newton-cholesky", "lbfgs", "newton-cg")]
    if problem.l1:
        return [_glum(problem), _proximal_newton(problem)]
    liblinear = scikit_learn("liblinear", intercept_scaling=INTERCEPT_SCALING)
    return [scikit_learn("newton-cholesky"), scikit_learn("lbfgs"), liblinear, _glum(problem)]


def _log_link(problem: Problem) -> list[Peer]:
    return [_scikit_learn(problem, "newton-cholesky"), _scikit_learn(problem, "lbfgs"), _glum(problem)]


def _libsvm(problem: Problem) -> Peer:
    build = partial(svm.SVC, kernel="linear", C=1 / (problem.l2 * len(problem.y)))
    return estimator("libsvm", build, problem.X, problem.y)


def _hinge(problem: Problem) -> list[Peer]:
    return [highs_dual(problem), clarabel_hinge(problem)] if problem.l1 else [clarabel_hinge(problem), _libsvm(problem)]
