"""Each loss and penalty of the sealed mode ends where the plain fit does."""

import catalogue
import numpy as np
import pytest
from numpy.testing import assert_allclose
from parties import coefficients
from problems import real
from stress_draw import draw
from studies import STUDIES
from trials import HIDDEN, UNGUARDED, Trial, verdict

pytestmark = pytest.mark.filterwarnings("ignore::fdadmm.tables.DataWarning")


def data(name):
    if name in STUDIES:
        own = STUDIES[name]()
        roles = {"event": 1 * own.event, "entry": own.entry, "strata": own.strata, "weight": own.weights}
        return own.X, own.time, {role: values for role, values in roles.items() if values is not None}
    kind, _, variant = name.partition(", ")
    X, y = catalogue._table("modeldata", "credit_data", "Status", "bad") if kind == "credit" else real(kind)
    X, y, rng = X[:1500], y[:1500], np.random.default_rng(0)
    if variant == "scales":
        X = X * np.logspace(-5, 4, X.shape[1])
    if variant == "repeated":
        X = np.c_[X, X[:, :3]]
    if variant == "standardized":
        X = (X - X.mean(0)) / X.std(0)
    weights = rng.exponential(size=len(y)) * (rng.random(len(y)) < 0.9)
    return X, y, {"weight": weights, "offset": rng.normal(size=len(y)) / 3} if variant == "weighted" else {}


def trial(name, loss, penalty="none", alpha=1.0, parties=2, **more):
    X, y, roles = data(name)
    each = penalty if isinstance(penalty, list) else None
    model = {"loss": loss, "penalty": "none" if each else penalty, "alpha": alpha} | more
    return Trial(X, y, model, roles, len(each) if each else parties, each)


#: With the most steps: where the design's model has the fit, a quarter more than that takes, and two.
FITS = [
    (("diabetes, repeated", "squared_error"), 4),
    (("diabetes", "squared_error", "elasticnet", 1.0, 3), 13),
    (("diabetes, scales", "squared_error", "elasticnet"), 18),
    (("diabetes", "squared_error", "non_negative"), 27),
    (("diabetes, weighted", "sum_squares", "l1", 30.0, 8), 20),
    (("diabetes, standardized", "squared_error", ["group_lasso", "total_variation", "box(-5, 5) + l1"], 3.0), 25),
    (("diabetes", "squared_error", "group_lasso(1, [[0, 1], [1, 2], [3, 4]]) + l2 + box(None, 1)", 50.0), 25),
    (("meats", "squared_error", "l1", 1e-3), 25),
    (("diabetes", "huber", "l2", 1e-3), 20),
    (("diabetes, weighted", "huber(60)", "l1", 1.0), 20),
    (("ames", "huber"), 30),
    (("doctor", "absolute_error"), 18),
    (("diabetes, weighted", "quantile(0.9)", "total_variation", 0.01), 30),
    (("college", "epsilon_insensitive(300)", "elasticnet", 0.1), 30),
    (("credit", "log_loss", "l2", 1e-3, 3), 9),
    (("credit, weighted", "log_loss", ["l1", "group_lasso", "non_negative"], 0.01), 25),
    (("cancer, standardized", "log_loss", "l2", 1e-4), 15),
    (("cancer", "log_loss", "l1", 1e-3), 28),
    (("credit", "hinge", "l2", 1e-3), 22),
    (("cancer, standardized", "hinge", "l1", 0.01), 30),
    (("credit, weighted", "squared_hinge", "l2", 1e-3), 10),
    (("doctor", "poisson"), 9),
    (("doctor, weighted", "tweedie(1.3)", "l1", 0.01), 20),
    (("college, weighted", "gamma", "l2", 0.1), 12),
    (("veteran, strata", "cox"), 7),
    (("heart, entry", "cox(breslow)", "l2", 0.01, 3), 7),
    (("gbsg, weights", "cox", "l1", 0.02), 20),
    (("mgus2, heavy ties", "cox"), 8),
]


def assert_optimal(own, venture, parts):
    assert not [part for part in parts if isinstance(part, Exception)], parts
    whole = own.plain(venture, tol=1e-10)
    assert own.objective(parts) <= own.objective([whole]) * (1 + 1e-6) and parts[-1].summary()["converged"]
    return whole


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
@pytest.mark.parametrize(("fit", "most"), FITS, ids=[" ".join(map(str, fit[:3])) for fit, _ in FITS])
def test_it_ends_where_the_plain_fit_does(venture, fit, most):
    own = trial(*fit)
    parts = own.fit(venture, **UNGUARDED)
    whole, summary = assert_optimal(own, venture, parts), parts[0].summary()
    assert summary["rounds"] <= most
    found, expected = summary["scores"]["train"], whole.summary()["scores"]["train"]
    assert set(expected) - set(found) <= {"auc", "concordance"}
    assert found == pytest.approx({name: expected[name] for name in found}, rel=3e-3)
    if fit[0] != "meats":
        for level in (0, 1, 5, -5):
            assert_allclose(coefficients(parts) == level, coefficients([whole]) == level)


@pytest.mark.parametrize(
    "fit", [FITS[at][0] for at in (4, 5, 9, 12, 15, 20, 22, 24, 25, 26, 27)], ids=lambda own: str(own[:3])
)
def test_so_it_does_under_a_hidden_intersection(venture, fit):
    own = trial(*fit)
    parts = own.fit(venture, **UNGUARDED | HIDDEN)
    found, expected = (each.summary()["scores"]["train"] for each in (parts[0], assert_optimal(own, venture, parts)))
    assert found and found == pytest.approx({name: expected[name] for name in found}, rel=3e-3)


ROUNDED = UNGUARDED | {"round_answer": 0.01}
SOME = [FITS[at][0] for at in (2, 3, 5, 9, 11, 12, 16, 18, 20, 23, 25)]


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
@pytest.mark.parametrize("fit", SOME, ids=[" ".join(map(str, fit[:3])) for fit in SOME])
def test_rounding_hardly_moves_the_objective_and_keeps_zeros_and_bounds(venture, fit):
    own = trial(*fit)
    parts = own.fit(venture, **ROUNDED)
    whole = own.plain(venture, tol=1e-10)
    assert own.objective(parts) <= own.objective([whole]) * (1 + 1e-6)
    for level in (0, 5, -5):
        assert (coefficients(parts) == level)[coefficients([whole]) == level].all()


def test_standard_errors_and_measures_have_four_digits(venture):
    own = trial("diabetes", "squared_error", inference=True, test_size=0.2)
    parts = own.fit(venture)
    found = np.concatenate([part.inference()["std_error"] for part in parts])
    whole = own.plain(venture)
    assert found == pytest.approx(whole.inference()["std_error"].to_numpy(), rel=1e-3)
    for name, scores in parts[0].summary()["scores"].items():
        assert scores == pytest.approx(whole.summary()["scores"][name], rel=1e-3)
        assert all(value == float(f"{value:.4g}") for value in [*found, *scores.values()])


@pytest.mark.parametrize("robust", [False, True])
@pytest.mark.parametrize(
    ("name", "loss"),
    [
        ("diabetes", "squared_error"),
        ("diabetes, weighted", "sum_squares"),
        ("credit, weighted", "log_loss"),
        ("doctor, weighted", "poisson"),
        ("doctor", "tweedie"),
        ("college, weighted", "gamma"),
        ("gbsg, weights", "cox"),
        ("heart, entry", "cox"),
    ],
)
def test_standard_errors_are_the_plain_ones(venture, name, loss, robust):
    own = trial(name, loss, inference=True, robust=robust and loss != "cox", fit_intercept=robust or name != "doctor")
    parts = own.fit(venture, **UNGUARDED)
    expected = assert_optimal(own, venture, parts).inference()
    found = np.concatenate([part.inference().select("coef", "std_error").to_numpy() for part in parts])
    assert_allclose(found[:, 1], expected["std_error"], rtol=1e-4)
    assert_allclose((found[:, 0] - expected["coef"].to_numpy()) / found[:, 1], 0, atol=1e-4)


@pytest.mark.parametrize(
    "fit",
    [
        ("credit", "log_loss", "l1", 0.01),
        ("diabetes", "absolute_error", "l2", 0.01),
        ("veteran, strata", "cox", "l2", 0.01),
    ],
    ids=lambda fit: fit[1],
)
def test_real_processes_do_the_same(venture, fit):
    own = trial(*fit)
    own.set_up(venture, **UNGUARDED)
    roles = [word for role in own.roles for word in (f"--{role}", role)]
    processes = {name: venture.start(name, *roles * (name == "p0")) for name in venture.data}
    processes["helper"] = venture.launch("helper", "party", "helper", venture.network, "--key", "keys/helper.key")
    venture.finish(processes)
    assert_optimal(own, venture, venture.parts())


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
@pytest.mark.parametrize(
    ("seed", "expected"), [(263, "converged"), (323, "converged"), (416, "converged"), (302, "not converged")]
)
def test_kinks_on_nearly_dependent_columns_end_at_the_optimum_or_say_so(venture, seed, expected):
    assert verdict(draw(seed), venture)[0] in ("converged", expected)


@pytest.mark.parametrize("run", range(3))
def test_a_fit_with_kinks_does_not_end_on_the_step_that_turns_precise(venture, run):
    """With the rounding's luck, about every second run of this problem turns precise just before its end."""
    found, details = verdict(draw(479), venture)
    assert found == "converged", details


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
def test_the_squared_hinge_takes_no_last_step_into_rows_that_it_had_left(venture):
    found, details = verdict(draw(137), venture)
    assert found == "converged", details
