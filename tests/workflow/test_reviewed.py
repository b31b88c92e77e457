"""Clusters, sampling weights, tests and a test column, on files and between parties."""

import re
import warnings

import numpy as np
import pytest
from fdadmm import tables
from fdadmm._cli import app
from fdadmm.tables import DataWarning
from numpy.testing import assert_allclose
from owners import SAMPLES, failure, run, write
from reviewed import COX_OWNERS, OWNERS, counts, cox_roles, figures, files, in_r, of_terms, study
from trials import EXACT, HIDDEN, SEALED, UNGUARDED, with_strangers
from typer.testing import CliRunner

FREE = {"penalty": "none", "inference": True}
MODES = {"plain": {}, "sealed": SEALED | EXACT, "rounded": SEALED, "hidden": HIDDEN | EXACT}
#: The relative errors of the standard errors, and of the tests.
CLOSE = {"plain": (1e-6, 1e-6), "sealed": (2e-5, 1e-4), "rounded": (7e-4, 3e-2), "hidden": (2e-5, 1e-4)}


def jointly(venture, data, model, roles, network, **options):
    """Each party's part, or its error."""
    data = with_strangers(data) if network.get("alignment") == "hidden" else data
    venture.set_up(data, model | {"cluster": "cluster" in roles}, **network)
    own = {"p0": roles}
    return venture.in_threads(lambda name: venture.fit(name, **options | own.get(name, {})), "confidential" in network)


def loss_of(name):
    return {"loss": "negative_binomial(0.5)" if name == "negative_binomial" else name}


@pytest.mark.parametrize(
    ("mode", "loss", "clustered"),
    [
        ("plain", "poisson", True),
        ("sealed", "gamma", False),
        ("sealed", "squared_error", True),
        ("rounded", "log_loss", True),
        ("hidden", "negative_binomial", True),
        ("hidden", "log_loss", False),
    ],
)
def test_sampling_weights_agree_with_svyglm(venture, mode, loss, clustered):
    roles, key = {"weight": "w"}, f"svyglm/{loss}/{str(clustered).upper()}/"
    roles |= {"cluster": "ward"} if clustered else {}
    data, model = files(counts(loss), OWNERS, roles), FREE | loss_of(loss) | {"sampling_weights": True}
    for parts, close in (
        ([tables.fit(data, "id", "y", **model | roles)], CLOSE["plain"]),
        (jointly(venture, data, model, roles, MODES[mode]), CLOSE[mode]),
    ):
        assert_allclose(figures(parts), in_r()[key + "errors"], close[0])
        assert_allclose(figures(parts, "p_value"), in_r()[key + "p"], 10 * close[1], 1e-6)
        assert_allclose(of_terms(parts), in_r()[key + "wald"], close[1], close[1])
        assert {part.summary()["clusters"] for part in parts} == {83 if clustered else None}


@pytest.mark.parametrize(("mode", "loss"), [("sealed", "negative_binomial"), ("hidden", "gamma")])
def test_sealed_clusters_are_those_on_files(venture, mode, loss):
    roles, table = {"cluster": "ward", "weight": "w", "exposure": "years"}, counts(loss)
    data = files(table.assign(w=table.index % 4 * (table["ward"] != 30)), OWNERS, roles)
    data["p1"] = data["p1"][table["ward"] != 60]
    expected = [tables.fit(data, "id", "y", **FREE | loss_of(loss) | roles)]
    parts = jointly(venture, data, FREE | loss_of(loss), roles, MODES[mode])
    assert_allclose(figures(parts), figures(expected), 2e-5)
    assert_allclose(of_terms(parts, of_agents=True), of_terms(expected, of_agents=True), 1e-4)
    own, other = parts[0].summary(), expected[0].summary()
    assert own["clusters"] == other["clusters"] == 81
    assert own["scores"]["train"]["mean_deviance"] == pytest.approx(other["scores"]["train"]["mean_deviance"], 1e-5)


@pytest.mark.parametrize(
    ("mode", "name", "ties", "kind"),
    [
        ("plain", "cgd", "efron", "clustered"),
        ("sealed", "veteran", "efron", "robust"),
        ("sealed", "veteran", "breslow", "clustered"),
        ("hidden", "veteran", "efron", "clustered"),
        ("hidden", "cgd", "breslow", "robust"),
    ],
)
def test_cox_agrees_with_coxph(venture, mode, name, ties, kind):
    roles = cox_roles(name) | ({"cluster": "ward"} if kind == "clustered" else {})
    data, model = files(study(name), COX_OWNERS, roles), FREE | {"loss": f"cox({ties})", "robust": kind == "robust"}
    expected, whole = lambda what: in_r()[f"cox/{name}/{ties}/{what}"], tables.fit(data, "id", "y", **model | roles)
    parts = jointly(venture, data, model, roles, MODES[mode] | UNGUARDED)
    for own, close in (([whole], 1e-6), (parts, CLOSE[mode][1])):
        assert_allclose(figures(own), expected(kind), close)
        assert kind == "robust" or of_terms(own) == pytest.approx(expected("wald"), close)
    summary = whole.summary()
    assert_allclose([row["statistic"] for row in summary["proportional_hazards"]], expected("km"), 1e-6)
    assert_allclose([summary["log_likelihood"], summary["aic"]], expected("fit"), 1e-8)
    assert len(whole.hazard_residuals) == 5 * summary["events"] and not parts[0].summary()["proportional_hazards"]


@pytest.mark.parametrize("network", [{}, {"confidential": True}, SEALED | EXACT])
def test_each_party_gets_the_f_tests_of_its_own_columns(venture, network):
    parts = jointly(venture, files(counts("squared_error"), OWNERS, {}), FREE, {}, network)
    assert_allclose(of_terms(parts, "p_value"), in_r()["lm/p"], 1e-4)
    assert_allclose(
        of_terms(parts, of_agents=True), of_terms([whole := venture.central(cluster=None)], of_agents=True), 1e-5
    )
    assert [{row["agent"] for row in part.summary()["tests"]} for part in parts] == [{"p0"}, {"p1"}, {"p2"}]
    expected = [None if "round_answer" in network else pytest.approx(whole.summary()["bic"]), None, None]
    assert [part.summary()["bic"] for part in parts] == expected


def test_the_dispersion_is_estimated_on_files_and_between_parties(venture):
    roles, model = {"exposure": "years"}, FREE | {"loss": "negative_binomial"}
    parts = jointly(venture, data := files(counts("poisson"), OWNERS, roles), model, roles, {})
    for own in (parts, [whole := tables.fit(data, "id", "y", **model | roles)]):
        assert_allclose(figures(own), in_r()["glm.nb/errors"], 1e-6)
        assert_allclose(
            [own[0].summary()[key] for key in ("dispersion", "log_likelihood", "aic", "bic")],
            in_r()["glm.nb/fit"],
            1e-7,
        )
    chosen = tables.fit(data, "id", "y", loss="negative_binomial", alpha="cv", folds=2, standardize=True, **roles)
    same = tables.fit(
        data, "id", "y", loss="negative_binomial", alpha=chosen.summary()["alpha"], standardize=True, **roles
    )
    assert chosen.summary()["dispersion"] == same.summary()["dispersion"] > whole.summary()["dispersion"]
    assert 0 < whole.summary()["scores"]["train"]["deviance_explained"] < 0.2
    assert whole.summary()["ratios"]["kind"] == "rate ratio"


@pytest.mark.parametrize(
    ("model", "network", "options", "message"),
    [
        ({"cluster": True}, {}, {}, "need both cluster = true"),
        ({}, {}, {"cluster": "ward"}, "need both cluster = true"),
        ({}, {}, {"sampling_weights": True, "weight": "w"}, "set sampling_weights = true"),
        ({"sampling_weights": True}, {}, {}, "give --weight"),
        ({"loss": "negative_binomial"}, {}, {"checkpoint": "saved"}, "needs a given dispersion"),
        ({"loss": "negative_binomial(1e-6)"}, SEALED, {}, "use the loss poisson"),
        ({"cluster": True}, {"confidential": True}, {}, 'does not offer cluster.*"sealed" offers more'),
        ({"loss": "multinomial"}, {"confidential": True}, {}, "Nor does the sealed mode.*use log_loss"),
    ],
)
def test_parties_are_told_what_to_change(venture, model, network, options, message):
    venture.set_up(files(counts("poisson"), OWNERS, {"weight": "w", "cluster": "ward"}), model, **network)
    needs_helper = "1e-6" in model.get("loss", "")
    error, *_ = venture.in_threads(lambda name: venture.fit(name, **options if name == "p0" else {}), needs_helper)
    assert isinstance(error, ValueError) and re.search(message, str(error))


@pytest.mark.parametrize("mode", ["plain", "sealed"])
def test_splits_keep_clusters_whole_without_inference(venture, mode):
    table, roles = counts("log_loss"), {"cluster": "ward"}
    model = (
        {"alpha": "cv", "folds": 2, "test_size": 0.25}
        if mode == "sealed"
        else {"loss": "log_loss", "alpha": "cv", "test_size": 0.25}
    )
    parts = jointly(venture, data := files(table, OWNERS, roles), model, roles, MODES[mode], standardize=True)
    for own in (parts[1], tables.fit(data, "id", "y", standardize=True, **model | roles)):
        folds = own.folds.to_pandas().astype(int).merge(table, on="id").groupby("ward")["fold"]
        assert folds.nunique().max() == 1 and (folds.first() < 0).sum() in (20, 21)
    assert parts[0].summary()["clusters"] in (62, 63)


@pytest.mark.parametrize("network", [{}, {"confidential": True}, SEALED | EXACT, HIDDEN | EXACT])
def test_a_test_column_is_held_out(venture, network):
    table, roles = counts("squared_error").sample(frac=1, random_state=0, ignore_index=True), {"test_column": "later"}
    data = files(table.assign(later=np.where(table.index < 600, "No", "yes")), OWNERS, roles)
    earlier = tables.fit(files(table[:600], OWNERS, {}), "id", "y", penalty="none")
    errors = earlier.predict(files(table[600:], OWNERS, {}), "id")["prediction"] - table["y"][600:].to_numpy()
    parts = jointly(venture, data, {"penalty": "none"}, roles, network)
    for own in (parts[0], whole := tables.fit(data, "id", "y", penalty="none", **roles)):
        assert own.summary()["scores"]["test"]["rmse"] == pytest.approx(np.sqrt((errors**2).mean()), 1e-5)
    assert whole.summary()["rows_held_out"] == 300 and "later" not in whole.coefficients["p0"]
    folds = tables.fit(data, "id", "y", alpha="cv", folds=3, standardize=True, **roles).folds["fold"]
    assert np.bincount(folds + 1).tolist() == [300, 200, 200, 200] and folds[600:].max() == -1


@pytest.mark.parametrize("network", [SEALED, HIDDEN])
def test_no_sealed_measure_is_about_few_marked_rows(venture, network):
    table, roles = counts("squared_error"), {"test_column": "later"}
    with pytest.warns(DataWarning, match="fewer than min_count of them match"):
        parts = jointly(
            venture, files(table.assign(later=table.index < 9), OWNERS, roles), {"alpha": 0.1}, roles, network
        )
    assert not parts[0].summary()["scores"]["test"] and parts[0].summary()["scores"]["train"]


@pytest.mark.parametrize("network", [SEALED, HIDDEN])
def test_the_sealed_guards_count_clusters(venture, network):
    table, roles = counts("squared_error"), {"cluster": "ward"}
    table = table.assign(nine=1 * table["ward"].between(70, 78), ten=1 * table["ward"].between(60, 69))
    data = files(table, {"p0": ["chronic"], "p1": ["age", "nine", "ten"]}, roles)
    with pytest.warns(DataWarning, match="left out.*'nine'"):
        parts = jointly(venture, data, FREE, roles, network, drop_rare_columns=True)
    assert list(parts[1].coefficients["p1"]) == ["age", "ten"]
    if network is SEALED:
        error = venture.in_threads(lambda name: venture.fit(name, **roles if name == "p0" else {}), True)[1]
        assert "fewer than 10 clusters have the rows of 'nine'" in str(error) and "--drop-rare-columns" in str(error)
    venture.data["p0"] = venture.data["p0"].assign(ward=lambda own: own["ward"] % 9)
    errors = venture.in_threads(
        lambda name: venture.fit(name, drop_rare_columns=True, **roles if name == "p0" else {}), True
    )
    assert "fewer than 10 clusters" in str(errors[0]) and isinstance(errors[1], Exception)


def test_repeated_ids_are_clustered_by_their_id(venture):
    table = study("cgd").assign(id=study("cgd")["ward"])
    roles, model = cox_roles("cgd"), FREE | {"loss": "cox"}
    data = files(table, COX_OWNERS, roles)
    data["p1"] = data["p1"].drop_duplicates("id")
    with pytest.warns(DataWarning, match="an id has several rows.*--cluster"):
        tables.fit(data, "id", "y", repeated_ids=True, robust=True, **model | roles)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        whole = tables.fit(data, "id", "y", repeated_ids=True, cluster="id", **model | roles)
    parts = jointly(venture, data, model, roles | {"repeated_ids": True, "cluster": "id"}, HIDDEN | UNGUARDED)
    for own in ([whole], parts):
        assert_allclose(figures(own), in_r()["cox/cgd/efron/clustered"], 1e-4)


def test_a_hidden_split_may_not_part_the_rows_of_an_id(venture):
    table, roles = study("cgd").assign(id=study("cgd")["ward"]), cox_roles("cgd") | {"test_column": "later"}
    data = files(table.assign(later=table["enum"] > 1).sample(frac=1, random_state=0), COX_OWNERS, roles)
    data["p1"] = data["p1"].drop_duplicates("id")
    error, _ = jointly(venture, data, {"loss": "cox"}, roles | {"repeated_ids": True}, HIDDEN | UNGUARDED)
    assert isinstance(error, ValueError) and "give each id one value" in str(error)


def test_a_stored_model_keeps_its_tests_and_its_likelihood():
    summary = tables.Model.load(SAMPLES / "model-4-tests.json").summary()
    assert_allclose([row["statistic"] for row in summary["proportional_hazards"]], in_r()["cox/veteran/efron/km"], 1e-6)
    assert_allclose([summary["tests"][1]["statistic"]], in_r()["cox/veteran/efron/wald"], 1e-6)
    assert_allclose([summary["log_likelihood"], summary["aic"]], in_r()["cox/veteran/efron/fit"], 1e-8)
    assert (summary["cluster"], summary["clusters"], summary["events"]) == ("ward", 41, 128)


@pytest.mark.usefixtures("in_a_folder")
def test_the_command_reports_and_warns(tmp_path):
    write(files(counts("poisson"), OWNERS, {"weight": "w", "cluster": "ward"}), tmp_path)
    fit = "fit p0.csv p1.csv p2.csv --id id --target y --loss poisson --penalty none --out m.json"

    def output(flags):
        return CliRunner().invoke(app, f"{fit} {flags}".split()).output

    text = output("--inference --weight w --cluster ward")
    for part in ("have 83 clusters", "Log-likelihood -", "Joint Wald tests", "  region  ", "give --sampling-weights"):
        assert part in text
    assert "--loss negative_binomial" in output("--inference --exclude w --exclude ward")
    assert "--cluster has no effect" in output("--cluster ward")
    summary = run(*f"{fit} --inference --weight w --sampling-weights --cluster ward".split())
    assert summary["tests"] == tables.Model.load("m.json").summary()["tests"] and summary["aic"] is None
    assert "give --weight" in failure(*f"{fit} --inference --sampling-weights".split())


@pytest.mark.parametrize(
    ("values", "options", "message"),
    [
        (["a", "b", None], {"cluster": "extra"}, "'extra'.*is missing"),
        (["1", "2", "NA"], {"cluster": "extra"}, "'extra'.*is missing"),
        (["a"] * 3, {"cluster": "extra"}, "single cluster"),
        (["a", "b", "c"], {"cluster": "extra", "alpha": "cv"}, "the clusters of the 900 matched rows are too few"),
        ([0, 1, 2], {"test_column": "extra"}, "is not yes or no"),
        ([0, 0, 0], {"test_column": "extra"}, "marks no row"),
        ([0, 0, 1], {"test_column": "extra", "test_size": 0.2}, "keep one"),
        ([0, 0, 1], {"test_column": "extra", "cluster": "extra"}, "each need a column of their own"),
        ([1, 2, -1], {"target": "extra", "loss": "negative_binomial"}, "negative in row"),
    ],
)
def test_bad_columns_are_refused(values, options, message):
    data = files(counts("poisson").assign(extra=values * 300), OWNERS, {"": "extra"})
    with pytest.raises(ValueError, match=message):
        tables.fit(data, "id", **{"target": "y"} | options)
