"""Nothing but its size tells one intersection from another."""

import itertools
import re
from collections import Counter

import numpy as np
import pytest
from leaks import ROWS, WIDTHS, least_p_value, secrets
from scipy import stats

pytestmark = pytest.mark.filterwarnings("ignore::fdadmm.tables.DataWarning")
HIDDEN, COMMON = {"alignment": "hidden"}, 500
BITS = {"accept", "refine", "reuse", "sharpen", "stop"}
RANDOM = ("Masked", "Dealt", "Aggregate", "Seed", "Tags")


def files(first, model):
    """The rows from `first` on are the common ones."""
    data, is_common = secrets(0)[2], np.isin(np.arange(ROWS), first + np.arange(COMMON))
    for at, (name, own) in enumerate(data.items()):
        data[name] = own.assign(
            id=[f"person{id}" if both else f"only{at}-{id}" for id, both in zip(own["id"], is_common, strict=True)]
        )
    if model.get("loss") == "cox":
        data["p0"] = data["p0"].assign(event=data["p0"]["y"], y=1 + np.arange(ROWS) % 50)
    return data


@pytest.mark.parametrize(
    ("model", "roles"),
    [
        ({"penalty": "l2", "alpha": "cv", "folds": 2}, {}),
        ({"loss": "log_loss"}, {}),
        ({"loss": "cox"}, {"event": "event"}),
    ],
    ids=["folds", "logistic", "in place"],
)
def test_other_common_people_give_messages_of_the_same_sizes_and_uniform_words(record, transcripts, model, roles):
    runs = []
    for first in (0, 400):
        sent = record(files(first, model), model, "sealed", HIDDEN, **roles)
        each = transcripts.events.items()
        runs.append(
            {
                name: [own if len(own) == 3 else (own[0], *own[1] * (own[0] in BITS)) for own in events]
                for name, events in each
            }
        )
    for name in runs[0]:
        # The runs may part only where a step's bit differs, which is long after the join.
        pairs = list(itertools.zip_longest(runs[0][name], runs[1][name]))
        parting = next((at for at, (a, b) in enumerate(pairs) if a != b), len(pairs))
        assert parting == len(pairs) or pairs[parting][0][0] == pairs[parting][1][0] in BITS
        assert any(a[0] in BITS for a, _ in pairs[:parting]) and ("folds" not in model or parting == len(pairs))
    for group in [*itertools.combinations(WIDTHS, 1), *itertools.combinations(WIDTHS, 2)]:
        heard = {(by, topic, bytes(own)) for name in group for by, topic, own in sent[name] if by not in group}
        assert {topic for _, topic, _ in heard} <= {*RANDOM[:-1], "Sum", "Task", "Shuffle", "Goodbye"}
        assert [np.frombuffer(own, "<u8").tolist() for _, topic, own in heard if topic == "Task"] == [[COMMON] * 2]
        words = [np.frombuffer(own, "<u8") for _, topic, own in sorted(heard) if topic in RANDOM]
        long = [own[:4000] for own in words if len(own) >= 200]
        assert least_p_value([own for own in words if len(own) < 200] + long[:: 1 + len(long) // 60]) > 1e-8
        for places in (np.frombuffer(own, "<u4") for by, topic, own in heard if (by, topic) == ("helper", "Shuffle")):
            assert len(set(places)) == len(places) and abs(stats.spearmanr(places, range(len(places)))[0]) < 0.25
            assert stats.kstest(places / (places.max() + 1), "uniform").pvalue > 1e-6


def test_the_helper_sees_only_new_tokens_and_the_public_tasks(record, transcripts):
    tokens = []
    for _ in range(2):
        sent = record(files(0, {}), {}, "sealed", HIDDEN)["helper"]
        assert {(by, topic) for by, topic, _ in sent if topic not in ("Goodbye", "Tags")} == {("p0", "Task")}
        assert {own[0] for own in transcripts.events["helper"] if len(own) == 2} <= BITS
        own = {by: np.frombuffer(each, "<u8") for by, topic, each in sent if topic == "Tags"}
        assert Counter(Counter(np.concatenate([*own.values()])).values()) == {3: COMMON, 1: 3 * (ROWS - COMMON)}
        # The common rows come first in the files, and anywhere among the tokens.
        common = np.intersect1d(own["p0"], own["p1"])
        assert all(abs(np.isin(each, common)[:COMMON].mean() - 0.5) < 0.1 for each in own.values())
        tokens.append(np.unique(np.concatenate([*own.values()])))
    assert least_p_value(list(map(np.random.default_rng(0).permutation, tokens))) > 1e-8


def test_a_party_is_shown_its_verdicts_and_its_part_of_the_answer(record, transcripts):
    record(files(0, {}), {"loss": "log_loss"}, "sealed", HIDDEN)
    shown = [own for own in transcripts.events["p1"] if len(own) == 2 and own[0] not in BITS]
    assert [(what, len(own)) for what, own in shown][:2] == [("thin columns", 2), ("thin columns", 3)]
    assert {what for what, _ in shown[2:]} == {"grid", "coefficients"} and not np.r_[shown[0][1], shown[1][1]].any()


def test_nothing_that_a_party_writes_names_a_matched_row(venture):
    venture.set_up(files(0, {}), {"loss": "log_loss", "test_size": 0.2}, confidential="sealed", **HIDDEN)
    processes = {name: venture.start(name, "--log", f"{name}.record", "--json") for name in WIDTHS}
    processes["helper"] = venture.launch("helper", "party", "helper", venture.network, "--key", "keys/helper.key")
    venture.finish(processes)
    written = [path for ending in ("log", "record", "json") for path in venture.folder.glob(f"*.{ending}")]
    assert len(written) == 10 and not any(re.search(r"person\d|only\d", path.read_text()) for path in written)
