"""Clusters, sampling weights, joint tests, likelihoods and proportional hazards, against statsmodels and R."""

import numpy as np
import pandas as pd
import polars as pl
import pytest
import statsmodels.api as sm
from fdadmm import FeaturePartitionedClassifier, FeaturePartitionedCox, FeaturePartitionedRegressor, losses
from numpy.testing import assert_allclose
from reviewed import COX_OWNERS, OWNERS, blocks, counts, in_r, study
from scipy import sparse

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
LOG = sm.families.links.Log()
FAMILIES = {
    "squared_error": sm.families.Gaussian(),
    "log_loss": sm.families.Binomial(),
    "poisson": sm.families.Poisson(),
    "gamma": sm.families.Gamma(LOG),
    "tweedie": sm.families.Tweedie(LOG, 1.5),
    "negative_binomial": sm.families.NegativeBinomial(alpha=0.5),
}


def fitted(loss, weights=None, rows=slice(None)):
    table = counts(loss).iloc[rows]
    kind = FeaturePartitionedClassifier if loss == "log_loss" else FeaturePartitionedRegressor
    model = kind(losses.NegativeBinomial(0.5) if loss == "negative_binomial" else loss, None, tol=1e-11)
    return model.fit(X := blocks(table, OWNERS), table["y"], weights), X, table


def of_terms(summary, column="statistic"):
    return summary.tests.drop_nulls("feature")[column]


@pytest.mark.parametrize("loss", FAMILIES)
def test_a_clustered_summary_is_statsmodels(loss):
    model, X, table = fitted(loss)
    own = model.summary(X, table["y"], cluster=table["ward"].astype(str))
    design, options = sm.add_constant(pd.concat(X.values(), axis=1)), {"cov_type": "cluster"}
    peer = sm.OLS(table["y"], design) if loss == "squared_error" else sm.GLM(table["y"], design, FAMILIES[loss])
    peer = peer.fit(cov_kwds={"groups": table["ward"]}, **options, **{} if loss == "squared_error" else {"tol": 1e-13})
    assert_allclose(own.coefficients.select("std_error", "p_value"), np.c_[peer.bse, peer.pvalues], 1e-5, 1e-12)
    assert_allclose(own.coefficients["std_error"], peer.bse, 1e-6)
    assert_allclose(
        [own.log_likelihood, own.aic, own.bic], [peer.llf, peer.aic, getattr(peer, "bic_llf", None) or peer.bic], 1e-8
    )
    terms = [[1], [3, 4, 5], [2, 3, 4, 5, 6], [8, 9], [7, 8, 9]]
    tests = [peer.wald_test(np.eye(10)[at], scalar=True) for at in terms]
    assert_allclose(own.tests.select("statistic", "p_value"), [[each.statistic, each.pvalue] for each in tests], 1e-5)
    assert own.tests["feature"].to_list() == [None, "region", None, "health", None]
    assert (own.rows, own.events, own.clusters) == (900, table["y"].sum() if loss == "log_loss" else None, 83)
    assert "83 clusters" in str(own) and "region_other" in str(own) and "<td>region</td>" in own._repr_html_()


@pytest.mark.parametrize("clustered", [False, True])
@pytest.mark.parametrize("loss", [loss for loss in FAMILIES if loss != "tweedie"])
def test_sampling_weights_are_svyglms_at_any_scale(loss, clustered):
    weights, key = study("visits")["w"], f"svyglm/{loss}/{str(clustered).upper()}/"
    model, X, table = fitted(loss, weights)
    for scale in (1, 1e-5, 1e20):
        own = model.summary(
            X, table["y"], scale * weights, sampling_weights=True, cluster=table["ward"] if clustered else None
        )
        assert_allclose(own.coefficients["std_error"], in_r()[key + "errors"], 1e-6)
        assert_allclose(own.coefficients["p_value"], in_r()[key + "p"], 1e-5, 1e-12)
        assert_allclose(of_terms(own), in_r()[key + "wald"][::2], 1e-6)
        assert np.isnan(own.aic) and "AIC" not in str(own)


def test_classical_least_squares_has_f_tests_of_named_terms():
    model, X, table = fitted("squared_error")
    terms = {"where": [2, "region_other", 4], "sex": "gender_male", "how": ["health_excellent", "health_poor"]}
    own = model.summary(X, table["y"], terms=terms)
    assert_allclose(of_terms(own), in_r()["lm/F"], 1e-7)
    assert_allclose(of_terms(own, "p_value"), in_r()["lm/p"], 1e-6)
    for wrong, message in (({"a": ["nothing"]}, "X lacks"), ({"a": [0, 1]}, "one agent's"), (["age"], "a dict")):
        with pytest.raises(ValueError, match=message):
            model.summary(X, table["y"], terms=wrong)


def test_weights_in_clusters_count_as_copies_and_a_zero_as_no_row():
    copies = np.arange(900) % 3 * (study("visits")["ward"].to_numpy() != 50)
    model, X, table = fitted("poisson", copies)
    other, same, repeated = fitted("poisson", rows=np.arange(900).repeat(copies))
    own = model.summary(X, table["y"], copies, cluster=table["ward"])
    expected = other.summary(same, repeated["y"], cluster=repeated["ward"])
    assert_allclose(own.coefficients["std_error"], expected.coefficients["std_error"], 1e-7)
    assert_allclose([own.bic, own.clusters], [expected.bic, expected.clusters])


def test_categories_are_found_in_sparse_blocks_and_not_among_other_flags():
    rng = np.random.default_rng(0)
    levels = np.eye(4)[rng.integers(0, 4, 300)][:, 1:]
    names = ["cat__area_north_east", "cat__area_north_west", "cat__area_south", "has_car", "has_boat", "cat__sex_m"]
    X = pd.DataFrame(np.c_[levels, rng.random((300, 3)) < 0.5], columns=names)
    for own in (X, X.astype(pd.SparseDtype(float, 0))):
        model = FeaturePartitionedRegressor(penalty=None, partition=1, tol=1e-9).fit(own, y := rng.random(300))
        assert model.summary(own, y).tests.select("feature", "df").rows() == [("cat__area", 3), (None, 6)]
    model = FeaturePartitionedRegressor(penalty=None, partition=1, tol=1e-9).fit(own := sparse.csr_array(X), y)
    assert model.summary(own, y).tests.select("feature", "df").rows() == [(None, 6)]


def test_misleading_errors_are_warned_of_and_stay_as_they_are():
    model, X, table = fitted("poisson")
    with pytest.warns(UserWarning, match=r"dispersion is 8\.44 .*negative_binomial"):
        model.inference(X, table["y"])
    with pytest.warns(UserWarning, match="only 4 clusters"):
        few = model.summary(X, table["y"], cluster=table.index % 4)
    assert few.tests["statistic"].is_null().to_list() == [False, False, True, False, False]
    model, X, table = fitted("gamma", table["w"])
    with pytest.warns(UserWarning, match="not whole numbers.*sampling_weights=True"):
        model.inference(X, table["y"], table["w"], robust=True)
    X, y = np.random.default_rng(0).random((40, 2)), np.random.default_rng(1).poisson(3, 40)
    assert len(FeaturePartitionedRegressor("poisson", None).fit(X, y).inference(X, y)) == 3


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"cluster": np.ones(900)}, "single cluster"),
        ({"cluster": "ward"}, "one value for each of the 900 rows"),
        ({"cluster": np.r_[np.arange(899), np.nan]}, "missing in row 899"),
        ({"cluster": ["a", "b", np.nan] * 300}, "missing in row 2"),
        ({"cluster": pl.Series(["a", None, "b"] * 300)}, "missing in row 1"),
        ({"cluster": pd.array(["a", "b", None] * 300, "string")}, "missing in row 2"),
        ({"cluster": np.ma.masked_equal(np.arange(900), 7)}, "missing in row 7"),
        ({"cluster": pd.Series(range(900))[::-1]}, "different pandas indexes"),
        ({"sampling_weights": True}, "give sample_weight"),
    ],
)
def test_bad_clusters_and_missing_weights_are_refused(options, message):
    model, X, table = fitted("squared_error")
    with pytest.raises(ValueError, match=message):
        model.inference(X, table["y"], **options)


@pytest.mark.filterwarnings("ignore:The weights are not whole")
@pytest.mark.parametrize("ties", ["efron", "breslow"])
@pytest.mark.parametrize("name", ["veteran", "cgd"])
def test_cox_agrees_with_coxph_and_cox_zph(name, ties):
    table, expected = study(name), lambda what: in_r()[f"cox/{name}/{ties}/{what}"]
    X, y = blocks(table, COX_OWNERS), table[["event", "y"]].rename(columns={"y": "time"})
    more = {"strata": table["group"], "entry": table.get("entry"), "sample_weight": table["w"]}
    model = FeaturePartitionedCox(None, ties=ties, tol=1e-11).fit(X, y, **more)
    assert_allclose(model.inference(X, y, sampling_weights=True, **more)["std_error"], expected("robust"), 1e-6)
    own = model.summary(X, y, cluster=table["ward"], **more)
    assert_allclose(own.coefficients["std_error"], expected("clustered"), 1e-6)
    assert_allclose([*of_terms(own), own.log_likelihood, own.aic], expected("wald") + expected("fit"), 1e-6)
    assert own.events == table["event"].sum()
    assert_allclose(model.check_hazards(X, y, **more)["statistic"], expected("columns"), 1e-6)
    for transform in ("km", "rank", "identity", "log"):
        found = model.check_hazards(X, y, transform=transform, terms={"kind": [2, 3, 4]}, **more)
        assert_allclose(found["statistic"], expected(transform), 1e-6)
    assert found.select("feature", "df").rows() == [("age", 1), ("treat", 1), ("kind", 3), (None, 5)]
    residuals = model.fit(X, y, entry=more["entry"]).hazard_residuals(X, y, entry=more["entry"])
    assert_allclose(np.sort(residuals.filter(feature="treat")["residual"])[[0, 19, 49]], expected("residuals"), 1e-5)
