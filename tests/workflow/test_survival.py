"""Cox models from files and between parties."""

import numpy as np
import pandas as pd
import pytest
from fdadmm import FeaturePartitionedCox, PartyError, tables
from numpy.testing import assert_allclose
from owners import SAMPLES, failure, run, write
from parties import coefficients
from studies import Study, made_up, table

ROLES = {"event": "died", "entry": "start", "strata": "celltype", "weight": "w"}
FLAGS = [word for role, column in ROLES.items() for word in (f"--{role}", column)]


def owners():
    men = table("veteran").rename(columns={"rownames": "id", "time": "y"})
    men = men.assign(died=np.where(men.status, "yes", "no"), start=men.y // 4, w=1 + men.id % 3 / 2)
    men = men.assign(prior=np.where(men.prior, "some", "none"))
    columns = {"p0": ["y", *ROLES.values(), "age"], "p1": ["karno", "prior"], "p2": ["trt", "diagtime"]}
    return {name: men[["id", *own]].sample(frac=1, random_state=len(own)) for name, own in columns.items()}


def pooled(data, **options):
    """The estimator, and its arguments in the order of the first file."""
    men = data["p0"].merge(data["p1"]).merge(data["p2"])
    X = men[["age", "karno", "prior", "trt", "diagtime"]].assign(prior=1.0 * (men.prior == "some"))
    y, more = pd.DataFrame({"event": men.died, "time": men.y}), {"strata": men.celltype, "entry": men.start}
    model = FeaturePartitionedCox(None, tol=1e-10, **options).fit(X, y, men.w, **more)
    return model, X, y, more | {"sample_weight": men.w}


@pytest.mark.parametrize(
    ("loss", "more"), [("cox", "--robust"), ("cox(breslow)", "--inference"), ("cox", "--standardize")]
)
def test_files_give_the_estimator_s_results(tmp_path, loss, more):
    files, saved, out = write(data := owners(), tmp_path), tmp_path / "model.json", tmp_path / "out.csv"
    model, X, y, given = pooled(data, ties="breslow" if "breslow" in loss else "efron")
    summary = run(
        "fit", *files, "--id", "id", "--target", "y", "--loss", loss, "--penalty", "none", *FLAGS, more, "--out", saved
    )
    assert summary["task"] == "survival" and summary["intercept"] == 0 and summary["ratios"]["kind"] == "hazard ratio"
    assert summary["scores"]["train"]["concordance"] == pytest.approx(model.score(X, y, **given))
    if more != "--standardize":
        expected = model.hazard_ratios(X, y, robust=more == "--robust", **given)
        for name in ("ratio", "lower", "upper"):
            assert_allclose([row[name] for row in summary["ratios"]["rows"]], expected[name], rtol=1e-6)
    run("predict", saved, *files, "--id", "id", "--at", 30, "--at", 182.5, "--out", out)
    curves = model.predict_survival_function(X, [30, 182.5], given["strata"])
    assert_allclose(pd.read_csv(out)[["survival_30", "survival_182.5"]], curves, atol=1e-6)


def test_held_out_rows_and_folds_have_their_share_of_the_events():
    data = owners()
    model = tables.fit(data, "id", "y", loss="cox", penalty="l1", alpha="cv", test_size=0.25, standardize=True, **ROLES)
    rows = model.folds.to_pandas().astype({"id": int}).merge(data["p0"])
    censored = rows[rows.died == "no"].fold.value_counts()
    assert censored[-1] == 2 and censored.drop(-1).between(1, 2).all() and len(censored) == 6
    assert (
        model.summary()["scores"]["test"]["concordance"] > 0.55 and np.isfinite(model.summary()["cv"]["losses"]).all()
    )


@pytest.mark.parametrize("folds", [3, 40])
def test_a_fold_is_scored_by_what_it_adds_to_the_likelihood_however_small_it_is(folds):
    study = made_up(40, 2, 2)
    frame = pd.DataFrame(study.X).add_prefix("x").assign(id=range(40), y=study.time, died=1 * study.event)
    model = tables.fit({"p0": frame}, "id", "y", loss="cox", penalty="l1", alpha="cv", folds=folds, event="died")
    fold = model.folds.to_pandas().astype({"id": int}).sort_values("id")["fold"].to_numpy()
    search, added = model.summary()["cv"], []
    for train in (fold != each for each in range(folds)):
        part = Study(study.X[train], study.time[train], study.event[train])
        x = FeaturePartitionedCox("l1", alpha=search["alphas"][5], tol=1e-10).fit(part.X, part.y).coef_
        added.append((40 * study.loss(study.X @ x) - train.sum() * part.loss(part.X @ x)) / (~train).sum())
    assert search["losses"][5] == pytest.approx(np.mean(added), rel=1e-4)
    assert model.summary()["alpha"] < search["alphas"][0] / 2


@pytest.mark.parametrize("events", [1, 2])
def test_folds_with_too_few_events_give_no_empty_model_in_silence(events):
    study = made_up(40, 2, 2)
    frame = pd.DataFrame(study.X).add_prefix("x").assign(id=range(40), y=study.time, died=1 * (np.arange(40) < events))
    with pytest.warns(tables.DataWarning, match="all 2 coefficients are zero"):
        tables.fit({"p0": frame}, "id", "y", loss="cox", penalty="l1", alpha="cv", event="died")


@pytest.mark.parametrize(
    ("change", "flags", "words"),
    [
        ({"died": lambda t: 1 + (t.id == 1)}, FLAGS, "R's survival package writes 1 for censored"),
        ({"died": "dead"}, FLAGS, "'dead' is no event"),
        ({"died": 0}, FLAGS, "there are no events"),
        ({"died": lambda t: t.died.mask(t.id == 5)}, FLAGS, "is missing"),
        ({"y": lambda t: t.y - 3}, FLAGS, "is a negative time"),
        ({"start": lambda t: t.y}, FLAGS, "an entry that is not before its time"),
        ({}, FLAGS[2:], "needs --event"),
        ({}, [*FLAGS, "--task", "classification"], "add --loss cox"),
        ({}, ["--event", "died", "--strata", "died"], "a column of their own"),
    ],
)
def test_mistakes_in_the_label_holder_s_file_are_named(tmp_path, change, flags, words):
    """The row with the id 1 is not matched."""
    data = owners()
    files = write(data | {"p0": data["p0"].assign(**change), "p1": data["p1"].query("id > 1")}, tmp_path)
    assert words in failure(
        "fit", *files, "--id", "id", "--target", "y", "--loss", "cox", *flags, "--out", tmp_path / "m"
    )


def test_mistakes_in_a_prediction_are_named():
    data = owners()
    model, bare = tables.fit(data, "id", "y", loss="cox", standardize=True, **ROLES), data["p0"][["id", "age"]]
    assert len(model.predict(data | {"p0": bare}, "id")) == len(bare)
    for own, options, words in (
        (bare, {"at": 30}, "celltype"),
        (bare.assign(celltype="new"), {"at": 30}, "'new' is an unknown stratum"),
        (bare, {"at": [-1]}, "--at must be"),
        (bare, {"probabilities": True}, "use --at"),
    ):
        with pytest.raises(ValueError, match=words):
            model.predict(data | {"p0": own}, "id", **options)
    with pytest.raises(ValueError, match="only a Cox model"):
        tables.Model.load(SAMPLES / "model-3.json").predict(data, "id", at=30)


def test_a_stored_cox_model_opens():
    data, model = owners(), tables.Model.load(SAMPLES / "cox-3.json")
    estimator, X, _, given = pooled(data)
    expected = estimator.predict_survival_function(X, [100], given["strata"])[:, 0]
    assert_allclose(model.predict(data, "id", at=100)["survival_100"], expected, atol=1e-6)
    assert_allclose(
        model.baseline_hazard["cumulative_hazard"], estimator.baseline_hazard_["cumulative_hazard"], rtol=1e-5
    )


@pytest.mark.parametrize(
    "model",
    [
        {"penalty": "none", "robust": True},
        {"penalty": "l1", "alpha": 0.05, "solver": "admm", "tol": 1e-10},
        {"penalty": "l1", "alpha": "cv", "folds": 2, "test_size": 0.2},
    ],
    ids=["errors", "admm", "cv"],
)
def test_parties_give_the_model_of_one_process(venture, model):
    venture.set_up(owners(), {"loss": "cox"} | model, graph="line")
    venture.finish({name: venture.start(name, "--standardize", *FLAGS * (name == "p0")) for name in venture.data})
    parts, central = venture.parts(), venture.central(standardize=True, **ROLES)
    assert_allclose(coefficients(parts), coefficients([central]), atol=1e-5)
    assert [part.baseline_hazard is not None for part in parts] == [True, False, False]
    assert not any(word in (venture.folder / "p1.json").read_text() for word in ("died", "celltype", "squamous"))
    if "robust" in model:
        assert_allclose([e for part in parts for e in part.inference()["std_error"]], central.inference()["std_error"])
    found = venture.in_threads(
        lambda name: venture.party(name).predict(venture.folder / f"{name}.json", venture.data[name], "id", at=[90])
    )
    assert_allclose(found[0]["survival_90"], central.predict(venture.data, "id", at=90)["survival_90"], atol=1e-5)


def with_an_idle_row(data):
    """It is censored before the first event, and has a huge value at each owner."""
    cells = {"id": 999, "y": 0.5, "died": "no", "start": 0, "age": 1e15, "karno": -1e100, "diagtime": 1e200}
    rows = {name: own[:1].assign(**{key: cells[key] for key in cells if key in own}) for name, own in data.items()}
    return {name: pd.concat([own, rows[name]]) for name, own in data.items()}


def errors_of(models):
    return [error for model in models for error in model.inference()["std_error"]]


@pytest.mark.parametrize("standardize", [False, True])
def test_a_row_in_no_risk_set_changes_no_model_of_files(standardize):
    options = {"loss": "cox", "penalty": "none", "inference": True, "standardize": standardize} | ROLES
    found, expected = (tables.fit(data, "id", "y", **options) for data in (with_an_idle_row(owners()), owners()))
    assert_allclose(coefficients([found]), coefficients([expected]), atol=1e-7)
    assert_allclose(errors_of([found]), errors_of([expected]), rtol=1e-6)
    assert_allclose(*(own.predict(owners(), "id", at=90)["survival_90"] for own in (found, expected)), atol=1e-6)


@pytest.mark.parametrize("solver", ["newton", "admm"])
def test_a_row_in_no_risk_set_changes_no_model_of_parties(venture, solver):
    model = {"loss": "cox", "penalty": "none", "inference": True, "solver": solver, "tol": 1e-9}
    venture.set_up(with_an_idle_row(owners()), model, graph="line")
    parts = venture.in_threads(lambda name: venture.fit(name, standardize=True, **ROLES if name == "p0" else {}))
    expected = tables.fit(owners(), "id", "y", standardize=True, **model, **ROLES)
    assert_allclose(coefficients(parts), coefficients([expected]), atol=1e-6)
    assert_allclose(errors_of(parts), errors_of([expected]), rtol=1e-5)


@pytest.mark.parametrize("scale", [1e-300, 1e300])
def test_the_scale_of_a_file_s_weights_changes_no_model(scale, tmp_path):
    data = owners()
    scaled = data | {"p0": data["p0"].assign(w=scale * data["p0"].w)}
    for options, measure in (
        ({"target": "y", "loss": "cox", "penalty": "none", "inference": True} | ROLES, "concordance"),
        ({"target": "died", "weight": "w", "exclude": ["y", "start"]}, "auc"),
    ):
        found, expected = (tables.fit(own, "id", standardize=True, **options) for own in (scaled, data))
        assert_allclose(coefficients([found]), coefficients([expected]), atol=1e-5)
        found.save(tmp_path / "model.json")
        scores = [
            own.summary()["scores"]["train"][measure] for own in (tables.Model.load(tmp_path / "model.json"), expected)
        ]
        assert scores[0] == pytest.approx(scores[1])


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
def test_a_checkpoint_resumes_and_is_bound_to_the_times(venture):
    venture.set_up(owners(), {"loss": "cox", "penalty": "none", "max_iter": 2})

    def fit(network=None):
        roles = {"p0": ROLES, "p1": {}, "p2": {}}
        return venture.in_threads(
            lambda name: venture.fit(name, network, checkpoint=venture.folder / name, **roles[name])
        )

    assert not fit()[0].summary()["converged"]
    longer = venture.variant("max_iter = 2", "max_iter = 100")
    assert_allclose(coefficients(fit(longer)), coefficients([venture.central(max_iter=100, **ROLES)]), atol=1e-5)
    venture.data["p0"] = venture.data["p0"].assign(y=venture.data["p0"].y + 1)
    assert all(isinstance(error, PartyError) and "have changed" in str(error) for error in fit(longer))
