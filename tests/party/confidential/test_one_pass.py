"""A job goes through in one pass: the check finds the flags, rare values are dealt with, and the helper stays."""

import re
import shlex

import numpy as np
import pytest
from numpy.testing import assert_allclose
from owners import failure, run
from parties import coefficients, frames, spoil

pytestmark = pytest.mark.filterwarnings("ignore::fdadmm.tables.DataWarning")
SECRET = {"confidential": True, "alignment": "plain"}


def untidy():
    data = frames(2, rows=1000)
    data = spoil(data, "p1", "k", lambda id: np.select([id < 3, id < 28, id < 58, id % 2 == 0], list("uvwa"), "b"))
    data = spoil(
        spoil(data, "p1", "flag", lambda id: 1 * (id % 100 == 0)), "p1", "x0", lambda id: np.sin(id).where(id % 50 > 0)
    )
    return spoil(data, "p1", "code", lambda id: "1005-00-" + id.astype(str) + "-9")


def test_the_check_reports_everything_at_once_and_its_flags_take_the_fit_through(venture):
    venture.set_up(untidy(), {"alpha": "cv", "test_size": 0.2}, **SECRET)
    own = ["--name", "p1", "--key", venture.folder / "keys/p1.key", "--data", venture.folder / "p1.csv"]
    report = failure("party", "check", venture.network, *own, "--id", "id", "--wait", 0.5, "--out", "unused.json")
    for problem in ("'x0'.*is missing", "'code' looks like ids", "'flag' rests on", "rare categories were pooled"):
        assert re.search(problem, report), report
    flags = shlex.split(report.splitlines()[-1].removeprefix("Fit with: "))
    assert flags == ["--id", "id", "--missing", "impute", "--exclude", "code", "--standardize", "--drop-rare-columns"]

    waiting = {
        "p0": venture.start("p0", "--standardize"),
        "helper": venture.launch("helper", "party", "helper", venture.network, "--key", "keys/helper.key"),
    }
    venture.wait_for(lambda: all("listens" in venture.log(name) for name in waiting))
    assert run("party", "check", venture.network, *own, *flags)["flags"] == shlex.join(flags)
    summary = run("party", "fit", venture.network, *own, *flags, "--out", venture.folder / "p1.json")
    venture.finish(waiting)
    pooled = summary["pooled"]["p1"]["k"]
    assert pooled["categories"] == list("uvw") and summary["dropped"] == {"p1": ["flag"]}
    whole = venture.central(
        missing="impute", exclude=["code", "flag"], standardize=True, pool_rare={"p1": pooled["below"]}
    )
    assert summary["alpha"] == pytest.approx(whole.summary()["alpha"])
    assert_allclose(coefficients(venture.parts()), coefficients([whole]), atol=1e-4)


def test_the_check_says_what_no_flag_mends(venture):
    data = frames(2)
    data["p1"].iloc[0, 0] = data["p1"].iloc[1, 0]
    venture.set_up(data, {}, **SECRET)
    own = ["--name", "p1", "--key", venture.folder / "keys/p1.key", "--data", venture.folder / "p1.csv", "--id", "id"]
    report = failure("party", "check", venture.network, *own, "--wait", 0.5)
    assert "duplicate id" in report and report.endswith("Then check with: --id id\n")
    assert "has no data" in failure("party", "check", venture.network, "--name", "helper", *own[2:])


def test_the_check_finds_dependent_columns_and_keeps_what_pooling_can(venture):
    data = spoil(frames(2), "p1", "k", lambda id: np.select([id < 4, id % 2 == 0], ["u", "a"], "b"))
    data["p1"] = data["p1"].assign(twice=2 * data["p1"]["x0"] + 1)
    venture.set_up(data, {"penalty": "none", "inference": True}, **SECRET)
    own = ["--name", "p1", "--key", venture.folder / "keys/p1.key", "--data", venture.folder / "p1.csv", "--id", "id"]
    report = failure("party", "check", venture.network, *own, "--pool-rare", 2, "--wait", 0.5)
    assert "'twice' depends on" in report and report.endswith("with: --id id --exclude twice --drop-rare-columns\n")


def test_a_rare_category_is_pooled_before_it_faces_many_columns(venture):
    data = spoil(frames(2, rows=1000, width=50), "p1", "k", lambda id: np.select([id < 12, id < 25], ["u", "v"], "a"))
    parts = venture.set_up(data, {"alpha": 0.1}, **SECRET).in_threads(helper=True)
    assert parts[1].summary()["pooled"]["p1"]["k"]["categories"] == ["u", "v"]


def test_a_helper_serves_several_fits_of_any_model_and_outlives_a_failure(venture):
    venture.set_up(frames(2), {"alpha": 0.1}, **SECRET)
    helper = venture.launch("helper", "party", "helper", venture.network, "--key", "keys/helper.key", "--fits", 3)
    other = venture.variant("alpha = 0.1", "alpha = 0.2\ntest_size = 0.3")
    assert venture.in_threads()[0].summary()["converged"]
    told, own = venture.in_threads(lambda name: venture.fit(name, exclude="z" * (name == "p1") or ()))
    assert isinstance(own, ValueError) and "'z'" in str(own) and "p1 stopped with an error" in str(told)
    assert venture.in_threads(lambda name: venture.fit(name, other))[1].summary()["alpha"] == 0.2
    venture.finish({"helper": helper})
    assert "Fit 2 of 3 has failed" in venture.log("helper") and "served 2 of 3" in venture.log("helper")


@pytest.mark.parametrize("line", ['alpha = "0.1"', 'folds = "3"', 'inference = "true"'])
def test_a_number_in_quotes_is_named(venture, line):
    with pytest.raises(ValueError, match=f"model.{line.split()[0]}: .* leave the quotes out$"):
        venture.party("p0", venture.set_up(frames(2), {}).variant("[model]", f"[model]\n{line}"))
