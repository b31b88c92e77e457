"""The rounded answer, and the guards on what makes rows unequal."""

import numpy as np
import pytest
from fdadmm import PartyError
from parties import Venture, coefficients, frames
from problems import gaussian
from studies import made_up
from trials import EXACT, SEALED, Trial

pytestmark = pytest.mark.filterwarnings("ignore::fdadmm.tables.DataWarning")


@pytest.mark.parametrize(("loss", "share"), [("squared_error", 0.01), ("squared_error", 0.25), ("log_loss", 0.01)])
def test_the_grid_is_the_power_of_two_below_a_share_of_the_sampling_error(venture, loss, share):
    X, y = gaussian(2000, 12)
    X, y = (X + 3) * np.logspace(-6, 6, 12), y + 2 * y.std() * np.random.default_rng(0).normal(size=2000)
    own = Trial(X, 1e5 * y if loss == "squared_error" else 1.0 * (y > 0), {"loss": loss, "penalty": "none"})
    x, exact = coefficients(own.fit(venture, round_answer=share)), coefficients([own.plain(venture, tol=1e-12)])
    scores = X @ exact[:-1] + exact[-1]
    curvatures = (
        np.full(2000, 1 / np.var(own.y - scores)) if loss == "squared_error" else 0.25 / np.cosh(scores / 2) ** 2
    )
    steps = share / np.sqrt(curvatures @ np.c_[X - X.mean(0), np.ones(2000)] ** 2)
    assert not (x % 2 ** np.floor(np.log2(0.95 * steps))).any()
    assert (np.abs(x - exact)[:-1] <= 0.53 * steps[:-1]).all()
    assert abs((x - exact) @ np.r_[X.mean(0), 1]) <= 0.53 * steps[-1]


def test_a_repeated_fit_adds_no_digits(venture):
    own = Trial(*gaussian(300, 8), {"loss": "huber"})
    first = coefficients(own.fit(venture))
    assert (coefficients(venture.in_threads(helper=True)) == first).all()


def test_a_sharp_penalty_leaves_hubers_curvature_its_digits(venture, transcripts):
    """If it does not, the solver mostly turns precise, and otherwise takes the answer's grid from noise."""
    Trial(*gaussian(300, 8), {"loss": "huber"}).fit(venture, log=True)
    shown = [own for own in transcripts.events["p0"] if len(own) == 2]
    assert {bit for what, own in shown if what == "refine" for bit in own} == {1}
    assert [step for what, own in shown if what == "grid" for step in own] == [-11, -11, -11, -11, -10]


def test_the_coarsest_rounding_holds_for_all(venture):
    rounded = venture.set_up(frames(2), {}, **SEALED | EXACT).variant("round_answer = 0", "round_answer = 0.1")
    with pytest.warns(UserWarning, match="another party asks for round_answer = 0.1"):
        parts = venture.in_threads(lambda name: venture.fit(name, rounded if name == "p1" else None), helper=True)
    assert not (coefficients(parts) * 2**12 % 1).any()


@pytest.mark.parametrize(
    ("mode", "share", "message"), [(True, 0.01, "only the sealed mode"), ("sealed", -1, "round_answer")]
)
def test_rounding_that_would_not_happen_is_refused(venture, mode, share, message):
    with pytest.raises(ValueError, match=message):
        venture.set_up(frames(2, 20), {}, confidential=mode, round_answer=share).party("p0")


ROW = np.arange(600)
ONE = 1.0 * (ROW == 7)
#: The loss, the label holder's further columns, and its message.
UNEQUAL = {
    "one weight": ("squared_error", {"weight": 1 + 1e6 * ONE}, "weights 'weight'.* of its sum of squares"),
    "few weights": ("squared_error", {"weight": 1.0 * (ROW < 30)}, "rests on about 30 of the 600 rows"),
    "slight weights": ("absolute_error", {"weight": (ROW < 30) + 1e-6}, "rests on about 30 of"),
    "few of a class with weight": (
        "log_loss",
        {"weight": lambda y: (y == 0) | (y.cumsum() <= 4)},
        "class '1' rests on 4",
    ),
    "an offset under the median": ("absolute_error", {"offset": 99999 * ONE}, "the target less the offset"),
    "an offset in the odds": ("log_loss", {"offset": 99999 * ONE}, "offset beyond ±30 rests on 1 of"),
    "offsets that settle most rows": ("log_loss", {"offset": lambda y: (24 * y - 12) * (ROW >= 30)}, "about 31 of"),
    "an exposure": ("poisson", {"exposure": 1 + 99999 * ONE}, "exposures 'exposure'.* of its sum of squares"),
    "an offset in the hazard": ("cox", {"offset": lambda y: 12.0 * (y == y.max())}, "of its sum of squares"),
    "strata of one row": ("cox", {"strata": np.maximum(ROW - 30, 0)}, "strata 'strata'.* rests on about"),
    "late entries": (
        "cox",
        {"entry": lambda y: y * (1 - 1e-9) * (y > np.sort(y)[19])},
        "entry times 'entry'.* rests on about",
    ),
}


def unequal(loss, roles, more=()):
    study = made_up(600, 4, 2)
    y = {"log_loss": 1.0 * (study.time > np.median(study.time)), "poisson": np.rint(3 * study.time.clip(0, 3))}
    y = y.get(loss, study.time if loss == "cox" else np.log(study.time))
    roles = {role: 1 * own(y) if callable(own) else own for role, own in roles.items()}
    roles |= {"event": np.ones(600, int)} if loss == "cox" else {}
    return Trial(np.column_stack([study.X, *more]), y, {"loss": loss, "penalty": "l2", "alpha": 0.01}, roles)


@pytest.mark.parametrize("name", UNEQUAL)
def test_a_fit_that_would_rest_on_few_rows_is_stopped(venture, name):
    error, other = unequal(*UNEQUAL[name][:2]).fit(venture)
    with pytest.raises(ValueError, match=UNEQUAL[name][2]):
        raise error
    assert isinstance(other, PartyError) and "rests" not in str(other)


@pytest.mark.parametrize("loss", ["squared_error", "log_loss", "poisson", "hinge", "cox"])
def test_ordinary_weights_and_offsets_pass(venture, loss):
    rng = np.random.default_rng(0)
    roles = {"weight": rng.lognormal(size=600) * (ROW % 3 > 0), "offset": rng.normal(size=600) / 2}
    own = unequal(
        "log_loss" if loss == "hinge" else loss, roles | ({"strata": ROW // 4} if loss == "cox" else {}), [ROW < 40]
    )
    own.model["loss"] = loss
    assert all(part.summary()["converged"] for part in own.fit(venture))


def test_a_flag_whose_rows_have_no_weight_is_its_owners_to_drop(venture, tmp_path_factory):
    own = unequal("squared_error", {"weight": 1.0 * (ROW >= 38)}, [ROW < 40])
    other, error = own.fit(venture)
    assert "few of the rows that 'x1' rest on" in str(error) and "x1" not in str(other)
    with Venture(tmp_path_factory.mktemp("again")) as again:
        options = {"p0": {"weight": "weight"}, "p1": {"drop_rare_columns": True}}
        parts = own.set_up(again).in_threads(lambda name: again.fit(name, **options[name]), helper=True)
    assert list(parts[1].coefficients["p1"]) == ["x0"]
