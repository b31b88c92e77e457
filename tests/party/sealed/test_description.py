"""`party describe`."""

import numpy as np
import pandas as pd
import pytest
from fdadmm import PartyError
from fdadmm.tables import DataWarning
from leaks import least_p_value
from recoveries import by_lattice, by_program
from scipy.optimize import linprog
from tabulated import CURVES, as_dict, by_pandas, study
from trials import EXACT, HIDDEN, SEALED, UNGUARDED, with_strangers

pytestmark = pytest.mark.filterwarnings("ignore::fdadmm.tables.DataWarning")
ALIGNMENTS = pytest.mark.parametrize("network", [SEALED, HIDDEN], ids=["open", "hidden"])


def attempt(venture, data, network, own=CURVES, log=False, **more):
    venture.set_up(with_strangers(data, 0.3) if network["alignment"] == "hidden" else data, {}, **network)
    options = {"p0": own, "p1": {"by": "arm"}} | more

    def work(name):
        return venture.party(name, log=log).describe(venture.data[name], "id", **options.get(name, {}))

    return venture.in_threads(work, helper=True)


def described(*given, **more):
    tables = attempt(*given, **more)
    assert not [own for own in (*tables, given[0].helper_error) if isinstance(own, Exception)]
    return as_dict(*tables)


def require_three_digits(found, expected):
    assert found.keys() == expected.keys()
    for key, value in found.items():
        size = min(abs(expected[key]), expected[(*key[:2], "sd")]) if key[2] == "mean" else expected[key]
        size = max(size, expected[(*key[:2], "sd")] / 3) if key[2] == "mean" else size
        error = 0 if key[2] in ("count", "events") else 0.001 if "survival" in key[2] else 0.006 * size
        assert np.isnan(value) or abs(value - expected[key]) <= error, (key, value, expected[key])


def hidden_in(found):
    return {key for key, value in found.items() if np.isnan(value)}


@pytest.mark.parametrize(("alignment", "groups"), [("private", 2), ("plain", 3), ("hidden", 2)])
def test_the_table_is_that_of_the_pooled_files(venture, alignment, groups):
    data = study(groups=groups)
    tables = attempt(venture, data, SEALED | {"alignment": alignment})
    require_three_digits(found := as_dict(*tables), by_pandas(data, CURVES["at"]))
    assert not hidden_in(found) and max(len(repr(value)) for value in found.values()) < 11
    for table, own in zip(tables, data.values(), strict=True):
        assert {name.partition("=")[0] for name in table["column"]} == set(own) - {"id", "died"}


@ALIGNMENTS
def test_all_digits_with_late_entry_and_a_curve_that_ends(venture, network):
    data = study(150, 3, 1)
    late = np.random.default_rng(0).random(150) < 0.3
    data["p0"] = data["p0"].assign(start=lambda own: (own["time"] - 0.5).clip(0).round(2) * late)
    data["p0"].loc[data["p1"]["arm"] == "arm 0", "died"] = 1
    curves = CURVES | {"entry": "start", "at": [0, 0.3, 1, 2, 9]}
    found, expected = described(venture, data, network | UNGUARDED, curves), by_pandas(data, curves["at"])
    assert found.keys() == expected.keys() and found["time", "arm 0", "survival_9"] == 0
    for key, value in found.items():
        assert value == pytest.approx(expected[key], rel=1e-4 if "survival" in key[2] else 1e-6, nan_ok=True), key


@ALIGNMENTS
def test_curves_need_no_other_column(venture, network):
    data = study()
    data = {"p0": data["p0"][["id", "time", "died"]], "p1": data["p1"][["id", "arm"]]}
    require_three_digits(found := described(venture, data, network), by_pandas(data, CURVES["at"]))
    assert not hidden_in(found)


@ALIGNMENTS
def test_the_label_holder_may_have_the_groups_and_a_party_no_column(venture, network):
    data = study(300)
    data = {"p0": data["p0"][["id", "time", "died"]].assign(arm=data["p1"]["arm"]), "p1": data["p1"][["id"]]}
    require_three_digits(
        described(venture, data, network, CURVES | {"by": "arm"}, p1={}), by_pandas(data, CURVES["at"])
    )


def can_be_worked_out(found, expected, column):
    """The suppressed counts that the shown ones and both margins leave only one value for."""
    cells = [key for key in expected if key[0].startswith(f"{column}=")]
    sums = [[key[0] == name for key in cells] for name in {key[0] for key in cells}]
    sums += [[key[1] == g for key in cells] for g in {key[1] for key in cells} if found["arm", g, "count"] >= 0]
    sums += [[key == own for key in cells] for own in cells if found[own] >= 0]
    system = {"A_eq": np.array(sums, float), "b_eq": np.array(sums) @ [expected[key] for key in cells]}
    ends = [[linprog(side * own, **system).fun for side in (1, -1)] for own in np.eye(len(cells))]
    return [key for key, own in zip(cells, ends, strict=True) if np.isnan(found[key]) and -sum(own) < 1]


@ALIGNMENTS
@pytest.mark.parametrize("sizes", [(400, 300, 200, 60), (400, 300, 200, 6), (500, 450, 8, 9)])
def test_no_small_cell_is_shown_or_follows_by_subtraction(venture, network, sizes):
    rng, ids = np.random.default_rng(sizes[-1]), [f"{row:05}" for row in range(sum(sizes))]
    drawn = {f"c{at}": rng.choice(list("abcde"), len(ids), p=rng.dirichlet([1 + at] * 5)) for at in range(6)}
    groups = pd.DataFrame({"id": ids, "arm": np.repeat(list("wxyz"), sizes)})
    data = {"p0": pd.DataFrame({"id": ids} | drawn), "p1": groups}
    found, expected = described(venture, data, network, {}), by_pandas(data)
    require_three_digits(found, expected)
    assert {key for key, count in expected.items() if count < 10} < hidden_in(found)
    assert not [key for column in drawn for key in can_be_worked_out(found, expected, column)]
    assert len(hidden_in(found)) < 0.85 * len(found)
    assert sum(key[0] == "arm" for key in hidden_in(found)) == sum(size < 10 for size in sizes) + (sizes[-1] < 10)


@ALIGNMENTS
def test_a_number_that_rests_on_few_rows_of_a_group_is_suppressed(venture, network):
    data, rng = study(900, 3), np.random.default_rng(0)
    others = (data["p1"]["arm"] != "arm 2") | (np.arange(900) < 12)
    marked, values = others & (rng.random(900) < 0.4), rng.normal(size=900)
    own = {"flag": 1 * marked, "three": marked * rng.integers(1, 3, 900), "lumped": marked * values, "usual": values}
    own |= {"gaps": np.where(marked, np.nan, values), "far": np.r_[1e3, values[1:]]}
    data = {"p0": data["p0"][["id"]].assign(**own), "p1": data["p1"]}
    with pytest.warns(DataWarning, match="no figures for 'far'"):
        found = described(venture, data, network, {})
    require_three_digits(found, by_pandas(data))
    for name, groups in (dict.fromkeys(own, 2) | {"usual": 0, "far": 3}).items():
        assert sum(key[0] == name for key in hidden_in(found)) == 3 * groups, name
        assert np.isnan(found[name, "arm 2", "mean"]) == bool(groups)


@ALIGNMENTS
def test_a_step_of_few_events_is_suppressed_with_what_would_give_it_away(venture, network):
    data = study(900, 3)
    times = np.where(data["p1"]["arm"] == "arm 1", np.resize([1, 3, 3, 3], 900), np.resize([1, 2, 3, 3], 900))
    times[np.flatnonzero(data["p1"]["arm"] == "arm 1")[:3]] = 2
    died = (times < 3) | (np.arange(900) % 4 == 2)
    times[died & (times == 3)], times[~died], times[0], died[0] = 3, 4, 5, True
    data = {"p0": data["p0"][["id"]].assign(time=times, died=1 * died), "p1": data["p1"]}
    found = described(venture, data, network, CURVES | {"at": [1, 2, 3]})
    require_three_digits(found, by_pandas(data, [1, 2, 3]))
    lost = {key[1:] for key in hidden_in(found) if key[2][-1] != "r"}
    assert ("arm 1", "survival_2") in lost and [own[1] for own in sorted(lost, key=lambda own: own[1])] == [
        *["events"] * 3,  # less the curve's, they would tell the group of the last event
        *["survival_2"] * 2,
    ]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"p0": {"by": "sex"}}, "'p0', 'p1' all name one"),
        ({"p1": {}}, "no party names it"),
        ({"p1": {"by": "size"}}, r"'size' has 900 different values .* needs 2 to 50 groups"),
        ({"p1": {"by": np.ones(900)}}, "has 1 different value "),
        ({"p1": {"by": "nothing"}}, "unknown column 'nothing'"),
        ({"p1": {"by": "arm", "target": "size"}}, "only the label holder"),
        ({"p0": {"at": 3}}, "--at is for survival curves"),
    ],
)
def test_a_faulty_request_is_refused_before_any_data_is_sent(venture, transcripts, options, message):
    errors = attempt(venture, study(), SEALED, log=True, **options)
    assert all(isinstance(own, ValueError | PartyError) for own in errors)
    with pytest.raises(ValueError, match=message):
        raise next(own for own in errors if isinstance(own, ValueError))
    assert {topic for own in transcripts.sent.values() for _, topic, _ in own} <= {"Sum", "Seed", "Task", "Goodbye"}


def test_the_guards_of_a_fit_hold(venture):
    assert all("min_rows" in str(own) for own in attempt(venture, study(60), SEALED))


def test_a_description_needs_the_sealed_mode(venture):
    venture.set_up(study(), {}, timeout=0.5)
    with pytest.raises(ValueError, match="sealed engine"):
        venture.party("p1").describe(venture.data["p1"], "id", by="arm")


@ALIGNMENTS
def test_only_the_table_is_opened(venture, transcripts, network):
    assert not hidden_in(described(venture, study(), network, log=True))
    for name, events in transcripts.events.items():
        shown = [own for own in events if len(own) == 2]
        assert {what for what, _ in shown} <= ({"table", "thin columns"} if name != "helper" else set())
        assert all((values % 1 == 0).all() for _, values in shown)
    masked = [own for name in ("p0", "p2") for _, topic, own in transcripts.sent[name] if topic == "Masked"]
    assert least_p_value([np.frombuffer(own, "<u8")[:-1] for own in masked if len(own) > 50_000]) > 1e-8
    assert not [topic for _, topic, _ in transcripts.sent["helper"] if topic in ("Masked", "Aggregate")]


def facing(rows, columns, ones):
    rng = np.random.default_rng(2)
    X, flagged, ids = rng.normal(size=(rows, columns)), rng.permutation(rows) < ones, np.arange(rows).astype(str)
    return {"p0": pd.DataFrame(X).add_prefix("x").assign(id=ids), "p1": pd.DataFrame({"id": ids, "arm": 1 * flagged})}


@pytest.mark.parametrize(
    ("shape", "is_stopped"), [((120, 6, 60), False), ((120, 20, 60), True), ((2000, 120, 20), True)]
)
@pytest.mark.parametrize("is_guarded", [False, True])
def test_the_digits_give_the_groups_away_only_without_the_protections(venture, shape, is_stopped, is_guarded):
    data = facing(*shape)
    table = attempt(venture, data, SEALED | ({} if is_guarded else EXACT | {"min_count": 1}), {})[0]
    if is_guarded and is_stopped:
        assert "max_facing" in str(table)
        return
    found, X, ones = as_dict(table), data["p0"].drop(columns="id").to_numpy(), shape[2]
    means, deviations = (np.array([found[f"x{at}", "1", own] for at in range(shape[1])]) for own in ("mean", "sd"))
    sums, solve = (
        np.r_[ones * means, (ones - 1) * deviations**2 + ones * means**2],
        by_lattice if len(X) < 200 else by_program,
    )
    errors = (1e-10, 0.01, 0.1) if is_guarded else np.geomspace(1e-8, 1e-10, 12)
    right = (np.mean(solve(np.c_[X, X**2], sums, ones, error) == data["p1"]["arm"]) for error in errors)
    assert max(right) < 0.75 if is_guarded else 1 in right


@pytest.mark.parametrize(("owner", "shape"), [("p0", (400, 40, 200)), ("p1", (150, 12, 75))])
def test_a_party_whose_figures_would_tell_who_matches_is_stopped(venture, owner, shape):
    """The owner of the groups can use each group's figures, and another party only their total."""
    data = facing(*shape)
    if owner == "p0":
        data = {"p0": data["p0"].assign(arm=data["p1"]["arm"]), "p1": data["p1"].rename(columns={"arm": "flag"})}
    venture.set_up(data | {"p1": data["p1"][:110]}, {}, **HIDDEN)
    own = {"p0": {}, "p1": {}} | {owner: {"by": "arm"}}
    errors = venture.in_threads(lambda name: venture.party(name).describe(venture.data[name], "id", **own[name]), True)
    assert isinstance(errors[1], PartyError) and "could work out which rows" in str(errors[0])


def test_the_command(venture):
    data = {name: own for name, own in study().items() if name != "p2"}
    venture.set_up(data, {"loss": "cox", "test_size": 0.2}, **SEALED)
    own = {"p0": ["--target", "time", "--event", "died", "--at", "1", "--json"], "p1": ["--by", "arm"]}
    common = [
        ["--name", n, "--key", f"keys/{n}.key", "--data", f"{n}.csv", "--id", "id", "--out", f"{n}-t.csv"] for n in own
    ]
    running = {
        n: venture.launch(n, "party", "describe", venture.network, *c, *own[n])
        for n, c in zip(own, common, strict=True)
    }
    venture.finish(
        running | {"helper": venture.launch("helper", "party", "helper", venture.network, "--key", "keys/helper.key")}
    )
    rows = pd.concat(pd.read_csv(venture.folder / f"{name}-t.csv") for name in own)
    require_three_digits({tuple(row[:3]): row[3] for row in rows.to_numpy()}, by_pandas(data, [1]))
    assert "size mean" in venture.log("p1") and '"survival_1_upper"' in venture.log("p0")
