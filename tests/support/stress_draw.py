"""Small hard problems, each drawn from a seed. Tests pin seeds, so a new kind of problem needs a range of its own."""

from itertools import pairwise

import numpy as np
from reference import EXPONENTIAL, MARGINS
from scipy.interpolate import BSpline
from scipy.signal import lfilter
from stress_problem import KINKED, LOSSES, NO_MINIMIZER, Problem

#: From this seed on, each problem has redundant columns of at least one of the kinds.
REDUNDANT_FROM = 1_000_000
KINDS = WIDE_BLOCK, BINARY_DUPLICATES, NEAR_COPIES = "wide block", "binary duplicates", "near copies"
#: From this one on, each has a loss with kinks instead, and columns of one of these families.
DEPENDENT_FROM = 2_000_000
FAMILIES = "spectra", "splines", "powers", "lagged series"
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


def draw(seed):
    rng, traits = np.random.default_rng(seed), []

    def has(trait, chance):
        if found := rng.random() < chance:
            traits.append(trait)
        return found

    is_dependent = seed >= DEPENDENT_FROM
    loss = str(rng.choice(list(KINKED if is_dependent else LOSSES)))
    kinds = [str(rng.choice(FAMILIES))] if is_dependent else _kinds(rng) if seed >= REDUNDANT_FROM else []
    rows, columns, agents = _size(rng, kinds)
    traits += ["wide"] * (columns > rows) + [kind for kind in kinds if kind != NEAR_COPIES]
    cuts = np.sort(rng.choice(np.arange(1, columns), agents - 1, replace=False))
    network = {
        "partition": np.split(np.arange(columns), agents if columns % agents == 0 else cuts),
        "graph": str(rng.choice(["complete", "ring", "line", "star", "random"])),
        "label_holder": int(rng.integers(agents)) if rng.random() < 0.5 else None,
    }
    intercept, is_sparse = not has("no intercept", 0.2), has("sparse", 0.15)

    if is_dependent:
        Z, one_hot = _family(rng, kinds[0], rows, columns), np.full(columns, False)
    else:
        Z, one_hot = _columns(rng, has, traits, rows, network["partition"], is_sparse)
    if BINARY_DUPLICATES in kinds:
        _duplicate_binary(rng, Z, one_hot)
    truth = rng.standard_normal(columns) * (rng.random(columns) < rng.uniform(0.2, 1))
    signal = Z @ truth
    spread = signal.std() if signal.std() > 1e-9 else 1.0
    y, parameter, unit = _target(rng, has, loss, (signal - signal.mean()) / spread)
    X, scales = _disguise(rng, has, Z, one_hot, is_sparse)
    if NEAR_COPIES in kinds:
        traits.append(_copy_nearly(rng, X, scales, network["partition"], is_sparse))
    weights = _weights(rng, has, y)
    problem = Problem(seed, X, y, weights, loss, parameter, intercept, is_sparse, network, traits)
    _penalize(rng, problem, unit / (spread * scales))
    return problem


def _kinds(rng):
    """At least one of the kinds of redundant columns."""
    picks = rng.random(len(KINDS)) < 0.2
    picks[rng.integers(len(KINDS))] = True
    return [kind for kind, is_picked in zip(KINDS, picks, strict=True) if is_picked]


def _size(rng, kinds):
    """The numbers of rows, columns and agents."""
    fewest = 2 if NEAR_COPIES in kinds else 1
    if set(kinds) & set(FAMILIES):
        return int(40 * 12 ** rng.random()), int(12 * 10 ** rng.random()), int(rng.integers(1, 9))
    if WIDE_BLOCK in kinds:
        rows = int(10 * 6 ** rng.random())
        narrowest = fewest * (rows + 1)
        columns = int(narrowest * (400 / narrowest) ** rng.random())
        return rows, columns, int(rng.integers(fewest, min(columns // (rows + 1), 8) + 1))
    columns = int(rng.integers(41, 81)) if rng.random() < 0.02 else int(2 * 20.5 ** rng.random())
    rows = int(8 * 50 ** rng.random())
    if rows <= columns and rng.random() < 0.4:
        rows = min(400, int(columns * rng.uniform(1.1, 5)))
    return rows, columns, int(rng.integers(fewest, min(columns, 8) + 1))


def _family(rng, name, rows, columns):
    """Standardized columns, each of which is nearly a combination of its neighbours."""
    if name == "spectra":
        count = rng.integers(5, 30)
        offsets = (np.linspace(0, 1, columns) - rng.random((count, 1))) / rng.uniform(0.05, 0.4, (count, 1))
        amounts = rng.lognormal(0, 0.5, (rows, count)) * rng.uniform(0.5, 0.9) ** np.arange(count)
        Z = amounts @ np.exp(-(offsets**2)) + 10 ** rng.uniform(-5, -2) * rng.standard_normal((rows, columns))
    elif name == "lagged series":
        series = rng.standard_normal(rows + columns)
        for _ in range(rng.integers(1, 4)):
            series = lfilter([1], [1, -rng.uniform(0.9, 1)], series)
        Z = np.lib.stride_tricks.sliding_window_view(series, columns)[:rows]
    else:
        each = int(rng.integers(4, 9 if name == "powers" else 16))
        factors = rng.standard_normal(rows) * rng.uniform(0, 3) + rng.standard_normal((-(-columns // each), rows))
        shares = (factors - factors.min(1, keepdims=True)) / np.ptp(factors, axis=1, keepdims=True)
        if name == "powers":
            Z = np.hstack([own[:, None] ** np.arange(1, each + 1) for own in shares])
        else:
            knots = [np.r_[0, 0, 0, np.quantile(own, np.linspace(0, 1, each - 2)), 1, 1, 1] for own in shares]
            Z = np.hstack([BSpline.design_matrix(*pair, 3).toarray() for pair in zip(shares, knots, strict=True)])
    Z = Z[:, :columns]
    return (Z - Z.mean(0)) / Z.std(0)


def _duplicate_binary(rng, Z, one_hot):
    """Overwrite columns anywhere with a few patterns of zeros and ones, so that some repeat, or with complements."""
    rows, columns = Z.shape
    chosen = rng.choice(columns, rng.integers(2, columns + 1), replace=False)
    count = rng.integers(1, len(chosen) // 2 + 1)
    patterns = rng.random((rows, count)) < 10 ** rng.uniform(-1.5, -0.3, count)
    patterns[rng.integers(rows, size=count), np.arange(count)] = True
    is_complement = rng.random(len(chosen)) < rng.choice([0, 0.2])
    Z[:, chosen] = patterns[:, rng.integers(count, size=len(chosen))] ^ is_complement
    one_hot[chosen] = rng.random() < 0.7  # or they are shifted and scaled like any other


def _copy_nearly(rng, X, scales, blocks, is_sparse):
    """Overwrite columns of other agents with inexact copies of one agent's. Return the trait."""
    source = blocks[rng.integers(len(blocks))]
    others = np.setdiff1d(np.arange(X.shape[1]), source)
    copies = rng.choice(others, int((len(others) + 1) ** rng.random()), replace=False)
    originals = rng.choice(source, len(copies), replace=len(copies) > len(source))
    way, gap = str(rng.choice(["noise", "rounding", "float32"], p=[0.4, 0.4, 0.2])), 10 ** rng.uniform(-8, -2)
    values = X[:, originals]
    steps = gap * np.where(np.ptp(values, axis=0) > 0, values.std(0), scales[originals])
    if way == "noise":
        values = values + steps * rng.standard_normal(values.shape) * ((values != 0) | (not is_sparse))
    elif way == "rounding":
        steps = 10 ** np.log10(steps).round()
        values = steps * (values / steps).round()
    else:
        values = values.astype(np.float32)
    X[:, copies], scales[copies] = values, scales[originals]
    return f"{NEAR_COPIES} by {way}" + f" {gap:.0e}" * (way != "float32")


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
