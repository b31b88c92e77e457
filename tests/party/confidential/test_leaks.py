"""What the parties and the helper receive. Each way of reading the data out of it must work against the plain mode."""

import itertools
from collections import Counter

import numpy as np
import pandas as pd
import pytest
from parties import Venture
from scipy import stats

pytestmark = pytest.mark.filterwarnings("ignore::fdadmm.tables.DataWarning")
ROWS = 1003
IDS = [f"{row:04}" for row in range(ROWS)]


def secrets(seed):
    """The label holder's labels, p1's column of zeros and ones, and the parties' tables."""
    rng = np.random.default_rng(seed)
    X, flag = rng.standard_normal((ROWS, 5)), 1.0 * (rng.random(ROWS) < 0.5)
    labels = 1 * (0.3 * X.sum(axis=1) + flag + rng.logistic(size=ROWS) > 0.5)
    tables = {
        "p0": {"a": X[:, 0], "y": labels},
        "p1": {"b": X[:, 1], "flag": flag, "c": X[:, 2]},
        "p2": {"d": X[:, 3], "e": X[:, 4]},
    }
    return labels, flag, {name: pd.DataFrame({"id": IDS, **own}) for name, own in tables.items()}


@pytest.fixture
def record(tmp_path, transcripts):
    """Runs a fit, and returns each process's messages."""
    runs = itertools.count()

    def record(data, model, confidential):
        transcripts.clear()
        (folder := tmp_path / str(next(runs))).mkdir()
        with Venture(folder) as venture:
            venture.set_up(data, model, **{"confidential": True} if confidential else {})
            parts = venture.in_threads(lambda name: venture.fit(name, log=True), helper=confidential)
        assert all(part.summary()["converged"] for part in parts)
        return dict(transcripts)

    return record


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


def row_sized(transcripts, coalition):
    """The different messages that a coalition gets from outside, as words."""
    found = {
        data for name in coalition for sender, _, data in after_matching(transcripts[name]) if sender not in coalition
    }
    return [np.frombuffer(data, "<u8") for data in sorted(found) if len(data) >= 8 * ROWS]


def least_p_value(messages):
    """For uniform top and bottom bytes, in each message and each difference and sum of two; times the tests."""
    starts = [message[:ROWS] for message in messages]
    mixed = [change(a, b) for a, b in itertools.combinations(starts, 2) for change in (np.subtract, np.add)]
    counts = [
        np.bincount((words >> np.uint64(shift)).astype(np.uint8) // 8, minlength=32)
        for words in messages + mixed
        for shift in (0, 56)
    ]
    return stats.chisquare(counts, axis=1).pvalue.min() * len(counts)


@pytest.mark.parametrize("model", [{"loss": "log_loss"}, {"alpha": 0.001}], ids=["logistic", "squared"])
def test_what_the_plain_mode_leaks_stays_secret(record, model):
    labels, flag, data = secrets(0)
    plain, secret = record(data, model, False), record(data, model, True)
    assert read_labels(plain["p1"], labels) > 0.99 and find_column(plain["p0"], flag) > 0.99
    assert (
        read_labels(secret["p1"] + secret["p2"], labels) < 0.6 and find_column(secret["p0"] + secret["p2"], flag) < 0.1
    )
    for coalition in (*itertools.combinations(data, 1), *itertools.combinations(data, 2)):
        assert least_p_value(row_sized(secret, coalition)) > 1e-6
    assert least_p_value(row_sized(plain, ["p1"])) < 1e-6


def test_masks_are_fresh_in_every_run(record):
    first, second = (row_sized(record(secrets(0)[2], {}, True), ["p0"]) for _ in range(2))
    assert least_p_value(first + second) > 1e-6


def test_the_helper_hears_only_shapes_steps_and_a_coarse_bound(record):
    squared = [record(secrets(seed)[2], {"alpha": 0.01}, True)["helper"] for seed in (0, 1)]
    assert squared[0] == squared[1] and len(squared[0]) == 2
    kinds = []
    for seed in (0, 1):
        heard = record(secrets(seed)[2], {"loss": "log_loss"}, True)["helper"]
        assert {(sender, topic) for sender, topic, _ in heard} == {("p0", "Task")}
        messages = Counter(tuple(np.frombuffer(data, "<u8").tolist()) for _, _, data in heard)
        assert all(words[1] % 8 == 0 and not any(words[3:]) for words in messages if words[0] == 2)
        kinds.append({words for words in messages if words[0] != 2})
    assert kinds[0] == kinds[1] == {(1, ROWS, 1, 2, 3, 2), (0,), (0,) * 6}
