"""The strongest centralized solvers of each objective, each with the memory order that it prefers."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from types import SimpleNamespace
from typing import Any

import celer
import clarabel
import glum
import numpy as np
import quantreg
import skglm
from catalogue import Problem
from harness import TOLERANCES, Peer, timed
from scipy import optimize, sparse
from sklearn import linear_model, svm

MANY = 100_000
#: liblinear penalizes its intercept, by the reciprocal of the square of this.
INTERCEPT_SCALING = 100.0


def estimator(name: str, build: Callable[..., Any], X: Any, y: Any, tolerances: Sequence[float] = TOLERANCES) -> Peer:
    """A peer that is timed around `build(tol=tol).fit(X, y)`."""
    return Peer(name, lambda tol: timed(partial(build(tol=tol).fit, X, y)), tolerances)


def by_columns(X: Any) -> Any:
    return X if sparse.issparse(X) else np.asfortranarray(X)


@contextmanager
def peers_of(problem: Problem) -> Iterator[list[Peer]]:
    """The first of them is accurate at its tightest tolerance."""
    if problem.loss == "absolute_error":
        with quantreg.peers(problem) as found:
            yield found
    else:
        finders = {"squared_error": _squared, "log_loss": _logistic, "multinomial": _logistic, "hinge": _hinge}
        yield finders.get(problem.loss, _log_link)(problem)


def _glum(problem: Problem, family: str, y: Any) -> Peer:
    def build(tol: float) -> Any:
        penalty = {"alpha": problem.alpha, "l1_ratio": problem.l1_ratio}
        return glum.GeneralizedLinearRegressor(family=family, gradient_tol=tol, **penalty)

    return estimator("glum", build, by_columns(problem.X), y)


def _squared(problem: Problem) -> list[Peer]:
    X, y, penalty = by_columns(problem.X), problem.y, {"alpha": problem.alpha, "l1_ratio": problem.l1_ratio}
    descent = partial(linear_model.ElasticNet, max_iter=MANY, **penalty)
    found = [estimator("scikit-learn", descent, X, y), estimator("skglm", partial(skglm.ElasticNet, **penalty), X, y)]
    if len(y) < X.shape[1]:
        return [*found, estimator("celer", partial(celer.ElasticNet, **penalty), X, y)]
    gram = estimator("scikit-learn, precompute", partial(descent, precompute=True), X, y)
    return [gram, _glum(problem, "normal", y), *found]


def _logistic(problem: Problem) -> list[Peer]:
    X, y = problem.X, problem.y
    strength = {"C": 1 / (problem.alpha * len(y)), "l1_ratio": problem.l1_ratio}

    def scikit_learn(solver: str, **more: Any) -> Peer:
        build = partial(linear_model.LogisticRegression, solver=solver, max_iter=MANY, **strength, **more)
        return estimator(f"scikit-learn, {solver}", build, X, y)

    def proximal_newton(tol: float) -> Any:
        penalty = skglm.penalties.L1_plus_L2(problem.alpha, problem.l1_ratio)
        solver = skglm.solvers.ProxNewton(tol=tol, max_iter=200)
        return skglm.GeneralizedLinearEstimator(skglm.datafits.Logistic(), penalty, solver)

    if problem.loss == "multinomial":
        return [scikit_learn(solver) for solver in ("newton-cholesky", "lbfgs", "newton-cg")]
    binomial = _glum(problem, "binomial", 1.0 * (y > 0))
    if problem.l1:
        return [binomial, estimator("skglm", proximal_newton, by_columns(X), y)]
    liblinear = scikit_learn("liblinear", intercept_scaling=INTERCEPT_SCALING)
    return [scikit_learn("newton-cholesky"), scikit_learn("lbfgs"), liblinear, binomial]


def _log_link(problem: Problem) -> list[Peer]:
    power = {"poisson": 1, "tweedie": 1.5, "gamma": 2}[problem.loss]
    kinds = {1: linear_model.PoissonRegressor, 2: linear_model.GammaRegressor}

    def scikit_learn(solver: str) -> Peer:
        kind = kinds.get(power, partial(linear_model.TweedieRegressor, power=power))
        build = partial(kind, alpha=problem.l2, solver=solver, max_iter=MANY)
        return estimator(f"scikit-learn, {solver}", build, problem.X, problem.y)

    family = "tweedie (1.5)" if problem.loss == "tweedie" else problem.loss
    return [scikit_learn("newton-cholesky"), scikit_learn("lbfgs"), _glum(problem, family, problem.y)]


def _hinge(problem: Problem) -> list[Peer]:
    if problem.l1:
        return [_highs_hinge(problem), _clarabel_hinge(problem)]
    X, y, C = problem.X, problem.y, 1 / (problem.l2 * len(problem.y))
    libsvm = estimator("libsvm", partial(svm.SVC, kernel="linear", C=C), X, y)
    return [_clarabel_hinge(problem), libsvm]


def _highs_hinge(problem: Problem) -> Peer:
    """The simplex method on the dual of hinge + L1, which has one constraint for each column and is the faster form."""
    (rows, columns), y = problem.X.shape, problem.y
    A = np.block([[problem.X.T * y, np.eye(columns)], [y, np.zeros(columns)]])
    bounds = np.r_[np.tile([0, 1], (rows, 1)), np.tile([-1, 1], (columns, 1)) * rows * problem.l1]
    program = {"A_eq": sparse.csc_array(A), "b_eq": np.zeros(columns + 1), "bounds": bounds}
    costs = np.r_[-np.ones(rows), np.zeros(columns)]

    def run(_: float) -> tuple[float, Any]:
        seconds, found = timed(partial(optimize.linprog, costs, options={"presolve": False}, **program))
        point = -found.eqlin.marginals
        return seconds, SimpleNamespace(coef_=point[:-1], intercept_=point[-1])

    return Peer("HiGHS", run, (1e-7,))


def _clarabel_hinge(problem: Problem) -> Peer:
    """The variables are the coefficients, the intercept, each row's loss and, with L1, each coefficient's size."""
    (rows, columns), y = problem.X.shape, problem.y[:, None]
    each_row, each_column = sparse.eye_array(rows), sparse.eye_array(columns)
    blocks, costs = (
        [[-y * problem.X, -y, -each_row], [None, None, -each_row]],
        np.r_[np.zeros(columns + 1), np.ones(rows)],
    )
    if problem.l1:
        blocks = [[*row, None] for row in blocks] + [[sign * each_column, None, None, -each_column] for sign in (1, -1)]
        costs = np.r_[costs, np.full(columns, rows * problem.l1)]
    A = sparse.block_array(blocks, format="csc")
    P = sparse.diags_array(rows * problem.l2 * (np.arange(len(costs)) < columns), format="csc")
    limits, cones = -1.0 * (np.arange(A.shape[0]) < rows), [clarabel.NonnegativeConeT(A.shape[0])]

    def run(tol: float) -> tuple[float, Any]:
        settings = clarabel.DefaultSettings()
        settings.verbose, settings.max_threads = False, 1
        settings.tol_gap_abs = settings.tol_gap_rel = settings.tol_feas = tol
        seconds, found = timed(lambda: clarabel.DefaultSolver(P, costs, A, limits, cones, settings).solve())
        return seconds, SimpleNamespace(coef_=np.array(found.x[:columns]), intercept_=found.x[columns])

    return Peer("Clarabel", run)
