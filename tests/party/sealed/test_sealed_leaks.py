"""What a sealed fit opens, against its guarantee, and that all else is uniform."""

import itertools
from collections import Counter
from pathlib import Path

import numpy as np
import pytest
from leaks import IDS, ROWS, WIDTHS, after_matching, least_p_value, secrets

pytestmark = pytest.mark.filterwarnings("ignore::fdadmm.tables.DataWarning")
BITS = {"accept", "refine", "reuse", "sharpen", "stop"}
STUDY = {"event": "event", "entry": "entry", "strata": "strata", "weight": "weight"}


def study(seed):
    data, rng = secrets(seed)[2], np.random.default_rng(seed)
    time = 1 + rng.integers(10 ** (1 + seed), size=ROWS)
    more = {"entry": time * rng.random(ROWS) * seed, "strata": rng.integers(1 + 3 * seed, size=ROWS)}
    own = data["p0"].assign(event=data["p0"]["y"], y=time, weight=rng.random(ROWS), **more)
    return data | {"p0": own}


@pytest.fixture
def opened(transcripts):
    """For a process's number: the name and the values of all that it was shown, in order."""
    return lambda index: [own for own in transcripts.events[[*WIDTHS, "helper"][index]] if len(own) == 2]


def test_one_place_opens_values():
    def having(text):
        return sorted(str(path.relative_to(root)) for path in root.rglob("*.rs") if text in path.read_text())

    root = Path(__file__).parents[3] / "src"
    assert having("add_up(Kind::Aggregate") == having("self.shown(") == ["mpc/reveal.rs"]
    assert [name for name in having(".reveal") if name.startswith(("sealed", "python"))] == ["sealed/opened.rs"]


@pytest.mark.parametrize(
    ("model", "share", "classes", "at_holder"),
    [
        ({"loss": "quantile(0.3)", "penalty": "l1", "alpha": 0.01}, 0.01, 2, {"intercept": 1, "mean loss": 1}),
        ({"penalty": "l1", "alpha": 0.1}, 0, 2, {"intercept": 1, "mean loss": 1}),
        (
            {"loss": "log_loss", "penalty": "none", "robust": True},
            0.01,
            2,
            {"intercept": 1, "mean loss": 1, "measure": 1, "standard errors": 1},
        ),
        ({"loss": "log_loss", "test_size": 0.2}, 0.01, 3, {"intercept": 3, "measure": 2 + 3}),
        ({"penalty": "l2", "alpha": "cv", "folds": 2}, 0.01, 2, {"intercept": 1, "mean loss": 13 + 1}),
    ],
    ids=["kinks", "all digits", "standard errors", "classes", "folds"],
)
def test_each_party_gets_what_the_guarantee_says_and_uniform_words(record, opened, model, share, classes, at_holder):
    sent = record(secrets(0, classes)[2], model, "sealed", network={"round_answer": share})
    for index, width in enumerate([*WIDTHS.values(), 0]):
        counts = Counter()
        for what, values in opened(index):
            if what in (*BITS, "shuffled order"):
                assert set(values.ravel()) <= {0, 1} and (values.size == 1 or "test_size" in model)
                continue
            # For each column: a coefficient with its bound and perhaps its sign, or an error with two flags.
            depth = {"coefficients": 2 + (share == 0), "standard errors": 3 if values.size > 1 else 1}.get(what, 1)
            values = values.reshape(depth, -1)
            counts[what] += values.shape[1]
            if what == "coefficients" and share == 0:
                # The sign, the logarithm and the bound are all functions of the coefficient.
                assert set(values[[0, 2]].ravel()) <= {-1, 0, 1} and not values[1, values[0] == 0].any()
            elif share:
                # Whole numbers of steps, or logarithms with twelve binary places.
                assert not (
                    values * (2**12 if what in ("mean loss", "measure", "standard errors", "tests") else 1) % 1
                ).any()
        problems = classes if classes > 2 else 1
        own = Counter({"coefficients": width * problems, "standard errors": width * ("robust" in model)})
        own["tests"] = (width + 1) * (width > 1 and "robust" in model)
        own["grid"] = (width + 1) * problems * bool(share and width)
        assert counts == own + Counter(at_holder if index == 0 else {})
    assert_uniform(sent)


def permutations_in(message):
    """One message may hold several of the same length."""
    words = np.frombuffer(message, "<u8")
    orders = words.reshape(-1, int(words.max()) + 1)
    assert (np.sort(orders) == np.arange(orders.shape[1])).all()
    return orders


def assert_uniform(sent, clusters=0):
    for name, messages in sent.items():
        for sender, topic, own in after_matching(messages):
            numbers = np.frombuffer(own, "<f8")
            if topic == "Sum":
                # Counts, flags, folds and checks are whole. The others are the guards' limits, and alpha.
                assert np.count_nonzero(numbers % 1) <= 9, (sender, name)
            elif topic == "Shuffle":
                permutations_in(own)
            elif topic == "Task" and name != "helper":
                assert set(np.frombuffer(own, "<u8")) <= {0, clusters}
            elif name == "helper":
                assert (sender, topic) == ("p0", "Task") or topic == "Goodbye"
            else:
                assert topic in ("Masked", "Dealt", "Aggregate", "Seed", "Goodbye") or not any(own)
    for coalition in (["p0"], ["p1", "p2"]):
        heard = {each for name in coalition for each in after_matching(sent[name]) if each[0] not in coalition}
        words = [
            np.frombuffer(own, "<u8") for _, topic, own in sorted(heard) if topic in ("Masked", "Dealt", "Aggregate")
        ]
        long = [own[:4000] for own in words if len(own) >= 200]
        assert least_p_value([own for own in words if len(own) < 200] + long[:: 1 + len(long) // 150]) > 1e-8


def test_a_study_and_its_order_travel_under_masks(record, opened):
    sent = record(study(0), {"loss": "cox"}, "sealed", **STUDY)
    for index, width in enumerate([*WIDTHS.values(), 0]):
        assert [bit for what, own in opened(index) if what == "flat columns" for bit in own] == [0] * width
        assert [bit for what, own in opened(index) if what == "thin columns" for bit in own] == [0] * width
    assert_uniform(sent)
    orders = [order for _, topic, own in sent["p1"] if topic == "Shuffle" for order in permutations_in(own)]
    assert len(orders) == 2 and all(abs(np.corrcoef(own, range(len(own)))[0, 1]) < 0.1 for own in orders)


@pytest.mark.parametrize("alignment", ["plain", "hidden"])
def test_of_the_clusters_only_their_number_is_opened(record, transcripts, opened, alignment):
    def run(clusters):
        data = secrets(0)[2]
        data = data | {"p0": data["p0"].assign(ward=clusters(data["p0"]["id"].rank().to_numpy().astype(int)))}
        model = {"penalty": "none", "inference": True, "cluster": True}
        sent = record(data, model, "sealed", network={"alignment": alignment}, cluster="ward")
        sizes = Counter()
        for name, messages in sent.items():
            for sender, topic, own in messages:
                sizes[name, sender, topic] += len(own) * (topic in ("Masked", "Dealt", "Aggregate", "Shuffle"))
        return sent, sizes

    (_, sizes), (sent, others) = run(lambda rank: rank % 40), run(lambda rank: np.minimum(rank // 3, 39))
    assert sizes == others
    for index in range(1, len(WIDTHS) + 1):
        shown = {what for what, _ in opened(index)} - BITS
        assert shown <= {"thin columns", "clusters", "grid", "coefficients", "standard errors", "tests"}
        assert [own[0] for what, own in opened(index) if what == "clusters"] == [40] * (
            alignment == "hidden" and index < 3
        )
    if alignment == "plain":
        assert_uniform(sent, 40)


@pytest.mark.parametrize("loss", ["cox", "hinge"])
def test_the_sizes_of_all_messages_follow_from_the_shape_and_the_bits(record, transcripts, loss):
    """Two runs on other data send the same sizes for as long as their bits are the same."""

    def events(seed, order):
        data, roles = (study(seed), STUDY) if loss == "cox" else (secrets(seed)[2], {})
        record(
            {name: own.assign(id=np.array(IDS)[order]) for name, own in data.items()}, {"loss": loss}, "sealed", **roles
        )
        kept = {
            name: [own for own in each if len(own) == 3 or own[0] in BITS] for name, each in transcripts.events.items()
        }
        return {name: [own if len(own) == 3 else (own[0], *own[1]) for own in each] for name, each in kept.items()}

    def have_the_same_bits(first, second):
        whole = True
        for name in first:
            pairs = list(itertools.zip_longest(first[name], second[name]))
            parting = next((at for at, (a, b) in enumerate(pairs) if a != b), len(pairs))
            assert sum(len(a) == 2 for a, _ in pairs[:parting]) >= 4
            if parting < len(pairs):
                assert len(pairs[parting][0]) == 2 and pairs[parting][0][0] == pairs[parting][1][0]
                whole = False
        return whole

    forward, backward = [events(0, slice(None))], []
    have_the_same_bits(forward[0], events(1, slice(None)))
    # Products are rounded at random, so a bit that is a close call differs between runs on the same rows.
    while not any(have_the_same_bits(*pair) for pair in itertools.product(forward, backward)):
        assert len(backward) < 20
        if backward:
            forward.append(events(0, slice(None)))
        backward.append(events(0, slice(None, None, -1)))
