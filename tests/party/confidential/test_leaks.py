"""All that is sent to the parties and the helper. Each way of reading data out of it must work against the plain mode.

`tests/core/shares/masks.rs` shows that each word has a mask of its own, also where it would look uniform without.
"""

import itertools
from collections import Counter

import numpy as np
import pytest
from leaks import ROWS, WIDTHS, after_matching, coalitions, find_column, least_p_value, read_labels, secrets

pytestmark = pytest.mark.filterwarnings("ignore::fdadmm.tables.DataWarning")


def hidden(transcripts, coalition, topics=("Masked", "Dealt", "Aggregate")):
    """The different messages of any length that a coalition gets from outside, as words."""
    found = {(sender, topic, data) for name in coalition for sender, topic, data in after_matching(transcripts[name])}
    return [
        np.frombuffer(data, "<u8")
        for sender, topic, data in sorted(found)
        if sender not in coalition and topic in topics
    ]


@pytest.mark.parametrize("model", [{"loss": "log_loss"}, {"alpha": 0.001}], ids=["logistic", "squared"])
def test_what_the_plain_mode_leaks_stays_secret(record, model):
    labels, flag, data = secrets(0)
    plain, secret = record(data, model, False), record(data, model, True)
    assert read_labels(plain["p1"], labels) > 0.99 and find_column(plain["p0"], flag) > 0.99
    assert (
        read_labels(secret["p1"] + secret["p2"], labels) < 0.6 and find_column(secret["p0"] + secret["p2"], flag) < 0.1
    )
    assert all(least_p_value(hidden(secret, coalition)) > 1e-8 for coalition in coalitions(data))
    assert least_p_value(hidden(plain, ["p1"], ("Order",))) < 1e-8


@pytest.mark.parametrize(
    ("model", "classes"),
    [
        ({"alpha": "cv", "test_size": 0.2}, 2),
        ({"loss": "log_loss", "alpha": 0.1, "test_size": 0.3}, 3),
        ({"loss": "log_loss", "alpha": "cv", "folds": 2, "tol": 1e-2}, 2),
        ({"task": "classification", "loss": "squared_error", "alpha": "cv", "folds": 3}, 3),
    ],
    ids=["folds and held-out rows", "classes", "logistic folds", "classes in folds"],
)
def test_every_message_is_masked_or_is_a_documented_one(record, model, classes):
    data = secrets(0, classes)[2]
    secret = record(data, model, True)
    assert all(
        least_p_value(hidden(secret, coalition)) > 1e-8
        for coalition in [*itertools.combinations(data, 1), ("p1", "p2")]
    )
    for name, messages in secret.items():
        for sender, topic, own in after_matching(messages):
            numbers = np.frombuffer(own, "<f8")
            if topic == "Sum":
                # Counts, folds and checks are whole. The others are the guards' limits, alpha and the intercepts.
                assert np.count_nonzero(numbers % 1) <= 6, (sender, name)
                assert len(numbers) != ROWS or set(numbers) <= set(range(-1, 5))
            elif topic == "Coefficients":
                assert sender == "p0" and len(numbers) <= 1 + WIDTHS[name]
            elif topic == "Aggregate":
                assert name == "p0"
            else:
                assert topic in (("Dealt", "Seed", "Goodbye") if sender == "helper" else ("Masked", "Task", "Goodbye"))


def test_the_test_of_uniformity_sees_short_messages_repeats_and_the_end_of_a_long_one():
    rng = np.random.default_rng(0)
    messages = [rng.integers(2**64, size=size, dtype=np.uint64) for size in (5000, 5000, *[1] * 100)]
    assert least_p_value(messages) > 1e-8
    assert least_p_value([*messages, *np.arange(60, dtype=np.uint64)[:, None]]) < 1e-8
    assert least_p_value([*messages, messages[0][-1:]]) < 1e-8
    assert least_p_value([messages[0], np.r_[messages[1][:4000], messages[0][4000:] + np.uint64(1)]]) < 1e-8


def test_masks_are_fresh_in_every_run(record):
    first, second = (hidden(record(secrets(0)[2], {}, True), ["p0"]) for _ in range(2))
    assert least_p_value(first + second) > 1e-8


def test_the_helper_hears_only_shapes_steps_and_a_coarse_bound(record):
    squared = [record(secrets(seed)[2], {"alpha": 0.01}, True)["helper"] for seed in (0, 1)]
    squared = [[each for each in own if each[1] != "Goodbye"] for own in squared]
    assert squared[0] == squared[1] and len(squared[0]) == 2
    kinds = []
    for seed in (0, 1):
        heard = record(secrets(seed)[2], {"loss": "log_loss"}, True)["helper"]
        heard = [each for each in heard if each[1] != "Goodbye"]
        assert {(sender, topic) for sender, topic, _ in heard} == {("p0", "Task")}
        messages = Counter(tuple(np.frombuffer(data, "<u8").tolist()) for _, _, data in heard)
        # A bound is one word. It ends with a zero, as every task does.
        assert all(words[0] % 8 == 0 and not words[1] for words in messages if len(words) == 2)
        # A single zero confirms dealt bytes.
        kinds.append({words for words in messages if len(words) != 2} - {(0,)})
    tasks = [(1, 1, ROWS, 1, 2, 3, 2), (2, 1), (2, 0), (3,), (0,)]
    assert kinds[0] == kinds[1] == {(*own, *[0] * (8 - len(own))) for own in tasks}
