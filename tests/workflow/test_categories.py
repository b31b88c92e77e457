"""Pooled categories, reference levels and ratios, and rows that a prediction has had to guess about."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from fdadmm import tables
from fdadmm._cli import app
from numpy.testing import assert_allclose
from owners import SAMPLES, run, write
from sklearn.metrics import log_loss
from typer.testing import CliRunner

pytestmark = pytest.mark.filterwarnings("ignore::fdadmm.tables.DataWarning")
rng = np.random.default_rng(0)
JOBS = {"fixed": 300, "casual": 200, "self employed": 70, "seasonal": 14, "student": 12, "other": 4}
TABLE = pd.DataFrame(
    {
        "id": [f"K{row}" for row in range(600)],
        "sex": rng.choice(["F", "M"], 600),
        "job": rng.permutation(np.repeat(list(JOBS), list(JOBS.values()))),
        "income": rng.normal(50, 10, 600),
    }
)
TABLE["y"] = 1 * (0.5 * (TABLE.sex == "M") - (TABLE.job == "casual") + TABLE.income / 50 + rng.logistic(size=600) > 1)
FREE = {"loss": "log_loss", "penalty": "none", "tol": 1e-10}


def files(table=TABLE):
    return {"p0": table.filter(["id", "sex", "y"]), "p1": table[["id", "job", "income"]]}


def applicants(*jobs, income=50.0):
    return files(pd.DataFrame({"id": [f"N{at}" for at in range(len(jobs))], "sex": "M", "job": jobs, "income": income}))


@pytest.mark.parametrize(("least", "pool"), [(20, "(other)"), (13, "(other)"), (5, "fixed"), (601, "(other)")])
def test_pooling_is_merging_by_hand_and_the_stored_model_keeps_it(least, pool, tmp_path):
    rare = [job for job, count in JOBS.items() if count < least]
    tables.fit(files(), "id", "y", loss="log_loss", pool_rare={"p1": least}).save(tmp_path / "model.json")
    model = tables.Model.load(tmp_path / "model.json")
    merged = tables.fit(files(TABLE.replace({"job": dict.fromkeys(rare, pool)})), "id", "y", loss="log_loss")
    assert model.coefficients["p1"] == pytest.approx(merged.coefficients["p1"], abs=1e-4)
    assert model.summary()["pooled"] == {"p1": {"job": {"categories": sorted(rare), "into": pool, "below": least}}}
    found = model.predict(applicants("other", "astronaut", pool), "id", probabilities=True, flags=True)
    assert found["probability_1"].n_unique() == 1 and found["unseen"].to_list() == [0, 1, 0]


@pytest.mark.parametrize("inference", [False, True])
@pytest.mark.parametrize("level", [None, "fixed"])
def test_references_and_ratios_are_those_of_statsmodels(level, inference):
    reference = level and {"JOB": level.upper()}
    model = tables.fit(files(), "id", "y", **FREE, reference=reference, inference=inference, standardize=True)
    table, level = (
        TABLE.assign(income=(TABLE.income - TABLE.income.mean()) / TABLE.income.std(ddof=0)),
        level or "casual",
    )
    peer = smf.logit(f"y ~ sex + C(job, Treatment('{level}')) + income", table).fit(disp=False)
    ratios = model.summary()["ratios"]
    assert_allclose([row["ratio"] for row in ratios["rows"]], np.exp(peer.params.iloc[1:]), rtol=1e-5)
    assert model.intercept == pytest.approx(peer.params.iloc[0], abs=1e-5)
    assert model.coefficients["p1"].get(f"job={level}") == (None if inference else 0)
    assert (ratios["kind"], ratios["of"]) == ("odds ratio", "the class '1' against '0'")
    assert [ratios["rows"][at]["unit"][:11] for at in (0, -1)] == [
        "against F",
        f"per {TABLE.income.std(ddof=0):.4g} (1"[:11],
    ]
    if inference:
        assert_allclose(
            [[row["lower"], row["upper"]] for row in ratios["rows"]], np.exp(peer.conf_int()[1:]), rtol=1e-4
        )
    empty = model.summary()["scores"]["train"]["empty_log_loss"]
    assert empty == pytest.approx(log_loss(TABLE.y, np.full(600, TABLE.y.mean())))


@pytest.mark.parametrize("network", [{}, {"confidential": True}], ids=["plain", "confidential"])
@pytest.mark.parametrize("intercept", [True, False])
def test_parties_restate_their_levels_as_one_process_does(venture, intercept, network):
    table = TABLE[TABLE.job.map(JOBS) > 20]
    venture.set_up(files(table), FREE | {"fit_intercept": intercept}, **network)
    parts = venture.in_threads(helper=bool(network))
    peer = smf.logit("y ~ sex + job + income" + " - 1" * (not intercept), table).fit(disp=False).params
    own = parts[0].coefficients["p0"] | parts[1].coefficients["p1"]
    assert own.pop("job=casual") == 0 and (not intercept or own.pop("sex=F") == 0)
    assert_allclose([parts[0].intercept] * intercept + list(own.values()), peer, atol=1e-4)


def test_a_named_reference_is_zero_under_a_penalty_too_and_mistakes_are_named():
    model = tables.fit(files(), "id", "y", loss="log_loss", reference={"p0": {"sex": "M"}})
    assert model.coefficients["p0"]["sex=M"] == 0 > model.coefficients["p0"]["sex=F"]
    mistakes = {"no level 'X'.*'F', 'M'": {"sex": "X"}, "add --categorical": {"income": 3}, "unknown column": {"z": 1}}
    for message, reference in (mistakes | {"COLUMN=LEVEL": ["sex"], "several levels": ["sex=F", "sex=M"]}).items():
        with pytest.raises(ValueError, match=message):
            tables.fit(files(), "id", "y", reference=reference)


def test_the_command_prints_ratios_with_their_class_and_unit(tmp_path):
    words = ["fit", *write(files(), tmp_path), "--id", "id", "--target", "y", "--out", tmp_path / "model.json"]
    more = ["--loss", "log_loss", "--penalty", "none", "--reference", "sex=M", "--pool-rare", "p1=20", "--inference"]
    text = CliRunner().invoke(app, list(map(str, words + more))).stdout
    for shown in ("Odds ratios of the class '1' against '0'", "against M", "per 1\n", "empty model", "3 rare levels"):
        assert shown in text
    assert run(*words, "--loss", "poisson")["ratios"]["kind"] == "rate ratio" and run(*words)["ratios"] is None


def test_spellings_match_where_that_is_unambiguous():
    table = TABLE.replace({"job": {"student": "FIXED"}})
    new = applicants("casual", "Casual", "self employed", "Self  Employed", "selfemployed", "Fixed", "fixed")
    found = tables.fit(files(table), "id", "y", loss="log_loss").predict(new, "id", probabilities=True, flags=True)
    assert found["unseen"].to_list() == [0, 0, 0, 0, 0, 1, 0]
    assert found["probability_1"].rle_id().to_list() == [0, 0, 1, 1, 1, 2, 3]


def test_the_label_holder_is_told_which_rows_rest_on_guesses(venture):
    venture.set_up(files(), {"loss": "log_loss"})
    parts, new = dict(zip(files(), venture.in_threads(), strict=True)), applicants("fixed", "pilot", None, "fixed")
    new["p0"], new["p1"] = new["p0"].assign(sex=["M", "X", None, "F"]), new["p1"].assign(income=[1, 2, None, None])

    def predict(name):
        return venture.party(name).predict(parts[name], new[name], "id", missing="impute", flags=name == "p0")

    with pytest.warns(tables.DataWarning, match="2 of the 4 rows had a value imputed, and 1 a category unseen"):
        found, _ = venture.in_threads(predict)
    assert found["imputed", "unseen"].rows() == [(0, 0), (0, 2), (3, 0), (1, 0)]


def test_the_third_format_opens():
    """It has a pool, a baseline and a column that was left out."""
    model = tables.Model.load(SAMPLES / "model-3.json")
    rows = pd.DataFrame({"id": list("abcd"), "colour": ["red", "blue", "pink", "grey"]})
    assert model.predict({"shop": rows}, "id")["prediction"].to_list() == [3, 1, 0.5, 0.5]
    assert model.summary()["references"] == {"shop": {"colour": "blue"}} and model.summary()["dropped"] == {
        "shop": ["flag"]
    }
