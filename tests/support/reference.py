"""The optimum of a problem of `stress`, found by Clarabel and without fdadmm."""

import cvxpy as cp
import numpy as np
from harness import treating_warnings
from scipy import sparse
from scipy.special import expit

MARGINS = ("log_loss", "squared_hinge", "hinge")
EXPONENTIAL = ("poisson", "log_loss")
#: Whitening makes a penalty dense, which is too slow beyond this many columns.
MOST_WHITENED = 80


def best_point(problem):
    """Each pass is centred on the best point so far and scaled by its objective, and can only improve on it.

    It ends when a whitened pass gains nothing. Every third pass is only rescaled, in case whitening is what fails.
    Many penalized columns are instead scaled by their sizes and by the penalty in turn, until neither gains.
    """
    is_large = problem.X.shape[1] > MOST_WHITENED and problem.penalty != "none"
    scalings, idle = ("sizes", "penalty") if is_large else ("whitened", "whitened", "sizes"), 0
    point = np.r_[np.zeros(problem.X.shape[1]), problem.level]
    least = problem.objective(point[:-1], point[-1])
    for attempt in range(40):
        before, scaling = least, scalings[attempt % len(scalings)]
        step = _step(problem, point, max(least, problem.floor), scaling, exact=attempt == 0)
        for length in () if step is None else 0.5 ** np.arange(20):
            trial = point + length * step
            trial[:-1] = trial[:-1].clip(problem.lower, problem.upper)
            if (value := problem.objective(trial[:-1], trial[-1])) < least:
                point, least = trial, value
                break
        settled = step is not None and before - least <= 1e-9 * max(least, problem.floor)
        idle = idle + 1 if settled or step is None else 0
        is_done = idle >= 2 if is_large else settled and scaling == "whitened" and attempt
        if is_done or least <= 1e-9 * problem.floor:
            break
    return point[:-1], point[-1]


def _step(problem, point, size, scaling, exact):
    """Clarabel's step from the point, or None. Unless `exact`, an exponential loss becomes its quadratic model."""
    (X, y, shares), loss, c = problem.counted, problem.loss, problem.parameter
    x, p = point[:-1], (X.astype(np.longdouble) @ point[:-1] + point[-1]).astype(float)
    # `unit` is a change of the predictions that changes the loss by about `size`.
    metric, unit = shares, size
    if loss in EXPONENTIAL:
        slope, curvature = (
            (np.exp(p) - y, np.exp(p)) if loss == "poisson" else (-y * expit(-y * p), expit(p) * expit(-p))
        )
        curvature = curvature + 1e-6 * abs(slope) + 1e-12 * size
        metric, unit = shares * curvature / (shares @ curvature), np.sqrt(size / (shares @ curvature))
    elif loss in ("squared_error", "squared_hinge", "huber"):
        unit = max(np.sqrt(size), size / c if loss == "huber" else 0)
    if loss in MARGINS and loss != "log_loss":
        unit = 1.0
    moves, images = _basis(problem, metric, unit, size, scaling)
    if not moves.shape[1]:
        return np.zeros(len(point))

    u = cp.Variable(moves.shape[1])
    change, constraints = images @ u, []
    if moves.shape[1] > max(MOST_WHITENED, len(y)):  # so that the dense rows enter Clarabel's system only once
        change = cp.Variable(len(y))
        constraints.append(change == images @ u)
    error, shortfall = change + (p - y) / unit, 1 - y * p - cp.multiply(y, change)
    if loss in EXPONENTIAL and not exact:
        rows = unit * cp.multiply(slope, change) + unit**2 / 2 * cp.square(cp.multiply(np.sqrt(curvature), change))
    else:
        rows = {
            "squared_error": lambda: unit**2 / 2 * cp.square(error),
            "huber": lambda: unit**2 / 2 * cp.huber(error, c / unit),
            "poisson": lambda: cp.multiply(np.exp(p), cp.exp(unit * change)) - unit * cp.multiply(y, change),
            "log_loss": lambda: cp.logistic(-cp.multiply(y, p + unit * change)),
            "squared_hinge": lambda: cp.square(cp.pos(shortfall)),
            "absolute_error": lambda: unit * cp.abs(error),
            "quantile": lambda: unit * cp.maximum((1 - c) * error, -c * error),
            "epsilon_insensitive": lambda: unit * cp.pos(cp.abs(error) - c / unit),
            "hinge": lambda: cp.pos(shortfall),
        }[loss]()
    total, coef = shares / size @ rows, x + sparse.csr_array(moves[:-1]) @ u
    if problem.l1:
        total += cp.norm1(problem.l1 / size * coef)
    if problem.l2:
        total += cp.sum_squares(np.sqrt(problem.l2 / size / 2) * coef)
    if problem.group:
        padded = np.full((len(problem.groups), max(map(len, problem.groups))), len(x))
        for row, g in zip(padded, problem.groups, strict=True):
            row[: len(g)] = g
        total += cp.sum(cp.norm(cp.hstack([problem.group / size * coef, 0])[padded], axis=1))
    norms = np.linalg.norm(moves[:-1], axis=1)
    for sign, room in ((-1, x - problem.lower), (1, problem.upper - x)):
        if (on := np.isfinite(room) & (norms > 0)).any():
            constraints.append(sign * moves[:-1][on] / norms[on, None] @ u <= room[on] / norms[on])
    try:
        with treating_warnings("ignore"):
            tolerances = {"tol_gap_abs": 1e-11, "tol_gap_rel": 1e-11, "tol_feas": 1e-11}
            cp.Problem(cp.Minimize(total), constraints).solve(
                cp.CLARABEL, accept_unknown=True, max_threads=1, **tolerances
            )
    except cp.SolverError:
        return None
    return None if u.value is None else moves @ u.value


def _basis(problem, metric, unit, size, scaling):
    """Moves of the point that each change the objective by about `size`, and those of the predictions in `unit`s."""
    X = problem.counted[0]
    means, root = problem.intercept * (metric @ X), np.sqrt(metric)[:, None]
    centred, raw = (X - means) / unit, np.linalg.norm(root * X / unit, axis=0)
    centred[:, np.linalg.norm(root * centred, axis=0) <= 1e-14 * raw] = 0
    stiffness = (problem.l1 + problem.group) / size + np.sqrt(problem.l2 / size)
    stiffness = stiffness + np.isfinite(problem.lower) * 1e-4 * np.linalg.norm(root * centred, axis=0)
    stacked = np.vstack([root * centred, np.diag(np.broadcast_to(stiffness, len(means)))])
    norms = np.linalg.norm(stacked, axis=0)
    if scaling == "penalty":
        norms = np.maximum(stiffness, 1e-4 * norms)
    norms[norms == 0] = np.inf
    moves = np.diag(1 / norms)[:, np.isfinite(norms)]
    if scaling == "whitened":
        _, values, vectors = np.linalg.svd(stacked / norms, full_matrices=False)
        kept = values > 1e-14 * max(1, (raw / norms).max()) * values[0]
        moves = vectors[kept].T / values[kept] / norms[:, None]
    moves, images = np.vstack([moves, -means @ moves]), centred @ moves
    if problem.intercept:
        moves, images = np.c_[moves, np.r_[np.zeros(len(means)), unit]], np.c_[images, np.ones(len(X))]
    return moves, images
