"""A problem of the stress test: its objective, its estimator, and the points that a fit is held against."""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
from fdadmm import FeaturePartitionedClassifier, FeaturePartitionedRegressor, losses, penalties
from reference import MARGINS, best_point
from scipy import sparse

#: An optimum below this share of a constant model's loss counts as zero, and the excess is relative to that share.
FLOOR = 1e-4

#: Each row's loss from the prediction p, the target y and the loss's parameter c. Poisson's is half the deviance.
LOSSES = {
    "squared_error": lambda p, y, c: (p - y) ** 2 / 2,
    "huber": lambda p, y, c: np.minimum(abs(p - y), c) * (abs(p - y) - np.minimum(abs(p - y), c) / 2),
    "poisson": lambda p, y, c: np.exp(p) - y - y * (p - np.log(np.where(y > 0, y, 1))),
    "log_loss": lambda p, y, c: np.logaddexp(0, -y * p),
    "squared_hinge": lambda p, y, c: np.maximum(1 - y * p, 0) ** 2,
    "absolute_error": lambda p, y, c: abs(p - y),
    "quantile": lambda p, y, c: np.maximum((1 - c) * (p - y), c * (y - p)),
    "epsilon_insensitive": lambda p, y, c: np.maximum(abs(p - y) - c, 0),
    "hinge": lambda p, y, c: np.maximum(1 - y * p, 0),
}
KINKED = "absolute_error", "quantile", "epsilon_insensitive", "hinge"
#: The trait of an exponential loss that no penalty holds back. The reference is then near the infimum.
NO_MINIMIZER = "perhaps no minimizer"
WITH_PARAMETER = {"huber": losses.Huber, "quantile": losses.Quantile, "epsilon_insensitive": losses.EpsilonInsensitive}


@dataclass(eq=False)
class Problem:
    """The weighted mean loss + l1·‖x‖₁ + ½·l2·‖x‖² + group·Σ‖x[g]‖, for lower ≤ x ≤ upper."""

    seed: int
    X: np.ndarray
    y: np.ndarray
    weights: np.ndarray | None
    loss: str
    parameter: float
    intercept: bool
    is_sparse: bool
    #: The estimator's partition, graph and label holder.
    network: dict
    #: What makes it hard, in words.
    traits: list
    penalty: str = "none"
    l1: float = 0.0
    l2: float = 0.0
    group: float = 0.0
    groups: list = field(default_factory=list)
    lower: np.ndarray | float = -np.inf
    upper: np.ndarray | float = np.inf

    def __str__(self):
        loss = self.loss + (f"({self.parameter:.2g})" if self.loss in WITH_PARAMETER else "")
        sizes = [f"{name}={getattr(self, name):.1e}" for name in ("l1", "l2", "group") if getattr(self, name)]
        network = "{} agents, {graph}, holder {label_holder}".format(len(self.network["partition"]), **self.network)
        parts = ["{} × {}".format(*self.X.shape), loss, " ".join([self.penalty, *sizes]), network, *self.traits]
        return f"seed {self.seed}: " + ", ".join(parts)

    def estimator(self, **options):
        kind = FeaturePartitionedClassifier if self.loss in MARGINS else FeaturePartitionedRegressor
        loss = WITH_PARAMETER[self.loss](self.parameter) if self.loss in WITH_PARAMETER else self.loss
        each = [self._penalty_of(columns) for columns in self.network["partition"]]
        settings = {"alpha": 1.0, "fit_intercept": self.intercept, "random_state": self.seed}
        return kind(loss, each, **settings | self.network | options)

    def _penalty_of(self, columns):
        terms = [kind(size) for kind, size in ((penalties.L1, self.l1), (penalties.L2, self.l2)) if size]
        if self.group:
            terms.append(penalties.GroupLasso(self.group, [g - columns[0] for g in self.groups if g[0] in columns]))
        if np.ndim(self.lower):
            terms.append(penalties.Box(self.lower[columns], self.upper[columns]))
        return sum(terms) if terms else None

    def fit(self, **options):
        X = sparse.csc_array(self.X) if self.is_sparse else self.X
        return self.estimator(**options).fit(X, self.y, self.weights)

    @cached_property
    def counted(self):
        """The rows that have weight: their X, their y, and their weights as shares of one."""
        weights = np.ones(len(self.y)) if self.weights is None else self.weights
        return self.X[weights > 0], self.y[weights > 0], weights[weights > 0] / weights.sum()

    def row_losses(self, predictions):
        with np.errstate(over="ignore", invalid="ignore"):
            return LOSSES[self.loss](predictions, self.counted[1].astype(np.longdouble), self.parameter)

    def objective(self, coef, intercept):
        """In extended precision, because large coefficients may cancel. It is infinite outside the bounds."""
        (X, _, shares), x = self.counted, np.ravel(coef).astype(np.longdouble)
        value = shares @ self.row_losses(X @ x + np.ravel(intercept)[0]) + self.l1 * abs(x).sum() + self.l2 * x @ x / 2
        value += self.group * sum(np.sqrt(x[g] @ x[g]) for g in self.groups)
        return float(value) if value < 1e300 and ((self.lower <= x) & (x <= self.upper)).all() else np.inf

    @cached_property
    def level(self):
        """A good constant prediction."""
        _, y, shares = self.counted
        if self.loss in MARGINS or not self.intercept:
            return 0.0
        if self.loss == "poisson":
            return np.log(shares @ y)
        return shares @ y if self.loss == "squared_error" else np.median(y)

    @cached_property
    def floor(self):
        return FLOOR * float(self.counted[2] @ self.row_losses(self.level)) or FLOOR

    @cached_property
    def reference(self):
        """The coefficients and the intercept of the best point that Clarabel finds."""
        return best_point(self)

    @cached_property
    def empty(self):
        """The feasible coefficients nearest to zero, and the best intercept for them, by ternary search."""
        (X, y, shares), x = self.counted, np.zeros(self.X.shape[1]).clip(self.lower, self.upper)
        if not self.intercept:
            return x, 0.0
        p = X @ x
        ends = np.array([-50.0, 50.0]) if self.loss in (*MARGINS, "poisson") else y
        low, high = ends.min() - p.max(), ends.max() - p.min()
        for _ in range(100):
            left, right = np.linspace(low, high, 4)[1:3]
            is_left = shares @ self.row_losses(p + left) < shares @ self.row_losses(p + right)
            low, high = (low, right) if is_left else (left, high)
        return x, (low + high) / 2
