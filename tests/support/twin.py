"""Every loss and penalty in CVXPY, as an independent optimum."""

import cvxpy as cp
import numpy as np
from fdadmm import FeaturePartitionedClassifier, FeaturePartitionedRegressor, losses, penalties
from harness import treating_warnings

#: The loss, and its rows' values or its whole value from predictions p, targets y and weights w that sum to one.
LOSSES = {
    "squared_error": ("squared_error", lambda p, y, w: cp.square(p - y) / 2),
    "sum_squares": ("sum_squares", lambda p, y, w: cp.square(p - y)),
    "huber": (losses.Huber(0.5), lambda p, y, w: cp.huber(p - y, 0.5) / 2),
    "poisson": ("poisson", lambda p, y, w: cp.exp(p) - cp.multiply(y, p)),
    "gamma": ("gamma", lambda p, y, w: cp.multiply(y, cp.exp(-p)) + p - 1 - np.log(y)),
    "tweedie": ("tweedie", lambda p, y, w: 2 * cp.multiply(y, cp.exp(-p / 2)) + 2 * cp.exp(p / 2) - 4 * np.sqrt(y)),
    "root_mean_square": ("root_mean_square", lambda p, y, w: cp.norm(cp.multiply(np.sqrt(w), p - y))),
    "log_loss": ("log_loss", lambda p, y, w: cp.logistic(-cp.multiply(y, p))),
    "squared_hinge": ("squared_hinge", lambda p, y, w: cp.square(cp.pos(1 - cp.multiply(y, p)))),
    "absolute_error": ("absolute_error", lambda p, y, w: cp.abs(p - y)),
    "quantile": (losses.Quantile(0.8), lambda p, y, w: cp.maximum(0.2 * (p - y), 0.8 * (y - p))),
    "epsilon_insensitive": ("epsilon_insensitive", lambda p, y, w: cp.pos(cp.abs(p - y) - 0.1)),
    "max_error": ("max_error", lambda p, y, w: cp.max(cp.abs(p - y)[w > 0])),
    "hinge": ("hinge", lambda p, y, w: cp.pos(1 - cp.multiply(y, p))),
    "equality": ("equality", lambda p, y, w: (p - y)[w > 0] == 0),
}
KINKED = list(LOSSES)[9:]
WHOLE = ["root_mean_square", "max_error", "equality"]
MARGINS = ["log_loss", "squared_hinge", "hinge"]


def with_solvers(names):
    """Each loss with each solver that applies to it."""
    return [(name, solver) for name in names for solver in ("admm", "newton") if solver == "admm" or name not in WHOLE]


def bound(loss, solver):
    """The excess of the objective that the default tolerance may leave."""
    return 1e-4 if loss in KINKED and solver == "admm" else 1e-6


def variation(x):
    return cp.norm1(cp.diff(x)) if x.size > 1 else 0


#: The penalty, and its terms and constraints on one block.
PENALTIES = {
    "none": (None, lambda x: []),
    "l1": ("l1", lambda x: [cp.norm1(x)]),
    "l2": ("l2", lambda x: [cp.sum_squares(x) / 2]),
    "elasticnet": ("elasticnet", lambda x: [cp.norm1(x) / 2, cp.sum_squares(x) / 4]),
    "group_lasso": ("group_lasso", lambda x: [cp.norm(x)]),
    "total_variation": ("total_variation", lambda x: [variation(x)]),
    "max_norm": ("max_norm", lambda x: [cp.norm_inf(x)]),
    "non_negative": ("non_negative", lambda x: [x >= 0]),
    "box": (penalties.Box(-0.5, 1), lambda x: [x >= -0.5, x <= 1]),
    "positive lasso": (penalties.L1(0.5) + penalties.NonNegative(), lambda x: [cp.norm1(x) / 2, x >= 0]),
    "sparse groups": (penalties.L1() + penalties.GroupLasso(), lambda x: [cp.norm1(x), cp.norm(x)]),
    "fused lasso": (penalties.L1() + penalties.TotalVariation(), lambda x: [cp.norm1(x), variation(x)]),
    "everything": (
        penalties.L2(0.1) + penalties.GroupLasso(groups=[[0], [0, 1]]) + penalties.MaxNorm() + penalties.Box(-1, 2),
        lambda x: [cp.sum_squares(x) / 20, cp.abs(x[0]), cp.norm(x[:2]), cp.norm_inf(x), x >= -1, x <= 2],
    ),
}


def estimator(loss, **options):
    kind = FeaturePartitionedClassifier if loss in MARGINS else FeaturePartitionedRegressor
    return kind(**{"loss": LOSSES[loss][0]} | options)


class Twin:
    """One problem. `penalty` is a name, a function that gives CVXPY's terms, or a list with one for each agent."""

    def __init__(self, X, y, loss, penalty, alpha, agents, weights=None):
        weights = np.ones(len(y)) if weights is None else weights
        self.x, self.level = cp.Variable(X.shape[1]), cp.Variable()
        self.means, self.scales = X.mean(0), np.where(X.std(0) > 0, X.std(0), 1)
        predictions = (X - self.means) / self.scales @ self.x + self.level
        terms = [(LOSSES[loss][1] if isinstance(loss, str) else loss)(predictions, y, weights / weights.sum())]
        if isinstance(terms[0], cp.Expression) and terms[0].shape:
            terms = [weights @ terms[0] / weights.sum()]
        each = penalty if isinstance(penalty, list) else [penalty] * agents
        for own, columns in zip(each, np.array_split(np.arange(X.shape[1]), agents), strict=True):
            block = cp.multiply(self.x, 1 / self.scales)[columns]
            for term in (PENALTIES[own][1] if isinstance(own, str) else own)(block):
                terms.append(term if isinstance(term, cp.Constraint) else alpha * term)
        self.constraints = [term for term in terms if isinstance(term, cp.Constraint)]
        self.objective = cp.Constant(0) + sum(term for term in terms if not isinstance(term, cp.Constraint))
        self.size, self.least = np.linalg.norm(y), np.inf
        problem = cp.Problem(cp.Minimize(self.objective), self.constraints)
        for tol in (1e-11, 1e-8):
            try:
                with treating_warnings("ignore"):
                    problem.solve(cp.CLARABEL, tol_gap_abs=tol / 10, tol_gap_rel=tol, tol_feas=tol)
            except cp.SolverError:
                continue
            self.least = np.inf if self.x.value is None else float(self.objective.value)
            break

    def excess(self, coef, intercept):
        """The relative distance from the optimum, or the largest relative violation of a constraint."""
        coef = np.ravel(coef)
        self.x.value, self.level.value = coef * self.scales, np.ravel(intercept)[0] + self.means @ coef
        violations = [np.linalg.norm(constraint.violation()) / self.size for constraint in self.constraints]
        return max([(float(self.objective.value) - self.least) / max(abs(self.least), 1e-3), *violations])


def synthetic(loss, seed, rows=80, columns=12):
    """Correlated columns of mixed scales, and a target that suits the loss."""
    rng = np.random.default_rng(seed)
    rows, columns = (8, 3 * columns) if loss == "equality" else (rows, columns)
    X = (rng.standard_normal((rows, columns)) + 0.5 * rng.standard_normal((rows, 1))) * rng.uniform(0.3, 3, columns)
    signal = X @ (rng.uniform(-0.2, 0.6, columns) * (rng.random(columns) < 0.7))
    if loss == "gamma":
        return X, rng.gamma(2, np.exp(1 + signal / 3))
    if loss in ("poisson", "tweedie"):
        return X, rng.poisson(np.exp(1 + signal / 3)).astype(float)
    if loss in MARGINS:
        return X, np.where(signal + 1.5 * signal.std() * rng.standard_normal(rows) > 0, 1.0, -1.0)
    return X, signal + 2 + (loss != "equality") * rng.standard_t(3, rows)
