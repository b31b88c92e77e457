"""The guards hold on the matched rows, which no party knows."""

import numpy as np
import pandas as pd
import pytest
from fdadmm import PartyError, tables
from numpy.testing import assert_allclose
from parties import coefficients
from trials import EXACT, HIDDEN

pytestmark = pytest.mark.filterwarnings("ignore::fdadmm.tables.DataWarning")
ROWS, COMMON = 1200, 400
ROW = np.arange(ROWS)
NOISE = np.random.default_rng(0).standard_normal((4, ROWS))


def on(matched, others=0.0):
    """A column from its values on the first matched rows, and on the rows without a match."""
    return np.where(ROW < COMMON, np.r_[matched, np.zeros(ROWS - len(matched))], others)


def run(venture, own, theirs, model=(), network=(), **roles):
    data = {
        "p0": pd.DataFrame({"id": ROW, "x": NOISE[0], "y": NOISE[:3].sum(axis=0)} | own),
        "p1": pd.DataFrame({"id": np.where(ROW < COMMON, ROW, -ROW), "x": NOISE[1]} | theirs),
    }
    venture.set_up(data, {"penalty": "none"} | dict(model), **HIDDEN | EXACT | dict(network))
    return venture.in_threads(lambda name: venture.fit(name, **roles if name == "p0" else {}), helper=True)


@pytest.mark.parametrize("owner", [0, 1])
@pytest.mark.parametrize(
    ("counts", "pooled", "into"),
    [((2, 100), "b", "a"), ((6, 5), "bc", "(other)"), ((6, 3), "bc", "a"), ((10, 10), "", None), ((0, 50), "b", "a")],
)
def test_a_category_that_is_common_in_the_file_and_rare_in_the_match_is_pooled(venture, owner, counts, pooled, into):
    codes = on(np.repeat([1, 2, 3], [*counts, 100]), ROW % 4)
    column = {"kind": np.array(list("abcd"))[codes.astype(int)]}
    parts = run(venture, *[column, {}][:: 1 - 2 * owner])
    merges = [part.summary()["pooled"].get(f"p{at}", {}).get("kind") for at, part in enumerate(parts)]
    assert merges[1 - owner] is None and merges[owner] == (
        into and {"categories": [*pooled], "into": into, "below": 10}
    )
    name = f"p{owner}"
    venture.data[name] = venture.data[name].replace({"kind": dict.fromkeys(pooled, into)})
    assert parts[0].summary()["scores"]["train"] == pytest.approx(venture.central().summary()["scores"]["train"])


@pytest.mark.parametrize("owner", [0, 1])
def test_number_columns_that_rest_on_few_matched_rows_are_left_out(venture, owner):
    columns = {
        "flag": on([1] * 9, ROW % 2),
        "most": 1 - on([1] * 2, ROW % 2),
        "sparse": on(NOISE[3, :9], NOISE[3]),
        "shifted": 7 + on([1, 2], NOISE[3] - 7),
        "same": 3 + on([], NOISE[3]),
        "outlier": on(np.r_[200, NOISE[3, 1:COMMON]], 100 * NOISE[3]),
        "level": np.where(ROW < COMMON, "a", np.where(ROW % 2, "b", "c")),
        "ten": on([1] * 10, ROW % 2),
        "thirty": on(NOISE[3, ::-1][:30]),
        "income": np.exp(1.5 * NOISE[3]),
    }
    with pytest.warns(tables.DataWarning, match="left out, as too few of the matched rows"):
        parts = run(venture, *[columns, {}][:: 1 - 2 * owner], {"inference": True})
    assert [part.summary()["dropped"] for part in parts][:: 1 - 2 * owner] == [{f"p{owner}": [*columns][:7]}, {}]
    assert_allclose(coefficients(parts), coefficients([venture.central(exclude=[*columns][:7])]), atol=1e-6)


@pytest.mark.parametrize(
    ("own", "model", "roles", "words"),
    [
        ({"y": on([1] * 3, ROW % 2)}, {"loss": "log_loss"}, {}, "fewer than 10 matched people of the class '1'"),
        ({"y": on([1, 2, 3], ROW % 7)}, {"loss": "poisson"}, {}, "the target 'y' varies on too few"),
        ({"y": on(np.r_[300, NOISE[2, 1:COMMON]], 99 * NOISE[2])}, {}, {}, "one of them stands out"),
        ({"y": 1 + ROW % 97, "e": on([1] * 4, 1)}, {"loss": "cox"}, {"event": "e"}, "matched people with an event"),
        ({"w": on([1] * 20, 1) + 1e-4}, {}, {"weight": "w"}, "too few of the matched people have a part"),
    ],
)
def test_the_label_holder_alone_hears_what_is_wrong_with_its_target(venture, own, model, roles, words):
    first, second = run(venture, own, {}, model, **roles)
    assert type(first) is ValueError and words in str(first)
    assert isinstance(second, PartyError) and "matched" not in str(second)


def test_a_flag_whose_matched_rows_have_next_to_no_weight_is_left_out(venture):
    parts = run(venture, {"w": 1 - 0.9999 * on([1] * 38)}, {"flag": on([1] * 40, ROW % 2)}, weight="w")
    assert parts[1].summary()["dropped"] == {"p1": ["flag"]}


def test_they_count_people_and_not_rows(venture):
    ids = np.r_[ROW[:COMMON], np.repeat([0, 1, 2], (ROWS - COMMON) // 3 + 1)][:ROWS]
    own, theirs = {"id": ids, "mine": 1 * (ids < 3)}, {"flag": on([1] * 3, ROW % 2), "dose": on([1, 2, 3], NOISE[3])}
    parts = run(venture, own, theirs, repeated_ids=True)
    assert [part.summary()["dropped"] for part in parts] == [{"p0": ["mine"]}, {"p1": ["flag", "dose"]}]
