"""The label holder's own model, its lift and its fallback, and explanations: on files and between parties."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import polars as pl
import pytest
from fdadmm import PartyError, tables
from fdadmm._cli import app
from owners import write
from polars.testing import assert_frame_equal
from scipy.special import expit
from sklearn.linear_model import LogisticRegression
from sklearn.metrics import log_loss, roc_auc_score
from studies import Study
from trials import EXACT, HIDDEN, SEALED
from typer.testing import CliRunner

pytestmark = pytest.mark.filterwarnings("ignore::fdadmm.tables.DataWarning")
Z = 1.959963984540054


def lenders(kind="class", rows=700, seed=0):
    """p1 and p2 each lack some of p0's rows."""
    rng, ids = np.random.default_rng(seed), [f"{row:04}" for row in range(rows)]
    X, job = rng.normal(size=(rows, 4)) + np.r_[0, 5, 1, -2], rng.choice(list("abc"), rows, p=[0.5, 0.3, 0.2])
    score = (X - X.mean(0)) @ [0.6, -0.3, 0.7, 0.2] + 0.8 * (job == "b")
    noisy = score + rng.logistic(size=rows)
    y = {"class": 1 * (noisy > 0), "classes": np.digitize(noisy, [-1, 1]), "number": 50 + 10 * noisy}
    y |= {"count": rng.poisson(np.exp(noisy / 3)), "time": rng.exponential(np.exp(-score)).round(2) + 0.01}
    own = {"y": y[kind], "a": X[:, 0], "b": X[:, 1], "later": np.arange(rows) % 3 == 0}
    own |= {"died": rng.random(rows) < 0.7, "w": rng.integers(1, 4, rows), "site": np.arange(rows) % 90}
    each = own, {"c": X[:, 2], "job": job}, {"d": X[:, 3]}
    return {f"p{at}": pd.DataFrame({"id": ids} | own)[20 * at :][:: 1 - 2 * at % 4] for at, own in enumerate(each)}


def options(**roles):
    unused = [name for name in ("died", "w", "site") if name not in roles.values()]
    return {"test_column": "later", "own_model": True, "exclude": unused} | roles


def pooled(data):
    table = data["p0"].merge(data["p1"]).merge(data["p2"])
    return table[~table["later"]], table[table["later"]]


def ends(own):
    return [own[name] for name in ("value", "lower", "upper")]


def interval(value, variance):
    return [value + side * Z * np.sqrt(variance) for side in (0, -1, 1)]


def placements(chances, y):
    """DeLong's, from all pairs."""
    wins = (1 + np.sign(chances[y == 1, None] - chances[y == 0])) / 2
    return wins.mean(1), wins.mean(0)


def test_the_lift_is_that_of_scikit_learn_and_delong():
    train, test = pooled(data := lenders())
    model = tables.fit(data, "id", "y", loss="log_loss", penalty="none", tol=1e-11, **options())
    lift, y, chances = model.summary()["lift"], test["y"].to_numpy(), []
    for name, columns in (("own", ["a", "b"]), ("joint", ["a", "b", "c", "d", "job"])):
        X, new = (pd.get_dummies(own[columns], drop_first=True) for own in (train, test))
        chances.append(
            LogisticRegression(C=np.inf, tol=1e-12, solver="newton-cholesky")
            .fit(X, train["y"])
            .predict_proba(new)[:, 1]
        )
        assert (lift[name]["auc"], lift[name]["log_loss"]) == pytest.approx(
            (roc_auc_score(y, chances[-1]), log_loss(y, chances[-1]))
        )
    own, joint = (-np.log(np.where(y, each, 1 - each)) for each in chances)
    assert ends(lift["loss_difference"]) == pytest.approx(
        interval((own - joint).mean(), (own - joint).var(ddof=1) / len(y))
    )
    own, joint = (placements(each, y) for each in chances)
    for name, sides in (
        ("own_auc", own),
        ("joint_auc", joint),
        ("auc_difference", [b - a for a, b in zip(own, joint, strict=True)]),
    ):
        assert ends(lift[name]) == pytest.approx(interval(sides[0].mean(), sum(x.var(ddof=1) / len(x) for x in sides)))


def test_weights_count_as_copies_and_clusters_as_one():
    data = lenders()
    copies = {name: own.merge(data["p0"][["id", "w"]].rename(columns={"w": "n"})) for name, own in data.items()}
    copies = {name: own.loc[own.index.repeat(own.pop("n"))] for name, own in copies.items()}
    copies = {name: own.assign(id=own["id"] + own.groupby("id").cumcount().astype(str)) for name, own in copies.items()}
    copies["p0"]["site"] = copies["p0"]["id"].str[:4]

    def lift(files, **roles):
        found = tables.fit(files, "id", "y", loss="log_loss", tol=1e-11, **options(**roles)).summary()["lift"]
        return ends(found["loss_difference"]) + ends(found["auc_difference"])

    assert lift(data, weight="w") == pytest.approx(lift(copies))
    assert lift(data, weight="w", sampling_weights=True) == pytest.approx(lift(copies, cluster="site"), rel=5e-3)


def test_the_error_of_a_cox_lift_is_that_of_the_jackknife():
    data, test = lenders("time"), pooled(lenders("time"))[1]
    model = tables.fit(data, "id", "y", loss="cox", **options(event="died"))
    files = [{name: own[own["id"].isin(test["id"])] for name, own in data.items()} for _ in range(2)]
    files[0]["p1"] = files[0]["p1"][:1].assign(id="nobody")
    own, joint = (model.predict(each, "id", fallback=True)["prediction"].to_numpy() for each in files)

    def gain(rows):
        study = Study(None, test["y"].to_numpy()[rows], test["died"].to_numpy()[rows], None, None, None)
        return study.loss(own[rows], "efron") - study.loss(joint[rows], "efron")

    left = [gain(np.arange(len(test)) != row) for row in range(len(test))]
    found = model.summary()["lift"]["loss_difference"]
    assert found["value"] == pytest.approx(gain(slice(None)))
    assert (found["upper"] - found["value"]) / Z == pytest.approx(np.sqrt((len(test) - 1) * np.var(left)), rel=0.08)


@pytest.mark.parametrize(
    ("kind", "model"),
    [
        ("classes", {"loss": "multinomial", "alpha": "cv", "folds": 2}),
        ("count", {"loss": "negative_binomial", "penalty": "none", "inference": True}),
        ("number", {"loss": "max_error", "penalty": "none"}),
        ("number", {"penalty": "none", "fit_intercept": False, "categorical": {"p0": ["w"]}}),
    ],
)
def test_the_own_model_is_a_fit_of_that_file_alone(kind, model):
    data = lenders(kind)
    given = options() | {"exclude": ["died", "site"]} | model
    summary = tables.fit({name: data[name] for name in ("p1", "p0", "p2")}, "id", "y", **given).summary()
    alone = tables.fit({"p0": data["p0"][40:]}, "id", "y", **given | {"own_model": False}).summary()
    assert summary["own_model"]["measures"]["test"] == pytest.approx(alone["measures"]["test"], rel=1e-4)
    assert summary["own_model"]["coefficients"]["p0"].keys() == alone["coefficients"]["p0"].keys()
    assert (summary["lift"]["loss_difference"]["lower"] is None) == (model.get("loss") == "max_error")


def jointly(venture, data, model, roles, **network):
    venture.set_up(data, model, **network)

    def work(name):
        return venture.fit(name, out=venture.folder / f"{name}.json", **roles if name == "p0" else {})

    parts = venture.in_threads(work, helper="confidential" in network)
    assert not [own for own in parts if isinstance(own, Exception)]
    return parts


@pytest.mark.parametrize(
    ("kind", "model", "roles", "network"),
    [
        ("class", {"loss": "log_loss"}, {}, {"graph": "line"}),
        ("class", {"loss": "log_loss"}, {}, SEALED),
        ("class", {"loss": "log_loss", "class_weight": "balanced"}, {"weight": "w"}, SEALED | EXACT),
        ("class", {"loss": "log_loss", "cluster": True}, {"cluster": "site"}, HIDDEN),
        ("classes", {"loss": "squared_hinge"}, {}, SEALED | EXACT),
        ("number", {"penalty": "none", "inference": True}, {"weight": "w"}, HIDDEN | EXACT),
        ("number", {"loss": "huber(5)", "alpha": 0.01, "sampling_weights": True}, {"weight": "w"}, SEALED | EXACT),
        ("number", {"loss": "quantile(0.8)", "penalty": "l2", "alpha": 0.001}, {}, SEALED | EXACT),
        ("count", {"loss": "poisson", "alpha": 0.001}, {"exposure": "w"}, HIDDEN | EXACT),
        ("count", {"loss": "negative_binomial(0.5)", "alpha": 0.001}, {}, SEALED | EXACT),
        ("time", {"loss": "gamma", "alpha": 0.001}, {}, SEALED | EXACT),
        ("time", {"loss": "cox", "penalty": "none"}, {"event": "died"}, HIDDEN | EXACT),
    ],
)
def test_parties_get_the_lift_of_the_files(venture, kind, model, roles, network):
    holder, *others = (own.summary() for own in jointly(venture, lenders(kind), model, options(**roles), **network))
    lift, expected = holder["lift"], venture.central(**options(**roles)).summary()["lift"]
    is_rough = "confidential" in network and (
        "round_answer" not in network or "event" in roles or network == HIDDEN | EXACT
    )
    reach = expected["loss_difference"]["upper"] - expected["loss_difference"]["value"]
    assert ends(lift["loss_difference"]) == pytest.approx(
        ends(expected["loss_difference"]), abs=reach * (0.03 if is_rough else 1e-3)
    )
    assert lift["own"] == pytest.approx({name: expected["own"][name] for name in lift["own"]}, rel=2e-3)
    assert lift["joint"] == holder["measures"]["test"] and lift["own"].keys() >= lift["joint"].keys()
    assert (lift["auc_difference"] is None) == ("confidential" in network)
    assert not any(own["lift"] or own["own_model"] for own in others)


@pytest.mark.parametrize("network", [SEALED, HIDDEN], ids=["open", "hidden"])
def test_a_label_holder_without_columns_and_a_chosen_alpha(venture, network):
    data = lenders("number")
    data["p0"] = data["p0"][["id", "y"]]
    model = {"alpha": "cv", "folds": 2, "test_size": 0.3}
    lift = jointly(venture, data, model, {"own_model": True}, **network)[0].summary()["lift"]
    assert lift["own"]["r2"] < 0.01 and lift["loss_difference"]["lower"] > 0
    assert 2 * lift["loss_difference"]["value"] == pytest.approx(
        lift["own"]["rmse"] ** 2 - lift["joint"]["rmse"] ** 2, rel=0.01
    )


def test_what_has_no_own_model_says_so(venture):
    data = lenders("time")
    with pytest.raises(ValueError, match="nothing to fit"):
        tables.fit(data | {"p0": data["p0"][["id", "y", "died"]]}, "id", "y", loss="cox", event="died", own_model=True)
    with pytest.raises(ValueError, match="add --own-model"):
        tables.fit(data, "id", "y").predict(data, "id", fallback=True)
    venture.set_up(data, {}, confidential=True)
    errors = venture.in_threads(lambda name: venture.fit(name, own_model=name == "p0"), helper=True)
    assert "confidential mode does not offer --own-model" in str(errors[0])


def by_hand(model, data):
    """Each column's part of the score against its training mean, for each agent."""
    train, table = pooled(data)[0], data["p0"].merge(data["p1"]).merge(data["p2"])
    encoded, means = (pd.get_dummies(own, columns=["job"], prefix_sep="=", dtype=float) for own in (table, train))
    found = {}
    for agent, own in model.coefficients.items():
        terms = pd.DataFrame({label: x * (encoded[label] - means[label].mean()) for label, x in own.items()})
        found[agent] = terms.T.groupby(lambda label: label.partition("=")[0]).sum().T
    return found


def test_the_fallback_and_the_explanation_on_files(tmp_path):
    data = lenders()
    tables.fit(data, "id", "y", loss="log_loss", **options()).save(tmp_path / "model.json")
    model, asked = (
        tables.Model.load(tmp_path / "model.json"),
        {"probabilities": True, "fallback": True, "explain": True},
    )
    data["p0"].loc[5, "a"], data["p1"].loc[50, "c"] = np.nan, np.nan
    found = model.predict(dict(reversed(data.items())), "id", missing="drop", unpredicted=True, flags=True, **asked)
    assert found["id"].to_list() == [*data["p0"]["id"].drop(5), "0005"] and found["reason"].count() == 1
    own, joint = found.filter(model="own"), found.filter(model="joint")
    assert own["id"].to_list() == [f"{row:04}" for row in (*range(5), *range(6, 40), 50)] and not own["part_p1"].count()
    alone, rows = model.summary()["own_model"], data["p0"].set_index("id").loc[own["id"].to_list(), ["a", "b"]]
    assert own["probability_1"].to_numpy() == pytest.approx(
        expit(rows @ pd.Series(alone["coefficients"]["p0"]) + alone["intercept"])
    )
    terms = {agent: each.drop(10) for agent, each in by_hand(model, lenders()).items()}
    for agent, each in terms.items():
        assert joint[f"part_{agent}"].to_numpy() == pytest.approx(each.sum(axis=1))
    for title, sign in (("raises", 1), ("lowers", -1)):
        names = [
            (f"{agent}: " + (sign * x).idxmax(axis=1)).where((sign * x).max(axis=1) > 0) for agent, x in terms.items()
        ]
        assert joint[title].to_list() == [
            "; ".join(row.dropna()) or None for _, row in pd.concat(names, axis=1).iterrows()
        ]


def test_an_explanation_is_of_the_predicted_class_and_an_old_model_has_one():
    data = lenders("classes")
    model = tables.fit(data, "id", "y", loss="multinomial", **options())
    found, slopes = model.predict(data, "id", explain=True), np.array(model.coefficients["p2"]["d"])
    centred = data["p2"].set_index("id").loc[found["id"].to_list(), "d"] - pooled(data)[0]["d"].mean()
    assert found["part_p2"].to_numpy() == pytest.approx(centred * slopes[found["prediction"].cast(int)])
    job = model._stored.agents[1].features[1]
    job.shares = None
    rows = data | {"p1": data["p1"].assign(job=job.fill, c=model._stored.agents[1].features[0].fill)}
    assert model.predict(rows, "id", explain=True)["part_p1"].abs().max() < 1e-12


def predicted(venture, network=None, data=None, **asked):
    def work(name):
        party, rows = venture.party(name, (network or {}).get(name)), (data or venture.data)[name]
        return party.predict(venture.folder / f"{name}.json", rows, "id", **asked if name == "p0" else {})

    return venture.in_threads(work)


@pytest.mark.parametrize("step", [{}, {"round_scores": 0.01}], ids=["exact", "rounded"])
def test_parties_and_servers_predict_as_the_files_do(venture, step):
    jointly(
        venture,
        lenders(),
        model := {"loss": "log_loss", "tol": 1e-12},
        options(),
        explain="columns",
        graph="line",
        **step,
    )
    asked = {"probabilities": True, "fallback": True, "explain": True, "flags": True}
    new = venture.data | {"p0": pd.concat([venture.data["p0"], venture.data["p0"][38:42].assign(a=3.0)])}
    expected = venture.central(**model | options()).predict(new, "id", repeated_ids=True, **asked)
    found, *others = predicted(venture, data=new, repeated_ids=True, **asked)
    assert others == [None, None]
    assert_frame_equal(found.drop("prediction"), expected.drop("prediction"), abs_tol=0.011 if step else 1e-6)
    assert not step or np.allclose(
        found.filter(model="joint")["part_p1"].to_numpy() * 100 % 1 % 0.9999999, 0, atol=1e-6
    )

    strangers = venture.data | {"p0": venture.data["p0"][:9]}
    alone = predicted(venture, data=strangers, **asked)[0]
    assert_frame_equal(alone, found[:9])

    modest = venture.variant('explain = "columns"', 'explain = "parties"')
    silent = venture.variant('explain = "columns"', "", "silent.toml")
    assert_frame_equal(
        predicted(venture, {"p2": modest}, new, repeated_ids=True, **asked)[0], found.drop("raises", "lowers")
    )
    assert all("it is not set at 'p2'" in str(own) for own in predicted(venture, {"p2": silent}, **asked))

    servers = {name: venture.serve(name) for name in ("p1", "p2")}
    with venture.party("p0").connect(venture.folder / "p0.json") as scorer:
        assert_frame_equal(scorer.predict(new["p0"], "id", repeated_ids=True, **asked), found)
        assert_frame_equal(scorer.predict(strangers["p0"], "id", **asked), found[:9])
        servers["p2"].kill()
        servers["p2"].wait()
        with pytest.raises(PartyError, match="p2 cannot be reached"):
            scorer.predict(strangers["p0"], "id", **asked)
        down = scorer.predict(venture.data["p0"], "id", fallback_if_down=True, **asked)
        assert set(down["model"]) == {"own"} and len(down) == 700
        assert_frame_equal(down[:9], found[:9])
        venture.serve("p2", network=silent)
        assert_frame_equal(
            scorer.predict(new["p0"], "id", repeated_ids=True, fallback=True), found["id", "prediction", "model"]
        )
        assert scorer._client._tables.width == 2  # the other's part would give this one's away
        with pytest.raises(ValueError, match="it is not set at 'p2'"):
            scorer.predict(strangers["p0"], "id", explain=True)


def test_a_request_that_cannot_be_met_stops_all_before_any_data_is_sent(venture):
    jointly(venture, lenders("number"), {}, {})
    for asked, message in (({"fallback": True}, "add --own-model"), ({"explain": True}, "not set at 'p0'")):
        holder, *others = predicted(venture, **asked)
        assert message in str(holder) and all("p0 stopped" in str(own) for own in others)


def test_the_commands(tmp_path, in_a_folder):
    write(lenders(), tmp_path)
    files = ["p0.csv", "p1.csv", "p2.csv", "--id", "id"]
    words = [
        "fit",
        *files,
        *["--target", "y", "--loss", "log_loss", "--own-model", "--test-column", "later", "--out", "model.json"],
    ]
    assert "The gain in AUC from the others' columns: 0.1" in CliRunner().invoke(app, words).output
    words = ["predict", "model.json", *files, "--fallback", "--explain", "--out", "out.csv", "--json"]
    assert json.loads(CliRunner().invoke(app, words).stdout)["rows_own"] == 40
    assert pl.read_csv("out.csv").columns == [
        "id",
        "prediction",
        "part_p0",
        "part_p1",
        "part_p2",
        "raises",
        "lowers",
        "model",
    ]


def test_the_sample_with_an_own_model_opens():
    model = tables.Model.load(Path(__file__).parents[1] / "samples/model-4-own.json")
    fresh = tables.fit(lenders(), "id", "y", loss="log_loss", **options())
    asked = {"probabilities": True, "fallback": True, "explain": True}
    assert_frame_equal(*(own.predict(lenders(), "id", **asked) for own in (model, fresh)), abs_tol=1e-4)
    assert ends(model.summary()["lift"]["auc_difference"]) == pytest.approx(
        ends(fresh.summary()["lift"]["auc_difference"])
    )
