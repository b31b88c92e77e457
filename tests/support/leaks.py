"""Data with secrets, and ways of looking for them in messages."""

import itertools

import numpy as np
import pandas as pd
from scipy import stats

ROWS = 1003
WIDTHS = {"p0": 1, "p1": 3, "p2": 2}
IDS = [f"{row:04}" for row in range(ROWS)]


def secrets(seed, classes=2):
    """The label holder's labels, p1's column of zeros and ones, and the parties' tables."""
    rng = np.random.default_rng(seed)
    X, flag = rng.standard_normal((ROWS, 5)), 1.0 * (rng.random(ROWS) < 0.5)
    labels = 1 * (0.3 * X.sum(axis=1) + flag + rng.logistic(size=ROWS) > 0.5)
    tables = {
        "p0": {"a": X[:, 0], "y": labels + labels * rng.integers(classes - 1, size=ROWS)},
        "p1": {"b": X[:, 1], "flag": flag, "c": X[:, 2]},
        "p2": {"d": X[:, 3], "e": X[:, 4]},
    }
    return labels, flag, {name: pd.DataFrame({"id": IDS, **own}) for name, own in tables.items()}


def after_matching(messages):
    return [
        (sender, topic, bytes(data)) for sender, topic, data in messages if topic not in ("Points", "Tags", "Matches")
    ]


def vectors(messages):
    """Whatever could be one number for each row: after a length or end to end, as doubles and as integers."""
    for _, _, data in after_matching(messages):
        doubles, words = np.frombuffer(data, "<f8"), np.frombuffer(data, "<i8")
        starts = {*(1 + np.flatnonzero(doubles == ROWS)), *range(0, len(words), ROWS)}
        for stretch in (slice(start, start + ROWS) for start in starts if start + ROWS <= len(words)):
            yield words[stretch] / 2.0**63
            if (np.abs(doubles[stretch]) < 1e100).all():
                yield doubles[stretch]


def read_labels(messages, labels):
    """The best agreement of a vector's signs with the labels."""
    return max(abs(np.mean((vector > 0) == labels) - 0.5) + 0.5 for vector in vectors(messages))


def find_column(messages, column):
    """How much of it lies in the span of the vectors from p1, beyond what as many random ones would hold."""
    basis = np.linalg.qr(
        np.c_[np.ones(ROWS), np.transpose(list(vectors(each for each in messages if each[0] == "p1")))]
    )[0]
    assert basis.shape[1] < ROWS / 2
    centred, chance = column - column.mean(), (basis.shape[1] - 1) / (ROWS - 1)
    return (np.sum((basis.T @ centred) ** 2) / (centred @ centred) - chance) / (1 - chance)


def least_p_value(messages):
    """That every byte is uniform: in each whole message, in the short ones together, and in the difference and the sum
    of each long one and the next five. It is multiplied by the number of tests, and is 0 if a word occurs twice."""
    long, short = ([words for words in messages if (len(words) >= 200) == is_long] for is_long in (True, False))
    every = np.sort(np.concatenate(messages))
    if (every[1:] == every[:-1]).any():
        return 0.0
    long.sort(key=len)
    pairs = [(a, b[: len(a)]) for at, a in enumerate(long) for b in long[at + 1 : at + 6]]
    mixed = (change(a, b) for a, b in pairs for change in (np.subtract, np.add))
    pooled = [np.concatenate(short)] * (sum(map(len, short)) >= 40) if short else []
    counts = [
        np.bincount(column >> 5, minlength=8)
        for words in itertools.chain(long, pooled, mixed)
        for column in words.view(np.uint8).reshape(-1, 8).T
    ]
    return stats.chisquare(counts, axis=1).pvalue.min() * len(counts)


def coalitions(data):
    return (*itertools.combinations(data, 1), *itertools.combinations(data, 2))
