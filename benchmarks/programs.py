"""Losses with kinks as linear and quadratic programs, for HiGHS and Clarabel."""

from functools import partial
from types import SimpleNamespace
from typing import Any

import clarabel
import numpy as np
from catalogue import Problem
from harness import Peer, timed
from scipy import optimize, sparse

#: HiGHS is stopped after this many seconds.
TIME_LIMIT = 10.0


def _pieces(problem: Problem) -> tuple[Any, Any, float]:
    """A, t and `lowest`, such that a row's loss is the largest u·(t − A·point) for lowest ≤ u ≤ 1.

    A point is the coefficients and then the intercept.
    """
    A, y = np.c_[problem.X, np.ones(len(problem.y))], problem.y
    return (A * y[:, None], np.ones(len(y)), 0.0) if problem.loss == "hinge" else (A, y, -1.0)


def _highs(name: str, costs: Any, A: Any, b: Any, bounds: Any, point_of: Any) -> Peer:
    options = {"presolve": False, "time_limit": TIME_LIMIT}
    solve = partial(optimize.linprog, costs, A_eq=sparse.csc_array(A), b_eq=b, bounds=bounds, options=options)

    def run(_: float) -> tuple[float, Any]:
        seconds, found = timed(solve)
        if not found.success:
            return seconds, None
        point = point_of(found)
        return seconds, SimpleNamespace(coef_=point[:-1], intercept_=point[-1])

    return Peer(name, run, (1e-7,))


def highs_dual(problem: Problem) -> Peer:
    """The simplex method on the dual of hinge or median + L1, which has one constraint for each column."""
    (rows, columns), (A, t, lowest) = problem.X.shape, _pieces(problem)
    bounds = np.r_[np.tile([lowest, 1], (rows, 1)), np.tile([-1, 1], (columns, 1)) * rows * problem.l1]
    program = np.r_[-t, np.zeros(columns)], np.c_[A.T, np.eye(columns + 1, columns)], np.zeros(columns + 1)
    return _highs("HiGHS", *program, bounds, lambda found: -found.eqlin.marginals)


def highs_primal(problem: Problem) -> Peer:
    """The same on the primal, which has one for each row. Each variable is a positive part less a negative one."""
    (rows, columns), (A, t, lowest) = problem.X.shape, _pieces(problem)
    sizes, A = np.r_[np.full(columns, rows * problem.l1), 0], np.c_[A, np.eye(rows)]
    costs = np.r_[sizes, np.ones(rows), sizes, np.full(rows, -lowest)]

    def point_of(found: Any) -> Any:
        return np.subtract(*found.x.reshape(2, -1))[: columns + 1]

    return _highs("HiGHS, primal", costs, np.c_[A, -A], t, (0, None), point_of)


def clarabel_hinge(problem: Problem) -> Peer:
    """The variables are the coefficients, the intercept, each row's loss and, with L1, each coefficient's size."""
    (rows, columns), y = problem.X.shape, problem.y[:, None]
    each_row, each_column = sparse.eye_array(rows), sparse.eye_array(columns)
    blocks, costs = (
        [[sparse.diags_array(-problem.y) @ problem.X, -y, -each_row], [None, None, -each_row]],
        np.r_[np.zeros(columns + 1), np.ones(rows)],
    )
    if problem.l1:
        blocks = [[*row, None] for row in blocks] + [[sign * each_column, None, None, -each_column] for sign in (1, -1)]
        costs = np.r_[costs, np.full(columns, rows * problem.l1)]
    A = sparse.block_array(blocks, format="csc")
    P = sparse.diags_array(float(rows * problem.l2) * (np.arange(len(costs)) < columns), format="csc")
    limits, cones = -1.0 * (np.arange(A.shape[0]) < rows), [clarabel.NonnegativeConeT(A.shape[0])]

    def run(tol: float) -> tuple[float, Any]:
        settings = clarabel.DefaultSettings()
        settings.verbose, settings.max_threads = False, 1
        settings.tol_gap_abs = settings.tol_gap_rel = settings.tol_feas = tol
        seconds, found = timed(lambda: clarabel.DefaultSolver(P, costs, A, limits, cones, settings).solve())
        return seconds, SimpleNamespace(coef_=np.array(found.x[:columns]), intercept_=found.x[columns])

    return Peer("Clarabel", run)
