"""The Cox estimators against peers. `benchmarks/survival.py record` has stored the results of R's coxph and glmnet."""

import json
import pickle
from dataclasses import replace

import cvxpy as cp
import matplotlib
import numpy as np
import pandas as pd
import polars as pl
import pytest
from fdadmm import FeaturePartitionedCox, FeaturePartitionedCoxCV, FeaturePartitionedRegressor, NamedBlocks, _core, plot
from fdadmm import penalties as P
from numpy.testing import assert_allclose, assert_array_equal
from owners import SAMPLES
from scipy import sparse
from scipy.special import logsumexp
from sklearn.base import clone
from sklearn.exceptions import ConvergenceWarning
from sklearn.model_selection import GridSearchCV, LeaveOneOut, StratifiedKFold, TimeSeriesSplit
from statsmodels.duration.hazard_regression import PHReg
from studies import STUDIES, Study, made_up

IN_R = json.loads((SAMPLES / "coxph.json").read_text())


def fitted(study, penalty=None, offset=None, **options):
    return FeaturePartitionedCox(penalty, **{"tol": 1e-10} | options).fit(study.X, study.y, offset=offset, **study.more)


def drawn(seed, rows=60, columns=4):
    """With heavy ties, strata, late entry and weights."""
    rng = np.random.default_rng(seed)
    X = rng.standard_normal((rows, columns))
    time = np.ceil(4 * rng.exponential(np.exp(-X[:, 0] / 2)))
    entry, strata, weights = np.floor(time * rng.random(rows)), rng.integers(0, 3, rows), rng.uniform(0.5, 2, rows)
    return Study(X, time, rng.random(rows) < 0.7, entry, strata, weights)


def some(study, rows):
    return Study(*(None if values is None else values[rows] for values in vars(study).values()))


def added_likelihood(study, train, test, x):
    """What the held-out rows add to the log partial likelihood of the training rows, over their weight."""
    weights = np.ones(len(study.time)) if study.weights is None else study.weights
    both, own = (some(study, rows).loss(study.X[rows] @ x) * weights[rows].sum() for rows in ([*train, *test], train))
    return (own - both) / weights[test].sum()


def at_risk(study, row):
    return (study.time >= study.time[row]) & (study.entry < study.time[row]) & (study.strata == study.strata[row])


@pytest.mark.parametrize("ties", ["efron", "breslow"])
@pytest.mark.parametrize("name", STUDIES)
def test_everything_agrees_with_coxph(name, ties):
    study, expected = STUDIES[name](), IN_R[name][ties]
    model = fitted(study, ties=ties)
    assert_allclose(model.coef_, expected["coef"], rtol=1e-6)
    for robust, key in ((False, "error"), (True, "robust")):
        table = model.inference(study.X, study.y, robust=robust, **study.more)
        assert_allclose(table["std_error"], expected[key], rtol=1e-6)
    assert_allclose(model.score(study.X, study.y, **study.more), expected["concordance"], atol=1e-6)
    stratum = None if study.strata is None else study.strata[0]
    assert_allclose(
        model.predict_survival_function(study.X[:1], study.quartiles, stratum)[0], expected["curve"], atol=1e-6
    )
    usual = fitted(study, ties=ties, tol=1e-5)
    assert usual.n_iter_ <= 30 and study.loss(study.X @ usual.coef_, ties) <= study.loss(
        study.X @ model.coef_, ties
    ) * (1 + 1e-6)


@pytest.mark.parametrize("name", [name for name in IN_R if "glmnet" in IN_R[name]])
def test_penalized_fits_agree_with_glmnet(name, solver):
    study = STUDIES[name]()
    study = replace(study, X=study.X / study.X.std(axis=0))
    for ratio, expected in IN_R[name]["glmnet"].items():
        model = fitted(study, "elasticnet", alpha=0.02, l1_ratio=float(ratio), ties="breslow", solver=solver)
        assert_allclose(model.coef_, expected, atol=1e-6)
        assert_array_equal(model.coef_ == 0, np.array(expected) == 0)


@pytest.mark.parametrize("ties", ["efron", "breslow"])
def test_offsets_agree_with_statsmodels(ties, solver):
    study = replace(drawn(0, 200), weights=None, entry=None)
    offset = np.sin(np.arange(200.0))
    peer = PHReg(study.time, study.X, study.event, strata=study.strata, offset=offset, ties=ties).fit()
    model = fitted(study, offset=offset, ties=ties, solver=solver)
    assert_allclose(model.coef_, peer.params, atol=1e-7)
    assert_allclose(model.inference(study.X, study.y, study.strata, offset=offset)["std_error"], peer.bse, rtol=1e-6)
    assert_allclose(model.predict(study.X, offset), study.X @ model.coef_ + offset)


@pytest.mark.parametrize(
    ("penalty", "term"),
    [
        (P.GroupLasso(), cp.norm2),
        (P.TotalVariation() + P.L1(), lambda x: cp.tv(x) + cp.norm1(x)),
        (P.MaxNorm(), cp.norm_inf),
        (P.L2() + P.Box(-0.1, 0.1), lambda x: cp.sum_squares(x) / 2 + 1e3 * cp.sum(cp.pos(cp.abs(x) - 0.1))),
        (lambda x: np.sum(np.abs(x) ** 1.5), lambda x: cp.sum(cp.abs(x) ** 1.5)),
    ],
    ids=["groups", "variation", "max", "box", "own"],
)
def test_every_penalty_against_cvxpy(penalty, term, solver):
    study, x = drawn(1, columns=6), cp.Variable(6)
    scores, w = study.X @ x, study.weights
    each = [
        w[m] * (cp.log_sum_exp((scores + np.log(w))[at_risk(study, m)]) - scores[m])
        for m in np.flatnonzero(study.event)
    ]
    problem = cp.Problem(cp.Minimize(sum(each) / w.sum() + 0.03 * (term(x[:3]) + term(x[3:]))))
    least = problem.solve("CLARABEL")
    x.value = fitted(study, penalty, alpha=0.03, ties="breslow", partition=2, solver=solver, tol=1e-7).coef_
    assert problem.objective.value == pytest.approx(least, rel=1e-6)


@pytest.mark.parametrize("penalty", ["l1", "l2"])
def test_wide_and_sparse_blocks_at_the_default_tolerance(penalty):
    study = made_up(80, 400, 5)
    study = replace(study, X=np.where(np.abs(study.X) > 1, study.X, 0))

    def objective(X, **options):
        x = fitted(replace(study, X=X), penalty, alpha=0.05, **options).coef_
        return study.loss(study.X @ x) + 0.05 * (np.abs(x).sum() if penalty == "l1" else x @ x / 2)

    least = min(objective(study.X, solver=solver) for solver in ("admm", "newton"))
    for X in (study.X, sparse.csr_array(study.X)):
        assert objective(X, tol=1e-5) == pytest.approx(least, rel=1e-6)


@pytest.mark.parametrize("seed", range(10))
def test_the_concordance_counts_the_pairs_and_rows_without_weight_are_as_none(seed):
    study = drawn(seed)
    study = replace(study, X=study.X.round(), weights=study.weights * (np.arange(60) % 7 > 0))
    model, kept = fitted(study, "l2"), some(study, study.weights > 0)
    assert_allclose(model.coef_, fitted(kept, "l2").coef_, atol=1e-8)
    scores, won, pairs = (study.X @ model.coef_).round(12), 0, 0
    for m in np.flatnonzero(study.event):
        others = study.weights[m] * study.weights * (at_risk(study, m) & ~(study.event & (study.time == study.time[m])))
        won, pairs = won + others @ (np.sign(scores[m] - scores) + 1) / 2, pairs + others.sum()
    assert model.score(study.X, study.y, **study.more) == pytest.approx(won / pairs, abs=1e-12)


@pytest.mark.parametrize("is_late", [False, True])
def test_scores_thousands_apart_do_not_overflow(is_late, solver):
    """The offsets sort the rows into groups whose risks are out of all proportion."""
    study = replace(drawn(2, 150), weights=np.ones(150))
    study = study if is_late else replace(study, entry=np.zeros(150))
    offset = -2000.0 * (study.time // 3)
    model = fitted(replace(study, X=study.X + 1e4), offset=offset, ties="breslow", solver=solver)
    scores, gradient = study.X @ model.coef_ + offset, 0
    for m in np.flatnonzero(study.event):
        own = at_risk(study, m)
        gradient += np.exp(scores[own] - logsumexp(scores[own])) @ study.X[own] - study.X[m]
    assert np.abs(gradient).max() < 1e-6
    curves = model.predict_survival_function(study.X + 1e4, [0, 1, 2], study.strata, offset)[study.time < 3]
    assert (curves[:, 0] == 1).all() and (np.diff(curves) < 0).all() and curves.mean() > 0.1


@pytest.mark.parametrize("spread", [1, 30, 1000])
@pytest.mark.parametrize("seed", range(6))
def test_the_sums_over_tied_risk_sets_match_plain_loops(seed, spread):
    study, rng = drawn(seed, 90), np.random.default_rng(seed)
    study = study if seed % 2 else replace(study, entry=np.zeros(90))
    (scores, way), w = rng.standard_normal((2, 90)) * [[spread], [1]], study.weights
    value, expected, curved = -(w * study.event) @ scores, np.zeros(90), np.zeros(90)
    for m in np.flatnonzero(study.event):
        tied = study.event & (study.time == study.time[m]) & (study.strata == study.strata[m])
        counted = w * at_risk(study, m) * (1 - tied * tied[:m].sum() / tied.sum())
        logarithms = np.where(counted > 0, scores + np.log(np.where(counted > 0, counted, 1)), -np.inf)
        shares, mean = np.exp(logarithms - logsumexp(logarithms)), w[tied].mean()
        value, expected = value + mean * logsumexp(logarithms), expected + mean * shares
        curved += mean * shares * (way - shares @ way)
    sets = _core.RiskSets(study.time, 1.0 * study.event, study.entry, 1.0 * study.strata, w, True)
    loss = "cox", {"sets": pickle.loads(pickle.dumps(sets))}
    assert _core.loss_value(loss, scores, 1.0 * study.event, w) == pytest.approx(value, rel=1e-11)
    assert_allclose(w * _core.Risks(loss, scores).expected(), expected, atol=1e-9)
    assert_allclose(w * _core.Risks(loss, scores).curve(way), curved, atol=1e-9)


def with_idle_rows(study, value):
    """Three more rows: one that leaves before any event, one between two events, and one in a stratum without any."""
    more = Study(np.full((3, 4), value), [0.5, 2.7, 9], [False] * 3, [0, 2.2, 0], [0, 1, 3], [1, 2, 3])
    return Study(*map(np.concatenate, zip(vars(more).values(), vars(study).values(), strict=True)))


@pytest.mark.parametrize("form", [np.asarray, sparse.csc_array])
@pytest.mark.parametrize("value", [1e9, -1e200, 1e307])
def test_a_huge_value_in_a_row_that_is_in_no_risk_set_changes_nothing(value, form, solver):
    study = drawn(7, 150)
    odd, offset = with_idle_rows(study, value), np.r_[[value] * 3, np.zeros(150)]
    odd = replace(odd, X=form(odd.X))
    model, expected = fitted(odd, offset=offset / 1e3, solver=solver), fitted(study)
    assert_allclose(model.coef_, expected.coef_, atol=1e-8)
    assert_allclose(model.baseline_hazard_.to_numpy(), expected.baseline_hazard_.to_numpy(), atol=1e-7)
    for robust in (False, True):
        errors = model.inference(odd.X, odd.y, offset=offset / 1e3, robust=robust, **odd.more)["std_error"]
        assert_allclose(errors, expected.inference(study.X, study.y, robust=robust, **study.more)["std_error"])
    # The rows still count in the sum of the weights, which divides the loss.
    alpha = 0.02 * odd.weights.sum() / study.weights.sum()
    lasso = fitted(odd, "l1", alpha=0.02, solver=solver)
    assert_allclose(lasso.coef_, fitted(study, "l1", alpha=alpha).coef_, atol=1e-8)


@pytest.mark.parametrize("seed", range(20))
def test_the_rows_that_share_a_risk_set_are_found(seed):
    study = replace(drawn(seed, 14), weights=1.0 * (np.arange(14) > 0))
    sets = [at_risk(study, m) & (study.weights > 0) for m in np.flatnonzero(study.event * study.weights)]
    found = _core.RiskSets(study.time, 1.0 * study.event, study.entry, 1.0 * study.strata, study.weights, seed < 10)
    expected = np.any([own & (own.sum() > 1) for own in sets], axis=0)
    assert_array_equal(study.weights > 0 if found.members() is None else found.members(), expected)


def test_a_huge_value_in_a_row_that_is_alone_at_risk_changes_only_its_own_baseline(solver):
    study = drawn(7, 150)
    odd = with_idle_rows(study, 1e100)
    odd.event[2] = True
    model, expected = fitted(odd, solver=solver), fitted(study)
    assert_allclose(model.coef_, expected.coef_, atol=1e-8)
    assert model.score(odd.X, odd.y, **odd.more) == pytest.approx(expected.score(study.X, study.y, **study.more))
    *others, own = model.baseline_hazard_["log_cumulative_hazard"]
    assert_allclose(others, expected.baseline_hazard_["log_cumulative_hazard"], atol=1e-7)
    assert own == pytest.approx(-odd.X[2] @ model.coef_)


def test_a_row_in_no_risk_set_changes_no_search_and_must_still_be_finite():
    huge, tame = (with_idle_rows(drawn(7, 150), value) for value in (1e100, 0.0))
    found, expected = (FeaturePartitionedCoxCV("l1", alphas=4, cv=3).fit(s.X, s.y, **s.more) for s in (huge, tame))
    assert_allclose(found.alphas_, expected.alphas_)
    assert_allclose(found.scores_, expected.scores_)
    with pytest.raises(ValueError, match="contains NaN, first in row 0"):
        fitted(with_idle_rows(drawn(7), np.nan))


@pytest.mark.parametrize("scale", [1e-300, 1e-20, 1e300])
def test_the_scale_of_the_weights_changes_only_the_plain_errors(scale, solver):
    study = drawn(8, 150)
    scaled = replace(study, weights=scale * study.weights)
    for penalty in ("l1", None):
        model, expected = fitted(scaled, penalty, alpha=0.02, solver=solver), fitted(study, penalty, alpha=0.02)
        assert_allclose(model.coef_, expected.coef_, atol=1e-8)
    assert_allclose(model.baseline_hazard_.to_numpy(), expected.baseline_hazard_.to_numpy(), atol=1e-7)
    assert model.score(study.X, study.y, **scaled.more) == pytest.approx(expected.score(study.X, study.y, **study.more))
    for robust, factor in ((False, scale**-0.5), (True, 1)):
        errors = expected.inference(study.X, study.y, robust=robust, **study.more)["std_error"]
        assert_allclose(model.inference(study.X, study.y, robust=robust, **scaled.more)["std_error"], factor * errors)


def test_figures_that_no_number_can_hold_are_refused():
    study = replace(drawn(8), weights=np.full(60, 1e-300))
    with pytest.raises(ValueError, match="too wide for a number to hold"):
        fitted(study).hazard_ratios(study.X, study.y, **study.more)
    with pytest.raises(ValueError, match="sum of the weights is too large"):
        fitted(replace(study, weights=np.full(60, 1e308)))


@pytest.mark.parametrize("kind", ["no events", "all events first", "the order of the times"])
def test_a_coefficient_that_runs_to_infinity_is_named(kind, solver):
    study = made_up(200, 3, 2)
    flag = (
        ~study.event & (np.arange(200) % 3 == 0) if kind == "no events" else study.time < np.quantile(study.time, 0.1)
    )
    odd = -np.argsort(np.argsort(study.time)) if kind == "the order of the times" else flag
    study = replace(study, X=pd.DataFrame(study.X).add_prefix("x").assign(odd=odd))
    with pytest.warns(ConvergenceWarning, match="runs to infinity, probably that of [^.]*'odd'"):
        model = fitted(study, tol=1e-5, solver=solver)
    assert not model.converged_ and np.isfinite(model.coef_).all()
    assert fitted(study, "l2", tol=1e-5, solver=solver).converged_


def test_columns_that_the_risk_sets_cannot_see_have_no_errors():
    study = drawn(3, 200)
    wider = replace(study, X=np.c_[study.X, study.strata])
    model = fitted(wider)
    assert_allclose(model.coef_[:4], fitted(study).coef_, atol=1e-8)
    with pytest.raises(ValueError, match="constant within every risk set: column 4"):
        model.inference(wider.X, wider.y, **wider.more)
    with pytest.raises(ValueError, match="not the best for these data"):
        fitted(study).inference(study.X, study.y)


def test_every_form_of_y_gives_the_same_model():
    study = made_up(100, 3, 2)
    expected = fitted(study).coef_
    for no, yes in ((0, 1), (0.0, 1.0), (False, True), ("no", "Yes"), ("FALSE", "TRUE"), ("0", "1")):
        columns = {"time": study.time, "event": np.where(study.event, yes, no)}
        for y in (pd.DataFrame(columns), pl.DataFrame(columns)):
            assert_array_equal(FeaturePartitionedCox(None, tol=1e-10).fit(study.X, y).coef_, expected)
    named = np.rec.fromarrays([study.event, study.time], names="Status,Survival_in_days")
    assert_array_equal(FeaturePartitionedCox(None, tol=1e-10).fit(study.X, named).coef_, expected)


def test_times_that_differ_by_rounding_are_tied():
    study = drawn(4)
    noisy = replace(study, time=study.time * (1 + 2e-16 * (np.arange(60) % 3)))
    assert_allclose(fitted(noisy).coef_, fitted(study).coef_, atol=1e-12)


@pytest.mark.parametrize(
    ("change", "words"),
    [
        (lambda s: {"event": s.event + 1}, "the event 2 in row .*R's survival package"),
        (lambda s: {"event": np.where(s.event, "dead", "alive")}, "is no event"),
        (lambda s: {"event": np.where(s.event, 1, np.nan)}, "the event nan"),
        (lambda s: {"event": s.event & False}, "there are no events"),
        (lambda s: {"weights": 1.0 * ~s.event}, "every row with weight is censored"),
        (lambda s: {"time": s.time - 2}, "time in y is negative in row"),
        (lambda s: {"time": s.time.astype("datetime64[D]")}, "must be numbers"),
        (lambda s: {"time": np.where(s.event, s.time, np.inf)}, "contains infinity"),
        (lambda s: {"entry": s.time}, "entry is not before its time in row 0"),
        (lambda s: {"entry": s.entry - 1}, "entry is negative"),
        (lambda s: {"strata": np.where(s.event, 1, np.nan)}, "strata has missing values"),
        (lambda s: {"strata": ["a", None] * 30}, "strata has missing values"),
        (lambda s: {"strata": s.strata[1:]}, "one value for each"),
    ],
)
def test_bad_follow_up_is_named(change, words):
    with pytest.raises(ValueError, match=words):
        fitted(replace(study := drawn(5), **change(study)))


def test_other_mistakes_are_named():
    study = drawn(5)
    model, frame = fitted(study), pd.DataFrame(study.y)
    for call, words in (
        (lambda: model.predict_survival_function(study.X, strata=7), "unknown stratum 7: the fit had 0, 1, 2"),
        (lambda: model.predict_survival_function(study.X), "give each row's strata"),
        (lambda: model.predict_survival_function(study.X, [-1], 0), "times is negative"),
        (lambda: model.score(study.X[:1], study.y[:1]), "no concordance"),
        (lambda: clone(model).fit(study.X, study.time), "y must be a frame with the columns"),
        (lambda: clone(model).fit(study.X, frame.assign(entry=0)), "give it as entry="),
        (lambda: clone(model).fit(study.X, frame, strata=pd.Series(study.strata)[::-1]), "different pandas indexes"),
        (lambda: fitted(study, ties="exact"), "ties must be"),
        (lambda: fitted(study, "l2").inference(study.X, study.y), "under a penalty"),
        (lambda: FeaturePartitionedRegressor("cox").fit(study.X, study.time), "use FeaturePartitionedCox"),
    ):
        with pytest.raises(ValueError, match=words):
            call()


@pytest.mark.parametrize(("cv", "splitter"), [(3, StratifiedKFold(3)), (TimeSeriesSplit(2), TimeSeriesSplit(2))])
def test_cross_validation_scores_folds_by_what_they_add_to_the_partial_likelihood(cv, splitter):
    study = drawn(6, 200, 8)
    search = FeaturePartitionedCoxCV("l1", alphas=6, eps=0.02, cv=cv, tol=1e-9).fit(study.X, study.y, **study.more)
    assert np.abs(search.coef_path_[0]).max() < 1e-8 and fitted(study, "l1", alpha=0.99 * search.alphas_[0]).coef_.any()
    for fold, (train, test) in enumerate(splitter.split(study.X, study.event)):
        paths = (fitted(some(study, train), "l1", alpha=alpha).coef_ for alpha in search.alphas_)
        assert_allclose(search.scores_[:, fold], [added_likelihood(study, train, test, x) for x in paths], rtol=1e-6)
    single = fitted(study, "l1", alpha=search.alpha_)
    assert_allclose(
        *(own.predict_survival_function(study.X, None, study.strata) for own in (search, single)), atol=1e-6
    )


def test_leaving_one_row_out_scores_every_row_and_finds_the_effect():
    study, offset = drawn(3, 60), np.cos(np.arange(60)) / 4
    search = FeaturePartitionedCoxCV("l1", alphas=5, eps=0.05, cv=LeaveOneOut(), tol=1e-10)
    search.fit(study.X, study.y, offset=offset)
    assert search.scores_.shape == (5, 60) and search.coef_[0] > 0.2
    with_offset = Study(np.c_[study.X, offset], study.time, study.event)
    for row in (np.argmax(study.event), np.argmin(study.event)):
        train = np.delete(np.arange(60), row)
        x = fitted(some(Study(study.X, study.time, study.event), train), "l1", offset[train], alpha=search.alphas_[2])
        expected = added_likelihood(with_offset, train, [row], np.r_[x.coef_, 1])
        assert search.scores_[2, row] == pytest.approx(expected, rel=1e-6)


def test_groups_stay_whole_by_default():
    study, groups, seen = made_up(90, 3, 2), np.arange(90) % 15, []

    def scoring(model, X, y):
        seen.append(groups[np.isin(study.X[:, 0], X[:, 0])])
        return model.score(X, y)

    FeaturePartitionedCoxCV(alphas=[0.1], scoring=scoring).fit(study.X, study.y, groups=groups)
    assert len(seen) == 5 and sorted(group for own in seen for group in set(own)) == list(range(15))


def test_a_scorer_gets_the_baseline_of_the_training_rows():
    study, seen = made_up(90, 3, 2), []
    search = FeaturePartitionedCoxCV(alphas=[0.1], cv=3, scoring=lambda m, X, y: seen.append(m) or m.score(X, y))
    search.fit(study.X, study.y)
    assert sum(len(model.event_times_) for model in seen) == 2 * study.event.sum() == 2 * len(search.event_times_)


def test_warm_starts_searches_pickles_and_results(solver):
    study = STUDIES["veteran, strata"]()
    blocks = NamedBlocks({"ward": pd.DataFrame(study.X[:, :2], columns=["trt", "karno"]), "lab": study.X[:, 2:]})
    model = FeaturePartitionedCox(None, warm_start=True, solver=solver, label_holder="ward")
    cold = model.fit(blocks, study.y, strata=study.strata).n_iter_
    assert model.fit(blocks, study.y, strata=study.strata).n_iter_ < cold and not hasattr(model, "intercept_")
    assert GridSearchCV(FeaturePartitionedCox(), {"alpha": [1e-3, 1]}, cv=2).fit(blocks, study.y).best_score_ > 0.6

    hazard = pickle.loads(pickle.dumps(model)).baseline_hazard_.filter(stratum=study.strata[0])
    curve = model.predict_survival_function(blocks, hazard["time"], study.strata)[0]
    assert_allclose(curve, np.exp(-hazard["cumulative_hazard"].to_numpy() * np.exp(model.predict(blocks)[0])))
    ratios, table = model.hazard_ratios(blocks, study.y, study.strata), model.inference(blocks, study.y, study.strata)
    assert_allclose(ratios["ratio", "lower"].to_numpy(), np.exp(table["coef", "lower"].to_numpy()))
    matplotlib.use("agg")
    for ax in map(plot.hazard_ratios, (ratios, table)):
        assert [label.get_text() for label in ax.get_yticklabels()][:2] == ["trt", "karno"]
        assert_allclose(ax.containers[0].lines[0].get_xdata().astype(float), ratios["ratio"][:2])
