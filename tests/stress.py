"""Small hard problems drawn from seeds, and the verdict on a fit of each.

`python tests/stress.py FIRST COUNT` fits them, and reports false claims of convergence and fits that did not converge.
"""

import argparse
import json
import time
import warnings
from collections import Counter, defaultdict
from dataclasses import dataclass, field
from functools import cached_property
from itertools import pairwise
from pathlib import Path

import numpy as np
from fdadmm import FeaturePartitionedClassifier, FeaturePartitionedRegressor, losses, penalties
from reference import EXPONENTIAL, MARGINS, best_point
from scipy import sparse
from threadpoolctl import threadpool_limits

#: A fit that claims convergence must have at most this excess.
ACCURACY = 1e-6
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
#: The trait of an exponential loss that no penalty holds back. The reference is then near the infimum.
NO_MINIMIZER = "perhaps no minimizer"
WITH_PARAMETER = {"huber": losses.Huber, "quantile": losses.Quantile, "epsilon_insensitive": losses.EpsilonInsensitive}
PENALTIES = {
    "none": 0.13,
    "l1": 0.22,
    "l2": 0.15,
    "elasticnet": 0.15,
    "non_negative": 0.05,
    "box": 0.06,
    "positive_lasso": 0.04,
    "group_lasso": 0.1,
    "sparse_groups": 0.1,
}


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


def draw(seed):
    rng, traits = np.random.default_rng(seed), []

    def has(trait, chance):
        if found := rng.random() < chance:
            traits.append(trait)
        return found

    loss = str(rng.choice(list(LOSSES)))
    columns = int(rng.integers(41, 81)) if rng.random() < 0.02 else int(2 * 20.5 ** rng.random())
    rows = int(8 * 50 ** rng.random())
    if rows <= columns and rng.random() < 0.4:
        rows = min(400, int(columns * rng.uniform(1.1, 5)))
    traits += ["wide"] * (columns > rows)
    agents = int(rng.integers(1, min(columns, 8) + 1))
    cuts = np.sort(rng.choice(np.arange(1, columns), agents - 1, replace=False))
    network = {
        "partition": np.split(np.arange(columns), agents if columns % agents == 0 else cuts),
        "graph": str(rng.choice(["complete", "ring", "line", "star", "random"])),
        "label_holder": int(rng.integers(agents)) if rng.random() < 0.5 else None,
    }
    intercept, is_sparse = not has("no intercept", 0.2), has("sparse", 0.15)

    Z, one_hot = _columns(rng, has, traits, rows, network["partition"], is_sparse)
    truth = rng.standard_normal(columns) * (rng.random(columns) < rng.uniform(0.2, 1))
    signal = Z @ truth
    spread = signal.std() if signal.std() > 1e-9 else 1.0
    y, parameter, unit = _target(rng, has, loss, (signal - signal.mean()) / spread)
    X, scales = _disguise(rng, has, Z, one_hot, is_sparse)
    weights = _weights(rng, has, y)
    problem = Problem(seed, X, y, weights, loss, parameter, intercept, is_sparse, network, traits)
    _penalize(rng, problem, unit / (spread * scales))
    return problem


def _columns(rng, has, traits, rows, blocks, is_sparse):
    """Columns of about unit size, and which of them are indicators."""
    columns = blocks[-1][-1] + 1
    Z, one_hot = rng.standard_normal((rows, columns)), np.full(columns, False)
    if has("common factor", 0.3):
        Z = (Z + 10 ** rng.uniform(-0.5, 1) * rng.standard_normal((rows, 1))) / 2
    if has("outlying rows", 0.12):
        Z[rng.choice(rows, 1 + rows // 50)] *= 10 ** rng.uniform(1, 2.5)
    if has("integer columns", 0.15):
        Z = Z.round()
    if is_sparse:
        Z *= rng.random(Z.shape) < rng.uniform(0.1, 0.6)
    if has("one-hot", 0.25):
        width = int(rng.integers(2, columns + 1))
        start, levels = rng.integers(columns - width + 1), width + rng.integers(2)
        odds = np.geomspace(1, 10 ** rng.uniform(-2.5, -0.5), levels)
        one_hot[start : start + width] = True
        Z[:, one_hot] = rng.choice(levels, (rows, 1), p=odds / odds.sum()) == np.arange(width)
    if len(block := max(blocks, key=len)) > 1 and rng.random() < 0.15:
        rank, gap = rng.integers(1, len(block)), 10 ** rng.uniform(-6, -1)
        mixed = Z[:, block[:rank]] @ rng.standard_normal((rank, len(block))) / np.sqrt(rank)
        Z[:, block], one_hot[block] = mixed + gap * rng.standard_normal(mixed.shape), False
        traits.append(f"singular block {gap:.0e}")
    if rng.random() < 0.35:
        count, gap = rng.integers(1, columns // 2 + 1), 10 ** rng.uniform(-6, 0)
        Z[:, -count:], one_hot[-count:] = Z[:, :count] + gap * rng.standard_normal((rows, count)), False
        traits.append(f"collinear {gap:.0e}")
    if has("repeated rows", 0.15):
        Z = Z[rng.integers(max(3, rows // 3), size=rows)]
    return Z, one_hot


def _disguise(rng, has, Z, one_hot, is_sparse):
    """Shift, scale and copy columns. Return them and their scales."""
    columns = Z.shape[1]
    scales = np.ones(columns)
    if has("large means", 0.08 if is_sparse else 0.3):
        Z = Z + ~one_hot * rng.choice([-1, 0, 1, 1], columns) * 10 ** rng.uniform(0, rng.uniform(1, 4), columns)
    if has("mixed scales", 0.4):
        scales = np.where(one_hot, 1, 10 ** (rng.choice([1, 2, 4]) * rng.uniform(-1, 1, columns)))
    if has("scaled columns", 0.2):
        scales *= 10 ** rng.uniform(-4, 4)
    X = Z * scales
    if has("duplicates", 0.15):
        count = rng.integers(1, max(1, columns // 4) + 1)
        X[:, -count:], scales[-count:] = X[:, :count], scales[:count]
    return X, scales


def _target(rng, has, loss, signal):
    """Return the target, the loss's parameter, and the size of the predictions."""
    rows, noise = len(signal), 10 ** rng.uniform(-2.5, 0.5)
    odd = rng.choice(rows, 1 + rows // 20) if has("outliers", 0.25) else []
    if loss in MARGINS:
        score = signal + np.sqrt(noise) * rng.logistic(size=rows)
        count = int(rng.integers(1, 3 + rows // 50)) if has("rare class", 0.25) else int(rows * rng.uniform(0.3, 0.7))
        y = np.full(rows, -1.0)
        y[odd] = 1
        y[np.argsort(score)[-count:]] = 1
        return y, 0.0, 1.0
    if loss == "poisson":
        level = rng.uniform(3, 12) if has("large counts", 0.25) else rng.uniform(-2, 2)
        y = rng.poisson(np.exp(level + rng.uniform(0.2, 1.5) * signal.clip(-4, 4))).astype(float)
        y[odd] = (y[odd] + 1) * rng.integers(10, 1000)
        y[signal.argmax()] += np.ptp(y) == 0
        return y * (10 ** rng.uniform(-4, 2) if has("scaled target", 0.15) else 1), 0.0, 1.0
    y = signal + noise * rng.standard_normal(rows)
    if has("tied targets", 0.25):
        y = np.maximum(y, np.median(y)) if rng.random() < 0.3 else (2 * y).round() / 2
    y[odd] += rng.standard_normal(len(odd)) * 10 ** rng.uniform(1, 4)
    y[signal.argmax()] += np.ptp(y) == 0
    if has("shifted target", 0.25):
        y += 10 ** rng.uniform(0, 4)
    unit = 10 ** rng.uniform(-5, 6) if has("scaled target", 0.4) else 1.0
    quantile = rng.choice([0.01, 0.1, 0.25, 0.5, 0.8, 0.95])
    return unit * y, float(quantile if loss == "quantile" else unit * 10 ** rng.uniform(-2.5, 0)), unit


def _weights(rng, has, y):
    if not has("weights", 0.3):
        return None
    weights = 10 ** (rng.choice([0.3, 1, 3]) * rng.uniform(-1, 1, len(y)))
    if has("zero weights", 0.5):
        dropped = rng.random(len(y)) < 0.25
        dropped[[y.argmin(), y.argmax()]] = False
        weights[dropped] = 0
    return weights


def _penalize(rng, problem, sizes):
    """Give it a penalty from negligible to overwhelming. `sizes` are those of plausible coefficients."""
    (X, _, shares), columns = problem.counted, len(sizes)
    name = problem.penalty = str(rng.choice(list(PENALTIES), p=list(PENALTIES.values())))
    step = 1e-3 * np.median(sizes * X.std(0)) or 1e-3
    slopes = (problem.row_losses(problem.level + step) - problem.row_losses(problem.level - step)) / (2 * step)
    pulls = abs((shares * slopes.astype(float)) @ (X - problem.intercept * (shares @ X)))
    pulls = np.maximum(pulls, problem.floor / sizes)
    pull = pulls.max() if rng.random() < 0.5 else np.median(pulls)
    if name in ("l1", "elasticnet", "positive_lasso", "sparse_groups"):
        problem.l1 = float(pull * 10 ** rng.uniform(-4, 0.1))
    if name in ("l2", "elasticnet"):
        problem.l2 = float(np.median(pulls / sizes) * 10 ** rng.uniform(-5, 1))
    if name in ("group_lasso", "sparse_groups"):
        problem.group, width = float(pull * 10 ** rng.uniform(-3.5, 0.2)), rng.choice([2, 3, 5, columns])
        for block in problem.network["partition"]:
            problem.groups += [block[a:b] for a, b in pairwise([*range(0, len(block), width), len(block)])]
    if name in ("non_negative", "positive_lasso"):
        problem.lower, problem.upper = np.zeros(columns), np.full(columns, np.inf)
    if name == "box":
        reach = rng.choice([0, 1, np.inf], (2, columns), p=[0.1, 0.75, 0.15]) * 10 ** rng.uniform(-1.5, 1, (2, columns))
        problem.lower, problem.upper = -sizes * reach[0], sizes * reach[1]
    if name in ("none", "non_negative", "box") and problem.loss in EXPONENTIAL:
        problem.traits.append(NO_MINIMIZER)


def excess(problem, coef, intercept):
    """How far the objective is above the reference's, relatively, beyond what rounding the predictions explains."""
    (X, _, shares), (x, level) = problem.counted, problem.reference
    least, p = problem.objective(x, level), X.astype(np.longdouble) @ x + level
    blur = 4 * np.finfo(float).eps * (abs(X) @ abs(x) + abs(level))
    rounding = float(shares @ abs(problem.row_losses(p + blur) - problem.row_losses(p - blur)))
    gap = problem.objective(coef, intercept) - least
    return float(np.sign(gap) * max(abs(gap) - rounding, 0) / max(least, problem.floor))


class Cache:
    """References in a file of JSON lines that only grows, so that one process may read it while another writes."""

    def __init__(self, path):
        self.path = path
        lines = path.read_text().split("\n")[:-1] if path.exists() else []
        self.points = dict(map(json.loads, lines))

    def attach(self, problem):
        if point := self.points.get(str(problem)):
            problem.reference = np.array(point[:-1]), point[-1]
        else:
            line = json.dumps([str(problem), np.append(*problem.reference).tolist()])
            with self.path.open("a") as file:
                file.write(line + "\n")


def judge(problem, **options):
    """Fit it, and return the verdict, the rounds and the details."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            model = problem.fit(**options)
        except Exception as error:
            return "raised", None, f"{error!r:.150}"
    found = excess(problem, model.coef_, model.intercept_)
    details = f"excess {found:.1e} after {model.n_iter_} rounds"
    if not model.converged_:
        warning = str(caught[0].message) if caught else "no warning"
        is_excused = "unbounded" in warning and NO_MINIMIZER in problem.traits
        return "unbounded" if is_excused else "not converged", model.n_iter_, f"{details}: {warning:.100}"
    verdict = "false claim" if found > ACCURACY else "beat the reference" if found < -ACCURACY else "converged"
    return verdict, model.n_iter_, details


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("first", type=int)
    parser.add_argument("count", type=int)
    parser.add_argument("--solver", choices=["auto", "admm", "newton"])
    parser.add_argument("--cache", type=Path, help="keep the references in this file")
    parser.add_argument("--references-only", action="store_true", help="fill the cache and fit nothing")
    arguments = parser.parse_args()
    cache, options = (
        arguments.cache and Cache(arguments.cache),
        {"solver": arguments.solver} if arguments.solver else {},
    )
    verdicts, rounds, start = Counter(), defaultdict(list), time.perf_counter()
    for problem in map(draw, range(arguments.first, arguments.first + arguments.count)):
        if cache:
            cache.attach(problem)
        if arguments.references_only:
            continue
        verdict, count, details = judge(problem, max_iter=3000, **options)
        verdicts[verdict] += 1
        if count is not None:
            rounds[problem.loss].append(count)
        if verdict != "converged":
            print(f"{verdict}: {details}\n    {problem}", flush=True)
    print(f"\n{arguments.count} problems in {time.perf_counter() - start:.0f} s")
    for verdict in ("converged", "beat the reference", "false claim", "not converged", "unbounded", "raised"):
        print(f"{verdict:20}{verdicts[verdict]:7}")
    print(f"\n{'rounds':20}" + "".join(f"{title:>7}" for title in ("fits", "50%", "90%", "99%", "most")))
    for loss, counts in sorted(rounds.items()):
        cells = len(counts), *np.quantile(counts, [0.5, 0.9, 0.99, 1])
        print(f"{loss:20}" + "".join(f"{cell:7.0f}" for cell in cells))
    return int(verdicts["false claim"] + verdicts["raised"] > 0)


if __name__ == "__main__":
    with threadpool_limits(1):
        raise SystemExit(main())
